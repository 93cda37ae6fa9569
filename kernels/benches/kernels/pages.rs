//! Packing one column of a row group as Parquet stores it.

use divan::Bencher;
use divan::counter::ItemsCount;
use graphcube_kernels::pages::{Code, deltas, hybrid};

use crate::{draws, skewed};

const VALUES: usize = 1 << 20;

fn pack<T>(bencher: Bencher, values: &[T], write: impl Fn(&[T], &mut Vec<u8>)) {
    let mut page = Vec::new();
    bencher.counter(ItemsCount::new(values.len())).bench_local(|| {
        page.clear();
        write(values, divan::black_box(&mut page));
    });
}

fn pack_codes<T: Code>(bencher: Bencher, codes: impl Iterator<Item = T>, width: u32) {
    pack(bencher, &codes.collect::<Vec<_>>(), |codes, page| hybrid(codes, width, page));
}

#[divan::bench(args = [1, 4, 7])]
fn narrow_codes(bencher: Bencher, width: u32) {
    pack_codes(bencher, draws(1, VALUES, 1 << width).map(|code| code as u8), width);
}

#[divan::bench(args = [12, 20])]
fn wide_codes(bencher: Bencher, width: u32) {
    pack_codes(bencher, draws(2, VALUES, 1 << width).map(|code| code as u32), width);
}

/// The leading column of a sorted view is all runs.
#[divan::bench]
fn sorted_codes(bencher: Bencher) {
    pack_codes(bencher, (0..VALUES).map(|row| (row * 64 / VALUES) as u8), 6);
}

#[divan::bench(args = [10, 1_000_000])]
fn counts(bencher: Bencher, largest: u64) {
    pack(bencher, &skewed(3, VALUES, largest).map(|count| 1 + count as i64).collect::<Vec<_>>(), deltas);
}
