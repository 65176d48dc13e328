//! Cuts streams into messages.

use std::io::{self, Read};

/// A Kerberos message over TCP, with its four-byte length (RFC 4120, section 7.2.2).
pub fn kerberos(stream: &mut impl Read) -> io::Result<Vec<u8>> {
    let head = extend(stream, Vec::new(), 4)?;
    let len = number(&head);
    extend(stream, head, len)
}

/// Whether a Kerberos message is the error KRB_ERR_RESPONSE_TOO_BIG (RFC 4120, section 5.9.1).
pub fn is_too_big(message: &[u8]) -> bool {
    let code = || {
        let (_, error, _) = element(message).filter(|(tag, ..)| *tag == 0x7e)?;
        let mut fields = element(error)?.1;
        loop {
            match element(fields)? {
                (0xa6, code, _) => return Some(element(code)?.1),
                (.., rest) => fields = rest,
            }
        }
    };
    code() == Some(&[52])
}

/// A RADIUS packet, whose length counts its header (RFC 2865, section 3).
pub fn radius(stream: &mut impl Read) -> io::Result<Vec<u8>> {
    let head = extend(stream, Vec::new(), 4)?;
    let len = number(&head[2..]).saturating_sub(4);
    extend(stream, head, len)
}

/// A RADIUS packet less its Message-Authenticator, which MIT's library cannot decode before 1.22.
pub fn without_message_authenticator(packet: &[u8]) -> Vec<u8> {
    let Some((header, mut rest)) = packet.split_at_checked(20) else {
        return packet.to_vec();
    };
    let mut kept = header.to_vec();
    while let Some((attribute, after)) = rest
        .get(1)
        .and_then(|&len| rest.split_at_checked(usize::from(len).max(2)))
    {
        if attribute[0] != 80 {
            kept.extend(attribute);
        }
        rest = after;
    }
    let len = (kept.len() as u16).to_be_bytes();
    kept[2..4].copy_from_slice(&len);
    kept
}

/// An LDAP message: one BER element.
pub fn ldap(stream: &mut impl Read) -> io::Result<Vec<u8>> {
    let head = extend(stream, Vec::new(), 2)?;
    let (len, head) = match usize::from(head[1]) {
        short @ ..0x80 => (short, head),
        long => {
            let head = extend(stream, head, long & 0x7f)?;
            (number(&head[2..]), head)
        }
    };
    extend(stream, head, len)
}

/// The message id of an LDAP message.
pub fn ldap_id(message: &[u8]) -> Option<&[u8]> {
    Some(element(element(message)?.1)?.1)
}

/// Whether an LDAP message is a simple bind that names a DN (RFC 4511, section 4.2).
pub fn is_user_bind(message: &[u8]) -> bool {
    let parse = || {
        let (_, _, after_id) = element(element(message)?.1)?;
        let (operation, bind, _) = element(after_id)?;
        let (_, name, credentials) = element(element(bind)?.2)?;
        Some(operation == 0x60 && !name.is_empty() && element(credentials)?.0 == 0x80)
    };
    parse().unwrap_or(false)
}

/// The tag and content of the first BER element, and what follows it.
fn element(bytes: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (&[tag, first], rest) = bytes.split_first_chunk()?;
    let (len, rest) = match usize::from(first) {
        short @ ..0x80 => (short, rest),
        long => rest
            .split_at_checked(long & 0x7f)
            .map(|(len, rest)| (number(len), rest))?,
    };
    rest.split_at_checked(len)
        .map(|(content, rest)| (tag, content, rest))
}

fn extend(stream: &mut impl Read, mut bytes: Vec<u8>, more: usize) -> io::Result<Vec<u8>> {
    if more > MAX_MESSAGE {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let start = bytes.len();
    bytes.resize(start + more, 0);
    stream.read_exact(&mut bytes[start..])?;
    Ok(bytes)
}

fn number(big_endian: &[u8]) -> usize {
    big_endian.iter().fold(0, |sum: usize, &byte| {
        sum.saturating_mul(256).saturating_add(byte.into())
    })
}

const MAX_MESSAGE: usize = 1 << 20;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_framing_takes_one_message() {
        assert_eq!(
            kerberos(&mut &b"\0\0\0\x02abcd"[..]).unwrap(),
            b"\0\0\0\x02ab"
        );
        assert_eq!(
            radius(&mut &b"\x01\x07\0\x06abcd"[..]).unwrap(),
            b"\x01\x07\0\x06ab"
        );
        assert_eq!(ldap(&mut &b"\x30\x02abcd"[..]).unwrap(), b"\x30\x02ab");
        assert_eq!(
            ldap(&mut &b"\x30\x82\0\x02abcd"[..]).unwrap(),
            b"\x30\x82\0\x02ab"
        );
        assert!(kerberos(&mut &b"\xff\xff\xff\xff"[..]).is_err());
    }

    #[test]
    fn only_the_message_authenticator_is_taken_out() {
        let packet = [&[2, 9, 0, 27][..], &[7; 16], &[80, 4, 0, 0], &[1, 3, b'a']].concat();
        assert_eq!(
            without_message_authenticator(&packet),
            [&[2, 9, 0, 23][..], &[7; 16], &[1, 3, b'a']].concat()
        );
    }

    #[test]
    fn only_error_52_sends_a_client_to_tcp() {
        let error = |tag, code| [tag, 12, 0x30, 10, 0xa0, 3, 2, 1, 52, 0xa6, 3, 2, 1, code];
        assert!(is_too_big(&error(0x7e, 52)));
        assert!(!is_too_big(&error(0x7e, 25)) && !is_too_big(&error(0x6b, 52)));
    }

    #[test]
    fn only_a_named_simple_bind_is_a_users() {
        let simple = b"\x30\x10\x02\x01\x05\x60\x0b\x02\x01\x03\x04\x03o=a\x80\x01p";
        let sasl = b"\x30\x0f\x02\x01\x01\x60\x0a\x02\x01\x03\x04\x00\xa3\x03\x04\x01E";
        assert!(is_user_bind(simple));
        assert_eq!(ldap_id(simple), Some(&[5][..]));
        assert!(!is_user_bind(sasl));
        assert!(!is_user_bind(&simple[..9]));
    }
}
