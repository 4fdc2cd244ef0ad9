//! The figures of an interval, in the form that every kind of test has.
//!
//! Thresholds, health and the views know no other. What was not measured is absent, and never zero. The
//! JSON is what format 1 stored, so no field is renamed.

use std::net::SocketAddr;

use serde::Deserialize;

use crate::compact::compact_struct;
use crate::stats::{AvailableTime, Direction, PerDirection, Percent, Spread, Summary};
use crate::time::{Nanos, Timestamp};

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Figures {
    pub start_time: Option<Timestamp>,
    pub end_time: Timestamp,
    /// Where the probes went, which may have been negotiated.
    pub reflector: Option<SocketAddr>,
    pub sent: u64,
    pub received: u64,
    /// Probes that the kernel would not send.
    pub unsent: u64,
    pub directions: PerDirection<DirectionFigures>,
    /// Left out by a system that judges no slots of its own. The interval is then judged as a whole.
    pub availability: Option<AvailableTime>,
    /// Why the interval says nothing about the path.
    pub doubt: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct DirectionFigures {
    /// One-way loss is left out if some loss has no known direction.
    pub lost: Option<u64>,
    pub loss: Option<Percent>,
    /// The least and the most that the loss can be, where packets may or may not have been lost in this direction.
    #[serde(skip)]
    pub loss_bounds: Option<(Percent, Percent)>,
    /// One-way delay is left out unless the clocks can be trusted.
    pub delay: Statistics,
    pub variation: Statistics,
    /// On arrival.
    pub dscp: Option<u8>,
    pub remarked: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub(crate) struct Statistics {
    pub min: Option<Nanos>,
    pub avg: Option<Nanos>,
    pub max: Option<Nanos>,
    pub percentiles: Vec<(Percent, Nanos)>,
}

compact_struct!(Figures {
    start_time,
    end_time,
    reflector,
    sent,
    received,
    unsent,
    directions,
    availability,
    doubt
});
compact_struct!(DirectionFigures { lost, loss, loss_bounds, delay, variation, dscp, remarked });
compact_struct!(Statistics { min, avg, max, percentiles });

/// What an interval shows of the path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Evidence {
    /// At least one packet got through.
    Delivered,
    /// Packets were due, and none got through.
    Undelivered,
}

impl Figures {
    pub fn of_probes(summary: &Summary, reflector: SocketAddr) -> Self {
        Self {
            start_time: Some(summary.start_time),
            end_time: summary.end_time.unwrap_or(summary.start_time),
            reflector: Some(reflector),
            sent: summary.packets.sent,
            received: summary.packets.received,
            unsent: summary.packets.send_errors,
            directions: PerDirection::from_fn(|direction| DirectionFigures::of_probes(summary, direction)),
            availability: Some(summary.availability),
            doubt: None,
        }
    }

    /// The direction whose loss is all the loss there is: the round trip, or for a one-way test the way there.
    pub fn overall(&self) -> &DirectionFigures {
        let PerDirection { two_way, forward, .. } = &self.directions;
        if two_way.lost.is_some() { two_way } else { forward }
    }

    /// Nothing if the interval had no packets, or is in doubt.
    pub(super) fn evidence(&self) -> Option<Evidence> {
        let failures = self.overall().lost.unwrap_or(0) + self.unsent;
        match self.doubt {
            None if self.received > 0 => Some(Evidence::Delivered),
            None if failures > 0 => Some(Evidence::Undelivered),
            _ => None,
        }
    }

    /// Drops the percentiles that no view shows, since each test keeps its latest figures in memory.
    pub(super) fn for_views(mut self) -> Self {
        let PerDirection { two_way, forward, backward } = &mut self.directions;
        two_way.variation.percentiles = Vec::new();
        for one_way in [forward, backward] {
            one_way.delay.percentiles = Vec::new();
            one_way.variation.percentiles = Vec::new();
        }
        self
    }
}

impl DirectionFigures {
    fn of_probes(summary: &Summary, direction: Direction) -> Self {
        let Summary { packets, clock, path, .. } = summary;
        let mut figures = Self::default();
        let is_one_way = direction != Direction::TwoWay;
        if let Some(loss) = summary.loss[direction] {
            let most = loss.count + if is_one_way { packets.lost_in_unknown_direction } else { 0 };
            if most == loss.count {
                figures.lost = Some(loss.count);
                figures.loss = loss.percent;
            }
            let ratio = |lost| match direction {
                Direction::Backward => Percent::ratio(lost, packets.received + lost),
                _ => Percent::ratio(lost, packets.sent),
            };
            let (at_least, at_most) = match packets.received {
                // A probe that a stop left in flight may have been lost.
                0 => (loss.percent, Some(100.0.into())),
                _ => (loss.percent.or(ratio(loss.count)), ratio(most)),
            };
            figures.loss_bounds = at_least.map(|least| (least, at_most.unwrap_or(least)));
        }
        if let Some(delay) = &summary.delay[direction] {
            if !is_one_way || clock.one_way_trusted {
                figures.delay = Spread { min: delay.min, avg: delay.avg, max: delay.max }.into();
                figures.delay.percentiles =
                    delay.percentiles.iter().map(|it| (it.percent, it.delay)).collect();
            }
            // A steady offset between the clocks cancels in the variation.
            if let Some(variation) = delay.variation.filter(|_| !is_one_way || !clock.stepped) {
                figures.variation = variation.into();
                figures.variation.percentiles =
                    delay.percentiles.iter().filter_map(|it| Some((it.percent, it.variation?))).collect();
            }
        }
        (figures.dscp, figures.remarked) = match direction {
            Direction::Forward => (path.forward.dscp, path.forward.remarked),
            Direction::Backward => (path.backward.dscp, path.backward.remarked),
            Direction::TwoWay => {
                let known = path.forward.remarked.into_iter().chain(path.backward.remarked);
                (None, known.reduce(|forward, backward| forward + backward))
            }
        };
        figures
    }
}

impl From<Spread> for Statistics {
    fn from(Spread { min, avg, max }: Spread) -> Self {
        Self { min: Some(min), avg: Some(avg), max: Some(max), percentiles: Vec::new() }
    }
}
