//! Loads what a network names, as the variables and factors that the kernels work on.
//!
//! A condition on one member narrows the others. For `(a {id: 7})-->(b)-->(c)`, the edges of `a` are read first, and
//! leave few `b`. Only the edges of those are read next, and so on. What is in play is then numbered from zero.
//!
//! Stored links that nothing narrows stay packed. They are read last, in the order that the plan can use best.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::compute::kernels::cmp;
use arrow::compute::take;
use graphcube_error::{Error, Result};
use graphcube_kernels::encode::{ABSENT, Interner};
use graphcube_kernels::matching::{Amounts, Domain, Held, Matching, Profiles, Relation, Rows, Test};
use graphcube_planner::pattern::network::{Comparison, Network, Reading, Role, Rule, Tie};
use graphcube_planner::pattern::order::{Degrees, Program};
use itertools::Itertools;
use rayon::prelude::*;

use super::Attempt;
use super::listings::Listed;
use super::members::{Scanned, sampled};

/// A member is narrowed if that leaves less than one in this many of it.
const NARROWING: usize = 4;

/// A tie that has been read: its rows, their number, and its degrees at each variable.
type Tied = (Arc<Relation>, f64, Vec<Degrees>);

pub(super) struct Loaded {
    pub members: Vec<Scanned>,
    pub keys: Vec<Profiles>,
    pub program: Program,
    sizes: Vec<usize>,
    /// By their position among the network's.
    ties: HashMap<usize, Tied>,
    _held: Held,
}

impl Attempt<'_> {
    /// `None` if nothing can match.
    pub(super) fn load(&self, ranges: &[Range<u32>]) -> Result<Option<Loaded>> {
        let (network, members) = (&self.of.network, &self.of.message.members);
        let scanned = members.par_iter().zip(ranges).map(|(member, range)| self.scan(member, range.clone()));
        let scanned = scanned.collect::<Result<Vec<_>>>()?;
        let domains = scanned.iter().zip(members).map(|(scanned, member)| {
            member.sample.map_or(scanned.domain.clone(), |one_in| sampled(&scanned.domain, one_in).into())
        });
        let mut domains = domains.collect_vec();
        let mut narrowed = self.narrow_by_ties(&mut domains)?;
        if domains.iter().any(|domain| domain.is_empty()) {
            return Ok(None);
        }

        // Ties that are alike are read once, as the three edges of a triangle are.
        let (mut work, mut shared) = (Vec::new(), Vec::new());
        for (position, tie) in network.ties.iter().enumerate() {
            let listed = narrowed.remove(&position);
            let is_like = |(other, listed): &(usize, Option<Listed>)| match (tie, &network.ties[*other]) {
                (Tie::Rows { members, reading, .. }, Tie::Rows { members: others, reading: other, .. }) => {
                    listed.is_none()
                        && reading == other
                        && members.iter().all_unique()
                        && others.iter().all_unique()
                }
                _ => false,
            };
            if listed.is_some()
                || matches!(tie, Tie::Rows { .. } | Tie::Aside { .. }) && self.packed(tie).is_none()
            {
                let like = work.iter().position(is_like).filter(|_| listed.is_none());
                shared.push((position, like.unwrap_or(work.len())));
                work.extend(like.is_none().then_some((position, listed)));
            }
        }
        let tie = |(position, listed)| self.tie(position, listed, &domains);
        let of_members = || {
            let members =
                scanned.into_par_iter().zip(&domains).map(|(all, domain)| self.narrow(all, domain.clone()));
            let members = members.collect::<Result<Vec<_>>>()?;
            let held =
                self.memory.hold(network.keys.iter().map(|key| 8 * domains[key.member].len()).sum())?;
            let keys = network.keys.par_iter().map(|key| {
                let Scanned { columns, domain, .. } = &members[key.member];
                Profiles::of(key.columns.iter().map(|column| &*columns[*column]), domain.len())
            });
            Ok::<_, Error>((keys.collect::<Result<Vec<_>>>()?, members, held))
        };
        let (tied, of_members) =
            rayon::join(|| work.into_par_iter().map(tie).collect::<Result<Vec<_>>>(), of_members);
        let (tied, (keys, members, held)) = (tied?, of_members?);
        let ties: HashMap<_, _> =
            shared.into_iter().map(|(position, own)| (position, tied[own].clone())).collect();

        let sizes = domains
            .iter()
            .map(|domain| domain.len())
            .chain(keys.iter().map(|key| key.rows.len()))
            .collect_vec();
        let listed = |tie: usize, variables: &[usize]| match (ties.get(&tie), self.packed(&network.ties[tie]))
        {
            (Some((_, rows, degrees)), _) => (*rows, degrees.clone()),
            (None, reading) => self.stored_degrees(reading, variables.len()),
        };
        let program = network.problem(sizes.iter().map(|size| *size as f64).collect(), listed).solve();
        let program = program.ok_or_else(|| Error::internal("a pattern has no plan"))?;
        Ok(Some(Loaded { members, keys, program, sizes, ties, _held: held }))
    }

    /// The reading of a tie that is just the stored links, unless something narrows it.
    fn packed<'t>(&self, tie: &'t Tie) -> Option<&'t Reading> {
        let Tie::Rows { members, reading, .. } = tie else { return None };
        let is_stored = !self.of.message.listings[reading.listing].links.is_empty();
        (is_stored && !reading.both_ways && members.iter().all_unique()).then_some(reading)
    }

    fn stored_degrees(&self, reading: Option<&Reading>, variables: usize) -> (f64, Vec<Degrees>) {
        let links = reading.iter().flat_map(|reading| &self.of.message.listings[reading.listing].links);
        let rows = links.clone().map(|links| links.rows as f64).sum();
        let at = |column: usize| {
            let files = links.clone().filter_map(|links| links.by_end.get(column));
            let degrees = files.map(|file| Degrees { squares: file.squares, most: file.most });
            degrees.reduce(Degrees::with).unwrap_or(Degrees::unique(rows))
        };
        (rows, (0..variables).map(at).collect())
    }

    /// Reads each tie at a member that is not whole, the narrowest first, and narrows its other members.
    fn narrow_by_ties(&self, domains: &mut [Arc<Domain>]) -> Result<HashMap<usize, Listed>> {
        let mut read = HashMap::new();
        while domains.iter().all(|domain| !domain.is_empty()) {
            let unread =
                self.of.network.ties.iter().enumerate().filter(|(position, _)| !read.contains_key(position));
            let narrowed = unread.filter_map(|(position, tie)| {
                let Tie::Rows { members, reading, .. } = tie else { return None };
                let share = members.iter().map(|member| self.share(*member, domains)).fold(1.0, f64::min);
                (share < 1.0).then_some((share, position, members, reading))
            });
            let Some((_, position, members, reading)) = narrowed.min_by(|a, b| a.0.total_cmp(&b.0)) else {
                break;
            };
            let listed = self.list(members, std::slice::from_ref(reading), domains)?;
            for (member, ordinals) in members.iter().unique().zip(&listed.columns) {
                let domain = &mut domains[*member];
                if ordinals.len() < NARROWING * domain.len() {
                    let seen = Domain::of(domain.range(), ordinals.iter().copied());
                    if NARROWING * seen.len() < domain.len() {
                        *domain = seen.into();
                    }
                }
            }
            read.insert(position, listed);
        }
        Ok(read)
    }

    /// `listed` are its rows if they have been read, of which some may be out of play by now.
    fn tie(&self, position: usize, listed: Option<Listed>, domains: &[Arc<Domain>]) -> Result<Tied> {
        let (members, readings, rule) = match &self.of.network.ties[position] {
            Tie::Rows { members, reading, .. } => (members, std::slice::from_ref(reading), None),
            Tie::Aside { members, readings, rule } => (members, &readings[..], Some(*rule)),
            Tie::Differ(_) | Tie::Compare(..) => return Err(Error::internal("a comparison was read")),
        };
        let mut columns = listed.map_or_else(|| self.list(members, readings, domains), Ok)?.columns;
        let variables = members.iter().copied().unique().collect_vec();
        for (column, member) in
            columns.iter_mut().zip(&variables).filter(|(_, m)| self.share(**m, domains) < 1.0)
        {
            let domain = &*domains[*member];
            column.iter_mut().for_each(|ordinal| *ordinal = domain.number(*ordinal));
        }
        if columns.iter().any(|column| column.contains(&ABSENT)) {
            let kept =
                (0..columns[0].len()).filter(|row| columns.iter().all(|c| c[*row] != ABSENT)).collect_vec();
            columns.iter_mut().for_each(|column| *column = kept.iter().map(|row| column[*row]).collect());
        }
        match (rule, &mut columns[..]) {
            (Some(rule), [ordinals]) => {
                let mut weights = vec![0; domains[members[0]].len()];
                ordinals.iter().for_each(|ordinal| weights[*ordinal as usize] += 1);
                weights.iter_mut().for_each(|edges| {
                    *edges = match rule {
                        Rule::Absent => i64::from(*edges == 0),
                        Rule::Present => i64::from(*edges > 0),
                        Rule::Optional => (*edges).max(1),
                    }
                });
                let (len, amounts) = (weights.len(), Amounts { weights: Some(weights), states: Vec::new() });
                return Ok((
                    Arc::new(Rows::dense(len, Vec::new(), amounts, &self.memory)?.into()),
                    0.0,
                    Vec::new(),
                ));
            }
            (Some(Rule::Absent | Rule::Present), [a, b]) => {
                let mut pairs =
                    a.iter().zip(&*b).map(|(a, b)| u64::from(*a) << 32 | u64::from(*b)).collect_vec();
                pairs.par_sort_unstable();
                (*a, *b) = pairs.into_iter().dedup().map(|pair| ((pair >> 32) as u32, pair as u32)).unzip();
            }
            (Some(_), _) => return Err(Error::internal("an optional edge between two nodes of a pattern")),
            (None, _) => {}
        }
        let rows = Rows::new(columns[0].len(), columns, Amounts::default(), &self.memory)?;
        let degrees = variables
            .par_iter()
            .enumerate()
            .map(|(column, member)| rows.degrees(column, domains[*member].len()));
        let (len, degrees) = (rows.len as f64, degrees.collect());
        Ok((Arc::new(rows.into()), len, degrees))
    }
}

impl Loaded {
    /// The value that each number of a key of one column stands for.
    fn values(&self, network: &Network, key: usize) -> Result<ArrayRef> {
        let own = &network.keys[key];
        self.members[own.member].columns[own.columns[0]].values(&self.keys[key].rows)
    }

    /// The numbers that two members give to one ordinal, or two keys to one value.
    fn equals(&self, network: &Network, tie: &Tie) -> Result<(Vec<u32>, Vec<u32>)> {
        let others: Vec<u32> = match *tie {
            Tie::Differ([a, b]) => {
                let ordinals = self.members[a].domain.ordinals().into_iter();
                ordinals.map(|ordinal| self.members[b].domain.number(ordinal)).collect()
            }
            Tie::Compare([a, b], _) => {
                let (own, other) = (self.values(network, a)?, self.values(network, b)?);
                let mut interner = Interner::new(other.data_type());
                let mut numbers = vec![ABSENT; own.len() + other.len()];
                let known = interner
                    .intern(&other)?
                    .into_iter()
                    .zip(0..)
                    .filter(|(_, n)| other.is_valid(*n as usize));
                known.for_each(|(code, number)| numbers[code as usize] = number);
                interner.intern(&own)?.into_iter().map(|code| numbers[code as usize]).collect()
            }
            Tie::Rows { .. } | Tie::Aside { .. } => return Err(Error::internal("a tie was not read")),
        };
        Ok((0..).zip(others).filter(|(_, other)| *other != ABSENT).unzip())
    }

    fn factor(&self, attempt: &Attempt, position: usize, role: Role) -> Result<(Arc<Relation>, Vec<usize>)> {
        let (network, memory) = (&attempt.of.network, &attempt.memory);
        let mut variables = network.variables(role);
        let size = self.sizes[variables[0]];
        let rows = match role {
            Role::Member(member) => {
                Rows::dense(size, Vec::new(), attempt.amounts(member, &self.members[member])?, memory)
            }
            Role::Key(key) => {
                Rows::dense(size, vec![self.keys[key].numbers.clone()], Amounts::default(), memory)
            }
            Role::Tie(tie) => match (self.ties.get(&tie), attempt.packed(&network.ties[tie])) {
                (Some((relation, ..)), _) => return Ok((relation.clone(), variables)),
                (None, Some(reading)) => {
                    // A scan goes through the larger end in order, and jumps around the smaller.
                    let key = self.program.key_of(position).filter(|key| variables[..2].contains(key));
                    let end =
                        usize::from(key.map_or(self.sizes[variables[1]] > size, |key| key == variables[1]));
                    let links = &attempt.of.message.listings[reading.listing].links;
                    let (pieces, held) = attempt.pieces(links, end, None, variables.len() > 2)?;
                    variables.swap(0, end);
                    return Ok((Arc::new(Relation::packed(pieces, held)), variables));
                }
                (None, None) => {
                    let (own, others) = self.equals(network, &network.ties[tie])?;
                    Rows::new(own.len(), vec![own, others], Amounts::default(), memory)
                }
            },
        };
        Ok((Arc::new(rows?.into()), variables))
    }

    pub(super) fn matching<'a>(&self, attempt: &Attempt) -> Result<Matching<'a>> {
        let network = &attempt.of.network;
        let factors =
            network.roles().into_par_iter().enumerate().map(|(n, role)| self.factor(attempt, n, role));
        let test = |(variables, how): ([usize; 2], Comparison)| {
            let [a, b] = variables.map(|variable| self.values(network, variable - network.members.len()));
            let values = [a?, b?];
            let compare = match how {
                Comparison::Equal => cmp::eq,
                Comparison::Unequal => cmp::neq,
                Comparison::Less => cmp::lt,
                Comparison::AtMost => cmp::lt_eq,
            };
            let passes = move |numbers: [&[u32]; 2]| {
                let [a, b] =
                    [0, 1].map(|side| take(&values[side], &UInt32Array::from(numbers[side].to_vec()), None));
                let (passed, known) = compare(&a?, &b?)?.into_parts();
                Ok(known.map_or(passed.clone(), |known| &passed & known.inner()))
            };
            Ok(Test { variables, passes: Box::new(passes) })
        };
        Ok(Matching {
            sizes: self.sizes.clone(),
            factors: factors.collect::<Result<_>>()?,
            tests: network.tests().map(test).collect::<Result<_>>()?,
            lists: attempt.of.message.lists,
            memory: attempt.memory.clone(),
            buffer_bytes: (attempt.partition.memory() / 8 / rayon::current_num_threads()).min(128 << 20),
            stop: attempt.stop.clone(),
        })
    }
}
