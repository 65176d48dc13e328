//! The Debian 13 image that the lab's is built on.

use std::process::{Command, Stdio};

use futures_util::TryStreamExt;
use testcontainers::bollard::query_parameters::{
    CreateImageOptionsBuilder, TagImageOptionsBuilder,
};
use testcontainers::bollard::{Docker, body_full};

use super::{Progress, exists};
use crate::{Error, engine};

/// The base's name and tag.
pub const BASE: &str = "keyrig-lab-base:debian-13";

/// Makes the base from Debian's packages or, where that cannot be done, pulls Debian's own.
pub fn ensure(docker: &Docker, progress: &mut dyn FnMut(Progress<'_>)) -> Result<(), Error> {
    if exists(docker, BASE)? {
        return Ok(());
    }
    let (repo, tag) = BASE.split_once(':').expect("the name has a tag");
    progress(Progress::Step(
        "making a Debian 13 base image with mmdebstrap",
    ));
    let made = match bootstrap() {
        Ok(archive) => {
            let options = CreateImageOptionsBuilder::new()
                .from_src("-")
                .repo(repo)
                .tag(tag)
                .build();
            let import = docker.create_image(Some(options), Some(body_full(archive.into())), None);
            return engine::wait(import.try_collect::<Vec<_>>())
                .map(drop)
                .map_err(Error::engine("import an image"));
        }
        Err(made) => made,
    };
    progress(Progress::Step(&format!(
        "{made}; pulling {PUBLISHED} instead"
    )));
    engine::wait(async {
        let options = CreateImageOptionsBuilder::new()
            .from_image(PUBLISHED)
            .build();
        docker
            .create_image(Some(options), None, None)
            .try_collect::<Vec<_>>()
            .await?;
        docker
            .tag_image(
                PUBLISHED,
                Some(TagImageOptionsBuilder::new().repo(repo).tag(tag).build()),
            )
            .await
    })
    .map_err(|error| Error::NoBase {
        made,
        pulled: error.to_string(),
    })
}

fn bootstrap() -> Result<Vec<u8>, String> {
    let output = Command::new("mmdebstrap")
        .args(["--variant=apt", "--format=tar", "trixie", "-"])
        .stdin(Stdio::null())
        .output()
        .map_err(|error| format!("mmdebstrap cannot be run ({error})"))?;
    if output.status.success() {
        return Ok(output.stdout);
    }
    let log = String::from_utf8_lossy(&output.stderr);
    Err(format!(
        "mmdebstrap failed ({})",
        log.lines()
            .find(|line| line.starts_with("E:"))
            .unwrap_or("no reason given")
    ))
}

const PUBLISHED: &str = "debian:13-slim";
