//! Refuses by name what sqlparser reads and DataFusion then drops, or answers with a dump of its syntax tree.
//!
//! `SELECT count(*) FROM calls TABLESAMPLE BERNOULLI (1)` would count every row, and `upper(city) FILTER (WHERE …)`
//! would filter none. Queries and tables are taken apart field by field, so a new field in sqlparser fails to compile.

use datafusion::logical_expr::planner::ContextProvider;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, DuplicateTreatment, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments,
    JoinOperator, PipeOperator, Query, Select, SelectItem, TableFactor, TableWithJoins,
};
use graphcube_error::Result;
use graphcube_planner::refuse;

use crate::sql::context::Context;
use crate::sql::tree::name_of;

/// Refuses the first construct that is there.
fn refuse_any<const N: usize>(constructs: [(bool, &str); N], remedy: &str) -> Result<()> {
    match constructs.into_iter().find(|(is_there, _)| *is_there) {
        Some((_, name)) => unsupported(name, remedy),
        None => Ok(()),
    }
}

fn unsupported(name: &str, remedy: &str) -> Result<()> {
    refuse!("{name} is not supported; {remedy}")
}

const DROP: &str = "leave it out";

pub(super) fn refuse_in_query(query: &Query) -> Result<()> {
    let Query {
        with,
        body: _,
        order_by: _,
        limit_clause: _,
        fetch,
        locks,
        for_clause,
        settings,
        format_clause,
        pipe_operators,
    } = query;
    let is_sorted_aggregate = |pipe: &PipeOperator| {
        matches!(pipe, PipeOperator::Aggregate { full_table_exprs, group_by_expr }
            if full_table_exprs.iter().chain(group_by_expr).any(|item| item.order_by != Default::default()))
    };
    let tables = || with.iter().flat_map(|with| &with.cte_tables);
    let constructs = [
        (!locks.is_empty(), "FOR UPDATE or FOR SHARE"),
        (for_clause.is_some(), "FOR XML, FOR JSON or FOR BROWSE"),
        (settings.is_some(), "SETTINGS"),
        (format_clause.is_some(), "FORMAT"),
        (tables().any(|table| table.from.is_some()), "FROM after a table of WITH"),
        (pipe_operators.iter().any(is_sorted_aggregate), "ASC or DESC in |> AGGREGATE"),
    ];
    refuse_any(constructs, DROP)?;
    refuse_any(
        [
            (fetch.as_ref().is_some_and(|fetch| fetch.with_ties), "FETCH … WITH TIES"),
            (fetch.as_ref().is_some_and(|fetch| fetch.percent), "FETCH … PERCENT"),
        ],
        "filter on rank() or percent_rank() with QUALIFY",
    )
}

pub(super) fn refuse_in_select(select: &Select) -> Result<()> {
    let Select {
        select_modifiers,
        exclude,
        into,
        prewhere,
        connect_by,
        value_table_mode,
        projection,
        from,
        // DataFusion plans or refuses these, or they change no result.
        select_token: _,
        optimizer_hints: _,
        distinct: _,
        top: _,
        top_before_distinct: _,
        lateral_views: _,
        selection: _,
        group_by: _,
        cluster_by: _,
        distribute_by: _,
        sort_by: _,
        having: _,
        named_window: _,
        qualify: _,
        window_before_qualify: _,
        flavor: _,
    } = select;
    let filters_names = |item: &SelectItem| {
        matches!(item, SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options)
            if options.opt_ilike.is_some())
    };
    refuse_any([(into.is_some(), "SELECT INTO")], "SQL here only reads the cube")?;
    refuse_any([(prewhere.is_some(), "PREWHERE")], "use WHERE")?;
    refuse_any([(!connect_by.is_empty(), "CONNECT BY")], "use WITH RECURSIVE")?;
    let constructs = [
        (select_modifiers.is_some(), "a modifier of MySQL after SELECT"),
        (exclude.is_some(), "EXCLUDE after the SELECT list"),
        (value_table_mode.is_some(), "SELECT AS STRUCT or AS VALUE"),
        (projection.iter().any(filters_names), "* ILIKE"),
    ];
    refuse_any(constructs, DROP)?;
    from.iter().try_for_each(refuse_in_joins)
}

fn refuse_in_joins(tables: &TableWithJoins) -> Result<()> {
    use JoinOperator::*;
    tables.joins.iter().try_for_each(|join| match join.join_operator {
        AsOf { .. } => {
            unsupported("ASOF JOIN", "join on the inequality, and keep the nearest row with QUALIFY")
        }
        CrossApply | OuterApply => unsupported("APPLY", "use JOIN LATERAL"),
        ArrayJoin | LeftArrayJoin | InnerArrayJoin => unsupported("ARRAY JOIN", "select unnest(…)"),
        StraightJoin(_) => unsupported("STRAIGHT_JOIN", "use JOIN"),
        _ => Ok(()),
    })
}

pub(super) fn refuse_in_table(table: &TableFactor) -> Result<()> {
    let (alias, sampled, numbered) = match table {
        TableFactor::Table {
            name: _,
            alias,
            args,
            with_hints,
            version,
            with_ordinality,
            partitions,
            json_path,
            sample,
            index_hints,
        } => {
            refuse_any([(version.is_some(), "a table's version")], "use --version")?;
            let constructs = [
                (!with_hints.is_empty() || !index_hints.is_empty(), "a hint on a table"),
                (!partitions.is_empty(), "PARTITION after a table"),
                (json_path.is_some(), "a JSON path after a table"),
                (args.as_ref().is_some_and(|args| args.settings.is_some()), "SETTINGS"),
            ];
            refuse_any(constructs, DROP)?;
            (alias, sample.is_some(), *with_ordinality)
        }
        TableFactor::Derived { lateral: _, subquery: _, alias, sample } => (alias, sample.is_some(), false),
        TableFactor::Function { lateral: _, name: _, args, with_ordinality, alias } => {
            let is_named = args.iter().any(|arg| !matches!(arg, FunctionArg::Unnamed(_)));
            refuse_any([(is_named, "a named argument of a table function")], "give them in order")?;
            (alias, false, *with_ordinality)
        }
        TableFactor::UNNEST { alias, with_ordinality, .. } => (alias, false, *with_ordinality),
        TableFactor::NestedJoin { table_with_joins, alias } => {
            refuse_in_joins(table_with_joins)?;
            (alias, false, false)
        }
        TableFactor::Pivot { .. } => {
            return unsupported("PIVOT", "use sum(…) FILTER (WHERE …) for each column");
        }
        TableFactor::Unpivot { .. } => return unsupported("UNPIVOT", "use UNION ALL"),
        TableFactor::MatchRecognize { .. } => return unsupported("MATCH_RECOGNIZE", "use lag() and lead()"),
        TableFactor::TableFunction { .. } => return unsupported("TABLE(…)", "call the function itself"),
        TableFactor::JsonTable { .. }
        | TableFactor::OpenJsonTable { .. }
        | TableFactor::XmlTable { .. }
        | TableFactor::SemanticView { .. } => {
            return unsupported(
                "a table made of JSON, XML or a semantic view",
                "make it a source of the cube",
            );
        }
    };
    refuse_any([(sampled, "TABLESAMPLE")], "filter with random() < 0.1 for a tenth of the rows")?;
    refuse_any([(numbered, "WITH ORDINALITY")], "use row_number() OVER ()")?;
    let is_typed = alias.iter().flat_map(|alias| &alias.columns).any(|column| column.data_type.is_some());
    refuse_any([(is_typed, "a type in a table's alias")], "use CAST")
}

pub(super) fn refuse_in_expression(expr: &Expr, context: &Context) -> Result<()> {
    match expr {
        Expr::Function(function) => refuse_in_call(function, context),
        Expr::Trim { trim_characters: Some(sets), .. } if sets.len() > 1 => {
            unsupported("trim with more than two arguments", "put the characters in one text")
        }
        Expr::Collate { .. } => {
            unsupported("COLLATE", "text sorts by its bytes, so sort by lower(…) to ignore case")
        }
        Expr::BinaryOp { op: BinaryOperator::Overlaps, .. } => unsupported("OVERLAPS", "compare the bounds"),
        Expr::Convert { .. } => unsupported("CONVERT", "use CAST"),
        Expr::RLike { .. } => unsupported("REGEXP or RLIKE", "use ~"),
        Expr::MatchAgainst { .. } => unsupported("MATCH … AGAINST", "use ~ or LIKE"),
        Expr::InUnnest { .. } | Expr::MemberOf(_) => unsupported("IN UNNEST or MEMBER OF", "use = ANY(…)"),
        Expr::IsNormalized { .. } => unsupported("IS NORMALIZED", DROP),
        Expr::OuterJoin(_) => unsupported("(+)", "use LEFT JOIN"),
        _ => Ok(()),
    }
}

fn refuse_in_call(function: &Function, context: &Context) -> Result<()> {
    let Function {
        name: _,
        uses_odbc_syntax: _,
        parameters,
        args,
        filter,
        null_treatment,
        over,
        within_group,
    } = function;
    let name = name_of(function);
    let list = match args {
        FunctionArguments::List(list) => Some(list),
        FunctionArguments::None => None,
        FunctionArguments::Subquery(_) => {
            return unsupported(&format!("{name}(SELECT …)"), "select array_agg(…) in a subquery");
        }
    };
    let is_distinct = list.is_some_and(|list| list.duplicate_treatment == Some(DuplicateTreatment::Distinct));
    let has_whole_row = list.iter().flat_map(|list| &list.args).any(|arg| {
        matches!(arg, FunctionArg::Unnamed(FunctionArgExpr::QualifiedWildcard(_) | FunctionArgExpr::Wildcard))
    });
    let is_scalar = context.get_function_meta(&name).is_some() || name == "unnest";
    let is_positional = over.is_some() && context.get_window_meta(&name).is_some();
    let constructs = [
        (*parameters != FunctionArguments::None, "a second list of arguments"),
        (has_whole_row && (name != "count" || is_distinct), "*"),
        (is_distinct && (is_scalar || is_positional), "DISTINCT"),
        (filter.is_some() && (is_scalar || is_positional), "FILTER"),
        (is_scalar && over.is_some(), "OVER"),
        (is_scalar && !within_group.is_empty(), "WITHIN GROUP"),
        (is_scalar && null_treatment.is_some(), "IGNORE NULLS or RESPECT NULLS"),
        (is_scalar && list.is_some_and(|list| !list.clauses.is_empty()), "a clause among the arguments"),
    ];
    match constructs.into_iter().find(|(is_there, _)| *is_there) {
        Some((_, what)) => {
            unsupported(&format!("{what} in a call of {name}"), "leave it out, or use a subquery")
        }
        None => Ok(()),
    }
}
