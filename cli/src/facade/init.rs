//! Proposes a spec, as the command `init` does.

use std::collections::BTreeMap;
use std::path::Path;

use graphcube_init::Proposal;
use graphcube_store::storage::{Storage, local_url};
use itertools::Itertools;

use super::sources::Tables;
use super::table::Table;
use super::{Error, Result};

async fn propose_in(
    storage: &Storage,
    locations: &[String],
    home: &Path,
) -> graphcube_error::Result<Proposal> {
    graphcube_init::propose(storage, locations, &local_url(Path::new("."))?, &local_url(home)?).await
}

/// For files, folders, globs or URLs. The spec's sources are relative to the folder `home`.
pub async fn propose(locations: &[String], home: &Path) -> Result<Proposal> {
    propose_in(&Storage::default(), locations, home).await.map_err(Error)
}

/// The spec's sources are the names of these tables.
pub async fn propose_for_tables(tables: &BTreeMap<String, Table>) -> Result<Proposal> {
    let storage = Storage::default();
    let tables = Tables::mount(tables, &storage)?;
    let locations = tables.names().filter_map(|name| tables.location(name)).collect_vec();
    let mut proposal =
        propose_in(&storage, &locations, Path::new(".")).await.map_err(|error| tables.error(error))?;
    for (name, url) in tables.urls() {
        let [url, name] = [&url, name].map(|text| toml::Value::from(text.as_str()).to_string());
        proposal.spec = proposal.spec.replace(&url, &name);
    }
    for message in proposal.warnings.iter_mut().chain(&mut proposal.doubts) {
        *message = tables.reword(std::mem::take(message));
    }
    Ok(proposal)
}
