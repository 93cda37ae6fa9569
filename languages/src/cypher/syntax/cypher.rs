//! The grammar of read-only Cypher.
//!
//! Each token takes the space after it, so a position is always that of a token. What is Cypher but not ours is
//! recognised by its start, in order to be named: `LOAD CSV` gives "… is not supported", and no syntax error.

use std::cell::Cell;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use graphcube_error::Result;

use super::shorthands::{
    Properties, call, chain, equalities, fold, integer, list_comprehension, literal, map, map_projection,
    named, pattern_comprehension, subscript,
};
use super::{
    Call, Clause, Direction, Each, Expression, Form, Gather, Imports, Link, Match, Name, Node, Path,
    Projection, Quantifier, Query, Shortest, Statement, TextTest, UNBOUNDED, Variable, Word, mistake,
    syntax_error,
};

const RESERVED: [&str; 16] = [
    "match", "optional", "where", "with", "return", "union", "as", "distinct", "and", "or", "xor", "not",
    "case", "when", "then", "else",
];
const WRITING: [&str; 8] = ["create", "merge", "delete", "detach", "set", "remove", "foreach", "drop"];

const MIXED: &str = "`UNION` and `UNION ALL` cannot be mixed; choose one";

/// Where a query stands, which tells how it ends.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Outermost,
    Inside,
    /// In `EXISTS` or `COUNT`, where it needs no `RETURN`.
    Counted,
}

struct Reading<'a> {
    text: &'a str,
    /// Where the first unsupported feature was met, and what to say of it.
    refusal: Cell<Option<(usize, &'static str)>>,
    /// Within the condition of a comprehension, where the `|` of `x:Post | x.id` is not followed by a label.
    awaits_bar: Cell<bool>,
}

pub(super) fn parse(text: &str) -> Result<Statement> {
    let reading = Reading { text, refusal: Cell::default(), awaits_bar: Cell::default() };
    grammar::statement(text, &reading).map_err(|error| match reading.refusal.get() {
        Some((at, message)) => mistake(text, at, message),
        None => syntax_error(text, &error),
    })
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
              query:query(Place::Outermost) quiet!{(";" _)*}
            { Statement { explain, query } }

        rule query(place: Place) -> Query
            = first:side(place) rest:(
                all:(union_all() side:side(place) { side })+ refuse(<union()>, MIXED)? { (all, true) }
                / distinct:(union() side:side(place) { side })+ refuse(<union_all()>, MIXED)? { (distinct, false) }
                / { (Vec::new(), true) }
              ) { Query { sides: [first].into_iter().chain(rest.0).collect(), keeps_repeats: rest.1 } }

        rule union_all() -> () = any(&["union"]) any(&["all"])
        rule union() -> () = any(&["union"]) !any(&["all"])
        rule side(place: Place) -> Vec<Clause>
            = clauses:clause()* last:(at:position!() key("RETURN") last:projection() {
                Clause::Project(Projection { at, returns: place == Place::Outermost, ..last }.into())
              })? {?
                let is_whole = last.is_some() || (place == Place::Counted && !clauses.is_empty());
                is_whole.then(|| clauses.into_iter().chain(last).collect()).ok_or("RETURN")
            }

        rule clause() -> Clause
            = optional:any(&["optional"])? clause:(
                key("MATCH") matching:matching() { Clause::Match(Match { optional: optional.is_some(), ..matching }) }
                / at:position!() any(&["call"])
                  refuse(<name()>, "procedures are not supported; `CALL` takes a subquery in braces")?
                  imports:imports() "{" _ query:query(Place::Inside) "}" _ {
                    Clause::Call(Call { at, optional: optional.is_some(), imports, query })
                }
              ) { clause }
            / at:position!() key("WITH") projection:projection() condition:condition()? {
                Clause::Project(Projection { at, condition, ..projection }.into())
            }
            / any(&["unwind"]) list:expression() key("AS") name:name() { Clause::Unwind(list, name.into()) }
            / refuse(<any(&WRITING)>, "a query only reads the cube; change the sources and build again") {? Err("") }
            / refuse(<any(&["load", "use"])>, "`LOAD CSV` and `USE` are not supported") {? Err("") }

        rule imports() -> Imports
            = "(" _ imports:(
                "*" _ { Imports::All }
                / names:variable() ** ("," _) { Imports::Listed(names.into_iter().map(Variable::from).collect()) }
              ) ")" _ { imports }
            / { Imports::ByWith }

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
              path:(shortest() / path()) { (Path { variable, ..path.0 }, path.1) }

        rule shortest() -> (Path, Vec<Expression>)
            = refuse(<any(&["shortest", "any", "all"])>, "path selectors are not supported; use `shortestPath` or `allShortestPaths`")?
              at:position!() which:(any(&["shortestpath"]) { Shortest::One } / any(&["allshortestpaths"]) { Shortest::All })
              "(" _ path:path() ")" _ {?
                let (mut path, conditions) = path;
                let [link @ Link { length: Some((0..=1, _)), .. }] = &mut path.links[..] else {
                    let message = "a shortest path is supported only over one link whose length starts at 0 or 1, as in `-[*..5]->`";
                    reading.refusal.set(Some((at, message)));
                    return Err("");
                };
                link.shortest = Some(which);
                Ok((path, conditions))
            }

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
            = "(" _ refuse(<"(">, "patterns in parentheses are not supported; write a length such as `[*1..3]`")?
              variable:element() labels:labels()* properties:properties() ")" _ {
                (Node { variable, labels }, properties)
            }

        rule labels() -> Vec<Word> = labels_with(<quiet!{"|"} _ quiet!{":"}? _>)
        rule tested_labels() -> Vec<Word> = labels_with(<at:position!() quiet!{"|"} space:$(_) colon:quiet!{":"}? _ {?
            let is_tight = space.is_empty() && !reading.text[..at].ends_with(char::is_whitespace);
            (is_tight || colon.is_some() || !reading.awaits_bar.get()).then_some(()).ok_or("an expression")
        }>)
        rule labels_with(bar: rule<()>) -> Vec<Word>
            = ":" _ refuse(<['!' | '%' | '(']>, "of label expressions only `|` is supported")?
              names:name() ++ bar()
              refuse(<"&">, "of label expressions only `|` is supported")? { names }

        rule entries() -> Properties
            = "{" _ all:(name:name() ":" _ value:expression() { (name, value) }) ** ("," _) "}" _ { all }
        rule properties() -> Properties
            = all:entries()? refuse(<"$">, "a parameter is not supported as a pattern's properties; write `{id: $id}`")?
              refuse(<any(&["where"])>, "`WHERE` inside a pattern is not supported; put it after the pattern")? {
                all.unwrap_or_default()
            }

        rule link() -> Link
            = left:quiet!{"<" _}? "-" _ link:(
                "[" _ variable:element() types:labels()? length:length()? properties:properties() "]" _ {
                    Link { length, properties, ..Link::new(variable, types.unwrap_or_default(), Direction::Either) }
                }
                / at:position!() { Link::new(Variable { at, name: Name::Unnamed(at) }, Vec::new(), Direction::Either) }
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
            = "*" _ least:count()? most:(quiet!{".."} _ most:count()? { most.unwrap_or(UNBOUNDED) })?
              refuse(<"$">, "a parameter is not supported as a length; write the number")? {
                (least.unwrap_or(1), most.or(least).unwrap_or(UNBOUNDED))
            }

        rule level(operand: rule<Expression>, operator: rule<Form>) -> Expression
            = first:operand() rest:(at:position!() form:quiet!{operator()} _ right:operand() { (at, form, right) })* {
                fold(first, rest)
            }

        // Lists, comprehensions and subqueries start alike, so their first expression may be read several times.
        #[cache]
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
                quiet!{"." !"."} _ name:name() { (Form::Property(name), Vec::new()) }
                / at:position!() quiet!{"["} _ first:expression()? end:(quiet!{".."} _ end:expression()? { end })? "]" _ {?
                    let bound = |bound: Option<Expression>, open: i64| bound.unwrap_or_else(|| literal(at, open));
                    match end {
                        Some(end) => Ok((Form::Slice, vec![bound(first, 0), bound(end, i64::MAX)])),
                        None => first.map(subscript).ok_or("an index"),
                    }
                }
                / &quiet!{":"} labels:tested_labels()+ { (Form::HasLabel(labels), Vec::new()) }
              )* {
                rest.into_iter().fold(first, |of, (form, others)| Expression::new(of.at, form, [of].into_iter().chain(others)))
            }

        rule before_bar<T>(inner: rule<T>) -> T
            = outer:({ reading.awaits_bar.replace(true) }) found:inner()? {?
                reading.awaits_bar.set(outer);
                found.ok_or("an expression")
            }
        rule item_of() -> (Variable, Expression) = item:variable() any(&["in"]) list:expression() { (item.into(), list) }
        rule quantifier() -> Quantifier
            = any(&["all"]) { Quantifier::All } / any(&["any"]) { Quantifier::Any }
            / any(&["none"]) { Quantifier::None } / any(&["single"]) { Quantifier::Single }
        rule selector() -> (Word, Option<Expression>)
            = refuse(<"." _ "*">, "`.*` is not supported; name the properties, or return the node itself") {? Err("") }
            / "." _ name:name() { (name, None) }
            / name:name() value:(":" _ value:expression() { value })? { (name.clone(), value.or(Some(named(name)))) }
        rule starts_pattern() = quiet!{"(" _ name()? (":" / "{" / ")" _ "<"? _ "-" _ ['[' | '-'])}

        rule bracketed() -> Expression = at:position!() quiet!{"["} _ found:(
            &quiet!{!any(&["true", "false", "null"]) variable() any(&["in"])} items:item_of() test:before_bar(<condition()>)?
              value:("|" _ value:expression() { value })? "]" _ { list_comprehension(at, items, test, value) }
            / &quiet!{(variable() "=" _)? starts_pattern()} matching:before_bar(<matching()>) "|" _ value:expression() "]" _ {
                pattern_comprehension(at, matching, value)
            }
            / items:expression() ** ("," _) "]" _ { Expression::new(at, Form::List, items) }
        ) { found }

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
              form:(
                any(&["match"])? matching:matching() "}" _ { Form::Count(matching) }
                / query:query(Place::Counted) "}" _ { Form::Subquery(Gather::Count, query) }
              ) {
                let count = Expression::new(at, form, []);
                if counts { count } else { Expression::new(at, Form::Binary(Operator::Gt), [count, literal(at, 0i64)]) }
            }
            / at:position!() any(&["count"]) quiet!{"(" _ "*"} _ ")" _ { Expression::new(at, Form::Call { name: "count".to_owned(), distinct: false }, []) }
            / at:position!() any(&["collect"]) quiet!{"{"} _ query:query(Place::Inside) "}" _ {
                Expression::new(at, Form::Subquery(Gather::List, query), [])
            }
            / at:position!() quantifier:quantifier() quiet!{"("} _ items:item_of() test:condition() ")" _ {
                Expression::new(at, Form::Each(Each::Test(quantifier), items.0), [items.1, test])
            }
            / at:position!() any(&["reduce"]) quiet!{"("} _ total:variable() "=" _ first:expression() "," _
              items:item_of() "|" _ next:expression() ")" _ {
                Expression::new(at, Form::Reduce { total: total.into(), item: items.0 }, [first, items.1, next])
            }
            / refuse(<any(&["shortestpath", "allshortestpaths"]) "(">,
                "a shortest path is not supported in an expression; write `OPTIONAL MATCH p = shortestPath(…)`") {? Err("") }
            / name:quiet!{at:position!() text:$((bare() ".")+ bare()) &"(" { Word { at, text: text.to_owned() } } / variable()}
              quiet!{"("} _ distinct:any(&["distinct"])? all:expression() ** ("," _) ")" _ { call(name, distinct.is_some(), all) }
            / &quiet!{bare() / "`"} name:variable() entries:(quiet!{"{"} _ all:selector() ** ("," _) "}" _ { all })? {
                match entries {
                    Some(entries) => map_projection(name, entries),
                    None => named(name),
                }
            }
            / bracketed()
            / at:position!() &quiet!{"{"} entries:entries() { map(at, entries) }
            / at:position!() &starts_pattern() path:path() {?
                let is_pattern = !path.0.links.is_empty();
                let count = Form::Count(Match { optional: false, paths: vec![path.0], conditions: path.1 });
                is_pattern.then(|| Expression::new(at, Form::Pattern, [Expression::new(at, count, [])])).ok_or("an edge")
            }
            / quiet!{"("} _ inner:expression() ")" _ { inner }
            / expected!("an expression")
    }
}
