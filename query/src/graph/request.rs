//! Finds the tables and columns that a request for a graph names.

use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion::sql::sqlparser::ast::{
    visit_expressions_mut, {self},
};
use graphcube_catalog::table::BaseTable;
use graphcube_error::Result;
use graphcube_languages::sql::planning::plan_expression;
use graphcube_planner::{names, refuse};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::steps;
use crate::snapshot::Snapshot;

/// The dimension that every graph has, unless it is rolled up.
pub(super) const LABEL: &str = "label";

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct GraphRequest {
    /// Columns to group by, as `name` or `table.name`.
    pub by: Vec<String>,
    /// Makes a crossboid, whose targets are grouped by these.
    pub across: Vec<String>,
    /// SQL predicates, each about one table.
    #[serde(rename = "where")]
    pub filters: Vec<String>,
    /// Labels and edge types to keep.
    pub only: Vec<String>,
    /// Dimensions to replace by their next coarser level.
    pub roll_up: Vec<String>,
    /// Dimensions to add the next finer level to.
    pub drill_down: Vec<String>,
    /// Subtracts the graph that has these filters in place of `where`.
    pub minus_where: Vec<String>,
    /// Subtracts the graph of this version.
    pub minus_version: Option<u64>,
    pub metrics: bool,
    pub significance: bool,
    pub suggest: bool,
    /// SQL predicates over dimensions and measures.
    pub nodes_having: Option<String>,
    pub edges_having: Option<String>,
    /// Of each label, and of each edge type.
    pub top_nodes: Option<usize>,
    pub top_edges: Option<usize>,
    pub rank_by: Option<String>,
    pub no_loops: bool,
}

/// What a request asks of one table.
#[derive(Clone)]
pub(super) struct Choice {
    pub table: Arc<BaseTable>,
    /// The columns that group it as a source, and as a target.
    pub columns: [Vec<usize>; 2],
    /// Each with the one side that it applies to, if it is not for both.
    pub filters: Vec<(Option<usize>, Expr)>,
}

pub(super) struct Resolved {
    pub choices: Vec<Choice>,
    pub crossboid: bool,
}

impl GraphRequest {
    /// The request for the graph to subtract, if there is one.
    pub fn subtrahend(&self) -> Result<Option<Self>> {
        if !self.subtracts() {
            return Ok(None);
        }
        if self.metrics || self.significance || self.suggest {
            refuse!("a difference has no structure to measure; ask for the metrics of each side");
        }
        let filters = if self.minus_where.is_empty() { &self.filters } else { &self.minus_where };
        Ok(Some(Self { filters: filters.clone(), ..self.clone() }))
    }

    fn subtracts(&self) -> bool {
        !self.minus_where.is_empty() || self.minus_version.is_some()
    }

    /// Whether nothing needs the edges that will be dropped.
    pub(super) fn prunes_early(&self) -> bool {
        let merges_labels = self.roll_up.iter().any(|name| names::same(name.trim(), LABEL));
        !(self.subtracts() || self.metrics || self.significance || self.suggest || merges_labels)
    }

    pub(super) fn merges_labels(&self, snapshot: &Snapshot) -> bool {
        self.roll_up.iter().any(|name| is_label(&snapshot.tables.0, name.trim()))
    }

    pub(super) fn resolve(&self, snapshot: &Snapshot) -> Result<Resolved> {
        let (tables, known) = (&snapshot.tables.0, snapshot.tables.names());
        let only: Vec<_> = self
            .only
            .iter()
            .map(|name| names::resolve("label or edge type", name.trim(), &known))
            .try_collect()?;
        let joins = |edges: &usize, label: &BaseTable| {
            tables[*edges].ends().iter().any(|end| end.name() == label.name())
        };
        let kept = |position: usize| {
            (only.is_empty() && (!tables[position].table.spec.is_triples() || tables.len() == 1))
                || only.contains(&position)
                || only.iter().any(|edges| joins(edges, &tables[position]))
        };
        let kept = (0..tables.len()).map(kept).collect_vec();

        let choice = |table: &Arc<BaseTable>| Choice {
            table: table.clone(),
            columns: Default::default(),
            filters: Vec::new(),
        };
        let mut choices = tables.iter().map(choice).collect_vec();
        for (side, names) in [&self.by, &self.across].into_iter().enumerate() {
            for name in names
                .iter()
                .map(|name| name.trim())
                .filter(|name| !name.is_empty() && !is_label(tables, name))
            {
                for (table, column) in find_columns(tables, name)? {
                    if !choices[table].columns[side].contains(&column) {
                        choices[table].columns[side].push(column);
                    }
                }
            }
        }
        for name in self.roll_up.iter().map(|name| name.trim()).filter(|name| !is_label(tables, name)) {
            steps::roll_up(&mut choices, name, &find_columns(tables, name)?)?;
        }
        for name in self.drill_down.iter().map(|name| name.trim()) {
            steps::drill_down(&mut choices, name, &find_columns(tables, name)?)?;
        }
        let crossboid = !self.across.is_empty();
        if !crossboid {
            choices.iter_mut().for_each(|choice| choice.columns[1] = choice.columns[0].clone());
        }
        for text in &self.filters {
            let (table, side, filter) = find_filter(snapshot, text, &kept)
                .map_err(|error| error.at(format!("the filter `{text:.200}`")))?;
            choices[table].filters.push((side, filter));
        }
        Ok(Resolved {
            choices: choices
                .into_iter()
                .zip(kept)
                .filter_map(|(choice, kept)| kept.then_some(choice))
                .collect(),
            crossboid,
        })
    }
}

fn is_label(tables: &[Arc<BaseTable>], name: &str) -> bool {
    names::same(name, LABEL) && tables.iter().all(|table| names::find(name, &table.model.columns()).is_none())
}

/// A bare name means the tables that declare it as a dimension or have it as their id, or else all that have it.
fn find_columns(tables: &[Arc<BaseTable>], name: &str) -> Result<Vec<(usize, usize)>> {
    let has =
        |(table, base): (usize, &Arc<BaseTable>)| Some((table, names::find(name, &base.model.columns())?));
    let having = tables.iter().enumerate().filter_map(has).collect_vec();
    let is_declared = |(table, column): &(usize, usize)| {
        let model = &tables[*table].model;
        model.dimension_of(*column).is_some() || model.keys == [*column]
    };
    let known = tables.iter().map(|table| table.name()).collect_vec();
    let found = match name.split_once('.') {
        _ if having.iter().any(is_declared) => having.into_iter().filter(is_declared).collect(),
        _ if !having.is_empty() => having,
        Some((table, column)) => {
            let table = names::resolve("label or edge type", table, &known)?;
            vec![(table, names::resolve("dimension", column, &tables[table].model.columns())?)]
        }
        None => {
            let dimensions = tables
                .iter()
                .flat_map(|table| &table.table.spec.dimensions)
                .map(String::as_str)
                .unique()
                .collect_vec();
            let columns = dimensions
                .iter()
                .copied()
                .chain(tables.iter().flat_map(|table| table.model.columns()))
                .collect_vec();
            let hint =
                Some(names::hint(name, &columns)).filter(|hint| hint.ends_with('?') || dimensions.is_empty());
            refuse!("unknown dimension `{name}`; {}", hint.unwrap_or_else(|| names::hint(name, &dimensions)))
        }
    };
    match found
        .iter()
        .map(|(table, column)| tables[*table].schema.field(*column).data_type())
        .find(|kind| kind.is_nested())
    {
        Some(kind) => {
            refuse!("`{name}` is {kind}, which cannot group a graph; `derive` a plain value from it")
        }
        None => Ok(found),
    }
}

/// The table that a filter is about, the side that it names, and the filter over that table's columns.
fn find_filter(snapshot: &Snapshot, text: &str, kept: &[bool]) -> Result<(usize, Option<usize>, Expr)> {
    let (tables, known) = (&snapshot.tables.0, snapshot.tables.names());
    let mut expr = snapshot.folding.expression(text)?;
    let (mut qualifiers, mut columns) = (Vec::new(), Vec::new());
    let _ = visit_expressions_mut(&mut expr, |expr| {
        if let ast::Expr::CompoundIdentifier(path) = expr
            && let Some(column) = path.pop()
        {
            qualifiers.extend(path.iter().map(|part| part.value.clone()));
            *expr = ast::Expr::Identifier(column);
        }
        if let ast::Expr::Identifier(column) = expr {
            columns.push(column.value.clone());
        }
        ControlFlow::<()>::Continue(())
    });
    let side_of = |word: &String| {
        ["src", "dst"].iter().position(|side| side == word).filter(|_| names::find(word, &known).is_none())
    };
    let sides = qualifiers.iter().filter_map(side_of).unique().collect_vec();
    let named = qualifiers
        .iter()
        .filter(|word| side_of(word).is_none())
        .map(|word| names::resolve("label or edge type", word, &known));
    let mut candidates: Vec<_> =
        named.collect::<graphcube_planner::Result<Vec<_>>>()?.into_iter().unique().collect();
    if sides.len() > 1 || candidates.len() > 1 {
        refuse!("it is about more than one table or side; give one filter for each");
    }
    let has_all = |table: &usize| columns.iter().all(|column| tables[*table].schema.index_of(column).is_ok());
    if candidates.is_empty() {
        candidates = (0..tables.len())
            .filter(|table| has_all(table) && (sides.is_empty() || tables[*table].is_label()))
            .collect();
        let declares = |table: &usize| {
            let base = &tables[*table];
            columns
                .iter()
                .filter_map(|c| base.schema.index_of(c).ok())
                .all(|f| base.model.dimension_of(f).is_some() || base.model.keys == [f])
        };
        for preferred in [&(|table: &usize| kept[*table]) as &dyn Fn(&usize) -> bool, &declares] {
            if candidates.iter().any(preferred) {
                candidates.retain(preferred);
            }
        }
    }
    let table = match candidates[..] {
        [table] => table,
        [] => {
            let all = tables.iter().flat_map(|table| table.model.columns()).unique().collect_vec();
            columns.iter().try_for_each(|column| names::resolve("column", column, &all).map(drop))?;
            refuse!("no one table has all its columns; give one filter for each table")
        }
        [first, ..] => {
            let (all, column) = (
                names::list(candidates.iter().map(|table| known[*table])),
                columns.first().map_or("column", String::as_str),
            );
            refuse!("it could be about {all}; name one, as in `{}.{column}`", known[first])
        }
    };
    if !sides.is_empty() && !tables[table].is_label() {
        refuse!("`src.` and `dst.` go before columns of vertices, and `{}` is an edge type", known[table]);
    }
    let filter = plan_expression(&snapshot.state, expr, &tables[table].schema)?;
    match filter.get_type(&DFSchema::try_from(tables[table].schema.clone())?)? {
        _ if filter.is_volatile() => refuse!(
            "it would keep other vertices for the nodes than for the edges; leave out the volatile function"
        ),
        DataType::Boolean => Ok((table, sides.first().copied(), filter)),
        kind => refuse!("it gives {kind}, not true or false; compare it with something"),
    }
}
