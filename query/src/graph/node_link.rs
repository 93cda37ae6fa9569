//! An aggregate graph as JSON.

use graphcube_error::Result;
use itertools::Itertools;

use super::{Columns, Graph};
use crate::json::Keys;

impl Graph {
    /// Node-link JSON, as NetworkX and D3 read it.
    pub fn to_json(&self) -> Result<Vec<u8>> {
        let undirected =
            self.edges.iter().filter(|edges| !edges.directed).map(|edges| &edges.name).collect_vec();
        let directed = self.is_directed();
        let routes = self
            .explanations
            .iter()
            .map(|(table, how)| serde_json::json!({"of": table, "route": how.route, "views": how.views}));
        let mut about = serde_json::json!({"version": self.version, "undirected": undirected, "routes": routes.collect_vec()});
        if !self.metrics.is_empty() {
            about["metrics"] = serde_json::Map::from_iter(
                self.metrics.iter().map(|(name, value)| ((*name).to_owned(), (*value).into())),
            )
            .into();
        }
        if let Some(suggestions) = &self.suggestions {
            about["suggestions"] = serde_json::to_value(suggestions)?;
        }
        let mut out =
            format!(r#"{{"directed":{directed},"multigraph":true,"graph":{about},"nodes":["#).into_bytes();
        for nodes in &self.nodes {
            let side = nodes.side.map(|side| format!(r#","side":"{side}""#)).unwrap_or_default();
            let label = serde_json::to_string(&nodes.label)?;
            write_items(&nodes.dimensions, &nodes.measures, &mut out, |row| {
                format!(r#""id":{},"label":{label}{side}"#, nodes.first as usize + row)
            })?;
        }
        out.extend(br#"],"edges":["#);
        for edges in &self.edges {
            let name = serde_json::to_string(&edges.name)?;
            let head = |row: usize| {
                format!(r#""source":{},"target":{},"type":{name}"#, edges.ends[row][0], edges.ends[row][1])
            };
            write_items(&edges.dimensions, &edges.measures, &mut out, head)?;
        }
        out.extend(b"]}");
        Ok(out)
    }
}

fn write_items(
    dimensions: &Columns,
    measures: &Columns,
    out: &mut Vec<u8>,
    head: impl Fn(usize) -> String,
) -> Result<()> {
    let keys = [dimensions, measures].map(|columns| Keys::new(&columns.names, &columns.values));
    let (mut dimension_objects, mut measure_objects) =
        (keys[0].objects(&dimensions.values)?, keys[1].objects(&measures.values)?);
    for row in 0..measures.values[0].len() {
        let comma = if out.ends_with(b"[") { "" } else { "," };
        out.extend(format!(r#"{comma}{{{},"dimensions":"#, head(row)).as_bytes());
        dimension_objects.write(row, out);
        out.extend(br#","measures":"#);
        measure_objects.write(row, out);
        out.push(b'}');
    }
    Ok(())
}
