//! A stream of bytes as lines of bounded length.

use std::borrow::Cow;
use std::io::{self, ErrorKind, Read};

use memchr::{memchr, memchr_iter};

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
    // Rotation by truncating leaves NULs before the first line.
    let line = line.trim_start_matches(['\0', '\u{feff}']);
    if line.starts_with('{')
        && let Some(unfolded) = keyrig_events::unfold(line)
    {
        return Some(unfolded.into());
    }
    memchr(0, line.as_bytes()).is_none().then_some(line.into())
}

const CHUNK: u64 = 128 << 10;
const MAX_LINE: usize = 64 << 10;
