//! Graph functions in `derive`, such as `pagerank(knows)`.
//!
//! The label needs the edges, and the edges need the label. So both are first drafted *plain*, without the
//! columns that come from such `calls`. Each call then gives a value for each id: from the `analyses` of an edge type,
//! or from its `neighbors`. The label is its plain rows joined to those.

mod analyses;
mod calls;
mod neighbors;

use std::collections::{BTreeMap, HashSet};

use calls::{Call, Function, Split};
use graphcube_catalog::table::Tables;
use graphcube_error::{Error, Result};
use graphcube_planner::names::quoted;
use graphcube_planner::spec::TableSpec;
use graphcube_store::manifest::{Manifest, Table};
use itertools::Itertools;

use super::difference::Difference;
use super::draft::{Draft, open};
use super::jobs::Jobs;
use super::workspace::Workspace;
use super::{reshape, whole};

pub(super) struct Structure<'a> {
    jobs: &'a Jobs<'a>,
    /// Each table after its inputs, with their names.
    splits: Vec<(Split, &'a [&'a str])>,
    differences: &'a BTreeMap<String, Difference>,
    previous: Option<&'a Manifest>,
    plain: Tables,
}

impl<'a> Structure<'a> {
    pub fn new(
        jobs: &'a Jobs<'a>,
        order: &'a [(&'a TableSpec, Vec<&'a str>)],
        differences: &'a BTreeMap<String, Difference>,
        previous: Option<&'a Manifest>,
    ) -> Result<Self> {
        let spec = &jobs.build.project.spec;
        let splits = order.iter().map(|(table, inputs)| Ok((Split::of(spec, table)?, &inputs[..])));
        Ok(Self {
            jobs,
            splits: splits.collect::<Result<_>>()?,
            differences,
            previous,
            plain: Tables::default(),
        })
    }

    /// The plain tables that a label's calls read, and all that those are made from, in order.
    fn needed(&self, label: &Split) -> Vec<TableSpec> {
        let edges = label.calls.iter().flat_map(|call| &call.path);
        let mut names: HashSet<_> = edges.chain([&label.plain.name]).map(String::as_str).collect();
        for (split, inputs) in self.splits.iter().rev() {
            if names.contains(split.plain.name.as_str()) {
                names.extend(inputs.iter());
            }
        }
        let plain = self.splits.iter().map(|(split, _)| &split.plain);
        plain.filter(|table| names.contains(table.name.as_str())).cloned().collect()
    }

    fn is_unchanged(&self, name: &str) -> bool {
        self.differences[name].is_empty()
    }

    /// Any table's draft, carried over or read whole. `old` is given only if the inputs of its rows are unchanged.
    pub async fn draft(&mut self, spec: &TableSpec, old: Option<&Table>, earlier: &Tables) -> Result<Draft> {
        let (jobs, difference) = (self.jobs, &self.differences[&spec.name]);
        let split = self.splits.iter().map(|(split, _)| split).find(|split| split.plain.name == spec.name);
        let split = split.cloned().ok_or_else(|| Error::internal("a table is not in the order"))?;
        let (needed, sources) = (self.needed(&split), difference.sources.clone());
        let is_current = split.calls.is_empty() || needed.iter().all(|table| self.is_unchanged(&table.name));
        if let Some(old) = old.filter(|_| is_current && difference.is_empty()) {
            let table = Table { sources, pruning: difference.pruning.clone(), ..old.clone() };
            return Draft::unchanged(open(jobs, table, earlier)?);
        }
        if split.calls.is_empty() {
            return self.read(spec, earlier).await;
        }
        for table in &needed {
            if self.plain.get(&table.name).is_none() {
                let draft = self.read(table, &self.plain).await?;
                self.plain.0.push(draft.base);
            }
        }
        let pruning = self.plain.named(&spec.name)?.table.pruning.clone();
        let mut table = Table { pruning, ..Table::new(spec.clone(), sources) };
        Box::pin(self.compute(&split, &mut table)).await?;
        Draft::of_rows(jobs, table, earlier).await
    }

    /// Reads a table anew, unless it is of folders that stay as they were.
    async fn read(&self, spec: &TableSpec, earlier: &Tables) -> Result<Draft> {
        let stays = spec.folders.is_some_and(|folders| !folders.timed) && self.is_unchanged(&spec.name);
        let Some(old) = self.previous.and_then(|previous| previous.table(&spec.name)).filter(|_| stays)
        else {
            return Box::pin(whole::draft(self.jobs, spec, &self.differences[&spec.name], earlier)).await;
        };
        let table =
            Table { spec: spec.clone(), views: Vec::new(), links: None, ends: Vec::new(), ..old.clone() };
        Box::pin(Draft::of_rows(self.jobs, table, earlier)).await
    }

    async fn compute(&self, split: &Split, table: &mut Table) -> Result<()> {
        let (jobs, mut workspace) = (self.jobs, Workspace::new(self.jobs, &self.plain));
        let label = neighbors::table(&self.plain, &split.plain.name)?;
        let (mut columns, mut joined) = (vec![String::new(); split.calls.len()], String::new());
        // The analyses of one edge type share a job.
        let is_neighbor = |call: &Call| matches!(call.function, Function::Neighbor { .. });
        let shared = split
            .calls
            .iter()
            .enumerate()
            .into_group_map_by(|(n, call)| (is_neighbor(call).then_some(*n), &call.path));
        for calls in shared.into_values().sorted_by_key(|calls| calls[0].0) {
            let ((first, call), written) = (calls[0], calls.iter().map(|(_, call)| &call.written).join(", "));
            jobs.stage(format!("computing {written}"), 0);
            let (name, edges) = (Call::column(first), neighbors::table(&self.plain, &call.path[0])?);
            let outcome = match is_neighbor(call) {
                true => neighbors::neighbors(&mut workspace, &name, label, call).await,
                false => analyses::run(&mut workspace, &name, [label, edges], &calls).await,
            };
            outcome.map_err(|error| error.at(format!("{}.derive, {written}", table.spec.heading())))?;
            for (number, call) in calls {
                let column = Call::column(number);
                let value = format!("{name}.{}", if is_neighbor(call) { "value" } else { &column });
                columns[number] = match call.function.counts() {
                    true => format!(", coalesce({value}, 0) AS {column}"),
                    false => format!(", {value} AS {column}"),
                };
            }
            joined += &format!(" LEFT JOIN {name} ON {name}.id = v.{}", neighbors::key(label, 0));
        }
        let columns = columns.concat();
        let mut rows =
            workspace.plan(&format!("SELECT v.*{columns} FROM {} v{joined}", quoted(label.name()))).await?;
        let own = label.table.columns.len();
        rows.names.splice(..own, label.table.columns.iter().map(|column| column.name.clone()));
        let rows = rows.derive(&jobs.state, &split.late)?.typed(&table.spec, &label.id_types())?;
        let kept = (0..own).chain(own + split.calls.len()..rows.names.len()).collect_vec();
        reshape::store(jobs, table, rows.keep(&kept)?).await
    }
}
