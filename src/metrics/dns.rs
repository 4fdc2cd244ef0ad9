//! DNS response time and loss (RFC 8912, Section 6).

use std::io;
use std::net::IpAddr;
use std::sync::mpsc;

use simple_dns::{PacketFlag, header_buffer};
use tokio_util::sync::CancellationToken;

use super::{Instrument, NOT_BEGUN, Report, Request, Value};
use crate::checks::dns::{Queries, Question};
use crate::engine::{
    BindError, Codec, Endpoint, Engine, Event, Io, PendingSummary, Prober, Rejection, Replicas, Route,
    Schedule, Stream, Task, check_ends,
};
use crate::net::resolver::message::{A, AAAA};
use crate::registry::{Decimal, Output};
use crate::stats::{Method, Reply, ReplyKind};
use crate::sys::scope::Scope;
use crate::sys::udp::{Datagram, Envelope};
use crate::time::{MILLISECOND, Monotonic, Nanos, Now, SECOND, Timestamp};

/// The most queries that a run is planned to have. With twice as many it ends, and still fits an LMAP result.
const MAX_QUERIES: i64 = 4000;

/// The codec of one run, which keeps what its rows need.
pub(super) struct Resolver {
    codec: Queries,
    /// By sequence number.
    queries: Vec<Query>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Query {
    id: u16,
    sent: Timestamp,
    rcode: Option<u8>,
}

/// What became of a query that was sent.
#[derive(Clone, Copy, Debug)]
pub(super) enum QueryOutcome {
    /// Across a step of the clock there is no delay.
    Answered(Option<Nanos>),
    Lost,
    Unsent,
}

pub(super) async fn measure(
    instrument: &Instrument,
    request: Request,
    port: u16,
    stop: &CancellationToken,
) -> Result<Report, String> {
    let engine = &*instrument.engine;
    let loss_threshold = request.entries[0].method.loss_threshold;
    let qname = request
        .qname
        .as_deref()
        .or(request.is_calibration.then_some("localhost"))
        .ok_or("the DNS metrics need a qname")?;
    let qtype = request.qtype.unwrap_or(if request.target.is_ipv4() { A } else { AAAA });
    let mean = request.interval.unwrap_or(SECOND);
    let longest = request.trunc.unwrap_or(30 * SECOND);
    if mean < MILLISECOND || longest < mean {
        return Err("the mean interval is at least 0.001 s, and no longer than trunc".into());
    }
    let span = request.span(mean, MAX_QUERIES)?;
    let question = question(qname, qtype)?;

    let own_server =
        request.is_calibration.then(|| Responder::attach(engine, request.target.ip())).transpose()?;
    let server = own_server.as_ref().map_or(request.target_or(port), |it| it.bindings()[0].address());
    let address = request.source_or(if request.is_calibration { 0 } else { port })?;
    let endpoint = Endpoint { address, scope: request.scope.clone() };
    check_ends(&endpoint, server, 0).map_err(|error| error.to_string())?;
    let binding = engine.bind(&endpoint).map_err(|error| match error {
        BindError::InUse(_) | BindError::NotPermitted(_) if address.port() == port => {
            format!(
                "{error}. The registered metrics send from port {port}; with another, their names are private"
            )
        }
        _ => error.to_string(),
    })?;

    let (pending, mut end) = PendingSummary::new();
    let (outcome_sender, outcomes) = mpsc::channel();
    let sink = move |event| match QueryOutcome::of(&event) {
        Some(outcome) => drop(outcome_sender.send(outcome)),
        None => end(event),
    };
    let stream = Stream::Poisson { mean, longest: Some(longest) };
    let once =
        Schedule::once(stream, Some(2 * MAX_QUERIES as u64), Method { loss_threshold, ..Method::new(None) });
    let envelope = Envelope::to(server);
    let resolver =
        Resolver::new(Queries::new(server, question, instrument.query_ids.clone(), loss_threshold));
    let prober = Prober::new(resolver, Schedule { span: Some(span), ..once }, envelope, sink).traced();
    let test = engine.attach(prober, Route::between(binding.address(), server), binding);
    let summary = pending
        .or_else(stop.cancelled(), || test.post(|prober, io| prober.interrupt(io)))
        .await
        .ok_or(NOT_BEGUN)?;
    let found = test.call(|prober, _| (prober.codec.take_queries(), prober.progress().local_error));
    let (queries, local_error) = found.ok_or(NOT_BEGUN)?;

    let mut report = Report::of_stream([address.ip(), server.ip()], &summary, span);
    report
        .add_span("Reciprocal_lambda", mean)
        .add_span("Trunc", longest)
        .add("QNAME", qname)
        .add("QTYPE", qtype);
    report.add_instrument(&summary);
    let outcomes: Vec<_> = outcomes.try_iter().collect();
    report.values.extend(request.entries.iter().map(|&entry| match summary.instrument.local_drops {
        0 => (entry, raw(entry.output, &queries, &outcomes)),
        _ => (entry, Value::Undefined("our own socket dropped responses")),
    }));
    if !request.is_calibration && [address.port(), server.port()] != [port; 2] {
        report.departure =
            Some(format!("the ports were {} and {}, and not both {port}", address.port(), server.port()));
    }
    Ok(Report { local_error, ..report })
}

/// A row for each query that was sent. `outcomes` come with sequence numbers.
pub(super) fn raw(output: Output, queries: &[Query], outcomes: &[(u32, QueryOutcome)]) -> Value {
    let has_logical = output == Output::ResponseLosses;
    // A query whose reply came just too late is never said to have timed out.
    let mut by_number = vec![QueryOutcome::Lost; queries.len()];
    for &(sequence, outcome) in outcomes {
        if let Some(known) = by_number.get_mut(sequence as usize) {
            *known = outcome;
        }
    }
    let rows = queries.iter().zip(by_number).filter_map(|(query, outcome)| {
        let (delay, rcode, logical) = match outcome {
            QueryOutcome::Unsent => return None,
            QueryOutcome::Answered(delay) => (delay, query.rcode.map(u64::from), "0"),
            QueryOutcome::Lost => (has_logical.then_some(i64::MAX), has_logical.then_some(u64::MAX), "1"),
        };
        let figures = [delay.map(|delay| Decimal(delay).to_string()), rcode.map(|rcode| rcode.to_string())];
        let cells = [query.id.to_string(), query.sent.to_string()]
            .into_iter()
            .chain(figures.map(Option::unwrap_or_default));
        Some(cells.chain(has_logical.then(|| logical.to_owned())).collect())
    });
    let columns = ["ID", "T", "dT", "RCODE"].into_iter().chain(has_logical.then_some("Logical"));
    Value::Raw { columns: columns.collect(), rows: rows.collect() }
}

impl QueryOutcome {
    fn of(event: &Event) -> Option<(u32, Self)> {
        match *event {
            Event::Reply { sequence, verdict: ReplyKind::Answer { delays, .. }, .. } => {
                Some((sequence, Self::Answered(delays[0])))
            }
            Event::Unsent { sequence, .. } => Some((sequence, Self::Unsent)),
            _ => None,
        }
    }
}

/// Any response counts as one, whatever its RCODE.
pub(super) fn question(qname: &str, qtype: u16) -> Result<Question, String> {
    if ![A, AAAA].contains(&qtype) {
        return Err("the qtype is 1, for A, or 28, for AAAA".into());
    }
    Question::new(qname, qtype, 0..16).map_err(|_| "the qname is not a domain name in ASCII".into())
}

impl Resolver {
    pub fn new(codec: Queries) -> Self {
        Self { codec, queries: Vec::new() }
    }

    pub fn take_queries(&mut self) -> Vec<Query> {
        std::mem::take(&mut self.queries)
    }
}

impl Codec for Resolver {
    fn begin(&mut self, now: &Now) {
        self.codec.begin(now);
    }

    fn encode(&mut self, sequence: u32, now: &Now, buffer: &mut [u8]) -> io::Result<(usize, u64)> {
        let encoded = self.codec.encode(sequence, now, buffer)?;
        self.queries.push(Query { id: self.codec.id().unwrap_or(0), sent: now.wall, rcode: None });
        Ok(encoded)
    }

    fn decode(&self, datagram: &Datagram<'_>, now: &Now) -> Result<Reply, Rejection> {
        self.codec.decode(datagram, now)
    }

    fn inspect(&mut self, datagram: &Datagram<'_>, now: &Now) -> Result<(), &'static str> {
        if let Some((sequence, response)) = self.codec.find(datagram)
            && let Some(query) = self.queries.get_mut(sequence as usize)
        {
            query.rcode = Some(response.rcode.0);
        }
        self.codec.inspect(datagram, now)
    }
}

/// Answers each query with no records, for a calibration.
struct Responder;

impl Responder {
    fn attach(engine: &Engine, address: IpAddr) -> Result<Replicas<Self>, String> {
        let binding = engine.bind(&Endpoint { address: (address, 0).into(), scope: Scope::default() });
        let binding = binding.map_err(|error| error.to_string())?;
        let route =
            Route { port: binding.address().port(), local: Some(address), peer: None, peer_port: None };
        let responder = engine.listen(|| Self, route, vec![binding]);
        // It may be on another thread than the sender, and must be there first.
        responder.call(|_, _| ());
        Ok(responder)
    }
}

impl Task for Responder {
    fn receive(&mut self, &Datagram { payload, source, .. }: &Datagram<'_>, io: &mut Io<'_>) -> bool {
        let is_query = matches!(header_buffer::has_flags(payload, PacketFlag::RESPONSE), Ok(false));
        if is_query {
            io.buffer[..payload.len()].copy_from_slice(payload);
            io.buffer[2] |= 0x80;
            // A failure shows as a loss.
            _ = io.send(payload.len(), Envelope::to(source), 0);
        }
        is_query
    }

    fn departed(&mut self, _token: u32, _time: Timestamp) {}

    fn wake(&mut self, _io: &mut Io<'_>) {}

    fn deadline(&self) -> Option<Monotonic> {
        None
    }
}
