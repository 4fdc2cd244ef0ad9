//! The Session-Reflector (RFC 5357, Section 4.2): one task for each session that the server has granted.

use std::net::SocketAddr;

use super::packet::{Packets, ReplyExtras};
use crate::engine::packet::{Header, Layout, Reply};
use crate::engine::{Io, MemberId, MicroSessionIds, Rejection, Task};
use crate::sys::clock;
use crate::sys::udp::{Datagram, Envelope, Treatment};
use crate::time::{ErrorEstimate, Format, Monotonic, Now, Timestamp};

pub(super) struct Reflector {
    packets: Packets,
    dscp: u8,
    treatment: Treatment,
    /// Present if it is on a member link.
    member: Option<MemberId>,
    /// Probes are answered before this moment.
    open_until: Monotonic,
    counters: Counters,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Counters {
    /// Valid probes.
    pub received: u64,
    pub sent: u64,
    /// One for each [`Discard`].
    pub discards: [u64; Discard::COUNT],
    pub last_received: Option<u32>,
    pub last_sent: Option<u32>,
    pub last_heard: Option<Monotonic>,
    /// Where the first valid probe came from. No other source is answered after that.
    pub source: Option<SocketAddr>,
}

/// Why a packet of a session got no reply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Discard {
    NotRunning,
    TooShort,
    BadHmac,
    BadAddress,
    Loop,
    WrongMemberLink,
    SendError,
}

impl Discard {
    const COUNT: usize = Self::SendError as usize + 1;
}

impl Counters {
    /// Of two micro sessions of one request.
    pub fn merge(self, other: Self) -> Self {
        let newer = if self.last_heard >= other.last_heard { self } else { other };
        Self {
            received: self.received + other.received,
            sent: self.sent + other.sent,
            discards: std::array::from_fn(|index| self.discards[index] + other.discards[index]),
            ..newer
        }
    }
}

impl Reflector {
    /// It answers nothing until it is told for how long.
    pub fn new(packets: Packets, dscp: u8, treatment: Treatment, member: Option<MemberId>) -> Self {
        Self {
            packets,
            dscp,
            treatment,
            member,
            open_until: Monotonic::default(),
            counters: Counters::default(),
        }
    }

    pub fn answer_until(&mut self, end: Monotonic) {
        self.open_until = end;
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// Also gives the identifiers for the reply, in a micro session.
    fn admit(
        &self,
        datagram: &Datagram<'_>,
        now: &Now,
    ) -> Result<(Header, Option<MicroSessionIds>), Discard> {
        if now.monotonic >= self.open_until {
            return Err(Discard::NotRunning);
        }
        let elsewhere = self.counters.source.is_some_and(|source| source != datagram.source);
        if elsewhere || datagram.to_group || !datagram.has_unicast_source() {
            return Err(Discard::BadAddress);
        }
        let (probe, ids) =
            self.packets.read_probe(datagram.payload).map_err(|rejection| match rejection {
                Rejection::Unauthentic => Discard::BadHmac,
                Rejection::Foreign | Rejection::Unusable | Rejection::Failed { .. } => Discard::TooShort,
            })?;
        // Where there is an HMAC, it keeps a reply from passing for a probe.
        let as_reply = Reply::parse(datagram.payload, Layout::OPEN)
            .filter(|_| !self.packets.format.mode.protects_tests());
        if as_reply.is_some_and(|reply| reply.answers_our_reply(Format::Ntp, now)) {
            return Err(Discard::Loop);
        }
        let answer =
            self.member.zip(ids).map(|(member, ids)| member.answer(ids).ok_or(Discard::WrongMemberLink));
        Ok((probe, answer.transpose()?))
    }

    fn reflect(&mut self, datagram: &Datagram<'_>, io: &mut Io<'_>) -> Result<(), Discard> {
        let now = io.recently();
        let (probe, micro_session) = self.admit(datagram, &now)?;
        let counters = &mut self.counters;
        // A reply that cannot be sent uses up its number, since it is lost on the way back.
        let sequence = counters.received as u32;
        counters.received += 1;
        counters.last_received = Some(probe.sequence);
        counters.last_heard = Some(now.monotonic);
        counters.source = Some(datagram.source);

        let header =
            Header { sequence, timestamp: 0, error_estimate: ErrorEstimate::new(now.quality, Format::Ntp) };
        let received = Format::Ntp.encode(datagram.arrived, 0);
        let reply = Reply { header, ssid: 0, received, probe, ttl: Some(datagram.ttl) };
        let extras = ReplyExtras { traffic_class: Some(datagram.traffic_class), micro_session };
        let length = self.packets.write_reply(&reply, datagram.payload, extras, clock::wall, io.buffer);
        let envelope = Envelope {
            traffic_class: self.dscp << 2,
            treatment: self.treatment.for_reply(length),
            ..Envelope::in_reply_to(datagram)
        };
        io.send(length, envelope, 0).map_err(|_| Discard::SendError)?;
        counters.sent += 1;
        counters.last_sent = Some(sequence);
        Ok(())
    }
}

impl Task for Reflector {
    /// Keeps even what it does not answer, so that a STAMP reflector on the same port does not.
    fn receive(&mut self, datagram: &Datagram<'_>, io: &mut Io<'_>) -> bool {
        if let Err(discard) = self.reflect(datagram, io) {
            self.counters.discards[discard as usize] += 1;
        }
        true
    }

    fn departed(&mut self, _token: u32, _time: Timestamp) {}

    fn wake(&mut self, _io: &mut Io<'_>) {}

    fn deadline(&self) -> Option<Monotonic> {
        None
    }
}
