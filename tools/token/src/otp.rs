//! One-time codes: HOTP (RFC 4226) and TOTP (RFC 6238).

use std::fmt;
use std::num::NonZeroU32;

use hmac::{EagerHash, Hmac, KeyInit, Mac};

use crate::Secret;

/// Computes the codes of one secret.
#[derive(Clone, Copy, Debug)]
pub struct Generator<'a> {
    secret: &'a Secret,
    hash: Hash,
    digits: Digits,
}

impl<'a> Generator<'a> {
    /// A generator of `digits`-long codes.
    pub fn new(secret: &'a Secret, hash: Hash, digits: Digits) -> Self {
        Self {
            secret,
            hash,
            digits,
        }
    }

    /// The code for `counter`, with its leading zeros.
    pub fn hotp(&self, counter: u64) -> String {
        let key = self.secret.expose();
        let number = match self.hash {
            Hash::Sha1 => truncate::<sha1::Sha1>(key, counter),
            Hash::Sha224 => truncate::<sha2::Sha224>(key, counter),
            Hash::Sha256 => truncate::<sha2::Sha256>(key, counter),
            Hash::Sha384 => truncate::<sha2::Sha384>(key, counter),
            Hash::Sha512 => truncate::<sha2::Sha512>(key, counter),
        };
        let code = u64::from(number) % 10u64.pow(self.digits.0.into());
        format!("{code:0width$}", width = usize::from(self.digits.0))
    }

    /// The code at `unix_time`, for steps of `period` seconds.
    pub fn totp(&self, unix_time: u64, period: NonZeroU32) -> String {
        self.hotp(unix_time / u64::from(period.get()))
    }

    /// The first of `counters` whose code is `code`.
    pub fn find(&self, code: &str, counters: impl IntoIterator<Item = u64>) -> Option<u64> {
        counters
            .into_iter()
            .find(|&counter| self.hotp(counter) == code)
    }
}

/// The length of a code: 4 to 10 decimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digits(u8);

impl Digits {
    /// Six digits, the usual length.
    pub const SIX: Self = Self(6);
    /// Eight digits, the only other length that YubiKey slots and FreeIPA take.
    pub const EIGHT: Self = Self(8);

    /// `None` outside 4 to 10.
    pub fn new(count: u32) -> Option<Self> {
        u8::try_from(count)
            .ok()
            .filter(|count| (4..=10).contains(count))
            .map(Self)
    }

    /// The number of digits.
    pub fn count(self) -> u32 {
        self.0.into()
    }
}

/// The hash under a token's HMAC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Hash {
    /// SHA-1, the default of both RFCs.
    #[default]
    Sha1,
    /// SHA-224, which FreeIPA does not take.
    Sha224,
    /// SHA-256.
    Sha256,
    /// SHA-384.
    Sha384,
    /// SHA-512.
    Sha512,
}

impl Hash {
    /// The hash that [`Hash::name`] calls `name`, in any case.
    pub fn from_name(name: &str) -> Option<Self> {
        [
            Self::Sha1,
            Self::Sha224,
            Self::Sha256,
            Self::Sha384,
            Self::Sha512,
        ]
        .into_iter()
        .find(|hash| hash.name().eq_ignore_ascii_case(name))
    }

    /// The name as FreeIPA stores it, such as `sha1`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sha1 => "sha1",
            Self::Sha224 => "sha224",
            Self::Sha256 => "sha256",
            Self::Sha384 => "sha384",
            Self::Sha512 => "sha512",
        }
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// The dynamic truncation of RFC 4226, section 5.3.
fn truncate<D: EagerHash>(key: &[u8], counter: u64) -> u32 {
    let mut mac = Hmac::<D>::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.update(&counter.to_be_bytes());
    let tag = mac.finalize().into_bytes();
    let at = usize::from(tag[tag.len() - 1] & 0x0f);
    u32::from_be_bytes([tag[at] & 0x7f, tag[at + 1], tag[at + 2], tag[at + 3]])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rfc_secret(len: usize) -> Secret {
        Secret::new(b"1234567890".iter().copied().cycle().take(len).collect())
    }

    #[test]
    fn rfc_4226_appendix_d() {
        let secret = rfc_secret(20);
        let generator = Generator::new(&secret, Hash::Sha1, Digits::SIX);
        let codes: Vec<_> = (0..10).map(|counter| generator.hotp(counter)).collect();
        assert_eq!(
            codes.join(" "),
            "755224 287082 359152 969429 338314 254676 287922 162583 399871 520489"
        );
        assert_eq!(generator.find("969429", 0..10), Some(3));
        assert_eq!(generator.find("969429", 4..10), None);
    }

    #[test]
    fn rfc_6238_appendix_b() {
        let table = [
            (59, ["94287082", "46119246", "90693936"]),
            (1_111_111_109, ["07081804", "68084774", "25091201"]),
            (1_111_111_111, ["14050471", "67062674", "99943326"]),
            (1_234_567_890, ["89005924", "91819424", "93441116"]),
            (2_000_000_000, ["69279037", "90698825", "38618901"]),
            (20_000_000_000, ["65353130", "77737706", "47863826"]),
        ];
        let period = NonZeroU32::new(30).unwrap();
        for (time, codes) in table {
            let modes = [(Hash::Sha1, 20), (Hash::Sha256, 32), (Hash::Sha512, 64)];
            for ((hash, len), code) in modes.into_iter().zip(codes) {
                let secret = rfc_secret(len);
                assert_eq!(
                    Generator::new(&secret, hash, Digits::EIGHT).totp(time, period),
                    code
                );
            }
        }
    }

    #[test]
    fn digits_have_bounds() {
        assert_eq!(
            [3, 4, 10, 11, 262].map(|n| Digits::new(n).is_some()),
            [false, true, true, false, false]
        );
    }
}
