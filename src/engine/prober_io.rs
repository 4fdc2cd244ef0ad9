//! What a prober needs of the world, so that it can also run on a virtual clock.

use std::io;

use super::task::Io;
use crate::sys::udp::Envelope;
use crate::time::{Monotonic, Now};

/// [`Io`] describes each method.
pub(crate) trait ProberIo {
    fn now(&mut self) -> Now;

    fn recently(&self) -> Now;

    fn read_until(&self) -> Monotonic;

    fn buffer(&mut self) -> &mut [u8];

    /// [`Io::send`] if `at_once`, and otherwise [`Io::send_soon`].
    fn send(&mut self, length: usize, envelope: Envelope, token: u32, at_once: bool) -> io::Result<()>;

    fn own_fault(&mut self, error: &io::Error, envelope: &Envelope) -> Option<String>;

    fn claim_local_drop(&mut self, since: Monotonic) -> bool;
}

impl ProberIo for Io<'_> {
    fn now(&mut self) -> Now {
        Io::now(self)
    }

    fn recently(&self) -> Now {
        Io::recently(self)
    }

    fn read_until(&self) -> Monotonic {
        self.read_until
    }

    fn buffer(&mut self) -> &mut [u8] {
        self.buffer
    }

    fn send(&mut self, length: usize, envelope: Envelope, token: u32, at_once: bool) -> io::Result<()> {
        if at_once {
            Io::send(self, length, envelope, token)
        } else {
            self.send_soon(length, envelope, token)
        }
    }

    fn own_fault(&mut self, error: &io::Error, envelope: &Envelope) -> Option<String> {
        Io::own_fault(self, error, envelope)
    }

    fn claim_local_drop(&mut self, since: Monotonic) -> bool {
        Io::claim_local_drop(self, since)
    }
}
