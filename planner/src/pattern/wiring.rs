//! Turns a pattern query into a [`Network`], once it is settled which of its parts come from views.
//!
//! Each column, condition and tally is given to the *holder* that will read it: a view if one has it, or else the node
//! or edge that it is of. With a view of `(User)-[owns]->(Post)` by user and year, the year is a column of that view's
//! rows, and the post is no member at all. The user is one, since both the view and another edge are tied to it.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::cover::{Source, Stored, Task};
use super::network::{Key, Member, Network, Reading, Rule, Tallied, Tie};
use super::order::Degrees;
use super::{Element, Name, Property, Renaming, Tally};
use crate::position_or_add;
use crate::select::base_cost;

/// In rows of a view: reading a stored link, and a row of the matching itself.
const LINK: f64 = 0.2;
const MATCHING: f64 = 0.2;

#[derive(Debug, Clone, PartialEq)]
pub enum Holder {
    Element(Element),
    /// A position among the views, and where its pattern lies in the query's.
    View(usize, Renaming),
}

/// A column of a member.
#[derive(Debug, Clone, PartialEq)]
pub enum Operand {
    Property(Property),
    /// The left or right side of one of the task's conditions.
    Side {
        condition: usize,
        side: usize,
    },
    /// Only views have these two.
    Weight,
    Tally(Tally),
}

/// What is read for one member.
#[derive(Debug, Clone)]
pub struct Holding {
    pub holder: Holder,
    pub columns: Vec<Operand>,
    /// Positions among the task's.
    pub conditions: Vec<usize>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Listing {
    Edges(Name),
    /// For each row of a view, the ordinals of these nodes, and then its own.
    Border {
        member: usize,
        nodes: Vec<usize>,
    },
}

#[derive(Debug, Clone, Default)]
pub struct Wiring {
    pub network: Network,
    /// One for each of its members.
    pub holdings: Vec<Holding>,
    pub listings: Vec<Listing>,
    /// In rows of a view.
    pub cost: f64,
    /// About how many its last step goes through, and how many it gives.
    pub rows: f64,
    pub groups: f64,
    /// The order of the joins as estimates would have it. Real sizes may change that.
    pub order: String,
}

struct Draft<'a> {
    task: &'a Task<'a>,
    sources: &'a [Source],
    views: &'a [Stored<'a>],
    wiring: Wiring,
}

impl Draft<'_> {
    fn find(&self, holder: &Holder) -> Option<usize> {
        self.wiring.holdings.iter().position(|holding| holding.holder == *holder)
    }

    fn member(&mut self, holder: Holder) -> usize {
        self.find(&holder).unwrap_or_else(|| {
            let (name, columns) = match &holder {
                Holder::Element(element) => (self.task.cuboid.pattern.name(*element), Vec::new()),
                Holder::View(..) => ("view".to_owned(), vec![Operand::Weight]),
            };
            let weight = columns.first().map(|_| 0);
            self.wiring.network.members.push(Member { name, weight, tallies: Vec::new() });
            self.wiring.holdings.push(Holding { holder, columns, conditions: Vec::new() });
            self.wiring.holdings.len() - 1
        })
    }

    fn node(&mut self, node: usize) -> usize {
        self.member(Holder::Element(Element::Node(node)))
    }

    /// The member of the first source that `can`. If that is no view, it is `element` itself.
    fn first(&mut self, element: Option<Element>, can: impl Fn(&Source) -> bool) -> Option<usize> {
        let is_view = |source: &&Source| matches!(source, Source::View(..));
        let holder = match self.sources.iter().filter(|s| element.is_some() || is_view(s)).find(|s| can(s))? {
            Source::View(view, place) => Holder::View(*view, place.clone()),
            Source::Node(_) | Source::Edge(_) => Holder::Element(element?),
        };
        Some(self.member(holder))
    }

    fn having(&mut self, properties: &BTreeSet<Property>) -> Option<usize> {
        let (task, views) = (self.task, self.views);
        let element = properties.iter().map(|property| property.of).all_equal_value().ok();
        self.first(element, |source| properties.iter().all(|property| task.gives(source, property, views)))
    }

    fn column(&mut self, member: usize, operand: Operand) -> usize {
        position_or_add(&mut self.wiring.holdings[member].columns, operand)
    }

    fn key(&mut self, member: usize, columns: Vec<usize>) -> usize {
        position_or_add(&mut self.wiring.network.keys, Key { member, columns })
    }

    fn conditions(&mut self) -> Option<()> {
        for (number, condition) in self.task.conditions.iter().enumerate() {
            let member =
                if condition.properties.is_empty() { Some(0) } else { self.having(&condition.properties) };
            if let Some(member) = member {
                self.wiring.holdings[member].conditions.push(number);
                continue;
            }
            let (how, sides) = condition.compares.as_ref()?;
            let mut keys = [0; 2];
            for (side, properties) in sides.iter().enumerate() {
                let member = self.having(properties)?;
                let column = self.column(member, Operand::Side { condition: number, side });
                keys[side] = self.key(member, vec![column]);
            }
            self.wiring.network.ties.push(Tie::Compare(keys, *how));
        }
        Some(())
    }

    fn tallies(&mut self) -> Option<()> {
        let (task, views) = (self.task, self.views);
        for (position, tally) in task.cuboid.tallies.iter().enumerate() {
            let member = self.first(Some(tally.of.of), |source| task.tallies(source, tally, views))?;
            let is_stored = matches!(&self.wiring.holdings[member].holder, Holder::View(view, place)
                if place.tally_back(tally).is_some_and(|own| views[*view].cuboid.tallies.contains(&own)));
            let states =
                tally.kind.merged_from().into_iter().map(|kind| Tally { kind, of: tally.of.clone() });
            let operands = match is_stored {
                true => states.map(Operand::Tally).collect(),
                false => vec![Operand::Property(tally.of.clone())],
            };
            let columns = operands.into_iter().map(|operand| self.column(member, operand)).collect();
            self.wiring.network.members[member].tallies.push(Tallied { tally: position, columns, is_stored });
        }
        Some(())
    }

    /// The member and the column of each dimension.
    fn dimensions(&mut self) -> Option<Vec<(usize, usize)>> {
        let dimensions = &self.task.cuboid.dimensions;
        let place = |property: &Property| {
            let member = self.having(&[property.clone()].into())?;
            Some((member, self.column(member, Operand::Property(property.clone()))))
        };
        dimensions.iter().map(place).collect()
    }

    /// Comes last, as the variables of keys follow those of all members.
    fn outputs(&mut self, dimensions: &[(usize, usize)]) {
        for &(member, column) in dimensions {
            let is_identified = matches!(self.wiring.holdings[member].holder, Holder::Element(element)
                if self.task.listed || self.task.cuboid.dimensions.contains(&element.identity()));
            let columns = dimensions.iter().filter(|(own, _)| *own == member).map(|(_, column)| *column);
            let variable = if is_identified {
                member
            } else {
                self.key(member, columns.collect()) + self.wiring.holdings.len()
            };
            self.wiring.network.outputs.push((variable, column));
        }
    }

    fn edges(&mut self, table: &Name, columns: Vec<usize>, both_ways: bool) -> Reading {
        let listing = position_or_add(&mut self.wiring.listings, Listing::Edges(table.clone()));
        Reading { listing, columns, both_ways }
    }

    fn asides(&mut self, pairs: &[[Element; 2]]) {
        for pair in pairs {
            let [a, b] = pair.map(|element| self.member(Holder::Element(element)));
            let never = Tie::Aside { members: vec![a], readings: Vec::new(), rule: Rule::Present };
            self.wiring.network.ties.push(if a == b { never } else { Tie::Differ([a, b]) });
        }
        for aside in self.task.asides {
            let members = aside.nodes.iter().map(|node| self.node(*node)).collect_vec();
            let readings = aside.edges.iter().map(|edge| {
                self.edges(&edge.table, [edge.end, 1 - edge.end][..members.len()].to_vec(), edge.both_ways)
            });
            let readings = readings.collect();
            self.wiring.network.ties.push(Tie::Aside { members, readings, rule: aside.rule });
        }
    }

    /// Ties each edge and view to those of its elements that are members.
    fn ties(&mut self) {
        let (task, pattern) = (self.task, &self.task.cuboid.pattern);
        for source in self.sources {
            let (name, members, reading) = match source {
                Source::Node(_) => continue,
                Source::Edge(position) => {
                    let (edge, element) = (&pattern.edges()[*position], Element::Edge(*position));
                    let ends = edge.ends.map(|end| self.node(end));
                    let members = ends.into_iter().chain(self.find(&Holder::Element(element))).collect_vec();
                    let reading = self.edges(&edge.table, (0..members.len()).collect(), edge.both_ways);
                    (pattern.name(element), members, reading)
                }
                Source::View(view, place) => {
                    let is_member =
                        |node: &usize| self.find(&Holder::Element(Element::Node(*node))).is_some();
                    let nodes = task.nodes(source).iter().copied().filter(is_member).collect_vec();
                    let member = self.member(Holder::View(*view, place.clone()));
                    let members = nodes.iter().map(|node| self.node(*node)).chain([member]).collect_vec();
                    let listing =
                        position_or_add(&mut self.wiring.listings, Listing::Border { member, nodes });
                    let reading =
                        Reading { listing, columns: (0..members.len()).collect(), both_ways: false };
                    ("border".to_owned(), members, reading)
                }
            };
            self.wiring.network.ties.push(Tie::Rows { name, members, reading });
        }
    }

    fn rows(&self, holder: &Holder) -> f64 {
        match holder {
            Holder::Element(element) => self.task.statistics.rows(self.task.cuboid.pattern.table(*element)),
            Holder::View(view, _) => self.views[*view].rows,
        }
    }

    /// The share of a member that passes its conditions.
    fn share(&self, member: usize) -> f64 {
        self.wiring.holdings[member].conditions.iter().map(|c| self.task.conditions[*c].selectivity).product()
    }

    fn sizes(&self) -> Vec<f64> {
        let (Task { cuboid, statistics, .. }, holdings) = (self.task, &self.wiring.holdings);
        let size = |member: usize| (self.rows(&holdings[member].holder) * self.share(member)).max(1.0);
        let of_key = |Key { member, columns }: &Key| {
            let values = columns.iter().map(|column| match &holdings[*member].columns[*column] {
                Operand::Property(Property { of, column: Some(name) }) => {
                    statistics.values(cuboid.pattern.table(*of), name)
                }
                Operand::Property(_) | Operand::Side { .. } | Operand::Weight | Operand::Tally(_) => {
                    size(*member)
                }
            });
            values.product::<f64>().clamp(1.0, size(*member))
        };
        (0..holdings.len()).map(size).chain(self.wiring.network.keys.iter().map(of_key)).collect()
    }

    /// The rows of a reading for these `members`, and its degrees at each.
    fn listed(&self, reading: &Reading, members: &[usize]) -> (f64, Vec<Degrees>) {
        let (statistics, holdings) = (self.task.statistics, &self.wiring.holdings);
        let (share, turns) =
            (members.iter().map(|m| self.share(*m)).product::<f64>(), 1 + u8::from(reading.both_ways));
        let listing = &self.wiring.listings[reading.listing];
        let rows = match listing {
            Listing::Edges(table) => statistics.rows(table) * f64::from(turns),
            Listing::Border { member, .. } => self.rows(&holdings[*member].holder),
        };
        let degrees = members.iter().zip(&reading.columns).map(|(member, column)| {
            let all = match listing {
                Listing::Edges(table) if *column < 2 && reading.both_ways => {
                    statistics.degrees(table, 0).with(statistics.degrees(table, 1))
                }
                Listing::Edges(table) if *column < 2 => statistics.degrees(table, *column),
                Listing::Border { nodes, .. } if *column < nodes.len() => {
                    Degrees::guessed(rows, self.rows(&holdings[*member].holder))
                }
                Listing::Edges(_) | Listing::Border { .. } => Degrees::unique(rows),
            };
            Degrees { squares: all.squares * share * share / self.share(*member), ..all }
        });
        (rows * share, degrees.collect())
    }

    fn reading_cost(&self) -> f64 {
        let (Task { cuboid, statistics, .. }, holdings) = (self.task, &self.wiring.holdings);
        let scanned = holdings.iter().filter(|holding| holding.columns.len() + holding.conditions.len() > 0);
        let scans = scanned.map(|holding| base_cost(self.rows(&holding.holder) as u64, false));
        let listings = self.wiring.listings.iter().map(|listing| match listing {
            Listing::Edges(table) if statistics.is_linked(table) => {
                base_cost(0, true) + LINK * statistics.rows(table)
            }
            Listing::Edges(table) => base_cost(statistics.rows(table) as u64, true),
            Listing::Border { member, nodes } => {
                let ids = nodes.iter().map(|node| statistics.rows(&cuboid.pattern.nodes()[*node]));
                self.rows(&holdings[*member].holder) + ids.sum::<f64>()
            }
        });
        scans.chain(listings).sum()
    }

    fn estimate(mut self) -> Option<Wiring> {
        let network = &self.wiring.network;
        let listed = |tie: usize, members: &[usize]| {
            let readings = match &network.ties[tie] {
                Tie::Rows { reading, .. } => std::slice::from_ref(reading),
                Tie::Aside { readings, .. } => readings,
                Tie::Differ(_) | Tie::Compare(..) => &[],
            };
            let none = (0.0, vec![Degrees::default(); members.len()]);
            readings.iter().map(|reading| self.listed(reading, members)).fold(
                none,
                |(rows, all), (more, own)| {
                    (rows + more, all.into_iter().zip(own).map(|(a, b)| a.with(b)).collect())
                },
            )
        };
        let problem = network.problem(self.sizes(), listed);
        let (program, roles) = (problem.solve()?, network.roles());
        let terms = program.terms.iter().map(|(last, taken)| {
            format!(
                "{} {}",
                if *taken { "-" } else { "+" },
                last.describe(&|factor| network.name(roles[factor]))
            )
        });
        self.wiring.order = terms.format(" ").to_string().split_off(2);
        self.wiring.cost = self.reading_cost() + MATCHING * program.cost;
        self.wiring.rows = program.terms[0].0.rows;
        let possible: f64 = problem.outputs.iter().map(|variable| problem.sizes[*variable]).product();
        self.wiring.groups = if self.task.listed { self.wiring.rows } else { possible.min(self.wiring.rows) };
        Some(self.wiring)
    }
}

impl Wiring {
    /// `pairs` must differ. `None` if something is asked that no one source has.
    pub(super) fn new(
        task: &Task,
        sources: &[Source],
        pairs: &[[Element; 2]],
        views: &[Stored],
    ) -> Option<Self> {
        let mut draft = Draft { task, sources, views, wiring: Self::default() };
        for source in sources {
            let is_shared =
                |node: usize| sources.iter().filter(|s| task.nodes(s).contains(&node)).count() > 1;
            if let Source::View(view, place) = source {
                draft.member(Holder::View(*view, place.clone()));
            }
            for node in task.nodes(source).iter().copied() {
                if is_shared(node) || !matches!(source, Source::View(..)) {
                    draft.node(node);
                }
            }
        }
        draft.conditions()?;
        draft.tallies()?;
        let dimensions = draft.dimensions()?;
        draft.asides(pairs);
        draft.ties();
        draft.outputs(&dimensions);
        draft.wiring.network.may_subtract = task.subtractable && !task.listed;
        draft.estimate()
    }

    /// The positions of the views that it reads.
    pub fn views(&self) -> Vec<usize> {
        let view =
            |holding: &Holding| if let Holder::View(view, _) = holding.holder { Some(view) } else { None };
        self.holdings.iter().filter_map(view).collect()
    }
}
