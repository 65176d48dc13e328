//! Text with `{placeholders}`.

/// A part of a template.
pub enum Piece<'a> {
    Text(&'a str),
    Name(&'a str),
}

/// Only a single word between braces is a placeholder.
pub fn pieces(template: &str) -> Vec<Piece<'_>> {
    let is_word = |name: &str| {
        let plain = |c: char| c.is_ascii_alphanumeric() || "._+-@".contains(c);
        !name.is_empty() && name.chars().all(plain)
    };
    let mut parts = template.split('{');
    let mut pieces = Vec::from_iter(parts.next().map(Piece::Text));
    for part in parts {
        pieces.extend(
            match part.split_once('}').filter(|(name, _)| is_word(name)) {
                Some((name, rest)) => [Piece::Name(name), Piece::Text(rest)],
                None => [Piece::Text("{"), Piece::Text(part)],
            },
        );
    }
    pieces.retain(|piece| !matches!(piece, Piece::Text("")));
    pieces
}

pub fn names(template: &str) -> impl Iterator<Item = &str> {
    pieces(template)
        .into_iter()
        .filter_map(|piece| match piece {
            Piece::Name(name) => Some(name),
            Piece::Text(_) => None,
        })
}
