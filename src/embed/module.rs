//! A vendor's YANG module with code behind it, which deals in JSON.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use tracing::error;

use crate::datastore::{Call, Change, Component, Plan, input_with_defaults, with_defaults};
use crate::yang::{Builder, Error, JsonWriter, Node, Schema, Sink, Step, Tag, json, module_name};

/// A YANG module of the host's, and the code behind its top-level nodes.
///
/// The agent validates, stores and serves its configuration. Nodes that it augments into other modules do not reach
/// this code. The methods are called on threads that may block.
/// They may send the module's notifications with [`Session::notify`](super::Session::notify), and must make no other
/// call of a session.
pub trait Module: Send + Sync + 'static {
    /// The text of the module. What it imports must be among the agent's modules, or in `yang-dir`.
    fn yang(&self) -> &str;

    /// Does all that can fail for a new configuration, and changes nothing that can be seen.
    ///
    /// `configuration` is valid JSON (RFC 7951) of the module's top-level nodes, with the defaults in use. This
    /// is called at the start, and whenever they change or are validated. An error refuses the commit with its
    /// text; at the start and in a rollback, which nothing can refuse, it is logged, and each later commit offers the
    /// configuration again.
    fn prepare(&self, configuration: &str) -> Result<Commit<'_>, String>;

    /// The module's state as JSON, from its top-level nodes down. It is asked for at every read of any state.
    ///
    /// State that does not fit the module is left out whole, with an error in the log.
    fn state(&self) -> String {
        "{}".to_owned()
    }

    /// Runs one of the module's RPCs or actions, or gives `None` if it is not implemented.
    ///
    /// The output has the form of the input, or is `{}`. An error fails the call with its text.
    fn invoke(&self, _rpc: &Rpc<'_>) -> Option<Result<String, String>> {
        None
    }
}

/// A call of an RPC or action. Its input is valid, and its user may make it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Rpc<'a> {
    /// Such as `/acme-fan:self-test`, or for an action `/acme-fan:fans/fan[name='left']/self-test`.
    pub path: &'a str,
    /// JSON with the defaults in use, such as `{"acme-fan:self-test":{"seconds":5}}`.
    pub input: &'a str,
    /// Who calls.
    pub user: &'a str,
}

/// Puts a prepared configuration into effect, once it is on the disk. It is dropped if the commit is not made.
pub type Commit<'a> = Box<dyn FnOnce() + 'a>;

pub(super) struct Adapter {
    module: Box<dyn Module>,
    name: String,
    schema: Arc<Schema>,
    /// It has refused the running configuration at a time when it could not.
    is_behind: AtomicBool,
}

impl Adapter {
    pub fn new(module: Box<dyn Module>, schema: Arc<Schema>) -> Self {
        Self { name: module_name(module.yang()).unwrap_or_default(), module, schema, is_behind: false.into() }
    }

    fn own<'a>(&'a self, root: &'a Node) -> impl Iterator<Item = &'a Node> {
        root.children().filter(|node| node.schema.module.name == self.name)
    }

    /// `None` if the module does not implement the operation.
    fn run(&self, call: &Call<'_>) -> Result<Option<String>, Error> {
        let input = input_with_defaults(&self.schema, call.path, call.input)?;
        let input = JsonWriter::to_string(&self.schema, &input);
        let outcome =
            self.module.invoke(&Rpc { path: &call.path.to_string(), input: &input, user: call.user });
        outcome.transpose().map_err(|message| Error::new(Tag::OperationFailed, message).at(call.path.clone()))
    }

    fn add_output(&self, text: &str, output: &mut Builder) -> Result<(), Error> {
        let operation = output.schema().clone();
        for element in json::parse(&self.schema, text)? {
            if *element.name != *operation.name || element.namespace != operation.module.namespace {
                let message = format!("its one member must be \"{}:{}\"", self.name, operation.name);
                return Err(Error::new(Tag::UnknownElement, message));
            }
            output.add_children_of(&self.schema.read_output(&operation, &element)?);
        }
        Ok(())
    }
}

impl Component for Adapter {
    fn prepare(&self, change: &Change) -> Result<Box<dyn Plan + '_>, Error> {
        let is_start = change.forced && change.before.is_empty();
        let is_changed = is_start || !self.own(&change.before).eq(self.own(&change.after));
        if !is_changed && !self.is_behind.load(Relaxed) {
            return Ok(Box::new(|| ()));
        }
        let mut writer = JsonWriter::new(&self.schema);
        with_defaults(&self.schema, &change.after, &self.name)?.children().for_each(|node| writer.tree(node));
        match self.module.prepare(&writer.finish()) {
            Ok(commit) => Ok(Box::new(|| {
                self.is_behind.store(false, Relaxed);
                commit();
            })),
            // The commit has done nothing to be refused for.
            Err(_) if !is_changed => Ok(Box::new(|| ())),
            Err(message) => {
                self.is_behind.fetch_or(change.forced, Relaxed);
                let place = self.own(&change.after).take(1).map(Step::to).collect();
                Err(Error::new(Tag::InvalidValue, message).at(place))
            }
        }
    }

    fn invoke(&self, call: &Call<'_>, output: &mut Builder) -> Option<Result<(), Error>> {
        if call.input.schema.module.name != self.name {
            return None;
        }
        Some(self.run(call).transpose()?.and_then(|text| {
            self.add_output(&text, output).map_err(|fault| {
                let message =
                    format!("the operation has run, but its output does not fit its module: {fault}");
                Error::new(Tag::OperationFailed, message).at(call.path.clone())
            })
        }))
    }

    fn state(&self, root: &mut Builder) {
        match json::parse(&self.schema, &self.module.state())
            .and_then(|elements| self.schema.read_state(&elements))
        {
            Ok(mut state) => _ = root.add_children_of(state.only_of(&self.name)),
            Err(fault) => {
                error!(at = ?fault.path.clone().unwrap_or_default().to_string(), "the state of {} does not fit its module, and is left out", self.name)
            }
        }
    }
}
