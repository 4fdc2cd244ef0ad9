//! The RPC `trace`, the action of that name on every test, and the traces that tests keep.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use super::self_trace::SelfTraces;
use super::{Error, Options, Origin, Report, TRACEROUTE_PORT, Tracer, state};
use crate::datastore::{Call, Component};
use crate::engine::{Flow, Transport};
use crate::net::resolver::Family;
use crate::net::{TargetError, Targets};
use crate::results::config::{instance, invalid, packet_steering, parse_address};
use crate::results::{Results, Test};
use crate::sys::scope::Scope;
use crate::time::{MILLISECOND, Nanos};
use crate::vitals::PanicMonitor;
use crate::yang::model::ippmd_results::tests::test;
use crate::yang::model::ippmd_trace::groupings::{flow_choice, options};
use crate::yang::model::ippmd_trace::{self as model, trace};
use crate::yang::{self, Builder, ImplementedModule, Tag};

pub(crate) const MODULES: &[ImplementedModule] = &[model::MODULE];

/// Of those that clients ask for. Each holds its client's thread.
const MAX_CONCURRENT: usize = 4;

pub(crate) struct Traces {
    tracer: Arc<AgentTracer>,
    results: Arc<Results>,
    self_traces: Arc<SelfTraces>,
    permits: Semaphore,
    runtime: Handle,
}

/// A tracer that keeps to the agent's settings.
pub(super) struct AgentTracer {
    pub tracer: Tracer,
    targets: Arc<Targets>,
}

impl Traces {
    /// Must be called on the runtime.
    pub fn new(results: Arc<Results>, targets: Arc<Targets>, panic_monitor: &PanicMonitor) -> Self {
        let tracer = Arc::new(AgentTracer { tracer: Tracer::default(), targets });
        let self_traces = SelfTraces::new(tracer.clone(), results.clone(), panic_monitor);
        let details = Arc::downgrade(&self_traces);
        results.add_details(Box::new(move |test, out| {
            details.upgrade().inspect(|it| it.write(test, out));
        }));
        Self {
            tracer,
            results,
            self_traces,
            permits: Semaphore::new(MAX_CONCURRENT),
            runtime: Handle::current(),
        }
    }

    fn trace_host(&self, input: trace::Reader<'_>) -> Result<Report, yang::Error> {
        let mut scope =
            Scope::of(instance(input.as_network_instance())).or_interface(input.interface().map(Box::from));
        let source =
            input.source_address().map(|text| parse_address(trace::SOURCE_ADDRESS, text, &mut scope));
        let source = source.transpose()?;
        let host = match input.host() {
            zoned if zoned.contains('%') => parse_address(trace::HOST, zoned, &mut scope)?.to_string(),
            host => host.to_owned(),
        };
        let family = input.address_family().map(|family| match family {
            trace::AddressFamily::Ipv4 => Family::Ipv4,
            trace::AddressFamily::Ipv6 => Family::Ipv6,
        });
        let look_up =
            self.tracer.targets.find(&host, family.or(source.map(Family::of)), &scope.instance, None);
        let found = self.runtime.block_on(self.tracer.tracer.stopping().run_until_cancelled(look_up));
        let address = found.ok_or(Error::Stopped)?.map_err(|error| match error {
            TargetError::NotAllowed(error) => Error::from(error).into(),
            error => yang::Error::new(Tag::OperationFailed, error.to_string()),
        })?;

        let transport = input.protocol().into();
        let port = match (transport, input.port()) {
            (Transport::Icmp, Some(_)) => return Err(invalid(NO_PORTS.into())),
            (Transport::Udp, None) => TRACEROUTE_PORT,
            (_, port) => port.unwrap_or(0),
        };
        let mut flow = Flow::to(transport, SocketAddr::new(address.address, port), scope);
        source.inspect(|&source| flow.source.address.set_ip(source));
        (flow.traffic_class, flow.treatment) =
            (input.dscp() << 2, packet_steering(input.as_packet_steering()));
        choose(&mut flow, input.as_flow_choice())?;
        Ok(self.tracer.trace(&flow, Origin::User, &read_options(input.as_options()))?)
    }

    fn trace_test(
        &self,
        test: Option<Arc<Test>>,
        input: test::trace::Reader<'_>,
    ) -> Result<Report, yang::Error> {
        let no_flow =
            "the test has no flow to trace: it sends no packets, has not started, or has no address yet";
        let flow =
            test.and_then(|test| test.flow()).ok_or(yang::Error::new(Tag::OperationFailed, no_flow))?;
        let mut flow = Flow::clone(&flow);
        choose(&mut flow, input.as_flow_choice())?;
        Ok(self.tracer.trace(&flow, Origin::Test, &read_options(input.as_options()))?)
    }

    fn admit(&self, trace: impl FnOnce() -> Result<Report, yang::Error>) -> Result<Report, yang::Error> {
        let _permit = self.permits.try_acquire().map_err(|_| {
            yang::Error::new(Tag::ResourceDenied, format!("{MAX_CONCURRENT} traces are running already"))
        })?;
        trace()
    }
}

impl Component for Traces {
    fn applied(&self, _is_final: bool) {
        self.self_traces.wake();
    }

    /// Its state is within `/tests`.
    fn state(&self, _root: &mut Builder) {}

    fn invoke(&self, call: &Call<'_>, output: &mut Builder) -> Option<Result<(), yang::Error>> {
        if let Some(input) = trace::called(call.path, call.input) {
            let report = self.admit(|| self.trace_host(input));
            return Some(report.map(|it| state::write(trace::output::Writer::of(output).as_result(), &it)));
        }
        let input = test::trace::called(call.path, call.input)?;
        let test = test::Reader::key_in(call.path).and_then(|key| self.results.test_by_key(&key));
        let report = self.admit(|| self.trace_test(test, input));
        Some(report.map(|it| state::write(test::trace::output::Writer::of(output).as_result(), &it)))
    }

    fn interrupt(&self) {
        self.tracer.tracer.stop();
    }

    fn stop(&self) {
        self.interrupt();
        self.self_traces.stop();
    }
}

impl AgentTracer {
    pub fn trace(&self, flow: &Flow, origin: Origin, options: &Options) -> Result<Report, Error> {
        self.targets.allowed.check(flow.destination.ip())?;
        self.tracer.trace(flow, origin, options)
    }
}

const NO_PORTS: &str = "ICMP has no ports";

fn choose(flow: &mut Flow, choice: flow_choice::Reader<'_>) -> Result<(), yang::Error> {
    match choice.source_port() {
        Some(_) if flow.transport == Transport::Icmp => return Err(invalid(NO_PORTS.into())),
        Some(port) => flow.source.address.set_port(port),
        None => {}
    }
    flow.flow_label = choice.flow_label().unwrap_or(flow.flow_label);
    Ok(())
}

fn read_options(given: options::Reader<'_>) -> Options {
    Options {
        max_ttl: given.max_ttl(),
        probes: given.probes(),
        interval: Nanos::from(given.interval()) * MILLISECOND,
        timeout: Nanos::from(given.timeout()) * MILLISECOND,
        finds_mtu: given.find_mtu(),
    }
}

impl From<Error> for yang::Error {
    fn from(error: Error) -> Self {
        let tag = match error {
            Error::Invalid(_) | Error::Ends(_) | Error::NotAllowed(_) => Tag::InvalidValue,
            _ => Tag::OperationFailed,
        };
        Self::new(tag, error.to_string())
    }
}
