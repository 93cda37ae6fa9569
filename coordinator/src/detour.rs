//! Takes a query around a damaged view.
//!
//! A view never changes an answer, so one that cannot be read costs only time. If `calls_by_kind` fails its checksum,
//! the reader warns, leaves a note for the next build, and plans the query again as if that view did not exist. It may
//! then use `calls_by_kind_year`, or the base table. Damage to the rows of a base table has no way around.

use std::sync::Arc;

use graphcube_error::{Error, Result};
use graphcube_query::snapshot::Snapshot;
use graphcube_store::damage::Damaged;
use graphcube_store::storage::{briefly, show};

use crate::reader::Reader;

/// After so many damaged views, the others are probably no better.
const MOST_DETOURS: usize = 3;

/// What a reader has found.
#[derive(Default)]
pub(crate) struct Findings {
    pub damaged: Damaged,
    /// The version without what is damaged, if the reader's own snapshot has some of that.
    pub mended: Option<Arc<Snapshot>>,
    /// Of a file that some queries cannot do without.
    pub beyond_help: Option<Error>,
}

impl Reader {
    /// Takes note of what is `damaged`, and opens the version without it.
    pub(crate) fn avoid(&self, damaged: Damaged) -> Result<()> {
        let mut findings = self.findings.lock();
        findings.damaged.extend(damaged);
        let (store, rest) = (&self.cube.project.store, self.manifest.without_derived(&findings.damaged));
        findings.beyond_help = rest.stored_files().find_map(|file| {
            let reason = findings.damaged.get(&file.path)?.clone();
            Some(Error::Corrupt { file: show(&store.url(&file.path)), reason })
        });
        findings.mended = Some(Snapshot::open(&self.cube.shared, &rest)?.into());
        Ok(())
    }

    /// Takes note of `error` if it tells of damage to this version. Returns whether there is a way around that.
    pub(crate) async fn can_avoid(&self, error: &Error) -> bool {
        let store = &self.cube.project.store;
        let (Some(file), Error::Corrupt { file: shown, reason }) =
            (store.blamed(&self.manifest, error), error)
        else {
            return false;
        };
        let found = Damaged::from([(file.path.clone(), reason.clone())]);
        let is_derived =
            self.manifest.without_derived(&found).stored_files().all(|other| other.path != file.path);
        if self.findings.lock().damaged.contains_key(&file.path) {
            return is_derived;
        }
        // Files seldom go missing alone, and one listing finds them all.
        let others = briefly(store.inspect(Some(&self.manifest), &[])).await.unwrap_or_default().1;
        store.note_damage(file).await;
        if is_derived {
            self.cube.warn(format!(
                "{shown} is damaged ({reason}), so queries take another route; `graphcube build` repairs it"
            ));
        }
        self.avoid(others.into_iter().chain(found).collect()).is_ok() && is_derived
    }

    /// For a query that can be parsed again. `attempt` gets the snapshot to use in place of the reader's, if there is
    /// one, and whether to use views.
    pub(crate) async fn around_damage<T, F: Future<Output = Result<T>>>(
        &self,
        use_views: bool,
        attempt: impl Fn(Option<Arc<Snapshot>>, bool) -> F,
    ) -> Result<T> {
        let mut detours = 0;
        loop {
            let mended = self.findings.lock().mended.clone();
            let error = match Box::pin(attempt(mended, use_views && detours < MOST_DETOURS)).await {
                Err(error) => error,
                done => return done,
            };
            if !self.can_avoid(&error).await || detours == MOST_DETOURS {
                return Err(error);
            }
            detours += 1;
        }
    }

    /// For one that was parsed against the reader's own snapshot, and so can only fall back on the base tables.
    pub(crate) async fn or_without_views<T, F: Future<Output = Result<T>>>(
        &self,
        use_views: bool,
        attempt: impl Fn(bool) -> F,
    ) -> Result<T> {
        let error = match Box::pin(attempt(use_views)).await {
            Err(error) => error,
            done => return done,
        };
        if self.can_avoid(&error).await && use_views { Box::pin(attempt(false)).await } else { Err(error) }
    }
}
