//! Reads the `WHERE` of a query with GOLAP into its parts, each as text of plain SPARQL.

use graphcube_error::Result;
use graphcube_planner::{names, refuse};
use itertools::Itertools;

use super::assignments::Assignment;
use super::cursor::{Cursor, plain};
use crate::sparql::tokens::{Token, render, tokens};

const MAX_OPERATIONS: usize = 64;
const FUNCTIONS: [&str; 7] = ["COUNT", "SUM", "AVG", "MIN", "MAX", "HINDEX", "GINDEX"];
const SETTINGS: [&str; 6] =
    ["@CC-Partition", "@PC-Partition", "@Path-Partition", "@dimension", "@measure", "@keywords"];

pub(super) enum Partitioning {
    /// By a correlation condition.
    Nodes(String),
    /// The `@partition-item`s of paths.
    Items,
    Paths,
}

pub(super) struct Aggregate {
    pub name: String,
    pub function: String,
    /// The first is the value.
    pub over: Vec<String>,
    pub filter: String,
}

pub(super) struct Correlation {
    pub ends: [String; 2],
    pub pattern: String,
}

#[derive(Default)]
pub(super) struct Clause {
    pub pattern: String,
    pub partitioning: Option<Partitioning>,
    pub path: Option<String>,
    pub group_by: Option<String>,
    pub item: Option<String>,
    /// Attributes of `?node`, each with its variable.
    pub declared: Vec<(String, String)>,
    pub keywords: Vec<String>,
    pub aggregates: Vec<Aggregate>,
    /// Those of one `SEQUENTIAL` are one list.
    pub assignments: Vec<Vec<Assignment>>,
    pub correlation: Option<Correlation>,
    /// On the result of the operations.
    pub filters: Vec<String>,
    /// Of the folder, each with its value.
    pub attributes: Vec<(String, String)>,
}

/// `fconstruct` or `pconstruct`.
pub(super) struct Construct {
    pub is_path: bool,
    /// A variable or a literal.
    pub name: String,
}

impl Construct {
    pub fn read(cursor: &mut Cursor) -> Result<Option<Self>> {
        let is_path = cursor.take("pconstruct");
        if !is_path && !cursor.take("fconstruct") {
            return Ok(None);
        }
        let name = match cursor.next().filter(|name| !name.is("select")) {
            Some(name) if name.is_bare() => format!("\"{}\"", name.text),
            Some(name) => name.text.to_string(),
            None => return cursor.expected("the folder's name, or a variable that gives it"),
        };
        Ok(Some(Self { is_path, name }))
    }
}

pub(super) fn text(tokens: &[Token]) -> String {
    render(&plain(tokens))
}

/// The name after `@`, as a variable may spell it.
fn attribute(token: &Token) -> Option<String> {
    token.text.strip_prefix('@').map(|name| name.replace('-', "_"))
}

impl Clause {
    pub fn read(body: &[Token]) -> Result<Self> {
        let (mut clause, mut cursor, mut pattern) = (Self::default(), Cursor::new(body), Vec::new());
        loop {
            let is_ours = |token: &Token| {
                ["golap", "aggregate", "?folder"].iter().any(|word| token.is(word)) || is_path_setting(token)
            };
            pattern.extend_from_slice(cursor.until(is_ours));
            let Some(token) = cursor.next() else { break };
            if token.is("golap") {
                clause.operations(&mut Cursor::new(cursor.group("{")?), &mut pattern)?;
            } else if token.is("aggregate") {
                clause.aggregates(&mut cursor)?;
            } else if let Some(name) =
                cursor.rest().first().and_then(attribute).filter(|_| token.is("?folder"))
            {
                cursor.next();
                clause.attributes.push((name, text(cursor.until(|token| token.is(".")))));
            } else if is_path_setting(token) {
                pattern.pop();
                clause.path_setting(token, &mut cursor)?;
            } else {
                pattern.push(token.clone());
                continue;
            }
            cursor.take(".");
        }
        if clause.assignments.iter().flatten().count()
            + clause.aggregates.len()
            + clause.declared.len()
            + clause.keywords.len()
            > MAX_OPERATIONS
        {
            refuse!(
                "a GOLAP may have {MAX_OPERATIONS} assignments, aggregates, attributes and keywords; split the query"
            );
        }
        Ok(Self { pattern: text(&pattern), ..clause })
    }

    fn path_setting(&mut self, setting: &Token, cursor: &mut Cursor) -> Result<()> {
        let (slot, value) = match setting.text.to_lowercase().as_str() {
            "@regular-expression" => (&mut self.path, cursor.quoted()?),
            "@groupby" => (&mut self.group_by, cursor.variable()?),
            _ if cursor.rest().first().is_some_and(|token| token.variable().is_some()) => {
                (&mut self.item, cursor.variable()?)
            }
            _ => {
                let written = cursor.quoted()?;
                let words = tokens(&written).skip_while(|token| token.is("distinct")).collect_vec();
                (&mut self.item, Cursor::new(&words).variable()?)
            }
        };
        match slot.replace(value) {
            Some(_) => refuse!("`{}` is given twice; a query has one path condition", setting.text),
            None => Ok(()),
        }
    }

    /// Triples among the operations, as functions have them, go to `pattern`.
    fn operations<'a>(&mut self, cursor: &mut Cursor<'_, 'a>, pattern: &mut Vec<Token<'a>>) -> Result<()> {
        while let Some(first) = cursor.rest().first() {
            let setting = cursor.rest().get(1).and_then(|token| names::find(&token.text, &SETTINGS));
            if cursor.take(";") || cursor.take(".") {
            } else if first.is("update") || first.is("upsert") {
                self.assignments.push(vec![Assignment::read(cursor)?]);
            } else if cursor.take("sequential") {
                let (mut inner, before) = (Cursor::new(cursor.group("(")?), self.assignments.len());
                self.operations(&mut inner, pattern)?;
                let in_order = self.assignments.split_off(before).concat();
                self.assignments.push(in_order);
            } else if cursor.take("aggregate") {
                self.aggregates(cursor)?;
            } else if cursor.take("correlate") {
                if self.correlation.replace(correlation(&mut Cursor::new(cursor.group("{")?))?).is_some() {
                    refuse!("a GOLAP infers one kind of edge; give each `correlate` a query of its own");
                }
            } else if cursor.take("filter") {
                self.filters.push(format!("FILTER({})", text(cursor.group("(")?)));
            } else if let Some(setting) = setting {
                _ = (cursor.variable()?, cursor.next());
                self.setting(SETTINGS[setting], cursor)?;
            } else if first.variable().is_some() {
                let stop = || Token { gap: " ", text: ".".into() };
                pattern.extend(pattern.last().filter(|last| !last.is(".")).map(|_| stop()));
                pattern.extend_from_slice(cursor.until(|token| token.is(".")));
                pattern.push(stop());
            } else {
                return cursor.expected("a setting, `update`, `upsert`, `SEQUENTIAL`, `AGGREGATE`, `correlate`, `FILTER` or `function.`");
            }
        }
        if self.partitioning.is_none() && cursor.rest().is_empty() && self.assignments.is_empty() {
            refuse!(
                "a GOLAP starts with its partitions, as in ?analytic @CC-Partition 'node[type=\"author\"].interest'"
            );
        }
        Ok(())
    }

    fn setting(&mut self, setting: &str, cursor: &mut Cursor) -> Result<()> {
        let partitioning = match setting {
            "@CC-Partition" => Partitioning::Nodes(cursor.quoted()?),
            "@PC-Partition" => cursor.variable().map(|_| Partitioning::Items)?,
            "@Path-Partition" => cursor.variable().map(|_| Partitioning::Paths)?,
            "@keywords" => {
                self.keywords.extend(
                    cursor
                        .quoted()?
                        .split(|c: char| !c.is_alphanumeric())
                        .filter(|word| !word.is_empty())
                        .map(str::to_owned),
                );
                return Ok(());
            }
            _ => {
                for item in cursor.quoted()?.split(',') {
                    match &tokens(item).collect_vec()[..] {
                        [only] if only.variable().is_some() => {}
                        [name, word, variable] if word.is("as") && variable.variable().is_some() => {
                            self.declared.push((name.text.to_string(), variable.text[1..].to_owned()))
                        }
                        _ => refuse!("in {setting}, write `{}` like `citations as ?c`", item.trim()),
                    }
                }
                return Ok(());
            }
        };
        match self.partitioning.replace(partitioning) {
            Some(_) => refuse!("a GOLAP has one kind of partition; remove one"),
            None => Ok(()),
        }
    }

    fn aggregates(&mut self, cursor: &mut Cursor) -> Result<()> {
        let mut all = Cursor::new(cursor.group("{")?);
        while !all.rest().is_empty() {
            let mut own = Cursor::new(all.group("(")?);
            let (name, ()) = (own.variable()?, own.expect(",")?);
            let function = FUNCTIONS[names::resolve(
                "function",
                &own.next().map(|f| f.text.to_string()).unwrap_or_default(),
                &FUNCTIONS,
            )?];
            own.expect(",")?;
            let over = own.rest().iter().filter_map(Token::variable).map(str::to_owned).collect_vec();
            if over.is_empty() {
                return own.expected("variables in braces");
            }
            let filter =
                if all.take("filter") { format!("FILTER({})", text(all.group("(")?)) } else { String::new() };
            let function = if function.ends_with("INDEX") {
                format!("<{}{}>", crate::sparql::LOCAL, function.to_lowercase())
            } else {
                function.to_owned()
            };
            self.aggregates.push(Aggregate { name, function, over, filter });
        }
        Ok(())
    }
}

fn is_path_setting(token: &Token) -> bool {
    ["@regular-expression", "@groupBy", "@partition-item"].iter().any(|word| token.is(word))
}

/// `(?m, ?n, ?edge, FILTER(…))`, then patterns. What they say of `?edge` becomes variables of those names.
fn correlation(cursor: &mut Cursor) -> Result<Correlation> {
    let mut head = Cursor::new(cursor.group("(")?);
    let (from, (), to, (), edge) =
        (head.variable()?, head.expect(",")?, head.variable()?, head.expect(",")?, head.variable()?);
    head.take(",");
    let (mut pattern, mut kind) = (Vec::new(), "\"correlated\"".to_owned());
    let mut attributes = String::new();
    loop {
        pattern.extend_from_slice(cursor.until(|token| token.variable() == Some(&edge)));
        if cursor.next().is_none() {
            break;
        }
        let Some(name) = cursor.next().and_then(attribute) else {
            return cursor.expected("an attribute of the edge, like `@weight`");
        };
        let value = cursor.until(|token| token.is("."));
        match (name.to_lowercase().as_str(), value) {
            ("isa", _) => {}
            ("type", [bare]) if bare.is_bare() => kind = format!("\"{}\"", bare.text),
            ("type", _) => kind = text(value),
            _ => attributes += &format!("BIND({} AS ?{name})\n", text(value)),
        }
        cursor.take(".");
    }
    Ok(Correlation {
        ends: [from, to],
        pattern: format!("{}\n{attributes}BIND({kind} AS ?{edge}) {}", text(&pattern), text(head.rest())),
    })
}
