//! The commands for keys, run as users run them, and the outside programs that judge the emulator.
#![allow(clippy::unwrap_used)]

mod desk;
mod flows;
mod guards;
mod interop;
mod neighbours;
mod run;
mod selftest;
