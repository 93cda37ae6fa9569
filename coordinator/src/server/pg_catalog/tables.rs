//! The tables of `pg_catalog` that tell of the cube and of the session.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;

use super::contents::{Contents, Kind, OWNER, Relation, SCHEMAS};
use super::functions::index_definition;
use super::keys::Key;
use super::table::{Definition, Rows, numbers, row};
use super::types::{modifier, size, wire_type};
use super::variables::Variables;

const BTREE: i32 = 403;
const HEAP: i32 = 2;

pub(super) static TABLES: &[Definition] = &[
    Definition {
        name: "pg_database",
        columns: "oid:int=5, datname=graphcube, datdba:int=10, encoding:int=6, datlocprovider=c, \
            datistemplate:bool=false, datallowconn:bool=true, datconnlimit:int=-1, dattablespace:int=1663, \
            datcollate=C, datctype=C, daticulocale=NULL, daticurules=NULL, datcollversion=NULL, datacl:texts=NULL",
        rows: |_, _| vec![Vec::new()],
    },
    Definition {
        name: "pg_namespace",
        columns: "oid:int, nspname, nspowner:int=10, nspacl:texts=NULL",
        rows: |_, _| SCHEMAS.map(|(oid, name)| row![oid, name]).into(),
    },
    Definition {
        name: "pg_class",
        columns: "oid:int, relname, relnamespace:int, reltype:int=0, reloftype:int=0, relowner:int=10, relam:int, \
            relfilenode:int=0, reltablespace:int=0, relpages:int=0, reltuples:real, relallvisible:int=0, \
            reltoastrelid:int=0, relhasindex:bool, relisshared:bool=false, relpersistence=p, relkind, \
            relnatts:small, relchecks:small=0, relhasrules:bool=false, relhastriggers:bool, \
            relhassubclass:bool=false, relrowsecurity:bool=false, relforcerowsecurity:bool=false, \
            relispopulated:bool=true, relreplident=d, relispartition:bool=false, relrewrite:int=0, \
            relacl:texts=NULL, reloptions:texts=NULL, relpartbound=NULL",
        rows: |contents, _| contents.relations.iter().map(|relation| class(contents, relation)).collect(),
    },
    Definition {
        name: "pg_attribute",
        columns: "attrelid:int, attname, atttypid:int, attlen:small, attnum:small, attcacheoff:int=-1, \
            atttypmod:int, attndims:small=0, attstorage=p, attcompression=, attnotnull:bool, atthasdef:bool=false, \
            atthasmissing:bool=false, attidentity=, attgenerated=, attisdropped:bool=false, attislocal:bool=true, \
            attinhcount:small=0, attstattarget:small=-1, attcollation:int=0, attacl:texts=NULL, \
            attoptions:texts=NULL, attfdwoptions:texts=NULL",
        rows: attributes,
    },
    Definition {
        name: "pg_constraint",
        columns: "oid:int, conname, connamespace:int=2200, contype, condeferrable:bool=false, \
            condeferred:bool=false, convalidated:bool=true, conrelid:int, contypid:int=0, conindid:int, \
            conparentid:int=0, confrelid:int, confupdtype, confdeltype, confmatchtype, conislocal:bool=true, \
            coninhcount:small=0, connoinherit:bool=true, conkey:smalls, confkey:smalls, conbin=NULL",
        rows: |contents, _| contents.keys().map(|(oid, key)| constraint(oid, key)).collect(),
    },
    Definition {
        name: "pg_index",
        columns: "indexrelid:int, indrelid:int, indnatts:small, indnkeyatts:small, indisunique:bool=true, \
            indnullsnotdistinct:bool=false, indisprimary:bool=true, indisexclusion:bool=false, \
            indimmediate:bool=true, indisclustered:bool=false, indisvalid:bool=true, indcheckxmin:bool=false, \
            indisready:bool=true, indislive:bool=true, indisreplident:bool=false, indkey:smalls, \
            indcollation:ints, indclass:ints, indoption:smalls, indexprs=NULL, indpred=NULL",
        rows: |contents, _| contents.primary_keys().map(index).collect(),
    },
    Definition {
        name: "pg_indexes",
        columns: "schemaname=public, tablename, indexname, tablespace=NULL, indexdef",
        rows: |contents, _| {
            let index = |key: &Key| row![&*key.table, &*key.name, index_definition(contents, key, false)];
            contents.primary_keys().map(index).collect()
        },
    },
    Definition {
        name: "pg_tables",
        columns: "schemaname, tablename, tableowner=graphcube, tablespace=NULL, hasindexes:bool, \
            hasrules:bool=false, hastriggers:bool=false, rowsecurity:bool=false",
        rows: |contents, _| {
            let table = |table: &Relation| row![table.schema, &*table.name, has_index(contents, table)];
            contents.of_kind(Kind::Table).map(table).collect()
        },
    },
    Definition {
        name: "pg_views",
        columns: "schemaname, viewname, viewowner=graphcube, definition=NULL",
        rows: |contents, _| contents.of_kind(Kind::View).map(|view| row![view.schema, &*view.name]).collect(),
    },
    Definition {
        name: "pg_roles",
        columns: "rolname, rolsuper:bool=false, rolinherit:bool=true, rolcreaterole:bool=false, \
            rolcreatedb:bool=false, rolcanlogin:bool=true, rolreplication:bool=false, rolconnlimit:int=-1, \
            rolpassword=********, rolvaliduntil=NULL, rolbypassrls:bool=false, rolconfig:texts=NULL, oid:int",
        rows: roles,
    },
    Definition {
        name: "pg_user",
        columns: "usename, usesysid:int, usecreatedb:bool=false, usesuper:bool=false, userepl:bool=false, \
            usebypassrls:bool=false, passwd=********, valuntil=NULL, useconfig:texts=NULL",
        rows: roles,
    },
    Definition {
        name: "pg_settings",
        columns: "name, setting, unit, category=NULL, short_desc=NULL, context=user",
        rows: |_, variables| {
            let setting = |(name, value): (String, String)| match name.as_str() {
                "statement_timeout" => {
                    row![name, variables.timeout().unwrap_or_default().as_millis().to_string(), "ms"]
                }
                _ => row![name, value, None::<&str>],
            };
            variables.all().into_iter().map(setting).collect()
        },
    },
];

fn roles(_: &Contents, variables: &Variables) -> Rows {
    let client = (variables.user != OWNER).then(|| row![&*variables.user, 16_386]);
    [row![OWNER, 10]].into_iter().chain(client).collect()
}

fn has_index(contents: &Contents, table: &Relation) -> bool {
    contents.primary_keys().any(|key| key.table_oid() == table.oid)
}

fn class(contents: &Contents, relation: &Relation) -> Vec<ScalarValue> {
    let (kind, method) = match relation.kind {
        Kind::Table => ("r", HEAP),
        Kind::View => ("v", 0),
        Kind::Index => ("i", BTREE),
    };
    // PostgreSQL enforces keys by triggers, and psql looks for keys only where there are such.
    let has_keys = contents.keys().any(|(_, key)| key.table_oid() == relation.oid);
    row![
        relation.oid,
        &*relation.name,
        relation.schema_oid(),
        method,
        relation.rows.map_or(-1.0, |rows| rows as f32),
        has_index(contents, relation),
        kind,
        relation.columns.len() as i32,
        has_keys,
    ]
}

fn attributes(contents: &Contents, _: &Variables) -> Rows {
    let mut rows = Vec::new();
    for relation in &contents.relations {
        for (column, number) in relation.columns.iter().zip(1i16..) {
            let (kind, is_required) = (wire_type(column.data_type()), contents.is_required(relation, number));
            let modifier = modifier(column.data_type());
            rows.push(row![
                relation.oid,
                &**column.name(),
                kind.oid(),
                size(&kind),
                number,
                modifier,
                is_required
            ]);
        }
    }
    rows
}

fn column_numbers(key: &Key) -> ScalarValue {
    numbers(key.columns.iter().map(|(number, _)| *number))
}

fn constraint(oid: i32, key: &Key) -> Vec<ScalarValue> {
    let (kind, target, action, matching, columns) = match &key.target {
        Some(target) => ("f", target.table_oid(), "a", "s", column_numbers(target)),
        None => ("p", 0, " ", " ", ScalarValue::new_null_list(DataType::Int16, true, 1)),
    };
    let (table, index) = (key.table_oid(), key.index_oid());
    row![oid, &*key.name, kind, table, index, target, action, action, matching, column_numbers(key), columns]
}

fn index(key: &Key) -> Vec<ScalarValue> {
    let (count, zeros) = (key.columns.len() as i32, || numbers(key.columns.iter().map(|_| 0)));
    row![key.index_oid(), key.table_oid(), count, count, column_numbers(key), zeros(), zeros(), zeros()]
}
