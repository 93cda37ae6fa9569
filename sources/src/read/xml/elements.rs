//! Walks through an XML document one element at a time, so that its size does not matter.
//!
//! In `<a><b>1</b></a>`, [`Xml::child`] gives `a` and then `b`, and [`Xml::close`] then gives the text `1`.
//!
//! Entities that a document defines itself are refused, so nothing expands and nothing is fetched.

use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use quick_xml::escape::{resolve_predefined_entity, unescape};
use quick_xml::events::{BytesStart, Event};

use crate::read::input::{Decoder, Metered, ours};
use crate::read::{MAX_NESTING, Reading};

pub(super) struct Element {
    /// Without its namespace.
    pub name: String,
    pub attributes: Vec<(String, String)>,
    pub line: u64,
}

impl Element {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }
}

pub(super) struct Xml<'a> {
    parser: quick_xml::Reader<Metered>,
    buffer: Vec<u8>,
    pub decoder: Decoder,
    file: &'a str,
    depth: usize,
    /// The text since the last element began.
    text: String,
}

impl<'a> Xml<'a> {
    pub fn open(reading: Reading<'a>) -> Result<Self> {
        let (file, (input, decoder)) = (reading.file, reading.text()?);
        let mut parser = quick_xml::Reader::from_reader(Metered::new(input, file));
        parser.config_mut().expand_empty_elements = true;
        Ok(Self { parser, buffer: Vec::new(), decoder, file, depth: 0, text: String::new() })
    }

    /// The next child of the innermost open element, which is then open itself. `None` closes that element.
    pub fn child(&mut self) -> Result<Option<Element>> {
        let (file, meter) = (self.file, self.parser.get_ref().meter.clone());
        meter.mark();
        loop {
            self.buffer.clear();
            let line = meter.line();
            let broken = |reason: &dyn std::fmt::Display| {
                Error::Mistake(format!("{file}, row {line} is not valid XML ({reason}); mend it"))
            };
            let event = self.parser.read_event_into(&mut self.buffer).map_err(|error| match &error {
                quick_xml::Error::Io(cause) => ours(cause).unwrap_or_else(|| broken(&error)),
                _ => broken(&error),
            })?;
            match event {
                Event::Start(_) if self.depth == MAX_NESTING => {
                    refuse!("{file}, row {line} is nested more than {MAX_NESTING} deep; flatten it")
                }
                Event::Start(start) => {
                    self.depth += 1;
                    self.text.clear();
                    return element(&start, &mut self.decoder, file, line, &broken).map(Some);
                }
                Event::End(_) => {
                    self.depth -= 1;
                    return Ok(None);
                }
                Event::Text(text) => {
                    self.text += &self.decoder.text(&text, file, line)?.replace("\r\n", "\n")
                }
                Event::CData(text) => self.text += &self.decoder.text(&text, file, line)?,
                Event::GeneralRef(reference) => {
                    let name = String::from_utf8_lossy(&reference);
                    match (reference.resolve_char_ref(), resolve_predefined_entity(&name)) {
                        (Ok(Some(letter)), _) => self.text.push(letter),
                        (_, Some(text)) => self.text += text,
                        _ => return Err(broken(&format!("`&{name:.40};` is not a standard entity"))),
                    }
                }
                Event::Eof if self.depth > 0 => return Err(broken(&"it ends inside an element")),
                Event::Eof => return Ok(None),
                _ => {}
            }
        }
    }

    /// Closes the innermost open element, and gives its text unless it has children.
    pub fn close(&mut self) -> Result<Option<String>> {
        let mut is_leaf = true;
        while self.child()?.is_some() {
            is_leaf = false;
            self.close()?;
        }
        Ok(is_leaf.then(|| std::mem::take(&mut self.text)))
    }
}

fn element(
    start: &BytesStart,
    decoder: &mut Decoder,
    file: &str,
    line: u64,
    broken: &dyn Fn(&dyn std::fmt::Display) -> Error,
) -> Result<Element> {
    let mut attributes = Vec::new();
    // The library's check for repeated names is quadratic, and `Cells` has its own.
    for attribute in start.attributes().with_checks(false) {
        let attribute = attribute.map_err(|error| broken(&error))?;
        if attribute.key.as_namespace_binding().is_none() {
            let value =
                unescape(&decoder.text(&attribute.value, file, line)?).map_err(|e| broken(&e))?.into_owned();
            attributes.push((decoder.text(attribute.key.as_ref(), file, line)?.into_owned(), value));
        }
    }
    Ok(Element {
        name: decoder.text(start.local_name().as_ref(), file, line)?.into_owned(),
        attributes,
        line,
    })
}
