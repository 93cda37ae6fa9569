//! Decides where the two ends of a table of edges lead: to labels that have files, or to ones of their own.
//!
//! What a file declares comes first, and then the best link. Small integers fit any label, so the ends are judged
//! together: `src` and `dst` lead to the label that suits both, and if `film_id` is surely the films, then `user_id`
//! is not.

use graphcube_sources::read::Marker;
use itertools::Itertools;

use crate::evidence::{Evidence, Link, SURPRISING};
use crate::pairs::{Pair, surprise};
use crate::profile::Table;
use crate::roles::{Roles, Target};
use crate::sketch::Kind;
use crate::{implied, words};

/// The least points of a link from an end.
const ENOUGH: f64 = 1.0;
/// Ends of one kind lead to two labels only if that gains so much.
const APART: f64 = 2.5;

struct Ends<'a> {
    evidence: &'a Evidence<'a>,
    table: usize,
    own: &'a Table,
    pair: &'a Pair,
}

impl Ends<'_> {
    fn name(&self, side: usize) -> &str {
        self.own.name(self.pair.ends[side])
    }

    fn file(&self, table: usize) -> &str {
        &self.evidence.tables[table].files.name
    }

    /// The space of ids that the file declares for an end, if it declares the end.
    fn space(&self, side: usize) -> Option<&Option<String>> {
        match self.own.declared_ends()?[side].1 {
            Marker::From(space) | Marker::To(space) => Some(space),
            Marker::Id(_) | Marker::Label => None,
        }
    }

    fn declared(&self, side: usize, roles: &Roles) -> Vec<usize> {
        let is_of_space = |table: &usize| {
            let other = &self.evidence.tables[*table];
            match self.own.findings.is_graph || other.findings.is_graph {
                true => other.files.sources == self.own.files.sources,
                false => self.space(side).is_some_and(|space| {
                    other.declared_id().is_some_and(|(_, id)| *id == Marker::Id(space.clone()))
                }),
            }
        };
        roles.labels.iter().map(|label| label.table).filter(is_of_space).collect()
    }

    /// Whether both ends seem to be the same kind of thing.
    fn are_alike(&self) -> bool {
        let [from, to] = self.pair.ends.map(|column| self.own.sketch(column));
        let subjects = [0, 1].map(|side| words::subject(self.name(side)));
        // `friend` is whatever the other end is, while a bare `id` could be anything.
        let is_role = |side: usize| subjects[side].is_empty() && !words::meaning(self.name(side)).is_empty();
        let are_apart =
            from.kind != to.kind || (from.kind == Kind::Text && from.share_in(to) + to.share_in(from) == 0.0);
        match () {
            () if self.own.says("bip bipartite") => false,
            () if self.pair.pairing.is_some() => true,
            () if from.is_number() && words::are_different_ids(self.name(0), self.name(1)) => {
                surprise(from, to) >= 1.8 * SURPRISING
            }
            () if surprise(from, to) >= SURPRISING => true,
            () if are_apart && from.distinct().min(to.distinct()) > 3 => false,
            () => subjects[0] == subjects[1] || (0..2).any(is_role),
        }
    }

    /// The links that an end may follow, the best first.
    fn links(&self, side: usize) -> Vec<Link> {
        let links = |side: usize| &self.evidence.links[self.table][self.pair.ends[side]];
        let taken = links(1 - side).first().filter(|link| link.is_sure).map(|link| link.table);
        // `person_likes_post` tells the labels of both its ends.
        let file = words::split(&self.own.files.name);
        let word = if side == 0 { file.first() } else { file.last() }.filter(|_| file.len() > 1);
        let weighed = |link: &Link| {
            let is_named = !link.is_foreign
                && word.is_some_and(|word| words::refers_to(&format!("{word}_id"), self.file(link.table)));
            Link { points: link.points + if is_named { 3.0 } else { 0.0 }, ..*link }
        };
        let links = links(side).iter().filter(|link| !link.is_foreign || Some(link.table) != taken);
        // A user's friend is a user, and so no artist unless the user is.
        let is_kin = words::is_kin(self.name(side)) && !words::subject(self.name(1 - side)).is_empty();
        let of_other = &self.evidence.links[self.table][self.pair.ends[1 - side]];
        let suits_other =
            |link: &Link| of_other.iter().any(|other| other.table == link.table && other.points >= ENOUGH);
        let links = links.filter(|link| !is_kin || link.is_sure || suits_other(link));
        links.map(weighed).sorted_by(|a, b| b.points.total_cmp(&a.points)).collect()
    }

    /// The label that each end is linked to.
    fn linked(&self) -> [Option<Link>; 2] {
        let links = [0, 1].map(|side| self.links(side));
        let apart = links.each_ref().map(|links| links.first().copied().filter(|link| link.points >= ENOUGH));
        if !self.are_alike() {
            let is_shared =
                matches!(apart, [Some(a), Some(b)] if a.table == b.table) && self.own.says("bip bipartite");
            return if is_shared { [apart[0], None] } else { apart };
        }
        let points = |links: &[Option<Link>; 2]| links.iter().flatten().map(|link| link.points).sum::<f64>();
        let both = links[0].iter().cartesian_product(&links[1]).filter(|(a, b)| a.table == b.table);
        let both = both.map(|(a, b)| [Some(*a), Some(*b)]).max_by(|a, b| points(a).total_cmp(&points(b)));
        let [from, to] = self.pair.ends.map(|column| self.own.sketch(column));
        match (both, apart) {
            (Some(both), _) if points(&both) >= ENOUGH && points(&both) + APART > points(&apart) => both,
            // One that is found shows where to look for the other, whose rows then dangle.
            (None, [Some(link), None] | [None, Some(link)])
                if surprise(from, to) >= SURPRISING
                    || (self.pair.pairing.is_some() && from.share_in(to) + to.share_in(from) > 0.0) =>
            {
                [Some(link); 2]
            }
            _ => apart,
        }
    }

    /// The vertex tables that hold an end's values between them. `first` has the most, unless each has only a few.
    fn holders(&self, side: usize, first: Option<Link>, roles: &Roles) -> Vec<usize> {
        let (end, mut share) = (self.own.sketch(self.pair.ends[side]), first.map_or(0.0, |link| link.share));
        let mut tables = Vec::from_iter(first.map(|link| link.table));
        let ids = |table: usize| Some(self.evidence.tables[table].sketch(roles.label_of(table)?.id));
        for (table, own) in roles.labels.iter().filter_map(|label| Some((label.table, ids(label.table)?))) {
            let is_apart = tables
                .iter()
                .filter_map(|table| ids(*table))
                .all(|other| own.share_in(other) + other.share_in(own) == 0.0);
            if share < 1.0 && is_apart && end.share_in(own) > 0.0 {
                share += end.share_in(own);
                tables.push(table);
            }
        }
        if first.is_some() || (tables.len() > 1 && share > 0.9) { tables } else { Vec::new() }
    }

    fn doubt_of_end(&self, side: usize, link: Option<Link>) -> Option<String> {
        let (name, key) = (self.name(side), ["from", "to"][side]);
        let Some(link) = link else {
            let fitting =
                self.evidence.best(self.table, self.pair.ends[side]).filter(|link| link.share > 0.95)?;
            return Some(format!(
                "`{name}` gets a label of its own, though its values are ids of {} too; for that, change the vertex of `{key}`",
                self.file(fitting.table)
            ));
        };
        let label = self.file(link.table);
        match self.links(side).iter().find(|other| other.table != link.table && link.points - other.points < ENOUGH) {
            Some(other) => Some(format!(
                "`{name}` is read as ids of {label}, and fits {} too; for that, change the vertex of `{key}`",
                self.file(other.table)
            )),
            None => (link.is_foreign || (!link.is_sure && link.share < 0.9 && self.pair.pairing.is_none())).then(|| {
                format!("`{name}` is read as ids of {label} only because its values fit; if it is not, give `{key}` another vertex")
            }),
        }
    }

    /// For two ends with no table: the users 1 to 900 and the films 1 to 1,600 look like one label, and the reverse.
    fn doubt_of_kinds(&self, are_alike: bool) -> Option<String> {
        let [from, to] = self.pair.ends.map(|column| self.own.sketch(column));
        let (one, other, shared) = (self.name(0), self.name(1), from.share_in(to).min(to.share_in(from)));
        let ((_, low), (_, high)) = (from.range?, to.range?);
        let is_lopsided =
            low.min(high) as f64 * 1.25 < low.max(high) as f64 && from.distinct().max(to.distinct()) >= 20;
        if are_alike && self.pair.pairing.is_none() && is_lopsided && surprise(from, to) < SURPRISING {
            Some(format!(
                "`{one}` and `{other}` are read as ids of one label, though they reach {low} and {high}; if they are different things, give each a label"
            ))
        } else {
            (!are_alike && shared > 0.8 && !self.own.says("bip bipartite")).then(|| {
                format!("`{one}` and `{other}` get a label each, though they hold the same numbers; if they are the same things, give both one")
            })
        }
    }

    fn implied_name(&self, side: usize, are_alike: bool) -> String {
        let parts = self.own.columns.parts(self.pair.ends[side]).len();
        let subjects = [side, 1 - side].map(|side| words::subject(self.name(side)));
        let subject = match (are_alike, &subjects) {
            _ if parts > 1 => &[][..],
            (true, [one, other]) if one != other && !one.is_empty() && !other.is_empty() => &[],
            (true, [one, other]) if one.is_empty() => other,
            (_, [own, _]) => own,
        };
        match self.space(side).cloned().flatten() {
            Some(space) => space,
            None if !subject.is_empty() => subject.join("_"),
            None if are_alike => "node".to_owned(),
            None => ["source_node", "target_node"][side].to_owned(),
        }
    }
}

pub fn of(evidence: &Evidence, table: usize, pair: &Pair, roles: &mut Roles) -> [(usize, Target); 2] {
    let own = &evidence.tables[table];
    let ends = Ends { evidence, table, own, pair };
    let (linked, are_alike, mut doubts) = (ends.linked(), ends.are_alike(), Vec::new());
    let found = [0, 1].map(|side| {
        let declared = ends.declared(side, roles);
        if !declared.is_empty() || ends.space(side).is_some_and(Option::is_some) {
            return declared;
        }
        doubts.extend(ends.doubt_of_end(side, linked[side]));
        ends.holders(side, linked[side], roles)
    });
    let are_implied = found.iter().all(Vec::is_empty);
    if are_implied && own.declared_ends().is_none() {
        doubts.extend(ends.doubt_of_kinds(are_alike));
    }
    for column in (0..own.width()).filter(|column| !pair.ends.contains(column)) {
        let third =
            evidence.best(table, column).filter(|link| link.is_sure && !found.concat().contains(&link.table));
        doubts.extend(third.map(|link| {
            let (name, label) = (own.name(column), ends.file(link.table));
            format!("`{name}` holds ids of {label}, but an edge has only two ends; for edges to those, add a table with that column")
        }));
    }
    roles.doubts.extend(doubts.into_iter().map(|doubt| (table, doubt)));

    let mut targets = found
        .map(|tables| Some(Target::Tables(tables)).filter(|target| *target != Target::Tables(Vec::new())));
    let is_one = are_implied && are_alike && ends.space(0) == ends.space(1);
    let mut imply = |side: usize, columns: &[usize]| {
        let name = words::identifier(&ends.implied_name(side, is_one));
        Target::Implied(implied::label(evidence.tables, roles, name, table, columns))
    };
    if is_one {
        let label = imply(0, &pair.ends);
        targets = [Some(label.clone()), Some(label)];
    }
    [0, 1].map(|side| {
        (pair.ends[side], targets[side].take().unwrap_or_else(|| imply(side, &pair.ends[side..=side])))
    })
}
