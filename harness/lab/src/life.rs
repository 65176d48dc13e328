//! Starting, finding and ending a lab.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::ops::Deref;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Mutex;

use keyrig_agent::Request;
use keyrig_engine::connect;

use crate::container::{Container, Janitor, Ports, REPLICA};
use crate::link::Link;
use crate::wait::poll;
use crate::{Error, Image, Lab, Recipe, overlay};

/// A named lab that is being set up. If it is new, it ends unless [`Starting::finish`] is called.
pub struct Starting(Lab);

impl Lab {
    /// Starts a lab from the stock image, which is built first if the engine lacks it.
    pub fn start() -> Result<Self, Error> {
        Self::start_from(&Image::build(&Recipe::default(), &mut |_| {})?)
    }

    /// Starts a lab that ends when it is dropped, or when this process ends.
    pub fn start_from(image: &Image) -> Result<Self, Error> {
        Self::start_with(image, Ports::Published)
    }

    /// The same with no port on the host, which is quicker. Its clients must run inside it.
    pub fn start_without_ports(image: &Image) -> Result<Self, Error> {
        Self::start_with(image, Ports::Unpublished)
    }

    pub(crate) fn start_with(image: &Image, ports: Ports) -> Result<Self, Error> {
        let lab = Self::launch(image, &Container::fresh_name(), ports)?;
        lab.tell(Request::Open).map(|()| lab)
    }

    /// Starts a lab that stays until [`Lab::down`], or finds the one that has this name.
    pub fn up(image: &Image, name: &str) -> Result<Self, Error> {
        Self::begin(image, name)?.finish()
    }

    /// The same, for a caller that has more to set up.
    pub fn begin(image: &Image, name: &str) -> Result<Starting, Error> {
        // One that another process is still starting will stay or go.
        let found = poll("another start of this lab to end", || {
            match container(name)? {
                None => Ok(Some(None)),
                Some(left_over) if !left_over.is_running() => {
                    left_over.remove().map(|()| Some(None))
                }
                Some(running) => {
                    match Self::join(running, name).and_then(|lab| Ok((lab.status()?, lab))) {
                        Ok((status, lab)) => Ok(status.is_open.then_some(Some(lab))),
                        Err(Error::Gone | Error::Engine(_)) => Ok(None),
                        Err(error) => Err(error),
                    }
                }
            }
        })?;
        match found {
            Some(lab) if lab.container.is_of(image) => Ok(Starting(lab)),
            Some(_) => Err(Error::Outdated { name: name.into() }),
            None => {
                Self::clear_after(name)?;
                Self::launch(image, name, Ports::Published).map(Starting)
            }
        }
    }

    /// The running lab of that name. Dropping the value leaves the lab running.
    pub fn find(name: &str) -> Result<Self, Error> {
        let running = container(name)?.filter(Container::is_running);
        Self::join(
            running.ok_or_else(|| Error::NotUp { name: name.into() })?,
            name,
        )
    }

    /// Removes the lab of that name with its replica and its files, and tells whether there was one.
    pub fn down(name: &str) -> Result<bool, Error> {
        let found = container(name)?;
        found.iter().try_for_each(Container::remove)?;
        Self::clear_after(name).map(|()| found.is_some())
    }

    /// Makes the lab end with this value or this process, however that ends.
    pub fn adopt(&mut self) -> Result<(), Error> {
        self.owned = true;
        self.tell(Request::Own)
    }

    /// Whether the engine still has its container, as far as it says.
    pub fn is_there(&self) -> bool {
        let container = &self.container;
        !matches!(
            Container::find(container.docker.clone(), &container.id),
            Ok(None)
        )
    }

    /// The folder on the host for this lab's files. Only its user may enter it.
    pub fn folder(&self) -> Result<PathBuf, Error> {
        let path = folder(&self.name).ok_or_else(|| Error::Folder {
            path: "~/.cache".into(),
            source: io::Error::other("there is no home folder"),
        })?;
        match DirBuilder::new().recursive(true).mode(0o700).create(&path) {
            Ok(()) => Ok(path),
            Err(source) => Err(Error::Folder { path, source }),
        }
    }

    /// Waits until no other process has a turn at that `work`, after a call of `waits` if one has.
    /// The turn ends when the file is dropped.
    pub fn take_turn(&self, work: &str, waits: impl FnOnce()) -> Result<File, Error> {
        let path = self.folder()?.join(format!("{work}.lock"));
        let turn = File::create(&path).and_then(|file| {
            if file.try_lock().is_err() {
                waits();
                file.lock()?;
            }
            Ok(file)
        });
        turn.map_err(|source| Error::Folder { path, source })
    }

    /// Removes what a lab of that name has left.
    fn clear_after(name: &str) -> Result<(), Error> {
        let _ = folder(name).map(fs::remove_dir_all);
        match name.ends_with(REPLICA) {
            true => Ok(()),
            false => Self::down(&format!("{name}{REPLICA}")).map(drop),
        }
    }

    fn launch(image: &Image, name: &str, ports: Ports) -> Result<Self, Error> {
        let janitor = Janitor::hire();
        let started = Container::start(image, &Container::name_of(name)?, ports, &janitor)
            .and_then(|(container, suspects)| {
                let mut lab = Self::open(container, name, true)?;
                lab.adopt()?;
                overlay::check(&lab, &suspects)?;
                Ok(lab)
            });
        janitor.dismiss();
        let lab = started.map_err(|error| match error {
            Error::Gone if Container::has_own_entrypoint(image) => Error::Entrypoint {
                tag: image.tag().into(),
            },
            error => error,
        })?;
        lab.tell(Request::Ready)?;
        lab.renew_armor().map(|()| lab)
    }

    fn join(container: Container, name: &str) -> Result<Self, Error> {
        if !container.is_understood() {
            return Err(Error::OtherVersion { name: name.into() });
        }
        let lab = Self::open(container, name, false)?;
        lab.tell(Request::Ready)?;
        *lab.settings() = lab.status()?.settings;
        Ok(lab)
    }

    fn open(container: Container, name: &str, owned: bool) -> Result<Self, Error> {
        let link = Link::open(&container);
        if owned && link.is_err() {
            let _ = container.remove();
        }
        Ok(Self {
            link: link?,
            container,
            name: name.into(),
            owned,
            settings: Mutex::default(),
            pairings: Mutex::default(),
        })
    }
}

impl Starting {
    /// Whether it was not running before.
    pub fn is_new(&self) -> bool {
        self.0.owned
    }

    /// Lets the lab stay.
    pub fn finish(mut self) -> Result<Lab, Error> {
        self.0.tell(Request::Release)?;
        self.0.tell(Request::Open)?;
        self.0.owned = false;
        Ok(self.0)
    }
}

impl Deref for Starting {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.0
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        // If this fails, the agent still ends the lab as the link closes.
        let is_last_of_its_name = |lab: &Self| matches!(container(&lab.name), Ok(None));
        if self.owned && self.container.remove().is_ok() && is_last_of_its_name(self) {
            let _ = Self::clear_after(&self.name);
        }
    }
}

fn container(name: &str) -> Result<Option<Container>, Error> {
    let name = Container::name_of(name)?;
    Container::find(connect()?, &name)
}

fn folder(name: &str) -> Option<PathBuf> {
    let cache = std::env::var_os("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .filter(|path| path.is_absolute())
        .or_else(|| Some(std::env::home_dir()?.join(".cache")))?;
    Some(cache.join("keyrig").join(format!("lab-{name}")))
}
