//! Picks the first connection that fits out of all packets, follows it, and reports on it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::connection::Connection;
use super::round_trips::Delays;
use super::segment::Segment;
use crate::capture::{
    Drops, Event, Frame, Packet, Selected, Selection, TCP, Tap, Undecoded, UndecodedCounts,
};
use crate::metrics::{Report, Value};
use crate::registry::{Decimal, Entry, Output};
use crate::time::{Nanos, Timestamp};

pub(in crate::metrics) struct Observer {
    pub is_cut_off: bool,
    /// Of the segments that were taken, even those that are still held.
    pub has_fin_or_reset: bool,
    /// A tap gave all those segments as plain IP.
    pub is_plain_ip: bool,
    /// A connection that is not over was watched up to the end, however early its latest segment was seen.
    pub is_live: bool,
    /// Hosts A and B. An unspecified address or a zero port matches any.
    wanted: [SocketAddr; 2],
    selection: Selection,
    found: Option<([SocketAddr; 2], Connection)>,
    is_tunnelled: bool,
    /// Segments between the hosts that came before any SYN, and those whose header could not be read.
    without_syn: u64,
    unreadable: u64,
    copies: u64,
    drops: u64,
    undecoded: UndecodedCounts,
    /// The latest frame that could have held a segment unseen.
    latest_undecoded: Option<Timestamp>,
}

impl Observer {
    /// Frames may be out of order by `disorder`.
    pub fn new(source: Option<SocketAddr>, target: SocketAddr, disorder: Nanos) -> Self {
        Self {
            is_cut_off: false,
            has_fin_or_reset: false,
            is_plain_ip: true,
            is_live: false,
            wanted: [source.unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into()), target],
            selection: Selection::new(disorder),
            found: None,
            is_tunnelled: false,
            without_syn: 0,
            unreadable: 0,
            copies: 0,
            drops: 0,
            undecoded: UndecodedCounts::default(),
            latest_undecoded: None,
        }
    }

    pub fn take(&mut self, frame: &Frame<'_>) {
        let wanted = self.found.as_ref().map_or(self.wanted, |(ends, _)| *ends);
        let mut layers = 0;
        self.selection.add(frame, |packet| {
            let is_wanted = ends(packet).is_some_and(|[a, b]| fits(wanted, [a, b]) || fits(wanted, [b, a]));
            self.is_tunnelled |= is_wanted && layers > 0;
            self.has_fin_or_reset |=
                is_wanted && Segment::read(packet, frame.time).is_ok_and(|it| it.is_fin || it.is_reset);
            self.is_plain_ip &= !is_wanted || Tap::is_plain_ip(frame);
            layers += 1;
            is_wanted
        });
        self.handle_events();
    }

    /// Says that every frame up to `now` has been given.
    pub fn advance(&mut self, now: Timestamp) {
        self.selection.advance(now);
        self.handle_events();
    }

    /// Says that no more frames come.
    pub fn finish(&mut self) {
        self.selection.finish();
        self.handle_events();
    }

    /// Takes the packets that the source has missed, once it is finished.
    pub fn note_drops(&mut self, drops: &[Drops], cause: &'static str) {
        for Drops { times, packets } in drops {
            self.drops = self.drops.saturating_add(*packets);
            if let Some((_, connection)) = &mut self.found
                && let [first, last] = connection.span()
                && (*packets > 0 && first <= *times.end())
                && (*times.start() <= last || self.is_live && !connection.is_over())
            {
                connection.mark_incomplete(cause, *times.start());
            }
        }
    }

    pub fn is_done(&self) -> bool {
        self.found.as_ref().is_some_and(|(_, connection)| connection.is_over())
    }

    /// Both directions have been seen, and neither in another IP packet.
    pub fn is_outside_tunnels(&self) -> bool {
        !self.is_tunnelled && self.found.as_ref().is_some_and(|(_, connection)| connection.is_established())
    }

    pub fn report(mut self, entries: &[&'static Entry]) -> Result<Report, String> {
        self.finish();
        let ([a, b], connection) = self.found.as_ref().ok_or_else(|| self.why_none())?;
        let span = connection.span();
        let figures = connection.figures(self.latest_undecoded >= Some(span[0]));
        let mut report = Report::new([a.ip(), b.ip()], span);
        report.add("TTL", figures.ttl).add("src-port", a.port()).add("dst-port", b.port());
        report.add("samples", figures.delays.map_or(0, |(delays, _)| delays.count));
        report.add("delay-method", figures.delays.map_or("", |(_, method)| method));
        report.add("late-echoes", figures.late_echoes).add("copies", self.copies);
        report.add("undecoded", self.undecoded.total()).add("undecoded-kinds", &self.undecoded);
        report.add("capture-drops", self.drops).add("cut-off", self.is_cut_off);
        report.departure = figures.departure.map(String::from);
        let delay = |statistic: fn(Delays) -> Nanos| {
            Value::from(figures.delays.map(|(delays, _)| Decimal(statistic(delays))))
        };
        report.values.extend(entries.iter().map(|&entry| {
            let value = match entry.output {
                Output::Min => delay(|delays| delays.min),
                Output::Max => delay(|delays| delays.max),
                Output::Mean => delay(|delays| delays.mean()),
                Output::Handshake => figures.handshake.map(Decimal).into(),
                _ => figures.lost.into(),
            };
            (entry, value)
        }));
        Ok(report)
    }

    fn handle_events(&mut self) {
        while let Some((time, event)) = self.selection.pop() {
            match (event, &mut self.found) {
                (Event::Undecoded(kind), _) => {
                    self.undecoded.add(kind, 1);
                    // A connection does not move in and out of IPsec.
                    self.latest_undecoded =
                        self.latest_undecoded.max((kind != Undecoded::Esp).then_some(time));
                }
                (Event::Copy, _) => self.copies += 1,
                (Event::OutOfOrder(_), Some((_, connection))) if !connection.is_over() => {
                    connection.mark_incomplete("the capture's packets are too far out of time order", time);
                }
                (Event::OutOfOrder(_), _) => {}
                (Event::Packet(selected), _) => self.follow(&selected, time),
            }
        }
    }

    fn follow(&mut self, selected: &Selected, time: Timestamp) {
        let packet = selected.innermost();
        let Some(ends) = ends(packet) else { return };
        match (&mut self.found, Segment::read(packet, time)) {
            (Some((known, connection)), segment) => {
                if connection.is_over() || *known != ends && *known != [ends[1], ends[0]] {
                    return;
                }
                match segment {
                    Ok(segment) if selected.is_ambiguous && segment.size() > 0 => connection.mark_incomplete(
                        "segments came twice, and the capture may have made the copies",
                        time,
                    ),
                    Ok(segment) => connection.take(usize::from(*known != ends), &segment),
                    Err(cause) => connection.mark_incomplete(cause, time),
                }
            }
            (None, Ok(syn)) if syn.is_syn && syn.ack.is_none() && fits(self.wanted, ends) => {
                self.found = Some((ends, Connection::new(&syn)));
            }
            (None, Ok(_)) => self.without_syn += 1,
            (None, Err(_)) => self.unreadable += 1,
        }
    }

    fn why_none(&self) -> String {
        let mut text = format!("no SYN to {} was seen", self.wanted[1].ip());
        let remarks = [
            (
                self.without_syn,
                "segments from or to it are of connections that began earlier or elsewhere".into(),
            ),
            (
                self.unreadable,
                "segments from or to it have too little of their header; capture 128 bytes or more".into(),
            ),
            (self.undecoded.total(), format!("frames were not decoded ({})", self.undecoded)),
            (self.drops, "packets were dropped before they were captured".into()),
        ];
        for (count, remark) in remarks.iter().filter(|(count, _)| *count > 0) {
            text += &format!("; {count} {remark}");
        }
        text + if self.is_cut_off { "; the capture is cut off" } else { "" }
    }
}

fn fits(wanted: [SocketAddr; 2], ends: [SocketAddr; 2]) -> bool {
    wanted.iter().zip(ends).all(|(wanted, end)| {
        (wanted.ip().is_unspecified() || wanted.ip() == end.ip()) && [0, end.port()].contains(&wanted.port())
    })
}

/// Of a TCP segment. One in fragments counts once they have all passed.
fn ends(packet: &Packet<'_>) -> Option<[SocketAddr; 2]> {
    let ports = packet.ports.filter(|_| packet.protocol == TCP && packet.fragment.is_none())?;
    let address = |bits: u128| match packet.version {
        4 => IpAddr::from(Ipv4Addr::from_bits((bits >> 96) as u32)),
        _ => Ipv6Addr::from_bits(bits).into(),
    };
    Some([0, 1].map(|end| SocketAddr::new(address(packet.addresses[end]), ports[end])))
}
