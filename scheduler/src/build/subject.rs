//! What a set of views is of, in the terms that rolling up and writing them need.
//!
//! The calls by (city, kind), and the matches of caller→friend by (city, age), are both cells with a key and some states.
//! From here on a build no longer asks whether they came from a table or from a pattern.

use graphcube_catalog::table::BaseTable;
use graphcube_error::{Error, Result};
use graphcube_planner::lattice::Cuboid;
use graphcube_proto as proto;
use graphcube_store::manifest::Column;
use itertools::Itertools;

use super::{states, tag};

pub(super) struct Subject {
    /// For messages.
    pub name: String,
    /// Its rows, or its matches.
    pub rows: u64,
    /// Per dimension, its one or two columns, each with its number in the tasks' legends.
    pub dimensions: Vec<Vec<(u32, Column)>>,
    /// The dimensions with which keys must start.
    pub leading: Vec<usize>,
    /// What a cell holds.
    pub states: Vec<proto::State>,
    /// The columns that views may have beside their dimensions, each with its position among the `states`.
    pub stored: Vec<(usize, Column)>,
}

impl Subject {
    pub fn of_table(base: &BaseTable) -> Result<Self> {
        let (model, all) = (&base.model, base.model.states());
        let column = |field: &usize| {
            let data_type = base.schema.field(*field).data_type().clone();
            (*field as u32, Column { name: model.fields[*field].name.clone(), data_type })
        };
        let stored = base.table.states.iter().unique_by(|kept| &kept.stored.name).map(|kept| {
            let unknown = || Error::internal(format!("no measure has the state `{}`", kept.stored.name));
            Ok((all.iter().position(|state| *state == kept.state).ok_or_else(unknown)?, kept.stored.clone()))
        });
        Ok(Self {
            name: base.name().to_owned(),
            rows: base.table.totals.rows,
            dimensions: model.dimensions.iter().map(|own| own.fields.iter().map(column).collect()).collect(),
            leading: tag::leading(base),
            states: states::to_proto(base, &base.table.totals, |_| Vec::new())?,
            stored: stored.collect::<Result<_>>()?,
        })
    }

    pub fn columns(&self, cuboid: Cuboid) -> impl Iterator<Item = &(u32, Column)> {
        cuboid.dimensions().flat_map(|dimension| &self.dimensions[dimension])
    }
}
