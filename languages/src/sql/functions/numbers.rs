//! `sign`, `width_bucket`, and `to_char(1234.5, 'FM9,999.00')`, which gives `1,234.50`.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int32Array, StringArray};
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{DataType, Decimal256Type, Float64Type, Int64Type, i256};
use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::logical_expr::ScalarUDF;
use graphcube_catalog::functions;
use itertools::izip;

use super::simple::{Last, Simple};

functions! { ScalarUDF:
    SIGN = Simple::new(
        "sign",
        "sign takes a number",
        |types| match types {
            [kind] if kind.is_floating() => Some((vec![DataType::Float64], DataType::Float64)),
            [kind] if is_number(kind) => Some((vec![kind.clone()], DataType::Int64)),
            _ => None,
        },
        sign,
    );
    WIDTH_BUCKET = Simple::new(
        "width_bucket",
        "write it like width_bucket(age, 0, 100, 10), with a number, two bounds and a count",
        |types| {
            let [.., count] = types else { return None };
            let wanted = vec![DataType::Float64, DataType::Float64, DataType::Float64, DataType::Int32];
            (types.len() == 4 && types.iter().all(is_number) && !count.is_floating()).then_some((wanted, DataType::Int32))
        },
        width_bucket,
    );
}

fn is_number(kind: &DataType) -> bool {
    kind.is_numeric() || kind.is_null()
}

fn sign(args: &[ArrayRef]) -> Result<ArrayRef> {
    let values = cast(&args[0], &DataType::Float64)?;
    let values = values.as_primitive::<Float64Type>();
    let sign = |value: f64| if value == 0.0 { 0.0 } else { value.signum() };
    Ok(match args[0].data_type() {
        DataType::Float64 => Arc::new(values.unary::<_, Float64Type>(sign)),
        _ => Arc::new(values.unary::<_, Int64Type>(|value| sign(value) as i64)),
    })
}

fn width_bucket(args: &[ArrayRef]) -> Result<ArrayRef> {
    let [values, firsts, lasts] = [0, 1, 2].map(|position| args[position].as_primitive::<Float64Type>());
    let counts: &Int32Array = args[3].as_primitive();
    let rows = izip!(values, firsts, lasts, counts).map(|row| {
        let (Some(value), Some(first), Some(last), Some(count)) = row else { return Ok(None) };
        let buckets = f64::from(count) * (value - first) / (last - first);
        if !(1..i32::MAX).contains(&count) || first == last || buckets.is_nan() {
            return exec_err!("width_bucket needs a count above 0, two bounds that differ, and no NaN");
        }
        Ok(Some(buckets.floor().clamp(-1.0, f64::from(count)) as i32 + 1))
    });
    Ok(Arc::new(rows.collect::<Result<Int32Array>>()?))
}

/// A pattern of `9`, `0`, `,` and `.`, with text such as `$` or `%` around it.
struct Picture<'a> {
    /// With `FM` there are no spaces, and no zeros at the end where there are nines.
    padded: bool,
    before: &'a str,
    whole: &'a str,
    fraction: Option<&'a str>,
    after: &'a str,
}

/// The most digits after the point.
const SCALE: usize = 18;

fn picture(pattern: &str) -> Result<Picture<'_>> {
    let is_digits = |character: char| "90,.GD".contains(character);
    let rest = pattern.strip_prefix("FM").or_else(|| pattern.strip_prefix("fm"));
    let (padded, rest) = (rest.is_none(), rest.unwrap_or(pattern));
    let (before, rest) = rest.split_at(rest.find(is_digits).unwrap_or(rest.len()));
    let (digits, after) = rest.split_at(rest.find(|character| !is_digits(character)).unwrap_or(rest.len()));
    let (whole, fraction) = digits.split_once(['.', 'D']).map_or((digits, None), |(a, b)| (a, Some(b)));
    let is_odd = fraction.is_some_and(|digits| digits.len() > SCALE || digits.contains([',', '.', 'G', 'D']));
    if digits.is_empty()
        || is_odd
        || [before, after].iter().any(|text| text.contains(|c: char| c.is_alphanumeric() || c == '"'))
    {
        return exec_err!(
            "the pattern '{pattern}' is not supported for a number; write one like 'FM9,990.00'"
        );
    }
    Ok(Picture { padded, before, whole, fraction, after })
}

impl Picture<'_> {
    /// `value` has [`SCALE`] digits after its point.
    fn show(&self, value: i256) -> String {
        let places = self.fraction.map_or(0, str::len);
        let unit = i256::from_i128(10).wrapping_pow((SCALE - places) as u32);
        let rounded = (value.wrapping_abs() + unit / i256::from_i128(2)) / unit;
        let digits = format!("{:0>places$}", rounded.to_string());
        let (whole, fraction) = digits.split_at(digits.len() - places);
        let room = self.whole.matches(['9', '0']).count();
        let forced = self.whole.find('0').map_or(0, |zero| self.whole[zero..].matches(['9', '0']).count());
        let whole = format!("{whole:0>forced$}");
        let (mut left, mut shown) = (whole.chars().rev().peekable(), Vec::new());
        for place in self.whole.chars().rev() {
            shown.extend(match place {
                ',' | 'G' if whole.len() > room || left.peek().is_some() => Some(','),
                _ if whole.len() > room => Some('#'),
                _ => left.next(),
            });
        }
        let sign = if value.is_negative() && rounded != i256::ZERO { "-" } else { "" };
        let whole_part = sign.chars().chain(shown.into_iter().rev()).collect::<String>();
        let width = if self.padded { self.whole.len() + 1 } else { 0 };
        let fraction = self.fraction.map(|pattern| {
            let needed = fraction.trim_end_matches('0').len().max(pattern.trim_end_matches('9').len());
            match self.padded {
                _ if whole.len() > room => format!(".{}", "#".repeat(places)),
                true => format!(".{fraction}"),
                false if needed == 0 && whole.is_empty() => "0.".to_owned(),
                false => format!(".{}", &fraction[..needed]),
            }
        });
        format!("{}{whole_part:>width$}{}{}", self.before, fraction.unwrap_or_default(), self.after)
    }
}

pub(super) fn format_numbers(values: &ArrayRef, patterns: &StringArray) -> Result<ArrayRef> {
    // A float goes by its shortest digits, so that 2.675 rounds up.
    let values = if values.data_type().is_floating() { &cast(values, &DataType::Utf8)? } else { values };
    let strict = CastOptions { safe: false, ..Default::default() };
    let values = cast_with_options(values, &DataType::Decimal256(70, SCALE as i8), &strict)?;
    let mut last = Last::new();
    let rows = values.as_primitive::<Decimal256Type>().iter().zip(patterns).map(|row| {
        let (Some(value), Some(pattern)) = row else { return Ok(None) };
        Ok(Some(last.read(pattern, picture)?.show(value)))
    });
    Ok(Arc::new(rows.collect::<Result<StringArray>>()?))
}
