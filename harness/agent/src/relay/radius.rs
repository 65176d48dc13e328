//! The hop to FreeRADIUS: two UDP ports, and a stream socket for a plain MIT KDC.

use std::fs;
use std::io::{self, Write};
use std::net::UdpSocket;
use std::ops::Range;
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use keyrig_agent::Hop;

use super::{Hooks, frames, otpd, udp};
use crate::listen::Listening;
use crate::lock;

/// Listens in front of both of FreeRADIUS's servers.
pub fn listen() -> io::Result<Vec<Listening>> {
    let hooks = Hooks {
        arrived: remember,
        request: |_, send| send(),
        reply: |_, reply| adapt(reply),
    };
    let stream = Listening::new(otpd::bind("/run/krb5kdc/radius.socket")?, |listener| {
        let mut kdc = listener.accept()?.0;
        let server = UdpSocket::bind("127.0.0.1:0")?;
        server.connect(FIRST)?;
        server.set_read_timeout(Some(Duration::from_secs(30)))?;
        thread::spawn(move || -> io::Result<()> {
            let mut reply = [0; 4096];
            loop {
                let request = frames::radius(&mut kdc)?;
                remember(&request);
                server.send(&request)?;
                let len = server.recv(&mut reply)?;
                kdc.write_all(&adapt(reply[..len].to_vec()))?;
            }
        });
        Ok(())
    })?;
    Ok(vec![
        udp(Hop::OtpdRadius, FIRST, 11812, hooks)?,
        udp(Hop::OtpdRadius, "127.0.0.1:1822", 11822, hooks)?,
        stream,
    ])
}

fn remember(request: &[u8]) {
    if let Some(authenticator) = request.get(AUTHENTICATOR) {
        lock(&AUTHENTICATORS)[usize::from(request[1])].copy_from_slice(authenticator);
    }
}

/// Makes a reply what FreeRADIUS sent before 3.2.5, if the lab has been asked to.
///
/// FreeRADIUS now always adds a Message-Authenticator, and MIT's library drops any packet with
/// one before 1.22. Without this, no RADIUS login succeeds on Debian's versions.
fn adapt(reply: Vec<u8>) -> Vec<u8> {
    if reply.len() < AUTHENTICATOR.end
        || !fs::read("/etc/keyrig/radius/replies").is_ok_and(|wish| wish == b"plain")
    {
        return reply;
    }
    let mut plain = frames::without_message_authenticator(&reply);
    plain[AUTHENTICATOR].copy_from_slice(&lock(&AUTHENTICATORS)[usize::from(reply[1])]);
    let Some(signature) = md5(&[&plain[..], SECRET].concat()) else {
        return reply;
    };
    plain[AUTHENTICATOR].copy_from_slice(&signature);
    plain
}

fn md5(bytes: &[u8]) -> Option<[u8; 16]> {
    let mut child = Command::new("md5sum")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .ok()?;
    child.stdin.take()?.write_all(bytes).ok()?;
    let hex = String::from_utf8(child.wait_with_output().ok()?.stdout).ok()?;
    Some(u128::from_str_radix(hex.get(..32)?, 16).ok()?.to_be_bytes())
}

/// That of the last request with each identifier.
static AUTHENTICATORS: Mutex<[[u8; 16]; 256]> = Mutex::new([[0; 16]; 256]);

const AUTHENTICATOR: Range<usize> = 4..20;
const SECRET: &[u8] = b"lab-radius-secret";
const FIRST: &str = "127.0.0.1:1812";
