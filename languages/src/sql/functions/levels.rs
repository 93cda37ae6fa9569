//! The built-in levels: `time_level(at, 'month', 'Europe/Zurich')` is `2024-01`, and `bin(37, 10)` is 30.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Date32Array, Int32Array, StringViewBuilder};
use arrow::compute::{cast, try_binary};
use arrow::datatypes::{DataType, Field, FieldRef, Float64Type, Int64Type, TimeUnit};
use arrow::error::ArrowError;
use chrono::{DateTime, Datelike, NaiveDateTime, Offset, TimeZone, Timelike};
use datafusion::common::{ScalarValue, plan_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};
use graphcube_catalog::functions::periods::{FARTHEST_SECOND, Period};
use graphcube_planner::names;
use graphcube_planner::spec::TIME_LEVELS;

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct TimeLevel(Signature);

impl Default for TimeLevel {
    fn default() -> Self {
        Self(Signature::variadic_any(Volatility::Immutable))
    }
}

/// The level, and the zone if there is one.
fn level_and_zone(
    arguments: &[Option<&ScalarValue>],
) -> Result<(&'static str, Option<arrow::array::timezone::Tz>)> {
    let texts: Option<Vec<_>> = arguments.iter().skip(1).map(|value| (*value)?.try_as_str()?).collect();
    let Some([level, zone @ ..]) = texts.as_deref().filter(|texts| texts.len() <= 2) else {
        return plan_err!("write it like time_level(at, 'month') or time_level(at, 'day', 'Europe/Zurich')");
    };
    let level =
        names::resolve("level", level, &TIME_LEVELS).map_err(|error| plan_datafusion_err!("{error}"))?;
    let unknown = |zone| plan_datafusion_err!("unknown time zone `{zone}`; write one like Europe/Zurich");
    Ok((TIME_LEVELS[level], zone.first().map(|zone| zone.parse().map_err(|_| unknown(zone))).transpose()?))
}

impl ScalarUDFImpl for TimeLevel {
    fn name(&self) -> &str {
        "time_level"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        plan_err!("time_level needs its level written out")
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let (level, _) = level_and_zone(args.scalar_arguments)?;
        let given = args.arg_fields[0].data_type();
        if !matches!(given, DataType::Date32 | DataType::Date64 | DataType::Timestamp(..) | DataType::Null) {
            return plan_err!(
                "levels of time need a date or a timestamp, and this is {given}; mend its cells, or CAST it"
            );
        }
        let kind = match level {
            "day" => DataType::Date32,
            "year" | "weekday" | "hour_of_day" => DataType::Int32,
            _ => DataType::Utf8View,
        };
        Ok(Field::new(self.name(), kind, true).into())
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let constants = args
            .args
            .iter()
            .map(|value| if let ColumnarValue::Scalar(value) = value { Some(value) } else { None });
        let (level, zone) = level_and_zone(&constants.collect::<Vec<_>>())?;
        let values = args.args[0].to_array(args.number_rows)?;
        // Ticks of a timestamp count from 1970 in UTC, whatever zone it names. A date is in no zone.
        let (ticks, zone): (fn(i64) -> i64, _) = match values.data_type() {
            DataType::Timestamp(TimeUnit::Second, _) => (|ticks| ticks, zone),
            DataType::Timestamp(TimeUnit::Millisecond, _) => (|ticks| ticks.div_euclid(1_000), zone),
            DataType::Timestamp(TimeUnit::Microsecond, _) => (|ticks| ticks.div_euclid(1_000_000), zone),
            DataType::Timestamp(TimeUnit::Nanosecond, _) => (|ticks| ticks.div_euclid(1_000_000_000), zone),
            DataType::Date64 => (|ticks| ticks.div_euclid(1_000), None),
            _ => (|days| days * 86_400, None),
        };
        // `infinity` must stay later than other times, but falls on no weekday.
        let farthest = Period::named(level).and_then(Period::seconds).map_or(i64::MAX, |_| FARTHEST_SECOND);
        let local = |value: i64| {
            let utc = DateTime::from_timestamp(ticks(value).clamp(-farthest, farthest), 0)?.naive_utc();
            zone.map_or(Some(utc), |zone| utc.checked_add_offset(zone.offset_from_utc_datetime(&utc).fix()))
        };
        let values = cast(&values, &DataType::Int64)?;
        let times = values.as_primitive::<Int64Type>().iter().map(|value| local(value?));
        let number = |of: fn(NaiveDateTime) -> i32| {
            Arc::new(times.clone().map(|time| time.map(of)).collect::<Int32Array>())
        };
        Ok(ColumnarValue::Array(match level {
            "day" => Arc::new(times.map(|time| Some(time?.date().to_epoch_days())).collect::<Date32Array>()),
            "year" => number(|time| time.year()),
            "weekday" => number(|time| time.weekday().number_from_monday() as i32),
            "hour_of_day" => number(|time| time.hour() as i32),
            _ => named(times, level),
        }))
    }
}

/// Names that sort in the order of time. Few differ within a batch, so each is spelled once.
fn named(times: impl Iterator<Item = Option<NaiveDateTime>>, level: &str) -> ArrayRef {
    let (mut names, mut spelled) = (StringViewBuilder::new(), foldhash::HashMap::default());
    let key: fn(NaiveDateTime) -> (i32, u32) = match level {
        "hour" => |time| (time.year(), 24 * time.ordinal() + time.hour()),
        "week" => |time| (time.iso_week().year(), time.iso_week().week()),
        "month" => |time| (time.year(), time.month()),
        _ => |time| (time.year(), time.quarter()),
    };
    for time in times {
        names.append_option(time.map(|time| {
            let (year, part) = key(time);
            &*spelled.entry((year, part)).or_insert_with(|| match level {
                "hour" => time.format("%Y-%m-%d %H:00").to_string(),
                "week" => format!("{year:04}-W{part:02}"),
                "month" => format!("{year:04}-{part:02}"),
                _ => format!("{year:04}-Q{part}"),
            })
        }));
    }
    Arc::new(names.finish())
}

/// The lower bound of a number's bin.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Bin(Signature);

impl Default for Bin {
    fn default() -> Self {
        Self(Signature::user_defined(Volatility::Immutable))
    }
}

impl ScalarUDFImpl for Bin {
    fn name(&self) -> &str {
        "bin"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        let all = |test: fn(&DataType) -> bool| {
            types.len() == 2 && types.iter().all(|kind| test(kind) || kind.is_null())
        };
        match (all(DataType::is_integer), all(DataType::is_numeric)) {
            (true, _) => Ok(vec![DataType::Int64; 2]),
            (_, true) => Ok(vec![DataType::Float64; 2]),
            _ => plan_err!(
                "bin takes a number and a width, as in bin(age, 10); mend the column's cells, or CAST it"
            ),
        }
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (values, widths) =
            (args.args[0].to_array(args.number_rows)?, args.args[1].to_array(args.number_rows)?);
        let unfit = || {
            ArrowError::InvalidArgumentError(
                "a bin's width must be above 0, and its bound in range".to_owned(),
            )
        };
        let whole = |value: i64, width: i64| {
            (width > 0).then(|| value.checked_sub(value.rem_euclid(width))).flatten().ok_or_else(unfit)
        };
        // 0.3 / 0.1 falls just short of 3, and 3 * 0.1 is just above 0.3.
        let fractional = |value: f64, width: f64| {
            let mut scales =
                [1.0, 1e3, 1e6, 1e9, 1e12].into_iter().map(|scale| ((width * scale).round(), scale));
            let (bins, (digits, scale)) = (
                value / width,
                scales.find(|(digits, scale)| digits / scale == width).unwrap_or((width, 1.0)),
            );
            let bins = if (bins - bins.round()).abs() <= 4.0 * f64::EPSILON * bins.abs() {
                bins.round()
            } else {
                bins.floor()
            };
            (width > 0.0).then(|| bins * digits / scale + 0.0).ok_or_else(unfit)
        };
        Ok(ColumnarValue::Array(match values.data_type() {
            DataType::Int64 => Arc::new(try_binary::<_, _, _, Int64Type>(
                values.as_primitive::<Int64Type>(),
                widths.as_primitive::<Int64Type>(),
                whole,
            )?),
            _ => Arc::new(try_binary::<_, _, _, Float64Type>(
                values.as_primitive::<Float64Type>(),
                widths.as_primitive::<Float64Type>(),
                fractional,
            )?),
        }))
    }
}
