//! Remembers why the last build was not published.
//!
//! A build that fails one of the spec's `[checks]` leaves no version, and may have run on another machine at night. So
//! it leaves `checks/failed.json`, from which `status` and every server report the failure until a build passes.

use chrono::{DateTime, Utc};
use graphcube_error::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::storage::show;
use crate::versions::Store;

const PATH: &str = "checks/failed.json";

/// The checks that a build failed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Rejection {
    pub time: DateTime<Utc>,
    pub failures: Vec<FailedCheck>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FailedCheck {
    /// Its key in `[checks]`.
    pub check: String,
    pub tables: Vec<String>,
    pub message: String,
}

impl Store {
    pub async fn rejection(&self) -> Result<Option<Rejection>> {
        let url = self.url(PATH);
        let damaged =
            |error: serde_json::Error| Error::Corrupt { file: show(&url), reason: error.to_string() };
        self.storage.get(&url).await?.map(|json| serde_json::from_slice(&json).map_err(damaged)).transpose()
    }

    pub async fn record_rejection(&self, failures: Vec<FailedCheck>) -> Result<()> {
        let rejection = Rejection { time: self.clock.now(), failures };
        self.storage.put_durably(&self.url(PATH), serde_json::to_vec(&rejection)?).await
    }

    pub async fn clear_rejection(&self) -> Result<()> {
        // Looking first lets a build with nothing to do run without the right to delete.
        match self.storage.head(&self.url(PATH)).await? {
            Some(_) => self.storage.delete(&self.url(PATH)).await,
            None => Ok(()),
        }
    }
}
