//! PostgreSQL's patterns for times, as in `to_char(started, 'FMMonth DD, YYYY')`, which gives `March 01, 2024`.
//!
//! A pattern with a `%` is DataFusion's, and goes to its `to_char`. That would give any other pattern back unchanged.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, StringArray};
use arrow::compute::kernels::zip::zip;
use arrow::compute::{cast, nullif};
use arrow::datatypes::{DataType, Field, TimeUnit};
use chrono::{DateTime, Datelike, FixedOffset, Timelike};
use datafusion::common::{exec_err, plan_err};
use datafusion::error::Result;
use datafusion::functions::datetime;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs};

use super::calendar::{clocks, moment};
use super::numbers::format_numbers;
use super::simple::{Last, Simple, is_text};

type Time = DateTime<FixedOffset>;

#[derive(Clone, Copy)]
enum Shown {
    /// With zeros before it up to a width.
    Number(usize, fn(&Time) -> i64),
    /// In the letter case of the pattern, and with spaces after it up to a width.
    Name(usize),
    Offset,
}

use Shown::{Name, Number, Offset};

/// Each field, before any other that begins it. In the middle is chrono's pattern, where it has one.
const FIELDS: &[(&str, &str, Shown)] = &[
    ("HH24", "%H", Number(2, |time| time.hour().into())),
    ("HH12", "%I", Number(2, |time| time.hour12().1.into())),
    ("HH", "%I", Number(2, |time| time.hour12().1.into())),
    ("MI", "%M", Number(2, |time| time.minute().into())),
    ("SSSSS", "", Number(1, |time| time.num_seconds_from_midnight().into())),
    ("SSSS", "", Number(1, |time| time.num_seconds_from_midnight().into())),
    ("SS", "%S", Number(2, |time| time.second().into())),
    ("MS", "%3f", Number(3, |time| time.timestamp_subsec_millis().into())),
    ("US", "%6f", Number(6, |time| time.timestamp_subsec_micros().into())),
    ("FF1", "", Number(1, |time| (time.timestamp_subsec_millis() / 100).into())),
    ("FF2", "", Number(2, |time| (time.timestamp_subsec_millis() / 10).into())),
    ("FF3", "%3f", Number(3, |time| time.timestamp_subsec_millis().into())),
    ("FF4", "", Number(4, |time| (time.timestamp_subsec_micros() / 100).into())),
    ("FF5", "", Number(5, |time| (time.timestamp_subsec_micros() / 10).into())),
    ("FF6", "%6f", Number(6, |time| time.timestamp_subsec_micros().into())),
    ("AM", "%p", Name(0)),
    ("PM", "%p", Name(0)),
    ("YYYY", "%Y", Number(4, |time| time.year().into())),
    ("YYY", "", Number(3, |time| (time.year() % 1000).into())),
    ("YY", "%y", Number(2, |time| (time.year() % 100).into())),
    ("IYYY", "%G", Number(4, |time| time.iso_week().year().into())),
    ("IYY", "", Number(3, |time| (time.iso_week().year() % 1000).into())),
    ("IY", "%g", Number(2, |time| (time.iso_week().year() % 100).into())),
    ("IW", "%V", Number(2, |time| time.iso_week().week().into())),
    (
        "IDDD",
        "",
        Number(3, |time| (7 * time.iso_week().week0() + time.weekday().number_from_monday()).into()),
    ),
    ("ID", "%u", Number(1, |time| time.weekday().number_from_monday().into())),
    ("MONTH", "%B", Name(9)),
    ("MON", "%b", Name(0)),
    ("MM", "%m", Number(2, |time| time.month().into())),
    ("DAY", "%A", Name(9)),
    ("DY", "%a", Name(0)),
    ("DDD", "%j", Number(3, |time| time.ordinal().into())),
    ("DD", "%d", Number(2, |time| time.day().into())),
    ("D", "", Number(1, |time| time.weekday().number_from_sunday().into())),
    ("WW", "", Number(2, |time| (time.ordinal0() / 7 + 1).into())),
    ("W", "", Number(1, |time| (time.day0() / 7 + 1).into())),
    ("CC", "", Number(2, |time| ((time.year() + 99) / 100).into())),
    ("J", "", Number(1, |time| i64::from(time.num_days_from_ce()) + 1_721_425)),
    ("Q", "", Number(1, |time| time.quarter().into())),
    ("OF", "%#z", Offset),
    ("Y", "", Number(1, |time| (time.year() % 10).into())),
    ("I", "", Number(1, |time| (time.iso_week().year() % 10).into())),
];
const UNSUPPORTED: [&str; 9] = ["Y,YYY", "A.M.", "P.M.", "A.D.", "B.C.", "AD", "BC", "RM", "TZ"];

enum Piece<'a> {
    Text(&'a str),
    Field { written: &'a str, chrono: &'static str, shown: Shown, padded: bool, ordinal: Option<&'a str> },
}

/// Takes `word` off the front of `rest`, if it stands there in upper or lower case, or with a capital if it `is_name`.
fn eat<'a>(rest: &mut &'a str, word: &str, is_name: bool) -> Option<&'a str> {
    let (start, after) =
        rest.split_at_checked(word.len()).filter(|(start, _)| start.eq_ignore_ascii_case(word))?;
    let lower_from = usize::from(is_name);
    (start == word || !start[lower_from..].contains(char::is_uppercase)).then(|| *rest = after)?;
    Some(start)
}

fn pieces(pattern: &str) -> Result<Vec<Piece<'_>>> {
    let (mut rest, mut pieces) = (pattern, Vec::new());
    while let Some(first) = rest.chars().next() {
        if let Some(quoted) = rest.strip_prefix('"') {
            let (text, after) = quoted.split_once('"').unwrap_or((quoted, ""));
            pieces.push(Piece::Text(text));
            rest = after;
            continue;
        }
        let padded = ["FM", "TM"].iter().all(|prefix| eat(&mut rest, prefix, false).is_none());
        if let Some(word) = UNSUPPORTED.iter().find_map(|word| eat(&mut rest, word, false)) {
            return exec_err!(
                "`{word}` in the pattern '{pattern}' is not supported; put plain text in double quotes"
            );
        }
        let field = FIELDS.iter().find_map(|(word, chrono, shown)| {
            let written = eat(&mut rest, word, matches!(shown, Name(_)) && *chrono != "%p")?;
            let ordinal = eat(&mut rest, "TH", false);
            Some(Piece::Field { written, chrono, shown: *shown, padded, ordinal })
        });
        match field {
            Some(field) => pieces.push(field),
            None if padded => {
                let (text, after) = rest.split_at(first.len_utf8());
                pieces.push(Piece::Text(text));
                rest = after;
            }
            None => {}
        }
    }
    Ok(pieces)
}

/// The same pattern for `to_date` and `to_timestamp`, which read chrono's.
pub(super) fn for_reading(pattern: &str) -> Result<String> {
    let mut translated = String::new();
    for piece in pieces(pattern)? {
        translated += match piece {
            Piece::Text(text) => text,
            Piece::Field { chrono: "", written, .. } | Piece::Field { ordinal: Some(written), .. } => {
                return plan_err!("reading `{written}` in the pattern '{pattern}' is not supported");
            }
            Piece::Field { chrono, .. } => chrono,
        };
    }
    // A fraction may have fewer digits.
    Ok(translated.replace(".%3f", "%.f").replace(".%6f", "%.f"))
}

/// The fields that chrono needs beside those of its `pattern`, and their first values. `2024-02` means the 1st.
pub(super) fn left_out(pattern: &str) -> (String, String) {
    let has = |fields: &[&str]| fields.iter().any(|field| pattern.contains(field));
    let by_month = !has(&["%j", "%V"]);
    let fields = [
        (by_month && !has(&["%m", "%b", "%B"]), " %m", " 1"),
        (by_month && !has(&["%d"]), " %d", " 1"),
        (has(&["%V"]) && !has(&["%u"]), " %u", " 1"),
        (has(&["%H", "%I"]) && !has(&["%M"]), " %M", " 0"),
    ];
    fields.into_iter().filter(|(is_missing, ..)| *is_missing).map(|(_, field, first)| (field, first)).unzip()
}

fn format(time: &Time, pieces: &[Piece]) -> String {
    let mut text = String::new();
    for piece in pieces {
        // Writing to a string cannot fail.
        let _ = match *piece {
            Piece::Text(plain) => text.write_str(plain),
            Piece::Field { shown: Number(width, of), padded, ordinal, chrono, .. } => {
                let width = if padded || chrono.ends_with('f') { width } else { 0 };
                let suffix = ordinal.map(|written| in_case_of(written, ordinal_suffix(of(time))));
                write!(text, "{:0width$}{}", of(time), suffix.unwrap_or_default())
            }
            Piece::Field { shown: Name(width), written, chrono, padded, .. } => {
                let width = if padded { width } else { 0 };
                write!(text, "{:width$}", in_case_of(written, &time.format(chrono).to_string()))
            }
            Piece::Field { shown: Offset, .. } => {
                text.write_str(time.format("%:z").to_string().trim_end_matches(":00"))
            }
        };
    }
    text
}

fn ordinal_suffix(number: i64) -> &'static str {
    match (number % 100, number % 10) {
        (11..=13, _) => "th",
        (_, 1) => "st",
        (_, 2) => "nd",
        (_, 3) => "rd",
        _ => "th",
    }
}

fn in_case_of(written: &str, name: &str) -> String {
    match (written.contains(char::is_uppercase), written.contains(char::is_lowercase)) {
        (true, true) => name.to_owned(),
        (true, false) => name.to_uppercase(),
        (false, _) => name.to_lowercase(),
    }
}

pub(super) fn to_char() -> Simple {
    let types = |types: &[DataType]| {
        let [value, pattern] = types else { return None };
        let value = match value {
            DataType::Interval(_) => return None,
            _ if is_text(value) => DataType::Timestamp(TimeUnit::Nanosecond, None),
            _ => (value.is_temporal() || value.is_numeric()).then(|| value.clone())?,
        };
        is_text(pattern).then_some((vec![value, DataType::Utf8], DataType::Utf8))
    };
    let usage =
        "to_char is supported for a time or a number and a pattern, as in to_char(started, 'YYYY-MM')";
    Simple::new("to_char", usage, types, format_all)
}

fn format_all(args: &[ArrayRef]) -> Result<ArrayRef> {
    let (values, patterns) = (&args[0], args[1].as_string::<i32>());
    if values.data_type().is_numeric() {
        return format_numbers(values, patterns);
    }
    let is_duration = matches!(values.data_type(), DataType::Duration(_));
    let is_theirs = |pattern: &str| match is_duration {
        true => {
            !["HH", "MI", "SS", "DD"].iter().any(|field| pattern.to_uppercase().contains(field))
                || pattern.contains('%')
        }
        false => pattern.contains('%'),
    };
    let ours = BooleanArray::from_unary(patterns, |pattern| !is_theirs(pattern));
    match ours.true_count() {
        0 => by_datafusion(values, &args[1]),
        _ if is_duration => {
            exec_err!("to_char on an interval is not supported; use extract(hour FROM …) and its like")
        }
        all if all == ours.len() => by_postgresql(values, patterns),
        _ => {
            let theirs = by_datafusion(values, &nullif(patterns, &ours)?)?;
            let patterns = nullif(patterns, &arrow::compute::not(&ours)?)?;
            Ok(zip(&ours, &by_postgresql(values, patterns.as_string())?, &theirs)?)
        }
    }
}

fn by_datafusion(values: &ArrayRef, patterns: &ArrayRef) -> Result<ArrayRef> {
    // It is far quicker with one pattern.
    let texts = patterns.as_string::<i32>();
    let pattern = match itertools::Itertools::all_equal_value(&mut texts.iter()) {
        Ok(Some(pattern)) => ColumnarValue::Scalar(pattern.into()),
        _ => ColumnarValue::Array(patterns.clone()),
    };
    let field = |array: &ArrayRef| Arc::new(Field::new("", array.data_type().clone(), true));
    let args = ScalarFunctionArgs {
        args: vec![ColumnarValue::Array(values.clone()), pattern],
        arg_fields: vec![field(values), field(patterns)],
        number_rows: values.len(),
        return_field: field(patterns),
        config_options: CONFIG.clone(),
    };
    datetime::to_char().invoke_with_args(args)?.into_array(values.len())
}

static CONFIG: std::sync::LazyLock<Arc<datafusion::config::ConfigOptions>> =
    std::sync::LazyLock::new(Arc::default);

fn by_postgresql(values: &ArrayRef, patterns: &StringArray) -> Result<ArrayRef> {
    let times = match moment(values.data_type()) {
        Some(kind) => cast(values, &kind)?,
        // A time of day, on the first day of 1970.
        None => {
            let micros = cast(&cast(values, &DataType::Time64(TimeUnit::Microsecond))?, &DataType::Int64)?;
            cast(&micros, &DataType::Timestamp(TimeUnit::Microsecond, None))?
        }
    };
    let mut last = Last::new();
    let rows = clocks(&times)?.into_iter().zip(patterns).map(|row| {
        let (Some(time), Some(pattern)) = row else { return Ok(None) };
        Ok(Some(format(&time, last.read(pattern, pieces)?)))
    });
    Ok(Arc::new(rows.collect::<Result<StringArray>>()?))
}
