//! Tells tokens, titles, headers and comments apart.

use keyrig_files::table::{self, Choice, Field, Purpose, Row, is_rounded_number};
use keyrig_token::holds_secret;

use crate::SecretEncoding;

/// Ten bytes or more of hex or base32. Prose is base32 too, so groups must be of one size.
pub(super) fn is_secret(cell: &str) -> bool {
    let groups: Vec<_> = cell.split(' ').map(str::len).collect();
    let decodes = |encoding: &SecretEncoding| {
        encoding
            .decode(cell)
            .is_some_and(|secret| secret.expose().len() >= 10)
    };
    groups[..groups.len() - 1]
        .iter()
        .all(|&length| length == groups[0])
        && (groups.len() == 1 || groups.len() > 3)
        && [SecretEncoding::Hex, SecretEncoding::Base32]
            .iter()
            .any(decodes)
}

/// Whether `cell` is a secret, or what is left of one.
pub(super) fn may_be_secret(cell: &str) -> bool {
    let coded = cell.contains(|c: char| c.is_ascii_digit())
        || cell.len() >= 26
        || !cell.contains(char::is_lowercase);
    let spaced_hex = || {
        SecretEncoding::Hex
            .decode(cell)
            .is_some_and(|secret| secret.expose().len() >= 16)
    };
    holds_secret(cell)
        || cell.contains(' ') && spaced_hex()
        || cell.len() >= 16 && coded && is_secret(cell)
        || is_rounded_number(cell)
}

pub(super) fn has_secret(row: &Row) -> bool {
    row.cells().any(|(_, cell)| may_be_secret(cell))
}

/// The cells of a line that has only spaces between them. A secret in groups stays one cell.
pub(super) fn split_at_spaces(row: Row) -> Row {
    let line = row.cell(0);
    let Some((first, rest)) = line.split_once(table::is_blank) else {
        return row;
    };
    let words = Row::new(row.line, line.split_whitespace());
    match line.split_whitespace().any(|word| word.len() >= 16) {
        _ if row.width() > 1 || is_comment(&row) || is_secret(line) => row,
        true => words,
        false if holds_secret(rest.trim()) => Row::new(row.line, [first, rest.trim()]),
        // A header's titles have no spaces in them, or it is taken for a title.
        false if header_titles(&words, &[]).is_some_and(|known| known > 1) => words,
        false => row,
    }
}

/// How many known titles `row` has, if it is a header.
pub(super) fn header_titles(row: &Row, choices: &[Choice]) -> Option<usize> {
    // In `Time step,60` the title is a label of what follows.
    let is_value = |cell: &str| {
        cell.parse::<u64>().is_ok()
            || table::type_name(cell).is_some_and(|name| name == cell.to_lowercase())
            || table::hash_name(cell).is_some()
    };
    if row.cells().len() < 2 || has_secret(row) || is_comment(row) && row.cell(0) != "#" {
        return None;
    }
    let named = table::known_titles(
        Purpose::Seeds,
        row,
        &[Field::Secret, Field::Serial, Field::Id],
        choices,
    );
    let others = [
        Field::Type,
        Field::Digits,
        Field::Counter,
        Field::Step,
        Field::Hash,
    ];
    let known = named.or_else(|| {
        table::known_titles(Purpose::Seeds, row, &others, choices).filter(|_| row.cells().len() > 2)
    })?;
    let spelt_out = row.cells().filter(|(_, cell)| is_value(cell)).count();
    (spelt_out == 0 || named.is_some() && known > 1 + spelt_out / 2).then_some(known)
}

/// The place of a header in which no title is known: a word above each cell of the first token.
pub(super) fn foreign_header(rows: &[Row]) -> Option<usize> {
    let first = rows.iter().position(has_secret)?;
    let above = &rows[first.checked_sub(1)?];
    let words = above
        .cells()
        .all(|(_, cell)| cell.starts_with(char::is_alphabetic));
    (words && rows[first].width() > 2 && above.cells().len() >= rows[first].width())
        .then(|| first - 1)
}

/// Whether a row that is not a token is so unlike one that it can be passed over.
pub(super) fn is_title(row: &Row) -> bool {
    let telling = |(at, cell): (usize, &str)| {
        at > 1 && table::type_name(cell).is_some()
            || may_be_secret(cell)
            || cell.contains("://")
            || cell.split(' ').any(|word| {
                word.len() >= 16 && word.bytes().all(|byte| byte.is_ascii_alphanumeric())
            })
    };
    // A serial alone, or with a stump of a secret, is a token that has lost something.
    let like_a_serial =
        row.cell(0).contains(|c: char| c.is_ascii_digit()) && !row.cell(0).contains([' ', ',']);
    !row.cells().any(telling) && !like_a_serial
}

pub(super) fn is_comment(row: &Row) -> bool {
    let first = row.cell(0);
    (first.starts_with('#') || first.starts_with("```")) && !table::is_error_value(first)
}

pub(super) fn is_version_2(row: &Row) -> bool {
    is_comment(row) && table::heading(row.cell(0)) == "version2"
}

/// Whether `cell` is like `1001.0` or `1,001`. It may also be what the device says, so it is kept.
pub(super) fn is_formatted_number(cell: &str) -> bool {
    let mut groups = cell.split([',', '.', ' ', '\'', '\u{a0}', '\u{202f}']);
    let digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    !digits(cell)
        && groups.next().is_some_and(digits)
        && groups.all(|group| matches!(group, "0" | "00") || group.len() == 3 && digits(group))
}
