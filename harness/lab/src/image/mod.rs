//! The lab's image: named after a hash of its inputs, and built once.

mod base;
mod inputs;

use std::collections::{HashMap, VecDeque};
use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use futures_util::StreamExt;
use testcontainers::bollard::query_parameters::BuildImageOptionsBuilder;
use testcontainers::bollard::{self, Docker, body_full};

use self::inputs::Inputs;
use crate::{Error, engine};

/// An image that the engine has, ready to start labs from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Image {
    tag: String,
    pub(crate) files: Vec<Overlay>,
}

/// A file that a lab gets before it starts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Overlay {
    pub path: String,
    pub content: Vec<u8>,
    pub mode: u32,
}

impl Image {
    /// The image of `recipe`, which is built unless the engine has it.
    pub fn build(recipe: &Recipe, progress: &mut dyn FnMut(Progress<'_>)) -> Result<Self, Error> {
        let inputs = Inputs::new(recipe)?;
        let image = Self::named(recipe, &inputs);
        let docker = engine::connect()?;
        if exists(&docker, &image.tag)? {
            return Ok(image);
        }
        // Others that need the image wait here, and then find it built.
        let turn =
            File::open(std::env::temp_dir()).and_then(|folder| folder.lock().map(|()| folder));
        if !exists(&docker, &image.tag)? {
            progress(Progress::Step(&format!(
                "building {}; the first build takes several minutes",
                image.tag
            )));
            base::ensure(&docker, progress)?;
            let context = inputs
                .tar()
                .map_err(Error::engine("take the build's files"))?;
            let pass = || {
                let arguments = HashMap::from([("BASE", base::BASE)]);
                BuildImageOptionsBuilder::new()
                    .dockerfile("Dockerfile")
                    .buildargs(&arguments)
                    .forcerm(true)
            };
            // Downloads use the host's network, with its resolver and routes. The servers that the
            // second pass starts must not take the host's ports, so it has no network.
            run(
                &docker,
                pass().target("software").networkmode("host"),
                &context,
                progress,
            )?;
            run(
                &docker,
                pass().t(&image.tag).networkmode("none"),
                &context,
                progress,
            )?;
        }
        drop(turn);
        Ok(image)
    }

    /// An image that was built earlier, by its [`Image::tag`].
    pub fn existing(tag: &str) -> Result<Self, Error> {
        match exists(&engine::connect()?, tag)? {
            true => Ok(Self {
                tag: tag.into(),
                files: Vec::new(),
            }),
            false => Err(Error::NoImage { tag: tag.into() }),
        }
    }

    /// Has each lab start with the file `host` at the path `lab`. That is no stock image any more.
    pub fn with_file(mut self, host: &Path, lab: &str) -> Result<Self, Error> {
        let unreadable = |source| Error::BuildInput {
            path: host.into(),
            source,
        };
        let mode = fs::metadata(host).map_err(unreadable)?.permissions().mode();
        self.files.push(Overlay {
            path: lab.into(),
            content: fs::read(host).map_err(unreadable)?,
            // The servers do not run as root, and must be able to read it.
            mode: if mode & 0o100 == 0 { 0o644 } else { 0o755 },
        });
        Ok(self)
    }

    /// The name and tag, such as `keyrig-lab:0123456789abcdef`.
    pub fn tag(&self) -> &str {
        &self.tag
    }

    /// Whether it holds Debian's versions of upstream's software, unchanged.
    pub fn is_stock(&self) -> bool {
        *self == Self::stock()
    }

    pub(crate) fn stock() -> Self {
        let recipe = Recipe::default();
        Self::named(
            &recipe,
            &Inputs::new(&recipe).expect("the stock inputs are embedded"),
        )
    }

    fn named(recipe: &Recipe, inputs: &Inputs) -> Self {
        let custom = if *recipe == Recipe::default() {
            ""
        } else {
            "custom-"
        };
        Self {
            tag: format!("keyrig-lab:{custom}{}", inputs.hash()),
            files: Vec::new(),
        }
    }
}

/// What goes into an image besides Debian's packages. The default is nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recipe {
    /// A FreeIPA tree or tarball to build in place of Debian's source package.
    pub freeipa_source: Option<PathBuf>,
    /// Packages to install over Debian's.
    pub debs: Vec<PathBuf>,
}

/// What a build reports as it goes.
#[derive(Clone, Copy, Debug)]
pub enum Progress<'a> {
    /// A step has begun.
    Step(&'a str),
    /// The step printed a line.
    Line(&'a str),
}

fn run(
    docker: &Docker,
    options: BuildImageOptionsBuilder,
    context: &[u8],
    progress: &mut dyn FnMut(Progress<'_>),
) -> Result<(), Error> {
    let docker = docker.clone().with_timeout(BUILD_TIME);
    let mut stream = Box::pin(docker.build_image(
        options.build(),
        None,
        Some(body_full(context.to_vec().into())),
    ));
    let mut last_lines = VecDeque::new();
    let mut step = None;
    while let Some(message) = engine::wait(stream.next()) {
        let text = message
            .map(|message| message.stream.unwrap_or_default())
            .map_err(|error| Error::Build {
                cause: match error {
                    bollard::errors::Error::DockerStreamError { error } => error,
                    other => other.to_string(),
                },
                last_lines: Vec::from(last_lines.clone()).join(" | "),
            })?;
        let text = text.replace("\x1b[91m", "").replace("\x1b[0m", "");
        for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
            if line.starts_with("Step ") {
                step = Some(line.to_owned());
            } else if line.starts_with("---> Running in") {
                step.take().inspect(|step| progress(Progress::Step(step)));
            } else if !line.starts_with("--->") && !line.starts_with("Removing intermediate") {
                progress(Progress::Line(line));
                last_lines.push_back(line.to_owned());
                last_lines.drain(..last_lines.len().saturating_sub(4));
            }
        }
    }
    Ok(())
}

fn exists(docker: &Docker, tag: &str) -> Result<bool, Error> {
    match engine::wait(docker.inspect_image(tag)) {
        Ok(_) => Ok(true),
        Err(error) if engine::status(&error) == Some(404) => Ok(false),
        Err(error) => Err(Error::engine("look for an image")(error)),
    }
}

const BUILD_TIME: std::time::Duration = std::time::Duration::from_secs(3600);
