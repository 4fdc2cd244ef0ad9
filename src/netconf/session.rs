//! One session, from the hellos to its end.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tracing::{debug, info, warn};

use super::framing::{self, Framing};
use super::hello;
use super::reply::{Envelope, Failure};
use super::request::{self, Request};
use super::service::{Counter, Entry, Shared};
use super::subscriptions::Subscriptions;
use super::wire::{Break, Wire};
use crate::datastore::{Client, Datastore};
use crate::yang::{Error, Layer, Tag};

const HELLO_TIME: Duration = Duration::from_secs(60);

/// Dropping it, even in a panic, gives up the session's locks and subscriptions.
pub(super) struct Session {
    pub shared: Arc<Shared>,
    pub datastore: Arc<Datastore>,
    pub client: Client,
    pub wire: Wire,
    pub subscriptions: Subscriptions,
    entry: Arc<Entry>,
}

/// The `termination-reason` of RFC 6470.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Ending {
    Closed,
    Killed(u32),
    Dropped,
    Timeout,
    BadHello,
    Other,
}

impl Session {
    pub fn new(shared: Arc<Shared>, wire: Wire, entry: Arc<Entry>) -> Self {
        let (datastore, client) = (shared.datastore.clone(), entry.client.clone());
        Self { shared, datastore, client, wire, subscriptions: Subscriptions::default(), entry }
    }

    pub fn run(mut self) {
        let _span = tracing::info_span!("netconf", session = self.client.session).entered();
        let Err(ending) = self.greet().and_then(|()| self.converse());
        self.end(ending);
        self.wire.close();
    }

    pub fn count(&self, counter: Counter) {
        for counters in [&self.entry.counters, &self.shared.statistics.totals] {
            counters[counter as usize].fetch_add(1, Relaxed);
        }
    }

    /// Gives up all that the session holds, and says that it has ended. Only the first call counts.
    pub fn end(&mut self, ending: Ending) {
        if self.entry.ended.is_cancelled() {
            return;
        }
        let ending = self.entry.ended_by.get().map_or(ending, |by| by.map_or(Ending::Other, Ending::Killed));
        let Shared { statistics, sessions, .. } = &*self.shared;
        match ending {
            Ending::Closed | Ending::Killed(_) => {}
            Ending::BadHello => _ = statistics.bad_hellos.fetch_add(1, Relaxed),
            _ => _ = statistics.dropped_sessions.fetch_add(1, Relaxed),
        }
        self.subscriptions = Subscriptions::default();
        self.datastore.release(&self.client);
        sessions.lock().remove(&self.client.session);
        info!(reason = ending.name(), "session ended");
        self.datastore.notifier.publish(|root| {
            root.container("netconf-session-end", |event| {
                self.client.describe(event);
                event.leaf("termination-reason", ending.name());
                if let Ending::Killed(by) = ending {
                    event.leaf("killed-by", by);
                }
            });
        });
        self.entry.ended.cancel();
    }

    fn greet(&mut self) -> Result<(), Ending> {
        self.shared.statistics.sessions.fetch_add(1, Relaxed);
        self.wire.send(&hello::write(&self.shared.capabilities, self.client.session))?;
        let framing = match self.wire.receive(None, Some(HELLO_TIME)) {
            Ok(message) => hello::read(&message.ok_or(Ending::Timeout)?).map_err(str::to_owned),
            Err(Break::Framing(fault)) => Err(fault.to_string()),
            Err(Break::Ended) => return Err(Ending::Dropped),
        };
        let framing = framing.inspect_err(|cause| warn!("the client's hello is refused: {cause}"));
        self.wire.set_framing(framing.map_err(|_| Ending::BadHello)?);
        info!(user = ?self.client.user, "session started");
        self.datastore
            .notifier
            .publish(|root| _ = root.container("netconf-session-start", |event| self.client.describe(event)));
        self.datastore.note_contact();
        Ok(())
    }

    fn converse(&mut self) -> Result<std::convert::Infallible, Ending> {
        let mut activity = self.datastore.notifier.activity();
        loop {
            activity.mark_unchanged();
            let wait = self.deliver()?;
            match self.wire.receive(Some(&mut activity).filter(|_| !self.subscriptions.is_empty()), wait) {
                Ok(Some(message)) => self.answer(message)?,
                Ok(None) => {}
                Err(Break::Ended) => return Err(Ending::Dropped),
                // RFC 6242, Section 4.2: there is no finding the start of the next message.
                Err(Break::Framing(fault)) => {
                    warn!("the client's framing is refused: {fault}");
                    let is_large = matches!(fault, framing::Error::TooLarge { .. });
                    let error = Error::new(
                        if is_large { Tag::TooBig } else { Tag::MalformedMessage },
                        fault.to_string(),
                    );
                    self.count(Counter::BadRpcs);
                    self.refuse(&Envelope::default(), vec![error.layer(Layer::Rpc)])?;
                    return Err(Ending::Other);
                }
            }
        }
    }

    fn answer(&mut self, message: Vec<u8>) -> Result<(), Ending> {
        let (envelope, operation) = request::open(message);
        self.count(if operation.is_ok() { Counter::Rpcs } else { Counter::BadRpcs });
        self.datastore.note_contact();
        let request = operation.and_then(|operation| Request::read(&self.datastore, &self.client, operation));
        match request.map_err(Failure::from).and_then(|request| self.perform(request, &envelope)) {
            Ok(()) if self.entry.ended.is_cancelled() => Err(Ending::Closed),
            Ok(()) => Ok(()),
            Err(Failure::Refused(errors)) if !self.wire.is_in_message() => self.refuse(&envelope, errors),
            Err(_) => Err(Ending::Dropped),
        }
    }

    fn refuse(&mut self, envelope: &Envelope, mut errors: Vec<Error>) -> Result<(), Ending> {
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
        self.end(Ending::Other);
    }
}

impl Ending {
    fn name(self) -> &'static str {
        match self {
            Self::Closed => "closed",
            Self::Killed(_) => "killed",
            Self::Dropped => "dropped",
            Self::Timeout => "timeout",
            Self::BadHello => "bad-hello",
            Self::Other => "other",
        }
    }
}

impl From<Break> for Ending {
    fn from(_: Break) -> Self {
        Self::Dropped
    }
}
