//! 404 days of a test that sends a probe a minute, in intervals of five minutes.

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::oracle::{Oracle, Probe};
use crate::datastore::Notifier;
use crate::results::calendar::tests::berlin;
use crate::results::history::{HistoryFile, Pending, Policy, Urgency};
use crate::results::maintenance::{Recurrence, Selection, Window};
use crate::results::monitor::Monitor;
use crate::results::objectives::{Objective, Subject};
use crate::results::probes::ProbeInterval;
use crate::results::recorder::close_interval;
use crate::results::report::{Question, Report};
use crate::results::{Definition, File, SessionParameters, Status};
use crate::stats::simulation::{Closed, Fate, SimulatedSender};
use crate::stats::{AvailabilityRule, Direction, Intervals, Method, Summary};
use crate::store::history::Head;
use crate::time::{DAY, HOUR, MILLISECOND, MINUTE, Nanos, Now, Timestamp};
use crate::yang::model::ippmd_reports::reporting::maintenance_window::recurrence::Every;

pub const SERIES: &str = "test/1";
pub const INTERVAL: Nanos = 5 * MINUTE;

/// The start of each, its minutes, and those of them that lie in maintenance. They reach across the ends of
/// intervals, of hours and of days.
pub const OUTAGES: [(&str, i64, i64); 7] = [
    ("2025-05-13T23:58", 200, 0),
    ("2025-06-10T02:08", 100, 100),
    ("2025-08-05T03:53", 12, 7),
    ("2025-12-03T10:13", 150, 150),
    ("2026-01-14T10:13", 160, 160),
    ("2026-04-19T12:59", 3, 0),
    ("2026-04-20T05:03", 4, 0),
];

/// When the agent stops, and for how long.
const RESTARTS: [(&str, Nanos); 3] =
    [("2025-07-04T10:02", 37 * MINUTE), ("2025-07-16T09:03", 3 * DAY), ("2026-02-11T17:31", 5 * MINUTE)];

const CLOCK_STEPS: [(&str, Nanos); 2] = [("2025-09-04T14:02", HOUR), ("2025-11-06T00:12", -30 * MINUTE)];

/// When each window is declared, its start and its minutes.
const LATE_WINDOWS: [(&str, &str, i64); 2] =
    [("2025-12-10T00:00", "2025-12-03T10:00", 180), ("2026-04-01T00:00", "2026-01-14T10:00", 180)];

pub struct Agent {
    pub file: HistoryFile,
    pub policy: Arc<Mutex<Policy>>,
    monitor: Mutex<Monitor>,
    intervals: u32,
    folder: TempDir,
}

pub fn at(text: &str) -> Timestamp {
    berlin().parse_time(text, Timestamp(0)).unwrap().start
}

pub fn window(start: &str, minutes: i64, every: Option<Every>) -> Arc<Window> {
    Arc::new(Window {
        name: start.into(),
        description: None,
        selection: Selection::default(),
        first: at(start)..at(start) + minutes * MINUTE,
        recurrence: every.map(|every| Recurrence { every, until: None, zone: berlin() }),
    })
}

pub fn run() -> (Agent, Oracle) {
    let method = Arc::new(Method {
        intervals: Some(Intervals { length: INTERVAL, aligned: true }),
        directional: true,
        availability: AvailabilityRule { slot: MINUTE, window: 3, ..AvailabilityRule::default() },
        ..Method::new(None)
    });
    let outages = OUTAGES.map(|(start, minutes, _)| at(start)..at(start) + minutes * MINUTE);
    let [mut restarts, mut steps] =
        [&RESTARTS[..], &CLOCK_STEPS].map(|all| all.iter().map(|&(time, span)| (at(time), span)).peekable());
    let mut declarations = LATE_WINDOWS
        .iter()
        .map(|&(time, start, minutes)| (at(time), window(start, minutes, None)))
        .peekable();
    let (slow, end) = (at("2025-09-10")..at("2025-09-15"), at("2026-04-20T12:00"));

    let (mut agent, mut oracle, mut random) = (Agent::new(), Oracle::default(), SmallRng::seed_from_u64(17));
    let mut sender = SimulatedSender::new(method.clone(), at("2025-03-12"), true);
    while sender.now.wall < end {
        let now = sender.now.wall;
        if let Some((_, pause)) = restarts.next_if(|&(time, _)| time == now) {
            agent.record(sender.stop(), &mut oracle);
            agent = agent.restart();
            sender = SimulatedSender::new(method.clone(), now + pause, true);
            continue;
        }
        if let Some((_, step)) = steps.next_if(|&(time, _)| time == now) {
            sender.step_clock(step);
            oracle.move_open_interval(step);
            continue;
        }
        if let Some((_, window)) = declarations.next_if(|&(time, _)| time == now) {
            agent.policy.lock().windows.push(window);
        }
        let minute = now.0 / MINUTE;
        let is_unavailable = outages.iter().any(|outage| outage.contains(&now));
        let is_near_outage = outages.iter().any(|it| (it.start + -HOUR..it.end + HOUR).contains(&now));
        let mut delay = || {
            let base = if slow.contains(&now) { 15 } else { 4 } * MILLISECOND;
            base + (random.random::<f64>().powi(4) * 4e6) as Nanos
        };
        let fate = match () {
            () if is_unavailable || !is_near_outage && minute % 1485 == 1 => Fate::LostForward,
            () if !is_near_outage && minute % 3515 == 3 => Fate::LostBackward,
            () => Fate::Answered { forward: delay(), backward: delay() },
        };
        oracle.add(Probe { sent: now, fate, is_unavailable, is_moved: false });
        agent.record(sender.probe(fate, MINUTE), &mut oracle);
        // The last hours stay in memory.
        if minute % (24 * 60) == 7 * 60 {
            agent.file.settle();
        }
    }
    (agent, oracle)
}

impl Agent {
    pub fn report(&self, edges: &[Timestamp]) -> Report {
        let policy = self.policy.lock().clone();
        Report::make(
            &self.file,
            &Question { series: SERIES, policy: &policy, edges, in_progress_from: None, latest_spans: &[] },
        )
        .unwrap()
    }

    fn new() -> Self {
        let objective = |subject, limit, critical| Objective {
            name: String::new(),
            subject,
            limit,
            critical_limit: Some(critical),
        };
        let objectives = vec![
            objective(Subject::Availability, 99.9, 50.0),
            objective(Subject::Loss(Direction::TwoWay), 0.3, 30.0),
            objective(Subject::Delay(Direction::TwoWay, 99.0.into()), 20e6, 25e6),
        ];
        let policy = Policy {
            definition: Arc::new(Definition { objectives, ..Definition::default() }),
            windows: vec![window("2025-01-07T02:00", 120, Some(Every::Week))],
            zone: berlin(),
        };
        Self::start(tempfile::tempdir().unwrap(), Arc::new(Mutex::new(policy)), 0)
    }

    fn start(folder: TempDir, policy: Arc<Mutex<Policy>>, intervals: u32) -> Self {
        let (settings, shared) = (toml::from_str("flush-seconds = 3600").unwrap(), policy.clone());
        let policies = Box::new(move |_: &str| shared.lock().clone());
        let file = HistoryFile::open(folder.path().into(), &settings, File::MAIN.read_format_1, policies);
        let monitor = Monitor::new(
            Definition::default(),
            Status::running(INTERVAL),
            Default::default(),
            &Now::default(),
        );
        Self { file, policy, monitor: monitor.into(), intervals, folder }
    }

    fn restart(self) -> Self {
        self.file.close();
        drop(self.file);
        Self::start(self.folder, self.policy, self.intervals)
    }

    fn record(&mut self, closed: Option<Closed>, oracle: &mut Oracle) {
        let Some((tally, spans)) = closed else { return };
        oracle.close_interval();
        self.intervals += 1;
        let mut interval =
            ProbeInterval::new(Arc::new(SocketAddr::from(([192, 0, 2, 2], 862))), &tally, spans);
        let (pending, _) = close_interval(&self.monitor, self.intervals, &mut interval, None, Now::default);
        let head = Some(Head { last_number: self.intervals, keep: 60, ..Head::default() });
        self.file.push(&SERIES.into(), Pending { head, ..pending }, Urgency::Batched);
    }
}

impl SessionParameters for SocketAddr {
    fn reflector(&self) -> SocketAddr {
        *self
    }

    fn announce(&self, _: &str, _: u32, _: &Summary, _: &Notifier) {}
}
