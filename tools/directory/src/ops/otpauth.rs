//! A token as an authenticator app reads it.

use data_encoding::BASE32_NOPAD;
use keyrig_token::{Kind, SecretText, Token};
use url::form_urlencoded::byte_serialize;

use super::Directory;
use crate::Error;

impl Directory {
    /// The `otpauth` URI of a new token. As with FreeIPA's own, the issuer is the user's principal.
    pub fn otpauth_uri(&self, token: &Token) -> Result<SecretText, Error> {
        let encode =
            |text: &str| String::from_iter(byte_serialize(text.as_bytes())).replace('+', "%20");
        let user = self.user(token.user.as_deref().unwrap_or_default())?;
        let issuer = encode(user.principals.first().unwrap_or(&user.name));
        let id = encode(token.id.as_deref().unwrap_or_default());
        let (kind, factor) = match token.kind {
            Kind::Totp { period, .. } => ("totp", format!("period={}", period.unwrap_or(30))),
            Kind::Hotp { counter } => ("hotp", format!("counter={}", counter.unwrap_or(0))),
            Kind::Other { .. } => {
                return Err(Error::invalid(
                    "HOTP or TOTP",
                    id,
                    "apps take only those two",
                ));
            }
        };
        let hash = token.suite.hash().unwrap_or_default().name().to_uppercase();
        let digits = token.digits.unwrap_or(6);
        let mut uri = format!(
            "otpauth://{kind}/{issuer}:{id}?issuer={issuer}&digits={digits}&algorithm={hash}&{factor}&secret="
        );
        // The secret goes last, so that no reallocation leaves a copy of it behind.
        let secret = token
            .secret
            .as_ref()
            .map_or(&[][..], |secret| secret.expose());
        BASE32_NOPAD.encode_append(secret, &mut uri);
        Ok(SecretText::new(uri))
    }
}
