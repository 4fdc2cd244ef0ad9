//! An agent that is handed the results of made-up STAMP sessions, as fast as it can store them.
//!
//! All from the meter on is the real code. The sessions have the longest records that a usual one can have: loss by
//! direction, and trusted one-way delay.

use std::error::Error;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::agent::{Agent, Extensions, Settings};
use crate::engine::Event;
use crate::results::{Definition, Status, Test};
use crate::stats::simulation::{Fate, SimulatedSender};
use crate::stats::{AvailabilityRule, Intervals, Method};
use crate::time::{DAY, MILLISECOND, Nanos, Timestamp, nanos};

/// An agent, and the sessions numbered from 1.
pub struct Simulation {
    agent: Agent,
    runtime: tokio::runtime::Runtime,
    tests: Vec<Arc<Test>>,
    random: SmallRng,
}

/// How the sessions measure for a while.
pub struct Stretch {
    /// When the first interval starts.
    pub start: SystemTime,
    /// The length of an interval.
    pub interval: Duration,
    /// How many intervals there are.
    pub intervals: u32,
    /// How many probes each has.
    pub probes: u32,
}

impl Simulation {
    /// `settings` is the path of an agent's settings file.
    pub fn start(settings: &Path, tests: u32) -> Result<Self, Box<dyn Error>> {
        let runtime = tokio::runtime::Runtime::new()?;
        let agent = runtime.block_on(Agent::start(Settings::read(settings)?, Extensions::default()))?;
        let register = |id: u32| {
            let definition = Definition { history_size: 60, ..Definition::default() };
            agent.results().register(
                &crate::stamp::StampKind,
                &id.to_string(),
                definition,
                Status::running(DAY),
            )
        };
        let tests = (1..=tests).map(register).collect();
        crate::datastore::Component::applied(&**agent.results(), true);
        Ok(Self { agent, runtime, tests, random: SmallRng::seed_from_u64(1) })
    }

    /// Each round of intervals is one batch for the disk, as it is with the default settings. `after_each` is given
    /// the number of rounds so far.
    pub fn run(&mut self, stretch: &Stretch, mut after_each: impl FnMut(u32)) {
        let (length, pause) = (nanos(stretch.interval), nanos(stretch.interval / stretch.probes));
        let method = Arc::new(Method {
            intervals: Some(Intervals { length, aligned: false }),
            directional: true,
            loss_threshold: pause,
            percentiles: [95.0, 99.0, 99.9].map(Into::into).into(),
            availability: AvailabilityRule { slot: pause, ..AvailabilityRule::default() },
            ..Method::new(None)
        });
        let start = Timestamp(stretch.start.duration_since(SystemTime::UNIX_EPOCH).map_or(0, nanos));
        let sender = |index| SimulatedSender::new(method.clone(), start + index as Nanos * MILLISECOND, true);
        let mut senders: Vec<_> = (0..self.tests.len()).map(sender).collect();
        for round in 1..=stretch.intervals {
            for (index, (test, sender)) in self.tests.iter().zip(&mut senders).enumerate() {
                let parameters = crate::stamp::simulated_parameters(index as u32, pause);
                for _ in 0..stretch.probes {
                    if let Some((tally, spans)) = sender.probe(fate(index, &mut self.random), pause) {
                        test.take_event(
                            Event::Interval { tally, spans, last: false, is_cut_short: false },
                            &parameters,
                        );
                    }
                }
            }
            self.agent.settle();
            after_each(round);
        }
    }

    /// Stops the agent cleanly.
    pub fn stop(self) {
        drop(self.tests);
        self.runtime.block_on(self.agent.stop());
    }
}

/// Each way takes 2 to 40 ms by the session, and queues add a tenth of that on average. One probe in 1,000 is lost.
fn fate(session: usize, random: &mut SmallRng) -> Fate {
    let base = (2 + session % 39) as f64 * 1e6;
    let [forward, backward] =
        [(); 2].map(|()| (base * (1.0 - 0.1 * (1.0 - random.random::<f64>()).ln())) as Nanos);
    match random.random_range(0..2000) {
        0 => Fate::LostForward,
        1 => Fate::LostBackward,
        _ => Fate::Answered { forward, backward },
    }
}
