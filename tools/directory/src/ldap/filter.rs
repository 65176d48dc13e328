//! Search filters, in which every value stays text.

use std::fmt;

use ldap3::ldap_escape;

#[derive(Clone, Debug)]
pub(crate) enum Filter {
    All(Vec<Filter>),
    /// It needs at least one member.
    Any(Vec<Filter>),
    Absent(&'static str),
    Present(&'static str),
    Equals(&'static str, String),
    StartsWith(&'static str, String),
    Contains(&'static str, String),
    AtLeast(&'static str, i64),
}

impl Filter {
    pub const EVERYTHING: Self = Self::Present("objectClass");

    pub fn equals(attribute: &'static str, value: impl ToString) -> Self {
        Self::Equals(attribute, value.to_string())
    }

    pub fn class(name: &str) -> Self {
        Self::equals("objectClass", name)
    }

    pub fn and(self, other: Self) -> Self {
        Self::All(vec![self, other])
    }

    pub fn or(self, other: Self) -> Self {
        Self::Any(vec![self, other])
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let joined = |members: &[Self]| String::from_iter(members.iter().map(Self::to_string));
        match self {
            Self::All(members) => write!(f, "(&{})", joined(members)),
            Self::Any(members) => write!(f, "(|{})", joined(members)),
            Self::Absent(name) => write!(f, "(!({name}=*))"),
            Self::Present(name) => write!(f, "({name}=*)"),
            Self::Equals(name, value) => write!(f, "({name}={})", ldap_escape(value)),
            Self::StartsWith(name, value) => write!(f, "({name}={}*)", ldap_escape(value)),
            Self::Contains(name, value) => write!(f, "({name}=*{}*)", ldap_escape(value)),
            Self::AtLeast(name, value) => write!(f, "({name}>={value})"),
        }
    }
}
