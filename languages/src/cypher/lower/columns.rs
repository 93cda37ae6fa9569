//! The table of a pattern's matches, with the columns that the query needs of its variables.
//!
//! `(m:Post|Comment)-[:by]->(u)` is two patterns, and its matches are their union. If the query uses `m.title`, that
//! is one column of the union: the property for posts, and NULL for comments, which have none. A property that is a
//! number in one table and text in another gets a column for each kind.

use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{EmptyRelation, Expr, ExprSchemable, LogicalPlan, lit};
use graphcube_catalog::pattern::matches::{MatchTable, matches, union};
use graphcube_catalog::pattern::schema::{Graph, property, value};
use graphcube_catalog::shape::column;
use graphcube_catalog::table::BaseTable;
use graphcube_error::Result;
use graphcube_planner::names;
use graphcube_planner::pattern::{Element, Property};
use itertools::Itertools;

use super::asides::Beside;
use super::packing::{known_properties, shared_id_type};
use super::typing::{Sketch, Typing};
use super::usage::Needs;
use super::values::{Entity, Value};
use super::{Lowering, Rows};
use crate::cypher::builtins::Comparison;
use crate::cypher::kinds::common;
use crate::cypher::syntax::{Match, Name, Variable};

/// A column of the matches, with what it is in each typing.
struct Output {
    name: String,
    data_type: DataType,
    origins: Vec<Origin>,
}

#[derive(Clone)]
enum Origin {
    Property(Property),
    Constant(ScalarValue),
}

const NULL: Origin = Origin::Constant(ScalarValue::Null);

/// Collects the columns of one pattern's matches.
struct Columns<'a> {
    lowering: &'a Lowering<'a>,
    typings: &'a [Typing],
    outputs: Vec<Output>,
}

impl Columns<'_> {
    fn add(&mut self, hint: &str, data_type: DataType, origins: Vec<Origin>) -> Expr {
        let name = self.lowering.fresh(hint);
        self.outputs.push(Output { name: name.clone(), data_type, origins });
        column(&name)
    }

    /// The path along these hops.
    fn path(&mut self, hops: Range<usize>) -> Value {
        let length =
            |typing: &Typing| typing.edges[hops.clone()].iter().map(|edges| edges.len() as i64).sum::<i64>();
        let lengths = self.typings.iter().map(|typing| Origin::Constant(length(typing).into())).collect();
        Value::Path(self.add("length", DataType::Int64, lengths))
    }

    /// A variable that may be of the `allowed` tables as written, and is at `place` in each typing.
    fn entity(
        &mut self,
        variable: &Name,
        is_edge: bool,
        allowed: &[Arc<BaseTable>],
        place: impl Fn(&Typing) -> Element,
    ) -> Result<Value> {
        let (graph, needs) = (Graph(self.lowering.tables), self.lowering.usage.needs(variable));
        let locate = |typing: &Typing| Ok((place(typing), graph.table(typing.pattern.table(place(typing)))?));
        let found = self.typings.iter().map(locate).collect::<Result<Vec<_>>>()?;
        let tables = match found.is_empty() {
            true => allowed.to_vec(),
            false => found.iter().map(|(_, table)| *table).unique_by(|table| table.name()).cloned().collect(),
        };
        let name_of =
            |table: &BaseTable| Origin::Constant(ScalarValue::Utf8View(Some(table.name().to_owned())));
        let names = found.iter().map(|(_, table)| name_of(table)).collect();
        let table = self.add(&format!("{variable}_table"), DataType::Utf8View, names);
        let id = (!is_edge || needs.identity || needs.whole).then(|| {
            let ids = found.iter().map(|(element, _)| Origin::Property(element.identity())).collect();
            self.add(&variable.to_string(), shared_id_type(&tables), ids)
        });
        let (known, mut properties) = (known_properties(&tables), Vec::new());
        for name in known.iter().filter(|_| needs.whole).chain(&needs.properties).unique() {
            let value = self.property(&format!("{variable}_{name}"), name, &found, allowed);
            properties.extend(value.map(|value| (name.clone(), value)));
        }
        Ok(Value::Entity(Entity { is_edge, tables, table, id, properties, known }.into()))
    }

    /// The node that the edge of this hop is stored as leading from, without its properties.
    fn start(&mut self, hop: usize) -> Result<Entity> {
        let (mut tables, mut names, mut ids) = (Vec::new(), Vec::new(), Vec::new());
        for typing in self.typings {
            let edge = Element::Edge(typing.edges[hop].start);
            let table = Graph(self.lowering.tables).table(typing.pattern.table(edge))?;
            names.push(Origin::Constant(ScalarValue::Utf8View(Some(table.ends()[0].name().to_owned()))));
            ids.push(Origin::Property(property(edge, table, table.model.keys[0])));
            tables.push(table.ends()[0].clone());
        }
        let (table, id) = (
            self.add("start_table", DataType::Utf8View, names),
            self.add("start", shared_id_type(&tables), ids),
        );
        Ok(Entity { is_edge: false, tables, table, id: Some(id), properties: Vec::new(), known: Vec::new() })
    }

    /// `None` if none of the `allowed` tables has it, which is reported where the query uses it.
    fn property(
        &mut self,
        hint: &str,
        name: &str,
        found: &[(Element, &Arc<BaseTable>)],
        allowed: &[Arc<BaseTable>],
    ) -> Option<Value> {
        let locate = |table: &BaseTable| {
            let position = names::find(name, &table.model.columns())?;
            Some((position, table.schema.field(position).data_type().clone()))
        };
        let mut kinds: Vec<(DataType, Vec<Origin>)> = Vec::new();
        for (typing, (element, table)) in found.iter().enumerate() {
            let Some((position, own)) = locate(table) else { continue };
            let fitting =
                kinds.iter().enumerate().find_map(|(kind, (other, _))| Some((kind, common(other, &own)?)));
            let (kind, shared) = fitting.unwrap_or_else(|| {
                kinds.push((own.clone(), vec![NULL; found.len()]));
                (kinds.len() - 1, own)
            });
            kinds[kind].0 = shared;
            kinds[kind].1[typing] = Origin::Property(property(*element, table, position));
        }
        if kinds.is_empty() {
            kinds.push((allowed.iter().find_map(|table| locate(table))?.1, vec![NULL; found.len()]));
        }
        let columns = kinds.into_iter().map(|(data_type, origins)| self.add(hint, data_type, origins));
        Some(
            <[Expr; 1]>::try_from(columns.collect_vec())
                .map_or_else(Value::Mixed, |[only]| Value::Scalar(only)),
        )
    }
}

impl Lowering<'_> {
    /// The matches of the `clauses`, whose `sketch` has a node for each of the `nodes`.
    pub(super) fn matches(
        &self,
        clauses: &[&Match],
        sketch: &Sketch,
        nodes: &[&Variable],
        asides: &[Beside],
    ) -> Result<Rows> {
        let labels = self.tables.labels().cloned().collect_vec();
        let typings = sketch.typings(&labels, self.patterns.get())?;
        self.patterns.set(self.patterns.get() + typings.len());

        let (mut columns, mut scope) =
            (Columns { lowering: self, typings: &typings, outputs: Vec::new() }, Vec::new());
        let is_used = |name: &Name| name.written().is_some() || self.usage.needs(name) != Needs::default();
        let mut starts = Vec::new();
        for (node, Variable { name, .. }) in nodes.iter().enumerate().filter(|(_, node)| is_used(&node.name))
        {
            let place = |typing: &Typing| Element::Node(typing.nodes[node]);
            scope.push((name.clone(), columns.entity(name, false, &sketch.nodes[node], place)?));
        }
        for (position, hop) in
            sketch.hops.iter().enumerate().filter(|(_, hop)| is_used(&hop.link.variable.name))
        {
            let (name, place) =
                (&hop.link.variable.name, |typing: &Typing| Element::Edge(typing.edges[position].start));
            let value = match hop.link.length {
                Some(_) => columns.path(position..position + 1),
                None => columns.entity(name, true, &hop.tables, place)?,
            };
            if self.usage.has_ends && self.usage.needs(name).packed && hop.link.length.is_none() {
                starts.push((scope.len(), hop.ends.map(|end| &nodes[end].name), columns.start(position)?));
            }
            scope.push((name.clone(), value));
        }
        let mut hops = 0..0;
        for path in clauses.iter().flat_map(|clause| &clause.paths) {
            hops = hops.end..hops.end + path.links.len();
            scope.extend(
                path.variable.as_ref().map(|variable| (variable.name.clone(), columns.path(hops.clone()))),
            );
        }

        let outputs = columns.outputs;
        let plans =
            typings.iter().enumerate().map(|(n, typing)| self.branch(sketch, (typing, n), asides, &outputs));
        let plan = match plans.collect::<Result<Vec<_>>>()? {
            plans if plans.is_empty() => {
                let fields =
                    outputs.into_iter().map(|output| Field::new(output.name, output.data_type, true));
                let schema = DFSchema::from_unqualified_fields(fields.collect(), Default::default())?.into();
                LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: false, schema })
            }
            plans => union(plans)?,
        };
        let mut rows = Rows::new(Some(plan), scope);
        for (edge, ends, start) in starts {
            let ends = self.ends(&start, ends, &rows)?;
            if let Value::Entity(edge) = &mut rows.scope[edge].1 {
                edge.properties.extend(ends);
            }
        }
        Ok(rows)
    }

    /// The `outputs` of the typing with this `number`.
    fn branch(
        &self,
        sketch: &Sketch,
        (typing, number): (&Typing, usize),
        asides: &[Beside],
        outputs: &[Output],
    ) -> Result<LogicalPlan> {
        // What `[*1..3 {kind: 'voice'}]` asks of each of its edges. A table may lack that property.
        let mut along = Vec::new();
        for (hop, edges) in sketch.hops.iter().zip(&typing.edges) {
            for ((name, wanted), edge) in hop.link.properties.iter().cartesian_product(edges.clone()) {
                let columns =
                    hop.tables.iter().flat_map(|table| table.model.columns()).unique().collect_vec();
                names::resolve("property", &name.text, &columns)
                    .map_err(|error| self.mistake(name.at, error))?;
                let table = Graph(self.tables).table(&typing.pattern.edges()[edge].table)?;
                let position = names::find(&name.text, &table.model.columns());
                along.push((position.map(|position| property(Element::Edge(edge), table, position)), wanted));
            }
        }
        let used = outputs.iter().filter_map(|output| match &output.origins[number] {
            Origin::Property(property) => Some(property),
            Origin::Constant(_) => None,
        });
        let used = used.chain(along.iter().filter_map(|(property, _)| property.as_ref())).unique().cloned();
        let plan = match asides.iter().map(|aside| aside.typed(typing)).collect_vec() {
            asides if asides.is_empty() => matches(self.tables, &typing.pattern, used.collect())?,
            asides => MatchTable::new(self.tables, typing.pattern.clone(), asides, used.collect())?.plan()?,
        };
        let mut rows = Rows::new(Some(plan), Vec::new());
        let mut tests = Vec::new();
        for (property, wanted) in along {
            let own = Value::Scalar(property.as_ref().map_or(lit(ScalarValue::Null), value));
            let own = self.single(own, wanted.at, &rows)?;
            tests.push(self.compare(own, Comparison::Equal, self.operand(wanted, &rows)?)?);
        }
        if let Some(test) = conjunction(tests) {
            rows.plan = Some(rows.builder().filter(test)?.build()?);
        }
        let (plan, mut columns) = (rows.builder(), Vec::new());
        for Output { name, data_type, origins } in outputs {
            let own = match &origins[number] {
                Origin::Property(property) => value(property).cast_to(data_type, plan.schema())?,
                Origin::Constant(constant) => lit(constant.cast_to(data_type)?),
            };
            columns.push(own.alias(name));
        }
        Ok(plan.project(columns)?.build()?)
    }
}
