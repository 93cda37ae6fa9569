//! SPARQL's operators and functions, by way of DataFusion's and those on stored terms.
//!
//! Each first reads its arguments as what it needs, and that is NULL for a term of another kind: `STRLEN(?x)` is
//! `character_length` of `?x` where that is a string. Those on strings give strings without a language.

use arrow::datatypes::DataType;
use datafusion::execution::FunctionRegistry;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions::math::expr_fn::{abs, ceil, floor, random, trunc};
use datafusion::logical_expr::{Expr, Operator, cast, lit, try_cast};
use graphcube_error::Result;
use graphcube_planner::rdf::{STRING, Terms};
use itertools::Itertools;

use super::Lowering;
use super::syntax::Function;
use super::terms::spelled::{self, TermFunction};
use super::terms::{Kind, TEXT, TIME, Term, choose, joined, negated, text};
use crate::sql::functions::{RDF_DATATYPE, RDF_LANGUAGE};

fn string(value: Expr) -> Term {
    Term::value(cast(value, TEXT), TEXT)
}

fn integer(value: Expr) -> Term {
    Term::value(try_cast(value, DataType::Int64), DataType::Int64)
}

fn stored(value: Expr, terms: Terms) -> Term {
    Term::new(value, Kind::Rdf(terms))
}

/// The terms in one kind. Constants become plain values if that lets all be plain.
fn alike(terms: &[Term]) -> (Vec<Expr>, Kind) {
    let common = |terms: &[Term]| Kind::common(terms.iter().map(|term| &term.kind));
    let plain =
        terms.iter().map(|term| if term.is_constant() { term.native() } else { term.clone() }).collect_vec();
    let any_value = terms.iter().any(|term| matches!(term.kind, Kind::Value(_)) && !term.is_never());
    let terms = if any_value && !common(&plain).is_spelled() { &plain } else { terms };
    let kind = common(terms);
    (terms.iter().map(|term| term.to(&kind).expr).collect(), kind)
}

/// `xsd:integer(?x)` and the like.
fn converted(value: &Term, name: &str) -> Term {
    let plainly = |source: Expr, kind: DataType| Term::value(try_cast(source, kind.clone()), kind);
    let own = value.kind.terms();
    // A vertex is cast as its id.
    let source = match &value.kind {
        Kind::Node(_, id) => Term::value(value.expr.clone(), id.clone()),
        _ => value.clone(),
    };
    let result = stored(spelled::CAST.of([source.spelled(), text(name)]), Terms::Mixed);
    let is_plain = matches!(value.kind, Kind::Value(_)) && !value.is_never();
    match (name, own) {
        ("string", Terms::Resources | Terms::Texts | Terms::Integers) if !value.kind.is_spelled() => {
            string(value.text())
        }
        ("string", _) => string(result.text()),
        ("integer", Terms::Integers) => value.number(),
        ("integer", Terms::Numbers) if value.kind.data_type().is_floating() => {
            integer(trunc(vec![value.float()]))
        }
        ("integer", _) => integer(result.whole()),
        ("decimal" | "float" | "double", Terms::Integers | Terms::Numbers) if is_plain => {
            Term::value(value.float(), DataType::Float64)
        }
        ("double", _) => Term::value(result.float(), DataType::Float64),
        ("decimal" | "float", _) => Term::new(result.expr, Kind::Computed),
        ("boolean", _) => Term::truth(result.holds()),
        ("date", Terms::Texts) if is_plain => plainly(value.text(), DataType::Date32),
        ("date", _) => Term::value(result.date(), DataType::Date32),
        ("dateTime", Terms::Texts) if is_plain => plainly(value.text(), TIME),
        ("dateTime", _) => Term::value(result.time(), TIME),
        // The parser allows no other names but those of the datatypes derived from `integer`.
        _ => stored(result.expr, Terms::Integers),
    }
}

impl Lowering<'_> {
    /// The parser has checked the number of `arguments`.
    pub(super) fn call(&self, function: &Function, arguments: &[Term]) -> Result<Term> {
        use Function::*;
        let sql =
            |name: &str, arguments: Vec<Expr>| -> Result<Expr> { Ok(self.state.udf(name)?.call(arguments)) };
        let of_strings = |name| sql(name, arguments.iter().map(Term::string).collect());
        let [a, b] = [0, 1].map(|position| arguments.get(position).cloned().unwrap_or_else(Term::unbound));
        let flags = |position: usize| arguments.get(position).map_or_else(|| text(""), Term::string);
        let rounded = |by_row: &TermFunction, round: fn(Expr) -> Expr| {
            a.map_number(by_row, |number| match number.kind.terms() {
                Terms::Integers => number,
                _ => Term::value(round(number.float()), DataType::Float64),
            })
        };
        let part = |of: &TermFunction| of.of([a.spelled()]);
        let is_blank = || sql("starts_with", vec![a.spelled(), text("_:")]);
        let hash = |name| sql("encode", vec![of_strings(name)?, lit("hex")]).map(string);
        Ok(match function {
            Or => Term::truth(a.holds().or(b.holds())),
            And => Term::truth(a.holds().and(b.holds())),
            Not => Term::truth(negated(a.holds())),
            Compare(signs) => {
                let tests =
                    arguments.iter().tuple_windows().zip(signs).map(|((a, b), sign)| a.compare(*sign, b));
                Term::truth(tests.tree_reduce(Expr::and).unwrap_or(lit(true)))
            }
            // A balanced tree, since a long list would otherwise nest as deeply as it is long.
            In => {
                let tests = arguments[1..].iter().map(|listed| a.compare(Operator::Eq, listed));
                Term::truth(tests.tree_reduce(Expr::or).unwrap_or(lit(false)))
            }
            Arithmetic(operator) => a.arithmetic(*operator, &b)?,
            Cast(name) => converted(&a, name),
            Bound => Term::truth(a.expr.is_not_null()),
            If => {
                let (values, kind) = alike(&arguments[1..]);
                Term::new(choose([a.holds(), !a.holds()].into_iter().zip(values).collect(), None), kind)
            }
            Coalesce if arguments.is_empty() => Term::unbound(),
            Coalesce => {
                let (values, kind) = alike(arguments);
                Term { expr: coalesce(values), kind, optional: arguments.iter().all(|term| term.optional) }
            }
            SameTerm => Term::truth(a.identical(&b)),
            IsIri => Term::truth(a.is(&[Terms::Resources]).and(!is_blank()?)),
            IsBlank => Term::truth(is_blank()?),
            IsLiteral => Term::truth(!a.is(&[Terms::Resources])),
            IsNumeric => Term::truth(a.is(&[Terms::Integers, Terms::Numbers])),
            Str => string(a.text()),
            Lang => string(RDF_LANGUAGE.call(vec![a.spelled()])),
            LangMatches => {
                let [tag, range] =
                    [&a, &b].map(|term| sql("lower", vec![joined([term.string(), text("-")])]));
                let any = b.string().eq(text("*")).and(a.string().not_eq(text("")));
                Term::truth(sql("starts_with", vec![tag?, range?])?.or(any))
            }
            Datatype => stored(RDF_DATATYPE.call(vec![a.spelled()]), Terms::Resources),
            Iri => self.iri(&a),
            StrDt => {
                let is_string = b.spelled().eq(text(STRING));
                let typed = (b.is(&[Terms::Resources]), joined([text("^^"), b.spelled()]));
                let suffix = choose(vec![(is_string, text("")), typed], None);
                stored(joined([text("\""), a.simple(), text("\""), suffix]), Terms::Mixed)
            }
            StrLang => stored(
                joined([text("\""), a.simple(), text("\"@"), sql("lower", vec![b.simple()])?]),
                Terms::Tagged,
            ),
            Uuid => stored(joined([text("urn:uuid:"), sql("uuid", Vec::new())?]), Terms::Resources),
            StrUuid => string(sql("uuid", Vec::new())?),
            Rand => Term::value(random(), DataType::Float64),
            Abs => a.map_number(&spelled::ABS, |number| Term { expr: abs(number.expr), ..number }),
            Ceil => rounded(&spelled::CEIL, ceil),
            Floor => rounded(&spelled::FLOOR, floor),
            Round => rounded(&spelled::ROUND, |value| floor(value + lit(0.5))),
            Concat => string(joined(arguments.iter().map(Term::string))),
            StrLen => integer(of_strings("character_length")?),
            SubStr => {
                let whole = |term: &Term| try_cast(term.number().expr, DataType::Int64);
                let at_least_none =
                    |length| choose(vec![(whole(length).lt(lit(0i64)), lit(0i64))], Some(whole(length)));
                let length = arguments.get(2).map(at_least_none);
                string(sql("substr", [a.string(), whole(&b)].into_iter().chain(length).collect())?)
            }
            UCase => string(of_strings("upper")?),
            LCase => string(of_strings("lower")?),
            Contains => Term::truth(of_strings("contains")?),
            StrStarts => Term::truth(of_strings("starts_with")?),
            StrEnds => Term::truth(of_strings("ends_with")?),
            StrBefore | StrAfter => {
                let place = cast(of_strings("strpos")?, DataType::Int64);
                let length = cast(sql("character_length", vec![b.string()])?, DataType::Int64);
                let found = match function {
                    StrBefore => sql("left", vec![a.string(), place.clone() - lit(1i64)])?,
                    _ => sql("substr", vec![a.string(), place.clone() + length])?,
                };
                let cases =
                    vec![(place.clone().gt(lit(0i64)), cast(found, TEXT)), (place.eq(lit(0i64)), text(""))];
                string(choose(cases, None))
            }
            EncodeForUri => string(spelled::ENCODE.of([a.string()])),
            Regex => {
                Term::truth(sql("regexp_like", vec![a.string(), spelled::REGEX.of([b.string(), flags(2)])])?)
            }
            Replace => {
                let pattern = spelled::REGEX.of([b.string(), flags(3)]);
                let replacement = spelled::REPLACEMENT.of([arguments[2].string(), flags(3)]);
                string(sql("regexp_replace", vec![a.string(), pattern, replacement, text("g")])?)
            }
            Now => Term::value(cast(sql("now", Vec::new())?, TIME), TIME),
            Year => integer(part(&spelled::YEAR)),
            Month => integer(part(&spelled::MONTH)),
            Day => integer(part(&spelled::DAY)),
            Hours => integer(part(&spelled::HOURS)),
            Minutes => integer(part(&spelled::MINUTES)),
            Seconds => Term::new(part(&spelled::SECONDS), Kind::Computed),
            Timezone => stored(part(&spelled::OFFSET), Terms::MixedWhole),
            Tz => string(part(&spelled::ZONE)),
            Md5 => string(of_strings("md5")?),
            Sha256 => hash("sha256")?,
            Sha384 => hash("sha384")?,
            Sha512 => hash("sha512")?,
        })
    }

    /// A resource is itself, and a string is read against the query's `BASE`.
    fn iri(&self, of: &Term) -> Term {
        if of.kind.terms() == Terms::Resources {
            return of.clone();
        }
        let made = match self.base {
            Some(base) => spelled::RESOLVE.of([text(base), of.simple()]),
            None => spelled::RELATIVE.of([of.simple()]),
        };
        stored(choose(vec![(of.is(&[Terms::Resources]), of.spelled())], Some(made)), Terms::Resources)
    }
}
