//! The real network of a trace.
//!
//! Raw sockets can send from a port that a test has bound, and see the errors without taking anything from that test.
//! Without `CAP_NET_RAW` there is an ordinary socket, which needs a port of its own.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Type};
use tokio_util::sync::CancellationToken;

use super::network::{Answer, Network, Probe, Properties};
use super::packet::{self, Packets};
use super::route::FirstHop;
use super::{Error, TRACEROUTE_PORT};
use crate::engine::{BindError, Endpoint, Flow, Transport};
use crate::sys::scope::ResolvedScope;
use crate::sys::udp::{Batch, Envelope, RawFilter, Socket};
use crate::sys::{clock, socket};
use crate::time::{MILLISECOND, Monotonic, Nanos, Timestamp};

/// How soon a trace notices that it is to stop.
const CANCEL_CHECK: Nanos = 100 * MILLISECOND;

pub(super) struct Sockets {
    packets: Packets,
    first_hop: FirstHop,
    /// Absent if the one receiver is an ordinary socket, and sends too.
    raw: Option<RawSender>,
    /// If raw: for ICMP, and then for TCP if need be.
    receivers: Vec<Socket>,
    batch: Batch,
    /// With the times at which they arrived.
    answers: VecDeque<(Answer, Option<Timestamp>)>,
    latest_read: Monotonic,
    /// Who has last refused one of the test's own packets.
    pub refused_by: Option<IpAddr>,
    stopping: CancellationToken,
}

struct RawSender {
    socket: Socket,
    /// Keeps other programs from a port that the probes come from.
    _port: socket2::Socket,
}

impl Sockets {
    /// Nothing without `CAP_NET_RAW`.
    pub fn raw(
        flow: &Flow,
        scope: &ResolvedScope,
        stopping: &CancellationToken,
    ) -> Result<Option<Self>, Error> {
        let family = flow.destination.ip();
        let socket = match Socket::raw_sender(family, scope, flow.treatment) {
            Err(error) if is_denied(&error) => return Ok(None),
            socket => socket.map_err(Error::Socket)?,
        };
        // Binding also refuses an address that is not this host's, which a raw socket would send from.
        let kind = if flow.transport == Transport::Tcp { Type::STREAM } else { Type::DGRAM };
        let holder =
            scope.socket(Domain::for_address(flow.destination), kind, None).map_err(Error::Socket)?;
        let any_port = Endpoint { address: (flow.source.address.ip(), 0).into(), ..flow.source.clone() };
        let bound = holder.bind(&any_port.address.into()).and_then(|()| holder.local_addr());
        let free_port =
            bound.map_err(|error| BindError::new(&any_port, error))?.as_socket().map_or(0, |it| it.port());

        let mut flow = flow.clone();
        match flow.transport {
            // The test must not get the replies.
            Transport::Icmp => flow.source.address.set_port(rand::random_range(1..=u16::MAX)),
            _ if flow.source.address.port() == 0 => flow.source.address.set_port(free_port),
            _ => {}
        }
        let port = flow.source.address.port();
        let icmp = (Transport::Icmp, RawFilter::Icmp { identifier: port });
        let tcp = (flow.transport == Transport::Tcp).then_some((Transport::Tcp, RawFilter::ToPort(port)));
        let open = |(transport, filter)| {
            Socket::raw_receiver(family, scope, packet::protocol(transport, family.is_ipv4()), &filter)
        };
        let receivers =
            [icmp].into_iter().chain(tcp).map(open).collect::<io::Result<_>>().map_err(Error::Socket)?;
        let mut sockets = Self::new(flow, scope, receivers, stopping)?;
        (sockets.raw, sockets.packets.other_port) = (Some(RawSender { socket, _port: holder }), free_port);
        Ok(Some(sockets))
    }

    /// Nothing if the flow's transport needs a privilege that is lacking.
    pub fn ordinary(
        flow: &Flow,
        scope: &ResolvedScope,
        stopping: &CancellationToken,
    ) -> Result<Option<Self>, Error> {
        if flow.transport == Transport::Tcp {
            return Ok(None);
        }
        let family = flow.destination.ip();
        let protocol = packet::protocol(flow.transport, family.is_ipv4());
        let socket = match Socket::with_errors(family, scope, protocol, flow.treatment) {
            Err(error) if is_denied(&error) => return Ok(None),
            socket => socket.map_err(Error::Socket)?,
        };
        let mut flow = flow.clone();
        if flow.transport == Transport::Icmp {
            flow.source.address.set_port(0);
        }
        let bound = socket.bind(flow.source.address).map_err(|error| BindError::new(&flow.source, error));
        flow.source.address = match bound {
            Err(BindError::InUse(source)) => return Err(Error::SharingNotPermitted(source)),
            bound => bound?,
        };
        Self::new(flow, scope, vec![socket], stopping).map(Some)
    }

    /// That of the probes.
    pub fn flow(&self) -> &Flow {
        &self.packets.flow
    }

    /// Whether the probes may leave this host another way than a socket's packets of that flow.
    pub fn may_leave_otherwise(&self) -> bool {
        self.raw.is_some() && self.first_hop.is_uncertain
    }

    fn new(
        mut flow: Flow,
        scope: &ResolvedScope,
        receivers: Vec<Socket>,
        stopping: &CancellationToken,
    ) -> Result<Self, Error> {
        let first_hop = FirstHop::of(&flow, scope)?;
        flow.source.address.set_ip(first_hop.source);
        Ok(Self {
            packets: Packets { flow, other_port: 0, first_id: rand::random_range(1..=0x8000) },
            first_hop,
            raw: None,
            receivers,
            batch: Batch::for_datagrams(),
            answers: VecDeque::new(),
            latest_read: clock::monotonic(),
            refused_by: None,
            stopping: stopping.clone(),
        })
    }

    fn transmit(&mut self, number: u16, probe: Probe) -> io::Result<()> {
        let Flow { ref source, destination, traffic_class, flow_label, .. } = self.packets.flow;
        if let Some(RawSender { socket, .. }) = &self.raw {
            // To a raw socket, a port would be a protocol.
            let (via, interface) =
                self.first_hop.gateway.unwrap_or((SocketAddr::new(destination.ip(), 0), 0));
            let envelope =
                Envelope { source: Some(source.address.ip()), interface, traffic_class, ..Envelope::to(via) };
            return socket.send(&self.packets.packet(number, probe), &envelope);
        }
        let envelope = Envelope { traffic_class, flow_label, ttl: probe.ttl, ..Envelope::to(destination) };
        let message = self.packets.message(number, probe);
        // An ICMP error that has just come in fails one send.
        let send = || self.receivers[0].send(&message, &envelope);
        send().or_else(|_| send()).or_else(|_| send())
    }

    fn read(&mut self) {
        let Self { packets, batch, answers, .. } = self;
        for (index, receiver) in self.receivers.iter().enumerate() {
            let read = match index {
                _ if self.raw.is_none() => {
                    answers.extend(
                        receiver.errors(batch).filter_map(|it| Some((packets.read_queued(&it)?, it.arrived))),
                    );
                    Packets::read_echo_reply
                }
                0 => Packets::read_icmp,
                _ => Packets::read_tcp,
            };
            receiver.receive(batch);
            if index == 0 && self.raw.is_some() {
                let datagrams = batch.datagrams(packets.flow.source.address);
                let refusal = datagrams.filter(|it| packets.refuses_the_test(it.payload)).last();
                self.refused_by = refusal.map(|it| it.source.ip()).or(self.refused_by);
            }
            let datagrams = batch.datagrams(packets.flow.source.address);
            answers.extend(
                datagrams
                    .filter_map(|it| Some((read(packets, it.source.ip(), it.payload)?, Some(it.arrived)))),
            );
        }
    }
}

impl Network for Sockets {
    fn properties(&self) -> Properties {
        let Flow { transport, destination, traffic_class, .. } = self.packets.flow;
        let may_be_open = transport == Transport::Udp && destination.port() != TRACEROUTE_PORT;
        Properties {
            destination: destination.ip(),
            dscp: traffic_class >> 2,
            first_mtu: self.first_hop.mtu,
            has_other_flows: may_be_open && self.raw.is_some(),
        }
    }

    fn now(&self) -> Monotonic {
        clock::monotonic()
    }

    fn send(&mut self, number: u16, probe: Probe) -> Result<bool, Error> {
        let Err(error) = self.transmit(number, probe) else { return Ok(true) };
        match error.raw_os_error() {
            // The probe was dropped on its way out, as a test's packet would be.
            Some(libc::ENOBUFS | libc::EAGAIN) => Ok(true),
            Some(libc::EMSGSIZE) => Ok(false),
            _ => Err(Error::Send(error)),
        }
    }

    fn receive(&mut self, until: Monotonic) -> Result<Option<Answer>, Error> {
        let mut is_last_look = false;
        loop {
            if let Some((answer, arrived)) = self.answers.pop_front() {
                // The bounds keep a step of the wall clock out of the delay.
                let age = arrived.map_or(0, |arrived| clock::wall() - arrived);
                let is_possible = (0..=self.now() - self.latest_read).contains(&age);
                return Ok(Some(Answer { age: if is_possible { age } else { 0 }, ..answer }));
            }
            if self.stopping.is_cancelled() {
                return Err(Error::Stopped);
            }
            if is_last_look {
                return Ok(None);
            }
            let left = until - self.now();
            is_last_look = left <= 0;
            socket::wait_for_any(&self.receivers, left.clamp(0, CANCEL_CHECK)).map_err(Error::Socket)?;
            let now = self.now();
            self.read();
            if self.answers.is_empty() {
                self.latest_read = now;
            }
        }
    }
}

/// A missing capability for anything but the socket itself is told in words, and has no number.
fn is_denied(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EPERM | libc::EACCES))
}
