//! The properties of a pattern as columns: their names in plans and in views, their types, and their statistics.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::logical_expr::Expr;
use graphcube_error::{Error, Result};
use graphcube_planner::measure::StateKind;
use graphcube_planner::names;
use graphcube_planner::pattern::order::Degrees;
use graphcube_planner::pattern::{Element, Name, Pattern, PatternCuboid, Property, Statistics, Tally};
use graphcube_store::manifest::Column;
use itertools::Itertools;

use crate::shape::column;
use crate::table::{BaseTable, Tables};

/// The column that tells how many matches a row stands for.
pub const WEIGHT: &str = "matches";

/// A property's column in plans: `n0` for the id of the first node, and `e1:year` for a column of the second edge.
/// It only tells columns apart. Nothing reads a property back from it.
pub fn key(property: &Property) -> String {
    let element = match property.of {
        Element::Node(node) => format!("n{node}"),
        Element::Edge(edge) => format!("e{edge}"),
    };
    property.column.iter().fold(element, |element, column| format!("{element}:{column}"))
}

pub fn value(property: &Property) -> Expr {
    column(&key(property))
}

/// A tally's column in plans.
pub fn tally_key(tally: &Tally) -> String {
    format!("{}:{}", tally.kind.name(), key(&tally.of))
}

/// The type in which values of type `of` are tallied, if they can be.
pub fn tally_type(kind: StateKind, of: &DataType) -> Option<DataType> {
    // Kernels neither order intervals as SQL does, nor sum the longest decimals.
    let is_plain =
        !of.is_nested() && !matches!(of, DataType::Null | DataType::Interval(_) | DataType::Decimal256(..));
    match (kind, of) {
        (StateKind::Count, _) => Some(DataType::Int64),
        _ if !is_plain => None,
        (StateKind::Sum, DataType::Decimal128(_, scale)) => Some(DataType::Decimal256(76, *scale)),
        (StateKind::Sum, _) if of.is_integer() => Some(DataType::Decimal128(38, 0)),
        (StateKind::Sum, _) => of.is_floating().then_some(DataType::Float64),
        (StateKind::Min | StateKind::Max, _) => Some(of.clone()),
        (StateKind::M2, _) => tally_type(StateKind::Sum, of).map(|_| DataType::Float64),
        (StateKind::Quantiles, _) => of.is_numeric().then_some(DataType::Binary),
        (StateKind::Distinct, _) => Some(DataType::Binary),
        (StateKind::Set, _) => graphcube_kernels::set::Set::takes(of).then_some(DataType::Binary),
    }
}

/// A column of `table` as a property of an element of that table.
pub fn property(of: Element, table: &BaseTable, column: usize) -> Property {
    let is_id = table.is_label() && table.model.keys[0] == column;
    Property { of, column: (!is_id).then(|| table.model.fields[column].name.as_str().into()) }
}

/// The tables of a version, as patterns see them.
#[derive(Debug, Clone, Copy)]
pub struct Graph<'a>(pub &'a Tables);

impl<'a> Graph<'a> {
    pub fn table(self, name: &str) -> Result<&'a Arc<BaseTable>> {
        self.0.named(name)
    }

    /// The table of a property and its position there. The identity of an edge has none.
    pub fn locate(
        self,
        pattern: &Pattern,
        property: &Property,
    ) -> Result<(&'a Arc<BaseTable>, Option<usize>)> {
        let table = self.table(pattern.table(property.of))?;
        let Some(name) = &property.column else {
            return Ok((table, table.is_label().then(|| table.model.keys[0])));
        };
        let position = table.table.columns.iter().position(|column| *column.name == **name);
        Ok((table, Some(position.ok_or_else(|| Error::internal(format!("there is no property `{name}`")))?)))
    }

    pub fn type_of(self, pattern: &Pattern, property: &Property) -> Result<DataType> {
        let (table, position) = self.locate(pattern, property)?;
        Ok(position.map_or(DataType::UInt64, |position| table.schema.field(position).data_type().clone()))
    }

    pub fn type_of_tally(self, pattern: &Pattern, tally: &Tally) -> Result<DataType> {
        tally_type(tally.kind, &self.type_of(pattern, &tally.of)?)
            .ok_or_else(|| Error::internal(format!("{} cannot be tallied", tally_key(tally))))
    }

    /// As people would write it: `Post.Score`.
    pub fn name(self, pattern: &Pattern, property: &Property) -> Result<String> {
        let (table, position) = self.locate(pattern, property)?;
        let column = position.map(|position| table.model.fields[position].name.clone());
        Ok([pattern.name(property.of)].into_iter().chain(column).join("."))
    }

    pub fn dimensions(self, cuboid: &PatternCuboid) -> Result<Vec<String>> {
        cuboid.dimensions.iter().map(|property| self.name(&cuboid.pattern, property)).collect()
    }

    /// The columns of a view: the dimensions, `count`, and the tallies. Fails if this version has no such view,
    /// as for a shape that was logged before the spec changed.
    pub fn view_columns(self, cuboid: &PatternCuboid) -> Result<Vec<Column>> {
        let PatternCuboid { pattern, dimensions, tallies } = cuboid;
        let mut columns = Vec::new();
        for property in dimensions {
            columns.push((self.name(pattern, property)?, self.type_of(pattern, property)?));
        }
        columns.push(("count".to_owned(), DataType::Int64));
        for tally in tallies {
            let name = format!("{}_{}", tally.kind.name(), self.name(pattern, &tally.of)?);
            columns.push((name, self.type_of_tally(pattern, tally)?));
        }
        let mut taken = Vec::new();
        let named = columns.into_iter().map(|(name, data_type)| {
            let name = names::unused(&name.replace('.', "_"), &taken);
            taken.push(name.clone());
            Column { name, data_type }
        });
        Ok(named.collect())
    }

    /// Whether a view of `cuboid`, which may come from an old or damaged log, can be built on these tables.
    pub fn can_store(self, cuboid: &PatternCuboid) -> bool {
        let pattern = &cuboid.pattern;
        let is_edge = |edge: &graphcube_planner::pattern::Edge| {
            let labels = edge.ends.iter().map(|end| pattern.nodes().get(*end).map(|label| &**label));
            self.0.get(&edge.table).is_some_and(|t| t.ends().iter().map(|end| Some(end.name())).eq(labels))
        };
        let properties = cuboid.dimensions.iter().chain(cuboid.tallies.iter().map(|tally| &tally.of));
        let mut elements = properties.map(|key| &key.of).chain(pattern.distinct().iter().flatten());
        pattern.nodes().iter().all(|label| self.0.get(label).is_some_and(|table| table.is_label()))
            && pattern.edges().iter().all(is_edge)
            && elements.all(|element| pattern.elements().contains(element))
            && cuboid.can_be_stored()
            && self.view_columns(cuboid).is_ok_and(|all| all.iter().all(|c| !c.data_type.is_nested()))
    }

    /// The columns that someone might group by: not ids, ends, instants or measurements. Where edges are a foreign key in a
    /// label's files, they would ask the label for its columns.
    pub fn groupable(self, table: &str) -> Vec<Name> {
        let Some(base) = self.0.get(table) else { return Vec::new() };
        let ends = self.0.0.iter().filter(|edges| edges.table.spec.source == base.table.spec.source);
        let ends = ends.flat_map(|edges| edges.model.keys.iter().map(|key| &edges.model.fields[*key].name));
        let ends = ends.collect_vec();
        let suits = |kind: &DataType| {
            kind.is_integer() || matches!(kind, DataType::Utf8View | DataType::Boolean | DataType::Date32)
        };
        let twins = base.ends().iter().filter(|label| label.table.sources == base.table.sources);
        let is_own = |column: &&Column| !twins.clone().any(|label| label.table.columns.contains(column));
        let columns = base
            .table
            .columns
            .iter()
            .filter(is_own)
            .filter(|c| suits(&c.data_type) && !ends.contains(&&c.name));
        columns.map(|column| column.name.as_str().into()).collect()
    }
}

impl Statistics for Graph<'_> {
    fn rows(&self, table: &str) -> f64 {
        self.0.get(table).map_or(0.0, |table| table.table.totals.rows as f64)
    }

    fn values(&self, table: &str, column: &str) -> f64 {
        let is_dimension =
            |table: &Arc<BaseTable>| names::find(column, &table.table.spec.dimensions).is_some();
        let guess = self.rows(table).sqrt();
        if self.0.get(table).is_some_and(is_dimension) { guess.min(20.0) } else { guess }
    }

    fn degrees(&self, table: &str, end: usize) -> Degrees {
        let Some(edges) = self.0.get(table) else { return Degrees::default() };
        let (label, rows) = (&edges.ends()[end], self.rows(table));
        let key = |table: &BaseTable, key: usize| table.model.fields[table.model.keys[key]].name.clone();
        match &edges.table.links {
            Some(links) => {
                links.iter().map(|links| links.by_end[end].degrees).fold(Degrees::default(), Degrees::with)
            }
            // The edges are a column of the label's own files.
            None if edges.table.sources == label.table.sources && key(edges, end) == key(label, 0) => {
                Degrees::unique(rows)
            }
            None => Degrees::guessed(rows, self.rows(label.name())),
        }
    }

    fn has_loops(&self, table: &str) -> bool {
        self.0.get(table).is_none_or(|edges| edges.table.totals.loops > 0)
    }

    fn is_linked(&self, table: &str) -> bool {
        self.0.get(table).is_some_and(|edges| edges.table.links.is_some())
    }
}
