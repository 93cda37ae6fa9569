//! Tells which of some ranges each key is in.
//!
//! Where later parts start at 10 and at 20, the keys `[25, 3, 10]` are in the parts `[2, 0, 1]`. A table of the high bits
//! of a key leads to its part or one shortly before, which spares a binary search.

const TABLE_BITS: u32 = 12;

/// For each key, how many of the sorted `starts` it has reached.
pub fn parts_of(keys: &[u64], starts: &[u64]) -> Vec<u32> {
    let search = |key: u64| starts.partition_point(|start| *start <= key) as u32;
    let Some(&last) = starts.last().filter(|_| keys.len() >> TABLE_BITS > 2) else {
        return keys.iter().map(|key| search(*key)).collect();
    };
    let shift = (u64::BITS - last.leading_zeros()).saturating_sub(TABLE_BITS);
    // The parts of the least key with these high bits, and of the greatest.
    let entry = |high: u64| [high << shift, high << shift | ((1 << shift) - 1)].map(search);
    let table: Vec<_> = (0..=last >> shift).map(entry).collect();
    let part = |key: &u64| match table[(*key.min(&last) >> shift) as usize] {
        [first, last] if first == last => first,
        [first, last] => {
            first + starts[first as usize..last as usize].partition_point(|start| start <= key) as u32
        }
    };
    keys.iter().map(part).collect()
}

#[cfg(test)]
mod tests {
    use graphcube_planner::sizes::mix;
    use itertools::Itertools;

    use super::*;

    #[test]
    fn a_key_is_in_the_part_of_the_last_start_that_it_has_reached() {
        for (bits, parts, count) in itertools::iproduct!([1, 9, 13, 40, 64], [0, 1, 70], [5, 13_000]) {
            let draw = |n: u64| mix(n) >> (64 - bits) >> (n % 3 * 4);
            let starts = (0..parts).map(draw).sorted().collect_vec();
            let keys = (0..count).map(draw).chain([0, u64::MAX]).collect_vec();
            let naive = keys.iter().map(|key| starts.iter().filter(|start| *start <= key).count() as u32);
            assert!(parts_of(&keys, &starts) == naive.collect_vec(), "{bits} bits, {parts} parts");
        }
    }
}
