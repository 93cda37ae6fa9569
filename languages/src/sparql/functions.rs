//! SPARQL's functions, by way of DataFusion's. Those on strings give strings without a language.

use arrow::datatypes::DataType;
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::{Expr, cast, lit, try_cast};
use graphcube_error::Result;
use graphcube_planner::rdf::{Terms, XSD};
use itertools::Itertools;
use spargebra::algebra::Function;

use super::terms::{Kind, TEXT, TIME, Term, choose, joined, text};
use super::{Lowering, unsupported};
use crate::sql::functions::{RDF_DATATYPE, RDF_LANGUAGE};

fn string(value: Expr) -> Term {
    Term::value(cast(value, TEXT), TEXT)
}

fn integer(value: Expr) -> Term {
    Term::value(try_cast(value, DataType::Int64), DataType::Int64)
}

fn spelled(expr: Expr, terms: Terms) -> Term {
    Term { expr, kind: Kind::Rdf(terms), optional: true }
}

/// `xsd:integer(?x)` and the like.
fn converted(name: &str, value: &Term, trunc: impl Fn(Expr) -> Expr) -> Option<Term> {
    let is_number = matches!(value.kind.terms(), Terms::Integers | Terms::Numbers);
    let kind = match name {
        "string" => return Some(string(value.text())),
        "integer" | "int" | "long" if value.kind.terms() == Terms::Numbers => {
            return Some(integer(trunc(value.float())));
        }
        "integer" | "int" | "long" => DataType::Int64,
        "decimal" | "double" | "float" => DataType::Float64,
        "boolean" if is_number => return Some(Term::truth(value.holds())),
        "boolean" => DataType::Boolean,
        "date" => DataType::Date32,
        "dateTime" => TIME,
        _ => return None,
    };
    let is_truth = value.kind.terms() == Terms::Truths && kind.is_numeric();
    Some(Term::value(try_cast(if is_truth { value.holds() } else { value.text() }, kind.clone()), kind))
}

impl Lowering<'_> {
    pub(super) fn call(&self, function: &Function, arguments: &[Term]) -> Result<Term> {
        use Function::*;
        // Every name below is one of DataFusion's, or ours in its place.
        let sql = |name: &str, arguments: Vec<Expr>| {
            self.state.udf(name).map_or_else(|_| Term::unbound().expr, |function| function.call(arguments))
        };
        let strings = || arguments.iter().map(Term::string).collect_vec();
        let (of_strings, whole) =
            (|name| sql(name, strings()), |term: &Term| try_cast(term.number().expr, DataType::Int64));
        let [a, b] = [0, 1].map(|position| arguments.get(position).cloned().unwrap_or_else(Term::unbound));
        let rounded = |round: &dyn Fn(Expr) -> Expr| match a.kind.terms() {
            Terms::Integers => a.number(),
            _ => Term::value(round(a.float()), DataType::Float64),
        };
        // A part of a time is that in its own zone, and so is read from its spelling.
        let part = |start: i64, length: i64| {
            let spelling = choose(vec![(a.is(&[Terms::Dates, Terms::Times]), a.text())], None);
            sql("substr", vec![spelling, lit(start), lit(length)])
        };
        let is_blank = || a.is(&[Terms::Resources]).and(sql("starts_with", vec![a.spelled(), text("_:")]));
        let place = || cast(of_strings("strpos"), DataType::Int64);
        let around = |found: Expr| {
            string(choose(vec![(place().gt(lit(0i64)), found), (place().eq(lit(0i64)), text(""))], None))
        };
        let hash = |name| string(sql("encode", vec![of_strings(name), lit("hex")]));
        Ok(match function {
            Str => string(a.text()),
            Lang => string(RDF_LANGUAGE.call(vec![a.spelled()])),
            Datatype => spelled(RDF_DATATYPE.call(vec![a.spelled()]), Terms::Resources),
            LangMatches => {
                let [tag, range] =
                    [&a, &b].map(|term| sql("lower", vec![joined([term.string(), text("-")])]));
                let any = b.string().eq(text("*")).and(a.string().not_eq(text("")));
                Term::truth(sql("starts_with", vec![tag, range]).or(any))
            }
            Iri => spelled(a.text(), Terms::Resources),
            StrLang => spelled(
                joined([text("\""), a.string(), text("\"@"), sql("lower", vec![b.string()])]),
                Terms::Tagged,
            ),
            StrDt => {
                let suffix = choose(
                    vec![(b.text().eq(text(format!("{XSD}string"))), text(""))],
                    Some(joined([text("^^"), b.text()])),
                );
                spelled(joined([text("\""), a.string(), text("\""), suffix]), Terms::Mixed)
            }
            IsIri => Term::truth(a.is(&[Terms::Resources]).and(!is_blank())),
            IsBlank => Term::truth(is_blank()),
            IsLiteral => Term::truth(!a.is(&[Terms::Resources])),
            IsNumeric => Term::truth(a.is(&[Terms::Integers, Terms::Numbers])),
            Abs => Term { expr: sql("abs", vec![a.number().expr]), ..a.number() },
            Ceil => rounded(&|value| sql("ceil", vec![value])),
            Floor => rounded(&|value| sql("floor", vec![value])),
            Round => rounded(&|value| sql("floor", vec![value + lit(0.5)])),
            Rand => Term::value(sql("random", Vec::new()), DataType::Float64),
            Now => Term::value(cast(sql("now", Vec::new()), TIME), TIME),
            Concat => string(joined(strings())),
            StrLen => integer(of_strings("character_length")),
            SubStr => {
                let length = arguments.get(2).map(|length| {
                    choose(vec![(whole(length).lt(lit(0i64)), lit(0i64))], Some(whole(length)))
                });
                string(sql("substr", [a.string(), whole(&b)].into_iter().chain(length).collect()))
            }
            UCase => string(of_strings("upper")),
            LCase => string(of_strings("lower")),
            Contains => Term::truth(of_strings("contains")),
            StrStarts => Term::truth(of_strings("starts_with")),
            StrEnds => Term::truth(of_strings("ends_with")),
            StrBefore => around(cast(sql("left", vec![a.string(), place() - lit(1i64)]), TEXT)),
            StrAfter => {
                let start = place() + cast(sql("character_length", vec![b.string()]), DataType::Int64);
                around(cast(sql("substr", vec![a.string(), start]), TEXT))
            }
            Regex => Term::truth(sql("regexp_like", vec![a.string(), with_flags(&b, arguments.get(2))])),
            Replace => {
                let replacement = arguments.get(2).map_or_else(|| text(""), Term::string);
                // DataFusion reads `\1`, and takes `$1x` for a group of that name.
                let replacement =
                    sql("regexp_replace", vec![replacement, text(r"\$([0-9])"), text("$${$1}"), text("g")]);
                string(sql(
                    "regexp_replace",
                    vec![a.string(), with_flags(&b, arguments.get(3)), replacement, text("g")],
                ))
            }
            Year => integer(part(1, 4)),
            Month => integer(part(6, 2)),
            Day => integer(part(9, 2)),
            Hours => integer(part(12, 2)),
            Minutes => integer(part(15, 2)),
            Seconds => {
                let seconds = sql("regexp_replace", vec![part(18, 30), text("[Z+-].*"), text("")]);
                Term::value(try_cast(seconds, DataType::Float64), DataType::Float64)
            }
            Md5 => string(of_strings("md5")),
            Sha256 => hash("sha256"),
            Sha384 => hash("sha384"),
            Sha512 => hash("sha512"),
            Custom(iri) => {
                let name = iri.as_str().strip_prefix(XSD).filter(|_| arguments.len() == 1);
                let value = name.and_then(|name| converted(name, &a, |value| sql("trunc", vec![value])));
                return value.map_or_else(|| unsupported(format!("the function {iri}")), Ok);
            }
            other => return unsupported(format!("the function {other}")),
        })
    }
}

fn with_flags(pattern: &Term, flags: Option<&Term>) -> Expr {
    // `u` is set anyway, and keeps the brackets from being empty.
    flags.map_or_else(
        || pattern.string(),
        |flags| joined([text("(?u"), flags.string(), text(")"), pattern.string()]),
    )
}
