//! The datastores (RFC 8342), and all that a management protocol does with them.
//!
//! Readers work on an immutable [`View`], and wait for nobody. Writers take turns, and each ends by
//! putting up a new view. Every method may block, so none is for an async thread.

mod access;
mod changes;
mod client;
mod commit;
mod compare;
mod component;
mod confirmed;
mod edit;
mod factory;
mod files;
mod filter;
mod history;
mod inbox;
mod library;
mod load;
mod locks;
mod notifier;
mod parameters;
mod partial_locks;
mod persist;
mod read;
#[cfg(feature = "restconf")]
mod resource;
mod saved;
mod state_lock;
#[cfg(any(feature = "gnmi", feature = "restconf"))]
mod transaction;
mod waker;
mod watch;
mod weak_list;

use std::cell::LazyCell;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

pub(crate) use access::Access;
use access::{Denials, Policy};
pub(crate) use changes::{Notifiable, StateChange, StateChanges, Version};
pub(crate) use client::{Client, Transport};
pub(crate) use component::{Call, Change, Component, MetricFamily, Plan};
pub(crate) use confirmed::Confirmation;
#[cfg(feature = "cli")]
pub(crate) use confirmed::PUBLIC_PERSIST;
pub(crate) use edit::{EditOptions, check};
pub(crate) use filter::Filter;
pub(crate) use library::Library;
pub(crate) use locks::Lock;
pub(crate) use notifier::{Cursor, Event, Notifier, Overrun};
pub(crate) use parameters::{Parameters, missing, qualified_name, require};
pub(crate) use partial_locks::PartialLocks;
use persist::Persistence;
pub(crate) use read::{
    Defaults, Drain, Origins, Query, Source, gather, input_with_defaults, leaf_value, with_defaults,
};
#[cfg(feature = "restconf")]
pub(crate) use resource::{Conditions, PatchEdit, Revision};
pub(crate) use state_lock::StateLock;
#[cfg(any(feature = "gnmi", feature = "restconf"))]
pub(crate) use transaction::Modification;
pub(crate) use waker::Waker;
pub(crate) use watch::{Selections, Watch};
use weak_list::WeakList;

use crate::auth::{Role, Users};
use crate::budget::{Budget, Reservation};
use crate::store::commits::Commits;
use crate::store::{self, ConfigStore, Table};
use crate::time::Timestamp;
use crate::vitals::PanicMonitor;
use crate::yang::model::{
    ietf_factory_default, ietf_netconf_acm, ietf_netconf_notifications, ietf_nmda_compare, ietf_origin,
    ippmd_commits,
};
use crate::yang::{
    Builder, Error, ImplementedModule, Kind, Node, Schema, Tag, Validated, changed_units, cost,
};

/// The modules that the datastores themselves implement.
pub(crate) const MODULES: &[ImplementedModule] = &[
    ImplementedModule::new("ietf-datastores", &[]),
    ietf_factory_default::MODULE,
    ietf_origin::MODULE,
    ImplementedModule::new("ietf-yang-library", &[]),
    ietf_netconf_acm::MODULE,
    ietf_netconf_notifications::MODULE,
    ippmd_commits::MODULE,
];

pub(crate) struct Datastore {
    pub schema: Arc<Schema>,
    pub notifier: Notifier,
    pub budget: Budget,
    pub library: Library,
    pub panic_monitor: PanicMonitor,
    users: Arc<Users>,
    denials: Arc<Denials>,
    factory_default: factory::FactoryDefault,
    /// Empty before the start and after the stop, since some of them hold the datastore.
    components: Mutex<Arc<[Arc<dyn Component>]>>,
    writer: Mutex<Writer>,
    view: Mutex<Arc<View>>,
    watchers: Mutex<WeakList<inbox::Inbox>>,
    wakers: waker::Wakers,
    notifiable: OnceLock<Notifiable>,
}

/// What only the one who is changing something needs.
struct Writer {
    persistence: Persistence,
    running: Validated,
    unconfirmed: Option<confirmed::Pending>,
}

/// The configuration datastores at one moment.
#[derive(Clone)]
struct View {
    running: Node,
    /// `None` while it has no changes of its own, and so follows running.
    candidate: Option<Node>,
    /// `None` if there is no such datastore.
    startup: Option<Node>,
    policy: Arc<Policy>,
    locks: [Option<Lock>; 3],
    partial_locks: PartialLocks,
    /// The session whose commit awaits confirmation, or did last.
    confirming: Option<u32>,
    commits: Commits,
    /// While commits await confirmation, the id of the last one before them.
    confirmed_id: Option<u32>,
    /// When it was put up.
    time: Timestamp,
    #[cfg(feature = "restconf")]
    revision: Revision,
}

/// A datastore that can be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Store {
    Running,
    Candidate,
    Startup,
}

impl Datastore {
    /// Reads what is stored. Nothing runs until [`Self::start`].
    pub fn open(
        store: ConfigStore,
        has_startup: bool,
        schema: Arc<Schema>,
        notifier: Notifier,
        users: Arc<Users>,
        budget: Budget,
    ) -> Result<Self, store::Error> {
        let mut persistence = Persistence::new(store);
        let running = Validated::from_stored(persistence.load(&schema, Table::Running)?);
        let view = View {
            running: running.tree.clone(),
            candidate: None,
            startup: has_startup.then(|| persistence.load(&schema, Table::Startup)).transpose()?,
            policy: Arc::new(Policy::read(&schema, &running.tree, persistence.lacks_access_rules(), None)),
            locks: Default::default(),
            partial_locks: PartialLocks::default(),
            confirming: None,
            commits: persistence.store.commits().clone(),
            confirmed_id: None,
            time: Timestamp::now(),
            #[cfg(feature = "restconf")]
            revision: Revision::new(),
        };
        Ok(Self {
            library: Library::new(&schema, has_startup),
            schema,
            notifier,
            budget,
            panic_monitor: PanicMonitor::default(),
            users,
            denials: Arc::default(),
            factory_default: Default::default(),
            components: Mutex::default(),
            writer: Mutex::new(Writer { persistence, running, unconfirmed: None }),
            view: Mutex::new(Arc::new(view)),
            watchers: Mutex::default(),
            wakers: waker::Wakers::default(),
            notifiable: OnceLock::new(),
        })
    }

    /// Has the components run the stored configuration.
    pub fn start(&self, components: Vec<Arc<dyn Component>>) {
        let writer = self.writer.lock();
        *self.components.lock() = components.into();
        self.force(&Node::empty(&self.schema.root), &writer.running.tree);
        persist::validate(writer.running.clone(), self.schema.clone());
    }

    /// Has the components end the operations that take long. It does not block.
    pub fn interrupt(&self) {
        self.components().iter().for_each(|component| component.interrupt());
    }

    /// Stops the components, the last one first. A commit that awaits confirmation is undone by the next start.
    pub fn stop(&self) {
        let mut writer = self.writer.lock();
        writer.unconfirmed = None;
        let components = std::mem::take(&mut *self.components.lock());
        components.iter().rev().for_each(|component| component.stop());
        self.notifier.flush();
        components.iter().for_each(|component| component.stopped());
    }

    /// Returns once the components' threads have shown that they are not stuck.
    pub fn heartbeat(&self) {
        self.components().iter().for_each(|component| component.heartbeat());
    }

    /// The configuration datastores that there are.
    pub fn stores(&self) -> &'static [Store] {
        let all = &[Store::Running, Store::Candidate, Store::Startup];
        if self.view().startup.is_some() { all } else { &all[..2] }
    }

    /// What the client may do, as of now.
    pub fn access(&self, client: &Client) -> Access {
        self.access_in(&self.view(), client)
    }

    /// False once the user who logged in has been removed.
    pub fn has_user(&self, client: &Client) -> bool {
        client.is_owner || self.users.role(&client.user, client.account).is_some()
    }

    /// Checks the right to the NETCONF operation that a request stands for (RFC 8341, Section 3.2.3).
    pub fn check_as(&self, client: &Client, module: &str, operation: &str) -> Result<(), Error> {
        let operation = self.schema.root.child(&format!("{module}:{operation}"));
        self.access(client).check_execute(operation.map(crate::yang::Step::any).as_slice())
    }

    /// For a thread that serves subscriptions.
    pub fn waker(&self) -> Waker {
        self.wakers.add()
    }

    /// Has every such thread look whether its user is still there.
    pub fn wake_subscribers(&self) {
        self.wakers.wake_all();
    }

    /// Which nodes of the operational datastore have on-change. It is not to be asked before the start.
    pub fn notifiable(&self) -> &Notifiable {
        self.notifiable.get_or_init(|| {
            let components = self.components();
            Notifiable::new(&self.schema, components.iter().flat_map(|it| it.notifiable().iter().copied()))
        })
    }

    /// Tells the components that a manager has logged in or made a request.
    pub fn note_contact(&self) {
        self.components().iter().for_each(|component| component.contact());
    }

    /// What the components offer to a monitoring system.
    pub fn metrics(&self) -> Vec<MetricFamily> {
        self.components().iter().flat_map(|component| component.metrics()).collect()
    }

    /// Runs the RPC or action in `call`, a tree from [`Schema::read_event`], and returns its output.
    ///
    /// `memory` is the request's, and is held until the output has been sent.
    pub fn invoke(
        self: &Arc<Self>,
        client: &Client,
        call: &Node,
        memory: &Reservation,
    ) -> Result<Node, Error> {
        let found = call.event().filter(|(_, node)| node.schema.kind == Kind::Operation);
        let Some(((path, input), output)) =
            found.and_then(|found| Some((found.clone(), found.1.schema.output.as_ref()?)))
        else {
            return Err(Error::new(Tag::MissingElement, "no operation or action is named"));
        };
        let view = self.view();
        let access = self.access(client);
        access.check_execute(&path)?;
        if path.len() > 1 && self.root(&view, Source::Operational).find(&path[..path.len() - 1]).is_none() {
            return Err(Error::new(
                Tag::DataMissing,
                "the node that the action is invoked on does not exist",
            )
            .at(path));
        }
        self.schema.validate_call(call, &view.running)?;
        let mut output = Builder::new(output);
        let call = Call { path: &path, input, user: &client.user, access: &access, memory };
        let outcome = self
            .invoke_own(client, &call, &mut output)
            .or_else(|| self.components().iter().find_map(|component| component.invoke(&call, &mut output)));
        let unsupported = || {
            Error::new(
                Tag::OperationNotSupported,
                format!("nothing in this agent implements \"{}\"", input.schema.name),
            )
        };
        outcome.unwrap_or_else(|| Err(unsupported())).map_err(|error| access.redact(error))?;
        Ok(output.finish())
    }

    /// Runs an operation on the datastores themselves. `None` for any other.
    fn invoke_own(
        self: &Arc<Self>,
        client: &Client,
        call: &Call<'_>,
        output: &mut Builder,
    ) -> Option<Result<(), Error>> {
        let Call { path, input: node, .. } = *call;
        Some(if let Some(input) = ietf_nmda_compare::compare::called(path, node) {
            self.compare(input, call, output)
        } else if let Some(input) = ippmd_commits::get_commit_difference::called(path, node) {
            self.get_commit_difference(client, input, call, output)
        } else if let Some(input) = ippmd_commits::rollback::called(path, node) {
            self.rollback(client, input, call, output)
        } else if let Some(input) = ippmd_commits::load::called(path, node) {
            self.load(client, input, call, output)
        } else if ietf_factory_default::factory_reset::called(path, node).is_some() {
            self.factory_reset(client)
        } else {
            self.confirm(client, ippmd_commits::confirm::called(path, node)?.persist_id())
        })
    }

    fn access_in(&self, view: &View, client: &Client) -> Access {
        let role = if client.is_owner || client.is_receiver {
            Some(Role { administrator: client.is_owner, groups: Vec::new() })
        } else {
            self.users.role(&client.user, client.account)
        };
        Access::new(view, client, role, &self.denials, self.components())
    }

    fn components(&self) -> Arc<[Arc<dyn Component>]> {
        self.components.lock().clone()
    }

    fn view(&self) -> Arc<View> {
        self.view.lock().clone()
    }

    /// Puts up a changed view. Holding the writer is what keeps two changes from crossing.
    fn update_view(&self, _: &Writer, change: impl FnOnce(&mut View)) {
        let mut view = View::clone(&self.view());
        change(&mut view);
        view.time = Timestamp::now();
        let view = Arc::new(view);
        let mut watchers = self.watchers.lock();
        let old = std::mem::replace(&mut *self.view.lock(), view.clone());
        let superseded_bytes = LazyCell::new(|| old.bytes_superseded_by(&view));
        for inbox in watchers.members() {
            inbox.deliver(&view, || *superseded_bytes);
        }
    }
}

impl View {
    fn tree(&self, store: Store) -> &Node {
        let own = match store {
            Store::Running => &None,
            Store::Candidate => &self.candidate,
            Store::Startup => &self.startup,
        };
        own.as_ref().unwrap_or(&self.running)
    }

    /// What this view keeps alive, and `next` does not.
    fn bytes_superseded_by(&self, next: &Self) -> usize {
        let stores = [Store::Running, Store::Candidate, Store::Startup];
        let units = stores.into_iter().flat_map(|store| changed_units(self.tree(store), next.tree(store)));
        units.filter_map(|unit| unit.before).map(|node| cost::of_tree(&node)).sum()
    }
}

impl Store {
    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Candidate => "candidate",
            Self::Startup => "startup",
        }
    }
}
