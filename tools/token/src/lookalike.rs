//! Text that may be a secret in the wrong place, and so must be neither shown nor stored.

/// Whether `text`, or a word of it, looks like a seed in hex, base32 or base64.
///
/// ```
/// use keyrig_token::holds_secret;
///
/// assert!(holds_secret("spare: JBSWY3DPEHPK3PXP"));
/// assert!(!holds_secret("GALT10280001"));
/// ```
pub fn holds_secret(text: &str) -> bool {
    if text.len() < 16 {
        return false;
    }
    let in_base64 = |c: char| c.is_ascii_alphanumeric() || matches!(c, '+' | '/' | '=');
    text.split(|c: char| !c.is_ascii_alphanumeric())
        .any(is_hex_or_base32)
        || text.split(|c| !in_base64(c)).any(is_base64)
        || is_grouped(text)
}

/// `text` in quotation marks for a message, or just its length if it could be part of a secret.
pub fn quoted(text: &str) -> String {
    let letters = text.chars().filter(|c| c.is_alphanumeric()).count();
    let is_prose = !text.contains(|c: char| c.is_ascii_digit()) && text.contains(' ');
    match (letters < 16 || is_prose) && text.len() < 40 && !holds_secret(text) {
        true => format!("{text:?}"),
        false => format!("a text of {} characters", text.chars().count()),
    }
}

fn is_hex_or_base32(word: &str) -> bool {
    let word = word.strip_prefix("0x").unwrap_or(word);
    if word.len() < 16 || word.bytes().all(|byte| byte == word.as_bytes()[0]) {
        return false;
    }
    // Serials and logins have their digits in a run or two.
    let turns = changes(word, |byte| byte.is_ascii_digit());
    let all = |fits: fn(u8) -> bool| word.bytes().all(fits);
    let hex = all(|byte| byte.is_ascii_hexdigit());
    let base32 = all(|byte| matches!(byte, b'A'..=b'Z' | b'2'..=b'7'))
        || all(|byte| matches!(byte, b'a'..=b'z' | b'2'..=b'7'));
    match word.len() {
        32.. => hex || base32 || turns >= 8,
        20.. if hex => turns >= 4,
        26.. => base32 && turns >= 2,
        _ => base32 && !hex && turns >= 3,
    }
}

fn is_base64(word: &str) -> bool {
    let bare = word.trim_end_matches('=');
    let turns = || changes(bare, |byte| byte.is_ascii_uppercase());
    bare.len() >= 22
        && (bare.len() < word.len() && word.len().is_multiple_of(4)
            || turns() * 5 >= bare.len() * 2)
}

/// Groups of one size, as in `3132 3334 …` or `31:32:33:…`. A UUID's differ.
fn is_grouped(text: &str) -> bool {
    let groups = || text.split([' ', '-', ':']);
    let size = groups().next().map_or(0, str::len);
    let count = groups().count();
    count > 3
        && groups().take(count - 1).all(|group| group.len() == size)
        && is_hex_or_base32(&zeroize::Zeroizing::new(groups().collect::<String>()))
}

fn changes(word: &str, class: fn(u8) -> bool) -> usize {
    let pairs = word.as_bytes().windows(2);
    pairs
        .filter(|pair| class(pair[0]) != class(pair[1]))
        .count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_are_told_from_names() {
        for secret in [
            "3132333435363738393031323334353637383930",
            "0x7a30b354ff020df45d78",
            "gezd gnbv gy3t qojq gezd gnbv gy3t qojq",
            "31:32:33:34:35:36:37:38:39:30:31:32:33:34:35:36",
            "JBSWY3DPEHPK3PXP",
            "MTIzNDU2Nzg5MDEyMzQ1Njc4OTA=",
            "Alice (GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ)",
        ] {
            assert!(holds_secret(secret), "{secret}");
            assert!(quoted(secret).starts_with("a text of"), "{secret}");
        }
        for name in [
            "2608052000001000123",
            "GALT102800012345",
            "0002000A11B1",
            "6f1c2a4e-9b7d-11ee-b9d1-0242ac120002",
            "alexandermontgomery27@example.com",
            "ChristopherAlexanderSmith2024",
            "uid=alice,cn=users,cn=accounts,dc=example,dc=com",
            "OCRA-1:HOTP-SHA1-6:QN08",
        ] {
            assert!(!holds_secret(name), "{name}");
        }
    }
}
