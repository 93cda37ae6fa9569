//! Decides which cuboids of an edge type are *cut*: kept in files for each segment.
//!
//! A view that groups by the partition's column can be cut and still have one row per cell. A large one is, since a
//! refresh then leaves most of its files alone. Every other view is written anew each night, and must be merged from
//! cut cells when rows go, because a maximum or a sketch cannot be subtracted from:
//!
//! ```text
//! (city, kind, day)   a view, cut
//! (city, kind)        a view, merged from the one above
//! (kind, day)         a small view, in one file; the one above is too large to merge it from,
//!                     so its cells are kept once more, cut, and outside the budget
//! ```

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use datafusion::common::ScalarValue;
use graphcube_catalog::table::BaseTable;
use graphcube_error::Result;
use graphcube_planner::lattice::Cuboid;
use graphcube_store::manifest::View;
use itertools::Itertools;

use super::window::partitions;

/// With fewer cells to a segment, files would be mostly footers. A view that is cut stays so down to a quarter of this.
const PIECE_CELLS: f64 = 1024.0;
/// These bound the number of files.
const MOST_CUT_VIEWS: usize = 256;
const MOST_SPARES: usize = 8;
/// A view is merged from a cut one with up to this many times the cells that it would have itself, if it were cut.
const DETOUR: f64 = 8.0;
/// Spare cells are not worth keeping if they are nearly as many as the rows, unless they are fewer than this.
const FEW_CELLS: f64 = 1e6;

/// Those of `cuboids` that no other covers.
fn roots(cuboids: impl Iterator<Item = Cuboid>) -> Vec<Cuboid> {
    let mut roots: Vec<Cuboid> = Vec::new();
    for cuboid in cuboids.sorted_by_key(|cuboid| (Reverse(cuboid.level()), *cuboid)) {
        if !roots.iter().any(|root| root.covers(cuboid)) {
            roots.push(cuboid);
        }
    }
    roots
}

/// The sets of dimensions whose values tell a row's segment.
fn telling(base: &BaseTable) -> Result<Vec<Cuboid>> {
    let table = &base.table;
    if table.files.iter().any(|file| file.shadows) {
        return Ok(Vec::new());
    }
    let dimensions = partitions(&table.spec, &table.sources).into_iter().filter_map(|own| {
        let field = table.columns.iter().position(|column| *column == own.column)?;
        Some((base.model.dimension_of(field)?, own.values))
    });
    let segments = table.segments.iter().enumerate();
    let segments: HashMap<_, _> =
        segments.flat_map(|(n, own)| own.sources.iter().map(move |url| (url, n))).collect();
    let mut telling = Vec::new();
    // Each more would double the sets to try.
    for set in dimensions.take(4).powerset().skip(1) {
        let mut seen = HashSet::new();
        for (position, source) in table.sources.iter().enumerate() {
            let values = set.iter().map(|(_, values)| ScalarValue::try_from_array(values, position));
            let values: Vec<_> = values.try_collect()?;
            seen.extend(segments.get(&source.url).map(|segment| (values, *segment)));
        }
        if seen.iter().map(|(values, _)| values).all_unique() {
            telling.push(set.iter().map(|(dimension, _)| *dimension).collect());
        }
    }
    Ok(telling)
}

/// What there is to go by.
pub(super) struct Facts<'a> {
    /// It has several segments.
    pub base: &'a BaseTable,
    /// The views that the next version has so far.
    pub views: &'a HashMap<Cuboid, View>,
    /// The cuboids that the last version had cut.
    pub were_cut: Vec<Cuboid>,
    pub rows: &'a dyn Fn(Cuboid) -> f64,
    /// Whether a cuboid can be had by segment without reading more.
    pub can_cut: &'a dyn Fn(Cuboid) -> bool,
}

#[derive(Default)]
pub(super) struct Cuts {
    pub views: Vec<Cuboid>,
    /// Cuboids to keep by segment beside the views.
    pub spares: Vec<Cuboid>,
}

impl Facts<'_> {
    pub fn cuts(&self, wanted: &[Cuboid]) -> Result<Cuts> {
        let (table, rows, telling) = (&self.base.table, self.rows, telling(self.base)?);
        let is_aligned = |cuboid: Cuboid| telling.iter().any(|dimensions| cuboid.covers(*dimensions));
        let is_worth_it = |cuboid: Cuboid| {
            let least = if self.were_cut.contains(&cuboid) { PIECE_CELLS / 4.0 } else { PIECE_CELLS };
            is_aligned(cuboid)
                && rows(cuboid) >= least * table.segments.len() as f64
                && (self.can_cut)(cuboid)
        };
        let views = wanted.iter().copied().filter(|cuboid| match self.views.get(cuboid) {
            Some(view) => !view.pieces.is_empty(),
            None => is_worth_it(*cuboid),
        });
        let views = views.sorted_by_key(|cuboid| (Reverse(rows(*cuboid) as u64), *cuboid));
        let views = views.take(MOST_CUT_VIEWS).collect_vec();

        let cells = |cuboid: Cuboid| match is_aligned(cuboid) {
            true => rows(cuboid),
            false => table.segments.iter().map(|segment| rows(cuboid).min(segment.totals.rows as f64)).sum(),
        };
        let mut spares = roots(wanted.iter().copied().filter(|cuboid| !views.contains(cuboid)));
        spares.retain(|root| {
            let is_near = |view: &Cuboid| view.covers(*root) && rows(*view) <= DETOUR * cells(*root);
            self.were_cut.contains(root) || !views.iter().any(is_near)
        });
        if spares.len() > MOST_SPARES {
            spares = vec![spares.iter().fold(Cuboid::APEX, |all, root| all | *root)];
            spares.retain(|union| !views.contains(union));
        }
        let room = FEW_CELLS.max(table.totals.rows as f64 / 2.0);
        if spares.iter().map(|spare| cells(*spare)).sum::<f64>() > room
            || !spares.iter().all(|c| (self.can_cut)(*c))
        {
            spares.clear();
        }
        Ok(Cuts { views, spares })
    }
}

/// Those of the `cut` cuboids that must be kept beside the `views`, so that each view can be merged from one.
pub(super) fn spares(views: &HashMap<Cuboid, View>, cut: &HashMap<Cuboid, View>) -> Vec<View> {
    let is_cut_view = |cuboid: &Cuboid| views.get(cuboid).is_some_and(View::is_cut);
    let nearest = |root: Cuboid| {
        let covering = cut.iter().filter(|(cuboid, _)| cuboid.covers(root));
        covering.min_by_key(|(cuboid, cells)| (cells.rows, cuboid.level(), **cuboid))
    };
    let needed =
        roots(views.keys().copied().filter(|cuboid| !is_cut_view(cuboid))).into_iter().filter_map(nearest);
    let needed = needed.filter(|(cuboid, _)| !is_cut_view(cuboid)).sorted_by_key(|(cuboid, _)| **cuboid);
    needed
        .dedup_by(|a, b| a.0 == b.0)
        .map(|(_, cells)| View { name: String::new(), ..cells.clone() })
        .collect()
}
