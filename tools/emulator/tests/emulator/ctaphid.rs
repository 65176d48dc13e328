//! CTAPHID's rules, and bytes that follow none.

use keyrig_emulator::{Fault, Key, Model};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::{hex, one_key};

fn write(key: &mut Key, bytes: &[u8]) {
    let packet = std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0));
    key.write_packet(&packet).unwrap();
}

/// The command byte, length and first data byte of the reply to one packet.
fn ask(key: &mut Key, packet: &str) -> Option<Vec<u8>> {
    write(key, &hex(packet));
    key.read_packet().unwrap().map(|reply| reply[4..8].into())
}

fn open_two_channels(key: &mut Key) {
    for _ in 0..2 {
        assert_eq!(ask(key, "ffffffff 86 0008 07"), Some(hex("86 0011 07")));
    }
}

#[test]
fn each_framing_error_has_its_code() {
    let (_tray, mut key, _dir) = one_key(Model::Yk5);
    open_two_channels(&mut key);
    let exchanges = [
        ("00000001 81 0001 2a", Some("81 0001 2a")),
        ("00000009 81 0001 2a", Some("bf 0001 0b")),
        ("00000001 a5 0000", Some("bf 0001 01")),
        ("00000001 81 ffff", Some("bf 0001 03")),
        ("00000001 00", None),
        ("00000001 81 0100", None),
        ("00000001 01", Some("bf 0001 04")),
        // Keys out of order, then a number that is not in its shortest form.
        ("00000001 90 0006 06 a2 0201 0101", Some("90 0001 12")),
        ("00000001 90 0005 06 a1 02 1801", Some("90 0001 12")),
        ("00000001 90 0004 06 a1 02 60", Some("90 0001 11")),
        ("00000001 90 0002 06 a0", Some("90 0001 14")),
    ];
    for (packet, reply) in exchanges {
        assert_eq!(ask(&mut key, packet), reply.map(hex), "{packet}");
    }
}

#[test]
fn a_wait_for_a_touch_holds_the_key_until_its_own_channel_cancels() {
    let (tray, mut key, _dir) = one_key(Model::Yk5);
    tray.inject(1, Fault::ManualTouch).unwrap();
    open_two_channels(&mut key);
    assert_eq!(
        ask(&mut key, "00000001 90 0001 0b"),
        Some(hex("bb 0001 02"))
    );
    write(&mut key, &hex("00000002 91 0000"));
    assert_eq!(
        ask(&mut key, "00000002 90 0001 04"),
        Some(hex("bf 0001 06"))
    );
    assert_eq!(ask(&mut key, "00000001 91 0000"), Some(hex("90 0001 2d")));
    assert!(!key.has_packets());
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 128, failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_bytes_get_an_answer(
        model in select(&[Model::Yk5, Model::Yk54, Model::Neo][..]),
        aid in select(&["a000000527471117", "a0000005272001", "a0000005272101", "a0000006472f0001"][..]),
        commands in vec((select(&[1u8, 2, 3, 4, 6, 0x0a, 0x0d, 0x10, 0x1c, 0xa2, 0xa3, 0xa4][..]), any::<u8>(), vec(any::<u8>(), 0..56)), 1..20),
    ) {
        let (tray, mut key, _dir) = one_key(model);
        open_two_channels(&mut key);
        for (command, _, data) in &commands {
            for kind in [0x83, 0x90, 0xc3] {
                write(&mut key, &[&[0, 0, 0, 1, kind, 0, data.len() as u8 + 1, *command], &data[..]].concat());
                prop_assert!(key.has_packets());
                while key.read_packet().unwrap().is_some() {}
            }
            data.as_chunks().0.iter().for_each(|report| key.set_feature(report).unwrap());
        }
        tray.plug_nfc(1).unwrap();
        let mut key = tray.connect(1).unwrap();
        key.transmit(&hex(&format!("00a40400 {:02x} {aid}", aid.len() / 2))).unwrap();
        for (command, p1, data) in &commands {
            let apdu = [&[0, *command, *p1, 0, data.len() as u8], &data[..]].concat();
            prop_assert!(key.transmit(&apdu).unwrap().len() >= 2);
            prop_assert!(key.transmit(data).unwrap().len() >= 2);
        }
    }
}
