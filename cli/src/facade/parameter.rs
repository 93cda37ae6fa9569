//! The values that come with a query.

use arrow::array::Array;
use arrow::datatypes::DataType;
use datafusion_common::ScalarValue;
use graphcube_languages::Parameters;

use super::{Error, Result};

/// The value of a `$1` or a `$name`. It is never read as the text of a query.
#[derive(Debug, Clone)]
pub struct Parameter(pub(super) ScalarValue);

impl Parameter {
    pub const NULL: Self = Self(ScalarValue::Null);

    /// The value that `text` spells, such as the date `2025-01-31` or the decimal `9.95`.
    pub fn parse(text: &str, kind: &DataType) -> Result<Self> {
        let unfit = |_| Error::mistake(format!("`{text}` is not a value of type {kind}"));
        ScalarValue::from(text).cast_to(kind).map(Self).map_err(unfit)
    }

    /// One of the values in an Arrow array.
    pub fn from_array(values: &dyn Array, row: usize) -> Result<Self> {
        if row >= values.len() {
            return Err(Error::mistake(format!("an array of {} values has no row {row}", values.len())));
        }
        ScalarValue::try_from_array(values, row).map(Self).map_err(Error::mistake)
    }

    /// Its items must be of one kind, such as numbers.
    pub fn list(items: impl IntoIterator<Item = Self>) -> Result<Self> {
        Parameters::list(items.into_iter().map(|item| item.0).collect()).map(Self).map_err(Error)
    }

    pub fn map(entries: impl IntoIterator<Item = (String, Self)>) -> Result<Self> {
        Parameters::map(entries.into_iter().map(|(key, value)| (key, value.0)).collect())
            .map(Self)
            .map_err(Error)
    }
}

macro_rules! from_scalars {
    ($($kind:ty),*) => {$(
        impl From<$kind> for Parameter {
            fn from(value: $kind) -> Self {
                Self(value.into())
            }
        }
    )*};
}

from_scalars!(bool, i64, f64, &str, String);

impl From<&[u8]> for Parameter {
    fn from(bytes: &[u8]) -> Self {
        Self(ScalarValue::Binary(Some(bytes.to_vec())))
    }
}
