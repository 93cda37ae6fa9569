//! Orders the work of matching a pattern, so that its matches are counted and not listed.
//!
//! A *variable* ranges over small numbers, such as the users. A *factor* is a table over some variables, such as an
//! edge type, whose rows have weights. The matches are the join of all factors, with the weights multiplied.
//!
//! Take `awarded(badge, user)` and `owns(user, post)`, where a user with 50 badges and 200 posts is 10,000 matches.
//! Only `awarded` has `badge`, so a [`Step`] can sum it out, which leaves a factor with a count for each user. The
//! same goes for `post`, and a last step multiplies the two counts. This is variable elimination. A cycle has no
//! variable that can go so cheaply, and becomes one step of several moves, which `pipeline` puts in order.

mod pipeline;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use self::pipeline::{Pending, Planned, Term};

/// Subtracting takes a term for each subset of the exclusions.
const MOST_SUBTRACTED: usize = 3;
/// A plan that costs no more than this for each row that it reads is not worth improving.
const LINEAR: f64 = 12.0;

/// How the rows of a factor are spread over the values of one variable. A value's *degree* is its number of rows.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Degrees {
    /// The sum of the squared degrees, which is the size of the factor's join with itself.
    pub squares: f64,
    pub most: f64,
}

#[derive(Debug, Clone)]
pub struct Factor {
    pub variables: Vec<usize>,
    pub rows: f64,
    /// For each of its variables.
    pub degrees: Vec<Degrees>,
    /// It is an array with a row for each value of its first variable.
    pub is_dense: bool,
    /// A match must *not* be among its rows. Those are distinct, and of two variables.
    pub is_excluded: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Problem {
    /// How many values each variable has.
    pub sizes: Vec<f64>,
    pub factors: Vec<Factor>,
    /// Each is a condition on two variables.
    pub tests: Vec<[usize; 2]>,
    /// The variables of the result.
    pub outputs: Vec<usize>,
    /// Whether the result may have rows of negative weight, which take matches away.
    pub may_subtract: bool,
}

#[derive(Debug, Clone)]
pub enum Input {
    Factor(usize),
    Step(Arc<Step>),
}

/// Finds rows of `input` by one or two variables.
#[derive(Debug, Clone)]
pub struct Lookup {
    pub input: Input,
    pub by: Vec<usize>,
}

#[derive(Debug, Clone)]
pub enum Move {
    /// Extends each row by those that it finds.
    Join(Lookup),
    /// Intersects two lists. Each is found by its first variable, and both give the same second one.
    Meet([Lookup; 2]),
    /// Keeps the rows that find none.
    Exclude(Lookup),
    Test(usize),
}

/// Scans one input, takes its rows through some moves, and sums them up by the `kept` variables.
#[derive(Debug, Clone)]
pub struct Step {
    pub first: Input,
    pub moves: Vec<Move>,
    pub kept: Vec<usize>,
    /// About how many rows the first input has, and how many come out of the last move.
    pub scanned: f64,
    pub rows: f64,
    /// Without, rows that agree on the kept variables are left apart, since few would.
    pub is_grouped: bool,
}

#[derive(Debug, Clone)]
pub struct Program {
    /// The last step of each term, and whether its matches are taken away.
    pub terms: Vec<(Arc<Step>, bool)>,
    /// A row that is scanned costs 1.
    pub cost: f64,
}

/// What a term does about an excluded factor.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Treatment {
    Checked,
    Ignored,
    /// Only the matches that it rules out are counted.
    Joined,
}

impl Degrees {
    /// Of `rows` that all have values of their own.
    pub fn unique(rows: f64) -> Self {
        Self { squares: rows, most: 1.0 }
    }

    /// Where nothing is known but that degrees are seldom even.
    pub fn guessed(rows: f64, values: f64) -> Self {
        Self { squares: rows + 4.0 * rows * rows / values.max(1.0), most: rows }
    }

    /// Of the rows of both, if their hubs are the same vertices.
    #[must_use]
    pub fn with(self, other: Self) -> Self {
        Self { squares: (self.squares.sqrt() + other.squares.sqrt()).powi(2), most: self.most + other.most }
    }
}

impl Move {
    pub fn lookups(&self) -> &[Lookup] {
        match self {
            Self::Join(lookup) | Self::Exclude(lookup) => std::slice::from_ref(lookup),
            Self::Meet(lookups) => lookups,
            Self::Test(_) => &[],
        }
    }
}

impl Step {
    /// This step and all beneath it.
    pub fn steps(&self) -> Vec<&Self> {
        let inputs = self.moves.iter().flat_map(Move::lookups).map(|lookup| &lookup.input);
        let beneath = [&self.first].into_iter().chain(inputs).flat_map(|input| match input {
            Input::Factor(_) => Vec::new(),
            Input::Step(step) => step.steps(),
        });
        [self].into_iter().chain(beneath).collect()
    }

    /// With `name` for each factor: `(owns) ⋈ (awarded)` is a join of what two steps made of those.
    pub fn describe(&self, name: &dyn Fn(usize) -> String) -> String {
        let input = |input: &Input| match input {
            Input::Factor(factor) => name(*factor),
            Input::Step(step) => format!("({})", step.describe(name)),
        };
        let moves = self.moves.iter().map(|own| match own {
            Move::Join(lookup) => format!(" join {}", input(&lookup.input)),
            Move::Meet([a, b]) => format!(" intersect {} with {}", input(&a.input), input(&b.input)),
            Move::Exclude(lookup) => format!(" unless {}", input(&lookup.input)),
            Move::Test(_) => " compare".to_owned(),
        });
        input(&self.first) + &moves.collect::<String>()
    }
}

impl Program {
    /// The variable by which a factor is first looked up, if it ever is.
    pub fn key_of(&self, factor: usize) -> Option<usize> {
        let steps = self.terms.iter().flat_map(|(last, _)| last.steps());
        let mut lookups = steps.flat_map(|step| &step.moves).flat_map(Move::lookups);
        lookups.find_map(|lookup| match lookup.input {
            Input::Factor(own) if own == factor => lookup.by.first().copied(),
            _ => None,
        })
    }
}

impl Problem {
    /// `None` if there is no factor, or a variable that none has.
    ///
    /// Checking that `a` and `c` differ needs each path from `a` to `c`. Where that is too many, all matches are
    /// counted and those with `a = c` are taken away, by inclusion and exclusion.
    pub fn solve(&self) -> Option<Program> {
        let excluded = self.factors.iter().positions(|factor| factor.is_excluded).collect_vec();
        let mut solved = HashMap::new();
        let mut subtracting = |subtracted: &[usize]| {
            let mut program = Program { terms: Vec::new(), cost: 0.0 };
            for joined in subtracted.iter().copied().powerset() {
                let treatment = |factor: usize| match subtracted.contains(&factor) {
                    _ if joined.contains(&factor) || !excluded.contains(&factor) => Treatment::Joined,
                    true => Treatment::Ignored,
                    false => Treatment::Checked,
                };
                let term = solved.entry((0..self.factors.len()).map(treatment).collect_vec());
                let Planned { result, cost } =
                    term.or_insert_with_key(|how| self.eliminate(self.term(how))).clone()?;
                let Input::Step(last) = result.input else { return None };
                program.terms.push((last, joined.len() % 2 == 1));
                program.cost += cost;
            }
            Some(program)
        };
        let direct = subtracting(&[])?;
        let is_linear = direct.cost <= LINEAR * self.factors.iter().map(|factor| factor.rows).sum::<f64>();
        if is_linear || !self.may_subtract || excluded.len() > MOST_SUBTRACTED {
            return Some(direct);
        }
        let programs = excluded.iter().copied().powerset().filter_map(|subset| subtracting(&subset));
        programs.min_by(|a, b| a.cost.total_cmp(&b.cost))
    }

    fn term(&self, treatments: &[Treatment]) -> Term {
        let mut term = Term::default();
        for (position, (factor, treatment)) in self.factors.iter().zip(treatments).enumerate() {
            match treatment {
                Treatment::Joined => term.parts.push(self.part(position)),
                Treatment::Checked => term.pending.push(Pending {
                    variables: factor.variables.clone(),
                    check: Move::Exclude(Lookup {
                        input: Input::Factor(position),
                        by: factor.variables.clone(),
                    }),
                }),
                Treatment::Ignored => {}
            }
        }
        let tests = self.tests.iter().enumerate();
        term.pending
            .extend(tests.map(|(n, pair)| Pending { variables: pair.to_vec(), check: Move::Test(n) }));
        term
    }

    /// Sums out one variable after another, for as long as that beats joining all that is left in one step.
    fn eliminate(&self, term: Term) -> Option<Planned> {
        let all = (0..term.parts.len()).collect_vec();
        let variables = term.parts.iter().flat_map(|part| &part.variables).unique();
        let buckets = variables.filter(|v| !self.outputs.contains(v)).filter_map(|v| self.bucket(&term, *v));
        let trials = buckets.unique().filter(|bucket| bucket.len() < all.len()).filter_map(|bucket| {
            let planned = self.step(&term, &bucket)?;
            let read: f64 = bucket.iter().map(|part| term.parts[*part].rows).sum();
            let is_copy = bucket.len() == 1 && !planned.result.is_dense && 2.0 * planned.result.rows > read;
            let largest = bucket.iter().map(|part| term.parts[*part].rows).fold(0.0, f64::max);
            let shrinks = planned.result.is_dense || 2.0 * planned.result.rows <= largest;
            (!is_copy).then_some((bucket, planned, shrinks))
        });
        // An array never makes a later step dearer, while a wider result is carried along.
        let best = trials.min_by(|(_, a, _), (_, b, _)| {
            b.result.is_dense.cmp(&a.result.is_dense).then(a.cost.total_cmp(&b.cost))
        });
        let Some((bucket, planned, shrinks)) = best else { return self.step(&term, &all) };
        let at_once = if shrinks { None } else { self.step(&term, &all) };
        let rest = self.eliminate(term.after(&bucket, planned.result));
        let by_steps = rest.map(|rest| Planned { cost: rest.cost + planned.cost, ..rest });
        [by_steps, at_once].into_iter().flatten().min_by(|a, b| a.cost.total_cmp(&b.cost))
    }

    /// The parts that must be joined to sum out `variable`, with those that then come for free. `None` while a
    /// condition ties it to a variable that they lack.
    fn bucket(&self, term: &Term, variable: usize) -> Option<Vec<usize>> {
        let having =
            |variable: usize| term.parts.iter().filter(move |part| part.variables.contains(&variable));
        let bound = having(variable).flat_map(|part| part.variables.iter().copied()).collect_vec();
        let is_bound = |variables: &[usize]| variables.iter().all(|variable| bound.contains(variable));
        let mut conditions = term.pending.iter().filter(|pending| pending.variables.contains(&variable));
        conditions.all(|pending| is_bound(&pending.variables)).then_some(())?;
        let belongs = |variables: &[usize]| match variables {
            _ if variables.contains(&variable) => true,
            [] => false,
            [only] => having(*only).all(|part| is_bound(&part.variables)),
            _ => is_bound(variables),
        };
        Some(term.parts.iter().positions(|part| belongs(&part.variables)).collect())
    }
}
