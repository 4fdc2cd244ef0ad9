use crate::engine::{Flow, Transport};
use crate::results::{Ends, Figures, Health, SelfTrace};
use crate::time::{Monotonic, Nanos, SECOND, Timestamp};
use crate::trace::Report;
use crate::trace::kept::{Attempt, Kept, Occasion, Unconfirmed};

const WANTED: SelfTrace = SelfTrace { refresh: 600 * SECOND, probes: 5, finds_mtu: false };

/// Makes the trace that is due at that second, if one is. The test has had its health `since` that second.
fn poll(
    kept: &mut Kept,
    health: Health,
    since: Nanos,
    second: Nanos,
    has_stayed_up: bool,
) -> Option<Occasion> {
    let (since, now) = (Timestamp(since), Monotonic(second * SECOND));
    let occasion = kept.due(&WANTED, health, since, now)?;
    kept.begin(occasion, since, now);
    let flow = Flow::to(Transport::Icmp, ([192, 0, 2, 1], 0).into(), Default::default());
    let report = Report { start_time: Timestamp(second), flow, is_same_flow: true, path: Default::default() };
    kept.end(occasion, Ok(report), has_stayed_up, now);
    Some(occasion)
}

fn seconds(kept: &Kept) -> [Option<Nanos>; 3] {
    let second = |attempt: &Attempt| attempt.as_ref().unwrap().start_time.0;
    [&kept.good, &kept.down, &kept.good_before_down].map(|it| it.as_deref().map(second))
}

#[test]
fn an_outage_is_traced_once_and_stays_beside_the_good_trace_before_it() {
    let mut kept = Kept::default();
    let mut traced = Vec::new();
    for second in 0..1300 {
        let (health, since) = match second {
            ..10 => (Health::Pending, 0),
            10..100 => (Health::Ok, 10),
            100..300 => (Health::Down, 100),
            _ => (Health::Ok, 300),
        };
        traced.extend(poll(&mut kept, health, since, second, true).map(|_| second));
    }
    assert_eq!((traced, seconds(&kept)), (vec![10, 100, 610, 1210], [Some(1210), Some(100), Some(10)]));
    kept.follow_ends(&Ends { dscp: Some(46), ..Ends::default() });
    assert_eq!(seconds(&kept), [None; 3]);
}

#[test]
fn a_test_that_flaps_is_traced_once_a_minute_and_never_as_good() {
    let mut kept = Kept::default();
    let mut outages = Vec::new();
    for second in 0..150 {
        let health = if second / 5 % 2 == 0 { Health::Down } else { Health::Ok };
        let occasion = poll(&mut kept, health, second / 5 * 5, second, false);
        outages.extend((occasion == Some(Occasion::Down)).then_some(second));
    }
    assert_eq!((outages, seconds(&kept)), (vec![0, 60, 120], [None, Some(120), None]));
}

#[test]
fn a_good_trace_counts_only_once_a_result_shows_that_the_path_was_up() {
    // Each result covers ten seconds, up to its second, and the trace ends at second 15.
    let verdict = |results: &[(Nanos, u64, Health)]| {
        let mut kept = Kept::default();
        let attempt = Err((Timestamp(0), String::new()));
        kept.unconfirmed = Some(Box::new(Unconfirmed { attempt, end: Timestamp(15), path_since: None }));
        for &(second, lost, health) in results {
            let (start_time, end_time) = (Some(Timestamp(second - 10)), Timestamp(second));
            let mut figures = Figures { start_time, end_time, ..Figures::default() };
            figures.directions.two_way.lost = Some(lost);
            kept.confirm(health, None, Some(&figures), Monotonic(0));
        }
        kept.unconfirmed.is_none().then_some(kept.good.is_some())
    };
    assert_eq!(verdict(&[(10, 0, Health::Ok)]), None);
    assert_eq!(verdict(&[(20, 0, Health::Ok)]), Some(true));
    assert_eq!(verdict(&[(20, 7, Health::Ok)]), None);
    assert_eq!(verdict(&[(20, 7, Health::Ok), (20, 7, Health::Down)]), Some(false));
    assert_eq!(verdict(&[(20, 1, Health::Ok), (30, 1, Health::Degraded)]), Some(true));
}
