use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::{
    ArrayRef, BinaryArray, Decimal128Array, Int64Array, StringViewArray, UInt32Array, UInt64Array,
};
use arrow_buffer::Buffer;
use arrow_cast::display::array_value_to_string;
use arrow_select::take::take;
use itertools::Itertools;

use super::*;

fn uuid(n: u64) -> String {
    let digits = format!("{:016x}{:016x}", mix(n), mix(!n));
    [0, 8, 12, 16, 20, 32].into_iter().tuple_windows().map(|(start, end)| &digits[start..end]).join("-")
}

/// Eight neighbours differ only in their spelling.
fn spelled(n: u64) -> String {
    let id = format!("ab{}", &uuid(n / 8)[2..]);
    match n % 8 {
        0 => id,
        1 => id.to_uppercase(),
        2 => id.replace('-', ""),
        3 => id.replace('-', "").to_uppercase(),
        4 => id.replacen('a', "A", 1),
        5 => id.replacen('-', "_", 1),
        6 => format!("{{{id}}}"),
        _ => id.replacen('a', "q", 1),
    }
}

/// Columns of 8000 distinct ids, and then a NULL.
fn columns() -> Vec<ArrayRef> {
    let all = || (0..8000u64).map(Some).chain([None]);
    let integers: [fn(u64) -> i64; 6] = [
        |n| n as i64 - 500,
        |n| (n << 40) as i64,
        |n| n as i64 * 1024,
        |n| mix(n) as i64,
        |n| i64::MAX - n as i64,
        // One block is not dense.
        |n| if n == 6 { i64::MIN } else { n as i64 },
    ];
    let texts: [fn(u64) -> String; 4] = [
        uuid,
        spelled,
        |n| format!("{}{}", n / 20, "\0".repeat(n as usize % 20)),
        |n| format!("https://example.org/é/{}{n}", "x".repeat(n as usize % 11)),
    ];
    let mut columns: Vec<ArrayRef> = vec![
        Arc::new(all().map(|n| n.map(|n| u64::MAX - 3 * n)).collect::<UInt64Array>()),
        Arc::new(
            all()
                .map(|n| n.map(|n| mix(n).to_le_bytes().repeat(1 + n as usize % 4)))
                .collect::<BinaryArray>(),
        ),
        Arc::new(
            Decimal128Array::from_iter(all().map(|n| n.map(|n| (i128::from(n) - 99) << 70)))
                .with_precision_and_scale(38, 0)
                .unwrap(),
        ),
    ];
    columns.extend(integers.map(|id| Arc::new(all().map(|n| n.map(id)).collect::<Int64Array>()) as ArrayRef));
    columns
        .extend(texts.map(|id| Arc::new(all().map(|n| n.map(id)).collect::<StringViewArray>()) as ArrayRef));
    columns
}

fn keys_at(ids: &ArrayRef, rows: &[u32]) -> Keys {
    Keys::of(&take(ids, &UInt32Array::from(rows.to_vec()), None).unwrap()).unwrap()
}

#[test]
fn look_ups_equal_a_hash_map_in_any_number_of_blocks() {
    for (ids, (shift, numbers)) in itertools::iproduct!(columns(), [(0, 100_000), (1, 3), (5, 40)]) {
        let case = format!("{:?}, shift {shift}", array_value_to_string(&ids, 1));
        let naive: HashMap<u32, u32> = (0..8000).step_by(3).map(|row| (row, row % numbers)).collect();
        let blocks_of = Keys::of(&ids).unwrap().blocks(shift);
        let block = |position: u32| {
            let rows = naive
                .keys()
                .copied()
                .filter(|row| blocks_of[*row as usize] == position)
                .sorted()
                .collect_vec();
            assert!(rows.len() < 2 * (naive.len() >> shift), "uneven blocks of {case}");
            let numbers = rows.iter().map(|row| naive[row]).collect_vec();
            let block =
                Block::new(&keys_at(&ids, &rows), &numbers, position as usize, shift).unwrap().unwrap();
            let moved = Buffer::from([&[0][..], block.as_ref()].concat()).slice(1);
            if position.is_multiple_of(2) { Block::from_bytes(moved).unwrap() } else { block }
        };
        let blocks = (0..1 << shift).map(block).collect_vec();
        let expected = (0..8001).map(|row| *naive.get(&row).unwrap_or(&ABSENT)).collect_vec();
        let (whole, keyed) =
            (IdTable::of_blocks(blocks.clone()).unwrap(), Keys::of(&ids).unwrap().into_array());
        assert!(whole.find(&ids).unwrap() == expected, "{case}");
        assert!(whole.find(&keyed.slice(9, 7992)).unwrap() == expected[9..], "{case}");

        let position = blocks.len() / 2;
        let own =
            expected.iter().zip(&blocks_of).map(|(n, b)| if *b as usize == position { *n } else { ABSENT });
        let one = IdTable::of_blocks(vec![blocks[position].clone()]).unwrap();
        assert!(one.find(&ids).unwrap().into_iter().eq(own), "{case}");
    }
}

#[test]
fn a_repeated_id_is_found_and_an_empty_table_has_none() {
    for ids in columns() {
        for repeated in 1230..1238 {
            let rows = (0..3000).chain([repeated]).collect_vec();
            assert_eq!(
                Block::new(&keys_at(&ids, &rows), &[1; 3001], 0, 0).unwrap().err(),
                Some(Repeated(3000))
            );
        }
        assert_eq!(IdTable::new(&ids.slice(0, 0), None).unwrap().find(&ids).unwrap(), [ABSENT; 8001]);
    }
}

#[test]
fn keys_give_back_their_ids_and_tell_them_apart() {
    for ids in columns() {
        let keys = Keys::of(&Keys::of(&ids).unwrap().into_array()).unwrap();
        for row in 0..ids.len() {
            let expected = ids.is_valid(row).then(|| array_value_to_string(&ids, row).unwrap());
            assert_eq!(keys.show(row, ids.data_type()), expected);
        }
        let (rows, others) = ((0..8000).collect_vec(), (0..8000).map(|row| row / 3 * 3).collect_vec());
        let differ = keys_at(&ids, &rows).differ(&keys_at(&ids, &others)).unwrap();
        assert!(differ.iter().eq(rows.iter().map(|row| row % 3 > 0)));
    }
}

#[test]
fn text_is_packed_only_if_every_byte_of_it_can_be_had_back() {
    for id in (0..4).map(|style| spelled(style).into_bytes()) {
        assert!(hex::pack(&id).is_some());
        for (at, byte) in itertools::iproduct!(0..id.len(), 0..=255) {
            let mut changed = id.clone();
            changed[at] = byte;
            assert!(hex::pack(&changed).is_none_or(|(words, style)| hex::spell(words, style) == changed));
        }
    }
}

#[test]
fn hashes_that_differ_only_in_the_bits_left_out_are_told_apart() {
    let hash = |id: u64| Key::of_integer(id, 0).hash;
    let odd = hash(1 << 63 | 1);
    let inverse = (0..6).fold(1u64, |x, _| x.wrapping_mul(2u64.wrapping_sub(odd.wrapping_mul(x))));
    let id_of = |hash: u64| hash.wrapping_mul(inverse) ^ hash.wrapping_mul(inverse) >> 32 ^ 1 << 63;
    let ids: UInt64Array = (0..5000).map(mix).collect();
    let table = IdTable::new(&ids, Some(vec![60; 5000])).unwrap();
    assert_eq!((table.blocks[0].layout, id_of(hash(mix(1)))), (Packed::MARK, mix(1)));
    let twins =
        ids.values().iter().flat_map(|id| (1..64).map(|top: u64| id_of(hash(*id).wrapping_add(top << 58))));
    assert!(table.find(&twins.collect::<UInt64Array>()).unwrap().iter().all(|number| *number == ABSENT));
}
