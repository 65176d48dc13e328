//! The OATH application.

use keyrig_device::{Error, OathEntry};
use keyrig_emulator::{Fault, Model};
use keyrig_token::{Hash, Kind, Secret, Suite, Token};

use crate::{Bench, assert_fails, text};

fn totp(hash: Hash, len: usize) -> Token {
    let mut token = Token::new(Kind::Totp {
        period: None,
        clock_offset: None,
    });
    token.secret = Some(Secret::new(
        b"1234567890".iter().copied().cycle().take(len).collect(),
    ));
    (token.suite, token.digits) = (Suite::Known(hash), Some(8));
    token
}

fn entry(name: &str) -> OathEntry {
    OathEntry::new(name, &totp(Hash::Sha1, 20)).unwrap()
}

#[test]
fn entries_give_the_codes_of_rfc_6238() {
    let bench = Bench::new(Model::Yk5);
    let mut oath = bench.key().oath().unwrap();
    let cases = [
        (Hash::Sha1, 20, "07081804"),
        (Hash::Sha256, 32, "68084774"),
        (Hash::Sha512, 64, "25091201"),
    ];
    for (hash, len, code) in cases {
        oath.add(&OathEntry::new(hash.name(), &totp(hash, len)).unwrap())
            .unwrap();
        assert_eq!(oath.code(hash.name(), 1_111_111_109).unwrap(), code);
    }
}

#[test]
fn each_model_fills_up_at_its_own_size() {
    for (model, size) in [(Model::Neo, 28), (Model::Yk54, 32), (Model::Yk5, 64)] {
        let bench = Bench::new(model);
        let mut oath = bench.key().oath().unwrap();
        for number in 0..size {
            oath.add(&entry(&format!("{number:064}"))).unwrap();
        }
        assert_fails!(oath.add(&entry("one more")), Error::Full { .. });
        assert_eq!(oath.list().unwrap().len(), size);
    }
}

#[test]
fn a_password_locks_everything_but_a_reset() {
    let bench = Bench::new(Model::Fips);
    let open = || bench.key().oath().unwrap();
    assert_fails!(open().add(&entry("alice")), Error::Refused { .. });
    open().set_password(Some(&text("sésame"))).unwrap();
    let mut oath = open();
    assert_fails!(oath.list(), Error::OathLocked { .. });
    assert_fails!(
        oath.unlock(&text("sesame")),
        Error::WrongOathPassword { .. }
    );
    oath.unlock(&text("sésame")).unwrap();
    oath.add(&entry("alice")).unwrap();
    assert_fails!(oath.set_password(None), Error::Refused { .. });
    open().reset().unwrap();
    assert_eq!(open().list().unwrap(), []);
}

#[test]
fn faults_and_old_models_are_told_apart() {
    let bench = Bench::new(Model::Yk5);
    let mut oath = bench.key().oath().unwrap();
    bench.inject(Fault::LoseWrite);
    assert_fails!(oath.add(&entry("alice")), Error::WriteLost { .. });
    oath.add(&entry("alice")).unwrap();
    bench.inject(Fault::LoseWrite);
    let other = OathEntry::new("alice", &totp(Hash::Sha1, 15)).unwrap();
    assert_fails!(oath.overwrite(&other), Error::WriteLost { .. });
    oath.add(&entry("bob").with_touch(true)).unwrap();
    bench.inject(Fault::NoTouch);
    assert_fails!(oath.code("bob", 59), Error::NoTouch { .. });
    assert_eq!(oath.code("alice", 59).unwrap(), "94287082");

    let neo = Bench::new(Model::Neo);
    let mut oath = neo.key().oath().unwrap();
    assert_fails!(
        oath.add(&entry("bob").with_touch(true)),
        Error::Unsupported { .. }
    );
    let strong = OathEntry::new("bob", &totp(Hash::Sha512, 64)).unwrap();
    assert_fails!(oath.add(&strong), Error::Unsupported { .. });
}

#[test]
fn names_that_a_key_would_misread_are_refused() {
    for name in ["", "60/alice", "a\nb", &"é".repeat(33)] {
        assert_fails!(
            OathEntry::new(name, &totp(Hash::Sha1, 20)),
            Error::Invalid { .. }
        );
    }
}
