//! Cypher's kinds of values, and the Arrow types that hold them.
//!
//! In Cypher each value has its own kind, but a column has one type. So wherever values meet in a column, as in
//! `[a, b]`, `CASE`, `coalesce` and `UNION`, they need a [`common`] type. `7` and `2.5` have one. `7` and `'7'` have
//! none, and the query is refused: DataFusion would turn one into the other.

use std::fmt;

use arrow::datatypes::{DataType, Field, Fields, TimeUnit};
use datafusion::logical_expr::type_coercion::binary::{binary_numeric_coercion, comparison_coercion};

pub(super) const UTC: &str = "UTC";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    Null,
    Boolean,
    Integer,
    /// Cypher has none, but sources do.
    Decimal,
    Float,
    Text,
    Date,
    /// With a zone or without.
    DateTime,
    Time,
    Duration,
    List,
    /// A node or an edge that was collected, or a source's nested column.
    Object,
    Other,
}

impl Kind {
    pub fn of(data_type: &DataType) -> Self {
        match data_type {
            DataType::Null => Self::Null,
            DataType::Boolean => Self::Boolean,
            _ if data_type.is_integer() => Self::Integer,
            _ if data_type.is_floating() => Self::Float,
            _ if data_type.is_numeric() => Self::Decimal,
            _ if data_type.is_string() => Self::Text,
            DataType::Date32 | DataType::Date64 => Self::Date,
            DataType::Timestamp(..) => Self::DateTime,
            DataType::Time32(_) | DataType::Time64(_) => Self::Time,
            DataType::Duration(_) | DataType::Interval(_) => Self::Duration,
            DataType::List(_) | DataType::LargeList(_) | DataType::FixedSizeList(..) => Self::List,
            DataType::Struct(_) | DataType::Map(..) => Self::Object,
            DataType::Dictionary(_, values) => Self::of(values),
            _ => Self::Other,
        }
    }

    pub fn is_number(self) -> bool {
        matches!(self, Self::Integer | Self::Decimal | Self::Float)
    }

    pub fn has_date(self) -> bool {
        matches!(self, Self::Date | Self::DateTime)
    }

    pub fn is_temporal(self) -> bool {
        self.has_date() || matches!(self, Self::Time | Self::Duration)
    }

    /// Whether a value of this kind can equal one of the other.
    pub fn is_like(self, other: Self) -> bool {
        self == other || (self.is_number() && other.is_number())
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Null => "null",
            Self::Boolean => "true or false",
            Self::Integer | Self::Decimal | Self::Float => "a number",
            Self::Text => "text",
            Self::Date => "a date",
            Self::DateTime => "a date with a time",
            Self::Time => "a time of day",
            Self::Duration => "a duration",
            Self::List => "a list",
            Self::Object => "a collected node, edge or nested column",
            Self::Other => "binary data",
        })
    }
}

pub(super) fn list_of(item: DataType) -> DataType {
    DataType::new_list(item, true)
}

/// The type of a list's items. What is no list has no items, and so they are null.
pub(super) fn item_type(list: &DataType) -> &DataType {
    match list {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            item.data_type()
        }
        _ => &DataType::Null,
    }
}

/// The type that holds the values of both without changing their meaning, if there is one.
pub(crate) fn common(a: &DataType, b: &DataType) -> Option<DataType> {
    match (Kind::of(a), Kind::of(b)) {
        (Kind::List, Kind::List | Kind::Null) | (Kind::Null, Kind::List) => {
            common(item_type(a), item_type(b)).map(list_of)
        }
        _ if a == b || b.is_null() => Some(a.clone()),
        (Kind::Null, _) => Some(b.clone()),
        (one, other) if !one.is_like(other) => None,
        (Kind::Float, _) | (_, Kind::Float) => Some(DataType::Float64),
        (Kind::Integer | Kind::Decimal, _) => binary_numeric_coercion(a, b),
        (Kind::Text, _) => Some(DataType::Utf8View),
        // The parts of a time are those of its zone, and a column has one zone.
        (Kind::DateTime, _) => match (a, b) {
            (DataType::Timestamp(_, one), DataType::Timestamp(_, other)) if one == other => {
                Some(DataType::Timestamp(unit_of(a).max(unit_of(b)), one.clone()))
            }
            _ => (is_utc(a) && is_utc(b)).then(|| instant_type(a, b)),
        },
        (Kind::Object, _) => match (a, b) {
            (DataType::Struct(one), DataType::Struct(other)) => {
                common_fields(one, other).map(DataType::Struct)
            }
            _ => None,
        },
        (Kind::Boolean | Kind::Date | Kind::Time | Kind::Duration | Kind::List | Kind::Other, _) => {
            comparison_coercion(a, b)
        }
    }
}

fn common_fields(a: &Fields, b: &Fields) -> Option<Fields> {
    let field = |one: &Field| {
        let (_, other) = b.find(one.name())?;
        Some(Field::new(one.name(), common(one.data_type(), other.data_type())?, true))
    };
    (a.len() == b.len()).then(|| a.iter().map(|one| field(one)).collect())?
}

/// The unit in which a date or time can be held as a timestamp.
pub(super) fn unit_of(time: &DataType) -> TimeUnit {
    if let DataType::Timestamp(unit, _) = time { *unit } else { TimeUnit::Microsecond }
}

/// A time without a zone counts as one in UTC.
fn is_utc(time: &DataType) -> bool {
    matches!(time, DataType::Timestamp(_, zone) if matches!(zone.as_deref(), None | Some(UTC | "+00:00" | "Z")))
}

/// The type in which two dates or times are compared, whatever their zones.
pub(super) fn instant_type(a: &DataType, b: &DataType) -> DataType {
    DataType::Timestamp(unit_of(a).max(unit_of(b)), Some(UTC.into()))
}
