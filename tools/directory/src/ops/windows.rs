//! How far from what the server expects a code may be.

use serde::Serialize;

use super::{Directory, Plan};
use crate::Error;
use crate::ldap::{Modification, Operation, Step, values};

/// The realm's windows. In a change, `None` leaves one alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Windows {
    /// How many HOTP codes a login tries.
    pub hotp_auth: Option<u32>,
    /// How many HOTP codes a synchronisation tries.
    pub hotp_sync: Option<u32>,
    /// By less than how many seconds a TOTP token's clock may be off in a login.
    pub totp_auth: Option<u32>,
    /// The same, in a synchronisation.
    pub totp_sync: Option<u32>,
}

impl Windows {
    fn all(&self) -> [Option<u32>; 4] {
        [
            self.hotp_auth,
            self.hotp_sync,
            self.totp_auth,
            self.totp_sync,
        ]
    }
}

impl Directory {
    /// The windows as they are.
    pub fn windows(&self) -> Result<Windows, Error> {
        let names = WINDOWS.map(|(attribute, ..)| attribute);
        let entry = self.entry(&self.base.below(ENTRY), &names)?;
        let entry = entry.ok_or_else(|| self.no_realm())?;
        let [hotp_auth, hotp_sync, totp_auth, totp_sync] = names.map(|name| entry.number(name));
        Ok(Windows {
            hotp_auth,
            hotp_sync,
            totp_auth,
            totp_sync,
        })
    }

    /// Changes the windows.
    pub fn plan_windows(&self, windows: &Windows) -> Result<Plan, Error> {
        let (mut said, mut changes) = (Vec::new(), Vec::new());
        let pairs = self.windows()?.all().into_iter().zip(windows.all());
        for ((old, new), (attribute, label, least)) in pairs.zip(WINDOWS) {
            let Some(size) = new.filter(|_| new != old) else {
                continue;
            };
            if size < least || i32::try_from(size).is_err() {
                let rule =
                    "give 1 or more codes for HOTP and 5 or more seconds for TOTP, below 2^31";
                return Err(Error::invalid("a window", size, rule));
            }
            said.push(format!("the {label} window to {size}"));
            changes.push((Modification::Replace, attribute, values([size])));
        }
        let (what, dn) = (
            format!("set {}", said.join(" and ")),
            self.base.below(ENTRY),
        );
        let step = (!changes.is_empty()).then(|| Step::new(what, dn, Operation::Modify(changes)));
        Ok(Plan::of(step))
    }
}

const ENTRY: &str = "cn=otp,cn=etc";
/// Each window's attribute, its name in messages, and its least size.
const WINDOWS: [(&str, &str, u32); 4] = [
    ("ipatokenHOTPauthWindow", "HOTP login", 1),
    ("ipatokenHOTPsyncWindow", "HOTP sync", 1),
    ("ipatokenTOTPauthWindow", "TOTP login", 5),
    ("ipatokenTOTPsyncWindow", "TOTP sync", 5),
];
