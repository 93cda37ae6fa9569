//! Continues each row along paths of any length, for a pattern such as Cypher's `(a)-[:cites*]->(b)`.
//!
//! A row that starts at a, with the steps a→b and b→c, comes out twice: with the end b and the length 1, and with c
//! and 2. The steps are held in memory, and each partition searches from its own rows.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Int64Array, ListArray, RecordBatch, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{concat_batches, take, take_arrays};
use arrow::datatypes::{Field, SchemaRef};
use arrow::row::{RowConverter, SortField};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::TryStreamExt;
use graphcube_error::{Error, Result};
use graphcube_kernels::algorithms::paths::{Progress, Search, Step, Steps, Wanted};
use graphcube_proto::{self as proto, expand, operator};
use itertools::{Itertools, izip};

use crate::plan::{Batches, Once, Operator, Output, Partition, column_to_proto, schema_from_proto};

/// Of one task.
const MOST_MOVES: u64 = 1_000_000_000;
/// After so many, a search lets itself be cancelled.
const MOVES_AT_ONCE: u64 = 1 << 14;
const BATCH_ROWS: usize = 8192;
const BATCH_STEPS: usize = 1 << 18;
/// What a step or a vertex takes in a search, beside its columns.
const BYTES_EACH: usize = 24;

/// Numbers the distinct values of keys.
#[derive(Default)]
struct Numbers {
    known: HashMap<Box<[u8]>, u32>,
    bytes: usize,
}

impl Numbers {
    /// The values that `earlier` lacks come after its own. A null has no number.
    fn of(&mut self, keys: &ArrayRef, earlier: &Self) -> Result<Vec<Option<u32>>> {
        let converter = RowConverter::new(vec![SortField::new(keys.data_type().clone())])?;
        let (rows, nulls) = (converter.convert_columns(std::slice::from_ref(keys))?, keys.logical_nulls());
        let mut number = |key: &[u8]| {
            earlier.known.get(key).or(self.known.get(key)).copied().unwrap_or_else(|| {
                let next = (earlier.known.len() + self.known.len()) as u32;
                self.known.insert(key.into(), next);
                self.bytes += key.len() + 64;
                next
            })
        };
        let is_set = |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
        Ok((0..keys.len()).map(|row| is_set(row).then(|| number(rows.row(row).data()))).collect())
    }
}

struct Graph {
    vertices: Numbers,
    steps: Steps,
    /// For each step, its end and then what paths list of it.
    columns: Vec<ArrayRef>,
    memory: MemoryReservation,
}

/// Paths that are not yet sent.
#[derive(Default)]
struct Found {
    rows: Vec<u32>,
    lengths: Vec<usize>,
    lasts: Vec<Option<u32>>,
    steps: Vec<u32>,
}

pub struct Expand {
    message: proto::Expand,
    schema: SchemaRef,
    graph: Once<Graph>,
}

impl Expand {
    pub fn new(message: proto::Expand) -> Result<Self> {
        Ok(Self {
            schema: schema_from_proto(message.columns.iter().map(Some))?,
            message,
            graph: Once::default(),
        })
    }

    /// Fills in the message's columns.
    pub fn with_schema(message: proto::Expand, schema: SchemaRef) -> Self {
        let columns = schema.fields().iter().map(|field| column_to_proto(field)).collect();
        Self { message: proto::Expand { columns, ..message }, schema, graph: Once::default() }
    }

    async fn load(partition: Partition, is_symmetric: bool) -> Result<Graph> {
        let memory = MemoryConsumer::new("ExpandExec").register(partition.context.memory_pool());
        let ((schema, mut stream), none) = (partition.whole_input(0)?, Numbers::default());
        let (mut vertices, mut edges) = (Numbers::default(), Numbers::default());
        let (mut steps, mut batches, mut held) = (Vec::new(), Vec::new(), 0);
        let kept = [1].into_iter().chain(3..schema.fields().len()).collect_vec();
        while let Some(batch) = stream.try_next().await? {
            let (from, to) = (vertices.of(batch.column(0), &none)?, vertices.of(batch.column(1), &none)?);
            let edge = match is_symmetric {
                true => edges.of(batch.column(2), &none)?,
                false => (steps.len() as u32..).take(from.len()).map(Some).collect(),
            };
            for step in izip!(from, to, edge) {
                let (Some(from), Some(to), Some(edge)) = step else {
                    return Err(Error::internal("a step lacks an end or its edge"));
                };
                steps.push(Step { from, to, edge });
            }
            if steps.len() >= i32::MAX as usize {
                return Err(Error::Limit(
                    "a path may take more than 2 billion edges; name fewer types".to_owned(),
                ));
            }
            let batch = batch.project(&kept)?;
            // The batches are copied once, into one.
            held += 2 * batch.get_array_memory_size();
            memory.try_resize(held + vertices.bytes + edges.bytes + BYTES_EACH * steps.len())?;
            batches.push(batch);
        }
        partition.metrics.add("steps_loaded", steps.len());
        let columns = concat_batches(&schema.project(&kept)?.into(), &batches)?.into_parts().1;
        Ok(Graph { steps: Steps::new(vertices.known.len(), steps, is_symmetric), vertices, columns, memory })
    }

    async fn search(&self, mut input: Batches, graph: &Graph, output: &Output) -> Result<()> {
        let wanted = match self.message.wanted() {
            expand::Wanted::Trails => Wanted::Trails,
            expand::Wanted::Shortest => Wanted::Shortest,
            expand::Wanted::AllShortest => Wanted::AllShortest,
            expand::Wanted::Ends => Wanted::Ends,
        };
        let memory = graph.memory.new_empty();
        memory.try_resize(BYTES_EACH * graph.steps.vertices() + 5 * graph.columns[0].len())?;
        let mut search =
            Search::new(&graph.steps, wanted, self.message.least as usize, self.message.most as usize);
        let mut moves = 0u64;
        while let Some(batch) = input.try_next().await? {
            output.metrics.add("starts", batch.num_rows());
            let (mut strangers, mut found) = (Numbers::default(), Found::default());
            let mut numbers = |column: u32| strangers.of(batch.column(column as usize), &graph.vertices);
            let (starts, targets) =
                (numbers(self.message.start)?, self.message.target.map(numbers).transpose()?);
            // Rows of one start share their search.
            for row in (0..starts.len()).sorted_by_key(|row| starts[*row]) {
                match (starts[row], targets.as_ref().map(|targets| targets[row])) {
                    (None, _) | (_, Some(None)) => continue,
                    (Some(start), target) => search.begin(start, target.flatten()),
                }
                loop {
                    match search.advance() {
                        Progress::Found { length, last } => {
                            found.rows.push(row as u32);
                            found.lengths.push(length);
                            found.lasts.push(last);
                            if graph.columns.len() > 1 {
                                search.write_path(last, &mut found.steps);
                            }
                        }
                        Progress::Working => {}
                        Progress::Done => break,
                    }
                    if found.rows.len() >= BATCH_ROWS || found.steps.len() >= BATCH_STEPS {
                        output.send(self.rows(&batch, graph, std::mem::take(&mut found))?).await;
                    }
                    moves += 1;
                    if moves > MOST_MOVES {
                        let limit = "a search for paths takes more than a billion steps; bound its length, narrow \
                                     its start, or ask only for `DISTINCT` ends or for a `shortestPath`";
                        return Err(Error::Limit(limit.to_owned()));
                    } else if moves.is_multiple_of(MOVES_AT_ONCE) {
                        tokio::task::yield_now().await;
                    }
                }
            }
            if !found.rows.is_empty() {
                output.send(self.rows(&batch, graph, found)?).await;
            }
        }
        Ok(())
    }

    fn rows(&self, input: &RecordBatch, graph: &Graph, found: Found) -> Result<RecordBatch> {
        let mut columns = take_arrays(input.columns(), &UInt32Array::from(found.rows), None)?;
        columns.push(Arc::new(found.lengths.iter().map(|length| *length as i64).collect::<Int64Array>()));
        columns.push(match graph.columns[0].is_empty() {
            true => arrow::array::new_null_array(graph.columns[0].data_type(), found.lasts.len()),
            false => take(&graph.columns[0], &UInt32Array::from(found.lasts), None)?,
        });
        let steps = UInt32Array::from(found.steps);
        for listed in &graph.columns[1..] {
            let item = Field::new_list_field(listed.data_type().clone(), true).into();
            let offsets = OffsetBuffer::from_lengths(found.lengths.iter().copied());
            columns.push(Arc::new(ListArray::try_new(item, offsets, take(listed, &steps, None)?, None)?));
        }
        Ok(RecordBatch::try_new(self.schema.clone(), columns)?)
    }
}

impl Operator for Expand {
    fn name(&self) -> &'static str {
        "ExpandExec"
    }

    fn describe(&self) -> String {
        format!("{:?}", self.message.wanted())
    }

    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn to_proto(&self) -> Option<operator::Kind> {
        Some(operator::Kind::Expand(self.message.clone()))
    }

    fn run(self: Arc<Self>, input: Batches, partition: Partition) -> Batches {
        Output::stream(partition.metrics.clone(), |output| async move {
            let graph = self.graph.get(Self::load(partition, self.message.symmetric)).await?;
            self.search(input, &graph, &output).await
        })
    }
}
