//! Reads a table from XML. The root element tells whether that is GraphML, GEXF, RDF or a plain list of rows.
//!
//! In a plain list each child of the root is a row, whose attributes and children are its cells. That is how Stack
//! Exchange publishes its dumps: `<users><row Id="7" Location="Oslo"/></users>` is a table with the columns `Id` and
//! `Location`.

mod elements;
mod gexf;
mod graphml;

use elements::{Element, Xml};
use graphcube_error::Result;
use graphcube_planner::refuse;

use super::cells::Cells;
use super::{Reading, rdf};

pub(super) fn read(reading: Reading, cells: &mut Cells) -> Result<()> {
    let (file, mut xml) = (reading.file, Xml::open(reading)?);
    let whole = match xml.child()? {
        Some(root) if root.name == "graphml" => graphml::read(&mut xml, reading.settings.part, cells)?,
        Some(root) if root.name == "gexf" => gexf::read(&mut xml, reading.settings.part, cells)?,
        Some(root) if root.name == "RDF" => return rdf::read(reading, oxrdfio::RdfFormat::RdfXml, cells),
        Some(_) => rows(&mut xml, cells)?,
        None => refuse!("{file} has no XML element; replace it"),
    };
    if whole && let Some(Element { line, .. }) = xml.child()? {
        refuse!("{file}, row {line} starts a second document; give it a file of its own");
    }
    cells.findings.warnings.extend(xml.decoder.warning(file));
    Ok(())
}

/// Says whether it read to the end.
fn rows(xml: &mut Xml, cells: &mut Cells) -> Result<bool> {
    while let Some(Element { mut attributes, line, .. }) = xml.child()? {
        while let Some(child) = xml.child()? {
            match xml.close()?.filter(|_| child.attributes.is_empty()) {
                Some(text) => attributes.push((child.name, text)),
                None => refuse!(
                    "{}, row {}: <{}> holds more than text, so the file is no table, GraphML or GEXF; convert it",
                    cells.file,
                    child.line,
                    child.name
                ),
            }
            if attributes.len() > super::MAX_COLUMNS {
                break;
            }
        }
        for (name, value) in &attributes {
            let column = cells.named(name)?;
            cells.set(column, value, line)?;
        }
        if !cells.end_row(line)? {
            return Ok(false);
        }
    }
    Ok(true)
}
