use super::*;
use crate::checks::icmp::Ping;
use crate::engine::testing::{Response, intervals, run_scripted};
use crate::metrics::icmp::schedule;
use crate::sys::checksum::checksum;

/// Each request is answered after so many milliseconds, or never. Returns when they left, and the metrics.
fn run(interval: i64, delays: &[Option<i64>]) -> (Vec<i64>, Report) {
    let peer = ([192, 0, 2, 2], 0).into();
    let schedule = schedule(interval * MILLISECOND, delays.len() as u16, 3 * SECOND);
    let mut departures = Vec::new();
    let events = run_scripted(Ping::new(peer, 7, 32), schedule, peer, |request, now| {
        assert_eq!((request.len(), request[0], checksum(request)), (40, 8, 0));
        let reply = delays[departures.len()].map(|delay| (delay, [&[0], &request[1..]].concat()));
        // Neither our own request nor another program's reply counts.
        let others = [(0, request.to_vec()), (0, [&[0, 0, 0, 0, 0, 8], &request[6..]].concat())];
        departures.push(now.0 / MILLISECOND);
        reply
            .into_iter()
            .chain(others)
            .map(|(delay, it)| (delay * MILLISECOND, Response::Datagram(it)))
            .collect()
    });
    let mut report = Report::default();
    report.add_statistics(&entries(18..=21), &intervals(events)[0].summarize());
    (departures, report)
}

#[test]
fn the_gap_is_the_interval_or_the_round_trip_or_tmax() {
    let (departures, report) = run(100, &[Some(10), Some(250), None, Some(40), Some(3001), Some(1)]);
    assert_eq!(departures, [0, 100, 350, 3350, 3450, 6450]);
    // (10 + 250 + 40 + 1) / 4 = 75.25 ms, and two of six are lost.
    assert_eq!(values(&report), ["0.075250000", "0.001000000", "0.250000000", "33.333333333"]);
}

#[test]
fn with_no_interval_each_reply_sends_the_next_request() {
    assert_eq!(run(0, &[Some(3), Some(5), Some(2)]).0, [0, 3, 8]);
}
