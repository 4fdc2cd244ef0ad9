//! The Session-Reflector (RFC 8762, Section 4.3): for each configured entry, a task on each thread of its port.
//!
//! A reply is as long as its probe, or as the base packet if that is longer.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use portable_atomic::AtomicU64;

use super::counters::{Counters, Discard, Routed};
use super::host::HostRoutes;
use super::keys::{KeyChain, Secret};
use super::offload::{KernelEntry, Offer};
use super::peers::{PeerId, PeerLimits, PeerView, Peers};
use super::tlv;
use super::tlv::answer::{self, Context, Outcome, Policy};
use super::tlv::routing::answer::{Decision, Path};
use crate::engine::packet::{Header, Layout, Probe, Reply};
use crate::engine::{
    BindError, Binding, Endpoint, Engine, Io, MemberId, MicroSessionIds, Replicas, Role, Route, Task,
    is_link_local,
};
use crate::sys::clock;
use crate::sys::scope::Scope;
use crate::sys::udp::{Datagram, Departure, Envelope, Treatment};
use crate::time::{ErrorEstimate, Format, Monotonic, Nanos, Now, SECOND, Timestamp};

/// Replies whose departure times are awaited at once.
const MAX_AWAITED: usize = 256;

/// A burst may take this much of the rate limit's allowance.
const BURST: Nanos = SECOND / 10;

/// How an entry answers.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Behaviour {
    /// The DSCP of replies, unless it is the probe's.
    pub dscp: Option<u8>,
    pub format: Format,
    /// Selects the authenticated mode.
    pub keys: Option<KeyChain>,
    /// The only SSID that is answered.
    pub ssid: Option<u16>,
    /// Absent if whatever follows the base packet is only copied.
    pub tlvs: Option<Policy>,
    /// Packets a second.
    pub rate_limit: Option<NonZeroU32>,
    pub treatment: Treatment,
    /// Its peers are offered to the kernel, once it has a [`Reflector::kernel`].
    pub uses_kernel: bool,
}

/// The probes that an entry is for. What is absent matches anything.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Pattern {
    pub port: u16,
    /// An unspecified address matches its whole family, here and in `peer`.
    pub local: Option<IpAddr>,
    pub peer: Option<IpAddr>,
    pub peer_port: Option<u16>,
    pub scope: Scope,
    /// Probes of micro sessions are left to the same pattern on their member link.
    pub micro_sessions: bool,
}

impl Pattern {
    /// Opens a socket for each address family that can match. All have the same port.
    pub fn bind(&self, engine: &Engine) -> Result<Vec<Binding>, BindError> {
        let bind = |address: IpAddr, port| {
            engine.bind(&Endpoint { address: (address, port).into(), scope: self.scope.clone() })
        };
        let ipv4 = Ipv4Addr::UNSPECIFIED.into();
        let ipv6 = Ipv6Addr::UNSPECIFIED.into();
        if let Some(address) = self.local.or(self.peer.map(|peer| if peer.is_ipv4() { ipv4 } else { ipv6 })) {
            return Ok(vec![bind(address, self.port)?]);
        }
        let first = bind(ipv4, self.port)?;
        match bind(ipv6, first.address().port()) {
            Err(BindError::NoFamily) => Ok(vec![first]),
            second => Ok(vec![first, second?]),
        }
    }

    /// Starts answering on the sockets that [`Self::bind`] gave.
    pub fn attach(
        &self,
        engine: &Engine,
        bindings: Vec<Binding>,
        behaviour: Behaviour,
        limits: Arc<PeerLimits>,
    ) -> Replicas<Reflector> {
        let [local, peer] = [self.local, self.peer].map(|address| address.filter(|it| !it.is_unspecified()));
        let port = bindings.first().map_or(self.port, |binding| binding.address().port());
        let resolved = bindings.first().map(Binding::resolved_scope).cloned().unwrap_or_default();
        let scope = resolved.id;
        let member = MemberId::of(scope);
        let interface = Some(scope.interface).filter(|&index| index != 0 && member.is_none());
        let allowed = Arc::new(AtomicU64::new(0));
        let reflector = || Reflector {
            behaviour: behaviour.clone(),
            kernel: None,
            micro_sessions: self.micro_sessions,
            member,
            interface,
            ipv4: self.local.or(self.peer).map(|address| address.is_ipv4()),
            host: HostRoutes::new(resolved.clone()),
            peers: Peers::new(limits.clone()),
            counters: Counters::default(),
            allowed: allowed.clone(),
            backlog: None,
            awaited: VecDeque::new(),
            tai_offset: 0,
        };
        engine.listen(reflector, Route { port, local, peer, peer_port: self.peer_port }, bindings)
    }
}

pub(crate) struct Reflector {
    pub behaviour: Behaviour,
    /// It keeps one that it has had, whose counts are part of its own.
    pub kernel: Option<Arc<KernelEntry>>,
    /// See [`Pattern::micro_sessions`].
    micro_sessions: bool,
    /// Present if it is on a member link.
    member: Option<MemberId>,
    /// What it matches beyond its route: an interface, and only IPv4 or only IPv6.
    interface: Option<u32>,
    ipv4: Option<bool>,
    host: HostRoutes,
    pub(super) peers: Peers,
    counters: Counters,
    /// When the rate limit would next allow a packet, if there were no bursts. All threads share it, and
    /// the kernel has its own.
    allowed: Arc<AtomicU64>,
    /// Of the probes that have waited through a restart: when the earliest came, and the allowance that they have taken.
    backlog: Option<(Timestamp, Nanos)>,
    /// The token, peer and sequence number of replies whose departure a Follow-Up TLV is to tell.
    awaited: VecDeque<(u32, PeerId, u32)>,
    tai_offset: i32,
}

/// A probe that has been admitted and counted.
struct Admitted<'a> {
    datagram: &'a Datagram<'a>,
    probe: Probe,
    peer: PeerId,
    /// Absent if it is TWAMP Light's padding.
    stamp_ssid: Option<u16>,
    secret: Option<Secret>,
    micro_session: Option<MicroSessionIds>,
    /// Of the reply.
    sequence: u32,
    /// The peer's probes, with this one.
    count: u32,
    /// See [`Context::previous`].
    previous: Option<(u32, u64)>,
}

impl Reflector {
    /// Of all the threads, and of the kernel. Nothing if the engine has stopped.
    pub fn counters(entry: &Replicas<Self>) -> Option<Counters> {
        let each = entry
            .call(|it, _| (Counters { evicted_peers: it.peers.evicted, ..it.counters }, it.kernel.clone()))?;
        let kernel = each.first()?.1.as_ref().map(|kernel| kernel.counters().into());
        each.iter().map(|&(counters, _)| counters).chain(kernel).reduce(Counters::merge)
    }

    pub fn peers(&self, now: &Now) -> Vec<(PeerId, PeerView)> {
        self.peers.iter(now.monotonic).map(|(&id, peer)| (id, peer.view(now))).collect()
    }

    /// Between two packets at the rate limit.
    fn gap(&self) -> Option<Nanos> {
        self.behaviour.rate_limit.map(|rate| SECOND / Nanos::from(rate.get()))
    }

    fn layout(&self) -> &'static Layout {
        Layout::new(self.behaviour.keys.is_some())
    }

    fn matches(&self, datagram: &Datagram<'_>) -> bool {
        let ssid = || Probe::parse(datagram.payload, self.layout()).map(|probe| probe.ssid);
        self.interface.is_none_or(|interface| interface == datagram.interface)
            && self.ipv4.is_none_or(|ipv4| ipv4 == datagram.source.is_ipv4())
            && (self.behaviour.ssid.is_none() || self.behaviour.ssid == ssid())
    }

    /// Those of the probe, if the entry takes micro sessions.
    fn micro_session_ids(&self, datagram: &Datagram<'_>) -> Option<MicroSessionIds> {
        let tail = datagram.payload.get(self.layout().length..).filter(|_| self.micro_sessions)?;
        tlv::micro_session_ids(tail)
    }

    /// Checks a probe, and finds the key for its reply. Forgeries use up none of the rate limit.
    fn admit(&mut self, datagram: &Datagram<'_>, io: &Io<'_>) -> Result<(Probe, Option<Secret>), Discard> {
        let (now, layout) = (&io.recently(), self.layout());
        if !datagram.has_unicast_source() {
            return Err(Discard::BadSource);
        }
        if datagram.to_group {
            return Err(Discard::BadDestination);
        }
        let probe = Probe::parse(datagram.payload, layout).ok_or(Discard::TooShort)?;
        let secret = self.behaviour.keys.as_ref().map(|keys| {
            let key = keys
                .verify_base(datagram.arrived, &datagram.payload[..layout.length])
                .ok_or(Discard::BadHmac)?;
            keys.answering(key, now.wall).ok_or(Discard::NoSendKey)
        });
        let secret = secret.transpose()?;
        let as_reply = Reply::parse(datagram.payload, layout);
        if as_reply.is_some_and(|reply| reply.answers_our_reply(self.behaviour.format, now)) {
            return Err(Discard::Loop);
        }
        if let Some((gap, end)) = self.gap().zip(io.backlog_end()) {
            // They are read in one burst, and have the allowance of the time in which they came.
            let (earliest, taken) = self.backlog.get_or_insert((datagram.arrived, 0));
            *earliest = datagram.arrived.min(*earliest);
            if *taken > end - *earliest + BURST {
                return Err(Discard::RateLimit);
            }
            *taken += gap;
        } else if let Some(gap) = self.gap() {
            let [now, gap, burst] = [now.monotonic.0, gap, BURST].map(Nanos::cast_unsigned);
            let take = |allowed: u64| (allowed <= now + burst).then(|| allowed.max(now) + gap);
            let allowed = self.kernel.as_ref().map_or(&*self.allowed, |kernel| kernel.allowed());
            allowed.fetch_update(Relaxed, Relaxed, take).map_err(|_| Discard::RateLimit)?;
        }
        Ok((probe, secret))
    }

    fn reflect(&mut self, datagram: &Datagram<'_>, io: &mut Io<'_>) -> Result<(), Discard> {
        let now = io.recently();
        let (probe, secret) = self.admit(datagram, io)?;
        let micro_session = (self.member.zip(self.micro_session_ids(datagram)))
            .map(|(member, ids)| member.answer(ids).ok_or(Discard::WrongMemberLink))
            .transpose()?;
        let layout = self.layout();
        let stateful = self.peers.limits.is_stateful();
        self.tai_offset = now.quality.tai_offset;

        let stamp_ssid = layout.is_stamp_probe(datagram.payload).then_some(probe.ssid);
        let ssid = stamp_ssid.unwrap_or(0);
        let dscp = if ssid == 0 { datagram.dscp() } else { 0 };
        let id = PeerId { sender: datagram.source, reflector: datagram.destination, ssid, dscp };
        let peer = self.peers.record_packet_from(id, now.monotonic);
        // A reply that cannot be sent uses up its number, since it is lost on the way back.
        let earlier = peer.count(probe.header.sequence) as u32;
        let sequence = if stateful { earlier } else { probe.header.sequence };
        self.counters.received += 1;
        self.counters.last_received = Some(probe.header.sequence);
        self.counters.latest = Some((id.sender, id.reflector));
        self.counters.last_heard = now.monotonic;
        let previous = peer.departure.filter(|&(last, _)| stateful && last == sequence.wrapping_sub(1));
        let count = earlier.wrapping_add(1);
        let admitted = Admitted {
            datagram,
            probe,
            peer: id,
            stamp_ssid,
            secret,
            micro_session,
            sequence,
            count,
            previous,
        };

        let flagged = self.counters.flagged;
        let mut outcome = self.write_tail(&admitted, false, io);
        let mut sent = self.reply(&admitted, &outcome, io);
        if sent.is_err() && outcome.routing.is_steered() {
            self.counters.flagged = flagged;
            outcome = self.write_tail(&admitted, true, io);
            sent = self.reply(&admitted, &outcome, io);
        }
        Routed::of(&outcome.routing).for_each(|fate| self.counters.routed[fate as usize] += 1);
        if let Some(report) = outcome.access_report
            && let Some(peer) = self.peers.get_mut(&id)
        {
            peer.access_report = Some(report);
        }
        sent.map_err(|error| Discard::of(&error))
    }

    /// Writes what follows the reply's base packet.
    fn write_tail(&mut self, admitted: &Admitted<'_>, is_retry: bool, io: &mut Io<'_>) -> Outcome {
        let Admitted { datagram, probe, micro_session, sequence, count, previous, .. } = *admitted;
        let (now, start) = (io.recently(), self.layout().length);
        let Some(asked) = datagram.payload.get(start..).filter(|tail| !tail.is_empty()) else {
            return Outcome::default();
        };
        let tail = &mut io.buffer[start..][..asked.len()];
        tail.copy_from_slice(asked);
        let Some(policy) = &self.behaviour.tlvs else { return Outcome::default() };
        let context = Context {
            policy,
            datagram,
            now: &now,
            probe_sequence: probe.header.sequence,
            reply_sequence: sequence,
            counters: (count, count),
            previous,
            micro_session,
            host: self.host.at(now.monotonic, self.behaviour.treatment.fwmark),
            is_retry,
        };
        answer::answer(tail, &context, &mut self.counters.flagged)
    }

    /// Writes the base packet before that, and sends both.
    fn reply(&mut self, admitted: &Admitted<'_>, outcome: &Outcome, io: &mut Io<'_>) -> io::Result<()> {
        let Admitted { datagram, probe, peer, stamp_ssid, ref secret, sequence, .. } = *admitted;
        let (now, layout, format) = (io.recently(), self.layout(), self.behaviour.format);
        let length = datagram.payload.len().max(layout.length);
        let mut envelope = Envelope {
            // The probe may have come to the socket of another entry.
            interface: self.interface.unwrap_or(0),
            traffic_class: outcome.dscp.or(self.behaviour.dscp).unwrap_or(datagram.dscp()) << 2,
            treatment: self.behaviour.treatment.for_reply(length),
            departure: (outcome.follow_up && self.peers.limits.is_stateful())
                .then_some(Departure::Transmitted),
            ..Envelope::in_reply_to(datagram)
        };
        let Some(segments) = steer(&mut envelope, &outcome.routing, datagram) else { return Ok(()) };
        let base = &mut io.buffer[..layout.length];
        let header =
            Header { sequence, timestamp: 0, error_estimate: ErrorEstimate::new(now.quality, format) };
        let received = format.encode(datagram.arrived, self.tai_offset);
        Reply { header, ssid: probe.ssid, received, probe: probe.header, ttl: Some(datagram.ttl) }
            .write(base, layout);

        // Whatever comes after this reading of the clock counts as delay of the network.
        Reply::stamp(base, layout, format.encode(clock::wall(), self.tai_offset));
        if let Some(secret) = secret {
            secret.sign_base(base);
        }
        let token = self.counters.received as u32;
        // Only a reply that is known to have passed the firewall may hand its peer over.
        let is_offered = self.behaviour.uses_kernel
            && !io.has_queued()
            && self.suits_kernel(datagram, stamp_ssid, io.declined_by);
        if !segments.is_empty() {
            io.send_by_segments(length, segments, envelope, token)?;
        } else if is_offered || outcome.routing.is_steered() {
            io.send(length, envelope, token)?;
        } else {
            io.send_soon(length, envelope, token)?;
        }
        self.counters.sent += 1;
        self.counters.last_sent = Some(sequence);
        if envelope.departure.is_some() {
            self.awaited.drain(..self.awaited.len().saturating_sub(MAX_AWAITED - 1));
            self.awaited.push_back((token, peer, sequence));
        }
        if is_offered {
            let arrived = now.monotonic + (datagram.arrived - now.wall);
            self.offer(&peer, datagram, stamp_ssid, envelope.traffic_class, arrived);
        }
        Ok(())
    }

    /// Whether the kernel could answer the probes that are like this one, and all of them would come to this entry.
    fn suits_kernel(
        &self,
        datagram: &Datagram<'_>,
        stamp_ssid: Option<u16>,
        declined_by: Option<Role>,
    ) -> bool {
        let Behaviour { keys, tlvs, ssid, .. } = &self.behaviour;
        let tail = datagram.payload.get(Layout::OPEN.length..).unwrap_or_default();
        // TWAMP Light's padding may look like another SSID in each probe, and so match another entry.
        let is_ours = match stamp_ssid {
            Some(_) => declined_by != Some(Role::Session),
            None => declined_by.is_none() && ssid.is_none(),
        };
        is_ours
            && !datagram.is_reassembled
            && keys.is_none()
            && (tlvs.is_none() || tlv::is_plain_padding(tail))
    }

    fn offer(
        &mut self,
        id: &PeerId,
        datagram: &Datagram<'_>,
        ssid: Option<u16>,
        traffic_class: u8,
        arrived: Monotonic,
    ) {
        let offer = Offer {
            sender: id.sender,
            reflector: id.reflector,
            interface: datagram.interface,
            is_bound: self.interface.is_some()
                || is_link_local(id.sender.ip())
                || is_link_local(id.reflector.ip()),
            ssid,
            dscp: datagram.dscp(),
            traffic_class,
            treatment: self.behaviour.treatment,
            is_stateful: self.peers.limits.is_stateful(),
            is_ptp: self.behaviour.format == Format::Ptp,
            copies_tail: self.behaviour.tlvs.is_none(),
            gap: self.gap().unwrap_or(0),
            ref_wait: self.peers.limits.ref_wait(),
        };
        if let Some(peer) = self.kernel.as_ref().and_then(|entry| self.peers.get_mut(id)?.in_kernel(entry)) {
            peer.offer(arrived, offer);
        }
    }
}

/// Makes the envelope of a reply follow the `decision`. Returns its segments, or nothing if it is not to be sent.
fn steer<'a>(
    envelope: &mut Envelope,
    decision: &'a Decision,
    probe: &Datagram<'_>,
) -> Option<&'a [Ipv6Addr]> {
    envelope.source = decision.source.or(envelope.source);
    match &decision.path {
        Some(Ok(Path::NoReply)) => return None,
        Some(Ok(Path::SameLink)) => envelope.interface = probe.interface,
        Some(Ok(Path::To { address, segments })) => {
            envelope.destination = (*address, probe.source.port()).into();
            return Some(segments);
        }
        Some(Ok(Path::Ordinary) | Err(_)) | None => {}
    }
    Some(&[])
}

impl Task for Reflector {
    fn receive(&mut self, datagram: &Datagram<'_>, io: &mut Io<'_>) -> bool {
        if !self.matches(datagram) {
            return false;
        }
        // The aggregate's socket and a member's both get each probe, and one of them answers it.
        if self.micro_session_ids(datagram).is_some() != self.member.is_some() {
            return true;
        }
        if let Err(discard) = self.reflect(datagram, io) {
            self.counters.discards[discard as usize] += 1;
            self.counters.latest.get_or_insert((datagram.source, datagram.destination));
        }
        true
    }

    fn departed(&mut self, token: u32, time: Timestamp) {
        let Some(index) = self.awaited.iter().rposition(|&(awaited, ..)| awaited == token) else { return };
        if let Some((_, id, sequence)) = self.awaited.remove(index)
            && let Some(peer) = self.peers.get_mut(&id)
        {
            peer.departure = Some((sequence, self.behaviour.format.encode(time, self.tai_offset)));
        }
    }

    fn unsent(&mut self, _token: u32, error: &io::Error, _io: &mut Io<'_>) {
        self.counters.sent -= 1;
        self.counters.discards[Discard::of(error) as usize] += 1;
    }

    fn wake(&mut self, io: &mut Io<'_>) {
        self.peers.forget_silent(io.now().monotonic);
    }

    fn session_attached(&mut self, peer: IpAddr, port: u16) {
        self.kernel.iter().for_each(|kernel| kernel.withdraw(peer, port));
    }

    fn deadline(&self) -> Option<Monotonic> {
        self.peers.deadline()
    }
}
