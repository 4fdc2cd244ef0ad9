//! Sends the probes of one trace at a pace that routers answer, and pairs each with its answer.

use std::net::IpAddr;

use super::hops::ERROR_INTERVAL;
use super::network::{Answer, AnswerKind, Network, Probe, Properties};
use super::pacer::Pacer;
use super::{Error, Options};
use crate::time::{MILLISECOND, Monotonic, Nanos};

/// Between any two probes, which makes 200 a second at most.
const GAP: Nanos = 5 * MILLISECOND;

/// How much longer a wait may take while answers keep coming.
const OVERRUN: Nanos = 100 * MILLISECOND;

pub(super) struct Prober<'a> {
    network: &'a mut dyn Network,
    pacer: &'a Pacer,
    pub options: &'a Options,
    pub properties: Properties,
    /// By their numbers. [`GAP`] and the limit on time keep them fewer than 32,768.
    records: Vec<Record>,
    /// An answer has not said which probe it is for.
    is_one_at_a_time: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Record {
    pub probe: Probe,
    sent: Monotonic,
    /// With its delay.
    pub answer: Option<(Answer, Nanos)>,
    /// Whose turn it has used.
    paced_for: Option<IpAddr>,
    /// An answer may or may not have been its own, so it counts for nothing.
    is_void: bool,
}

impl<'a> Prober<'a> {
    pub fn new(network: &'a mut dyn Network, pacer: &'a Pacer, options: &'a Options) -> Self {
        let properties = network.properties();
        Self { network, pacer, options, properties, records: Vec::new(), is_one_at_a_time: false }
    }

    pub fn now(&self) -> Monotonic {
        self.network.now()
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.records.iter().filter(|record| !record.is_void)
    }

    /// Sends in the turn of the `responder` that is expected, and waits up to `patience` for the answer. One that
    /// comes later, but within the timeout, is still recorded.
    pub fn send(
        &mut self,
        probe: Probe,
        responder: Option<IpAddr>,
        patience: Nanos,
    ) -> Result<Option<Answer>, Error> {
        if self.is_one_at_a_time {
            self.settle()?;
        }
        let earliest = self.records.last().map_or(self.now(), |last| self.now().max(last.sent + GAP));
        if let Some(router) = responder {
            let asked =
                |it: &&Record| it.paced_for == responder || it.answer.is_some_and(|it| it.0.from == router);
            let own_turn = self.records.iter().rfind(asked).map(|latest| latest.sent + self.options.interval);
            self.wait_until(earliest.max(own_turn.unwrap_or(earliest)))?;
            self.wait_until(self.reserve(router, self.now()))?;
        } else {
            self.wait_until(earliest)?;
        }

        let (number, sent) = (self.records.len(), self.now());
        self.records.push(Record { probe, sent, answer: None, paced_for: responder, is_void: false });
        if !self.network.send(number as u16, probe)? {
            self.records[number].is_void = true;
            return Ok(None);
        }
        self.wait_for(number, sent + patience.min(self.options.timeout))?;
        Ok(self.records[number].answer.map(|(answer, _)| answer))
    }

    pub fn wait_until(&mut self, time: Monotonic) -> Result<(), Error> {
        self.wait(time, |_| false)
    }

    /// Waits until every probe is answered or lost.
    pub fn settle(&mut self) -> Result<(), Error> {
        for number in 0..self.records.len() {
            let deadline = self.records[number].sent + self.options.timeout;
            if deadline > self.now() {
                self.wait_for(number, deadline)?;
            }
        }
        self.wait_until(self.now())
    }

    fn wait_for(&mut self, number: usize, until: Monotonic) -> Result<(), Error> {
        self.wait(until, |this| this.records[number].answer.is_some())
    }

    fn wait(&mut self, until: Monotonic, is_done: impl Fn(&Self) -> bool) -> Result<(), Error> {
        let deadline = until.max(self.now()) + OVERRUN;
        while !is_done(self) && self.now() < deadline {
            let Some(answer) = self.network.receive(until)? else { break };
            self.take(answer);
        }
        Ok(())
    }

    fn take(&mut self, answer: Answer) {
        let arrived = self.now() + -answer.age;
        let number = answer.number.map(usize::from).or_else(|| self.only_candidate(arrived));
        let Some(record) = number.and_then(|number| self.records.get_mut(number)) else { return };
        let delay = (arrived - record.sent).max(0);
        // A router says that a host is unreachable only after seconds of asking for it.
        let is_in_time = delay <= self.options.timeout || matches!(answer.kind, AnswerKind::Unreachable(_));
        if record.answer.is_some() || !is_in_time {
            return;
        }
        record.answer = Some((answer, delay));
        if record.paced_for != Some(answer.from) {
            let sent = record.sent;
            self.reserve(answer.from, sent);
        }
    }

    /// A slow trace keeps a router from the others for no longer than routers need.
    fn reserve(&self, router: IpAddr, earliest: Monotonic) -> Monotonic {
        self.pacer.reserve(router, earliest, self.options.interval.min(ERROR_INTERVAL))
    }

    /// The probe that an answer without a number is for, if only one is under way.
    fn only_candidate(&mut self, arrived: Monotonic) -> Option<usize> {
        self.is_one_at_a_time = true;
        let is_under_way = |it: &Record| it.answer.is_none() && arrived - it.sent < self.options.timeout;
        let candidates: Vec<_> =
            (0..self.records.len()).filter(|&at| is_under_way(&self.records[at])).collect();
        if let [only] = candidates[..] {
            return Some(only);
        }
        candidates.iter().for_each(|&number| self.records[number].is_void = true);
        None
    }
}
