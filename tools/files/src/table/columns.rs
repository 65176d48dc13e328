//! Gives each column its meaning, and sees to it that every cell is used or harmless.

use std::collections::HashMap;

use keyrig_token::holds_secret;

use super::Field::{self, *};
use super::cells::{heading, is_digits, is_error_value, is_placeholder};
use super::error::Address;
use super::role::{Role, distinct, mostly};
use super::titles::{Rank, Title};
use super::values::{self, Numbering, betrays, fits, remark_suggests, suggests};
use super::workbook::NO_RESULT;
use super::{Choice, ColumnError, Purpose, Row};

/// How many cells of `row` are known titles, if one of them is that of a `wanted` field.
pub fn known_titles(
    purpose: Purpose,
    row: &Row,
    wanted: &[Field],
    choices: &[Choice],
) -> Option<usize> {
    let (mut known, mut found) = (0, false);
    for (_, text) in row.cells().take(1000) {
        let choice = choices
            .iter()
            .find(|choice| same_title(&choice.title, text) && !is_digits(text));
        match (choice, Title::of(text, purpose)) {
            (Some(choice), _) => found |= choice.field.is_some_and(|field| wanted.contains(&field)),
            (None, Title::Fields(fields, _)) => found |= wanted.contains(&fields[0]),
            (None, Title::Figure | Title::Remark | Title::RowNumber) => {}
            (None, Title::Unknown(_)) => continue,
        }
        known += 1;
    }
    found.then_some(known)
}

/// The meaning of each column of a table.
pub struct Columns {
    purpose: Purpose,
    columns: Vec<Column>,
    /// The columns that are read, each with its field.
    read: Vec<(Field, usize)>,
    titled: bool,
    /// The fewest cells that a row may be written with.
    least: usize,
    /// The columns of figures in which a number like a key's serial is out of place.
    unlike_serials: Vec<usize>,
    choices: Vec<Choice>,
}

struct Column {
    address: Address,
    role: Role,
    chosen: bool,
}

impl Columns {
    /// The columns under `header`, told by their titles and by a `sample` of the rows below.
    pub fn titled(
        purpose: Purpose,
        header: &Row,
        sample: &[&Row],
        choices: &[Choice],
    ) -> Result<Self, ColumnError> {
        let mut values = vec![Vec::new(); header.width()];
        for (at, cell) in sample.iter().flat_map(|row| row.cells()) {
            if let Some(values) = values
                .get_mut(at)
                .filter(|_| !is_placeholder(cell) && !is_error_value(cell))
            {
                values.push(cell);
            }
        }
        let mut count = HashMap::<_, usize>::new();
        header
            .cells()
            .for_each(|(_, title)| *count.entry(heading(title)).or_default() += 1);
        let mut ranks = Vec::new();
        let column = |(at, values): (usize, &Vec<&str>)| {
            let title = header.cell(at);
            let meaning = match title {
                // LDAP calls the surname `sn`.
                "sn" if mostly(values, |cell| !cell.contains(char::is_numeric)) => {
                    Title::Fields(&[LastName], Rank::Sure)
                }
                // In FreeIPA, `UID` is the number.
                _ if ["uid", "userid"].contains(&&*heading(title)) && mostly(values, is_digits) => {
                    Title::Figure
                }
                _ => Title::of(title, purpose),
            };
            let (role, rank) = Role::of(meaning, values, sample.len(), purpose);
            let role = if title.is_empty() && role != Role::RowNumber {
                Role::Untitled
            } else {
                role
            };
            ranks.push(rank);
            let shown = !title.is_empty() && title.len() <= 100 && !holds_secret(title);
            let title = title.split_whitespace().collect::<Vec<_>>().join(" ");
            let own = shown
                && count[&heading(&title)] == 1
                && !is_digits(&title)
                && !title.starts_with('-');
            let address = match own {
                true => Address::Title(title),
                false => Address::Number(at + 1, shown.then_some(title)),
            };
            Column {
                address,
                role,
                chosen: false,
            }
        };
        let columns = values.iter().enumerate().map(column).collect();
        let mut table = Self::new(purpose, columns, true, choices)?;
        for &field in purpose.fields() {
            table.elect(field, &ranks, &values, sample)?;
        }
        // People leave off the empty end of a roster's row. In a vendor's list a cell has been lost.
        let whole = sample
            .iter()
            .filter(|row| row.written >= header.width())
            .count();
        if purpose == Purpose::Seeds && 2 * whole > sample.len() {
            table.least = header.width();
        }
        if purpose == Purpose::Batch && table.position(Serial).is_some() {
            table.unlike_serials = (0..values.len())
                .filter(|&at| table.columns[at].role == Role::Figure)
                .filter(|&at| !table.is_like_serials(at, &values[at], sample))
                .collect();
        }
        table.check_sample(&values, sample)?;
        Ok(table)
    }

    /// The columns of a table with no header, in which `None` is known to be harmless.
    pub fn fixed(
        purpose: Purpose,
        fields: &[Option<Field>],
        choices: &[Choice],
    ) -> Result<Self, ColumnError> {
        let column = |(at, field): (usize, &Option<Field>)| Column {
            address: Address::Number(at + 1, None),
            role: field.map_or(Role::Remark, Role::Read),
            chosen: false,
        };
        let columns = fields.iter().enumerate().map(column).collect();
        let mut table = Self::new(purpose, columns, false, choices)?;
        for (at, column) in table.columns.iter_mut().enumerate() {
            match column.role {
                Role::Read(field) if table.read.iter().all(|&(own, _)| own != field) => {
                    table.read.push((field, at))
                }
                Role::Read(_) if !column.chosen => column.role = Role::Unknown(None),
                _ => {}
            }
        }
        Ok(table)
    }

    /// The column of `field`, from 0.
    pub fn position(&self, field: Field) -> Option<usize> {
        self.read
            .iter()
            .find(|&&(own, _)| own == field)
            .map(|&(_, at)| at)
    }

    /// The cell of `row` that holds `field`; empty if there is none.
    pub fn cell<'a>(&self, row: &'a Row, field: Field) -> &'a str {
        self.position(field).map_or("", |at| row.cell(at))
    }

    /// Whether the cells of a column are used.
    pub fn reads(&self, column: usize) -> bool {
        self.read.iter().any(|&(_, own)| own == column)
    }

    /// What messages call the column of `field`, such as `column "Seed"`.
    pub fn name(&self, field: Field) -> Option<String> {
        Some(self.address(self.position(field)?).to_string())
    }

    /// Whether the user has said which column holds `field`.
    pub fn is_chosen(&self, field: Field) -> bool {
        self.position(field)
            .is_some_and(|at| self.columns[at].chosen)
    }

    /// The user's choices that name a column of this table.
    pub fn choices(&self) -> &[Choice] {
        &self.choices
    }

    /// Whether the cell of `field` is empty, or is what the user or its look says it is.
    pub fn is_plausible(&self, row: &Row, field: Field) -> bool {
        let cell = self.cell(row, field);
        cell.is_empty() || self.is_chosen(field) || fits(field, cell, self.purpose)
    }

    /// The flag that says that the column now read as `field` holds `other`.
    pub fn flag(&self, field: Field, other: Field) -> String {
        self.address(self.position(field).unwrap_or(0))
            .as_field(other.name())
    }

    /// What to tell the user of a column that has the title of a serial, and is not read.
    pub fn warning(&self) -> Option<String> {
        let column = self
            .columns
            .iter()
            .find(|column| column.role == Role::NotSerials)?;
        let (name, flag) = (&column.address, column.address.as_field("serial"));
        let warning = format!("{name} only numbers the rows; if these are serials, pass {flag}");
        self.position(Serial).is_none().then_some(warning)
    }

    /// Whether `row` starts with a number such as `#7` in a column that is not read.
    pub fn is_numbered(&self, row: &Row) -> bool {
        row.cells().next().is_some_and(|(at, cell)| {
            let number = cell.trim_start_matches(['#', ' ']);
            !self.reads(at) && (number.is_empty() || is_digits(number))
        })
    }

    /// The error for a cell of `field` that is not what is `expected`, such as "a number".
    pub fn misfit(&self, row: &Row, field: Field, expected: &str) -> ColumnError {
        let at = self.position(field).unwrap_or(0);
        ColumnError::misfit(self.purpose, self.address(at), row.cell(at), expected)
    }

    /// Refuses a row with a cell that may matter and is not read, or that would be misread.
    pub fn check(&self, row: &Row) -> Result<(), ColumnError> {
        for (at, cell) in row.cells() {
            let role = self
                .columns
                .get(at)
                .map_or(Role::Extra, |column| column.role);
            match role {
                // No separator can have pushed a cell of a workbook aside.
                Role::Extra if row.written == 0 && self.titled => {
                    if suggests(cell, self.purpose).is_some() || cell == NO_RESULT {
                        return Err(ColumnError::unknown(
                            self.purpose,
                            &[(self.address(at), None)],
                        ));
                    }
                }
                Role::Extra => {
                    return Err(ColumnError::extra(
                        self.purpose,
                        self.address(at),
                        self.titled,
                    ));
                }
                Role::Read(_) if cell == NO_RESULT => {
                    return Err(ColumnError::no_result(self.address(at)));
                }
                Role::Figure
                    if values::is_key_serial(cell)
                        && self.cell(row, Serial).is_empty()
                        && self.unlike_serials.binary_search(&at).is_ok() =>
                {
                    return Err(ColumnError::shifted(self.address(at)));
                }
                Role::Read(Secret) => {}
                Role::Read(field) if holds_secret(cell) => {
                    return Err(ColumnError::secret(self.address(at), field));
                }
                Role::Read(field @ (User | Serial | Id))
                    if self.purpose == Purpose::Seeds && self.titled && betrays(cell).is_some() =>
                {
                    return Err(self.misfit(row, field, &format!("a token's {}", field.name())));
                }
                _ => {
                    if let Some(field) = self.matters(row, at, cell) {
                        return Err(ColumnError::unknown(
                            self.purpose,
                            &[self.offer(at, field, &[cell])],
                        ));
                    }
                }
            }
        }
        // An address is a login too, so only the row's length shows that it has slipped there.
        let email = || {
            self.columns
                .iter()
                .position(|column| matches!(column.role, Role::Read(Email) | Role::Unused(Email)))
        };
        let slipped = self
            .columns
            .get(row.written)
            .is_some_and(|next| next.role != Role::Extra)
            && row.written > 0
            && self.cell(row, User).contains('@')
            && email().is_some_and(|at| !row.cell(at).contains('@'));
        match slipped || (1..self.least).contains(&row.written) {
            true => Err(ColumnError::short(self.address(row.written))),
            false => Ok(()),
        }
    }

    /// Applies the user's choices.
    fn new(
        purpose: Purpose,
        mut columns: Vec<Column>,
        titled: bool,
        choices: &[Choice],
    ) -> Result<Self, ColumnError> {
        let (mut read, mut applied) = (Vec::<(Field, usize)>::new(), Vec::new());
        for choice in choices {
            let number = choice
                .title
                .parse()
                .ok()
                .filter(|number| (1..=16_384).contains(number));
            while columns.len() < number.unwrap_or(0) {
                let address = Address::Number(columns.len() + 1, None);
                columns.push(Column {
                    address,
                    role: Role::Extra,
                    chosen: false,
                });
            }
            let named = |column: &Column| match &column.address {
                Address::Title(title) => same_title(&choice.title, title),
                Address::Number(own, _) => number == Some(*own),
            };
            let Some(at) = columns.iter().position(named) else {
                continue;
            };
            read.retain(|&(_, own)| own != at);
            if let Some(field) = choice.field {
                if !purpose.fields().contains(&field) {
                    return Err(ColumnError::unused(
                        purpose,
                        columns[at].address.clone(),
                        field,
                    ));
                }
                if let Some(&(_, other)) = read.iter().find(|&&(own, _)| own == field) {
                    return Err(ColumnError::twice(
                        field,
                        [other, at].map(|at| columns[at].address.clone()),
                    ));
                }
                read.push((field, at));
            }
            columns[at].role = choice.field.map_or(Role::Ignored, Role::Read);
            columns[at].chosen = true;
            applied.push(choice.clone());
        }
        Ok(Self {
            purpose,
            columns,
            read,
            titled,
            least: 0,
            unlike_serials: Vec::new(),
            choices: applied,
        })
    }

    /// Of the columns whose titles claim `field`, reads the best. The others must not disagree.
    fn elect(
        &mut self,
        field: Field,
        ranks: &[Rank],
        values: &[Vec<&str>],
        sample: &[&Row],
    ) -> Result<(), ColumnError> {
        let claims =
            |&at: &usize| self.columns[at].role == Role::Read(field) && !self.columns[at].chosen;
        let mut claimants: Vec<_> = (0..values.len()).filter(claims).collect();
        let unfit = |at: usize| !mostly(&values[at], |cell| fits(field, cell, self.purpose));
        let counts_rows = |at: usize| values::numbering(&values[at]).is_some();
        claimants.sort_by_key(|&at| (values[at].is_empty(), unfit(at), counts_rows(at), ranks[at]));
        let chosen = self.position(field);
        let Some(best) = chosen.or(claimants.first().copied()) else {
            return Ok(());
        };
        if chosen.is_none() {
            self.read.push((field, best));
        }
        for at in claimants.into_iter().filter(|&at| at != best) {
            self.columns[at].role = match () {
                () if chosen.is_some() => Role::Ignored,
                () if field == Serial && counts_rows(at) => Role::RowNumber,
                // An address beside a login is the same person's name in another system.
                () if field.is_label()
                    || field == User
                        && mostly(&values[at], |cell| cell.contains('@'))
                        && ranks[at] > ranks[best] =>
                {
                    Role::Remark
                }
                () if unfit(at) && !values[at].is_empty() => {
                    if field == User {
                        Role::Remark
                    } else {
                        Role::Unknown(Some(field))
                    }
                }
                () if sample
                    .iter()
                    .all(|row| agrees(row.cell(at), row.cell(best))) =>
                {
                    Role::Copy(field)
                }
                () => {
                    return Err(ColumnError::twice(
                        field,
                        [best.min(at), best.max(at)].map(|at| self.address(at)),
                    ));
                }
            };
        }
        Ok(())
    }

    /// Whether a column's own `values` look like serials, as staff numbers may. The rows that have
    /// a serial show it, since none has slipped there.
    fn is_like_serials(&self, at: usize, values: &[&str], sample: &[&Row]) -> bool {
        let mut pinned = sample
            .iter()
            .filter(|row| !self.cell(row, Serial).is_empty())
            .peekable();
        match pinned.peek().is_some() {
            true => pinned.any(|row| values::is_key_serial(row.cell(at))),
            false => values.len() > 1 && mostly(values, values::is_key_serial),
        }
    }

    /// Finds all at once what is missing, and the columns that may matter and are not read.
    fn check_sample(&self, values: &[Vec<&str>], sample: &[&Row]) -> Result<(), ColumnError> {
        let needed = if self.purpose == Purpose::Seeds {
            Secret
        } else {
            User
        };
        let free =
            |at: usize| !matches!(self.columns[at].role, Role::Read(field) if !field.is_label());
        let logins = |at: usize| {
            let login =
                |cell: &str| fits(User, cell, self.purpose) && !cell.contains(char::is_uppercase);
            distinct(&values[at]) && mostly(&values[at], login)
        };
        if self.position(needed).is_none() {
            let could_be = |&at: &usize| match needed {
                User => free(at) && logins(at) && self.columns[at].role != Role::Remark,
                _ => mostly(&values[at], holds_secret),
            };
            let mut found = Vec::from_iter((0..values.len()).filter(could_be));
            found.sort_by_key(|&at| values[at][0].contains('@'));
            return Err(ColumnError::missing(
                needed,
                &Vec::from_iter(found.into_iter().map(|at| self.address(at))),
            ));
        }
        if let Some(at) = self
            .position(Serial)
            .filter(|&at| self.purpose == Purpose::Batch && !self.columns[at].chosen)
            && values[at].len() == sample.len()
            && values::numbering(&values[at]) == Some(Numbering::WithGaps)
        {
            return Err(ColumnError::row_numbers(self.address(at)));
        }
        let mut suspects = vec![None; values.len()];
        for row in sample {
            for (at, cell) in row.cells().take_while(|&(at, _)| at < values.len()) {
                suspects[at] = suspects[at].or_else(|| self.matters(row, at, cell));
            }
        }
        let mut unknown = Vec::new();
        for (at, suspect) in suspects.into_iter().enumerate() {
            let may_be_owners = matches!(self.columns[at].role, Role::Unknown(_))
                && self.position(User).is_none()
                && logins(at);
            let suspect = suspect.or(may_be_owners.then_some(User));
            unknown.extend(suspect.map(|field| self.offer(at, field, &values[at])));
        }
        match unknown.is_empty() {
            true => Ok(()),
            false => Err(ColumnError::unknown(self.purpose, &unknown)),
        }
    }

    /// The field that a cell may be, although its column is not read as that.
    fn matters(&self, row: &Row, at: usize, cell: &str) -> Option<Field> {
        let purpose = self.purpose;
        let lacks = |&field: &Field| match field {
            Step => self.cell(row, Step).is_empty() && self.cell(row, Factor).is_empty(),
            // A row with a step is TOTP.
            Type => self.cell(row, Type).is_empty() && self.cell(row, Step).is_empty(),
            _ => self.cell(row, field).is_empty(),
        };
        let in_seeds = |_: &Field| purpose == Purpose::Seeds;
        match self.columns[at].role {
            _ if self.columns[at].chosen || is_placeholder(cell) => None,
            Role::Read(Manufacturer | Model)
                if !self.titled || !is_digits(cell) && betrays(cell).is_none() =>
            {
                None
            }
            Role::Read(field) if !field.is_label() => None,
            Role::Ignored | Role::Extra => None,
            Role::Figure if purpose == Purpose::Batch => {
                values::names_key(cell).then_some(Serial).filter(lacks)
            }
            Role::Figure => betrays(cell).filter(in_seeds).filter(lacks),
            Role::Remark | Role::Read(_) => betrays(cell)
                .filter(in_seeds)
                .filter(|field| *field == Secret || lacks(field))
                .or_else(|| remark_suggests(cell, purpose).filter(lacks)),
            Role::Copy(field) => (!agrees(cell, self.cell(row, field))).then_some(field),
            Role::RowNumber | Role::NotSerials => match values::row_number(cell) {
                Some(number) if number < row.line + 1000 => None,
                Some(_) => suggests(cell, purpose).map(|_| Serial).filter(lacks),
                None => suggests(cell, purpose),
            },
            Role::Unused(Email) => {
                (purpose == Purpose::Seeds && self.position(User).is_none()).then_some(User)
            }
            _ if cell == NO_RESULT => Some(Serial),
            Role::Unused(field) => Some(field),
            Role::Untitled => suggests(cell, purpose).or(Some(Counter)),
            Role::Unknown(pointer) => pointer
                .filter(|&field| fits(field, cell, purpose) && !(field == User && is_state(cell)))
                .or_else(|| suggests(cell, purpose).filter(|field| *field != User || lacks(field))),
        }
    }

    /// A column for a message, with `field` if that is free and all of `values` bear it out.
    fn offer(&self, at: usize, field: Field, values: &[&str]) -> (Address, Option<Field>) {
        let pointed = self.columns[at].role == Role::Unknown(Some(field));
        // Any number could be a counter, and so none is taken for one unasked.
        let borne_out = |cell: &&str| {
            // A longer number is likelier a person's than a key's.
            let too_long = self.purpose == Purpose::Batch && field == Serial && cell.len() > 8;
            fits(field, cell, self.purpose)
                && !too_long
                && (pointed
                    || field == User
                    || field != Counter && suggests(cell, self.purpose) == Some(field))
        };
        let offered = self.purpose.fields().contains(&field)
            && self.position(field).is_none()
            && !values.is_empty()
            && values.iter().all(borne_out);
        (self.address(at), offered.then_some(field))
    }

    fn address(&self, at: usize) -> Address {
        let column = self.columns.get(at);
        column.map_or(Address::Number(at + 1, None), |column| {
            column.address.clone()
        })
    }
}

/// Whether `cell` adds nothing to `read`.
fn agrees(cell: &str, read: &str) -> bool {
    fn login(cell: &str) -> &str {
        cell.split('@').next().unwrap_or(cell)
    }
    cell.is_empty() || login(cell).eq_ignore_ascii_case(login(read))
}

/// Whether `cell` answers a title such as `User enabled`, and so is no login.
fn is_state(cell: &str) -> bool {
    ["yes", "no", "true", "false"]
        .iter()
        .any(|word| cell.eq_ignore_ascii_case(word))
}

fn same_title(one: &str, other: &str) -> bool {
    let bare = heading(one);
    one == other || !bare.is_empty() && bare == heading(other)
}
