//! Writes the `[vertices.…]` of a spec, with what it takes to tolerate the faults that were counted.

use graphcube_planner::spec::GraphPart;
use graphcube_planner::units::counted;
use itertools::Itertools;

use super::{READABLE_GROUPS, Writer, parts};
use crate::Found;
use crate::implied::{Attribute, Implied};
use crate::roles::Label;
use crate::section::{Section, is_filled, key, key_columns, one_or_list, sql_name, toml};
use crate::sketch::Kind;
use crate::tally::Tally;

const MOST_IMPLIED_DIMENSIONS: usize = 3;

impl Writer<'_> {
    pub(super) fn label(&mut self, label: &Label, tally: &Tally) {
        let table = &self.tables[label.table];
        let references = self
            .roles
            .edges
            .iter()
            .filter(|edges| edges.table == label.table)
            .filter_map(|edges| edges.reference);
        let taken = references
            .chain([label.id])
            .flat_map(|column| table.columns.parts(column))
            .chain(table.label.filter(|_| !table.has_several_labels))
            .collect_vec();
        let (id, is_float) = (table.name(label.id), table.sketch(label.id).kind == Kind::Whole);
        for (position, (value, filter, profile)) in parts(table).into_iter().enumerate() {
            let (name, counts) =
                (self.unused(value.unwrap_or(&label.name)), &tally.vertices[&(label.table, position)]);
            let mut section = Section::new("vertices", &name, &counted(counts.rows, "vertex", "vertices"));
            self.source(&mut section, &[table], GraphPart::Nodes, &[]);
            section.line("id", key_columns(table, label.id), label.reason);
            if is_float {
                section.line(
                    &format!("derive.{}", key(id)),
                    toml(format!("CAST({} AS BIGINT)", sql_name(id))),
                    "",
                );
            }
            let mut fault = |count, one, many| {
                let fault = Some(counted(count, one, many)).filter(|_| count > 0)?;
                self.proposal.warnings.push(format!("{name}: {fault}, in {}", table.files.show()));
                Some(fault)
            };
            let empty =
                fault(counts.empty, "row has no id and is left out", "rows have no id and are left out");
            let filled = empty.as_ref().map(|_| is_filled(table, label.id));
            if filter.is_some() || filled.is_some() {
                section.line(
                    "where",
                    toml(filter.into_iter().chain(filled).join(" AND ")),
                    &empty.unwrap_or_default(),
                );
            }
            if let Some(repeated) = fault(
                counts.repeated,
                "row repeats an id and is left out",
                "rows repeat an id and are left out",
            ) {
                section.line("duplicates", toml("first"), &repeated);
            }
            fault(
                counts.shared,
                "id is another label's too, so its edges are ambiguous",
                "ids are another label's too, so their edges are ambiguous",
            );
            self.labels.insert((label.table, position), name.clone());
            let found = Found { name, rows: Some(counts.rows), ..Found::default() };
            self.finish(section, found, Some((table, profile, &taken)));
        }
    }

    pub(super) fn implied_label(&mut self, label: &Implied, rows: u64) {
        let (name, first) = (self.unused(&label.name), label.ends[0].0);
        let tables = label
            .ends
            .iter()
            .map(|(table, _)| *table)
            .unique()
            .map(|table| &self.tables[table])
            .collect_vec();
        let edges = self.roles.edges.iter().filter(|edges| edges.table == first);
        let ends = edges
            .flat_map(|edges| &edges.ends)
            .flat_map(|(end, _)| tables[0].columns.parts(*end).into_iter().chain([*end]));
        let attributes = label.attributes(self.tables, &ends.collect_vec());
        self.attributes.extend(
            attributes.iter().flat_map(|attribute| &attribute.columns).map(|column| (first, *column)),
        );

        let about = format!(
            "{}: no file lists them, so they are the ends of the edges",
            counted(rows, "vertex", "vertices")
        );
        let mut section = Section::new("vertices", &name, &about);
        self.source(&mut section, &tables, GraphPart::Nodes, &[]);
        let comment = if attributes.is_empty() { "" } else { "the rows repeat these with each id" };
        section.line("query", toml(label.query(self.tables, &attributes)), comment);
        section.line("id", one_or_list(label.id(self.tables)), "");

        let groups = |attribute: &&Attribute| tables[0].sketch(attribute.columns[0]).distinct();
        let is_dimension = |attribute: &&Attribute| {
            let is_word = matches!(tables[0].sketch(attribute.columns[0]).kind, Kind::Text | Kind::Boolean);
            is_word && (2..=2000).contains(&groups(attribute))
        };
        let dimensions = attributes
            .iter()
            .filter(is_dimension)
            .sorted_by_key(groups)
            .take(MOST_IMPLIED_DIMENSIONS)
            .collect_vec();
        let readable = dimensions.iter().rfind(|attribute| groups(attribute) <= READABLE_GROUPS);
        let rank = (false, false, std::cmp::Reverse(Some(rows)));
        self.looks.extend(readable.map(|attribute| (rank, format!("{name}.{}", attribute.name))));
        let dimensions = dimensions.iter().map(|attribute| attribute.name.clone()).collect_vec();
        section.list("dimensions", &dimensions);
        self.implied.push(name.clone());
        self.finish(section, Found { name, rows: Some(rows), dimensions, ..Found::default() }, None);
    }
}
