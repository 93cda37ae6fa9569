//! Looks at files and proposes a spec that builds. Internal to graphcube.
//!
//! `gather` groups the files into tables, and `profile` reads each once to sketch its columns. From what headers
//! declare, from `words` and from values that match, `roles` tells labels from edge types; `stack_exchange` knows
//! one layout by heart. `tally` reads ids and ends again, to count exactly what is repeated or dangling.
//! `columns` picks dimensions and measures, and `write` puts it all into words, a `section` per table.
//! Triples go their own way, through `rdf`.

mod columns;
mod gather;
mod profile;
mod rdf;
mod roles;
mod section;
mod stack_exchange;
mod tally;
mod words;
mod write;

use graphcube_error::Result;
use graphcube_planner::refuse;
use graphcube_planner::spec::GraphPart;
use graphcube_store::storage::Storage;
use url::Url;

/// A label or an edge type that was found.
#[derive(Debug, Clone)]
pub struct Found {
    pub name: String,
    /// The labels that an edge type joins.
    pub ends: Option<[String; 2]>,
    /// Unknown for a label that has no file of its own.
    pub rows: Option<u64>,
    pub dimensions: Vec<String>,
    pub measures: Vec<String>,
}

#[derive(Debug, Clone, Default)]
pub struct Proposal {
    pub spec: String,
    pub tables: Vec<Found>,
    /// Faults in the data, and files that were passed over.
    pub warnings: Vec<String>,
    /// A dimension that makes a good first graph.
    pub first_look: Option<String>,
}

/// `locations` are files, folders, globs or URLs from `working`. The spec is to lie in the folder `home`.
pub async fn propose(storage: &Storage, locations: &[String], working: &Url, home: &Url) -> Result<Proposal> {
    let mut warnings = Vec::new();
    let gathered = gather::tables(storage, locations, working, &mut warnings).await?;
    let (triples, gathered): (Vec<_>, Vec<_>) =
        gathered.into_iter().partition(|files| files.part == GraphPart::Triples);
    if !triples.is_empty() {
        warnings
            .extend(gathered.iter().map(|files| format!("{} was passed over: it is not RDF", files.show())));
        let mut proposal = Proposal { warnings, ..Proposal::default() };
        return rdf::propose(storage, &triples, home, &mut proposal).await.map(|()| proposal);
    }
    let tables = profile::all(storage, gathered, &mut warnings).await?;
    let roles = stack_exchange::roles(&tables).unwrap_or_else(|| roles::guess(&tables));
    for (_, table) in tables.iter().enumerate().filter(|(position, _)| !roles.uses(*position)) {
        warnings.push(format!("{} was passed over: it has neither an id nor two ends", table.files.show()));
    }
    if roles.labels.is_empty() && roles.edges.is_empty() {
        let reasons = warnings.iter().take(5).map(|warning| format!("\n  {warning}")).collect::<String>();
        refuse!(
            "there is no graph in {}; give a table with an id or an edge list{reasons}",
            locations.join(", ")
        );
    }
    let tally = tally::count(storage, &tables, &roles).await?;
    let mut proposal = Proposal { warnings, ..Proposal::default() };
    write::spec(&tables, &roles, &tally, home, &mut proposal);
    Ok(proposal)
}
