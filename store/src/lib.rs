//! Everything that touches files: sources, manifests, publishing and clean-up. Internal to graphcube.
//!
//! [`storage::Storage`] reaches any URL through `object_store`. A [`versions::Store`] is one cube's folder:
//!
//! ```text
//! versions/00000007.json    a manifest: the exact files of version 7
//! data/<build>/…            immutable Parquet, written before the manifest that names it
//! leases/…                  builds and readers at work, which `gc` spares
//! log/…                     the shapes of recent queries
//! ```

pub mod error;
pub mod footer;
pub mod gc;
pub mod lease;
pub mod log;
pub mod manifest;
pub mod read;
pub mod sources;
pub mod storage;
pub mod versions;

pub use error::{Error, Result};
