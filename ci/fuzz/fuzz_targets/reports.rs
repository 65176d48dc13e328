//! Feature reports of the OTP interface. The input is a byte of settings, then steps.

#![no_main]

use keyrig_emulator::{Error, Interface, Layout};
use keyrig_fuzz::rig::{Rig, SERIAL};
use keyrig_fuzz::{hex, joined, padded, parts, sow};
use keyrig_token::{Digits, Generator, Hash, Secret};

libfuzzer_sys::fuzz_target!(init: sow(first_inputs(), run), |input: &[u8]| {
    run(input);
});

fn run(input: &[u8]) -> bool {
    let Some((&settings, steps)) = input.split_first() else {
        return false;
    };
    let mut rig = Rig::new(settings & !8);
    let mut granted = true;
    for (&kind, data) in parts(steps).filter_map(<[u8]>::split_first) {
        match step(&mut rig, kind, data) {
            Ok(done) => granted &= done,
            Err(Error::NoInterface { .. } | Error::Silent { .. }) => granted = false,
            Err(error) => panic!("{error}"),
        }
    }
    if rig.key.shows(Interface::Otp) && rig.key.set_feature(&[0; 8]).is_ok() {
        let status = rig.key.get_feature().unwrap();
        rig.replug();
        assert_eq!(
            rig.key.get_feature().unwrap(),
            status,
            "the state is stored"
        );
    }
    granted
}

fn step(rig: &mut Rig, kind: u8, data: &[u8]) -> Result<bool, Error> {
    match (kind & 7, data) {
        (FRAME, &[command, ref payload @ ..]) => return frame(rig, command, padded(payload)),
        (CONFIGURE, &[command, ref payload @ ..]) => {
            return configure(rig, command, padded(payload));
        }
        (TOUCH, &[slot, layout, ..]) => {
            let layout = [Layout::Us, Layout::Azerty][usize::from(layout & 1)];
            rig.tray.touch_with_layout(SERIAL, slot, layout)?;
        }
        (HANDS, &[how, ..]) => rig.handle(how),
        _ => {
            for report in data.chunks(8).take(20) {
                rig.key.set_feature(&padded(report))?;
            }
            rig.key.get_feature()?;
        }
    }
    Ok(true)
}

/// Sends a configuration with the right checksum. A plain HOTP slot must then type its first code.
fn configure(rig: &mut Rig, command: u8, mut payload: [u8; 64]) -> Result<bool, Error> {
    let sum = !crc(&payload[..50]);
    payload[50..52].copy_from_slice(&sum.to_le_bytes());
    let state = rig.state();
    let written = frame(rig, command, payload)?;
    let sound = |fault| state["faults"][fault] == false;
    let usual = ["lose_write", "no_touch", "skip_first_code"]
        .into_iter()
        .all(sound)
        && state["otp"]["scan_map"].is_null();
    if let (true, 1 | 3, [0, 0..0x40, 0x40, flags @ (0 | 2)]) =
        (written && usual, command, padded(&payload[44..]))
    {
        let secret = Secret::new([&payload[22..38], &payload[16..20]].concat());
        let digits = if flags == 2 {
            Digits::EIGHT
        } else {
            Digits::SIX
        };
        let counter = 16 * u64::from(u16::from_be_bytes([payload[20], payload[21]]));
        let expected = Generator::new(&secret, Hash::Sha1, digits).hotp(counter);
        assert_eq!(rig.tray.touch(SERIAL, command.div_ceil(2))?, expected);
    }
    Ok(written)
}

/// Sends a whole frame, and says whether the key acted on it.
fn frame(rig: &mut Rig, command: u8, payload: [u8; 64]) -> Result<bool, Error> {
    let before = rig.state()["otp"].take();
    let bytes = [&payload[..], &[command], &crc(&payload).to_le_bytes()].concat();
    for (flags, chunk) in (0x80..).zip(bytes.chunks(7)) {
        // As a host does, leave out the inner chunks that are all zeros.
        if matches!(flags, 0x80 | 0x89) || chunk != [0; 7] {
            let mut report = padded(chunk);
            report[7] = flags;
            rig.key.set_feature(&report)?;
        }
    }
    let after = rig.state()["otp"].take();
    let counted = before["sequence"] != after["sequence"];
    assert!(
        counted || before == after,
        "the sequence number shows each write"
    );
    for slot in 0..2 {
        let (old, new) = (&before["slots"][slot], &after["slots"][slot]);
        if let Some(code) = old["config"].as_str().map(|config| hex(&config[76..88])) {
            let opened = code == [0; 6] || code == payload[52..58];
            assert!(opened || old == new, "an access code guards its slot");
        }
    }

    let mut reply = Vec::new();
    for index in 0.. {
        let [data @ .., flags] = rig.key.get_feature()?;
        if flags != 0x40 | index {
            break;
        }
        reply.extend(data);
    }
    let is_checked = |length| crc(&reply[..length]) == 0xf0b8;
    let whole = reply.is_empty() || (reply.len() - 6..=reply.len()).any(is_checked);
    assert!(whole, "a reply ends in its checksum");
    Ok(counted || !reply.is_empty())
}

fn crc(bytes: &[u8]) -> u16 {
    let mut sum = 0xffff;
    for &byte in bytes {
        sum ^= u16::from(byte);
        for _ in 0..8 {
            sum = (sum >> 1) ^ (0x8408 * (sum & 1));
        }
    }
    sum
}

fn first_inputs() -> Vec<Vec<u8>> {
    // After the identifier and the key come the new access code, and four bytes of length and flags.
    let configure =
        |command, rest: &str| [vec![CONFIGURE, command], vec![7; 38], hex(rest)].concat();
    let frame = |command, payload: &[u8]| [&[FRAME, command], payload].concat();
    let sessions = [
        vec![
            configure(3, "000000000000 00244002"),
            vec![TOUCH, 2, 1],
            vec![TOUCH, 1, 0],
        ],
        vec![
            configure(1, "000000000000 00244026"),
            frame(0x30, b"a challenge"),
        ],
        vec![
            configure(3, "000000000000 06246750"),
            frame(6, &[]),
            vec![TOUCH, 1, 0],
        ],
        vec![
            configure(3, "010203040506 00240002"),
            configure(5, "010203040506 00242002 00000000 010203040506"),
            vec![TOUCH, 2, 0],
            frame(3, &[vec![0; 52], hex("010203040506")].concat()),
            frame(1, &[]),
        ],
        vec![
            frame(0x12, &[4; 45]),
            frame(0x10, &[]),
            frame(0x13, &[]),
            frame(0x15, &hex("04 03020223")),
        ],
        vec![
            vec![HANDS, 1],
            [vec![REPORTS], hex("0000000000000080 0010 6b5b 000000 89")].concat(),
        ],
    ];
    sessions.iter().map(|steps| joined(&[0], steps)).collect()
}

// The kinds of step.
const REPORTS: u8 = 0;
const FRAME: u8 = 1;
const CONFIGURE: u8 = 2;
const TOUCH: u8 = 3;
const HANDS: u8 = 4;
