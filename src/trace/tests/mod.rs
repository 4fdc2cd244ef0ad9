//! Traces of made-up paths, on a virtual clock.

mod hops;
mod kept;
mod mtu;
mod packets;

use std::collections::HashMap;
use std::net::IpAddr;

use super::network::{Answer, AnswerKind, Network, Probe, Properties, Unreachable, WhichFlow};
use super::pacer::Pacer;
use super::tracer::explore;
use super::{Error, Options, Path};
use crate::time::{MILLISECOND, Monotonic, Nanos, SECOND};

const DESTINATION: u8 = 99;
const DSCP: u8 = 46;

/// A router or the destination, with the link that leads to it.
#[derive(Clone)]
struct Node {
    number: u8,
    mtu: u16,
    /// What the node before it says of a packet that exceeds that.
    reported_mtu: Option<u32>,
    /// The link loses the second of every so many probes with the same TTL.
    loses_every: Option<u32>,
    remarks_to: Option<u8>,
    is_silent: bool,
    /// It sends one error in this time, after a burst of six.
    error_interval: Nanos,
    refuses: Option<Unreachable>,
    /// It refuses only the probe that is this one, from 1, of those that reach it with a TTL of two.
    refuses_once: Option<u32>,
    /// The round trip of the link.
    delay: Nanos,
}

#[derive(Clone, Copy, PartialEq)]
enum Service {
    ClosedPort,
    /// It says nothing to the flow.
    OpenPort,
    Replies,
}

struct Lab {
    /// Each ends with the destination. The flow takes the first, and the other flows all in turn, from the last on.
    branches: Vec<Vec<Node>>,
    service: Service,
    quotes_numbers: bool,
    /// Nothing gets through from then on.
    fails_at: Monotonic,
    now: Monotonic,
    answers: Vec<(Monotonic, Answer)>,
    passed: HashMap<(u8, u8), u32>,
    next_error: HashMap<u8, Monotonic>,
    /// The size of each probe that the open port got.
    delivered: Vec<Option<u16>>,
}

fn address(number: u8) -> IpAddr {
    [192, 0, 2, number].into()
}

fn branch(routers: &[u8]) -> Vec<Node> {
    let node = |&number| Node {
        number,
        mtu: 1500,
        reported_mtu: None,
        loses_every: None,
        remarks_to: None,
        is_silent: false,
        error_interval: SECOND,
        refuses: None,
        refuses_once: None,
        delay: MILLISECOND,
    };
    routers.iter().chain(&[DESTINATION]).map(node).collect()
}

impl Lab {
    /// The routers 1, 2 and 3, as `change` leaves them.
    fn new(service: Service, change: impl FnOnce(&mut [Node])) -> Self {
        let mut nodes = branch(&[1, 2, 3]);
        change(&mut nodes);
        Self {
            branches: vec![nodes],
            service,
            quotes_numbers: true,
            fails_at: Monotonic(Nanos::MAX),
            now: Monotonic(0),
            answers: Vec::new(),
            passed: HashMap::new(),
            next_error: HashMap::new(),
            delivered: Vec::new(),
        }
    }

    fn beside(mut self, routers: &[u8], change: impl FnOnce(&mut [Node])) -> Self {
        change(self.branches.push_mut(branch(routers)));
        self
    }

    fn trace(&mut self, options: &Options) -> Path {
        explore(self, &Pacer::default(), options).unwrap()
    }

    fn forward(&mut self, probe: Probe) -> Option<(Nanos, Answer)> {
        let count = self.branches.len();
        let index =
            if let WhichFlow::Other(flow) = probe.flow { count - 1 - usize::from(flow) % count } else { 0 };
        let (mut delay, mut dscp, mut before) = (0, DSCP, 0);
        for (node, ttl) in self.branches[index].clone().into_iter().zip((1..=probe.ttl).rev()) {
            let answer = |from, kind, dscp| Answer {
                number: None,
                from: address(from),
                kind,
                dscp: Some(dscp),
                ttl: Some(ttl),
                age: 0,
            };
            if probe.size > Some(node.mtu) {
                return Some((delay, answer(before, AnswerKind::TooBig(node.reported_mtu?), dscp)));
            }
            let passed = self.passed.entry((node.number, ttl)).or_default();
            *passed += 1;
            if node.loses_every.is_some_and(|every| *passed % every == 1 % every) {
                return None;
            }
            let once = (ttl == 2 && node.refuses_once == Some(*passed)).then_some(Unreachable::Network);
            (delay, dscp, before) = (delay + node.delay, node.remarks_to.unwrap_or(dscp), node.number);
            let kind = match (node.number, node.refuses.or(once), self.service) {
                (DESTINATION, _, Service::Replies) => {
                    return Some((delay, answer(DESTINATION, AnswerKind::Reply, dscp)));
                }
                (DESTINATION, _, Service::OpenPort) if probe.flow == WhichFlow::Own => {
                    self.delivered.push(probe.size);
                    return None;
                }
                (DESTINATION, ..) => AnswerKind::Unreachable(Unreachable::Port),
                (_, Some(why), _) => AnswerKind::Unreachable(why),
                _ if ttl == 1 => AnswerKind::TimeExceeded,
                _ => continue,
            };
            let full = self.now + -5 * node.error_interval;
            let next = self.next_error.entry(node.number).or_insert(full);
            if node.is_silent || *next > self.now {
                return None;
            }
            *next = (*next).max(full) + node.error_interval;
            return Some((delay, answer(node.number, kind, dscp)));
        }
        None
    }
}

impl Network for Lab {
    fn properties(&self) -> Properties {
        let has_other_flows = self.service == Service::OpenPort;
        Properties { destination: address(DESTINATION), dscp: DSCP, first_mtu: 1500, has_other_flows }
    }

    fn now(&self) -> Monotonic {
        self.now
    }

    fn send(&mut self, number: u16, probe: Probe) -> Result<bool, Error> {
        if let Some((delay, answer)) = self.forward(probe).filter(|_| self.now < self.fails_at) {
            self.answers
                .push((self.now + delay, Answer { number: self.quotes_numbers.then_some(number), ..answer }));
            self.answers.sort_by_key(|&(time, _)| time);
        }
        Ok(true)
    }

    fn receive(&mut self, until: Monotonic) -> Result<Option<Answer>, Error> {
        let next =
            self.answers.first().is_some_and(|&(time, _)| time <= until).then(|| self.answers.remove(0));
        self.now = self.now.max(next.map_or(until, |(time, _)| time));
        Ok(next.map(|(_, answer)| answer))
    }
}
