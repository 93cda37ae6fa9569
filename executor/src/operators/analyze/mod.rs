//! Computes graph functions, such as PageRank, for each vertex of a label: all those of one edge type in one task.
//!
//! Its inputs are the ids of the label with their ordinals, the same for the other end's label if that is another, and
//! the edges as ordinals. The vertices are numbered from zero, the label's first. It writes the ids with a column for
//! each function.
//!
//! What is known of each vertex must fit in memory. The edges need not, for degrees, components and PageRank: see
//! `edges`.

mod edges;

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array, RecordBatch, UInt32Array, make_comparator};
use arrow::compute::{concat_batches, take};
use arrow::datatypes::{SchemaRef, UInt64Type};
use futures::TryStreamExt;
use graphcube_error::{Error, Result};
use graphcube_kernels::algorithms::{self, Components, Sources};
use graphcube_kernels::encode::block_of;
use graphcube_kernels::matching::Domain;
use graphcube_planner::units::{show_bytes, show_count};
use graphcube_proto::analysis::Function;
use graphcube_proto::report::Kind;
use graphcube_proto::{self as proto, Analysis, operator};
use graphcube_store::storage::Storage;
use itertools::Itertools;
use tokio_util::sync::CancellationToken;

use self::edges::Edges;
use crate::plan::{Batches, Operator, Output, Partition, message_schema};
use crate::writer::RowWriter;

/// The steps that exact searches may take, as vertices times arcs. Closeness takes 16 vertices for the price of one.
const EXACT_STEPS: f64 = 2e10;
const SAMPLE: usize = 512;
/// For each edge while it becomes adjacency lists, for each vertex, and for each vertex in each thread that searches.
const EDGE_BYTES: u64 = 20;
const VERTEX_BYTES: u64 = 48;
const SEARCH_BYTES: u64 = 40;

pub struct Analyze {
    message: proto::Analyze,
    storage: Storage,
}

struct Graph {
    /// Of each label.
    ids: Vec<ArrayRef>,
    edges: Edges,
}

/// The ids of a label in the order of their ordinals, and those ordinals.
async fn vertices((schema, stream): (SchemaRef, Batches)) -> Result<(ArrayRef, Domain)> {
    let ordinals = |batch: &RecordBatch| batch.column(1).as_primitive::<UInt64Type>().values().clone();
    let mut batches: Vec<_> = stream.try_collect().await?;
    batches.sort_by_key(|batch| ordinals(batch).first().copied());
    let all = concat_batches(&schema, &std::mem::take(&mut batches))?;
    let (ids, ordinals) = (all.column(0).clone(), ordinals(&all));
    if !ordinals.is_sorted() {
        return Err(Error::internal("a table's rows came out of order"));
    }
    Ok((
        ids,
        Domain::of(0..ordinals.last().map_or(0, |last| *last as u32 + 1), ordinals.iter().map(|o| *o as u32)),
    ))
}

impl Graph {
    /// How many vertices a function searches from.
    fn sources(&self, analysis: &Analysis) -> usize {
        let at_once = match analysis.function() {
            Function::Closeness => 16.0,
            Function::Betweenness => 1.0,
            Function::Degree | Function::PageRank | Function::Component | Function::Clustering => {
                return self.edges.vertices;
            }
        };
        let steps = self.edges.vertices as f64 * self.edges.arcs() as f64;
        let unasked = if steps / at_once > EXACT_STEPS { SAMPLE } else { usize::MAX };
        analysis.sources.map_or(unasked, |asked| asked as usize).min(self.edges.vertices)
    }

    /// The sample goes by a hash of the ids, so it is the same in every build.
    fn sample(&self, count: usize, stop: CancellationToken) -> Result<Sources> {
        if count == self.edges.vertices {
            return Ok(Sources::all(count, stop));
        }
        let hashes: Vec<_> = self.ids.iter().map(|ids| block_of(ids, u32::MAX)).try_collect()?;
        let drawn = hashes.into_iter().flatten().zip(0..).k_smallest(count);
        Ok(Sources { vertices: drawn.map(|(_, vertex)| vertex).collect(), stop })
    }

    fn degrees(&mut self, ends: &[u32]) -> Result<ArrayRef> {
        let mut degrees = vec![0; self.edges.vertices];
        self.edges.visit(|edges| {
            ends.iter()
                .for_each(|end| edges.iter().for_each(|edge| degrees[edge[*end as usize] as usize] += 1));
            Ok(())
        })?;
        degrees.truncate(self.ids[0].len());
        Ok(Arc::new(Int64Array::from(degrees)))
    }

    /// A component is named by its lowest id.
    fn components(&mut self) -> Result<ArrayRef> {
        let (components, ids) = (Components::new(self.edges.vertices), &self.ids[0]);
        self.edges.visit(|edges| {
            components.join(edges);
            Ok(())
        })?;
        let roots = components.roots();
        let (compare, mut lowest) = (make_comparator(ids, ids, Default::default())?, roots.clone());
        for (vertex, root) in roots[..ids.len()].iter().enumerate() {
            if compare(vertex, lowest[*root as usize] as usize).is_lt() {
                lowest[*root as usize] = vertex as u32;
            }
        }
        Ok(take(
            ids,
            &UInt32Array::from_iter_values(roots[..ids.len()].iter().map(|root| lowest[*root as usize])),
            None,
        )?)
    }

    fn values(&mut self, analysis: &Analysis, stop: &CancellationToken) -> Result<ArrayRef> {
        let sample = || self.sample(self.sources(analysis), stop.clone());
        let mut values = match analysis.function() {
            Function::Degree => return self.degrees(&analysis.ends),
            Function::Component => return self.components(),
            Function::PageRank => self.edges.pagerank(stop)?,
            Function::Closeness => algorithms::closeness(&self.edges.outward(), &sample()?),
            Function::Betweenness => algorithms::betweenness(&self.edges.outward(), &sample()?),
            Function::Clustering => self.edges.clustering(),
        };
        values.truncate(self.ids[0].len());
        Ok(Arc::new(Float64Array::from(values)))
    }
}

impl Analyze {
    pub fn new(message: proto::Analyze, storage: Storage) -> Self {
        Self { message, storage }
    }

    fn threads(&self) -> usize {
        let all = || std::thread::available_parallelism().map_or(1, usize::from);
        self.message.threads.map_or_else(all, |threads| threads as usize)
    }

    /// The bytes that are left for edges, unless a function cannot do with those.
    fn room(&self) -> Result<u64> {
        let proto::Analyze { vertices, edges, memory, .. } = self.message;
        let needs_all = |analysis: &&Analysis| {
            matches!(analysis.function(), Function::Clustering | Function::Closeness | Function::Betweenness)
        };
        let whole = EDGE_BYTES * edges + vertices * (VERTEX_BYTES + SEARCH_BYTES * self.threads() as u64);
        match self.message.analyses.iter().find(needs_all) {
            Some(_) if whole <= memory => Ok(u64::MAX),
            Some(Analysis { written, .. }) => Err(Error::Limit(format!(
                "{written} needs its graph in one machine's memory, which takes about {} of the {} that there is for \
                 it; raise --memory",
                show_bytes(whole),
                show_bytes(memory)
            ))),
            None => Ok(memory.saturating_sub(VERTEX_BYTES * vertices).max(memory / 4)),
        }
    }

    async fn load(&self, partition: &Partition) -> Result<Graph> {
        let (room, mut inputs) = (self.room()?, partition.whole_inputs()?);
        let (_, mut stream) = inputs.pop().ok_or_else(|| Error::internal("a graph without edges"))?;
        let (ids, domains): (Vec<_>, Vec<_>) =
            futures::future::try_join_all(inputs.into_iter().map(vertices)).await?.into_iter().unzip();
        let mut edges = Edges::new(ids.iter().map(|ids| ids.len()).sum(), self.message.directed, room);
        while let Some(batch) = stream.try_next().await? {
            let [from, to] = [0, 1].map(|end| {
                let label = self.message.labels[end] as usize;
                let (domain, first) = (&domains[label], if label == 0 { 0 } else { ids[0].len() as u32 });
                batch
                    .column(end)
                    .as_primitive::<UInt64Type>()
                    .values()
                    .iter()
                    .map(move |o| first + domain.number(*o as u32))
            });
            edges.extend(from.zip(to).map(<[u32; 2]>::from))?;
        }
        Ok(Graph { ids, edges })
    }

    async fn analyze(self: Arc<Self>, partition: Partition, output: Output) -> Result<()> {
        let mut graph = self.load(&partition).await?;
        for analysis in &self.message.analyses {
            let (sources, vertices) = (graph.sources(analysis), graph.edges.vertices);
            if sources < vertices {
                let warning = format!(
                    "{} is estimated from a sample of {} of the {} vertices; its second argument sets another number, or \
                     `exact`",
                    analysis.written,
                    show_count(sources as u64),
                    show_count(vertices as u64)
                );
                output.report(Kind::Warning(warning)).await?;
            }
        }
        let (stop, own) = (CancellationToken::new(), self.clone());
        let _until_dropped = stop.clone().drop_guard();
        let columns = tokio::task::spawn_blocking(move || {
            algorithms::on_threads(own.threads(), || {
                let ids = ("id", graph.ids[0].clone(), true);
                let values = own
                    .message
                    .analyses
                    .iter()
                    .map(|one| Ok((&*one.column, graph.values(one, &stop)?, true)));
                Ok::<_, Error>(RecordBatch::try_from_iter_with_nullable(
                    [Ok(ids)].into_iter().chain(values).collect::<Result<Vec<_>>>()?,
                )?)
            })?
        });
        let mut writer = RowWriter::new(&self.storage, &self.message.folder, self.message.memory);
        writer.write(&columns.await??).await?;
        for written in writer.finish().await? {
            output.report(Kind::Written(written)).await?;
        }
        Ok(())
    }
}

impl Operator for Analyze {
    fn name(&self) -> &'static str {
        "AnalyzeGraphExec"
    }

    fn schema(&self) -> SchemaRef {
        message_schema()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::Analyze(self.message.clone()))
    }

    fn run(self: Arc<Self>, _: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics.clone(), |output| self.analyze(partition, output))
    }
}
