//! Which attributes the directory knows, and which an entry may have.

use crate::{Entry, Error, Lab};

/// The directory's attribute types and object classes.
pub struct Schema(Entry);

impl Lab {
    /// The schema as it is now.
    pub fn schema(&self) -> Result<Schema, Error> {
        let wanted = ["attributeTypes", "objectClasses"];
        let mut found = self.search_within("base", "cn=schema", "(objectClass=*)", &wanted)?;
        found.pop().map(Schema).ok_or(Error::NoEntry {
            what: "schema".into(),
        })
    }
}

impl Schema {
    /// Whether there is such an attribute type.
    pub fn knows(&self, attribute: &str) -> bool {
        self.find("attributeTypes", attribute).is_some()
    }

    /// Whether the classes of `entry` allow the attribute. Any entry may have an operational one.
    pub fn allows(&self, entry: &Entry, attribute: &str) -> bool {
        let Some(definition) = self.find("attributeTypes", attribute) else {
            return false;
        };
        let names = field(definition, "NAME");
        let is_named = |word: &str| names.iter().any(|name| name.eq_ignore_ascii_case(word));
        let mut classes = Vec::from_iter(texts(entry, "objectClass"));
        while let Some(name) = classes.pop() {
            let class = self.find("objectClasses", name).unwrap_or_default();
            let mut allowed = field(class, "MUST").into_iter().chain(field(class, "MAY"));
            if name.eq_ignore_ascii_case("extensibleObject") || allowed.any(is_named) {
                return true;
            }
            classes.extend(field(class, "SUP"));
        }
        field(definition, "USAGE")
            .iter()
            .any(|usage| usage.ends_with("Operation"))
    }

    fn find(&self, kind: &str, name: &str) -> Option<&str> {
        // What follows a semicolon is an option, as in `userCertificate;binary`.
        let name = name.split(';').next()?;
        texts(&self.0, kind).find(|definition| {
            let names = field(definition, "NAME");
            names.iter().any(|have| have.eq_ignore_ascii_case(name))
        })
    }
}

fn texts<'a>(entry: &'a Entry, attribute: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    let values = entry.values(attribute).iter();
    values.filter_map(|value| str::from_utf8(value).ok())
}

/// The word, or the words in brackets, after a keyword of a definition (RFC 4512, section 4.1).
fn field<'a>(definition: &'a str, keyword: &str) -> Vec<&'a str> {
    let mut words = definition
        .split(' ')
        .skip_while(|word| *word != keyword)
        .skip(1);
    let bare = |word: &'a str| word.trim_matches('\'');
    match words.next() {
        Some("(") => (words.take_while(|word| *word != ")"))
            .filter(|word| *word != "$")
            .map(bare)
            .collect(),
        one => Vec::from_iter(one.map(bare)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_may_have_what_its_classes_and_theirs_allow() {
        let ldif = "dn: cn=schema\n\
            attributeTypes: ( 1 NAME ( 'sn' 'surname' ) )\n\
            attributeTypes: ( 2 NAME 'mail' )\n\
            attributeTypes: ( 3 NAME 'lock' USAGE directoryOperation )\n\
            objectClasses: ( 4 NAME 'person' MUST ( cn $ sn ) )\n\
            objectClasses: ( 5 NAME 'clerk' SUP person MAY desk )\n\
            dn: cn=a\nobjectClass: Clerk\n";
        let [schema, entry] = Entry::parse(ldif).try_into().unwrap();
        let schema = Schema(schema);
        let names = ["SURNAME", "lock", "mail", "male"];
        assert_eq!(
            names.map(|name| schema.knows(name)),
            [true, true, true, false]
        );
        assert_eq!(
            names.map(|name| schema.allows(&entry, name)),
            [true, true, false, false]
        );
    }
}
