//! Looks at files and proposes a spec that builds. Internal to graphcube.
//!
//! A wrong guess that looks right is worse than a question, so whatever had a close rival is reported as a *doubt*.
//!
//! | Step | Modules |
//! |---|---|
//! | Group the files into tables | `gather`, `group`, `layout` |
//! | Read each until its settings are right, and sketch its columns | `settings`, `profile`, `sketch` |
//! | Weigh ids, references and ends by names and values | `words`, `composite`, `evidence`, `pairs` |
//! | Decide what is a label and where edges lead | `roles`, `targets`, `implied`; `stack_exchange` knows one layout by heart |
//! | Read ids and ends again, to count exactly | `tally`, `remarks` |
//! | Pick dimensions and measures, and put it all into words | `columns`, `write`, `section` |
//!
//! Triples go their own way, through `rdf`.

mod columns;
mod composite;
mod evidence;
mod gather;
mod group;
mod implied;
mod layout;
mod pairs;
mod profile;
mod rdf;
mod remarks;
mod roles;
mod section;
mod settings;
mod sketch;
mod stack_exchange;
mod tally;
mod targets;
mod words;
mod write;

use graphcube_error::Result;
use graphcube_planner::refuse;
use graphcube_planner::spec::GraphPart;
use graphcube_store::storage::Storage;
use url::Url;

/// A label or an edge type that was found.
#[derive(Debug, Clone, Default)]
pub struct Found {
    pub name: String,
    /// The labels that an edge type joins.
    pub ends: Option<[String; 2]>,
    /// Unknown for a label of RDF's values.
    pub rows: Option<u64>,
    /// Of the ends in an edge type's files, the share that are ids of their labels.
    pub matched: Option<f64>,
    pub dimensions: Vec<String>,
    pub measures: Vec<String>,
}

#[derive(Debug, Clone, Default)]
pub struct Proposal {
    pub spec: String,
    pub tables: Vec<Found>,
    /// Faults in the data, and files that were passed over.
    pub warnings: Vec<String>,
    /// Guesses that had a close rival, each with the way to choose that one.
    pub doubts: Vec<String>,
    /// A dimension that makes a good first graph.
    pub first_look: Option<String>,
}

/// `locations` are files, folders, globs or URLs from `working`. The spec is to lie in the folder `home`.
pub async fn propose(storage: &Storage, locations: &[String], working: &Url, home: &Url) -> Result<Proposal> {
    let mut proposal = Proposal::default();
    let gathered = gather::tables(storage, locations, working, &mut proposal.warnings).await?;
    let (triples, gathered): (Vec<_>, Vec<_>) =
        gathered.into_iter().partition(|files| files.part == GraphPart::Triples);
    if !triples.is_empty() {
        let others =
            gathered.iter().map(|files| format!("{} was passed over: it is not RDF", files.show_all()));
        proposal.warnings.extend(others);
        rdf::propose(storage, &triples, home, &mut proposal).await?;
        remarks::of_whole(&mut proposal);
        return Ok(proposal);
    }
    let mut tables = settings::read_all(storage, gathered, &mut proposal).await?;
    let roles = match stack_exchange::roles(&tables) {
        Some(roles) => roles,
        None => {
            for table in composite::find(&mut tables) {
                tables[table] = tables[table].read(storage).await?;
            }
            roles::guess(&tables)
        }
    };
    remarks::of_roles(&tables, &roles, &mut proposal);
    if roles.labels.is_empty() && roles.edges.is_empty() {
        let reasons = proposal.warnings.iter().map(|warning| format!("\n  {warning}")).collect::<String>();
        refuse!(
            "there is no graph in {}; give a table with an id or an edge list{reasons}",
            locations.join(", ")
        );
    }
    roles.name_ends(&mut tables);
    let tally = tally::count(storage, &tables, &roles).await?;
    remarks::of_counts(&tables, &roles, &tally, &mut proposal);
    write::spec(&tables, &roles, &tally, home, &mut proposal);
    remarks::of_whole(&mut proposal);
    Ok(proposal)
}
