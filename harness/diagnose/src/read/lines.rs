//! A stream of bytes as lines of bounded length.

use std::borrow::Cow;
use std::io::{self, ErrorKind, Read};

use memchr::{memchr, memchr_iter, memchr3};

/// Gives `take` each line until it returns false. A line past the limit is given as `None`.
pub fn each(content: &mut dyn Read, mut take: impl FnMut(Option<&[u8]>) -> bool) -> io::Result<()> {
    let mut buffer = Vec::new();
    let (mut ending, mut overlong) = (None, false);
    loop {
        let read = (&mut *content).take(CHUNK).read_to_end(&mut buffer);
        let ending = *ending.get_or_insert_with(|| {
            let only_returns = memchr(b'\n', &buffer).is_none() && memchr(b'\r', &buffer).is_some();
            if only_returns { b'\r' } else { b'\n' }
        });
        let mut start = 0;
        for end in memchr_iter(ending, &buffer) {
            let fits = !std::mem::take(&mut overlong) && end - start <= MAX_LINE;
            if !take(fits.then(|| &buffer[start..end])) {
                return Ok(());
            }
            start = end + 1;
        }
        buffer.drain(..start);
        if buffer.len() > MAX_LINE {
            overlong = true;
            buffer.clear();
        }
        match read {
            Ok(0) if buffer.is_empty() && !overlong => return Ok(()),
            Ok(0) => {
                take((!overlong).then_some(&buffer));
                return Ok(());
            }
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
    }
}

/// The line as text, with the journal's JSON unfolded; `None` if it is not text.
pub fn text(line: Option<&[u8]>) -> Option<Cow<'_, str>> {
    let line = str::from_utf8(line?.trim_ascii()).ok()?;
    let line = line.trim_start_matches('\u{feff}');
    // 0xc2 is the first byte of a no-break space.
    let line = match memchr3(0, 0x1b, 0xc2, line.as_bytes()) {
        Some(_) => Cow::Owned(plain(line)),
        None => Cow::Borrowed(line),
    };
    let unfolded = line.starts_with('{').then(|| keyrig_events::unfold(&line));
    Some(unfolded.flatten().map_or(line, Cow::Owned))
}

/// Without a terminal's colours, a web page's no-break spaces, or the NULs that rotation leaves.
fn plain(line: &str) -> String {
    let mut pieces = line.split("\x1b[");
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let code = piece.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';');
        match code.strip_prefix(['m', 'K']) {
            Some(text) => plain += text,
            None => plain.extend(["\x1b[", piece]),
        }
    }
    plain.replace('\0', "").replace('\u{a0}', " ").trim().into()
}

const CHUNK: u64 = 128 << 10;
const MAX_LINE: usize = 64 << 10;
