//! The probers of ICMP and DNS on a virtual clock.

use std::net::SocketAddr;
use std::sync::Arc;

use super::dns::{Queries, Question};
use super::icmp::Ping;
use super::kind::{CheckKind, Details, TargetState};
use crate::compact;
use crate::engine::packet::tests::hex;
use crate::engine::testing::{Response, at, intervals, run_scripted};
use crate::engine::{Codec, Event, ProberFault, Rejection, Schedule, Stream};
use crate::stats::{Cause, Intervals, Method, Outcomes, Spread};
use crate::sys::udp::{Datagram, IcmpError, IcmpMessage};
use crate::time::{MILLISECOND, Monotonic, Nanos, SECOND, Timestamp};

fn peer(port: u16) -> SocketAddr {
    ([192, 0, 2, 2], port).into()
}

/// A probe each `interval`, and a result each 5 s.
fn schedule(interval: Nanos, count: u64) -> Schedule {
    let method =
        Method { intervals: Some(Intervals { length: 5 * SECOND, aligned: false }), ..Method::new(None) };
    Schedule::once(Stream::Periodic { interval }, Some(count), method)
}

fn echo_reply(request: &[u8]) -> Vec<u8> {
    [&[0], &request[1..]].concat()
}

fn unreachable(destination: SocketAddr, code: u8, probe: &[u8]) -> Response {
    Response::Error(IcmpError::new(destination, 3, code, probe).unwrap())
}

/// The causes that occurred, with their counts.
fn causes(outcomes: &Outcomes) -> Vec<(Cause, u64)> {
    Cause::ALL.into_iter().zip(outcomes.failures).filter(|&(_, count)| count > 0).collect()
}

/// Each change of the reason that a prober gives for a path that is down.
fn reasons(events: &[Event]) -> Vec<String> {
    let faults = events.iter().filter_map(|event| match event {
        Event::State(state) => Some(match &state.fault {
            Some(ProberFault::Undeliverable(reason)) => reason.to_string(),
            _ => String::new(),
        }),
        _ => None,
    });
    let mut reasons: Vec<_> = faults.collect();
    reasons.dedup();
    reasons
}

#[test]
fn each_lost_echo_has_one_cause_in_the_interval_of_its_request() {
    let events = run_scripted(Ping::new(peer(0), 7, 56), schedule(SECOND, 10), peer(0), |request, now| {
        let reply = |delay| (delay, Response::Datagram(echo_reply(request)));
        let error = |delay| (delay, unreachable(peer(0), 1, request));
        match now.0 / SECOND {
            1 => vec![],
            // The errors come in the next interval, and twice.
            4 => vec![error(2 * SECOND), error(2 * SECOND)],
            // After the loss threshold.
            5 => vec![error(3 * SECOND + 1)],
            6 => vec![reply(MILLISECOND), error(2 * MILLISECOND)],
            7 => vec![(0, unreachable(([192, 0, 2, 9], 0).into(), 1, request)), reply(MILLISECOND)],
            _ => vec![reply(MILLISECOND)],
        }
    });
    let [first, second] = &intervals(events)[..2] else { unreachable!() };
    assert_eq!(causes(&first.outcomes()), [(Cause::Timeout, 1), (Cause::Unreachable, 1)]);
    assert_eq!(first.outcomes().last_failure.unwrap(), "the host is unreachable");
    assert_eq!(causes(&second.outcomes()), [(Cause::Timeout, 1)]);
    let counts = [first, second]
        .map(|it| it.summarize())
        .map(|it| (it.packets.received, it.loss.two_way.unwrap().count));
    assert_eq!(counts, [(3, 2), (4, 1)]);
}

#[test]
fn an_error_explains_the_outage_until_it_has_ended_or_stays_away() {
    let events = run_scripted(Ping::new(peer(0), 7, 8), schedule(SECOND, 40), peer(0), |request, now| {
        match now.0 / SECOND {
            // A router that limits its errors.
            0 | 4 | 8 => vec![(0, unreachable(peer(0), 0, request))],
            ..25 => vec![],
            25 => vec![(0, unreachable(peer(0), 13, request))],
            _ => vec![(0, Response::Datagram(echo_reply(request)))],
        }
    });
    let expected = ["", "the network is unreachable", "", "a filter on the path prohibits the traffic", ""];
    assert_eq!(reasons(&events), expected);
}

#[test]
fn errors_that_alternate_with_replies_are_reported_once_a_second() {
    let events =
        run_scripted(Ping::new(peer(0), 7, 8), schedule(MILLISECOND, 3000), peer(0), |request, now| {
            let is_odd = now.0 / MILLISECOND % 2 == 1;
            vec![(
                0,
                if is_odd {
                    unreachable(peer(0), 1, request)
                } else {
                    Response::Datagram(echo_reply(request))
                },
            )]
        });
    assert_eq!(reasons(&events).iter().filter(|reason| !reason.is_empty()).count(), 3);
}

#[test]
fn a_reply_is_matched_across_the_wrap_of_its_sequence_number_and_a_move() {
    let (mut ping, now) = (Ping::new(peer(0), 7, 16), at(Monotonic(0)));
    let mut request = [0; 24];
    ping.encode(0x1_ffff, &now, &mut request).unwrap();
    ping.encode(0x2_0001, &now, &mut [0; 24]).unwrap();
    let reply = echo_reply(&request);
    let decode = |ping: &Ping, reply: &[u8]| {
        ping.decode(&Datagram::made_up(reply, peer(0), Timestamp(0)), &now).map(|reply| reply.sequence)
    };
    assert_eq!(decode(&ping, &reply), Ok(0x1_ffff));
    assert_eq!(decode(&ping, &[&reply[..23], &[!reply[23]]].concat()), Err(Rejection::Unusable));
    ping.destinations.move_to(([192, 0, 2, 3], 0).into());
    assert_eq!(decode(&ping, &reply), Ok(0x1_ffff));
    ping.destinations.move_to(([192, 0, 2, 4], 0).into());
    assert_eq!(decode(&ping, &reply), Err(Rejection::Foreign));
}

#[test]
fn a_response_with_an_unexpected_rcode_is_a_failure_and_gives_no_delay() {
    let question = Question::new("a.test", 1, [0, 3]).unwrap();
    let codec = Queries::new(peer(53), question, Arc::default(), 3 * SECOND);
    let events = run_scripted(codec, schedule(SECOND, 5), peer(53), |query, now| {
        let response =
            |rcode: u8| Response::Datagram([&query[..2], &[0x81, 0x80 | rcode], &query[4..]].concat());
        match now.0 / SECOND {
            0 => vec![(10 * MILLISECOND, response(0))],
            1 => vec![(30 * MILLISECOND, response(3))],
            2 => vec![(MILLISECOND, unreachable(peer(53), 3, query))],
            3 => vec![(MILLISECOND, response(2))],
            _ => vec![],
        }
    });
    let interval = &intervals(events)[0];
    assert_eq!(causes(&interval.outcomes()), [(Cause::Timeout, 1), (Cause::Refused, 1), (Cause::Rcode, 1)]);
    assert_eq!(interval.outcomes().last_failure.unwrap(), "the server answers with the RCODE SERVFAIL");
    let delay = interval.summarize().delay.two_way.unwrap();
    assert_eq!((delay.samples, delay.min, delay.avg), (2, 10 * MILLISECOND, 20 * MILLISECOND));
}

#[test]
fn a_raw_socket_finds_the_request_that_an_error_quotes() {
    for (router, packet, expected) in super::fuzz::errors() {
        let Some(IcmpMessage::Error { local, error }) =
            IcmpMessage::read(Datagram::made_up(&packet, router, Timestamp(0)))
        else {
            panic!("{packet:x?} is not read as an error");
        };
        assert_eq!((local.port(), error.destination, &error.quote()[4..]), (7, expected, &[0, 7, 0, 9][..]));
    }
    let (router, mut damaged, _) = super::fuzz::errors().remove(0);
    damaged[40] ^= 1;
    assert!(IcmpMessage::read(Datagram::made_up(&damaged, router, Timestamp(0))).is_none());
}

/// Stored intervals must open in every later release.
#[test]
fn the_stored_form_of_the_details_is_fixed() {
    let mut outcomes =
        Outcomes { last_failure: Some("x".into()), syn_retransmissions: 1, ..Outcomes::default() };
    outcomes.failures[Cause::Status as usize] = 2;
    outcomes.phases[1] = Some(Spread { min: 1, avg: 2, max: 3 });
    let certificate_expiry = Some(Timestamp(SECOND));
    let target = TargetState {
        destination: Some(peer(443)),
        lookup_time: Some(5),
        status: Some(503),
        certificate_expiry,
    };
    let stored = compact::to_bytes(&Details { kind: CheckKind::Http, target, outcomes: outcomes.clone() });
    assert_eq!(stored, hex("01e4 6e00 6000 0181 078d dcef 0150 d6dc 3000 85e7 4081 8204 00"));
    assert_eq!(compact::from_bytes::<Details>(&stored).unwrap().outcomes, outcomes);
}
