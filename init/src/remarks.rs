//! Says what was left out, and what the counts call into question.
//!
//! A list that has `1 2` and `2 1` for every tie is read as twice as many directed edges. That may be meant, so it is
//! a doubt, and so is a count that differs from the one in the file's own comments.

use graphcube_planner::names;
use graphcube_planner::units::{counted, show_count};
use itertools::Itertools;

use crate::profile::Table;
use crate::roles::{Edges, Roles, Target};
use crate::section::sql_name;
use crate::tally::{Joins, Tally};
use crate::{Proposal, words};

/// Fewer edges may well come in pairs by chance.
const LEAST_MIRRORED: u64 = 6;

pub fn of_roles(tables: &[Table], roles: &Roles, proposal: &mut Proposal) {
    proposal.doubts.extend(
        roles.doubts.iter().map(|(table, doubt)| format!("{}: {doubt}", tables[*table].files.show())),
    );
    for (position, table) in tables.iter().enumerate().filter(|(position, _)| !roles.uses(*position)) {
        let reason = match roles.extensions.iter().find(|(extension, _)| *extension == position) {
            Some((_, other)) => format!("it says more about the rows of {}", tables[*other].files.show()),
            None => format!(
                "no two of its columns ({}) are ends, and none is an id that edges refer to",
                names::list(table.columns.names.iter().take(8).map(|name| format!("{name:.40}")))
            ),
        };
        proposal.warnings.push(format!("{} was passed over: {reason}", table.files.show_all()));
    }
    for label in roles.labels.iter().filter(|label| !roles.edges.is_empty() && !roles.reaches(label.table)) {
        proposal.doubts.push(format!(
            "{}: it is a label that no edge reaches; if edges should, name it as their vertex, and otherwise remove it",
            tables[label.table].files.show()
        ));
    }
}

/// The number that a comment gives after one of these words, as in `Nodes: 34`.
fn stated(table: &Table, nouns: &str) -> Option<u64> {
    let words = table.findings.comments.iter().flat_map(|comment| comment.split_whitespace());
    let is_noun =
        |word: &str| word.strip_suffix(':').is_some_and(|noun| words::is_among(&noun.to_lowercase(), nouns));
    words.tuple_windows().find(|(word, _)| is_noun(word))?.1.parse().ok()
}

fn of_edges(table: &Table, edges: &Edges, types: &[Joins], tally: &Tally) -> Vec<String> {
    let [from, to] = edges.ends.each_ref().map(|(column, _)| sql_name(table.name(*column)));
    let (rows, mut doubts) = (types.iter().map(Joins::rows).sum::<u64>(), Vec::new());
    let (loops, is_one_label) =
        (types.iter().map(|joins| joins.loops).sum::<u64>(), edges.ends[0].1 == edges.ends[1].1);
    let is_mirrored = types.iter().all(|joins| joins.imbalance == 0) && rows - loops >= LEAST_MIRRORED;
    if is_one_label && is_mirrored && edges.reference.is_none() && table.findings.directed != Some(true) {
        doubts.push(format!(
            "each edge is there in both directions, and counts twice; for {}, set directed = false and where = {:?}",
            counted((rows + loops) / 2, "undirected edge", "undirected edges"),
            format!("{from} <= {to}")
        ));
    }
    let vertices = match edges.ends[0].1 {
        Target::Implied(label) if is_one_label => Some(tally.implied[label]),
        _ => None,
    };
    for (nouns, what, found) in [("nodes vertices", "vertices", vertices), ("edges", "edges", Some(rows))] {
        if let Some((stated, found)) =
            stated(table, nouns).zip(found).filter(|(stated, found)| stated != found)
        {
            doubts.push(format!(
                "a comment there counts {} {what}, and its rows give {}",
                show_count(stated),
                show_count(found)
            ));
        }
    }
    // Some lists start with their numbers of vertices and edges.
    let is_size = |column: usize| {
        let count = table.whole.rows.saturating_sub(1);
        table.sketch(column).sample.first() == Some(&crate::sketch::Value::of_text(&count.to_string()).hash)
            && (count > 10
                || (count > 3 && table.sketch(column).range.is_some_and(|(_, most)| most as u64 == count)))
    };
    if table.files.has_no_header() && table.sketch(0).is_number() && (0..table.width().min(3)).any(is_size) {
        doubts.push("its first row is read as an edge, and holds the number of the others; if it is no edge, set `skip`".to_owned());
    }
    if table.direction().is_some_and(|column| {
        table.label != Some(column)
            && !table.sketch(column).examples.iter().map(|text| words::is_undirected(text)).all_equal()
    }) {
        doubts.push("some of its edges are undirected, and all are read as directed; part them into two tables with `where`".to_owned());
    }
    doubts
}

pub fn of_counts(tables: &[Table], roles: &Roles, tally: &Tally, proposal: &mut Proposal) {
    for (edges, types) in roles.edges.iter().zip(&tally.edges) {
        let table = &tables[edges.table];
        let doubts = of_edges(table, edges, types, tally);
        proposal.doubts.extend(doubts.into_iter().map(|doubt| format!("{}: {doubt}", table.files.show())));
    }
}

/// Ends the proposal, and puts its doubts at the top of the spec.
pub fn of_whole(proposal: &mut Proposal) {
    if !proposal.tables.iter().any(|found| found.ends.is_some() && found.rows != Some(0)) {
        let remedy = "no edges were found, so the graph has only vertices; name their file, or add an [edges] table, with `matrix` if they are a grid";
        proposal.doubts.push(remedy.to_owned());
    }
    // The nodes and the edges of one file are read apart, and may say the same.
    proposal.warnings = proposal.warnings.drain(..).unique().collect();
    let lines =
        proposal.doubts.iter().map(|doubt| format!("# Unclear: {}\n", doubt.replace(char::is_control, " ")));
    let end = proposal.spec.find("\n[").unwrap_or(proposal.spec.len());
    proposal.spec.insert_str(end, &lines.collect::<String>());
}
