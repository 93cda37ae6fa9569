//! The functions that plans call on stored terms, whose datatypes only the rows tell.
//!
//! ```text
//! seats            ADD(seats, "1"^^integer)     WHOLE(seats)     LESS(seats, "4"^^integer)
//! "3"^^int         "4"^^integer                 3                true
//! "2.5"^^decimal   "3.5"^^decimal               NULL             true
//! "unknown"        NULL                         NULL             NULL
//! ```
//!
//! Each takes text, and gives NULL for what SPARQL calls an error. The rules are those of `graphcube_planner::rdf`.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Date32Array, Decimal256Array, Float64Array, Int64Array,
    StringViewArray, TimestampMicrosecondArray,
};
use arrow::datatypes::{DataType, i256};
use datafusion::common::{ScalarValue, exec_datafusion_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};
use graphcube_planner::rdf::{self, Moment, Number, Parts, Value};
use oxiri::Iri;

use super::TEXT;

/// Of the decimals that are summed.
const PLACES: u32 = 30;

/// A type that a function gives, and how its values make a column.
trait Output: Sized {
    fn column(values: impl Iterator<Item = Option<Self>>) -> ArrayRef;
}

macro_rules! outputs {
    ($($value:ty => $array:ty),*) => {
        $(impl Output for $value {
            fn column(values: impl Iterator<Item = Option<Self>>) -> ArrayRef {
                Arc::new(values.collect::<$array>())
            }
        })*
    };
}

outputs!(String => StringViewArray, bool => BooleanArray, i64 => Int64Array, f64 => Float64Array);

impl Output for Number {
    fn column(values: impl Iterator<Item = Option<Self>>) -> ArrayRef {
        String::column(values.map(|number| number.map(Number::spelled)))
    }
}

struct Days(i32);
struct Microseconds(i64);
/// With [`PLACES`] places.
struct Fixed(i256);

impl Output for Days {
    fn column(values: impl Iterator<Item = Option<Self>>) -> ArrayRef {
        Arc::new(values.map(|days| Some(days?.0)).collect::<Date32Array>())
    }
}

impl Output for Microseconds {
    fn column(values: impl Iterator<Item = Option<Self>>) -> ArrayRef {
        Arc::new(values.map(|time| Some(time?.0)).collect::<TimestampMicrosecondArray>())
    }
}

impl Output for Fixed {
    fn column(values: impl Iterator<Item = Option<Self>>) -> ArrayRef {
        let digits: Decimal256Array = values.map(|number| Some(number?.0)).collect();
        Arc::new(digits.with_data_type(DataType::Decimal256(76, PLACES as i8)))
    }
}

type Body = dyn Fn(&[ColumnarValue], usize) -> Result<ArrayRef> + Send + Sync;

#[derive(Clone)]
pub(in crate::sparql) struct TermFunction {
    name: String,
    signature: Signature,
    gives: DataType,
    body: Arc<Body>,
}

impl TermFunction {
    fn new<const N: usize, T: Output + 'static>(name: &str, of_row: fn([&str; N]) -> Option<T>) -> Self {
        let name = format!("graphcube_sparql_{}", name.to_lowercase());
        let body = move |arguments: &[ColumnarValue], rows: usize| {
            let text = |argument: &ColumnarValue| Ok(arrow::compute::cast(&argument.to_array(rows)?, &TEXT)?);
            let columns = arguments.iter().map(text).collect::<Result<Vec<_>>>()?;
            let columns: Vec<_> = columns.iter().map(AsArray::as_string_view).collect();
            let columns: [&StringViewArray; N] =
                columns.try_into().map_err(|_| exec_datafusion_err!("expected {N} arguments"))?;
            let is_bound = |row: usize| columns.iter().all(|column| column.is_valid(row));
            let of_row = |row| is_bound(row).then(|| of_row(columns.map(|column| column.value(row))))?;
            Ok(T::column((0..rows).map(of_row)))
        };
        Self {
            name,
            signature: Signature::exact(vec![TEXT; N], Volatility::Immutable),
            gives: T::column(std::iter::empty()).data_type().clone(),
            body: Arc::new(body),
        }
    }

    pub fn gives(&self) -> DataType {
        self.gives.clone()
    }

    /// A call on constants is made at once, so that the planner sees its result as a constant too.
    pub fn of<const N: usize>(&self, arguments: [Expr; N]) -> Expr {
        let constant = |argument: &Expr| argument.as_literal().cloned().map(ColumnarValue::Scalar);
        let constants: Option<Vec<_>> = arguments.iter().map(constant).collect();
        match constants.map(|constants| ScalarValue::try_from_array(&(self.body)(&constants, 1)?, 0)) {
            Some(Ok(result)) => lit(result),
            // What fails here fails again when the plan runs, and is reported then.
            Some(Err(_)) | None => ScalarUDF::from(self.clone()).call(arguments.into()),
        }
    }
}

impl fmt::Debug for TermFunction {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl PartialEq for TermFunction {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for TermFunction {}

impl Hash for TermFunction {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for TermFunction {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.gives.clone())
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        (self.body)(&args.args, args.number_rows).map(ColumnarValue::Array)
    }
}

macro_rules! term_functions {
    ($($(#[$doc:meta])* $name:ident = $of_row:expr;)*) => {
        $($(#[$doc])* pub(in crate::sparql) static $name: LazyLock<TermFunction> =
            LazyLock::new(|| TermFunction::new(stringify!($name), $of_row));)*

        pub(in crate::sparql) fn all() -> Vec<Arc<ScalarUDF>> {
            vec![$(Arc::new(TermFunction::clone(&$name).into())),*]
        }
    };
}

term_functions! {
    WHOLE = |[a]: [&str; 1]| number(a)?.whole();
    FLOAT = |[a]: [&str; 1]| Some(number(a)?.float);
    EXACT = |[a]: [&str; 1]| fixed(number(a)?);
    /// Its datatype's position in `Numeric::ALL`.
    WIDTH = |[a]: [&str; 1]| Some(number(a)?.datatype as i64);
    HOLDS = |[a]: [&str; 1]| Value::of(a).holds();
    DATE = |[a]: [&str; 1]| dated(a)?.days().try_into().ok().map(Days);
    INSTANT = |[a]: [&str; 1]| Some(Microseconds(dated(a)?.instant()));
    /// Its second argument is the name of a datatype.
    CAST = |[a, name]: [&str; 2]| rdf::cast(a, name);

    EQUALS = |[a, b]: [&str; 2]| Value::of(a).equals(Value::of(b));
    LESS = |[a, b]: [&str; 2]| Value::of(a).is(Ordering::is_lt, Value::of(b));
    AT_MOST = |[a, b]: [&str; 2]| Value::of(a).is(Ordering::is_le, Value::of(b));
    /// Terms that are equal have the same key, so a join can hash it.
    KEY = |[a]: [&str; 1]| Some(key(a));

    /// In its canonical spelling.
    NUMBER = |[a]: [&str; 1]| number(a);
    ADD = |[a, b]: [&str; 2]| Some(number(a)?.plus(number(b)?));
    SUBTRACT = |[a, b]: [&str; 2]| Some(number(a)?.plus(number(b)?.negated()));
    MULTIPLY = |[a, b]: [&str; 2]| Some(number(a)?.times(number(b)?));
    DIVIDE = |[a, b]: [&str; 2]| number(a)?.over(number(b)?);
    ABS = |[a]: [&str; 1]| number(a).map(Number::abs);
    CEIL = |[a]: [&str; 1]| number(a).map(Number::ceil);
    FLOOR = |[a]: [&str; 1]| number(a).map(Number::floor);
    ROUND = |[a]: [&str; 1]| number(a).map(Number::round);

    YEAR = |[a]: [&str; 1]| moment(a).filter(|moment| moment.parts != Parts::Time).map(|moment| moment.year);
    MONTH = |[a]: [&str; 1]| Some(moment(a).filter(|moment| !matches!(moment.parts, Parts::Year | Parts::Time))?.month);
    DAY = |[a]: [&str; 1]| Some(dated(a)?.day);
    HOURS = |[a]: [&str; 1]| timed(a).map(Moment::hours);
    MINUTES = |[a]: [&str; 1]| timed(a).map(Moment::minutes);
    SECONDS = |[a]: [&str; 1]| Number::parse(&timed(a)?.seconds().to_string(), "decimal");
    ZONE = |[a]: [&str; 1]| Some(moment(a)?.zone.to_owned());
    OFFSET = |[a]: [&str; 1]| moment(a)?.offset.map(duration);

    // These take plain text, and no terms.
    RESOLVE = |[base, iri]: [&str; 2]| Some(Iri::parse(base).ok()?.resolve(iri).ok()?.into_inner());
    /// With no base, any text is taken for an IRI unless it would be read as a literal or a blank node.
    RELATIVE = |[iri]: [&str; 1]| (!iri.contains('"') && !iri.starts_with("_:")).then(|| iri.to_owned());
    ENCODE = |[text]: [&str; 1]| Some(encoded(text));
    REGEX = |[pattern, flags]: [&str; 2]| regex(pattern, flags);
    REPLACEMENT = |[text, flags]: [&str; 2]| Some(replacement(text, flags));
}

fn number(term: &str) -> Option<Number> {
    Value::of(term).number()
}

fn moment(term: &str) -> Option<Moment<'_>> {
    Value::of(term).moment()
}

fn dated(term: &str) -> Option<Moment<'_>> {
    moment(term).filter(|moment| matches!(moment.parts, Parts::Date | Parts::DateTime))
}

fn timed(term: &str) -> Option<Moment<'_>> {
    moment(term).filter(|moment| matches!(moment.parts, Parts::Time | Parts::DateTime))
}

fn fixed(number: Number) -> Option<Fixed> {
    let exact = number.exact?;
    let scale = 10i128.pow(PLACES.checked_sub(exact.places)?);
    i256::from_i128(exact.digits).checked_mul(i256::from_i128(scale)).map(Fixed)
}

fn key(term: &str) -> String {
    match Value::of(term) {
        // Adding zero takes the sign off a zero.
        Value::Number(number) => (number.float + 0.0).to_bits().to_string(),
        Value::Truth(truth) => truth.to_string(),
        Value::Moment(moment) => moment.instant().to_string(),
        Value::Resource(_) | Value::Text(_) | Value::Tagged { .. } | Value::Unknown { .. } => term.to_owned(),
    }
}

/// `-330` is `-PT5H30M`.
fn duration(minutes: i64) -> String {
    let parts = match (minutes.abs() / 60, minutes.abs() % 60) {
        (0, 0) => "0S".to_owned(),
        (hours, 0) => format!("{hours}H"),
        (0, minutes) => format!("{minutes}M"),
        (hours, minutes) => format!("{hours}H{minutes}M"),
    };
    rdf::typed(&format!("{}PT{parts}", if minutes < 0 { "-" } else { "" }), "dayTimeDuration")
}

fn encoded(text: &str) -> String {
    let encode = |byte: u8| match byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    text.bytes().map(encode).collect()
}

/// A pattern with XPath's flags, as DataFusion reads it. With `q`, no character is special.
fn regex(pattern: &str, flags: &str) -> Option<String> {
    if !flags.chars().all(|flag| "smixq".contains(flag)) {
        return None;
    }
    let is_quoted = flags.contains('q');
    let own: String =
        (if is_quoted { "i" } else { "smix" }).chars().filter(|flag| flags.contains(*flag)).collect();
    let pattern = match is_quoted {
        true => pattern.chars().map(|c| format!("\\x{{{:x}}}", u32::from(c))).collect(),
        false => pattern.to_owned(),
    };
    Some(if own.is_empty() { pattern } else { format!("(?{own}){pattern}") })
}

/// XPath writes a group as `$1` and a dollar as `\$`. DataFusion takes `$1x` for a name, and `$$` for a dollar.
fn replacement(text: &str, flags: &str) -> String {
    let (mut rest, mut result) = (text.chars().peekable(), String::new());
    while let Some(next) = rest.next() {
        let is_special = !flags.contains('q');
        if let Some(group) = rest.next_if(|digit| is_special && next == '$' && digit.is_ascii_digit()) {
            result += &format!("${{{group}}}");
            continue;
        }
        match rest.next_if(|escaped| is_special && next == '\\' && "\\$".contains(*escaped)).unwrap_or(next) {
            '$' => result += "$$",
            // DataFusion would take `\1` for a group too. One that does not exist stands for nothing.
            '\\' => result += "\\${none}",
            other => result.push(other),
        }
    }
    result
}
