//! A socket on its packet thread: how it sends, why it could not, and what it has dropped.
//!
//! A packet counts against its socket's send buffer until it has left the host. So those that wait for a dead neighbour
//! or a slow link can fill the buffer of a socket that other paths share. The port then sends through a *spare* socket
//! at the same address, and replaces that whenever it too is full. The kernel still sends what a closed socket has left
//! waiting, within its own limits for each neighbour and each queue.

use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use super::files::{FileClaim, Files};
use super::overflows::Overflows;
use super::routes::Domain;
use super::transmitter::{Origin, SendReports, Transmitter};
use crate::sys::scope::ResolvedScope;
use crate::sys::socket;
use crate::sys::udp::{Envelope, Outbox, Socket};
use crate::time::{Monotonic, Now, SECOND, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum SocketKind {
    /// Any tasks can share it.
    Udp,
    /// For UDP or ICMP echo. It has one task, which is told of ICMP errors.
    Exclusive,
    /// It has any number of tasks, each with an identifier of its own.
    RawIcmp,
}

pub(super) struct Port {
    pub kind: SocketKind,
    main: Transmitter,
    spare: Option<Box<Spare>>,
    pub address: SocketAddr,
    scope: ResolvedScope,
    /// How many listeners are attached to it.
    pub listeners: usize,
    /// The slot of the task that was last woken with it, as a hint.
    pub latest_sender: usize,
    /// Every socket of an endpoint gets a copy of a broadcast, which only the first is to count.
    pub is_first: bool,
    /// Present if several paths share it, so that it may open a spare socket.
    pub files: Option<Arc<Files>>,
    /// The kernel's count of drops when it was last read.
    pub drops: u32,
    /// While it has datagrams that have waited through a restart: when that ended.
    pub backlog_end: Option<Timestamp>,
    overflows: Option<Overflows>,
    /// Present if it is a further port of a sweep.
    first_port: Option<u16>,
    /// When the host was last asked whether it still has the address, and its answer.
    address_check: Option<(Monotonic, bool)>,
}

struct Spare {
    transmitter: Transmitter,
    /// When to see whether the main socket's packets have all gone.
    next_check: Monotonic,
    _file: FileClaim,
}

impl Port {
    pub fn new(socket: Arc<Socket>, address: SocketAddr, scope: ResolvedScope, is_first: bool) -> Self {
        Self {
            kind: SocketKind::Udp,
            main: Transmitter::new(socket),
            spare: None,
            address,
            scope,
            listeners: 0,
            latest_sender: 0,
            is_first,
            files: None,
            drops: 0,
            backlog_end: None,
            overflows: None,
            first_port: None,
            address_check: None,
        }
    }

    /// The one that receives.
    pub fn socket(&self) -> &Socket {
        &self.main.socket
    }

    pub fn domain(&self) -> Domain {
        match self.kind {
            SocketKind::Udp => Domain::Network(self.scope.id.network),
            SocketKind::Exclusive | SocketKind::RawIcmp => {
                Domain::Socket(self.socket().as_fd().as_raw_fd() as u32)
            }
        }
    }

    pub fn is_on_member_link(&self) -> bool {
        self.scope.id.network.member_link != 0
    }

    pub fn prefetch(&self) {
        self.main.prefetch();
    }

    pub fn is_shared(&self) -> bool {
        self.files.is_some()
    }

    /// Makes it a further port of a sweep. Its datagrams then find their tasks by the route of the `first`, and the two
    /// have their overflows in common, since a probe may time out while its task is at either.
    pub fn follow(&mut self, first: &mut Self) {
        self.first_port = Some(first.address.port());
        self.overflows = Some(first.overflows.get_or_insert_default().clone());
    }

    /// The local end that routes have for a datagram which came to `destination`.
    pub fn routed_as(&self, mut destination: SocketAddr) -> SocketAddr {
        if let Some(port) = self.first_port {
            destination.set_port(port);
        }
        destination
    }

    /// Leaves out a source address and an interface that the socket has anyway.
    pub fn fit(&self, envelope: Envelope) -> Envelope {
        let interface = if self.scope.id.interface != 0 { 0 } else { envelope.interface };
        let is_needed = interface != 0 || envelope.source != Some(self.address.ip());
        Envelope { source: envelope.source.filter(|_| is_needed), interface, ..envelope }
    }

    pub fn send(
        &mut self,
        payload: &[u8],
        envelope: Envelope,
        origin: Origin,
        now: Monotonic,
        reports: &mut SendReports,
    ) -> io::Result<()> {
        let envelope = self.fit(envelope);
        self.transmit(now, reports, |transmitter, reports| {
            transmitter.send(payload, &envelope, origin, reports)
        })
    }

    /// As [`Self::send`], with a Segment Routing Header.
    pub fn send_by_segments(
        &mut self,
        (payload, segments): (&[u8], &[Ipv6Addr]),
        envelope: Envelope,
        origin: Origin,
        now: Monotonic,
        reports: &mut SendReports,
    ) -> io::Result<()> {
        let envelope = self.fit(envelope);
        self.transmit(now, reports, |transmitter, reports| {
            let socket = transmitter.socket.clone();
            socket.by_segments(segments, || transmitter.send(payload, &envelope, origin, reports))
        })
    }

    /// Empties the outbox, in order. A datagram that is refused does not hold up the others.
    pub fn send_queued(&mut self, outbox: &mut Outbox<Origin>, now: Monotonic, reports: &mut SendReports) {
        let mut done = 0;
        while let Some(origin) = outbox.queued().get(done).map(|next| next.owner) {
            match self
                .transmit(now, reports, |transmitter, reports| transmitter.send_queued(outbox, done, reports))
            {
                Ok(count) => done += count,
                Err(error) => {
                    reports.failures.push((origin, error));
                    done += 1;
                }
            }
        }
        outbox.clear();
    }

    /// `has_errors` says that the socket which receives has something in its error queue.
    pub fn read_late_departures(&mut self, has_errors: bool, now: Timestamp, reports: &mut SendReports) {
        self.main.read_late_departures(has_errors, now, reports);
        if let Some(spare) = &mut self.spare {
            spare.transmitter.read_late_departures(false, now, reports);
        }
    }

    /// What the sender itself lacks, if that is why a send failed, and not the network.
    pub fn own_fault(&mut self, error: &io::Error, envelope: &Envelope, now: &Now) -> Option<String> {
        if !self.has_address(now.monotonic) {
            return Some(format!("no interface has the address {}", self.address.ip()));
        }
        match error.raw_os_error() {
            Some(libc::EMSGSIZE) => Some(match self.path_mtu(envelope) {
                Ok(mtu) => {
                    format!("the probe exceeds the path's MTU of {mtu} bytes, and may not be fragmented")
                }
                Err(_) => error.to_string(),
            }),
            None | Some(libc::EADDRNOTAVAIL | libc::ENODEV | libc::ENXIO | libc::ENOBUFS | libc::ENOMEM) => {
                Some(error.to_string())
            }
            Some(libc::EAGAIN) if self.is_shared() => Some("the socket's send buffer is full".to_owned()),
            Some(_) => None,
        }
    }

    fn transmit<T>(
        &mut self,
        now: Monotonic,
        reports: &mut SendReports,
        mut attempt: impl FnMut(&mut Transmitter, &mut SendReports) -> io::Result<T>,
    ) -> io::Result<T> {
        if let Some(spare) = self.spare.as_mut().filter(|spare| spare.next_check <= now) {
            spare.next_check = now + SECOND;
            if socket::unsent_bytes(self.socket()).is_ok_and(|bytes| bytes == 0) {
                self.close_spare(reports);
            }
        }
        let outcome =
            attempt(self.spare.as_mut().map_or(&mut self.main, |spare| &mut spare.transmitter), reports);
        let full = if self.kind == SocketKind::RawIcmp { libc::ENOBUFS } else { libc::EAGAIN };
        let is_full = outcome
            .as_ref()
            .is_err_and(|error| [libc::EAGAIN, full].contains(&error.raw_os_error().unwrap_or(0)));
        let Some(files) = self.files.as_ref().filter(|_| is_full).cloned() else { return outcome };

        self.close_spare(reports);
        let explain = |cause: &dyn std::error::Error| {
            io::Error::other(format!("the socket's send buffer is full, and no other can be opened: {cause}"))
        };
        let file = files.claim().map_err(|error| explain(&error))?;
        let transmitter = Transmitter::new(Arc::new(self.open_spare().map_err(|error| explain(&error))?));
        let spare = Spare { transmitter, next_check: now + SECOND, _file: file };
        attempt(&mut self.spare.insert(Box::new(spare)).transmitter, reports)
    }

    /// It receives nothing.
    fn open_spare(&self) -> io::Result<Socket> {
        if self.kind != SocketKind::RawIcmp {
            return Socket::join_group(self.address, &self.scope);
        }
        let socket = Socket::raw_icmp(self.address.ip(), &self.scope, false)?;
        socket.bind(self.address)?;
        Ok(socket)
    }

    fn close_spare(&mut self, reports: &mut SendReports) {
        if let Some(mut spare) = self.spare.take() {
            spare.transmitter.give_up_departures(reports);
        }
    }

    /// A send from an address that has gone fails just as one without a route does, so this tries to bind it.
    /// The answer is kept for a second.
    fn has_address(&mut self, now: Monotonic) -> bool {
        if let Some((_, answer)) = self.address_check.filter(|&(asked, _)| now - asked < SECOND) {
            return answer;
        }
        let is_gone = self.bind_any_port().is_err_and(|it| it.kind() == io::ErrorKind::AddrNotAvailable);
        self.address_check = Some((now, !is_gone));
        !is_gone
    }

    fn path_mtu(&self, envelope: &Envelope) -> io::Result<usize> {
        self.bind_any_port()?.into_path_mtu(envelope)
    }

    fn bind_any_port(&self) -> io::Result<Socket> {
        let mut address = self.address;
        address.set_port(0);
        let socket = Socket::new(address.ip(), &self.scope)?;
        socket.bind(address)?;
        Ok(socket)
    }

    /// Returns how many datagrams the kernel has dropped since the last look.
    pub fn look_for_drops(&mut self, now: Monotonic) -> u32 {
        let total = socket::drops(self.socket()).unwrap_or(self.drops);
        let new = total.wrapping_sub(std::mem::replace(&mut self.drops, total));
        if new > 0 {
            self.overflows.get_or_insert_default().add(now, new);
        }
        new
    }

    pub fn claim_drop(&mut self, since: Monotonic) -> bool {
        self.overflows.as_ref().is_some_and(|overflows| overflows.claim(since))
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, UdpSocket};

    use super::*;
    use crate::sys::udp::Departure;

    #[test]
    fn a_refused_datagram_is_reported_and_the_others_leave_in_order_with_their_times() {
        let receiver = UdpSocket::bind("127.0.0.1:0").unwrap();
        let open = receiver.local_addr().unwrap();
        let forbidden = (Ipv4Addr::new(127, 255, 255, 255), open.port()).into();
        let socket = Socket::new(open.ip(), &ResolvedScope::default()).unwrap();
        let address = socket.bind((open.ip(), 0).into()).unwrap();
        let mut port = Port::new(Arc::new(socket), address, ResolvedScope::default(), true);
        let (mut outbox, mut reports) = (Outbox::new(), SendReports::new());
        for (token, destination) in (1..).zip([open, forbidden, open, open]) {
            let mut envelope = Envelope { departure: Some(Departure::Queued), ..Envelope::to(destination) };
            envelope.treatment.may_fragment = token == 4;
            let origin = Origin { slot: 0, task: 0, token, handed_over: Timestamp::now() };
            outbox.push(&vec![token as u8; token as usize], &envelope, origin);
        }
        port.send_queued(&mut outbox, Monotonic(0), &mut reports);

        let failures: Vec<_> =
            reports.failures.iter().map(|(it, error)| (it.token, error.raw_os_error())).collect();
        assert_eq!(failures, [(2, Some(libc::EACCES))]);
        assert_eq!(reports.departures.iter().map(|(it, _)| it.token).collect::<Vec<_>>(), [1, 3, 4]);
        for expected in [&[1][..], &[3; 3], &[4; 4]] {
            let mut buffer = [0; 8];
            let length = receiver.recv(&mut buffer).unwrap();
            assert_eq!(&buffer[..length], expected);
        }
    }
}
