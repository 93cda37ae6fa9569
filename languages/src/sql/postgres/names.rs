//! Names a result's columns as PostgreSQL does.
//!
//! `SELECT count(*), max(age) AS Oldest, 1 + 1` has the columns `count`, `oldest` and `?column?`. Names may repeat.

use std::ops::ControlFlow;

use datafusion::common::DFSchema;
use datafusion::sql::sqlparser::ast::{
    AccessExpr, ArrayElemTypeDef, DataType, ExactNumberInfo, Expr, Select, SelectItem, Statement,
    TimezoneInfo, TypedString, VisitMut, VisitorMut,
};
use graphcube_planner::names::unused;

use crate::sql::naming::{items, result_names};
use crate::sql::tree::{as_column, name_of, quoted, take};

fn name(expr: &Expr) -> Option<String> {
    let word = match expr {
        Expr::Identifier(name) => &name.value,
        Expr::CompoundIdentifier(path) => &path.last()?.value,
        Expr::Function(call) => return Some(name_of(call)),
        Expr::Nested(inner) | Expr::Collate { expr: inner, .. } | Expr::Cast { expr: inner, .. } => {
            return name(inner);
        }
        Expr::CompoundFieldAccess { root, access_chain } => {
            let field =
                |access: &AccessExpr| if let AccessExpr::Dot(field) = access { name(field) } else { None };
            return access_chain.iter().rev().find_map(field).or_else(|| name(root));
        }
        Expr::Subquery(query) => return item_name(query.body.as_select()?.projection.first()?),
        Expr::Case { else_result, .. } => return else_result.as_deref().and_then(name),
        Expr::Array(_) => "array",
        Expr::AtTimeZone { .. } => "timezone",
        Expr::Ceil { .. } => "ceil",
        Expr::Exists { .. } => "exists",
        Expr::Extract { .. } => "extract",
        Expr::Floor { .. } => "floor",
        Expr::Position { .. } => "position",
        Expr::Substring { shorthand: true, .. } => "substr",
        Expr::Substring { .. } => "substring",
        Expr::Trim { .. } => "btrim",
        _ => return None,
    };
    Some(word.to_owned())
}

/// For an expression that has no [`name`].
fn fallback(expr: &Expr) -> String {
    match expr {
        Expr::Nested(inner) => fallback(inner),
        Expr::Case { .. } => "case".to_owned(),
        Expr::Interval(_) => "interval".to_owned(),
        Expr::Cast { data_type, .. } | Expr::TypedString(TypedString { data_type, .. }) => {
            type_name(data_type)
        }
        _ => "?column?".to_owned(),
    }
}

fn type_name(kind: &DataType) -> String {
    let name = match kind {
        DataType::Array(ArrayElemTypeDef::SquareBracket(item, _)) => return type_name(item),
        DataType::Boolean => "bool",
        DataType::SmallInt(_) => "int2",
        DataType::Int(_) | DataType::Integer(_) => "int4",
        DataType::BigInt(_) => "int8",
        DataType::Real | DataType::Float(ExactNumberInfo::Precision(..=24)) => "float4",
        DataType::Float(_) | DataType::DoublePrecision => "float8",
        DataType::Decimal(_) => "numeric",
        DataType::Timestamp(_, TimezoneInfo::WithTimeZone) => "timestamptz",
        other => {
            return other
                .to_string()
                .to_lowercase()
                .chars()
                .take_while(char::is_ascii_alphanumeric)
                .collect();
        }
    };
    name.to_owned()
}

/// `None` for a `*`.
fn item_name(item: &SelectItem) -> Option<String> {
    match item {
        SelectItem::ExprWithAlias { alias, .. } => Some(alias.value.clone()),
        SelectItem::UnnamedExpr(expr) => Some(name(expr).unwrap_or_else(|| fallback(expr))),
        _ => None,
    }
}

/// Gives each computed item its name as an alias, by which the statement may refer to it and which outlasts rewrites.
pub(super) fn name_items(statement: &mut Statement) {
    let _ = statement.visit(&mut Aliasing);
}

struct Aliasing;

impl VisitorMut for Aliasing {
    type Break = ();

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        let is_computed =
            |item: &SelectItem| matches!(item, SelectItem::UnnamedExpr(expr) if as_column(expr).is_none());
        let mut taken: Vec<_> =
            select.projection.iter().filter(|item| !is_computed(item)).filter_map(item_name).collect();
        for item in select.projection.iter_mut().filter(|item| is_computed(item)) {
            if let (Some(name), SelectItem::UnnamedExpr(expr)) = (item_name(item), &mut *item) {
                let name = if taken.contains(&name) { unused(&name, &taken) } else { name };
                *item = SelectItem::ExprWithAlias { expr: take(expr), alias: quoted(&name) };
                taken.push(name);
            }
        }
        ControlFlow::Continue(())
    }
}

/// A name for each column of `schema`, the result of the statement that was `written`.
pub fn column_names(mut written: Statement, schema: &DFSchema) -> Vec<String> {
    let own: Vec<_> = items(&mut written).iter().map(item_name).collect();
    let mut names = result_names(written, schema, |_, _| None);
    // The items before the first `*` and after the last have known places.
    for (name, own) in names.iter_mut().zip(own.iter().map_while(Option::as_ref)) {
        name.clone_from(own);
    }
    for (name, own) in names.iter_mut().rev().zip(own.iter().rev().map_while(Option::as_ref)) {
        name.clone_from(own);
    }
    names
}
