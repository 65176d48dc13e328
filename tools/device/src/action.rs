//! What a key can refuse to do. It never says why.

use std::fmt;

use crate::Slot;

/// A request that a key may refuse. It displays as a verb phrase, such as `program slot 2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each displays as what it is")]
pub enum Action {
    OpenSlots,
    ProgramSlot(Slot),
    UpdateSlot(Slot),
    DeleteSlot(Slot),
    SwapSlots,
    SetLayout,
    ChangeOath,
    SetPin,
    RestrictNfc,
}

impl Action {
    /// The likely reasons for a refusal.
    pub fn causes(self) -> &'static str {
        match self {
            Self::OpenSlots => "the OTP application is switched off",
            Self::ProgramSlot(_) | Self::DeleteSlot(_) => {
                "the slot has an access code, and none or another was given; \
                 or slot 1 write-protects slot 2"
            }
            Self::UpdateSlot(_) => {
                "the slot has an access code, and none or another was given; \
                 or it was programmed to forbid updates"
            }
            Self::SwapSlots => {
                "a slot has an access code (remove it with `keyrig hotp update`), \
                 or was programmed to forbid updates"
            }
            Self::SetLayout => {
                "a slot has an access code, and none or another was given; \
                 or the two slots have different codes"
            }
            Self::ChangeOath => {
                "a FIPS key needs a password first (`keyrig oath password`), \
                 keeps it for good, and takes no change over NFC"
            }
            Self::SetPin => {
                "it is too short, too simple for the key's complexity rules, \
                 or the same as a PIN that must be changed"
            }
            Self::RestrictNfc => "its settings have a lock code (`ykman config set-lock-code`)",
        }
    }

    pub(crate) fn takes_access_code(self) -> bool {
        match self {
            Self::ProgramSlot(_) | Self::UpdateSlot(_) | Self::DeleteSlot(_) | Self::SetLayout => {
                true
            }
            Self::OpenSlots
            | Self::SwapSlots
            | Self::ChangeOath
            | Self::SetPin
            | Self::RestrictNfc => false,
        }
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OpenSlots => f.write_str("open its slots"),
            Self::ProgramSlot(slot) => write!(f, "program slot {slot}"),
            Self::UpdateSlot(slot) => write!(f, "update slot {slot}"),
            Self::DeleteSlot(slot) => write!(f, "delete slot {slot}"),
            Self::SwapSlots => f.write_str("swap its slots"),
            Self::SetLayout => f.write_str("change its keyboard layout"),
            Self::ChangeOath => f.write_str("change its OATH application"),
            Self::SetPin => f.write_str("take the new PIN"),
            Self::RestrictNfc => f.write_str("restrict NFC"),
        }
    }
}
