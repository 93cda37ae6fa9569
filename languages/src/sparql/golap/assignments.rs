//! `update ?rank[?papers >= 200] = 6;` and `upsert`: their order, which are needed, and each as a column.
//!
//! On the right, `MAX(?rank[condition])` is about the cells of the partition that pass. Bare, it is their mean.

use arrow::datatypes::DataType;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, ExprFunctionExt};
use graphcube_catalog::functions::AVG;
use graphcube_catalog::shape::column;
use graphcube_error::Result;
use graphcube_planner::{names, refuse};
use itertools::Itertools;

use super::clause::text;
use super::cursor::Cursor;
use super::partitions::PARTITION;
use crate::sparql::Lowering;
use crate::sparql::solutions::Solutions;
use crate::sparql::terms::{Kind, Term, choose};
use crate::sparql::tokens::{Token, variables};

const FUNCTIONS: [&str; 5] = ["avg", "min", "max", "sum", "count"];

#[derive(Clone)]
pub(super) struct Assignment {
    pub target: String,
    /// `upsert` also sets cells that have no value yet.
    pub inserts: bool,
    condition: String,
    /// With `?__cell0` and so on for the `cells`.
    value: String,
    /// Each with its position in [`FUNCTIONS`], its variable and condition.
    cells: Vec<(usize, String, String)>,
}

fn condition(cursor: &mut Cursor) -> Result<String> {
    Ok(match cursor.group("[")? {
        [all] if all.is("*") => "true".to_owned(),
        test => text(test),
    })
}

impl Assignment {
    pub fn read(cursor: &mut Cursor) -> Result<Self> {
        let inserts = cursor.next().is_some_and(|word| word.is("upsert"));
        let (target, condition, ()) = (cursor.variable()?, condition(cursor)?, cursor.expect("=")?);
        let (mut right, mut value, mut cells) =
            (Cursor::new(cursor.until(|token| token.is(";"))), Vec::<Token>::new(), Vec::new());
        while let Some(token) = right.next() {
            let Some(variable) =
                token.variable().filter(|_| right.rest().first().is_some_and(|next| next.is("[")))
            else {
                value.push(token.clone());
                continue;
            };
            let among = self::condition(&mut right)?;
            let called = match &value[..] {
                [.., name, bracket] if bracket.is("(") => {
                    FUNCTIONS.into_iter().position(|function| name.is(function))
                }
                _ => None,
            };
            if called.is_some() {
                right.expect(")")?;
                value.truncate(value.len() - 2);
            }
            value.push(Token { gap: " ", text: format!("?__cell{}", cells.len()).into() });
            cells.push((called.unwrap_or(0), variable.to_owned(), among));
        }
        Ok(Self { target, inserts, condition, value: text(&value), cells })
    }

    fn reads(&self) -> Vec<String> {
        let cells = self.cells.iter().map(|(_, variable, among)| format!("?{variable} {among}")).join(" ");
        let mut all = variables(&format!("{} {} {cells}", self.condition, self.value));
        all.retain(|name| !name.starts_with("__"));
        all
    }
}

/// The assignments that the `wanted` variables need, each after those that set what it reads. Those that set one
/// variable keep their order, as does each list. What they read is added to `wanted`.
pub(super) fn ordered(mut lists: Vec<Vec<Assignment>>, wanted: &mut Vec<String>) -> Result<Vec<Assignment>> {
    let mut all = Vec::new();
    while !lists.is_empty() {
        let waits = |ours: usize, theirs: usize| {
            let sets = |name: &String| lists[theirs].iter().any(|other| other.target == *name);
            match lists[ours].iter().any(|own| sets(&own.target)) {
                true => theirs < ours,
                false => lists[ours].iter().flat_map(Assignment::reads).any(|name| sets(&name)),
            }
        };
        let Some(ready) = (0..lists.len()).find(|ours| !(0..lists.len()).any(|theirs| waits(*ours, theirs)))
        else {
            let circle = names::list(lists.iter().flatten().map(|own| format!("?{}", own.target)).unique());
            refuse!(
                "the assignments to {circle} depend on one another in a cycle; order them with SEQUENTIAL( … )"
            )
        };
        all.extend(lists.remove(ready));
    }
    let mut needed = Vec::new();
    while let Some(last) = all.pop() {
        if wanted.contains(&last.target) {
            wanted.extend(last.reads());
            needed.insert(0, last);
        }
    }
    Ok(needed)
}

impl Lowering<'_> {
    /// Gives a variable a new value, which may use the old.
    pub(super) fn set(&self, rows: &Solutions, name: &str, value: &str) -> Result<Solutions> {
        let new = self.fresh(name);
        let mut rows = self.step(Some(rows), &format!("BIND({value} AS ?{new})"))?;
        let term = rows.term(&new).native();
        rows.terms.retain(|(other, _)| *other != new);
        self.bind(&mut rows, name, term).map(|_| rows)
    }

    pub(super) fn assign(&self, mut rows: Solutions, assignment: &Assignment) -> Result<Solutions> {
        let Assignment { target, inserts, condition, value, cells } = assignment;
        let known = rows.variables();
        if let Some(name) = assignment
            .reads()
            .iter()
            .chain([target])
            .find(|name| !known.contains(name) && (*name != target || !inserts))
        {
            refuse!(
                "an assignment uses `?{name}`, which has no value; declare it in @dimension or @measure, or `upsert` it"
            );
        }
        for (number, (function, variable, among)) in cells.iter().enumerate() {
            rows = self.set(&rows, "__among", among)?;
            let cell = if ["avg", "sum"].contains(&FUNCTIONS[*function]) {
                rows.term(variable).number()
            } else {
                rows.term(variable).native()
            };
            let passing = choose(vec![(rows.term("__among").holds(), cell.expr.clone())], None);
            let passing = self.bind(&mut rows, "__among", Term { expr: passing, optional: true, ..cell })?;
            let function = [AVG.clone(), min_udaf(), max_udaf(), sum_udaf(), count_udaf()][*function].clone();
            // A value's exact type is taken from its column when it is bound.
            let kind = if function == count_udaf() { Kind::Value(DataType::Int64) } else { passing.kind };
            let (window, name) =
                (Expr::from(WindowFunction::new(function, vec![passing.expr])), self.fresh("cells"));
            let window = window.partition_by(vec![rows.term(PARTITION).expr]).build()?;
            let plan = rows.builder()?.window([window.alias(&name)])?;
            rows = rows.with_plan(plan)?;
            self.bind(
                &mut rows,
                &format!("__cell{number}"),
                Term { expr: column(&name), kind, optional: true },
            )?;
        }
        let exists = if *inserts { String::new() } else { format!(" && BOUND(?{target})") };
        self.set(&rows, target, &format!("IF(COALESCE({condition}, false){exists}, {value}, ?{target})"))
    }
}
