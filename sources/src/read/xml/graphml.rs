//! Reads the nodes or the edges of a GraphML file as a table.
//!
//! The columns are `id`, or `source` and `target`, and then one for each `<key>`. With a key `d0` named `city`,
//! `<node id="ann"><data key="d0">Oslo</data></node>` is the row `id = ann, city = Oslo`.
//!
//! Nested graphs are read as part of the whole. Keys that hold drawings, as yEd's do, are passed over.

use std::collections::HashMap;

use graphcube_error::Result;
use graphcube_planner::refuse;
use graphcube_planner::spec::GraphPart;

use super::elements::{Element, Xml};
use crate::read::cells::Cells;

struct Walk<'a, 'b> {
    cells: &'a mut Cells<'b>,
    /// `node` or `edge`.
    wanted: &'static str,
    /// The attributes that are the first columns.
    own: &'static [&'static str],
    /// Each key's column, unless it has none.
    keys: HashMap<String, Option<usize>>,
    defaults: Vec<(usize, String)>,
}

/// Reads the children of the root. Says whether it read to the end.
pub(super) fn read(xml: &mut Xml, part: GraphPart, cells: &mut Cells) -> Result<bool> {
    let (wanted, own) = cells.begin_graph(part)?;
    let mut walk = Walk { cells, wanted, own, keys: HashMap::new(), defaults: Vec::new() };
    while let Some(element) = xml.child()? {
        match element.name.as_str() {
            "key" => walk.key(xml, &element)?,
            "graph" if !walk.graph(xml, &element)? => return Ok(false),
            "graph" => {}
            _ => drop(xml.close()?),
        }
    }
    Ok(true)
}

impl Walk<'_, '_> {
    fn key(&mut self, xml: &mut Xml, key: &Element) -> Result<()> {
        let id = key.get("id").unwrap_or_default();
        let applies = key.get("for").is_none_or(|domain| domain == "all" || domain == self.wanted);
        let mut column = None;
        if applies && key.get("yfiles.type").is_none() {
            let kind = key.get("attr.type").unwrap_or("string");
            column = Some(self.cells.declared(key.get("attr.name").unwrap_or(id), kind)?);
        }
        while let Some(child) = xml.child()? {
            self.defaults.extend(column.zip(xml.close()?).filter(|_| child.name == "default"));
        }
        let known = self.keys.entry(id.to_owned()).or_default();
        *known = column.or(*known);
        Ok(())
    }

    fn graph(&mut self, xml: &mut Xml, graph: &Element) -> Result<bool> {
        self.cells.findings.directed.get_or_insert(graph.get("edgedefault") != Some("undirected"));
        while let Some(element) = xml.child()? {
            match element.name.as_str() {
                "node" | "edge" if !self.item(xml, &element)? => return Ok(false),
                "node" | "edge" => {}
                "hyperedge" => refuse!(
                    "{}, row {}: a hyperedge cannot be read; make it a node with an edge to each of its ends",
                    self.cells.file,
                    element.line
                ),
                _ => drop(xml.close()?),
            }
        }
        Ok(true)
    }

    fn item(&mut self, xml: &mut Xml, item: &Element) -> Result<bool> {
        let (is_row, line, mut values) = (item.name == self.wanted, item.line, Vec::new());
        while let Some(child) = xml.child()? {
            if child.name == "graph" {
                if !self.graph(xml, &child)? {
                    return Ok(false);
                }
            } else if let Some(text) = xml.close()?.filter(|_| is_row && child.name == "data") {
                let key = child.get("key").unwrap_or_default();
                let column =
                    self.keys.get(key).copied().map_or_else(|| self.cells.named(key).map(Some), Ok)?;
                values.extend(column.map(|column| (column, text)));
            }
        }
        if !is_row {
            return Ok(true);
        }
        for (column, name) in self.own.iter().enumerate() {
            self.cells.set(column, item.get(name).unwrap_or_default(), line)?;
        }
        if let Some(directed) = item.get("directed") {
            self.cells.direct(matches!(directed, "true" | "1"), line)?;
        }
        values.iter().try_for_each(|(column, text)| self.cells.set(*column, text, line))?;
        for (column, text) in &self.defaults {
            if !self.cells.is_set(*column) {
                self.cells.set(*column, text, line)?;
            }
        }
        self.cells.end_row(line)
    }
}
