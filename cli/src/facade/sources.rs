//! Tables in memory as sources.
//!
//! To a build, the table `people` is the Arrow file `memory://tables/people/part.arrow`. It is converted into the store
//! like any file that is not Parquet, so a version outlives the table, and a build reads it again only if its bytes differ.

use std::collections::BTreeMap;
use std::sync::Arc;

use graphcube_planner::names;
use graphcube_store::storage::{Storage, parse_url};
use itertools::Itertools;
use object_store::path::Path;

use super::mount::Mount;
use super::table::{CHANGED, Table};
use super::{Error, Result};

const ORIGIN: &str = "memory://tables/";

/// Some tables by name, and the files that stand for them.
#[derive(Clone)]
pub(super) struct Tables {
    paths: BTreeMap<String, String>,
    mount: Arc<Mount>,
}

impl Tables {
    /// Makes them readable through `storage`.
    pub fn mount(tables: &BTreeMap<String, Table>, storage: &Storage) -> Result<Self> {
        // Each has a folder of its own, or `init` would take `df1` and `df2` for the parts of one table.
        let mut folders = Vec::new();
        for name in tables.keys() {
            let word = name.replace(|c: char| !c.is_alphanumeric(), "_");
            let word = if word.starts_with(char::is_alphabetic) { word } else { format!("t{word}") };
            folders.push(names::unused(&word, &folders));
        }
        let paths = tables.keys().cloned().zip(folders.iter().map(|folder| format!("{folder}/part.arrow")));
        let mounted = Self { paths: paths.collect(), mount: Arc::default() };
        storage.mount(&parse_url(ORIGIN).map_err(Error)?, mounted.mount.clone());
        mounted.replace(tables)?;
        Ok(mounted)
    }

    /// All of them, or none.
    pub fn replace(&self, tables: &BTreeMap<String, Table>) -> Result<()> {
        let path = |name: &String| match self.paths.get(name) {
            Some(path) => Path::parse(path).map_err(Error::mistake),
            None => {
                let hint = names::hint(name, &self.names().collect_vec());
                Err(Error::mistake(format!("the cube was opened with no table `{name}`; {hint}")))
            }
        };
        let paths: Vec<_> = tables.keys().map(path).try_collect()?;
        paths
            .into_iter()
            .zip(tables.values())
            .for_each(|(path, table)| self.mount.insert(path, table.clone()));
        Ok(())
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.paths.keys()
    }

    /// What a spec would write for the file of that table.
    pub fn location(&self, name: &str) -> Option<String> {
        self.paths.get(name).map(|path| format!("{ORIGIN}{path}"))
    }

    /// Each name with the URL of its file, as messages spell it.
    pub fn urls(&self) -> impl Iterator<Item = (&String, String)> {
        self.names().filter_map(|name| Some((name, parse_url(&self.location(name)?).ok()?.into())))
    }

    /// A message with the names of tables in place of their files.
    pub fn reword(&self, message: String) -> String {
        self.urls().fold(message, |message, (name, url)| message.replace(&url, &format!("table `{name}`")))
    }

    pub fn error(&self, error: graphcube_error::Error) -> Error {
        let text = error.to_string();
        match (self.urls().find(|(_, url)| text.contains(CHANGED) && text.contains(url)), error) {
            (Some((name, _)), _) => {
                Error::mistake(format!("table `{name}` {CHANGED}; give it to a new build"))
            }
            (None, graphcube_error::Error::Mistake(message)) => Error::mistake(self.reword(message)),
            (None, other) => Error(other),
        }
    }
}
