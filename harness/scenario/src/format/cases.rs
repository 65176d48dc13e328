//! The table form: one scenario for each of a file's `[[cases]]`.
//!
//! A value `"$name"` anywhere in the file stands for the case's value of `name`. Where a case has
//! none, the key or list item is left out. Values keep their places, so errors name their lines.

use std::collections::BTreeSet;

use toml::de::{DeTable, DeValue};

use super::{Flaw, MAX_SIZE, Value};

/// One row of a table.
pub struct Case<'i> {
    pub name: String,
    values: DeTable<'i>,
}

/// Takes the cases out of `root`, and checks that they and the rest name the same variables.
pub fn take<'i>(root: &mut Value<'i>) -> Result<Vec<Case<'i>>, Flaw> {
    let DeValue::Table(table) = root.get_mut() else {
        return Ok(Vec::new());
    };
    let Some(rows) = table.remove("cases") else {
        return Ok(Vec::new());
    };
    let malformed = |at| {
        let help = "write [[cases]], then name = \"...\"";
        Flaw::new(at, "each case must be a table with a name", help)
    };
    let at = rows.span().start;
    let rows = rows.get_ref().as_array().filter(|rows| !rows.is_empty());
    let rows = rows.ok_or_else(|| malformed(at))?;
    if rows.len() > MAX_CASES {
        let cause = format!("there are more than {MAX_CASES} cases");
        return Err(Flaw::new(at, cause, "split the file"));
    }
    let mut uses = Vec::new();
    variables(root, &mut uses);
    let mut cases: Vec<Case<'_>> = Vec::new();
    for row in rows {
        let at = row.span().start;
        let mut values = row
            .get_ref()
            .as_table()
            .ok_or_else(|| malformed(at))?
            .clone();
        let name = values.remove("name").ok_or_else(|| malformed(at))?;
        let name = name.get_ref().as_str().ok_or_else(|| malformed(at))?;
        if cases.iter().any(|other| other.name == name) {
            let cause = format!("two cases are called `{name}`");
            return Err(Flaw::new(at, cause, "give each its own name"));
        }
        let filled = uses.iter().filter_map(|(name, _)| values.get(*name));
        let mut size = 0;
        if filled.map(weight).any(|more| {
            size += more;
            size > MAX_SIZE as usize
        }) {
            let cause = "this case's values, wherever the file uses them, come to more than 1 MiB";
            return Err(Flaw::new(at, cause, "split the file"));
        }
        let name = name.to_owned();
        cases.push(Case { name, values });
    }

    let keys = || cases.iter().flat_map(|case| case.values.keys());
    let defined: BTreeSet<&str> = keys().map(|key| key.get_ref().as_ref()).collect();
    if let Some((name, at)) = uses.iter().find(|(name, _)| !defined.contains(name)) {
        return Err(Flaw::unknown(*at, "variable", name, defined));
    }
    let used: BTreeSet<&str> = uses.iter().map(|(name, _)| *name).collect();
    if let Some(key) = keys().find(|key| !used.contains(key.get_ref().as_ref())) {
        return Err(Flaw::unknown(
            key.span().start,
            "variable",
            key.get_ref(),
            used,
        ));
    }
    Ok(cases)
}

impl<'i> Case<'i> {
    /// `value` with this case's values in it; `None` if it is a variable that the case lacks.
    pub fn fill(&self, value: &Value<'i>) -> Option<Value<'i>> {
        let filled = match value.get_ref() {
            DeValue::Table(table) => DeValue::Table(
                (table.iter())
                    .filter_map(|(key, value)| Some((key.clone(), self.fill(value)?)))
                    .collect(),
            ),
            DeValue::Array(items) => {
                DeValue::Array(items.iter().filter_map(|item| self.fill(item)).collect())
            }
            other => match variable(other) {
                Some(name) => return self.values.get(name).cloned(),
                None => other.clone(),
            },
        };
        Some(Value::new(value.span(), filled))
    }
}

/// Whether `value` is the same in every case.
pub fn is_constant(value: &Value<'_>) -> bool {
    let mut found = Vec::new();
    variables(value, &mut found);
    found.is_empty()
}

fn variables<'a>(value: &'a Value<'_>, found: &mut Vec<(&'a str, usize)>) {
    match value.get_ref() {
        DeValue::Table(table) => table.values().for_each(|value| variables(value, found)),
        DeValue::Array(items) => items.iter().for_each(|item| variables(item, found)),
        other => found.extend(variable(other).map(|name| (name, value.span().start))),
    }
}

fn variable<'a>(value: &'a DeValue<'_>) -> Option<&'a str> {
    let is_word = |name: &&str| name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    value.as_str()?.strip_prefix('$').filter(is_word)
}

/// About as many bytes as `value` takes to write.
fn weight(value: &Value<'_>) -> usize {
    match value.get_ref() {
        DeValue::Table(table) => {
            let entries = table
                .iter()
                .map(|(key, value)| key.get_ref().len() + weight(value));
            entries.sum::<usize>() + 2
        }
        DeValue::Array(items) => items.iter().map(weight).sum::<usize>() + 2,
        _ => value.span().len() + 1,
    }
}

const MAX_CASES: usize = 200;
