//! Checksums for the files that no manifest vouches for: manifests themselves, and a build's scratch files.
//!
//! Each carries its own at its end. A manifest stays JSON, and ends in `,"checksum":"xxh3:0123456789abcdef"}`. A scratch
//! file is only ever read whole, and ends in eight more bytes.

use std::hash::Hasher;

use bytes::Bytes;
use graphcube_error::{Error, Result};
use object_store::PutPayload;
use url::Url;

use crate::gc::is_build_id;
use crate::storage::{checksum, show};

const KEY: &str = r#","checksum":""#;

pub(crate) fn mismatch(url: &Url) -> Error {
    Error::Corrupt { file: show(url), reason: "its checksum is not the one recorded".to_owned() }
}

/// `json` is an object with at least one key.
pub(crate) fn seal_json(mut json: Vec<u8>) -> Bytes {
    json.pop();
    let end = format!("{KEY}{}\"}}", checksum(&json));
    json.extend(end.as_bytes());
    json.into()
}

/// One with no checksum passes, since format 1 had none. Damage that hides the key leaves the content as it was.
pub(crate) fn check_json(url: &Url, json: &[u8]) -> Result<()> {
    let length = KEY.len() + checksum(b"").len() + 2;
    let (content, end) = json.split_at(json.len().saturating_sub(length));
    match end.strip_prefix(KEY.as_bytes()) {
        Some(recorded) if !recorded.starts_with(checksum(content).as_bytes()) => Err(mismatch(url)),
        _ => Ok(()),
    }
}

/// Whether it lies in the `scratch` of a folder that is named after a build. Parquet is read in parts, by its own.
pub(crate) fn is_scratch(url: &Url) -> bool {
    let mut upwards = url.path().rsplit('/');
    upwards.next().is_some_and(|name| !name.ends_with(".parquet"))
        && upwards.next() == Some("scratch")
        && upwards.next().and_then(|folder| folder.rsplit('-').next()).is_some_and(is_build_id)
}

pub(crate) fn seal(payload: PutPayload) -> PutPayload {
    let mut hasher = twox_hash::XxHash3_64::new();
    payload.iter().for_each(|chunk| hasher.write(chunk));
    payload.into_iter().chain([Bytes::copy_from_slice(&hasher.finish().to_le_bytes())]).collect()
}

pub(crate) fn unseal(url: &Url, mut bytes: Bytes) -> Result<Bytes> {
    let is_whole = bytes
        .split_last_chunk::<8>()
        .is_some_and(|(content, sum)| twox_hash::XxHash3_64::oneshot(content).to_le_bytes() == *sum);
    if !is_whole {
        return Err(mismatch(url));
    }
    bytes.truncate(bytes.len() - 8);
    Ok(bytes)
}
