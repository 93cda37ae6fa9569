//! The operators and functions that mean something else in Cypher than in DataFusion.
//!
//! `sqrt(-1)` is NaN and no error, `9 IN [3, null]` is null and not false, and `split('', ',')` is `['']` and not
//! `[]`. Each [`Builtin`] computes one of these on whole columns. It checks no types: the lowering has already cast
//! each argument to the type that is listed here. A *witness* is a null that only tells the type of the result.

mod compare;
pub(super) mod durations;
mod lists;
pub(super) mod loops;
mod numbers;
pub(crate) mod structs;
mod text;
pub(super) mod times;

use arrow::array::{ArrayRef, new_null_array};
use arrow::datatypes::{DataType, TimeUnit};
pub(super) use compare::Comparison;
use datafusion::common::{ScalarValue, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};
use durations::Span;
use itertools::Itertools;
pub(super) use numbers::Math;
use times::Reading;

use super::kinds::{DURATION, UTC, item_type, list_of};
use super::syntax::Quantifier;

/// Of the copies that are made at once of a constant list, for the rows of a batch.
const COPIED_BYTES: usize = 16 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Builtin {
    /// Of any two values.
    Compare(Comparison),
    /// Of any value and any list.
    In,
    /// Of one or more values of one type.
    List,
    /// Of two lists of one type.
    Concat,
    /// Of a list and an integer.
    Item,
    Size,
    Reverse,
    /// Of a list and two integers.
    Slice,
    /// Of the first integer, the last, and the step.
    Range,
    /// The indices of a list.
    Places,
    /// Of a list of truth values.
    Quantify(Quantifier),
    /// Whether two lists have an item in common.
    Overlap,
    /// Of a witness, whether there is a struct, and a value for each field.
    Struct,
    /// Of a witness, a struct and the name of a field.
    Field,
    /// Of a witness and any value that [conforms](structs::conform) to it.
    Conform,
    /// Of a list of floats without nulls, and a float.
    PercentileCont,
    /// Of a list without nulls, and a float.
    PercentileDisc,
    /// Of a float.
    Math(Math),
    /// Of two floats.
    Power,
    /// Of a float and an integer.
    RoundTo,
    /// An integer as it is, or an error.
    NotNegative,
    FloatToText,
    TextToFloat,
    /// Of two texts.
    Split,
    /// Of three texts.
    Replace,
    /// From the text of Java's regular expression to that of ours.
    Regex,
    /// Of a text.
    Time(Reading),
    /// Of three integers.
    Date,
    /// Of a timestamp and the name of one of [`times::PARTS`].
    TimePart,
    /// Of four floats: months, days, seconds and nanoseconds.
    Duration,
    TextToDuration,
    /// Of a duration and a float.
    DurationTimes,
    DurationOver,
    /// Of a duration and the name of one of [`durations::PARTS`].
    DurationPart,
    /// In nanoseconds, with months of average length.
    DurationLength,
    /// Of two timestamps without a zone.
    Between(Span),
}

impl Builtin {
    pub fn all() -> impl Iterator<Item = Self> {
        use Builtin::*;
        let of_lists = [In, List, Concat, Item, Size, Reverse, PercentileCont, PercentileDisc];
        let of_nested = [Slice, Range, Places, Overlap, Struct, Field, Conform];
        let of_times = [
            Date,
            TimePart,
            Duration,
            TextToDuration,
            DurationTimes,
            DurationOver,
            DurationPart,
            DurationLength,
        ];
        let quantifiers =
            [Quantifier::All, Quantifier::Any, Quantifier::None, Quantifier::Single].map(Quantify);
        let of_others = [Power, RoundTo, NotNegative, FloatToText, TextToFloat, Split, Replace, Regex];
        let families = Comparison::ALL.map(Compare).into_iter().chain(numbers::Math::ALL.map(Math));
        let families =
            families.chain(Reading::ALL.map(Time)).chain(Span::ALL.map(Between)).chain(quantifiers);
        families.chain(of_lists).chain(of_nested).chain(of_times).chain(of_others)
    }

    /// The executors of a cluster find it by its name, such as `cypher_math_sqrt`.
    pub fn function(self) -> ScalarUDF {
        let name = format!("cypher_{self:?}").to_lowercase().replace('(', "_").replace(')', "");
        Function { builtin: self, name, signature: Signature::variadic_any(Volatility::Immutable) }.into()
    }

    /// A call with constant arguments is computed at once, so that `[1, 2]` is a constant too. If that fails it
    /// stays a call, since it may stand in a branch that no row takes.
    pub fn call(self, arguments: impl IntoIterator<Item = Expr>) -> Expr {
        let arguments = arguments.into_iter().collect_vec();
        let constant = || {
            let arrays = arguments.iter().map(|argument| argument.as_literal()?.to_array().ok());
            ScalarValue::try_from_array(&self.compute(&arrays.collect::<Option<Vec<_>>>()?).ok()?, 0).ok()
        };
        constant().map_or_else(|| self.function().call(arguments.clone()), lit)
    }

    /// The argument, if `expr` is a call of this with one.
    pub fn argument_in(self, expr: &Expr) -> Option<&Expr> {
        match expr {
            Expr::ScalarFunction(call) if *call.func == self.function() => {
                call.args.iter().exactly_one().ok()
            }
            _ => None,
        }
    }

    fn compute(self, arguments: &[ArrayRef]) -> Result<ArrayRef> {
        match (self, arguments) {
            (Self::Compare(comparison), [a, b]) => compare::compare(a, comparison, b),
            (Self::In, [value, list]) => compare::is_in(value, lists::as_list(list)?),
            (Self::List, [_, ..]) => lists::list(arguments),
            (Self::Concat, [a, b]) => lists::concat([lists::as_list(a)?, lists::as_list(b)?]),
            (Self::Item, [list, index]) => lists::item(lists::as_list(list)?, index),
            (Self::Size, [list]) => Ok(lists::size(lists::as_list(list)?)),
            (Self::Reverse, [list]) => lists::reverse(lists::as_list(list)?),
            (Self::Slice, [list, first, end]) => lists::slice(lists::as_list(list)?, first, end),
            (Self::Range, [first, last, step]) => lists::range(first, last, step),
            (Self::Places, [list]) => Ok(lists::places(lists::as_list(list)?)),
            (Self::Quantify(quantifier), [list]) => lists::quantify(quantifier, lists::as_list(list)?),
            (Self::Overlap, [a, b]) => compare::overlap(lists::as_list(a)?, lists::as_list(b)?),
            (Self::Struct, [witness, is_set, values @ ..]) => {
                structs::pack(witness.data_type(), is_set, values)
            }
            (Self::Field, [witness, of, name]) => structs::field(witness.data_type(), of, name),
            (Self::Conform, [witness, value]) => structs::conform(value, witness.data_type()),
            (Self::PercentileCont, [list, share]) => numbers::percentile_cont(lists::as_list(list)?, share),
            (Self::PercentileDisc, [list, share]) => numbers::percentile_disc(lists::as_list(list)?, share),
            (Self::Math(function), [x]) => numbers::math(function, x),
            (Self::Power, [base, exponent]) => numbers::power(base, exponent),
            (Self::RoundTo, [x, digits]) => numbers::round_to(x, digits),
            (Self::NotNegative, [count]) => numbers::not_negative(count),
            (Self::FloatToText, [x]) => text::of_float(x),
            (Self::TextToFloat, [text]) => text::to_float(text),
            (Self::Split, [text, separator]) => text::split(text, separator),
            (Self::Replace, [text, old, new]) => text::replace(text, old, new),
            (Self::Regex, [pattern]) => text::regex(pattern),
            (Self::Time(reading), [text]) => times::read(text, reading),
            (Self::Date, [year, month, day]) => times::date(year, month, day),
            (Self::TimePart, [time, name]) => times::part(time, name),
            (Self::Duration, [months, days, seconds, nanos]) => {
                durations::of_amounts([months, days, seconds, nanos])
            }
            (Self::TextToDuration, [text]) => durations::read(text),
            (Self::DurationTimes, [duration, factor]) => durations::scale(duration, factor, |a, b| a * b),
            (Self::DurationOver, [duration, divisor]) => durations::scale(duration, divisor, |a, b| a / b),
            (Self::DurationPart, [duration, name]) => durations::part(duration, name),
            (Self::DurationLength, [duration]) => durations::length(duration),
            (Self::Between(span), [from, to]) => durations::between(span, from, to),
            _ => internal_err!("{self:?} was given {} arguments", arguments.len()),
        }
    }
}

/// A builtin as DataFusion calls it.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Function {
    builtin: Builtin,
    name: String,
    signature: Signature,
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        use Builtin::*;
        let [first, ..] = types else { return internal_err!("{:?} was given no argument", self.builtin) };
        Ok(match self.builtin {
            Compare(_) | In | Quantify(_) | Overlap => DataType::Boolean,
            List => list_of(first.clone()),
            Concat | Reverse | Slice => list_of(item_type(first).clone()),
            Item | PercentileDisc => item_type(first).clone(),
            Range | Places => list_of(DataType::Int64),
            Struct | Field | Conform => first.clone(),
            Size | NotNegative | TimePart | DurationPart => DataType::Int64,
            Date => DataType::Date32,
            Duration | TextToDuration | DurationTimes | DurationOver | Between(_) => DURATION,
            DurationLength => DataType::Decimal128(38, 0),
            PercentileCont | Math(_) | Power | RoundTo | TextToFloat => DataType::Float64,
            FloatToText | Replace | Regex => DataType::Utf8View,
            Split => list_of(DataType::Utf8View),
            Time(Reading::Local) => DataType::Timestamp(TimeUnit::Microsecond, None),
            Time(Reading::Instant | Reading::Utc) => {
                DataType::Timestamp(TimeUnit::Microsecond, Some(UTC.into()))
            }
        })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let copied = call.args.iter().map(|value| match value {
            ColumnarValue::Scalar(list @ ScalarValue::List(_)) if !list.is_null() => list.size(),
            ColumnarValue::Scalar(_) | ColumnarValue::Array(_) => 0,
        });
        let at_once = (COPIED_BYTES / copied.sum::<usize>().max(1)).max(1);
        let compute = |first: usize| {
            let rows = at_once.min(call.number_rows - first);
            let arrays = call.args.iter().map(|value| match value {
                ColumnarValue::Array(array) => Ok(array.slice(first, rows)),
                ColumnarValue::Scalar(value) if value.is_null() => {
                    Ok(new_null_array(&value.data_type(), rows))
                }
                ColumnarValue::Scalar(value) => value.to_array_of_size(rows),
            });
            self.builtin.compute(&arrays.collect::<Result<Vec<_>>>()?)
        };
        let parts: Vec<_> = (0..call.number_rows.max(1)).step_by(at_once).map(compute).try_collect()?;
        lists::joined(&parts).map(ColumnarValue::Array)
    }
}

/// The text that an argument has in every row, unless there are no rows.
fn constant_text(texts: &ArrayRef) -> Result<Option<&str>> {
    Ok(datafusion::common::cast::as_string_array(texts)?.iter().next().flatten())
}
