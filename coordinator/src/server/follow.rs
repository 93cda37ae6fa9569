//! Decides which of the store's versions a server takes up.
//!
//! Anyone who can write to the store can publish, such as a colleague who tries a `where` in a copy of the spec. So a
//! server switches only to a version of the tables that its own spec file defines. If it serves 5, and 6 follows the
//! spec and 7 does not, it serves 6 and reports 7 as *passed over*. Once the file is changed to match, it serves 7.

use graphcube_error::Result;

use super::service::Service;
use crate::reader::Reader;

/// How the server stands to its spec file and to the store.
#[derive(Debug, Clone, Default)]
pub(super) struct Following {
    /// Why the spec could not be read when that was last tried.
    pub spec_error: Option<String>,
    /// The newest version, if it is of other tables, and the text of the spec that it was compared with.
    pub passed_over: Option<(u64, String)>,
}

impl Service {
    /// After a failure the spec stays as it was last read.
    pub fn reread_spec(&self) -> Result<()> {
        let outcome = (self.settings.reopen)().and_then(|project| {
            let mut cube = self.cube.lock();
            *cube = cube.with_project(project)?;
            Ok(())
        });
        self.following.lock().spec_error = outcome.as_ref().err().map(ToString::to_string);
        outcome
    }

    /// As of now, since a server that does not build has no other cause to look at its spec.
    pub fn standing(&self) -> Following {
        self.reread_spec().ok();
        self.following.lock().clone()
    }

    pub async fn load_newest(&self) -> Result<()> {
        let store = self.cube.lock().project.store.clone();
        let serving = self.current().ok().map(|served| served.reader.manifest.version);
        let mut newer = store.versions().await?;
        newer.retain(|version| Some(*version) > serving);
        let Some(&newest) = newer.last() else {
            self.following.lock().passed_over = None;
            return Ok(());
        };
        // A spec that cannot be read shows in the status.
        self.reread_spec().ok();
        let cube = self.cube.lock().clone();
        let compared = Some((newest, cube.project.text.clone()));
        if self.following.lock().passed_over == compared {
            return Ok(());
        }
        let mut chosen = None;
        for version in newer.into_iter().rev() {
            chosen = store.try_read(version).await?.filter(|manifest| manifest.follows(&cube.project.spec));
            if chosen.is_some() {
                break;
            }
        }
        if chosen.is_none() && serving.is_none() {
            tracing::warn!(version = newest, "no version is of the spec's tables, so starting on the newest");
            chosen = Some(store.read(newest).await?);
        }
        let is_newest = chosen.as_ref().is_some_and(|manifest| manifest.version == newest);
        if let Some(manifest) = chosen {
            self.swap(Reader::open(&cube, manifest).await?);
        }
        if !is_newest {
            tracing::warn!(version = newest, "passing over a version of other table definitions");
        }
        self.following.lock().passed_over = compared.filter(|_| !is_newest);
        Ok(())
    }
}
