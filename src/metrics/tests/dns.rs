use std::sync::Arc;

use super::*;
use crate::checks::dns::Queries;
use crate::engine::Codec;
use crate::engine::packet::tests::hex;
use crate::metrics::dns::{QueryOutcome, Resolver, question, raw};
use crate::registry::Output;
use crate::sys::udp::Datagram;

fn resolver(qname: &str, qtype: u16) -> Result<Resolver, String> {
    Ok(Resolver::new(Queries::new(server(), question(qname, qtype)?, Arc::new(0x1234.into()), 5 * SECOND)))
}

fn server() -> std::net::SocketAddr {
    ([192, 0, 2, 1], 53).into()
}

fn ask(resolver: &mut Resolver, sequence: u32, millis: i64) -> Vec<u8> {
    let mut buffer = [0; 512];
    let (length, _) = resolver.encode(sequence, &at(millis), &mut buffer).unwrap();
    buffer[..length].to_vec()
}

/// The sequence number that it answers.
fn answer(resolver: &mut Resolver, payload: &[u8]) -> Option<u32> {
    let datagram = Datagram::made_up(payload, server(), Timestamp(0));
    let reply = resolver.decode(&datagram, &at(0)).ok()?;
    resolver.inspect(&datagram, &at(0)).unwrap();
    Some(reply.sequence)
}

fn response(query: &[u8], rcode: u8) -> Vec<u8> {
    [&query[..2], &[0x81, 0x80 | rcode], &query[4..]].concat()
}

#[test]
fn a_query_has_one_question_and_only_the_flag_for_recursion() {
    let expected = hex("1234 0100 0001 0000 0000 0000 01 61 04 74657374 00 001c 0001");
    assert_eq!(ask(&mut resolver("a.test", 28).unwrap(), 0, 0), expected);
    assert_eq!(ask(&mut resolver("a.test.", 28).unwrap(), 0, 0), expected);
    assert_eq!(ask(&mut resolver(".", 1).unwrap(), 0, 0)[12..], [0, 0, 1, 0, 1]);
    for qname in ["", "a..b", "a b", "ü.test", &"a".repeat(64), &"abc.".repeat(64)] {
        assert!(resolver(qname, 1).is_err(), "{qname}");
    }
    assert!(resolver("a.test", 15).is_err());
}

#[test]
fn only_the_first_response_to_an_awaited_question_is_taken() {
    let mut resolver = resolver("a.test", 1).unwrap();
    let [first, second] = [0, 1].map(|sequence| ask(&mut resolver, sequence, 0));
    let mut other_name = response(&second, 0);
    other_name[13] = b'b';
    let stumps = (0..second.len()).map(|length| response(&second, 0)[..length].to_vec());
    for wrong in stumps.chain([second.clone(), other_name]) {
        assert_eq!(answer(&mut resolver, &wrong), None);
    }
    let taken = [&second, &first, &first].map(|query| answer(&mut resolver, &response(query, 0)));
    assert_eq!(taken, [Some(1), Some(0), None]);
}

#[test]
fn response_times_and_losses_have_a_row_for_each_query() {
    let mut resolver = resolver("a.test", 1).unwrap();
    let queries = [(0, 0), (1, 250), (2, 1000), (3, 1500)]
        .map(|(sequence, millis)| ask(&mut resolver, sequence, millis));
    answer(&mut resolver, &response(&queries[2], 3));
    answer(&mut resolver, &response(&queries[0], 0));
    let outcomes = [
        (2, QueryOutcome::Answered(Some(7 * MILLISECOND))),
        (0, QueryOutcome::Answered(Some(1_200_000_001))),
        (3, QueryOutcome::Unsent),
    ];
    let queries = resolver.take_queries();
    let lines = |output| match raw(output, &queries, &outcomes) {
        Value::Raw { columns, rows } => {
            [columns.join(",")].into_iter().chain(rows.iter().map(|row| row.join(","))).collect()
        }
        _ => Vec::new(),
    };
    // The IDs are 0x1234 = 4660, and then 40,503 more each time, modulo 65,536.
    assert_eq!(
        lines(Output::ResponseTimes),
        [
            "ID,T,dT,RCODE",
            "4660,2026-01-01T00:00:00Z,1.200000001,0",
            "45163,2026-01-01T00:00:00.250Z,,",
            "20130,2026-01-01T00:00:01Z,0.007000000,3",
        ]
    );
    assert_eq!(
        lines(Output::ResponseLosses),
        [
            "ID,T,dT,RCODE,Logical",
            "4660,2026-01-01T00:00:00Z,1.200000001,0,0",
            "45163,2026-01-01T00:00:00.250Z,9223372036.854775807,18446744073709551615,1",
            "20130,2026-01-01T00:00:01Z,0.007000000,3,0",
        ]
    );
}
