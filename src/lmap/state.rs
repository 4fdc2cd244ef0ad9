//! The state nodes of `/lmap`.

use std::sync::Arc;

use super::driver::Driver;
use super::record::write_functions;
use super::scheduler::{ActionEntry, Completion, Statistics};
use crate::time::Timestamp;
use crate::yang::Key;
use crate::yang::model::ietf_lmap_control::lmap::events::event;
use crate::yang::model::ietf_lmap_control::lmap::schedules::schedule::{self, action};
use crate::yang::model::ietf_lmap_control::lmap::suppressions::suppression;
use crate::yang::model::ietf_lmap_control::lmap::{self, capabilities};

pub(super) fn write(driver: &Arc<Driver>, started: Timestamp, tags: &[String], lmap: &mut lmap::Writer) {
    lmap.capabilities(|out| capabilities(driver, out.tag(tags)));
    lmap.agent(|out| _ = out.last_started(started));
    lmap.schedules(|out| {
        let lister = driver.clone();
        let filler = driver.clone();
        let keys = move || lister.scheduler.lock().schedules().keys().map(Key::new).collect();
        out.lazy_schedule(keys, move |key, out| schedule(&filler, name(key), out).is_some());
    });
    lmap.events(|out| {
        let lister = driver.clone();
        let filler = driver.clone();
        let keys =
            move || lister.scheduler.lock().alarm_statistics().map(|(name, _)| Key::new(name)).collect();
        out.lazy_event(keys, move |key, out| event(&filler, name(key), out).is_some());
    });
    lmap.suppressions(|out| {
        let lister = driver.clone();
        let filler = driver.clone();
        let keys = move || lister.scheduler.lock().suppression_names().map(Key::new).collect();
        out.lazy_suppression(keys, move |key, out| {
            let Some(active) = filler.scheduler.lock().is_active(name(key)) else { return false };
            out.state(if active { suppression::State::Active } else { suppression::State::Enabled });
            true
        });
    });
}

fn capabilities(driver: &Driver, out: &mut capabilities::Writer) {
    out.version(super::VERSION).tasks(|out| {
        for (task, _) in &driver.catalogue.0 {
            out.task(&task.name, |out| {
                out.program(&task.name).version(task.version.as_ref());
                write_functions(&task.functions, out.as_registry_grouping());
            });
        }
    });
}

fn event(driver: &Driver, name: &str, out: &mut event::Writer) -> Option<()> {
    let (_, Statistics { firings, waiting, held_down, undone, dropped }) =
        driver.scheduler.lock().alarm_statistics().find(|(event, _)| ***event == *name)?;
    out.alarm(|out| {
        out.statistics(|out| {
            out.firings(firings).waiting(waiting).held_down(held_down).undone(undone).dropped(dropped);
        });
    });
    Some(())
}

fn schedule(driver: &Driver, name: &str, out: &mut schedule::Writer) -> Option<()> {
    let scheduler = driver.scheduler.lock();
    let entry = scheduler.schedules().get(name)?;
    let storage = |action| driver.queue.usage.lock().storage(name, action);
    let suppressed = scheduler.is_suppressed(&entry.config.suppression_tags);
    out.storage(storage(None)).state(match (entry.is_running(), suppressed) {
        (true, _) => schedule::State::Running,
        (_, true) => schedule::State::Suppressed,
        _ => schedule::State::Enabled,
    });
    let counters = &entry.counters;
    out.last_invocation(counters.last_invocation).invocations(counters.invocations.0);
    out.suppressions(counters.suppressions.0).overlaps(counters.overlaps.0).failures(counters.failures.0);
    for action in &entry.actions {
        let suppressed = suppressed || scheduler.is_suppressed(&action.config.suppression_tags);
        out.action(&action.config.name, |out| {
            write_action(action, suppressed, out.storage(storage(Some(&action.config.name))));
        });
    }
    Some(())
}

fn write_action(action: &ActionEntry, suppressed: bool, out: &mut action::Writer) {
    out.state(match (action.job.is_some(), suppressed) {
        (true, _) => action::State::Running,
        (_, true) => action::State::Suppressed,
        _ => action::State::Enabled,
    });
    let counters = &action.counters;
    out.last_invocation(counters.last_invocation).invocations(counters.invocations.0);
    out.suppressions(counters.suppressions.0).overlaps(counters.overlaps.0).failures(counters.failures.0);
    if let Some(Completion { time, status, message }) = &action.last {
        out.last_completion(time).last_status(status).last_message(message);
    }
    if let Some(Completion { time, status, message }) = &action.last_failed {
        out.last_failed_completion(time).last_failed_status(status).last_failed_message(message);
    }
}

fn name(key: &Key) -> &str {
    key.values().next().unwrap_or_default()
}
