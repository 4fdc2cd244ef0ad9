//! Management in process: what a NETCONF client would ask for, as calls.

use std::sync::Arc;

use super::handle::{AgentHandle, Request};
use super::{DefaultOperation, Notification, PreparedEdit, RpcError, Subscription};
use crate::budget::{Purpose, Reservation};
use crate::datastore::{Datastore, Filter, Query, Source, Store};
use crate::yang::file::{parse_configuration, parse_event};
use crate::yang::xpath::XPath;
use crate::yang::{Error, JsonWriter, Kind, Node, Schema, Sink, Tag, XmlWriter, cost};

/// As much as a NETCONF message.
const MAX_REQUEST_BYTES: usize = 32 << 20;

/// The host's own way to manage the agent. Access control does not apply to it.
///
/// It can be cloned and shared among threads. Every method blocks, so none is for an async thread. What it is given
/// may be XML or JSON (RFC 7951), and an XPath has module names as its prefixes. Once the agent has stopped or
/// failed, every call gives an error that says so.
#[derive(Clone)]
pub struct Session {
    handle: Arc<AgentHandle>,
    encoding: Encoding,
}

/// The form in which a [`Session`] gives data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Encoding {
    /// Top-level elements side by side (RFC 7950).
    Xml,
    /// One object (RFC 7951).
    Json,
}

/// What [`Session::get`] reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Content {
    /// The running configuration, as it was set.
    Config,
    /// State, with the keys that lead to it.
    State,
    /// The operational datastore: state, and the configuration with the defaults in use.
    All,
}

impl Session {
    pub(super) fn new(handle: Arc<AgentHandle>, encoding: Encoding) -> Self {
        Self { handle, encoding }
    }

    /// Does all of an edit of the running configuration that can fail, and changes nothing that can be seen.
    ///
    /// `edit` has top-level nodes, as the `<config>` of an `<edit-config>` does. Only one edit can be prepared at a
    /// time: a second is refused as `in-use`, and NETCONF and RESTCONF commits wait for its end.
    pub fn prepare(&self, edit: &str, default: DefaultOperation) -> Result<PreparedEdit, RpcError> {
        let request = self.handle.request()?;
        request.datastore.note_contact();
        let read = || {
            let memory = reserve(&request.datastore, edit)?;
            let edit = parse_configuration(&request.datastore.schema, edit)?;
            memory.grow_to(cost::of_edit(&edit))?;
            Ok::<_, Error>((edit, memory))
        };
        let (edit, memory) = read().map_err(RpcError::of)?;
        PreparedEdit::start(&self.handle, request, edit, default, memory)
    }

    /// The nodes that `xpath` selects, with their ancestors; without one, all.
    ///
    /// The reply is built whole, within `[management] memory-mib`.
    pub fn get(&self, content: Content, xpath: Option<&str>) -> Result<String, RpcError> {
        self.run(|request| {
            let schema = &request.datastore.schema;
            let config = (content == Content::State).then_some(false);
            let query = Query { filter: filter(schema, xpath)?, config, ..Query::default() };
            let source =
                if content == Content::Config { Source::Config(Store::Running) } else { Source::Operational };
            Ok(match self.encoding {
                Encoding::Xml => read(request, source, &query, XmlWriter::new(schema), |it| &it.out)?.out,
                Encoding::Json => {
                    read(request, source, &query, JsonWriter::new(schema), |it| &it.out)?.finish()
                }
            })
        })
    }

    /// The value of one leaf of the operational datastore, or `None` if it is not there.
    ///
    /// A test's health is at `/ippmd-results:tests/test[protocol='stamp'][id='1']/health`.
    pub fn value(&self, xpath: &str) -> Result<Option<String>, RpcError> {
        self.run(|Request { datastore, client, .. }| {
            parse_xpath(&datastore.schema, xpath)?;
            datastore.read_leaf(client, xpath)
        })
    }

    /// Runs an RPC, or an action inside its ancestors. The reply has the same form, with the output for the input.
    ///
    /// The operations of NETCONF itself are not among them.
    pub fn call(&self, operation: &str) -> Result<String, RpcError> {
        self.run(|Request { datastore, client, .. }| {
            datastore.note_contact();
            let memory = reserve(datastore, operation)?;
            let call = parse_event(&datastore.schema, operation)?;
            let output = datastore.invoke(client, &call, &memory)?;
            let mut ancestors = call.event().map(|(path, _)| path).unwrap_or_default();
            ancestors.pop();
            let mut reply = Node::empty(&datastore.schema.root);
            reply.insert(&ancestors, output, 0);
            Ok(self.encoding.write(&datastore.schema, &reply))
        })
    }

    /// Sends a notification of one of the host's [`Module`](super::Module)s to every subscriber, and to the replay log.
    ///
    /// It stands inside its ancestors, if it has any. Its values are checked, and its constraints are not.
    pub fn notify(&self, notification: &str) -> Result<(), RpcError> {
        let datastore = &self.handle.request()?.datastore;
        let _memory = reserve(datastore, notification).map_err(RpcError::of)?;
        let tree = parse_event(&datastore.schema, notification).map_err(RpcError::of)?;
        let event = tree.event().map(|(_, event)| &event.schema).filter(|it| it.kind == Kind::Notification);
        let event = event.ok_or_else(|| RpcError::new(Tag::MissingElement, "no notification is named"))?;
        if !self.handle.modules.contains(&event.module.name) {
            let message = format!(
                "{} is not a module of the host's, so only the agent sends its notifications",
                event.module.name
            );
            return Err(RpcError::new(Tag::AccessDenied, message));
        }
        datastore.notifier.publish(|root| _ = root.add_children_of(&tree));
        Ok(())
    }

    /// Has `subscriber` called, on a thread of its own, with each later notification for which `xpath` holds.
    ///
    /// Results, alarms (`/ietf-alarms:alarm-notification`) and changes of health (`/ippmd-results:health-change`) all
    /// come this way. An error is the last call: the agent has stopped or failed, or the subscriber has fallen so far
    /// behind that it would miss one. There can be 64 subscriptions.
    pub fn subscribe(
        &self,
        xpath: Option<&str>,
        subscriber: impl FnMut(Result<Notification, RpcError>) + Send + 'static,
    ) -> Result<Subscription, RpcError> {
        let request = self.handle.request()?;
        let filter = filter(&request.datastore.schema, xpath).map_err(RpcError::of)?;
        Subscription::start(&self.handle, request, filter, self.encoding, Box::new(subscriber))
    }

    /// The agent's own health, for a watchdog. It returns once the threads that measure and record have shown that
    /// they are not stuck, and does not while one is.
    pub fn check(&self) -> Result<(), RpcError> {
        let _request = self.handle.request()?;
        (self.handle.heartbeat)();
        self.handle.running().map(drop)
    }

    fn run<T>(&self, work: impl FnOnce(&Request) -> Result<T, Error>) -> Result<T, RpcError> {
        let request = self.handle.request()?;
        let _context = self.handle.runtime.enter();
        work(&request).map_err(RpcError::of)
    }
}

impl Encoding {
    pub(super) fn write(self, schema: &Schema, tree: &Node) -> String {
        match self {
            Self::Xml => XmlWriter::to_string(schema, tree),
            Self::Json => JsonWriter::to_string(schema, tree),
        }
    }
}

/// The memory for reading `request`.
fn reserve(datastore: &Datastore, request: &str) -> Result<Reservation, Error> {
    if request.len() > MAX_REQUEST_BYTES {
        return Err(Error::new(Tag::TooBig, "the request is larger than 32 MiB"));
    }
    if request.trim().is_empty() {
        return Err(Error::new(Tag::MalformedMessage, "the request is empty; no data is {} or <config/>"));
    }
    Ok(datastore.budget.reserve(Purpose::Request, cost::of_request(request.as_bytes()))?)
}

fn filter(schema: &Schema, xpath: Option<&str>) -> Result<Filter, Error> {
    xpath.map_or(Ok(Filter::All), |xpath| parse_xpath(schema, xpath).map(Filter::XPath))
}

/// A misspelt name is refused, since a host would take the silence for health.
fn parse_xpath(schema: &Schema, text: &str) -> Result<XPath, Error> {
    let xpath = XPath::parse_in(schema, text, None)?;
    match xpath.unknown_name(&schema.root) {
        Some(name) => {
            Err(Error::new(Tag::UnknownElement, format!("the modules have no {name:?} where the XPath does")))
        }
        None => Ok(xpath),
    }
}

fn read<S: Sink>(
    Request { datastore, client, .. }: &Request,
    source: Source,
    query: &Query,
    mut sink: S,
    text: fn(&S) -> &String,
) -> Result<S, Error> {
    let memory = datastore.budget.reservation(Purpose::Request);
    datastore
        .read(client, source, query, &mut sink, &mut |sink| Ok(memory.grow_to(text(sink).capacity())?))?;
    Ok(sink)
}
