//! Spells out Cypher's shorthands, so that the tree has few forms.
//!
//! | Written | Read as |
//! |---|---|
//! | `(a {id: 1})` | `(a)` with the condition `a.id = 1` |
//! | `1 < x < 3` | `1 < x AND x < 3` |
//! | `a {.id, x}` | `{id: a.id, x: x}`, or null if `a` is |
//! | `[(a)-->(b) \| b.id]` | `COLLECT { MATCH (a)-->(b) RETURN b.id }` |
//! | `size([(a)-->(b) \| b])`, `size((a)-->())` | `COUNT { (a)-->() }` |

use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;

use super::{Clause, Each, Expression, Form, Gather, Match, Name, Projection, Query, Variable, Word};

/// `a < b < c` repeats `b`, so it must be short.
const MOST_REPEATED_PARTS: usize = 32;

pub(super) type Properties = Vec<(Word, Expression)>;

pub(super) fn fold(first: Expression, rest: Vec<(usize, Form, Expression)>) -> Expression {
    rest.into_iter().fold(first, |left, (at, form, right)| Expression::new(at, form, [left, right]))
}

/// Sources have integers past Cypher's 64 bits, and a query must be able to name them.
pub(super) fn integer(value: i128) -> Option<ScalarValue> {
    let wide =
        || (value.unsigned_abs() < 10u128.pow(38)).then_some(ScalarValue::Decimal128(Some(value), 38, 0));
    i64::try_from(value).map(Into::into).or(u64::try_from(value).map(Into::into)).ok().or_else(wide)
}

pub(super) fn literal(at: usize, value: impl Into<ScalarValue>) -> Expression {
    Expression::new(at, Form::Literal(value.into()), [])
}

pub(super) fn equalities(variable: &Variable, properties: Properties) -> impl Iterator<Item = Expression> {
    properties.into_iter().map(|(name, value)| {
        Expression::new(name.at, Form::Binary(Operator::Eq), [Expression::property(variable, name), value])
    })
}

pub(super) fn chain(first: Expression, rest: Vec<(usize, Operator, Expression)>) -> Option<Expression> {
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

pub(super) fn named(name: Word) -> Expression {
    Expression::new(name.at, Form::Variable(Name::Written(name.text)), [])
}

pub(super) fn map(at: usize, entries: Properties) -> Expression {
    let (keys, values): (_, Vec<_>) = entries.into_iter().map(|(key, value)| (key.text, value)).unzip();
    Expression::new(at, Form::Map(keys), values)
}

/// An entry with no value is a property of `of`.
pub(super) fn map_projection(of: Word, entries: Vec<(Word, Option<Expression>)>) -> Expression {
    let (at, variable) = (of.at, Variable::from(of.clone()));
    let entry = |(key, value): (Word, Option<_>)| {
        (key.clone(), value.unwrap_or_else(|| Expression::property(&variable, key)))
    };
    let is_null = Expression::new(at, Form::IsNull, [named(of)]);
    let branches =
        [is_null, literal(at, ScalarValue::Null), map(at, entries.into_iter().map(entry).collect())];
    Expression::new(at, Form::Case { has_subject: false }, branches)
}

/// `a['id']` is `a.id`.
pub(super) fn subscript(index: Expression) -> (Form, Vec<Expression>) {
    match &index.form {
        Form::Literal(ScalarValue::Utf8(Some(text))) => {
            (Form::Property(Word { at: index.at, text: text.clone() }), Vec::new())
        }
        _ => (Form::Index, vec![index]),
    }
}

pub(super) fn list_comprehension(
    at: usize,
    (item, mut list): (Variable, Expression),
    test: Option<Expression>,
    value: Option<Expression>,
) -> Expression {
    let same = || Expression::new(item.at, Form::Variable(item.name.clone()), []);
    let value = value.or_else(|| test.is_none().then(same));
    for (at, each, body) in [(item.at, Each::Filter, test), (at, Each::Map, value)] {
        if let Some(body) = body {
            list = Expression::new(at, Form::Each(each, item.clone()), [list, body]);
        }
    }
    list
}

pub(super) fn pattern_comprehension(at: usize, matching: Match, value: Expression) -> Expression {
    let items = vec![(value, Word { at, text: "item".to_owned() })];
    let result = Clause::Project(Projection { at, items, ..Projection::default() }.into());
    Expression::new(at, Form::Subquery(Gather::List, Query::of(vec![Clause::Match(matching), result])), [])
}

pub(super) fn call(name: Word, distinct: bool, arguments: Vec<Expression>) -> Expression {
    let is_size = !distinct && ["size", "length"].iter().any(|own| own.eq_ignore_ascii_case(&name.text));
    let count = match &arguments[..] {
        [list] if is_size => count_of(list),
        _ => None,
    };
    count.unwrap_or_else(|| Expression::new(name.at, Form::Call { name: name.text, distinct }, arguments))
}

/// The size of a list of matches, which views may know.
fn count_of(list: &Expression) -> Option<Expression> {
    let query = match &list.form {
        Form::Pattern => return list.operands.first().cloned(),
        Form::Subquery(Gather::List, query) => query,
        _ => return None,
    };
    let [side] = &query.sides[..] else { return None };
    let [Clause::Match(matching), Clause::Project(result)] = &side[..] else { return None };
    let [(item, _)] = &result.items[..] else { return None };
    let is_bound = matching.variables().any(|variable| Some(&variable.name) == item.variable());
    let is_plain = !matching.optional && !result.distinct && !result.is_cut() && result.order.is_empty();
    (is_bound && is_plain).then(|| Expression::new(list.at, Form::Count(matching.clone()), []))
}
