//! Sends through one socket, and finds out when each timed datagram left.
//!
//! The kernel numbers the times that it reports. A failed send may or may not use up a number, so the numbering then
//! starts again, and a datagram that still waits for its neighbour may report under the number of a later one. Such a
//! time is taken only if it lies after the later one's handing over and comes before its own time. So it is never
//! further from the truth than the time of handing over. The owner of a datagram whose time is given up is told so.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use crate::sys::cache;
use crate::sys::udp::{Batch, Envelope, IcmpError, Outbox, SendOptions, Socket};
use crate::time::{Nanos, SECOND, Timestamp};

/// A time of departure is awaited while fewer datagrams than this have followed.
const MAX_AWAITED: usize = 1024;

/// By default the kernel gives up on a neighbour after 3 s.
const LONGEST_WAIT: Nanos = 4 * SECOND;

/// Of one datagram, while ICMP errors keep coming. A trace sets off one for each hop, in quick succession.
const MAX_TRIES: usize = 32;

pub(super) struct Transmitter {
    pub socket: Arc<Socket>,
    options: SendOptions,
    /// The timed datagrams from number `first_awaited` on, each until its time has come.
    awaited: VecDeque<Option<Origin>>,
    first_awaited: u32,
}

/// Whose a datagram is.
#[derive(Clone, Copy, Debug)]
pub(super) struct Origin {
    pub slot: usize,
    /// Another task may have taken the slot since.
    pub task: u64,
    pub token: u32,
    pub handed_over: Timestamp,
}

/// What tasks are yet to be told of their datagrams.
pub(super) struct SendReports {
    /// Without a time, it had not left when its time was given up.
    pub departures: Vec<(Origin, Option<Timestamp>)>,
    /// Only of those that were queued.
    pub failures: Vec<(Origin, io::Error)>,
    /// Only of a socket that has one task.
    pub errors: Vec<IcmpError>,
    batch: Batch,
}

impl SendReports {
    pub fn new() -> Self {
        Self {
            departures: Vec::new(),
            failures: Vec::new(),
            errors: Vec::new(),
            batch: Batch::for_departures(),
        }
    }
}

impl Transmitter {
    pub fn new(socket: Arc<Socket>) -> Self {
        Self { socket, options: SendOptions::default(), awaited: VecDeque::new(), first_awaited: 0 }
    }

    pub fn prefetch(&self) {
        cache::prefetch(&*self.socket);
        cache::prefetch_at(self.awaited.as_slices().0.as_ptr());
    }

    pub fn send(
        &mut self,
        payload: &[u8],
        envelope: &Envelope,
        origin: Origin,
        reports: &mut SendReports,
    ) -> io::Result<()> {
        self.options.change(&self.socket, envelope.options())?;
        let outcome = self.send_past_icmp_errors(payload, envelope, reports);
        match outcome {
            _ if envelope.departure.is_none() => {}
            Ok(()) => self.await_departures([origin], reports),
            Err(_) => self.renumber(reports),
        }
        outcome
    }

    /// An ICMP error about an earlier datagram fails one send, with the same number as a missing route. The error queue
    /// usually tells the two apart. But the kernel fills it before it marks the socket, so it may have been read
    /// already. A failure therefore stands only when it comes twice with nothing new in that queue.
    fn send_past_icmp_errors(
        &mut self,
        payload: &[u8],
        envelope: &Envelope,
        reports: &mut SendReports,
    ) -> io::Result<()> {
        let mut was_unexplained = false;
        for _ in 1..MAX_TRIES {
            let error = match self.socket.send(payload, envelope) {
                Err(error) if self.socket.may_be_icmp_error(&error) => error,
                outcome => return outcome,
            };
            let known = reports.errors.len();
            self.read_all_departures(reports);
            let is_unexplained = reports.errors.len() == known;
            if is_unexplained && was_unexplained {
                return Err(error);
            }
            was_unexplained = is_unexplained;
            self.renumber(reports);
        }
        self.socket.send(payload, envelope)
    }

    /// Sends the queued datagram at `start`, and as many of the next as it can. Returns how many have gone.
    pub fn send_queued(
        &mut self,
        outbox: &mut Outbox<Origin>,
        start: usize,
        reports: &mut SendReports,
    ) -> io::Result<usize> {
        let options = outbox.queued()[start].options;
        self.options.change(&self.socket, options)?;
        let count = outbox.queued()[start..].iter().take_while(|it| it.options == options).count();
        let outcome = outbox.send(start..start + count, &self.socket);
        let (sent, rest) = outbox.queued()[start..][..count].split_at(*outcome.as_ref().unwrap_or(&0));
        self.await_departures(sent.iter().filter(|it| it.is_timed).map(|it| it.owner), reports);
        if rest.first().is_some_and(|refused| refused.is_timed) {
            self.renumber(reports);
        }
        outcome
    }

    /// Reads the times that came late, if there can be any. `has_errors` says that the socket has some.
    pub fn read_late_departures(&mut self, has_errors: bool, now: Timestamp, reports: &mut SendReports) {
        if has_errors {
            self.socket.clear_icmp_error();
        }
        if has_errors || !self.awaited.is_empty() {
            self.read_all_departures(reports);
            self.forget_old(now, reports);
        }
    }

    /// The kernel has usually taken the times before the send returns, so they are read while the socket is in the cache.
    fn await_departures(&mut self, origins: impl IntoIterator<Item = Origin>, reports: &mut SendReports) {
        let before = self.awaited.len();
        self.awaited.extend(origins.into_iter().map(Some));
        let count = self.awaited.len() - before;
        if let Some(&Some(latest)) = self.awaited.back().filter(|_| count > 0) {
            self.read_departures(count, reports);
            self.forget_old(latest.handed_over, reports);
        }
    }

    fn read_all_departures(&mut self, reports: &mut SendReports) {
        loop {
            self.read_departures(Batch::CAPACITY, reports);
            if !reports.batch.is_full() {
                return;
            }
        }
    }

    fn read_departures(&mut self, most: usize, reports: &mut SendReports) {
        for (number, time) in self.socket.departures(&mut reports.batch, most) {
            let awaited = self.awaited.get_mut(number.wrapping_sub(self.first_awaited) as usize);
            if let Some(origin) = awaited.and_then(|it| it.take_if(|origin| origin.handed_over <= time)) {
                reports.departures.push((origin, Some(time)));
            }
        }
        if self.socket.reports_errors() {
            reports.errors.extend(reports.batch.errors());
        }
    }

    fn forget_old(&mut self, now: Timestamp, reports: &mut SendReports) {
        while let Some(first) = self.awaited.front()
            && (self.awaited.len() > MAX_AWAITED
                || first.is_none_or(|it| now - it.handed_over > LONGEST_WAIT))
        {
            reports.departures.extend(self.awaited.pop_front().flatten().map(|origin| (origin, None)));
            self.first_awaited = self.first_awaited.wrapping_add(1);
        }
        if self.awaited.is_empty() {
            // The next then goes where the last one was.
            self.awaited.clear();
        }
    }

    /// Takes the times that have come, and awaits no others.
    pub fn give_up_departures(&mut self, reports: &mut SendReports) {
        if !self.awaited.is_empty() {
            self.read_all_departures(reports);
        }
        reports.departures.extend(self.awaited.drain(..).flatten().map(|origin| (origin, None)));
    }

    fn renumber(&mut self, reports: &mut SendReports) {
        self.give_up_departures(reports);
        self.first_awaited = 0;
        // It sets only what the socket has had before. If it fails even so, the rule above still holds.
        let _ = self.socket.number_departures();
    }
}

#[cfg(test)]
mod tests {
    use std::net::{SocketAddr, UdpSocket};
    use std::os::fd::AsFd;

    use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
    use nix::sys::socket::{setsockopt, sockopt::Ipv4RecvErr};

    use super::*;
    use crate::sys::scope::ResolvedScope;

    fn send(transmitter: &mut Transmitter, payload: &[u8], destination: SocketAddr) -> io::Result<()> {
        let origin = Origin { slot: 0, task: 0, token: 0, handed_over: Timestamp::now() };
        transmitter.send(payload, &Envelope::to(destination), origin, &mut SendReports::new())
    }

    fn has_error(socket: &Socket, wait: PollTimeout) -> bool {
        poll(&mut [PollFd::new(socket.as_fd(), PollFlags::empty())], wait).unwrap() == 1
    }

    /// One whose socket is marked with an ICMP error that its error queue no longer has.
    fn after_a_read_error() -> Transmitter {
        let elsewhere: SocketAddr = "127.0.0.1:9".parse().unwrap();
        let mut socket = Socket::new(elsewhere.ip(), &ResolvedScope::default()).unwrap();
        socket.report_errors().unwrap();
        let mut transmitter = Transmitter::new(Arc::new(socket));
        // A connected socket keeps the port from others, and refuses what is not from its peer.
        let holder = UdpSocket::bind("127.0.0.1:0").unwrap();
        holder.connect(elsewhere).unwrap();
        send(&mut transmitter, b"refused", holder.local_addr().unwrap()).unwrap();
        assert!(has_error(&transmitter.socket, PollTimeout::from(60_000u16)));
        // This empties the queue.
        for is_on in [false, true] {
            setsockopt(&transmitter.socket, Ipv4RecvErr, &is_on).unwrap();
        }
        assert!(has_error(&transmitter.socket, PollTimeout::ZERO));
        transmitter
    }

    #[test]
    fn an_icmp_error_that_has_been_read_fails_no_later_datagram() {
        let receiver = UdpSocket::bind("127.0.0.1:0").unwrap();
        let mut transmitter = after_a_read_error();
        for payload in [b"1", b"2"] {
            send(&mut transmitter, payload, receiver.local_addr().unwrap()).unwrap();
            let mut received = [0];
            receiver.recv(&mut received).unwrap();
            assert_eq!(&received, payload);
        }
    }

    #[test]
    fn an_icmp_error_that_has_been_read_does_not_keep_the_socket_ready() {
        let mut transmitter = after_a_read_error();
        transmitter.read_late_departures(true, Timestamp::now(), &mut SendReports::new());
        assert!(!has_error(&transmitter.socket, PollTimeout::ZERO));
    }

    #[test]
    fn a_failure_of_the_datagram_itself_stands() {
        let broadcast = "127.255.255.255:9".parse().unwrap();
        let error = send(&mut after_a_read_error(), b"1", broadcast).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EACCES));
    }
}
