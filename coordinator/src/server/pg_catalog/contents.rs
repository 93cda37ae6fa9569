//! What the catalogs tell of: schemas, relations and keys, each with the number, or *oid*, by which they refer to it.

use std::collections::HashMap;

use arrow::datatypes::Fields;
use graphcube_catalog::keys::keys as table_keys;
use graphcube_catalog::session::{CATALOG, SCHEMA};
use graphcube_catalog::table::Tables;

use super::built_in::Names;
use super::keys::{self, Key};

pub(in crate::server) const PG_CATALOG: &str = "pg_catalog";
pub(in crate::server) const STANDARD: &str = "information_schema";
pub(in crate::server) const SCHEMAS: [(i32, &str); 5] =
    [(11, PG_CATALOG), (2200, SCHEMA), (13_000, STANDARD), (16_384, CATALOG), (16_385, "views")];

/// The role that owns everything.
pub(super) const OWNER: &str = "graphcube";

/// A table keeps its oid from version to version, as long as the spec lists the same tables.
const FIRST_TABLE: i32 = 100_000;
const FIRST_INDEX: i32 = 200_000;
const FIRST_KEY: i32 = 300_000;
const FIRST_OTHER: i32 = 400_000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Table,
    View,
    /// There is none, but clients look for a primary key among the indexes.
    Index,
}

#[derive(Debug)]
pub(super) struct Relation {
    pub oid: i32,
    pub schema: &'static str,
    pub name: String,
    pub kind: Kind,
    pub columns: Fields,
    /// About how many, where that is known.
    pub rows: Option<u64>,
}

#[derive(Debug)]
pub(super) struct Contents {
    pub relations: Vec<Relation>,
    pub names: Names,
    keys: Vec<Key>,
    /// The position and the rows of each of the cube's tables.
    tables: HashMap<String, (usize, u64)>,
}

impl Key {
    pub(super) fn table_oid(&self) -> i32 {
        FIRST_TABLE + self.position as i32
    }

    /// Of its own index, or that of the key which it refers to.
    pub(super) fn index_oid(&self) -> i32 {
        FIRST_INDEX + self.target.as_deref().unwrap_or(self).position as i32
    }
}

impl Relation {
    pub fn schema_oid(&self) -> Option<i32> {
        SCHEMAS.iter().find(|(_, name)| *name == self.schema).map(|(oid, _)| *oid)
    }
}

impl Contents {
    pub fn new(tables: &Tables, names: Names) -> Self {
        let sizes = tables.0.iter().map(|table| table.stored_rows()).enumerate();
        let by_key = table_keys(&tables.names()).into_iter().zip(sizes).collect();
        Self { relations: Vec::new(), names, keys: keys::all(tables), tables: by_key }
    }

    pub fn add(&mut self, schema: &'static str, name: &str, columns: &Fields) {
        let own = self.tables.get(name).filter(|_| schema == SCHEMA);
        let oid = own.map_or(FIRST_OTHER + self.relations.len() as i32, |(at, _)| FIRST_TABLE + *at as i32);
        let kind = if [SCHEMA, PG_CATALOG].contains(&schema) { Kind::Table } else { Kind::View };
        let rows = own.map(|(_, rows)| *rows);
        self.relations.push(Relation {
            oid,
            schema,
            name: name.to_owned(),
            kind,
            columns: columns.clone(),
            rows,
        });
        if let Some(key) = self.keys.iter().find(|key| key.table_oid() == oid && key.target.is_none()) {
            let columns =
                key.columns.iter().map(|(number, _)| columns[*number as usize - 1].clone()).collect();
            let (oid, name) = (key.index_oid(), key.name.clone());
            self.relations.push(Relation { oid, schema, name, kind: Kind::Index, columns, rows });
        }
    }

    /// Each with its oid.
    pub fn keys(&self) -> impl Iterator<Item = (i32, &Key)> {
        (FIRST_KEY..).zip(&self.keys)
    }

    pub fn primary_keys(&self) -> impl Iterator<Item = &Key> {
        self.keys.iter().filter(|key| key.target.is_none())
    }

    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Relation> {
        self.relations.iter().filter(move |relation| relation.kind == kind)
    }

    pub fn tables_and_views(&self) -> impl Iterator<Item = &Relation> {
        self.relations.iter().filter(|relation| relation.kind != Kind::Index)
    }

    /// Ids and ends are never NULL.
    pub fn is_required(&self, relation: &Relation, number: i16) -> bool {
        let mut own = self.keys.iter().filter(|key| key.table_oid() == relation.oid);
        own.any(|key| key.columns.iter().any(|(other, _)| *other == number))
    }

    /// The first relation of this name in any of `schemas`.
    pub fn find(&self, schemas: &[&str], name: &str) -> Option<&Relation> {
        let within =
            |schema: &&str| self.relations.iter().find(|one| one.name == name && one.schema == *schema);
        schemas.iter().find_map(within)
    }
}
