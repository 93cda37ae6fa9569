//! The operators and functions that mean something else in Cypher than in DataFusion.
//!
//! `sqrt(-1)` is NaN and no error, `9 IN [3, null]` is null and not false, and `split('', ',')` is `['']` and not
//! `[]`. Each [`Builtin`] computes one of these on whole columns. It checks no types: the lowering has already cast
//! each argument to the type that is listed here.

mod compare;
mod lists;
mod numbers;
mod text;
pub(super) mod times;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, TimeUnit};
pub(super) use compare::Comparison;
use datafusion::common::{ScalarValue, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};
use itertools::Itertools;
pub(super) use numbers::Math;
use times::Reading;

use super::kinds::{UTC, item_type, list_of};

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
    /// From a list of structs to the list of their first fields.
    FirstFields,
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
}

impl Builtin {
    pub fn all() -> impl Iterator<Item = Self> {
        use Builtin::*;
        let of_lists = [In, List, Concat, Item, Size, Reverse, FirstFields, PercentileCont, PercentileDisc];
        let of_others = [Power, RoundTo, NotNegative, FloatToText, TextToFloat, Split, Replace, Regex];
        let families = Comparison::ALL.map(Compare).into_iter().chain(numbers::Math::ALL.map(Math));
        families.chain(Reading::ALL.map(Time)).chain(of_lists).chain(of_others)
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
            (Self::FirstFields, [list]) => lists::first_fields(lists::as_list(list)?),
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
            Compare(_) | In => DataType::Boolean,
            List => list_of(first.clone()),
            Concat | Reverse => list_of(item_type(first).clone()),
            Item | PercentileDisc => item_type(first).clone(),
            FirstFields => match item_type(first) {
                DataType::Struct(fields) if !fields.is_empty() => list_of(fields[0].data_type().clone()),
                other => return internal_err!("{other} has no first field"),
            },
            Size | NotNegative => DataType::Int64,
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
        let arrays: Vec<_> = call.args.iter().map(|value| value.to_array(call.number_rows)).try_collect()?;
        self.builtin.compute(&arrays).map(ColumnarValue::Array)
    }
}
