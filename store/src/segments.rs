//! What a manifest records so that the next build can leave most rows unread.
//!
//! An edge type's files are grouped into [`Segment`]s, and some cuboids keep the cells of each segment in files of their
//! own, called [`Piece`]s:
//!
//! ```text
//!                        segment 0         segment 1         segment 2
//! sources                day=1, day=2      day=3, day=4      day=5
//! the view (city, day)   a.parquet         b.parquet         c.parquet
//! the view (city)        ───────────────── d.parquet ─────────────────
//! ```
//!
//! If day 3 is written again, days 3 and 4 are read. `a` and `c` stay, and `d` is merged from them and the new `b`.
//!
//! Cells, ends, rosters and awaited ids are derived. A version that lacks any of them answers as before, and the next build
//! reads more.

use serde::{Deserialize, Serialize};

use crate::manifest::{StoredFile, Totals};

/// Sources of an edge type that are read together, or not at all.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    /// Their URLs.
    pub sources: Vec<String>,
    pub totals: Totals,
}

/// A file with cells of one segment.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Piece {
    /// A position among the table's segments.
    pub segment: u32,
    pub rows: u64,
}

/// The ordinals of the ends of consecutive rows of a source. Those of one source cover all its rows that count.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Ends {
    /// Its URL.
    pub source: String,
    pub first_row: u64,
    pub rows: u64,
    pub file: StoredFile,
}

/// A sketch of a label's ids and of some of its columns, from which the next build tells what has changed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Roster {
    pub columns: Vec<String>,
    pub file: StoredFile,
}

/// What came of the conditions in a `where` that are about partition columns alone.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pruning {
    /// The positions of the sources that they rule out, in order. Those have no files.
    pub skipped: Vec<usize>,
    /// The other conditions, which are left for each row.
    pub rest: Option<String>,
}

/// What a build did about one table, in words.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub table: String,
    /// How it differs from the version before.
    pub what: String,
    /// What was read for that, and why.
    pub cost: String,
}
