//! Adds a table's rows up while its text files are still being converted.
//!
//! A survey needs the types of the columns, which are certain only after the last row. So a little is converted
//! first, its types are taken as a guess, and the rest goes through both steps in one job:
//!
//! ```text
//! text ─► Convert ─► Scan ─► Aggregate ─► finest cells
//!            └─► Parquet files in the store
//! ```
//!
//! Those cells count only if the guess [holds](Early::holds_for). If `price` had integers at first and `2.5` later, they
//! are dropped, and the stored files are surveyed like any others. A guess can thus cost time, and never change a result.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::DataType;
use graphcube_catalog::table::{BaseTable, Tables};
use graphcube_error::{Error, Result};
use graphcube_planner::spec::Role;
use graphcube_proto::Aggregated;
use graphcube_store::manifest::{Column, RowFile, Table};
use itertools::Itertools;

use super::convert::Conversion;
use super::draft::open;
use super::jobs::Jobs;
use super::reshape::reshape;
use super::survey::Survey;
use super::tag::tagged_base;

/// A table of which nothing has been read yet.
#[derive(Clone, Copy)]
pub(super) struct Unread<'a> {
    pub table: &'a Table,
    pub earlier: &'a Tables,
    pub id_types: &'a [DataType],
}

/// The cells of some of a table's files.
pub(super) struct Early {
    guess: Arc<BaseTable>,
    /// The positions of the columns that went into them.
    columns: Vec<usize>,
    /// Their paths in the store.
    files: HashSet<String>,
    pub tasks: Vec<Aggregated>,
}

impl Unread<'_> {
    /// Whether the survey will read the converted files themselves, and not rows made from them.
    pub fn is_surveyed_as_converted(&self) -> bool {
        let spec = &self.table.spec;
        spec.query.is_none()
            && !spec.is_triples()
            && !matches!(spec.role, Role::Vertex { keep_first: true, .. })
    }

    /// Runs the next round of `conversion`, of about `rows` rows, as if the files had the columns `guessed`.
    ///
    /// What looks like bad data may come of the guess. Then the round is left undone, and the usual steps, which know
    /// the types and the lines, decide whether anything is wrong.
    pub async fn survey(
        self,
        jobs: &Jobs<'_>,
        conversion: &mut Conversion<'_>,
        guessed: Vec<Column>,
        rows: u64,
    ) -> Result<Option<Early>> {
        match self.try_survey(jobs, conversion, guessed, rows).await {
            Err(Error::Mistake(_) | Error::Limit(_) | Error::Corrupt { .. }) => Ok(None),
            outcome => outcome,
        }
    }

    async fn try_survey(
        self,
        jobs: &Jobs<'_>,
        conversion: &mut Conversion<'_>,
        guessed: Vec<Column>,
        rows: u64,
    ) -> Result<Option<Early>> {
        let mut table = Table { file_columns: guessed, ..self.table.clone() };
        reshape(jobs, &mut table, self.earlier, self.id_types).await?;
        if table.shaped {
            return Ok(None);
        }
        let guess = tagged_base(jobs.store, &open(jobs, table, self.earlier)?)?;
        let (survey, round) = (Survey::new(jobs, &guess, rows, None).await?, conversion.feeding_round()?);
        let columns = survey.columns.clone();
        jobs.stage(format!("reading and aggregating {}", guess.name()), rows);
        let reports = survey.run(guess.files()?.fed_by(round.plan.clone(), rows), &round.identity).await?;
        if reports.fault.is_some() {
            return Ok(None);
        }
        let Some(written) = conversion.record_fed(round).await? else { return Ok(None) };
        let files = written.iter().map(|file| jobs.store.path_of(&file.url)).try_collect()?;
        Ok(Some(Early { guess, columns, files, tasks: reports.aggregated }))
    }
}

impl Early {
    pub fn covers(&self, file: &RowFile) -> bool {
        file.stored.as_ref().is_some_and(|stored| self.files.contains(&stored.path))
    }

    /// Whether a survey of its files as part of the tagged `table` would give the same cells. It would not if some were replaced,
    /// or if a column that matters has turned out to have another type.
    pub fn holds_for(&self, table: &Table) -> bool {
        let spec = &table.spec;
        let expressions = spec.filter.iter().chain(spec.derive.values()).join(" ").to_lowercase();
        // A name with other characters may be spelled otherwise in SQL.
        let is_plain =
            |name: &str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_ ".contains(&byte));
        let matters = |position: usize, name: &str| {
            self.columns.contains(&position)
                || spec.key_columns().iter().any(|key| graphcube_planner::names::same(key, name))
                || (!expressions.is_empty()
                    && (!is_plain(name) || expressions.contains(&name.to_lowercase())))
        };
        let agree = |guessed: &[Column], found: &[Column]| {
            guessed.len() == found.len()
                && guessed.iter().zip(found).enumerate().all(|(position, (guessed, found))| {
                    guessed == found || (guessed.name == found.name && !matters(position, &found.name))
                })
        };
        agree(&self.guess.table.file_columns, &table.file_columns)
            && agree(&self.guess.table.columns, &table.columns)
            && table.files.iter().filter(|file| self.covers(file)).count() == self.files.len()
    }
}
