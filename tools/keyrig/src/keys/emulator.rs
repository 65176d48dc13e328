//! `emulator`: trays, and what hands do to their keys.

use std::ffi::OsString;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand, ValueEnum};
use keyrig_emulator::{
    ATTESTATION_INTERMEDIATES, ATTESTATION_ROOT, Fault, Interface, Layout, Model, Tray,
};
use keyrig_token::{Class, Problem};
use serde_json::json;

use crate::{Global, output};

#[derive(Subcommand)]
pub enum Command {
    /// Make a tray of keys, plugged in and as the factory ships them
    Create {
        /// A new directory
        tray: PathBuf,
        /// How many keys
        #[arg(long, value_name = "N")]
        count: u32,
        /// Their model
        #[arg(long, default_value = "yk5", value_parser = models())]
        model: Model,
        /// The first key's serial [default: 20000001, or with --add the next one]
        #[arg(long, value_name = "N")]
        first_serial: Option<u32>,
        /// Add the keys to a tray that exists
        #[arg(long)]
        add: bool,
    },
    /// Touch a key, and print what it types
    Touch {
        #[command(flatten)]
        key: InTray,
        /// The slot; without one, the touch goes to a FIDO request that waits for it
        #[arg(long, value_name = "1|2", value_parser = clap::value_parser!(u8).range(1..=2))]
        slot: Option<u8>,
        /// The keyboard layout of the computer that it types into
        #[arg(long, default_value = "us", value_parser = ["us", "azerty"])]
        layout: String,
    },
    /// Plug a key in
    Plug {
        #[command(flatten)]
        key: InTray,
        /// Lay it on an NFC reader instead
        #[arg(long)]
        nfc: bool,
    },
    /// Pull a key out
    Unplug(InTray),
    /// Make a key misbehave
    Fault {
        #[command(flatten)]
        key: InTray,
        #[command(flatten)]
        faults: Faults,
    },
    /// Run any program with the plugged keys as its hidraw and PC/SC devices
    Run {
        /// The tray's directory
        tray: PathBuf,
        /// The program and its arguments
        #[arg(last = true, required = true)]
        command: Vec<OsString>,
    },
    /// Print the test roots under which emulated keys attest
    Root {
        /// Print instead the intermediates, which a yk5.8 key needs and does not send
        #[arg(long)]
        intermediates: bool,
    },
    #[command(hide = true)]
    Helper {
        #[arg(last = true)]
        args: Vec<OsString>,
    },
}

#[derive(Args)]
pub struct InTray {
    /// The tray's directory
    tray: PathBuf,
    /// The key's serial
    #[arg(long, value_name = "N")]
    serial: u32,
}

#[derive(Args)]
#[group(required = true)]
pub struct Faults {
    /// First end the faults in force
    #[arg(long)]
    clear: bool,
    /// Come unplugged at the Nth report, packet or APDU from now
    #[arg(long, value_name = "N")]
    unplug_at: Option<NonZeroU32>,
    /// Acknowledge the next write of a slot, OATH entry or PIN, and keep nothing
    #[arg(long)]
    lose_write: bool,
    /// Never be touched
    #[arg(long)]
    no_touch: bool,
    /// Let FIDO requests wait for `emulator touch`
    #[arg(long)]
    manual_touch: bool,
    /// Refuse writes to slots, as if they had an unknown access code
    #[arg(long)]
    wrong_access_code: bool,
    /// Have no room for OATH entries or discoverable credentials
    #[arg(long)]
    full: bool,
    /// Start a newly programmed slot at its counter + 1
    #[arg(long)]
    skip_first_code: bool,
    /// Take as long to change interface as the real model: 3 s before firmware 5.6
    #[arg(long)]
    slow_switch: bool,
    /// Switch off the applications of this interface
    #[arg(long, value_name = "INTERFACE", value_parser = ["otp", "fido", "ccid"])]
    switch_off: Vec<String>,
    /// Answer nothing over NFC until next plugged into USB, as a new key does
    #[arg(long)]
    restrict_nfc: bool,
    /// Lie on an NFC reader that cannot power the key down
    #[arg(long)]
    steady_field: bool,
    /// Demand something more of a FIDO reset, or refuse it
    #[arg(long, value_name = "RULE")]
    reset: Vec<ResetRule>,
}

#[derive(Clone, Copy, ValueEnum)]
enum ResetRule {
    LongTouch,
    UsbOnly,
    Blocked,
}

impl Command {
    pub fn run(self, global: &Global) -> Result<ExitCode, Problem> {
        match self {
            Self::Create {
                tray,
                count,
                model,
                first_serial,
                add,
            } => create(global, tray, model, (first_serial, count), add)?,
            Self::Touch {
                key, slot: None, ..
            } => key.apply(global, "touched", Tray::press)?,
            Self::Touch {
                key,
                slot: Some(slot),
                layout,
            } => touch(global, &key, slot, &layout)?,
            Self::Plug { key, nfc: false } => key.apply(global, "plugged in", Tray::plug)?,
            Self::Plug { key, nfc: true } => key.apply(global, "on a reader", Tray::plug_nfc)?,
            Self::Unplug(key) => key.apply(global, "unplugged", Tray::unplug)?,
            Self::Fault { key, faults } => key.apply(global, "changed", |tray, serial| {
                if faults.clear {
                    tray.clear_faults(serial)?;
                }
                faults
                    .chosen()
                    .try_for_each(|fault| tray.inject(serial, fault))
            })?,
            Self::Run { tray, command } => {
                return Ok(Tray::open(tray)?.run(&helper()?, &command)?.into());
            }
            Self::Root { intermediates } => {
                let pem = match intermediates {
                    true => ATTESTATION_INTERMEDIATES,
                    false => ATTESTATION_ROOT,
                };
                global.print(&json!({"pem": pem}), || pem.into())?;
            }
            Self::Helper { args } => return Ok(keyrig_emulator::run_helper(&args)?.into()),
        }
        Ok(ExitCode::SUCCESS)
    }
}

impl InTray {
    fn apply(
        &self,
        global: &Global,
        state: &str,
        change: impl FnOnce(&Tray, u32) -> Result<(), keyrig_emulator::Error>,
    ) -> Result<(), Problem> {
        let serial = self.serial;
        change(&Tray::open(&self.tray)?, serial)?;
        let result = json!({"serial": serial, "result": state});
        global.print(&result, || format!("Key {serial} is {state}."))
    }
}

impl Faults {
    fn chosen(&self) -> impl Iterator<Item = Fault> {
        let flags = [
            (self.lose_write, Fault::LoseWrite),
            (self.no_touch, Fault::NoTouch),
            (self.manual_touch, Fault::ManualTouch),
            (self.wrong_access_code, Fault::WrongAccessCode),
            (self.full, Fault::Full),
            (self.skip_first_code, Fault::SkipFirstCode),
            (self.slow_switch, Fault::SlowSwitch),
            (self.restrict_nfc, Fault::RestrictNfc),
            (self.steady_field, Fault::SteadyField),
        ];
        let reset = self.reset.iter().map(|rule| match rule {
            ResetRule::LongTouch => Fault::LongTouchReset,
            ResetRule::UsbOnly => Fault::ResetOverUsbOnly,
            ResetRule::Blocked => Fault::ResetBlocked,
        });
        let off = self.switch_off.iter().map(|name| match name.as_str() {
            "otp" => Interface::Otp,
            "fido" => Interface::Fido,
            _ => Interface::Ccid,
        });
        (flags.into_iter())
            .filter_map(|(set, fault)| set.then_some(fault))
            .chain(off.map(Fault::SwitchedOff))
            .chain(reset)
            .chain(self.unplug_at.map(Fault::UnplugAt))
    }
}

fn create(
    global: &Global,
    path: PathBuf,
    model: Model,
    (first, count): (Option<u32>, u32),
    add: bool,
) -> Result<(), Problem> {
    let existing = add.then(|| Tray::open(&path)).transpose()?;
    let last = existing.as_ref().map(Tray::serials).transpose()?;
    let next = last
        .and_then(|mut serials| serials.pop())
        .map(|last| last.saturating_add(1));
    let first = first.or(next).unwrap_or(FIRST_SERIAL);
    match existing {
        Some(tray) => tray.add(model, first, count)?,
        None => drop(Tray::create(&path, model, first, count)?),
    }
    let (path, last) = (path.to_string_lossy(), first + (count - 1));
    let result = json!({"tray": path, "model": model, "serials": Vec::from_iter(first..=last)});
    global.print(&result, || match count {
        1 => format!("Put one {model} key in {path}, with serial {first}."),
        _ => format!("Put {count} {model} keys in {path}, with serials {first} to {last}."),
    })
}

fn touch(global: &Global, key: &InTray, slot: u8, layout: &str) -> Result<(), Problem> {
    let layout = match layout {
        "azerty" => Layout::Azerty,
        _ => Layout::Us,
    };
    let typed = Tray::open(&key.tray)?.touch_with_layout(key.serial, slot, layout)?;
    if !global.json {
        return output::stdout(|out| out.write_all(typed.as_bytes()));
    }
    let result = json!({
        "serial": key.serial,
        "slot": slot,
        "typed": typed.trim_end_matches('\n'),
        "enter": typed.ends_with('\n'),
    });
    global.print(&result, String::new)
}

fn helper() -> Result<Vec<OsString>, Problem> {
    let own = std::env::current_exe().map_err(|error| {
        let cause = format!("cannot find keyrig's own program: {error}");
        Problem::new(Class::Missing, cause, "check that /proc is mounted")
    })?;
    Ok(vec![
        own.into(),
        "emulator".into(),
        "helper".into(),
        "--".into(),
    ])
}

fn models() -> impl TypedValueParser<Value = Model> {
    PossibleValuesParser::new(Model::ALL.iter().map(|model| model.name()))
        .try_map(|name| Model::from_name(&name).ok_or("no such model"))
}

const FIRST_SERIAL: u32 = 20_000_001;
