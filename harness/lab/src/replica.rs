//! A second server of the realm, in a container of its own.

use crate::container::REPLICA;
use crate::wait::poll;
use crate::{Change, Error, Image, Lab, SUFFIX, Service};

/// A second lab whose directory and that of the first replicate to each other.
pub struct Replica {
    lab: Lab,
}

impl Replica {
    /// Starts a lab from `image`, and fills its directory from that of `first`.
    pub fn of(first: &Lab, image: &Image) -> Result<Self, Error> {
        let second = Lab::start_with(image, first.container.ports())?;
        Self::join(first, &second)?;
        Ok(Self { lab: second })
    }

    /// The replica that stays for as long as the named lab `first` does. It is started if need be.
    pub fn beside(first: &Lab, image: &Image) -> Result<Self, Error> {
        let second = Lab::begin(image, &format!("{}{REPLICA}", first.name()))?;
        if second.is_new() {
            Self::join(first, &second)?;
        }
        Ok(Self {
            lab: second.finish()?,
        })
    }

    fn join(first: &Lab, second: &Lab) -> Result<(), Error> {
        // A pair's own, as an agreement may outlive its peer and reach another lab at that address.
        let password = second.id().to_owned();
        for (id, lab) in [("1", first), ("2", second)] {
            lab.apply(&[
                Change::add(MANAGER)
                    .with("objectClass", ["top", "person"])
                    .with("cn", ["replication manager"])
                    .with("sn", ["manager"])
                    .with("userPassword", [&password]),
                Change::add(&replica_dn())
                    .with("objectClass", ["top", "nsds5Replica", "extensibleObject"])
                    .with("cn", ["replica"])
                    .with("nsDS5ReplicaRoot", [SUFFIX])
                    .with("nsDS5ReplicaId", [id])
                    .with("nsDS5ReplicaType", ["3"])
                    .with("nsDS5Flags", ["1"])
                    .with("nsDS5ReplicaBindDN", [MANAGER])
                    .with("nsds5ReplicaBackoffMin", ["1"])
                    .with("nsds5ReplicaBackoffMax", ["1"]),
            ])?;
        }
        // An agreement that is added with this value fills its peer anew each time it is resumed.
        let fill = Change::modify(&agreement_dn()).replace("nsds5BeginReplicaRefresh", ["start"]);
        first.apply(&[agreement(second, &password)?, fill])?;
        poll("the replica to be filled", || {
            let found = first.search(
                &agreement_dn(),
                "(!(nsds5BeginReplicaRefresh=*))",
                &["nsds5ReplicaLastInitStatus"],
            )?;
            match found
                .first()
                .and_then(|entry| entry.text("nsds5ReplicaLastInitStatus"))
            {
                Some(status) if status.contains("succeeded") => Ok(Some(())),
                Some(status) => Err(Error::Agent {
                    cause: format!("filling the replica failed: {status}"),
                }),
                None => Ok(None),
            }
        })?;
        // Plugins read the realm's settings when they start.
        second.stop_service(Service::Directory)?;
        second.start_service(Service::Directory)?;
        // Only now: a session that the restart cut short would leave the first server busy for good.
        second.apply(&[agreement(first, &password)?])?;
        let settings = first.settings().clone();
        second.configure(&settings)
    }

    /// The second server, to log in at.
    pub fn lab(&self) -> &Lab {
        &self.lab
    }

    /// Stops replication in both directions.
    pub fn pause(&self, first: &Lab) -> Result<(), Error> {
        // A session that is cut short leaves the peer busy.
        for lab in [first, &self.lab] {
            poll("replication to come to rest", || {
                let idle = "(!(nsds5replicaUpdateInProgress=TRUE))";
                Ok(lab.search(&agreement_dn(), idle, &["1.1"])?.pop())
            })?;
        }
        self.enable(first, "off")
    }

    /// Lets replication run, and waits until each server has all that the other has.
    pub fn synchronise(&self, first: &Lab) -> Result<(), Error> {
        self.enable(first, "on")?;
        for (from, to) in [(first, &self.lab), (&self.lab, first)] {
            // Changes arrive in order, so this one proves those before it.
            let (dn, beacon) = (
                format!("cn=ipausers,cn=groups,cn=accounts,{SUFFIX}"),
                crate::lab::scratch_path(),
            );
            from.apply(&[Change::modify(&dn).replace("description", [&beacon])])?;
            poll("a change to replicate", || {
                Ok(to
                    .search(&dn, &format!("(description={beacon})"), &["1.1"])?
                    .pop())
            })
            .map_err(|error| stalled(from).unwrap_or(error))?;
        }
        Ok(())
    }

    fn enable(&self, first: &Lab, state: &str) -> Result<(), Error> {
        let change = [Change::modify(&agreement_dn()).replace("nsds5ReplicaEnabled", [state])];
        first.apply(&change).and_then(|()| self.lab.apply(&change))
    }
}

/// What a server says of its last attempt to send its changes.
fn stalled(lab: &Lab) -> Option<Error> {
    const STATUS: &str = "nsds5replicaLastUpdateStatus";
    let found = lab.search(&agreement_dn(), "(objectClass=*)", &[STATUS]);
    let cause = format!(
        "replication stands still: {}",
        found.ok()?.pop()?.text(STATUS)?
    );
    Some(Error::Agent { cause })
}

fn agreement(peer: &Lab, password: &str) -> Result<Change, Error> {
    Ok(Change::add(&agreement_dn())
        .with("objectClass", ["top", "nsds5ReplicationAgreement"])
        .with("cn", ["peer"])
        .with("nsDS5ReplicaRoot", [SUFFIX])
        .with(
            "nsDS5ReplicaHost",
            [peer.container.address().ok_or(Error::Gone)?],
        )
        .with("nsDS5ReplicaPort", ["389"])
        .with("nsDS5ReplicaBindMethod", ["SIMPLE"])
        .with("nsDS5ReplicaBindDN", [MANAGER])
        .with("nsDS5ReplicaCredentials", [password])
        .with(
            "nsDS5ReplicatedAttributeList",
            [format!("(objectclass=*) $ EXCLUDE {LOCAL_ATTRIBUTES}")],
        ))
}

fn replica_dn() -> String {
    format!("cn=replica,cn=\"{SUFFIX}\",cn=mapping tree,cn=config")
}

fn agreement_dn() -> String {
    format!("cn=peer,{}", replica_dn())
}

const MANAGER: &str = "cn=replication manager,cn=config";
/// What FreeIPA keeps for each server apart.
const LOCAL_ATTRIBUTES: &str = "memberof idnssoaserial entryusn krblastsuccessfulauth krblastfailedauth krbloginfailedcount passwordgraceusertime";
