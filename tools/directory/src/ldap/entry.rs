//! What a search returns.

use std::collections::HashMap;
use std::str::FromStr;

use super::Dn;

/// An entry's text attributes.
pub(crate) struct Entry {
    pub dn: Dn,
    attributes: HashMap<String, Vec<String>>,
}

impl Entry {
    pub fn new(dn: Dn, attributes: impl IntoIterator<Item = (String, Vec<String>)>) -> Self {
        let lower = |(name, values): (String, _)| (name.to_ascii_lowercase(), values);
        let attributes = attributes.into_iter().map(lower).collect();
        Self { dn, attributes }
    }

    pub fn all(&self, attribute: &str) -> &[String] {
        let values = self.attributes.get(&attribute.to_ascii_lowercase());
        values.map_or(&[], Vec::as_slice)
    }

    pub fn is_empty(&self) -> bool {
        self.attributes.is_empty()
    }

    pub fn text(&self, attribute: &str) -> Option<String> {
        self.all(attribute).first().cloned()
    }

    pub fn number<T: FromStr>(&self, attribute: &str) -> Option<T> {
        self.all(attribute).first()?.parse().ok()
    }

    pub fn dns(&self, attribute: &str) -> Vec<Dn> {
        self.all(attribute).iter().map(|dn| Dn::new(dn)).collect()
    }

    pub fn has(&self, attribute: &str, value: &str) -> bool {
        let mut values = self.all(attribute).iter();
        values.any(|held| held.eq_ignore_ascii_case(value))
    }
}
