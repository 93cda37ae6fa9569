//! The numbers of XML Schema, each with its datatype.
//!
//! A result has the wider datatype of its operands: `1 + 2` is an integer, `1 + 0.5` a decimal and `1 + 5e-1` a
//! double. Integers and decimals are exact while they fit in 38 digits, so `0.1 + 0.2` is `0.3`. Past that they are
//! computed as doubles, and so is every `xsd:float`.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

/// A quotient that does not end is cut once its digits reach this.
const QUOTIENT_DIGITS: u128 = 10u128.pow(18);

/// The datatypes that arithmetic gives, from the narrowest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Numeric {
    Integer,
    Decimal,
    Float,
    Double,
}

impl Numeric {
    pub const ALL: [Self; 4] = [Self::Integer, Self::Decimal, Self::Float, Self::Double];

    /// What the datatype of this name in XML Schema computes as, if it is one of numbers.
    pub fn of(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|own| own.name() == name).or_else(|| range(name).map(|_| Self::Integer))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Integer => "integer",
            Self::Decimal => "decimal",
            Self::Float => "float",
            Self::Double => "double",
        }
    }
}

/// The values of a datatype that is derived from `xsd:integer`.
fn range(name: &str) -> Option<RangeInclusive<i128>> {
    let signed = |bits: u32| -(1 << (bits - 1))..=(1 << (bits - 1)) - 1;
    let unsigned = |bits: u32| 0..=(1 << bits) - 1;
    Some(match name {
        "long" => signed(64),
        "int" => signed(32),
        "short" => signed(16),
        "byte" => signed(8),
        "unsignedLong" => unsigned(64),
        "unsignedInt" => unsigned(32),
        "unsignedShort" => unsigned(16),
        "unsignedByte" => unsigned(8),
        "nonNegativeInteger" => 0..=i128::MAX,
        "positiveInteger" => 1..=i128::MAX,
        "nonPositiveInteger" => i128::MIN..=0,
        "negativeInteger" => i128::MIN..=-1,
        _ => return None,
    })
}

/// `-2.5` has the digits `-25` and one place. Every operation gives `None` if its result does not fit.
#[derive(Debug, Clone, Copy)]
pub struct Decimal {
    pub digits: i128,
    pub places: u32,
}

impl Decimal {
    fn whole(digits: i128) -> Self {
        Self { digits, places: 0 }
    }

    /// `whole` and `fraction` hold only digits.
    fn of_digits(is_negative: bool, whole: &str, fraction: &str) -> Option<Self> {
        let fraction = fraction.trim_end_matches('0');
        let append = |digits: i128, next: u8| digits.checked_mul(10)?.checked_add(i128::from(next - b'0'));
        let digits = whole.bytes().chain(fraction.bytes()).try_fold(0, append)?;
        let places = u32::try_from(fraction.len()).ok().filter(|places| *places <= 38)?;
        Some(Self { digits: if is_negative { -digits } else { digits }, places })
    }

    /// The digits of both, with as many places as the longer has.
    fn aligned(self, other: Self) -> Option<(i128, i128, u32)> {
        let places = self.places.max(other.places);
        let digits = |own: Self| own.digits.checked_mul(10i128.checked_pow(places - own.places)?);
        Some((digits(self)?, digits(other)?, places))
    }

    fn add(self, other: Self) -> Option<Self> {
        let (a, b, places) = self.aligned(other)?;
        Some(Self { digits: a.checked_add(b)?, places })
    }

    fn multiply(self, other: Self) -> Option<Self> {
        Some(Self { digits: self.digits.checked_mul(other.digits)?, places: self.places + other.places })
    }

    /// Long division, a place at a time.
    fn divide(self, other: Self) -> Option<Self> {
        let (a, b, _) = self.aligned(other)?;
        let (mut quotient, mut rest) = (Self::whole(a.checked_div(b)?), a.checked_rem(b)?);
        while rest != 0 && quotient.digits.unsigned_abs() < QUOTIENT_DIGITS {
            rest = rest.checked_mul(10)?;
            quotient = Self { digits: quotient.digits * 10 + rest / b, places: quotient.places + 1 };
            rest %= b;
        }
        Some(quotient)
    }

    fn negate(self) -> Option<Self> {
        Some(Self { digits: self.digits.checked_neg()?, ..self })
    }

    fn floor(self) -> Option<Self> {
        Some(Self::whole(self.digits.div_euclid(10i128.checked_pow(self.places)?)))
    }

    fn text(self) -> String {
        let (sign, places) = (if self.digits < 0 { "-" } else { "" }, self.places as usize);
        let digits = format!("{:0width$}", self.digits.unsigned_abs(), width = places + 1);
        match digits.split_at(digits.len() - places) {
            (whole, fraction) if fraction.bytes().all(|digit| digit == b'0') => format!("{sign}{whole}"),
            (whole, fraction) => format!("{sign}{whole}.{}", fraction.trim_end_matches('0')),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Number {
    pub datatype: Numeric,
    /// The value of an integer or a decimal, if it fits.
    pub exact: Option<Decimal>,
    pub float: f64,
}

impl Number {
    /// `None` unless `name` is a datatype of numbers that allows `text`.
    pub fn parse(text: &str, name: &str) -> Option<Self> {
        let (datatype, float) = (Numeric::of(name)?, text.parse().ok()?);
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
        let (whole, fraction) = match (datatype, unsigned.split_once('.')) {
            (Numeric::Float | Numeric::Double, _) => return Some(Self { datatype, exact: None, float }),
            (Numeric::Decimal, Some(parts)) => parts,
            (Numeric::Integer | Numeric::Decimal, _) => (unsigned, ""),
        };
        if !whole.bytes().chain(fraction.bytes()).all(|digit| digit.is_ascii_digit()) {
            return None;
        }
        let exact = Decimal::of_digits(text.starts_with('-'), whole, fraction);
        let digits = exact.map_or(float as i128, |exact| exact.digits);
        range(name).is_none_or(|range| range.contains(&digits)).then_some(Self { datatype, exact, float })
    }

    /// Its value, if it is an integer of 64 bits.
    pub fn whole(self) -> Option<i64> {
        self.exact.filter(|_| self.datatype == Numeric::Integer)?.digits.try_into().ok()
    }

    /// Its canonical lexical form.
    pub fn text(self) -> String {
        let is_extreme = self.float != 0.0 && !(1e-6..1e21).contains(&self.float.abs());
        match self.exact {
            Some(exact) => exact.text(),
            None if self.float == f64::INFINITY => "INF".to_owned(),
            None if self.float == f64::NEG_INFINITY => "-INF".to_owned(),
            None if is_extreme && self.datatype >= Numeric::Float => format!("{:E}", self.float),
            None => self.float.to_string(),
        }
    }

    /// As a stored term.
    pub fn spelled(self) -> String {
        super::typed(&self.text(), self.datatype.name())
    }

    /// `None` if either is NaN.
    pub fn compare(self, other: Self) -> Option<Ordering> {
        match self.exact.zip(other.exact).and_then(|(a, b)| a.aligned(b)) {
            Some((a, b, _)) => Some(a.cmp(&b)),
            None => self.float.partial_cmp(&other.float),
        }
    }

    fn with(self, other: Self, exactly: fn(Decimal, Decimal) -> Option<Decimal>, float: f64) -> Self {
        let exact = self.exact.zip(other.exact).and_then(|(a, b)| exactly(a, b));
        Self { datatype: self.datatype.max(other.datatype), exact, float }
    }

    fn map(self, exactly: fn(Decimal) -> Option<Decimal>, float: f64) -> Self {
        Self { exact: self.exact.and_then(exactly), float, ..self }
    }

    #[must_use]
    pub fn plus(self, other: Self) -> Self {
        self.with(other, Decimal::add, self.float + other.float)
    }

    #[must_use]
    pub fn times(self, other: Self) -> Self {
        self.with(other, Decimal::multiply, self.float * other.float)
    }

    /// Two integers give a decimal. Only floats and doubles can be divided by zero.
    pub fn over(self, other: Self) -> Option<Self> {
        let quotient = self.with(other, Decimal::divide, self.float / other.float);
        let datatype = quotient.datatype.max(Numeric::Decimal);
        (datatype > Numeric::Decimal || other.float != 0.0).then_some(Self { datatype, ..quotient })
    }

    #[must_use]
    pub fn negated(self) -> Self {
        self.map(Decimal::negate, -self.float)
    }

    #[must_use]
    pub fn abs(self) -> Self {
        if self.float.is_sign_negative() { self.negated() } else { self }
    }

    #[must_use]
    pub fn floor(self) -> Self {
        self.map(Decimal::floor, self.float.floor())
    }

    #[must_use]
    pub fn ceil(self) -> Self {
        self.negated().floor().negated()
    }

    /// A half goes up, so `-2.5` becomes `-2`.
    #[must_use]
    pub fn round(self) -> Self {
        self.map(|exact| exact.add(Decimal { digits: 5, places: 1 })?.floor(), (self.float + 0.5).floor())
    }

    /// In the datatype of this name, if that can hold it. An integer drops the fraction.
    pub fn cast(self, name: &str) -> Option<Self> {
        let datatype = Numeric::of(name)?;
        let value = match datatype {
            Numeric::Integer if self.float < 0.0 => self.ceil(),
            Numeric::Integer => self.floor(),
            Numeric::Decimal | Numeric::Float | Numeric::Double => self,
        };
        Self::parse(&Self { datatype, ..value }.text(), name)
    }
}
