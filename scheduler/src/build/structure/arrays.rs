//! Graph functions that run in this process, on the whole graph as arrays.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, RecordBatch, UInt32Array, make_comparator, new_empty_array};
use arrow::compute::{concat, take};
use futures::TryStreamExt;
use graphcube_catalog::session::Resources;
use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use graphcube_kernels::algorithms::{
    Adjacency, Sources, {self},
};
use graphcube_kernels::encode::{ABSENT, IdTable, block_of};
use graphcube_planner::names::quoted;
use graphcube_planner::units::{show_bytes, show_count};
use itertools::Itertools;
use tokio_util::sync::CancellationToken;

use super::calls::{Call, Function};
use super::joins::{is_directed, key, table};
use crate::build::jobs::Jobs;
use crate::build::workspace::Workspace;

/// The steps that exact searches may take, as vertices times arcs. Closeness takes 64 at once.
const EXACT_STEPS: f64 = 2e10;
const SAMPLE: usize = 512;

/// An edge type with its vertices numbered, those of the label that is being derived first.
pub(super) struct Loaded {
    name: String,
    ids: Vec<ArrayRef>,
    edges: Vec<[u32; 2]>,
    directed: bool,
}

/// The threads and the memory of this process.
fn resources(jobs: &Jobs) -> Resources {
    match jobs.build.runner.is_remote() {
        true => Resources::new(None, None),
        false => Resources { threads: jobs.slots.tasks, memory: jobs.slots.memory * jobs.slots.tasks as u64 },
    }
}

pub(super) fn check_fits(jobs: &Jobs, edges: &BaseTable) -> Result<()> {
    let vertices: u64 =
        edges.ends().iter().unique_by(|end| end.name()).map(|end| end.table.totals.rows).sum();
    let Resources { threads, memory } = resources(jobs);
    let needed = 20 * edges.table.totals.rows + vertices * (IdTable::BYTES_PER_ID + 40 * threads as u64);
    if needed <= memory && vertices < u64::from(ABSENT) {
        return Ok(());
    }
    let remedy = if jobs.build.runner.is_remote() { "give the scheduler more" } else { "raise --memory" };
    Err(Error::Limit(format!(
        "closeness, betweenness and clustering need `{}` in one machine's memory, which takes about {} of the {} \
         that there is for it; {remedy}",
        edges.name(),
        show_bytes(needed),
        show_bytes(memory)
    )))
}

async fn load(workspace: &Workspace<'_>, label: &BaseTable, edges: &BaseTable) -> Result<Loaded> {
    check_fits(workspace.jobs, edges)?;
    let labels =
        [label].into_iter().chain(edges.ends().iter().map(|end| &**end)).unique_by(|table| table.name());
    let (mut ids, mut numbers, mut first) = (Vec::new(), Vec::new(), 0);
    for label in labels.collect_vec() {
        let rows = workspace.plan(&format!("SELECT {} FROM {}", key(label, 0), quoted(label.name()))).await?;
        let (batches, empty) = (workspace.jobs.collect(&rows.plan).await?, new_empty_array(label.id_type()));
        let own = concat(&batches.iter().map(|batch| &**batch.column(0)).chain([&*empty]).collect_vec())?;
        let table = IdTable::new(&own, Some((first..first + own.len() as u32).collect()));
        numbers.push((label.name(), table?));
        first += own.len() as u32;
        ids.push(own);
    }
    let [from, to] = [0, 1].map(|end| &numbers[usize::from(edges.ends()[end].name() != label.name())].1);
    let ends = format!("SELECT {} AS a, {} AS b FROM {}", key(edges, 0), key(edges, 1), quoted(edges.name()));
    let mut batches = workspace.jobs.stream(&workspace.plan(&ends).await?.plan).await?;
    let mut pairs = Vec::with_capacity(edges.table.totals.rows as usize);
    while let Some(batch) = batches.try_next().await? {
        let found = from.find(batch.column(0))?.into_iter().zip(to.find(batch.column(1))?);
        pairs.extend(found.map(<[u32; 2]>::from).filter(|ends| !ends.contains(&ABSENT)));
    }
    Ok(Loaded { name: edges.name().to_owned(), ids, edges: pairs, directed: is_directed(edges) })
}

impl Loaded {
    fn vertices(&self) -> usize {
        self.ids.iter().map(|ids| ids.len()).sum()
    }

    fn arcs(&self, turned: bool) -> Adjacency {
        let arcs = self.edges.iter().map(move |&[a, b]| if turned { [b, a] } else { [a, b] });
        if self.directed {
            Adjacency::new(self.vertices(), arcs)
        } else {
            Adjacency::symmetric(self.vertices(), arcs)
        }
    }

    /// How many vertices a function searches from.
    fn sources(&self, function: &Function) -> usize {
        let (asked, at_once) = match *function {
            Function::Closeness(asked) => (asked, 16.0),
            Function::Betweenness(asked) => (asked, 1.0),
            _ => return self.vertices(),
        };
        let steps = self.vertices() as f64 * self.edges.len() as f64 * if self.directed { 1.0 } else { 2.0 };
        asked.unwrap_or(if steps / at_once > EXACT_STEPS { SAMPLE } else { usize::MAX }).min(self.vertices())
    }

    /// The sample goes by a hash of the ids, so it is the same in every build.
    fn sample(&self, count: usize, stop: CancellationToken) -> Result<Sources> {
        if count == self.vertices() {
            return Ok(Sources::all(count, stop));
        }
        let hashes: Vec<_> = self.ids.iter().map(|ids| block_of(ids, u32::MAX)).try_collect()?;
        let drawn = hashes.into_iter().flatten().zip(0..).k_smallest(count);
        Ok(Sources { vertices: drawn.map(|(_, vertex)| vertex).collect(), stop })
    }

    /// A component is named by its lowest id.
    fn components(&self) -> Result<ArrayRef> {
        let (roots, ids) = (algorithms::components(self.vertices(), &self.edges), &self.ids[0]);
        let (compare, mut lowest) = (make_comparator(ids, ids, Default::default())?, roots.clone());
        for (vertex, root) in roots[..ids.len()].iter().enumerate() {
            if compare(vertex, lowest[*root as usize] as usize).is_lt() {
                lowest[*root as usize] = vertex as u32;
            }
        }
        let rows =
            UInt32Array::from_iter_values(roots[..ids.len()].iter().map(|root| lowest[*root as usize]));
        Ok(take(ids, &rows, None)?)
    }

    fn values(&self, function: &Function, stop: CancellationToken) -> Result<ArrayRef> {
        let sample = || self.sample(self.sources(function), stop);
        let mut values = match function {
            Function::Component => return self.components(),
            Function::PageRank => algorithms::pagerank(&self.arcs(true), None),
            Function::Closeness(_) => algorithms::closeness(&self.arcs(false), &sample()?),
            Function::Betweenness(_) => algorithms::betweenness(&self.arcs(false), &sample()?),
            Function::Clustering => {
                let arcs =
                    self.edges.iter().map(|&[a, b]| if self.directed || a < b { [a, b] } else { [b, a] });
                algorithms::clustering(&Adjacency::new(self.vertices(), arcs), self.directed)
            }
            Function::Degree(_) | Function::Neighbor { .. } => {
                return Err(Error::internal("a join on arrays"));
            }
        };
        values.truncate(self.ids[0].len());
        Ok(Arc::new(Float64Array::from(values)))
    }
}

/// `loaded` keeps the graph from one call to the next.
pub(super) async fn run(
    workspace: &mut Workspace<'_>,
    name: &str,
    label: &BaseTable,
    call: &Call,
    loaded: &mut Option<Arc<Loaded>>,
) -> Result<()> {
    let (jobs, edges) = (workspace.jobs, table(workspace.tables, &call.path[0])?);
    let graph = match loaded.take().filter(|graph| graph.name == edges.name()) {
        Some(graph) => graph,
        None => Arc::new(load(workspace, label, edges).await?),
    };
    *loaded = Some(graph.clone());
    let (sources, vertices) = (graph.sources(&call.function), graph.vertices());
    if sources < vertices {
        jobs.warn(format!(
            "{} is estimated from a sample of {} of the {} vertices; its second argument sets another number, or `exact`",
            call.written,
            show_count(sources as u64),
            show_count(vertices as u64)
        ));
    }
    let (function, threads, stop) =
        (call.function.clone(), resources(jobs).threads, CancellationToken::new());
    let (ids, _until_dropped) = (graph.ids[0].clone(), stop.clone().drop_guard());
    let work = move || algorithms::on_threads(threads, || graph.values(&function, stop));
    let values = tokio::task::spawn_blocking(work).await???;
    let rows = RecordBatch::try_from_iter_with_nullable([("id", ids, true), ("value", values, true)])?;
    workspace.store_batch(name, &rows).await
}
