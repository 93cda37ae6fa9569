//! Packs the codes of a cell's dimension values into one integer key, so that cells compare as integers.
//!
//! Each column of the key is a *field*, just wide enough for its codes. Two cities of 6 bits and a kind of 2 bits
//! make the key `aaaaaabbbbbbcc`. A [`Layout`] says where each field lies. A key takes as many 64-bit words as it
//! needs, and no field spans two.
//!
//! A roll-up drops fields, and [`Repack`] closes the gaps. Without the second city the key is `aaaaaacc`, and cells
//! that were sorted still are, apart from those low two bits.

use crate::cpu::tuned;

/// The bits that tell `values` codes apart.
pub fn bits_for(values: usize) -> u32 {
    usize::BITS - values.saturating_sub(1).leading_zeros()
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Place {
    pub word: usize,
    pub shift: u32,
    pub bits: u32,
}

impl Place {
    #[inline(always)]
    fn mask(self) -> u64 {
        ((1u128 << self.bits) - 1) as u64
    }

    /// The field's code in each key, as `convert` gives it.
    pub fn codes<T>(self, word: &[u64], convert: impl Fn(u64) -> T) -> Vec<T> {
        let (shift, mask) = (self.shift, self.mask());
        tuned(
            #[inline(always)]
            || word.iter().map(|key| convert(key >> shift & mask)).collect(),
        )
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Layout {
    pub places: Vec<Place>,
    pub words: usize,
}

impl Layout {
    /// `widths` are in bits, at most 32 each, the most significant field first.
    pub fn new(widths: &[u32]) -> Self {
        let (mut places, mut from_last, mut used) = (Vec::new(), 0, 0);
        for &bits in widths.iter().rev() {
            if used + bits > 64 {
                (from_last, used) = (from_last + 1, 0);
            }
            places.push(Place { word: from_last, shift: used.min(63), bits });
            used += bits;
        }
        places.reverse();
        places.iter_mut().for_each(|place| place.word = from_last - place.word);
        Self { places, words: from_last + 1 }
    }

    /// Keys from the codes of the leading fields, one column per field.
    pub fn pack(&self, cells: usize, fields: &[&[u32]]) -> Vec<Vec<u64>> {
        let mut keys = vec![vec![0; cells]; self.words];
        for (place, codes) in self.places.iter().zip(fields) {
            let (word, shift) = (&mut keys[place.word], place.shift);
            tuned(
                #[inline(always)]
                || word.iter_mut().zip(*codes).for_each(|(key, code)| *key |= u64::from(*code) << shift),
            );
        }
        keys
    }
}

/// Turns keys of one layout into keys of some of its fields.
#[derive(Debug, Clone)]
pub struct Repack {
    moves: Vec<(Place, Place)>,
    words: usize,
    /// The low bits in which keys that were sorted no longer are.
    pub(super) unsorted_bits: u32,
}

impl Repack {
    /// `kept` gives, in order, the positions of the fields that stay.
    pub fn new(from: &Layout, kept: &[usize]) -> Self {
        let to = Layout::new(&kept.iter().map(|field| from.places[*field].bits).collect::<Vec<_>>());
        let mut moves: Vec<(Place, Place)> = Vec::new();
        for (old, new) in
            kept.iter().map(|field| from.places[*field]).zip(&to.places).filter(|(old, _)| old.bits > 0)
        {
            let above =
                |high: &Place, low: &Place| high.word == low.word && high.shift == low.shift + low.bits;
            match moves.last_mut() {
                Some((a, b)) if above(a, &old) && above(b, new) => {
                    let bits = a.bits + old.bits;
                    (*a, *b) = (Place { bits, ..old }, Place { bits, ..*new });
                }
                _ => moves.push((old, *new)),
            }
        }
        let in_place = kept.iter().enumerate().take_while(|(position, field)| position == *field).count();
        let unsorted_bits = to.places[in_place..].iter().map(|place| place.bits).sum();
        Self { moves, words: to.words, unsorted_bits }
    }

    pub fn apply(&self, keys: &[Vec<u64>]) -> Vec<Vec<u64>> {
        let word = |word: usize| {
            let mut moves = self.moves.iter().filter(|(_, to)| to.word == word);
            let Some((from, to)) = moves.next() else { return vec![0; keys[0].len()] };
            let mut packed = from.codes(&keys[from.word], |code| code << to.shift);
            for (from, to) in moves {
                let (down, mask, up) = (from.shift, from.mask(), to.shift);
                tuned(
                    #[inline(always)]
                    || {
                        packed
                            .iter_mut()
                            .zip(&keys[from.word])
                            .for_each(|(new, old)| *new |= (old >> down & mask) << up)
                    },
                );
            }
            packed
        };
        (0..self.words).map(word).collect()
    }
}
