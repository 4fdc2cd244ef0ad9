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

    fn send(&mut self, length: usize, envelope: Envelope, token: u32) -> io::Result<()>;

    fn own_fault(&mut self, error: &io::Error) -> Option<String>;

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

    fn send(&mut self, length: usize, envelope: Envelope, token: u32) -> io::Result<()> {
        Io::send(self, length, envelope, token)
    }

    fn own_fault(&mut self, error: &io::Error) -> Option<String> {
        Io::own_fault(self, error)
    }

    fn claim_local_drop(&mut self, since: Monotonic) -> bool {
        Io::claim_local_drop(self, since)
    }
}
