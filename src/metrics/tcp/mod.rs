//! Delay and loss of one TCP connection, from the packets that pass one point (RFC 8912, Section 10).

mod connection;
mod half;
mod segment;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use tokio_util::sync::CancellationToken;

use self::connection::{Connection, Delays};
use self::segment::Segment;
use super::{Report, Request, STOP_POLL_INTERVAL, Value};
use crate::capture::{File, Frame, Packet, TCP, Tap};
use crate::registry::{Decimal, Entry, Output};
use crate::sys::clock;
use crate::time::{Nanos, SECOND};

/// How long an interface is watched, unless the request says.
const DEFAULT_WATCH: Nanos = 60 * SECOND;

/// Picks the first connection that fits out of all packets, and follows it.
pub(super) struct Observer {
    /// Hosts A and B. An unspecified address or a zero port matches any.
    wanted: [SocketAddr; 2],
    found: Option<([SocketAddr; 2], Connection)>,
}

pub(super) fn measure(request: &Request, stop: &CancellationToken) -> Result<Report, String> {
    let mut observer = Observer::new(request.source, request.target);
    match (&request.file, &request.interface) {
        (Some(path), None) => read(&mut observer, path, request, stop)?,
        (None, Some(interface)) => watch(&mut observer, interface, request, stop)?,
        _ => return Err("the TCP metrics need either an interface or a capture file".into()),
    }
    observer.report(&request.entries)
}

fn read(
    observer: &mut Observer,
    path: &Path,
    request: &Request,
    stop: &CancellationToken,
) -> Result<(), String> {
    let unreadable = |cause| format!("{} {cause}", path.display());
    let mut file = File::open(path).map_err(unreadable)?;
    let mut start = request.start;
    while !observer.is_done()
        && !stop.is_cancelled()
        && let Some(frame) = file.next_frame().map_err(unreadable)?
    {
        match frame.time - *start.get_or_insert(frame.time) {
            since if request.duration.is_some_and(|duration| since > duration) => break,
            since if since < 0 && request.start.is_some() => {}
            _ => observer.take(&frame),
        }
    }
    Ok(())
}

fn watch(
    observer: &mut Observer,
    interface: &str,
    request: &Request,
    stop: &CancellationToken,
) -> Result<(), String> {
    let failed = |cause| format!("cannot watch {interface}: {cause}");
    let mut tap = Tap::open(interface, request.target.ip())?;
    let end = clock::monotonic() + request.duration.unwrap_or(DEFAULT_WATCH);
    let offsets = clock::Offsets::read();
    while !observer.is_done() && !stop.is_cancelled() && clock::monotonic() < end {
        let frame = tap.next_frame((end - clock::monotonic()).min(STOP_POLL_INTERVAL)).map_err(failed)?;
        if let Some(frame) = &frame {
            observer.take(frame);
        }
    }
    if clock::Offsets::read().has_stepped_from(&offsets) {
        return Err("the clock stepped while the connection was watched".into());
    }
    if tap.drops().map_err(failed)? > 0
        && let Some((_, connection)) = &mut observer.found
    {
        connection.mark_incomplete("packets came faster than they could be watched");
    }
    Ok(())
}

impl Observer {
    pub fn new(source: Option<SocketAddr>, target: SocketAddr) -> Self {
        Self { wanted: [source.unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into()), target], found: None }
    }

    pub fn take(&mut self, frame: &Frame<'_>) {
        let Some(packet) = Packet::of(frame).filter(|packet| packet.protocol == TCP) else { return };
        let Some(ports) = packet.ports else { return };
        let ends = [0, 1].map(|end| SocketAddr::new(address(&packet, end), ports[end]));
        let segment = Segment::read(&packet, frame.time);
        let fits = |(wanted, end): (&SocketAddr, SocketAddr)| {
            (wanted.ip().is_unspecified() || wanted.ip() == end.ip())
                && [0, end.port()].contains(&wanted.port())
        };
        match (&mut self.found, segment) {
            (Some((known, connection)), segment) if *known == ends || *known == [ends[1], ends[0]] => {
                match segment {
                    Some(segment) => connection.take(usize::from(*known != ends), &segment),
                    None => connection
                        .mark_incomplete("a segment was fragmented, or its header was not captured whole"),
                }
            }
            (None, Some(syn))
                if syn.is_syn && syn.ack.is_none() && self.wanted.iter().zip(ends).all(fits) =>
            {
                self.found = Some((ends, Connection::new(&syn)));
            }
            _ => {}
        }
    }

    fn is_done(&self) -> bool {
        self.found.as_ref().is_some_and(|(_, connection)| connection.is_over())
    }

    pub fn report(self, entries: &[&'static Entry]) -> Result<Report, String> {
        let none = || format!("no SYN to {} was seen with its whole header", self.wanted[1].ip());
        let ([a, b], connection) = self.found.ok_or_else(none)?;
        let figures = connection.figures()?;
        let mut report = Report::new([a.ip(), b.ip()], figures.span);
        report.add("TTL", figures.ttl).add("src-port", a.port()).add("dst-port", b.port());
        report.add("samples", figures.delays.map_or(0, |delays| delays.count)).departure =
            figures.departure.map(String::from);
        let delay = |statistic: fn(Delays) -> Option<Nanos>| {
            let unpaired = "no data segment gave both halves of a round trip";
            Value::from(figures.delays.and_then(|delays| statistic(delays).map(Decimal).ok_or(unpaired)))
        };
        report.values.extend(entries.iter().map(|&entry| {
            let value = match entry.output {
                Output::Min => delay(|delays| delays.min),
                Output::Max => delay(|delays| delays.max),
                Output::Mean => delay(|delays| delays.mean()),
                Output::Handshake => figures
                    .handshake
                    .map(Decimal)
                    .ok_or("the handshake was not completed at the first attempt")
                    .into(),
                _ => figures.lost.into(),
            };
            (entry, value)
        }));
        Ok(report)
    }
}

fn address(packet: &Packet<'_>, end: usize) -> IpAddr {
    match packet.addresses[end] {
        bits if packet.version == 4 => Ipv4Addr::from_bits((bits >> 96) as u32).into(),
        bits => Ipv6Addr::from_bits(bits).into(),
    }
}
