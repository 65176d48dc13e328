//! The management application: device info, and the settings that it changes.

use crate::model::{self, Interface, Model};
use crate::state::State;
use crate::tlv;

/// A page of device info: a length, then TLVs. `None` where the model has no such page.
pub(crate) fn device_info(state: &State, page: u8) -> Option<Vec<u8>> {
    let model = state.model;
    if matches!(model, Model::Neo | Model::Generic) || page != 0 {
        return None;
    }
    let supported = model.applications();
    let mut out = vec![0];
    let mut put = |tag, value: &[u8]| tlv::push(&mut out, tag, value);
    put(USB_SUPPORTED, &supported.to_be_bytes());
    put(SERIAL, &state.serial.to_be_bytes());
    // A YubiKey 4 claims all its applications, whichever interfaces it shows.
    let off = if model == Model::Yk4 {
        0
    } else {
        state.usb_off
    };
    put(USB_ENABLED, &(supported & !off).to_be_bytes());
    if model != Model::Yk4 {
        let form = match model {
            Model::Fips => 0x81,
            Model::SecurityKey => 0x41,
            Model::Bio => 0x06,
            _ => 0x01,
        };
        put(FORM_FACTOR, &[form]);
        put(FIRMWARE, &model.firmware());
        put(LOCKED, &[0]);
    }
    if model.has_nfc() {
        let over_nfc = (supported & !model::FIDO_CCID).to_be_bytes();
        put(NFC_SUPPORTED, &over_nfc);
        put(NFC_ENABLED, &over_nfc);
    }
    if state.nfc_restricted {
        put(NFC_RESTRICTED, &[1]);
    }
    if state.faults.reset_blocked {
        put(RESET_BLOCKED, &model::FIDO2.to_be_bytes());
    }
    if model == Model::Fips {
        let oath = u8::from(state.oath.has_password());
        put(FIPS_CAPABLE, &[0, 0x09]);
        put(
            FIPS_APPROVED,
            &[0, oath << 3 | u8::from(state.fido.has_pin())],
        );
        put(PIN_COMPLEXITY, &[1]);
    }
    out[0] = (out.len() - 1) as u8;
    Some(out)
}

/// Takes a new set of USB applications, the NFC restriction and a reboot. Only a reboot through
/// the card takes the key off USB: over HID the host has yet to read the answer.
/// Other settings are refused rather than dropped.
pub(crate) fn configure(state: &mut State, data: &[u8], by: Interface) -> Option<()> {
    if state.model.firmware() < [5, 0, 0] {
        return None;
    }
    let (&len, rest) = data.split_first()?;
    let mut rest = rest.get(..len.into())?;
    let (mut off, mut restrict, mut reboot) = (state.usb_off, false, false);
    while !rest.is_empty() {
        match tlv::next(&mut rest)? {
            (USB_ENABLED, &[high, low]) => {
                off = state.model.applications() & !u16::from_be_bytes([high, low]);
            }
            (NFC_RESTRICTED, [1]) if state.model.can_restrict_nfc() => restrict = true,
            (REBOOT, _) => reboot = true,
            _ => return None,
        }
    }
    (off != state.model.applications()).then(|| state.usb_off = off)?;
    state.nfc_restricted |= restrict && state.faults.keeps_write();
    match reboot {
        true if by == Interface::Ccid && !state.nfc => state.power_up(false),
        true => state.restart(),
        false => {}
    }
    Some(())
}

const USB_SUPPORTED: u8 = 0x01;
const SERIAL: u8 = 0x02;
const USB_ENABLED: u8 = 0x03;
const FORM_FACTOR: u8 = 0x04;
const FIRMWARE: u8 = 0x05;
const LOCKED: u8 = 0x0a;
const REBOOT: u8 = 0x0c;
const NFC_SUPPORTED: u8 = 0x0d;
const NFC_ENABLED: u8 = 0x0e;
const FIPS_CAPABLE: u8 = 0x14;
const FIPS_APPROVED: u8 = 0x15;
const PIN_COMPLEXITY: u8 = 0x16;
const NFC_RESTRICTED: u8 = 0x17;
const RESET_BLOCKED: u8 = 0x18;
