//! What a station asks about the keys in its hands.

use jiff::Timestamp;
use keyrig_token::Token;

use crate::draft::Draft;
use crate::token::{KEY, Stored};
use crate::{Directory, Error, Fallback, Plan, TokenInfo};

impl Directory {
    /// Whether this is the directory of a `keyrig-lab`.
    pub fn is_lab(&self) -> Result<bool, Error> {
        let marker = self.base.below("cn=keyrig-lab,cn=etc");
        Ok(self.entry(&marker, &["cn"])?.is_some())
    }

    /// Whether the realm demands a PIN or a fingerprint with a passkey.
    pub fn requires_user_verification(&self) -> Result<bool, Error> {
        let (dn, setting) = ("cn=passkeyconfig,cn=etc", "ipaRequireUserVerification");
        let config = self.entry(&self.base.below(dn), &[setting])?;
        Ok(!config.is_some_and(|config| config.has(setting, "FALSE")))
    }

    /// Keeps the server from closing the connection as idle.
    pub fn keep_alive(&self) -> Result<(), Error> {
        self.realm().map(drop)
    }

    /// Every token and passkey record with this serial, whoever owns it.
    pub fn on_key(&self, serial: &str) -> Result<Vec<TokenInfo>, Error> {
        let entries = self.entries_on(serial)?;
        Ok(entries.iter().map(|t| t.info(Timestamp::now())).collect())
    }

    /// For each token, the entry that holds its secret, under whatever id.
    pub fn find_secrets(&self, tokens: &[Token]) -> Result<Vec<Option<TokenInfo>>, Error> {
        let all = self.stored("")?;
        let find = |token: &Token| {
            for entry in &all {
                let mut names = [&token.id, &token.serial].into_iter().flatten();
                if let Some(secret) = &token.secret
                    && names.any(|name| entry.goes_by(name))
                    && self.wait(self.holds(&entry.dn, KEY, secret))?
                {
                    return Ok(Some(entry.info(Timestamp::now())));
                }
            }
            Ok(None)
        };
        tokens.iter().map(find).collect()
    }

    /// Revokes every token and passkey with this serial.
    pub fn plan_revoke_key(&self, serial: &str) -> Result<Plan, Error> {
        let mut draft = Draft::new(&self.base, &self.realm()?, Vec::new(), Vec::new());
        for entry in self.entries_on(serial)? {
            let at = self.draft_token(&mut draft, entry)?;
            let token = &mut draft.after.tokens[at];
            token.revoke();
            for user in &mut draft.after.users {
                (user.passkeys).retain(|mapping| Some(mapping) != token.mark.passkey.as_ref());
            }
        }
        draft.finish(Fallback::Guard)
    }

    fn entries_on(&self, serial: &str) -> Result<Vec<Stored>, Error> {
        let mut all = self.stored("")?;
        all.retain(|token| token.serial.is_some() && token.goes_by(serial));
        Ok(all)
    }
}
