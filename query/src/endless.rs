//! Spells the dates and times that have no end.
//!
//! PostgreSQL and DuckDB write `infinity` into Parquet as the greatest number of days or ticks, and `-infinity` as its
//! negative. Those sort rightly, but no calendar has them, and Arrow would print its error in their place.

use arrow::array::{Array, AsArray, StringArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Int64Type, TimeUnit};
use arrow::error::ArrowError;
use arrow::json::writer::{Encoder, EncoderFactory, EncoderOptions, NullableEncoder};
use arrow::util::display::{ArrayFormatter, FormatOptions};

/// The calendar reaches somewhat further than this on both sides.
const SAFE_DAYS: u64 = 200_000 * 365;

/// A column as text, if it has dates or times beyond the calendar. Any but the two infinities is an error.
pub fn spelled(values: &dyn Array) -> Result<Option<StringArray>, ArrowError> {
    let (per_day, infinity) = match values.data_type() {
        DataType::Date32 => (1, i32::MAX.into()),
        DataType::Timestamp(TimeUnit::Second, _) => (86_400, i64::MAX),
        DataType::Timestamp(TimeUnit::Millisecond, _) => (86_400_000, i64::MAX),
        DataType::Timestamp(TimeUnit::Microsecond, _) => (86_400_000_000, i64::MAX),
        _ => return Ok(None),
    };
    let ticks = cast(values, &DataType::Int64)?;
    let ticks = ticks.as_primitive::<Int64Type>();
    if ticks.iter().flatten().all(|ticks| ticks.unsigned_abs() < SAFE_DAYS * per_day) {
        return Ok(None);
    }
    let usual = ArrayFormatter::try_new(values, &FormatOptions::new())?;
    let text = |row: usize, ticks: i64| match ticks {
        _ if ticks >= infinity => Ok("infinity".to_owned()),
        _ if ticks <= -infinity => Ok("-infinity".to_owned()),
        _ => usual.value(row).try_to_string(),
    };
    let texts = ticks.iter().enumerate().map(|(row, ticks)| ticks.map(|ticks| text(row, ticks)).transpose());
    texts.collect::<Result<_, _>>().map(Some)
}

/// Has JSON written with those spellings, also inside lists and structs.
#[derive(Debug)]
pub(crate) struct InJson;

/// Dates hold nothing that JSON escapes.
struct Quoted(StringArray);

impl Encoder for Quoted {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        out.extend([b"\"", self.0.value(row).as_bytes(), b"\""].concat());
    }
}

impl EncoderFactory for InJson {
    fn make_default_encoder<'a>(
        &self,
        _: &'a FieldRef,
        values: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        Ok(spelled(values)?
            .map(|texts| NullableEncoder::new(Box::new(Quoted(texts)), values.nulls().cloned())))
    }
}
