//! Packs text that spells 128 bits in hexadecimal, such as a UUID or an MD5 digest, into those bits.
//!
//! Each way of spelling is a *style* of its own, so `…0A` and `…0a` stay different ids, and the text can be had back.
//! Text that mixes the cases has no style. The digits are checked and packed eight at a time, within 64-bit words.

const ONES: u64 = 0x0101_0101_0101_0101;
const DASHES: [usize; 4] = [8, 13, 18, 23];

/// The bits of a style.
const UPPER: u8 = 1;
const DASHED: u8 = 2;
pub(super) const STYLES: u8 = 4;

#[inline(always)]
fn word(text: &[u8], start: usize) -> u64 {
    let mut bytes = [0; 8];
    bytes.copy_from_slice(&text[start..start + 8]);
    u64::from_le_bytes(bytes)
}

/// Whether every byte is a digit, or one of the six letters from `a` on.
#[inline(always)]
fn are_digits(words: [u64; 4], a: u8) -> bool {
    // Adding 0x80 - n sets the top bit of each byte that is at least n.
    let at_least = |word: u64, n: u8| word.wrapping_add(ONES * u64::from(0x80 - n));
    let within = |word, first: u8, count: u8| at_least(word, first) & !at_least(word, first + count);
    let valid = words.iter().fold(!0, |all, &w| all & (within(w, b'0', 10) | within(w, a, 6)) & !w);
    valid & (ONES << 7) == ONES << 7
}

/// The bits and the style, if `text` has one. The digits are in an order that is quick to make.
#[inline(always)]
pub(super) fn pack(text: &[u8]) -> Option<([u64; 2], u8)> {
    let (words, style) = match text.len() {
        32 => ([word(text, 0), word(text, 8), word(text, 16), word(text, 24)], 0),
        36 if DASHES.iter().all(|at| text[*at] == b'-') => {
            // The three digits in the middle take the places of the dashes on either side.
            let moved = |from: usize, byte: u32| u64::from(text[from] ^ b'-') << (8 * byte);
            let (second, third) =
                (word(text, 8) ^ moved(16, 0) ^ moved(17, 5), word(text, 20) ^ moved(19, 3));
            ([word(text, 0), second, third, word(text, 28)], DASHED)
        }
        _ => return None,
    };
    let case = match are_digits(words, b'a') {
        true => 0,
        false => are_digits(words, b'A').then_some(UPPER)?,
    };
    let value = |word: u64| (word & (ONES * 0x0f)) + 9 * (word >> 6 & ONES);
    Some(([value(words[0]) | value(words[1]) << 4, value(words[2]) | value(words[3]) << 4], style | case))
}

/// The text that [`pack`] was given.
pub(super) fn spell([low, high]: [u64; 2], style: u8) -> Vec<u8> {
    let digits = if style & UPPER == 0 { b"0123456789abcdef" } else { b"0123456789ABCDEF" };
    let values = [low, low >> 4, high, high >> 4].into_iter().flat_map(u64::to_le_bytes);
    let mut text: Vec<_> = values.map(|value| digits[usize::from(value & 0x0f)]).collect();
    if style & DASHED != 0 {
        text.splice(16..16, [text[8], text[13], b'-', text[19]]);
        DASHES.iter().for_each(|at| text[*at] = b'-');
    }
    text
}
