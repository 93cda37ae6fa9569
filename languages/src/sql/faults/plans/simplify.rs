//! Runs DataFusion's simplifier with the expressions that it would get wrong hidden from it.
//!
//! It turns `kind NOT IN ('a') OR kind NOT IN ('b')` into `true`, though that is NULL where `kind` is. Its rules
//! cannot be turned off one by one. So each part that a faulty rule looks for is wrapped in a function that means
//! nothing to it, `hidden(kind NOT IN ('a')) OR hidden(kind NOT IN ('b'))`, and unwrapped afterwards. What is
//! inside is still simplified, and no finished plan holds the function.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, Case, Cast, Expr, ExprSchemable, LogicalPlan, Operator, ScalarUDF, TryCast, Volatility, lit,
};
use datafusion::optimizer::OptimizerConfig;
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use graphcube_catalog::functions;

use super::opaque::Opaque;
use super::rules::{Rewritten, map_named, mentions};
use super::{casts, zeros};

functions! { ScalarUDF:
    HIDDEN = Opaque::new("hidden", Volatility::Immutable);
    // For a constant, which would otherwise be computed and so come out of hiding.
    HIDDEN_CONSTANT = Opaque::new("hidden", Volatility::Volatile);
}

/// DataFusion turns these into casts and lists, which its faulty rules would then see.
const DISGUISES: [&str; 6] =
    ["array_has", "arrow_cast", "arrow_try_cast", "cast_to_type", "regexp_like", "try_cast_to_type"];

pub fn simplify(plan: LogicalPlan, config: &dyn OptimizerConfig) -> Rewritten {
    if !mentions(&plan, |expr| !matches!(expr, Expr::Column(_) | Expr::Alias(_) | Expr::Literal(..)))? {
        return Ok(Transformed::no(plan));
    }
    let schema = Arc::new(match &plan {
        LogicalPlan::TableScan(scan) => {
            DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema())?
        }
        _ => merge_schema(&plan.inputs()),
    });
    let context = SimplifyContext::builder()
        .with_schema(schema.clone())
        .with_config_options(config.options())
        .with_query_execution_start_time(config.query_execution_start_time())
        .build();
    let simplifier = ExprSimplifier::new(context).with_canonicalize(!matches!(plan, LogicalPlan::Join(_)));
    let filters = match &plan {
        LogicalPlan::Filter(_) | LogicalPlan::TableScan(_) => true,
        // A key is a value.
        LogicalPlan::Join(join) => join.on.iter().all(|(a, b)| a.try_as_col().and(b.try_as_col()).is_some()),
        _ => false,
    };
    map_named(plan, |expr| {
        let hidden = expr.clone().transform_up(|part| hide_part(part, &schema)).data()?;
        let simple = simplifier.simplify(hide_columns(hidden, filters)?.data)?.transform_up(reveal).data()?;
        let changed = simple != expr;
        Ok(Transformed::new_transformed(simple, changed))
    })
}

fn hide(expr: Expr) -> Expr {
    HIDDEN.call(vec![expr])
}

fn hide_in_place(expr: &mut Expr) {
    *expr = hide(std::mem::take(expr));
}

fn is_hiding(function: &ScalarUDF) -> bool {
    *function == **HIDDEN || *function == **HIDDEN_CONSTANT
}

fn is_hidden(expr: &Expr) -> Option<&Expr> {
    match expr {
        Expr::ScalarFunction(call) if is_hiding(&call.func) => call.args.first(),
        _ => None,
    }
}

/// DataFusion makes lists of `(a = 1 OR a = 2) AND (a = 3 OR a = 4)`, and of those `false`, even where `a` is NULL.
/// That is harmless in what only `filters`, where it also speeds up long chains of `OR`.
fn hide_columns(expr: Expr, filters: bool) -> Result<Transformed<Expr>> {
    match &expr {
        Expr::BinaryExpr(binary) if binary.op.is_logic_operator() && !filters => expr.transform_up(|part| {
            Ok(if part.try_as_col().is_some() { Transformed::yes(hide(part)) } else { Transformed::no(part) })
        }),
        Expr::BinaryExpr(binary) if binary.op.is_logic_operator() => {
            expr.map_children(|side| hide_columns(side, true))
        }
        _ => expr.map_children(|part| hide_columns(part, false)),
    }
}

fn hide_part(mut expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let hides_whole = match &mut expr {
        // A list of one subquery would be taken for `IN (SELECT …)`, which differs if it finds nothing.
        Expr::InList(InList { expr: value, list, negated })
            if matches!(list[..], [Expr::ScalarSubquery(_)]) =>
        {
            let (value, only) = (std::mem::take(&mut **value), list.remove(0));
            return Ok(Transformed::yes(if *negated { value.not_eq(only) } else { value.eq(only) }));
        }
        // Lists are merged as if they held only distinct constants, and as if nothing were NULL.
        Expr::InList(_) => true,
        Expr::Cast(Cast { expr: value, field }) | Expr::TryCast(TryCast { expr: value, field }) => {
            value.as_literal().is_none()
                && !value.get_type(schema).is_ok_and(|from| casts::is_harmless(&from, field.data_type()))
        }
        Expr::ScalarFunction(call) => {
            if let ("regexp_like", [_, pattern, ..]) = (call.func.name(), &mut call.args[..]) {
                hide_pattern(pattern);
            }
            DISGUISES.contains(&call.name())
        }
        Expr::BinaryExpr(binary) => hide_operands(binary, schema)?,
        // A `CASE` that gives a Boolean becomes `AND` and `OR`, which compute even the branches that it guards.
        Expr::Case(case) if guards_a_test(case, schema)? => {
            case.expr = Some(Box::new(HIDDEN_CONSTANT.call(vec![lit(true)])));
            false
        }
        _ => false,
    };
    Ok(Transformed::yes(if hides_whole { hide(expr) } else { expr }))
}

/// Also says whether the whole must be hidden.
fn hide_operands(BinaryExpr { left, op, right }: &mut BinaryExpr, schema: &DFSchema) -> Result<bool> {
    use Operator::*;
    match op {
        // Their rules take `-a` for the complement of `a`, and make 0 of `NULL ^ NULL`.
        BitwiseAnd | BitwiseOr | BitwiseXor => {
            hide_in_place(left);
            return Ok(true);
        }
        RegexMatch | RegexIMatch | RegexNotMatch | RegexNotIMatch => {
            hide_pattern(right);
            return Ok(true);
        }
        // `a % 1` becomes 0 even for a decimal, and `a * 0` a zero of the wrong scale, unless `a` may be NULL.
        Modulo | Multiply if left.get_type(schema).is_ok_and(|kind| kind.is_decimal()) => {
            hide_in_place(left);
            hide_in_place(right);
        }
        Eq | NotEq | Lt | LtEq | Gt | GtEq => {
            prepare_comparison(left, right, schema)?;
            prepare_comparison(right, left, schema)?;
        }
        _ => {}
    }
    Ok(false)
}

fn prepare_comparison(value: &mut Expr, constant: &mut Expr, schema: &DFSchema) -> Result<()> {
    // Constants are told apart by their bits.
    if let Some(positive) = zeros::zero(constant) {
        *constant = lit(positive);
    } else if constant.as_literal().is_none() && !constant.any_column_refs() {
        zeros::drop_sign(constant, schema)?;
    }
    // Scans skip files by a time's column only once the cast is off it.
    if let (Some(cast @ Expr::Cast(Cast { expr: time, .. })), Some(constant)) =
        (is_hidden(value), constant.as_literal())
        && time.get_type(schema).is_ok_and(|from| casts::keeps_instant(&from, constant))
    {
        *value = cast.clone();
    }
    Ok(())
}

/// `a ~ '.*'` would become `a IS NOT NULL`, and a backslash would become the escape of a `LIKE`.
fn hide_pattern(pattern: &mut Expr) {
    let text = pattern.as_literal().and_then(ScalarValue::try_as_str).flatten();
    if text.is_none_or(|text| text == ".*" || text.contains('\\')) {
        *pattern = HIDDEN_CONSTANT.call(vec![std::mem::take(pattern)]);
    }
}

fn guards_a_test(case: &Case, schema: &DFSchema) -> Result<bool> {
    let ([(_, first), later @ ..], None) = (&case.when_then_expr[..], &case.expr) else { return Ok(false) };
    if case.when_then_expr.iter().any(|(when, _)| when.as_literal().is_some())
        || !first.get_type(schema).is_ok_and(|kind| kind == DataType::Boolean)
    {
        return Ok(false);
    }
    let may_fail = |part: &Expr| match part {
        Expr::BinaryExpr(binary) => matches!(binary.op, Operator::Divide | Operator::Modulo),
        Expr::ScalarFunction(_) => is_hidden(part).is_none(),
        other => matches!(other, Expr::Cast(_)),
    };
    let mut guarded =
        later.iter().flat_map(|(when, then)| [when, then]).chain([first]).chain(&case.else_expr);
    guarded.try_fold(false, |found, branch| Ok(found || branch.exists(|part| Ok(may_fail(part)))?))
}

fn reveal(expr: Expr) -> Result<Transformed<Expr>> {
    Ok(Transformed::yes(match expr {
        Expr::ScalarFunction(mut call) if is_hiding(&call.func) => call.args.remove(0),
        Expr::Case(case) if case.expr.as_deref() == Some(&lit(true)) => {
            Expr::Case(Case { expr: None, ..case })
        }
        Expr::InList(within) => Expr::InList(zeros::with_both_zeros(within)?),
        Expr::Not(inner) => match *inner {
            Expr::InList(within) => Expr::InList(InList { negated: !within.negated, ..within }),
            other => !other,
        },
        other => other,
    }))
}
