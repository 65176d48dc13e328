//! The checks of the OATH application.

use keyrig_token::{Digits, Generator, Hash, Kind, SecretText, Suite, Token};

use super::run::{Miss, Run, expect, only_if};
use super::{OATH_PASSWORD, Selftest, UNREAD, seed};
use crate::{Error, Firmware, Interface, Key, Oath, OathEntry, Prompt};

pub(super) const NAME: &str = "keyrig-selftest";

pub(super) fn check(run: &mut Run, test: &Selftest) {
    let hands = run.hands;
    let own = SecretText::new(OATH_PASSWORD.into());
    let resets = test.allowed.oath_reset;
    let password = if resets {
        Some(&own)
    } else {
        test.password.as_ref()
    };
    let open = |key: &Key| {
        let mut oath = key.oath()?;
        password.map_or(Ok(()), |password| oath.unlock(password))?;
        Ok::<_, Error>(oath)
    };
    let info = run.key.info();
    let fips = info.fips && info.firmware >= Firmware(5, 7, 0);
    let read_only = fips && info.nfc;

    run.begin("OATH", Some(Interface::Ccid));
    run.step("select", |key| Ok(key.oath().map(drop)?));
    run.skip_unless(test.oath_locked.is_some(), UNREAD);
    run.skip_unless(!read_only, "a FIPS key takes no change over NFC");
    let mut guarded = false;
    if resets {
        run.step("reset", reset);
        run.step("set a password", |key| {
            guarded = true;
            key.oath()?.set_password(Some(&own))?;
            match key
                .oath()?
                .unlock(&SecretText::new("not the password".into()))
            {
                Err(Error::WrongOathPassword { .. }) => Ok(()),
                Err(error) => Err(error.into()),
                Ok(()) => expect(false, "a wrong password opened it"),
            }
        });
    } else {
        run.aside("set a password, and reset", |_| {
            only_if(false, "it takes --allow oath-reset")
        });
        let locked = test.needs_password();
        run.skip_unless(!locked || password.is_some(), "it takes --password-file");
        run.skip_unless(
            locked || !fips,
            "a FIPS key takes entries only after a password",
        );
    }
    run.step("list the entries", |key| {
        let taken = holds(&mut open(key)?)?;
        only_if(
            !taken,
            "the test's name is taken: `keyrig oath delete keyrig-selftest`",
        )
    });

    let mut added = false;
    for (name, kind, hash, touch) in ENTRIES {
        run.aside(name, |key| {
            let mut token = Token::hotp(seed(), Digits::EIGHT, COUNTER);
            (token.kind, token.suite) = (kind, Suite::Known(hash));
            let entry = OathEntry::new(NAME, &token)?.with_touch(touch);
            let mut oath = open(key)?;
            oath.check(&entry, added)?;
            added = true;
            oath.overwrite(&entry)?;
            if touch && !key.info().nfc {
                hands.ask(key, Prompt::Touch);
            }
            let code = oath.code(NAME, COUNTER * 30)?;
            oath.delete(NAME)?;
            expect(!holds(&mut oath)?, "the entry is still there")?;
            added = false;
            let right = Generator::new(&seed(), hash, Digits::EIGHT).hotp(COUNTER);
            expect(code == right, "its code is wrong")
        });
    }
    let delete = |key: &Key| match open(key)?.delete(NAME) {
        Err(Error::NoEntry { .. }) => Ok(()),
        deleted => deleted,
    };
    if added && delete(&run.key).is_err() {
        run.leave(format!(
            "an OATH entry may be left: `keyrig oath delete {NAME}`"
        ));
    }

    if resets {
        run.aside("remove the password", |key| {
            only_if(!fips, "a FIPS key keeps it until a reset")?;
            open(key)?.set_password(None)?;
            expect(!key.oath()?.is_locked(), "it is still asked for")
        });
    }
    if guarded && reset(&mut run.key).is_err() {
        run.leave(format!(
            "the OATH password may be {OATH_PASSWORD}: `keyrig oath reset`"
        ));
    }
}

fn reset(key: &mut Key) -> Result<(), Miss> {
    key.oath()?.reset()?;
    let mut oath = key.oath()?;
    expect(
        !oath.is_locked() && oath.list()?.is_empty(),
        "something is left",
    )
}

fn holds(oath: &mut Oath) -> Result<bool, Error> {
    Ok(oath.list()?.iter().any(|entry| entry.name == NAME))
}

const COUNTER: u64 = 7;
const HOTP: Kind = Kind::Hotp {
    counter: Some(COUNTER),
};
const TOTP: Kind = Kind::Totp {
    period: Some(30),
    clock_offset: None,
};
/// Each is added, asked for a code, and deleted.
const ENTRIES: [(&str, Kind, Hash, bool); 5] = [
    ("HOTP with SHA-1", HOTP, Hash::Sha1, false),
    ("TOTP with SHA-1", TOTP, Hash::Sha1, false),
    ("TOTP with SHA-256", TOTP, Hash::Sha256, false),
    ("TOTP with SHA-512", TOTP, Hash::Sha512, false),
    ("TOTP with a touch", TOTP, Hash::Sha1, true),
];
