//! From a file's bytes to UTF-8: gzip, zstd, byte-order marks, UTF-16 and code pages.

use std::borrow::Cow;
use std::io::{self, Cursor, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use graphcube_planner::refuse;

use crate::{Error, Result};

type Input = Box<dyn Read + Send>;

/// Decodes the fields of a file that declares no encoding. Its first letter outside ASCII settles which.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Decoder {
    Undecided,
    Utf8,
    Windows1252 { since_line: u64 },
}

/// A failed read is the store's fault if the store said so, and otherwise broken compression.
pub(super) fn readable<T>(file: &str, result: io::Result<T>) -> Result<T> {
    result.map_err(|error| match error.get_ref().is_some_and(|inner| inner.is::<Error>()) {
        true => error.into(),
        false => Error::Mistake(format!("{file} cannot be decompressed ({error}); replace it")),
    })
}

fn peek(mut input: Input, file: &str) -> Result<(Vec<u8>, Input)> {
    let mut head = Vec::new();
    readable(file, input.by_ref().take(4).read_to_end(&mut head))?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}

pub(super) fn open(
    input: impl Read + Send + 'static,
    file: &str,
    encoding: Option<&str>,
) -> Result<(Input, Decoder)> {
    let (head, input) = peek(Box::new(input), file)?;
    let input: Input = match head[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(input)),
        [0x28, 0xb5, 0x2f, 0xfd] => Box::new(zstd::Decoder::new(input)?),
        _ => input,
    };
    let (head, input) = peek(input, file)?;
    let encoding = match (Encoding::for_bom(&head), encoding, &head[..]) {
        (Some((marked, _)), _, _) => marked,
        (None, Some(label), _) => match Encoding::for_label_no_replacement(label.as_bytes()) {
            Some(encoding) => encoding,
            None => refuse!(
                "unknown `encoding` `{label}`; write one like utf-8, utf-16, windows-1252 or shift_jis"
            ),
        },
        (None, None, [1..=255, 0, 1..=255, 0]) => UTF_16LE,
        (None, None, [0, 1..=255, 0, 1..=255]) => UTF_16BE,
        (None, None, _) => return Ok((input, Decoder::Undecided)),
    };
    // UTF-8 passes through undecoded, so that a bad byte is an error and not a replacement character.
    let mut builder = DecodeReaderBytesBuilder::new();
    builder
        .encoding(Some(encoding).filter(|encoding| *encoding != UTF_8))
        .utf8_passthru(true)
        .strip_bom(true);
    Ok((Box::new(builder.build(input)), Decoder::Utf8))
}

/// A spec or a file of queries as text: UTF-8, or UTF-16 with its byte-order mark.
pub fn document(bytes: &[u8], file: &str) -> Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) {
        Some(text) => Ok(text.into_owned()),
        None => {
            let line =
                1 + bytes[..Encoding::utf8_valid_up_to(bytes)].iter().filter(|byte| **byte == b'\n').count();
            refuse!("{file}, line {line} is not UTF-8; save the file as that")
        }
    }
}

impl Decoder {
    pub fn text<'a>(&mut self, bytes: &'a [u8], file: &str, line: u64) -> Result<Cow<'a, str>> {
        match (*self, std::str::from_utf8(bytes)) {
            (Self::Utf8, Ok(text)) => Ok(text.into()),
            (_, Ok(text)) if text.is_ascii() => Ok(text.into()),
            (Self::Undecided, Ok(text)) => {
                *self = Self::Utf8;
                Ok(text.into())
            }
            (Self::Undecided, Err(_)) => {
                *self = Self::Windows1252 { since_line: line };
                self.text(bytes, file, line)
            }
            (Self::Windows1252 { .. }, _) => Ok(WINDOWS_1252.decode_without_bom_handling(bytes).0),
            (Self::Utf8, Err(_)) => {
                let value = String::from_utf8_lossy(bytes);
                refuse!("{file}, row {line}: `{value:.80}` is not UTF-8; mend it, or set `encoding`")
            }
        }
    }

    pub fn warning(self, file: &str) -> Option<String> {
        let Self::Windows1252 { since_line } = self else { return None };
        Some(format!(
            "{file} is not UTF-8 (row {since_line}), so it was read as windows-1252; set `encoding` to confirm or correct that"
        ))
    }
}
