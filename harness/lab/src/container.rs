//! The lab's container, and what guarantees its removal.

use std::collections::HashMap;
use std::future::ready;
use std::io::Write;
use std::pin::Pin;
use std::process::{Child, Command, Stdio};

use data_encoding::HEXLOWER;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use keyrig_token::random_bytes;
use testcontainers::bollard::Docker;
use testcontainers::bollard::container::LogOutput;
use testcontainers::bollard::exec::{CreateExecOptions, StartExecResults};
use testcontainers::bollard::models::{ContainerInspectResponse, PortBinding};
use testcontainers::bollard::query_parameters::RemoveContainerOptionsBuilder;
use testcontainers::core::IntoContainerPort;
use testcontainers::core::client::ClientError;
use testcontainers::runners::AsyncRunner;
use testcontainers::{CopyTargetOptions, GenericImage, ImageExt, TestcontainersError};
use tokio::io::AsyncWrite;

use crate::{Error, Image, engine};

pub struct Container {
    pub docker: Docker,
    pub name: String,
    facts: ContainerInspectResponse,
}

impl Container {
    /// The container's name for the lab that a user calls `name`.
    pub fn name_of(name: &str) -> Result<String, Error> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
        match (1..=40).contains(&name.len()) && name.chars().all(allowed) {
            true => Ok(format!("keyrig-lab-{name}")),
            false => Err(Error::BadName { name: name.into() }),
        }
    }

    /// A lab's name that nobody has.
    pub fn fresh_name() -> String {
        format!("run-{}", HEXLOWER.encode(&random_bytes::<6>()))
    }

    /// Starts a container that the engine removes when its agent ends. The agent of an `owned`
    /// one ends when its owner's connection closes, or if no owner comes.
    pub fn start(image: &Image, name: &str, owned: bool) -> Result<Self, Error> {
        let docker = engine::connect()?;
        let (repository, tag) = image
            .tag()
            .rsplit_once(':')
            .unwrap_or((image.tag(), "latest"));
        let request = GenericImage::new(repository, tag)
            .with_exposed_port(LDAP.tcp())
            .with_exposed_port(LDAPS.tcp())
            .with_exposed_port(KERBEROS.tcp())
            .with_container_name(name)
            .with_hostname("ipa.lab.test")
            .with_label(LABEL, image.tag())
            .with_label("keyrig.lab.started-by", std::process::id().to_string())
            .with_cmd(owned.then_some("--owned"))
            .with_host_config_modifier(|host| {
                let loopback = || {
                    Some(vec![PortBinding {
                        host_ip: Some("127.0.0.1".into()),
                        host_port: None,
                    }])
                };
                let ports = [LDAP, LDAPS, KERBEROS].map(|port| (format!("{port}/tcp"), loopback()));
                host.port_bindings = Some(HashMap::from(ports));
                host.publish_all_ports = Some(false);
                host.auto_remove = Some(true);
                host.shm_size = Some(ROOM_FOR_DATA);
                // The realm has no DNS, and its questions must not leave the container.
                host.dns = Some(vec!["127.0.0.1".into()]);
            });
        let request = image.files.iter().fold(request, |request, file| {
            let target = CopyTargetOptions::new(&file.path).with_mode(file.mode);
            request.with_copy_to(target, file.content.clone())
        });
        match engine::wait(request.start()) {
            // Removal is ours: it has to work from any thread, and to leave a named lab running.
            Ok(handle) => std::mem::forget(handle),
            Err(TestcontainersError::Client(ClientError::CreateContainer(error)))
                if engine::status(&error) == Some(409) =>
            {
                return Err(Error::NameTaken { name: name.into() });
            }
            Err(error) => return Err(Error::engine("start the lab")(error)),
        }
        Self::find(docker, name)?.ok_or(Error::Gone)
    }

    /// The lab's container of that name, if there is one.
    pub fn find(docker: Docker, name: &str) -> Result<Option<Self>, Error> {
        match engine::wait(docker.inspect_container(name, None)) {
            Ok(facts) => Ok(Some(Self {
                docker,
                name: name.into(),
                facts,
            })
            .filter(|found| found.image().is_some())),
            Err(error) if engine::status(&error) == Some(404) => Ok(None),
            Err(error) => Err(Error::engine("look for the lab")(error)),
        }
    }

    pub fn image(&self) -> Option<&str> {
        self.facts
            .config
            .as_ref()?
            .labels
            .as_ref()?
            .get(LABEL)
            .map(String::as_str)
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
            .get(&format!("{port}/tcp"))?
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
        let options = CreateExecOptions {
            cmd: Some(argv),
            attach_stdin: Some(true),
            attach_stdout: Some(true),
            attach_stderr: Some(true),
            ..Default::default()
        };
        let started = engine::wait(async {
            let id = self.docker.create_exec(&self.name, options).await?.id;
            let streams = self.docker.start_exec(&id, None).await;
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
        if let Err(error) = engine::wait(self.docker.remove_container(&self.name, Some(options)))
            && !matches!(engine::status(&error), Some(404 | 409))
        {
            return Err(Error::engine("remove the lab")(error));
        }
        crate::lab::poll("its container to go", || {
            Ok(Self::find(self.docker.clone(), &self.name)?
                .is_none()
                .then_some(()))
        })
    }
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
pub struct Janitor(Option<Child>);

impl Janitor {
    pub fn hire(container: &str) -> Self {
        // The engine may still be creating the container when we end, hence the repeats.
        let script = r#"read -r _ || for _ in 1 2 3 4; do docker rm -f "$1" || podman rm -f "$1"; sleep 1; done"#;
        let mut command = Command::new("sh");
        command.args(["-c", script, "janitor", container]);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        // In a group of its own, Ctrl-C does not reach it.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        Self(command.spawn().ok())
    }

    pub fn dismiss(self) {
        let Some(mut child) = self.0 else { return };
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
pub const LDAP: u16 = 389;
pub const LDAPS: u16 = 636;
pub const KERBEROS: u16 = 88;

const LABEL: &str = "keyrig.lab";
