//! What `/proc` says of a process.

use std::fs;

/// A process that has not ended.
pub struct Process {
    pub id: u32,
    pub name: String,
    pub is_suspended: bool,
    parent: u32,
}

impl Process {
    pub fn find(id: u32) -> Option<Self> {
        let stat = fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
        let (name, rest) = stat.split_once('(')?.1.rsplit_once(") ")?;
        let mut fields = rest.split(' ');
        let state = fields.next().filter(|state| !matches!(*state, "Z" | "X"))?;
        Some(Self {
            id,
            name: name.into(),
            is_suspended: state == "T",
            parent: fields.next()?.parse().ok()?,
        })
    }

    pub fn children_of(parent: u32) -> impl Iterator<Item = Self> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        entries
            .filter_map(|entry| Self::find(entry.file_name().to_str()?.parse().ok()?))
            .filter(move |process| process.parent == parent)
    }
}
