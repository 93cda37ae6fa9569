//! The names by which DataFusion knows tables and columns.
//!
//! Users may write a name in any letter case, and DataFusion compares names exactly. So it is given a *key* for
//! each, the name in lower case: `City` is `city`. Only twins, such as `id` and `ID` in one table, keep their spelling.

use itertools::Itertools;

/// The key of each of one table's columns, or of one cube's tables.
pub fn keys(names: &[impl AsRef<str>]) -> Vec<String> {
    let counts = names.iter().counts_by(|name| name.as_ref().to_lowercase());
    let key = |name: &str| {
        Some(name.to_lowercase()).filter(|lower| counts[lower] == 1).unwrap_or_else(|| name.to_owned())
    };
    names.iter().map(|name| key(name.as_ref())).collect()
}
