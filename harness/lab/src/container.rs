//! The lab's container, and what guarantees its removal.

use std::collections::HashMap;
use std::future::ready;
use std::io::Write;
use std::pin::Pin;
use std::process::{Child, Command, Stdio};

use bollard::Docker;
use bollard::container::LogOutput;
use bollard::exec::{CreateExecOptions, StartExecOptions, StartExecResults};
use bollard::models::{
    ContainerCreateBody, ContainerInspectResponse, HostConfig, PortBinding, ResourcesUlimits,
};
use bollard::query_parameters::{CreateContainerOptionsBuilder, RemoveContainerOptionsBuilder};
use data_encoding::HEXLOWER;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use keyrig_agent::port;
use keyrig_engine as engine;
use keyrig_token::random_bytes;
use sha2::{Digest, Sha256};
use tokio::io::AsyncWrite;

use crate::{Error, HOST, Image, overlay};

pub struct Container {
    pub docker: Docker,
    /// A name may pass to another container at any time; this cannot.
    pub id: String,
    facts: ContainerInspectResponse,
}

/// Whether the servers can be reached from the host's loopback.
#[derive(Clone, Copy, PartialEq)]
pub enum Ports {
    Published,
    Unpublished,
}

impl Container {
    /// The container's name for the lab that a user calls `name`.
    pub fn name_of(name: &str) -> Result<String, Error> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
        let own = name.strip_suffix(REPLICA).unwrap_or(name);
        match (1..=40).contains(&own.len()) && name.chars().all(allowed) {
            true => Ok(format!("keyrig-lab-{name}")),
            false => Err(Error::BadName { name: name.into() }),
        }
    }

    /// A lab's name that nobody has.
    pub fn fresh_name() -> String {
        format!("run-{}", HEXLOWER.encode(&random_bytes::<6>()))
    }

    /// Starts a container that the engine removes when its agent ends. That ends when its owner's
    /// connection closes, or if no owner comes. The paths are for [`overlay::check`].
    pub fn start(
        image: &Image,
        name: &str,
        ports: Ports,
        janitor: &Janitor,
    ) -> Result<(Self, Vec<String>), Error> {
        let docker = engine::connect()?;
        let files = overlay::archive(image).map_err(Error::engine("take the lab's files"))?;
        let labels = [
            (LABEL, image.tag().into()),
            (STOCK, image.is_stock().to_string()),
            (FILES, digest(&files)),
            (PROTOCOL, keyrig_agent::PROTOCOL.into()),
            (LAUNCH, janitor.launch.clone()),
            ("keyrig.lab.started-by", std::process::id().to_string()),
        ];
        let body = ContainerCreateBody {
            image: Some(image.tag().into()),
            hostname: Some(HOST.into()),
            cmd: Some(vec!["--owned".into()]),
            labels: Some(labels.map(|(name, value)| (name.into(), value)).into()),
            exposed_ports: Some(published().collect()),
            host_config: Some(host_config(image, ports)),
            ..Default::default()
        };
        let options = CreateContainerOptionsBuilder::new().name(name).build();
        let id = match engine::wait(docker.create_container(Some(options), body)) {
            Err(error) if engine::status(&error) == Some(409) => {
                return Err(Error::NameTaken { name: name.into() });
            }
            created => created.map_err(Error::engine("start the lab"))?.id,
        };
        let started = overlay::lay(&docker, &id, image, files).and_then(|suspects| {
            let started = engine::wait(docker.start_container(&id, None));
            started
                .map_err(Error::engine("start the lab"))
                .map(|()| suspects)
        });
        let container = Self::find(docker, &id)?.ok_or(Error::Gone);
        if let (Ok(container), Err(_)) = (&container, &started) {
            container.remove()?;
        }
        started.and_then(|suspects| Ok((container?, suspects)))
    }

    pub fn ports(&self) -> Ports {
        let config = self.facts.host_config.as_ref();
        match config.and_then(|config| config.port_bindings.as_ref()) {
            Some(bindings) if !bindings.is_empty() => Ports::Published,
            _ => Ports::Unpublished,
        }
    }

    /// Whether `image` is known to start with another program than the lab's.
    pub fn has_own_entrypoint(image: &Image) -> bool {
        let entrypoint = || {
            let docker = engine::connect().ok()?;
            let facts = engine::wait(docker.inspect_image(image.tag())).ok()?;
            Some(facts.config?.entrypoint.unwrap_or_default())
        };
        entrypoint().is_some_and(|words| !words.contains(&"/usr/lib/keyrig/start".into()))
    }

    /// The lab's container of that name or id, if there is one.
    pub fn find(docker: Docker, name: &str) -> Result<Option<Self>, Error> {
        match engine::wait(docker.inspect_container(name, None)) {
            Ok(facts) => Ok(Some(Self {
                docker,
                id: facts.id.clone().unwrap_or_default(),
                facts,
            })
            .filter(|found| found.label(LABEL).is_some())),
            Err(error) if engine::status(&error) == Some(404) => Ok(None),
            Err(error) => Err(Error::engine("look for the lab")(error)),
        }
    }

    /// The image that it was started from, without the files that were laid over it.
    pub fn image(&self) -> Result<Image, Error> {
        let tag = self.label(LABEL).unwrap_or_default();
        let id = self.facts.image.as_deref().unwrap_or(tag);
        let image = Image::existing(if self.has_tag(tag) { tag } else { id })?;
        Ok(match self.label(STOCK) {
            Some("true") => image,
            _ => image.custom(),
        })
    }

    /// What the engine calls its image.
    pub fn image_id(&self) -> &str {
        self.facts.image.as_deref().unwrap_or(&self.id)
    }

    /// Whether starting `image` would give the same container.
    pub fn is_of(&self, image: &Image) -> bool {
        let files = overlay::archive(image).map(|files| digest(&files));
        self.has_tag(image.tag()) && self.label(FILES) == files.ok().as_deref()
    }

    /// Whether its agent speaks this version's protocol.
    pub fn is_understood(&self) -> bool {
        self.label(PROTOCOL) == Some(keyrig_agent::PROTOCOL)
    }

    fn has_tag(&self, tag: &str) -> bool {
        engine::wait(self.docker.inspect_image(tag)).is_ok_and(|image| image.id == self.facts.image)
    }

    fn label(&self, name: &str) -> Option<&str> {
        let labels = self.facts.config.as_ref()?.labels.as_ref()?;
        labels.get(name).map(String::as_str)
    }

    pub fn is_running(&self) -> bool {
        self.facts
            .state
            .as_ref()
            .and_then(|state| state.running)
            .unwrap_or(false)
    }

    /// The port on the host's loopback that leads to `port`.
    pub fn published(&self, port: u16) -> Option<u16> {
        let ports = self.facts.network_settings.as_ref()?.ports.as_ref()?;
        ports
            .get(&with_protocol(port))?
            .as_ref()?
            .first()?
            .host_port
            .as_ref()?
            .parse()
            .ok()
    }

    /// The address at which other containers reach this one.
    pub fn address(&self) -> Option<&str> {
        self.facts
            .network_settings
            .as_ref()?
            .networks
            .as_ref()?
            .values()
            .next()?
            .ip_address
            .as_deref()
    }

    /// Starts a program with all three streams attached.
    pub fn attach(&self, argv: Vec<String>) -> Result<Attached, Error> {
        self.attach_to(argv, None)
    }

    /// The same, in a terminal of this kind if there is one.
    pub fn attach_to(&self, argv: Vec<String>, terminal: Option<&str>) -> Result<Attached, Error> {
        let options = CreateExecOptions {
            tty: Some(terminal.is_some()),
            env: terminal.map(|kind| vec![format!("TERM={kind}")]),
            cmd: Some(argv),
            attach_stdin: Some(true),
            attach_stdout: Some(true),
            attach_stderr: Some(true),
            ..Default::default()
        };
        let started = engine::wait(async {
            let id = self.docker.create_exec(&self.id, options).await?.id;
            let options = StartExecOptions {
                tty: terminal.is_some(),
                ..Default::default()
            };
            let streams = self.docker.start_exec(&id, Some(options)).await;
            streams.map(|streams| (id, streams))
        });
        match started.map_err(Error::engine("run a program in the lab"))? {
            (id, StartExecResults::Attached { output, input }) => Ok(Attached {
                id,
                input,
                output: (output.scan((), |(), chunk| ready(chunk.ok()))).boxed(),
            }),
            (_, StartExecResults::Detached) => Err(Error::Gone),
        }
    }

    /// Removes the container, and waits until it is gone.
    pub fn remove(&self) -> Result<(), Error> {
        let options = RemoveContainerOptionsBuilder::new()
            .force(true)
            .v(true)
            .build();
        if let Err(error) = engine::wait(self.docker.remove_container(&self.id, Some(options)))
            && !matches!(engine::status(&error), Some(404 | 409))
        {
            return Err(Error::engine("remove the lab")(error));
        }
        crate::wait::poll("its container to go", || {
            Ok(Self::find(self.docker.clone(), &self.id)?
                .is_none()
                .then_some(()))
        })
    }
}

fn host_config(image: &Image, ports: Ports) -> HostConfig {
    let loopback = PortBinding {
        host_ip: Some("127.0.0.1".into()),
        host_port: None,
    };
    let bindings = published().map(|port| (port, Some(vec![loopback.clone()])));
    let debugs = image.has_debug_tools();
    let core_files = ResourcesUlimits {
        name: Some("core".into()),
        soft: Some(-i64::from(debugs)),
        hard: Some(-i64::from(debugs)),
    };
    HostConfig {
        port_bindings: (ports == Ports::Published).then(|| HashMap::from_iter(bindings)),
        auto_remove: Some(true),
        shm_size: Some(ROOM_FOR_DATA),
        // The realm has no DNS, and its questions must not leave the container.
        dns: Some(vec!["127.0.0.1".into()]),
        cap_add: debugs.then(|| vec!["SYS_PTRACE".into()]),
        ulimits: Some(vec![core_files]),
        ..Default::default()
    }
}

fn published() -> impl Iterator<Item = String> {
    let ports = [
        port::LDAP,
        port::LDAPS,
        port::KERBEROS,
        port::HTTPS,
        port::GATEWAY,
    ];
    ports.into_iter().map(with_protocol)
}

fn with_protocol(port: u16) -> String {
    format!(
        "{port}/{}",
        if port == port::GATEWAY { "udp" } else { "tcp" }
    )
}

fn digest(bytes: &[u8]) -> String {
    HEXLOWER.encode(&Sha256::digest(bytes)[..8])
}

/// A program that runs in the container.
pub struct Attached {
    /// What the engine calls this execution.
    pub id: String,
    pub input: Input,
    /// Ends with the program, or with the connection.
    pub output: BoxStream<'static, LogOutput>,
}

pub type Input = Pin<Box<dyn AsyncWrite + Send>>;

/// A process that removes a container if we end before [`Janitor::dismiss`].
///
/// Until a container runs, its agent cannot notice that we are gone.
pub struct Janitor {
    child: Option<Child>,
    /// The label of its container. By the name it could take a later one.
    launch: String,
}

impl Janitor {
    pub fn hire() -> Self {
        let launch = HEXLOWER.encode(&random_bytes::<8>());
        // The engine may still be creating the container when we end, hence the repeats.
        let script = r#"read -r _ || for _ in 1 2 3 4; do
            for engine in docker podman; do $engine rm -f $($engine ps -aq --filter "label=$1") && break; done
            sleep 1
        done"#;
        let mut command = Command::new("sh");
        command.args(["-c", script, "janitor", &format!("{LAUNCH}={launch}")]);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        // In a group of its own, Ctrl-C does not reach it.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        Self {
            child: command.spawn().ok(),
            launch,
        }
    }

    pub fn dismiss(self) {
        let Some(mut child) = self.child else { return };
        if child
            .stdin
            .take()
            .is_some_and(|mut stdin| stdin.write_all(b"\n").is_ok())
        {
            let _ = child.wait();
        }
    }
}

/// The most that the databases and logs, which are in memory, may grow to.
const ROOM_FOR_DATA: i64 = 4 << 30;
/// What the name of a lab's replica ends in.
pub const REPLICA: &str = ".replica";

const LABEL: &str = "keyrig.lab";
const STOCK: &str = "keyrig.lab.stock";
const FILES: &str = "keyrig.lab.files";
const PROTOCOL: &str = "keyrig.lab.protocol";
const LAUNCH: &str = "keyrig.lab.launch";
