//! Reads the nodes or the edges of a GEXF file, which is Gephi's format, as a table.
//!
//! With an `<attribute id="0" title="city"/>`, the node `<node id="7" label="Ann">` that holds
//! `<attvalue for="0" value="Oslo"/>` is the row `id = 7, label = Ann, city = Oslo`.
//!
//! Edges are undirected unless the file says otherwise. Nodes within nodes are read as part of the whole, and what
//! only serves the drawing is passed over. Of an attribute that changes over time, the last value is kept.

use std::collections::{BTreeMap, HashMap};

use graphcube_error::Result;
use graphcube_planner::refuse;
use graphcube_planner::spec::GraphPart;

use super::elements::{Element, Xml};
use crate::read::cells::Cells;

/// The attributes of the element itself that become columns.
const OWN: [&str; 7] = ["label", "weight", "kind", "pid", "start", "end", "timestamp"];

struct Walk<'a, 'b> {
    cells: &'a mut Cells<'b>,
    /// `node` or `edge`.
    wanted: &'static str,
    keys: &'static [&'static str],
    /// By the ids of the attributes.
    columns: HashMap<String, usize>,
    defaults: BTreeMap<usize, String>,
    /// Of an edge that does not say.
    directed: bool,
    has_warned: bool,
}

/// Reads the children of the root. Says whether it read to the end.
pub(super) fn read(xml: &mut Xml, part: GraphPart, cells: &mut Cells) -> Result<bool> {
    let (wanted, keys) = cells.begin_graph(part)?;
    let (columns, defaults) = Default::default();
    Walk { cells, wanted, keys, columns, defaults, directed: false, has_warned: false }
        .children(xml, &mut Vec::new())
}

impl Walk<'_, '_> {
    /// Reads the open element to its end, and gathers its `attvalue`s. Says whether to go on.
    fn children(&mut self, xml: &mut Xml, values: &mut Vec<Element>) -> Result<bool> {
        while let Some(element) = xml.child()? {
            let goes_on = match element.name.as_str() {
                "graph" => {
                    self.directed = element.get("defaultedgetype") == Some("directed");
                    self.children(xml, values)?
                }
                "attributes" if element.get("class") == Some(self.wanted) => self.children(xml, values)?,
                "nodes" | "edges" | "attvalues" => self.children(xml, values)?,
                "attribute" => self.attribute(xml, &element).map(|()| true)?,
                "node" | "edge" => {
                    let mut own = Vec::new();
                    self.children(xml, &mut own)?
                        && (element.name != self.wanted || self.row(&element, &own)?)
                }
                name => {
                    xml.close()?;
                    if name == "attvalue" {
                        values.push(element);
                    }
                    true
                }
            };
            if !goes_on {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn attribute(&mut self, xml: &mut Xml, attribute: &Element) -> Result<()> {
        let id = attribute.get("id").unwrap_or_default();
        let (name, kind) = (attribute.get("title").unwrap_or(id), attribute.get("type").unwrap_or("string"));
        let column = self.cells.declared(name, kind)?;
        self.columns.insert(id.to_owned(), column);
        while let Some(child) = xml.child()? {
            self.defaults.extend(xml.close()?.filter(|_| child.name == "default").map(|text| (column, text)));
        }
        Ok(())
    }

    fn row(&mut self, item: &Element, values: &[Element]) -> Result<bool> {
        let (file, line, mut row) = (self.cells.file, item.line, BTreeMap::new());
        for (column, key) in self.keys.iter().enumerate() {
            let Some(id) = item.get(key) else {
                refuse!("{file}, row {line}: this {} has no `{key}`; add it", self.wanted)
            };
            row.insert(column, id);
        }
        for value in values {
            let id = value.get("for").or(value.get("id")).unwrap_or_default();
            let column = self.columns.get(id).copied().map_or_else(|| self.cells.named(id), Ok)?;
            let text = value.get("value").unwrap_or_default();
            if row.insert(column, text).is_some_and(|earlier| earlier != text) && !self.has_warned {
                self.has_warned = true;
                let name = &self.cells.headings[column].name;
                let warning =
                    format!("{file}, row {line}: `{name}` has several values, of which the last is kept");
                self.cells.findings.warnings.push(warning);
            }
        }
        for (name, text) in OWN.iter().filter_map(|name| Some((name, item.get(name)?))) {
            // An attribute of the file's own may have the same name.
            let mut column = self.cells.named(name)?;
            if row.get(&column).is_some_and(|other| *other != text) {
                column = self.cells.named(&format!("{}_{name}", self.wanted))?;
            }
            row.insert(column, text);
        }
        for (column, text) in &self.defaults {
            row.entry(*column).or_insert(text);
        }
        row.iter().try_for_each(|(column, text)| self.cells.set(*column, text, line))?;
        if self.wanted == "edge" {
            self.cells.direct(item.get("type").map_or(self.directed, |kind| kind == "directed"), line)?;
        }
        self.cells.end_row(line)
    }
}
