//! The views that a measure such as `count(DISTINCT caller)` asks for.
//!
//! The set of a cell's callers can be a thousand times as large as its other states. If every view of the table held
//! it, few would fit the budget. So sets go into views of their own, those of the table as a pattern, and declaring the
//! measure only adds demand for them.

use crate::lattice::Cuboid;
use crate::measure::{Measure, StateKind};
use crate::model::Model;
use crate::pattern::{PatternCuboid, Tally};

/// Of the finest cuboid, and of all the coarse ones together. A logged query weighs 1.
const WEIGHT: f64 = 0.1;

/// The cuboids with the sets of a table's measures, and their weights. Each has the table's other measures too.
pub fn with_sets(model: &Model) -> Vec<(PatternCuboid, f64)> {
    let tallies = |measure: &Measure| {
        let field = model.fields.iter().position(|field| Some(&field.name) == measure.column.as_ref())?;
        // The cells of a dimension are its distinct values already.
        let is_needed =
            move |kind: &StateKind| *kind != StateKind::Set || model.dimension_of(field).is_none();
        let kinds = measure.function.tallies().into_iter().filter(is_needed);
        Some(kinds.map(move |kind| Tally { of: model.property(field, 0, 0), kind }))
    };
    let tallies: Vec<_> = model.measures.iter().filter_map(tallies).flatten().collect();
    if !tallies.iter().any(|tally| tally.kind == StateKind::Set) {
        return Vec::new();
    }
    let coarse: Vec<_> = model.lattice.drill_downs(Cuboid::APEX).chain([Cuboid::APEX]).collect();
    let weighted = coarse.iter().map(|cuboid| (*cuboid, WEIGHT / coarse.len() as f64));
    let of_pattern = |(cuboid, weight)| {
        let dimensions = model.fields_of(cuboid).into_iter().map(|field| model.property(field, 0, 0));
        (PatternCuboid::new(model.pattern(), dimensions, tallies.clone()), weight)
    };
    weighted.chain([(model.lattice.finest(), WEIGHT)]).map(of_pattern).collect()
}
