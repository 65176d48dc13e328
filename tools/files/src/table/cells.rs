//! What the text of a cell looks like.

/// White space, and the invisible characters that pasting leaves behind.
pub fn is_blank(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}')
}

/// Whether `cell` is a long number that a spreadsheet has rounded, such as `1.23E+07`.
///
/// `12E34` is not: without a point or a sign it may well be hex.
pub fn is_rounded_number(cell: &str) -> bool {
    let Some((mantissa, exponent)) = cell.trim().split_once(['E', 'e']) else {
        return false;
    };
    let unsigned = exponent.strip_prefix('+');
    match mantissa.split_once(['.', ',']) {
        Some((whole, part)) => [whole, part, unsigned.unwrap_or(exponent)]
            .into_iter()
            .all(is_digits),
        None => is_digits(mantissa) && unsigned.is_some_and(is_digits),
    }
}

/// Whether `cell` is what a formula that failed leaves in its place.
pub fn is_error_value(cell: &str) -> bool {
    let capitals = || !cell.contains(|c: char| c.is_lowercase() || c.is_whitespace());
    cell.len() > 2
        && cell.starts_with('#')
        && capitals()
        && (cell.ends_with(['!', '?', '#']) || ["#N/A", "#NV", "#N/D", "#N/B"].contains(&cell))
}

/// Whether `cell` is how people write that there is nothing to say.
pub fn is_placeholder(cell: &str) -> bool {
    let words = ["", "-", "--", "–", "—", "n/a", "none", "null"];
    words.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// The digits of a whole number as a spreadsheet may show it: `12,345,678`, `'012`, `30.0`, or
/// `2.3456789E+07` with every digit still there.
pub fn plain_digits(cell: &str) -> Option<String> {
    if is_rounded_number(cell) {
        let (mantissa, exponent) = cell.split_once(['E', 'e'])?;
        let (whole, part) = mantissa.split_once(['.', ','])?;
        return (exponent.parse() == Ok(part.len())).then(|| format!("{whole}{part}"));
    }
    let cell = cell.strip_prefix('\'').unwrap_or(cell);
    // `.000` is left alone: it may be a group of thousands.
    let zeros = [".0", ".00", ",0", ",00"].into_iter();
    let whole = zeros
        .filter_map(|zeros| cell.strip_suffix(zeros))
        .next()
        .unwrap_or(cell);
    let Some(mark) = whole.chars().find(|c| !c.is_ascii_digit()) else {
        return is_digits(whole).then(|| whole.into());
    };
    let groups: Vec<_> = whole.split(mark).collect();
    let grouped = (mark.is_whitespace() || ",.'’".contains(mark))
        // With one mark, `123.456` might be a fraction.
        && (groups.len() > 2 || !",.".contains(mark))
        && (1..=3).contains(&groups[0].len())
        && groups[1..].iter().all(|group| group.len() == 3);
    Some(groups.concat()).filter(|digits| grouped && is_digits(digits))
}

/// Whether `cell` could be what a user logs in with.
pub fn is_login(cell: &str) -> bool {
    // A separator in a login means that the row was split at another one.
    let foreign = |c: char| c.is_whitespace() || matches!(c, ',' | ';' | '|' | '"');
    cell.len() <= 255
        && cell.contains(char::is_alphanumeric)
        && !cell.contains(foreign)
        && !cell.starts_with('#')
        && keyrig_token::printable(cell) == cell
}

/// A column's title in lower case with only its letters and digits, so that `Serial No.`,
/// `serial_no` and `SerialNo` are one.
pub fn heading(cell: &str) -> String {
    cell.chars()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

/// The words and the numbers of `text` in lower case: `c`, `200`, `60` and `s` of `C200 (60s)`.
pub fn terms(text: &str) -> Vec<String> {
    let (mut spaced, mut last) = (String::new(), ' ');
    for c in text.chars() {
        let turns = c.is_numeric() != last.is_numeric() || last.is_lowercase() && c.is_uppercase();
        if turns || !c.is_alphanumeric() {
            spaced.push(' ');
        }
        spaced.extend(c.to_lowercase().filter(|c| c.is_alphanumeric()));
        last = c;
    }
    spaced.split_whitespace().map(Into::into).collect()
}

/// Whether `cell` is like `2024-03-14`, `14.03.24` or `3/14/2024`, with or without a time.
pub(super) fn is_date(cell: &str) -> bool {
    let day = cell.split([' ', 'T']).next().unwrap_or(cell);
    let sizes = day
        .split(['-', '/', '.'])
        .map(|part| is_digits(part).then_some(part.len()));
    matches!(
        sizes.collect::<Option<Vec<_>>>().as_deref(),
        Some([4, 1 | 2, 1 | 2] | [1 | 2, 1 | 2, 2 | 4])
    )
}

/// Looks past apostrophes too, so that adding and removing one is lossless.
pub(super) fn is_formula(cell: &str) -> bool {
    let cell = cell.trim_start_matches(|c: char| c == '\'' || c.is_whitespace());
    cell.starts_with(['=', '+', '-', '@']) && !cell.strip_prefix('-').is_some_and(is_digits)
}

pub(super) fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
