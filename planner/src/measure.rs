//! Measures, and the mergeable state that a view keeps for them.
//!
//! `avg(age)` is stored as `sum_age` and `count_age`, so cells add up. An exact median has no such state.

use serde::{Deserialize, Serialize};

use crate::{Result, names, refuse};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Function {
    Count,
    Sum,
    Avg,
    Min,
    Max,
    Stddev,
    Variance,
    ApproxDistinct,
    ApproxMedian,
    CountDistinct,
    Median,
}

const FUNCTIONS: [(&str, Function); 10] = [
    ("count", Function::Count),
    ("sum", Function::Sum),
    ("avg", Function::Avg),
    ("min", Function::Min),
    ("max", Function::Max),
    ("stddev", Function::Stddev),
    ("variance", Function::Variance),
    ("approx_distinct", Function::ApproxDistinct),
    ("approx_median", Function::ApproxMedian),
    ("median", Function::Median),
];

impl Function {
    /// The function's name in SQL.
    pub fn name(self) -> &'static str {
        FUNCTIONS.iter().find(|(_, function)| *function == self).map_or("count", |(name, _)| name)
    }

    /// What a view must keep to answer this function. Empty if no state would do.
    pub fn states(self) -> &'static [StateKind] {
        use StateKind::*;
        match self {
            Self::Count => &[Count],
            Self::Sum => &[Sum],
            Self::Avg => &[Count, Sum],
            Self::Min => &[Min],
            Self::Max => &[Max],
            Self::Stddev | Self::Variance => &[Count, Sum, M2],
            Self::ApproxDistinct => &[Distinct],
            Self::ApproxMedian => &[Quantiles],
            Self::CountDistinct | Self::Median => &[],
        }
    }

    pub fn needs_numbers(self) -> bool {
        match self {
            Self::Sum | Self::Avg | Self::Stddev | Self::Variance | Self::ApproxMedian | Self::Median => true,
            Self::Count | Self::Min | Self::Max | Self::ApproxDistinct | Self::CountDistinct => false,
        }
    }
}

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
        let mut function = FUNCTIONS[names::resolve("function", function.trim(), &FUNCTIONS.map(|f| f.0))?].1;
        let mut prefix = function.name();
        let mut argument = argument.trim();
        if let Some(column) = after_word("distinct", argument) {
            if function != Function::Count {
                refuse!("`{text}`: only count takes DISTINCT in a measure; ask for this one in a query");
            }
            (function, prefix, argument) = (Function::CountDistinct, "count_distinct", column);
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

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StateKind {
    /// Rows, or values that are not NULL.
    Count,
    Sum,
    Min,
    Max,
    /// The sum of squared distances from the mean.
    M2,
    /// A sketch of the distinct values.
    Distinct,
    /// A sketch of the distribution.
    Quantiles,
}

impl StateKind {
    pub const ALL: [Self; 7] =
        [Self::Count, Self::Sum, Self::Min, Self::Max, Self::M2, Self::Distinct, Self::Quantiles];

    pub fn name(self) -> &'static str {
        ["count", "sum", "min", "max", "m2", "distinct", "quantiles"][self as usize]
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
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
}
