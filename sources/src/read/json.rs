//! JSON Lines, an array of objects, and node-link graphs, an object at a time.
//!
//! `{"a": {"b": 1}, "c": [2]}` has the columns `a_b` and `c`, and a list stays JSON text. In a file of several
//! graphs, each id gets its graph's number before it, as in `3/alice`, and there is a column `graph`.

use std::borrow::Cow;
use std::fmt;
use std::io::BufRead;
use std::rc::Rc;

use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_planner::spec::GraphPart;
use serde::de::{
    DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor, {self},
};
use serde_json::value::RawValue;

use super::cells::Cells;
use super::input::{Meter, Metered, ours, peek, readable};
use super::{MAX_NESTING, Marker, Reading, TextType};

const SNIFFED_BYTES: u64 = 1 << 20;
const NODES: [&str; 2] = ["nodes", "vertices"];
const EDGES: [&str; 2] = ["edges", "links"];

#[derive(serde::Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// An object's entries in order, repeated keys too.
struct Object<'a>(Vec<(Text<'a>, &'a RawValue)>);

impl<'a> de::Deserialize<'a> for Object<'a> {
    fn deserialize<D: Deserializer<'a>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_map(Self(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Object<'a> {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an object in braces")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some(entry) = entries.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

impl<'a> Object<'a> {
    fn list(&self, keys: [&str; 2]) -> Option<&'a RawValue> {
        let is_list = |value: &RawValue| {
            value.get().strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with(['{', ']']))
        };
        self.0.iter().find(|(key, value)| keys.contains(&&*key.0) && is_list(value)).map(|(_, value)| *value)
    }

    fn is_graph(&self) -> bool {
        self.list(NODES).is_some() && self.list(EDGES).is_some()
    }
}

struct Rows<'a, 'b> {
    cells: &'a mut Cells<'b>,
    part: GraphPart,
    meter: Rc<Meter>,
    /// The number of the current graph, where there are several.
    graph: Option<u64>,
    /// The column that holds that number, once it has been added.
    graph_column: Option<usize>,
    /// Within the current graph.
    count: u64,
    /// Why the parser was stopped, which it cannot carry itself.
    stopped: Option<Result<()>>,
}

pub(super) fn read(reading: Reading, cells: &mut Cells) -> Result<()> {
    let (file, (input, mut decoder)) = (reading.file, reading.text()?);
    let (head, input) = peek(input, SNIFFED_BYTES, file)?;
    let head = String::from_utf8_lossy(&head);
    let ending = if head.contains('\r') && !head.contains('\n') { b'\r' } else { b'\n' };
    let (first, rest) = head.trim_start().split_once(char::from(ending)).unwrap_or((&head, ""));
    let is_named_lines = !first.starts_with('[')
        && [".jsonl", ".ndjson"].iter().any(|name| file.to_lowercase().contains(name));
    let several = !rest.trim().is_empty();
    let is_lines =
        serde_json::from_str::<Object>(first).map_or(is_named_lines, |first| several || !first.is_graph());

    let mut input = Metered::new(input, file);
    let meter = input.meter.clone();
    let mut rows = Rows {
        cells,
        part: reading.settings.part,
        meter,
        graph: None,
        graph_column: None,
        count: 0,
        stopped: None,
    };
    if is_lines || head.trim().is_empty() {
        let (mut bytes, mut line) = (Vec::new(), 1);
        while readable(file, input.read_until(ending, &mut bytes))? > 0 {
            let text = decoder.text(&bytes, file, line)?;
            if !text.trim().is_empty() && !rows.line(&text, line)? {
                break;
            }
            bytes.clear();
            rows.meter.mark();
            line += 1;
        }
        rows.cells.findings.warnings.extend(decoder.warning(file));
        return Ok(());
    }
    let mut parser = serde_json::Deserializer::from_reader(input);
    let outcome = parser.deserialize_any(Document(&mut rows)).and_then(|()| parser.end());
    rows.stopped.unwrap_or_else(|| {
        outcome.map_err(|error| {
            let message = format!("{file} is not valid JSON: {error}; mend it");
            ours(&error.into()).unwrap_or(Error::Mistake(message))
        })
    })
}

impl Rows<'_, '_> {
    fn parse<'j, T: de::Deserialize<'j>>(&self, json: &'j str, line: u64) -> Result<T> {
        serde_json::from_str(json).map_err(|error| {
            let reason = error.to_string();
            let reason = reason.rsplit_once(" at line ").map_or(&*reason, |(reason, _)| reason);
            Error::Mistake(format!(
                "{}, row {line} is not a JSON object ({reason:.200}); mend it",
                self.cells.file
            ))
        })
    }

    fn wanted(&self) -> [&'static str; 2] {
        if self.part == GraphPart::Nodes { NODES } else { EDGES }
    }

    /// Graphs are declared before their first row, so that one with no edges still has their columns.
    fn begin_graph(&mut self) -> Result<()> {
        self.count = 0;
        if std::mem::replace(&mut self.cells.findings.is_graph, true) {
            return Ok(());
        }
        let keys = match self.part {
            GraphPart::Nodes | GraphPart::Triples => vec![("id", Marker::Id(None))],
            GraphPart::Edges => vec![("source", Marker::From(None)), ("target", Marker::To(None))],
        };
        keys.into_iter()
            .try_for_each(|(name, marker)| self.cells.named(name).map(|c| self.cells.mark(c, marker)))
    }

    fn line(&mut self, json: &str, line: u64) -> Result<bool> {
        let object: Object = self.parse(json, line)?;
        let Some(list) = object.list(self.wanted()).filter(|_| object.is_graph()) else {
            return self.row(object, line);
        };
        self.begin_graph()?;
        *self.graph.get_or_insert(0) += 1;
        for item in self.parse::<Vec<Object>>(list.get(), line)? {
            if !self.row(item, line)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn row(&mut self, object: Object, line: u64) -> Result<bool> {
        self.flatten(object, "", 0, line)?;
        // D3 lets links give the positions of nodes that have no ids.
        if self.cells.findings.is_graph && self.part == GraphPart::Nodes && !self.cells.is_set(0) {
            self.cells.findings.is_numbered = true;
            self.set(0, &self.count.to_string(), line)?;
        }
        if let Some(graph) = self.graph {
            let column = match self.graph_column {
                Some(column) => column,
                None => *self.graph_column.insert(self.cells.add("graph", TextType::Empty)?),
            };
            self.cells.set(column, &graph.to_string(), line)?;
        }
        self.count += 1;
        self.cells.end_row(line)
    }

    fn set(&mut self, column: usize, text: &str, line: u64) -> Result<()> {
        match self.graph.filter(|_| column < self.cells.findings.markers.len()) {
            Some(graph) => self.cells.set(column, &format!("{graph}/{text}"), line),
            None => self.cells.set(column, text, line),
        }
    }

    fn flatten(&mut self, object: Object, prefix: &str, depth: usize, line: u64) -> Result<()> {
        if depth == MAX_NESTING {
            refuse!("{}, row {line} is nested more than {MAX_NESTING} deep; flatten it", self.cells.file);
        }
        for (Text(key), value) in object.0 {
            let (json, name) = (value.get(), if depth == 0 { key } else { format!("{prefix}_{key}").into() });
            if json.starts_with('{') {
                self.flatten(self.parse(json, line)?, &name, depth + 1, line)?;
                continue;
            }
            let column = self.cells.named(&name)?;
            if json.starts_with('"') {
                let Text(text) = self.parse(json, line)?;
                self.cells.note_string(column, &text);
                self.set(column, &text, line)?;
            } else if json != "null" {
                self.set(column, json, line)?;
            }
        }
        Ok(())
    }

    /// Passes on an outcome that ends the reading.
    fn go_on<E: de::Error>(&mut self, outcome: Result<bool>) -> Result<(), E> {
        if outcome == Ok(true) {
            return Ok(());
        }
        self.stopped = Some(outcome.map(drop));
        Err(E::custom("stopped"))
    }
}

/// A whole file that is one JSON value.
struct Document<'r, 'a, 'b>(&'r mut Rows<'a, 'b>);

/// A list of objects, which are rows if the flag is set.
struct List<'r, 'a, 'b>(&'r mut Rows<'a, 'b>, bool);

impl<'j> Visitor<'j> for Document<'_, '_, '_> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("a list of objects, or a graph with `nodes` and `edges`")
    }

    fn visit_seq<A: SeqAccess<'j>>(self, items: A) -> Result<(), A::Error> {
        List(self.0, true).visit_seq(items)
    }

    fn visit_map<A: MapAccess<'j>>(self, mut entries: A) -> Result<(), A::Error> {
        let (rows, mut lists) = (self.0, 0);
        while let Some(key) = entries.next_key::<String>()? {
            rows.meter.mark();
            if NODES.contains(&&*key) || EDGES.contains(&&*key) {
                let begun = rows.begin_graph().map(|()| true);
                rows.go_on(begun)?;
                let wanted = rows.wanted().contains(&&*key);
                lists += u32::from(wanted);
                entries.next_value_seed(List(rows, wanted))?;
            } else {
                let value: Box<RawValue> = entries.next_value()?;
                if key == "directed" {
                    rows.cells.findings.directed = value.get().parse().ok();
                } else if key == "options" && value.get().contains("\"undirected\"") {
                    // Graphology's way of saying so.
                    rows.cells.findings.directed = Some(false);
                }
            }
        }
        let ([one, other], file) = (rows.wanted(), rows.cells.file);
        let unclear = || {
            Error::Mistake(format!(
                "{file} must have one list named `{one}` or `{other}`, or an object per line"
            ))
        };
        rows.go_on(if lists == 1 { Ok(true) } else { Err(unclear()) })
    }
}

impl<'j> DeserializeSeed<'j> for List<'_, '_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'j>>(self, input: D) -> Result<(), D::Error> {
        input.deserialize_seq(self)
    }
}

impl<'j> Visitor<'j> for List<'_, '_, '_> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("a list of objects")
    }

    fn visit_seq<A: SeqAccess<'j>>(self, mut items: A) -> Result<(), A::Error> {
        let Self(rows, wanted) = self;
        while let Some(item) = items.next_element::<Box<RawValue>>()? {
            rows.meter.mark();
            if wanted {
                let line = rows.meter.line() - item.get().matches('\n').count() as u64;
                let outcome = rows.parse(item.get(), line).and_then(|object| rows.row(object, line));
                rows.go_on(outcome)?;
            }
        }
        Ok(())
    }
}
