//! The parser's place in the text, and the reading of single words and terms.
//!
//! A method such as [`Parser::word`] or [`Parser::iri`] takes what it is named for if that comes next, and otherwise
//! leaves the place alone. There is no pass that cuts tokens first, since in `?a<?b&&?c>1` only the grammar knows
//! that `<?b&&?c>` is no IRI.

use std::collections::HashMap;
use std::fmt::Display;

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use graphcube_error::{Error, Result};
use graphcube_planner::rdf::{self, STRING};
use oxiri::Iri;

use super::{Aggregate, Aggregation, Cells, Function, Node, Variable};
use crate::cypher::syntax::mistake;
use crate::sparql::tokens::{MAX_PARTS, check_limits};
use crate::sql::parse::check_counts;

/// Each opening quote with its closing one. The last two come with text that is copied from a paper.
const QUOTES: [(&str, &str); 6] =
    [("'''", "'''"), ("\"\"\"", "\"\"\""), ("'", "'"), ("\"", "\""), ("‘", "’"), ("“", "”")];

#[derive(Default)]
pub(in crate::sparql) struct Parser<'a> {
    query: &'a str,
    parameters: &'a [ScalarValue],
    /// What is being read, which is the query or a string in it, and where in the query that starts.
    text: String,
    start: usize,
    /// Always past space and comments.
    pub at: usize,
    depth: usize,
    operators: usize,
    pub(super) base: Option<Iri<String>>,
    pub(super) prefixes: HashMap<String, String>,
    pub(super) written: Vec<Variable>,
    pub(super) hidden: usize,
    blanks: HashMap<String, Variable>,
    /// Each of these three collects what an expression calls for, and is `None` where that is not allowed.
    pub(super) aggregates: Option<Vec<Aggregate>>,
    pub cells: Option<Vec<Cells>>,
    pub attributes: Option<Vec<(String, Variable)>>,
}

fn is_letter(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || !(c.is_ascii() || c.is_whitespace() || ('‘'..='”').contains(&c))
}

/// The start of `text` whose characters all pass.
fn run(text: &str, passes: impl Fn(char) -> bool) -> &str {
    text.split_once(|c| !passes(c)).map_or(text, |(start, _)| start)
}

/// The character that an escape stands for, and its length after the backslash.
fn escaped(text: &str) -> Option<(char, usize)> {
    let code = |digits: usize| {
        Some((char::from_u32(u32::from_str_radix(text.get(1..=digits)?, 16).ok()?)?, digits + 1))
    };
    match text.chars().next()? {
        'u' => code(4),
        'U' => code(8),
        't' => Some(('\t', 1)),
        'n' => Some(('\n', 1)),
        'r' => Some(('\r', 1)),
        'b' => Some(('\u{8}', 1)),
        'f' => Some(('\u{c}', 1)),
        same @ ('"' | '\'' | '\\') => Some((same, 1)),
        _ => None,
    }
}

impl<'a> Parser<'a> {
    pub(super) fn new(query: &'a str, parameters: &'a [ScalarValue]) -> Self {
        let mut parser = Self { query, parameters, text: query.to_owned(), ..Self::default() };
        parser.advance(0);
        parser
    }

    pub fn rest(&self) -> &str {
        &self.text[self.at..]
    }

    fn advance(&mut self, bytes: usize) {
        self.at += bytes;
        self.at += run(self.rest(), char::is_whitespace).len();
        while self.rest().starts_with('#') {
            self.at += run(self.rest(), |c| c != '\n' && c != '\r').len();
            self.at += run(self.rest(), char::is_whitespace).len();
        }
    }

    pub fn starts_line(&self) -> bool {
        self.text[..self.at].trim_end_matches([' ', '\t']).ends_with('\n')
    }

    pub fn mistake(&self, at: usize, message: impl Display) -> Error {
        mistake(self.query, self.start + at, message)
    }

    pub fn expected<T>(&self, what: &str) -> Result<T> {
        Err(self.mistake(self.at, format!("syntax error: expected {what}")))
    }

    /// What `read` gives, which must be there.
    pub fn need<T>(&mut self, what: &str, read: impl FnOnce(&mut Self) -> Result<Option<T>>) -> Result<T> {
        read(self)?.map_or_else(|| self.expected(what), Ok)
    }

    /// What `read` gives, with the place left as it was.
    pub fn peek<T>(&mut self, read: impl FnOnce(&mut Self) -> T) -> T {
        let (at, found) = (self.at, read(self));
        self.at = at;
        found
    }

    pub fn hidden(&mut self) -> Variable {
        self.hidden += 1;
        Variable::Hidden(self.hidden - 1)
    }

    /// Counts what makes the tree deeper without a bracket.
    pub(super) fn count_operator(&mut self) -> Result<()> {
        self.operators += 1;
        check_counts(0, self.operators, (0, MAX_PARTS, ""))
    }

    pub fn sees(&self, symbol: &str) -> bool {
        self.rest().starts_with(symbol)
    }

    pub fn symbol(&mut self, symbol: &str) -> bool {
        let is_next = self.sees(symbol);
        self.advance(if is_next { symbol.len() } else { 0 });
        is_next
    }

    /// A keyword, in any letter case.
    pub fn word(&mut self, word: &str) -> bool {
        let is_name = self.prefix().is_some_and(|prefix| self.prefixes.contains_key(prefix));
        let is_next = run(self.rest(), is_letter).eq_ignore_ascii_case(word) && !is_name;
        self.advance(if is_next { word.len() } else { 0 });
        is_next
    }

    /// A symbol or a keyword that must be there.
    pub fn expect(&mut self, text: &str) -> Result<()> {
        let is_next = if text.starts_with(is_letter) { self.word(text) } else { self.symbol(text) };
        if is_next { Ok(()) } else { self.expected(&format!("`{text}`")) }
    }

    /// What `read` makes of the text between two brackets, which are given like `"()"`.
    pub fn between<T>(&mut self, brackets: &str, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let (opening, closing) = brackets.split_at(1);
        self.expect(opening)?;
        self.depth += 1;
        check_counts(self.depth, 0, (0, MAX_PARTS, ""))?;
        let inside = read(self)?;
        self.depth -= 1;
        self.expect(closing).map(|()| inside)
    }

    /// What `read` makes of the text of a string, which is how GOLAP gives its conditions.
    pub fn within_string<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let start = self.start + self.at + self.rest().chars().next().map_or(0, char::len_utf8);
        let text = self.need("text in quotes", Self::string)?;
        check_limits(&text)?;
        let outer = (std::mem::replace(&mut self.text, text), self.start, self.at);
        (self.start, self.at) = (start, 0);
        self.advance(0);
        let inside = read(self)?;
        if !self.rest().is_empty() {
            return self.expected("the closing quote");
        }
        (self.text, self.start, self.at) = outer;
        Ok(inside)
    }

    /// A word with no prefix, which may hold hyphens.
    pub fn bare(&mut self) -> Option<String> {
        let word = run(self.rest(), |c| is_letter(c) || c == '-').trim_end_matches('-').to_owned();
        let is_bare = word.starts_with(|c: char| !c.is_ascii_digit() && c != '-');
        (is_bare && !self.rest()[word.len()..].starts_with(':')).then(|| self.advance(word.len()))?;
        Some(word)
    }

    /// GOLAP's `@name`.
    pub fn attribute(&mut self) -> Option<String> {
        let name = run(self.rest().strip_prefix('@')?, |c| is_letter(c) || c == '-').to_owned();
        (!name.is_empty()).then(|| self.advance(1 + name.len())).map(|()| name)
    }

    /// `?a-b` is `?a_b`, unless it can be a subtraction.
    pub fn variable(&mut self) -> Option<Variable> {
        let rest = self.rest().strip_prefix(['?', '$']).filter(|_| self.parameter().is_none())?;
        let mut length = Some(run(rest, is_letter).len()).filter(|length| *length > 0)?;
        while let Some(next) =
            rest[length..].strip_prefix('-').filter(|next| next.starts_with(char::is_alphabetic))
        {
            let word = run(next, is_letter);
            let (name, after) = (word.to_uppercase(), &next[word.len()..]);
            let is_function = Function::named(&name).is_some() || Aggregation::named(&name).is_some();
            if after.starts_with(':') || (is_function && after.trim_start().starts_with('(')) {
                break;
            }
            length += 1 + word.len();
        }
        let variable = Variable::Named(rest[..length].replace('-', "_"));
        self.advance(1 + length);
        if !self.written.contains(&variable) {
            self.written.push(variable.clone());
        }
        Some(variable)
    }

    pub fn need_variable(&mut self) -> Result<Variable> {
        self.need("a variable", |parser| Ok(parser.variable()))
    }

    /// `_:name`, as the variable that stands for it.
    pub(super) fn blank(&mut self) -> Option<Variable> {
        let label = run(self.rest().strip_prefix("_:")?, |c| is_letter(c) || "-.".contains(c));
        let (label, new) = (label.trim_end_matches('.').to_owned(), self.hidden());
        self.advance(2 + label.len());
        Some(self.blanks.entry(label).or_insert(new).clone())
    }

    /// The text up to `closing` with its escapes resolved, from `opening` bytes ahead.
    fn until(&mut self, opening: usize, closing: &str, is_one_line: bool) -> Result<String> {
        let (mut at, mut text) = (self.at + opening, String::new());
        while !self.text[at..].starts_with(closing) {
            let (next, length) = match self.text[at..].chars().next().filter(|c| !(is_one_line && *c == '\n'))
            {
                Some('\\') => {
                    escaped(&self.text[at + 1..]).map(|(next, length)| (next, length + 1)).ok_or_else(
                        || self.mistake(at, "syntax error: unknown escape; write a backslash as `\\\\`"),
                    )?
                }
                Some(next) => (next, next.len_utf8()),
                None => {
                    return Err(self.mistake(self.at, format!("syntax error: this lacks its `{closing}`")));
                }
            };
            text.push(next);
            at += length;
        }
        self.advance(at + closing.len() - self.at);
        Ok(text)
    }

    pub fn sees_string(&self) -> bool {
        QUOTES.iter().any(|(opening, _)| self.sees(opening))
    }

    pub fn string(&mut self) -> Result<Option<String>> {
        let quotes = QUOTES.iter().find(|(opening, _)| self.sees(opening));
        // The conditions of GOLAP may go over several lines, whatever their quotes.
        quotes.map(|(opening, closing)| self.until(opening.len(), closing, false)).transpose()
    }

    /// The prefix of the name that comes next, whether or not it is declared.
    pub(super) fn prefix(&self) -> Option<&str> {
        let prefix = run(self.rest(), |c| is_letter(c) || "-.".contains(c));
        let is_misshapen =
            prefix.starts_with(|c: char| c.is_ascii_digit() || "_-.".contains(c)) || prefix.ends_with('.');
        (!is_misshapen && self.rest()[prefix.len()..].starts_with(':')).then_some(prefix)
    }

    /// `name:`, as `PREFIX` declares it.
    pub(super) fn new_prefix(&mut self) -> Option<String> {
        let prefix = self.prefix()?.to_owned();
        self.advance(prefix.len() + 1);
        Some(prefix)
    }

    fn expand(&self, prefix: &str, name: &str) -> Result<String> {
        let unknown =
            || self.mistake(self.at, format!("the prefix `{prefix}:` is unknown; declare it with PREFIX"));
        Ok(format!("{}{name}", self.prefixes.get(prefix).ok_or_else(unknown)?))
    }

    /// `:name`, for a name that GOLAP writes without a prefix.
    pub fn local(&self, name: &str) -> Result<String> {
        self.expand("", name)
    }

    /// In angle brackets or with a prefix.
    pub fn iri(&mut self) -> Result<Option<String>> {
        if self.sees("<") {
            let (at, written) = (self.at, self.until(1, ">", true)?);
            let iri = match &self.base {
                Some(base) => base.resolve(&written),
                None => Iri::parse(written),
            };
            let unfit =
                |error| self.mistake(at, format!("this is no IRI ({error}); mend it, or declare a BASE"));
            return Ok(Some(iri.map_err(unfit)?.into_inner()));
        }
        let Some(prefix) = self.prefix() else { return Ok(None) };
        let (name, mut is_escaped) = (&self.rest()[prefix.len() + 1..], false);
        let mut end = 0;
        for (at, c) in name.char_indices() {
            match c {
                _ if is_escaped && !"_~.-!$&'()*+,;=/?#@%".contains(c) => break,
                _ if is_escaped || is_letter(c) || ":%".contains(c) || (c == '-' && at > 0) => {
                    end = at + c.len_utf8()
                }
                '\\' => {}
                // A name does not end with a full stop.
                '.' if at > 0 => {}
                _ => break,
            }
            is_escaped = c == '\\';
        }
        let iri = self.expand(prefix, &name[..end].replace('\\', ""))?;
        self.advance(prefix.len() + 1 + end);
        Ok(Some(iri))
    }

    /// The length and datatype of the number that comes next, with its sign.
    pub(super) fn numeral(&self) -> Option<(usize, &'static str)> {
        let rest = self.rest();
        let signed = |at: usize| at + usize::from(rest[at..].starts_with(['+', '-']));
        let digits = |at: usize| at + run(&rest[at..], |c| c.is_ascii_digit()).len();
        let whole = digits(signed(0));
        let fraction = if rest[whole..].starts_with('.') { digits(whole + 1) } else { whole };
        let exponent = rest[fraction..].starts_with(['e', 'E']).then(|| signed(fraction + 1));
        match exponent.filter(|start| digits(*start) > *start) {
            _ if whole == signed(0) && fraction <= whole + 1 => None,
            Some(start) => Some((digits(start), "double")),
            None if fraction > whole + 1 => Some((fraction, "decimal")),
            None => Some((whole, "integer")),
        }
    }

    /// The digits of `$1`.
    fn parameter(&self) -> Option<&str> {
        let name = run(self.rest().strip_prefix('$')?, is_letter);
        (!name.is_empty() && name.bytes().all(|byte| byte.is_ascii_digit())).then_some(name)
    }

    fn value_of(&self, parameter: &str) -> Result<String> {
        let position = parameter.parse::<usize>().ok().and_then(|number| number.checked_sub(1));
        let Some(value) = position.and_then(|position| self.parameters.get(position)) else {
            return Err(Error::Mistake(format!("there is no value for ${parameter}")));
        };
        let name = match value.data_type() {
            _ if value.is_null() => {
                return Err(
                    self.mistake(self.at, "a parameter of SPARQL cannot be NULL; use OPTIONAL and BOUND")
                );
            }
            kind if kind.is_integer() => "integer",
            kind if kind.is_numeric() => "double",
            DataType::Boolean => "boolean",
            DataType::Date32 => "date",
            _ => return Ok(rdf::literal(&value.to_string(), None, STRING)),
        };
        Ok(rdf::typed(&value.to_string(), name))
    }

    /// Spelled as RDF is stored.
    pub(super) fn literal(&mut self) -> Result<Option<String>> {
        if let Some(text) = self.string()? {
            let language = self.attribute().map(|tag| tag.to_lowercase());
            let is_typed = language.is_none() && self.symbol("^^");
            let datatype = if is_typed { self.need("a datatype", Self::iri)? } else { STRING.to_owned() };
            return Ok(Some(rdf::literal(&text, language.as_deref(), &datatype)));
        }
        let (length, term) = match (self.numeral(), self.parameter()) {
            (Some((length, name)), _) => (length, rdf::typed(&self.rest()[..length], name)),
            (None, Some(digits)) => (1 + digits.len(), self.value_of(digits)?),
            (None, None) => {
                let truth = ["true", "false"].into_iter().find(|word| self.word(word));
                return Ok(truth.map(|word| rdf::typed(word, "boolean")));
            }
        };
        self.advance(length);
        Ok(Some(term))
    }

    /// A variable or a constant.
    pub fn term(&mut self) -> Result<Option<Node>> {
        self.variable().map_or_else(|| self.constant(), |variable| Ok(Some(Node::Variable(variable))))
    }

    pub fn constant(&mut self) -> Result<Option<Node>> {
        match self.literal()? {
            Some(term) => Ok(Some(Node::Literal(term))),
            None => Ok(self.iri()?.map(Node::Iri)),
        }
    }
}
