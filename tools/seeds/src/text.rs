//! Text in the encodings that editors and spreadsheets save.

use std::borrow::Cow;
use std::io::{self, Chain, Cursor, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// A stream with no byte order mark and with UTF-16 turned into UTF-8, whose start can be looked at.
pub(crate) struct Text(Chain<Cursor<Vec<u8>>, Box<dyn Read + Send>>);

impl Text {
    pub fn new(source: impl Read + Send + 'static) -> io::Result<Self> {
        let mut raw = Self::peek(Box::new(source))?;
        let (encoding, mark) = match (Encoding::for_bom(raw.head()), raw.head()) {
            (Some((encoding, mark)), _) => (Some(encoding), mark),
            (None, [1..=255, 0, 1..=255, 0, ..]) => (Some(UTF_16LE), 0),
            (None, [0, 1..=255, 0, 1..=255, ..]) => (Some(UTF_16BE), 0),
            _ => (None, 0),
        };
        raw.skip(mark);
        match encoding {
            Some(encoding) if encoding != encoding_rs::UTF_8 => raw.decode_from(encoding),
            _ => Ok(raw),
        }
    }

    /// The same text, taking its bytes to be in `encoding`.
    pub fn decode_from(self, encoding: &'static Encoding) -> io::Result<Self> {
        let mut decoder = DecodeReaderBytesBuilder::new();
        Self::peek(Box::new(decoder.encoding(Some(encoding)).build(self)))
    }

    /// Up to 64 KiB from the start, less what has been read.
    pub fn head(&self) -> &[u8] {
        let head = self.0.get_ref().0;
        &head.get_ref()[head.position() as usize..]
    }

    /// Passes over `count` bytes of the head.
    pub fn skip(&mut self, count: usize) {
        let head = self.0.get_mut().0;
        head.set_position(head.position() + count as u64);
    }

    fn peek(mut source: Box<dyn Read + Send>) -> io::Result<Self> {
        let mut head = Vec::with_capacity(HEAD);
        source.by_ref().take(HEAD as u64).read_to_end(&mut head)?;
        Ok(Self(Cursor::new(head).chain(source)))
    }
}

impl Read for Text {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

/// `bytes` as UTF-8 if they are that, and else as Windows-1252.
pub(crate) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) => text.into(),
        Err(_) => WINDOWS_1252.decode_without_bom_handling(bytes).0,
    }
}

const HEAD: usize = 64 * 1024;
