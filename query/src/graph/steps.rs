//! Steps along hierarchies: from `city` up to `country`, or from `country` down to `country, city`.

use graphcube_error::Result;
use graphcube_planner::model::Model;
use graphcube_planner::{names, refuse};
use itertools::Itertools;

use super::request::Choice;

/// The finer and the coarser column of each step of a table's hierarchies.
fn steps(model: &Model) -> impl Iterator<Item = (usize, usize)> {
    model.spec.hierarchies.iter().flat_map(|levels| {
        levels.iter().filter_map(|level| names::find(level, &model.columns())).tuple_windows()
    })
}

/// Each of the `found` columns gives way to its coarser level, or just goes if it has none.
pub(super) fn roll_up(choices: &mut [Choice], name: &str, found: &[(usize, usize)]) -> Result<()> {
    let mut any = false;
    for &(table, column) in found {
        let Choice { table, columns, .. } = &mut choices[table];
        let coarser = steps(&table.model).find(|(fine, _)| *fine == column).map(|(_, coarse)| coarse);
        for side in columns {
            any |= side.contains(&column);
            *side = side
                .iter()
                .filter_map(|own| if *own == column { coarser } else { Some(*own) })
                .unique()
                .collect();
        }
    }
    if !any {
        refuse!("the graph is not grouped by `{name}`, so that cannot roll up; group by it first");
    }
    Ok(())
}

/// Adds the next finer level that the graph lacks. Below a label's finest level are its vertices.
pub(super) fn drill_down(choices: &mut [Choice], name: &str, found: &[(usize, usize)]) -> Result<()> {
    let mut any = false;
    for &(table, column) in found {
        let Choice { table, columns, .. } = &mut choices[table];
        let finer =
            |level: &usize| steps(&table.model).find(|(_, coarse)| coarse == level).map(|(fine, _)| fine);
        let levels = std::iter::successors(Some(column), finer).take(table.model.fields.len());
        let levels = levels.chain(table.is_label().then(|| table.model.keys[0])).collect_vec();
        let named = columns.each_ref().map(|side| side.contains(&column));
        for side in (0..2).filter(|side| named[*side] || (*side == 0 && !named[1])) {
            let next = levels.iter().copied().find(|level| !columns[side].contains(level));
            any |= next.is_some();
            columns[side].extend(next);
        }
    }
    if !any {
        refuse!("`{name}` has no finer level; add one to `hierarchies`, or group by another dimension");
    }
    Ok(())
}
