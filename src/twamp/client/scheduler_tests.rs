//! When tests run, on a virtual clock.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::scheduler::{RoundSetup, Scheduler};
use super::test::Run;
use super::{Failure, ModePolicy, NotRunning, Plan, SessionRequest, Status, Target};
use crate::engine::{Schedule, Stream};
use crate::stats::Method;
use crate::time::{Format, Monotonic, Nanos, Now, SECOND, Timestamp};
use crate::twamp::message::Accept;

fn at(seconds: Nanos) -> Now {
    Now { monotonic: Monotonic(seconds * SECOND), wall: Timestamp(seconds * SECOND), ..Now::default() }
}

pub(super) fn target(port: u16) -> Result<Target, NotRunning> {
    let mode_policy =
        ModePolicy { preferences: Vec::new(), dscp_ecn: false, key: None, max_count_exponent: 20 };
    let server = ([192, 0, 2, 2], port).into();
    Ok(Target {
        client: None,
        server,
        scope: Default::default(),
        dscp: 0,
        mode_policy,
        zero_addresses: false,
    })
}

fn plan(repeats: u32, pause: Nanos) -> Plan {
    let request = SessionRequest::new(
        [192, 0, 2, 2].into(),
        Schedule::once(Stream::Periodic { interval: SECOND }, None, Method::new(None)),
    );
    Plan { request, repeats: Some(repeats), pause: pause * SECOND }
}

fn configure(scheduler: &mut Scheduler, port: u16, plans: &[(&str, &Plan)]) {
    let plans = plans.iter().map(|&(name, plan)| (name.to_owned(), Ok(plan.clone()))).collect();
    scheduler.configure(target(port), plans, || (0, 1), Monotonic(0));
}

fn scheduler(plans: &[(&str, &Plan)]) -> Scheduler {
    let mut scheduler = Scheduler::new();
    configure(&mut scheduler, 862, plans);
    scheduler
}

/// Starts a round that lacks individual session control, and expects it to take these tests on.
#[track_caller]
fn begin(scheduler: &mut Scheduler, seconds: Nanos, names: &[&str]) -> (RoundSetup, Vec<Arc<Run>>) {
    let setup = scheduler.poll_round(&at(seconds)).unwrap();
    let runs = scheduler.begin_due_runs(setup.id, &at(seconds));
    scheduler.stop_taking_runs(setup.id);
    assert_eq!(runs.iter().map(|run| &run.name).collect::<Vec<_>>(), names);
    (setup, runs)
}

fn end(
    scheduler: &mut Scheduler,
    (setup, runs): (RoundSetup, Vec<Arc<Run>>),
    failure: Option<Failure>,
    seconds: Nanos,
) {
    for run in runs {
        run.finished.store(failure.is_none(), SeqCst);
        scheduler.end_run(&run, failure.as_ref(), at(seconds).monotonic);
    }
    scheduler.end_round(&setup, failure.as_ref(), &at(seconds));
}

fn next(scheduler: &mut Scheduler, seconds: Nanos) -> Option<Nanos> {
    scheduler.poll_round(&at(seconds)).err().expect("no round is due").map(|due| due.0 / SECOND)
}

#[test]
fn each_test_repeats_after_its_own_pause() {
    let mut scheduler = scheduler(&[("a", &plan(2, 10)), ("b", &plan(1, 25))]);
    for (start, names, then) in
        [(0, &["a", "b"][..], Some(15)), (15, &["a"], Some(30)), (30, &["a", "b"], None)]
    {
        let round = begin(&mut scheduler, start, names);
        assert_eq!(next(&mut scheduler, start), (start == 15).then_some(30));
        end(&mut scheduler, round, None, start + 5);
        assert_eq!(next(&mut scheduler, start + 5), then);
    }
    let views = scheduler.tests.values().map(|test| (test.view().status, test.view().completed));
    assert!(views.eq([(Status::Idle, 3), (Status::Idle, 2)]));
}

#[test]
fn a_server_that_is_down_is_tried_ever_more_rarely_and_announced_once() {
    let mut scheduler = scheduler(&[("a", &plan(0, 0))]);
    let mut now = at(1000);
    while now.monotonic < at(2000).monotonic {
        let longest = ((now.monotonic - at(1000).monotonic) / 10).clamp(SECOND, 60 * SECOND);
        let setup = scheduler.poll_round(&now).unwrap();
        scheduler.end_round(&setup, Some(&Failure::Silent), &now);
        let retry = scheduler.poll_round(&now).err().flatten().unwrap();
        assert!((longest * 3 / 4..=longest).contains(&(retry - now.monotonic)));
        now.monotonic = retry;
    }
    assert_eq!(scheduler.new_failures, [("a".to_owned(), Failure::Silent.to_string())]);
    assert_eq!(scheduler.tests["a"].view().status, Status::Waiting);
}

#[test]
fn a_failed_run_uses_up_no_repeat() {
    let mut scheduler = scheduler(&[("a", &plan(0, 0))]);
    let round = begin(&mut scheduler, 0, &["a"]);
    end(&mut scheduler, round, Some(Failure::SessionRefused(Accept::TemporaryLimit)), 0);
    let view = scheduler.tests["a"].view();
    assert_eq!((view.has_failed, view.answer, view.completed), (true, Some(Accept::TemporaryLimit), 0));
    begin(&mut scheduler, 1, &["a"]);
}

#[test]
fn a_session_is_asked_for_shortly_before_its_start_time() {
    let mut late = plan(0, 0);
    late.request.start_time = Format::Ntp.encode(at(100).wall, 0);
    let mut scheduler = scheduler(&[("a", &late)]);
    assert_eq!([0, 60].map(|seconds| next(&mut scheduler, seconds)), [Some(60), Some(95)]);
    begin(&mut scheduler, 95, &["a"]);
}

#[test]
fn an_edit_restarts_only_its_own_test_once_the_old_run_is_given_back() {
    let same = plan(0, 0);
    let changed = plan(1, 0);
    let mut scheduler = scheduler(&[("a", &same), ("b", &same), ("c", &same)]);
    let (_, runs) = begin(&mut scheduler, 0, &["a", "b", "c"]);
    configure(&mut scheduler, 862, &[("a", &same), ("b", &changed)]);
    assert_eq!(runs.iter().map(|run| run.is_abandoned()).collect::<Vec<_>>(), [false, true, true]);
    assert_eq!(next(&mut scheduler, 1), None);
    scheduler.end_run(&runs[1], None, Monotonic(0));
    let (setup, _) = begin(&mut scheduler, 1, &["b"]);

    configure(&mut scheduler, 863, &[("a", &same), ("b", &changed)]);
    assert!(setup.retired.is_cancelled() && runs[0].is_abandoned());
}

#[test]
fn a_connection_without_tests_stands_and_a_disabled_one_does_not() {
    let mut scheduler = scheduler(&[]);
    let setup = scheduler.poll_round(&at(0)).unwrap();
    assert_eq!(next(&mut scheduler, 0), None);
    scheduler.configure(Err(NotRunning::Disabled), Vec::new(), || (0, 1), Monotonic(0));
    scheduler.end_round(&setup, Some(&Failure::Closed), &at(1));
    assert_eq!((next(&mut scheduler, 9), scheduler.reason()), (None, None));
}

#[test]
fn a_test_that_waited_for_a_longer_one_keeps_that_time_when_the_other_is_deleted() {
    let [short, long] = [10, 600].map(|count| {
        let mut plan = plan(5, 0);
        let stream = Stream::Periodic { interval: SECOND };
        plan.request.schedule = Schedule::once(stream, Some(count), Method::new(Some(count)));
        plan
    });
    let mut scheduler = scheduler(&[("long", &long), ("short", &short)]);
    let round = begin(&mut scheduler, 0, &["long", "short"]);
    round.1[1].finished.store(true, SeqCst);
    assert_eq!(scheduler.take_reports(&at(10)).len(), 2);

    configure(&mut scheduler, 862, &[("short", &short)]);
    end(&mut scheduler, round, None, 300);
    assert_eq!(scheduler.take_reports(&at(300)).len(), 0, "its next result is due no sooner");
    let round = begin(&mut scheduler, 300, &["short"]);
    end(&mut scheduler, round, None, 310);
    assert_eq!(scheduler.take_reports(&at(310)).len(), 1, "the one after it is");
}
