//! One try of a build, on one version. A build tries again if another publishes first, or if it meets damage.
//!
//! Damage is repaired by leaving it out. If a file of `calls` is damaged, the round goes on from a version that has no
//! `calls`, nor any table that is made from it, and so builds those as if they were new.

use std::collections::HashSet;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;

use graphcube_error::Result;
use graphcube_store::damage::Damaged;
use graphcube_store::log::QueryLog;
use graphcube_store::manifest::{Manifest, StoredFile};
use graphcube_store::publish::Base;
use graphcube_store::storage::show;

use super::scratch::Scratch;
use super::{Build, Event, journal, order};

/// What the driver knows and holds during one try. Whoever makes a [`Build`] gives it the default.
#[derive(Default)]
pub struct Round {
    /// Absent when only advice is asked for.
    pub(super) outset: Option<Outset>,
    scratch: OnceLock<Scratch>,
    /// Whether its folder may hold files.
    pub(super) has_written: AtomicBool,
}

pub(super) struct Outset {
    /// The newest version that can be read, as it was published.
    pub last: Option<Manifest>,
    /// What may be carried over.
    pub previous: Option<Manifest>,
    /// Whether a new version is due even if no source has changed.
    pub repairs: bool,
    pub log: QueryLog,
    /// The id of a build whose finished jobs can be used.
    pub unfinished: Option<String>,
}

impl Round {
    pub(super) fn new(outset: Outset) -> Self {
        Self { outset: Some(outset), ..Self::default() }
    }

    pub(super) fn scratch(&self, build: &Build) -> Result<&Scratch> {
        if let Some(scratch) = self.scratch.get() {
            return Ok(scratch);
        }
        let scratch = Scratch::new(build)?;
        Ok(self.scratch.get_or_init(|| scratch))
    }

    pub(super) async fn park(&self) -> Result<()> {
        match self.scratch.get() {
            Some(scratch) => scratch.park().await,
            None => Ok(()),
        }
    }
}

impl Outset {
    pub fn new(build: &Build, base: &mut Base, log: QueryLog) -> Result<Self> {
        let (store, last) = (&build.project.store, base.last.take());
        let warn = |warning| (build.watcher)(Event::Warning(warning));
        let newest = base.head.as_ref().map(|head| head.version);
        let (previous, repairs) = match (&last, newest) {
            (Some(last), _) if last.commit == build.id => (Some(last.clone()), false),
            _ if build.full => (None, false),
            (Some(last), Some(newest)) if last.version == newest => {
                if let Some((path, reason)) = base.damaged.first_key_value() {
                    let more = match base.damaged.len() - 1 {
                        0 => String::new(),
                        others => format!(", like {others} more"),
                    };
                    warn(format!(
                        "{} is damaged{more} ({reason}); building anew what it held",
                        show(&store.url(path))
                    ));
                }
                (without(build, last, &base.damaged)?, !base.damaged.is_empty())
            }
            (_, Some(newest)) => {
                warn(format!("the manifest of version {newest} is damaged; building everything anew"));
                (None, true)
            }
            (_, None) => (None, false),
        };
        Ok(Self { last, previous, repairs, log, unfinished: journal::unfinished(build, &base.files) })
    }
}

/// `last` without the tables and the views of patterns that have a damaged file, and without what follows from those.
fn without(build: &Build, last: &Manifest, damaged: &Damaged) -> Result<Option<Manifest>> {
    let (mut rest, is_damaged) = (last.clone(), |file: &StoredFile| damaged.contains_key(&file.path));
    let harmed = last.tables.iter().filter(|table| table.stored_files().any(is_damaged));
    let mut lost: HashSet<_> = harmed.map(|table| table.spec.name.as_str()).collect();
    if !lost.is_empty() {
        for (table, inputs) in order::by_dependency(&build.project.spec)? {
            if inputs.iter().any(|input| lost.contains(input)) {
                lost.insert(&table.name);
            }
        }
    }
    rest.tables.retain(|table| !lost.contains(table.spec.name.as_str()));
    rest.patterns.retain(|stored| {
        !stored.view.files.iter().any(is_damaged)
            && !stored.cuboid.pattern.tables().any(|name| lost.contains(&**name))
    });
    Ok(Some(rest).filter(|rest| !rest.stored_files().any(is_damaged)))
}
