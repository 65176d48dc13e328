//! Where the probe's codes come from.

use std::thread;

use jiff::Timestamp;
use keyrig_seeds::Codes;
use keyrig_token::{Kind, Token};

use super::Error;

/// A key that someone touches, or a [`Seed`].
pub trait CodeSource {
    /// A code that has not been given before. It may wait for one.
    fn next_code(&mut self) -> Result<String, Error>;

    /// Sees the account's tokens before the first login, if the directory shows them.
    fn check(&mut self, _tokens: &[Token]) -> Result<(), Error> {
        Ok(())
    }

    /// The HOTP counter that comes next, if this keeps one.
    fn next_counter(&self) -> Option<u64> {
        None
    }
}

/// The seed of a software token.
#[derive(Debug)]
pub struct Seed {
    token: Token,
    /// The first counter or time step that is known to be unspent.
    next: u64,
}

impl Seed {
    /// Refuses a token that names a device.
    pub fn new(token: Token) -> Result<Self, Error> {
        if is_device(&token) {
            return Err(Error::HardwareSeed(
                "the file names a serial number, a maker or a model",
            ));
        }
        let now = Codes::of(&token)?.position(Timestamp::now());
        // Somebody may just have used the code of this time step.
        let next = now.saturating_add(u64::from(!is_hotp(&token)));
        Ok(Self { token, next })
    }

    /// Goes on from this HOTP counter, if that is later than the file's.
    pub fn from_counter(mut self, counter: u64) -> Self {
        self.skip_to(counter);
        self
    }

    fn skip_to(&mut self, counter: u64) {
        if is_hotp(&self.token) {
            self.next = self.next.max(counter);
        }
    }
}

impl CodeSource for Seed {
    fn next_code(&mut self) -> Result<String, Error> {
        let codes = Codes::of(&self.token)?;
        while let Some(start) = codes.start(self.next)
            && let Ok(wait) = start.duration_since(Timestamp::now()).try_into()
        {
            thread::sleep(wait);
        }
        let position = self.next.max(codes.position(Timestamp::now()));
        self.next = position.saturating_add(1);
        Ok(codes.at(position))
    }

    fn check(&mut self, tokens: &[Token]) -> Result<(), Error> {
        let alike = tokens
            .iter()
            .filter(|token| is_hotp(token) == is_hotp(&self.token));
        let (devices, apps): (Vec<_>, Vec<_>) = alike.partition(|token| is_device(token));
        let named = |token: &&Token| token.id.is_some() && token.id == self.token.id;
        if devices.iter().any(named) || !devices.is_empty() && apps.is_empty() {
            return Err(Error::HardwareSeed(
                "the directory names a device for the account's token",
            ));
        }
        if let [only] = apps[..]
            && let Kind::Hotp {
                counter: Some(counter),
            } = only.kind
        {
            self.skip_to(counter);
        }
        Ok(())
    }

    fn next_counter(&self) -> Option<u64> {
        is_hotp(&self.token).then_some(self.next)
    }
}

fn is_device(token: &Token) -> bool {
    token.serial.is_some() || token.manufacturer.is_some() || token.model.is_some()
}

fn is_hotp(token: &Token) -> bool {
    matches!(token.kind, Kind::Hotp { .. })
}
