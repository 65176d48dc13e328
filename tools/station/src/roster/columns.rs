//! Finds the header, and takes a user from each row under it.

use keyrig_files::table::heading;

use super::{Line, RosterEntry, RowFault, cells};

/// The index of the header: of the first rows that name a user column, the one that names most.
pub(super) fn find_header(lines: &[Line]) -> Option<usize> {
    let known = |line: &Line| {
        let titles: Vec<_> = line.cells.iter().map(|(_, text)| heading(text)).collect();
        let has = |names: &[&str]| titles.iter().any(|title| names.contains(&title.as_str()));
        has(USER).then(|| [SERIAL, NAME, EMAIL].into_iter().filter(|n| has(n)).count())
    };
    let candidates = lines.iter().enumerate().take(HEADER_WITHIN);
    candidates
        .filter_map(|(at, line)| Some((at, known(line)?)))
        .min_by_key(|&(_, known)| std::cmp::Reverse(known))
        .map(|(at, _)| at)
}

/// Where the columns that matter are.
pub(super) struct Columns<'a> {
    header: &'a Line,
    user: Option<usize>,
    serial: Option<usize>,
    name: Option<usize>,
    email: Option<usize>,
}

impl<'a> Columns<'a> {
    pub fn of(header: &'a Line) -> Result<Self, RowFault> {
        let titled = |names: &[&str]| -> Vec<_> {
            let fits = |(_, title): &&(usize, String)| names.contains(&heading(title).as_str());
            let (proper, others): (Vec<_>, _) = (header.cells.iter().filter(fits))
                .partition(|(_, title)| heading(title) == names[0]);
            if proper.is_empty() { others } else { proper }
        };
        let only = |names: &[&'static str]| match titled(names)[..] {
            [] => Ok(None),
            [(at, _)] => Ok(Some(*at)),
            [(_, first), (_, second), ..] => Err(RowFault::TwoColumns {
                row: header.number,
                column: names[0],
                titles: [first.clone(), second.clone()],
            }),
        };
        Ok(Self {
            header,
            user: only(USER)?,
            serial: only(SERIAL)?,
            // These two only label a sheet, so a second one is no reason to stop.
            name: titled(NAME).first().map(|(at, _)| *at),
            email: titled(EMAIL).first().map(|(at, _)| *at),
        })
    }

    /// The row's user; `None` for a comment, a repeated header or a row with other columns only.
    pub fn entry(&self, line: &Line) -> Result<Option<RosterEntry>, RowFault> {
        let row = line.number;
        let cell = |column: Option<usize>| line.cell(column?);
        let label = |column| {
            let text = cell(column).filter(|text| !cells::is_error(text))?;
            Some(text.split_whitespace().collect::<Vec<_>>().join(" "))
        };
        if line.cells == self.header.cells || self.is_comment(line) {
            return Ok(None);
        }
        let Some(user) = cell(self.user) else {
            return match [self.serial, self.name, self.email].map(cell) {
                [None, None, None] => Ok(None),
                _ => Err(RowFault::NoUser { row }),
            };
        };
        Ok(Some(RosterEntry {
            user: cells::login(row, user)?,
            serial: cell(self.serial)
                .map(|text| cells::serial(row, text))
                .transpose()?,
            name: label(self.name),
            email: label(self.email),
            row,
        }))
    }

    /// A Markdown fence or a `#` at the start of a row, unless another column numbers users so.
    fn is_comment(&self, line: &Line) -> bool {
        let Some((column, text)) = line.cells.first() else {
            return true;
        };
        let column = Some(*column);
        (text.starts_with('#') || text.starts_with("```"))
            && !cells::is_error(text)
            && (line.cells.len() == 1 || [self.user, self.serial].contains(&column))
    }
}

// The proper title is first, and wins over the others.
const USER: &[&str] = &[
    "user",
    "username",
    "login",
    "uid",
    "userid",
    "userlogin",
    "loginname",
];
const SERIAL: &[&str] = &[
    "serial",
    "serials",
    "serialnumber",
    "serialno",
    "serialnr",
    "serialnum",
    "keyserial",
    "keyserialnumber",
    "tokenserial",
    "yubikeyserial",
    "yubikeyserialnumber",
];
const NAME: &[&str] = &["name", "fullname", "displayname"];
const EMAIL: &[&str] = &["email", "mail", "emailaddress"];
const HEADER_WITHIN: usize = 100;
