//! The live display, in a real terminal.

use keyrig_device::{Access, Bus, Hotp, Slot};
use keyrig_token::{Digits, Secret};

use crate::site::{KEYRIG, RUN, Site, expect, fixture, until};

/// A tmux server of this test's own, with one command in it.
struct Terminal<'a>(&'a Site);

impl<'a> Terminal<'a> {
    fn start(site: &'a Site, height: &str, words: &str) -> Self {
        let script = format!(
            "stty -g > before; '{KEYRIG}' --emulated tray {words}; code=$?; \
             stty -g > after; echo exit $code; exec cat"
        );
        let terminal = Self(site);
        terminal.tmux(&[
            "new-session",
            "-d",
            "-x",
            "80",
            "-y",
            height,
            "sh",
            "-c",
            &script,
        ]);
        terminal
    }

    fn tmux(&self, args: &[&str]) -> String {
        let mut tmux = self.0.program("tmux");
        tmux.args(["-S", "tmux", "-f", "/dev/null", "-u"])
            .args(args);
        expect(0, tmux.env_remove("TMUX").output().unwrap()).0
    }

    /// The screen, with each run of blanks as one.
    fn screen(&self) -> String {
        let screen = self.tmux(&["capture-pane", "-p", "-J"]);
        let words = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n";
        screen.lines().map(words).collect()
    }

    #[track_caller]
    fn sees(&self, texts: &[&str]) -> String {
        until(
            || self.screen(),
            |screen| texts.iter().all(|text| screen.contains(text)),
        )
    }

    fn types(&self, text: &str) {
        self.tmux(&["send-keys", "-l", &text.replace('\n', "\r")]);
    }

    #[track_caller]
    fn exits(&self, code: i32) {
        self.sees(&[&format!("exit {code}\n")]);
        assert_eq!(
            self.0.read("before"),
            self.0.read("after"),
            "terminal settings"
        );
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        let _ = self
            .0
            .program("tmux")
            .args(["-S", "tmux", "kill-server"])
            .output();
    }
}

#[test]
fn keys_come_and_go_while_the_display_runs() {
    let site = Site::new(4, 3);
    let tray = &site.tray;
    let foreign = Hotp::new(&Secret::random(20), Digits::SIX, 0).unwrap();
    let mut slots = Bus::tray(tray.clone()).find(1004).unwrap().slots().unwrap();
    slots
        .program(Slot::Two, &foreign, &Access::default())
        .unwrap();
    (1001..=1004).for_each(|serial| tray.unplug(serial).unwrap());
    let words = format!("{RUN} --profile {}", fixture("profiles/hotp.toml"));
    let terminal = Terminal::start(&site, "24", &words);
    terminal.sees(&["0 of 3 done, 3 waiting for a key", "Plug in keys"]);

    tray.plug(1001).unwrap();
    terminal.sees(&["touch me 1001 u1 awaiting a typed code"]);
    tray.plug(1002).unwrap();
    tray.plug(1004).unwrap();
    terminal.sees(&[
        "touch me 1002 u2",
        "unplug me 1004 - set aside",
        "slot 2 is already",
    ]);

    terminal.types("12345\n");
    terminal.sees(&["the code of no waiting key"]);
    let code = tray.touch(1002, 2).unwrap();
    terminal.types(&code);
    let screen = terminal.sees(&["unplug me 1002 u2 done", "touch me 1001", "1 of 3 done"]);
    assert!(!screen.contains(code.trim()), "{screen}");

    // One is pulled when told to, the other too soon.
    tray.unplug(1002).unwrap();
    tray.unplug(1001).unwrap();
    until(
        || terminal.screen(),
        |screen| !screen.contains("tray:1001") && !screen.contains("tray:1002"),
    );
    let screen = terminal.sees(&["1001 u1: failed: it typed no code", "1 of 3 done, 1 failed"]);
    assert_eq!(screen.matches("SERIAL").count(), 1, "{screen}");

    [1001, 1002, 1003]
        .into_iter()
        .for_each(|serial| tray.plug(serial).unwrap());
    terminal.sees(&[
        "touch me 1001 u1",
        "unplug me 1002 u2 already done",
        "touch me 1003 u3",
    ]);
    terminal.types(&tray.touch(1003, 2).unwrap());
    terminal.types(&tray.touch(1001, 2).unwrap());
    terminal.sees(&["3 of 3 done"]);
    terminal.exits(0);
}

#[test]
fn more_keys_than_rows_fit_a_small_terminal_and_ctrl_c_stops() {
    let site = Site::new(12, 13);
    let terminal = Terminal::start(&site, "10", "batch run roster.csv --job job");
    for prompt in ["Enter the job's passphrase", "Repeat the job's passphrase"] {
        terminal.sees(&[prompt]);
        terminal.types("open sesame\n");
    }
    terminal.sees(&["SERIAL USER STEP", "and 8 more", "12 of 13 done, 1 waiting"]);
    terminal.tmux(&["send-keys", "C-c"]);
    terminal.exits(3);
    assert_eq!(site.job().tokens().unwrap().len(), 12);
}
