//! hidraw nodes that need no kernel: umockdev's preload library sends us a node's system calls.
//!
//! A FIDO node is a pseudo-terminal, so that `poll` works. Each `open` also connects to a socket of the same
//! name, on which the library forwards `ioctl`, `read` and `write` and lends us the caller's memory.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::symlink;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::pty::{OpenptFlags, openpt, ptsname, unlockpt};
use rustix::termios::{OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr};

use super::sysfs;
use crate::{Insertion, Interface, Key, Tray};

/// The nodes of a tray's keys, which come and go as the keys are plugged and pulled.
pub(super) struct Nodes {
    stop: mpsc::Sender<()>,
    watcher: Option<JoinHandle<()>>,
}

impl Nodes {
    pub fn start(tray: Tray, root: &Path) -> io::Result<Self> {
        sysfs::prepare(root)?;
        let mut hub = Hub {
            tray,
            root: root.into(),
            shown: BTreeMap::new(),
            insertions: 0,
        };
        hub.refresh()?;
        let (stop, stopped) = mpsc::channel();
        let watcher = thread::spawn(move || {
            while stopped.recv_timeout(POLL) == Err(mpsc::RecvTimeoutError::Timeout) {
                // A key that was pulled while being added is put right on the next round.
                let _ = hub.refresh();
            }
        });
        Ok(Self {
            stop,
            watcher: Some(watcher),
        })
    }
}

impl Drop for Nodes {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        let _ = self.watcher.take().map(JoinHandle::join);
    }
}

struct Hub {
    tray: Tray,
    root: PathBuf,
    shown: BTreeMap<Insertion, Shown>,
    insertions: u32,
}

impl Hub {
    fn refresh(&mut self) -> io::Result<()> {
        let plugged = self.tray.plugged().map_err(io::Error::other)?;
        self.shown.retain(|old, _| plugged.contains(old));
        for insertion in plugged.into_iter().filter(|insertion| !insertion.nfc) {
            if !self.shown.contains_key(&insertion) && self.shown.len() < Tray::MAX_SHOWN {
                let shown = self.show(insertion)?;
                self.shown.insert(insertion, shown);
            }
        }
        Ok(())
    }

    fn show(&mut self, insertion: Insertion) -> io::Result<Shown> {
        let connect = || {
            self.tray
                .connect(insertion.serial)
                .map_err(io::Error::other)
        };
        // As the kernel does, this gives a new key the node numbers that another has left.
        let free = |minor: &u32| self.shown.values().all(|shown| shown.first_minor != *minor);
        let first_minor = (0..).step_by(2).find(free).unwrap_or_default();
        let key = connect()?;
        self.insertions += 1;
        let mut shown = Shown {
            device: sysfs::Device::add(&self.root, &key, self.insertions)?,
            first_minor,
            nodes: Vec::new(),
        };
        for (interface, minor) in [Interface::Otp, Interface::Fido]
            .into_iter()
            .zip(first_minor..)
        {
            if key.shows(interface) {
                let node = Node::serve(&self.root, minor, interface, connect()?)?;
                shown.nodes.push(node);
                shown.device.add_node(&key, interface, minor)?;
            }
        }
        Ok(shown)
    }
}

struct Shown {
    device: sysfs::Device,
    first_minor: u32,
    nodes: Vec<Arc<Node>>,
}

impl Drop for Shown {
    fn drop(&mut self) {
        self.nodes.iter().for_each(|node| node.remove());
    }
}

struct Node {
    path: PathBuf,
    socket: PathBuf,
    interface: Interface,
    key: Mutex<Key>,
    queues: Mutex<Queues>,
    gone: AtomicBool,
}

/// The master sides of a node's terminals.
#[derive(Default)]
struct Queues {
    /// The one that the next `open` gets.
    next: Option<File>,
    taken: Vec<File>,
}

impl Node {
    fn serve(root: &Path, minor: u32, interface: Interface, key: Key) -> io::Result<Arc<Self>> {
        let node = Arc::new(Self {
            path: root.join(format!("dev/hidraw{minor}")),
            socket: root.join(format!("ioctl/dev/hidraw{minor}")),
            interface,
            key: Mutex::new(key),
            queues: Mutex::default(),
            gone: AtomicBool::new(false),
        });
        let listener = UnixListener::bind(&node.socket)?;
        node.renew()?;
        let served = node.clone();
        thread::spawn(move || {
            for stream in listener.incoming().map_while(Result::ok) {
                let node = served.clone();
                // With no new terminal, the next program merely shares this one.
                let _ = node.renew();
                thread::spawn(move || node.converse(Caller(stream)));
                if served.is_gone() {
                    break;
                }
            }
        });
        Ok(node)
    }

    /// Puts a new terminal in the node's place. As on a real node, each `open` thus has its own queue.
    fn renew(&self) -> io::Result<()> {
        let mut queues = lock(&self.queues);
        if self.is_gone() {
            return Ok(());
        }
        // Nobody reads the keyboard's node.
        if self.interface == Interface::Otp {
            return match self.path.exists() {
                true => Ok(()),
                false => File::create(&self.path).map(drop),
            };
        }
        let master = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
        unlockpt(&master)?;
        rustix::io::ioctl_fionbio(&master, true)?;
        let mut mode = tcgetattr(&master)?;
        mode.make_raw();
        // No reader wakes for part of a packet.
        mode.special_codes[SpecialCodeIndex::VMIN] = 64;
        tcsetattr(&master, OptionalActions::Now, &mode)?;
        let draft = self.socket.with_extension("new");
        symlink(&*ptsname(&master, [])?.to_string_lossy(), &draft)?;
        fs::rename(&draft, &self.path)?;
        // The last few stay: an `open` may have found one of them and not yet finished, while this
        // catches up with earlier calls.
        let old = queues.taken.len().saturating_sub(3);
        (queues.taken.extract_if(..old, |queue| !is_open(queue))).for_each(drop);
        let last = queues.next.replace(master.into());
        queues.taken.extend(last);
        Ok(())
    }

    fn remove(&self) {
        let mut queues = lock(&self.queues);
        let _ = fs::remove_file(&self.path);
        // The library exits its program on a socket that is there but refuses.
        let aside = self.socket.with_extension("gone");
        let _ = fs::rename(&self.socket, &aside);
        self.gone.store(true, Ordering::SeqCst);
        // The hang-up wakes whoever waits for a packet.
        *queues = Queues::default();
        let _ = UnixStream::connect(&aside);
        let _ = fs::remove_file(aside);
    }

    fn is_gone(&self) -> bool {
        self.gone.load(Ordering::SeqCst)
    }

    fn broadcast(&self, packet: &[u8; 64]) {
        for mut queue in &lock(&self.queues).taken {
            // A queue that is full or has no reader loses the packet, as on a real node.
            let _ = queue.write(packet);
        }
    }

    fn converse(self: Arc<Self>, mut caller: Caller) -> io::Result<()> {
        loop {
            let [call, first, second] = caller.receive()?;
            let result = match call {
                _ if self.is_gone() => Err(Errno::NODEV),
                IOCTL => self.ioctl(&mut caller, first, second)?,
                WRITE => self.write(&caller.peek(first, second.min(MAX_COPY))?),
                READ => {
                    caller.send([RUN, 0, 0])?;
                    match caller.receive()? {
                        _ if self.is_gone() => Err(Errno::NODEV),
                        [_, usize::MAX, errno] => Err(Errno::from_raw_os_error(errno as i32)),
                        [_, count, _] => Ok(count),
                    }
                }
                _ => return Err(ErrorKind::InvalidData.into()),
            };
            caller.send(match result {
                Ok(count) => [DONE, count, 0],
                Err(errno) => [DONE, usize::MAX, errno.raw_os_error() as usize],
            })?;
        }
    }

    fn ioctl(&self, caller: &mut Caller, request: usize, at: usize) -> io::Result<Outcome> {
        let size = (request >> 16) & 0x3fff;
        let descriptor = sysfs::descriptor(self.interface);
        let descriptor_len = (descriptor.len() as u32).to_ne_bytes();
        let otp = self.interface == Interface::Otp;
        let (reply, counted) = match request & 0xffff {
            0x4801 => (descriptor_len.to_vec(), false),
            0x4802 => ([&descriptor_len, descriptor].concat(), false),
            0x4803 => {
                let (vendor, product) = lock(&self.key).usb_ids();
                let ids = [vendor, product].map(u16::to_ne_bytes);
                ([&BUS_USB.to_ne_bytes(), ids.as_flattened()].concat(), false)
            }
            0x4804 => ((lock(&self.key).usb_name() + "\0").into_bytes(), true),
            // The physical place and the unique id.
            0x4805 | 0x4808 => (vec![0], true),
            0x4806 if otp && size == 9 => {
                let report = caller.peek(at, size)?;
                let report = std::array::from_fn(|index| report[index + 1]);
                let written = lock(&self.key).set_feature(&report);
                return Ok(written.map(|()| size).map_err(|_| Errno::NODEV));
            }
            0x4807 if otp => match lock(&self.key).get_feature() {
                Ok(report) => ([&[0], &report[..]].concat(), true),
                Err(_) => return Ok(Err(Errno::NODEV)),
            },
            0x4806 | 0x4807 => return Ok(Err(Errno::PIPE)),
            _ => return Ok(Err(Errno::NOTTY)),
        };
        let reply = &reply[..size.min(reply.len())];
        caller.poke(at, reply)?;
        Ok(Ok(if counted { reply.len() } else { 0 }))
    }

    fn write(self: &Arc<Self>, bytes: &[u8]) -> Outcome {
        let packet = match (self.interface, bytes.last_chunk()) {
            (Interface::Fido, Some(packet)) if bytes.len() <= 65 => packet,
            _ => return Err(Errno::INVAL),
        };
        let mut key = lock(&self.key);
        let pumping = key.has_packets();
        key.write_packet(packet).map_err(|_| Errno::NODEV)?;
        if !pumping && key.has_packets() {
            let node = self.clone();
            thread::spawn(move || node.pump());
        }
        Ok(bytes.len())
    }

    /// Hands out the key's packets until it has no more to come.
    fn pump(&self) {
        loop {
            let mut key = lock(&self.key);
            while let Ok(Some(packet)) = key.read_packet() {
                self.broadcast(&packet);
            }
            if !key.has_packets() || self.is_gone() {
                return;
            }
            drop(key);
            thread::sleep(POLL);
        }
    }
}

/// What a system call returns.
type Outcome = Result<usize, Errno>;

/// The preload library in one program. A message is three native words.
struct Caller(UnixStream);

impl Caller {
    fn receive(&mut self) -> io::Result<[usize; 3]> {
        let mut words = [[0; size_of::<usize>()]; 3];
        self.0.read_exact(words.as_flattened_mut())?;
        Ok(words.map(usize::from_ne_bytes))
    }

    fn send(&mut self, words: [usize; 3]) -> io::Result<()> {
        self.0
            .write_all(words.map(usize::to_ne_bytes).as_flattened())
    }

    fn peek(&mut self, at: usize, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.send([READ_MEMORY, at, len])?;
        self.0.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn poke(&mut self, at: usize, bytes: &[u8]) -> io::Result<()> {
        if !bytes.is_empty() {
            self.send([WRITE_MEMORY, at, bytes.len()])?;
        }
        self.0.write_all(bytes)
    }
}

fn is_open(queue: &File) -> bool {
    let mut status = [PollFd::new(queue, PollFlags::OUT)];
    let _ = poll(&mut status, Some(&Timespec::default()));
    !status[0].revents().contains(PollFlags::HUP)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

const POLL: Duration = Duration::from_millis(20);
const BUS_USB: u32 = 3;
const MAX_COPY: usize = 4096;

// umockdev's messages, the same since 0.16.
const IOCTL: usize = 1;
const DONE: usize = 3;
const RUN: usize = 4;
const READ_MEMORY: usize = 5;
const WRITE_MEMORY: usize = 6;
const READ: usize = 7;
const WRITE: usize = 8;
