//! Combining, ranking and rolling up cells that have a count and a sum.

use divan::counter::ItemsCount;
use divan::{Bencher, black_box_drop};
use graphcube_kernels::cells::{Cells, Combiner, Layout, Ranker, Repack, States};

use crate::{BATCH, draws};

const ROWS: usize = 1 << 23;
/// The cells that a task rolls up at once.
const SLICE: usize = 1 << 17;

#[derive(Debug, Clone, Copy)]
enum Sum {
    Integers,
    Floats,
}

fn cells(seed: u64, rows: usize, key_bits: u32, sum: Sum) -> Cells {
    let values = draws(2 * seed, rows, 100);
    let sums = match sum {
        Sum::Integers => States::Narrow(values.map(|value| value as i64).collect()),
        Sum::Floats => States::Float(values.map(|value| value as f64).collect()),
    };
    Cells {
        keys: vec![draws(2 * seed + 1, rows, 1 << key_bits).collect()],
        states: vec![States::Narrow(vec![1; rows]), sums],
    }
}

/// The bits of the keys and the kind of sum decide the way: counters in the cache and beyond it, an array of
/// columns, and a buffer that grouping does not shrink.
#[divan::bench(args = [(12, Sum::Integers), (22, Sum::Integers), (20, Sum::Floats), (40, Sum::Integers)], sample_count = 10)]
fn combine(bencher: Bencher, case: (u32, Sum)) {
    let (key_bits, sum) = case;
    let batches: Vec<_> = (0..(ROWS / BATCH) as u64).map(|seed| cells(seed, BATCH, key_bits, sum)).collect();
    bencher.counter(ItemsCount::new(ROWS)).bench_local(|| {
        let mut combiner = Combiner::new(256 << 20);
        batches.iter().for_each(|batch| black_box_drop(combiner.push(batch)));
        combiner.finish().count()
    });
}

#[divan::bench(args = [12, 22, 32, 60])]
fn rank(bencher: Bencher, key_bits: u32) {
    let (keys, mut ranker) = (draws(1, SLICE, 1 << key_bits).collect::<Vec<_>>(), Ranker::default());
    bencher.counter(ItemsCount::new(SLICE)).bench_local(|| ranker.rank(&keys, 64));
}

/// The later the field that is dropped, the more of the order is left.
#[divan::bench(args = [0, 2, 4])]
fn roll_up(bencher: Bencher, dropped: usize) {
    let (widths, mut ranker) = ([6, 6, 4, 4, 2], Ranker::default());
    let slice = cells(1, SLICE, widths.iter().sum(), Sum::Integers).group(&mut ranker);
    let kept: Vec<_> = (0..widths.len()).filter(|field| *field != dropped).collect();
    let repack = Repack::new(&Layout::new(&widths), &kept);
    bencher.counter(ItemsCount::new(slice.len())).bench_local(|| slice.roll_up(&repack, &mut ranker));
}
