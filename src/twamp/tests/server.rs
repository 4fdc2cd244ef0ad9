//! The server's commands and timers, against the client's side of the dialogue.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::mode;
use crate::time::{Format, Monotonic, Nanos, Now, SECOND, Timestamp};
use crate::twamp::channel::{Channel, Forged};
use crate::twamp::client;
use crate::twamp::crypto::SessionKeys;
use crate::twamp::message::{Accept, AcceptSession, Request, Sid};
use crate::twamp::mode::Modes;
use crate::twamp::packet::Packets;
use crate::twamp::server::Refusal;
use crate::twamp::server::dialogue::{Dialogue, ProtocolViolation, Reflectors, Timers};

const TIMERS: Timers = Timers { servwait: 100 * SECOND, refwait: 50 * SECOND, message: 10 * SECOND };

/// What has been done to each session, by its port.
#[derive(Clone, Default)]
struct Log {
    states: Rc<RefCell<BTreeMap<u16, String>>>,
    heard: Rc<RefCell<Option<Monotonic>>>,
}

struct Session(Log, u16);

impl Log {
    fn set(&self, port: u16, state: String) {
        self.states.borrow_mut().insert(port, state);
    }
}

impl Reflectors for Log {
    type Session = Session;

    fn open(&self, request: &Request, _: impl Fn(Sid) -> Packets) -> Result<(Session, Sid, u16), Refusal> {
        let port = request.receiver.port();
        self.set(port, "accepted".into());
        Ok((Session(self.clone(), port), sid(port), port))
    }

    fn refused(&self, refusal: &Refusal) {
        self.set(0, refusal.reason.clone());
    }

    fn start(&self, sessions: &[&Session]) {
        sessions.iter().for_each(|session| self.set(session.1, "running".into()));
    }

    fn last_heard(&self, session: &Session) -> Option<Monotonic> {
        self.heard.borrow().filter(|_| session.1 == 1)
    }

    fn stop(&self, session: Session, end: Monotonic) {
        let port = session.1;
        drop(session);
        self.set(port, format!("until {}", end.0 / SECOND));
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.0.set(self.1, "ended".into());
    }
}

fn sid(port: u16) -> Sid {
    Sid(u128::from(port).to_be_bytes())
}

fn request(port: u16) -> Request {
    let sender = ([192, 0, 2, 1], 50000).into();
    let receiver = ([192, 0, 2, 2], port).into();
    Request {
        is_micro: false,
        sender,
        receiver,
        padding: 64,
        start_time: 0,
        timeout: 2 << 32,
        dscp: 46,
        tag: 7,
        reflected_length: 8,
    }
}

fn at(seconds: Nanos) -> Now {
    Now { monotonic: Monotonic(seconds * SECOND), wall: Timestamp(seconds * SECOND), ..Now::default() }
}

struct Pair {
    client: client::dialogue::Dialogue,
    server: Dialogue<Log>,
    log: Log,
}

impl Pair {
    fn new(bits: Modes) -> Self {
        let mode = mode(bits);
        let keys = bits.needs_key().then(SessionKeys::random);
        let log = Log::default();
        let channel = |own, other| {
            let mut channel = Channel::default();
            if let Some(keys) = &keys {
                channel.protect(keys, [own; 16], [other; 16]);
            }
            channel
        };
        let client = client::dialogue::Dialogue::new(channel(1, 2), mode, keys.clone());
        let server = Dialogue::new(channel(2, 1), mode, keys.clone(), log.clone(), TIMERS, Monotonic(0));
        Self { client, server, log }
    }

    /// Carries what the client has written a byte at a time, and the answers back.
    fn carry(&mut self, seconds: Nanos) -> Result<(), ProtocolViolation> {
        let outcome = self.client.channel.take_output().into_iter().try_for_each(|byte| {
            self.server.channel.feed(&[byte]);
            self.server.advance(&at(seconds))
        });
        self.client.channel.feed(&self.server.channel.take_output());
        outcome.and_then(|()| self.server.advance(&at(seconds)))
    }

    fn ask(&mut self, request: Request) -> AcceptSession {
        self.client.request(&request);
        self.carry(0).unwrap();
        self.client.poll_accept(&request).unwrap().unwrap()
    }

    fn command(
        &mut self,
        start: bool,
        ports: &[u16],
        seconds: Nanos,
    ) -> Result<HashMap<Sid, Accept>, ProtocolViolation> {
        let sids: Vec<_> = ports.iter().copied().map(sid).collect();
        let mut acks = if start { self.client.start(&sids) } else { self.client.stop(&sids) };
        self.carry(seconds)?;
        Ok(self.client.poll_acks(&mut acks).unwrap().unwrap())
    }

    /// Sessions on ports 1 and 2, started at time zero.
    fn running(bits: Modes) -> Self {
        let mut pair = Self::new(bits);
        assert_eq!([1, 2].map(|port| pair.ask(request(port)).sid), [1, 2].map(sid));
        assert_eq!(pair.command(true, &[1, 2], 0), Ok([1, 2].map(|port| (sid(port), Accept::Ok)).into()));
        pair
    }

    fn states(&self) -> Vec<String> {
        self.log.states.borrow().values().cloned().collect()
    }
}

#[test]
fn stopped_sessions_answer_for_their_timeout_and_the_connection_serves_again() {
    for bits in [Modes::OPEN, Modes::MIXED, Modes::ENCRYPTED] {
        let mut pair = Pair::running(bits);
        assert_eq!(pair.states(), ["running"; 2]);
        pair.command(false, &[1, 2], 5).unwrap();
        pair.ask(Request { timeout: u64::MAX, ..request(3) });
        pair.command(true, &[3], 6).unwrap();
        pair.command(false, &[3], 7).unwrap();
        assert_eq!(pair.states(), ["until 7", "until 7", "until 57"]);
    }
}

#[test]
fn a_wrong_count_stops_the_sessions_and_ends_the_connection() {
    for bits in [Modes::OPEN, Modes::AUTHENTICATED] {
        let mut pair = Pair::running(bits);
        assert_eq!(pair.command(false, &[], 5), Err(ProtocolViolation::StopCount { said: 0, started: 2 }));
        assert_eq!(pair.states(), ["until 7"; 2]);
    }
}

#[test]
fn sessions_start_and_stop_one_by_one() {
    let mut pair = Pair::running(Modes::AUTHENTICATED | Modes::INDIVIDUAL);
    pair.ask(request(3));
    pair.ask(request(4));
    let answers = pair.command(true, &[3, 9], 1).unwrap();
    assert_eq!(answers, [(sid(3), Accept::Ok), (sid(9), Accept::Failure)].into());
    pair.command(false, &[2], 3).unwrap();
    assert_eq!(pair.states(), ["running", "until 5", "running", "accepted"]);
}

#[test]
fn refwait_ends_each_silent_session_and_then_servwait_runs() {
    let mut pair = Pair::running(Modes::OPEN);
    pair.log.heard.replace(Some(Monotonic(30 * SECOND)));
    for (deadline, states) in [(50, ["running", "ended"]), (80, ["ended", "ended"])] {
        assert_eq!((pair.server.deadline(), pair.server.is_testing()), (at(deadline).monotonic, true));
        pair.carry(deadline).unwrap();
        assert_eq!(pair.states(), states);
    }
    assert_eq!(pair.server.deadline(), at(180).monotonic);
    assert_eq!((pair.carry(179), pair.carry(180)), (Ok(()), Err(ProtocolViolation::Servwait)));
}

#[test]
fn a_session_that_refwait_has_ended_still_counts_in_stop_sessions() {
    let mut pair = Pair::running(Modes::OPEN);
    pair.carry(50).unwrap();
    assert!(pair.command(false, &[1, 2], 60).is_ok());
}

#[test]
fn silence_counts_from_the_start_time() {
    let mut pair = Pair::new(Modes::OPEN);
    pair.ask(Request { start_time: Format::Ntp.encode(at(20).wall, 0), ..request(2) });
    pair.command(true, &[2], 0).unwrap();
    pair.carry(69).unwrap();
    assert_eq!(pair.states(), ["running"]);
    pair.carry(70).unwrap();
    assert_eq!(pair.states(), ["ended"]);
}

#[test]
fn a_message_must_end_in_time() {
    let mut pair = Pair::running(Modes::OPEN);
    pair.client.channel.write(&request(3).encode()[..40]);
    assert_eq!((pair.carry(5), pair.server.deadline()), (Ok(()), at(15).monotonic));
    assert_eq!(pair.carry(15), Err(ProtocolViolation::Truncated));
    let Pair { server, log, .. } = pair;
    drop(server);
    assert!(log.states.borrow().values().eq(["ended"; 2]));
}

#[test]
fn a_changed_bit_in_a_protected_command_ends_the_connection() {
    let mut pair = Pair::new(Modes::MIXED);
    pair.client.request(&request(1));
    let mut bytes = pair.client.channel.take_output();
    bytes[50] ^= 1;
    pair.server.channel.feed(&bytes);
    assert_eq!(
        (pair.server.advance(&at(0)), pair.states()),
        (Err(ProtocolViolation::Forged(Forged)), vec![])
    );
}

#[test]
fn an_unknown_command_is_answered_as_not_supported() {
    for (bits, command) in [(Modes::OPEN, 1), (Modes::OPEN, 7), (Modes::OPEN | Modes::INDIVIDUAL, 2)] {
        let mut pair = Pair::new(bits);
        pair.client.channel.write(&[command; 16]);
        assert_eq!(pair.carry(0), Err(ProtocolViolation::Command(command)));
        assert_eq!(pair.client.poll_accept(&request(1)).unwrap().unwrap().accept, Accept::NotSupported);
    }
}

#[test]
fn a_request_that_cannot_be_met_is_refused_with_port_zero() {
    let refusal = AcceptSession { accept: Accept::NotSupported, ..AcceptSession::default() };
    for (at, value, cause) in
        [(1, 5, "IP version"), (2, 1, "Conf-Sender"), (64, 1, "padding"), (84, 0x40, "Type-P")]
    {
        let mut pair = Pair::new(Modes::OPEN);
        let mut bytes = request(1).encode();
        bytes[at] = value;
        pair.client.channel.write_signed(&bytes);
        pair.carry(0).unwrap();
        assert_eq!(pair.client.poll_accept(&request(1)).unwrap(), Some(refusal));
        assert!(pair.states()[0].contains(cause), "{:?}", pair.states());
    }
    let mut pair = Pair::new(Modes::OPEN | Modes::REFLECT_OCTETS);
    assert_eq!(pair.ask(Request { padding: 34, ..request(1) }), AcceptSession { tag: 7, ..refusal });
    assert_eq!(pair.ask(Request { padding: 35, ..request(1) }).accept, Accept::Ok);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4656), ..ProptestConfig::default() })]

    /// Mostly small numbers, so that commands and counts are often valid.
    #[test]
    fn any_input_is_obeyed_or_ends_the_connection_in_time(
        extensions in 0..32_u32,
        bytes in prop::collection::vec(prop_oneof![4 => Just(0), 3 => 0..11_u8, 1 => any::<u8>()], 0..400),
        first in prop::sample::select(&[2_u8, 3, 5, 7, 9][..]),
    ) {
        let mut pair = Pair::running(Modes(1 | extensions << 4));
        pair.client.channel.write(&[&[first][..], &bytes].concat());
        prop_assert!([0, 100, 200].into_iter().try_for_each(|seconds| pair.carry(seconds)).is_err());
    }
}
