//! How the lab's KDC and Kerberos clients are set up.

use std::mem;

use keyrig_agent::Request;

use crate::{Error, Lab, Profile, Service, Settings};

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
        self.tell(Request::Configure(settings.clone()))?;
        let before = mem::replace(&mut *self.settings(), settings.clone());
        self.start_service(Service::Kdc)?;
        // The armor comes first, as a test may want clients that cannot work.
        self.write_file("/etc/keyrig/krb5.conf", "")?;
        let is_stock = |kdc: &Settings| kdc.profile == Profile::Freeipa && kdc.kdc_conf.is_empty();
        match is_stock(&before) && is_stock(settings) {
            true => self.refresh_armor()?,
            false => self.renew_armor()?,
        }
        self.write_file("/etc/keyrig/krb5.conf", &settings.krb5_conf)
    }
}
