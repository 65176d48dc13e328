//! No key ever holds what the job lacks: not after `kill -9`, a pulled key or a full disk.

use std::collections::HashMap;
use std::fs;
use std::io::{BufRead, BufReader};
use std::num::NonZeroU32;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use keyrig_device::{AccessCode, Bus, Key, Pin, Slot, match_token};
use keyrig_emulator::{Fault, Tray};
use keyrig_station::{Job, Place, RowState};

use crate::site::{JOB, KEYRIG, RUN, Site, expect, fixture, open_job};

#[test]
fn two_hundred_kills_and_pulled_keys_lose_nothing() {
    thread::scope(|scope| {
        for seed in [1, 2] {
            scope.spawn(move || kill_a_station(seed, 100));
        }
    });
}

#[test]
fn a_full_disk_stops_the_run_before_a_key_gets_what_the_job_cannot_store() {
    const KEYS: u32 = 16;
    let site = Site::new(KEYS, KEYS);
    let mut witness = Witness::new(&site);
    let mut blocks = fs::metadata(site.path("job")).unwrap().len() / 512;
    let mut stops_with_keys_written = 0;
    loop {
        // Past this size every write fails, as on a full disk.
        let script = format!("trap '' XFSZ; ulimit -f {blocks}; exec \"$@\"");
        let mut limited = site.program("sh");
        limited.args(["-c", &script, "sh", KEYRIG, "--emulated", "tray"]);
        let output = limited.args(run().split(' ')).output().unwrap();
        if output.status.success() {
            break;
        }
        let (_, error) = expect(1, output);
        assert!(
            error.contains("error: cannot use the job") && error.contains("make room"),
            "{error}"
        );
        witness.check();
        stops_with_keys_written += u32::from(witness.secrets_seen > 0);
        blocks += 24;
    }
    assert!(stops_with_keys_written > 1);
    finish_and_prove(&site, &mut witness, KEYS);
}

/// Kills a run `kills` times, each a seeded time after a seeded line of its progress.
fn kill_a_station(seed: u64, kills: u32) {
    const KEYS: u32 = 300;
    let site = Site::new(1, KEYS);
    let mut witness = Witness::new(&site);
    let (mut random, mut keys, mut killed) = (Random(seed), 1, 0);
    let mut unfinished = vec![1001];
    while killed < kills {
        while unfinished.len() < 2 {
            site.tray
                .add(keyrig_emulator::Model::Yk5, 1001 + keys, 1)
                .unwrap();
            unfinished.push(1001 + keys);
            keys += 1;
        }
        let pull_at = NonZeroU32::new(1 + random.below(MESSAGES_A_KEY) as u32).unwrap();
        if random.below(3) == 0 {
            site.tray
                .inject(unfinished[0], Fault::UnplugAt(pull_at))
                .unwrap();
        }
        let (line, delay) = (random.below(LINES), random.below(MICROSECONDS));

        let mut command = site.command(&format!("{} --wait", run()));
        let mut station = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(station.stderr.take().unwrap()).lines();
        let mut ended = 0;
        for text in lines.by_ref().take(1 + line as usize) {
            let text = text.unwrap();
            ended += usize::from(
                [": done", ": failed", ": set aside"]
                    .iter()
                    .any(|end| text.contains(end)),
            );
            if ended == unfinished.len() {
                break;
            }
        }
        thread::sleep(Duration::from_micros(delay));
        station.kill().unwrap();
        assert_eq!(
            station.wait().unwrap().signal(),
            Some(9),
            "{:?}",
            lines.collect::<Vec<_>>()
        );
        killed += 1;

        for &serial in &unfinished {
            site.tray.clear_faults(serial).unwrap();
            site.tray.plug(serial).unwrap();
        }
        let done = witness.check();
        for &serial in unfinished.iter().filter(|serial| done.contains(serial)) {
            site.tray.unplug(serial).unwrap();
        }
        unfinished.retain(|serial| !done.contains(serial));
    }
    eprintln!(
        "seed {seed}: {keys} keys, {} times half written",
        witness.half_written
    );
    assert!(
        witness.half_written > 0,
        "no kill fell while a key was being written"
    );

    let users: String = (1..=keys).map(|n| format!("u{n}\n")).collect();
    site.write("roster.csv", &format!("user\n{users}"));
    finish_and_prove(&site, &mut witness, keys);
}

/// Resumes to the end, and holds every key against the export and the job.
fn finish_and_prove(site: &Site, witness: &mut Witness, keys: u32) {
    (1001..1001 + keys).for_each(|serial| site.tray.plug(serial).unwrap());
    site.run(0, &run());
    assert_eq!(witness.check().len(), keys as usize);
    site.run(0, &format!("batch export {JOB} --out keys.pskc"));
    let (bus, job) = (Bus::tray(site.tray.clone()), site.job());

    let tokens = site.read_pskc("keys.pskc");
    assert_eq!(tokens.len(), 2 * keys as usize);
    for token in tokens {
        assert_eq!(token.user, witness.users[&token.serial]);
        let given = match token.issuer.as_str() {
            "" => site.tray.touch(token.serial, 2).unwrap(),
            issuer => {
                let mut oath = bus.find(token.serial).unwrap().oath().unwrap();
                assert_eq!(oath.list().unwrap().len(), 1);
                oath.code(&format!("{issuer}:{}", token.user), 0).unwrap()
            }
        };
        assert_eq!(given.trim(), token.code(), "key {}", token.serial);
    }
    let passkeys = job.passkeys().unwrap();
    assert_eq!(passkeys.len(), keys as usize);
    for serial in 1001..1001 + keys {
        let key = bus.find(serial).unwrap();
        let only = |place| {
            let [only] = job.candidates(serial, &place).unwrap().try_into().unwrap();
            only
        };
        let pin = Pin::new(&only(Place::Pin).text().unwrap()).unwrap();
        let mut fido = key.fido().unwrap();
        let [held] = fido.list(&pin).unwrap().try_into().unwrap();
        let passkey = passkeys
            .iter()
            .find(|passkey| passkey.serial == serial)
            .unwrap();
        assert_eq!(held.mapping.unwrap().to_string(), passkey.mapping);
        assert_eq!(held.user.as_ref(), Some(&witness.users[&serial]));

        let code = AccessCode::new(only(Place::AccessCode(2)).value).unwrap();
        assert!(key.slots().unwrap().delete(Slot::Two, None).is_err());
        key.slots().unwrap().delete(Slot::Two, Some(&code)).unwrap();
    }
}

/// Looks at copies of the job and the tray, so that the station finds both just as it left them.
struct Witness<'a> {
    site: &'a Site,
    /// Unlocked once; each check puts the job's latest bytes under it.
    mirror: Job,
    /// The user for whom each key was first seen to hold something.
    users: HashMap<u32, String>,
    secrets_seen: u32,
    half_written: u32,
}

impl<'a> Witness<'a> {
    fn new(site: &'a Site) -> Self {
        drop(site.job());
        fs::copy(site.path("job"), site.path("mirror")).unwrap();
        Self {
            site,
            mirror: open_job(&site.path("mirror")),
            users: HashMap::new(),
            secrets_seen: 0,
            half_written: 0,
        }
    }

    /// Asserts that the job has all that the plugged keys hold. Returns the keys that are done.
    fn check(&mut self) -> Vec<u32> {
        let script = "rm -rf copy && cp -r tray copy && cat job > mirror && rm -f mirror-journal \
            && if [ -e job-journal ]; then cp job-journal mirror-journal; fi";
        expect(
            0,
            self.site
                .program("sh")
                .args(["-c", script])
                .output()
                .unwrap(),
        );
        let tray = Tray::open(self.site.path("copy")).unwrap();
        let bus = Bus::tray(tray.clone());
        let rows = self.mirror.journal().rows().unwrap();
        for port in bus.ports().unwrap() {
            let key = bus.open(&port).unwrap();
            let (serial, before) = (key.info().serial.unwrap(), self.secrets_seen);
            self.check_key(&tray, &key, serial);
            if self.secrets_seen > before {
                let row = rows.iter().find(|row| row.serial == Some(serial)).unwrap();
                self.half_written += u32::from(row.state == RowState::Started);
                let user = &row.user;
                let first = self.users.entry(serial).or_insert_with(|| user.clone());
                assert_eq!(first, user, "key {serial} went to two users");
            }
        }
        let done = rows.iter().filter(|row| row.state == RowState::Done);
        done.map(|row| row.serial.unwrap()).collect()
    }

    fn check_key(&mut self, tray: &Tray, key: &Key, serial: u32) {
        let mut has = |place: Place, fits: &dyn Fn(&keyrig_station::Stored) -> bool| {
            let candidates = self.mirror.candidates(serial, &place).unwrap();
            assert!(
                candidates.iter().any(fits),
                "the job lacks {place} of key {serial}"
            );
            self.secrets_seen += 1;
        };
        let gives = |seed: &keyrig_station::Stored, code: &str| {
            // Each run that resumes the key takes a code, and may be killed before it notes that.
            match_token(seed.token.as_ref().unwrap(), code, 50).is_some()
        };
        if let Ok(code) = tray.touch(serial, 2) {
            has(Place::Slot(2), &|seed| gives(seed, &code));
            has(Place::AccessCode(2), &|code| {
                let code = AccessCode::new(code.value.clone()).unwrap();
                key.slots().unwrap().delete(Slot::Two, Some(&code)).is_ok()
            });
        }
        if key.fido().unwrap().info().unwrap().pin.set {
            has(Place::Pin, &|pin| {
                let pin = Pin::new(&pin.text().unwrap()).unwrap();
                key.fido().unwrap().check_pin(&pin).is_ok()
            });
        }
        let mut oath = key.oath().unwrap();
        for entry in oath.list().unwrap() {
            let code = oath.code(&entry.name, 0).unwrap();
            has(Place::Oath(entry.name), &|seed| gives(seed, &code));
        }
    }
}

fn run() -> String {
    format!("{RUN} --profile {}", fixture("profiles/everything.toml"))
}

/// SplitMix64.
struct Random(u64);

impl Random {
    fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ (mixed >> 31)) % bound
    }
}

const LINES: u64 = 14;
const MICROSECONDS: u64 = 12_000;
const MESSAGES_A_KEY: u64 = 240;
