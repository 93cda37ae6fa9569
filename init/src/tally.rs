//! Reads ids and ends once more, to count what is repeated or dangling, and which labels each edge type joins.
//!
//! It holds a hash of every id.

use std::sync::Arc;

use arrow::array::RecordBatch;
use foldhash::{HashMap, HashSet};
use graphcube_error::{Error, Result};
use graphcube_sources::read::read_rows;
use graphcube_store::storage::Storage;
use indexmap::IndexMap;

use crate::profile::{Columns, Table};
use crate::roles::{Edges, Roles, Target};
use crate::sketch::{Value, text};
use crate::stack_exchange::split_tags;

/// A vertex table, and the position of one of the labels in it.
pub type Part = (usize, usize);

#[derive(Debug, Clone, Default)]
pub struct Vertices {
    pub rows: u64,
    pub empty: u64,
    pub repeated: u64,
    /// Ids that another label of the same table has too.
    pub shared: u64,
}

#[derive(Debug, Clone, Default)]
pub struct Joins {
    /// Edges by the labels of their ends. An implied label is `None`.
    pub between: IndexMap<[Option<Part>; 2], u64>,
    pub dangling: u64,
    /// The ends that make those dangle.
    unmatched: u64,
    pub loops: u64,
    /// A sum in which an edge and its reverse cancel, so it is 0 if each has one.
    pub imbalance: u64,
}

impl Joins {
    pub fn rows(&self) -> u64 {
        self.between.values().sum()
    }

    /// The share of ends that are ids of their labels, if there are any.
    pub fn matched(&self) -> Option<f64> {
        let ends = 2 * (self.rows() + self.dangling);
        (ends > 0).then(|| 1.0 - self.unmatched as f64 / ends as f64)
    }
}

#[derive(Debug, Default)]
pub struct Tally {
    pub vertices: HashMap<Part, Vertices>,
    /// As in [`Roles::edges`], then by the position of the edge type in its table.
    pub edges: Vec<Vec<Joins>>,
    /// The vertices of each of [`Roles::implied`].
    pub implied: Vec<u64>,
}

/// Picks columns and labels from a table's batches.
struct Picker {
    columns: Columns,
    label: Option<usize>,
    labels: Vec<Option<String>>,
}

impl Picker {
    fn new(table: &Table, by_label: bool) -> Self {
        let label = table.label.filter(|_| by_label);
        Self { columns: table.columns.clone(), label, labels: table.by_label.keys().cloned().collect() }
    }

    /// The position of each row's label.
    fn labels(&self, batch: &RecordBatch) -> Result<Vec<usize>> {
        let Some(label) = self.label else { return Ok(vec![0; batch.num_rows()]) };
        let position = |cell| {
            let known = self.labels.iter().position(|label| label.as_deref() == Table::label_in(cell));
            known.ok_or_else(|| {
                Error::Mistake("a file gained a label while it was being read; run `init` again".to_owned())
            })
        };
        text(&self.columns.array(batch, label))?.iter().map(position).collect()
    }
}

async fn fold<T: Send + 'static>(
    storage: &Storage,
    table: &Table,
    mut state: T,
    add: impl Fn(&mut T, RecordBatch) -> Result<()> + Send + Sync + 'static,
) -> Result<T> {
    let add = Arc::new(add);
    for source in &table.files.sources {
        let add = add.clone();
        let each = move |state: &mut T, batch, _: &[u64]| add(state, batch).map(|()| true);
        state = read_rows(storage, source, table.files.settings(), state, each).await?.0;
    }
    Ok(state)
}

/// Each id's hash with the position of its label.
type Ids = HashMap<u64, usize>;

pub async fn count(storage: &Storage, tables: &[Table], roles: &Roles) -> Result<Tally> {
    let (mut tally, mut ids) = (Tally::default(), HashMap::default());
    for label in &roles.labels {
        let (table, id) = (&tables[label.table], label.id);
        let picker = Picker::new(table, true);
        let state =
            (Ids::default(), HashSet::default(), vec![Vertices::default(); table.by_label.len().max(1)]);
        let (found, _, counts) = fold(storage, table, state, move |(ids, shared, counts), batch| {
            for (id, label) in picker.columns.values(&batch, id)?.into_iter().zip(picker.labels(&batch)?) {
                let counts = &mut counts[label];
                match id.map(|id| (id.hash, ids.get(&id.hash))) {
                    None => counts.empty += 1,
                    Some((hash, None)) => counts.rows += u64::from(ids.insert(hash, label).is_none()),
                    Some((hash, Some(first))) if *first != label && shared.insert((hash, label)) => {
                        (counts.rows, counts.shared) = (counts.rows + 1, counts.shared + 1);
                    }
                    Some(_) => counts.repeated += 1,
                }
            }
            Ok(())
        })
        .await?;
        tally
            .vertices
            .extend(counts.into_iter().enumerate().map(|(part, counts)| ((label.table, part), counts)));
        ids.insert(label.table, found);
    }
    let ids = Arc::new(ids);
    let mut implied = vec![HashSet::default(); roles.implied.len()];
    for edges in &roles.edges {
        let types;
        (types, implied) = joins(storage, &tables[edges.table], edges.clone(), ids.clone(), implied).await?;
        tally.edges.push(types);
    }
    tally.implied = implied.iter().map(|ids| ids.len() as u64).collect();
    Ok(tally)
}

/// Counts one table's edges, and adds to the ids of the `implied` labels.
async fn joins(
    storage: &Storage,
    table: &Table,
    edges: Edges,
    ids: Arc<HashMap<usize, Ids>>,
    implied: Vec<HashSet<u64>>,
) -> Result<(Vec<Joins>, Vec<HashSet<u64>>)> {
    let picker = Picker::new(table, edges.reference.is_none());
    let types = vec![Joins::default(); picker.label.map_or(1, |_| table.by_label.len())];
    fold(storage, table, (types, implied), move |(types, implied), batch| {
        let [from, to] = edges.ends.each_ref().map(|(column, _)| *column);
        let (ends, labels) = if edges.query.is_some() {
            let [posts, tags] =
                [text(&picker.columns.array(&batch, from))?, text(&picker.columns.array(&batch, to))?];
            let pairs = posts.iter().zip(&tags).flat_map(|(post, tags)| {
                split_tags(tags.unwrap_or_default())
                    .map(move |tag| (post.map(Value::of_text), Some(Value::of_text(tag))))
            });
            let (posts, tags): (Vec<_>, Vec<_>) = pairs.unzip();
            let labels = vec![0; posts.len()];
            ([posts, tags], labels)
        } else {
            (
                [picker.columns.values(&batch, from)?, picker.columns.values(&batch, to)?],
                picker.labels(&batch)?,
            )
        };
        let optional = edges.ends.iter().position(|(column, _)| Some(*column) == edges.reference);
        for row in (0..labels.len()).filter(|row| optional.is_none_or(|side| ends[side][*row].is_some())) {
            let hashes = [0, 1].map(|side| ends[side][row].map(|value| value.hash));
            let found = [0, 1].map(|side| match (&edges.ends[side].1, hashes[side]?) {
                (Target::Tables(tables), hash) => {
                    tables.iter().find_map(|table| Some(Some((*table, *ids.get(table)?.get(&hash)?))))
                }
                (Target::Implied(label), hash) => {
                    implied[*label].insert(hash);
                    Some(None)
                }
            });
            let joins = &mut types[labels[row]];
            if let [Some(from), Some(to)] = found {
                *joins.between.entry([from, to]).or_default() += 1;
                let [ahead, back] = [hashes, [hashes[1], hashes[0]]].map(|pair| Value::of(pair).hash);
                joins.imbalance = joins.imbalance.wrapping_add(ahead).wrapping_sub(back);
                joins.loops += u64::from(hashes[0] == hashes[1]);
            } else {
                joins.dangling += 1;
                joins.unmatched += found.iter().filter(|end| end.is_none()).count() as u64;
            }
        }
        Ok(())
    })
    .await
}
