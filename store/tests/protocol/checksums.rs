//! A flipped bit in any kind of file gives what was written, or an error.

use graphcube_error::Error;
use graphcube_planner::sizes::mix;
use graphcube_store::clock::Clock;
use graphcube_store::manifest::StoredFile;
use graphcube_store::parts::Parts;
use graphcube_store::publish::Publish;
use graphcube_store::storage::Storage;
use graphcube_store::versions::Store;

use crate::actors::{manifest, save};

const BUILD: &str = "0123456789abcdef0123456789abcdef";

fn store() -> Store {
    Store::new(Storage::default(), Clock::new(chrono::Utc::now), "memory:///cube".parse().unwrap(), "cube")
}

#[tokio::test]
async fn every_bit_of_a_manifest_is_checked() {
    let store = store();
    let file = save(&store, format!("data/{BUILD}/view"), b"0..3".to_vec()).await.unwrap();
    assert_eq!(store.publish(manifest(BUILD, 3, vec![file]), None).await, Ok(Publish::Done(1)));
    let (written, url) = (store.read(1).await.unwrap(), store.url("versions/00000001.json"));
    let json = store.storage.get(&url).await.unwrap().unwrap().to_vec();
    for bit in 0..8 * json.len() {
        let mut damaged = json.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        store.storage.put(&url, damaged).await.unwrap();
        match store.read(1).await {
            Ok(read) => assert_eq!(read, written, "bit {bit}"),
            Err(error) => {
                assert!(matches!(error, Error::Corrupt { .. } | Error::FormatTooNew { .. }), "{error}")
            }
        }
    }
}

#[tokio::test]
async fn a_file_with_only_a_checksum_of_the_whole_is_checked_before_and_after_its_first_read() {
    let content: Vec<_> = (0..300_000).map(|at| mix(at) as u8).collect();
    let mut damaged = content.clone();
    damaged[250_000] ^= 4;
    for is_damaged_at_first in [true, false] {
        let store = store();
        let file = save(&store, format!("data/{BUILD}/view"), content.clone()).await.unwrap();
        let pin = store.pin(&StoredFile { parts: Parts::default(), ..file });
        if !is_damaged_at_first {
            assert_eq!(store.storage.read_pinned(&pin, 10..20).await.unwrap(), content[10..20]);
        }
        store.storage.put(&pin.url, damaged.clone()).await.unwrap();
        assert!(matches!(
            store.storage.read_pinned(&pin, 249_999..250_001).await,
            Err(Error::Corrupt { .. })
        ));
        assert_eq!(store.storage.read_pinned(&pin, 10..20).await.is_err(), is_damaged_at_first);
    }
}

#[tokio::test]
async fn a_scratch_file_that_is_changed_or_cut_short_is_refused() {
    let store = store();
    let [scratch, plain] = ["scratch/run", "copy"].map(|name| store.url(&format!("data/{BUILD}/{name}")));
    store.storage.put(&scratch, "some cells").await.unwrap();
    assert_eq!(store.storage.fetch(scratch.as_str()).await.unwrap(), "some cells");
    store.storage.copy(&scratch, &plain).await.unwrap();
    let stored = store.storage.get(&plain).await.unwrap().unwrap().to_vec();
    for at in 0..stored.len() {
        let mut flipped = stored.clone();
        flipped[at] ^= 1;
        for damaged in [flipped, stored[..at].to_vec()] {
            store.storage.put(&plain, damaged).await.unwrap();
            store.storage.copy(&plain, &scratch).await.unwrap();
            assert!(matches!(store.storage.get(&scratch).await, Err(Error::Corrupt { .. })), "byte {at}");
        }
    }
}
