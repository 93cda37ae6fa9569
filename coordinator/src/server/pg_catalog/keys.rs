//! The keys of a cube's tables, under the names that PostgreSQL would give them.
//!
//! `person_pkey` is the id of `person`, and `calls_caller_fkey` is the end of `calls` that refers to it.

use graphcube_catalog::keys;
use graphcube_catalog::table::Tables;
use itertools::Itertools;

#[derive(Debug, Clone)]
pub(in crate::server) struct Key {
    pub name: String,
    pub table: String,
    /// Of its table, among all.
    pub position: usize,
    /// Each with its number in the table, from 1.
    pub columns: Vec<(i16, String)>,
    /// The primary key that a foreign one refers to.
    pub target: Option<Box<Key>>,
}

pub(in crate::server) fn all(tables: &Tables) -> Vec<Key> {
    let names = keys::keys(&tables.names());
    let mut found = Vec::<Key>::new();
    for (position, (table, name)) in tables.0.iter().zip(names).enumerate() {
        for (end, parts) in table.model.key_parts.iter().enumerate() {
            let column = |part: &usize| (*part as i16 + 1, table.schema.field(*part).name().clone());
            let columns = parts.iter().map(column).collect_vec();
            let (key, target) = match table.ends().get(end) {
                None => (format!("{name}_pkey"), None),
                Some(label) => {
                    // Labels come before their edge types. An end of one column may hold a whole id of several.
                    let fits = |key: &&Key| {
                        tables.0[key.position].name() == label.name() && key.columns.len() == parts.len()
                    };
                    let Some(target) = found.iter().find(fits) else { continue };
                    let columns = columns.iter().map(|(_, name)| name).join("_");
                    (format!("{name}_{columns}_fkey"), Some(Box::new(target.clone())))
                }
            };
            found.push(Key { name: key, table: name.clone(), position, columns, target });
        }
    }
    found.into_iter().unique_by(|key| key.name.clone()).collect()
}
