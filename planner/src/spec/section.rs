//! Reads one TOML table key by key, so that every error carries the key's full path.

use indexmap::IndexMap;
use toml::{Table, Value};

use crate::{Mistake, Result, names, refuse};

pub(super) struct Section {
    path: String,
    table: Table,
}

impl Section {
    /// Refuses any key outside `known`.
    pub fn new(path: String, table: Table, known: &[&str]) -> Result<Self> {
        if let Some(key) = table.keys().find(|key| !known.contains(&key.as_str())) {
            let place = if path.is_empty() { String::new() } else { format!(" in [{path}]") };
            refuse!("unknown key `{key}`{place}; {}", names::hint(key, known));
        }
        Ok(Self { path, table })
    }

    pub fn path(&self, key: &str) -> String {
        if self.path.is_empty() { key.to_owned() } else { format!("{}.{key}", self.path) }
    }

    pub fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
    }

    /// The value of `key` if it is set. `read` gives `None` for anything but what is `expected`.
    pub fn get<T>(&self, key: &str, expected: &str, read: impl Fn(&Value) -> Option<T>) -> Result<Option<T>> {
        let wrong = |value| Mistake(format!("`{}` must be {expected}, not {value}", self.path(key)));
        self.table.get(key).map(|value| read(value).ok_or_else(|| wrong(value))).transpose()
    }

    pub fn text(&self, key: &str) -> Result<Option<String>> {
        self.get(key, "text in quotes", text)
    }

    pub fn required(&self, key: &str, example: &str) -> Result<String> {
        self.text(key)?.ok_or_else(|| self.missing(key, example))
    }

    pub fn missing(&self, key: &str, example: &str) -> Mistake {
        Mistake(format!("[{}] lacks `{key}`; add a line like {key} = {example}", self.path))
    }

    /// A list of texts, or a single one.
    pub fn texts(&self, key: &str) -> Result<Vec<String>> {
        let read = |value: &Value| text(value).map(|one| vec![one]).or_else(|| texts(value));
        Ok(self.get(key, "a list of texts in quotes", read)?.unwrap_or_default())
    }

    pub fn count(&self, key: &str) -> Result<Option<u64>> {
        self.get(key, "a whole number, 0 or more", |value| value.as_integer()?.try_into().ok())
    }

    /// Whether `key` is set to `other` rather than to its default, `"error"`.
    pub fn tolerates(&self, key: &str, other: &str) -> Result<bool> {
        Ok(self.choice(key, &[("error", false), (other, true)])?.unwrap_or(false))
    }

    /// The meaning of the word that `key` is set to.
    pub fn choice<T: Copy>(&self, key: &str, words: &[(&str, T)]) -> Result<Option<T>> {
        let expected: Vec<_> = words.iter().map(|(word, _)| format!("\"{word}\"")).collect();
        let read =
            |value: &Value| words.iter().find(|(word, _)| value.as_str() == Some(word)).map(|found| found.1);
        self.get(key, &expected.join(" or "), read)
    }

    pub fn section(&self, key: &str, known: &[&str]) -> Result<Option<Self>> {
        let table = self.get(key, "a table", |value| value.as_table().cloned())?;
        table.map(|table| Self::new(self.path(key), table, known)).transpose()
    }

    pub fn texts_by_name(&self, key: &str, example: &str) -> Result<IndexMap<String, String>> {
        let (all, names) = self.named(key)?;
        names.into_iter().map(|name| all.required(&name, example).map(|text| (name, text))).collect()
    }

    /// For a `key` that gives a table its rows.
    pub fn excludes(&self, key: &str, others: &[&str]) -> Result<()> {
        match others.iter().find(|other| self.has(other)) {
            Some(other) => {
                refuse!("`{}` gives the table its rows, so it takes no `{other}`; remove one", self.path(key))
            }
            None => Ok(()),
        }
    }

    /// The tables under `key`, each by the name that the user gave it.
    pub fn sections(&self, key: &str, known: &[&str]) -> Result<Vec<(String, Self)>> {
        let (all, names) = self.named(key)?;
        let section = |name: String| Some(all.section(&name, known).transpose()?.map(|found| (name, found)));
        names.into_iter().filter_map(section).collect()
    }

    /// The table under `key` whose keys are the user's own names.
    pub fn named(&self, key: &str) -> Result<(Self, Vec<String>)> {
        let table = self.get(key, "a table", |value| value.as_table().cloned())?.unwrap_or_default();
        let keys = table.keys().cloned().collect();
        Ok((Self { path: self.path(key), table }, keys))
    }
}

fn text(value: &Value) -> Option<String> {
    value.as_str().filter(|text| !text.is_empty()).map(str::to_owned)
}

pub(super) fn texts(value: &Value) -> Option<Vec<String>> {
    value.as_array()?.iter().map(text).collect()
}
