//! Decompresses Snappy, which most Parquet files use, and which is the largest cost of reading text ids from them.
//!
//! A Snappy stream is its length and a row of *elements*. Each starts with a *tag*, and either has bytes of its own (a
//! literal) or repeats earlier ones (a copy):
//!
//! ```text
//! 9    literal of 3: abc    copy 5 from 3 back    literal of 1: !        ─►  abcabcab!
//! ```
//!
//! In UUIDs or amounts, elements are a few bytes long and follow in no order. A decoder that branches on each tag
//! guesses wrong all the time, and one that does not must wait for each tag to find the next. So this one first works
//! out, for every byte of a window at once, how far on the next tag would be if that byte were one. It then moves a
//! fixed 32 bytes for each element, whatever its kind.

use crate::cpu::tuned;
use crate::wire::Reader;

const WINDOW: usize = 1024;
/// So many bytes are moved for a short element. The next overwrites those that were too many.
const MOVED: usize = 32;
/// Three bytes can stand for 64, and no element for more.
const MOST_GROWTH: usize = 22;

/// What a tag says of an element.
#[derive(Clone, Copy)]
struct Tag {
    length: u16,
    /// A copy's offset is these bits of the next two bytes, and the `high` ones. That of a literal is zero.
    mask: u16,
    high: u16,
    /// The least offset with which one move does it. A copy from nearer by overlaps itself.
    least: u32,
}

static TAGS: [Tag; 256] = {
    let mut tags = [Tag { length: 0, mask: 0, high: 0, least: u32::MAX }; 256];
    let mut tag = 0u16;
    while tag < 256 {
        let (length, mask, high) = match tag & 3 {
            0 => ((tag >> 2) + 1, 0, 0),
            1 => ((tag >> 2 & 7) + 4, 0xff, tag >> 5 << 8),
            _ => ((tag >> 2) + 1, 0xffff, 0),
        };
        let least = match tag & 3 {
            _ if length as usize > MOVED => u32::MAX,
            0 => 0,
            1 | 2 => length as u32,
            _ => u32::MAX,
        };
        tags[tag as usize] = Tag { length, mask, high, least };
        tag += 1;
    }
    tags
};

/// `None` if `stream` is not Snappy.
pub fn decompress(stream: &[u8]) -> Option<Vec<u8>> {
    let mut reader = Reader(stream);
    let length = reader.count().ok().filter(|length| length / MOST_GROWTH <= stream.len())?;
    let (mut rest, mut out) = (reader.0, Vec::with_capacity(length + MOVED));
    tuned(
        #[inline(always)]
        || {
            while let Some(window) = rest.first_chunk::<{ WINDOW + MOVED }>() {
                let mut steps = [0; WINDOW];
                for (step, tag) in steps.iter_mut().zip(window) {
                    *step = if tag & 3 == 0 { (tag >> 2) + 2 } else { (tag & 3) + 1 };
                }
                let mut at = 0;
                while at < WINDOW {
                    at = short_elements(window, &steps, at, &mut out);
                    if at < WINDOW {
                        at += any_element(&rest[at..], &mut out, length)?;
                    }
                }
                rest = &rest[at..];
            }
            Some(())
        },
    )?;
    while !rest.is_empty() {
        rest = &rest[any_element(rest, &mut out, length)?..];
    }
    (out.len() == length).then_some(out)
}

/// Goes through the elements from `at` on, and gives the place of the first that it leaves.
#[inline(always)]
fn short_elements(
    window: &[u8; WINDOW + MOVED],
    steps: &[u8; WINDOW],
    mut at: usize,
    out: &mut Vec<u8>,
) -> usize {
    let (start, mut written) = (out.as_mut_ptr(), out.len());
    let Some(last) = out.capacity().checked_sub(MOVED) else { return at };
    while at < WINDOW && written <= last {
        let tag = &TAGS[usize::from(window[at])];
        let offset = usize::from(u16::from_le_bytes([window[at + 1], window[at + 2]]) & tag.mask | tag.high);
        if offset < tag.least as usize || offset > written {
            break;
        }
        // SAFETY: the vector has room for `MOVED` bytes at `written`, and so at any place before that. The window has
        // as many after each tag. A copy counts only for `tag.length` bytes, which `least` keeps below `written`.
        unsafe {
            let [own, earlier] = [window.as_ptr().add(at + 1), start.add(written - offset)];
            std::ptr::copy(
                std::hint::select_unpredictable(offset == 0, own, earlier),
                start.add(written),
                MOVED,
            );
        }
        written += usize::from(tag.length);
        at += usize::from(steps[at]);
    }
    // SAFETY: each element has filled the bytes that it added to `written`.
    unsafe { out.set_len(written) };
    at
}

/// Appends the element at the start of `stream`, up to a `total` length, and gives its size.
#[inline(never)]
fn any_element(stream: &[u8], out: &mut Vec<u8>, total: usize) -> Option<usize> {
    let number = |bytes: usize| {
        Some(stream.get(1..=bytes)?.iter().rev().fold(0, |number, byte| number << 8 | usize::from(*byte)))
    };
    let (kind, tag) = (stream[0] & 3, &TAGS[usize::from(stream[0])]);
    let (length, room) = (usize::from(tag.length), total.checked_sub(out.len())?);
    if kind == 0 {
        // The four longest tags say how many bytes the length has.
        let extra = length.saturating_sub(60);
        let length = if extra == 0 { length } else { number(extra)?.checked_add(1)? };
        out.extend_from_slice(stream[1 + extra..].get(..length).filter(|_| length <= room)?);
        return Some(1 + extra + length);
    }
    let bytes = 1 << (kind - 1);
    let offset = number(bytes)? | usize::from(tag.high);
    let from = out.len().checked_sub(offset).filter(|_| offset > 0 && length <= room)?;
    let end = out.len() + length;
    while out.len() < end {
        out.extend_from_within(from..out.len().min(from + end - out.len()));
    }
    Some(1 + bytes)
}

#[cfg(test)]
mod tests {
    use graphcube_planner::sizes::mix;

    use super::*;

    /// Of ids, amounts, counters, runs and noise.
    fn samples() -> impl Iterator<Item = Vec<u8>> {
        let values: [fn(u64) -> Vec<u8>; 5] = [
            |n| format!("$\0\0\0{:016x}-{:016x}", mix(n), mix(!n)).into_bytes(),
            |n| (mix(n) % 5000).to_le_bytes().into(),
            |n| n.to_le_bytes().into(),
            |n| vec![n as u8; mix(n) as usize % 90],
            |n| mix(n).to_le_bytes().into(),
        ];
        itertools::iproduct!(values, [0, 1, 40, 133, 700, 9000])
            .map(|(value, count)| (0..count).flat_map(value).collect())
    }

    #[test]
    fn it_gives_what_the_reference_gives_even_for_damaged_streams() {
        for plain in samples() {
            let stream = snap::raw::Encoder::new().compress_vec(&plain).unwrap();
            assert!(decompress(&stream).as_ref() == Some(&plain));
            assert_eq!(decompress(&stream[..stream.len() - 1]), None);
            for seed in (0..400_000 / (1000 + stream.len() as u64)).filter(|_| stream.len() > 4) {
                let mut damaged = stream.clone();
                damaged[3 + mix(seed) as usize % (stream.len() - 3)] = mix(!seed) as u8;
                let expected = snap::raw::Decoder::new().decompress_vec(&damaged).ok();
                assert!(decompress(&damaged) == expected, "{} bytes, seed {seed}", plain.len());
            }
        }
    }

    #[test]
    fn offsets_may_have_four_bytes_and_a_length_may_not_lie() {
        let stream = [&[9, 2 << 2][..], b"abc", &[4 << 2 | 3, 3, 0, 0, 0, 0], b"!"].concat();
        assert_eq!(decompress(&stream).unwrap(), b"abcabcab!");
        assert_eq!(decompress(&[0xff, 0xff, 0xff, 0xff, 0x0f, 0, 0]), None);
    }
}
