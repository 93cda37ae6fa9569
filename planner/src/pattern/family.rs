//! Groups the views of a pattern so that it is matched as seldom as possible.
//!
//! Posts by (tag, year), by (tag) and by (age) form one *family* if (tag, year, age) has few enough cells. The pattern is
//! then matched once for that *root*, and the three are rolled up from it like a table's cuboids.

use super::PatternCuboid;
use super::propose::union;
use super::sample::MatchSample;
use crate::lattice::MAX_DIMENSIONS;

#[derive(Debug, Clone, PartialEq)]
pub struct Family {
    pub root: PatternCuboid,
    /// About those of the root.
    pub rows: f64,
    /// Positions among the views. The first is the one that it grew from.
    pub members: Vec<usize>,
}

/// `views` are of one pattern, each with about its rows, the widest first. With a `sample`, a root takes on more columns
/// for as long as it has at most `most_rows`. Without one, each root is its first member.
pub fn families(
    views: &[(&PatternCuboid, f64)],
    sample: Option<&MatchSample>,
    most_rows: f64,
) -> Vec<Family> {
    let mut families = Vec::<Family>::new();
    for (position, &(view, rows)) in views.iter().enumerate() {
        let grown = families.iter().enumerate().filter_map(|(number, family)| {
            let root = union(&family.root, view);
            let rows = match sample {
                _ if root == family.root => family.rows,
                Some(_) if root.dimensions == family.root.dimensions => family.rows,
                Some(sample) if root.dimensions.len() <= MAX_DIMENSIONS => {
                    sample.size(&root).filter(|size| size.rows <= most_rows)?.rows
                }
                Some(_) | None => return None,
            };
            Some((rows / family.rows.max(1.0), number, root, rows))
        });
        match grown.min_by(|a, b| a.0.total_cmp(&b.0).then(a.3.total_cmp(&b.3))) {
            Some((_, number, root, rows)) => {
                (families[number].root, families[number].rows) = (root, rows);
                families[number].members.push(position);
            }
            None => families.push(Family { root: view.clone(), rows, members: vec![position] }),
        }
    }
    families
}
