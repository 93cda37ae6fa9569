//! What the names of files and columns suggest.

use itertools::Itertools;

/// An edge's two ends, as columns are commonly called.
const PAIRS: [(&str, &str); 18] = [
    ("source", "target"),
    ("source", "destination"),
    ("source", "dest"),
    ("src", "dst"),
    ("src", "dest"),
    ("src", "tgt"),
    ("src", "trg"),
    ("from", "to"),
    ("origin", "destination"),
    ("origin", "dest"),
    ("sender", "receiver"),
    ("sender", "recipient"),
    ("caller", "callee"),
    ("citing", "cited"),
    ("follower", "followee"),
    ("subject", "object"),
    ("s v", "t v"),
    ("u", "v"),
];
/// Words that only say that a column holds ids.
const FILLERS: [&str; 7] = ["id", "ids", "key", "node", "vertex", "index", "idx"];

/// `OwnerUserId` and `owner_user.id` are both `owner`, `user`, `id`.
pub fn split(name: &str) -> Vec<String> {
    let (mut words, mut last) = (Vec::<String>::new(), ' ');
    for letter in name.chars() {
        let continues = last.is_alphanumeric()
            && last.is_numeric() == letter.is_numeric()
            && !(last.is_lowercase() && letter.is_uppercase());
        match words.last_mut() {
            _ if !letter.is_alphanumeric() => {}
            Some(word) if continues => word.extend(letter.to_lowercase()),
            _ => words.push(letter.to_lowercase().collect()),
        }
        last = letter;
    }
    words
}

pub fn has_any(name: &str, wanted: &[&str]) -> bool {
    split(name).iter().any(|word| wanted.contains(&word.as_str()))
}

/// A name's words but for those that say it is an id.
pub fn meaning(name: &str) -> Vec<String> {
    split(name).into_iter().filter(|word| !FILLERS.contains(&word.as_str())).collect()
}

fn singular(word: &str) -> String {
    match word {
        "people" => "person".to_owned(),
        _ if word.ends_with("ies") => format!("{}y", &word[..word.len() - 3]),
        _ if word.ends_with("sses") => word[..word.len() - 2].to_owned(),
        _ if word.ends_with("ss") => word.to_owned(),
        _ => word.strip_suffix('s').unwrap_or(word).to_owned(),
    }
}

/// Whether `column` is called after `table`, as `OwnerUserId` and `user2` are after `users`.
pub fn refers_to(column: &str, table: &str) -> bool {
    let words =
        |name| split(name).iter().filter(|w| w.parse::<u64>().is_err()).map(|w| singular(w)).collect_vec();
    let (mut column, table) = (words(column), words(table));
    while !table.is_empty() && !column.ends_with(&table) {
        if column
            .pop()
            .is_none_or(|last| !FILLERS.contains(&last.as_str()) && last != "name" && last != "code")
        {
            return false;
        }
    }
    !table.is_empty()
}

/// Whether `column` is called like the id of its own `table`.
pub fn is_own_id(column: &str, table: &str) -> bool {
    let meaning = meaning(column);
    meaning.is_empty()
        || (split(column).len() == split(table).len() + 1 && is_id(column) && refers_to(column, table))
}

pub fn is_id(column: &str) -> bool {
    has_any(column, &["id", "key", "index", "idx", "uuid"])
}

/// The first two columns that are called like an edge's ends.
pub fn ends(columns: &[&str]) -> Option<[usize; 2]> {
    let pair = |(a, b): (usize, usize)| {
        let [from, to] = [a, b].map(|column| meaning(columns[column]));
        let (common, [one, other]) =
            (from.iter().filter(|w| to.contains(w)).count(), [&from, &to].map(|w| w.join(" ")));
        let differing =
            |own: &[String], other: &[String]| own.iter().filter(|w| !other.contains(w)).join(" ");
        let differing = (differing(&from, &to), differing(&to, &from));
        let are_ids = split(columns[a]).len() > from.len();
        PAIRS.contains(&(&one, &other))
            || (common > 0
                && PAIRS.contains(&(&differing.0, &differing.1))
                && !has_any(columns[a], &["date", "year", "time"]))
            || (are_ids
                && [("start", "end"), ("1", "2"), ("a", "b"), ("", "2")]
                    .contains(&(&differing.0, &differing.1)))
    };
    let first = 0..columns.len().min(40);
    first
        .clone()
        .cartesian_product(first)
        .filter(|(a, b)| a != b)
        .find(|found| pair(*found))
        .map(<[usize; 2]>::from)
}

/// A name that needs no quotes.
pub fn identifier(text: &str) -> String {
    let name = text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).join("_");
    if name.starts_with(char::is_alphabetic) { name } else { format!("t{name}") }
}
