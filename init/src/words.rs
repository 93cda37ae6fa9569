//! What the names of files and columns suggest.
//!
//! A name has words of three sorts. In `start_station_id`, `start` is a *role* that an end plays, `id` is a *filler*,
//! and `station` is its *subject*: what the column is about. Each vocabulary here is a text of words between spaces.

use itertools::Itertools;

/// An edge's two ends, as columns are commonly called.
const PAIRS: &str = "source/target source/destination source/dest source/sink src/dst src/dest src/tgt src/trg from/to \
    origin/destination origin/dest orig/dest sender/receiver sender/recipient caller/callee citing/cited \
    follower/followee follower/followed subject/object head/tail payer/payee ego/alter s/t u/v";
/// These are as often said of times, scores and lines of an address.
const LOOSE_PAIRS: &str = "start/end 1/2 0/1 a/b i/j /2 first/second left/right home/away pickup/dropoff winner/loser \
    parent/child child/parent departure/arrival exporter/importer";
/// One thing of a table as seen from another of the same.
const KIN: &str = "parent child manager boss supervisor reports friend follows following neighbor neighbour partner \
    spouse mother father related similar other next previous reply";
/// What tools call a column that has no name.
const NAMELESS: &str = "column col field var unnamed x v";
/// Words that only say that a column holds ids.
const FILLERS: &str = "id ids key node vertex index idx uuid";
const QUANTITIES: &str = "weight weights amount count value strength total score goals points rating stars price cost distance dist \
    length size age duration minutes seconds bytes quantity volume rank degree percent rate year month day hour date \
    time timestamp lat latitude lon lng longitude valid";
const AMOUNT_PREFIXES: &str = "n num total sum avg mean min max count";
/// Tables of people in general, and what a column may call one of them.
const PEOPLE: &str = "person persons people user users member members account accounts";
const AGENTS: &str = "person user member author owner creator reviewer rater customer buyer seller actor player student \
    teacher employee assignee editor poster voter";
const NOT_IDS: &str = "bid kid paid unpaid prepaid grid acid void valid invalid rapid solid fluid liquid humid hybrid \
    covid android madrid";

pub fn is_among(word: &str, vocabulary: &str) -> bool {
    vocabulary.split(' ').any(|known| known == word)
}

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

/// The words of a column's name, in which `userid` is two.
fn of_column(name: &str) -> Vec<String> {
    let parted = |word: String| match word.strip_suffix("id") {
        Some(start) if !start.is_empty() && word != "uuid" && !is_among(&word, NOT_IDS) => {
            vec![start.to_owned(), "id".to_owned()]
        }
        _ => vec![word],
    };
    split(name).into_iter().flat_map(parted).collect()
}

pub fn has_any(name: &str, vocabulary: &str) -> bool {
    split(name).iter().any(|word| is_among(word, vocabulary))
}

/// A name's words but for the fillers.
pub fn meaning(name: &str) -> Vec<String> {
    of_column(name).into_iter().filter(|word| !is_among(word, FILLERS)).collect()
}

fn is_role(word: &str) -> bool {
    let is_in = |pairs: &str| pairs.split([' ', '/']).any(|role| role == word);
    word.len() == 1
        || word.parse::<u64>().is_ok()
        || [PAIRS, LOOSE_PAIRS, KIN, NAMELESS].into_iter().any(is_in)
}

/// A name's words but for the roles.
pub fn without_roles(name: &str) -> Vec<String> {
    of_column(name).into_iter().filter(|word| !is_role(word)).collect()
}

/// What a column is about: `station` for `start_station_name`, and nothing for `src` or `node2`.
pub fn subject(name: &str) -> Vec<String> {
    without_roles(name)
        .into_iter()
        .filter(|word| !is_among(word, FILLERS) && !is_among(word, "name code"))
        .collect()
}

fn is_singular_of(word: &str, plural: &str) -> bool {
    matches!(plural.strip_prefix(word), Some("" | "s" | "es"))
        || word.strip_suffix('y').is_some_and(|stem| plural.strip_prefix(stem) == Some("ies"))
        || (word, plural) == ("person", "people")
}

/// Whether `column` is called after `table`, as `OwnerUserId` and `user2` are after `users`. A column `users` counts them.
pub fn refers_to(column: &str, table: &str) -> bool {
    let table = split(table).into_iter().filter(|word| word.parse::<u64>().is_err()).collect_vec();
    let is_named = |words: Vec<String>| {
        let is_plural = words.last() == table.last() && words.last().is_some_and(|last| last.ends_with('s'));
        !table.is_empty()
            && words.len() >= table.len()
            && words.iter().rev().zip(table.iter().rev()).all(|(word, other)| is_singular_of(word, other))
            && (!is_plural || is_id(column))
    };
    is_named(subject(column)) || is_named(meaning(column))
}

/// Whether `column` is called like the id of its own `table`.
pub fn is_own_id(column: &str, table: &str) -> bool {
    let meaning = meaning(column);
    (meaning.is_empty() && !split(column).is_empty())
        || (meaning.len() <= split(table).len() && is_id(column) && refers_to(column, table))
}

pub fn is_id(column: &str) -> bool {
    of_column(column).iter().any(|word| is_among(word, "id key index idx uuid"))
}

/// Whether a column is called as R, pandas and spreadsheets call their row numbers.
pub fn is_row_number(column: &str) -> bool {
    let name = split(column).join(" ");
    ["", "1", "x", "x 1", "column 1", "unnamed 0", "row", "rownames", "row names", "level 0", "index level 0"]
        .contains(&name.as_str())
}

/// Whether a column is called like a number or a time, which is no id whatever its values.
pub fn is_quantity(column: &str) -> bool {
    let words = split(column);
    let is_counted = words.len() > 1 && is_among(&words[0], AMOUNT_PREFIXES);
    !is_id(column)
        && (is_counted || without_roles(column).last().is_some_and(|last| is_among(last, QUANTITIES)))
}

/// Whether two columns are called like the ids of different things, as `user_id` and `film_id` are.
pub fn are_different_ids(one: &str, other: &str) -> bool {
    let [a, b] = [one, other].map(subject);
    is_id(one) && is_id(other) && !a.is_empty() && !b.is_empty() && a != b
}

pub fn is_kin(column: &str) -> bool {
    subject(column).is_empty() && has_any(column, KIN)
}

/// Whether `column` is called like somebody, and `table` like everybody.
pub fn is_somebody_of(column: &str, table: &str) -> bool {
    is_among(&table.to_lowercase(), PEOPLE)
        && subject(column).last().is_some_and(|last| is_among(last, AGENTS))
}

pub fn is_of_vertices(table: &str) -> bool {
    has_any(table, "node nodes nodelist vertex vertices") && !is_of_edges(table)
}

pub fn is_of_edges(table: &str) -> bool {
    has_any(table, "edge edges edgelist ties arcs relationships")
}

pub fn is_undirected(text: &str) -> bool {
    is_among(&text.to_lowercase(), "undirected mutual")
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pairing {
    Loose,
    Sure,
}

/// Whether two columns are called like the ends of an edge, in this order: alike, but for a pair of roles.
pub fn pairing(from: &str, to: &str) -> Option<Pairing> {
    let [one, other] = [from, to].map(meaning);
    let only_in =
        |own: &[String], other: &[String]| own.iter().filter(|word| !other.contains(word)).unique().join(" ");
    let roles = format!("{}/{}", only_in(&one, &other), only_in(&other, &one));
    match () {
        () if is_quantity(from) || is_quantity(to) || one.first().is_some_and(|word| word == "column") => {
            None
        }
        () if is_among(&roles, PAIRS) => Some(Pairing::Sure),
        () if is_among(&roles, LOOSE_PAIRS) && of_column(from).len() > one.len() => Some(Pairing::Sure),
        () => is_among(&roles, LOOSE_PAIRS).then_some(Pairing::Loose),
    }
}

/// A name that needs no quotes.
pub fn identifier(text: &str) -> String {
    let name = text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).join("_");
    if name.starts_with(char::is_alphabetic) { name } else { format!("t{name}") }
}

/// The stem of a file's name without what tells the files of one table apart: `calls` for `calls_2024-01` and
/// `2024_jan_calls`, and nothing for `part-0007` or a hash.
pub fn table_stem(stem: &str) -> String {
    const MONTHS: &str = "jan feb mar apr may jun jul aug sep oct nov dec january february march april june july august \
        september october november december";
    let is_hash = |piece: &str| {
        let turns =
            piece.chars().tuple_windows().filter(|(a, b)| a.is_ascii_digit() != b.is_ascii_digit()).count();
        let is_hex = piece.chars().all(|c| c.is_ascii_hexdigit());
        piece.len() >= 6
            && ((is_hex && (turns > 0 || piece.len() >= 8 && !piece.contains(char::is_numeric))) || turns > 2)
    };
    let pieces = stem.split(|c: char| !c.is_alphanumeric()).take_while(|piece| !is_hash(piece));
    let pieces = pieces.map(|piece| piece.trim_matches(|c: char| c.is_ascii_digit()));
    let is_serial = |piece: &str| {
        piece.is_empty() || is_among(&piece.to_lowercase(), MONTHS) || is_among(piece, "part chunk")
    };
    let kept = pieces.filter(|piece| !is_serial(piece)).collect_vec();
    let is_of_a_writer =
        kept.iter().all(|piece| piece.len() == 1 || *piece == "data") && kept.join("_") != stem;
    if is_of_a_writer { String::new() } else { kept.join("_") }
}
