//! Has a table's text files converted to Parquet, on all tasks at once.
//!
//! A hundred files of a day each are shared out whole. One file of a hundred days is cut into splits, and takes
//! rounds: its head first, then all other splits, and then any that its [`Chain`] finds to have guessed wrong.

use std::collections::BTreeMap;

use graphcube_error::{Error, Result};
use graphcube_executor::operators::Convert;
use graphcube_executor::plan::{OperatorExec, share_out, tasks};
use graphcube_proto::{self as proto, ConvertTask, Written};
use graphcube_sources::read::Settings;
use graphcube_sources::read::splits::{Chain, Split, can_be_split};
use graphcube_store::manifest::Source;
use itertools::Itertools;

use super::jobs::{Jobs, Reports};
use crate::runner::Cargo;

/// The position of a source, and the split of it to read with that split's number. `None` is the whole source.
type Piece = (usize, Option<(usize, Split)>);

pub(super) struct Conversion<'a> {
    pub jobs: &'a Jobs<'a>,
    pub table: &'a str,
    pub sources: &'a [Source],
    pub settings: Settings,
}

impl Conversion<'_> {
    /// The files made of the sources at these positions, in the order of their rows.
    pub async fn run(&self, positions: &[usize]) -> Result<Vec<Written>> {
        let total = positions.iter().map(|position| self.sources[*position].bytes()).sum();
        let (mut chains, mut whole, mut files) = (BTreeMap::new(), Vec::new(), Vec::new());
        for &position in positions {
            let source = &self.sources[position];
            match Chain::new(source.size, total, self.jobs.slots.tasks) {
                Some(chain) if can_be_split(self.jobs.storage(), source, &self.settings).await? => {
                    chains.insert(position, chain);
                }
                _ => whole.push((position, None)),
            }
        }
        loop {
            // Whole files wait for the heads, so that they are shared out with the bulk of the splits.
            let mut pieces =
                if chains.values().all(Chain::has_begun) { std::mem::take(&mut whole) } else { Vec::new() };
            for (position, chain) in &chains {
                pieces.extend(chain.pending()?.into_iter().map(|split| (*position, Some(split))));
            }
            if pieces.is_empty() {
                break;
            }
            let Reports { written, splits, .. } = self.round(&pieces).await?;
            let mut written = written.into_iter().into_group_map_by(|file| file.source);
            for (task, (position, split)) in (0..).zip(pieces) {
                let own = written
                    .remove(&task)
                    .into_iter()
                    .flatten()
                    .sorted_by_key(|file| (file.first_row, file.rows));
                let own = own.map(|file| Written { source: position as u32, ..file }).collect_vec();
                let outcome = splits.iter().find(|report| report.task == task);
                match (split, chains.get_mut(&position), outcome) {
                    (None, ..) => files.extend(own),
                    (Some((number, _)), Some(chain), Some(report)) => {
                        chain.record(number, serde_json::from_str(&report.outcome)?, own)
                    }
                    _ => return Err(Error::internal("a task did not report how its split ended")),
                }
            }
        }
        for chain in chains.into_values() {
            let mut first_row = 0;
            for (outcome, own) in chain.finish() {
                outcome.warnings.into_iter().for_each(|warning| self.jobs.warn(warning));
                for file in own {
                    let rows = file.rows;
                    files.push(Written { first_row, ..file });
                    first_row += rows;
                }
            }
        }
        files.sort_by_key(|file| (file.source, file.first_row));
        Ok(files)
    }

    /// One job. Its reports name each piece by its position in `pieces`.
    async fn round(&self, pieces: &[Piece]) -> Result<Reports> {
        let jobs = self.jobs;
        let task = |((position, split), task): (&Piece, u32)| {
            let (source, split) = (&self.sources[*position], split.as_ref().map(|(_, split)| split));
            let bytes = split.map_or(source.bytes(), Split::bytes);
            let (file, split) =
                (serde_json::to_string(source)?, split.map(serde_json::to_string).transpose()?);
            Ok::<_, Error>(ConvertTask { file, source: task, split, bytes })
        };
        let all: Vec<_> = pieces.iter().zip(0..).map(task).try_collect()?;
        jobs.stage(format!("reading {}", self.table), all.iter().map(|task| task.bytes).sum());
        let shares = share_out(all, jobs.slots.tasks, |task| task.bytes + 1);
        let convert = proto::Convert {
            folder: jobs.folder.to_string(),
            settings: serde_json::to_string(&self.settings)?,
            memory: jobs.slots.memory,
        };
        let plan =
            OperatorExec::plan(Convert::new(convert, jobs.storage().clone()), tasks(shares)?, Vec::new());
        let identity = format!("convert {} {}", self.table, serde_json::to_string(pieces)?);
        jobs.run(identity.as_bytes(), plan, Cargo::Rows).await
    }
}
