//! What a broken spec still says of where its cube is.
//!
//! A server that restarts on a half-saved `cube.toml` can serve the last version if it finds the store. With
//! `store = "s3://lake/cube"` above a stray bracket it can, since the lines before the first table are read one by one.

use toml::{Table, Value};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Remnant {
    pub name: Option<String>,
    pub store: Option<String>,
    /// Whether the text is TOML that defines something, so that a key which it lacks has its default.
    pub is_whole: bool,
}

impl Remnant {
    /// `None` if the text sets `name` or `store`, and the value cannot be made out.
    pub fn of(text: &str) -> Option<Self> {
        let text = text.trim_start_matches('\u{feff}');
        let whole = text.parse::<Table>().ok().filter(|table| !table.is_empty());
        let value = |key: &str| {
            let sets = |line: &&str| line.trim_start_matches([' ', '\t', '"', '\'']).starts_with(key);
            let found = match &whole {
                Some(table) => table.get(key).cloned(),
                None => {
                    match text.lines().take_while(|line| !line.trim_start().starts_with('[')).find(sets) {
                        Some(line) => Some(line.parse::<Table>().ok()?.remove(key)?),
                        None => None,
                    }
                }
            };
            match found {
                Some(Value::String(text)) => Some(Some(text)),
                Some(_) => None,
                None => Some(None),
            }
        };
        Some(Self { name: value("name")?, store: value("store")?, is_whole: whole.is_some() })
    }
}
