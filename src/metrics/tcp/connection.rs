//! Follows both directions of a connection, and gives each figure or the reason that there is none.

use super::half::{Half, Path};
use super::handshake::Handshake;
use super::round_trips::{Delays, RoundTrips};
use super::segment::Segment;
use crate::time::{MILLISECOND, Nanos, Timestamp};

/// RFC 9293, Section 3.7.1.
const DEFAULT_MSS: u16 = 536;
const TIMESTAMP_OPTION: u16 = 12;

/// Each pair is of hosts A and B.
#[derive(Debug)]
pub(super) struct Connection {
    handshake: Handshake,
    halves: [Option<Half>; 2],
    round_trips: RoundTrips,
    is_reset: bool,
    has_dscp: bool,
    has_stamps: [bool; 2],
    /// The longest data of a segment after the SYNs.
    longest: u32,
    /// B acknowledged data in the SYN.
    is_fast_open: bool,
    /// Why some segments may have been missed, or seen twice.
    incomplete_reason: Option<&'static str>,
    /// The same for the segments up to the handshake's last, and the time of that.
    handshake_incomplete_reason: Option<&'static str>,
    established: Option<Timestamp>,
    latest: Timestamp,
}

pub(super) struct Figures {
    /// Of the SYN.
    pub ttl: u8,
    pub handshake: Result<Nanos, &'static str>,
    /// With the name of their method.
    pub delays: Result<(Delays, &'static str), &'static str>,
    pub late_echoes: u64,
    pub lost: Result<u64, &'static str>,
    pub departure: Option<&'static str>,
}

impl Connection {
    pub fn new(syn: &Segment) -> Self {
        Self {
            handshake: Handshake::new(syn),
            halves: [Some(Half::new(syn)), None],
            round_trips: RoundTrips::default(),
            is_reset: false,
            has_dscp: syn.dscp != 0,
            has_stamps: [syn.stamp.is_some(), false],
            longest: 0,
            is_fast_open: false,
            incomplete_reason: None,
            handshake_incomplete_reason: None,
            established: None,
            latest: syn.time,
        }
    }

    /// Both FINs are acknowledged, or the connection is gone.
    pub fn is_over(&self) -> bool {
        self.is_reset || self.halves.iter().all(|half| half.as_ref().is_some_and(Half::is_closed))
    }

    pub fn is_established(&self) -> bool {
        self.handshake.answers.is_some()
    }

    pub fn span(&self) -> [Timestamp; 2] {
        [self.handshake.syn.time, self.latest]
    }

    /// Says why neither losses nor delays can be known, from the time `since` on. The first reason stays.
    pub fn mark_incomplete(&mut self, cause: &'static str, since: Timestamp) {
        self.incomplete_reason.get_or_insert(cause);
        if self.established.is_none_or(|established| since <= established) {
            self.handshake_incomplete_reason.get_or_insert(cause);
        }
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
        self.has_dscp |= segment.dscp != 0;
        self.has_stamps[from] |= segment.stamp.is_some();
        if !segment.is_syn {
            self.longest = self.longest.max(segment.length);
        }
        self.track_handshake(from, segment);
        let path = self.path();
        match &mut self.halves[from] {
            Some(half) => half.send(segment, path),
            half => *half = segment.is_syn.then(|| Half::new(segment)),
        }
        let answered = self.halves[1 - from].as_mut().zip(segment.ack);
        let half = answered.and_then(|(half, ack)| half.acknowledge(ack, segment.time));
        self.round_trips.take(from, segment, half);
    }

    /// `has_undecoded` says that frames which could not be decoded passed while it lasted.
    pub fn figures(&self, has_undecoded: bool) -> Figures {
        let halves = || self.halves.iter().flatten();
        let handshake =
            self.handshake_incomplete_reason.map_or_else(|| self.handshake.delay(self.is_reset), Err);
        let lacking = halves().any(|half| half.lacks_data).then_some(if has_undecoded {
            "data was acknowledged that the capture lacks, or has in frames that were not decoded"
        } else {
            "data was acknowledged that the capture lacks"
        });
        let crowded =
            halves().any(|half| half.is_crowded).then_some("the connection had over 4,096 gaps at once");
        // A segment that was missed may have been the repair, or the first echo.
        let unknown = self
            .incomplete_reason
            .or(handshake.err().filter(|_| !self.is_established()))
            .or(lacking)
            .or(crowded);
        let has_stamps = self.has_stamps == [true; 2];
        Figures {
            ttl: self.handshake.syn.ttl,
            handshake,
            delays: unknown.map_or_else(|| self.delays(has_stamps, handshake), Err),
            late_echoes: self.round_trips.late_echoes,
            lost: unknown.map_or_else(|| self.lost(has_undecoded), Err),
            departure: if self.has_dscp {
                Some("the connection had a DSCP other than 0")
            } else if self.syns().any(|syn| syn.stamp.is_none() && !syn.has_cut_options) {
                Some("the connection had no timestamp option")
            } else {
                (!has_stamps && self.syns().any(|syn| syn.stamp.is_none()))
                    .then_some("the snap length cut off the timestamp option")
            },
        }
    }

    fn delays(
        &self,
        has_stamps: bool,
        handshake: Result<Nanos, &'static str>,
    ) -> Result<(Delays, &'static str), &'static str> {
        self.round_trips.delays(has_stamps).unwrap_or(if self.is_fast_open {
            handshake.map(|delay| (Delays::of(delay), "fast-open"))
        } else if self.longest == 0 {
            Err("the connection carried no data")
        } else {
            Err("no data segment was acknowledged by itself and at its first attempt")
        })
    }

    fn lost(&self, has_undecoded: bool) -> Result<u64, &'static str> {
        let path = self.path();
        let halves = || self.halves.iter().flatten();
        let missing: u64 = halves().map(|half| half.missing(self.latest, path)).sum();
        let lost = missing + halves().map(|half| half.lost).sum::<u64>();
        if missing > 0 && has_undecoded {
            Err("segments are missing that may be in frames that were not decoded")
        } else if lost > 0
            && self.longest > DEFAULT_MSS.into()
            && self.syns().any(|syn| syn.mss.is_none() && syn.has_cut_options)
        {
            Err("the snap length cut off the MSS option, so lost bytes cannot be counted as packets")
        } else {
            Ok(lost)
        }
    }

    fn track_handshake(&mut self, from: usize, segment: &Segment) {
        let Handshake { syn, syn_ack, answers, .. } = self.handshake;
        self.handshake.take(from, segment);
        if from == 0 && segment.is_syn && segment.time - syn.time < MILLISECOND {
            self.mark_incomplete(
                "the SYN came twice at once, and the capture may have made the copy",
                segment.time,
            );
        }
        if let Some(ack) = segment.ack.filter(|_| syn_ack.is_none() && self.handshake.syn_ack.is_some()) {
            self.is_fast_open = syn.length > 0 && ack.wrapping_sub(syn.sequence) > 1;
            self.halves[0].iter_mut().for_each(|half| half.withdraw_after(ack, syn.size()));
        }
        if let Some(answers @ [_, of_b]) = self.handshake.answers.filter(|_| answers.is_none()) {
            self.established = Some(segment.time);
            self.round_trips.open(answers);
            if self.is_fast_open && of_b.flaw.is_none() {
                self.round_trips.note_fast_open(of_b.time);
            }
        }
    }

    fn syns(&self) -> impl Iterator<Item = &Segment> {
        [&self.handshake.syn].into_iter().chain(&self.handshake.syn_ack)
    }

    fn path(&self) -> Path {
        let mss = self.syns().map(|syn| syn.mss.unwrap_or(DEFAULT_MSS)).fold(u16::MAX, u16::min);
        let options = if self.has_stamps[1] { TIMESTAMP_OPTION } else { 0 };
        Path {
            round_trip: self.round_trips.quickest(),
            segment_size: mss.saturating_sub(options).max(1).into(),
        }
    }
}
