//! Finds ids and ends of several columns.
//!
//! ```text
//! accounts(bank, number)     transfers(from_bank, from_number, to_bank, to_number)
//! ```
//!
//! Neither column of `accounts` is unique, but the two together are, and `transfers` has both behind each of the roles
//! `from` and `to`. Each such group becomes one more column of its table, which is then weighed like any other.

use indexmap::IndexMap;
use itertools::Itertools;

use crate::evidence::candidates;
use crate::profile::{Composite, CompositeRole, Table};
use crate::words::{self, Pairing};

const MOST_PARTS: usize = 4;
/// What a part may be called that is only an id within the others.
const NUMBERS: &str = "id number no nr num code account";

fn is_unique(table: &Table, parts: &[usize]) -> bool {
    let rows = parts.iter().map(|part| table.sketch(*part).sample.len()).min().unwrap_or(0);
    let keys = (0..rows).map(|row| parts.iter().map(|part| table.sketch(*part).sample[row]).collect_vec());
    rows > 0 && 100 * keys.unique().count() >= 98 * rows
}

/// Adds the column unless it is there, and gives its position.
fn add(table: &mut Table, parts: Vec<usize>, role: CompositeRole) -> usize {
    if let Some((column, _)) = table.columns.composites.iter().find(|(_, known)| known.parts == parts) {
        return *column;
    }
    let (column, name) = (table.width(), parts.iter().map(|part| table.name(*part)).join("+"));
    table.columns.names.push(name);
    table.columns.composites.insert(column, Composite { parts, role });
    table.whole.columns.push(Default::default());
    column
}

/// The id of `label` that `table` refers to by several columns, and each such group of columns.
fn referred(label: &Table, table: &Table) -> Option<(Vec<usize>, Vec<Vec<usize>>)> {
    let of_label = |word: &String| words::refers_to(&format!("{word}_id"), &label.files.name);
    let words_of = |name: &str| words::split(name).into_iter().filter(|word| !of_label(word)).collect_vec();
    // By role, the column of `table` for each column of `label`.
    let mut roles = IndexMap::<Vec<String>, IndexMap<usize, usize>>::new();
    let parts = candidates(label).into_iter().filter(|part| label.sketch(*part).uniqueness() < 0.98);
    for (part, column) in parts.cartesian_product(candidates(table)) {
        let (own, mut role) = (words_of(label.name(part)), words_of(table.name(column)));
        if !own.is_empty()
            && own.iter().all(|word| role.contains(word))
            && table.sketch(column).share_in(label.sketch(part)) >= 0.8
        {
            role.retain(|word| !own.contains(word));
            roles.entry(role).or_default().entry(part).or_insert(column);
        }
    }
    // A part with no role may serve both ends.
    let shared = roles.shift_remove(&Vec::new()).unwrap_or_default();
    let is_own = |part: &usize| words_of(label.name(*part)).iter().all(|word| words::is_among(word, NUMBERS));
    let groups = match roles.is_empty() {
        true if shared.keys().any(is_own) && table.whole.rows != label.whole.rows => vec![shared],
        _ => roles.into_values().map(|own| shared.clone().into_iter().chain(own).collect()).collect_vec(),
    };
    let known = groups.first()?.keys().copied().sorted().take(2 * MOST_PARTS).collect_vec();
    let id = (2..=MOST_PARTS)
        .flat_map(|size| known.iter().copied().combinations(size))
        .find(|id| is_unique(label, id))?;
    let ends = groups
        .iter()
        .filter_map(|group| id.iter().map(|part| group.get(part).copied()).collect())
        .unique()
        .collect();
    Some((id, ends))
}

/// Two ends of two parts each, in a table whose vertices no file lists.
fn unlisted(table: &Table) -> Option<[Vec<usize>; 2]> {
    let columns = candidates(table);
    let is_pair =
        |(a, b): &(usize, usize)| words::pairing(table.name(*a), table.name(*b)) == Some(Pairing::Sure);
    let pairs =
        columns.iter().copied().cartesian_product(columns.iter().copied()).filter(is_pair).collect_vec();
    let is_number = |column: usize| words::has_any(table.name(column), "number no nr account");
    let are_apart = |a: usize, b: usize| !table.sketch(a).determines(table.sketch(b));
    // The same number at two banks shows that it takes both.
    let (first, second) = pairs.iter().cartesian_product(&pairs).find(|(scope, number)| {
        scope != number
            && is_number(number.0)
            && !is_number(scope.0)
            && words::has_any(table.name(scope.0), "bank branch site region country id code")
            && (are_apart(number.0, scope.0) || are_apart(number.1, scope.1))
    })?;
    Some([vec![first.0, second.0], vec![first.1, second.1]])
}

/// Gives the tables their composites, and says which of them must be read again for that.
pub fn find(tables: &mut [Table]) -> Vec<usize> {
    let is_plain = |table: &Table| {
        table.findings.markers.is_empty() && table.label.is_none() && !table.files.has_no_header()
    };
    let plain = (0..tables.len()).filter(|table| is_plain(&tables[*table])).collect_vec();
    let has_own_id = |table: &Table| {
        candidates(table).into_iter().any(|id| {
            words::is_own_id(table.name(id), &table.files.name) && table.sketch(id).uniqueness() >= 0.98
        })
    };
    let labels = plain
        .iter()
        .copied()
        .filter(|label| !has_own_id(&tables[*label]) && unlisted(&tables[*label]).is_none());
    let found = labels.cartesian_product(plain.iter().copied()).filter(|(label, table)| label != table);
    let found = found
        .filter_map(|(label, table)| Some((label, table, referred(&tables[label], &tables[table])?)))
        .collect_vec();
    for (label, table, (id, ends)) in found {
        if tables[label]
            .columns
            .composites
            .values()
            .all(|known| known.role != CompositeRole::Id || known.parts == id)
        {
            let id = add(&mut tables[label], id, CompositeRole::Id);
            ends.into_iter()
                .for_each(|end| _ = add(&mut tables[table], end, CompositeRole::End(Some((label, id)))));
        }
    }
    for table in plain {
        let ends = unlisted(&tables[table]).filter(|_| tables[table].columns.composites.is_empty());
        ends.into_iter().flatten().for_each(|end| _ = add(&mut tables[table], end, CompositeRole::End(None)));
    }
    (0..tables.len()).filter(|table| !tables[*table].columns.composites.is_empty()).collect()
}
