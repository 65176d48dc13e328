//! Finds what divides the cells of a text file.

use std::collections::BTreeMap;

use super::split::Splitter;
use super::{Fault, Row};
use crate::Peeked;

/// The separator that a first line `sep=;` names, which is then passed over, or else the one that
/// best fits the start of `text`.
pub(super) fn of(text: &mut Peeked) -> u8 {
    if let Some((separator, length)) = stated_separator(text.head()) {
        text.skip(length);
        return separator;
    }
    // Of equals the last wins: a comma is the likeliest to be mere text.
    let best = SEPARATORS
        .into_iter()
        .max_by_key(|&separator| fit(text.head(), separator));
    best.unwrap_or(b',')
}

/// The separator of a `sep=;` line, and that line's length without its end.
fn stated_separator(head: &[u8]) -> Option<(u8, usize)> {
    let line = head.split(|byte| matches!(byte, b'\r' | b'\n')).next()?;
    let (key, rest) = line
        .strip_prefix(b"\"")
        .unwrap_or(line)
        .split_at_checked(4)?;
    let (&separator, padding) = rest.split_first()?;
    let stated = key.eq_ignore_ascii_case(b"sep=")
        && separator.is_ascii()
        && padding
            .iter()
            .all(|&byte| byte == separator || b"\" ".contains(&byte));
    stated.then_some((separator, line.len()))
}

/// How many rows `separator` splits outside quotes, how many in all, how many of them alike, and
/// into how many cells.
fn fit(head: &[u8], separator: u8) -> (usize, usize, Option<(usize, usize)>) {
    // What is left when a split falls inside a cell that another separator's file has quoted.
    let opens_quotes = |cell: &str| {
        let opens = |other: &u8| cell.as_bytes().windows(2).any(|two| two == [*other, b'"']);
        cell.matches('"').count() % 2 == 1 && SEPARATORS.iter().any(opens)
    };
    let mut splitter = Splitter::new(head, separator);
    let (mut rows_of_width, mut outside) = (BTreeMap::new(), 0);
    let mut row = Row::default();
    for _ in 0..200 {
        // A fault of another kind is reported once the rows are read.
        if matches!(splitter.record(&mut row), Ok(false) | Err(Fault::Quote)) {
            break;
        }
        if splitter.width > 1 && !row.cell(0).starts_with("# ") {
            *rows_of_width.entry(splitter.width).or_insert(0) += 1;
            outside += usize::from(!opens_quotes(row.cell(0)));
        }
    }
    let commonest = rows_of_width.iter().map(|(&width, &rows)| (rows, width));
    (outside, rows_of_width.values().sum(), commonest.max())
}

const SEPARATORS: [u8; 4] = [b',', b'|', b';', b'\t'];
