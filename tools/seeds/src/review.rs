//! What holds for a token of any format: the user's flags, and the warnings that they leave.

use jiff::Timestamp;
use keyrig_token::{Hash, Kind, Suite, Token, holds_secret};

use crate::encoding::hash_by_length;
use crate::error::Fault;
use crate::hints::{Defaulted, Hints};
use crate::pskc::Quirk;
use crate::{Accept, Entry, Format, ReadOptions, SecretEncoding, TokenType, Warning};

/// Goes over the tokens of one file.
#[derive(Default)]
pub(crate) struct Review {
    /// Whether the stated hash has gone to a secret of its own length, and to one of another.
    hashed: (bool, bool),
    defaulted: Defaulted,
    any_totp: bool,
}

impl Review {
    /// Fills in what the user has stated and the file has not, and warns of what stays open.
    pub fn complete(
        &mut self,
        entry: &mut Entry,
        format: Format,
        options: &ReadOptions,
    ) -> Result<(), Fault> {
        refuse_stray_secret(&entry.token)?;
        let accepts = |what| options.accept.contains(&what);
        if accepts(Accept::Expired) {
            for end in [&mut entry.policy_dates.1, &mut entry.device_dates.1] {
                entry.unread.extend(
                    end.take_if(|end| *end < Timestamp::now())
                        .map(|_| "end date"),
                );
            }
        }
        let (policy, device) = (entry.policy_dates, entry.device_dates);
        entry.token.not_before = policy.0.max(device.0);
        entry.token.not_after = policy.1.into_iter().chain(device.1).min();

        let oath = !matches!(entry.token.kind, Kind::Other { .. });
        if oath {
            entry.token.digits = entry.token.digits.or(options.digits);
            if let Kind::Totp { period, .. } = &mut entry.token.kind {
                *period = period.or(options.step);
                self.any_totp = true;
                // FreeIPA itself refuses a longer one.
                let long = period.filter(|period| (601..=i32::MAX.unsigned_abs()).contains(period));
                entry.warnings.extend(long.map(Warning::LongStep));
            }
            self.hash(entry, format, options)?;
            entry.type_is_stated |= options.kind.is_some();
            Hints::review(entry, &mut self.defaulted);
        }
        let digits = entry.token.digits;
        entry.warnings.retain(|warning| match warning {
            Warning::NoDigits => digits.is_none(),
            Warning::MaybeChallengeResponse => options.kind != Some(TokenType::Hotp),
            Warning::NoStep => options.step.is_none(),
            Warning::LongStep(_) => !accepts(Accept::LongStep),
            Warning::MaybeTotp => options.kind.is_none(),
            Warning::MaybeEncoding { .. } => options.secret_encoding.is_none(),
            Warning::PlainInEncryptedFile => !accepts(Accept::PlainSecret),
            Warning::Unknown(_) => !accepts(Accept::UnknownElement),
            Warning::Policy(_) => oath && !accepts(Accept::Policy),
            _ => true,
        });
        Ok(())
    }

    /// Refuses what shows only after the last token, given the `hints` of the whole file.
    pub fn finish(&self, hints: Hints, options: &ReadOptions) -> Result<(), Fault> {
        if options.step.is_some() && !self.any_totp {
            return Err(Fault::UnusedStep);
        }
        hints.review_end(&self.defaulted)
    }

    fn hash(
        &mut self,
        entry: &mut Entry,
        format: Format,
        options: &ReadOptions,
    ) -> Result<(), Fault> {
        let token = &mut entry.token;
        let own = token.secret.as_ref().map_or(Hash::Sha1, hash_by_length);
        let hash = match (&token.suite, options.hash) {
            (Suite::Known(_), _) => return Ok(()),
            (Suite::Unknown(_), Some(hash)) => hash,
            (Suite::Unknown(text), None) => {
                entry.warnings.push(Warning::UnknownHash(text.clone()));
                return Ok(());
            }
            (Suite::Unstated, Some(hash)) => {
                self.hashed.0 |= hash != Hash::Sha1 && own == hash;
                self.hashed.1 |= own != hash;
                if self.hashed == (true, true) {
                    return Err(Fault::MixedHashes);
                }
                hash
            }
            (Suite::Unstated, None) if options.hash_by_length => own,
            (Suite::Unstated, None) => {
                let length = token
                    .secret
                    .as_ref()
                    .filter(|_| own != Hash::Sha1)
                    .map(|secret| secret.expose().len());
                entry
                    .warnings
                    .extend(length.map(Warning::LongSecretWithoutHash));
                return Ok(());
            }
        };
        token.suite = Suite::Known(hash);
        if hash != Hash::Sha1 && format == Format::Pskc {
            entry.quirks.push(Quirk::SuiteSpelling);
        }
        Ok(())
    }
}

/// Refuses a token that has a secret in a field which is shown, or stored for all to read.
fn refuse_stray_secret(token: &Token) -> Result<(), Fault> {
    let algorithm = match &token.kind {
        Kind::Other { algorithm } => algorithm.as_ref(),
        _ => None,
    };
    let suite = match &token.suite {
        Suite::Unknown(text) => Some(text),
        _ => None,
    };
    let fields = [
        ("id", token.id.as_ref()),
        ("serial", token.serial.as_ref()),
        ("user", token.user.as_ref()),
        ("issue number", token.issue_number.as_ref()),
        ("manufacturer", token.manufacturer.as_ref()),
        ("model", token.model.as_ref()),
        ("issuer", token.issuer.as_ref()),
        ("description", token.description.as_ref()),
        ("response encoding", token.response_encoding.as_ref()),
        ("algorithm", algorithm),
        ("hash", suite),
    ];
    for (name, text) in fields {
        let Some(text) = text.filter(|text| text.len() >= 16) else {
            continue;
        };
        let encodings = [
            SecretEncoding::Hex,
            SecretEncoding::Base32,
            SecretEncoding::Base64,
        ];
        let own = token.secret.is_some()
            && encodings
                .iter()
                .any(|encoding| encoding.decode(text) == token.secret);
        // Many an id is a UUID without its dashes.
        let uuid =
            name == "id" && text.len() <= 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        if own || !uuid && holds_secret(text) {
            return Err(Fault::SecretAs(name));
        }
    }
    Ok(())
}
