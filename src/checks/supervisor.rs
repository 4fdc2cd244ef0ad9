//! Keeps one configured check running: it finds the address, follows the name and the scope, and says why the check
//! cannot measure. While it cannot, nothing is sent, so nothing counts as lost.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use portable_atomic::AtomicU64;
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, sleep_until};

use super::check::Check;
use super::component::Entry;
use super::kind::Details;
use super::running::{Resources, Running, Services, Start};
use super::scopes::{Resolution, Scopes};
use crate::engine::{Binding, Event, ProberState};
use crate::net::Target;
use crate::net::resolver::{FAILURE_TTL, Family};
use crate::results::{Fault, Status, Timing};
use crate::stats::Cause;
use crate::sys::scope::ResolvedScope;

/// How soon a check that cannot run tries again.
const RETRY: Duration = FAILURE_TTL;

pub(super) struct Supervisor {
    pub check: Arc<Check>,
    pub entry: Arc<Entry>,
    pub services: Arc<Services>,
    pub resources: Resources,
    /// Its place among those that start together, and their number.
    pub turn: (usize, usize),
    /// The socket that the commit opened, which the first prober may share.
    pub socket: Option<Binding>,
}

/// The failures of a check since the agent started.
#[derive(Default)]
pub(super) struct FailureTotals([AtomicU64; Cause::ALL.len()]);

/// Why a prober has ended, or could not start.
enum Ended {
    /// Another can start at once.
    Moved,
    Unable(String),
    /// Only a probe shows whether this lasts.
    Unmeasured(String),
}

impl Supervisor {
    /// The status of a check that is about to start.
    pub fn first_status(check: &Check) -> Status {
        let status = Timing::of(&check.schedule).status(&ProberState::default());
        match check.address() {
            Some(_) => status,
            None => {
                status.with_obstacle(Fault::agent(format!("the look-up of {} has not ended", check.host)))
            }
        }
    }

    /// Never ends.
    pub async fn run(mut self, scopes: Arc<Scopes>) {
        let mut scope = scopes.follow(&self.check.scope);
        let mut before = None;
        loop {
            let ended = self.measure(&mut scope, &mut before).await;
            self.socket = None;
            if let Ended::Unable(reason) | Ended::Unmeasured(reason) = &ended {
                if before.as_ref().and_then(Ended::reason) != Some(reason) {
                    self.entry.test.set_status(Status::waiting(Fault::agent(reason.as_str())));
                }
                let interval = Duration::from_nanos(self.check.schedule.stream.interval().unsigned_abs());
                sleep(if matches!(ended, Ended::Unmeasured(_)) { RETRY.max(interval) } else { RETRY }).await;
            }
            before = Some(ended);
        }
    }

    /// Runs one prober for as long as it can. `before` is what became of the try before, and is taken if this one
    /// starts.
    async fn measure(
        &mut self,
        scope: &mut watch::Receiver<Resolution>,
        before: &mut Option<Ended>,
    ) -> Ended {
        let resolved = match scope.borrow_and_update().clone() {
            Ok(resolved) => resolved,
            Err(reason) => return Ended::Unable(reason),
        };
        // The large futures are boxed, since ten thousand checks each keep this one.
        let target = match Box::pin(self.find_target(None)).await {
            Ok(target) => target,
            Err(ended) => return ended,
        };
        if let Some(Ended::Unmeasured(_)) = before {
            let context = Arc::new(self.start(&target, resolved.clone()).into_context(&self.services));
            if let Some(reason) = Box::pin(context.obstacle(target.address)).await {
                return Ended::Unmeasured(reason);
            }
        }
        let (sink, sink_dropped) = self.sink(before.is_some());
        let mut running = match Running::start(self.start(&target, resolved), &self.services, sink) {
            Ok(running) => running,
            Err(error) => return Ended::Unable(error.to_string()),
        };
        (self.socket, *before) = (None, None);
        let ended = self.follow(&mut running, target, scope).await;
        drop(running);
        self.entry.test.set_flow(None);
        // What the prober has still to say comes before the next status.
        _ = sink_dropped.await;
        ended
    }

    /// Has the prober follow the name. The probes go on while that is looked up again.
    async fn follow(
        &self,
        running: &mut Running,
        mut target: Target,
        scope: &mut watch::Receiver<Resolution>,
    ) -> Ended {
        loop {
            self.entry.test.set_flow(Some(self.check.flow(target.address, running.source_port())));
            let refreshed = async {
                let Some(expires) = target.expires else { return std::future::pending().await };
                sleep_until(expires.into()).await;
                Box::pin(self.find_target(Some(&target))).await
            };
            let found = tokio::select! {
                reason = running.run() => return Ended::Unmeasured(reason),
                _ = scope.changed() => return Ended::Moved,
                found = refreshed => found,
            };
            match found {
                Ok(found) if found.address == target.address => target = found,
                Ok(found) if Family::of(found.address) != Family::of(target.address) => return Ended::Moved,
                Ok(found) if self.check.check_ends(found.address).is_err() => return Ended::Moved,
                Ok(found) => {
                    running.set_destination(SocketAddr::new(found.address, self.check.port));
                    target = found;
                }
                Err(ended) => return ended,
            }
        }
    }

    async fn find_target(&self, in_use: Option<&Target>) -> Result<Target, Ended> {
        let Check { host, scope, port, .. } = &*self.check;
        let family = self.check.required_family();
        let found =
            self.services.targets.find(host, family, &scope.instance, in_use.map(|it| it.address)).await;
        let mut state = self.entry.target_state.lock();
        match &found {
            Ok(target) => state.set_target(target, *port),
            Err(_) => (state.destination, state.lookup_time) = (None, None),
        }
        found.map_err(|error| Ended::Unable(error.to_string()))
    }

    fn start(&self, target: &Target, scope: ResolvedScope) -> Start {
        Start {
            check: self.check.clone(),
            address: target.address,
            scope,
            resources: self.resources.clone(),
            target_state: self.entry.target_state.clone(),
            turn: self.turn,
            is_available: self.entry.test.is_available(),
            is_traced: false,
        }
    }

    /// Also gives what completes once the sink is dropped. After a `restart`, no earlier result speaks for the check.
    fn sink(&self, mut restart: bool) -> (impl FnMut(Event) + Send + use<>, oneshot::Receiver<()>) {
        let (sender, dropped) = oneshot::channel();
        let entry = self.entry.clone();
        let timing = Timing::of(&self.check.schedule);
        let target = *entry.target_state.lock();
        let mut details = Arc::new(Details { kind: entry.kind, target, outcomes: Default::default() });
        let sink = move |event: Event| {
            let _sender = &sender;
            if std::mem::take(&mut restart) {
                entry.test.take_event(Event::Restart, &details);
            }
            if let Event::Interval { tally, .. } = &event {
                let outcomes = tally.outcomes();
                entry.failures.add(&outcomes.failures);
                let now = entry.target_state.try_lock().map(|state| *state);
                let target = now.filter(|state| state.destination.is_some()).unwrap_or(details.target);
                details = Arc::new(Details { kind: entry.kind, target, outcomes });
            }
            if let Some(state) = entry.test.take_event(event, &details) {
                entry.test.post_status(timing.status(&state));
            }
        };
        (sink, dropped)
    }
}

impl Ended {
    fn reason(&self) -> Option<&String> {
        match self {
            Self::Moved => None,
            Self::Unable(reason) | Self::Unmeasured(reason) => Some(reason),
        }
    }
}

impl FailureTotals {
    pub fn get(&self, cause: Cause) -> u64 {
        self.0[cause as usize].load(Relaxed)
    }

    fn add(&self, counts: &[u64]) {
        for (total, &count) in self.0.iter().zip(counts) {
            total.fetch_add(count, Relaxed);
        }
    }
}
