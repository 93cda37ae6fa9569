//! A pattern as the kernels see it: sets of numbered things, and the ties between them.
//!
//! `MATCH (a)-[:calls]->(b) WHERE a.age > 30 RETURN b.city, count(*)` has two *members*, `a` and `b`. Each ranges
//! over the ordinals of a label, and has the columns and conditions that are about it alone. One *tie*, the calls,
//! says which ordinals go together. One *key* numbers the cities of `b`, and is what the result is grouped by.
//!
//! An edge is a member too if anything is asked of it, and so are the rows of a view. [`Network::problem`] makes
//! variables of the members and keys, and factors of the rest: from estimates while views are chosen, and from
//! real sizes when the pattern is matched.

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::order::{Degrees, Factor, Problem};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Network {
    pub members: Vec<Member>,
    /// The variable of a key follows those of the members.
    pub keys: Vec<Key>,
    pub ties: Vec<Tie>,
    /// For each dimension, the variable that determines it, and its position among that one's member's columns.
    pub outputs: Vec<(usize, usize)>,
    pub may_subtract: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    /// The column that says how many matches a row stands for, if it is a view.
    pub weight: Option<usize>,
    pub tallies: Vec<Tallied>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Tallied {
    /// Its position among the result's tallies.
    pub tally: usize,
    /// The measured column. For a stored state: that, and for a variance its count and sum too.
    pub columns: Vec<usize>,
    pub is_stored: bool,
}

/// Numbers the combinations of values in some columns of a member.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Key {
    pub member: usize,
    pub columns: Vec<usize>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Rule {
    Absent,
    Present,
    /// A match counts once for each such edge, and once if there is none.
    Optional,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Comparison {
    Equal,
    Unequal,
    Less,
    AtMost,
}

/// Takes some columns of ordinals from a listing, which is an edge type's links or the ids in a view. Those of an
/// edge type are its source, its target and its own ordinal.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    pub listing: usize,
    /// One for each member of its tie.
    pub columns: Vec<usize>,
    /// An edge that is no self-loop is also taken with its ends swapped.
    pub both_ways: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Tie {
    /// Each row of a reading gives the ordinals of these members. One that comes twice must agree with itself.
    Rows { name: String, members: Vec<usize>, reading: Reading },
    /// The rows of all the readings are counted at one member or between two, and the rule gives a weight.
    Aside { members: Vec<usize>, readings: Vec<Reading>, rule: Rule },
    /// Two members of one table.
    Differ([usize; 2]),
    /// Two keys of one column each, and of one type.
    Compare([usize; 2], Comparison),
}

/// What a factor is made from.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Role {
    /// Its weights and tallies, or just its ordinals.
    Member(usize),
    Key(usize),
    Tie(usize),
}

impl Network {
    /// The member that a variable belongs to.
    pub fn member_of(&self, variable: usize) -> usize {
        variable.checked_sub(self.members.len()).map_or(variable, |key| self.keys[key].member)
    }

    /// Whether some matches could be counted and then taken away.
    pub fn subtracts(&self) -> bool {
        self.may_subtract && self.ties.iter().any(Tie::is_excluded)
    }

    /// The comparisons that are no equalities, which a match must pass one by one.
    pub fn tests(&self) -> impl Iterator<Item = ([usize; 2], Comparison)> {
        self.ties.iter().filter_map(|tie| match tie {
            Tie::Compare(keys, how) if *how != Comparison::Equal => {
                Some((keys.map(|key| self.members.len() + key), *how))
            }
            _ => None,
        })
    }

    /// Whether an edge or a view has a member.
    pub fn is_tied(&self, member: usize) -> bool {
        self.ties.iter().any(|tie| matches!(tie, Tie::Rows { members, .. } if members.contains(&member)))
    }

    /// In the order of the factors.
    pub fn roles(&self) -> Vec<Role> {
        let members = self.members.iter().enumerate();
        let members =
            members.filter(|(n, own)| own.weight.is_some() || !own.tallies.is_empty() || !self.is_tied(*n));
        let ties = self
            .ties
            .iter()
            .positions(|tie| !matches!(tie, Tie::Compare(_, how) if *how != Comparison::Equal));
        let (keys, ties) = ((0..self.keys.len()).map(Role::Key), ties.map(Role::Tie));
        members.map(|(member, _)| Role::Member(member)).chain(keys).chain(ties).collect()
    }

    pub fn variables(&self, role: Role) -> Vec<usize> {
        let of_key = |key: &usize| self.members.len() + key;
        match role {
            Role::Member(member) => vec![member],
            Role::Key(key) => vec![self.keys[key].member, of_key(&key)],
            Role::Tie(tie) => match &self.ties[tie] {
                Tie::Rows { members, .. } | Tie::Aside { members, .. } => {
                    members.iter().copied().unique().collect()
                }
                Tie::Differ(members) => members.to_vec(),
                Tie::Compare(keys, _) => keys.iter().map(of_key).collect(),
            },
        }
    }

    /// For showing a plan.
    pub fn name(&self, role: Role) -> String {
        let members =
            || self.variables(role).into_iter().map(|v| &self.members[self.member_of(v)].name).join("~");
        match role {
            Role::Member(_) => members(),
            Role::Key(key) => format!("{}.*", self.members[self.keys[key].member].name),
            Role::Tie(tie) => match &self.ties[tie] {
                Tie::Rows { name, .. } => name.clone(),
                Tie::Aside { rule, .. } => format!("{rule:?}[{}]", members()).to_lowercase(),
                Tie::Differ(_) => format!("same[{}]", members()),
                Tie::Compare(..) => format!("equal[{}]", members()),
            },
        }
    }

    /// `sizes` are those of the variables. `listed` gives the rows and degrees of a tie over these variables, for
    /// those that are neither an array nor a pairing of equals.
    pub fn problem(
        &self,
        sizes: Vec<f64>,
        listed: impl Fn(usize, &[usize]) -> (f64, Vec<Degrees>),
    ) -> Problem {
        let factor = |role: Role| {
            let variables = self.variables(role);
            let (first, tie) =
                (sizes[variables[0]], if let Role::Tie(tie) = role { Some(tie) } else { None });
            let ((rows, degrees), is_dense) = match (tie.map(|tie| (tie, &self.ties[tie])), &variables[..]) {
                (None, [_, key]) => {
                    let even = Degrees { squares: first * first / sizes[*key].max(1.0), most: first };
                    ((first, vec![Degrees::unique(first), even]), true)
                }
                (None, _) | (Some((_, Tie::Aside { .. })), [_]) => {
                    ((first, vec![Degrees::unique(first)]), true)
                }
                (Some((_, Tie::Differ(_) | Tie::Compare(..))), _) => {
                    let rows = first.min(sizes[variables[1]]);
                    ((rows, vec![Degrees::unique(rows); 2]), false)
                }
                (Some((tie, Tie::Rows { .. } | Tie::Aside { .. })), _) => (listed(tie, &variables), false),
            };
            let is_excluded = tie.is_some_and(|tie| self.ties[tie].is_excluded());
            Factor { variables, rows, degrees, is_dense, is_excluded }
        };
        Problem {
            factors: self.roles().into_iter().map(factor).collect(),
            tests: self.tests().map(|(variables, _)| variables).collect(),
            outputs: self.outputs.iter().map(|(variable, _)| *variable).unique().collect(),
            may_subtract: self.may_subtract,
            sizes,
        }
    }
}

impl Tie {
    /// An absent edge at one member is a weight of zero, and needs no check.
    fn is_excluded(&self) -> bool {
        match self {
            Self::Differ(_) => true,
            Self::Aside { members, rule, .. } => *rule == Rule::Absent && !members.iter().all_equal(),
            Self::Rows { .. } | Self::Compare(..) => false,
        }
    }
}
