//! A private pcscd, whose vpcd readers hold the tray's keys.
//!
//! vpcd gives every reader two slots of one name. So keys of one name share readers.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use rustix::mount::{MountFlags, mount, mount_bind};
use rustix::net::{AddressFamily, SocketType, sockopt};

use super::relay::{self, Seat};
use super::{library, program, set_up};
use crate::{Error, Insertion, Interface, Tray};

/// The socket for clients, under the work directory.
pub(super) const SOCKET: &str = "pcscd.comm";
const DAEMON_SOCKET: &str = "pcsc/pcscd/pcscd.comm";
pub(super) const READY: &str = "ready";

/// pcscd and its vpcd driver.
pub(super) fn requirements() -> Result<(PathBuf, PathBuf), Error> {
    let driver = library("pcsc/drivers/serial/libifdvpcd.so", "vsmartcard-vpcd")?;
    Ok((program("pcscd", "pcscd")?, driver))
}

/// Prints [`READY`] or why not, then serves until stdin closes.
pub(super) fn serve(tray: &Tray, work: &Path) -> Result<(), Error> {
    let line = match start(tray, work) {
        Ok(()) => READY.into(),
        Err(Error::SetUp { detail }) => detail,
        Err(error) => error.to_string(),
    };
    writeln!(io::stdout(), "{line}").map_err(set_up)?;
    io::copy(&mut io::stdin(), &mut io::sink()).map_err(set_up)?;
    Ok(())
}

fn start(tray: &Tray, work: &Path) -> Result<(), Error> {
    let (pcscd, driver) = requirements()?;
    isolate(work).map_err(|error| set_up(format!("cannot isolate pcscd: {error}")))?;
    let (mut config, mut cards, mut seats) = (String::new(), Vec::new(), Vec::new());
    for ((name, slots), port) in readers(tray)?.into_iter().zip((FIRST_PORT..).step_by(2)) {
        // vpcd keeps its slots in globals, so each reader needs a copy of its own. pcscd
        // numbers readers only within one driver, so each needs a name of its own too.
        let copy = work.join(format!("drivers/{port}.so"));
        fs::copy(&driver, &copy).map_err(set_up)?;
        let _ = writeln!(
            config,
            "FRIENDLYNAME \"{name} [{port}]\"\nDEVICENAME /dev/null:{port:#X}\n\
             LIBPATH {}\nCHANNELID {port:#X}\n",
            copy.display()
        );
        let pair = [0, 1].map(|slot| Seat::new(format!("{name} [{port}] 00 0{slot}")));
        // An NFC reader stays when its key is lifted.
        let lasting = slots.iter().filter(|home| home.nfc).count();
        seats.extend_from_slice(&pair[lasting..]);
        for ((home, seat), port) in slots.into_iter().zip(pair).zip(port..) {
            let (tray, seated) = (tray.clone(), Arc::new(AtomicBool::new(false)));
            cards.push(seated.clone());
            thread::spawn(move || {
                loop {
                    // Hanging up is how a card leaves its reader.
                    let _ = converse(&tray, home, port, (&seat, &seated));
                    seat.set(None);
                    thread::sleep(Duration::from_millis(20));
                }
            });
        }
    }
    let (readers, log) = (work.join("readers"), work.join("pcscd.log"));
    fs::create_dir(&readers).map_err(set_up)?;
    fs::write(readers.join("tray"), config).map_err(set_up)?;

    let help = Command::new(&pcscd)
        .arg("--help")
        .output()
        .map_err(set_up)?;
    let has_polkit = String::from_utf8_lossy(&help.stdout).contains("--disable-polkit");
    let output = File::create(&log).map_err(set_up)?;
    let mut daemon = Command::new(&pcscd)
        .args([
            "--foreground".as_ref(),
            "--config".as_ref(),
            readers.as_os_str(),
        ])
        .args(has_polkit.then_some("--disable-polkit"))
        .stdin(Stdio::null())
        .stderr(output.try_clone().map_err(set_up)?)
        .stdout(output)
        .spawn()
        .map_err(set_up)?;
    let all_seated = || cards.iter().all(|seated| seated.load(Ordering::Relaxed));
    let deadline = Instant::now() + Duration::from_secs(60);
    while !all_seated() || UnixStream::connect(work.join(DAEMON_SOCKET)).is_err() {
        if daemon.try_wait().map_err(set_up)?.is_some() || Instant::now() > deadline {
            let said = fs::read_to_string(&log).unwrap_or_default();
            let last = said.lines().last().unwrap_or("it gave no reason");
            return Err(set_up(format!("pcscd did not start: {last}")));
        }
        thread::sleep(Duration::from_millis(2));
    }
    relay::start(&work.join(SOCKET), work.join(DAEMON_SOCKET), seats).map_err(set_up)
}

/// Gives pcscd its own /run, no real USB device, and a loopback that is up.
fn isolate(work: &Path) -> io::Result<()> {
    for (own, real) in [("pcsc", "/run"), ("no-usb", "/dev/bus/usb")] {
        fs::create_dir(work.join(own))?;
        if Path::new(real).is_dir() {
            mount_bind(work.join(own), real)?;
        }
    }
    // The work directory itself may forbid running what is in it.
    fs::create_dir(work.join("drivers"))?;
    mount(
        "tmpfs",
        work.join("drivers"),
        "tmpfs",
        MountFlags::empty(),
        None,
    )?;
    // RTM_NEWLINK, as a request: set IFF_UP on interface 1. The kernel acts before `write` returns.
    let mut request = Vec::new();
    request.extend(32u32.to_ne_bytes());
    request.extend([16u16, 1].map(u16::to_ne_bytes).as_flattened());
    request.extend([0u32, 0, 0, 1, 1, 1].map(u32::to_ne_bytes).as_flattened());
    let route = rustix::net::socket(AddressFamily::NETLINK, SocketType::RAW, None)?;
    rustix::io::write(route, &request)?;
    Ok(())
}

/// Each reader's name, and the keys in its slots.
fn readers(tray: &Tray) -> Result<Vec<(String, Vec<Insertion>)>, Error> {
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    for insertion in tray.plugged()? {
        let key = tray.connect(insertion.serial)?;
        let name = match insertion.nfc {
            true => "Emulated NFC reader".into(),
            false => format!("Yubico {}", key.usb_name()),
        };
        if key.shows(Interface::Ccid) {
            by_name.entry(name).or_default().push(insertion);
        }
    }
    let mut readers = Vec::new();
    for (name, keys) in by_name {
        readers.extend(keys.chunks(2).map(|pair| (name.clone(), pair.to_vec())));
    }
    readers.truncate(MAX_READERS);
    Ok(readers)
}

/// vpcd's protocol: a two-byte length before each message, and one-byte messages for control.
///
/// `seated` is set once pcscd knows of the card, or once the key has left.
fn converse(
    tray: &Tray,
    home: Insertion,
    port: u16,
    (seat, seated): (&Seat, &AtomicBool),
) -> io::Result<()> {
    let settle = || seated.store(true, Ordering::Relaxed);
    let connect = || {
        let key = tray.connect(home.serial).ok();
        key.filter(|key| key.insertion().nfc == home.nfc)
            .ok_or_else(|| {
                settle();
                io::Error::from(io::ErrorKind::NotFound)
            })
    };
    let mut key = connect()?;
    let insertion = key.insertion();
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_nodelay(true)?;
    // pcscd asks for the ATR to find a card, and again as it powers it up. Only its next poll proves
    // that clients have been told; those of a USB key are patient anyway.
    let mut unasked: u8 = if home.nfc { 3 } else { 2 };
    loop {
        let mut len = [0; 2];
        stream.read_exact(&mut len)?;
        // vpcd sends length and body apart, and would otherwise wait 40 ms for this.
        sockopt::set_tcp_quickack(&stream, true)?;
        let mut message = vec![0; u16::from_be_bytes(len).into()];
        stream.read_exact(&mut message)?;
        let reply = match message[..] {
            [control] => {
                let now = connect()?;
                if now.insertion() != insertion {
                    return Ok(());
                }
                if control != GET_ATR {
                    key = now;
                    if control == POWER_OFF {
                        key.power_cycle().map_err(io::Error::other)?;
                    }
                    continue;
                }
                unasked = unasked.saturating_sub(1);
                if unasked == 0 {
                    seat.set(Some(insertion.id));
                    settle();
                }
                Vec::from(if home.nfc { NFC_ATR } else { USB_ATR })
            }
            _ => key.transmit(&message).map_err(io::Error::other)?,
        };
        stream.write_all(&[&(reply.len() as u16).to_be_bytes(), &reply[..]].concat())?;
    }
}

const FIRST_PORT: u16 = 35963;
/// pcscd has room for 16 slots.
const MAX_READERS: usize = 8;
const POWER_OFF: u8 = 0;
const GET_ATR: u8 = 4;
const USB_ATR: &[u8] = b"\x3b\xfd\x13\x00\x00\x81\x31\xfe\x15\x80\x73\xc0\x21\xc0\x57YubiKey\x40";
const NFC_ATR: &[u8] = b"\x3b\x8d\x80\x01\x80\x73\xc0\x21\xc0\x57YubiKey\xf9";
