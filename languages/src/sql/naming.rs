//! Names a result's columns as the query wrote them: `avg(Score)`, `AS Total`, `City`.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::common::DFSchema;
use datafusion::sql::sqlparser::ast::{
    Expr, Ident, Query, Select, SelectItem, SetExpr, Statement, Visit, Visitor,
};
use graphcube_planner::names;

fn first_select(body: &mut SetExpr) -> Option<&mut Select> {
    match body {
        SetExpr::Select(select) => Some(select),
        SetExpr::Query(query) => first_select(&mut query.body),
        SetExpr::SetOperation { left, .. } => first_select(left),
        _ => None,
    }
}

pub(super) fn items(statement: &mut Statement) -> &mut [SelectItem] {
    let Statement::Query(query) = statement else { return &mut [] };
    first_select(&mut query.body).map_or(&mut [], |select| &mut select.projection)
}

/// DataFusion refuses a result with two columns of one name. This gives each repeat a name of its own.
pub fn allow_repeats(statement: &mut Statement) {
    let mut seen = Vec::new();
    for (position, item) in items(statement).iter_mut().enumerate() {
        let (expr, name) = match &*item {
            SelectItem::UnnamedExpr(expr @ (Expr::Subquery(_) | Expr::Exists { .. })) => {
                (expr.clone(), "subquery".to_owned())
            }
            SelectItem::UnnamedExpr(expr) => (expr.clone(), uncast(expr).to_string()),
            SelectItem::ExprWithAlias { expr, alias } => (expr.clone(), alias.value.clone()),
            _ => continue,
        };
        if seen.contains(&name) {
            *item = SelectItem::ExprWithAlias { expr, alias: Ident::new(format!("{name}_{}", position + 1)) };
        }
        seen.push(name);
    }
}

fn uncast(expr: &Expr) -> &Expr {
    match expr {
        Expr::Cast { expr, .. } | Expr::Nested(expr) => uncast(expr),
        other => other,
    }
}

/// From lower case to the spelling of each alias in a statement.
struct Aliases<'a>(&'a mut HashMap<String, String>);

impl Visitor for Aliases<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        for item in query.body.as_select().iter().flat_map(|select| &select.projection) {
            if let SelectItem::ExprWithAlias { alias, .. } = item {
                self.0.entry(alias.value.to_lowercase()).or_insert_with(|| alias.value.clone());
            }
        }
        ControlFlow::Continue(())
    }
}

/// A distinct name for each column of `schema`, the result of the statement that was `written`.
/// `spell` gives the real spelling of a column's key, if it is one.
pub fn result_names(
    mut written: Statement,
    schema: &DFSchema,
    spell: impl Fn(Option<&str>, &str) -> Option<String>,
) -> Vec<String> {
    let mut aliases = HashMap::new();
    let _ = written.visit(&mut Aliases(&mut aliases));
    let items = items(&mut written);
    let plain =
        |item: &SelectItem| matches!(item, SelectItem::UnnamedExpr(_) | SelectItem::ExprWithAlias { .. });
    let positional = items.len() == schema.fields().len() && items.iter().all(plain);
    let mut taken: Vec<String> = Vec::new();
    for (position, (table, field)) in schema.iter().enumerate() {
        let spelled =
            |key: &str| spell(table.map(|table| table.table()), key).or_else(|| aliases.get(key).cloned());
        let column = |ident: &Ident| {
            spelled(field.name())
                .or_else(|| spelled(&ident.value.to_lowercase()))
                .unwrap_or_else(|| ident.value.clone())
        };
        let name = match items.get(position).filter(|_| positional) {
            Some(SelectItem::ExprWithAlias { alias, .. }) => alias.value.clone(),
            Some(SelectItem::UnnamedExpr(Expr::Identifier(ident))) => column(ident),
            Some(SelectItem::UnnamedExpr(Expr::CompoundIdentifier(path))) => {
                path.last().map(column).unwrap_or_default()
            }
            Some(item) => item.to_string(),
            None => spelled(field.name()).unwrap_or_else(|| field.name().clone()),
        };
        taken.push(if taken.contains(&name) { names::unused(&name, &taken) } else { name });
    }
    taken
}
