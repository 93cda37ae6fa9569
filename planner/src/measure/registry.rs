//! Every function that a measure may call, and every kind of state that a view may keep.
//!
//! A function is a [`Formula`] over merged states: `avg` is the merged sum over the merged count. The spec's parser,
//! the build, the router and aggregate graphs all read it from here. So a function of states that exist is one entry
//! in `functions!`. A new kind of state is a [`StateKind`] here, and its kernel: how rows become that state and how two
//! of them merge. The compiler names each place that must then decide.
//!
//! The names of both enums' variants are part of the store's format.

use serde::{Deserialize, Serialize};

/// What a function is called, what it takes, and how views answer it.
#[derive(Debug, Clone, Copy)]
pub struct Definition {
    /// In a spec.
    pub name: &'static str,
    /// The aggregate of SQL that computes it from rows.
    pub sql: &'static str,
    /// That aggregate is called with `DISTINCT`.
    pub distinct: bool,
    pub takes: Takes,
    pub trend: Trend,
    /// Where a difference of two graphs finds no value on one side, that side counts as zero.
    pub nothing_is_zero: bool,
    /// `None` if no state would do, so that only the base tables answer.
    pub formula: Option<Formula>,
}

/// The columns that a function can measure.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Takes {
    /// Any, since it only counts them.
    Anything,
    /// Any but lists, structs and intervals.
    PlainValues,
    /// The same. It sorts them, so a stray word among numbers would change its answer.
    OrderedValues,
    Numbers,
}

/// What more rows do to a function's value. A threshold on one that only rises can prune coarser cells first.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Trend {
    Rises,
    Falls,
    Either,
}

/// A function's value for a group, from the states of the cells in it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Formula {
    /// The state of all the cells together. A sketch gives its estimate, and a set its size.
    Merged(StateKind),
    LessOne(&'static Formula),
    /// A float, and NULL unless the divisor is above zero.
    Ratio(&'static Formula, &'static Formula),
    Root(&'static Formula),
}

/// Declares [`Function`], with a variant for each entry.
macro_rules! functions {
    ($($variant:ident: $name:literal { $($field:ident: $value:expr),* })*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        pub enum Function { $($variant),* }

        impl Function {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn definition(self) -> Definition {
                use {Formula::*, StateKind::*, Takes::*, Trend::*};
                match self { $(Self::$variant => Definition { $($field: $value,)* ..Definition::usual($name) }),* }
            }
        }
    };
}

functions! {
    Count: "count" { formula: Some(Merged(Count)), takes: Anything, trend: Rises, nothing_is_zero: true }
    Sum: "sum" { formula: Some(Merged(Sum)), nothing_is_zero: true }
    Avg: "avg" { formula: Some(Ratio(&Merged(Sum), &Merged(Count))) }
    Min: "min" { formula: Some(Merged(Min)), takes: OrderedValues, trend: Falls }
    Max: "max" { formula: Some(Merged(Max)), takes: OrderedValues, trend: Rises }
    Stddev: "stddev" { formula: Some(Root(&Ratio(&Merged(M2), &LessOne(&Merged(Count))))) }
    Variance: "variance" { formula: Some(Ratio(&Merged(M2), &LessOne(&Merged(Count)))), sql: "var" }
    StddevPop: "stddev_pop" { formula: Some(Root(&Ratio(&Merged(M2), &Merged(Count)))) }
    VarPop: "var_pop" { formula: Some(Ratio(&Merged(M2), &Merged(Count))) }
    ApproxDistinct: "approx_distinct" { formula: Some(Merged(Distinct)), takes: PlainValues, nothing_is_zero: true }
    ApproxMedian: "approx_median" { formula: Some(Merged(Quantiles)) }
    CountDistinct: "count" { formula: Some(Merged(Set)), distinct: true, takes: Anything, trend: Rises, nothing_is_zero: true }
    Median: "median" { formula: None }
}

impl Definition {
    /// What an entry has unless it says otherwise.
    const fn usual(name: &'static str) -> Self {
        let (takes, trend) = (Takes::Numbers, Trend::Either);
        Self { name, sql: name, distinct: false, takes, trend, nothing_is_zero: false, formula: None }
    }
}

impl Function {
    pub fn name(self) -> &'static str {
        self.definition().name
    }

    /// The function that a call of this SQL aggregate is, if it is one.
    pub fn in_sql(name: &str, distinct: bool) -> Option<Self> {
        let is_it = |Definition { sql, distinct: own, .. }| (sql, own) == (name, distinct);
        Self::ALL.iter().copied().find(|function| is_it(function.definition()))
    }

    pub fn needs_numbers(self) -> bool {
        self.definition().takes == Takes::Numbers
    }

    /// What every view of a table keeps for it. Sets are too large for that, and get [views of their own](crate::select).
    pub fn states(self) -> Vec<StateKind> {
        self.tallies().into_iter().filter(|kind| *kind != StateKind::Set).collect()
    }

    /// What a view must keep to answer it.
    pub fn tallies(self) -> Vec<StateKind> {
        let formula = self.definition().formula;
        StateKind::ALL
            .into_iter()
            .filter(|kind| formula.is_some_and(|formula| formula.needs(*kind)))
            .collect()
    }
}

impl Formula {
    fn needs(&self, state: StateKind) -> bool {
        match self {
            Self::Merged(kind) => kind.merged_from().contains(&state),
            Self::LessOne(inner) | Self::Root(inner) => inner.needs(state),
            Self::Ratio(dividend, divisor) => dividend.needs(state) || divisor.needs(state),
        }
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
    /// The distinct values themselves.
    Set,
}

impl StateKind {
    pub const ALL: [Self; 8] =
        [Self::Count, Self::Sum, Self::Min, Self::Max, Self::M2, Self::Distinct, Self::Quantiles, Self::Set];

    /// Starts the name of its column in a view.
    pub fn name(self) -> &'static str {
        match self {
            Self::Count => "count",
            Self::Sum => "sum",
            Self::Min => "min",
            Self::Max => "max",
            Self::M2 => "m2",
            Self::Distinct => "distinct",
            Self::Quantiles => "quantiles",
            Self::Set => "set",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }

    /// Whether two states become one by addition, so that one can be taken away again too.
    pub fn adds_up(self) -> bool {
        match self {
            Self::Count | Self::Sum => true,
            Self::Min | Self::Max | Self::M2 | Self::Distinct | Self::Quantiles | Self::Set => false,
        }
    }

    /// The stored states that merging this one reads, itself first.
    pub fn merged_from(self) -> Vec<Self> {
        match self {
            Self::M2 => vec![Self::M2, Self::Count, Self::Sum],
            Self::Count | Self::Sum | Self::Min | Self::Max => vec![self],
            Self::Distinct | Self::Quantiles | Self::Set => vec![self],
        }
    }

    /// A sketch, like a set, holds many values in bytes, and so cannot be told from a cell's dimensions.
    pub fn is_sketch(self) -> bool {
        match self {
            Self::Distinct | Self::Quantiles | Self::Set => true,
            Self::Count | Self::Sum | Self::Min | Self::Max | Self::M2 => false,
        }
    }

    /// About how many bytes it takes in a cell that a build holds.
    pub fn bytes_in_memory(self) -> u64 {
        if self.is_sketch() { 256 } else { 12 }
    }

    /// About how many bits it takes in a file, for one row. `largest` is the largest value of a sum, or how many
    /// distinct ones a sketch has.
    pub fn bits_of_row(self, is_float: bool, largest: f64) -> f64 {
        match self {
            Self::Count => 0.0,
            _ if is_float => 56.0,
            Self::Sum => (largest + 1.0).log2(),
            Self::Distinct | Self::Quantiles if largest > 0.0 => largest.log2(),
            Self::Min | Self::Max | Self::M2 | Self::Distinct | Self::Quantiles | Self::Set => 14.0,
        }
    }

    /// The same for a cell of so many `rows`, given the `bits` of one.
    pub fn bits_of_cell(self, bits: f64, rows: f64) -> f64 {
        match self {
            Self::Count | Self::Sum => (bits + rows.max(1.0).log2() * 1.3 + 2.0).min(64.0),
            Self::Min | Self::Max => bits,
            Self::M2 => 64.0,
            Self::Distinct | Self::Quantiles => 64.0 + 48.0 * rows.min(2000.0).min(bits.exp2()),
            Self::Set => 64.0 + bits * rows,
        }
    }
}
