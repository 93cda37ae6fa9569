//! Sends a large file to object storage in parts, so that no request is long, and a failed one repeats little.
//!
//! S3 takes at most 10,000 parts, each but the last of at least 5 MB, and some of its imitators want them equal.
//! A file of 20 MB goes as 8, 8 and 4.

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutPayload, Result};

const PART_BYTES: usize = 8 << 20;
const MOST_PARTS: usize = 10_000;
const AT_ONCE: usize = 4;

pub(crate) fn is_large(payload: &PutPayload) -> bool {
    payload.content_length() > 2 * PART_BYTES
}

/// Cuts without copying.
fn parts(payload: PutPayload, length: usize) -> Vec<PutPayload> {
    let (mut parts, mut part, mut room) = (Vec::new(), Vec::<Bytes>::new(), length);
    for mut chunk in payload {
        while !chunk.is_empty() {
            let piece = chunk.split_to(room.min(chunk.len()));
            room -= piece.len();
            part.push(piece);
            if room == 0 {
                parts.push(part.drain(..).collect());
                room = length;
            }
        }
    }
    parts.extend((!part.is_empty()).then(|| part.into_iter().collect::<PutPayload>()));
    parts
}

/// `path` must be a new name, since a file of the right size there is taken for this one.
pub(crate) async fn in_parts(store: &dyn ObjectStore, path: &Path, payload: PutPayload) -> Result<()> {
    let (size, mut upload) = (payload.content_length(), store.put_multipart(path).await?);
    let parts = parts(payload, PART_BYTES.max(size.div_ceil(MOST_PARTS)));
    let sends: Vec<_> = parts.into_iter().map(|part| upload.put_part(part)).collect();
    let failure = match futures::stream::iter(sends).buffer_unordered(AT_ONCE).try_collect::<()>().await {
        Ok(()) => match upload.complete().await {
            Ok(_) => return Ok(()),
            // The answer may have been lost, and the second try then finds no such upload.
            Err(_) if store.head(path).await.is_ok_and(|meta| meta.size == size as u64) => return Ok(()),
            Err(error) => error,
        },
        Err(error) => error,
    };
    // Parts that are left cost money until the bucket's own rule removes them.
    crate::storage::briefly(upload.abort()).await;
    Err(failure)
}
