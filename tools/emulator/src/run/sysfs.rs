//! The corner of /sys that libudev reads to find a key, as umockdev's preload library expects it.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::{Interface, Key};

/// The directories that exist with no key plugged in.
pub(super) fn prepare(root: &Path) -> io::Result<()> {
    let dirs = [
        "sys/class/hidraw",
        "sys/bus/usb/devices",
        "sys/bus/hid/devices",
        "sys/devices",
        "dev/.node",
        "ioctl/dev",
    ];
    (dirs.iter()).try_for_each(|dir| fs::create_dir_all(root.join(dir)))
}

/// One key's USB device. Dropping it takes the key and its nodes away.
pub(super) struct Device {
    root: PathBuf,
    /// Relative to /sys.
    path: String,
    socket: String,
    nodes: Vec<String>,
}

impl Device {
    /// `number` tells this insertion from all others.
    pub fn add(root: &Path, key: &Key, number: u32) -> io::Result<Self> {
        let socket = format!("1-{}", key.insertion().serial);
        let device = Self {
            root: root.into(),
            path: format!("devices/{socket}"),
            socket,
            nodes: Vec::new(),
        };
        let (vendor, product) = key.usb_ids();
        let attributes = [
            ("uevent", "DEVTYPE=usb_device".into()),
            ("idVendor", format!("{vendor:04x}")),
            ("idProduct", format!("{product:04x}")),
            ("manufacturer", "keyrig".into()),
            ("product", key.usb_name()),
            ("busnum", "1".into()),
            ("devnum", number.to_string()),
        ];
        device.directory(&device.path, "bus/usb", &attributes)?;
        Ok(device)
    }

    /// Announces /dev/hidraw`minor`, which must be ready to open.
    pub fn add_node(&mut self, key: &Key, interface: Interface, minor: u32) -> io::Result<()> {
        let name = format!("hidraw{minor}");
        self.nodes.push(name.clone());
        let (vendor, product) = key.usb_ids();
        let index = u8::from(interface == Interface::Fido);

        let usb = format!("{}/{}:1.{index}", self.path, self.socket);
        let attributes = [
            ("uevent", "DEVTYPE=usb_interface".into()),
            ("bInterfaceNumber", format!("{index:02}")),
        ];
        self.directory(&usb, "bus/usb", &attributes)?;

        let hid = format!("{usb}/0003:{vendor:04X}:{product:04X}.{minor:04X}");
        let id = format!("HID_ID=0003:{vendor:08X}:{product:08X}");
        let uevent = format!("{id}\nHID_NAME={}\nHID_UNIQ=", key.usb_name());
        let dir = self.directory(&hid, "bus/hid", &[("uevent", uevent)])?;
        fs::write(dir.join("report_descriptor"), descriptor(interface))?;

        let raw = format!("{hid}/hidraw/{name}");
        let number = format!("{MAJOR}:{minor}");
        let uevent = format!("MAJOR={MAJOR}\nMINOR={minor}\nDEVNAME={name}");
        let attributes = [("uevent", uevent), ("dev", number.clone())];
        let dir = self.directory(&raw, "class/hidraw", &attributes)?;
        symlink("../..", dir.join("device"))?;
        symlink(number, self.root.join("dev/.node").join(&name))?;
        let class = self.root.join("sys/class/hidraw");
        symlink(format!("../../{raw}"), class.join(name))
    }

    fn directory(
        &self,
        path: &str,
        subsystem: &str,
        attributes: &[(&str, String)],
    ) -> io::Result<PathBuf> {
        let dir = self.root.join("sys").join(path);
        fs::create_dir_all(&dir)?;
        let up = "../".repeat(path.split('/').count());
        symlink(up + subsystem, dir.join("subsystem"))?;
        for (name, value) in attributes {
            fs::write(dir.join(name), format!("{value}\n"))?;
        }
        Ok(dir)
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // What cannot be removed now goes with the work directory.
        for name in &self.nodes {
            for dir in ["sys/class/hidraw", "dev/.node"] {
                let _ = fs::remove_file(self.root.join(dir).join(name));
            }
        }
        let _ = fs::remove_dir_all(self.root.join("sys").join(&self.path));
    }
}

pub(super) fn descriptor(interface: Interface) -> &'static [u8] {
    match interface {
        // The FIDO usage page, with 64 bytes in and 64 out.
        Interface::Fido => {
            b"\x06\xd0\xf1\x09\x01\xa1\x01\
              \x09\x20\x15\x00\x26\xff\x00\x75\x08\x95\x40\x81\x02\
              \x09\x21\x15\x00\x26\xff\x00\x75\x08\x95\x40\x91\x02\xc0"
        }
        // A keyboard, with 8 bytes in and a feature report of 8.
        _ => {
            b"\x05\x01\x09\x06\xa1\x01\
              \x05\x07\x19\x00\x29\x65\x15\x00\x25\x65\x75\x08\x95\x08\x81\x00\
              \x09\x03\x75\x08\x95\x08\xb1\x02\xc0"
        }
    }
}

const MAJOR: u32 = 240;
