//! Writes the spec: a table per label, and per edge type and pair of labels that it joins.

mod edges;
mod labels;

use foldhash::HashMap;
use graphcube_planner::names;
use graphcube_planner::spec::GraphPart;
use itertools::Itertools;
use url::Url;

use crate::columns::Time;
use crate::profile::{Profile, Table};
use crate::roles::Roles;
use crate::section::{Section, key, sql_name, toml};
use crate::sketch::Kind;
use crate::tally::{Part, Tally};
use crate::{Found, Proposal, columns, words};

const INTRODUCTION: &str = "# Written by `graphcube init`. Dimensions, hierarchies and measures are guesses, and edges are\n\
    # taken as directed unless their file says otherwise. Change whatever does not fit.\n";
/// Groups of a first graph, above which it is hard to read.
const READABLE_GROUPS: u64 = 12;

/// The least is the best.
type Rank = (bool, bool, std::cmp::Reverse<Option<u64>>);
struct Writer<'a> {
    tables: &'a [Table],
    roles: &'a Roles,
    home: &'a Url,
    proposal: &'a mut Proposal,
    labels: HashMap<Part, String>,
    /// The names of [`Roles::implied`].
    implied: Vec<String>,
    /// The tables and columns that have become attributes of those.
    attributes: Vec<(usize, usize)>,
    /// Each label's best dimension to look at first, with a rank.
    looks: Vec<(Rank, String)>,
}

/// The labels or edge types in a table, each with its value in the label column and the filter that picks it.
fn parts(table: &Table) -> Vec<(Option<&str>, Option<String>, &Profile)> {
    let Some(column) = table.label.map(|column| sql_name(table.name(column))) else {
        return vec![(None, None, &table.whole)];
    };
    let first =
        if table.has_several_labels { format!("split_part({column}, ';', 1)") } else { column.clone() };
    let filter = |label: Option<&str>| {
        label.map_or(format!("{column} IS NULL"), |label| format!("{first} = {}", names::literal(label)))
    };
    let labels = table.by_label.iter().map(|(label, profile)| (label.as_deref(), profile));
    labels
        .map(|(label, profile)| (label, Some(filter(label)).filter(|_| table.by_label.len() > 1), profile))
        .collect()
}

impl Writer<'_> {
    fn unused(&self, name: &str) -> String {
        names::unused(
            &words::identifier(name),
            &self.proposal.tables.iter().map(|found| &found.name).collect_vec(),
        )
    }

    fn source(&self, section: &mut Section, tables: &[&Table], part: GraphPart, as_text: &[String]) {
        let files = tables.iter().map(|table| &table.files).collect_vec();
        section.source(&files, Some(part).filter(|_| tables[0].findings.is_graph), as_text, self.home);
        for (column, setting) in tables[0].findings.ambiguous.iter().unique_by(|(_, setting)| *setting) {
            section.remark(column, &format!("is ambiguous, and stays text until you set {setting}"));
        }
    }

    /// Adds dimensions and measures, and ends the section.
    fn finish(&mut self, mut section: Section, mut found: Found, of: Option<(&Table, &Profile, &[usize])>) {
        if let Some((table, profile, taken)) = of {
            let (choice, name) =
                (columns::choose(table, profile, taken, found.ends.is_some()), |c: &usize| {
                    table.name(*c).to_owned()
                });
            found.dimensions = choice.dimensions.iter().map(name).collect();
            let loose = table.files.sources.iter().filter(|source| source.layout.is_none());
            let folders = loose.flat_map(|source| source.partition.keys()).unique();
            found.dimensions.extend(folders.filter(|folder| table.position(folder).is_none()).cloned());
            section.list("dimensions", &found.dimensions);
            if !choice.hierarchies.is_empty() {
                let hierarchies =
                    choice.hierarchies.iter().map(|levels| levels.iter().map(name).collect_vec());
                section.line("hierarchies", toml(hierarchies.collect_vec()), "");
            }
            if let Some(Time { column, conversion, levels }) = &choice.time {
                let mut time = name(column);
                if let Some(function) = conversion {
                    let sql = format!("{function}(CAST({} AS BIGINT))", sql_name(&time));
                    time = names::unused(&format!("{time}_utc"), &table.columns.names);
                    section.line(
                        &format!("derive.{}", key(&time)),
                        toml(sql),
                        "guessed: it counts from 1970",
                    );
                }
                let is_free = |level: &&str| table.position(&format!("{time}_{level}")).is_none();
                let levels = levels.iter().copied().filter(is_free).map(String::from).collect_vec();
                section.list(&format!("levels.{}", key(&time)), &levels);
                found.dimensions.extend(levels.iter().map(|level| format!("{time}_{level}")));
            }
            for wide in (0..table.width()).filter(|column| table.sketch(*column).kind == Kind::Wide) {
                section.remark(&name(&wide), "has more than 38 digits; CAST it in `derive` to measure it");
            }
            let measure =
                |(function, column): &(&str, usize)| format!("{function}({})", sql_name(&name(column)));
            found.measures = choice.measures.iter().map(measure).collect();
            section.list("measures", &found.measures);

            let groups = |column: &&usize| profile.columns[**column].distinct();
            let readable = choice.dimensions.iter().filter(|column| groups(column) <= READABLE_GROUPS);
            let best =
                readable.max_by_key(|column| (profile.columns[**column].kind == Kind::Text, groups(column)));
            let best = best.or(choice.dimensions.first()).map(name).or(found.dimensions.last().cloned());
            let rank = (found.ends.is_some(), choice.dimensions.is_empty(), std::cmp::Reverse(found.rows));
            self.looks.extend(best.map(|best| (rank, format!("{}.{best}", found.name))));
        }
        self.proposal.spec += &section.0;
        self.proposal.tables.push(found);
    }
}

pub fn spec(tables: &[Table], roles: &Roles, tally: &Tally, home: &Url, proposal: &mut Proposal) {
    proposal.spec = INTRODUCTION.to_owned();
    let (labels, implied, attributes, looks) = Default::default();
    let mut writer = Writer { tables, roles, home, proposal, labels, implied, attributes, looks };
    roles.labels.iter().for_each(|label| writer.label(label, tally));
    roles.implied.iter().zip(&tally.implied).for_each(|(label, rows)| writer.implied_label(label, *rows));
    writer.all_edges(tally);
    writer.proposal.first_look = writer.looks.into_iter().min().map(|(_, dimension)| dimension);
}
