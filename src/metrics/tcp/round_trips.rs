//! Composes round trips from their two halves, one on each side of the observation point.
//!
//! One half is from a data segment to its acknowledgement. The other is from that same acknowledgement to the
//! first segment that echoes its timestamp. Where no echo serves, the other host's own answers stand in.

use std::collections::VecDeque;

use super::half::Acknowledged;
use super::handshake::Answer;
use super::segment::Segment;
use crate::time::{MILLISECOND, Nanos, Timestamp};

/// Acknowledgements that await their echo. A host's timestamp changes a thousand times a second.
const MAX_AWAITED: usize = 1 << 14;

#[derive(Debug, Default)]
pub(super) struct RoundTrips {
    /// Hosts A and B.
    hosts: [Host; 2],
    /// Echoes that are taken to have waited for data.
    pub late_echoes: u64,
    by_echo: Option<Delays>,
    /// With the time that the other host took to acknowledge data just before.
    by_exchange: Option<Delays>,
    /// With the least time that the other host has taken.
    by_least: Option<Delays>,
    has_half: bool,
}

#[derive(Debug, Default)]
struct Host {
    /// The least time from the observation point to this host and back.
    least: Option<Nanos>,
    /// That time in the handshake, which a retry or a wait makes too long.
    in_handshake: Option<Nanos>,
    /// Its latest time to acknowledge data, unless that is part of an exchange already.
    unpaired: Option<Nanos>,
    last_stamp: Option<u32>,
    /// Its acknowledgements that were first with their TSval: that, their time, and the half that they ended.
    awaited: VecDeque<(u32, Timestamp, Nanos)>,
}

/// At least one.
#[derive(Clone, Copy, Debug)]
pub(super) struct Delays {
    pub count: u64,
    pub min: Nanos,
    pub max: Nanos,
    sum: i128,
}

impl RoundTrips {
    pub fn open(&mut self, answers: [Answer; 2]) {
        for (host, answer) in self.hosts.iter_mut().zip(answers) {
            host.in_handshake = Some(answer.time);
            if answer.flaw.is_none() {
                host.note(answer.time);
            }
        }
    }

    /// Takes the time that B took to acknowledge data in the SYN.
    pub fn note_fast_open(&mut self, half: Nanos) {
        self.hosts[1].unpaired = Some(half);
    }

    /// `acknowledged` is what the host acknowledges with `segment`.
    pub fn take(&mut self, from: usize, segment: &Segment, acknowledged: Option<Acknowledged>) {
        let [a, b] = &mut self.hosts;
        let (sender, other) = if from == 0 { (a, b) } else { (b, a) };
        let mut of_data = None;
        if let Some(Acknowledged::Data(half)) = acknowledged {
            of_data = Some(half);
            sender.note(half);
        }
        sender.await_echo(segment, of_data);
        if let Some(Acknowledged::Data(half) | Acknowledged::Fin(half)) = acknowledged {
            self.has_half = true;
            let before = other.unpaired.take();
            sender.unpaired = before.is_none().then_some(half);
            Delays::add(&mut self.by_exchange, half, before);
            Delays::add(&mut self.by_least, half, other.least);
        }
        let Some((first, second)) = other.match_echo(segment) else { return };
        match sender.was_prompt(second) {
            Some(true) => Delays::add(&mut self.by_echo, first, Some(second)),
            Some(false) => self.late_echoes += 1,
            None => {}
        }
    }

    /// The least round trip so far.
    pub fn quickest(&self) -> Nanos {
        let quickest = |host: &Host| host.least.into_iter().chain(host.in_handshake).min();
        self.hosts.iter().filter_map(quickest).fold(0, Nanos::saturating_add)
    }

    /// With the name of the method that gave them. Nothing if no data was timed at all.
    pub fn delays(&self, has_stamps: bool) -> Option<Result<(Delays, &'static str), &'static str>> {
        let by = |delays: Option<Delays>, method| delays.map(|delays| (delays, method));
        let delays = if has_stamps {
            by(self.by_echo, "timestamps").or(by(self.by_exchange, "exchanges"))
        } else {
            by(self.by_least, "acknowledgements")
        };
        self.has_half.then_some(delays.ok_or(if self.hosts.iter().any(|host| host.least.is_none()) {
            "neither the handshake nor an ACK of data showed how quickly the sender answers"
        } else if self.late_echoes > 0 {
            "every echo of a timestamp came late, and may have waited for data to send"
        } else {
            "only one host's data was timed, and no ACK of it had its timestamp echoed"
        }))
    }
}

impl Host {
    fn await_echo(&mut self, segment: &Segment, half: Option<Nanos>) {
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
    fn was_prompt(&mut self, half: Nanos) -> Option<bool> {
        // Echoes alone cannot show what is prompt: all of them may have waited.
        let least = self.least?;
        self.note(half);
        Some(half - least <= (least / 4).max(MILLISECOND))
    }

    fn note(&mut self, half: Nanos) {
        self.least = self.least.into_iter().chain([half.max(0)]).min();
    }
}

impl Delays {
    pub fn of(delay: Nanos) -> Self {
        Self { count: 1, min: delay, max: delay, sum: delay.into() }
    }

    /// Rounded to the nearest nanosecond.
    pub fn mean(&self) -> Nanos {
        let count = i128::from(self.count);
        ((self.sum + count / 2) / count) as Nanos
    }

    fn add(delays: &mut Option<Self>, half: Nanos, other: Option<Nanos>) {
        let Some(delay) = other.map(|other| other.saturating_add(half)) else { return };
        *delays = Some(delays.map_or(Self::of(delay), |Self { count, min, max, sum }| Self {
            count: count + 1,
            min: min.min(delay),
            max: max.max(delay),
            sum: sum + i128::from(delay),
        }));
    }
}
