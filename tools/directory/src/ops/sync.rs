//! Bringing the server's idea of a token back in step with the token.

use keyrig_token::SecretText;

use crate::ldap::{Connection, ber};
use crate::model::token::token_dn;
use crate::model::user::user_dn;
use crate::{Connector, Error};

impl Connector {
    /// Synchronises an active token of `user` by two codes in a row, which are then spent.
    ///
    /// The user's own password is all the right that it needs; the connector's login is not used.
    pub fn synchronise(
        &self,
        user: &str,
        password: &SecretText,
        codes: [&SecretText; 2],
        token_id: Option<&str>,
    ) -> Result<(), Error> {
        let codes = codes.map(SecretText::expose);
        let is_code = |code: &str| {
            matches!(code.len(), 6 | 8) && code.bytes().all(|byte| byte.is_ascii_digit())
        };
        // With no password the bind would succeed, as nobody.
        if password.expose().is_empty() || !codes.into_iter().all(is_code) {
            return Err(Error::unsuitable(
                "a synchronisation",
                "needs the password and two codes of 6 or 8 digits",
                "give two codes in a row from the token",
            ));
        }
        let mut connection = Connection::open(self)?;
        let base = connection.base()?;
        let token = token_id.map(|id| token_dn(&base, id).to_string());
        let strings = codes.into_iter().chain(token.as_deref());
        let strings: Vec<_> = strings
            .flat_map(|text| ber(0x04, text.as_bytes()))
            .collect();
        let (login, control) = (
            (&user_dn(&base, user), password),
            (SYNC_CONTROL, ber(0x30, &strings)),
        );
        match connection.bind_with(login, control, &format!("synchronise a token of {user}")) {
            Err(Error::Refused { code: 49, .. }) => Err(Error::OutOfStep { user: user.into() }),
            other => other,
        }
    }
}

const SYNC_CONTROL: &str = "2.16.840.1.113730.3.8.10.6";
