//! Tag, length, value: one-byte tags and BER lengths.

/// Appends one TLV to `out`. No reply of a key has a value over 255 bytes.
pub(crate) fn push(out: &mut Vec<u8>, tag: u8, value: &[u8]) {
    out.push(tag);
    if value.len() >= 0x80 {
        out.push(0x81);
    }
    out.push(value.len() as u8);
    out.extend_from_slice(value);
}

/// Takes the TLV at the front of `data`, if it is whole.
pub(crate) fn next<'a>(data: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let (tag, len, rest) = match *data {
        [tag, 0x81, len, rest @ ..] => (*tag, usize::from(*len), rest),
        [tag, 0x82, high, low, rest @ ..] => (*tag, u16::from_be_bytes([*high, *low]).into(), rest),
        [tag, len @ ..=0x7f, rest @ ..] => (*tag, usize::from(*len), rest),
        _ => return None,
    };
    let (value, rest) = rest.split_at_checked(len)?;
    *data = rest;
    Some((tag, value))
}

/// Takes the value at the front of `data`, if it has `tag`.
pub(crate) fn take<'a>(data: &mut &'a [u8], tag: u8) -> Option<&'a [u8]> {
    if data.first() != Some(&tag) {
        return None;
    }
    next(data).map(|(_, value)| value)
}
