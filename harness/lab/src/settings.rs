//! How the lab's KDC and Kerberos clients are set up.

use keyrig_agent::Request;
use serde::{Deserialize, Serialize};

use crate::{Error, Lab, Service};

/// The settings of the KDC and its clients. The default is one worker, and MIT's own defaults.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// Which database the KDC serves.
    pub profile: Profile,
    /// The number of KDC worker processes. FreeIPA starts one for each CPU.
    pub kdc_workers: u32,
    /// Whether a client's retry always reaches another worker than its first request did.
    pub steer_retries: bool,
    /// Sections that take precedence over the lab's `krb5.conf`.
    pub krb5_conf: String,
    /// Sections that take precedence over the lab's `kdc.conf`.
    pub kdc_conf: String,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            profile: Profile::Freeipa,
            kdc_workers: 1,
            steer_retries: true,
            krb5_conf: String::new(),
            kdc_conf: String::new(),
        }
    }
}

/// The database behind the KDC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Profile {
    /// FreeIPA's directory.
    #[default]
    Freeipa,
    /// MIT's own database, with no part of FreeIPA.
    Mit,
}

impl Lab {
    /// The profile that [`Lab::configure`] last set.
    pub fn profile(&self) -> Profile {
        self.settings().profile
    }

    /// Applies `settings` and restarts the KDC, which also makes it forget the realm's auth types.
    pub fn configure(&self, settings: &Settings) -> Result<(), Error> {
        self.stop_service(Service::Kdc)?;
        let profile = match settings.profile {
            Profile::Freeipa => "freeipa",
            Profile::Mit => "mit",
        };
        self.write_file("/etc/keyrig/profile", profile)?;
        self.write_file("/etc/keyrig/kdc.conf", &settings.kdc_conf)?;
        self.tell(Request::Kdc {
            workers: settings.kdc_workers,
            steer_retries: settings.steer_retries,
        })?;
        *self.settings() = settings.clone();
        self.start_service(Service::Kdc)?;
        // The armor comes first, as a test may want clients that cannot work.
        self.write_file("/etc/keyrig/krb5.conf", "")?;
        self.renew_armor()?;
        self.write_file("/etc/keyrig/krb5.conf", &settings.krb5_conf)
    }
}
