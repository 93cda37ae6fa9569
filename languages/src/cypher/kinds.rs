//! Cypher's kinds of values, and the Arrow types that hold them.
//!
//! In Cypher each value has its own kind, but a column has one type. So wherever values meet in a column, as in
//! `[a, b]`, `CASE`, `coalesce` and `UNION`, they need a [`common`] type. `7` and `2.5` have one. `7` and `'7'` have
//! none, and the query is refused: DataFusion would turn one into the other.
//!
//! A map is a struct. So is a node, an edge or a path that is *packed* into one column, as it must be in a list. Its
//! first field has a name that no map may use. That of a node holds an id for each table that it may be of, of which
//! one is set: `{"(node)": {Post: 7, Comment: null}, title: 'Tea'}`.

use std::fmt;

use arrow::datatypes::{DataType, Field, FieldRef, Fields, IntervalUnit, TimeUnit};
use datafusion::logical_expr::type_coercion::binary::{binary_numeric_coercion, comparison_coercion};

pub(super) const UTC: &str = "UTC";
/// The first field of a packed node, and of a packed edge.
pub(super) const NODE: &str = "(node)";
pub(super) const EDGE: &str = "(edge)";
/// The fields of a path.
pub(super) const NODES: &str = "(nodes)";
pub(super) const EDGES: &str = "(edges)";
/// Among the properties of an edge, the nodes that it leads from and to.
pub(super) const ENDS: [&str; 2] = ["(start)", "(end)"];
pub(super) const DURATION: DataType = DataType::Interval(IntervalUnit::MonthDayNano);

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
    Map,
    Node,
    Edge,
    Path,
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
            DataType::Struct(fields) => match fields.first().map(|field| field.name().as_str()) {
                Some(NODE) => Self::Node,
                Some(EDGE) => Self::Edge,
                Some(NODES) => Self::Path,
                _ => Self::Map,
            },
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

    pub fn is_entity(self) -> bool {
        matches!(self, Self::Node | Self::Edge)
    }

    pub fn is_struct(self) -> bool {
        self.is_entity() || matches!(self, Self::Map | Self::Path)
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
            Self::Map => "a map",
            Self::Node => "a node",
            Self::Edge => "an edge",
            Self::Path => "a path",
            Self::Other => "binary or nested data",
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

pub(crate) fn struct_of(fields: impl IntoIterator<Item = (impl Into<String>, DataType)>) -> DataType {
    DataType::Struct(fields.into_iter().map(|(name, data_type)| Field::new(name, data_type, true)).collect())
}

/// What is no struct has none.
pub(super) fn fields_of(data_type: &DataType) -> Fields {
    if let DataType::Struct(fields) = data_type { fields.clone() } else { Fields::empty() }
}

/// Whether a map with this key could be taken for something else.
pub(crate) fn is_reserved(key: &str) -> bool {
    [NODE, EDGE, NODES].contains(&key)
}

/// Whether it is a struct, or a list of them at any depth.
pub(super) fn holds_structs(data_type: &DataType) -> bool {
    match Kind::of(data_type) {
        Kind::List => holds_structs(item_type(data_type)),
        kind => kind.is_struct(),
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
        // A key that is missing is not one that is null.
        (Kind::Map | Kind::Path, _) => {
            let (one, other) = (fields_of(a), fields_of(b));
            united(&one, &other).filter(|both| fields_of(both).len() == one.len().min(other.len()))
        }
        (Kind::Node | Kind::Edge, _) => united(&fields_of(a), &fields_of(b)),
        (Kind::Boolean | Kind::Date | Kind::Time | Kind::Duration | Kind::List | Kind::Other, _) => {
            comparison_coercion(a, b)
        }
    }
}

/// A struct with the fields of both.
fn united(a: &Fields, b: &Fields) -> Option<DataType> {
    let field = |one: &Field| match b.find(one.name()) {
        Some((_, other)) if [NODE, EDGE].contains(&one.name().as_str()) => {
            united(&fields_of(one.data_type()), &fields_of(other.data_type()))
        }
        Some((_, other)) => common(one.data_type(), other.data_type()),
        None => Some(one.data_type().clone()),
    };
    let all = a.iter().chain(b.iter().filter(|other| a.find(other.name()).is_none()));
    all.map(|one| Some((one.name(), field(one)?))).collect::<Option<Vec<_>>>().map(struct_of)
}

/// Says what two types without a common one mix, and what to do about it.
pub(crate) fn mixture(a: &DataType, b: &DataType) -> (String, &'static str) {
    let theirs = fields_of(b);
    let clash = |one: &FieldRef| {
        let (_, other) =
            theirs.find(one.name()).filter(|_| !is_reserved(one.name()) || one.name() == NODES)?;
        common(one.data_type(), other.data_type())
            .is_none()
            .then(|| mixture(one.data_type(), other.data_type()))
    };
    match (Kind::of(a), Kind::of(b)) {
        (Kind::List, Kind::List) => mixture(item_type(a), item_type(b)),
        (Kind::DateTime, Kind::DateTime) => ("times of different zones".to_owned(), "use `localdatetime`"),
        (one, other) if one == other && one.is_struct() => match fields_of(a).iter().find_map(clash) {
            Some((mixed, remedy)) if one == Kind::Map => (mixed, remedy),
            Some((mixed, _)) => (format!("{mixed} in one property"), "name a label or type in the pattern"),
            None => {
                ("maps of different keys".to_owned(), "give each all keys, with null where it has no value")
            }
        },
        (one, other) if one.is_struct() || other.is_struct() || one == Kind::List || other == Kind::List => {
            (format!("{one} and {other}"), "keep them apart, as in a map")
        }
        (one, other) => (format!("{one} and {other}"), "convert one, as with `toString`"),
    }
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
