//! Reads expressions, with a method for each level of precedence from `||` down to a single term.
//!
//! GOLAP's spellings hold everywhere: `AND`, `OR`, `<>`, and chains like `200 > ?p >= 100`. An aggregate leaves a
//! hidden variable in its place, so `SUM(?n) + 1` is that variable plus one, and the query gains an [`Aggregate`].

use datafusion::logical_expr::Operator;
use graphcube_error::Result;
use graphcube_planner::rdf::{Numeric, XSD};

use super::{Aggregate, Aggregation, Cells, Expression, Function, LOCAL, Node, Parser, Variable};
use crate::sparql::unsupported;

/// One that starts another comes after it.
const COMPARISONS: [(&str, Operator); 7] = [
    ("=", Operator::Eq),
    ("!=", Operator::NotEq),
    ("<>", Operator::NotEq),
    ("<=", Operator::LtEq),
    (">=", Operator::GtEq),
    ("<", Operator::Lt),
    (">", Operator::Gt),
];

impl Parser<'_> {
    pub fn expression(&mut self) -> Result<Expression> {
        self.chain(Self::conjunction, |parser| {
            (parser.symbol("||") || parser.word("or")).then_some(Function::Or)
        })
    }

    fn conjunction(&mut self) -> Result<Expression> {
        self.chain(Self::relation, |parser| {
            (parser.symbol("&&") || parser.word("and")).then_some(Function::And)
        })
    }

    /// Operands with operators between them, applied from the left.
    fn chain(
        &mut self,
        operand: fn(&mut Self) -> Result<Expression>,
        operator: impl Fn(&mut Self) -> Option<Function>,
    ) -> Result<Expression> {
        let mut left = operand(self)?;
        while let Some(function) = operator(self) {
            self.count_operator()?;
            left = function.of([left, operand(self)?]);
        }
        Ok(left)
    }

    pub fn comparison(&mut self) -> Option<Operator> {
        COMPARISONS.into_iter().find(|(symbol, _)| self.symbol(symbol)).map(|(_, operator)| operator)
    }

    fn relation(&mut self) -> Result<Expression> {
        let first = self.sum()?;
        if self.word("in") {
            return Ok(Function::In.of([vec![first], self.arguments()?].concat()));
        } else if self.word("not") {
            self.expect("IN")?;
            return Ok(Function::Not.of([Function::In.of([vec![first], self.arguments()?].concat())]));
        }
        let (mut operands, mut operators) = (vec![first], Vec::new());
        while let Some(operator) = self.comparison() {
            self.count_operator()?;
            operators.push(operator);
            operands.push(self.sum()?);
        }
        Ok(if operators.is_empty() { operands.remove(0) } else { Function::Compare(operators).of(operands) })
    }

    fn arithmetic(&mut self, operators: [(&str, Operator); 2]) -> Option<Function> {
        let found = operators.into_iter().find(|(symbol, _)| self.symbol(symbol));
        found.map(|(_, operator)| Function::Arithmetic(operator))
    }

    fn sign(&mut self) -> Option<Function> {
        self.arithmetic([("+", Operator::Plus), ("-", Operator::Minus)])
    }

    fn sum(&mut self) -> Result<Expression> {
        self.chain(Self::product, Self::sign)
    }

    fn product(&mut self) -> Result<Expression> {
        self.chain(Self::unary, |parser| {
            parser.arithmetic([("*", Operator::Multiply), ("/", Operator::Divide)])
        })
    }

    fn unary(&mut self) -> Result<Expression> {
        if self.symbol("!") {
            Ok(Function::Not.of([self.primary()?]))
        } else if self.numeral().is_none()
            && let Some(sign) = self.sign()
        {
            Ok(sign.of([Expression::typed("0", "integer"), self.primary()?]))
        } else {
            self.primary()
        }
    }

    fn primary(&mut self) -> Result<Expression> {
        if let Some(variable) = self.variable() {
            let is_cells = self.cells.is_some() && self.sees("[");
            return if is_cells { self.cells_of(Aggregation::Avg, variable) } else { Ok((&variable).into()) };
        } else if let Some(call) = self.constraint()? {
            return Ok(call);
        } else if let Some(constant) = self.constant()? {
            return Ok(Expression::Node(constant));
        }
        let at = self.at;
        match self.bare() {
            Some(name) if self.sees("(") => {
                Err(self.mistake(at, format!("the function `{name}` is not supported")))
            }
            Some(name) if self.attributes.is_some() => {
                let (attribute, variable) = (self.local(&name)?, self.hidden());
                self.attributes.iter_mut().for_each(|all| all.push((attribute.clone(), variable.clone())));
                Ok((&variable).into())
            }
            _ => Err(self.mistake(at, "syntax error: expected a variable, a value or a call")),
        }
    }

    /// An expression in brackets or a call, which is what `FILTER`, `HAVING` and the `BY` clauses take.
    pub fn constraint(&mut self) -> Result<Option<Expression>> {
        let at = self.at;
        if self.sees("(") {
            return self.between("()", Self::expression).map(Some);
        } else if self.word("exists") {
            return Ok(Some(Expression::Exists(self.group()?)));
        } else if self.word("not") {
            self.expect("EXISTS")?;
            return Ok(Some(Function::Not.of([Expression::Exists(self.group()?)])));
        }
        let call = match self.bare() {
            Some(name) if self.sees("(") => self.built_in(&name.to_uppercase(), at)?,
            Some(_) => None,
            None => match self.iri()? {
                Some(iri) if self.sees("(") => Some(self.by_iri(&iri, at)?),
                _ => None,
            },
        };
        if call.is_none() {
            self.at = at;
        }
        Ok(call)
    }

    fn arguments(&mut self) -> Result<Vec<Expression>> {
        self.between("()", |parser| {
            let mut all = Vec::new();
            while if all.is_empty() { !parser.sees(")") } else { parser.symbol(",") } {
                all.push(parser.expression()?);
            }
            Ok(all)
        })
    }

    fn built_in(&mut self, name: &str, at: usize) -> Result<Option<Expression>> {
        if let Some(function) = Aggregation::named(name) {
            return self.aggregate(function, at).map(Some);
        } else if Function::UNSUPPORTED.contains(&name) {
            return unsupported(format!("the function {name}"));
        }
        let Some((function, counts)) = Function::named(name) else { return Ok(None) };
        let arguments = self.arguments()?;
        if !counts.contains(&arguments.len()) {
            let wanted = match counts.into_inner() {
                (1, 1) => "1 argument".to_owned(),
                (least, most) if least == most => format!("{least} arguments"),
                (least, most) => format!("{least} or {most} arguments"),
            };
            return Err(self.mistake(at, format!("{name} takes {wanted}")));
        } else if function == Function::Bound && arguments.iter().any(|only| only.variable().is_none()) {
            return Err(self.mistake(at, "BOUND takes a variable"));
        }
        Ok(Some(function.of(arguments)))
    }

    /// A cast, or one of our aggregates.
    fn by_iri(&mut self, iri: &str, at: usize) -> Result<Expression> {
        let is_cast = |name: &str| {
            ["string", "boolean", "date", "dateTime"].contains(&name) || Numeric::of(name).is_some()
        };
        match (iri.strip_prefix(LOCAL), iri.strip_prefix(XSD)) {
            (Some("hindex"), _) => self.aggregate(Aggregation::HIndex, at),
            (Some("gindex"), _) => self.aggregate(Aggregation::GIndex, at),
            (_, Some(name)) if is_cast(name) => {
                Ok(Function::Cast(name.to_owned()).of([self.between("()", Self::expression)?]))
            }
            _ => unsupported(format!("the function <{iri}>")),
        }
    }

    fn aggregate(&mut self, mut function: Aggregation, at: usize) -> Result<Expression> {
        if self.cells.is_some() {
            return self.between("()", |parser| {
                let of = parser.need_variable()?;
                parser.cells_of(function, of)
            });
        }
        let Some(mut all) = self.aggregates.take() else {
            return Err(
                self.mistake(at, "an aggregate belongs in SELECT, HAVING or ORDER BY, and not in another")
            );
        };
        let (distinct, value) = self.between("()", |parser| {
            let distinct = parser.word("distinct");
            let counts_rows = function == Aggregation::Count && parser.symbol("*");
            let value = if counts_rows { None } else { Some(parser.expression()?) };
            if let Aggregation::GroupConcat { separator } = &mut function
                && parser.symbol(";")
            {
                parser.expect("SEPARATOR")?;
                parser.expect("=")?;
                *separator = parser.need("text in quotes", Self::string)?;
            }
            Ok((distinct, value))
        })?;
        let variable = self.hidden();
        all.push(Aggregate { variable: variable.clone(), function, value, distinct });
        self.aggregates = Some(all);
        Ok((&variable).into())
    }

    /// `[condition]` or `[*]` in an assignment.
    pub fn cell_condition(&mut self) -> Result<Expression> {
        let cells = self.cells.take();
        let condition = self.between("[]", |parser| match parser.symbol("*") {
            true => Ok(Expression::typed("true", "boolean")),
            false => parser.expression(),
        });
        self.cells = cells;
        condition
    }

    fn cells_of(&mut self, function: Aggregation, of: Variable) -> Result<Expression> {
        let (condition, variable) = (self.cell_condition()?, self.hidden());
        let result = Expression::Node(Node::from(&variable));
        self.cells.get_or_insert_default().push(Cells { variable, function, of, condition });
        Ok(result)
    }
}
