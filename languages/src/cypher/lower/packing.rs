//! Maps, and nodes, edges and paths as single values.
//!
//! A variable of a match is several columns, which joins and views understand. To go into a list or a map it is
//! *packed* into one struct, as `kinds` describes. Whatever then asks for a node, such as `head(friends).name` or a
//! pattern, unpacks it again. A result *shows* it as a map of its properties.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, lit, try_cast, when};
use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use itertools::Itertools;

use super::comparison::same_entity;
use super::expression::first_set;
use super::values::{Entity, Operand, Value};
use super::{Lowering, Rows};
use crate::cypher::builtins::Builtin;
use crate::cypher::kinds::{
    DURATION, EDGE, ENDS, Kind, NODE, common, fields_of, is_reserved, item_type, list_of, struct_of,
};
use crate::cypher::syntax::{Expression, Form, Name};

/// A null of this type.
pub(super) fn witness(data_type: &DataType) -> Expr {
    // Every type that a plan can hold has a null.
    lit(ScalarValue::try_new_null(data_type).unwrap_or(ScalarValue::Null))
}

/// A struct where `is_set`, and else null.
pub(super) fn pack(is_set: Expr, entries: Vec<(String, Operand)>, at: usize) -> Operand {
    let data_type = struct_of(entries.iter().map(|(key, value)| (key, value.data_type.clone())));
    let values = entries.into_iter().map(|(_, value)| value.expr);
    Operand::new(Builtin::Struct.call([witness(&data_type), is_set].into_iter().chain(values)), data_type, at)
}

/// `None` if it is no struct with such a field.
pub(super) fn field(of: &Operand, name: &str) -> Option<Operand> {
    let data_type = fields_of(&of.data_type).find(name)?.1.data_type().clone();
    Some(Operand::new(
        Builtin::Field.call([witness(&data_type), of.expr.clone(), lit(name)]),
        data_type,
        of.at,
    ))
}

fn entries(of: &Operand) -> Vec<(String, Operand)> {
    let entry = |name: &String| Some((name.clone(), field(of, name)?));
    fields_of(&of.data_type).iter().filter_map(|own| entry(own.name())).collect()
}

fn id_type(table: &BaseTable) -> DataType {
    if table.is_label() { table.id_type().clone() } else { DataType::UInt64 }
}

/// The type of a column with ids of all these. An id counts only beside its table, so integers may become text here.
pub(super) fn shared_id_type(tables: &[Arc<BaseTable>]) -> DataType {
    let types = tables.iter().map(|table| id_type(table));
    types.reduce(|a, b| common(&a, &b).unwrap_or(DataType::Utf8View)).unwrap_or(DataType::Int64)
}

pub(super) fn known_properties(tables: &[Arc<BaseTable>]) -> Vec<String> {
    tables.iter().flat_map(|table| table.model.columns()).unique().map(str::to_owned).collect()
}

/// A node or an edge with only these of its `properties`.
fn packed(entity: &Entity, properties: Vec<(String, Operand)>, at: usize) -> Result<Operand> {
    if entity.tables.is_empty() {
        return Ok(Operand::constant(ScalarValue::Null, at));
    }
    let mut ids = Vec::new();
    for table in &entity.tables {
        let id = match entity.tables.len() {
            1 => entity.id()?,
            _ => when(entity.table.clone().eq(lit(table.name())), try_cast(entity.id()?, id_type(table)))
                .end()?,
        };
        ids.push((table.name().to_owned(), Operand::new(id, id_type(table), at)));
    }
    let first = (if entity.is_edge { EDGE } else { NODE }.to_owned(), pack(lit(true), ids, at));
    Ok(pack(entity.table.clone().is_not_null(), [first].into_iter().chain(properties).collect(), at))
}

/// Packed with no properties, which is enough to compare it.
pub(super) fn identity(entity: &Entity, at: usize) -> Result<Operand> {
    packed(entity, Vec::new(), at)
}

/// The type of a packed node or edge without its properties. Any other stays as it is.
pub(super) fn identity_type(data_type: &DataType) -> DataType {
    match Kind::of(data_type).is_entity() {
        true => DataType::Struct(fields_of(data_type).iter().take(1).cloned().collect()),
        false => data_type.clone(),
    }
}

impl Lowering<'_> {
    /// The properties of `entity` that pass `test`.
    fn properties(
        &self,
        entity: &Entity,
        test: impl Fn(&String) -> bool,
        at: usize,
        rows: &Rows,
    ) -> Result<Vec<(String, Operand)>> {
        let operand = |(name, value): &(String, Value)| match value {
            Value::Mixed(_) => {
                let message = format!(
                    "`{name}` is of different kinds in the tables that this may be of, and a column that mixes them \
                     is not supported; name a label or type in the pattern, or use other properties"
                );
                Err(self.mistake(at, message))
            }
            _ => Ok((name.clone(), self.single(value.clone(), at, rows)?)),
        };
        entity.properties.iter().filter(|(name, _)| test(name)).map(operand).collect()
    }

    /// Equal nodes are packed alike, whichever variables they come from.
    pub(super) fn pack_entity(&self, entity: &Entity, at: usize, rows: &Rows) -> Result<Operand> {
        let is_packed = |name: &String| self.usage.packs(name) || ENDS.contains(&name.as_str());
        packed(entity, self.properties(entity, is_packed, at, rows)?, at)
    }

    /// Those that a packed node or edge of this type may be of.
    fn tables_in(&self, data_type: &DataType) -> Result<Vec<Arc<BaseTable>>> {
        let ids = fields_of(data_type).first().map(|ids| fields_of(ids.data_type())).unwrap_or_default();
        ids.iter().map(|id| self.tables.named(id.name()).cloned()).collect()
    }

    /// The node or edge that `value` is, packed or not.
    pub(super) fn entity(&self, value: &Value, at: usize, rows: &Rows) -> Result<Option<Entity>> {
        let of = match value {
            Value::Entity(entity) => return Ok(Some(Entity::clone(entity))),
            Value::Scalar(_) => self.single(value.clone(), at, rows)?,
            Value::Untyped(_) | Value::Mixed(_) | Value::Path(_) => return Ok(None),
        };
        if !of.kind().is_entity() {
            return Ok(None);
        }
        let (tables, mut properties) = (self.tables_in(&of.data_type)?, entries(&of));
        let (ids, shared) = (entries(&properties.remove(0).1), shared_id_type(&tables));
        let name_of = |(name, id): &(String, Operand)| {
            Ok(when(id.expr.clone().is_not_null(), lit(ScalarValue::Utf8View(Some(name.clone())))).end()?)
        };
        Ok(Some(Entity {
            is_edge: of.kind() == Kind::Edge,
            table: first_set(ids.iter().map(name_of))?,
            id: Some(first_set(ids.iter().map(|(_, id)| Ok(id.cast(&shared))))?),
            properties: properties
                .into_iter()
                .map(|(name, value)| (name, Value::Scalar(value.expr)))
                .collect(),
            known: known_properties(&tables),
            tables,
        }))
    }

    /// As it is shown in a result.
    pub(super) fn shown(&self, value: Value, at: usize, rows: &Rows) -> Result<Expr> {
        let Value::Entity(entity) = value else {
            let operand = self.single(value, at, rows)?;
            return Ok(match self.shown_type(&operand.data_type, at)? {
                Some(to) => Builtin::Conform.call([witness(&to), operand.expr]),
                None => operand.expr,
            });
        };
        Ok(match self.properties(&entity, |name| entity.known.contains(name), at, rows)? {
            properties if properties.is_empty() => lit(ScalarValue::Null),
            properties => pack(entity.table.is_not_null(), properties, at).expr,
        })
    }

    /// `None` if it is shown as it is.
    fn shown_type(&self, data_type: &DataType, at: usize) -> Result<Option<DataType>> {
        let fields = fields_of(data_type);
        Ok(match Kind::of(data_type) {
            Kind::List => self.shown_type(item_type(data_type), at)?.map(list_of),
            Kind::Map => {
                let shown: Vec<_> =
                    fields.iter().map(|own| self.shown_type(own.data_type(), at)).try_collect()?;
                let both = fields.iter().zip(&shown);
                let both =
                    both.map(|(own, new)| (own.name(), new.as_ref().unwrap_or(own.data_type()).clone()));
                shown.iter().any(Option::is_some).then(|| struct_of(both))
            }
            Kind::Node | Kind::Edge => {
                self.shows_packed.set(true);
                let known = known_properties(&self.tables_in(data_type)?);
                Some(DataType::Struct(
                    known.iter().filter_map(|name| Some(fields.find(name)?.1.clone())).collect(),
                ))
            }
            Kind::Path => {
                let message =
                    "returning a path is not supported; return its `nodes(…)` and `relationships(…)`";
                return Err(self.mistake(at, message));
            }
            _ => (*data_type == DURATION).then_some(DataType::Utf8View),
        })
    }

    /// The keys and values of a map, or `None` if `map` is something else.
    pub(super) fn map_entries(
        &self,
        map: &Expression,
        rows: &Rows,
    ) -> Result<Option<Vec<(String, Operand)>>> {
        let Form::Map(keys) = &map.form else {
            let map = self.operand(map, rows)?;
            return Ok((map.kind() == Kind::Map).then(|| entries(&map)));
        };
        if let Some(key) = keys.iter().duplicates().chain(keys.iter().filter(|key| is_reserved(key))).next() {
            return Err(self.mistake(map.at, format!("the key `{key}` is taken; rename it")));
        }
        let values = map.operands.iter().map(|value| self.operand(value, rows));
        values.process_results(|values| Some(keys.iter().cloned().zip(values).collect()))
    }

    pub(super) fn map(&self, map: &Expression, rows: &Rows) -> Result<Expr> {
        let entries = self.map_entries(map, rows)?.ok_or_else(|| Error::internal("a map without entries"))?;
        Ok(pack(lit(true), entries, map.at).expr)
    }

    /// The properties that tell where an edge between these `nodes` leads from and to. `start` is one of the two.
    pub(super) fn ends(
        &self,
        start: &Entity,
        nodes: [&Name; 2],
        rows: &Rows,
    ) -> Result<Vec<(String, Value)>> {
        let [Some(Value::Entity(a)), Some(Value::Entity(b))] = nodes.map(|node| rows.get(node)) else {
            return Err(Error::internal("an edge lacks its ends"));
        };
        let is_forward = same_entity(start, a, rows.builder().schema())?;
        let (nodes, _) =
            self.unify(vec![self.pack_entity(a, 0, rows)?, self.pack_entity(b, 0, rows)?], "an edge")?;
        let mut ends = Vec::new();
        for (end, name) in ENDS.into_iter().enumerate() {
            let node = when(is_forward.clone(), nodes[end].clone()).otherwise(nodes[1 - end].clone())?;
            ends.push((name.to_owned(), Value::Scalar(node)));
        }
        Ok(ends)
    }

    /// The value of `expression`, unpacked if it is a node or an edge.
    pub(super) fn unpacked(&self, expression: &Expression, rows: &Rows) -> Result<Value> {
        let value = self.value(expression, rows)?;
        Ok(self.entity(&value, expression.at, rows)?.map_or(value, |entity| Value::Entity(entity.into())))
    }
}
