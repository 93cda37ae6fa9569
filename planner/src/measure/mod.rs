//! Measures, and the mergeable state that a view keeps for them.
//!
//! The average of two cells is not the average of their averages. So a view stores `avg(age)` as two *states*,
//! `sum_age` and `count_age`, which do add up, and a query divides at the end. An exact median has no such state.
//!
//! The `registry` has all that graphcube knows of each function and each kind of state.

mod registry;

pub use registry::{Definition, Formula, Function, StateKind, Takes, Trend};
use serde::{Deserialize, Serialize};

use crate::{Result, names, refuse};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Measure {
    pub name: String,
    pub function: Function,
    /// `None` in `count(*)`.
    pub column: Option<String>,
}

impl Measure {
    /// Reads `function(column)`, with an optional `AS name`.
    pub fn parse(text: &str) -> Result<Self> {
        let text = if names::same(text.trim(), "count") { "count(*)" } else { text };
        let parts =
            text.split_once('(').and_then(|(function, rest)| Some((function, rest.rsplit_once(')')?)));
        let Some((function, (argument, alias))) = parts else {
            refuse!("`{text}` is not a measure; write it like \"avg(income)\" or \"max(age) AS oldest\"")
        };
        let plain =
            Function::ALL.iter().filter(|function| !function.definition().distinct).collect::<Vec<_>>();
        let known = plain.iter().map(|function| function.name()).collect::<Vec<_>>();
        let mut function = *plain[names::resolve("function", function.trim(), &known)?];
        let (mut prefix, mut argument) = (function.name().to_owned(), argument.trim());
        if let Some(column) = after_word("distinct", argument) {
            let Some(distinct) = Function::in_sql(function.definition().sql, true) else {
                refuse!("`{text}`: only count takes DISTINCT in a measure; ask for this one in a query");
            };
            (function, prefix, argument) = (distinct, format!("{prefix}_distinct"), column);
        }
        let column = (argument != "*" || function != Function::Count).then(|| unquote(argument));
        let name = match (after_word("as", alias.trim()), &column) {
            (Some(alias), _) => unquote(alias),
            _ if !alias.trim().is_empty() => refuse!("`{text}`: only `AS name` may follow the brackets"),
            (None, Some(column)) => format!("{prefix}_{column}"),
            (None, None) => "count".to_owned(),
        };
        Ok(Self { name, function, column })
    }
}

fn after_word<'a>(word: &str, text: &'a str) -> Option<&'a str> {
    text.split_once(char::is_whitespace)
        .filter(|(first, _)| names::same(first, word))
        .map(|(_, rest)| rest.trim())
}

fn unquote(name: &str) -> String {
    match name.strip_prefix('"').and_then(|inner| inner.strip_suffix('"')) {
        Some(inner) => inner.replace("\"\"", "\""),
        None => name.to_owned(),
    }
}

/// One mergeable quantity of a cell.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct State {
    pub kind: StateKind,
    /// `None` for the count of rows.
    pub column: Option<String>,
    /// Leaves out self-loops. A crossboid counts other undirected edges twice, but these once.
    pub nonloop: bool,
}

impl State {
    pub const ROWS: Self = Self { kind: StateKind::Count, column: None, nonloop: false };

    /// The same column and rows, under another kind.
    #[must_use]
    pub fn with_kind(&self, kind: StateKind) -> Self {
        Self { kind, ..self.clone() }
    }

    /// Its usual column name: `count`, `sum_strength`, `nonloop_count`.
    pub fn name(&self) -> String {
        let prefix = if self.nonloop { "nonloop_" } else { "" };
        match &self.column {
            Some(column) => format!("{prefix}{}_{column}", self.kind.name()),
            None => format!("{prefix}count"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn measures_get_their_names() {
        let name = |text| Measure::parse(text).unwrap().name;
        assert_eq!(name("AVG( income )"), "avg_income");
        assert_eq!(name("max(age) as oldest"), "oldest");
        assert_eq!(name("count(DISTINCT \"a (b)\")"), "count_distinct_a (b)");
        assert_eq!(name("count(*)"), "count");
        assert!(Measure::parse("summ(x)").unwrap_err().0.contains("did you mean `sum`?"));
        assert!(Measure::parse("sum(x) + 1").is_err());
    }

    #[test]
    fn a_function_keeps_the_states_of_its_formula() {
        use StateKind::*;
        assert_eq!(Function::Avg.states(), [Count, Sum]);
        assert_eq!(Function::StddevPop.states(), [Count, Sum, M2]);
        assert_eq!(Function::Median.states(), []);
        assert_eq!(
            (Function::CountDistinct.states(), Function::CountDistinct.tallies()),
            (vec![], vec![Set])
        );
    }
}
