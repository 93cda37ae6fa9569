//! The views of `information_schema`, which tell of the cube in the SQL standard's terms.

use datafusion::common::ScalarValue;
use datafusion_postgres::pgwire::api::Type;

use super::contents::{Contents, Kind, Relation, SCHEMAS};
use super::keys::Key;
use super::table::{Definition, Rows, row};
use super::types::{digits, sql_name, wire_type};
use super::variables::Variables;

pub(super) static TABLES: &[Definition] = &[
    Definition {
        name: "character_sets",
        columns: "character_set_catalog=NULL, character_set_schema=NULL, character_set_name=UTF8, \
            character_repertoire=UCS, form_of_use=UTF8, default_collate_catalog=NULL, \
            default_collate_schema=NULL, default_collate_name=NULL",
        rows: |_, _| vec![Vec::new()],
    },
    Definition {
        name: "schemata",
        columns: "catalog_name=graphcube, schema_name, schema_owner=graphcube, \
            default_character_set_catalog=NULL, default_character_set_schema=NULL, \
            default_character_set_name=NULL, sql_path=NULL",
        rows: |_, _| SCHEMAS.map(|(_, name)| row![name]).into(),
    },
    Definition {
        name: "tables",
        columns: "table_catalog=graphcube, table_schema, table_name, table_type, \
            self_referencing_column_name=NULL, reference_generation=NULL, user_defined_type_catalog=NULL, \
            user_defined_type_schema=NULL, user_defined_type_name=NULL, is_insertable_into=NO, is_typed=NO, \
            commit_action=NULL",
        rows: |contents, _| {
            let kind = |table: &Relation| if table.kind == Kind::View { "VIEW" } else { "BASE TABLE" };
            contents.tables_and_views().map(|table| row![table.schema, &*table.name, kind(table)]).collect()
        },
    },
    Definition {
        name: "views",
        columns: "table_catalog=graphcube, table_schema, table_name, view_definition=NULL, check_option=NONE, \
            is_updatable=NO, is_insertable_into=NO",
        rows: |contents, _| contents.of_kind(Kind::View).map(|view| row![view.schema, &*view.name]).collect(),
    },
    Definition {
        name: "columns",
        columns: "table_catalog=graphcube, table_schema, table_name, column_name, ordinal_position:int, \
            column_default=NULL, is_nullable, data_type, character_maximum_length:int=NULL, \
            character_octet_length:int, numeric_precision:int, numeric_precision_radix:int, numeric_scale:int, \
            datetime_precision:int, interval_type=NULL, interval_precision:int=NULL, character_set_catalog=NULL, \
            character_set_schema=NULL, character_set_name=NULL, collation_catalog=NULL, collation_schema=NULL, \
            collation_name=NULL, domain_catalog=NULL, domain_schema=NULL, domain_name=NULL, udt_catalog=graphcube, \
            udt_schema=pg_catalog, udt_name, is_self_referencing=NO, is_identity=NO, identity_generation=NULL, \
            identity_start=NULL, identity_increment=NULL, identity_maximum=NULL, identity_minimum=NULL, \
            identity_cycle=NO, is_generated=NEVER, generation_expression=NULL, is_updatable=NO",
        rows: columns,
    },
    Definition {
        name: "table_constraints",
        columns: "constraint_catalog=graphcube, constraint_schema=public, constraint_name, \
            table_catalog=graphcube, table_schema=public, table_name, constraint_type, is_deferrable=NO, \
            initially_deferred=NO, enforced=YES, nulls_distinct=NULL",
        rows: |contents, _| {
            let kind = |key: &Key| if key.target.is_some() { "FOREIGN KEY" } else { "PRIMARY KEY" };
            contents.keys().map(|(_, key)| row![&*key.name, &*key.table, kind(key)]).collect()
        },
    },
    Definition {
        name: "key_column_usage",
        columns: "constraint_catalog=graphcube, constraint_schema=public, constraint_name, \
            table_catalog=graphcube, table_schema=public, table_name, column_name, ordinal_position:int, \
            position_in_unique_constraint:int",
        rows: |contents, _| contents.keys().flat_map(|(_, key)| key_columns(key)).collect(),
    },
    Definition {
        name: "constraint_column_usage",
        columns: "table_catalog=graphcube, table_schema=public, table_name, column_name, \
            constraint_catalog=graphcube, constraint_schema=public, constraint_name",
        rows: |contents, _| contents.keys().flat_map(|(_, key)| used_columns(key)).collect(),
    },
    Definition {
        name: "referential_constraints",
        columns: "constraint_catalog=graphcube, constraint_schema=public, constraint_name, \
            unique_constraint_catalog=graphcube, unique_constraint_schema=public, unique_constraint_name, \
            match_option=NONE, update_rule=NO ACTION, delete_rule=NO ACTION",
        rows: |contents, _| {
            contents
                .keys()
                .filter_map(|(_, key)| Some(row![&*key.name, &*key.target.as_ref()?.name]))
                .collect()
        },
    },
    Definition {
        name: "table_privileges",
        columns: "grantor=graphcube, grantee=PUBLIC, table_catalog=graphcube, table_schema, table_name, \
            privilege_type=SELECT, is_grantable=NO, with_hierarchy=YES",
        rows: |contents, _| {
            contents.tables_and_views().map(|table| row![table.schema, &*table.name]).collect()
        },
    },
    Definition {
        name: "routines",
        columns: "specific_catalog, specific_schema, specific_name, routine_catalog, routine_schema, \
            routine_name, routine_type, data_type",
        rows: |_, _| Vec::new(),
    },
];

fn columns(contents: &Contents, _: &Variables) -> Rows {
    let mut rows = Vec::new();
    for table in contents.tables_and_views() {
        for (column, number) in table.columns.iter().zip(1i16..) {
            let kind = wire_type(column.data_type());
            let (precision, radix, scale) = match (digits(column.data_type()), kind.clone()) {
                (Some((all, scale)), _) => (Some(all), Some(10), Some(scale)),
                (_, Type::INT2) => (Some(16), Some(2), Some(0)),
                (_, Type::INT4) => (Some(32), Some(2), Some(0)),
                (_, Type::INT8) => (Some(64), Some(2), Some(0)),
                (_, Type::FLOAT4) => (Some(24), Some(2), None),
                (_, Type::FLOAT8) => (Some(53), Some(2), None),
                _ => (None, None, None),
            };
            let fraction = match kind {
                Type::DATE => Some(0),
                Type::TIME | Type::TIMESTAMP | Type::TIMESTAMPTZ | Type::INTERVAL => Some(6),
                _ => None,
            };
            let name = sql_name(kind.oid()).filter(|name| !name.ends_with("[]"));
            rows.push(row![
                table.schema,
                &*table.name,
                &**column.name(),
                number,
                if contents.is_required(table, number) { "NO" } else { "YES" },
                name.as_deref().unwrap_or("ARRAY"),
                (kind == Type::TEXT).then_some(1i32 << 30),
                precision,
                radix,
                scale,
                fraction,
                kind.name(),
            ]);
        }
    }
    rows
}

fn key_columns(key: &Key) -> impl Iterator<Item = Vec<ScalarValue>> {
    key.columns.iter().zip(1i32..).map(|((_, column), position)| {
        row![&*key.name, &*key.table, &**column, position, key.target.as_ref().map(|_| position)]
    })
}

/// For a foreign key, those that it refers to.
fn used_columns(key: &Key) -> impl Iterator<Item = Vec<ScalarValue>> {
    let used = key.target.as_deref().unwrap_or(key);
    used.columns.iter().map(|(_, column)| row![&*used.table, &**column, &*key.name])
}
