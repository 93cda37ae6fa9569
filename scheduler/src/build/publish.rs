//! Runs a build in [rounds](Round), each under a lease, until one has published what it prepared.
//!
//! | A round ends with | The build |
//! |---|---|
//! | Another build's version in its place | Begins again on that one, and lists the sources anew. |
//! | Damage in a file of the last version | Begins again, without that file. |
//! | Damage in its own files | Begins again with an empty folder, once. |
//! | An outage | Fails, and leaves its finished jobs for the next build. |
//! | Any other failure, or a cancellation | Fails, and removes its files. |

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_store::gc::new_build_id;
use graphcube_store::manifest::Manifest;
use graphcube_store::publish::Publish;
use graphcube_store::storage::{briefly, show};
use tokio_util::sync::CancellationToken;

use super::round::{Outset, Round};
use super::{Build, CANCELLED, Event, Mode, Summary, journal};

const MOST_ROUNDS: usize = 12;

/// What the rounds so far have taught.
#[derive(Default)]
struct Lessons {
    /// Paths of the last version's files that could not be read.
    suspects: Vec<String>,
    /// No finished job is to be trusted.
    afresh: bool,
    /// The commit that the first round began on.
    first_base: Option<Option<String>>,
}

/// Files that are kept for the next build would leave such a disk full.
fn is_outage(error: &Error) -> bool {
    let is_full =
        |reason: &str| ["No space left", "quota exceeded"].iter().any(|words| reason.contains(words));
    matches!(error, Error::Unavailable(reason) if reason != CANCELLED && !is_full(reason))
}

async fn unless_cancelled<T>(cancel: &CancellationToken, work: impl Future<Output = Result<T>>) -> Result<T> {
    let outcome = cancel.run_until_cancelled(work).await;
    outcome.unwrap_or_else(|| Err(Error::Unavailable(CANCELLED.to_owned())))
}

impl Build {
    pub async fn run(&self, cancel: &CancellationToken) -> Result<Summary> {
        let (began, mut lessons, mut build) = (Instant::now(), Lessons::default(), self.clone());
        for _ in 0..MOST_ROUNDS {
            if let Some(summary) = Box::pin(build.run_round(began, &mut lessons, cancel)).await? {
                return Ok(Summary { seconds: began.elapsed().as_secs_f64(), ..summary });
            }
            // A folder belongs to one round, so that no task of an earlier one writes into it.
            build.id = new_build_id();
        }
        Err(self.project.store.crowded())
    }

    /// `None` if another round is due.
    async fn run_round(
        &self,
        began: Instant,
        lessons: &mut Lessons,
        cancel: &CancellationToken,
    ) -> Result<Option<Summary>> {
        let store = &self.project.store;
        let begin = async {
            let (base, log) = futures::join!(store.begin(&self.id, &lessons.suspects), store.query_log());
            base.map(|base| (base, log))
        };
        let (mut base, log) = unless_cancelled(cancel, Box::pin(begin)).await?;
        let prepared = async {
            let mut outset = Outset::new(self, &mut base, log)?;
            outset.unfinished.take_if(|_| lessons.afresh);
            self.check_definitions(outset.last.as_ref(), lessons)?;
            // An earlier run under this id got as far as publishing, so versions may name the files in its folder.
            let is_spent = base.files.keys().any(|path| path.starts_with(&self.id))
                && outset.unfinished.as_ref() != Some(&self.id)
                && outset.last.as_ref().is_none_or(|last| last.commit != self.id);
            if is_spent {
                return Ok(None);
            }
            let build = Self { round: Arc::new(Round::new(outset)), ..self.clone() };
            match unless_cancelled(cancel, Box::pin(build.prepare())).await {
                Ok(prepared) => Ok(Some(build.with_repairs(prepared))),
                Err(error) => build.recover(error, lessons).await.map(|()| None),
            }
        };
        let (manifest, summary) = match prepared.await {
            Ok(Some((manifest, summary))) if manifest.version == 0 => (manifest, summary),
            other => {
                base.lease.release().await;
                return other.map(|prepared| prepared.map(|(_, summary)| summary));
            }
        };
        let effort = Some(summary.effort(began.elapsed(), &self.project.spec.checks));
        let outcome = match store.publish(Manifest { effort, ..manifest }, base.head.as_ref()).await {
            Ok(Publish::Done(version)) => Some(Summary { version, ..summary }),
            Ok(Publish::Lost) => {
                (self.watcher)(Event::Note(
                    "another version was published meanwhile; going on from that".to_owned(),
                ));
                briefly(store.storage.delete_all(&store.build_folder(&self.id))).await;
                None
            }
            Err(error) => {
                base.lease.abandon();
                return Err(error);
            }
        };
        base.lease.release().await;
        Ok(outcome)
    }

    /// A slow build must not take back a change of the spec, any more than rows.
    fn check_definitions(&self, last: Option<&Manifest>, lessons: &mut Lessons) -> Result<()> {
        let commit = last.map(|last| last.commit.clone());
        let is_newer = *lessons.first_base.get_or_insert_with(|| commit.clone()) != commit;
        if let Some(last) = last.filter(|last| is_newer && !last.follows(&self.project.spec)) {
            refuse!(
                "version {} was published during this build, from other table definitions; build again to replace it",
                last.version
            );
        }
        Ok(())
    }

    /// If only a view that nothing asks for was damaged, the rest is unchanged, and is published without it.
    fn with_repairs(&self, (manifest, summary): (Manifest, Summary)) -> (Manifest, Summary) {
        if manifest.version == 0 || !self.round.outset.as_ref().is_some_and(|outset| outset.repairs) {
            return (manifest, summary);
        }
        (
            Manifest { version: 0, commit: self.id.clone(), restores: None, ..manifest },
            Summary { mode: Mode::Incremental, ..summary },
        )
    }

    /// Cleans up after a round that failed, and passes its error on unless another round may do better.
    async fn recover(&self, error: Error, lessons: &mut Lessons) -> Result<()> {
        let previous = self.round.outset.as_ref().and_then(|outset| outset.previous.as_ref());
        match previous.and_then(|previous| self.project.store.blamed(previous, &error)) {
            Some(file) if !lessons.suspects.contains(&file.path) => lessons.suspects.push(file.path.clone()),
            None if matches!(error, Error::Corrupt { .. }) && !lessons.afresh => {
                (self.watcher)(Event::Warning(format!("starting over, since {error}")));
                lessons.afresh = true;
            }
            _ if is_outage(&error) && self.round.has_written.load(Relaxed) => {
                // The next build runs whatever jobs it cannot find.
                self.round.park().await.ok();
                return Err(error);
            }
            _ => {
                self.discard().await;
                return Err(error);
            }
        }
        self.discard().await;
        Ok(())
    }

    /// Removes what this round wrote. Whatever stays is left to `gc`.
    pub(super) async fn discard(&self) {
        let store = &self.project.store;
        let resumes = self.round.outset.as_ref().is_some_and(|own| own.unfinished.as_ref() == Some(&self.id));
        if self.round.has_written.load(Relaxed) || resumes {
            briefly(store.storage.delete(&journal::marker(self, &self.id))).await;
            briefly(store.storage.delete_all(&store.build_folder(&self.id))).await;
        }
    }

    /// The last version, as far as it can be built on.
    pub(super) async fn previous(&self) -> Result<Option<Manifest>> {
        match &self.round.outset {
            Some(outset) => Ok(outset.previous.clone()),
            None => self.project.store.latest().await,
        }
    }

    /// The last version that can be read, whether or not the build goes on from it.
    pub(super) fn last_intact(&self) -> Option<&Manifest> {
        self.round.outset.as_ref()?.last.as_ref()
    }

    /// Removes scratch files, views that did not fit, and the files of tasks that were run twice.
    /// On the way it makes sure that `gc` spares every file that the manifest names, and that this process sees them.
    pub(super) async fn remove_leftovers(&self, manifest: &Manifest) -> Result<()> {
        let (store, own) = (&self.project.store, format!("data/{}/", self.id));
        let carried: HashSet<_> =
            self.last_intact().into_iter().flat_map(Manifest::stored_files).map(|file| &file.path).collect();
        let stray = manifest
            .stored_files()
            .find(|file| !file.path.starts_with(&own) && !carried.contains(&file.path));
        if let Some(stray) = stray {
            let reason = "it belongs to a build that was not published".to_owned();
            return Err(Error::Corrupt { file: show(&store.url(&stray.path)), reason });
        }
        // From here on no build may take this one up, or take it for one that failed.
        store.storage.delete(&journal::marker(self, &self.id)).await?;
        store.remove_leftovers(manifest).await
    }
}
