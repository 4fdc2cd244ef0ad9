//! A vendor's YANG module with code behind it, which deals in JSON.

use std::sync::Arc;

use tracing::error;

use crate::datastore::{Change, Component, Plan, with_defaults};
use crate::yang::{Builder, Error, JsonWriter, Node, Schema, Sink, Step, Tag, json, module_name};

/// A YANG module of the host's, and the code behind its top-level nodes.
///
/// The agent validates, stores and serves its configuration. The methods are called on threads that may block.
pub trait Module: Send + Sync + 'static {
    /// The text of the module. What it imports must be among the agent's modules, or in `yang-dir`.
    fn yang(&self) -> &str;

    /// Does all that can fail for a new configuration, and changes nothing that can be seen.
    ///
    /// `configuration` is valid JSON (RFC 7951) of the module's top-level nodes, with the defaults in use. This
    /// is called at the start, and whenever they change or are validated. An error refuses the commit with its
    /// text; at the start and in a rollback, which nothing can refuse, it is logged.
    fn prepare(&self, configuration: &str) -> Result<Commit<'_>, String>;

    /// The module's state as JSON, from its top-level nodes down. It is asked for at every read of any state.
    fn state(&self) -> String {
        "{}".to_owned()
    }
}

/// Puts a prepared configuration into effect, once it is on the disk. It is dropped if the commit is not made.
pub type Commit<'a> = Box<dyn FnOnce() + 'a>;

pub(super) struct Adapter {
    module: Box<dyn Module>,
    name: String,
    schema: Arc<Schema>,
}

impl Adapter {
    pub fn new(module: Box<dyn Module>, schema: Arc<Schema>) -> Self {
        Self { name: module_name(module.yang()).unwrap_or_default(), module, schema }
    }

    fn own<'a>(&'a self, root: &'a Node) -> impl Iterator<Item = &'a Node> {
        root.children().filter(|node| node.schema.module.name == self.name)
    }
}

impl Component for Adapter {
    fn prepare(&self, change: &Change) -> Result<Box<dyn Plan + '_>, Error> {
        let is_start = change.forced && change.before.is_empty();
        if !is_start && self.own(&change.before).eq(self.own(&change.after)) {
            return Ok(Box::new(|| ()));
        }
        let mut writer = JsonWriter::new(&self.schema);
        with_defaults(&self.schema, &change.after, &self.name)?.children().for_each(|node| writer.tree(node));
        match self.module.prepare(&writer.finish()) {
            Ok(commit) => Ok(Box::new(commit)),
            Err(message) => Err(Error::new(Tag::InvalidValue, message).at(self
                .own(&change.after)
                .take(1)
                .map(Step::to)
                .collect())),
        }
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
