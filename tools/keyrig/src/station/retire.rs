//! `batch recycle` and `batch close`, which destroy secrets.

use clap::Args;
use keyrig_emulator::Tray;
use keyrig_station::{Journal, LooseEnds, Place, Request};
use keyrig_token::{Class, Problem};
use serde_json::json;

use super::counted;
use super::job::BatchJob;
use crate::{Global, input, keys, output};

/// Wipe what the job put on a returned key, and free the key and its user
///
/// A slot is opened with its stored access code. A key that got a PIN has its FIDO2 application
/// reset, which takes a re-plug and a touch. The directory is not changed.
#[derive(Args)]
#[command(after_help = "Example:\n  keyrig batch recycle --job spring.job --serial 12345678")]
pub struct Recycle {
    #[command(flatten)]
    job: BatchJob,
    /// The key's serial
    #[arg(long, value_name = "N")]
    serial: u32,
    /// The key is lost or broken: wipe nothing, and only free its user for another
    #[arg(long)]
    write_off: bool,
    /// Do not ask first
    #[arg(long)]
    yes: bool,
}

impl Recycle {
    pub fn run(self, global: &Global) -> Result<(), Problem> {
        let serial = self.serial;
        let (job, _) = self.job.open()?;
        let holdings = job.holdings(serial)?;
        let user = holdings.row.map(|row| row.user);
        let whose = (user.as_ref()).map_or(format!("key {serial}"), |user| {
            format!("{user}'s key {serial}")
        });
        let mut places: Vec<_> = holdings
            .places
            .iter()
            .map(|place| place.to_string())
            .collect();
        if self.write_off {
            agree(self.yes, &format!("write off {whose}"))?;
            job.write_off(serial)?;
            places.clear();
        } else {
            let key = keys::bus(global)?.find(serial)?;
            let mut deed = format!("wipe {} from {whose}", places.join(", "));
            if holdings.places.contains(&Place::Pin) {
                deed += ", and every passkey on it";
            }
            agree(self.yes, &deed)?;
            let tray = global.emulated.as_ref().map(Tray::open).transpose()?;
            job.recycle(&key, &|request| match (request, &tray) {
                // A key that does not come back is reported by the wait for it.
                (Request::Replug, Some(tray)) => _ = tray.unplug(serial).and(tray.plug(serial)),
                (Request::Replug, None) => {
                    output::progress("Pull the key out and plug it in again.")
                }
                _ => output::progress("Touch the key."),
            })?;
        }
        output::warn(format_args!(
            "the directory keeps whatever was registered for key {serial} until you revoke it there"
        ));
        let result = json!({ "serial": serial, "user": user, "wiped": places });
        global.print(&result, || match self.write_off {
            true => format!("wrote off {whose}"),
            false => format!("recycled {whose}"),
        })
    }
}

/// Purge a finished job's seeds and PINs for good; keep its access codes and audit trail
#[derive(Args)]
#[command(after_help = "Example:\n  keyrig batch close --job spring.job")]
pub struct Close {
    #[command(flatten)]
    job: BatchJob,
    /// Close even with rows unfinished, seeds never exported or PINs never printed
    #[arg(long)]
    force: bool,
    /// Do not ask first
    #[arg(long)]
    yes: bool,
}

impl Close {
    pub fn run(self, global: &Global) -> Result<(), Problem> {
        let path = self.job.path.display();
        let closed = Journal::open(&self.job.path)?.is_closed()?;
        let (job, _) = self.job.open()?;
        if !closed {
            if !self.force {
                refuse_loose_ends(&job.loose_ends()?)?;
            }
            agree(self.yes, &format!("purge every seed and PIN from {path}"))?;
        }
        let purged = job.close()?;
        global.print(&json!({ "purged": purged }), || {
            format!("closed {path}: {} purged", counted(purged, "secret"))
        })
    }
}

fn refuse_loose_ends(ends: &LooseEnds) -> Result<(), Problem> {
    let (causes, remedies): (Vec<_>, Vec<_>) = [
        (
            ends.unfinished_rows,
            "row",
            "not done",
            "`keyrig batch run`",
        ),
        (
            ends.undelivered_seeds,
            "seed",
            "never exported or registered",
            "`keyrig batch export`",
        ),
        (
            ends.unprinted_pins,
            "PIN",
            "on no sheet",
            "`keyrig batch sheets`",
        ),
    ]
    .into_iter()
    .filter(|(count, ..)| *count > 0)
    .map(|(count, noun, fault, remedy)| {
        (format!("{} {fault}", counted(count as usize, noun)), remedy)
    })
    .unzip();
    if causes.is_empty() {
        return Ok(());
    }
    Err(Problem::new(
        Class::Input,
        format!("the job has {}", causes.join(", and ")),
        format!(
            "first use {}, or pass --force to give them up",
            remedies.join(" and ")
        ),
    ))
}

fn agree(yes: bool, deed: &str) -> Result<(), Problem> {
    if yes || input::confirm(&format!("This will {deed}. Go on?")) {
        return Ok(());
    }
    Err(Problem::new(
        Class::Input,
        format!("not confirmed: this would {deed}"),
        "answer yes at the prompt, or pass --yes",
    ))
}
