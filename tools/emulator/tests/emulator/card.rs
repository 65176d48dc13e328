//! What a card does only on an NFC reader, or only in some firmware.

use keyrig_emulator::{Fault, Key, Model, Tray};
use tempfile::TempDir;

use crate::{hex, one_key};

const OTP: &str = "00a40400 07 a0000005272001";
const OATH: &str = "00a40400 07 a0000005272101";
const FIDO: &str = "00a40400 08 a0000006472f0001";

fn on_reader(model: Model) -> (Tray, Key, TempDir) {
    let (tray, _, dir) = one_key(model);
    tray.plug_nfc(1).unwrap();
    let key = tray.connect(1).unwrap();
    (tray, key, dir)
}

/// The last reply.
fn send(key: &mut Key, apdus: &[&str]) -> Vec<u8> {
    let replies = apdus.iter().map(|apdu| key.transmit(&hex(apdu)).unwrap());
    Vec::from_iter(replies).pop().unwrap()
}

#[test]
fn old_firmware_shows_its_slots_as_they_were_until_it_loses_power() {
    let swap = "00010600";
    for (model, at_once) in [(Model::Yk54, 0x05), (Model::Yk5, 0x0a)] {
        let (_tray, mut key, _dir) = on_reader(model);
        assert_eq!(send(&mut key, &[OTP, swap, OTP])[3..5], [2, at_once]);
        key.power_cycle().unwrap();
        assert_eq!(send(&mut key, &[OTP])[4], 0x0a);
    }
}

#[test]
fn a_power_up_stands_for_one_touch() {
    let (tray, mut key, _dir) = on_reader(Model::Yk5);
    let touched = |key: &mut Key| send(key, &[FIDO, "80100000 01 0b"]) == [0, 0x90, 0];
    assert!(touched(&mut key) && !touched(&mut key));
    key.power_cycle().unwrap();
    assert!(touched(&mut key));
    tray.inject(1, Fault::SteadyField).unwrap();
    key.power_cycle().unwrap();
    assert!(!touched(&mut key));
}

#[test]
fn the_tag_gives_a_code_unless_nfc_is_restricted() {
    let (tray, mut key, _dir) = on_reader(Model::Yk5);
    let read = |key: &mut Key| {
        let file = send(
            key,
            &["00a40400 07 d2760000850101", "00a4000c 02 e104", "00b00000"],
        );
        String::from_utf8(file[7..file.len() - 2].into()).unwrap()
    };
    assert!(read(&mut key).starts_with("my.yubico.com/yk/#cccccccccccb"));
    send(&mut key, &[OTP, "00010800 05 035504612f"]);
    assert!(read(&mut key).starts_with("a/cccccccccccb"));
    tray.inject(1, Fault::RestrictNfc).unwrap();
    assert_eq!(read(&mut key), "yubico.com/getting-started");
    assert_eq!(send(&mut key, &[OATH]), [0x6a, 0x82]);
}

#[test]
fn an_oath_entry_takes_a_free_name_from_firmware_5_3() {
    let put = |name| format!("00010000 15 7101{name} 7310 2106 {}", "31".repeat(14));
    let rename = |from, to| format!("00050000 06 7101{from} 7101{to}");
    let (_tray, mut key, _dir) = one_key(Model::Yk54);
    send(&mut key, &[OATH, &put("61"), &put("62")]);
    assert_eq!(send(&mut key, &[&rename("61", "62")]), [0x6a, 0x80]);
    assert_eq!(send(&mut key, &[&rename("7a", "63")]), [0x69, 0x84]);
    let names = send(&mut key, &[&rename("61", "63"), "00a10000"]);
    assert_eq!(names, hex("7202 2163 7202 2162 9000"));
    let (_tray, mut old, _dir) = one_key(Model::Yk4);
    assert_eq!(
        send(&mut old, &[OATH, &put("61"), &rename("61", "63")]),
        [0x6d, 0]
    );
}
