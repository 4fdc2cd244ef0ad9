//! The series that each schedule and each alarm event has in a monitoring system.

use super::driver::Driver;
use super::scheduler::{Counters, Statistics};
use crate::datastore::MetricFamily;

pub(super) fn families(driver: &Driver) -> Vec<MetricFamily> {
    let scheduler = driver.scheduler.lock();
    let usage = driver.queue.usage.lock();
    let family = |name, help, figure: &dyn Fn(&str, &Counters) -> u64| {
        let schedules = scheduler.schedules().iter();
        let samples = schedules.map(|(name, entry)| (name.to_string(), figure(name, &entry.counters)));
        MetricFamily { name, help, label: "schedule", samples: samples.collect() }
    };
    let of_events = |name, help, figure: fn(Statistics) -> u64| {
        let samples = scheduler.alarm_statistics().map(|(name, it)| (name.to_string(), figure(it)));
        MetricFamily { name, help, label: "event", samples: samples.collect() }
    };
    vec![
        family("ippmd_schedule_runs_total", "Runs that the schedule has begun.", &|_, it| {
            it.invocations.0.into()
        }),
        family("ippmd_schedule_failures_total", "Those in which an action failed.", &|_, it| {
            it.failures.0.into()
        }),
        family(
            "ippmd_schedule_overlaps_total",
            "Starts that were skipped since a run was under way.",
            &|_, it| it.overlaps.0.into(),
        ),
        family("ippmd_schedule_suppressions_total", "Starts that were suppressed.", &|_, it| {
            it.suppressions.0.into()
        }),
        family(
            "ippmd_schedule_queue_bytes",
            "The storage of results that wait for the schedule.",
            &|name, _| usage.storage(name, None),
        ),
        of_events("ippmd_event_alarms_waiting", "Changes of alarms that wait for their turn.", |it| {
            it.waiting as u64
        }),
        of_events("ippmd_event_alarms_dropped_total", "Alarms that the event had no room for.", |it| {
            it.dropped.into()
        }),
    ]
}
