//! "Can this view answer?" and, apart from it, "which is cheapest?"

use std::collections::BTreeSet;

use crate::lattice::Cuboid;
use crate::measure::State;
use crate::model::Model;
use crate::names;

/// What an aggregate reads of a table.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Need {
    /// Flat columns that it groups or filters by.
    pub fields: BTreeSet<usize>,
    pub states: BTreeSet<State>,
}

/// Why a view cannot answer.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Unfit {
    #[error("`{0}` is not a dimension")]
    NotADimension(String),
    #[error("no measure keeps `{0}`")]
    NotKept(String),
    #[error("lacks {}", names::list(.0))]
    Lacks(Vec<String>),
}

/// The coarsest cuboid that could answer, in a table whose views keep the states for which `kept` holds.
pub fn required(model: &Model, kept: impl Fn(&State) -> bool, need: &Need) -> Result<Cuboid, Unfit> {
    if let Some(state) = need.states.iter().find(|state| !kept(state)) {
        return Err(Unfit::NotKept(state.name()));
    }
    let dimension = |&field| {
        model.dimension_of(field).ok_or_else(|| Unfit::NotADimension(model.fields[field].name.clone()))
    };
    need.fields.iter().map(dimension).collect()
}

pub fn can_answer(model: &Model, view: Cuboid, required: Cuboid) -> Result<(), Unfit> {
    if view.covers(required) { Ok(()) } else { Err(Unfit::Lacks(model.names_of(required - view))) }
}

/// The position of the view with the fewest rows among those that cover `required`.
/// Ties go to fewer dimensions, then to the first.
pub fn cheapest(views: impl IntoIterator<Item = (Cuboid, u64)>, required: Cuboid) -> Option<usize> {
    let covering = views.into_iter().enumerate().filter(|(_, (cuboid, _))| cuboid.covers(required));
    covering.min_by_key(|(_, (cuboid, rows))| (*rows, cuboid.level())).map(|(position, _)| position)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_smallest_covering_view_wins() {
        let views = [(Cuboid(0b111), 40), (Cuboid(0b011), 40), (Cuboid(0b100), 2)];
        assert_eq!(cheapest(views, Cuboid(0b001)), Some(1));
        assert_eq!(cheapest(views, Cuboid::APEX), Some(2));
        assert_eq!(cheapest(views, Cuboid(0b1000)), None);
    }
}
