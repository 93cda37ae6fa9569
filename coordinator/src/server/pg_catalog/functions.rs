//! The functions that go with `pg_catalog`, such as `format_type(20, -1)`, which is `bigint`.
//!
//! They are called for a few rows, so each takes and gives texts, one row at a time.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{Array, AsArray, StringArray};
use arrow::compute::cast;
use arrow::datatypes::DataType::{self, Boolean, Int32, Int64, Utf8};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature, Volatility,
};
use datafusion_postgres::datafusion_pg_catalog::pg_catalog::array_bounds_udf::{
    create_array_lower_udf, create_array_upper_udf,
};
use datafusion_postgres::datafusion_pg_catalog::pg_catalog::quote_ident_udf::create_parse_ident_udf;
use datafusion_postgres::pgwire::api::Type;
use graphcube_error::{Error, Result};
use itertools::Itertools;

use super::contents::{Contents, OWNER, Relation, SCHEMAS};
use super::keys::Key;
use super::types::{sql_name, wire_type};

/// The arguments of one call.
struct Call<'a> {
    contents: &'a Contents,
    values: Vec<Option<&'a str>>,
}

type Compute = fn(&Call) -> Option<String>;

/// Those whose names begin with `graphcube_` stand for casts, or are told the search path, by a rewrite.
const FUNCTIONS: &[(&str, DataType, Compute)] = &[
    ("graphcube_oid", Int32, |call| call.find().map(|oid| oid.to_string())),
    ("graphcube_oid_or_null", Int32, |call| call.find().map(|oid| oid.to_string())),
    ("graphcube_name", Utf8, |call| Some(call.name().unwrap_or(call.text(0)?.to_owned()))),
    ("graphcube_is_visible", Boolean, |call| Some(call.is_visible(call.relation()?).to_string())),
    ("graphcube_type", Int32, |call| Some(wire_type(&call.text(0)?.parse().ok()?).oid().to_string())),
    ("format_type", Utf8, |call| call.contents.type_name(call.number(0)?, call.number(1))),
    ("quote_ident", Utf8, |call| Some(call.contents.quoted(call.text(0)?))),
    ("pg_get_constraintdef", Utf8, |call| call.constraint()),
    ("pg_get_indexdef", Utf8, |call| call.index()),
    ("pg_get_function_result", Utf8, |call| call.function_result()),
    ("pg_get_userbyid", Utf8, |call| call.text(0).map(|_| OWNER.to_owned())),
    ("pg_encoding_to_char", Utf8, |call| (call.number(0)? == 6).then(|| "UTF8".to_owned())),
    ("pg_size_pretty", Utf8, |call| pretty_size(call.text(0)?.parse().ok()?)),
    ("has_any_column_privilege", Boolean, |call| call.is_granted()),
    ("has_column_privilege", Boolean, |call| call.is_granted()),
    ("has_database_privilege", Boolean, |call| call.is_granted()),
    ("has_schema_privilege", Boolean, |call| call.is_granted()),
    ("has_table_privilege", Boolean, |call| call.is_granted()),
    ("pg_function_is_visible", Boolean, |_| Some(true.to_string())),
    ("pg_type_is_visible", Boolean, |_| Some(true.to_string())),
    ("pg_is_in_recovery", Boolean, |_| Some(false.to_string())),
    ("pg_is_other_temp_schema", Boolean, |_| Some(false.to_string())),
    ("pg_relation_is_publishable", Boolean, |_| Some(false.to_string())),
    ("pg_my_temp_schema", Int32, |_| Some(0.to_string())),
    // A cube has no comments, defaults, sequences or partitions, and its rows lie in files that are not its own.
    ("col_description", Utf8, |_| None),
    ("obj_description", Utf8, |_| None),
    ("shobj_description", Utf8, |_| None),
    ("pg_get_expr", Utf8, |_| None),
    ("pg_get_partkeydef", Utf8, |_| None),
    ("pg_get_serial_sequence", Utf8, |_| None),
    ("pg_get_viewdef", Utf8, |_| None),
    ("pg_partition_ancestors", Int32, |_| None),
    ("pg_relation_size", Int64, |_| None),
    ("pg_table_size", Int64, |_| None),
    ("pg_total_relation_size", Int64, |_| None),
    ("pg_stat_get_numscans", Int64, |_| None),
];

pub(super) fn all(contents: &Arc<Contents>) -> Vec<ScalarUDF> {
    let ours = FUNCTIONS.iter().map(|(name, result, compute)| {
        let signature =
            Signature::one_of(vec![TypeSignature::Nullary, TypeSignature::VariadicAny], Volatility::Stable);
        Function { name, result: result.clone(), compute: *compute, contents: contents.clone(), signature }
            .into()
    });
    ours.chain([create_array_lower_udf(), create_array_upper_udf(), create_parse_ident_udf()]).collect()
}

fn pretty_size(mut size: i64) -> Option<String> {
    for unit in ["bytes", "kB", "MB", "GB", "TB", "PB"] {
        if size.unsigned_abs() < 10 << 10 {
            return Some(format!("{size} {unit}"));
        }
        size = size.checked_add(512 * size.signum())? / 1024;
    }
    None
}

/// The parts of a name such as `public."Order Lines"`, in lower case unless they are quoted.
fn parts(name: &str) -> Vec<String> {
    let (mut parts, mut part, mut in_quotes, mut previous) = (Vec::new(), String::new(), false, ' ');
    for character in name.trim().chars() {
        match character {
            '"' => {
                part.extend((!in_quotes && previous == '"').then_some('"'));
                in_quotes = !in_quotes;
            }
            _ if in_quotes => part.push(character),
            '.' => parts.push(std::mem::take(&mut part)),
            _ => part.extend(character.to_lowercase()),
        }
        previous = character;
    }
    parts.push(part);
    parts
}

impl Contents {
    fn quoted(&self, name: &str) -> String {
        let is_plain = name.starts_with(|c: char| !c.is_ascii_digit())
            && name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_');
        match is_plain && !self.names.reserved.contains(name) {
            true => name.to_owned(),
            false => format!("\"{}\"", name.replace('"', "\"\"")),
        }
    }

    fn column_list(&self, key: &Key) -> String {
        key.columns.iter().map(|(_, name)| self.quoted(name)).join(", ")
    }

    fn type_name(&self, oid: i32, modifier: Option<i32>) -> Option<String> {
        Some(match modifier.filter(|modifier| *modifier >= 4 && oid == Type::NUMERIC.oid() as i32) {
            Some(packed) => format!("numeric({},{})", (packed - 4) >> 16, (packed - 4) & 0x7ff),
            None if oid == 0 => "-".to_owned(),
            None => sql_name(oid as u32).or_else(|| self.names.types.get(&oid).cloned())?,
        })
    }
}

pub(super) fn index_definition(contents: &Contents, key: &Key, is_short: bool) -> String {
    let (name, table, columns) =
        (contents.quoted(&key.name), contents.quoted(&key.table), contents.column_list(key));
    format!(
        "CREATE UNIQUE INDEX {name} ON {}{table} USING btree ({columns})",
        if is_short { "" } else { "public." }
    )
}

/// Where a name is looked up, the arguments are the value, the search path, and the kind of thing such as `regclass`.
impl Call<'_> {
    fn text(&self, position: usize) -> Option<&str> {
        *self.values.get(position)?
    }

    fn number(&self, position: usize) -> Option<i32> {
        self.text(position)?.parse().ok()
    }

    fn path(&self) -> Vec<&str> {
        self.text(1).into_iter().flat_map(|path| path.split(',')).collect()
    }

    fn relation(&self) -> Option<&Relation> {
        let oid = self.number(0)?;
        self.contents.relations.iter().find(|relation| relation.oid == oid)
    }

    fn is_visible(&self, relation: &Relation) -> bool {
        self.contents.find(&self.path(), &relation.name).is_some_and(|first| first.oid == relation.oid)
    }

    fn find(&self) -> Option<i32> {
        if let Some(oid) = self.number(0) {
            return Some(oid);
        }
        let (parts, names) = (parts(self.text(0)?), &self.contents.names);
        let (name, before) = parts.split_last()?;
        match self.text(2)? {
            "regclass" => {
                let schemas = before.last().map_or_else(|| self.path(), |schema| vec![schema.as_str()]);
                // A table's name matches in any letter case.
                let found = self
                    .contents
                    .find(&schemas, name)
                    .or_else(|| self.contents.find(&schemas, &name.to_lowercase()));
                found.map(|relation| relation.oid)
            }
            "regtype" => {
                let name = if name == "int" { "integer" } else { name.as_str() };
                let is_it = |(oid, own): &(&i32, &String)| {
                    *own == name || sql_name(**oid as u32).as_deref() == Some(name)
                };
                names.types.iter().find(is_it).map(|(oid, _)| *oid)
            }
            "regproc" => names.functions.iter().filter(|(_, own)| *own == name).map(|(oid, _)| *oid).min(),
            "regnamespace" => SCHEMAS.iter().find(|(_, own)| own == name).map(|(oid, _)| *oid),
            "regrole" => (name == OWNER).then_some(10),
            _ => None,
        }
    }

    fn name(&self) -> Option<String> {
        match (self.text(2)?, self.number(0)?) {
            (_, 0) => Some("-".to_owned()),
            ("regclass", _) => self.relation().map(|relation| {
                let name = self.contents.quoted(&relation.name);
                if self.is_visible(relation) { name } else { format!("{}.{name}", relation.schema) }
            }),
            ("regtype", oid) => self.contents.type_name(oid, None),
            ("regproc", oid) => self.contents.names.functions.get(&oid).cloned(),
            ("regnamespace", oid) => {
                SCHEMAS.iter().find(|(own, _)| *own == oid).map(|(_, name)| name.to_string())
            }
            ("regrole", 10) => Some(OWNER.to_owned()),
            _ => None,
        }
    }

    /// Everyone may read, and no one may write.
    fn is_granted(&self) -> Option<String> {
        let asked = (*self.values.last()?)?.to_lowercase();
        Some(asked.split(',').any(|one| ["select", "usage", "connect"].contains(&one.trim())).to_string())
    }

    fn constraint(&self) -> Option<String> {
        let (contents, oid) = (self.contents, self.number(0)?);
        let (_, key) = contents.keys().find(|(own, _)| *own == oid)?;
        let columns = contents.column_list(key);
        Some(match &key.target {
            None => format!("PRIMARY KEY ({columns})"),
            Some(target) => {
                let table = contents.quoted(&target.table);
                format!("FOREIGN KEY ({columns}) REFERENCES {table}({})", contents.column_list(target))
            }
        })
    }

    /// The whole, or one column.
    fn index(&self) -> Option<String> {
        let oid = self.number(0)?;
        let key = self.contents.primary_keys().find(|key| key.index_oid() == oid)?;
        match self.number(1).and_then(|number| usize::try_from(number).ok()?.checked_sub(1)) {
            Some(position) => key.columns.get(position).map(|(_, name)| self.contents.quoted(name)),
            None => Some(index_definition(self.contents, key, self.text(2) == Some("true"))),
        }
    }

    fn function_result(&self) -> Option<String> {
        let (kind, is_set) = self.contents.names.results.get(&self.number(0)?)?;
        Some(format!("{}{}", if *is_set { "SETOF " } else { "" }, self.contents.type_name(*kind, None)?))
    }
}

struct Function {
    name: &'static str,
    result: DataType,
    compute: Compute,
    contents: Arc<Contents>,
    signature: Signature,
}

impl std::fmt::Debug for Function {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name)
    }
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Function {}

impl Hash for Function {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl Function {
    fn row(&self, call: &Call) -> Result<Option<String>> {
        match ((self.compute)(call), &call.values[..]) {
            (None, [Some(name), _, Some(kind)]) if self.name == "graphcube_oid" => {
                let kind = if *kind == "regclass" { "table" } else { "name" };
                Err(Error::Mistake(format!("unknown {kind} `{name}`; the catalog has nothing of that name")))
            }
            (value, _) => Ok(value),
        }
    }
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> datafusion::error::Result<DataType> {
        Ok(self.result.clone())
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> datafusion::error::Result<ColumnarValue> {
        let as_texts = |values: &ColumnarValue| -> Result<StringArray> {
            Ok(cast(&values.to_array(args.number_rows)?, &Utf8)?.as_string().clone())
        };
        let columns: Vec<_> = args.args.iter().map(as_texts).try_collect()?;
        let rows = (0..args.number_rows).map(|row| {
            let values = columns.iter().map(|texts| texts.is_valid(row).then(|| texts.value(row))).collect();
            self.row(&Call { contents: &self.contents, values })
        });
        Ok(ColumnarValue::Array(cast(&rows.collect::<Result<StringArray>>()?, &self.result)?))
    }
}
