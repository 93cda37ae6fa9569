//! Small files that the driver itself keeps in a version, for the next build to go by.

use graphcube_error::Result;
use graphcube_executor::plan::unique;
use graphcube_store::manifest::StoredFile;
use graphcube_store::spool::Saved;
use graphcube_store::storage::child;

use super::jobs::Jobs;

pub(super) async fn save(jobs: &Jobs<'_>, stem: &str, ending: &str, bytes: Vec<u8>) -> Result<StoredFile> {
    let url = child(&jobs.folder, &format!("{stem}-{}{ending}", unique()));
    let Saved { url, size, checksum, parts } = jobs.storage().save(url, bytes.into()).await?;
    Ok(StoredFile { path: jobs.store.path_of(url.as_str())?, size, checksum, parts })
}

pub(super) async fn load(jobs: &Jobs<'_>, file: &StoredFile) -> Result<Vec<u8>> {
    Ok(jobs.storage().read_pinned(&jobs.store.pin(file), 0..file.size).await?.into())
}
