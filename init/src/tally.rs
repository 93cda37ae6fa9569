//! Reads ids and ends once more, to count what is repeated or dangling, and which labels each edge type joins.
//!
//! It holds a hash of every id.

use std::sync::Arc;

use arrow::array::{ArrayRef, NullArray, RecordBatch, StringArray};
use foldhash::{HashMap, HashSet};
use graphcube_error::{Error, Result};
use graphcube_planner::names;
use graphcube_sources::read::read_rows;
use graphcube_store::storage::Storage;
use indexmap::IndexMap;
use itertools::Itertools;

use crate::profile::{Table, hashes, text};
use crate::roles::{Edges, Roles, Target};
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
}

#[derive(Debug, Default)]
pub struct Tally {
    pub vertices: HashMap<Part, Vertices>,
    /// As in [`Roles::edges`], then by the position of the edge type in its table.
    pub edges: Vec<Vec<Joins>>,
}

/// Picks columns and labels from a table's batches.
struct Picker {
    names: Vec<String>,
    label: Option<usize>,
    labels: Vec<Option<String>>,
}

impl Picker {
    fn new(table: &Table, by_label: bool) -> Self {
        let label = table.label.filter(|_| by_label);
        Self { names: table.names.clone(), label, labels: table.by_label.keys().cloned().collect() }
    }

    fn column(&self, batch: &RecordBatch, column: usize) -> ArrayRef {
        let found = names::find(
            &self.names[column],
            &batch.schema().fields().iter().map(|f| f.name().clone()).collect_vec(),
        );
        found.map_or_else(
            || Arc::new(NullArray::new(batch.num_rows())) as _,
            |found| batch.column(found).clone(),
        )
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
        text(&self.column(batch, label))?.iter().map(position).collect()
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
            for (hash, label) in hashes(&picker.column(&batch, id))?.1.into_iter().zip(picker.labels(&batch)?)
            {
                let counts = &mut counts[label];
                match hash.map(|hash| (hash, ids.get(&hash))) {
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
    for edges in &roles.edges {
        tally.edges.push(joins(storage, &tables[edges.table], edges.clone(), ids.clone()).await?);
    }
    Ok(tally)
}

async fn joins(
    storage: &Storage,
    table: &Table,
    edges: Edges,
    ids: Arc<HashMap<usize, Ids>>,
) -> Result<Vec<Joins>> {
    let picker = Picker::new(table, edges.reference.is_none());
    let types = vec![Joins::default(); picker.label.map_or(1, |_| table.by_label.len())];
    fold(storage, table, types, move |types, batch| {
        let mut ends = edges.ends.each_ref().map(|(column, _)| picker.column(&batch, *column));
        let mut labels = picker.labels(&batch)?;
        if edges.query.is_some() {
            let [posts, tags] = [text(&ends[0])?, text(&ends[1])?];
            let pairs = posts.iter().zip(&tags).flat_map(|(post, tags)| {
                split_tags(tags.unwrap_or_default()).map(move |tag| (post, Some(tag)))
            });
            let (posts, tags): (Vec<_>, Vec<_>) = pairs.unzip();
            labels = vec![0; posts.len()];
            ends = [posts, tags].map(|values| Arc::new(StringArray::from(values)) as _);
        }
        let hashed = [hashes(&ends[0])?.1, hashes(&ends[1])?.1];
        let optional = edges.ends.iter().position(|(column, _)| Some(*column) == edges.reference);
        let ids_of = |table: &usize| {
            ids.get(table)
                .map(|ids| (*table, ids))
                .ok_or_else(|| Error::internal("an edge leads to a table that is no label"))
        };
        let [from, to] = edges.ends.each_ref().map(|(_, target)| match target {
            Target::Tables(tables) => tables.iter().map(ids_of).collect::<Result<Vec<_>>>().map(Some),
            Target::Implied(_) => Ok(None),
        });
        let searched = [from?, to?];
        for row in (0..labels.len()).filter(|row| optional.is_none_or(|side| hashed[side][*row].is_some())) {
            let found = [0, 1].map(|side| {
                let hash = hashed[side][row]?;
                let Some(tables) = &searched[side] else { return Some(None) };
                tables.iter().find_map(|(table, ids)| Some(Some((*table, *ids.get(&hash)?))))
            });
            match found {
                [Some(from), Some(to)] => *types[labels[row]].between.entry([from, to]).or_default() += 1,
                _ => types[labels[row]].dangling += 1,
            }
        }
        Ok(())
    })
    .await
}
