//! Reads the `WHERE` and the `functions` of a query with GOLAP as lists of statements.
//!
//! ```text
//! GOLAP {                                                      Golap([
//!   ?a @CC-Partition 'node[type="author"].interest' .            Partitioning(Nodes(two triple patterns)),
//!   update ?rank[?papers >= 200] = 6;                            Assignment(…),
//!   function.F1;                                                 Call("F1"),
//! }                                                            ])
//! ```
//!
//! Patterns and expressions are SPARQL's. What the statements mean together is the matter of `clause`.

use datafusion::logical_expr::Operator;
use graphcube_error::Result;
use graphcube_planner::names;
use graphcube_planner::rdf::TYPE;

use super::assignments::Assignment;
use super::clause::{Clause, Construct, Partitioning, PathCondition, Total};
use super::correlate::Correlation;
use super::{node, partition};
use crate::sparql::syntax::{
    Aggregation, Element, Expression, Function, Group, Node, Parser, Select, Variable, Verb,
};
use crate::sparql::unsupported;

#[derive(Clone)]
pub(super) enum Statement {
    Patterns(Group),
    Path(PathCondition),
    GroupBy(Variable),
    Item(Variable),
    Partitioning(Partitioning),
    /// An attribute of the members, by its IRI, and its variable.
    Declared(String, Variable),
    Keywords(Vec<String>),
    /// Of the folder or the edge that is being made.
    Attribute(String, Expression),
    Total(Total),
    Assignment(Assignment),
    Correlate(Correlation, Vec<Statement>),
    /// `fconstruct ?name select * where { … }` among the operations.
    Folder(Variable, Vec<Statement>),
    Golap(Vec<Statement>),
    Sequential(Vec<Statement>),
    /// Of a function, and where in the query it is.
    Call(String, usize),
}

pub(super) type Functions = Vec<(String, Vec<Statement>)>;

impl Parser<'_> {
    /// All of a query after its prologue.
    pub fn golap(&mut self) -> Result<(Select, Clause)> {
        let (construct, mut functions) = (self.construct()?, Functions::new());
        let (mut select, statements) = self.form(|parser| {
            let statements = parser.statements("{}", Some(&Variable::named("folder")))?;
            parser.functions(&mut functions).map(|()| statements)
        })?;
        self.functions(&mut functions)?;
        let clause = Clause::of(self, statements, &functions)?;
        clause.complete(&mut select, construct)?;
        Ok((select, clause))
    }

    fn construct(&mut self) -> Result<Option<Construct>> {
        let is_path = self.word("pconstruct");
        if !is_path && !self.word("fconstruct") {
            return Ok(None);
        }
        let name = if self.peek(|parser| parser.word("select")) {
            None
        } else if let Some(variable) = self.variable() {
            Some((&variable).into())
        } else if let Some(constant) = self.constant()? {
            Some(Expression::Node(constant))
        } else {
            self.bare().map(|name| Expression::text(&name))
        };
        let name = self.need("the folder's name, or a variable that gives it", |_| Ok(name))?;
        if self.sees("(") {
            return unsupported("A list of folders in place of a SELECT");
        }
        Ok(Some(Construct { is_path, name }))
    }

    fn functions(&mut self, functions: &mut Functions) -> Result<()> {
        if !self.word("functions") {
            return Ok(());
        }
        self.between("{}", |parser| {
            while let Some(name) = parser.bare() {
                functions.push((name, parser.statements("{}", None)?));
            }
            Ok(())
        })
    }

    /// `made` is the folder or edge whose attributes these may give.
    fn statements(&mut self, brackets: &str, made: Option<&Variable>) -> Result<Vec<Statement>> {
        self.between(brackets, |parser| parser.statements_until(&brackets[1..], made))
    }

    fn statements_until(&mut self, closing: &str, made: Option<&Variable>) -> Result<Vec<Statement>> {
        let mut all = Vec::new();
        while !self.sees(closing) {
            if !(self.symbol(".") || self.symbol(";")) {
                all.extend(self.statement(made)?);
            }
        }
        Ok(all)
    }

    fn statement(&mut self, made: Option<&Variable>) -> Result<Vec<Statement>> {
        let at = self.at;
        let one = if self.word("golap") {
            Statement::Golap(self.statements("{}", None)?)
        } else if self.word("sequential") {
            Statement::Sequential(self.statements("()", None)?)
        } else if self.word("function") {
            self.expect(".")?;
            Statement::Call(self.need("the name of a function", |parser| Ok(parser.bare()))?, at)
        } else if self.word("correlate") {
            self.between("{}", Self::correlate)?
        } else if self
            .peek(|parser| parser.word("optional") && parser.symbol("{") && parser.word("correlate"))
        {
            self.expect("OPTIONAL")?;
            return self.statements("{}", None);
        } else if self.word("fconstruct") || self.word("pconstruct") {
            let folder = self.need_variable()?;
            ["SELECT", "*", "WHERE"].into_iter().try_for_each(|word| self.expect(word))?;
            let body = self.statements("{}", Some(&folder))?;
            Statement::Folder(folder, body)
        } else if self.word("aggregate") {
            return self.between("{}", Self::totals);
        } else if self.word("update") {
            return self.assignment(false);
        } else if self.word("upsert") {
            return self.assignment(true);
        } else if let Some(statements) = self.setting(made)? {
            return Ok(statements);
        } else {
            self.at = at;
            let mut group = Group::new();
            self.element(&mut group, true)?;
            Statement::Patterns(group)
        };
        Ok(vec![one])
    }

    /// `?subject @name value`, unless that is a triple pattern.
    fn setting(&mut self, made: Option<&Variable>) -> Result<Option<Vec<Statement>>> {
        let Some((subject, name)) = self.variable().zip(self.attribute()) else { return Ok(None) };
        Ok(Some(vec![match name.to_lowercase().as_str() {
            "isa" => return Ok(None),
            "type"
                if made == Some(&subject)
                    && self.peek(|parser| parser.bare().is_some() && !parser.sees("(")) =>
            {
                Statement::Attribute(
                    name,
                    Expression::text(&self.need("a type", |parser| Ok(parser.bare()))?),
                )
            }
            _ if made == Some(&subject) => Statement::Attribute(name, self.expression()?),
            "regular-expression" => Statement::Path(self.within_string(Self::path_condition)?),
            "groupby" => Statement::GroupBy(self.need_variable()?),
            "partition-item" if self.sees_string() => Statement::Item(self.within_string(|parser| {
                parser.word("distinct");
                parser.need_variable()
            })?),
            "partition-item" => Statement::Item(self.need_variable()?),
            // In the `WHERE` itself, these may be columns.
            "dimension" | "measure" | "keywords" if made.is_some() => return Ok(None),
            "cc-partition" => {
                Statement::Partitioning(Partitioning::Nodes(self.within_string(Self::condition)?))
            }
            // A query has one path condition, so the variable that names it says nothing.
            "pc-partition" => self.need_variable().map(|_| Statement::Partitioning(Partitioning::Items))?,
            "path-partition" => self.need_variable().map(|_| Statement::Partitioning(Partitioning::Paths))?,
            "dimension" | "measure" if self.sees_string() => {
                return self.within_string(Self::declarations).map(Some);
            }
            "keywords" if self.sees_string() => {
                let text = self.need("text in quotes", Self::string)?;
                let words = text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
                Statement::Keywords(words.map(str::to_owned).collect())
            }
            _ => return Ok(None),
        }]))
    }

    /// `node[type="author", country="AU"].interest` as triple patterns.
    fn condition(&mut self) -> Result<Group> {
        let verb = |parser: &mut Self| match parser.peek(Self::bare) {
            Some(name) if name.eq_ignore_ascii_case("type") => {
                parser.expect("type").map(|()| Verb::Iri(TYPE.to_owned()))
            }
            _ => parser.need("an attribute", Self::name).map(Verb::Iri),
        };
        let mut group = Group::new();
        self.expect("node")?;
        if self.sees("[") {
            self.between("[]", |parser| {
                while group.is_empty() || parser.symbol(",") || parser.word("and") {
                    let verb = verb(parser)?;
                    parser.expect("=")?;
                    let value = match verb.is_type() {
                        true => parser.need("a label", Self::name).map(Node::Iri)?,
                        false => parser.need("a value", Self::term)?,
                    };
                    group.push(Element::triple(&node(), verb, value));
                }
                Ok(())
            })?;
        }
        self.expect(".")?;
        group.push(Element::triple(&node(), verb(self)?, &partition()));
        Ok(group)
    }

    /// `?author (wrote) ?paper (cites)+ ?other`, where an edge may also be a variable.
    fn path_condition(&mut self) -> Result<PathCondition> {
        let mut from = self.need_variable()?;
        let mut condition = PathCondition { patterns: Group::new(), vertices: vec![from.clone()] };
        while !self.rest().is_empty() {
            let to = if self.peek(|parser| parser.symbol("(") && parser.variable().is_some()) {
                let (edge, to) = (self.between("()", Self::need_variable)?, self.need_variable()?);
                condition.patterns.push(Element::triple(&from, Verb::Variable(edge), &to));
                to
            } else {
                let (path, to) = (self.path(true)?, self.need_variable()?);
                condition
                    .patterns
                    .extend(path.elements(&(&from).into(), &(&to).into(), &mut || self.hidden()));
                to
            };
            condition.vertices.push(to.clone());
            from = to;
        }
        Ok(condition)
    }

    /// `publications as ?p, ?other`. A variable alone is one that a pattern binds.
    fn declarations(&mut self) -> Result<Vec<Statement>> {
        let (mut all, mut goes_on) = (Vec::new(), true);
        while goes_on {
            if self.variable().is_none() {
                let attribute =
                    self.need("a variable, or an attribute like `citations as ?c`", Self::name)?;
                self.expect("as")?;
                all.push(Statement::Declared(attribute, self.need_variable()?));
            }
            goes_on = self.symbol(",");
        }
        Ok(all)
    }

    /// After `update` or `upsert`. A bare name in it declares that attribute.
    fn assignment(&mut self, inserts: bool) -> Result<Vec<Statement>> {
        (self.cells, self.attributes) = (Some(Vec::new()), Some(Vec::new()));
        let (target, condition) = (self.need_variable()?, self.cell_condition()?);
        self.expect("=")?;
        let value = self.expression()?;
        let cells = self.cells.take().into_iter().flatten().collect();
        let declared = self.attributes.take().into_iter().flatten();
        let declared = declared.map(|(attribute, variable)| Statement::Declared(attribute, variable));
        Ok(declared
            .chain([Statement::Assignment(Assignment { target, inserts, condition, value, cells })])
            .collect())
    }

    /// `(?n, COUNT, {?paper}) FILTER(…)`, any number of times.
    fn totals(&mut self) -> Result<Vec<Statement>> {
        use Aggregation::*;
        const NAMES: [&str; 7] = ["COUNT", "SUM", "AVG", "MIN", "MAX", "HINDEX", "GINDEX"];
        let variables = |parser: &mut Self| {
            let mut all = vec![parser.need_variable()?];
            while parser.symbol(",") || parser.peek(Self::variable).is_some() {
                all.push(parser.need_variable()?);
            }
            Ok(all)
        };
        let mut all = Vec::new();
        while self.sees("(") {
            let mut total = self.between("()", |parser| {
                let (variable, (), at) = (parser.need_variable()?, parser.expect(",")?, parser.at);
                let name = parser.need("a function, such as COUNT", |parser| Ok(parser.bare()))?;
                let found =
                    names::resolve("function", &name, &NAMES).map_err(|error| parser.mistake(at, error))?;
                let function = [Count, Sum, Avg, Min, Max, HIndex, GIndex][found].clone();
                parser.expect(",")?;
                let over =
                    if parser.sees("{") { parser.between("{}", variables)? } else { variables(parser)? };
                Ok(Total { variable, function, over, filter: None })
            })?;
            if self.word("filter") {
                total.filter = Some(self.total_filter()?);
            }
            all.push(Statement::Total(total));
        }
        Ok(all)
    }

    /// A condition, or patterns that must match: `(?paper published-in ?venue . ?venue @Rank = 'A')`.
    fn total_filter(&mut self) -> Result<Expression> {
        let is_operator = |word: String| ["and", "or", "in", "not"].contains(&word.to_lowercase().as_str());
        let has_patterns = self.peek(|parser| {
            let has_subject = parser.symbol("(") && parser.variable().is_some();
            has_subject && (parser.sees("@") || parser.bare().is_some_and(|word| !is_operator(word)))
        });
        if !has_patterns {
            return self.need("a condition in brackets", Self::constraint);
        }
        self.between("()", |parser| {
            let mut group = Group::new();
            while !parser.sees(")") {
                let (subject, verb) = (parser.need_variable()?, Verb::Iri(parser.predicate(true)?));
                match (parser.comparison(), parser.need("a variable or a value", Self::term)?) {
                    (None | Some(Operator::Eq), object) => {
                        group.push(Element::triple(&subject, verb, object))
                    }
                    (Some(sign), limit) => {
                        let value = parser.hidden();
                        let test =
                            Function::Compare(vec![sign]).of([(&value).into(), Expression::Node(limit)]);
                        group.extend([Element::triple(&subject, verb, &value), Element::Filter(test)]);
                    }
                }
                parser.symbol(".");
            }
            Ok(Expression::Exists(group))
        })
    }

    /// `(?m, ?n, ?edge, FILTER(…))`, and then patterns and the edge's attributes.
    fn correlate(&mut self) -> Result<Statement> {
        let correlation = self.between("()", |parser| {
            let mut variable = || parser.need_variable().inspect(|_| _ = parser.symbol(","));
            let mut correlation = Correlation::new([variable()?, variable()?], variable()?);
            while parser.word("filter") {
                correlation
                    .patterns
                    .push(Element::Filter(parser.need("a condition in brackets", Self::constraint)?));
            }
            Ok(correlation)
        })?;
        let body = self.statements_until("}", Some(&correlation.edge))?;
        Ok(Statement::Correlate(correlation, body))
    }
}
