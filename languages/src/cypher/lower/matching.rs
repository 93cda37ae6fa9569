//! `MATCH`, `OPTIONAL MATCH`, and patterns in expressions.
//!
//! A pattern is matched on its own, with the conditions that are about it alone, and then joined to the rows so
//! far. In an expression it is first counted per combination of the variables that it shares with them.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::type_coercion::binary::binary_numeric_coercion;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, EmptyRelation, Expr, ExprSchemable, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, lit,
};
use graphcube_catalog::pattern::matches::{matches, union};
use graphcube_catalog::pattern::schema::{Graph, property, value};
use graphcube_catalog::shape::column;
use graphcube_catalog::table::BaseTable;
use graphcube_error::Result;
use graphcube_planner::names;
use graphcube_planner::pattern::{Element, Property};
use itertools::Itertools;

use super::typing::{Hop, Sketch, Typing, types_named};
use super::{Entity, Lowering, Rows, Value, has_pattern};
use crate::cypher::syntax::{Expression, Form, Match, UNNAMED, Word};

/// A column of the matches, with what it is in each typing.
struct Output {
    name: String,
    kind: DataType,
    values: Vec<Origin>,
}

enum Origin {
    Property(Property),
    Constant(ScalarValue),
}

/// The type that holds the values of all these. Numbers beside text become text.
fn common_type(kinds: impl Iterator<Item = DataType>) -> Option<DataType> {
    kinds.unique().reduce(|a, b| binary_numeric_coercion(&a, &b).unwrap_or(DataType::Utf8View))
}

fn is_among(table: &BaseTable, tables: &[Arc<BaseTable>]) -> bool {
    tables.iter().any(|other| other.name() == table.name())
}

impl Lowering<'_> {
    pub(super) fn join_matches(&self, rows: &mut Rows, clauses: &[&Match]) -> Result<()> {
        let (found, later) = self.match_alone(clauses, rows)?;
        let mut on = self.shared(rows, &found)?.into_iter().map(|(equal, _)| equal).collect_vec();
        let (plan, added) = (found.builder().build()?, found.scope.into_iter());
        let added = added.filter(|(name, _)| rows.get(name).is_none()).collect_vec();
        rows.scope.extend(added);
        rows.order.clear();
        if !clauses[0].optional {
            rows.join(plan, JoinType::Inner, on)?;
            return self.filter(rows, later);
        }
        let mut both = rows.clone();
        both.join(plan.clone(), JoinType::Left, Vec::new())?;
        for condition in later {
            if has_pattern(condition) {
                let message =
                    "a pattern in the `WHERE` of an `OPTIONAL MATCH` can use only that clause's variables";
                return Err(self.mistake(condition.at, message));
            }
            on.push(self.condition(condition, &both)?);
        }
        rows.join(plan, JoinType::Left, on)
    }

    /// Adds to `rows` the number of matches of each pattern in `expression`.
    pub(super) fn count_patterns(&self, rows: &mut Rows, expression: &Expression) -> Result<()> {
        for part in expression.parts() {
            let Form::Count(matching) = &part.form else { continue };
            let (found, later) = self.match_alone(&[matching], rows)?;
            if let Some(condition) = later.first() {
                let message = "a condition within a subquery can use only the variables of its own pattern";
                return Err(self.mistake(condition.at, message));
            }
            let (on, keys): (Vec<_>, Vec<_>) = self.shared(rows, &found)?.into_iter().unzip();
            let name = self.fresh("count");
            let calls = vec![count(lit(1i64)).alias(&name)];
            let counted = Aggregate::try_new(Arc::new(found.builder().build()?), keys.concat(), calls)?;
            rows.join(LogicalPlan::Aggregate(counted), JoinType::Left, on)?;
            rows.counts.insert(part.at, coalesce(vec![column(&name), lit(0i64)]));
        }
        Ok(())
    }

    /// For each variable that both have: the test that it is the same, and the columns of `found` in that test.
    fn shared(&self, rows: &Rows, found: &Rows) -> Result<Vec<(Expr, Vec<Expr>)>> {
        let mut shared = Vec::new();
        for (name, value) in &found.scope {
            if let (Some(Value::Entity(old)), Value::Entity(new)) = (rows.get(name), value) {
                let schema = rows.builder().schema().join(found.builder().schema())?;
                let same = self.same_entity(old, new, &schema)?;
                let own = same.column_refs().into_iter().filter(|c| found.builder().schema().has_column(c));
                let own = own.cloned().sorted().map(Expr::Column).collect();
                shared.push((same, own));
            }
        }
        Ok(shared)
    }

    /// The matches that pass the conditions about them alone, and the other conditions.
    fn match_alone<'q>(&self, clauses: &[&'q Match], outer: &Rows) -> Result<(Rows, Vec<&'q Expression>)> {
        let mut found = self.matches(clauses, outer)?;
        let is_outer = |name: &str| found.get(name).is_none() && outer.get(name).is_some();
        let conditions = clauses.iter().flat_map(|clause| &clause.conditions);
        let (later, own): (Vec<_>, Vec<_>) = conditions.partition(|condition| uses(condition, &is_outer));
        self.filter(&mut found, own)?;
        Ok((found, later))
    }

    pub(super) fn labels_named(&self, names: &[Word]) -> Result<Vec<Arc<BaseTable>>> {
        let labels = self.tables.labels().collect_vec();
        let known = labels.iter().map(|label| label.name()).collect_vec();
        let find =
            |name: &Word| names::resolve("label", &name.text, &known).map_err(|e| self.mistake(name.at, e));
        names.iter().map(|name| Ok(labels[find(name)?].clone())).collect()
    }

    pub(super) fn types_named(&self, names: &[Word]) -> Result<Vec<Arc<BaseTable>>> {
        let find = |name: &Word| types_named(self.tables, &name.text).map_err(|e| self.mistake(name.at, e));
        let tables: Vec<_> = names.iter().map(find).flatten_ok().try_collect()?;
        Ok(tables.into_iter().unique_by(|table| table.name()).cloned().collect())
    }

    /// The tables that a variable may be of, as far as the rows so far tell.
    fn bound_tables(&self, variable: &Word, is_edge: bool, outer: &Rows) -> Result<Vec<Arc<BaseTable>>> {
        match outer.get(&variable.text) {
            None => Ok(self.tables.0.iter().filter(|table| table.is_label() != is_edge).cloned().collect()),
            Some(Value::Entity(entity)) if entity.is_edge == is_edge => Ok(entity.tables.clone()),
            Some(_) => Err(self.taken(variable)),
        }
    }

    fn taken(&self, variable: &Word) -> graphcube_error::Error {
        self.mistake(variable.at, format!("`{}` already stands for something else; rename it", variable.text))
    }

    /// The sketch, and the variable of each of its nodes.
    fn sketch<'q>(&self, clauses: &[&'q Match], outer: &Rows) -> Result<(Sketch<'q>, Vec<&'q Word>)> {
        let (mut sketch, mut variables) =
            (Sketch { nodes: Vec::new(), hops: Vec::new() }, Vec::<&Word>::new());
        for (clause, path) in
            clauses.iter().enumerate().flat_map(|(n, m)| m.paths.iter().map(move |p| (n, p)))
        {
            let mut places = Vec::new();
            for node in &path.nodes {
                let place = variables.iter().take_while(|known| known.text != node.variable.text).count();
                if place == variables.len() {
                    variables.push(&node.variable);
                    sketch.nodes.push(self.bound_tables(&node.variable, false, outer)?);
                }
                for alternatives in &node.labels {
                    let named = self.labels_named(alternatives)?;
                    sketch.nodes[place].retain(|label| is_among(label, &named));
                }
                places.push(place);
            }
            for (link, (a, b)) in path.links.iter().zip(places.into_iter().tuple_windows()) {
                let (mut tables, named) =
                    (self.bound_tables(&link.variable, true, outer)?, self.types_named(&link.types)?);
                tables.retain(|table| link.types.is_empty() || is_among(table, &named));
                sketch.hops.push(Hop { link, ends: [a, b], tables, clause });
            }
        }
        let paths = clauses.iter().flat_map(|clause| &clause.paths).filter_map(|path| path.variable.as_ref());
        let lists = sketch.hops.iter().filter(|hop| hop.link.length.is_some()).map(|hop| &hop.link.variable);
        let all = variables
            .iter()
            .copied()
            .chain(sketch.hops.iter().map(|hop| &hop.link.variable))
            .chain(paths.clone());
        let rebound = paths.chain(lists).filter(|variable| outer.get(&variable.text).is_some());
        match all.duplicates_by(|variable| &variable.text).chain(rebound).next() {
            Some(variable) => Err(self.taken(variable)),
            None => Ok((sketch, variables)),
        }
    }

    fn matches(&self, clauses: &[&Match], outer: &Rows) -> Result<Rows> {
        let (sketch, variables) = self.sketch(clauses, outer)?;
        let labels = self.tables.labels().cloned().collect_vec();
        let typings = sketch.typings(&labels, self.patterns.get())?;
        self.patterns.set(self.patterns.get() + typings.len());

        let (mut outputs, mut scope) = (Vec::new(), Vec::new());
        let length = |hops: std::ops::Range<usize>, outputs: &mut Vec<Output>| {
            let edges = |typing: &Typing| {
                typing.edges[hops.clone()].iter().map(|edges| edges.len() as i64).sum::<i64>()
            };
            let values = typings.iter().map(|typing| Origin::Constant(edges(typing).into())).collect();
            Value::Path(self.output("length", DataType::Int64, values, outputs))
        };
        let is_used =
            |name: &str| !name.starts_with(UNNAMED) || !self.usage.needs(name).properties.is_empty();
        for (node, variable) in variables.iter().enumerate().filter(|(_, variable)| is_used(&variable.text)) {
            let places =
                typings.iter().map(|typing| (typing, Element::Node(typing.nodes[node]))).collect_vec();
            let entity = self.entity(&variable.text, false, &sketch.nodes[node], &places, &mut outputs)?;
            scope.push((*variable, entity));
        }
        for (position, hop) in
            sketch.hops.iter().enumerate().filter(|(_, hop)| is_used(&hop.link.variable.text))
        {
            let places = typings.iter().map(|t| (t, Element::Edge(t.edges[position].start))).collect_vec();
            scope.push((
                &hop.link.variable,
                match hop.link.length {
                    Some(_) => length(position..position + 1, &mut outputs),
                    None => self.entity(&hop.link.variable.text, true, &hop.tables, &places, &mut outputs)?,
                },
            ));
        }
        let mut scope =
            scope.into_iter().map(|(variable, value)| (variable.text.clone(), value)).collect_vec();
        let mut first = 0;
        for path in clauses.iter().flat_map(|clause| &clause.paths) {
            let hops = first..first + path.links.len();
            first = hops.end;
            scope.extend(path.variable.as_ref().map(|name| (name.text.clone(), length(hops, &mut outputs))));
        }

        let plans = typings.iter().enumerate().map(|(n, typing)| self.branch(&sketch, typing, n, &outputs));
        let plan = match plans.collect::<Result<Vec<_>>>()? {
            plans if plans.is_empty() => {
                let fields = outputs.into_iter().map(|output| Field::new(output.name, output.kind, true));
                let schema = DFSchema::from_unqualified_fields(fields.collect(), Default::default())?.into();
                LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: false, schema })
            }
            plans => union(plans)?,
        };
        Ok(Rows::new(Some(plan), scope))
    }

    fn output(&self, hint: &str, kind: DataType, values: Vec<Origin>, outputs: &mut Vec<Output>) -> Expr {
        let name = self.fresh(hint);
        outputs.push(Output { name: name.clone(), kind, values });
        column(&name)
    }

    /// A variable that may be of the `allowed` tables as written, and is at these `places`.
    fn entity(
        &self,
        variable: &str,
        is_edge: bool,
        allowed: &[Arc<BaseTable>],
        places: &[(&Typing, Element)],
        outputs: &mut Vec<Output>,
    ) -> Result<Value> {
        let (graph, needs) = (Graph(self.tables), self.usage.needs(variable));
        let found: Vec<_> =
            places.iter().map(|(typing, of)| graph.table(typing.pattern.table(*of))).try_collect()?;
        let tables =
            if found.is_empty() { allowed.to_vec() } else { found.iter().copied().cloned().collect() };
        let tables = tables.into_iter().unique_by(|table| table.name().to_owned()).collect_vec();
        let names =
            found.iter().map(|table| Origin::Constant(ScalarValue::Utf8View(Some(table.name().to_owned()))));
        let table = self.output(&format!("{variable}_table"), DataType::Utf8View, names.collect(), outputs);
        let id = (!is_edge || needs.identity || needs.whole).then(|| {
            let id_types =
                tables.iter().map(|table| if is_edge { DataType::UInt64 } else { table.id_type().clone() });
            let ids = places.iter().map(|(_, of)| Origin::Property(of.identity())).collect();
            self.output(variable, common_type(id_types).unwrap_or(DataType::Int64), ids, outputs)
        });
        let known =
            tables.iter().flat_map(|table| table.model.columns()).unique().map(str::to_owned).collect_vec();
        let mut properties = Vec::new();
        for name in known.iter().filter(|_| needs.whole).chain(&needs.properties).unique() {
            let position = |table: &BaseTable| names::find(name, &table.model.columns());
            let kind = |tables: &[Arc<BaseTable>]| {
                common_type(
                    tables.iter().filter_map(|t| Some(t.schema.field(position(t)?).data_type().clone())),
                )
            };
            let Some(kind) = kind(&tables).or_else(|| kind(allowed)) else { continue };
            let values = places.iter().zip(&found).map(|((_, of), table)| match position(table) {
                Some(position) => Origin::Property(property(*of, table, position)),
                None => Origin::Constant(ScalarValue::Null),
            });
            let value = self.output(&format!("{variable}_{name}"), kind, values.collect(), outputs);
            properties.push((name.clone(), value));
        }
        Ok(Value::Entity(Entity { is_edge, tables, table, id, properties, known }.into()))
    }

    /// The `outputs` of the typing with this `number`.
    fn branch(
        &self,
        sketch: &Sketch,
        typing: &Typing,
        number: usize,
        outputs: &[Output],
    ) -> Result<LogicalPlan> {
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
        let used = outputs.iter().filter_map(|output| match &output.values[number] {
            Origin::Property(property) => Some(property),
            Origin::Constant(_) => None,
        });
        let used = used.chain(along.iter().filter_map(|(property, _)| property.as_ref())).unique().cloned();
        let mut rows = Rows::new(Some(matches(self.tables, &typing.pattern, used.collect())?), Vec::new());
        let mut tests = Vec::new();
        for (property, wanted) in along {
            let (own, other) =
                (property.as_ref().map_or(lit(ScalarValue::Null), value), self.scalar(wanted, &rows)?);
            tests.push(self.compare([own, other], Operator::Eq, wanted.at, rows.builder().schema())?);
        }
        if let Some(test) = conjunction(tests) {
            rows.plan = Some(rows.builder().filter(test)?.build()?);
        }
        let (plan, mut columns): (LogicalPlanBuilder, _) = (rows.builder(), Vec::new());
        for Output { name, kind, values } in outputs {
            let own = match &values[number] {
                Origin::Property(property) => value(property).cast_to(kind, plan.schema())?,
                Origin::Constant(constant) => lit(constant.cast_to(kind)?),
            };
            columns.push(own.alias(name));
        }
        Ok(plan.project(columns)?.build()?)
    }
}

/// Whether `expression` uses a variable that passes `test`, within its patterns too.
fn uses(expression: &Expression, test: &dyn Fn(&str) -> bool) -> bool {
    expression.parts().iter().any(|part| match &part.form {
        Form::Variable(name) => test(name),
        Form::Count(matching) => {
            matching.variables().any(|name| test(&name.text))
                || matching.conditions.iter().any(|c| uses(c, test))
        }
        _ => false,
    })
}
