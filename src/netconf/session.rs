//! One session, from the hellos to its end.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tracing::{debug, info, warn};

use super::framing::{self, Framing};
use super::reply::{Envelope, Failure};
use super::request::{self, Request};
use super::service::{Counter, Entry, ServerState};
use super::subscriptions::Subscriptions;
use super::wire::{Message, Wire, WireError};
use super::{hello, local};
use crate::datastore::{Client, Datastore, Transport, Waker};
use crate::yang::model::ietf_netconf_notifications::{self, netconf_session_end};
use crate::yang::{Error, Layer, Tag};

const HELLO_TIME: Duration = Duration::from_secs(60);

/// Dropping it, even in a panic, gives up the session's locks and subscriptions.
pub(super) struct Session {
    pub server: Arc<ServerState>,
    pub datastore: Arc<Datastore>,
    pub client: Client,
    pub wire: Wire,
    pub subscriptions: Subscriptions,
    pub waker: Waker,
    entry: Arc<Entry>,
}

/// The `termination-reason` of RFC 6470.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum TerminationReason {
    Closed,
    Killed(u32),
    Dropped,
    Timeout,
    BadHello,
    Other,
}

impl Session {
    pub fn new(server: Arc<ServerState>, wire: Wire, entry: Arc<Entry>) -> Self {
        let datastore = server.datastore.clone();
        let client = entry.client.clone();
        let waker = datastore.waker();
        Self { server, datastore, client, wire, subscriptions: Subscriptions::default(), waker, entry }
    }

    pub fn run(mut self) {
        let _span = tracing::info_span!("netconf", session = self.client.session).entered();
        let Err(reason) = self.exchange_hellos().and_then(|()| self.serve_requests());
        self.end(reason);
        self.wire.close();
    }

    pub fn count(&self, counter: Counter) {
        for counters in [&self.entry.counters, &self.server.statistics.totals] {
            counters[counter as usize].fetch_add(1, Relaxed);
        }
    }

    /// Gives up all that the session holds, and says that it has ended. Only the first call counts.
    pub fn end(&mut self, reason: TerminationReason) {
        if self.entry.ended.is_cancelled() {
            return;
        }
        let reason = self
            .entry
            .ended_by
            .get()
            .map_or(reason, |by| by.map_or(TerminationReason::Other, TerminationReason::Killed));
        let ServerState { statistics, sessions, .. } = &*self.server;
        match reason {
            TerminationReason::Closed | TerminationReason::Killed(_) => {}
            TerminationReason::BadHello => _ = statistics.bad_hellos.fetch_add(1, Relaxed),
            _ => _ = statistics.dropped_sessions.fetch_add(1, Relaxed),
        }
        self.subscriptions = Subscriptions::default();
        self.datastore.release(&self.client);
        sessions.lock().remove(&self.client.session);
        info!(reason = reason.in_model().name(), "session ended");
        self.datastore.notifier.publish_at_once(|root| {
            ietf_netconf_notifications::Writer::of(root).netconf_session_end(|event| {
                self.client.describe(event.as_common_session_parms());
                event.termination_reason(reason.in_model());
                if let TerminationReason::Killed(by) = reason {
                    event.killed_by(by);
                }
            });
        });
        self.entry.ended.cancel();
    }

    fn exchange_hellos(&mut self) -> Result<(), TerminationReason> {
        self.server.statistics.sessions.fetch_add(1, Relaxed);
        self.wire.send(&hello::write(&self.server.capabilities, self.client.session))?;
        let framing = match self.wire.receive(async { tokio::time::sleep(HELLO_TIME).await }) {
            Ok(message) => self.read_hello(message.ok_or(TerminationReason::Timeout)?),
            Err(WireError::Framing(fault)) => Err(fault.to_string()),
            Err(WireError::Ended) => return Err(TerminationReason::Dropped),
        };
        let framing = framing.inspect_err(|cause| warn!("the client's hello is refused: {cause}"));
        self.wire.set_framing(framing.map_err(|_| TerminationReason::BadHello)?);
        self.wire.end_request();
        info!(user = ?self.client.user, "session started");
        self.datastore.notifier.publish_at_once(|root| {
            ietf_netconf_notifications::Writer::of(root)
                .netconf_session_start(|event| self.client.describe(event.as_common_session_parms()));
        });
        self.datastore.note_contact();
        Ok(())
    }

    fn read_hello(&self, message: Message) -> Result<Framing, String> {
        let mut message = match &message {
            Message::Whole(message) => &message[..],
            Message::Denied(_, denied) => return Err(denied.to_string()),
        };
        if self.client.transport == Transport::Local {
            message = local::skip_user_name(message, &self.client.user)?;
        }
        hello::read(message).map_err(str::to_owned)
    }

    fn serve_requests(&mut self) -> Result<std::convert::Infallible, TerminationReason> {
        loop {
            let wait = self.deliver()?;
            match self.wire.receive(self.waker.wait(wait)) {
                Ok(Some(message)) => {
                    self.answer(message)?;
                    self.wire.end_request();
                }
                Ok(None) => {}
                Err(WireError::Ended) => return Err(TerminationReason::Dropped),
                // RFC 6242, Section 4.2: there is no finding the start of the next message.
                Err(WireError::Framing(fault)) => {
                    warn!("the client's framing is refused: {fault}");
                    let is_large = matches!(fault, framing::Error::TooLarge { .. });
                    let error = Error::new(
                        if is_large { Tag::TooBig } else { Tag::MalformedMessage },
                        fault.to_string(),
                    );
                    self.count(Counter::BadRpcs);
                    self.refuse(&Envelope::default(), vec![error.layer(Layer::Rpc)])?;
                    return Err(TerminationReason::Other);
                }
            }
        }
    }

    fn answer(&mut self, message: Message) -> Result<(), TerminationReason> {
        let (envelope, operation) = request::open(message);
        self.count(if operation.is_ok() { Counter::Rpcs } else { Counter::BadRpcs });
        self.datastore.note_contact();
        let request = operation.and_then(|operation| Request::read(&self.datastore, &self.client, operation));
        match request.map_err(Failure::from).and_then(|request| self.perform(request, &envelope)) {
            Ok(()) if self.entry.ended.is_cancelled() => Err(TerminationReason::Closed),
            Ok(()) => Ok(()),
            Err(Failure::Refused(errors)) if !self.wire.is_in_message() => self.refuse(&envelope, errors),
            Err(_) => Err(TerminationReason::Dropped),
        }
    }

    fn refuse(&mut self, envelope: &Envelope, mut errors: Vec<Error>) -> Result<(), TerminationReason> {
        for error in &mut errors {
            debug!(tag = error.tag.name(), "request refused");
            // RFC 6241, Appendix A: this tag is new in NETCONF 1.1.
            if error.tag == Tag::MalformedMessage && self.wire.framing() == Framing::EndOfMessage {
                error.tag = Tag::OperationFailed;
            }
        }
        self.count(Counter::RpcErrors);
        Ok(self.wire.send(&envelope.errors(&self.datastore.schema, &errors))?)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.end(TerminationReason::Other);
    }
}

impl TerminationReason {
    fn in_model(self) -> netconf_session_end::TerminationReason {
        use netconf_session_end::TerminationReason as Model;
        match self {
            Self::Closed => Model::Closed,
            Self::Killed(_) => Model::Killed,
            Self::Dropped => Model::Dropped,
            Self::Timeout => Model::Timeout,
            Self::BadHello => Model::BadHello,
            Self::Other => Model::Other,
        }
    }
}

impl From<WireError> for TerminationReason {
    fn from(_: WireError) -> Self {
        Self::Dropped
    }
}
