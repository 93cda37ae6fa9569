//! One table of a spec as text, with a comment where a line needs one.

use std::path::{Component, Path, PathBuf};

use graphcube_planner::spec::{GraphPart, Header, Matrix, Quotes};
use graphcube_store::storage::{local_path, parse_url, show};
use itertools::Itertools;
use sqlparser::keywords::ALL_KEYWORDS;
use toml::Value;
use url::Url;

use crate::gather::Files;
use crate::profile::Table;
use crate::sketch::Kind;

/// A spec that lies further from its data than this names it by its whole path.
const MOST_STEPS_UP: usize = 2;
/// Words that SQL knows, and still takes as names.
const HARMLESS: [&str; 9] = ["ID", "SOURCE", "TARGET", "NAME", "TYPE", "LABEL", "VALUE", "YEAR", "DATE"];

pub struct Section(pub String);

/// A column or table in SQL.
pub fn sql_name(name: &str) -> String {
    let upper = name.to_uppercase();
    let is_plain = name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        && (ALL_KEYWORDS.binary_search(&upper.as_str()).is_err() || HARMLESS.contains(&upper.as_str()));
    if is_plain { name.to_owned() } else { graphcube_planner::names::quoted(name) }
}

pub fn toml(value: impl Into<Value>) -> String {
    value.into().to_string()
}

/// The word by which a spec chooses `value`.
pub fn word<T: PartialEq>(words: &[(&'static str, T)], value: T) -> &'static str {
    words.iter().find(|(_, other)| *other == value).map_or("", |(word, _)| word)
}

/// The SQL that holds for the rows that have a value in an id or an end.
pub fn is_filled(table: &Table, column: usize) -> String {
    let test = |part: usize| {
        let has_gaps = table.sketch(part).kind == Kind::Text && table.sketch(part).filled < table.whole.rows;
        format!("{} {}", sql_name(table.name(part)), if has_gaps { "<> ''" } else { "IS NOT NULL" })
    };
    table.columns.parts(column).into_iter().map(test).join(" AND ")
}

/// An id or an end as a value: the name of its column, or a list of several.
pub fn key_columns(table: &Table, column: usize) -> String {
    one_or_list(table.columns.parts(column).into_iter().map(|part| table.name(part).to_owned()).collect())
}

pub fn one_or_list(values: Vec<String>) -> String {
    if let [one] = &values[..] { toml(one.as_str()) } else { toml(values) }
}

/// A name as a key.
pub fn key(name: &str) -> String {
    if name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') { name.to_owned() } else { toml(name) }
}

fn relative(url: &Url, home: &Url) -> String {
    let (Some(path), Some(home)) = (local_path(url), local_path(home)) else { return show(url) };
    let shared =
        home.ancestors().take(MOST_STEPS_UP + 1).enumerate().find(|(_, shared)| path.starts_with(shared));
    let steps = |(up, shared): (usize, &Path)| {
        let rest = path.strip_prefix(shared).unwrap_or(&path).components();
        std::iter::repeat_n(Component::ParentDir, up).chain(rest).collect::<PathBuf>().display().to_string()
    };
    shared.filter(|(_, shared)| shared.parent().is_some()).map_or_else(|| show(url), steps)
}

impl Section {
    pub fn new(kind: &str, name: &str, about: &str) -> Self {
        Self(format!("\n[{kind}.{}]  # {about}\n", key(name)))
    }

    /// `value` is TOML already.
    pub fn line(&mut self, key: &str, value: impl std::fmt::Display, comment: &str) {
        let comment = comment.replace(char::is_control, " ");
        self.0 += &format!("{key} = {value}{}{comment}\n", if comment.is_empty() { "" } else { "  # " });
    }

    /// A comment on a column.
    pub fn remark(&mut self, column: &str, text: &str) {
        self.0 += &format!("# {} {text}\n", toml(column).replace(char::is_control, " "));
    }

    pub fn list(&mut self, key: &str, values: &[String]) {
        if !values.is_empty() {
            self.line(key, toml(values.to_vec()), "");
        }
    }

    /// Where the rows of these tables are, and how to read them. `part` is the one that the role implies, and
    /// `as_text` are columns that this table alone needs as text.
    pub fn source(&mut self, tables: &[&Files], part: Option<GraphPart>, as_text: &[String], home: &Url) {
        let place = |url: &str| parse_url(url).map_or_else(|_| url.to_owned(), |url| relative(&url, home));
        let places = tables.iter().flat_map(|files| match &files.pattern {
            Some((folder, glob)) => {
                let path =
                    [relative(folder, home), glob.clone()].iter().filter(|step| !step.is_empty()).join("/");
                vec![if path.is_empty() { ".".to_owned() } else { path }]
            }
            None => files.sources.iter().map(|source| place(&source.url)).collect(),
        });
        self.line("source", one_or_list(places.collect()), "");
        let Files { options, sources, .. } = tables[0];
        match (&options.header, sources[0].companions.first()) {
            (Some(Header::File(_)), Some(header)) => self.line("header", toml(place(&header.url)), ""),
            (Some(Header::Names(names)), _) => self.line("header", toml(names.clone()), "the file has none"),
            _ => {}
        }
        if let Some(sheet) = &options.sheet {
            self.line("sheet", toml(sheet.as_str()), "");
        }
        if let Some(lines) = options.skip {
            self.line("skip", lines, "");
        }
        if let Some(quotes) = options.quotes {
            self.line("quotes", toml(word(&Quotes::WORDS, quotes)), "");
        }
        if let Some(matrix) = options.matrix {
            self.line("matrix", toml(word(&Matrix::WORDS, matrix)), "origins by destinations");
        }
        let all = || tables.iter().map(|files| &files.options);
        self.list("nulls", &all().flat_map(|options| &options.nulls).unique().cloned().collect_vec());
        self.list(
            "as_text",
            &all().flat_map(|options| &options.as_text).chain(as_text).unique().cloned().collect_vec(),
        );
        if options.part.is_some() || part.is_some_and(|part| part != tables[0].part) {
            self.line("part", toml(if tables[0].part == GraphPart::Nodes { "nodes" } else { "edges" }), "");
        }
    }
}
