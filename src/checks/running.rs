//! A check that probes one address, whatever its kind.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use rustls::ClientConfig;

use super::check::{Check, Probe};
use super::connections::{Connect, Connections, Context};
use super::dns::Queries;
use super::http::ClientConfigs;
use super::icmp::Ping;
use super::kind::SharedTargetState;
use super::stalls::Stalls;
use crate::engine::{
    BindError, Binding, Codec, Engine, Event, Handle, Prober, Route, StartError, unspecified,
};
use crate::net::Targets;
use crate::net::resolver::Family;
use crate::sys::scope::ResolvedScope;

/// Dropping it ends the check, and the sink then gets the interval in progress.
pub(crate) enum Running {
    Icmp(Handle<Prober<Ping>>),
    Dns(Handle<Prober<Queries>>),
    Connections(Box<Connections>),
}

/// What all checks share.
pub(crate) struct Services {
    pub engine: Arc<Engine>,
    pub targets: Arc<Targets>,
    pub(super) stalls: Stalls,
    tls: ClientConfigs,
}

/// What a check needs of this machine whatever its address, and may be refused.
#[derive(Clone)]
pub(crate) struct Resources {
    pub(super) tls: Option<Arc<ClientConfig>>,
}

/// How a prober starts.
pub(crate) struct Start {
    pub check: Arc<Check>,
    pub address: IpAddr,
    pub scope: ResolvedScope,
    pub resources: Resources,
    pub target_state: SharedTargetState,
    /// Its place among those that start together, and their number.
    pub turn: (usize, usize),
    /// What was last found of the path.
    pub is_available: bool,
    /// The sink is told of each probe.
    pub is_traced: bool,
}

impl Services {
    pub fn new(engine: Arc<Engine>, targets: Arc<Targets>) -> Self {
        Self { engine, targets, stalls: Stalls::default(), tls: ClientConfigs::default() }
    }

    pub fn resources(&self, check: &Check) -> Result<Resources, String> {
        check.treatment.check_permission().map_err(|error| error.to_string())?;
        let tls = match &check.probe {
            Probe::Http(request) if request.may_use_tls() => Some(self.tls.get(&request.authorities)?),
            _ => None,
        };
        Ok(Resources { tls })
    }

    /// Opens the socket of a check that runs on the packet threads, before its address is known.
    pub(super) fn try_socket(&self, check: &Check) -> Result<Option<Binding>, BindError> {
        let any: IpAddr = match check.required_family() {
            Some(Family::Ipv6) => [0_u16; 8].into(),
            _ => [0_u8; 4].into(),
        };
        (!check.probe.is_connection()).then(|| self.bind(check, unspecified(any))).transpose()
    }

    fn bind(&self, check: &Check, address: IpAddr) -> Result<Binding, BindError> {
        match check.probe {
            Probe::Icmp { .. } => self.engine.bind_icmp(&check.endpoint(address)),
            _ => self.engine.bind_with_errors(&check.endpoint(address)),
        }
    }
}

impl Running {
    /// `sink` may run on a packet thread, so it must not wait.
    pub fn start(
        start: Start,
        services: &Arc<Services>,
        sink: impl FnMut(Event) + Send + 'static,
    ) -> Result<Self, StartError> {
        let check = &start.check;
        check.check_ends(start.address)?;
        let destination = SocketAddr::new(start.address, check.port);
        let engine = &services.engine;
        Ok(match &check.probe {
            Probe::Icmp { size } => {
                let binding = services.bind(check, start.address)?;
                let identifier = binding.echo_identifier();
                let codec = Ping::new(destination, identifier, usize::from(*size));
                Self::Icmp(engine.attach(start.prober(codec, sink), Route::any_peer(identifier), binding))
            }
            Probe::Dns(question) => {
                let binding = services.bind(check, start.address)?;
                let ids = Arc::new(rand::random::<u16>().into());
                let codec =
                    Queries::new(destination, question.clone(), ids, check.schedule.method.loss_threshold);
                let route = Route::any_peer(binding.address().port());
                Self::Dns(engine.attach(start.prober(codec, sink), route, binding))
            }
            Probe::Tcp | Probe::Http(_) => {
                let prober = start.prober(Connect, sink);
                Self::Connections(Box::new(Connections::new(prober, start.into_context(services))))
            }
        })
    }

    /// Connections are made only while this is awaited. It ends if the check cannot measure, with the reason. It can be
    /// cancelled.
    pub async fn run(&mut self) -> String {
        match self {
            Self::Connections(connections) => connections.run().await,
            _ => std::future::pending().await,
        }
    }

    /// The further probes go to another address of the same family, and the interval goes on.
    pub fn set_destination(&mut self, destination: SocketAddr) {
        match self {
            Self::Icmp(handle) => handle.post(move |prober, _| {
                prober.codec.destinations.move_to(destination);
                prober.set_destination(destination);
            }),
            Self::Dns(handle) => handle.post(move |prober, _| {
                prober.codec.destinations.move_to(destination);
                prober.set_destination(destination);
            }),
            Self::Connections(connections) => connections.set_destination(destination),
        }
    }

    /// Zero unless it is always the same.
    pub fn source_port(&self) -> u16 {
        match self {
            Self::Dns(handle) => handle.binding().address().port(),
            Self::Icmp(_) | Self::Connections(_) => 0,
        }
    }

    /// Ends the run early.
    pub fn interrupt(&mut self) {
        match self {
            Self::Icmp(handle) => handle.post(|prober, io| prober.interrupt(io)),
            Self::Dns(handle) => handle.post(|prober, io| prober.interrupt(io)),
            Self::Connections(connections) => connections.interrupt(),
        }
    }

    /// Why the last probe could not be sent.
    pub fn local_error(&self) -> Option<String> {
        match self {
            Self::Icmp(handle) => handle.call(|prober, _| prober.progress().local_error)?,
            Self::Dns(handle) => handle.call(|prober, _| prober.progress().local_error)?,
            Self::Connections(connections) => connections.local_error(),
        }
    }
}

impl Start {
    pub(super) fn into_context(self, services: &Arc<Services>) -> Context {
        let Self { check, scope, resources, target_state, .. } = self;
        Context { check, scope, services: services.clone(), resources, target_state }
    }

    fn prober<C: Codec>(&self, codec: C, sink: impl FnMut(Event) + Send + 'static) -> Prober<C> {
        let envelope = self.check.envelope(SocketAddr::new(self.address, self.check.port));
        let prober = Prober::new(codec, self.check.schedule.clone(), envelope, sink);
        let prober = prober.on_path(self.is_available).spread(self.turn.0, self.turn.1);
        if self.is_traced { prober.traced() } else { prober }
    }
}
