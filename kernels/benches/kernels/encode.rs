//! Looking up ids, and numbering values.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, StringViewArray};
use arrow_cast::cast;
use arrow_schema::DataType;
use divan::counter::ItemsCount;
use divan::{Bencher, black_box, black_box_drop};
use graphcube_kernels::encode::{IdTable, Interner, Profiler};
use graphcube_planner::sizes::mix;

use crate::{BATCH, draws, skewed};

const VERTICES: usize = 4_000_000;
const ROWS: usize = 2_000_000;

/// One for each way in which an [`IdTable`] is laid out.
#[derive(Debug, Clone, Copy)]
enum Ids {
    Dense,
    /// Hashed integers that lead to a few profiles, as in a build.
    SparseToProfiles,
    /// Hashed integers that lead to their rows, as in a query.
    SparseToRows,
    Uuids,
    ShortText,
    LongText,
}

const IDS: [Ids; 6] =
    [Ids::Dense, Ids::SparseToProfiles, Ids::SparseToRows, Ids::Uuids, Ids::ShortText, Ids::LongText];

impl Ids {
    fn of(self, vertices: impl Iterator<Item = u64>) -> ArrayRef {
        match self {
            Self::Dense => Arc::new(Int64Array::from_iter_values(vertices.map(|vertex| vertex as i64))),
            Self::SparseToProfiles | Self::SparseToRows => {
                Arc::new(Int64Array::from_iter_values(vertices.map(|vertex| mix(vertex) as i64)))
            }
            Self::Uuids => Arc::new(StringViewArray::from_iter_values(vertices.map(|vertex| {
                format!("{:08x}-7d4e-4c1a-9b3f-{:012x}", mix(vertex) >> 32, mix(!vertex) >> 16)
            }))),
            Self::ShortText => {
                Arc::new(StringViewArray::from_iter_values(vertices.map(|vertex| format!("user-{vertex}"))))
            }
            Self::LongText => Arc::new(StringViewArray::from_iter_values(
                vertices.map(|vertex| format!("user-{:016x}", mix(vertex))),
            )),
        }
    }

    fn numbers(self) -> Option<Vec<u32>> {
        match self {
            Self::SparseToRows => None,
            _ => Some(draws(1, VERTICES, 1000).map(|profile| profile as u32).collect()),
        }
    }
}

fn batches(column: &ArrayRef) -> Vec<ArrayRef> {
    (0..column.len())
        .step_by(BATCH)
        .map(|start| column.slice(start, BATCH.min(column.len() - start)))
        .collect()
}

#[divan::bench(args = IDS, sample_count = 10)]
fn index_ids(bencher: Bencher, ids: Ids) {
    let all = ids.of(0..VERTICES as u64);
    bencher
        .counter(ItemsCount::new(VERTICES))
        .with_inputs(|| ids.numbers())
        .bench_local_values(|numbers| IdTable::new(&all, numbers).unwrap());
}

#[divan::bench(args = IDS, sample_count = 20)]
fn find_ids(bencher: Bencher, ids: Ids) {
    let table = IdTable::new(&ids.of(0..VERTICES as u64), ids.numbers()).unwrap();
    let ends = batches(&ids.of(draws(2, ROWS, VERTICES as u64)));
    bencher
        .counter(ItemsCount::new(ROWS))
        .bench_local(|| ends.iter().for_each(|ends| black_box_drop(table.find(black_box(ends.as_ref())))));
}

#[derive(Debug, Clone, Copy)]
enum Column {
    Years,
    Cities,
    /// As Parquet gives them, with a dictionary that the batches share.
    CodedCities,
}

impl Column {
    fn batches(self, seed: u64) -> Vec<ArrayRef> {
        let cities = || {
            StringViewArray::from_iter_values(
                skewed(seed, ROWS, 300).map(|city| format!("City number {city}")),
            )
        };
        let coded = DataType::Dictionary(DataType::Int32.into(), DataType::Utf8.into());
        batches(&match self {
            Self::Years => {
                Arc::new(Int64Array::from_iter_values(draws(seed, ROWS, 25).map(|year| 2000 + year as i64)))
                    as ArrayRef
            }
            Self::Cities => Arc::new(cities()),
            Self::CodedCities => cast(&cities(), &coded).unwrap(),
        })
    }
}

#[divan::bench(args = [Column::Years, Column::Cities, Column::CodedCities], sample_count = 20)]
fn intern_values(bencher: Bencher, column: Column) {
    let batches = column.batches(3);
    bencher.counter(ItemsCount::new(ROWS)).bench_local(|| {
        let mut interner = Interner::new(batches[0].data_type());
        batches.iter().for_each(|batch| black_box_drop(interner.intern(batch).unwrap()));
    });
}

#[divan::bench(sample_count = 20)]
fn intern_profiles(bencher: Bencher) {
    let columns = [Column::CodedCities.batches(4), Column::Years.batches(5), Column::Years.batches(6)];
    bencher.counter(ItemsCount::new(ROWS)).bench_local(|| {
        let mut profiler = Profiler::new(columns.iter().map(|batches| batches[0].data_type()));
        for (number, first) in columns[0].iter().enumerate() {
            black_box_drop(
                profiler.intern(columns.iter().map(|batches| &batches[number]), first.len()).unwrap(),
            );
        }
    });
}
