//! Reads each table until it is read rightly, and so finds the settings that its part of the spec needs.
//!
//! | A reading shows | The next has |
//! |---|---|
//! | `NA` among numbers, or `\N` anywhere | `nulls` |
//! | Ids like `5029.10`, or the country `NA` beside such marks | `as_text` |
//! | An error that another way of quoting is free of | `quotes` |
//! | A header whose names are values too | `header` |

use graphcube_error::{Error, Result};
use graphcube_planner::names;
use graphcube_planner::spec::Quotes;
use graphcube_store::storage::Storage;
use itertools::Itertools;

use crate::gather::Files;
use crate::profile::Table;
use crate::sketch::{Kind, Value};
use crate::{Proposal, words};

/// Each further reading needs a new mark or column, so this is seldom reached.
const MOST_READINGS: usize = 6;

/// Sets what the last reading calls for. Says whether there was anything.
fn adjust(table: &mut Table) -> bool {
    if !table.files.is_text() {
        return false;
    }
    let (before, columns) = (table.files.options.clone(), 0..table.width());
    let is_anywhere = |mark: &str| table.whole.columns.iter().any(|sketch| sketch.marks.contains(mark));
    let marks = before.nulls.iter().chain(&table.findings.marks).cloned();
    let nulls = marks.chain(is_anywhere("\\N").then(|| "\\N".to_owned())).unique().collect_vec();

    let has_real_mark = |column: usize| {
        let sketch = table.sketch(column);
        let is_code = |text: &String| text.len() == 2 && text.chars().all(|c| c.is_ascii_uppercase());
        let is_key = sketch.filled > 2 && sketch.uniqueness() == 1.0;
        let is_word =
            sketch.examples.iter().any(|text| text.chars().any(char::is_alphabetic) && !nulls.contains(text));
        is_word
            && !sketch.marks.contains("\\N")
            && sketch.marks.iter().any(|mark| nulls.contains(mark))
            && (sketch.examples.iter().all(is_code) || (is_key && column == 0))
    };
    let is_end = |column: usize| {
        let is_paired =
            |other| words::pairing(table.name(column), other).max(words::pairing(other, table.name(column)));
        table.findings.markers.iter().any(|(name, _)| name == table.name(column))
            || (!words::is_quantity(table.name(column))
                && table.width() < 100
                && table.columns.names.iter().any(|other| is_paired(other) == Some(words::Pairing::Sure))
                && words::subject(table.name(column)).is_empty())
    };
    let is_fraction_id = |column: usize| {
        table.sketch(column).kind == Kind::Float && (words::is_id(table.name(column)) || is_end(column))
    };
    let kept = columns.filter(|column| has_real_mark(*column) || is_fraction_id(*column));
    let as_text = before
        .as_text
        .iter()
        .cloned()
        .chain(kept.map(|column| table.name(column).to_owned()))
        .unique()
        .collect();
    (table.files.options.nulls, table.files.options.as_text) = (nulls, as_text);

    let is_mixed = |column: &usize| {
        !table.sketch(*column).examples.iter().map(|text| words::is_undirected(text)).all_equal()
    };
    let split_by = table.direction().filter(is_mixed).filter(|_| table.label.is_none());
    let is_newly_split = split_by.is_some() && table.split_by.is_none();
    table.split_by = table.split_by.or(split_by);
    is_newly_split || table.files.options != before
}

/// A file's first lines settle its quotes, and the error at a later one may advise others.
pub fn advised_quotes(error: &Error) -> Option<Quotes> {
    let is_advised =
        |(word, _): &(&str, Quotes)| error.to_string().contains(&format!("set quotes = \"{word}\""));
    Quotes::WORDS.into_iter().find(is_advised).map(|(_, quotes)| quotes)
}

async fn settled(storage: &Storage, files: Files) -> Result<Table> {
    let mut table = Table::new(files);
    let mut read = table.read(storage).await;
    if let Some(quotes) = read.as_ref().err().and_then(advised_quotes) {
        table.files.options.quotes = Some(quotes);
        read = table.read(storage).await.or(read);
    }
    let mut table = read?;
    for _ in 1..MOST_READINGS {
        if !adjust(&mut table) {
            break;
        }
        table = table.read(storage).await?;
    }
    Ok(table)
}

/// Whether a name in the header of `table` is a value of some column, and so hardly a name.
fn header_is_data(table: &Table, tables: &[Table]) -> bool {
    let hashes = table.findings.first_row.iter().map(|cell| Value::of_text(cell).hash).collect_vec();
    let sketches =
        tables.iter().flat_map(|table| &table.whole.columns).filter(|sketch| sketch.kind == Kind::Text);
    sketches.into_iter().any(|sketch| hashes.iter().any(|hash| sketch.has(*hash) == Some(true)))
}

/// Whether neither the look of a table's first row nor its words tell that it is a header.
fn has_doubtful_header(table: &Table, tables: &[Table]) -> bool {
    let is_telling = |name: &String| {
        words::is_id(name)
            || tables.iter().any(|other| words::refers_to(name, &other.files.name))
            || table.columns.names.iter().take(100).any(|other| words::pairing(name, other).is_some())
    };
    let has_header = table.files.options.header.is_some() || table.findings.has_header == Some(true);
    let is_plain = !table.findings.first_row.is_empty() && table.findings.markers.is_empty();
    is_plain && !has_header && !table.columns.names.iter().take(100).any(is_telling)
}

fn report(table: &Table, proposal: &mut Proposal) {
    let (file, options) = (table.files.show(), &table.files.options);
    proposal.warnings.extend(table.findings.warnings.iter().take(5).cloned());
    if !options.nulls.is_empty() {
        let kept = options.as_text.iter().filter(|name| {
            table
                .position(name)
                .is_some_and(|at| options.nulls.iter().any(|mark| table.sketch(at).marks.contains(mark)))
        });
        let kept = Some(names::list(kept)).filter(|kept| !kept.is_empty());
        proposal.warnings.push(format!(
            "{file}: a cell that is just {} is read as NULL{}; name a column in `as_text` to keep its cells",
            options.nulls.iter().map(|mark| format!("`{mark}`")).join(" or "),
            kept.map(|kept| format!(", but not in {kept}")).unwrap_or_default()
        ));
    }
    if let Some(quotes) = options.quotes {
        let word = crate::section::word(&Quotes::WORDS, quotes);
        proposal
            .warnings
            .push(format!("{file} reads without an error only with quotes = \"{word}\", so that is set"));
    }
    if let Some(lines) = options.skip {
        proposal.doubts.push(format!(
            "{file}: its rows start on line {}, and what is above was taken for a title; if it is not, change `skip`",
            lines + 1
        ));
    }
}

pub async fn read_all(
    storage: &Storage,
    gathered: Vec<Files>,
    proposal: &mut Proposal,
) -> Result<Vec<Table>> {
    let mut tables = Vec::new();
    for files in gathered {
        match settled(storage, files.clone()).await {
            Ok(table) => tables.push(table),
            Err(error) if error.is_users() && !files.named => {
                proposal.warnings.push(format!("{} was passed over: {error}", files.show_all()));
            }
            Err(error) => return Err(error),
        }
    }
    for position in 0..tables.len() {
        let table = &tables[position];
        if has_doubtful_header(table, &tables) && header_is_data(table, &tables) {
            let mut files = table.files.clone();
            files.options = crate::layout::without_header(table.width(), &table.findings);
            tables[position] = settled(storage, files).await?;
        } else if has_doubtful_header(table, &tables) {
            proposal.doubts.push(format!(
                "{}: its first row ({}) was taken as the header; if it is data, give `header` a list of names",
                table.files.show(),
                names::list(table.findings.first_row.iter().take(4))
            ));
        }
        report(&tables[position], proposal);
    }
    Ok(tables)
}
