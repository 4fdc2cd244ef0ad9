//! A test that is run for its result, and is not part of the configuration.

use std::net::SocketAddr;

use super::sender::{Profile, Sender, Sockets};
use super::tlv::request::Answers;
use crate::engine::{
    Endpoint, Engine, Event, Handle, Prober, Progress, Schedule, StartError, check_ends, unspecified,
};
use crate::sys::scope::Scope;

#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub profile: Profile,
    pub schedule: Schedule,
    /// By default the route's address. Port zero picks a free port.
    pub source: Option<SocketAddr>,
    pub scope: Scope,
    /// The sink is told of each probe, and not only of the result.
    pub traced: bool,
}

/// A running test. Dropping it ends the test, and the sink then gets what was measured so far.
pub(crate) struct OneShot {
    handle: Handle<Prober<Sender>>,
    /// Where it is bound.
    pub source: SocketAddr,
}

impl OneShot {
    /// `sink` runs on a packet thread, so it must not wait.
    pub fn start(
        engine: &Engine,
        options: &Options,
        sink: impl FnMut(Event) + Send + 'static,
    ) -> Result<Self, StartError> {
        let address = options.source.unwrap_or((unspecified(options.profile.reflector.ip()), 0).into());
        let endpoint = Endpoint { address, scope: options.scope.clone() };
        check_ends(&endpoint, options.profile.reflector, options.profile.packet_size())?;
        let sockets = Sockets::bind(engine, &endpoint, &options.profile, &options.schedule)?;
        let prober = Sender::prober(options.profile.clone(), options.schedule.clone(), sink);
        let prober = if options.traced { prober.traced() } else { prober };
        Ok(Self { source: sockets.binding.address(), handle: Sender::attach(prober, engine, sockets) })
    }

    /// Ends the run early. The sink gets its interval.
    pub fn stop(&self) {
        self.handle.post(|prober, io| prober.interrupt(io));
    }

    pub fn progress(&self) -> (Progress, Answers) {
        self.handle.call(|prober, _| (prober.progress(), prober.codec.answers())).unwrap_or_default()
    }
}
