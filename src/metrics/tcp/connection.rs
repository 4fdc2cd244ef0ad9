//! Composes round trips from their two halves, one on each side of the observation point.
//!
//! One half is from a data segment to its acknowledgement. The other is from that same acknowledgement to the
//! first segment that echoes its timestamp.

use std::collections::VecDeque;

use super::half::{Half, Path};
use super::segment::Segment;
use crate::time::{MILLISECOND, Nanos, Timestamp};

/// Acknowledgements that await their echo. A host's timestamp changes a thousand times a second.
const MAX_AWAITED: usize = 1 << 14;

/// RFC 9293, Section 3.7.1.
const DEFAULT_MSS: u16 = 536;
const TIMESTAMP_OPTION: u16 = 12;

/// Each pair is of hosts A and B.
#[derive(Debug)]
pub(super) struct Connection {
    syn: Segment,
    syn_ack: Option<Segment>,
    halves: [Option<Half>; 2],
    hosts: [Host; 2],
    is_established: bool,
    /// The host sent its SYN again, so it is not known which was answered.
    is_retried: [bool; 2],
    is_doubled: bool,
    is_reset: bool,
    has_dscp: bool,
    handshake: Option<Nanos>,
    delays: Delays,
    latest: Timestamp,
}

#[derive(Debug, Default)]
struct Host {
    /// The least time from the observation point to this host and back.
    least: Option<Nanos>,
    /// That time in the handshake, which a retry or a wait makes too long.
    in_handshake: Option<Nanos>,
    last_stamp: Option<u32>,
    /// Its acknowledgements that were first with their TSval: that, their time, and the half that they ended.
    awaited: VecDeque<(u32, Timestamp, Nanos)>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Delays {
    pub count: u64,
    pub min: Option<Nanos>,
    pub max: Option<Nanos>,
    sum: i128,
}

pub(super) struct Figures {
    pub span: [Timestamp; 2],
    /// Of the SYN.
    pub ttl: u8,
    pub handshake: Option<Nanos>,
    pub delays: Result<Delays, &'static str>,
    pub lost: Result<u64, &'static str>,
    pub departure: Option<&'static str>,
}

impl Connection {
    pub fn new(syn: &Segment) -> Self {
        Self {
            syn: *syn,
            syn_ack: None,
            halves: [Some(Half::new(syn)), None],
            hosts: [Host::default(), Host::default()],
            is_established: false,
            is_retried: [false; 2],
            is_doubled: false,
            is_reset: false,
            has_dscp: syn.dscp != 0,
            handshake: None,
            delays: Delays::default(),
            latest: syn.time,
        }
    }

    /// Both FINs are acknowledged, or the connection is gone.
    pub fn is_over(&self) -> bool {
        self.is_reset || self.halves.iter().all(|half| half.as_ref().is_some_and(Half::is_closed))
    }

    /// Says why neither losses nor delays can be known.
    pub fn mark_incomplete(&mut self, cause: &'static str) {
        self.halves.iter_mut().flatten().for_each(|half| half.incomplete_reason = Some(cause));
    }

    /// `from` is 0 for host A, and 1 for host B.
    pub fn take(&mut self, from: usize, segment: &Segment) {
        let is_another =
            segment.is_syn && self.halves[from].as_ref().is_some_and(|half| !half.began_with(segment));
        self.is_reset |= segment.is_reset || is_another;
        if self.is_over() {
            return;
        }
        self.latest = segment.time;
        self.has_dscp = self.has_dscp || segment.dscp != 0;
        self.track_handshake(from, segment);
        let path = self.path();
        match &mut self.halves[from] {
            Some(half) => half.send(segment, path),
            half => *half = segment.is_syn.then(|| Half::new(segment)),
        }
        let answered = self.halves[1 - from].as_mut().zip(segment.ack);
        let first_half = answered.and_then(|(half, ack)| half.acknowledge(ack, segment.time));
        self.hosts[from].send(segment, first_half);
        if let Some((first, second)) = self.hosts[1 - from].match_echo(segment)
            && self.hosts[from].was_prompt(second)
        {
            self.delays.add(first.saturating_add(second));
        }
    }

    pub fn figures(&self) -> Result<Figures, &'static str> {
        if self.is_doubled {
            return Err("the capture has each packet twice; capture on one interface");
        }
        let has_stamps = self.syn.stamp.is_some() && self.syn_ack.is_none_or(|it| it.stamp.is_some());
        let each = self.halves.iter().flatten().map(|half| half.lost(self.latest, self.path()));
        Ok(Figures {
            span: [self.syn.time, self.latest],
            ttl: self.syn.ttl,
            handshake: self.handshake,
            // A segment that was missed may have been the repair, or the first echo.
            delays: self
                .halves
                .iter()
                .flatten()
                .find_map(|half| half.incomplete_reason)
                .map_or(Ok(self.delays), Err),
            lost: if self.is_established {
                each.sum()
            } else {
                Err("no handshake was seen in both directions")
            },
            departure: (self.has_dscp.then_some("the connection had a DSCP other than 0"))
                .or((!has_stamps).then_some("the connection had no timestamp option")),
        })
    }

    fn track_handshake(&mut self, from: usize, segment: &Segment) {
        match (from, segment.is_syn, self.syn_ack) {
            (0, true, _) => {
                self.is_retried[0] = true;
                self.is_doubled |= segment.time - self.syn.time < MILLISECOND;
            }
            (_, true, None) => self.syn_ack = Some(*segment),
            (_, true, Some(_)) => self.is_retried[1] = true,
            (0, false, Some(syn_ack)) if !self.is_established && segment.ack.is_some() => {
                let halves = [segment.time - syn_ack.time, syn_ack.time - self.syn.time];
                self.is_established = true;
                // Any other segment may have waited for the application, with the real answer lost or held back.
                let is_bare = segment.size() == 0
                    && i64::from(segment.sequence.wrapping_sub(self.syn.sequence)) <= self.syn.size();
                let are_clean = [is_bare && !self.is_retried[1], !self.is_retried[0]];
                for ((host, half), is_clean) in self.hosts.iter_mut().zip(halves).zip(are_clean) {
                    host.in_handshake = Some(half.max(0));
                    host.least = (is_clean && half >= 0).then_some(half);
                }
                let is_clean = self.hosts.iter().all(|host| host.least.is_some());
                self.handshake = is_clean.then(|| segment.time - self.syn.time);
            }
            _ => {}
        }
    }

    fn path(&self) -> Path {
        let mss = |syn: &Segment| syn.mss.unwrap_or(DEFAULT_MSS);
        let mss = self.syn_ack.iter().map(mss).fold(mss(&self.syn), u16::min);
        let options = if self.syn_ack.is_some_and(|it| it.stamp.is_some()) { TIMESTAMP_OPTION } else { 0 };
        let quickest = |host: &Host| host.least.into_iter().chain(host.in_handshake).min();
        Path {
            round_trip: self.hosts.iter().filter_map(quickest).fold(0, Nanos::saturating_add),
            segment_size: mss.saturating_sub(options).max(1).into(),
        }
    }
}

impl Host {
    /// `half` is the time that this host took to acknowledge data with `segment`.
    fn send(&mut self, segment: &Segment, half: Option<Nanos>) {
        if let Some(half) = half {
            self.note(half);
        }
        let is_new = |stamp: &u32| self.last_stamp.is_none_or(|last| stamp.wrapping_sub(last) as i32 > 0);
        let Some(stamp) = segment.stamp.filter(is_new) else { return };
        self.last_stamp = Some(stamp);
        if let Some(half) = half.filter(|_| self.awaited.len() < MAX_AWAITED) {
            self.awaited.push_back((stamp, segment.time, half));
        }
    }

    /// Takes the other host's segment. Returns both halves of a round trip that it completes.
    fn match_echo(&mut self, segment: &Segment) -> Option<(Nanos, Nanos)> {
        let echo = segment.echo.filter(|_| segment.ack.is_some())?;
        while let Some((stamp, sent, half)) =
            self.awaited.pop_front_if(|(stamp, ..)| echo.wrapping_sub(*stamp) as i32 >= 0)
        {
            if stamp == echo && sent <= segment.time {
                return Some((half, segment.time - sent));
            }
        }
        None
    }

    /// The heuristic of Section 10.3.1: an echo that took longer than earlier ones has waited for data to
    /// send. Taken strictly it would keep only each new minimum, so this allows for ordinary variation.
    fn was_prompt(&mut self, half: Nanos) -> bool {
        // Echoes alone cannot show what is prompt: all of them may have waited.
        let Some(least) = self.least else { return false };
        self.note(half);
        half - least <= (least / 4).max(MILLISECOND)
    }

    fn note(&mut self, half: Nanos) {
        self.least = self.least.into_iter().chain([half.max(0)]).min();
    }
}

impl Delays {
    /// Rounded to the nearest nanosecond.
    pub fn mean(&self) -> Option<Nanos> {
        let count = i128::from(self.count);
        (self.sum + count / 2).checked_div(count)?.try_into().ok()
    }

    fn add(&mut self, delay: Nanos) {
        self.count += 1;
        self.sum += i128::from(delay);
        self.min = Some(self.min.map_or(delay, |min| min.min(delay)));
        self.max = self.max.max(Some(delay));
    }
}
