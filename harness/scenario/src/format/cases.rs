//! The table form: one scenario for each of a file's `[[cases]]`.
//!
//! A value `"$name"` anywhere in the file stands for the case's value of `name`. Where a case has
//! none, the key or list item is left out. Values keep their places, so errors name their lines.

use std::collections::BTreeSet;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::Flaw;

type Case<'i> = (Option<String>, Spanned<DeTable<'i>>);

pub fn expand(mut root: Spanned<DeTable<'_>>) -> Result<Vec<Case<'_>>, Flaw> {
    let Some(cases) = root.get_mut().remove("cases") else {
        return Ok(vec![(None, root)]);
    };
    let malformed = |at| {
        Flaw::new(
            at,
            "each case must be a table with a name",
            "write [[cases]], then name = \"...\"",
        )
    };
    let rows = cases
        .get_ref()
        .as_array()
        .filter(|rows| !rows.is_empty())
        .ok_or_else(|| malformed(cases.span().start))?;
    if rows.len() > MAX_CASES {
        return Err(Flaw::new(
            cases.span().start,
            format!("there are more than {MAX_CASES} cases"),
            "split the file",
        ));
    }
    let mut named: Vec<(&str, &DeTable<'_>)> = Vec::new();
    for row in rows {
        let at = row.span().start;
        let table = row.get_ref().as_table().ok_or_else(|| malformed(at))?;
        let name = table
            .get("name")
            .and_then(|name| name.get_ref().as_str())
            .ok_or_else(|| malformed(at))?;
        if named.iter().any(|(other, _)| *other == name) {
            return Err(Flaw::new(
                at,
                format!("two cases are called `{name}`"),
                "give each its own name",
            ));
        }
        named.push((name, table));
    }
    let keys = || {
        named
            .iter()
            .flat_map(|(_, row)| row.keys())
            .filter(|key| key.get_ref() != "name")
    };
    let defined: BTreeSet<&str> = keys().map(|key| key.get_ref().as_ref()).collect();

    let mut used = BTreeSet::new();
    let mut expanded = Vec::new();
    for (name, row) in &named {
        let mut copy = root.clone();
        Filler {
            row,
            defined: &defined,
            used: &mut used,
        }
        .table(copy.get_mut())?;
        expanded.push((Some((*name).to_owned()), copy));
    }
    match keys().find(|key| !used.contains(key.get_ref().as_ref())) {
        Some(key) => Err(Flaw::unknown(
            key.span().start,
            "variable",
            key.get_ref(),
            used.iter().map(String::as_str),
        )),
        None => Ok(expanded),
    }
}

struct Filler<'a, 'i> {
    row: &'a DeTable<'i>,
    defined: &'a BTreeSet<&'a str>,
    used: &'a mut BTreeSet<String>,
}

impl<'i> Filler<'_, 'i> {
    fn table(&mut self, table: &mut DeTable<'i>) -> Result<(), Flaw> {
        for (key, value) in std::mem::take(table) {
            table.extend(self.value(value)?.map(|value| (key, value)));
        }
        Ok(())
    }

    fn value(
        &mut self,
        mut value: Spanned<DeValue<'i>>,
    ) -> Result<Option<Spanned<DeValue<'i>>>, Flaw> {
        let at = value.span().start;
        match value.get_mut() {
            DeValue::Table(table) => self.table(table)?,
            DeValue::Array(items) => {
                let filled = items
                    .iter()
                    .filter_map(|item| self.value(item.clone()).transpose());
                *items = filled.collect::<Result<_, _>>()?;
            }
            DeValue::String(text) => {
                let is_word =
                    |name: &&str| name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
                if let Some(name) = text.strip_prefix('$').filter(is_word) {
                    if !self.defined.contains(name) {
                        return Err(Flaw::unknown(
                            at,
                            "variable",
                            name,
                            self.defined.iter().copied(),
                        ));
                    }
                    self.used.insert(name.to_owned());
                    return Ok(self.row.get(name).cloned());
                }
            }
            _ => {}
        }
        Ok(Some(value))
    }
}

const MAX_CASES: usize = 200;
