//! The Session-Sender's packets. The engine's [`Prober`] does the rest.

use std::io;
use std::net::{IpAddr, SocketAddr};

use rand::Rng;

use super::keys::KeyChain;
use super::tlv::request::{Answers, Exchange, Requests};
use super::tlv::routing::request::{Routing, Verdict};
use crate::engine::packet::{self, Header, Layout, Probe};
use crate::engine::{
    BindError, Binding, Codec, Endpoint, Engine, Event, Handle, MemberId, MicroSender, Prober, Rejection,
    Route, Schedule,
};
use crate::stats::{Reply, SweptField};
use crate::sys::udp::{DEFAULT_TTL, Datagram, Envelope, Treatment};
use crate::time::{ErrorEstimate, Format, Nanos, Now, SECOND, Timestamp};

/// The lowest bits of a probe's timestamp hold its DSCP. That tells sessions between the same ports apart
/// when the reflector zeroes the SSID. It moves the timestamp by 63 ns at most, and no delay is computed
/// from it.
const TAG: u64 = 0x3f;

/// A reply that echoes a time up to this long before the run answers an earlier run.
const EARLIER_RUNS: Nanos = 3600 * SECOND;

/// What a session's probes look like.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Profile {
    pub reflector: SocketAddr,
    pub dscp: u8,
    pub ttl: u8,
    /// In a sweep over labels, that of the first flow.
    pub flow_label: u32,
    pub treatment: Treatment,
    /// The UDP payload, unless the base packet and the TLVs need more.
    pub size: usize,
    pub random_padding: bool,
    pub format: Format,
    /// Selects the authenticated mode.
    pub keys: Option<KeyChain>,
    /// Absent for TWAMP Light.
    pub extensions: Option<Extensions>,
}

/// RFC 8972.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Extensions {
    /// Zero is none.
    pub ssid: u16,
    pub stop_on_zero_ssid: bool,
    pub tlvs: Requests,
}

impl Profile {
    /// Base packets of unauthenticated STAMP.
    pub fn new(reflector: SocketAddr) -> Self {
        Self {
            reflector,
            dscp: 0,
            ttl: DEFAULT_TTL,
            flow_label: 0,
            treatment: Treatment::default(),
            size: 0,
            random_padding: false,
            format: Format::Ntp,
            keys: None,
            extensions: Some(Extensions::default()),
        }
    }

    pub fn layout(&self) -> &'static Layout {
        Layout::new(self.keys.is_some())
    }

    pub fn packet_size(&self) -> usize {
        let tlvs = self.extensions.as_ref().map_or(0, |extensions| extensions.tlvs.length());
        self.size.max(self.layout().length + tlvs)
    }

    pub fn ssid(&self) -> u16 {
        self.extensions.as_ref().map_or(0, |extensions| extensions.ssid)
    }

    fn routing(&self) -> Option<&Routing> {
        self.extensions.as_ref()?.tlvs.routing.as_deref()
    }

    fn return_address(&self) -> Option<IpAddr> {
        self.routing()?.return_address
    }
}

/// What a session sends from.
pub(crate) struct Sockets {
    pub binding: Binding,
    /// The other source ports of a sweep, and then all the ports at a return address.
    further: Box<[Binding]>,
}

impl Sockets {
    pub fn bind(
        engine: &Engine,
        source: &Endpoint,
        profile: &Profile,
        schedule: &Schedule,
    ) -> Result<Self, BindError> {
        let binding = engine.bind(source)?;
        let sweep = schedule.method.sweep.filter(|sweep| sweep.field == SweptField::SourcePort);
        let first = binding.address().port();
        let ports = (first..=u16::MAX).take(sweep.map_or(1, |sweep| sweep.flows.into())).skip(1);
        let mut further = engine.bind_further(&binding, ports.clone())?;
        if let Some(address) = profile.return_address().filter(|&it| it != source.address.ip()) {
            let other = engine.bind(&Endpoint { address: (address, first).into(), ..source.clone() })?;
            further.extend(engine.bind_further(&other, ports)?.into_iter().chain([other]));
        }
        Ok(Self { binding, further: further.into() })
    }
}

pub(crate) struct Sender {
    profile: Profile,
    size: usize,
    /// Base packets need none, and it would part the state that each probe uses.
    exchange: Option<Box<Exchange>>,
    run_began: Timestamp,
}

impl Sender {
    /// A test that is ready to be attached.
    pub fn prober(
        profile: Profile,
        schedule: Schedule,
        sink: impl FnMut(Event) + Send + 'static,
    ) -> Prober<Self> {
        let Profile { reflector, dscp, ttl, flow_label, treatment, .. } = profile;
        let envelope =
            Envelope { traffic_class: dscp << 2, ttl, flow_label, treatment, ..Envelope::to(reflector) };
        Prober::new(Self::new(profile), schedule, envelope, sink)
    }

    pub fn attach(mut prober: Prober<Self>, engine: &Engine, sockets: Sockets) -> Handle<Prober<Self>> {
        let Sockets { binding, further } = sockets;
        let reflector = prober.codec.profile.reflector;
        if let Some(member) = MemberId::of(binding.scope()) {
            prober.codec.exchange.get_or_insert_default().micro_sender = Some(MicroSender::new(member));
            prober.set_next_hop(binding.next_hop(reflector, true));
        }
        let profile = &prober.codec.profile;
        let mut route = Route::between(binding.address(), reflector);
        route.local = route.local.filter(|_| profile.return_address().is_none());
        let node = profile.routing().and_then(|routing| routing.node);
        let Some(node) = node.filter(|&node| node != reflector.ip() && node.is_ipv4() == reflector.is_ipv4())
        else {
            return engine.attach_to_ports(prober, route, binding, further);
        };
        // That node should answer from its address. Any other answers from the probes' destination.
        let codec = Self::new(profile.clone());
        let mut handle =
            engine.attach_to_ports(prober, Route { peer: Some(node), ..route }, binding, further);
        engine.relay_replies(&mut handle, route, codec);
        handle
    }

    pub(super) fn new(profile: Profile) -> Self {
        Self { size: profile.packet_size(), profile, exchange: None, run_began: Timestamp(0) }
    }

    pub fn answers(&self) -> Answers {
        self.exchange.as_ref().map(|exchange| exchange.answers.clone()).unwrap_or_default()
    }

    fn tail<'a>(&self, packet: &'a [u8]) -> &'a [u8] {
        packet.get(self.profile.layout().length..).unwrap_or_default()
    }

    fn is_foreign(&self, reply: &packet::Reply) -> bool {
        let ours = self.profile.ssid();
        let echoed = reply.probe.timestamp;
        (ours != 0 && reply.ssid != 0 && reply.ssid != ours)
            || (echoed != 0 && echoed & TAG != u64::from(self.profile.dscp))
    }
}

impl Codec for Sender {
    fn begin(&mut self, now: &Now) {
        self.run_began = now.wall + -(2 * TAG as Nanos);
        if let Some(extensions) = self.profile.extensions.as_ref().filter(|it| it.tlvs.length() > 0) {
            self.exchange.get_or_insert_default().begin(&extensions.tlvs);
        }
    }

    fn encode(&mut self, sequence: u32, now: &Now, buffer: &mut [u8]) -> io::Result<(usize, u64)> {
        let no_key = || io::Error::other("no key of the key chain may be sent at this time");
        let Profile { format, dscp, random_padding, ref keys, ref extensions, .. } = self.profile;
        let layout = self.profile.layout();
        let (base, tail) = buffer[..self.size].split_at_mut(layout.length);
        match extensions {
            _ if tail.is_empty() => {}
            Some(extensions) => {
                self.exchange
                    .get_or_insert_default()
                    .write(tail, &extensions.tlvs, sequence, random_padding, now)
                    .ok_or_else(no_key)?;
            }
            None if random_padding => rand::rng().fill_bytes(tail),
            None => tail.fill(0),
        }
        let timestamp = format.encode(now.wall, now.quality.tai_offset) & !TAG | u64::from(dscp);
        let header = Header { sequence, timestamp, error_estimate: ErrorEstimate::new(now.quality, format) };
        Probe { header, ssid: self.profile.ssid() }.write(base, layout);
        if let Some(keys) = keys {
            keys.sending(now.wall).ok_or_else(no_key)?.sign_base(base);
        }
        Ok((self.size, timestamp))
    }

    fn decode(&self, datagram: &Datagram<'_>, now: &Now) -> Result<Reply, Rejection> {
        let profile = &self.profile;
        let layout = self.profile.layout();
        let reply = packet::Reply::parse(datagram.payload, layout).ok_or(Rejection::Unusable)?;
        if self.is_foreign(&reply) {
            return Err(Rejection::Foreign);
        }
        if let Some(keys) = &profile.keys {
            keys.verify_base(now.wall, &datagram.payload[..layout.length]).ok_or(Rejection::Unauthentic)?;
        }
        let tail = self.tail(datagram.payload);
        if let Some(Extensions { tlvs, .. }) = profile.extensions.as_ref().filter(|it| it.tlvs.micro_session)
            && let Some(sender) = self.exchange.as_ref().and_then(|it| it.micro_sender)
        {
            sender.check(tlvs.micro_session_in(tail, reply.header.sequence, now))?;
        }
        let mut measured = reply.measure(datagram, now).ok_or(Rejection::Unusable)?;
        let sent = profile.format.decode(reply.probe.timestamp, now.wall, now.quality.tai_offset);
        measured.predates_run = (1..EARLIER_RUNS).contains(&(self.run_began - sent));
        if let Some(Extensions { tlvs, .. }) = &profile.extensions
            && let Some(asked) = tlvs.class_of_service
            && let Some(class) = tlvs.class_of_service_in(tail, reply.header.sequence, now)
        {
            measured.forward.sent_dscp = Some(profile.dscp);
            measured.forward.dscp = Some(class.forward_dscp);
            measured.backward.sent_dscp = (!class.reply_dscp_refused).then_some(asked);
        }
        Ok(measured)
    }

    fn refusal(&self, datagram: &Datagram<'_>, now: &Now) -> Option<&'static str> {
        let tlvs = &self.profile.extensions.as_ref().filter(|it| it.tlvs.routing.is_some())?.tlvs;
        let sequence = packet::Reply::parse(datagram.payload, self.profile.layout())?.header.sequence;
        match tlvs.verdicts_in(self.tail(datagram.payload), sequence, now) {
            [Some(Verdict::Refused), _] => {
                Some("the reflector does not confirm that it is the destination node")
            }
            [_, Some(Verdict::Refused)] => Some("the reflector does not follow the return path"),
            _ if self.profile.return_address().is_some_and(|it| it != datagram.destination.ip()) => {
                Some("the replies do not come to the return address")
            }
            _ => None,
        }
    }

    fn inspect(&mut self, datagram: &Datagram<'_>, now: &Now) -> Result<(), &'static str> {
        let tail = self.tail(datagram.payload);
        let extensions = self
            .profile
            .extensions
            .as_ref()
            .filter(|it| it.stop_on_zero_ssid || !tail.is_empty() || self.exchange.is_some());
        let Some(extensions) = extensions else { return Ok(()) };
        let Some(packet::Reply { header, ssid, .. }) =
            packet::Reply::parse(datagram.payload, self.profile.layout())
        else {
            return Ok(());
        };
        let exchange = self.exchange.get_or_insert_default();
        exchange.read(tail, &extensions.tlvs, header.sequence, header.error_estimate.format(), now);
        match extensions.stop_on_zero_ssid && extensions.ssid != 0 && ssid == 0 {
            true => Err("the reflector zeroed the SSID"),
            false => Ok(()),
        }
    }
}
