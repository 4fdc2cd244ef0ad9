//! Thresholds, delay bins and availability.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::model::{Lab, Session, elements, expect, rpc};
use crate::wire::{Fate, Peer, reply};

#[test]
fn an_alarm_is_raised_once_outlasts_a_restart_and_clears() {
    let (mut lab, reflector) = Lab::reflecting();
    let threshold = |raise: u64| elements(&format!("name=a&lt;b metric=delay statistic=99 raise={raise}"));
    let session = Session::sender(1, reflector).set("repeat=1");
    lab.commit(&session.clone().with("threshold", &threshold(0)));
    let (result, alarm) = (lab.result(1), lab.client.event("stamp-alarm"));
    let delay = result.text("mid-percentile/delay-percentile/rtt-delay");
    expect(&alarm, &format!("session-id=1 name=a<b raised=true interval-id=1 value={delay}.0"));
    lab.await_sender(1, "status=idle");

    let mut lab = lab.restart();
    let since = result.text("end-time");
    lab.await_sender(1, &format!("status=idle alarm/raised=true alarm/since={since}"));
    lab.commit(&session.with("threshold", &threshold(60_000_000_000)));
    lab.client.ok(&rpc("start", 1));
    expect(&lab.client.event("stamp-alarm"), "raised=false interval-id=5");
}

#[test]
fn an_alarm_is_cleared_when_its_threshold_or_its_session_goes() {
    let (mut lab, reflector) = Lab::reflecting();
    let watch = |session: Session, name| {
        session.with("threshold", &elements(&format!("name={name} metric=delay statistic=maximum raise=0")))
    };
    let session = watch(Session::sender(1, reflector), "kept");
    lab.commit(&watch(session.clone(), "removed"));
    (0..2).for_each(|_| expect(&lab.client.event("stamp-alarm"), "raised=true"));
    lab.commit(&session);
    expect(&lab.client.event("stamp-alarm"), "name=removed raised=false value= interval-id=");
    lab.client.edit(&session.deletion());
    expect(&lab.client.event("stamp-alarm"), "name=kept raised=false");
}

#[test]
fn delays_fall_into_the_configured_bins() {
    let (mut lab, reflector) = Lab::reflecting();
    let relay = Peer::relay(reflector, |_, _| Fate::Delay(Duration::from_millis(1)));
    let session =
        Session::sender(1, relay.address).with("delay-bin", "60000000000").with("delay-bin", "2000000");
    let result = lab.run(&session);
    assert_eq!(result.texts("delay-detail/two-way/bin/lower-bound"), ["0", "2000000", "60000000000"]);
    assert_eq!(result.texts("delay-detail/two-way/bin/count"), ["0", "5", "0"]);
}

#[test]
fn a_path_goes_down_and_comes_back() {
    let answers = Arc::new(AtomicBool::new(false));
    let switch = answers.clone();
    let reflector =
        Peer::reflector(move |probe| Vec::from_iter(answers.load(Ordering::Relaxed).then(|| reply(probe))));
    let session = Session::sender(1, reflector.address)
        .continuous()
        .set("+loss-threshold=500 measurement-interval=3600");
    let mut lab = Lab::new();
    lab.commit(&session.with("availability", &elements("slot-length=100 consecutive-slots=3")));
    let down = lab.client.event("stamp-path-change");
    expect(&down, "session-id=1 path-state=down");
    expect(&lab.sender(1), &format!("path-state=down path-state-since={}", down.text("since")));

    switch.store(true, Ordering::Relaxed);
    let up = lab.client.event("stamp-path-change");
    expect(&up, "path-state=up");
    let [down, up] =
        [down, up].map(|event| chrono::DateTime::parse_from_rfc3339(event.text("since")).unwrap());
    let unavailable: i64 = lab.sender(1).value("current-stats/availability/unavailable-time");
    assert!(((up - down).num_milliseconds() - unavailable / 1_000_000).abs() < 50);
}
