//! Has a table's text files converted to Parquet, on all tasks at once.
//!
//! A hundred files of a day each are shared out whole. One file of a hundred days is cut into splits, and takes
//! rounds: its head first, then all other splits, and then any that its [`Chain`] finds to have guessed wrong.

use std::collections::BTreeMap;

use graphcube_error::{Error, Result};
use graphcube_executor::operators::Convert;
use graphcube_executor::plan::{OperatorExec, Plan, share_out, tasks};
use graphcube_proto::{self as proto, ConvertTask, Written};
use graphcube_sources::read::Settings;
use graphcube_sources::read::splits::{Chain, Split, can_be_split};
use graphcube_store::lake::SourceList;
use graphcube_store::manifest::Source;
use graphcube_store::storage::{checksum, child, parse_url};
use itertools::Itertools;

use super::jobs::{Jobs, Reports, decode_reports};
use crate::runner::Cargo;

/// With fewer whole files than this for each task, reading some ahead would leave too little for the rest.
const FILES_PER_TASK: usize = 4;

/// The position of a source, and the split of it to read with that split's number. `None` is the whole source.
type Piece = (usize, Option<(usize, Split)>);

pub(super) struct Conversion<'a> {
    jobs: &'a Jobs<'a>,
    table: &'a str,
    sources: &'a [Source],
    settings: Settings,
    /// By the position of their source.
    chains: BTreeMap<usize, Chain<Vec<Written>>>,
    /// The sources that are still to be read whole, and the files of those that have been.
    whole: Vec<usize>,
    files: Vec<Written>,
}

/// One job. Its reports name each piece by its position in `pieces`.
pub(super) struct Round {
    pieces: Vec<Piece>,
    pub plan: Plan,
    pub identity: String,
    /// Where its tasks leave their reports, if they feed a scan.
    reports: Vec<String>,
}

impl<'a> Conversion<'a> {
    /// Of the sources at these positions.
    pub async fn new(
        jobs: &'a Jobs<'a>,
        table: &'a str,
        sources: &'a [Source],
        settings: Settings,
        positions: &[usize],
    ) -> Result<Self> {
        let total = positions.iter().map(|position| sources[*position].bytes()).sum();
        let (mut chains, mut whole) = (BTreeMap::new(), Vec::new());
        for &position in positions {
            match Chain::new(sources[position].size, total, jobs.slots.tasks) {
                Some(chain) if can_be_split(jobs.storage(), &sources[position], &settings).await? => {
                    chains.insert(position, chain);
                }
                _ => whole.push(position),
            }
        }
        Ok(Self { jobs, table, sources, settings, chains, whole, files: Vec::new() })
    }

    /// Converts a small share: the heads, or else a file for each task. Gives their files, and about how many rows
    /// the next round will have. `None` if there is no such share.
    pub async fn read_ahead(&mut self) -> Result<Option<(Vec<Written>, u64)>> {
        let (mut pieces, tasks) = (self.pending()?, self.jobs.slots.tasks);
        if self.chains.is_empty() {
            if pieces.len() < FILES_PER_TASK * tasks {
                return Ok(None);
            }
            pieces.truncate(tasks);
        }
        let read = self.bytes(&pieces);
        let files = self.run(pieces).await?;
        let rows_per_byte = files.iter().map(|file| file.rows).sum::<u64>() as f64 / read.max(1) as f64;
        Ok(Some((files, (rows_per_byte * self.bytes(&self.pending()?) as f64) as u64)))
    }

    /// The next round, with a plan that gives its files to a scan.
    pub fn feeding_round(&self) -> Result<Round> {
        self.round(self.pending()?, true)
    }

    /// Takes note of such a round, and gives its files. `None` if it was not run, as when a `where` is never true.
    pub async fn record_fed(&mut self, round: Round) -> Result<Option<Vec<Written>>> {
        let storage = self.jobs.storage();
        let left = round.reports.iter().map(|url| async move { storage.get(&parse_url(url)?).await });
        let left: Option<Vec<_>> = futures::future::try_join_all(left).await?.into_iter().collect();
        let Some(left) = left else { return Ok(None) };
        let reports = self.jobs.gather(decode_reports(&left.concat())?)?;
        self.record(round.pieces, reports).map(Some)
    }

    /// Converts the rest. Gives all files, in the order of their rows.
    pub async fn finish(mut self) -> Result<Vec<Written>> {
        while let pieces = self.pending()?
            && !pieces.is_empty()
        {
            self.run(pieces).await?;
        }
        for chain in self.chains.into_values() {
            let mut first_row = 0;
            for (outcome, own) in chain.finish() {
                outcome.warnings.into_iter().for_each(|warning| self.jobs.warn(warning));
                for file in own {
                    let rows = file.rows;
                    self.files.push(Written { first_row, ..file });
                    first_row += rows;
                }
            }
        }
        self.files.sort_by_key(|file| (file.source, file.first_row));
        Ok(self.files)
    }

    fn pending(&self) -> Result<Vec<Piece>> {
        // Whole files wait for the heads, so that they are shared out with the bulk of the splits.
        let whole = if self.chains.values().all(Chain::has_begun) { &self.whole[..] } else { &[] };
        let mut pieces = whole.iter().map(|position| (*position, None)).collect_vec();
        for (position, chain) in &self.chains {
            pieces.extend(chain.pending()?.into_iter().map(|split| (*position, Some(split))));
        }
        Ok(pieces)
    }

    fn bytes(&self, pieces: &[Piece]) -> u64 {
        let bytes = |(position, split): &Piece| match split {
            Some((_, split)) => split.bytes(),
            None => self.sources[*position].bytes(),
        };
        pieces.iter().map(bytes).sum()
    }

    async fn run(&mut self, pieces: Vec<Piece>) -> Result<Vec<Written>> {
        self.jobs.stage(format!("reading {}", self.table), self.bytes(&pieces));
        let round = self.round(pieces, false)?;
        let reports = self.jobs.run(round.identity.as_bytes(), round.plan, Cargo::Rows).await?;
        self.record(round.pieces, reports)
    }

    fn round(&self, pieces: Vec<Piece>, feeds: bool) -> Result<Round> {
        let (jobs, settings) = (self.jobs, serde_json::to_string(&self.settings)?);
        let identity = format!("convert {} {}", self.table, serde_json::to_string(&pieces)?);
        let task = |(piece @ (position, split), task): (&Piece, u32)| {
            Ok::<_, Error>(ConvertTask {
                file: serde_json::to_string(&self.sources[*position])?,
                source: task,
                split: split.as_ref().map(|(_, split)| serde_json::to_string(split)).transpose()?,
                bytes: self.bytes(std::slice::from_ref(piece)),
            })
        };
        let all: Vec<_> = pieces.iter().zip(0..).map(task).try_collect()?;
        let shares = share_out(all, jobs.slots.tasks, |task| task.bytes + 1);
        let name =
            checksum(serde_json::to_string(&(&identity, &settings, SourceList(self.sources)))?.as_bytes());
        let stem = child(&jobs.scratch(0)?, &format!("converted-{}", name.replace(':', "-"))).to_string();
        let reports = shares.iter().map(|share| Convert::reports_url(&stem, share[0].source)).collect();
        let convert = proto::Convert {
            folder: jobs.folder.to_string(),
            settings,
            memory: jobs.slots.memory / if feeds { 2 } else { 1 },
            reports: feeds.then_some(stem),
        };
        let plan =
            OperatorExec::plan(Convert::new(convert, jobs.storage().clone()), tasks(shares)?, Vec::new());
        Ok(Round { pieces, plan, identity, reports })
    }

    /// Gives the files of these pieces.
    fn record(
        &mut self,
        pieces: Vec<Piece>,
        Reports { written, splits, .. }: Reports,
    ) -> Result<Vec<Written>> {
        let (mut written, mut all) = (written.into_iter().into_group_map_by(|file| file.source), Vec::new());
        // A round takes the whole files from the front.
        self.whole.drain(..pieces.iter().filter(|(_, split)| split.is_none()).count());
        for (task, (position, split)) in (0..).zip(pieces) {
            let own =
                written.remove(&task).into_iter().flatten().sorted_by_key(|file| (file.first_row, file.rows));
            let own = own.map(|file| Written { source: position as u32, ..file }).collect_vec();
            all.extend_from_slice(&own);
            let outcome = splits.iter().find(|report| report.task == task);
            match (split, self.chains.get_mut(&position), outcome) {
                (None, ..) => self.files.extend(own),
                (Some((number, _)), Some(chain), Some(report)) => {
                    chain.record(number, serde_json::from_str(&report.outcome)?, own)
                }
                _ => return Err(Error::internal("a task did not report how its split ended")),
            }
        }
        Ok(all)
    }
}
