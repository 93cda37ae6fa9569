use std::collections::BTreeMap;

use itertools::Itertools;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

type Rows = Vec<(Vec<u32>, i64)>;

fn cells(layout: &Layout, rows: &[(Vec<u32>, i64)]) -> Cells {
    let fields =
        (0..layout.places.len()).map(|f| rows.iter().map(|(key, _)| key[f]).collect_vec()).collect_vec();
    let keys = layout.pack(rows.len(), &fields.iter().map(Vec::as_slice).collect_vec());
    Cells { keys, states: vec![States::Narrow(rows.iter().map(|(_, count)| *count).collect()), States::Zero] }
}

fn rows(layout: &Layout, cells: &Cells) -> Rows {
    let fields = layout
        .places
        .iter()
        .map(|place| place.codes(&cells.keys[place.word], |code| code as u32))
        .collect_vec();
    let States::Narrow(counts) = &cells.states[0] else { return Vec::new() };
    counts
        .iter()
        .enumerate()
        .map(|(row, count)| (fields.iter().map(|field| field[row]).collect(), *count))
        .collect()
}

fn naive(rows: &Rows, kept: &[usize]) -> Rows {
    let mut groups = BTreeMap::new();
    rows.iter()
        .for_each(|(key, count)| *groups.entry(kept.iter().map(|f| key[*f]).collect()).or_default() += count);
    groups.into_iter().collect()
}

fn random_rows(random: &mut StdRng, widths: &[u32], count: usize) -> Rows {
    // A few values per field, so that even wide keys repeat.
    let values = widths.iter().map(|bits| {
        (0..random.random_range(1..40)).map(|_| random.random_range(0..1u64 << bits) as u32).collect_vec()
    });
    let values = values.collect_vec();
    (0..count)
        .map(|_| {
            (values.iter().map(|v| v[random.random_range(0..v.len())]).collect(), random.random_range(1..9))
        })
        .collect()
}

#[test]
fn grouping_and_rolling_up_equal_a_sorted_map_at_any_key_width() {
    let mut ranker = Ranker::default();
    for seed in 0..300 {
        let mut random = StdRng::seed_from_u64(seed);
        let widths =
            (0..seed % 11).map(|_| random.random_range(0..=[4, 12, 32][seed as usize % 3])).collect_vec();
        let (layout, all) = (Layout::new(&widths), (0..widths.len()).collect_vec());
        let input = random_rows(&mut random, &widths, [1, 50, 3000][seed as usize / 3 % 3]);
        let mut packed = Vec::new();
        cells(&layout, &input).pack(&mut packed);
        let grouped = Cells::unpack(&mut Reader(&packed)).unwrap().group(&mut ranker);
        assert_eq!(rows(&layout, &grouped), naive(&input, &all), "seed {seed}");

        let kept = all.into_iter().filter(|_| random.random_bool(0.7)).collect_vec();
        let coarser = Layout::new(&kept.iter().map(|field| widths[*field]).collect_vec());
        let rolled = grouped.roll_up(&Repack::new(&layout, &kept), &mut ranker);
        assert_eq!(rows(&coarser, &rolled), naive(&input, &kept), "seed {seed}");
    }
}

#[test]
fn a_combiner_loses_nothing_whichever_way_it_goes() {
    for seed in 0..40 {
        let mut random = StdRng::seed_from_u64(seed);
        let layout = Layout::new(&[20, 4]);
        let mut combiner =
            Combiner::new(1 << (10 + seed % 8)).expecting([0, 500, u64::MAX][seed as usize % 3]);
        let (mut input, mut output) = (Vec::new(), Vec::new());
        for _ in 0..30 {
            let widths = [[2, 2, 2, 6, 20][random.random_range(0..5)], 4];
            let batch = random_rows(&mut random, &widths, 100);
            output.extend(combiner.push(&cells(&layout, &batch)).map(std::borrow::Cow::into_owned));
            input.extend(batch);
        }
        output.extend(combiner.finish());
        let output = output.iter().flat_map(|cells| rows(&layout, cells)).collect();
        assert_eq!(naive(&output, &[0, 1]), naive(&input, &[0, 1]), "seed {seed}");
    }
}

#[test]
fn a_combiner_follows_keys_that_move_on_and_loses_none_that_come_back() {
    let layout = Layout::new(&[20, 4]);
    // Large counts do not fit counters, and so go to slots.
    for (scale, comes_back) in itertools::iproduct!([1, 1 << 40], [false, true]) {
        let (mut random, mut combiner) = (StdRng::seed_from_u64(7), Combiner::new(1 << 16));
        let (mut input, mut output) = (Vec::new(), Vec::new());
        let days = (0..400).chain((0..400).filter(|_| comes_back));
        for day in days.flat_map(|day| [day; 2]) {
            let row = |_| (vec![3 * day + random.random_range(0..3), random.random_range(0..16)], scale);
            let batch = (0..150).map(row).collect_vec();
            output.extend(combiner.push(&cells(&layout, &batch)).map(std::borrow::Cow::into_owned));
            input.extend(batch);
        }
        output.extend(combiner.finish());
        let (output, expected) =
            (output.iter().flat_map(|c| rows(&layout, c)).collect(), naive(&input, &[0, 1]));
        assert_eq!(naive(&output, &[0, 1]), expected);
        assert!(comes_back || output.len() == expected.len(), "{} cells", output.len());
    }
}
