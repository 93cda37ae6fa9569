//! Other ways to write an aggregate, in which views may recognize it.
//!
//! `SELECT date_trunc('year', started), sum(riders * fare)` uses three columns that no view has. But `riders * fare` is
//! the derived column `takings`, and the year follows from the level `started_month`, or from `started_day`. That
//! makes two *spellings* beside the one that was written. All give the same rows, and the router tries each in turn.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan, Projection, lit};
use graphcube_catalog::filters::often_fails;
use graphcube_catalog::functions::periods::Period;
use graphcube_catalog::rewrite::bare;
use graphcube_catalog::shape::column;
use graphcube_planner::names;
use itertools::Itertools;

use super::Router;
use super::bins::Bin;
use super::block::{Block, Scanned};
use super::branch::only_if;
use super::derived::{Derived, is_measured, may_define, same};
use super::findings::Obstacle;
use super::time::{self, Level, Reader, halves};
use super::weigh::positions;

pub(super) struct Spellings<'a> {
    /// The columns of its input are the outputs of the blocks.
    pub aggregate: Aggregate,
    pub as_written: Vec<Block>,
    /// One for each of those, unless no derived column matters.
    lexicons: Vec<Lexicon>,
    constants: &'a SimplifyContext,
}

/// What the expressions of one block could be written in.
struct Lexicon {
    derived: Vec<Derived>,
    /// The coarsest first.
    levels: Vec<Level>,
    /// The widest first.
    bins: Vec<Bin>,
}

impl<'a> Spellings<'a> {
    pub fn new(router: &'a Router, aggregate: &Aggregate, blocks: Vec<Block>) -> Result<Self> {
        let constants = &router.constants;
        let used =
            positions(aggregate.group_expr.iter().chain(&aggregate.aggr_expr), aggregate.input.schema());
        let may_differ = |block: &Block| {
            let exprs = used.iter().map(|output| &block.outputs[*output]).chain(block.conditions());
            exprs.flat_map(Expr::column_refs).any(|column| may_define(block, column))
        };
        let lifted =
            (router.views.is_some() && blocks.iter().any(may_differ)).then(|| lift(aggregate, &blocks));
        let (aggregate, as_written) = match lifted {
            Some(Ok(lifted)) => lifted,
            Some(Err(Obstacle::Failed(error))) => return Err(error),
            Some(Err(_)) | None => {
                return Ok(Self {
                    aggregate: aggregate.clone(),
                    as_written: blocks,
                    lexicons: Vec::new(),
                    constants,
                });
            }
        };
        let lexicon = |block: &Block| {
            let (derived, reader) = (router.definitions.of(block)?, Reader { block, constants });
            let levels = derived.iter().filter_map(|own| Level::of(&reader, own));
            let bins = derived.iter().filter_map(|own| Bin::of(&reader, own));
            let (levels, bins) = (
                levels.sorted_by_key(|level| level.period).collect(),
                bins.sorted_by_key(|bin| std::cmp::Reverse(bin.width)).collect(),
            );
            Ok(Lexicon { derived, levels, bins })
        };
        let lexicons = as_written.iter().map(lexicon).collect::<Result<_>>()?;
        Ok(Self { aggregate, as_written, lexicons, constants })
    }

    fn periods(&self) -> impl Iterator<Item = Period> {
        self.lexicons.iter().flat_map(|lexicon| &lexicon.levels).map(|level| level.period).sorted().dedup()
    }

    /// Those in derived columns, from the coarsest levels to the finest. None is as it was written.
    pub fn others(&self) -> Result<Vec<Vec<Block>>> {
        let mut all: Vec<Vec<Block>> = Vec::new();
        for coarsest in [Period::Year].into_iter().chain(self.periods().skip(1)) {
            let respell = |(block, own): (&Block, &Lexicon)| own.respell(block, self.constants, coarsest);
            let new: Vec<_> = self.as_written.iter().zip(&self.lexicons).map(respell).try_collect()?;
            let is_alike =
                |old: &Vec<Block>| old.iter().zip(&new).all(|(a, b)| a.expressions().eq(b.expressions()));
            if !all.iter().chain([&self.as_written]).any(is_alike) {
                all.push(new);
            }
        }
        Ok(all)
    }

    /// Those that leave the ends of a range of time to the base table, one for each level that has whole periods in it.
    pub fn ragged(&self) -> Result<Vec<Vec<Block>>> {
        let mut all = Vec::new();
        // The first goes to the log, and a view by day is small enough while its ends are short enough.
        for period in
            self.periods().sorted_by_key(|period| (*period != Period::Day, std::cmp::Reverse(*period)))
        {
            let split = |(block, own): (&Block, &Lexicon)| {
                let inner = time::split(&Reader { block, constants: self.constants }, &own.levels, period)?;
                own.respell(inner.as_ref().unwrap_or(block), self.constants, period)
            };
            let new: Vec<_> = self.as_written.iter().zip(&self.lexicons).map(split).try_collect()?;
            all.extend(new.iter().any(|block| block.ends.is_some()).then_some(new));
        }
        Ok(all)
    }
}

impl Lexicon {
    /// It takes no level before `coarsest`, where another would do.
    fn respell(&self, block: &Block, constants: &SimplifyContext, coarsest: Period) -> Result<Block> {
        let (reader, mut new) = (Reader { block, constants }, block.clone());
        for expr in new.expressions_mut() {
            let respell = |part: Expr| {
                Ok(match self.replacement(&reader, &part, coarsest) {
                    Some(other) => Transformed::new(other, true, TreeNodeRecursion::Jump),
                    None => Transformed::no(part),
                })
            };
            *expr = std::mem::take(expr).transform_down(respell).data()?;
        }
        Ok(new)
    }

    fn replacement(&self, reader: &Reader, expr: &Expr, coarsest: Period) -> Option<Expr> {
        match expr {
            Expr::Between(range) => {
                let [low, high] = halves(range).map(|half| self.replacement(reader, &half, coarsest));
                let within = low?.and(high?);
                Some(if range.negated { !within } else { within })
            }
            Expr::Column(_) if is_in_views(reader.block, expr) => None,
            _ => {
                let equal =
                    self.derived.iter().find(|own| same(&own.value, expr)).map(|own| own.column.clone());
                // Where an outer join finds no row a derived column is NULL, though its definition need not be.
                let equal = equal.filter(|_| !reader.block.is_optional());
                let first = equal.clone().filter(|_| coarsest == Period::Year);
                let found =
                    first.or_else(|| time::from_levels(reader, &self.levels, expr, coarsest)).or(equal);
                found.or_else(|| self.bins.iter().find_map(|bin| bin.answer(reader, expr)))
            }
        }
    }
}

fn is_in_views(block: &Block, column: &Expr) -> bool {
    block.scans.iter().any(|scan| match (&scan.scanned, column.try_as_col().and_then(|c| scan.field_of(c))) {
        (Scanned::Table(table), Some(field)) => {
            table.model.dimension_of(field).is_some() || is_measured(table, field)
        }
        _ => false,
    })
}

/// Moves the keys of an aggregate, and the arguments of its calls, into its blocks, whose outputs are then just those.
fn lift(aggregate: &Aggregate, blocks: &[Block]) -> Result<(Aggregate, Vec<Block>), Obstacle> {
    let schema = aggregate.input.schema();
    let mut taken = schema.fields().iter().map(|field| field.name().clone()).collect_vec();
    let mut lifted: Vec<(Expr, String)> = Vec::new();
    let mut lift = |expr: &mut Expr| {
        if bare(expr).try_as_col().is_some() || !expr.any_column_refs() {
            return;
        }
        let known = lifted.iter().position(|(other, _)| other == bare(expr)).unwrap_or_else(|| {
            // A reason may show the name.
            let name = names::unused(&bare(expr).human_display().to_string(), &taken);
            taken.push(name.clone());
            lifted.push((bare(expr).clone(), name));
            lifted.len() - 1
        });
        *expr = column(&lifted[known].1);
    };

    let mut lift_key = |mut key: Expr| {
        let (table, name) = key.qualified_name();
        lift(&mut key);
        let is_named = key.qualified_name() == (table.clone(), name.clone());
        Ok(Transformed::yes(if is_named { key } else { key.alias_qualified(table, name) }))
    };
    let keys = aggregate.group_expr.iter().cloned().map(|key| match key {
        Expr::GroupingSet(_) => key.map_children(&mut lift_key).data(),
        _ => lift_key(key).data(),
    });
    let keys = keys.collect::<Result<Vec<_>>>()?;
    let mut calls = aggregate.aggr_expr.iter().map(bare).cloned().collect_vec();
    for call in &mut calls {
        let Expr::AggregateFunction(call) = call else { continue };
        let (is_count, params) = (call.func.name() == "count", &mut call.params);
        if let (true, false, [time]) = (is_count, params.distinct, &mut params.args[..])
            && time.get_type(schema)?.is_temporal()
        {
            // Any level tells that much of a time.
            *time = only_if(time.clone().is_not_null(), lit(1i64));
        }
        for argument in params.args.iter_mut().filter(|_| params.order_by.is_empty()) {
            // Its `FILTER` may be there to keep it from failing.
            if params.filter.is_none() || !often_fails(argument, schema)? {
                lift(argument);
            }
        }
        params.filter.iter_mut().for_each(|filter| lift(filter));
    }

    let kept = positions(keys.iter().chain(&calls), schema).into_iter();
    let outputs = kept.map(|position| Expr::Column(schema.qualified_field(position).into()));
    let outputs = outputs.chain(lifted.into_iter().map(|(expr, name)| expr.alias(name))).collect_vec();
    let blocks = blocks.iter().map(|block| {
        let outputs = outputs.iter().map(|expr| block.resolve(expr, schema)).try_collect()?;
        Ok::<_, Obstacle>(Block { outputs, ..block.clone() })
    });
    let blocks = blocks.try_collect()?;
    let input = Arc::new(LogicalPlan::Projection(Projection::try_new(outputs, aggregate.input.clone())?));
    Ok((Aggregate::try_new_with_schema(input, keys, calls, aggregate.schema.clone())?, blocks))
}
