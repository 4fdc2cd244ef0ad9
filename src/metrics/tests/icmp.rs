use super::*;
use crate::metrics::icmp::Pinger;
use crate::stats::Method;
use crate::sys::checksum::checksum;

/// Each request is answered after so many milliseconds, or never. Returns when they left, and the metrics.
fn run(interval: i64, delays: &[Option<i64>]) -> (Vec<i64>, Report) {
    let mut pinger = Pinger::new(
        Method::new(None),
        true,
        7,
        vec![9; 32],
        interval * MILLISECOND,
        delays.len() as u16,
        &at(0),
    );
    let mut now = 0;
    let mut departures = Vec::new();
    let mut replies = Vec::<(i64, Vec<u8>)>::new();
    while let Some(wake) = pinger.advance(&at(now), |request| {
        assert_eq!((request.len(), request[0], checksum(request)), (40, 8, 0));
        replies.extend(delays[departures.len()].map(|delay| (now + delay, [&[0], &request[1..]].concat())));
        // Neither our own request nor another program's reply counts.
        replies.extend([(now, request.to_vec()), (now, [&[0, 0, 0, 0, 0, 8], &request[6..]].concat())]);
        departures.push(now);
        true
    }) {
        now = replies.iter().map(|(time, _)| *time).fold(wake.0 / MILLISECOND, i64::min);
        for (_, reply) in replies.extract_if(.., |(time, _)| *time == now) {
            pinger.receive(&reply, at(now).wall, true, &at(now));
        }
    }
    let mut report = Report::default();
    report.add_statistics(&entries(18..=21), &pinger.finish(&at(now)).unwrap());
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

#[test]
fn a_reply_that_our_socket_may_have_dropped_is_not_lost() {
    let mut pinger = Pinger::new(Method::new(None), true, 7, vec![9; 32], 0, 2, &at(0));
    pinger.advance(&at(0), |_| true);
    pinger.note_drop();
    pinger.advance(&at(3000), |_| true);
    assert_eq!(pinger.advance(&at(6000), |_| true), None);
    let summary = pinger.finish(&at(6000)).unwrap();
    assert_eq!((summary.instrument.local_drops, summary.loss.two_way.unwrap().count), (1, 1));
}

#[test]
fn the_checksum_covers_an_odd_last_byte() {
    let mut pinger = Pinger::new(Method::new(None), true, 7, vec![1, 2, 3], 0, 1, &at(0));
    let mut sent = Vec::new();
    pinger.advance(&at(0), |request| {
        sent = request.to_vec();
        true
    });
    // 0x0800 + 0x0007 + 0x0102 + 0x0300 is 0x0c09.
    assert_eq!(sent, [8, 0, 0xf3, 0xf6, 0, 7, 0, 0, 1, 2, 3]);
}
