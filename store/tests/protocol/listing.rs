//! Listing in stretches finds what there is, whatever was there before.

use graphcube_planner::sizes::mix;
use graphcube_store::storage::{Storage, child};

#[tokio::test]
async fn stretches_miss_nothing_when_files_have_come_and_gone() {
    let (folder, name) = ("memory:///calls".parse().unwrap(), |day: u64| format!("day={day}/part.csv"));
    let known: Vec<_> = (0..1300).map(|day| child(&folder, &name(day))).collect();
    for one_in in [1, 2, 50] {
        let storage = Storage::default();
        let mut present: Vec<_> =
            (0..1500).filter(|day| mix(*day).is_multiple_of(one_in)).map(name).collect();
        for path in &present {
            storage.put(&child(&folder, path), "x").await.unwrap();
        }
        storage.put(&"memory:///calls-old/a.csv".parse().unwrap(), "x").await.unwrap();
        present.sort();
        let found = storage.list_below(&folder, &known, present.len()).await.unwrap().unwrap();
        assert!(found.keys().eq(&present), "one in {one_in}");
        assert_eq!(storage.list_below(&folder, &known, present.len() - 1).await, Ok(None));
    }
}
