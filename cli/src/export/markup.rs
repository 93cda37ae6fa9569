//! An aggregate graph as GraphML, GEXF or DOT.

use arrow::array::RecordBatch;
use graphcube_error::{Error, Result};
use graphcube_query::graph::Graph;
use itertools::Itertools;

use super::columns::{attributes, type_name};
use crate::args::Format;
use crate::sheet::Cell;

const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
/// Graphviz reads no longer string in one piece.
const DOT_PIECE: usize = 2000;

/// Text for an XML element or attribute. XML has no spelling for most control characters, so they are replaced.
pub fn xml(text: &str) -> String {
    text.chars().fold(String::with_capacity(text.len()), |mut out, letter| {
        match letter {
            '&' | '<' | '>' | '"' | '\'' | '\t' | '\n' | '\r' => out += &format!("&#{};", letter as u32),
            '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}' => out.push(char::REPLACEMENT_CHARACTER),
            _ => out.push(letter),
        }
        out
    })
}

/// Nodes or edges as text. The first columns are the id or the ends, and then the caption.
pub struct Items {
    pub names: Vec<String>,
    types: Vec<&'static str>,
    pub rows: Vec<Vec<Cell>>,
    /// The position of the caption.
    caption: usize,
}

impl Items {
    pub fn of(graph: &Graph, format: Format) -> Result<[Self; 2]> {
        let items = |rows: &RecordBatch, caption| {
            let fields = rows.schema_ref().fields().iter();
            let (names, types) =
                fields.map(|field| (field.name().clone(), type_name(field.data_type()))).unzip();
            Cell::rows(rows.columns(), rows.num_rows(), format).map(|rows| Self {
                names,
                types,
                rows,
                caption,
            })
        };
        let [nodes, edges] = attributes(graph)?;
        Ok([items(&nodes, 1)?, items(&edges, 2)?])
    }

    /// The columns of a row from `first` on that have a value.
    fn values<'a>(&self, row: &'a [Cell], first: usize) -> impl Iterator<Item = (usize, &'a str)> + use<'a> {
        let filled = row.iter().enumerate().skip(first).filter(|(_, cell)| !matches!(cell, Cell::Null));
        filled.map(|(column, cell)| (column, cell.shown()))
    }

    /// A line per value, for a tooltip.
    pub fn details(&self, row: &[Cell]) -> String {
        let lines = self
            .values(row, self.caption + 2)
            .map(|(column, value)| format!("{}: {value}", self.names[column]));
        [row[self.caption].shown().to_owned()].into_iter().chain(lines).join("\n")
    }

    /// The attributes that identify an item.
    fn head(&self, number: usize, row: &[Cell]) -> String {
        match self.caption {
            1 => format!("node id=\"{number}\""),
            _ => format!("edge id=\"e{number}\" source=\"{}\" target=\"{}\"", row[0].shown(), row[1].shown()),
        }
    }
}

fn direction(graph: &Graph) -> &'static str {
    if graph.is_directed() { "directed" } else { "undirected" }
}

pub fn graphml(graph: &Graph) -> Result<String> {
    let (mut keys, mut body) = (String::new(), String::new());
    for (kind, items) in ["node", "edge"].into_iter().zip(Items::of(graph, Format::Csv)?) {
        for (column, (name, of)) in items.names.iter().zip(&items.types).enumerate().skip(items.caption) {
            keys += &format!(
                "  <key id=\"{kind}{column}\" for=\"{kind}\" attr.name=\"{}\" attr.type=\"{of}\"/>\n",
                xml(name)
            );
        }
        for (number, row) in items.rows.iter().enumerate() {
            let data = items
                .values(row, items.caption)
                .map(|(column, value)| format!("<data key=\"{kind}{column}\">{}</data>", xml(value)));
            body += &format!("    <{}>{}</{kind}>\n", items.head(number, row), data.format(""));
        }
    }
    Ok(format!(
        "{DECLARATION}<graphml xmlns=\"http://graphml.graphdrawing.org/xmlns\">\n{keys}  <graph edgedefault=\"{}\">\n{body}  </graph>\n</graphml>\n",
        direction(graph)
    ))
}

pub fn gexf(graph: &Graph) -> Result<String> {
    let (mut declared, mut body, mut weights) =
        (String::new(), String::new(), graph.edges.iter().flat_map(|edges| edges.counts()));
    for (kind, items) in ["node", "edge"].into_iter().zip(Items::of(graph, Format::Csv)?) {
        let columns = items.names.iter().zip(&items.types).enumerate().skip(items.caption + 1);
        let columns = columns.map(|(column, (name, of))| {
            format!("      <attribute id=\"{column}\" title=\"{}\" type=\"{of}\"/>\n", xml(name))
        });
        declared += &format!("    <attributes class=\"{kind}\">\n{}    </attributes>\n", columns.format(""));
        body += &format!("    <{kind}s>\n");
        for (number, row) in items.rows.iter().enumerate() {
            let values = items
                .values(row, items.caption + 1)
                .map(|(column, value)| format!("<attvalue for=\"{column}\" value=\"{}\"/>", xml(value)));
            let weight = if kind == "edge" {
                format!(
                    " weight=\"{}\"",
                    weights.next().ok_or_else(|| Error::internal("an edge has no count"))?
                )
            } else {
                String::new()
            };
            let (head, label) = (items.head(number, row), xml(row[items.caption].shown()));
            body += &format!(
                "      <{head} label=\"{label}\"{weight}><attvalues>{}</attvalues></{kind}>\n",
                values.format("")
            );
        }
        body += &format!("    </{kind}s>\n");
    }
    Ok(format!(
        "{DECLARATION}<gexf xmlns=\"http://www.gexf.net/1.2draft\" version=\"1.2\">\n  <graph defaultedgetype=\"{}\">\n{declared}{body}  </graph>\n</gexf>\n",
        direction(graph)
    ))
}

/// Graphviz reads backslash escapes and entities in its strings.
fn dot_text(text: &str) -> String {
    let escape = |letter: char| match letter {
        '\\' | '"' => format!("\\{letter}"),
        '\n' => "\\n".to_owned(),
        '&' => "&amp;".to_owned(),
        letter if letter.is_control() => " ".to_owned(),
        letter => letter.to_string(),
    };
    format!(
        "\"{}\"",
        text.chars()
            .map(escape)
            .chunks(DOT_PIECE)
            .into_iter()
            .map(|mut piece| piece.join(""))
            .join("\" + \"")
    )
}

/// Values go into labels and tooltips only, since a column named `image` or `URL` would mean something here.
pub fn dot(graph: &Graph) -> Result<String> {
    let [nodes, edges] = Items::of(graph, Format::Table)?;
    let mut out = "digraph aggregate {\n  node [shape=box, style=rounded];\n".to_owned();
    for (id, (row, count)) in
        nodes.rows.iter().zip(graph.nodes.iter().flat_map(|nodes| nodes.counts())).enumerate()
    {
        let [label, details] =
            [format!("{}\n{count}", row[1].shown()), nodes.details(row)].map(|text| dot_text(&text));
        out += &format!("  {id} [label={label}, tooltip={details}, count={count}];\n");
    }
    let counts = graph
        .edges
        .iter()
        .flat_map(|edges| edges.counts().map(|count| (count.abs(), edges.directed)))
        .collect_vec();
    let most = counts.iter().map(|(count, _)| *count).max().unwrap_or(1) as f64;
    for (row, (count, directed)) in edges.rows.iter().zip(counts) {
        let [label, details] =
            [format!("{}\n{count}", row[2].shown()), edges.details(row)].map(|text| dot_text(&text));
        let (width, arrow) =
            (1.0 + 4.0 * (count as f64 / most).sqrt(), if directed { "" } else { ", dir=none" });
        let (source, target) = (row[0].shown(), row[1].shown());
        out += &format!(
            "  {source} -> {target} [label={label}, tooltip={details}, count={count}, penwidth={width:.1}{arrow}];\n"
        );
    }
    Ok(out + "}\n")
}
