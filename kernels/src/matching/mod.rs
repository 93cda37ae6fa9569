//! Matches a pattern on arrays of ordinals, by the steps that the planner has put in order.
//!
//! An *ordinal* is the position of a vertex among the rows of its label. An edge is then two small numbers, its
//! [`links`], and whatever is known of each vertex is an array. To count the paths `(a)-->(b)-->(c)`:
//!
//! ```text
//! edges        0→1  0→2  1→2  2→0
//! one pass     out[source] += 1            out   = [2, 1, 1]
//! another      paths += out[target]        paths = 1 + 1 + 1 + 2
//! ```
//!
//! Each pass is a `pipeline`, which ends in a `sink`. What it makes is a [`Relation`] like those it reads, so trees,
//! cycles and groups are all the same few moves. Filters never get here: a [`Domain`] has left out what fails them.

mod chunk;
mod columns;
mod domain;
mod hashed;
mod index;
pub mod links;
mod meet;
mod memory;
mod pipeline;
mod relation;
mod sink;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use arrow_buffer::BooleanBuffer;
pub use columns::{Column, ColumnBuilder, Profiles};
pub use domain::Domain;
use graphcube_error::{Error, Result};
use graphcube_planner::pattern::order::Program;
pub use memory::{Held, Memory, Pool};
use rayon::prelude::*;
pub use relation::{Amounts, Relation, Rows};
use tokio_util::sync::CancellationToken;

use self::pipeline::Pipeline;
use crate::cells::States;

type Passes<'a> = Box<dyn Fn([&[u32]; 2]) -> Result<BooleanBuffer> + Sync + 'a>;

/// A condition on two variables.
pub struct Test<'a> {
    pub variables: [usize; 2],
    pub passes: Passes<'a>,
}

pub struct Matching<'a> {
    /// How many values each variable has.
    pub sizes: Vec<usize>,
    /// Each with the variable of each of its columns.
    pub factors: Vec<(Arc<Relation>, Vec<usize>)>,
    pub tests: Vec<Test<'a>>,
    /// Each match is wanted as a row, so grouping would only hold the first ones back.
    pub lists: bool,
    pub memory: Memory,
    /// What each thread may use to group rows, beside `memory`.
    pub buffer_bytes: usize,
    pub stop: CancellationToken,
}

/// Some rows of the result. Several may agree on all variables, and are then to be added up.
pub struct Found {
    /// By variable. Those that are no outputs are empty.
    pub columns: Vec<Vec<u32>>,
    pub weights: Vec<i64>,
    /// By their position.
    pub states: Vec<States>,
    /// These matches are to be taken away.
    pub is_subtracted: bool,
}

impl Matching<'_> {
    fn check_stop(&self) -> Result<()> {
        if self.stop.is_cancelled() {
            Err(Error::Unavailable("the query was cancelled".to_owned()))
        } else {
            Ok(())
        }
    }

    /// Runs on the threads of the current pool. If memory runs out, it does so before anything is emitted.
    pub fn run(&self, program: &Program, emit: &(dyn Fn(Found) -> Result<()> + Sync)) -> Result<()> {
        let ready = program
            .terms
            .par_iter()
            .map(|(last, _)| Pipeline::new(self, last, !self.lists))
            .collect::<Result<Vec<_>>>()?;
        ready.into_par_iter().zip(&program.terms).try_for_each(|(pipeline, (last, is_subtracted))| {
            let emit = |kept: Vec<Vec<u32>>, amounts: Vec<States>| {
                let (mut columns, mut amounts) = (vec![Vec::new(); self.sizes.len()], amounts.into_iter());
                last.kept.iter().zip(kept).for_each(|(variable, column)| columns[*variable] = column);
                let Some(States::Narrow(weights)) = amounts.next() else {
                    return Err(Error::internal("matches without weights"));
                };
                let mut states = vec![States::Zero; amounts.len()];
                pipeline.target.slots().zip(amounts).for_each(|(slot, own)| states[slot] = own);
                emit(Found { columns, weights, states, is_subtracted: *is_subtracted })
            };
            pipeline.target.finish(pipeline.run(Some(&emit))?, &emit)
        })
    }
}
