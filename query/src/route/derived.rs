//! Finds a table's derived columns in the expressions of a query.
//!
//! With `derive = { takings = "riders * fare" }`, `sum(fare * riders)` is `sum(takings)`, which views may keep. Each
//! definition is planned as the query was, so the two are equal as trees if they are the same expression.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchema, DFSchemaRef, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{
    EmptyRelation, Expr, ExprSchemable, LogicalPlan, Operator, Projection, Volatility, cast,
};
use datafusion::optimizer::AnalyzerRule;
use graphcube_catalog::exact::ExactNumbers;
use graphcube_catalog::keys::keys;
use graphcube_catalog::rewrite::{bare, replace_columns};
use graphcube_catalog::shape::{Dialect, normal_type};
use graphcube_catalog::table::BaseTable;
use graphcube_planner::model::Part;
use graphcube_planner::names;
use itertools::Itertools;
use parking_lot::Mutex;

use super::block::{Block, Scanned};

/// The `derive` of each table of a version, planned when a query first may need it.
#[derive(Debug)]
pub struct Definitions {
    /// The version's own session. That of a query may have another time zone.
    state: SessionState,
    planned: Mutex<HashMap<String, Arc<Planned>>>,
}

#[derive(Debug)]
struct Planned {
    /// The table's own columns.
    schema: DFSchemaRef,
    /// The position of a column, an expression that it equals, and the type of that.
    values: Vec<(usize, Expr, DataType)>,
}

/// A derived column of a block that is a dimension, or is measured.
pub(super) struct Derived {
    /// Its definition, over the columns of the block.
    pub value: Expr,
    /// The column, in the type of that.
    pub column: Expr,
    /// The dimension that it is.
    pub dimension: Option<usize>,
}

/// Whether two expressions are the same but for the order in a sum or product.
pub(super) fn same(a: &Expr, b: &Expr) -> bool {
    match (a, b) {
        (Expr::BinaryExpr(a), Expr::BinaryExpr(b)) => {
            let commutes = matches!(a.op, Operator::Plus | Operator::Multiply | Operator::Eq);
            a.op == b.op
                && ((same(&a.left, &b.left) && same(&a.right, &b.right))
                    || (commutes && same(&a.left, &b.right) && same(&a.right, &b.left)))
        }
        (Expr::Cast(a), Expr::Cast(b)) => {
            a.field.data_type() == b.field.data_type() && same(&a.expr, &b.expr)
        }
        _ => a == b,
    }
}

/// The table that a `part` of a flat table comes from.
fn owner(table: &Arc<BaseTable>, part: Part) -> &Arc<BaseTable> {
    if part == Part::Own { table } else { &table.ends()[part as usize - 1] }
}

/// Whether some definition may use `column`. This only looks at their text, to spare most queries the rest.
pub(super) fn may_define(block: &Block, column: &Column) -> bool {
    block.scans.iter().any(|scan| {
        let (Scanned::Table(table), Some(field)) = (&scan.scanned, scan.field_of(column)) else {
            return false;
        };
        let field = &table.model.fields[field];
        let owner = &owner(table, field.part).table;
        let name = owner.columns[field.column].name.to_lowercase();
        owner.spec.derive.values().any(|sql| has_word(&sql.to_lowercase().replace("\"\"", "\""), &name))
    })
}

fn has_word(text: &str, word: &str) -> bool {
    let is_letter = |c: char| c.is_alphanumeric() || c == '_';
    text.match_indices(word)
        .any(|(at, _)| !text[..at].ends_with(is_letter) && !text[at + word.len()..].starts_with(is_letter))
}

impl Definitions {
    pub fn new(state: &SessionState) -> Arc<Self> {
        Arc::new(Self { state: state.clone(), planned: Mutex::default() })
    }

    /// Those of the tables of a block, and of their ends.
    pub(super) fn of(&self, block: &Block) -> Result<Vec<Derived>> {
        let mut all = Vec::new();
        for scan in &block.scans {
            let Scanned::Table(table) = &scan.scanned else { continue };
            for part in Part::ALL.into_iter().take(1 + table.ends().len()) {
                let planned = self.planned(owner(table, part))?;
                let flat = |own| table.simplest(table.model.field(part, own));
                for (own, value, kind) in &planned.values {
                    let (field, column) = (flat(*own), scan.column(flat(*own)));
                    let dimension = table.model.dimension_of(field);
                    if dimension.is_some() || is_measured(table, field) {
                        let in_scan =
                            |own: &Column| Ok(scan.column(flat(planned.schema.index_of_column(own)?)));
                        let is_alike = kind == table.schema.field(field).data_type();
                        let column = if is_alike { column } else { cast(column, kind.clone()) };
                        all.push(Derived {
                            value: replace_columns(value.clone(), in_scan)?,
                            column,
                            dimension,
                        });
                    }
                }
            }
        }
        Ok(all)
    }

    fn planned(&self, table: &BaseTable) -> Result<Arc<Planned>> {
        if let Some(known) = self.planned.lock().get(table.name()) {
            return Ok(known.clone());
        }
        let planned = Arc::new(self.plan(table)?);
        self.planned.lock().insert(table.name().to_owned(), planned.clone());
        Ok(planned)
    }

    fn plan(&self, base: &BaseTable) -> Result<Planned> {
        let table = &base.table;
        let names = table.columns.iter().map(|column| column.name.clone()).collect_vec();
        let fields = keys(&names).into_iter().zip(&table.columns);
        let fields = fields.map(|(key, column)| Field::new(key, column.data_type.clone(), true));
        let schema = Arc::new(DFSchema::try_from(Schema::new(fields.collect_vec()))?);
        let derived = table.spec.derive.keys().map(|name| names::find(name, &names)).collect_vec();
        // Ids and ends get their types after `derive`, which may thus have seen other values.
        let is_retyped = |own: usize| {
            base.model.key_parts.iter().flatten().contains(&own)
                && (table.shaped || table.file_columns.get(own) != Some(&table.columns[own]))
        };
        let mut values: Vec<(usize, Expr, DataType)> = Vec::new();
        for (step, sql) in table.spec.derive.values().enumerate() {
            // What only a build can plan, such as `degree(knows)`, is in no query.
            let (Some(own), Ok(value)) = (derived[step], self.analyzed(sql, &names, &schema)) else {
                continue;
            };
            let used: Vec<_> =
                value.column_refs().into_iter().map(|c| schema.index_of_column(c)).try_collect()?;
            // An entry may replace a column, after which queries no longer see what earlier ones did.
            let is_outdated = |own: &usize| derived[step..].contains(&Some(*own)) || is_retyped(*own);
            let varies = value.exists(|part| {
                Ok(matches!(part, Expr::ScalarFunction(call) if call.func.signature().volatility != Volatility::Immutable))
            })?;
            let kind = value.get_type(&schema)?;
            if varies
                || used.is_empty()
                || used.iter().any(is_outdated)
                || derived[step + 1..].contains(&Some(own))
                || normal_type(&kind) != table.columns[own].data_type
            {
                continue;
            }
            let spelled_out = replace_columns(value.clone(), |column| {
                let position = schema.index_of_column(column)?;
                let earlier = values.iter().rfind(|(own, ..)| *own == position);
                Ok(earlier.map_or_else(|| Expr::Column(column.clone()), |(_, value, _)| value.clone()))
            })?;
            let mut nodes = 0..MOST_NODES;
            let is_short = !spelled_out.exists(|_| Ok(nodes.next().is_none()))?;
            let spellings = [value].into_iter().chain(is_short.then_some(spelled_out)).dedup();
            // Another name for a column is no better than that column.
            values.extend(
                spellings
                    .filter(|value| value.try_as_col().is_none())
                    .map(|value| (own, value, kind.clone())),
            );
        }
        Ok(Planned { schema, values })
    }

    /// `sql` as the router would meet it in a query.
    fn analyzed(&self, sql: &str, names: &[String], schema: &DFSchemaRef) -> Result<Expr> {
        let missing = |what| internal_datafusion_err!("a definition has no {what}");
        let dialect = self.state.config().get_extension::<Dialect>().ok_or_else(|| missing("dialect"))?;
        let value = (dialect.plan)(&self.state, sql, names, schema)?;
        let rows =
            LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: false, schema: schema.clone() });
        let mut plan = LogicalPlan::Projection(Projection::try_new(vec![value], rows.into())?);
        for rule in self.state.analyzer().rules.iter().take_while(|rule| rule.name() != ExactNumbers.name()) {
            plan = rule.analyze(plan, self.state.config_options())?;
        }
        plan.expressions().first().map(bare).cloned().ok_or_else(|| missing("value"))
    }
}

/// Definitions that use each other twice over double with each step, and nobody writes those out.
const MOST_NODES: usize = 200;

/// Whether views keep some state of a flat column.
pub(super) fn is_measured(table: &BaseTable, field: usize) -> bool {
    let name = &table.model.fields[field].name;
    table.model.measures.iter().any(|measure| measure.column.as_ref() == Some(name))
}
