//! Expressions. An `EXISTS` adds a column to the rows that it is asked of.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNode;
use datafusion::functions::core::expr_fn::{coalesce, nullif};
use datafusion::logical_expr::{Expr, JoinType, Operator, binary_expr, cast, lit};
use graphcube_error::{Error, Result};
use graphcube_planner::rdf::Terms;
use itertools::Itertools;
use spargebra::algebra::{Expression, GraphPattern};

use super::solutions::Solutions;
use super::terms::{Kind, Term, choose};
use super::{Lowering, unsupported};

const MAX_NODES: usize = 20_000;

fn arithmetic(a: &Term, op: Operator, b: &Term) -> Term {
    let [a, b] = [a, b].map(Term::number);
    if op == Operator::Divide {
        return Term::value(a.float() / nullif(b.float(), lit(0.0)), DataType::Float64);
    }
    let is_whole = a.kind.terms().or(b.kind.terms()) == Terms::Integers;
    let kind = if is_whole { DataType::Int64 } else { DataType::Float64 };
    Term::value(binary_expr(cast(a.expr, kind.clone()), op, cast(b.expr, kind.clone())), kind)
}

/// The terms in one kind. A literal takes that of the values beside it.
pub(super) fn alike(terms: Vec<Term>) -> (Vec<Expr>, Kind) {
    let any_value = terms.iter().any(|term| matches!(term.kind, Kind::Value(_)) && !term.is_never());
    let terms = terms.into_iter().map(|term| if any_value { term.native() } else { term }).collect_vec();
    let kind = Kind::common(terms.iter().map(|term| &term.kind));
    (terms.iter().map(|term| term.to(&kind).expr).collect(), kind)
}

/// A balanced tree, since a long list would otherwise nest as deeply as it is long.
fn any(tests: Vec<Expr>) -> Expr {
    tests.into_iter().tree_reduce(Expr::or).unwrap_or(lit(false))
}

impl Lowering<'_> {
    pub(super) fn expression(&self, rows: &mut Solutions, expression: &Expression) -> Result<Term> {
        // An operand may be used several times, and nesting multiplies that.
        let (term, mut nodes) = (self.operation(rows, expression)?, 0);
        let is_too_large = term.expr.exists(|_| {
            nodes += 1;
            Ok(nodes > MAX_NODES)
        });
        match is_too_large? {
            true => Err(Error::Limit(
                "an expression is too large or too deeply nested; name its parts with BIND".to_owned(),
            )),
            false => Ok(term),
        }
    }

    fn operation(&self, rows: &mut Solutions, expression: &Expression) -> Result<Term> {
        use Expression::*;
        let mut of = |operand: &Expression| self.expression(rows, operand);
        let mut compared = |a, op, b| Ok(Term::truth(of(a)?.compare(op, &of(b)?)));
        Ok(match expression {
            Equal(a, b) => return compared(a, Operator::Eq, b),
            Greater(a, b) => return compared(a, Operator::Gt, b),
            GreaterOrEqual(a, b) => return compared(a, Operator::GtEq, b),
            Less(a, b) => return compared(a, Operator::Lt, b),
            LessOrEqual(a, b) => return compared(a, Operator::LtEq, b),
            NamedNode(iri) => self.named(iri.as_str()),
            Literal(value) => Term::literal(value),
            Variable(variable) => self.variable(rows, variable.as_str())?,
            Bound(variable) => Term::truth(self.variable(rows, variable.as_str())?.expr.is_not_null()),
            Or(a, b) => Term::truth(of(a)?.holds().or(of(b)?.holds())),
            And(a, b) => Term::truth(of(a)?.holds().and(of(b)?.holds())),
            Not(a) => Term::truth(match of(a)?.holds() {
                Expr::BinaryExpr(equal) if equal.op == Operator::Eq => equal.left.not_eq(*equal.right),
                other => !other,
            }),
            SameTerm(a, b) => Term::truth(of(a)?.same(&of(b)?)),
            In(a, list) => {
                let a = of(a)?;
                Term::truth(any(list
                    .iter()
                    .map(|b| Ok(a.compare(Operator::Eq, &of(b)?)))
                    .collect::<Result<_>>()?))
            }
            Add(a, b) => arithmetic(&of(a)?, Operator::Plus, &of(b)?),
            Subtract(a, b) => arithmetic(&of(a)?, Operator::Minus, &of(b)?),
            Multiply(a, b) => arithmetic(&of(a)?, Operator::Multiply, &of(b)?),
            Divide(a, b) => arithmetic(&of(a)?, Operator::Divide, &of(b)?),
            UnaryPlus(a) => of(a)?.number(),
            UnaryMinus(a) => arithmetic(&Term::value(lit(0i64), DataType::Int64), Operator::Minus, &of(a)?),
            If(test, then, otherwise) => {
                let (test, (values, kind)) = (of(test)?.holds(), alike(vec![of(then)?, of(otherwise)?]));
                Term {
                    expr: choose([test.clone(), !test].into_iter().zip(values).collect(), None),
                    kind,
                    optional: true,
                }
            }
            Coalesce(list) if list.is_empty() => Term::unbound(),
            Coalesce(list) => {
                let terms: Vec<_> = list.iter().map(of).try_collect()?;
                let (optional, (values, kind)) = (terms.iter().all(|term| term.optional), alike(terms));
                Term { expr: coalesce(values), kind, optional }
            }
            FunctionCall(function, arguments) => {
                let arguments: Vec<_> = arguments.iter().map(of).try_collect()?;
                self.call(function, &arguments)?
            }
            Exists(pattern) => self.exists(rows, pattern)?,
        })
    }

    fn variable(&self, rows: &Solutions, name: &str) -> Result<Term> {
        if rows.get(name).is_none() && self.outer.borrow().iter().any(|outer| outer == name) {
            return unsupported(format!(
                "`?{name}` from outside an EXISTS, deeper than in that group's own FILTER,"
            ));
        }
        Ok(rows.term(name))
    }

    fn exists(&self, rows: &mut Solutions, pattern: &GraphPattern) -> Result<Term> {
        let (inner, condition) = match pattern {
            GraphPattern::Filter { expr, inner } => (&**inner, Some(expr)),
            other => (other, None),
        };
        let before = self.outer.borrow().len();
        self.outer.borrow_mut().extend(rows.variables());
        let found = self.pattern(inner, Some(rows)).and_then(|mut found| {
            let test = condition.map(|condition| self.across(rows, &mut found, condition)).transpose()?;
            Ok((found, test))
        });
        self.outer.borrow_mut().truncate(before);
        let (found, test) = found?;
        let marked = rows.joined(
            &found,
            JoinType::LeftMark,
            rows.compatible(&found).into_iter().chain(test).collect(),
        )?;
        let (mut columns, name) =
            (marked.schema().columns().into_iter().map(Expr::Column).collect_vec(), self.fresh("exists"));
        let mark = columns.pop().unwrap_or(lit(false)).alias(&name);
        *rows = rows.clone().with_plan(marked.project(columns.into_iter().chain([mark]))?)?;
        Ok(Term::truth(graphcube_catalog::shape::column(&name)))
    }
}
