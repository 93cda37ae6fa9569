//! Names match in any letter case while that is unambiguous, and a miss suggests the nearest name.

use itertools::Itertools;

use crate::{Result, refuse};

/// Whether two names differ in letter case at most.
pub fn same(a: &str, b: &str) -> bool {
    a.chars().flat_map(char::to_lowercase).eq(b.chars().flat_map(char::to_lowercase))
}

/// The position of `name`: its exact spelling, or else its only spelling in another case.
pub fn find(name: &str, known: &[impl AsRef<str>]) -> Option<usize> {
    let known = || known.iter().map(AsRef::as_ref);
    known().position(|k| k == name).or_else(|| known().positions(|k| same(k, name)).exactly_one().ok())
}

/// Like [`find`], with an error that calls the missing thing a `what`.
pub fn resolve(what: &str, name: &str, known: &[impl AsRef<str>]) -> Result<usize> {
    match find(name, known) {
        Some(position) => Ok(position),
        None if known.iter().any(|k| same(k.as_ref(), name)) => {
            let spellings = list(known.iter().filter(|k| same(k.as_ref(), name)));
            refuse!("{what} `{name}` is ambiguous; write one of {spellings}")
        }
        None => refuse!("unknown {what} `{name}`; {}", hint(name, known)),
    }
}

/// The nearest known name as a question, or else the known names.
pub fn hint(name: &str, known: &[impl AsRef<str>]) -> String {
    let lower: String = name.to_lowercase().chars().take(100).collect();
    let distance = |k: &str| strsim::damerau_levenshtein(&lower, &k.to_lowercase());
    match known.iter().map(AsRef::as_ref).min_by_key(|k| distance(k)) {
        Some(nearest) if distance(nearest) <= (lower.len() / 3).max(2) => {
            format!("did you mean `{nearest}`?")
        }
        Some(_) => format!("there are {}", list(known)),
        None => "there are none".to_owned(),
    }
}

/// Names in backticks, cut short if there are many.
pub fn list(names: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    const SHOWN: usize = 24;
    let names = names.into_iter().map(|name| format!("`{}`", name.as_ref())).collect_vec();
    let shown = names.iter().take(SHOWN).join(", ");
    if names.len() > SHOWN { format!("{shown} and {} more", names.len() - SHOWN) } else { shown }
}

/// A name as SQL reads it whatever it holds.
pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Text as SQL reads it whatever it holds.
pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// `name`, or `name_2`, `name_3` and so on if `taken` has it in any case.
pub fn unused(name: &str, taken: &[impl AsRef<str>]) -> String {
    let mut candidate = name.to_owned();
    for suffix in 2.. {
        if !taken.iter().any(|t| same(t.as_ref(), &candidate)) {
            break;
        }
        candidate = format!("{name}_{suffix}");
    }
    candidate
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_matters_only_between_twins() {
        assert_eq!(find("ZÜRICH", &["a", "Zürich"]), Some(1));
        assert_eq!(find("AB", &["ab", "AB"]), Some(1));
        let error = resolve("column", "Ab", &["ab", "AB"]).unwrap_err();
        assert_eq!(error.0, "column `Ab` is ambiguous; write one of `ab`, `AB`");
    }

    #[test]
    fn a_miss_suggests_or_lists() {
        assert_eq!(hint("taem", &["city", "team"]), "did you mean `team`?");
        assert_eq!(hint("profession", &["city", "team"]), "there are `city`, `team`");
    }
}
