//! What goes into a slot, checked before any key is touched.

use std::fmt;

use keyrig_token::{Digits, Secret};
use yubikit::yubiotp::{self, HmacKey, SlotConfiguration};

use crate::Error;

/// One of the two slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Slot {
    /// A short touch. The factory puts a Yubico OTP credential here, which cannot be put back.
    One,
    /// A long touch.
    Two,
}

impl Slot {
    /// Slot 1 or 2.
    pub fn from_number(number: u8) -> Option<Self> {
        match number {
            1 => Some(Self::One),
            2 => Some(Self::Two),
            _ => None,
        }
    }

    /// 1 or 2.
    pub fn number(self) -> u8 {
        self as u8 + 1
    }

    /// The slot that this is not.
    pub fn other(self) -> Self {
        match self {
            Self::One => Self::Two,
            Self::Two => Self::One,
        }
    }

    pub(super) fn raw(self) -> yubiotp::Slot {
        match self {
            Self::One => yubiotp::Slot::One,
            Self::Two => yubiotp::Slot::Two,
        }
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number().fmt(f)
    }
}

/// An HMAC-SHA-1 HOTP credential that a slot can hold.
#[derive(Clone)]
pub struct Hotp(pub(super) SlotConfiguration);

impl Hotp {
    /// The length of a new secret, in bytes.
    pub const SECRET_LEN: usize = 20;

    /// A credential whose first code is that of `counter`, with the default [`Settings`].
    pub fn new(secret: &Secret, digits: Digits, counter: u64) -> Result<Self, Error> {
        let len = secret.expose().len();
        // HMAC itself hashes a key longer than its block, so the codes stay the same.
        let config = HmacKey::new(secret.expose())
            .and_then(|key| SlotConfiguration::hotp(&key))
            .ok()
            .filter(|_| len >= 10)
            .ok_or_else(|| {
                let rule = format!("has {len} bytes, and a slot takes 10 to 20");
                Error::invalid("the secret", rule)
            })?;
        if digits != Digits::SIX && digits != Digits::EIGHT {
            return Err(Error::invalid("a slot's code", "has 6 or 8 digits"));
        }
        let config = u32::try_from(counter)
            .ok()
            .and_then(|counter| config.imf(counter).ok())
            .ok_or_else(|| {
                let rule = format!("is {counter}, and must be a multiple of 16 up to 1048560");
                Error::invalid("a slot's first counter", rule)
            })?;
        Self(config.digits8(digits == Digits::EIGHT)).with_fixed(&[], false, false)
    }

    /// The same credential, typed as `settings` say.
    pub fn with_settings(self, settings: Settings) -> Self {
        Self(settings.apply(self.0))
    }

    /// Has the slot type an OATH token identifier before each code: 12 characters, of which the
    /// first 0, 2, 4 or all are modhex and the rest digits. FreeIPA cannot take such a code.
    pub fn with_identifier(self, identifier: &str) -> Result<Self, Error> {
        let invalid = || {
            let rule = "has 12 characters: 0, 2, 4 or 12 of cbdefghijklnrtuv, then digits";
            Error::invalid("a token identifier", rule)
        };
        let split = identifier.find(|c: char| c.is_ascii_digit());
        let (letters, digits) = identifier.split_at(split.unwrap_or(identifier.len()));
        let (one, two) = match (identifier.len(), letters.len()) {
            _ if !digits.bytes().all(|byte| byte.is_ascii_digit()) => return Err(invalid()),
            (12, 0) => (false, false),
            (12, 2) => (true, false),
            (12, 4) => (false, true),
            (12, 12) => (true, true),
            _ => return Err(invalid()),
        };
        let mut fixed = yubikit::otp::modhex_decode(letters).map_err(|_| invalid())?;
        let decimal = data_encoding::HEXLOWER.decode(digits.as_bytes());
        fixed.extend(decimal.map_err(|_| invalid())?);
        self.with_fixed(&fixed, one, two)
    }

    pub(super) fn with_fixed(self, fixed: &[u8], one: bool, two: bool) -> Result<Self, Error> {
        let config = self.0.token_id(fixed, one, two);
        config
            .map(Self)
            .map_err(|_| Error::invalid("a token identifier", "is too long"))
    }
}

impl fmt::Debug for Hotp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Hotp(..)")
    }
}

/// How a slot types. An update replaces all of these, since a key does not tell the old ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// Press Enter after the code. On by default.
    pub enter: bool,
    /// The pause between keystrokes.
    pub pacing: Pacing,
    /// Fire at once while only slot 1 is programmed. On by default.
    pub fast_trigger: bool,
    /// Ask for the numeric keypad. Yubico's sources differ on whether firmware after 2.x obeys.
    pub numeric_keypad: bool,
    /// Show the serial in the USB descriptor.
    pub serial_in_usb: bool,
}

impl Settings {
    pub(super) fn apply(self, config: SlotConfiguration) -> SlotConfiguration {
        config
            .append_cr(self.enter)
            .pacing(
                matches!(self.pacing, Pacing::Ms20 | Pacing::Ms60),
                matches!(self.pacing, Pacing::Ms40 | Pacing::Ms60),
            )
            .fast_trigger(self.fast_trigger)
            .use_numeric(self.numeric_keypad)
            .serial_usb_visible(self.serial_in_usb)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enter: true,
            pacing: Pacing::None,
            fast_trigger: true,
            numeric_keypad: false,
            serial_in_usb: false,
        }
    }
}

/// A pause between keystrokes, for remote desktops that drop fast ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Pacing {
    /// Full speed.
    #[default]
    None,
    /// 20 ms.
    Ms20,
    /// 40 ms.
    Ms40,
    /// 60 ms.
    Ms60,
}

/// The access codes of one write. The default suits a slot that has none and is to get none.
#[derive(Clone, Debug, Default)]
pub struct Access {
    /// The code that the slot has now. A slot without one takes any.
    pub current: Option<AccessCode>,
    /// The code from now on. `None` removes it.
    pub new: Option<AccessCode>,
}

/// Six bytes that guard a slot against change. A lost code cannot be recovered or reset.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AccessCode(Secret);

impl AccessCode {
    /// A code of six bytes, not all zero.
    pub fn new(bytes: Secret) -> Result<Self, Error> {
        if bytes.expose().len() != 6 || bytes.expose() == [0; 6] {
            let rule = "is 6 bytes (12 hex digits), not all zero";
            return Err(Error::invalid("an access code", rule));
        }
        Ok(Self(bytes))
    }

    /// A new code. Store it before a key gets it.
    pub fn random() -> Self {
        loop {
            if let Ok(code) = Self::new(Secret::random(6)) {
                return code;
            }
        }
    }

    /// The code, for storing.
    pub fn secret(&self) -> &Secret {
        &self.0
    }

    pub(super) fn raw(code: Option<&Self>) -> Option<yubiotp::AccessCode> {
        code.map(|code| {
            yubiotp::AccessCode::new(code.0.expose()).expect("`new` checked the length")
        })
    }
}

/// The keyboard layout that a key types for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    /// Digits without Shift, as from the factory.
    Us,
    /// Digits with Shift, for French and Belgian keyboards.
    Azerty,
}

impl Layout {
    /// The HID usages of the modhex letters, their capitals, 0 to 9, `!`, Tab and Enter.
    pub(super) fn scan_map(self) -> Vec<u8> {
        const SHIFT: u8 = 0x80;
        let letters = b"cbdefghijklnrtuv".map(|letter| letter - b'a' + 0x04);
        let (digit_shift, bang) = match self {
            Self::Us => (0, 0x1e | SHIFT),
            Self::Azerty => (SHIFT, 0x38),
        };
        let digits = std::iter::once(0x27).chain(0x1e..=0x26);
        (letters.into_iter())
            .chain(letters.map(|usage| usage | SHIFT))
            .chain(digits.map(|usage| usage | digit_shift))
            .chain([bang, 0x2b, 0x28])
            .collect()
    }
}
