//! TWAMP-Control and TWAMP-Test without I/O, on a virtual clock.

mod handshakes;
mod packets;
mod perfsonar;
mod server;

use super::mode::{Mode, Modes};

fn mode(bits: Modes) -> Mode {
    Mode::new(bits).unwrap()
}
