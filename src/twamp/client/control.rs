//! One control connection of the client, with its I/O.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use socket2::{Domain, Type};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use super::dialogue::Dialogue;
use super::handshake::Offer;
use super::{Failure, Padding, SessionRequest, Target};
use crate::engine::{BindError, Binding, Endpoint, Engine, Event, Handle, Prober, Route, StartError};
use crate::engine::{
    Flow, MemberId, MicroSender, Schedule, Transport, check_ends, is_link_local, unspecified,
};
use crate::net;
use crate::sys::scope::{Scope, ScopeId, ScopeWatch};
use crate::sys::socket::set_dscp;
use crate::sys::udp::Envelope;
use crate::twamp::channel::Channel;
use crate::twamp::crypto::SessionKeys;
use crate::twamp::message::{Accept, Greeting, Request, SetUp, Sid};
use crate::twamp::mode::{Mode, Modes};
use crate::twamp::packet::PacketFormat;
use crate::twamp::ports;
use crate::twamp::sender::Sender;
use crate::twamp::state::Parameters;
use crate::twamp::wire::Wire;

/// How long the server has for each answer.
pub(super) const RESPONSE_TIMEOUT: Duration = Duration::from_secs(30);

/// Keeps NAT open, and finds a server that has restarted, whose silence would pass for loss. An outage is
/// there to be measured, so it ends the connection only after the default REFWAIT.
const KEEPALIVE: Duration = Duration::from_secs(15);
const KEEPALIVES: u32 = 60;

pub(in crate::twamp) struct Control {
    wire: Wire,
    dialogue: Dialogue,
    target: Target,
    scope_watch: ScopeWatch,
    pub negotiated: Negotiated,
}

/// What the handshake has settled.
#[derive(Clone)]
pub(in crate::twamp) struct Negotiated {
    pub local: SocketAddr,
    pub mode: Mode,
    pub set_up: SetUp,
    pub server_start_time: u64,
}

/// A session that the server has accepted, ready to be sent.
pub(in crate::twamp) struct AcceptedSession {
    pub sid: Sid,
    pub parameters: Parameters,
    sender: Sender,
    binding: Binding,
    scope: Scope,
    envelope: Envelope,
    schedule: Schedule,
}

impl Control {
    pub async fn open(target: &Target) -> Result<Self, Failure> {
        let connected =
            timeout(RESPONSE_TIMEOUT, connect(target)).await.unwrap_or(Err(io::ErrorKind::TimedOut.into()));
        let (stream, scope) = connected.map_err(|error| Failure::Connect(target.server, error))?;
        let local = stream.local_addr()?;
        let mut wire = Wire::new(stream)?;
        let mut channel = Channel::default();
        let greeting =
            timeout(RESPONSE_TIMEOUT, wire.read(&mut channel)).await.map_err(|_| Failure::Silent)?;
        let greeting = Greeting::parse(&greeting.map_err(|error| read_failure(error, &channel))?);
        let mode = match target.mode_policy.choose(&greeting) {
            Ok(mode) => mode,
            Err(failure) => {
                wire.close(&SetUp::keyless(Modes::default()).encode()).await;
                return Err(failure);
            }
        };
        let mut offer = match target.mode_policy.key.as_ref().filter(|_| mode.protects_control()) {
            Some((id, secret)) => {
                let derived = secret.derive(greeting.salt, greeting.count).await.ok_or(Failure::Closed)?;
                Offer::keyed(mode, id, &derived, greeting.challenge, SessionKeys::random(), rand::random())
            }
            None => Offer::open(mode),
        };
        channel.write(&offer.set_up.encode());
        let server_start_time = exchange(&mut wire, &mut channel, |it| it, |it| offer.poll(it)).await?;
        let negotiated = Negotiated { local, mode, set_up: offer.set_up.clone(), server_start_time };
        let scope_watch = ScopeWatch::new(target.scope.clone(), scope);
        let dialogue = offer.into_dialogue(channel);
        Ok(Self { wire, dialogue, target: target.clone(), scope_watch, negotiated })
    }

    pub fn is_individual(&self) -> bool {
        self.dialogue.is_individual()
    }

    /// Opens the sender's socket, and asks for the session.
    pub async fn request(
        &mut self,
        request: &SessionRequest,
        engine: &Engine,
    ) -> Result<AcceptedSession, Failure> {
        let mode = self.negotiated.mode;
        let format = PacketFormat { mode, is_micro: request.member_link.is_some() };
        let (padding, reflected_length) = lengths(request, format)?;
        let own = request.sender.unwrap_or(self.negotiated.local.ip());
        let link_local = is_link_local(own) || is_link_local(request.reflector);
        let interface =
            request.interface.clone().or(self.target.scope.interface.clone().filter(|_| link_local));
        let scope =
            Scope { interface, member_link: request.member_link.clone(), ..self.target.scope.clone() };
        let source = Endpoint { address: (own, request.sender_port.unwrap_or(0)).into(), scope };
        let packet_size = format.probe_header().saturating_add(padding);
        check_ends(&source, (request.reflector, 0).into(), packet_size)?;
        let binding = bind(engine, &source).map_err(StartError::from)?;

        let sender = binding.address();
        let wanted = request.reflector_port.unwrap_or_else(|| rand::random_range(ports::DYNAMIC));
        let named = |ip: IpAddr| if self.target.zero_addresses { unspecified(ip) } else { ip };
        let message = Request {
            is_micro: format.is_micro,
            sender: (named(own), sender.port()).into(),
            receiver: (named(request.reflector), wanted).into(),
            padding: padding as u32,
            start_time: request.start_time,
            timeout: u64::from(request.timeout) << 32,
            dscp: request.dscp,
            tag: if mode.has(Modes::REFLECT_OCTETS) { rand::random() } else { 0 },
            reflected_length,
        };
        self.dialogue.request(&message);
        let answer = self.exchange(|dialogue| dialogue.poll_accept(&message)).await?;
        if answer.accept != Accept::Ok {
            return Err(Failure::SessionRefused(answer.accept));
        }

        let mut reflected: Vec<u8> = rand::random_iter().take(reflected_length.into()).collect();
        if let Some(first) = reflected.first_chunk_mut().filter(|_| answer.server_octets != 0) {
            *first = answer.server_octets.to_be_bytes();
        }
        let reflector = (request.reflector, answer.port).into();
        let traffic_class = request.dscp << 2 | request.ecn;
        let sid = answer.sid;
        let zone = source.scope.interface.clone();
        let dscp = request.dscp;
        let packets = self.dialogue.packets(format, sid);
        let micro_sender = MemberId::of(binding.scope()).map(MicroSender::new);
        let next_hop = binding.next_hop(reflector, true);
        let random_padding = request.random_padding;
        Ok(AcceptedSession {
            sid,
            parameters: Parameters {
                sid: sid.to_string(),
                mode: mode.bits().0,
                sender,
                reflector,
                zone,
                packet_size,
                dscp,
                metrics: request.metrics.clone(),
            },
            sender: Sender {
                packets,
                traffic_class,
                padding,
                random_padding,
                reflected,
                micro_sender,
                counters: Default::default(),
            },
            binding,
            scope: source.scope,
            envelope: Envelope {
                traffic_class,
                next_hop,
                ttl: request.ttl,
                treatment: request.treatment,
                ..Envelope::to(reflector)
            },
            schedule: request.schedule.clone(),
        })
    }

    /// Without individual session control, `sids` must be all that were accepted.
    pub async fn start(&mut self, sids: &[Sid]) -> Result<HashMap<Sid, Accept>, Failure> {
        let mut acks = self.dialogue.start(sids);
        self.exchange(|dialogue| dialogue.poll_acks(&mut acks)).await
    }

    /// Without individual session control, `sids` must be all that were started.
    pub async fn stop(&mut self, sids: &[Sid]) -> Result<(), Failure> {
        let mut acks = self.dialogue.stop(sids);
        // A session that the server no longer knows is as stopped as it can be.
        self.exchange(|dialogue| dialogue.poll_acks(&mut acks)).await.map(drop)
    }

    /// Waits until the connection breaks. It can be cancelled.
    pub async fn broken(&mut self) -> Failure {
        tokio::select! {
            read = self.wire.fill(&mut self.dialogue.channel) => match read {
                Ok(()) => Failure::Protocol("sent a message that answers nothing"),
                Err(error) => error.into(),
            },
            () = self.scope_watch.stale() => {
                self.wire.reset_on_drop();
                Failure::ScopeGone(self.target.scope.clone())
            }
        }
    }

    /// Once the server has closed its side too, it has read all that was sent.
    pub async fn close(self) {
        self.wire.close(&[]).await;
    }

    async fn exchange<T>(
        &mut self,
        poll: impl FnMut(&mut Dialogue) -> Result<Option<T>, Failure>,
    ) -> Result<T, Failure> {
        exchange(&mut self.wire, &mut self.dialogue, |dialogue| &mut dialogue.channel, poll).await
    }
}

impl AcceptedSession {
    pub fn flow(&self) -> Flow {
        let source = Endpoint { address: self.binding.address(), scope: self.scope.clone() };
        Flow::of(Transport::Udp, source, &self.envelope)
    }

    /// Starts sending, as `adjust` says.
    pub fn launch(
        self,
        engine: &Engine,
        sink: impl FnMut(Event) + Send + 'static,
        adjust: impl FnOnce(Prober<Sender>) -> Prober<Sender>,
    ) -> Handle<Prober<Sender>> {
        let route = Route::between(self.binding.address(), self.envelope.destination);
        let prober = adjust(Prober::new(self.sender, self.schedule, self.envelope, sink));
        engine.attach(prober, route, self.binding)
    }
}

/// Of the padding, and of the part of it that is to be reflected.
fn lengths(request: &SessionRequest, format: PacketFormat) -> Result<(usize, u16), Failure> {
    let reflected = if format.mode.has(Modes::REFLECT_OCTETS) { request.reflected_length } else { 0 };
    let even = format.least_padding(reflected.into());
    // RFC 6038, Section 4.2.
    let least = if reflected > 0 { even.max(usize::from(reflected) + 1) } else { 0 };
    let padding = match request.padding {
        Padding::Even => Some(even.max(least)),
        Padding::Octets(octets) => Some(octets),
        Padding::UpTo(size) => size.checked_sub(format.probe_header()),
    };
    let too_short = Failure::TooShort { size: format.probe_header() + least, padding: least };
    Ok((padding.filter(|&padding| padding >= least).ok_or(too_short)?, reflected))
}

fn bind(engine: &Engine, source: &Endpoint) -> Result<Binding, BindError> {
    match source.address.port() {
        0 => ports::bind_dynamic(engine, source.address.ip(), &source.scope),
        _ => engine.bind(source),
    }
}

async fn connect(target: &Target) -> io::Result<(TcpStream, ScopeId)> {
    let explain = |error| {
        let address = (target.client.unwrap_or(unspecified(target.server.ip())), 0).into();
        io::Error::other(BindError::new(&Endpoint { address, scope: target.scope.clone() }, error))
    };
    let scope = target.scope.resolve().map_err(|error| explain(error.into()))?;
    let socket = scope.socket(Domain::for_address(target.server), Type::STREAM.nonblocking(), None);
    let socket = TcpSocket::from_std_stream(socket.map_err(explain)?.into());
    set_dscp(&socket, target.dscp)?;
    if let Some(client) = target.client {
        socket.bind((client, 0).into()).map_err(explain)?;
    }
    let stream = socket.connect(target.server).await?;
    net::keep_alive(&stream, KEEPALIVE, KEEPALIVES)?;
    Ok((stream, scope.id))
}

/// Writes what waits in the channel of `party`, and reads until `poll` has its answer.
async fn exchange<P, T>(
    wire: &mut Wire,
    party: &mut P,
    channel: fn(&mut P) -> &mut Channel,
    mut poll: impl FnMut(&mut P) -> Result<Option<T>, Failure>,
) -> Result<T, Failure> {
    let conversation = async {
        wire.flush(channel(party)).await?;
        loop {
            if let Some(answer) = poll(party)? {
                return Ok(answer);
            }
            let channel = channel(party);
            wire.fill(channel).await.map_err(|error| read_failure(error, channel))?;
        }
    };
    timeout(RESPONSE_TIMEOUT, conversation).await.unwrap_or(Err(Failure::Silent))
}

fn read_failure(error: io::Error, channel: &Channel) -> Failure {
    match error.into() {
        Failure::Closed if channel.has_input() => Failure::Truncated,
        failure => failure,
    }
}
