//! The Session-Sender's packets. The engine's [`crate::engine::Prober`] does the rest.

use std::io;

use rand::Rng;

use super::packet::Packets;
use crate::engine::packet::Header;
use crate::engine::{Codec, MicroSender, Rejection};
use crate::stats::Reply;
use crate::sys::udp::Datagram;
use crate::time::{ErrorEstimate, Format, Now};

/// The two ECN bits of a traffic class.
const ECN: u8 = 3;

/// The codec of one run, since each run is a session of its own.
pub(super) struct Sender {
    pub packets: Packets,
    pub traffic_class: u8,
    pub padding: usize,
    pub random_padding: bool,
    /// What the padding begins with, and replies must echo (RFC 6038). No longer than the padding.
    pub reflected: Vec<u8>,
    pub micro_sender: Option<MicroSender>,
    pub counters: RunCounters,
}

/// What a run has found besides the figures of its intervals.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct RunCounters {
    pub last_sent: Option<u32>,
    pub received: u64,
    pub last_received: Option<u32>,
    /// The ECN bits that the latest answered probe arrived with.
    pub forward_ecn: Option<u8>,
    pub ecn_changed: u64,
    pub wrong_padding: u64,
}

impl Sender {
    /// The UDP payload of a probe.
    pub fn packet_size(&self) -> usize {
        self.packets.format.probe_header() + self.padding
    }
}

impl Codec for Sender {
    fn begin(&mut self, _now: &Now) {
        self.counters = RunCounters::default();
    }

    fn encode(&mut self, sequence: u32, now: &Now, buffer: &mut [u8]) -> io::Result<(usize, u64)> {
        let timestamp = Format::Ntp.encode(now.wall, 0);
        let error_estimate = ErrorEstimate::new(now.quality, Format::Ntp);
        let ids = self.micro_sender.as_mut().map(MicroSender::next_probe);
        self.packets.write_probe(Header { sequence, timestamp, error_estimate }, ids, buffer);
        let padding = &mut buffer[self.packets.format.probe_header()..self.packet_size()];
        let (reflected, rest) = padding.split_at_mut(self.reflected.len());
        reflected.copy_from_slice(&self.reflected);
        if self.random_padding {
            rand::rng().fill_bytes(rest);
        } else {
            rest.fill(0);
        }
        self.counters.last_sent = Some(sequence);
        Ok((self.packet_size(), timestamp))
    }

    fn decode(&self, datagram: &Datagram<'_>, now: &Now) -> Result<Reply, Rejection> {
        let (reply, extras) = self.packets.read_reply(datagram.payload)?;
        if let Some(sender) = &self.micro_sender {
            sender.check(extras.micro_session)?;
        }
        let mut reply = reply.measure(datagram, now).ok_or(Rejection::Unusable)?;
        reply.forward.dscp = extras.traffic_class.map(|class| class >> 2);
        // Type-P holds in both directions (RFC 5357, Section 3.5).
        let dscp = Some(self.traffic_class >> 2);
        reply.forward.sent_dscp = dscp;
        reply.backward.sent_dscp = dscp;
        Ok(reply)
    }

    fn inspect(&mut self, datagram: &Datagram<'_>, _now: &Now) -> Result<(), &'static str> {
        let Ok((reply, extras)) = self.packets.read_reply(datagram.payload) else { return Ok(()) };
        if let Some((sender, ids)) = self.micro_sender.as_mut().zip(extras.micro_session) {
            sender.learn(ids);
        }
        let padding = datagram.payload.get(self.packets.format.reply_header()..).unwrap_or_default();
        let counters = &mut self.counters;
        counters.received += 1;
        counters.last_received = Some(reply.probe.sequence);
        counters.forward_ecn = extras.traffic_class.map(|class| class & ECN);
        counters.ecn_changed +=
            u64::from(counters.forward_ecn.is_some_and(|ecn| ecn != self.traffic_class & ECN));
        counters.wrong_padding += u64::from(!padding.starts_with(&self.reflected));
        Ok(())
    }
}
