//! Reads GML, the Graph Modelling Language: keys with values, which may be lists of further keys.
//!
//! ```text
//! graph [ directed 1
//!   node [ id 7 label "Ann" graphics [ x 1.5 ] ]      the row id = 7, label = Ann, graphics_x = 1.5
//!   edge [ source 7 target 7 ] ]
//! ```
//!
//! A graph is undirected unless it says otherwise. The values of a repeated key are joined by `;`.

use graphcube_error::Result;
use graphcube_planner::refuse;
use quick_xml::escape::unescape;

use super::Lines;
use crate::read::cells::Cells;
use crate::read::{MAX_COLUMNS, MAX_NESTING, MAX_ROW_BYTES, Reading, TextType};

enum Token {
    Open,
    Close,
    Word(String),
    Text(String),
}

/// The cells of one node or edge: each name and text, and whether that is a string.
type Item = Vec<(String, String, bool)>;

struct Gml<'a> {
    lines: Lines<'a>,
    line: String,
    /// How much of that has been read.
    done: usize,
}

impl Gml<'_> {
    fn token(&mut self) -> Result<Option<Token>> {
        loop {
            let rest = self.line[self.done..].trim_start();
            self.done = self.line.len() - rest.len();
            let (token, length) = match rest.chars().next() {
                None | Some('#') => {
                    let Some(line) = self.lines.next()? else { return Ok(None) };
                    (self.line, self.done) = (line, 0);
                    continue;
                }
                Some('"') => return self.text().map(|text| Some(Token::Text(text))),
                Some('[') => (Token::Open, 1),
                Some(']') => (Token::Close, 1),
                Some(_) => {
                    let length =
                        rest.find(|c: char| c.is_whitespace() || "[]\"".contains(c)).unwrap_or(rest.len());
                    (Token::Word(rest[..length].to_owned()), length)
                }
            };
            self.done += length;
            return Ok(Some(token));
        }
    }

    /// A string may span lines. It writes a quote as `&quot;`, and a lone `&` is just that.
    fn text(&mut self) -> Result<String> {
        let (unclosed, mut text) = (self.lines.number, String::new());
        self.done += 1;
        loop {
            let rest = &self.line[self.done..];
            if let Some(end) = rest.find('"') {
                text += &rest[..end];
                self.done += end + 1;
                return Ok(unescape(&text).map_or_else(|_| text.clone(), Into::into));
            }
            text = text + rest + "\n";
            let Some(line) = self.lines.next()?.filter(|_| text.len() < MAX_ROW_BYTES) else {
                refuse!("{}, row {unclosed}: a quote is never closed; close it", self.lines.file)
            };
            (self.line, self.done) = (line, 0);
        }
    }

    /// The next key of a list, and its value. The file itself is a list that has no brackets.
    fn entry(&mut self, in_brackets: bool) -> Result<Option<(String, Token)>> {
        let key = match self.token()? {
            Some(Token::Word(key)) if key.starts_with(|c: char| c.is_alphabetic() || c == '_') => key,
            Some(Token::Close) if in_brackets => return Ok(None),
            None if !in_brackets => return Ok(None),
            None => return Err(self.lines.broken("the file ends before a `]`")),
            Some(_) => return Err(self.lines.broken("GML has a key here, such as `graph`, `node` or `id`")),
        };
        match self.token()? {
            None | Some(Token::Close) => Err(self.lines.broken(format!("`{key:.40}` has no value"))),
            Some(value) => Ok(Some((key, value))),
        }
    }

    /// Reads a list to its end, with `prefix` before its keys.
    fn list(&mut self, prefix: &str, depth: usize, item: &mut Item) -> Result<()> {
        if depth == MAX_NESTING {
            return Err(self.lines.broken(format!("lists are nested more than {MAX_NESTING} deep")));
        }
        while let Some((key, value)) = self.entry(true)? {
            let (text, is_string) = match value {
                Token::Word(word) => (word, false),
                Token::Text(text) => (text, true),
                Token::Open | Token::Close => {
                    self.list(&format!("{prefix}{key}_"), depth + 1, item)?;
                    continue;
                }
            };
            let name = format!("{prefix}{key}");
            match item.iter().position(|(other, ..)| *other == name) {
                Some(_) if ["id", "source", "target"].contains(&name.as_str()) => {
                    return Err(self.lines.broken(format!("`{name}` is given twice")));
                }
                Some(known) => item[known].1 += &format!(";{text}"),
                None if item.len() == MAX_COLUMNS => {
                    return Err(self.lines.broken(format!("a list has more than {MAX_COLUMNS} keys")));
                }
                None => item.push((name, text, is_string)),
            }
        }
        Ok(())
    }

    /// Says whether it read to the end.
    fn graph(&mut self, wanted: &str, own: &[&str], cells: &mut Cells) -> Result<bool> {
        cells.findings.directed = Some(false);
        while let Some((key, value)) = self.entry(true)? {
            let (mut item, line) = (Item::new(), self.lines.number);
            match value {
                Token::Word(word) if key == "directed" => cells.findings.directed = Some(word != "0"),
                Token::Open => self.list("", 0, &mut item)?,
                _ => {}
            }
            if key != wanted {
                continue;
            }
            if let Some(missing) = own.iter().find(|name| !item.iter().any(|(key, ..)| key == *name)) {
                refuse!("{}, row {line}: this {wanted} has no `{missing}`; add it", cells.file);
            }
            for (name, text, is_string) in &item {
                let column = own.iter().position(|own| own == name).map_or_else(|| cells.named(name), Ok)?;
                if *is_string {
                    cells.note_string(column, text);
                } else if text.parse::<f64>().is_ok_and(|float| !float.is_finite()) {
                    cells.headings[column].floor = TextType::Float;
                }
                cells.set(column, text, line)?;
            }
            if !cells.end_row(line)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

pub(in crate::read) fn read(reading: Reading, cells: &mut Cells) -> Result<()> {
    let mut gml = Gml { lines: Lines::open(reading)?, line: String::new(), done: 0 };
    let ((wanted, own), mut has_graph) = (cells.begin_graph(reading.settings.part)?, false);
    while let Some((key, value)) = gml.entry(false)? {
        match value {
            Token::Open if key != "graph" => gml.list("", 0, &mut Item::new())?,
            Token::Open if has_graph => {
                refuse!(
                    "{}, row {} starts a second graph; give it a file of its own",
                    cells.file,
                    gml.lines.number
                )
            }
            Token::Open if !gml.graph(wanted, own, cells)? => return Ok(()),
            Token::Open => has_graph = true,
            _ => {}
        }
    }
    if !has_graph {
        refuse!("{} has no `graph [`, so it is not GML; replace it", cells.file);
    }
    cells.findings.warnings.extend(gml.lines.decoder.warning(cells.file));
    Ok(())
}
