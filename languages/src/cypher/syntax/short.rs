//! The short form, `structure: items`, as the Cypher that it stands for.
//!
//! `User-Post: User.Age, AVG(Post.Score), Post.Year=2017` is `MATCH (User:User)-[owns:owns]->(Post:Post) WHERE
//! Post.Year = 2017 RETURN User.Age, avg(Post.Score), count(*)`. Each label is one node.

use datafusion::logical_expr::Operator;
use graphcube_catalog::table::{BaseTable, Tables};
use graphcube_error::Result;
use graphcube_planner::names;
use itertools::Itertools;

use super::{
    Clause, Direction, Expression, Form, Link, Match, Node, Path, Projection, Query, Statement, Word,
    mistake, syntax_error,
};
use crate::cypher::lower::types_named;

/// A label or edge type, and one of its columns.
type Column = (Word, Word);

enum Item {
    Dimension(Column),
    /// With whether it is of distinct values.
    Measure(Word, bool, Column),
    Slice(Column, Operator, Word),
    /// The result has it anyway.
    Count,
}

peg::parser! {
    grammar grammar() for str {
        rule _ = quiet!{([c if c.is_whitespace()] / ("//" / "--") [^'\n']* / "/*" (!"*/" [_])* "*/")*}
        rule bare() -> &'input str = $([c if c.is_alphanumeric() || c == '_']+)
        rule key(word: &str) -> () = quiet!{found:bare() _ {? word.eq_ignore_ascii_case(found).then_some(()).ok_or("") }}
        rule quoted(quote: char) -> String = [c if c == quote] all:(
            [c if c == quote] same:[c if c == quote] { same } / [c if c != quote]
        )* [c if c == quote] { all.into_iter().collect() }
        rule name() -> Word = quiet!{at:position!() text:(bare:bare() { bare.to_owned() } / quoted('`') / quoted('"')) _ {
            Word { at, text }
        }} / expected!("a name")
        rule column() -> Column = table:name() ("." / "-") _ column:name() { (table, column) }
        rule comparator() -> Operator = "=" { Operator::Eq } / quiet!{
            ("<>" / "!=") { Operator::NotEq } / "<=" { Operator::LtEq } / ">=" { Operator::GtEq }
            / "<" { Operator::Lt } / ">" { Operator::Gt }
        }
        rule value() -> Word = quiet!{at:position!() text:(
            quoted('\'') / quoted('"') / text:$([^',' | ';' | '\n' | '\'' | '"']+) { text.trim_end().to_owned() }
        ) _ { Word { at, text } }} / expected!("a value")
        rule item() -> Item
            = key("count") quiet!{"(" _ "*" _ ")"} _ { Item::Count }
            / "(" _ function:name() ")" _ column:column() { Item::Measure(function, false, column) }
            / function:name() "(" _ distinct:key("distinct")? column:column() ")" _ {
                Item::Measure(function, distinct.is_some(), column)
            }
            / column:column() slice:(operator:comparator() _ value:value() { (operator, value) })? {
                match slice {
                    Some((operator, value)) => Item::Slice(column, operator, value),
                    None => Item::Dimension(column),
                }
            }
        rule explain() -> bool
            = runs:(key("explain") analyze:key("analyze")? { analyze.is_some() } / key("profile") { true })
              !['-' | ':' | ','] { runs }

        pub rule statement() -> (Option<bool>, Vec<Vec<Word>>, Vec<Item>)
            = _ explain:explain()? chains:(name() ++ ("-" _)) ++ ("," _) ":" _ items:item() ** ("," _) quiet!{(";" _)*} {
                (explain, chains, items)
            }
    }
}

pub(super) fn names(text: &str) -> Result<Vec<String>> {
    let (_, chains, _) = grammar::statement(text).map_err(|error| syntax_error(text, &error))?;
    Ok(chains.into_iter().flatten().map(|name| name.text).collect())
}

struct Structure<'a> {
    text: &'a str,
    tables: &'a Tables,
    paths: Vec<Path>,
    /// The variable of each node and edge, which is the name of its table.
    elements: Vec<&'a BaseTable>,
}

fn word(table: &BaseTable, at: usize) -> Word {
    Word { at, text: table.name().to_owned() }
}

impl<'a> Structure<'a> {
    fn label(&mut self, name: &Word) -> Result<(&'a BaseTable, Node)> {
        let labels = self.tables.0.iter().filter(|table| table.is_label()).collect_vec();
        let found =
            names::resolve("label", &name.text, &labels.iter().map(|label| label.name()).collect_vec());
        let label = labels[found.map_err(|error| mistake(self.text, name.at, error))?];
        self.elements.push(label);
        Ok((label, Node { variable: word(label, name.at).into(), labels: vec![vec![word(label, name.at)]] }))
    }

    fn edge(&mut self, ends: [&Word; 2], named: Option<&Word>) -> Result<()> {
        let ((a, first), (b, second)) = (self.label(ends[0])?, self.label(ends[1])?);
        let (a, b, at) = (a.name(), b.name(), named.unwrap_or(ends[0]).at);
        if a == b {
            let message =
                format!("the short form has each label once; for two of `{a}`, use MATCH (a:{a})-->(b:{a})");
            return Err(mistake(self.text, at, message));
        }
        let types = match named {
            Some(name) => {
                types_named(self.tables, &name.text).map_err(|error| mistake(self.text, at, error))?
            }
            None => self.tables.0.iter().collect(),
        };
        let joins =
            |table: &BaseTable| table.ends().iter().map(|end| end.name()).sorted().eq([a.min(b), a.max(b)]);
        let table = match &types.into_iter().filter(|table| joins(table)).collect_vec()[..] {
            [only] => &***only,
            [] => {
                let what =
                    named.map_or("no edge type".to_owned(), |name| format!("no edge of `{}`", name.text));
                return Err(mistake(self.text, at, format!("{what} joins `{a}` and `{b}`")));
            }
            several => {
                let (all, one) = (names::list(several.iter().map(|table| table.name())), several[0].name());
                let message = format!("{all} join `{a}` and `{b}`; name one, as in `{a}-{one}-{b}`");
                return Err(mistake(self.text, at, message));
            }
        };
        if self.elements.iter().all(|known| known.name() != table.name()) {
            self.elements.push(table);
            let direction = if table.ends()[0].name() == a { Direction::Right } else { Direction::Left };
            let (variable, types) = (word(table, at).into(), vec![word(table, at)]);
            let link = Link::new(variable, types, direction);
            self.paths.push(Path { variable: None, nodes: vec![first, second], links: vec![link] });
        }
        Ok(())
    }

    fn chain(&mut self, mut names: &[Word]) -> Result<()> {
        if let [alone] = names {
            let nodes = vec![self.label(alone)?.1];
            self.paths.push(Path { variable: None, nodes, links: Vec::new() });
        }
        loop {
            names = match names {
                [a, middle, b, ..] if types_named(self.tables, &middle.text).is_ok() => {
                    self.edge([a, b], Some(middle)).map(|()| &names[2..])?
                }
                [a, b, ..] => self.edge([a, b], None).map(|()| &names[1..])?,
                _ => return Ok(()),
            };
        }
    }

    /// The property, and its name in the result.
    fn column(&self, (table, column): Column) -> Result<(Expression, String)> {
        let elements = self.elements.iter().unique_by(|element| element.name()).collect_vec();
        let known = elements.iter().map(|element| element.name()).collect_vec();
        let found = names::resolve("part of the structure", &table.text, &known);
        let element = elements[found.map_err(|error| mistake(self.text, table.at, error))?];
        let columns = element.model.columns();
        let spelled =
            names::find(&column.text, &columns).map_or(column.text.as_str(), |found| columns[found]);
        let name = format!("{}.{spelled}", element.name());
        Ok((Expression::property(&word(element, table.at).into(), column), name))
    }
}

pub(super) fn parse(text: &str, tables: &Tables) -> Result<Statement> {
    let (explain, chains, items) = grammar::statement(text).map_err(|error| syntax_error(text, &error))?;
    let mut structure = Structure { text, tables, paths: Vec::new(), elements: Vec::new() };
    chains.iter().try_for_each(|chain| structure.chain(chain))?;
    let (mut dimensions, mut measures, mut conditions) = (Vec::new(), Vec::new(), Vec::new());
    for item in items {
        match item {
            Item::Dimension(column) => dimensions.push(structure.column(column)?),
            Item::Measure(Word { at, text: function }, distinct, column) => {
                let ((value, column), name) = (structure.column(column)?, function.to_lowercase());
                let shown = format!("{name}({}{column})", if distinct { "DISTINCT " } else { "" });
                measures.push((Expression::new(at, Form::Call { name, distinct }, [value]), shown));
            }
            Item::Slice(column, operator, Word { at, text: value }) => {
                let operands = [structure.column(column)?.0, Expression::new(at, Form::Untyped(value), [])];
                conditions.push(Expression::new(at, Form::Binary(operator), operands));
            }
            Item::Count => {}
        }
    }
    let count = Expression::new(0, Form::Call { name: "count".to_owned(), distinct: false }, []);
    let mut taken = Vec::new();
    let items =
        dimensions.into_iter().chain(measures).chain([(count, "count".to_owned())]).map(|(value, name)| {
            taken.push(names::unused(&name, &taken));
            let name = Word { at: value.at, text: taken[taken.len() - 1].clone() };
            (value, name)
        });
    let result = Projection { returns: true, items: items.collect(), ..Projection::default() };
    let matching = Match { optional: false, paths: structure.paths, conditions };
    Ok(Statement { explain, query: Query::of(vec![Clause::Match(matching), Clause::Project(result.into())]) })
}
