//! The hop to FreeRADIUS: two UDP ports, and a stream socket for a plain MIT KDC.

use std::io::{self, Write};
use std::net::UdpSocket;
use std::thread;
use std::time::Duration;

use keyrig_agent::Hop;

use super::{Hooks, frames, otpd, udp};
use crate::listen::Listening;

/// Listens in front of both of FreeRADIUS's servers.
pub fn listen() -> io::Result<Vec<Listening>> {
    let hooks = Hooks {
        request: |_, send| send(),
        reply: || {},
    };
    let stream = Listening::new(otpd::bind("/run/krb5kdc/radius.socket")?, |listener| {
        let mut kdc = listener.accept()?.0;
        let server = UdpSocket::bind("127.0.0.1:0")?;
        server.connect(FIRST)?;
        server.set_read_timeout(Some(Duration::from_secs(30)))?;
        thread::spawn(move || -> io::Result<()> {
            let mut reply = [0; 4096];
            loop {
                server.send(&frames::radius(&mut kdc)?)?;
                let len = server.recv(&mut reply)?;
                kdc.write_all(&reply[..len])?;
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

const FIRST: &str = "127.0.0.1:1812";
