//! Turns a file's bytes into UTF-8, so that no parser needs to know how they were stored.
//!
//! A `people.csv.gz` in UTF-16 on S3 is fetched, decompressed and decoded as it is read. Compression (gzip or zstd)
//! is told by the first bytes. The encoding is told by a byte-order mark, by the spec, or else by the first letter
//! outside ASCII. Limits on the decompressed size and on the length of a row keep a broken file from filling the
//! memory.
//!
//! Parsers block, so they run on a thread of their own and fetch their bytes through the runtime.

use std::borrow::Cow;
use std::cell::Cell;
use std::io::{
    BufRead, BufReader, Cursor, Read, Seek, SeekFrom, {self},
};
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use futures::TryStreamExt;
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_planner::units::show_bytes;
use graphcube_store::storage::{Pin, Storage, show};
use object_store::GetResultPayload;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::{MAX_ROW_BYTES, Reading, Settings};

pub(super) type Input = Box<dyn Read + Send>;

const BUFFER_BYTES: usize = 256 << 10;

const GZIP: &[u8] = &[0x1f, 0x8b];
const ZSTD: &[u8] = &[0x28, 0xb5, 0x2f, 0xfd];
/// Enough to tell an encoding by.
pub(super) const HEAD_BYTES: u64 = 128;

#[derive(Clone)]
pub(super) struct Files {
    pub storage: Storage,
    runtime: Handle,
}

impl Files {
    pub fn new(storage: &Storage) -> Self {
        Self { storage: storage.clone(), runtime: Handle::current() }
    }

    pub fn range(&self, pin: &Pin, range: Range<u64>) -> Result<Bytes> {
        let range = range.start..range.end.min(pin.size);
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        self.runtime.block_on(self.storage.read_pinned(pin, range))
    }

    /// Enough to tell a format by.
    pub fn start(&self, pin: &Pin) -> Result<Bytes> {
        self.range(pin, 0..16)
    }

    /// The bytes in order, decompressed.
    pub fn stream(&self, pin: &Pin) -> Result<Input> {
        let (file, named) = (show(&pin.url), show(&pin.url));
        let failed =
            move |error| io::Error::other(Error::Unavailable(format!("cannot read {named}: {error}")));
        // An object store limits the time of a request, so it is asked for ranges. A web server may know none.
        let at_once = ["file", "http", "https"].contains(&pin.url.scheme());
        let opened =
            at_once.then(|| self.runtime.block_on(self.storage.open_pinned(pin, None))).transpose()?;
        let input: Input = match opened.map(|opened| opened.payload) {
            None => Box::new(self.seekable(pin.clone())),
            Some(GetResultPayload::File(local, _)) => Box::new(local),
            Some(GetResultPayload::Stream(parts)) => Box::new(SyncIoBridge::new_with_handle(
                StreamReader::new(parts.map_err(failed)),
                self.runtime.clone(),
            )),
        };
        let (head, input) = peek(input, 4, &file)?;
        Ok(match head {
            _ if head.starts_with(GZIP) => {
                Box::new(Bounded::new(flate2::read::MultiGzDecoder::new(input), pin))
            }
            _ if head.starts_with(ZSTD) => Box::new(Bounded::new(zstd::Decoder::new(input)?, pin)),
            _ => input,
        })
    }

    /// The bytes from `offset` on, as they are stored.
    pub fn stream_from(&self, pin: &Pin, offset: u64) -> Result<Input> {
        fn from(mut input: impl Read + Seek + Send + 'static, offset: u64) -> Result<Input> {
            input.seek(SeekFrom::Start(offset))?;
            Ok(Box::new(input))
        }
        let is_local = pin.url.scheme() == "file";
        let opened =
            is_local.then(|| self.runtime.block_on(self.storage.open_pinned(pin, None))).transpose()?;
        match opened.map(|opened| opened.payload) {
            Some(GetResultPayload::File(local, _)) => from(local, offset),
            _ => from(self.seekable(pin.clone()), offset),
        }
    }

    pub fn seekable(&self, pin: Pin) -> Seekable {
        Seekable { files: self.clone(), pin, position: 0, window: Bytes::new(), fetched: 0 }
    }
}

/// Decompressed bytes, up to what any real file of that size holds.
pub(super) struct Bounded<R> {
    input: R,
    pub left: u64,
    refusal: Error,
}

impl<R> Bounded<R> {
    pub fn new(input: R, pin: &Pin) -> Self {
        let left = pin.size.saturating_mul(250).saturating_add(256 << 20);
        let (file, most) = (show(&pin.url), show_bytes(left));
        let refusal = Error::Limit(format!(
            "{file} decompresses to more than {most}, which is 250 times its size and 256 MB; decompress it yourself"
        ));
        Self { input, left, refusal }
    }
}

impl<R: Read> Read for Bounded<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(out)?;
        self.left =
            self.left.checked_sub(count as u64).ok_or_else(|| io::Error::other(self.refusal.clone()))?;
        Ok(count)
    }
}

/// A file whose index is at its end. Reads in a row fetch ever more at once.
#[derive(Clone)]
pub(super) struct Seekable {
    pub files: Files,
    pub pin: Pin,
    position: u64,
    /// The bytes from `position` on that are at hand.
    window: Bytes,
    fetched: u64,
}

impl Read for Seekable {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.window.is_empty() {
            self.fetched = (2 * self.fetched).max(out.len() as u64).clamp(16 << 10, 8 << 20);
            let range = self.position..self.position.saturating_add(self.fetched);
            self.window = self.files.range(&self.pin, range).map_err(io::Error::other)?;
        }
        let taken = self.window.split_to(out.len().min(self.window.len()));
        out[..taken.len()].copy_from_slice(&taken);
        self.position += taken.len() as u64;
        Ok(taken.len())
    }
}

impl Seek for Seekable {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(offset) => self.pin.size.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        let position = position.ok_or(io::ErrorKind::InvalidInput)?;
        match position.checked_sub(self.position).filter(|ahead| *ahead <= self.window.len() as u64) {
            Some(ahead) => self.window = self.window.slice(ahead as usize..),
            None => (self.window, self.fetched) = (Bytes::new(), 0),
        }
        self.position = position;
        Ok(position)
    }
}

/// How far a parser has read. It may not read more than a row's worth between two calls of [`Meter::mark`].
#[derive(Default)]
pub(super) struct Meter {
    breaks: Cell<u64>,
    since_mark: Cell<usize>,
}

impl Meter {
    pub fn line(&self) -> u64 {
        self.breaks.get() + 1
    }

    pub fn mark(&self) {
        self.since_mark.set(0);
    }
}

pub(super) struct Metered {
    input: BufReader<Input>,
    file: String,
    pub meter: Rc<Meter>,
}

impl Metered {
    pub fn new(input: Input, file: &str) -> Self {
        Self {
            input: BufReader::with_capacity(BUFFER_BYTES, input),
            file: file.to_owned(),
            meter: Rc::default(),
        }
    }
}

impl BufRead for Metered {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.meter.since_mark.get() > MAX_ROW_BYTES {
            let (file, line) = (&self.file, self.meter.line());
            return Err(io::Error::other(Error::Limit(format!(
                "{file}, row {line}: one record is longer than 16 MB; shorten it, or look for a quote that is never closed"
            ))));
        }
        self.input.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        let Meter { breaks, since_mark } = &*self.meter;
        breaks.set(
            breaks.get() + self.input.buffer()[..count].iter().filter(|byte| **byte == b'\n').count() as u64,
        );
        since_mark.set(since_mark.get() + count);
        self.input.consume(count);
    }
}

impl Read for Metered {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(out)?;
        self.consume(count);
        Ok(count)
    }
}

/// The error of ours that a library passes on, if it is one.
pub(super) fn ours(error: &io::Error) -> Option<Error> {
    error.get_ref()?.downcast_ref().cloned()
}

/// A failed read is the store's fault if the store said so, and otherwise broken compression.
pub(super) fn readable<T>(file: &str, result: io::Result<T>) -> Result<T> {
    result.map_err(|error| {
        ours(&error).unwrap_or_else(|| {
            Error::Mistake(format!("{file} is cut short or damaged ({error}); replace it"))
        })
    })
}

pub(super) fn peek(mut input: Input, count: u64, file: &str) -> Result<(Vec<u8>, Input)> {
    let mut head = Vec::new();
    readable(file, input.by_ref().take(count).read_to_end(&mut head))?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}

/// The encoding that an XML declaration names.
fn declared(head: &[u8]) -> Option<&'static Encoding> {
    let declaration = head.strip_prefix(b"<?xml")?.split(|byte| *byte == b'>').next()?;
    let rest = &declaration[memchr::memmem::find(declaration, b"encoding")?..];
    Some(
        Encoding::for_label_no_replacement(rest.split(|byte| b"\"'".contains(byte)).nth(1)?)?
            .output_encoding(),
    )
}

/// The encoding of a file that starts with `head`, if the file or the spec tells it.
fn encoding_of(head: &[u8], settings: &Settings) -> Result<Option<&'static Encoding>> {
    Ok(match (Encoding::for_bom(head), &settings.options.encoding, head) {
        (Some((marked, _)), _, _) => Some(marked),
        (None, Some(label), _) => match Encoding::for_label_no_replacement(label.as_bytes()) {
            None => refuse!(
                "unknown `encoding` `{label}`; write one like utf-8, utf-16, windows-1252 or shift_jis"
            ),
            known => known,
        },
        (None, None, [1..=255, 0, 1..=255, 0, ..]) => Some(UTF_16LE),
        (None, None, [0, 1..=255, 0, 1..=255, ..]) => Some(UTF_16BE),
        (None, None, _) => declared(head),
    })
}

/// Whether parsers get the very bytes of a file that starts with `head`, apart from a byte-order mark.
pub(super) fn is_verbatim(head: &[u8], settings: &Settings) -> Result<bool> {
    let is_compressed = head.starts_with(GZIP) || head.starts_with(ZSTD);
    Ok(!is_compressed && encoding_of(head, settings)?.is_none_or(|encoding| encoding == UTF_8))
}

impl Reading<'_> {
    /// The file as UTF-8, or as bytes that the decoder has yet to judge.
    pub(super) fn text(self) -> Result<(Input, Decoder)> {
        let (head, input) = peek(self.files.stream(&self.source.pin()?)?, HEAD_BYTES, self.file)?;
        let Some(encoding) = encoding_of(&head, self.settings)? else {
            return Ok((input, Decoder::Undecided));
        };
        // UTF-8 passes through undecoded, so that a bad byte is an error and not a replacement character.
        let mut builder = DecodeReaderBytesBuilder::new();
        builder
            .encoding(Some(encoding).filter(|encoding| *encoding != UTF_8))
            .utf8_passthru(true)
            .strip_bom(true);
        Ok((Box::new(builder.build(input)), Decoder::Utf8))
    }
}

/// Decodes the fields of a file that declares no encoding. Its first letter outside ASCII settles which.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) enum Decoder {
    #[default]
    Undecided,
    Utf8,
    Windows1252 {
        since_line: u64,
    },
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

    /// Many fields at once, if they need no decoding. Otherwise it gives them back.
    pub fn whole(&mut self, bytes: Vec<u8>) -> Result<String, Vec<u8>> {
        if bytes.is_ascii() {
            // SAFETY: ASCII is UTF-8.
            return Ok(unsafe { String::from_utf8_unchecked(bytes) });
        }
        if matches!(self, Self::Windows1252 { .. }) {
            return Err(bytes);
        }
        let text = String::from_utf8(bytes).map_err(|error| error.into_bytes())?;
        *self = Self::Utf8;
        Ok(text)
    }

    pub fn warning(self, file: &str) -> Option<String> {
        let Self::Windows1252 { since_line } = self else { return None };
        Some(format!(
            "{file} is not UTF-8 (row {since_line}), so it was read as windows-1252; set `encoding` to confirm or correct that"
        ))
    }
}
