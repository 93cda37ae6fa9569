//! The values that come with a query.
//!
//! A list gives `$1`, `$2` and so on, or each `?`. Names give `$city`, and the name `1` gives `$1`. A value is never
//! read as the text of a query.

use std::sync::Arc;

use arrow::array::StructArray;
use arrow::datatypes::{DataType, Field};
use datafusion::common::ScalarValue;
use graphcube_error::Result;
use graphcube_planner::{names, refuse};
use itertools::Itertools;

use crate::cypher::builtins::structs::conform;
use crate::cypher::kinds::{common, is_reserved, mixture};

#[derive(Debug, Clone, Default)]
pub struct Parameters(Vec<(String, ScalarValue)>);

impl Parameters {
    pub fn positional(values: impl IntoIterator<Item = ScalarValue>) -> Self {
        Self((1u64..).map(|number| number.to_string()).zip(values).collect())
    }

    /// The names have no `$`.
    pub fn named(values: impl IntoIterator<Item = (String, ScalarValue)>) -> Result<Self> {
        let values = values.into_iter().collect_vec();
        if let Some(name) = values.iter().map(|(name, _)| name).duplicates().next() {
            refuse!("the parameter ${name} has two values; give one");
        }
        Ok(Self(values))
    }

    /// One value that is a list of these.
    pub fn list(items: Vec<ScalarValue>) -> Result<ScalarValue> {
        let mut shared = DataType::Null;
        for own in items.iter().map(ScalarValue::data_type) {
            let Some(both) = common(&shared, &own) else {
                refuse!("a list that mixes {} is not supported as a parameter", mixture(&shared, &own).0);
            };
            shared = both;
        }
        let alike =
            |item: &ScalarValue| ScalarValue::try_from_array(&conform(&item.to_array()?, &shared)?, 0);
        let items: Vec<_> = items.iter().map(alike).try_collect()?;
        Ok(ScalarValue::List(ScalarValue::new_list_nullable(&items, &shared)))
    }

    /// One value that is a map of these.
    pub fn map(entries: Vec<(String, ScalarValue)>) -> Result<ScalarValue> {
        if let Some((key, _)) = entries.iter().find(|(key, _)| is_reserved(key)) {
            refuse!("`{key}` is not supported as a key of a map; rename it");
        }
        let fields = entries.iter().map(|(key, value)| Field::new(key, value.data_type(), true)).collect();
        let columns = entries.iter().map(|(_, value)| value.to_array()).try_collect()?;
        Ok(ScalarValue::Struct(Arc::new(StructArray::try_new_with_length(fields, columns, None, 1)?)))
    }

    /// The value of `$name`.
    pub(crate) fn get(&self, name: &str) -> Result<&ScalarValue> {
        let place = name.parse::<usize>().ok().and_then(|number| self.0.get(number.checked_sub(1)?));
        match place.into_iter().chain(&self.0).find(|(known, _)| known == name) {
            Some((_, value)) => Ok(value),
            None => match self.names().collect_vec() {
                known if known.is_empty() => refuse!("no value was given for ${name}"),
                known => refuse!("no value was given for ${name}; {}", names::hint(name, &known)),
            },
        }
    }

    /// Those that are no numbers.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| name.as_str()).filter(|name| name.parse::<usize>().is_err())
    }

    /// The values of `$1`, `$2` and so on, up to the first that has none.
    pub(crate) fn numbered(&self) -> Vec<ScalarValue> {
        (1..=self.0.len()).map_while(|number| self.get(&number.to_string()).ok().cloned()).collect()
    }
}
