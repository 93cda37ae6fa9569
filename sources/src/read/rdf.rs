//! Triples, as the columns `subject`, `predicate` and `object`. Nothing that a file refers to is fetched.

use std::collections::HashMap;

use graphcube_error::{Error, Result};
use graphcube_planner::{rdf, refuse};
use graphcube_store::storage::checksum;
use oxrdf::Term;
use oxrdfio::{RdfFormat, RdfParseError, RdfParser};
use quick_xml::events::Event;

use super::cells::Cells;
use super::input::{Metered, readable};
use super::{Reading, TextType};

const MAX_ENTITY_BYTES: usize = 512;

/// The parser expands entities without a limit, so that a few lines of nested ones could fill the memory.
fn check_entities(reading: Reading) -> Result<()> {
    let input = Metered::new(reading.text()?.0, reading.file);
    let (meter, mut parser, mut buffer) =
        (input.meter.clone(), quick_xml::Reader::from_reader(input), Vec::new());
    parser.config_mut().check_end_names = false;
    let is_plain = |declaration: &[u8]| declaration.len() <= MAX_ENTITY_BYTES && !declaration.contains(&b'&');
    loop {
        match parser.read_event_into(&mut buffer) {
            Ok(Event::DocType(text)) if !text.split(|byte| *byte == b'<').all(is_plain) => refuse!(
                "{}, row {}: an entity uses another, or is longer than {MAX_ENTITY_BYTES} bytes; write it out",
                reading.file,
                meter.line()
            ),
            // Reading the triples fails at the same place, and says why.
            Ok(Event::Eof) | Err(_) => return Ok(()),
            Ok(_) => meter.mark(),
        }
        buffer.clear();
    }
}

pub(super) fn read(reading: Reading, format: RdfFormat, cells: &mut Cells) -> Result<()> {
    if format == RdfFormat::RdfXml {
        check_entities(reading)?;
    }
    let (file, url) = (reading.file, &reading.source.url);
    let input = Metered::new(reading.text()?.0, file);
    let (meter, parser) = (input.meter.clone(), RdfParser::from_format(format));
    let mut triples = parser.clone().with_base_iri(url).unwrap_or(parser).for_reader(input);
    for name in ["subject", "predicate", "object"] {
        cells.add(name, TextType::Text)?;
    }
    // A blank node's name holds within its file alone.
    let (scope, mut blanks) = (checksum(url.as_bytes()), HashMap::new());
    let mut spelled = |term: Term| match term {
        Term::NamedNode(iri) => iri.into_string(),
        Term::Literal(value) => rdf::literal(value.value(), value.language(), value.datatype().as_str()),
        Term::BlankNode(node) => {
            let next = blanks.len();
            format!("_:b{}x{}", blanks.entry(node).or_insert(next), &scope[scope.len() - 12..])
        }
    };
    for triple in triples.by_ref() {
        let triple = match triple {
            Ok(triple) => triple,
            Err(RdfParseError::Io(error)) => return readable(file, Err(error)),
            Err(RdfParseError::Syntax(error)) => {
                let row =
                    error.location().map(|at| format!(", row {}", at.start.line + 1)).unwrap_or_default();
                let reason = error.to_string();
                return Err(Error::Mistake(format!(
                    "{file}{row} is not valid {format} ({reason:.300}); mend it"
                )));
            }
        };
        if !triple.graph_name.is_default_graph() {
            refuse!("{file} has a formula in braces, which states no triple; remove the rules");
        }
        meter.mark();
        for (column, term) in
            [triple.subject.into(), triple.predicate.into(), triple.object].into_iter().enumerate()
        {
            cells.set(column, &spelled(term), meter.line())?;
        }
        if !cells.end_row(meter.line())? {
            break;
        }
    }
    cells.findings.prefixes =
        Some(triples.prefixes().map(|(prefix, iri)| (prefix.to_owned(), iri.to_owned())).collect());
    Ok(())
}
