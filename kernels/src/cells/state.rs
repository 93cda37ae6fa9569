//! A column of mergeable states, one per cell.
//!
//! A maximum is kept as the minimum of inverted values. A column counts its NULLs rather than its values, so
//! that in the usual case there is nothing to hold or add.

use graphcube_error::Result;

use crate::set::Set;
use crate::sketch::{Distinct, Quantiles, Sketch};
use crate::wire::{Reader, garbled, put_bytes, put_integers};

/// The default value changes nothing when it is merged.
pub(super) trait Merge: Clone + Default {
    fn merge(&mut self, other: &Self);
    fn pack(column: &[Self], out: &mut Vec<u8>);
    fn unpack(reader: &mut Reader, cells: usize) -> Result<Vec<Self>>;
    fn bytes(column: &[Self]) -> usize {
        size_of_val(column)
    }
}

#[derive(Debug, Clone, Default)]
pub enum States {
    /// Every cell has the default.
    #[default]
    Zero,
    /// Used only where no sum can leave the range.
    Narrow(Vec<i64>),
    Wide(Vec<i128>),
    Float(Vec<f64>),
    Least(Vec<Least>),
    LeastWide(Vec<LeastWide>),
    /// Values in Arrow's row format, which compares as they do.
    LeastRow(Vec<Option<Box<[u8]>>>),
    Moments(Vec<Moments>),
    Distinct(Vec<Distinct>),
    Quantiles(Vec<Quantiles>),
    Sets(Vec<Set>),
}

/// Evaluates `$body` for whichever column this is. `$wrap` makes another of its kind.
macro_rules! with_column {
    ($states:expr, $zero:expr, |$column:ident, $wrap:pat_param| $body:expr) => {
        with_column!(@ $states, $zero, $column, $wrap, $body, Narrow Wide Float Least LeastWide LeastRow Moments Distinct Quantiles Sets)
    };
    (@ $states:expr, $zero:expr, $column:ident, $wrap:pat_param, $body:expr, $($kind:ident)*) => {
        match $states {
            States::Zero => $zero,
            $(States::$kind($column) => { let $wrap = States::$kind; $body })*
        }
    };
}

/// Evaluates `$body` for two columns of one kind.
macro_rules! with_columns {
    ($pair:expr, |$a:ident, $b:ident| $body:expr) => {
        with_columns!(@ $pair, $a, $b, $body, Narrow Wide Float Least LeastWide LeastRow Moments Distinct Quantiles Sets)
    };
    (@ $pair:expr, $a:ident, $b:ident, $body:expr, $($kind:ident)*) => {
        match $pair {
            $((States::$kind($a), States::$kind($b)) => $body,)*
            (_, other) => debug_assert!(matches!(other, States::Zero), "columns of one state differ in kind"),
        }
    };
}

impl States {
    pub fn bytes(&self) -> usize {
        with_column!(self, 0, |column, _| Merge::bytes(column))
    }

    pub fn widen(&mut self) {
        if let Self::Narrow(sums) = self {
            *self = Self::Wide(sums.iter().map(|sum| i128::from(*sum)).collect());
        }
    }

    /// Only for sums that are known to fit.
    pub fn narrow(&mut self) {
        if let Self::Wide(sums) = self {
            *self = Self::Narrow(sums.iter().map(|sum| *sum as i64).collect());
        }
    }

    /// Makes this a column of `cells` states of `other`'s kind. Sums only ever go from narrow to wide.
    pub(super) fn conform(&mut self, cells: usize, other: &Self) {
        match (&*self, other) {
            (Self::Zero, _) => *self = with_column!(other, Self::Zero, |_column, wrap| wrap(Vec::new())),
            (Self::Narrow(_), Self::Wide(_)) => self.widen(),
            _ => {}
        }
        with_column!(self, (), |column, _| column.resize(cells, Default::default()));
    }

    /// Merges each of `other`'s states into the cell that `targets` names, of `cells` in all.
    pub fn merge(&mut self, cells: usize, targets: &[u32], other: &Self) {
        self.conform(cells, other);
        with_columns!((self, other), |ours, theirs| {
            let ours = &mut ours[..];
            targets.iter().zip(theirs).for_each(|(target, state)| ours[*target as usize].merge(state));
        });
    }

    /// Merges each of `other`'s states into the one at its own position, of `cells` in all.
    pub fn merge_all(&mut self, cells: usize, other: &Self) {
        self.conform(cells, other);
        with_columns!((self, other), |ours, theirs| ours
            .iter_mut()
            .zip(theirs)
            .for_each(|(a, b)| a.merge(b)));
    }

    /// Makes each state that of its values taken so many `times`, which is at least once. Sums must have room for that.
    pub fn repeat(&mut self, times: &[i64]) {
        fn each<T>(column: &mut [T], times: &[i64], repeat: impl Fn(&mut T, i64)) {
            column.iter_mut().zip(times).for_each(|(state, times)| repeat(state, *times));
        }
        match self {
            Self::Narrow(sums) => each(sums, times, |sum, times| *sum *= times),
            Self::Wide(sums) => each(sums, times, |sum, times| *sum = sum.wrapping_mul(times.into())),
            Self::Float(sums) => each(sums, times, |sum, times| *sum *= times as f64),
            Self::Moments(moments) => each(moments, times, |moments, times| {
                (moments.count, moments.m2) = (moments.count * times as f64, moments.m2 * times as f64);
            }),
            Self::Quantiles(sketches) => each(sketches, times, |sketch, times| sketch.repeat(times as u64)),
            Self::Zero | Self::Least(_) | Self::LeastWide(_) | Self::LeastRow(_) | Self::Distinct(_) => {}
            Self::Sets(_) => {}
        }
    }

    /// Puts `other`'s `more` states after this column's `held`.
    pub fn append(&mut self, held: usize, other: &Self, more: usize) {
        self.conform(held, other);
        with_columns!((&mut *self, other), |ours, theirs| ours.extend_from_slice(theirs));
        self.conform(held + more, other);
    }

    #[expect(clippy::clone_on_copy, reason = "only some kinds are Copy")]
    pub fn take(&self, rows: &[u32]) -> Self {
        with_column!(self, Self::Zero, |column, wrap| wrap(
            rows.iter().map(|row| column[*row as usize].clone()).collect()
        ))
    }

    pub(super) fn pack(&self, out: &mut Vec<u8>) {
        out.push(match self {
            Self::Zero => 0,
            Self::Narrow(_) => 1,
            Self::Wide(_) => 2,
            Self::Float(_) => 3,
            Self::Least(_) => 4,
            Self::LeastRow(_) => 5,
            Self::Moments(_) => 6,
            Self::Distinct(_) => 7,
            Self::Quantiles(_) => 8,
            Self::LeastWide(_) => 9,
            Self::Sets(_) => 10,
        });
        with_column!(self, (), |column, _| Merge::pack(column, out));
    }

    pub(super) fn unpack(reader: &mut Reader, cells: usize) -> Result<Self> {
        Ok(match reader.number()? {
            0 => Self::Zero,
            1 => Self::Narrow(Merge::unpack(reader, cells)?),
            2 => Self::Wide(Merge::unpack(reader, cells)?),
            3 => Self::Float(Merge::unpack(reader, cells)?),
            4 => Self::Least(Merge::unpack(reader, cells)?),
            5 => Self::LeastRow(Merge::unpack(reader, cells)?),
            6 => Self::Moments(Merge::unpack(reader, cells)?),
            7 => Self::Distinct(Merge::unpack(reader, cells)?),
            8 => Self::Quantiles(Merge::unpack(reader, cells)?),
            9 => Self::LeastWide(Merge::unpack(reader, cells)?),
            10 => Self::Sets(Merge::unpack(reader, cells)?),
            _ => return Err(garbled()),
        })
    }
}

impl Merge for i64 {
    fn merge(&mut self, other: &Self) {
        *self += other;
    }
    fn pack(column: &[Self], out: &mut Vec<u8>) {
        put_integers(out, column, |value| *value);
    }
    fn unpack(reader: &mut Reader, cells: usize) -> Result<Vec<Self>> {
        reader.integers(cells, |value| value)
    }
}

impl Merge for i128 {
    /// A sum that could leave 38 digits is never stored, so it may wrap here.
    fn merge(&mut self, other: &Self) {
        *self = self.wrapping_add(*other);
    }
    fn pack(column: &[Self], out: &mut Vec<u8>) {
        put_integers(out, column, |value| (value >> 64) as i64);
        put_integers(out, column, |value| *value as i64);
    }
    fn unpack(reader: &mut Reader, cells: usize) -> Result<Vec<Self>> {
        let (high, low) = (reader.integers(cells, i128::from)?, reader.integers(cells, |low| low as u64)?);
        Ok(high.into_iter().zip(low).map(|(high, low)| high << 64 | i128::from(low)).collect())
    }
}

impl Merge for f64 {
    fn merge(&mut self, other: &Self) {
        *self += other;
    }
    fn pack(column: &[Self], out: &mut Vec<u8>) {
        put_integers(out, column, |value| value.to_bits() as i64);
    }
    fn unpack(reader: &mut Reader, cells: usize) -> Result<Vec<Self>> {
        reader.integers(cells, |bits| f64::from_bits(bits as u64))
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Least(pub i64);

impl Default for Least {
    fn default() -> Self {
        Self(i64::MAX)
    }
}

impl Merge for Least {
    fn merge(&mut self, other: &Self) {
        self.0 = self.0.min(other.0);
    }
    fn pack(column: &[Self], out: &mut Vec<u8>) {
        put_integers(out, column, |value| value.0);
    }
    fn unpack(reader: &mut Reader, cells: usize) -> Result<Vec<Self>> {
        reader.integers(cells, Self)
    }
}

/// For decimals of more than 18 digits.
#[derive(Debug, Clone, Copy)]
pub struct LeastWide(pub i128);

impl Default for LeastWide {
    fn default() -> Self {
        Self(i128::MAX)
    }
}

impl Merge for LeastWide {
    fn merge(&mut self, other: &Self) {
        self.0 = self.0.min(other.0);
    }
    fn pack(column: &[Self], out: &mut Vec<u8>) {
        i128::pack(&column.iter().map(|least| least.0).collect::<Vec<_>>(), out);
    }
    fn unpack(reader: &mut Reader, cells: usize) -> Result<Vec<Self>> {
        Ok(i128::unpack(reader, cells)?.into_iter().map(Self).collect())
    }
}

impl Merge for Option<Box<[u8]>> {
    fn merge(&mut self, other: &Self) {
        if other.is_some() && (self.is_none() || other < self) {
            self.clone_from(other);
        }
    }
    fn pack(column: &[Self], out: &mut Vec<u8>) {
        column.iter().for_each(|row| put_bytes(out, row.as_deref().unwrap_or_default()));
    }
    fn unpack(reader: &mut Reader, cells: usize) -> Result<Vec<Self>> {
        (0..cells).map(|_| Ok(Some(reader.bytes()?).filter(|row| !row.is_empty()).map(Box::from))).collect()
    }
    fn bytes(column: &[Self]) -> usize {
        size_of_val(column) + column.iter().flatten().map(|row| row.len()).sum::<usize>()
    }
}

/// What a variance needs. Sums of squares would cancel where values lie far from zero.
#[derive(Debug, Clone, Copy, Default)]
pub struct Moments {
    pub count: f64,
    pub mean: f64,
    /// The sum of squared distances from the mean.
    pub m2: f64,
}

impl Moments {
    /// By the formula of Chan, Golub and LeVeque.
    pub fn add(&mut self, other: &Self) {
        if other.count > 0.0 {
            let (distance, share) = (other.mean - self.mean, other.count / (self.count + other.count));
            self.m2 += other.m2 + self.count * share * distance * distance;
            self.mean += distance * share;
            self.count += other.count;
        }
    }
}

impl Merge for Moments {
    fn merge(&mut self, other: &Self) {
        self.add(other);
    }
    fn pack(column: &[Self], out: &mut Vec<u8>) {
        put_integers(out, column, |moments| moments.count as i64);
        put_integers(out, column, |moments| moments.mean.to_bits() as i64);
        put_integers(out, column, |moments| moments.m2.to_bits() as i64);
    }
    fn unpack(reader: &mut Reader, cells: usize) -> Result<Vec<Self>> {
        let counts = reader.integers(cells, |count| count as f64)?;
        let columns = itertools::izip!(counts, f64::unpack(reader, cells)?, f64::unpack(reader, cells)?);
        Ok(columns.map(|(count, mean, m2)| Self { count, mean, m2 }).collect())
    }
}

impl<const QUANTILES: bool> Merge for Sketch<QUANTILES> {
    fn merge(&mut self, other: &Self) {
        Sketch::merge(self, other);
    }
    fn pack(column: &[Self], out: &mut Vec<u8>) {
        column.iter().for_each(|sketch| put_bytes(out, &sketch.to_bytes()));
    }
    fn unpack(reader: &mut Reader, cells: usize) -> Result<Vec<Self>> {
        (0..cells).map(|_| Self::from_bytes(reader.bytes()?)).collect()
    }
    fn bytes(column: &[Self]) -> usize {
        column.iter().map(Sketch::bytes).sum()
    }
}

impl Merge for Set {
    fn merge(&mut self, other: &Self) {
        Set::merge(self, other);
    }
    fn pack(column: &[Self], out: &mut Vec<u8>) {
        column.iter().for_each(|set| put_bytes(out, &set.to_bytes()));
    }
    fn unpack(reader: &mut Reader, cells: usize) -> Result<Vec<Self>> {
        (0..cells).map(|_| Self::from_bytes(reader.bytes()?)).collect()
    }
    fn bytes(column: &[Self]) -> usize {
        column.iter().map(Set::bytes).sum()
    }
}
