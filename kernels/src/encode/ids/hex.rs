//! Packs text that spells 128 bits in hexadecimal, such as a UUID or an MD5 digest, into those bits.
//!
//! Each way of spelling is a *style* of its own, so `…0A` and `…0a` stay different ids, and the text can be had back.
//! Text that mixes the cases has no style.

const DASHES: [usize; 4] = [8, 13, 18, 23];

/// The bits of a style.
const UPPER: u8 = 1;
pub(super) const DASHED: u8 = 2;
pub(super) const STYLES: u8 = 4;

#[inline(always)]
fn word(text: &[u8], start: usize) -> u64 {
    let mut bytes = [0; 8];
    bytes.copy_from_slice(&text[start..start + 8]);
    u64::from_le_bytes(bytes)
}

/// The 16 bytes that 32 digits spell, whose letters start at `a`.
#[cfg(any(test, not(target_arch = "x86_64")))]
fn values_plainly(digits: [u64; 4], a: u8) -> Option<[u64; 2]> {
    let mut values = [0; 2];
    for (at, digit) in digits.into_iter().flat_map(u64::to_le_bytes).enumerate() {
        let value =
            if digit.is_ascii_digit() { digit - b'0' } else { digit.checked_sub(a).filter(|v| *v < 6)? + 10 };
        values[at / 16] |= u64::from(value) << (((at % 16) ^ 1) * 4);
    }
    Some(values)
}

#[cfg(not(target_arch = "x86_64"))]
use values_plainly as values;

/// The same, 16 digits at a time.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn values(digits: [u64; 4], a: u8) -> Option<[u64; 2]> {
    use std::arch::x86_64::*;
    // SAFETY: SSE2 is part of x86-64, and none of these touches memory.
    unsafe {
        let all = |byte: u8| _mm_set1_epi8(byte as i8);
        let half = |low: u64, high: u64| {
            let digits = _mm_set_epi64x(high as i64, low as i64);
            let within = |first: u8, last: u8| {
                _mm_and_si128(_mm_cmpgt_epi8(digits, all(first - 1)), _mm_cmpgt_epi8(all(last + 1), digits))
            };
            let letters = within(a, a + 5);
            let values = _mm_add_epi8(_mm_and_si128(digits, all(0x0f)), _mm_and_si128(letters, all(9)));
            let pairs = _mm_or_si128(_mm_slli_epi16::<4>(values), _mm_srli_epi16::<8>(values));
            (_mm_and_si128(pairs, _mm_set1_epi16(0xff)), _mm_or_si128(letters, within(b'0', b'9')))
        };
        let (first, last) = (half(digits[0], digits[1]), half(digits[2], digits[3]));
        let both = _mm_packus_epi16(first.0, last.0);
        let words =
            [_mm_cvtsi128_si64(both) as u64, _mm_cvtsi128_si64(_mm_unpackhi_epi64(both, both)) as u64];
        (_mm_movemask_epi8(_mm_and_si128(first.1, last.1)) == 0xffff).then_some(words)
    }
}

/// The bits and the style, if `text` has one.
#[inline(always)]
pub(super) fn pack(text: &[u8]) -> Option<([u64; 2], u8)> {
    let (words, style) = match text.len() {
        32 => ([word(text, 0), word(text, 8), word(text, 16), word(text, 24)], 0),
        36 if DASHES.iter().all(|at| text[*at] == b'-') => {
            let around = |dash: usize| word(text, dash - 4) & 0xffff_ffff | word(text, dash + 1) << 32;
            ([word(text, 0), around(13), around(23), word(text, 28)], DASHED)
        }
        _ => return None,
    };
    match values(words, b'a') {
        Some(values) => Some((values, style)),
        None => Some((values(words, b'A')?, style | UPPER)),
    }
}

/// The text that [`pack`] was given.
pub(super) fn spell([low, high]: [u64; 2], style: u8) -> Vec<u8> {
    let digits = if style & UPPER == 0 { b"0123456789abcdef" } else { b"0123456789ABCDEF" };
    let values = [low, high].into_iter().flat_map(u64::to_le_bytes).flat_map(|byte| [byte >> 4, byte & 0x0f]);
    let mut text: Vec<_> = values.map(|value| digits[usize::from(value)]).collect();
    if style & DASHED != 0 {
        DASHES.iter().for_each(|at| text.insert(*at, b'-'));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_byte_in_any_place_is_read_as_the_plain_loop_reads_it() {
        for (at, byte, a) in itertools::iproduct!(0..32, 0..=255, [b'a', b'A']) {
            let mut digits: Vec<_> =
                (0..32).map(|n| if n % 3 == 0 { a + n % 6 } else { b'0' + n % 10 }).collect();
            digits[at] = byte;
            let words = [0, 8, 16, 24].map(|start| word(&digits, start));
            assert_eq!(values(words, a), values_plainly(words, a));
        }
    }
}
