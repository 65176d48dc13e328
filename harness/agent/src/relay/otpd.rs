//! The hops on either side of `ipa-otpd`, which is started for each connection as systemd does it.

use std::collections::HashSet;
use std::fs;
use std::io::{self, Write};
use std::net::{Shutdown, UdpSocket};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread;

use keyrig_agent::{Hop, Message};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::Pid;

use super::{frames, pass, traffic};
use crate::listen::Listening;
use crate::{journal, lock};

/// The directory's LDAPI socket.
pub const DIRECTORY: &str = "/run/slapd-LAB-TEST.socket";

/// Listens for the KDC, for RADIUS clients on loopback, and for `ipa-otpd`'s LDAP connections.
pub fn listen() -> io::Result<Vec<Listening>> {
    CRASHED.store(false, Ordering::SeqCst);
    Ok(vec![
        Listening::new(bind("/run/krb5kdc/DEFAULT.socket")?, |listener| {
            from_kdc(listener.accept()?.0)
        })?,
        Listening::new(UdpSocket::bind("127.0.0.1:1645")?, from_udp)?,
        Listening::new(bind("/run/otpd-directory.socket")?, |listener| {
            to_directory(listener.accept()?.0)
        })?,
    ])
}

/// Closes every connection, which ends the `ipa-otpd` processes.
pub fn hang_up() {
    lock(&OPEN)
        .drain(..)
        .filter_map(|link| link.upgrade())
        .for_each(|link| link.cut());
}

/// Whether a signal has ended an `ipa-otpd` that owed a reply, since [`listen`].
pub fn has_crashed() -> bool {
    CRASHED.load(Ordering::SeqCst)
}

/// Listens on `path`, replacing a socket left there.
pub fn bind(path: &str) -> io::Result<UnixListener> {
    let _ = fs::remove_file(path);
    UnixListener::bind(path)
}

/// Two streams that are joined by a relay.
struct Link {
    client: UnixStream,
    server: UnixStream,
    is_cut: AtomicBool,
}

impl Link {
    fn new(client: UnixStream, server: UnixStream) -> Arc<Self> {
        let link = Arc::new(Self {
            client,
            server,
            is_cut: AtomicBool::new(false),
        });
        let mut open = lock(&OPEN);
        open.retain(|link| link.strong_count() > 0);
        open.push(Arc::downgrade(&link));
        link
    }

    /// Calls `each` on a thread with every message in one direction, until either side closes.
    /// `closed` is then told whether the sender was the first to do so.
    fn pump(
        self: &Arc<Self>,
        message: Message,
        frame: fn(&mut UnixStream) -> io::Result<Vec<u8>>,
        each: impl Fn(&Arc<Self>, Vec<u8>) + Send + 'static,
        closed: impl FnOnce(bool) + Send + 'static,
    ) -> io::Result<()> {
        let mut from = match message {
            Message::Request => self.client.try_clone()?,
            Message::Reply => self.server.try_clone()?,
        };
        let link = Arc::clone(self);
        thread::spawn(move || {
            while let Ok(bytes) = frame(&mut from) {
                each(&link, bytes);
            }
            let is_first = !link.is_cut.load(Ordering::SeqCst);
            link.cut();
            closed(is_first);
        });
        Ok(())
    }

    fn send(&self, message: Message, bytes: &[u8]) {
        let mut to = match message {
            Message::Request => &self.server,
            Message::Reply => &self.client,
        };
        let _ = to.write_all(bytes);
    }

    /// Sends `bytes` past the faults of `hop`, and calls `before` ahead of each delivery.
    fn pass(
        self: &Arc<Self>,
        hop: Hop,
        message: Message,
        bytes: Vec<u8>,
        before: impl Fn() + Send + 'static,
    ) {
        let link = Arc::clone(self);
        let deliver = move |bytes: &[u8]| {
            before();
            link.send(message, bytes);
        };
        pass((hop, message), bytes, deliver, || self.cut());
    }

    fn cut(&self) {
        self.is_cut.store(true, Ordering::SeqCst);
        for stream in [&self.client, &self.server] {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}

fn from_kdc(kdc: UnixStream) -> io::Result<()> {
    let pid = Pid::from_raw(getsockopt(&kdc, PeerCredentials)?.pid());
    let (otpd, mut child) = spawn()?;
    journal::note(&format!("ipa-otpd {} serves KDC worker {pid}", child.id()));
    let link = Link::new(kdc, otpd);
    let worker = Arc::new(traffic::Worker::new(pid));

    let (asking, ending) = (Arc::clone(&worker), Arc::clone(&worker));
    let request = move |link: &Arc<Link>, request| {
        asking.waits();
        let worker = Arc::clone(&asking);
        link.pass(Hop::KdcOtpd, Message::Request, request, move || {
            worker.otpd_asked()
        });
    };
    let reply = move |link: &Arc<Link>, reply| {
        let _passing = traffic::UnderWay::new();
        worker.otpd_replied();
        let worker = Arc::clone(&worker);
        link.pass(Hop::KdcOtpd, Message::Reply, reply, move || {
            worker.is_answered()
        });
    };
    // An idle one does not count: after a passkey's challenge, 4.12 aborts as it exits.
    let closed = move |is_first| reap(&mut child, is_first && ending.is_owed());
    link.pump(Message::Request, frames::radius, request, |_| {})?;
    link.pump(Message::Reply, frames::radius, reply, closed)
}

/// Gives one datagram to an `ipa-otpd` of its own, and returns the reply. A real `ipa-otpd` has no
/// such port, and takes no Message-Authenticator, which `radclient` adds unless told not to.
fn from_udp(socket: &UdpSocket) -> io::Result<()> {
    let mut request = [0; 4096];
    let (len, client) = socket.recv_from(&mut request)?;
    let (mut otpd, mut child) = spawn()?;
    otpd.write_all(&frames::without_message_authenticator(&request[..len]))?;
    let socket = socket.try_clone()?;
    thread::spawn(move || {
        let sent = frames::radius(&mut otpd).and_then(|reply| socket.send_to(&reply, client));
        drop(otpd);
        reap(&mut child, sent.is_err());
    });
    Ok(())
}

fn reap(otpd: &mut Child, owes_reply: bool) {
    let signal = otpd.wait().ok().and_then(|status| status.signal());
    if let Some(signal) = signal.filter(|_| owes_reply) {
        CRASHED.store(true, Ordering::SeqCst);
        journal::note(&format!("ipa-otpd {} died of signal {signal}", otpd.id()));
    }
}

fn to_directory(otpd: UnixStream) -> io::Result<()> {
    let Ok(directory) = UnixStream::connect(DIRECTORY) else {
        return Ok(());
    };
    let link = Link::new(otpd, directory);
    let binds = Arc::new(Mutex::new(HashSet::new()));

    let asked = Arc::clone(&binds);
    let request = move |link: &Arc<Link>, request: Vec<u8>| {
        if !frames::is_user_bind(&request) {
            return link.send(Message::Request, &request);
        }
        lock(&asked).extend(frames::ldap_id(&request).map(<[u8]>::to_vec));
        link.pass(Hop::OtpdDirectory, Message::Request, request, || {});
    };
    let reply = move |link: &Arc<Link>, reply: Vec<u8>| {
        if !frames::ldap_id(&reply).is_some_and(|id| lock(&binds).remove(id)) {
            return link.send(Message::Reply, &reply);
        }
        link.pass(Hop::OtpdDirectory, Message::Reply, reply, || {});
    };
    link.pump(Message::Request, frames::ldap, request, |_| {})?;
    link.pump(Message::Reply, frames::ldap, reply, |_| {})
}

fn spawn() -> io::Result<(UnixStream, Child)> {
    let (ours, theirs) = UnixStream::pair()?;
    let mut command = Command::new("/usr/lib/ipa/ipa-otpd");
    command
        .arg("ldapi://%2Frun%2Fotpd-directory.socket")
        .env("LC_ALL", "C.UTF-8");
    command
        .stdin(OwnedFd::from(theirs.try_clone()?))
        .stdout(OwnedFd::from(theirs));
    Ok((ours, journal::spawn("ipa-otpd", &mut command)?))
}

static CRASHED: AtomicBool = AtomicBool::new(false);
static OPEN: Mutex<Vec<Weak<Link>>> = Mutex::new(Vec::new());
