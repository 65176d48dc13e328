//! A server's name and ports.

use std::fmt;
use std::str::FromStr;

use super::Error;

/// An IPA server, written `HOST` or `HOST,ldaps=PORT,kdc=PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    pub(super) host: String,
    pub(super) ldaps: u16,
    pub(super) kdc: u16,
}

impl FromStr for Server {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let mut parts = text.split(',').map(str::trim);
            let plain = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
            let host = parts
                .next()
                .filter(|host| !host.is_empty() && host.chars().all(plain))?;
            let mut server = Self {
                host: host.into(),
                ldaps: LDAPS,
                kdc: KDC,
            };
            for part in parts {
                match part.split_once('=')? {
                    ("ldaps", port) => server.ldaps = port.parse().ok()?,
                    ("kdc", port) => server.kdc = port.parse().ok()?,
                    _ => return None,
                }
            }
            Some(server)
        };
        parse().ok_or_else(|| Error::Server(text.into()))
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.ldaps, self.kdc) {
            (LDAPS, KDC) => f.write_str(&self.host),
            (ldaps, kdc) => write!(f, "{},ldaps={ldaps},kdc={kdc}", self.host),
        }
    }
}

const LDAPS: u16 = 636;
const KDC: u16 = 88;
