//! A real [`Meter`] on a virtual clock, whose probes meet whatever fate they are given.

use std::sync::Arc;

use super::{Meter, Method, Reflection, Reply, Tally};
use crate::time::{ClockQuality, ErrorEstimate, Format, Monotonic, Nanos, Now, Span, Timestamp};

/// Both ends have such a clock, so that one-way delay is trusted.
const CLOCK: ClockQuality = ClockQuality { synchronized: true, error: 10_000, tai_offset: 37 };

pub(crate) struct SimulatedSender {
    meter: Meter,
    pub now: Now,
    /// How many probes have reached the reflector.
    reflected: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fate {
    Answered { forward: Nanos, backward: Nanos },
    LostForward,
    LostBackward,
}

/// What a prober hands over.
pub(crate) type Closed = (Box<Tally>, Vec<Span>);

impl SimulatedSender {
    pub fn new(method: Arc<Method>, start: Timestamp, is_available: bool) -> Self {
        let now = Now { monotonic: Monotonic(0), wall: start, quality: CLOCK, steps: 0 };
        Self { meter: Meter::new(method, &now, is_available), now, reflected: 0 }
    }

    /// Sends a probe, and lets `pause` pass, which is longer than its round trip. Returns an interval that has
    /// closed by then.
    pub fn probe(&mut self, fate: Fate, pause: Nanos) -> Option<Closed> {
        let (sequence, sent) = (self.meter.probes() as u32, self.now);
        self.meter.probe(0, 0, 0, &sent);
        if let Fate::Answered { forward, backward } = fate {
            let (at, arrival) = (sent.wall + forward, later(sent, forward + backward));
            let error_estimate = ErrorEstimate::new(CLOCK, Format::Ntp);
            let reflection =
                Some(Reflection { sequence: self.reflected, received: at, sent: at, error_estimate });
            self.meter
                .reply(&Reply { sequence, arrived: arrival.wall, reflection, ..Reply::default() }, &arrival);
        }
        self.reflected += u32::from(fate != Fate::LostForward);
        self.now = later(sent, pause);
        self.meter.settle(&self.now, self.now.monotonic, |_| {}, |_| false);
        self.take_interval()
    }

    #[cfg(test)]
    pub fn step_clock(&mut self, step: Nanos) {
        self.now = Now { wall: self.now.wall + step, steps: self.now.steps + 1, ..self.now };
    }

    #[cfg(test)]
    pub fn stop(mut self) -> Option<Closed> {
        self.meter.finish(&self.now);
        self.take_interval()
    }

    fn take_interval(&mut self) -> Option<Closed> {
        Some((self.meter.take_interval()?, self.meter.take_spans(&self.now)))
    }
}

fn later(now: Now, span: Nanos) -> Now {
    Now { monotonic: now.monotonic + span, wall: now.wall + span, ..now }
}
