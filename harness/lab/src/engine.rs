//! The connection to the container engine, and the runtime that drives it.

use std::error::Error as _;
use std::sync::LazyLock;
use std::thread;

use testcontainers::bollard::{self, Docker};
use testcontainers::core::client::docker_client_instance;
use tokio::runtime::{Builder, Runtime};

use crate::Error;

/// Checks that a container engine answers.
pub fn check_engine() -> Result<(), Error> {
    connect().map(drop)
}

pub(crate) fn connect() -> Result<Docker, Error> {
    wait(async {
        let docker = docker_client_instance()
            .await
            .map_err(|error| Error::NoEngine {
                cause: error.to_string(),
            })?;
        match docker.ping().await {
            Ok(_) => Ok(docker),
            Err(error) => {
                let root = std::iter::successors(error.source(), |&cause| cause.source()).last();
                Err(Error::NoEngine {
                    cause: root.unwrap_or(&error).to_string(),
                })
            }
        }
    })
}

/// Runs `future` to its end. A thread of its own lets callers be inside another runtime.
pub(crate) fn wait<T: Send>(future: impl Future<Output = T> + Send) -> T {
    thread::scope(|scope| scope.spawn(|| RUNTIME.block_on(future)).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// The HTTP status with which the engine refused.
pub(crate) fn status(error: &bollard::errors::Error) -> Option<u16> {
    match error {
        bollard::errors::Error::DockerResponseServerError { status_code, .. } => Some(*status_code),
        _ => None,
    }
}

pub(crate) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .expect("threads can be started")
});
