//! Plans an expression as a term over the columns of some solutions.
//!
//! `?age + 1 > 40` becomes a plain expression. `EXISTS { ?p :calls ?q }` cannot, so it adds a column to the rows that
//! it is asked of, and its term is that column. So does `RAND()`, which must give one value however often it is used.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{Expr, JoinType, Operator};
use graphcube_catalog::shape::column;
use graphcube_error::{Error, Result};
use itertools::Itertools;

use super::solutions::Solutions;
use super::syntax::{Element, Expression, Function, Node, Variable};
use super::terms::Term;
use super::{Lowering, unsupported};

const MAX_NODES: usize = 20_000;

impl Lowering<'_> {
    pub(super) fn expression(&self, rows: &mut Solutions, expression: &Expression) -> Result<Term> {
        let term = match expression {
            Expression::Node(Node::Variable(variable)) => self.variable(rows, variable)?,
            Expression::Node(constant) => self.constant(constant),
            Expression::Exists(group) => self.exists(rows, group)?,
            Expression::Call(function, arguments) => {
                let arguments: Vec<_> =
                    arguments.iter().map(|own| self.expression(rows, own)).try_collect()?;
                let result = self.call(function, &arguments)?;
                match function {
                    Function::Rand | Function::Uuid | Function::StrUuid => {
                        self.bind(rows, &self.hidden(), result)?
                    }
                    _ => result,
                }
            }
        };
        // An operand may be used several times, and nesting multiplies that.
        let mut nodes = 0;
        let is_too_large = term.expr.exists(|_| {
            nodes += 1;
            Ok(nodes > MAX_NODES)
        });
        match is_too_large? {
            true => Err(Error::Limit(
                "an expression is too large or too deeply nested; name its parts with BIND".into(),
            )),
            false => Ok(term),
        }
    }

    /// Whether all `tests` hold, for a filter or a join, where an error counts as false. `None` if there are none.
    pub(super) fn condition(&self, rows: &mut Solutions, tests: &[&Expression]) -> Result<Option<Expr>> {
        let mut all = Vec::new();
        for test in tests {
            all.extend(match test {
                Expression::Call(Function::And, both) => self.condition(rows, &both.iter().collect_vec())?,
                Expression::Call(Function::Compare(signs), sides) if signs[..] == [Operator::Eq] => {
                    let [a, b] = [&sides[0], &sides[1]].map(|side| self.expression(rows, side));
                    Some(a?.equal_in_filter(&b?))
                }
                other => Some(self.expression(rows, other)?.holds()),
            });
        }
        Ok(all.into_iter().tree_reduce(Expr::and))
    }

    fn variable(&self, rows: &Solutions, variable: &Variable) -> Result<Term> {
        if rows.get(variable).is_none() && self.outer.borrow().contains(variable) {
            return unsupported(format!(
                "{variable} from outside an EXISTS, deeper than in that group's own FILTER,"
            ));
        }
        Ok(rows.term(variable))
    }

    fn exists(&self, rows: &mut Solutions, group: &[Element]) -> Result<Term> {
        let before = self.outer.borrow().len();
        self.outer.borrow_mut().extend(rows.variables());
        let found = self.beside(rows, group);
        self.outer.borrow_mut().truncate(before);
        let (found, test) = found?;
        let on = rows.compatible(&found).into_iter().chain(test).collect_vec();
        let is_of_found =
            |test: &Expr| test.column_refs().iter().any(|own| found.plan.schema().has_column(own));
        let (marked, mark) = if on.iter().any(is_of_found) {
            let marked = rows.joined(&found, JoinType::LeftMark, on)?;
            let mark =
                marked.schema().columns().pop().ok_or_else(|| Error::internal("a join has no mark"))?;
            (marked, Expr::Column(mark))
        } else {
            // Whether there is a match is then the same for all rows, and is asked once.
            let (one_row, has_rows) = self.has_rows(&found)?;
            (
                rows.builder()?.cross_join(one_row.build()?)?,
                on.into_iter().fold(has_rows, Expr::and).is_true(),
            )
        };
        let (own, name) = (rows.plan.schema().columns().into_iter().map(Expr::Column), self.fresh("exists"));
        *rows = rows.clone().with_plan(marked.project(own.chain([mark.alias(&name)]))?)?;
        Ok(Term { optional: false, ..Term::value(column(&name), DataType::Boolean) })
    }
}
