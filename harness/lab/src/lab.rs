//! A running lab: starting, finding and ending it, and running programs in it.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use data_encoding::HEXLOWER;
use futures_util::StreamExt;
use keyrig_agent::{Answer, Program, Request};
use keyrig_token::random_bytes;
use testcontainers::bollard::container::LogOutput;
use tokio::io::AsyncWriteExt;

use crate::container::{self, Attached, Container, Janitor};
use crate::link::Link;
use crate::logs::Pairings;
use crate::{Error, Fault, Health, Image, Output, Recipe, Service, Settings, engine};

/// FreeIPA's directory, KDC and `ipa-otpd`, in a container of their own.
pub struct Lab {
    pub(crate) container: Container,
    pub(crate) link: Link,
    name: String,
    owned: bool,
    settings: Mutex<Settings>,
    pub(crate) pairings: Mutex<Pairings>,
}

impl Lab {
    /// Starts a lab from the stock image, which is built first if the engine lacks it.
    pub fn start() -> Result<Self, Error> {
        Self::start_from(&Image::build(&Recipe::default(), &mut |_| {})?)
    }

    /// Starts a lab that ends when it is dropped, or when this process ends.
    pub fn start_from(image: &Image) -> Result<Self, Error> {
        Self::launch(image, &Container::fresh_name(), true)
    }

    /// Starts a lab that stays until [`Lab::down`], or finds the one that has this name.
    pub fn up(image: &Image, name: &str) -> Result<Self, Error> {
        match Container::find(engine::connect()?, &Container::name_of(name)?)? {
            Some(running) if running.is_running() && running.image() != Some(image.tag()) => {
                Err(Error::Outdated { name: name.into() })
            }
            Some(running) if running.is_running() => Self::join(running, name, false),
            left_over => {
                left_over.map_or(Ok(()), |container| container.remove())?;
                Self::launch(image, name, false)
            }
        }
    }

    /// The running lab of that name. Dropping the value leaves the lab running.
    pub fn find(name: &str) -> Result<Self, Error> {
        let container = Container::find(engine::connect()?, &Container::name_of(name)?)?;
        let running = container
            .filter(Container::is_running)
            .ok_or_else(|| Error::NotUp { name: name.into() })?;
        Self::join(running, name, false)
    }

    /// Removes the lab of that name, and tells whether there was one.
    pub fn down(name: &str) -> Result<bool, Error> {
        match Container::find(engine::connect()?, &Container::name_of(name)?)? {
            Some(container) => container.remove().map(|()| true),
            None => Ok(false),
        }
    }

    /// The name by which [`Lab::find`] and `keyrig-lab --name` know this lab.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The directory's address on the host's loopback, for StartTLS.
    pub fn ldap_uri(&self) -> Result<String, Error> {
        Ok(format!("ldap://localhost:{}", self.port(container::LDAP)?))
    }

    /// The same, for TLS from the first byte.
    pub fn ldaps_uri(&self) -> Result<String, Error> {
        Ok(format!(
            "ldaps://localhost:{}",
            self.port(container::LDAPS)?
        ))
    }

    /// The certificate of the authority behind the lab's servers, as PEM.
    pub fn ca_certificate(&self) -> Result<String, Error> {
        self.read_file("/etc/ipa/ca.crt")
    }

    /// A `krb5.conf` with which programs on the host reach the lab's KDC, and take
    /// `ldap/localhost` for its directory.
    pub fn krb5_conf(&self) -> Result<String, Error> {
        Ok(format!(
            "[libdefaults]\n default_realm = LAB.TEST\n udp_preference_limit = 0\n dns_lookup_kdc = false\n \
             dns_lookup_realm = false\n dns_canonicalize_hostname = false\n qualify_shortname = \"\"\n rdns = false\n\
             [realms]\n LAB.TEST = {{\n  kdc = 127.0.0.1:{}\n }}\n[domain_realm]\n localhost = LAB.TEST\n",
            self.port(container::KERBEROS)?
        ))
    }

    /// Runs a program as root, with a ticket for `admin`. No shell reads `argv`.
    pub fn run(&self, argv: &[&str], stdin: &str) -> Result<Output, Error> {
        self.program(&[&[AS_ADMIN], argv].concat(), &[], stdin)
    }

    /// As [`Lab::run`], with streams in place of strings. Returns the exit status.
    pub fn exec(
        &self,
        argv: &[String],
        mut stdin: impl Read + Send + 'static,
        stdout: &mut dyn Write,
        stderr: &mut dyn Write,
    ) -> Result<i32, Error> {
        let Attached {
            id,
            mut input,
            mut output,
        } = self.container.attach([&[AS_ADMIN.into()], argv].concat())?;
        // Not joined: the program may end while nothing more is typed.
        thread::spawn(move || {
            let mut buffer = [0; 16_384];
            while let Ok(len @ 1..) = stdin.read(&mut buffer) {
                if engine::wait(input.write_all(&buffer[..len])).is_err() {
                    break;
                }
            }
            engine::wait(input.shutdown())
        });
        while let Some(chunk) = engine::wait(output.next()) {
            let sink: &mut dyn Write = if matches!(chunk, LogOutput::StdErr { .. }) {
                stderr
            } else {
                stdout
            };
            if sink
                .write_all(&chunk.into_bytes())
                .and_then(|()| sink.flush())
                .is_err()
            {
                return Ok(BROKEN_PIPE);
            }
        }
        poll("the program's exit status", || {
            let state =
                engine::wait(self.container.docker.inspect_exec(&id)).map_err(|_| Error::Gone)?;
            Ok(state
                .exit_code
                .filter(|_| state.running != Some(true))
                .map(|status| status as i32))
        })
    }

    /// Replaces a file in the lab.
    pub fn write_file(&self, path: &str, text: &str) -> Result<(), Error> {
        self.tell(Request::Write {
            path: path.into(),
            text: text.into(),
        })
    }

    /// The whole lines of a file in the lab; nothing if there is no such file.
    pub fn read_file(&self, path: &str) -> Result<String, Error> {
        self.read_from(path, 0).map(|(text, _)| text)
    }

    /// Starts a service unless it runs, and waits until it serves.
    pub fn start_service(&self, service: Service) -> Result<(), Error> {
        self.tell(Request::Start(service))
    }

    /// Stops a service if it runs.
    pub fn stop_service(&self, service: Service) -> Result<(), Error> {
        self.tell(Request::Stop(service))
    }

    /// Which services run, and which have died without being stopped.
    pub fn health(&self) -> Result<Health, Error> {
        match self.link.ask(Request::Health)? {
            Answer::Health(health) => Ok(health),
            _ => Err(Error::Gone),
        }
    }

    /// The version of each part of the stack, by the part's name.
    pub fn versions(&self) -> Result<BTreeMap<String, String>, Error> {
        let script = r#"sed -n 's/^VERSION = "\(.*\)"/freeipa \1/p' /usr/local/lib/python3*/*-packages/ipapython/version.py
            exec dpkg-query --show --showformat '${source:Package} ${Version}\n' "$@""#;
        let listed = self.checked(
            &[&["sh", "-c", script, "sh"], &PACKAGES[..]].concat(),
            &[],
            "",
        )?;
        let pairs = listed.lines().filter_map(|line| line.split_once(' '));
        Ok(pairs
            .map(|(part, version)| (part.trim_end_matches("-base").into(), version.into()))
            .collect())
    }

    /// Lets the relay take Message-Authenticator out of FreeRADIUS's replies, without which MIT
    /// krb5 before 1.22 drops them. A lab starts with this off.
    pub fn strip_radius_replies(&self, strip: bool) -> Result<(), Error> {
        let replies = if strip { "plain" } else { "untouched" };
        self.write_file("/etc/keyrig/radius/replies", replies)
    }

    /// Arms a fault. Faults on the same hop and direction strike in the order of arming.
    pub fn inject(&self, fault: Fault) -> Result<(), Error> {
        self.tell(Request::Fault(fault))
    }

    /// Disarms all faults, and returns those that never met a message.
    pub fn clear_faults(&self) -> Result<Vec<Fault>, Error> {
        match self.link.ask(Request::ClearFaults)? {
            Answer::Unused(faults) => Ok(faults),
            _ => Err(Error::Gone),
        }
    }

    pub(crate) fn program(
        &self,
        argv: &[&str],
        env: &[(&str, &str)],
        stdin: &str,
    ) -> Result<Output, Error> {
        let program = Program {
            argv: argv.iter().map(|&word| word.into()).collect(),
            env: env
                .iter()
                .map(|&(name, value)| (name.into(), value.into()))
                .collect(),
            stdin: stdin.into(),
        };
        match self.link.ask(Request::Run(program))? {
            Answer::Ran(output) => Ok(output),
            _ => Err(Error::Gone),
        }
    }

    /// Runs a client whose status is its verdict. One that is missing or is killed has given none.
    pub(crate) fn client(
        &self,
        argv: &[&str],
        env: &[(&str, &str)],
        stdin: &str,
    ) -> Result<Output, Error> {
        let output = self.program(argv, env, stdin)?;
        match gave_no_verdict(&output) {
            true => Err(Error::program(argv[0], &output)),
            false => Ok(output),
        }
    }

    /// The standard output of a program that has to succeed.
    pub(crate) fn checked(
        &self,
        argv: &[&str],
        env: &[(&str, &str)],
        stdin: &str,
    ) -> Result<String, Error> {
        let output = self.program(argv, env, stdin)?;
        match output.status {
            0 => Ok(output.stdout),
            _ => Err(Error::program(argv[0], &output)),
        }
    }

    pub(crate) fn read_from(&self, path: &str, offset: u64) -> Result<(String, u64), Error> {
        match self.link.ask(Request::Read {
            path: path.into(),
            offset,
        })? {
            Answer::Read { text, end } => Ok((text, end)),
            _ => Err(Error::Gone),
        }
    }

    pub(crate) fn tell(&self, request: Request) -> Result<(), Error> {
        self.link.ask(request).map(drop)
    }

    pub(crate) fn settings(&self) -> MutexGuard<'_, Settings> {
        self.settings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn launch(image: &Image, name: &str, owned: bool) -> Result<Self, Error> {
        let container_name = Container::name_of(name)?;
        let janitor = Janitor::hire(&container_name);
        let started = Container::start(image, &container_name, owned)
            .and_then(|container| Self::join(container, name, owned))
            .and_then(|lab| lab.renew_armor().map(|()| lab));
        janitor.dismiss();
        // A failed start is cleared away, unless it failed because another has just taken the name.
        if !matches!(started, Ok(_) | Err(Error::NameTaken { .. })) {
            let _ = Self::down(name);
        }
        started
    }

    fn join(container: Container, name: &str, owned: bool) -> Result<Self, Error> {
        let link = Link::open(&container)?;
        let lab = Self {
            container,
            link,
            name: name.into(),
            owned,
            settings: Mutex::default(),
            pairings: Mutex::default(),
        };
        if owned {
            lab.tell(Request::Own)?;
        }
        lab.tell(Request::Ready)?;
        Ok(lab)
    }

    fn port(&self, port: u16) -> Result<u16, Error> {
        self.container.published(port).ok_or(Error::Gone)
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if self.owned {
            // If this fails, the agent still ends the lab as the link closes.
            let _ = self.container.remove();
        }
    }
}

/// Whether a status says that a program could not be run, or that a signal ended it.
pub fn gave_no_verdict(output: &Output) -> bool {
    matches!(output.status, 126 | 127 | 129..=192)
}

/// Asks `check` again and again until it gives a value.
pub(crate) fn poll<T>(
    what: &'static str,
    mut check: impl FnMut() -> Result<Option<T>, Error>,
) -> Result<T, Error> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match check()? {
            Some(value) => return Ok(value),
            None if Instant::now() > deadline => return Err(Error::Waited { what }),
            None => thread::sleep(Duration::from_millis(20)),
        }
    }
}

/// A path in the lab that nothing else has.
pub(crate) fn scratch_path() -> String {
    format!("/tmp/keyrig-{}", HEXLOWER.encode(&random_bytes::<8>()))
}

const PACKAGES: [&str; 7] = [
    "389-ds-base",
    "krb5-kdc",
    "sssd-common",
    "freeradius",
    "libfido2-1",
    "openssh-server",
    "openvpn",
];
const AS_ADMIN: &str = "/usr/lib/keyrig/as-admin";
const PATIENCE: Duration = Duration::from_secs(60);
/// The status that a shell shows for a program whose reader went away.
const BROKEN_PIPE: i32 = 141;
