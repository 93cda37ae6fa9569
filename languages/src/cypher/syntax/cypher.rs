//! The grammar of read-only Cypher.
//!
//! Each token takes the space after it, so a position is always that of a token. What is Cypher but not ours is
//! recognised by its start, in order to be named: `UNWIND` gives "`UNWIND` is not supported", and no syntax error.
//! Shorthands are spelled out here, so `(a {id: 1})` adds the condition `a.id = 1`, and `1 < x < 3` is an `AND`.

use std::cell::Cell;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use graphcube_error::Result;

use super::{
    Clause, Direction, Expression, Form, Link, Match, Name, Node, Path, Projection, Statement, TextTest,
    Variable, Word, mistake, syntax_error,
};

const RESERVED: [&str; 16] = [
    "match", "optional", "where", "with", "return", "union", "as", "distinct", "and", "or", "xor", "not",
    "case", "when", "then", "else",
];
const WRITING: [&str; 8] = ["create", "merge", "delete", "detach", "set", "remove", "foreach", "drop"];

const MIXED: &str = "`UNION` and `UNION ALL` cannot be mixed; choose one";

/// `a < b < c` repeats `b`, so it must be short.
const MOST_REPEATED_PARTS: usize = 32;

struct Reading<'a> {
    text: &'a str,
    /// Where the first unsupported feature was met, and what to say of it.
    refusal: Cell<Option<(usize, &'static str)>>,
}

type Properties = Vec<(Word, Expression)>;

pub(super) fn parse(text: &str) -> Result<Statement> {
    let reading = Reading { text, refusal: Cell::default() };
    grammar::statement(text, &reading).map_err(|error| match reading.refusal.get() {
        Some((at, message)) => mistake(text, at, message),
        None => syntax_error(text, &error),
    })
}

fn fold(first: Expression, rest: Vec<(usize, Form, Expression)>) -> Expression {
    rest.into_iter().fold(first, |left, (at, form, right)| Expression::new(at, form, [left, right]))
}

/// Sources have integers past Cypher's 64 bits, and a query must be able to name them.
fn integer(value: i128) -> Option<ScalarValue> {
    let wide =
        || (value.unsigned_abs() < 10u128.pow(38)).then_some(ScalarValue::Decimal128(Some(value), 38, 0));
    i64::try_from(value).map(Into::into).or(u64::try_from(value).map(Into::into)).ok().or_else(wide)
}

fn literal(at: usize, value: impl Into<ScalarValue>) -> Expression {
    Expression::new(at, Form::Literal(value.into()), [])
}

fn equalities(variable: &Variable, properties: Properties) -> impl Iterator<Item = Expression> {
    properties.into_iter().map(|(name, value)| {
        Expression::new(name.at, Form::Binary(Operator::Eq), [Expression::property(variable, name), value])
    })
}

fn chain(first: Expression, rest: Vec<(usize, Operator, Expression)>) -> Option<Expression> {
    let (mut left, mut all, count) = (first, None, rest.len());
    for (position, (at, operator, right)) in rest.into_iter().enumerate() {
        let is_last = position + 1 == count;
        (is_last || right.parts().len() <= MOST_REPEATED_PARTS).then_some(())?;
        let next = if is_last { literal(at, true) } else { right.clone() };
        let comparison =
            Expression::new(at, Form::Binary(operator), [std::mem::replace(&mut left, next), right]);
        all = Some(match all {
            Some(all) => Expression::new(at, Form::Binary(Operator::And), [all, comparison]),
            None => comparison,
        });
    }
    Some(all.unwrap_or(left))
}

peg::parser! {
    grammar grammar(reading: &Reading) for str {
        rule _ = quiet!{([c if c.is_whitespace()] / "//" [^'\n']* / "/*" (!"*/" [_])* "*/")*}
        rule bare() -> &'input str = $([c if c.is_alphabetic() || c == '_'] [c if c.is_alphanumeric() || c == '_']*)
        rule any(words: &[&str]) -> () = quiet!{found:bare() _ {?
            words.iter().any(|word| word.eq_ignore_ascii_case(found)).then_some(()).ok_or("")
        }}
        rule key(word: &'static str) = any(&[word]) / expected!(word)
        rule name() -> Word = quiet!{at:position!() text:(
            bare:bare() { bare.to_owned() }
            / "`" quoted:$(("``" / [^'`'])+) "`" { quoted.replace("``", "`") }
        ) _ { Word { at, text } }} / expected!("a name")
        rule variable() -> Word = !any(&RESERVED) name:name() { name }
        rule refuse<T>(start: rule<T>, message: &'static str) = quiet!{at:position!() start() {?
            reading.refusal.set(reading.refusal.get().or(Some((at, message))));
            Err("")
        }}

        pub rule statement() -> Statement
            = _ quiet!{("--" [^'\n']* _)*}
              explain:(any(&["explain"]) analyze:any(&["analyze"])? { analyze.is_some() } / any(&["profile"]) { true })?
              first:side() rest:(
                  all:(union_all() side:side() { side })+ refuse(<union()>, MIXED)? { (all, true) }
                  / distinct:(union() side:side() { side })+ refuse(<union_all()>, MIXED)? { (distinct, false) }
                  / { (Vec::new(), true) }
              )
              quiet!{(";" _)*}
            { Statement { explain, queries: [vec![first], rest.0].concat(), keeps_repeats: rest.1 } }

        rule union_all() -> () = any(&["union"]) any(&["all"])
        rule union() -> () = any(&["union"]) !any(&["all"])
        rule side() -> Vec<Clause>
            = clauses:clause()* at:position!() key("RETURN") last:projection() {
                let last = Clause::Project(Projection { at, returns: true, ..last }.into());
                clauses.into_iter().chain([last]).collect()
            }

        rule clause() -> Clause
            = optional:(any(&["optional"]) key("MATCH") { true } / key("MATCH") { false }) matching:matching() {
                Clause::Match(Match { optional, ..matching })
            }
            / at:position!() key("WITH") projection:projection() condition:condition()? {
                Clause::Project(Projection { at, condition, ..projection }.into())
            }
            / refuse(<any(&WRITING)>, "a query only reads the cube; change the sources and build again") {? Err("") }
            / refuse(<any(&["unwind"])>, "`UNWIND` is not supported; test against a list with `IN`") {? Err("") }
            / refuse(<any(&["call", "load", "use"])>, "`CALL`, `LOAD CSV` and `USE` are not supported") {? Err("") }

        rule condition() -> Expression = key("WHERE") condition:expression() { condition }

        rule projection() -> Projection
            = distinct:any(&["distinct"])?
              all:("*" _ items:("," _ item:item() { item })* { (true, items) } / items:item() ++ ("," _) { (false, items) })
              order:(key("ORDER") key("BY") keys:sort_key() ++ ("," _) { keys })?
              skip:((key("SKIP") / any(&["offset"])) count:expression() { count })?
              limit:(key("LIMIT") count:expression() { count })? {
                let (distinct, order) = (distinct.is_some(), order.unwrap_or_default());
                Projection { distinct, keeps_all: all.0, items: all.1, order, skip, limit, ..Projection::default() }
            }

        rule item() -> (Expression, Word)
            = at:position!() value:expression() end:position!() alias:(key("AS") alias:name() { alias })? {
                let written = match &value.form {
                    Form::Variable(Name::Written(name)) => name,
                    _ => crate::lexical::up_to_last_token(&reading.text[at..end]),
                };
                let name = alias.unwrap_or_else(|| Word { at, text: written.to_owned() });
                (value, name)
            }

        rule sort_key() -> (Expression, bool)
            = key:expression() ascends:(any(&["desc", "descending"]) { false } / any(&["asc", "ascending"])? { true }) {
                (key, ascends)
            }

        rule matching() -> Match = paths:named_path() ++ ("," _) condition:condition()? {
            let (paths, conditions): (_, Vec<_>) = paths.into_iter().unzip();
            let conditions = conditions.into_iter().flatten().chain(condition.into_iter().flat_map(Expression::conjuncts));
            Match { optional: false, paths, conditions: conditions.collect() }
        }

        rule named_path() -> (Path, Vec<Expression>)
            = variable:quiet!{name:variable() "=" _ { name.into() }}?
              refuse(<any(&["shortestpath", "allshortestpaths", "shortest"])>,
                  "shortest paths are not supported; take `min(length(p))` over a bounded length")?
              path:path() { (Path { variable, ..path.0 }, path.1) }

        rule path() -> (Path, Vec<Expression>)
            = first:node() hops:(link:link() node:node() { (link, node) })* {
                let mut conditions: Vec<_> = equalities(&first.0.variable, first.1).collect();
                let mut path = Path { variable: None, nodes: vec![first.0], links: Vec::new() };
                for (mut link, (node, properties)) in hops {
                    if link.length.is_none() {
                        conditions.extend(equalities(&link.variable, std::mem::take(&mut link.properties)));
                    }
                    conditions.extend(equalities(&node.variable, properties));
                    path.links.push(link);
                    path.nodes.push(node);
                }
                (path, conditions)
            }

        rule element() -> Variable = at:position!() variable:variable()? {
            variable.map_or(Variable { at, name: Name::Unnamed(at) }, Variable::from)
        }

        rule node() -> (Node, Properties)
            = "(" _ variable:element() labels:labels()* properties:properties() ")" _ {
                (Node { variable, labels }, properties)
            }

        rule labels() -> Vec<Word>
            = ":" _ refuse(<['!' | '%' | '(']>, "of label expressions only `|` is supported")?
              names:name() ++ (quiet!{"|"} _ quiet!{":"}? _)
              refuse(<"&">, "of label expressions only `|` is supported")? { names }

        rule properties() -> Properties
            = all:("{" _ all:(name:name() ":" _ value:expression() { (name, value) }) ** ("," _) "}" _ { all })?
              refuse(<any(&["where"])>, "`WHERE` inside a pattern is not supported; put it after the pattern")? {
                all.unwrap_or_default()
            }

        rule link() -> Link
            = left:quiet!{"<" _}? "-" _ link:(
                "[" _ variable:element() types:labels()? length:length()? properties:properties() "]" _ {
                    Link { variable, types: types.unwrap_or_default(), direction: Direction::Either, length, properties }
                }
                / at:position!() {
                    let variable = Variable { at, name: Name::Unnamed(at) };
                    Link { variable, types: Vec::new(), direction: Direction::Either, length: None, properties: Vec::new() }
                }
              ) "-" _ right:(">" _)?
              refuse(<['{' | '+' | '*']>, "quantified patterns are not supported; write a length such as `[*1..3]`")? {
                let direction = match (left, right) {
                    (Some(()), None) => Direction::Left,
                    (None, Some(())) => Direction::Right,
                    _ => Direction::Either,
                };
                Link { direction, ..link }
            }

        rule count() -> usize = quiet!{digits:$(['0'..='9']+) _ { digits.parse().unwrap_or(usize::MAX) }}
        rule length() -> (usize, usize)
            = "*" _ least:count()? quiet!{".."} _ most:count() { (least.unwrap_or(1), most) }
            / "*" _ exact:count() !".." { (exact, exact) }
            / refuse(<"*">, "a length without a bound is not supported; give one, as in `*1..3`") {? Err("") }

        rule level(operand: rule<Expression>, operator: rule<Form>) -> Expression
            = first:operand() rest:(at:position!() form:quiet!{operator()} _ right:operand() { (at, form, right) })* {
                fold(first, rest)
            }

        rule expression() -> Expression = level(<exclusive()>, <any(&["or"]) { Form::Binary(Operator::Or) }>)
        rule exclusive() -> Expression = level(<conjunction()>, <any(&["xor"]) { Form::Xor }>)
        rule conjunction() -> Expression = level(<negation()>, <any(&["and"]) { Form::Binary(Operator::And) }>)
        rule negation() -> Expression = nots:(at:position!() any(&["not"]) { at })* value:comparison() {
            nots.into_iter().rev().fold(value, |value, at| Expression::new(at, Form::Not, [value]))
        }

        rule comparator() -> Operator = quiet!{
            ("<>" / "!=") { Operator::NotEq } / "<=" { Operator::LtEq } / ">=" { Operator::GtEq }
            / "<" { Operator::Lt } / ">" { Operator::Gt } / "=" { Operator::Eq }
        }
        rule comparison() -> Expression
            = first:predicate() rest:(at:position!() operator:comparator() _ right:predicate() { (at, operator, right) })* {?
                chain(first, rest).ok_or("a shorter operand within this chain of comparisons")
            }

        rule test() -> (Form, Option<Expression>)
            = form:(
                any(&["in"]) { Form::In }
                / any(&["starts"]) key("WITH") { Form::Text(TextTest::StartsWith) }
                / any(&["ends"]) key("WITH") { Form::Text(TextTest::EndsWith) }
                / any(&["contains"]) { Form::Text(TextTest::Contains) }
                / quiet!{"=~"} _ { Form::Text(TextTest::Matches) }
              ) right:sum() { (form, Some(right)) }
            / any(&["is"]) not:any(&["not"])? key("NULL") { (if not.is_some() { Form::Not } else { Form::IsNull }, None) }
        rule predicate() -> Expression = first:sum() tests:(at:position!() test:test() { (at, test) })* {
            tests.into_iter().fold(first, |left, (at, (form, right))| match form {
                Form::Not => Expression::new(at, form, [Expression::new(at, Form::IsNull, [left])]),
                _ => Expression::new(at, form, [left].into_iter().chain(right)),
            })
        }

        rule sum() -> Expression
            = level(<product()>, <"+" { Form::Binary(Operator::Plus) } / "-" { Form::Binary(Operator::Minus) }>)
        rule product() -> Expression = level(<power()>, <
            "*" { Form::Binary(Operator::Multiply) } / "/" { Form::Binary(Operator::Divide) }
            / "%" { Form::Binary(Operator::Modulo) }
        >)
        rule power() -> Expression = level(<signed()>, <"^" { Form::Power }>)
        rule signed() -> Expression
            = signs:quiet!{at:position!() !number() sign:['+' | '-'] _ { (at, sign) }}* value:postfix() {
                let negatives = signs.into_iter().rev().filter(|(_, sign)| *sign == '-');
                negatives.fold(value, |value, (at, _)| Expression::new(at, Form::Negative, [value]))
            }

        rule postfix() -> Expression
            = first:atom() rest:(
                quiet!{"." !"."} _ name:name() { (Form::Property(name), None) }
                / quiet!{"["} _ index:expression()? refuse(<"..">, "slices of lists are not supported")? "]" _ {?
                    index.map(|index| (Form::Index, Some(index))).ok_or("an index")
                }
                / &quiet!{":"} labels:labels()+ { (Form::HasLabel(labels), None) }
              )* refuse(<"{">, "map projections are not supported; return the properties one by one")? {
                rest.into_iter().fold(first, |of, (form, other)| Expression::new(of.at, form, [of].into_iter().chain(other)))
            }

        rule number() -> ScalarValue
            = text:$(float()) {? text.parse::<f64>().ok().filter(|x| x.is_finite()).map(Into::into).ok_or("a number") }
            / !float() sign:$("-"?) radix:("0x" { 16 } / "0o" { 8 } / !("0" ['0'..='9']) { 10 })
              digits:$([c if c.is_digit(radix)]+) {?
                i128::from_str_radix(&[sign, digits].concat(), radix).ok().and_then(integer).ok_or("a number")
            }
        rule float() = "-"? (['0'..='9']* "." ['0'..='9']+ exponent()? / ['0'..='9']+ exponent())
        rule exponent() = ['e' | 'E'] ['+' | '-']? ['0'..='9']+
        rule escape() -> char = "\\" escaped:(
            "u" code:$([c if c.is_ascii_hexdigit()]*<4>) {? u32::from_str_radix(code, 16).ok().and_then(char::from_u32).ok_or("") }
            / "n" { '\n' } / "t" { '\t' } / "r" { '\r' } / "b" { '\u{8}' } / "f" { '\u{c}' } / ['\\' | '\'' | '"']
        ) { escaped }
        rule quoted(quote: char) -> String = [c if c == quote] characters:(
            escape()
            / refuse(<"\\">, "this is no escape; write a backslash as `\\\\`") {? Err("") }
            / [c if c != quote && c != '\\']
        )* [c if c == quote] { characters.into_iter().collect() }
        rule constant() -> ScalarValue
            = value:number() _ { value }
            / refuse(<"-"? "0" ['0'..='9']>, "an integer with a leading zero is not supported; write `0o17` for octal")
              {? Err("") }
            / refuse(<"-"? "."? ['0'..='9']>, "a number of this size is not supported") {? Err("") }
            / text:(quoted('\'') / quoted('"')) _ { text.into() }
            / refuse(<['\'' | '"']>, "this text has no closing quote") {? Err("") }
            / any(&["true"]) { true.into() } / any(&["false"]) { false.into() } / any(&["null"]) { ScalarValue::Null }

        rule atom() -> Expression
            = at:position!() value:quiet!{constant()} { literal(at, value) }
            / at:position!() name:quiet!{"$" name:$([c if c.is_alphanumeric() || c == '_']+) { name }} _ {
                Expression::new(at, Form::Parameter(name.to_owned()), [])
            }
            / at:position!() any(&["case"]) subject:expression()?
              branches:(key("WHEN") test:expression() key("THEN") value:expression() { [test, value] })+
              otherwise:(key("ELSE") value:expression() { value })? key("END") {
                let otherwise = otherwise.unwrap_or_else(|| literal(at, ScalarValue::Null));
                let form = Form::Case { has_subject: subject.is_some() };
                Expression::new(at, form, subject.into_iter().chain(branches.into_iter().flatten()).chain([otherwise]))
            }
            / at:position!() counts:(any(&["count"]) { true } / any(&["exists"]) { false }) quiet!{"{"} _
              any(&["match"])? matching:matching() "}" _ {
                let count = Expression::new(at, Form::Count(matching), []);
                if counts { count } else { Expression::new(at, Form::Binary(Operator::Gt), [count, literal(at, 0i64)]) }
            }
            / at:position!() any(&["count"]) quiet!{"(" _ "*"} _ ")" _ { Expression::new(at, Form::Call { name: "count".to_owned(), distinct: false }, []) }
            / refuse(<any(&["all", "any", "none", "single", "reduce"]) "(">, "functions over each item of a list are not supported") {? Err("") }
            / refuse(<(bare() ".")+ bare() "(">, "functions with a dot in their name are not supported") {? Err("") }
            / &quiet!{bare() / "`"} name:variable() arguments:(
                quiet!{"("} _ distinct:any(&["distinct"])? all:expression() ** ("," _) ")" _ { (distinct.is_some(), all) }
              )? {
                match arguments {
                    Some((distinct, all)) => Expression::new(name.at, Form::Call { name: name.text, distinct }, all),
                    None => Expression::new(name.at, Form::Variable(Name::Written(name.text)), []),
                }
            }
            / at:position!() quiet!{"["} _ items:expression() ** ("," _)
              refuse(<"|" / any(&["where"])>, "list comprehensions are not supported")? "]" _ {
                Expression::new(at, Form::List, items)
            }
            / refuse(<"{">, "maps are not supported as values") {? Err("") }
            / at:position!() &quiet!{"(" _ name()? (":" / "{" / ")" _ "<"? _ "-" _ ['[' | '-'])} path:path() {?
                let is_pattern = !path.0.links.is_empty();
                let count = Form::Count(Match { optional: false, paths: vec![path.0], conditions: path.1 });
                is_pattern.then(|| Expression::new(at, Form::Pattern, [Expression::new(at, count, [])])).ok_or("an edge")
            }
            / quiet!{"("} _ inner:expression() ")" _ { inner }
            / expected!("an expression")
    }
}
