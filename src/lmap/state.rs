//! The state nodes of `/lmap`.

use std::sync::Arc;

use super::driver::Driver;
use super::record::write_functions;
use super::scheduler::{Completion, Counters};
use crate::time::Timestamp;
use crate::yang::{Builder, Key};

pub(super) fn write(driver: &Arc<Driver>, started: Timestamp, tags: &[String], lmap: &mut Builder) {
    lmap.container("capabilities", |out| capabilities(driver, out.leaf_list("tag", tags)));
    lmap.container("agent", |out| _ = out.leaf("last-started", started));
    lmap.container("schedules", |out| {
        let lister = driver.clone();
        let filler = driver.clone();
        let keys = move || lister.scheduler.lock().schedules().keys().map(Key::new).collect();
        out.lazy_list("schedule", keys, move |key, out| schedule(&filler, name(key), out).is_some());
    });
    lmap.container("suppressions", |out| {
        let lister = driver.clone();
        let filler = driver.clone();
        let keys = move || lister.scheduler.lock().suppression_names().map(Key::new).collect();
        out.lazy_list("suppression", keys, move |key, out| {
            let Some(active) = filler.scheduler.lock().is_active(name(key)) else { return false };
            out.leaf("state", if active { "active" } else { "enabled" });
            true
        });
    });
}

fn capabilities(driver: &Driver, out: &mut Builder) {
    out.leaf("version", super::VERSION).container("tasks", |out| {
        for (task, _) in &driver.catalogue.0 {
            out.entry("task", |out| {
                out.leaf("name", &task.name)
                    .leaf("program", &task.name)
                    .optional("version", task.version.as_ref());
                write_functions(&task.functions, out);
            });
        }
    });
}

fn schedule(driver: &Driver, name: &str, out: &mut Builder) -> Option<()> {
    let scheduler = driver.scheduler.lock();
    let entry = scheduler.schedules().get(name)?;
    let storage = |action| driver.queue.usage.lock().storage(name, action);
    let suppressed = scheduler.is_suppressed(&entry.config.suppression_tags);
    activity(entry.is_running(), suppressed, &entry.counters, out.leaf("storage", storage(None)));
    for action in &entry.actions {
        out.entry("action", |out| {
            out.leaf("name", &action.config.name).leaf("storage", storage(Some(&action.config.name)));
            let suppressed = suppressed || scheduler.is_suppressed(&action.config.suppression_tags);
            activity(action.job.is_some(), suppressed, &action.counters, out);
            completion(["last-completion", "last-status", "last-message"], action.last.as_ref(), out);
            let leaves = ["last-failed-completion", "last-failed-status", "last-failed-message"];
            completion(leaves, action.last_failed.as_ref(), out);
        });
    }
    Some(())
}

fn activity(running: bool, suppressed: bool, counters: &Counters, out: &mut Builder) {
    let state = match (running, suppressed) {
        (true, _) => "running",
        (_, true) => "suppressed",
        _ => "enabled",
    };
    out.leaf("state", state).optional("last-invocation", counters.last_invocation);
    out.leaf("invocations", counters.invocations).leaf("suppressions", counters.suppressions);
    out.leaf("overlaps", counters.overlaps).leaf("failures", counters.failures);
}

fn completion([time, status, message]: [&str; 3], completion: Option<&Completion>, out: &mut Builder) {
    if let Some(completion) = completion {
        out.leaf(time, completion.time).leaf(status, completion.status).leaf(message, &completion.message);
    }
}

fn name(key: &Key) -> &str {
    key.values().next().unwrap_or_default()
}
