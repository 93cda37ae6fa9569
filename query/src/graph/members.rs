//! The vertices behind a group of an aggregate graph, or the edges behind a link: as rows, or added up over time.
//!
//! In the graph by `country`, the link France → Italy is the rows of its aggregate whose keys are `France, Italy`. So
//! this takes the graph's own aggregate, filters on its keys, and then lists those rows or groups them by a time. What it
//! gives therefore adds up to the number in the picture, under any filter, and for undirected edges and crossboids too.

use std::collections::BTreeMap;

use datafusion::common::ScalarValue;
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::utils::{conjunction, disjunction};
use datafusion::logical_expr::{Expr, lit};
use graphcube_error::{Error, Result};
use graphcube_planner::{names, refuse};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::GraphRequest;
use super::plans::{self, Aggregate};
use crate::snapshot::{Query, Snapshot};

const USUAL_ROWS: usize = 1000;
const UNITS: [&str; 6] = ["hour", "day", "week", "month", "quarter", "year"];

/// A node or an edge of a graph, in the words of its node-link JSON.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MembersRequest {
    pub graph: GraphRequest,
    /// The node's label, or the edge's type.
    pub of: String,
    /// Of a node of a crossboid.
    pub side: Option<String>,
    /// A dimension that is left out may have any value, and so may an end.
    pub dimensions: BTreeMap<String, Value>,
    pub source: Option<End>,
    pub target: Option<End>,
    /// Gives the measures for each value of this column, in place of the rows.
    pub over: Option<String>,
    /// Cuts that column's times to this unit.
    pub every: Option<String>,
    /// Lists the rows with the largest values of this column first.
    pub largest: Option<String>,
    /// Of the rows.
    pub limit: Option<usize>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct End {
    pub label: String,
    pub dimensions: BTreeMap<String, Value>,
}

/// That the keys from `first` on, which have these `names`, have the `wanted` values.
fn matching(
    aggregate: &Aggregate,
    first: usize,
    names: &[String],
    wanted: &BTreeMap<String, Value>,
) -> Result<Vec<Expr>> {
    let rows = aggregate.rows()?;
    let test = |(name, value): (&String, &Value)| -> Result<Expr> {
        let position = first + names::resolve("dimension", name, names)?;
        let text = match value {
            Value::Null => return Ok(Aggregate::key(position).is_null()),
            Value::String(text) => text.clone(),
            other => other.to_string(),
        };
        let kind = rows.schema().field(position).data_type();
        // JSON spells bytes in hexadecimal, which a cast would take for the bytes themselves.
        if kind.is_binary() {
            refuse!("`{name}` is {kind}; leave it out, and give a filter on it in the graph's `where`");
        }
        match ScalarValue::try_from_string(text.clone(), kind) {
            Ok(value) => Ok(Aggregate::key(position).eq(lit(value))),
            Err(_) => refuse!("`{name}` is {kind}, which `{text:.200}` is not"),
        }
    };
    wanted.iter().map(test).collect()
}

impl Snapshot {
    /// The query for the rows, or with `over` for the measures at each time.
    pub fn members(&self, request: &MembersRequest) -> Result<Query> {
        let mut aggregate = self.narrowed(request)?;
        let table = aggregate.table.clone();
        let fields = table.model.fields.iter().positions(|field| !field.hidden).collect_vec();
        let columns = fields.iter().map(|field| table.model.fields[*field].name.clone()).collect_vec();
        let Some(over) = &request.over else {
            if request.every.is_some() {
                refuse!("`every` needs `over`, the column of the times");
            }
            let keys = aggregate.add_keys(fields.iter().map(|field| table.column(*field)).collect());
            let mut rows = aggregate.rows()?.project(keys.clone().map(Aggregate::key))?;
            if let Some(name) = &request.largest {
                let key = Aggregate::key(keys.start + names::resolve("column", name, &columns)?);
                rows = rows.sort([key.sort(false, false)])?;
            }
            let plan =
                rows.limit(0, Some(request.limit.unwrap_or(USUAL_ROWS).min(i64::MAX as usize)))?.build()?;
            return Ok(Query { plan, names: columns, explain: None });
        };
        if request.largest.is_some() || request.limit.is_some() {
            refuse!("`largest` and `limit` are for rows; leave out `over`");
        }
        let found = names::resolve("column", over, &columns)?;
        let (mut time, kind) = (table.column(fields[found]), table.schema.field(fields[found]).data_type());
        if let Some(unit) = &request.every {
            let unit = UNITS[names::resolve("unit of time", unit, &UNITS)?];
            if !kind.is_temporal() {
                refuse!("`{over}` is {kind}, which has no {unit}; leave out `every`");
            }
            time = self.state.udf("date_trunc")?.call(vec![lit(unit), time]);
        }
        let (keys, measures) = (aggregate.add_keys(vec![time]), aggregate.measures());
        let names = [vec![names::unused(&columns[found], &measures)], measures].concat();
        Ok(Query { names, ..aggregate.grouped_by(keys)? })
    }

    /// The aggregate that the node or edge comes from, with filters that leave only its rows.
    fn narrowed(&self, request: &MembersRequest) -> Result<Aggregate> {
        let (labels, types) = plans::plan(&request.graph.resolve(self)?, &self.state)?;
        let is = |aggregate: &Aggregate, name: &str| names::same(aggregate.table.name(), name);
        let ends = [request.source.as_ref(), request.target.as_ref()];
        let node = labels.iter().find(|(side, nodes)| {
            is(nodes, &request.of) && *side == request.side.as_deref() && ends.iter().all(Option::is_none)
        });
        let edge = types.iter().find(|(between, _, edges)| {
            let fits = |at: usize| ends[at].is_none_or(|end| is(&labels[between[at]].1, &end.label));
            is(edges, &request.of) && request.side.is_none() && fits(0) && fits(1)
        });
        let mut aggregate = match (node, edge) {
            (Some((_, aggregate)), _) | (_, Some((.., aggregate))) => aggregate.clone(),
            _ => {
                let missing = format!("the graph has no `{:.200}` with that side or those ends", request.of);
                return Err(Error::Mistake(missing + "; give them as its node-link JSON does"));
            }
        };
        let own = aggregate.width - aggregate.dimensions.len();
        let mut filters = matching(&aggregate, own, &aggregate.dimensions, &request.dimensions)?;
        if let Some((between, directed, _)) = edge {
            let names = between.map(|label| &labels[label].1.dimensions);
            let turned = |ends: [Option<&End>; 2]| -> Result<Expr> {
                let mut tests = Vec::new();
                for (at, end) in ends.into_iter().enumerate() {
                    let Some(end) = end else { continue };
                    tests.extend(matching(&aggregate, at * names[0].len(), names[at], &end.dimensions)?);
                }
                Ok(conjunction(tests).unwrap_or(lit(true)))
            };
            let mut ways = vec![turned(ends)?];
            if !directed && between[0] == between[1] {
                ways.push(turned([ends[1], ends[0]])?);
            }
            filters.extend(disjunction(ways));
        }
        aggregate.filters = filters;
        Ok(aggregate)
    }
}
