//! The types that text can be read as, and how each widens to the next.
//!
//! A column gets the narrowest type that holds every cell with nothing lost:
//!
//! ```text
//! 1, 2            integer
//! 1, 2.5          float
//! 1, 007          text, since a number would lose the zeros
//! 1, NA           text, unless the spec's `nulls` has that mark
//! ```

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, NullArray, NullBufferBuilder, PrimitiveArray};
use arrow::compute::kernels::cast_utils::{Parser, string_to_datetime};
use arrow::datatypes::*;
use graphcube_kernels::cpu::tuned;
use graphcube_planner::names;
use serde::{Deserialize, Serialize};

use super::Settings;
use super::digits::Short;
use super::texts::{Span, Texts};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum TextType {
    /// No value yet.
    Empty,
    Boolean,
    Integer,
    /// An integer beyond 64 bits, which a float would round.
    Huge,
    Float,
    Date,
    Timestamp,
    /// A time with an offset, held in UTC.
    Instant,
    Time,
    Text,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Use {
    Any,
    /// Integers or text, so that `1.10` and `1.1` stay two ids.
    Key,
    /// `007` and `+7` are numbers here.
    Number,
}

impl Use {
    pub fn of(name: &str, settings: &Settings) -> Self {
        let among = |list: &[String]| list.iter().any(|other| names::same(other, name));
        match (settings.keys.len(), among(&settings.keys)) {
            (1, true) => Self::Key,
            (_, false) if among(&settings.numbers) => Self::Number,
            _ => Self::Any,
        }
    }
}

use TextType::*;

const ALL: [TextType; 10] = [Empty, Boolean, Integer, Huge, Float, Date, Timestamp, Instant, Time, Text];

impl TextType {
    pub fn arrow(self) -> DataType {
        match self {
            Empty => DataType::Null,
            Boolean => DataType::Boolean,
            Integer => DataType::Int64,
            Huge => DataType::Decimal128(38, 0),
            Float => DataType::Float64,
            Date => DataType::Date32,
            Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Instant => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
            Time => DataType::Time64(TimeUnit::Microsecond),
            Text => DataType::Utf8,
        }
    }

    pub fn from_arrow(data_type: &DataType) -> Option<Self> {
        if data_type.is_string() {
            Some(Text)
        } else {
            ALL.into_iter().find(|known| known.arrow() == *data_type)
        }
    }

    /// The narrowest type of all these values.
    pub fn of<'a>(values: impl IntoIterator<Item = &'a str>) -> Self {
        values.into_iter().fold(Empty, |known, value| known.join(Self::of_value(value, Use::Any)))
    }

    pub fn is_number(self) -> bool {
        matches!(self, Integer | Huge | Float)
    }

    /// The narrowest type that holds both.
    #[must_use]
    pub fn join(self, other: Self) -> Self {
        match (self.min(other), self.max(other)) {
            (Empty, wider) | (Integer | Huge, wider @ (Huge | Float)) | (Date, wider @ Timestamp) => wider,
            (a, b) if a == b => a,
            _ => Text,
        }
    }

    fn of_value(value: &str, used_as: Use) -> Self {
        let cell = Texts { text: value, spans: &[Span::new(0, value.len())] };
        ALL.into_iter().find(|candidate| candidate.parse(cell, used_as).is_ok()).unwrap_or(Text)
    }

    /// A strictly wider type, given a value that this one does not hold.
    pub(super) fn widen(self, value: &str, used_as: Use) -> Self {
        Some(self.join(Self::of_value(value, used_as))).filter(|wider| *wider != self).unwrap_or(Text)
    }

    /// Whether some type but text holds all the cells.
    pub(super) fn any_holds(cells: Texts, used_as: Use) -> bool {
        ALL.into_iter().any(|candidate| candidate != Text && candidate.parse(cells, used_as).is_ok())
    }

    /// The cells as this type, or the position of the first that is not of it.
    pub(super) fn parse(self, cells: Texts, used_as: Use) -> Result<ArrayRef, usize> {
        fn each<T, A: FromIterator<Option<T>>>(
            cells: Texts,
            read: impl Fn(&str) -> Option<T>,
        ) -> Result<A, usize> {
            let cell = |row| match cells.value(row).trim_ascii() {
                "" => Ok(None),
                text => read(text).map(Some).ok_or(row),
            };
            (0..cells.len()).map(cell).collect()
        }
        /// `quick` gives what `read` would for the short numbers that it takes.
        fn number<T: ArrowPrimitiveType>(
            cells: Texts,
            data_type: TextType,
            quick: impl Fn(Span) -> Option<T::Native>,
            read: impl Fn(&str) -> Option<T::Native>,
        ) -> Result<ArrayRef, usize> {
            let mut values = vec![T::Native::default(); cells.len()];
            let mut nulls = NullBufferBuilder::new(cells.len());
            tuned(
                #[inline(always)]
                || {
                    for (row, (span, value)) in cells.spans.iter().zip(&mut values).enumerate() {
                        *value = match quick(*span) {
                            Some(short) => short,
                            None => match cells.value(row).trim_ascii() {
                                "" => {
                                    nulls.append_n_non_nulls(row - nulls.len());
                                    nulls.append_null();
                                    continue;
                                }
                                text => read(text).ok_or(row)?,
                            },
                        };
                    }
                    Ok::<_, usize>(())
                },
            )?;
            nulls.append_n_non_nulls(cells.len() - nulls.len());
            Ok(Arc::new(
                PrimitiveArray::<T>::new(values.into(), nulls.finish()).with_data_type(data_type.arrow()),
            ))
        }
        fn primitive<T: ArrowPrimitiveType>(
            cells: Texts,
            data_type: TextType,
            read: impl Fn(&str) -> Option<T::Native>,
        ) -> Result<ArrayRef, usize> {
            number::<T>(cells, data_type, |_| None, read)
        }
        let short = |span: Span| Short::read(cells.word(span)?, span.len());
        let plain = |text: &str| used_as == Use::Number || is_plain_number(text);
        let allowed = used_as != Use::Key || matches!(self, Integer | Text);
        match if allowed { self } else { Empty } {
            Empty => each::<(), Vec<_>>(cells, |_| None).map(|nulls| match self {
                Empty => Arc::new(NullArray::new(nulls.len())) as ArrayRef,
                _ => arrow::array::new_null_array(&self.arrow(), nulls.len()),
            }),
            Boolean => {
                let read = |text: &str| {
                    [false, true]
                        .into_iter()
                        .find(|b| text.eq_ignore_ascii_case(["false", "true"][*b as usize]))
                };
                Ok(Arc::new(each::<_, BooleanArray>(cells, read)?))
            }
            Integer => number::<Int64Type>(
                cells,
                self,
                |span| short(span)?.integer(),
                |text| integer(text).filter(|_| plain(text)),
            ),
            Huge => primitive::<Decimal128Type>(cells, self, |text| {
                text.parse().ok().filter(|value: &i128| plain(text) && value.unsigned_abs() < 10u128.pow(38))
            }),
            Float => number::<Float64Type>(
                cells,
                self,
                |span| short(span).map(Short::float),
                |text| text.parse().ok().filter(|value: &f64| value.is_finite() && plain(text)),
            ),
            Date => primitive::<Date32Type>(cells, self, |text| {
                Date32Type::parse(text).filter(|_| shaped(text, "0000-00-00") && text.len() == 10)
            }),
            Timestamp => primitive::<TimestampMicrosecondType>(cells, self, |text| moment(text, false)),
            Instant => primitive::<TimestampMicrosecondType>(cells, self, |text| moment(text, true)),
            Time => primitive::<Time64MicrosecondType>(cells, self, |text| {
                Time64MicrosecondType::parse(text).filter(|_| shaped(text, "00:00:00"))
            }),
            Text => Ok(Arc::new(cells.to_array())),
        }
    }
}

/// The cells of a column that its file declares as floats, which may be `NaN`, `INF` or `+01.5`.
pub(super) fn declared_floats(cells: Texts) -> Option<ArrayRef> {
    let float = |cell: &str| if cell.is_empty() { Some(None) } else { cell.parse::<f64>().ok().map(Some) };
    let floats: Option<PrimitiveArray<Float64Type>> = cells.iter().map(str::trim_ascii).map(float).collect();
    Some(Arc::new(floats?))
}

/// Reads eight digits at once, and leaves the rare spellings to the standard library.
#[inline]
fn integer(text: &str) -> Option<i64> {
    // Hashed ids are negative half of the time, which no branch could predict.
    let minus = text.starts_with('-');
    match atoi_simd::parse_pos::<u64, false>(&text.as_bytes()[usize::from(minus)..]).map(i64::try_from) {
        Ok(Ok(value)) => Some(value * (1 - 2 * i64::from(minus))),
        _ => text.parse().ok(),
    }
}

/// Leading zeros and a plus sign mark codes and phone numbers, which must keep them.
fn is_plain_number(text: &str) -> bool {
    !matches!(text.as_bytes()[usize::from(text.starts_with('-'))..], [b'+', ..] | [b'0', b'0'..=b'9', ..])
}

/// Whether `text` starts like `shape`, in which 0 stands for any digit.
fn shaped(text: &str, shape: &str) -> bool {
    text.len() >= shape.len()
        && text.bytes().zip(shape.bytes()).all(|(t, s)| if s == b'0' { t.is_ascii_digit() } else { t == s })
}

fn moment(text: &str, with_offset: bool) -> Option<i64> {
    let time = text.get(10..).filter(|_| shaped(text, "0000-00-00"))?;
    let clock = time.trim_start_matches(|c| matches!(c, '0'..='9' | 'T' | 't' | ' ' | ':' | '.'));
    if clock.is_empty() == with_offset {
        return None;
    }
    // Arrow insists on seconds, which ISO 8601 does not.
    let (date_and_clock, offset) = text.split_at(text.len() - clock.len());
    let whole = (date_and_clock.len() == 16).then(|| format!("{date_and_clock}:00{offset}"));
    Some(string_to_datetime(&chrono::Utc, whole.as_deref().unwrap_or(text)).ok()?.timestamp_micros())
}

#[cfg(test)]
mod tests {
    use graphcube_planner::sizes::mix;

    use super::integer;

    #[test]
    fn integers_are_read_as_the_standard_library_reads_them() {
        let edges = [i64::MIN, 0, i64::MAX].map(i128::from).into_iter().flat_map(|edge| edge - 2..edge + 3);
        let numbers = edges.chain((0..2000).map(|seed| i128::from(mix(seed) as i64 >> (seed % 64))));
        for (seed, number) in numbers.enumerate() {
            let plain = number.to_string();
            let mut marred = plain.clone();
            let place = mix(seed as u64) as usize % (plain.len() + 1);
            marred.insert(place, ['-', '+', '0', '9', '/', ':', '.', ' ', 'é'][seed % 9]);
            for text in [&plain[..place], &plain, &marred] {
                assert_eq!(integer(text), text.parse().ok(), "{text}");
            }
        }
    }
}
