//! Keeps the versions of a cube: manifests, publishing, leases and clean-up. Internal to graphcube.
//!
//! A build writes new files and then one small *manifest* that names them. A reader opens a manifest and reads only
//! what that names, so it never sees half of a build. [`storage::Storage`] reaches any URL through `object_store`,
//! and a [`versions::Store`] is one cube's folder:
//!
//! ```text
//! versions/00000007.json    a manifest: the exact files of version 7
//! data/<build>/…            immutable files, written before the manifest that names them
//! leases/…                  builds and readers at work, which `gc` spares
//! log/…                     the shapes of recent queries
//! damaged/…                 notes of damaged files, for the next build
//! checks/failed.json        why the last build was not published, if it was not
//! ```
//!
//! To this crate a file is bytes. What they mean is for `graphcube_sources` and the operators to know.

mod aws;
pub mod below;
mod cached;
pub mod clock;
pub mod connect;
pub mod damage;
pub mod gc;
pub mod lake;
pub mod lease;
pub mod log;
pub mod manifest;
mod outage;
pub mod parts;
pub mod publish;
pub mod rejection;
mod rollback;
mod seal;
pub mod segments;
pub mod spool;
pub mod storage;
mod upload;
pub mod versions;
mod whole;
