//! Reads the states that a plan carries as protobuf into the [`Recipe`]s by which kernels compute them.

use graphcube_error::{Error, Result};
use graphcube_kernels::cells::stored::Recipe;
use graphcube_planner::measure::StateKind;
use graphcube_proto::State;

pub fn recipes(states: &[State]) -> Result<Vec<Recipe>> {
    let recipe = |state: &State| {
        Ok(Recipe {
            kind: StateKind::named(&state.kind)
                .ok_or_else(|| Error::internal(format!("a state of the unknown kind `{}`", state.kind)))?,
            counts_rows: state.counts_rows,
            measured: state.r#type.parse()?,
            inputs: state.inputs.iter().map(|input| *input as usize).collect(),
            nonloop: state.nonloop,
            missing: state.missing as usize,
            wide: state.wide,
        })
    };
    states.iter().map(recipe).collect()
}
