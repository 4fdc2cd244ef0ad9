//! What a measurement and a packet thread see of each other.

use std::any::Any;
use std::io;
use std::net::{IpAddr, Ipv6Addr};

use super::clock::Clock;
use super::port::Port;
use super::routes::Role;
use super::transmitter::{Origin, SendReports};
use crate::sys::udp::{Datagram, Envelope, IcmpError, Outbox};
use crate::time::{Monotonic, Nanos, Now, Timestamp};

/// A state machine on a packet thread. No method may block.
pub(crate) trait Task: Any + Send {
    /// Offers a datagram that matches the task's route. If it declines, the next task is asked.
    fn receive(&mut self, datagram: &Datagram<'_>, io: &mut Io<'_>) -> bool;

    /// Offers a datagram that every task has declined, to be counted as an error.
    fn count_stray(&mut self, _datagram: &Datagram<'_>, _now: &Now) -> bool {
        false
    }

    /// Offers an error about a datagram that the task may have sent. Only a socket for ICMP, or one that was bound to
    /// report errors, has any. The task's deadline is not asked anew.
    fn icmp_error(&mut self, _error: &IcmpError, _now: &Now) -> bool {
        false
    }

    /// Tells when a timed datagram left. If it comes at all, it comes before the reply to that datagram.
    fn departed(&mut self, token: u32, time: Timestamp);

    /// A timed datagram still waits in this host, and its departure will not be told.
    fn departure_unknown(&mut self, _token: u32) {}

    /// Takes back the success that [`Io::send_soon`] reported. Nothing has woken the task meanwhile.
    fn unsent(&mut self, _token: u32, _error: &io::Error, _io: &mut Io<'_>) {}

    /// Called once after the task is attached, and then whenever its deadline has come.
    fn wake(&mut self, io: &mut Io<'_>);

    /// Asked after every other call.
    fn deadline(&self) -> Option<Monotonic>;

    /// How long after a deadline a busy thread may wake it, along with others. Asked once.
    fn slack(&self) -> Nanos {
        0
    }

    /// Which of several sockets, in the order of binding, it is to be woken or called with next.
    fn next_socket(&self) -> usize {
        0
    }

    /// Tells a listener that a session with this `peer` has been attached to its `port`, and may come before it.
    fn session_attached(&mut self, _peer: IpAddr, _port: u16) {}

    /// It is about to be called, among thousands. The thread has fetched the task itself, but nothing that it points to.
    fn prefetch(&self) {}

    /// The last call.
    fn close(&mut self, _io: &mut Io<'_>) {}
}

/// The clock and one socket: where the datagram at hand arrived, or else the task's own.
pub(crate) struct Io<'a> {
    /// Where to write the payload for [`Self::send`]. It has room for any datagram.
    pub buffer: &'a mut [u8],
    /// Every datagram that arrived before this moment has been offered.
    pub read_until: Monotonic,
    /// What has declined the datagram at hand. A session counts before a listener.
    pub declined_by: Option<Role>,
    pub(super) clock: &'a mut Clock,
    pub(super) port: &'a mut Port,
    pub(super) slot: usize,
    pub(super) task: u64,
    /// Only while the thread has much to send on this socket.
    pub(super) outbox: Option<&'a mut Outbox<Origin>>,
    pub(super) reports: &'a mut SendReports,
}

impl Io<'_> {
    pub fn now(&mut self) -> Now {
        self.clock.now()
    }

    /// A reading of the clock that is newer than the datagram at hand, at no cost.
    pub fn recently(&self) -> Now {
        self.clock.last()
    }

    /// Sends the start of the buffer at once, since the timestamp in it is ageing. If the envelope asks for the time
    /// of departure, `token` returns in [`Task::departed`].
    pub fn send(&mut self, length: usize, envelope: Envelope, token: u32) -> io::Result<()> {
        let origin = self.origin(token);
        self.port.send(&self.buffer[..length], envelope, origin, self.clock.last().monotonic, self.reports)
    }

    /// As [`Self::send`], by way of these SRv6 `segments`.
    pub fn send_by_segments(
        &mut self,
        length: usize,
        segments: &[Ipv6Addr],
        envelope: Envelope,
        token: u32,
    ) -> io::Result<()> {
        let (origin, now) = (self.origin(token), self.clock.last().monotonic);
        self.port.send_by_segments((&self.buffer[..length], segments), envelope, origin, now, self.reports)
    }

    /// As [`Self::send`], except that under load the datagram leaves with the next few on this socket. A failure
    /// then comes through [`Task::unsent`].
    pub fn send_soon(&mut self, length: usize, envelope: Envelope, token: u32) -> io::Result<()> {
        let origin = self.origin(token);
        let Some(outbox) = &mut self.outbox else { return self.send(length, envelope, token) };
        outbox.push(&self.buffer[..length], &self.port.fit(envelope), origin);
        Ok(())
    }

    /// Whether [`Self::send`] would overtake datagrams of [`Self::send_soon`].
    pub fn has_queued(&self) -> bool {
        self.outbox.as_ref().is_some_and(|outbox| !outbox.queued().is_empty())
    }

    /// If the datagram at hand has waited through a restart: when that ended.
    pub fn backlog_end(&self) -> Option<Timestamp> {
        self.port.backlog_end
    }

    /// What the sender itself lacks, if that is why a send failed, and not the network.
    pub fn own_fault(&mut self, error: &io::Error, envelope: &Envelope) -> Option<String> {
        self.port.own_fault(error, envelope, &self.clock.last())
    }

    /// Whether the socket has overflowed since `since`, by a datagram that nobody has yet taken for theirs.
    pub fn claim_local_drop(&mut self, since: Monotonic) -> bool {
        self.port.claim_drop(since)
    }

    fn origin(&self, token: u32) -> Origin {
        Origin { slot: self.slot, task: self.task, token, handed_over: self.clock.last().wall }
    }
}
