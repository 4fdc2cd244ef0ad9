//! The results of one configured test, over all its runs and restarts.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::alarms::{AlarmChange, Findings, PathChange, Rules};
use super::latest::{Latest, Totals};
use super::recorder::{Job, Message, Shared};
use crate::engine::Event;
use crate::stats::{Summary, Tally};
use crate::store::history::{Head, Write};

/// A measurement system's part in reporting on one test. It is called on the recorder's thread.
pub(crate) trait Report: Send + Sync + 'static {
    /// How the test is set up. Each interval is stored with this, since the configuration may change.
    fn parameters(&self) -> serde_json::Value;

    /// Tells subscribers. An interval is in the history by now.
    fn announce(&self, finding: &Finding);
}

#[derive(Debug)]
pub(crate) enum Finding {
    Interval { id: u32, summary: Box<Summary> },
    Alarm(AlarmChange),
    Path(PathChange),
}

/// An interval as it is stored.
#[derive(Serialize, Deserialize)]
pub(crate) struct Record<P, S = Summary> {
    pub parameters: P,
    pub summary: S,
}

pub(crate) struct Series {
    name: String,
    recorder: Arc<Shared>,
    pub(super) watch: Mutex<Watch>,
    /// The packet thread's latest word on the path, which may still be in the queue.
    available: AtomicBool,
    /// Its messages that the recorder has not finished with.
    pub(super) queued: AtomicU32,
    /// Intervals that found the queue full. Their numbers are left out, so that the gap shows.
    skipped: AtomicU32,
}

pub(super) struct Watch {
    pub rules: Rules,
    pub findings: Findings,
    last_interval: u32,
    totals: Totals,
}

/// A test at a glance.
#[cfg(feature = "prometheus")]
pub(crate) struct Overview {
    pub system: String,
    pub name: String,
    pub is_up: bool,
    pub raised_alarms: usize,
    pub latest: Option<Latest>,
    pub totals: Totals,
}

impl Series {
    pub(super) fn new(name: String, head: Head, recorder: Arc<Shared>) -> Self {
        let findings: Findings = serde_json::from_str(&head.findings).unwrap_or_default();
        Self {
            name,
            recorder,
            available: findings.is_available().into(),
            watch: Mutex::new(Watch {
                rules: Rules::default(),
                findings,
                last_interval: head.last_interval,
                totals: Totals::default(),
            }),
            queued: 0.into(),
            skipped: 0.into(),
        }
    }

    /// Sets the rules from now on. Alarms that they no longer cover are cleared.
    pub fn watch(self: &Arc<Self>, rules: Rules, report: &Arc<dyn Report>) {
        let mut watch = self.watch.lock();
        let before = std::mem::replace(&mut watch.rules, rules);
        let Watch { rules, findings, .. } = &mut *watch;
        let cleared = findings.withdraw(&before, rules);
        if !cleared.is_empty() {
            self.post(report, Job::Cleared(cleared));
        }
    }

    /// Takes a prober's events, and never waits.
    pub fn sink(self: &Arc<Self>, report: &Arc<dyn Report>) -> impl FnMut(Event) + Send + use<> {
        let (series, report) = (self.clone(), report.clone());
        move |event| match event {
            Event::Interval { .. } if series.recorder.refuses_interval() => {
                series.skipped.fetch_add(1, SeqCst);
            }
            Event::Interval { tally, .. } => {
                series.post(&report, Job::Interval { tally, skipped: series.skipped.swap(0, SeqCst) });
            }
            Event::Path { available, since } => {
                series.available.store(available, SeqCst);
                if series.recorder.takes_path_change() {
                    series.post(&report, Job::Path(PathChange { available, since }));
                }
            }
            Event::State(_) | Event::Reply { .. } | Event::TimedOut { .. } | Event::Unsent { .. } => {}
        }
    }

    /// The test was deleted: its alarms are cleared and its history is dropped. Its prober must have ended,
    /// which `Engine::flush` makes sure of.
    pub fn retire(self: &Arc<Self>, report: &Arc<dyn Report>) {
        self.post(report, Job::Retire);
    }

    /// What a new prober goes on from.
    pub fn is_available(&self) -> bool {
        self.available.load(SeqCst)
    }

    /// Waits until what the prober has reported is recorded, so that a test never shows as finished while
    /// its result is missing.
    pub fn catch_up(&self) {
        if self.queued.load(SeqCst) > 0 {
            self.recorder.flush();
        }
    }

    /// The numbers of the intervals in the history, rising.
    pub fn intervals(&self) -> Vec<u32> {
        let kept = self.kept();
        if kept.is_empty() {
            return Vec::new();
        }
        let mut numbers = self.recorder.read(|history| history.intervals(&self.name)).unwrap_or_default();
        numbers.retain(|number| kept.contains(number));
        numbers
    }

    pub fn interval<P: DeserializeOwned>(&self, id: u32) -> Option<Record<P>> {
        let id = Some(id).filter(|id| self.kept().contains(id))?;
        let text = self.recorder.read(|history| history.record(&self.name, id))??;
        let unreadable =
            |error: &_| tracing::warn!("interval {id} of {:?} is unreadable: {error}", self.name);
        serde_json::from_str(&text).inspect_err(unreadable).ok()
    }

    /// Its system, and its name there.
    pub(super) fn names(&self) -> (&str, &str) {
        self.name.split_once('/').unwrap_or_default()
    }

    #[cfg(feature = "prometheus")]
    pub(super) fn overview(&self) -> Overview {
        let ((system, name), Watch { findings, totals, .. }) = (self.names(), &*self.watch.lock());
        Overview {
            system: system.to_owned(),
            name: name.to_owned(),
            is_up: findings.is_available(),
            raised_alarms: findings.alarms.values().filter(|alarm| alarm.raised).count(),
            latest: findings.latest.clone(),
            totals: *totals,
        }
    }

    /// The store follows a smaller history size only at the next interval.
    fn kept(&self) -> RangeInclusive<u32> {
        let watch = self.watch.lock();
        watch.last_interval.saturating_sub(watch.rules.history_size).saturating_add(1)..=watch.last_interval
    }

    fn post(self: &Arc<Self>, report: &Arc<dyn Report>, job: Job) {
        self.queued.fetch_add(1, SeqCst);
        self.recorder.post(Message::Job { series: self.clone(), report: report.clone(), job });
    }

    /// Does a job on the recorder's thread. Adds what is to be stored, and returns what is to be announced.
    pub(super) fn work(&self, job: Job, report: &dyn Report, writes: &mut Vec<Write>) -> Vec<Finding> {
        let findings = match job {
            Job::Interval { tally, skipped } => self.close_interval(&tally, skipped, report, writes),
            Job::Path(change) => {
                self.watch.lock().findings.path = Some(change);
                vec![Finding::Path(change)]
            }
            Job::Cleared(changes) => changes.into_iter().map(Finding::Alarm).collect(),
            Job::Retire => {
                writes.push(Write::Forget { series: self.name.clone() });
                let cleared = self.watch.lock().findings.withdraw(&Rules::default(), &Rules::default());
                return cleared.into_iter().map(Finding::Alarm).collect();
            }
        };
        let watch = self.watch.lock();
        let head = Head { last_interval: watch.last_interval, findings: json(&watch.findings) };
        writes.push(Write::Head { series: self.name.clone(), head });
        findings
    }

    fn close_interval(
        &self,
        tally: &Tally,
        skipped: u32,
        report: &dyn Report,
        writes: &mut Vec<Write>,
    ) -> Vec<Finding> {
        let summary = Box::new(tally.summarize());
        let parameters = report.parameters();
        let record = json(&Record { parameters: &parameters, summary: &summary });
        let Watch { rules, findings, last_interval, totals } = &mut *self.watch.lock();
        let id = last_interval.wrapping_add(skipped).wrapping_add(1);
        *last_interval = id;
        let latest = findings.latest.insert(Latest::new(id, &summary, &parameters));
        totals.sent += latest.sent;
        totals.lost += latest.lost;
        totals.unavailable += summary.availability.unavailable;
        writes.push(Write::Interval {
            series: self.name.clone(),
            number: id,
            record,
            keep: rules.history_size,
        });
        let alarms = findings.judge(rules, id, &summary).into_iter().map(Finding::Alarm);
        std::iter::once(Finding::Interval { id, summary }).chain(alarms).collect()
    }
}

impl Drop for Series {
    fn drop(&mut self) {
        let mut all = self.recorder.series.lock();
        // A new test may have the name by now.
        if all.get(&self.name).is_some_and(|series| series.strong_count() == 0) {
            all.remove(&self.name);
        }
    }
}

fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("every map in it has string keys")
}
