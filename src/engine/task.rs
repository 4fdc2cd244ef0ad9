//! What a measurement and a packet thread see of each other.

use std::any::Any;
use std::io;

use super::clock::Clock;
use super::port::Port;
use crate::sys::outbox::Outbox;
use crate::sys::udp::{Datagram, Envelope};
use crate::time::{Monotonic, Nanos, Now, Timestamp};

/// A state machine on a packet thread. No method may block.
pub(crate) trait Task: Any + Send {
    /// Offers a datagram that matches the task's route. If it declines, the next task is asked.
    fn receive(&mut self, datagram: &Datagram<'_>, io: &mut Io<'_>) -> bool;

    /// Offers a datagram that every task has declined, to be counted as an error.
    fn count_stray(&mut self, _datagram: &Datagram<'_>, _now: &Now) -> bool {
        false
    }

    /// Tells when a timed datagram left. If it comes at all, it comes before the reply to that datagram.
    fn departed(&mut self, token: u32, time: Timestamp);

    /// Takes back the success that [`Io::answer`] reported for one reply.
    fn unsent(&mut self, _error: &io::Error) {}

    /// Called once after the task is attached, and then whenever its deadline has come.
    fn wake(&mut self, io: &mut Io<'_>);

    /// Asked after every other call.
    fn deadline(&self) -> Option<Monotonic>;

    /// How long after a deadline a busy thread may wake it, along with others. Asked once.
    fn slack(&self) -> Nanos {
        0
    }

    /// The last call.
    fn close(&mut self, _io: &mut Io<'_>) {}
}

/// The clock and one socket: where the datagram at hand arrived, or else the task's own.
pub(crate) struct Io<'a> {
    /// Where to write the payload for [`Self::send`]. It has room for any datagram.
    pub buffer: &'a mut [u8],
    /// Every datagram that arrived before this moment has been offered.
    pub read_until: Monotonic,
    pub(super) clock: &'a mut Clock,
    pub(super) port: &'a mut Port,
    pub(super) task: u64,
    /// Only while the socket has a backlog.
    pub(super) outbox: Option<&'a mut Outbox>,
}

impl Io<'_> {
    pub fn now(&mut self) -> Now {
        self.clock.now()
    }

    /// A reading of the clock that is newer than the datagram at hand, at no cost.
    pub fn recently(&self) -> Now {
        self.clock.last()
    }

    /// Sends the start of the buffer at once, since the timestamp in it is ageing. If the envelope is timed,
    /// `token` returns in [`Task::departed`].
    pub fn send(&mut self, length: usize, envelope: Envelope, token: u32) -> io::Result<()> {
        self.port.send(&self.buffer[..length], envelope, self.task, token)
    }

    /// As [`Self::send`], except that under a backlog the reply leaves with those to the next few datagrams.
    /// A failure then comes through [`Task::unsent`].
    pub fn answer(&mut self, length: usize, envelope: Envelope, token: u32) -> io::Result<()> {
        match &mut self.outbox {
            Some(outbox) if !envelope.timed => {
                outbox.push(&self.buffer[..length], &self.port.fit(envelope), self.task);
                return Ok(());
            }
            Some(outbox) => outbox.send(&self.port.socket),
            None => {}
        }
        self.send(length, envelope, token)
    }

    /// What the sender itself lacks, if that is why a send failed, and not the network.
    pub fn own_fault(&mut self, error: &io::Error) -> Option<String> {
        if !self.port.has_address(self.clock.last().monotonic) {
            return Some(format!("no interface has the address {}", self.port.address.ip()));
        }
        let own = [libc::EADDRNOTAVAIL, libc::ENODEV, libc::ENXIO, libc::EMSGSIZE];
        error.raw_os_error().filter(|code| own.contains(code)).map(|_| error.to_string())
    }

    /// Whether the socket has overflowed since `since`, by a datagram that nobody has yet taken for theirs.
    pub fn claim_local_drop(&mut self, since: Monotonic) -> bool {
        self.port.claim_drop(since)
    }
}
