//! pcscd's socket, with some of its readers left out.
//!
//! vpcd gives every reader two slots, and ykman counts a key for each slot with a YubiKey's name,
//! empty or not. pcscd tells clients of its readers in a table, where an empty name is an unused row.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;

/// Passes each connection at `front` on to `daemon`, without the readers named in `hidden`.
pub(super) fn start(front: &Path, daemon: PathBuf, hidden: Vec<String>) -> io::Result<()> {
    let listener = UnixListener::bind(front)?;
    let hidden = Arc::new(hidden);
    thread::spawn(move || {
        for client in listener.incoming().filter_map(Result::ok) {
            let (daemon, hidden) = (daemon.clone(), hidden.clone());
            thread::spawn(move || converse(&client, &UnixStream::connect(daemon)?, &hidden));
        }
    });
    Ok(())
}

fn converse(client: &UnixStream, daemon: &UnixStream, hidden: &[String]) -> io::Result<()> {
    thread::scope(|scope| {
        scope.spawn(|| pass(client, daemon, &[]));
        pass(daemon, client, hidden)
    })
}

/// Copies until either side hangs up. pcscd sends its table in one write, which one read takes.
fn pass(mut from: &UnixStream, mut to: &UnixStream, hidden: &[String]) -> io::Result<()> {
    let mut buffer = [0; 16 << 10];
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        let bytes = &mut buffer[..len];
        for name in hidden.iter().map(String::as_bytes) {
            if let Some(at) = bytes.windows(name.len()).position(|part| part == name) {
                bytes[at..][..name.len()].fill(0);
            }
        }
        if to.write_all(bytes).is_err() {
            break;
        }
    }
    to.shutdown(Shutdown::Both)
}
