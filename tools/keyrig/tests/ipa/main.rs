//! What `keyrig ipa` does before it reaches a server. The rest is tested against the lab.

#![allow(clippy::unwrap_used, reason = "a test stops at the first surprise")]

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::thread;

use assert_cmd::Command;
use tempfile::TempDir;

/// Runs `keyrig ipa` in `folder`, which also stands for `/etc/ipa`, and returns all that it said.
#[track_caller]
fn ipa(folder: &TempDir, args: &[&str], status: i32) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_keyrig"));
    command.env_clear().env("IPA_CONFDIR", folder.path());
    let done = command.current_dir(folder).arg("ipa").args(args).assert();
    let output = done.code(status).get_output().clone();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

fn folder(files: &[(&str, &str)]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (name, text) in files {
        fs::write(folder.path().join(name), text).unwrap();
    }
    folder
}

#[test]
fn a_directory_that_cannot_be_found_gets_a_cause_and_a_remedy() {
    let empty = folder(&[("ca", "not a certificate")]);
    let said = ipa(&empty, &["report"], 3);
    assert!(said.contains("default.conf does not exist\nhelp: run this on an enrolled host"));
    let socket = format!(
        "ldapi://{}%2Fnone",
        empty.path().to_str().unwrap().replace('/', "%2F")
    );
    assert!(ipa(&empty, &["report", "--ldap-uri", &socket], 3).contains("cannot reach ldapi://"));
    for uri in [
        "ipa.example.test",
        "https://ipa.example.test",
        "ldap://",
        "ldap:x",
    ] {
        assert!(ipa(&empty, &["report", "--ldap-uri", uri], 2).contains("is not an LDAP URI"));
    }
    let said = ipa(
        &empty,
        &["report", "--ldap-uri", "ldaps://me:hunter2@example.test"],
        2,
    );
    assert!(said.contains("--bind-dn") && !said.contains("hunter2"));
    let bad_ca = [
        "report",
        "--ldap-uri",
        "ldaps://example.test",
        "--ca-file",
        "ca",
    ];
    assert!(ipa(&empty, &bad_ca, 2).contains("cannot use ca: it holds no certificate"));
    assert!(ipa(&empty, &["report", "--bind-dn", "admin"], 2).contains("--bind-password-file"));

    let odd = folder(&[("default.conf", "[global]\nrealm = EXAMPLE.TEST\n")]);
    assert!(ipa(&odd, &["report"], 2).contains("has no server"));
}

#[test]
fn a_server_that_refuses_tls_never_sees_the_password() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let uri = format!("ldap://{}", listener.local_addr().unwrap());
    let server = thread::spawn(move || {
        let (mut client, _) = listener.accept().unwrap();
        let mut heard = vec![0; 31];
        client.read_exact(&mut heard).unwrap();
        // An extended response to message 1, with the result protocolError.
        let refusal = [0x30, 12, 2, 1, 1, 0x78, 7, 10, 1, 2, 4, 0, 4, 0];
        client.write_all(&refusal).unwrap();
        client.read_to_end(&mut heard).unwrap();
        heard
    });
    let login = ["--bind-dn", "cn=me", "--bind-password-file", "password"];
    let args = [&["report", "--ldap-uri", &uri], &login[..]].concat();
    let said = ipa(&folder(&[("password", "hunter2")]), &args, 3);
    assert!(said.contains("cannot set up verified TLS"), "{said}");
    assert!(server.join().unwrap().ends_with(b"1.3.6.1.4.1.1466.20037"));
}

#[test]
fn every_bad_token_of_a_file_is_named_before_any_connection() {
    let uri =
        |id, more| format!("otpauth://totp/{id}?secret=GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ{more}\n");
    let text = [
        uri("a", ""),
        uri("b", "&digits=7"),
        uri("c", "&period=2"),
        uri("A", ""),
    ]
    .concat();
    let said = ipa(
        &folder(&[("seeds.txt", &text)]),
        &["import", "seeds.txt"],
        2,
    );
    for words in [
        "error: token b (line 2): it has 7 digits",
        "error: token c (line 3): its time step is 2 s",
        "error: token A (line 4): its id is also that of the token on line 1",
        "seeds.txt: nothing was imported, because of 3 of its 4 tokens",
    ] {
        assert!(said.contains(words), "{said}");
    }
    assert!(!said.contains("GEZDG"));

    let files = folder(&[("seeds.txt", &uri("a", "")), ("staff.csv", "user\nalice\n")]);
    let said = ipa(&files, &["import", "seeds.txt", "--roster", "staff.csv"], 2);
    assert!(said.contains("no row of staff.csv has the serial or the id of any token"));
}

#[test]
fn every_command_has_an_example_and_a_dry_run() {
    let (empty, mut paths, mut seen) = (folder(&[]), vec![Vec::<String>::new()], 0);
    while let Some(path) = paths.pop() {
        let args: Vec<_> = path.iter().map(String::as_str).chain(["-h"]).collect();
        let help = ipa(&empty, &args, 0);
        assert!(
            help.contains("\nExample") && help.contains("--dry-run"),
            "{path:?}"
        );
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let names = (listed.take_while(|line| !line.is_empty()))
            .filter_map(|line| line.strip_prefix("  ")?.split(' ').next())
            .filter(|name| !["", "help"].contains(name));
        paths.extend(names.map(|name| [&path[..], &[name.into()]].concat()));
        seen += 1;
    }
    assert!(seen > 30, "{seen}");
}
