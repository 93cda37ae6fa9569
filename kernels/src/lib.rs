//! The hot loops of graphcube, on plain arrays. Internal to graphcube.
//!
//! Everything here works on small integers. To count calls by the cities of both ends, [`encode`] turns each person's
//! id into a number and each city into a *code*: Lyon is 0, Oslo 1, Rome 2. The call from Lyon to Rome is then the
//! key `0 << 2 | 2`, and [`cells`] adds up the calls with equal keys, and rolls them up to coarser ones. [`pages`]
//! packs the codes as Parquet stores them, and [`wire`] and [`split`] as tasks send them to each other. [`matching`]
//! makes the same cells from the matches of a pattern, and [`algorithms`] measure a graph's structure. [`snappy`]
//! and [`unpack`] are the two steps of reading Parquet that cost the most.
//!
//! Nothing here reads a file or knows DataFusion, so `cargo bench -p graphcube-kernels` builds quickly.

pub mod algorithms;
pub mod cells;
pub mod cpu;
pub mod encode;
pub mod matching;
pub mod pages;
pub mod roster;
pub mod set;
pub mod sketch;
pub mod snappy;
pub mod split;
pub mod unpack;
pub mod wire;
