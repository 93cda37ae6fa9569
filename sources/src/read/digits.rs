//! Reads short numbers eight bytes at a time.
//!
//! Most numbers in a table are short, and differ in length from row to row, so a loop over their digits would
//! mispredict its end each time. Here `-12.5` is one word. Shifts take out its sign and its point, three
//! multiplications turn the digits into 125, and one division by 10 gives the float. That is rounded correctly, since
//! both operands are exact. Any other spelling is left to the caller.

const fn each_byte(byte: u8) -> u64 {
    u64::from_ne_bytes([byte; 8])
}

const POWERS: [f64; 8] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7];

/// Digits with perhaps a minus and a point, and with no leading zero.
pub(super) struct Short {
    minus: bool,
    digits: u32,
    /// The top bit of the byte that held the point, with the last byte highest.
    point: u64,
}

impl Short {
    /// `word` holds `length` bytes of text, from one to eight, with the first lowest.
    #[inline(always)]
    pub fn read(word: u64, length: usize) -> Option<Self> {
        let minus = word as u8 == b'-';
        let (word, length) = (word >> (8 * u32::from(minus)), length - usize::from(minus));
        let values = (word ^ each_byte(b'0')).checked_shl(8 * (8 - length as u32))?;
        let others = values ^ each_byte(b'.' ^ b'0');
        let points = !(((others & each_byte(0x7f)) + each_byte(0x7f)) | others | each_byte(0x7f));
        let point = points & points.wrapping_neg();
        // The digits before the point move up into its place.
        let moved = (point << 1).wrapping_sub(u64::from(point != 0));
        let values = (values & !moved) | ((values << 8) & moved);

        let all_digits = (values.wrapping_add(each_byte(0x80 - 10)) | values) & each_byte(0x80) == 0;
        let leading_zero = (word as u8 == b'0') & (length > 1) & ((word >> 8) as u8 != b'.');
        let only_point = (length == 1) & (point != 0);
        if !all_digits | leading_zero | only_point {
            return None;
        }
        let pairs = (values.wrapping_mul(10 << 8 | 1) >> 8) & 0x00ff_00ff_00ff_00ff;
        let fours = (pairs.wrapping_mul(100 << 16 | 1) >> 16) & 0x0000_ffff_0000_ffff;
        Some(Self { minus, digits: (fours.wrapping_mul(10_000 << 32 | 1) >> 32) as u32, point })
    }

    #[inline(always)]
    pub fn integer(self) -> Option<i64> {
        (self.point == 0).then(|| i64::from(self.digits) * (1 - 2 * i64::from(self.minus)))
    }

    #[inline(always)]
    pub fn float(self) -> f64 {
        // With no point there are 64 leading zeros, which wrap to no decimals.
        let size = f64::from(self.digits) / POWERS[self.point.leading_zeros() as usize / 8 % 8];
        f64::from_bits(size.to_bits() | u64::from(self.minus) << 63)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::Short;

    #[test]
    fn short_numbers_are_read_as_the_standard_library_reads_them() {
        let (mut random, mut taken) = (StdRng::seed_from_u64(0), 0);
        let letters = b"00123456789012345678901234567899..--+e /:\x1e\xae";
        for _ in 0..200_000 {
            let bytes: [u8; 8] = std::array::from_fn(|_| letters[random.random_range(0..letters.len())]);
            let length = random.random_range(1..=8);
            let text = String::from_utf8_lossy(&bytes[..length]);
            let read = || Short::read(u64::from_le_bytes(bytes), length);
            let bare = text.strip_prefix('-').unwrap_or(&text).as_bytes();
            let is_simple = bare.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.')
                && !matches!(bare, [b'0', b'0'..=b'9', ..]);
            let float = text.parse().ok().filter(|_| is_simple);
            assert_eq!(read().map(|short| short.float().to_bits()), float.map(f64::to_bits), "{text}");
            assert_eq!(read().and_then(Short::integer), text.parse().ok().filter(|_| is_simple), "{text}");
            taken += usize::from(float.is_some());
        }
        assert!(taken > 40_000);
    }
}
