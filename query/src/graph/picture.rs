//! What a picture of a large graph keeps.
//!
//! A picture is about links, so it keeps the groups with most edges to others: a hub of three airports before an
//! archipelago of thirty. It keeps or drops the two directions of a pair together, since a lone arrow says "one way".

use std::cmp::Reverse;

use graphcube_error::Result;
use itertools::Itertools;

use super::Graph;

impl Graph {
    /// The ids of the `most` groups with most edges to other groups, and then with most vertices.
    pub fn busiest_groups(&self, most: usize) -> Vec<usize> {
        let sizes = self.nodes.iter().flat_map(|nodes| nodes.counts());
        let mut ranks = sizes.map(|size| (0, size.unsigned_abs())).collect_vec();
        for ([a, b], count) in self.counted_ends().filter(|([a, b], _)| a != b) {
            ranks[a].0 += count;
            ranks[b].0 += count;
        }
        (0..ranks.len()).sorted_by_key(|id| Reverse(ranks[*id])).take(most).collect()
    }

    /// The positions among all edges of up to `most` that join these `groups`, each with its way back.
    pub fn heaviest_edges(&self, groups: &[usize], most: usize) -> Result<Vec<usize>> {
        let (all, mut first) = (self.counted_ends().collect_vec(), 0);
        let mut pairs = Vec::new();
        for edges in &self.edges {
            for slice in edges.slices()? {
                let rows = slice.into_iter().map(|row| first + row);
                let among = rows.filter(|row| all[*row].0.iter().all(|end| groups.contains(end)));
                let unordered = |row: &usize| {
                    let [a, b] = all[*row].0;
                    [a.min(b), a.max(b)]
                };
                pairs.extend(among.into_group_map_by(unordered).into_values());
            }
            first += edges.ends.len();
        }
        pairs.sort_by_key(|rows| (Reverse(rows.iter().map(|row| all[*row].1).max()), rows[0]));
        let mut kept = Vec::new();
        for rows in pairs {
            if kept.len() + rows.len() > most {
                break;
            }
            kept.extend(rows);
        }
        Ok(kept)
    }

    /// In a difference, a count can be below zero.
    fn counted_ends(&self) -> impl Iterator<Item = ([usize; 2], u64)> {
        let all = self.edges.iter().flat_map(|edges| edges.ends.iter().zip(edges.counts()));
        all.map(|(ends, count)| (ends.map(|end| end as usize), count.unsigned_abs()))
    }
}
