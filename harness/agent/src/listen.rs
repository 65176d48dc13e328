//! A listening socket that is served on a thread until it is dropped.

use std::io;
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::thread::{self, JoinHandle};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// The thread that serves a socket. Dropping it closes the socket.
pub struct Listening {
    stop: UnixStream,
    thread: Option<JoinHandle<()>>,
}

impl Listening {
    /// Calls `take` whenever `socket` has a connection or a datagram waiting.
    pub fn new<S: AsFd + Send + 'static>(
        socket: S,
        mut take: impl FnMut(&S) -> io::Result<()> + Send + 'static,
    ) -> io::Result<Self> {
        let (stop, stopped) = UnixStream::pair()?;
        let thread = thread::spawn(move || {
            loop {
                let mut fds =
                    [stopped.as_fd(), socket.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
                let _ = poll(&mut fds, PollTimeout::NONE);
                match fds.map(|fd| fd.any().unwrap_or(true)) {
                    [true, _] => return,
                    [_, true] => {
                        if let Err(error) = take(&socket) {
                            crate::journal::note(&format!("a relay failed: {error}"));
                        }
                    }
                    _ => {}
                }
            }
        });
        Ok(Self {
            stop,
            thread: Some(thread),
        })
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        let _ = self.stop.shutdown(Shutdown::Both);
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
