//! A `MATCH` whose links of variable length are searched for, or whose paths are taken apart.
//!
//! The clause is cut at those links into *pieces*, which are ordinary patterns. In
//!
//! ```text
//! MATCH (f:Forum)-[:holds]->(p:Post)<-[:replies*]-(c:Comment)-[:by]->(u:User {id: 7})
//! ```
//!
//! the piece of `c` and `u` has a condition, so it is matched first. A `search` goes from each `c` to all that it
//! reaches, and the piece of `f` and `p` is joined to those ends. Last come the tests that no edge is used twice.

use datafusion::logical_expr::{Expr, Operator, lit};
use graphcube_error::Result;
use graphcube_planner::pattern::Merges;
use itertools::Itertools;

use super::aggregates::ignores_repeats;
use super::arithmetic::enlisted;
use super::packing::{identity, pack};
use super::search::Leg;
use super::usage::rivals;
use super::values::{Operand, Value};
use super::{Lowering, Rows, uses};
use crate::cypher::builtins::Builtin;
use crate::cypher::kinds::{EDGES, NODES};
use crate::cypher::syntax::{Clause, Contents, Expression, Form, Link, Match, Name, Path, Variable};

fn binds(matching: &Match, name: &Name) -> bool {
    matching.variables().any(|variable| variable.name == *name)
}

/// The pieces, with no conditions yet.
fn cut(clause: &Match) -> Vec<Match> {
    let mut parts = Vec::new();
    for path in &clause.paths {
        let alone = |node| Path { variable: None, nodes: vec![node], links: Vec::new() };
        let mut part = alone(path.nodes[0].clone());
        for (link, node) in path.links.iter().cloned().zip(path.nodes[1..].iter().cloned()) {
            if link.length.is_some() {
                parts.push(std::mem::replace(&mut part, alone(node)));
            } else {
                part.links.push(link);
                part.nodes.push(node);
            }
        }
        parts.push(part);
    }
    let mut merges = Merges::new(parts.len());
    for [a, b] in (0..parts.len()).array_combinations() {
        if parts[a]
            .nodes
            .iter()
            .cartesian_product(&parts[b].nodes)
            .any(|(a, b)| a.variable.name == b.variable.name)
        {
            merges.merge(a, b);
        }
    }
    let empty = Match { optional: false, paths: Vec::new(), conditions: Vec::new() };
    let mut pieces = vec![empty; merges.firsts().count()];
    parts
        .into_iter()
        .enumerate()
        .for_each(|(position, part)| pieces[merges.set_of(position)].paths.push(part));
    pieces
}

/// What is left to do of a clause.
struct Progress<'q> {
    pieces: Vec<Match>,
    /// In the order in which they were joined.
    joined: Vec<usize>,
    conditions: Vec<&'q Expression>,
    /// All that the clause binds.
    names: Vec<&'q Name>,
}

impl Progress<'_> {
    fn piece_of(&self, name: &Name) -> usize {
        self.pieces.iter().take_while(|piece| !binds(piece, name)).count()
    }

    /// When the piece of this node was joined, if it was.
    fn turn_of(&self, node: &Variable) -> Option<usize> {
        self.joined.iter().position(|piece| *piece == self.piece_of(&node.name))
    }

    /// Whether a condition can be checked once a piece is joined to `rows`.
    fn is_due(&self, condition: &Expression, piece: usize, rows: &Rows) -> bool {
        !uses(condition, &|name| {
            self.names.contains(&name) && !binds(&self.pieces[piece], name) && rows.get(name).is_none()
        })
    }

    /// The higher, the fewer matches a piece is likely to add.
    fn narrowness(&self, piece: usize, rows: &Rows) -> u8 {
        let own = self.conditions.iter().filter(|condition| {
            self.is_due(condition, piece, rows) && uses(condition, &|name| binds(&self.pieces[piece], name))
        });
        let of_conditions =
            own.map(|test| 1 + u8::from(matches!(test.form, Form::Binary(Operator::Eq) | Form::In)));
        let is_bound = self.pieces[piece].variables().any(|variable| rows.get(&variable.name).is_some());
        if is_bound { 3 } else { of_conditions.max().unwrap_or(0) }
    }
}

impl Lowering<'_> {
    /// `later` are the clauses after it. If the rows after those are `is_tested`, only whether there are any counts.
    pub(super) fn join_pieces(
        &self,
        rows: &mut Rows,
        clause: &Match,
        later: &[Clause],
        is_tested: bool,
    ) -> Result<()> {
        let paths = clause.paths.iter().flat_map(|path| &path.variable);
        let nodes = clause.paths.iter().flat_map(|path| &path.nodes).map(|node| &node.variable);
        let all = nodes
            .unique_by(|node| &node.name)
            .chain(clause.links().map(|link| &link.variable))
            .chain(paths.clone());
        let mut lists = clause.links().filter(|link| link.length.is_some()).map(|link| &link.variable);
        if let Some(list) = lists.find(|list| rows.get(&list.name).is_some()) {
            let message =
                "matching along a given list of edges is not supported; rename it, and compare the two";
            return Err(self.mistake(list.at, message));
        }
        let rebound = paths.filter(|variable| rows.get(&variable.name).is_some());
        if let Some(variable) = all.clone().duplicates_by(|variable| &variable.name).chain(rebound).next() {
            return Err(self.taken(variable));
        }
        let (names, conditions) =
            (all.map(|variable| &variable.name).collect(), clause.conditions.iter().collect());
        let mut progress = Progress { pieces: cut(clause), joined: Vec::new(), conditions, names };
        let counts_repeats = self.usage.is_random || !ignores_repeats(later, is_tested);
        let mut legs = Vec::new();
        for path in &clause.paths {
            let links =
                path.links.iter().zip(path.nodes.windows(2)).filter(|(link, _)| link.length.is_some());
            legs.extend(links.map(|(link, ends)| Leg {
                path,
                link,
                ends: [&ends[0].variable, &ends[1].variable],
            }));
        }
        // For each searched link, the nodes between its ends and the one that it ended at, as written from left to right.
        let mut passed = Vec::new();
        loop {
            let turns = |leg: &Leg| leg.ends.map(|end| progress.turn_of(end).unwrap_or(usize::MAX));
            if let Some(position) = legs.iter().position(|leg| turns(leg) != [usize::MAX; 2]) {
                let leg = legs.remove(position);
                let is_backward = turns(&leg)[1] < turns(&leg)[0];
                let far = leg.ends[usize::from(!is_backward)];
                let piece = progress.piece_of(&far.name);
                // Shortest paths to all other nodes may be far more than those that are asked for.
                if leg.link.shortest.is_some() && progress.narrowness(piece, rows) > 0 {
                    self.join_piece(rows, &mut progress, piece, None)?;
                }
                let is_new = rows.get(&far.name).is_none();
                let nodes = self.search(rows, &leg, is_backward, &clause.conditions, counts_repeats)?;
                passed.extend(nodes.map(|nodes| (&leg.link.variable.name, nodes)));
                self.join_piece(rows, &mut progress, piece, is_new.then_some(&far.name))?;
                continue;
            }
            let waiting = (0..progress.pieces.len()).filter(|piece| !progress.joined.contains(piece));
            let Some(piece) = waiting.rev().max_by_key(|piece| progress.narrowness(*piece, rows)) else {
                break;
            };
            self.join_piece(rows, &mut progress, piece, None)?;
        }
        self.keep_apart(rows, clause, &progress)?;
        for path in &clause.paths {
            if let Some(variable) = &path.variable {
                let value = self.path(path, variable, &passed, rows)?;
                rows.scope.push((variable.name.clone(), value));
            }
        }
        self.filter(rows, progress.conditions)
    }

    /// `reached` is a node of the piece of which `rows` have only the identity.
    fn join_piece(
        &self,
        rows: &mut Rows,
        progress: &mut Progress,
        piece: usize,
        reached: Option<&Name>,
    ) -> Result<()> {
        if progress.joined.contains(&piece) {
            return Ok(());
        }
        let (due, waiting): (Vec<_>, _) =
            progress.conditions.iter().partition(|test| progress.is_due(test, piece, rows));
        let matching =
            Match { conditions: due.into_iter().cloned().collect(), ..progress.pieces[piece].clone() };
        progress.conditions = waiting;
        progress.joined.push(piece);
        self.join_matches(rows, &[&matching], &[], reached).map(drop)
    }

    /// Keeps the rows in which no two links share an edge. A piece sees to that among its own.
    fn keep_apart(&self, rows: &mut Rows, clause: &Match, progress: &Progress) -> Result<()> {
        let piece = |link: &Link| link.length.is_none().then(|| progress.piece_of(&link.variable.name));
        for [a, b] in rivals(clause, self.tables) {
            if piece(a).is_none() || piece(a) != piece(b) {
                let edges = |link: &Link| {
                    let (at, value) =
                        (link.variable.at, self.variable(&link.variable.name, link.variable.at, rows)?);
                    self.as_list(enlisted(match value {
                        Value::Entity(edge) => identity(&edge, at)?,
                        other => self.single(other, at, rows)?,
                    }))
                };
                let share = Builtin::Overlap.call([edges(a)?, edges(b)?]);
                rows.plan = Some(rows.builder().filter(!share)?.build()?);
            }
        }
        Ok(())
    }

    fn path(
        &self,
        path: &Path,
        variable: &Variable,
        passed: &[(&Name, Operand)],
        rows: &Rows,
    ) -> Result<Value> {
        let (at, value) = (variable.at, |element: &Variable| self.variable(&element.name, element.at, rows));
        if !self.usage.needs(&variable.name).contents {
            let mut lengths = path.links.iter().map(|link| match link.length {
                Some(_) => self.size_of(value(&link.variable)?, at, rows),
                None => Ok(lit(1i64)),
            });
            return lengths.fold_ok(lit(0i64), |a, b| a + b).map(Value::Path);
        }
        let list = |element: &Variable| self.single(value(element)?, element.at, rows).map(enlisted);
        let (mut nodes, mut edges) = (vec![list(&path.nodes[0].variable)?], Vec::new());
        for (link, node) in path.links.iter().zip(&path.nodes[1..]) {
            edges.push(list(&link.variable)?);
            nodes.push(match passed.iter().find(|(name, _)| **name == link.variable.name) {
                Some((_, passed)) => passed.clone(),
                None => list(&node.variable)?,
            });
        }
        let joined = |name: &str, lists: Vec<Operand>| {
            let (lists, _) = self.unify(lists, "a path")?;
            let all: Option<Expr> = lists.into_iter().reduce(|a, b| Builtin::Concat.call([a, b]));
            let all = all.unwrap_or_else(|| super::expression::empty_list(&arrow::datatypes::DataType::Null));
            self.single(Value::Scalar(all), at, rows).map(|all| (name.to_owned(), all))
        };
        Ok(Value::Scalar(pack(lit(true), vec![joined(NODES, nodes)?, joined(EDGES, edges)?], at).expr))
    }

    /// An `OPTIONAL MATCH` that must start from each row, as a subquery.
    pub(super) fn match_by_rows(
        &self,
        rows: &mut Rows,
        clause: &Match,
        later: &[Clause],
        is_tested: bool,
    ) -> Result<()> {
        let (required, at) =
            (Match { optional: false, ..clause.clone() }, clause.paths[0].nodes[0].variable.at);
        let mut inner = self.enter(rows, &Contents::of_match(clause).names(), at)?;
        match self.usage.is_in_pieces(clause) {
            true => self.join_pieces(&mut inner, &required, later, is_tested)?,
            false => _ = self.join_matches(&mut inner, &[&required], &[], None)?,
        }
        self.rejoin(rows, inner, datafusion::logical_expr::JoinType::Left)
    }
}
