//! The agent's alarm list: `ietf-alarms` (RFC 8632).
//!
//! Whoever notices a fault says so with [`Alarms::update`]. History, shelving, operator states, the store,
//! the log and notifications all follow from that here.
//!
//! Changes take turns. Each is stored, then shown to readers, then announced, so that a crash takes back
//! nothing that anybody has seen; a slow disk is not waited for. A reader takes the table that was shown last,
//! and waits for none of it.

mod actions;
mod alarm;
mod config;
mod control;
mod events;
mod filter;
mod inventory;
mod limits;
mod list;
mod listener;
mod matching;
mod persistence;
mod state;
mod storage;
mod table;
#[cfg(test)]
mod tests;
mod types;
mod values;

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use tracing::error;

use control::Control;
pub(crate) use inventory::Declaration;
use inventory::Inventory;
use list::{AlarmList, Capacity, Maintenance};
use listener::Listener;
#[cfg(feature = "lmap")]
pub(crate) use listener::Status;
#[cfg(feature = "lmap")]
pub(crate) use matching::parse_pattern;
pub(crate) use state::NOTIFIABLE;
use storage::Storage;
use table::{ListKind, Table};
pub(crate) use types::{AGENT, AlarmKey, AlarmType, Severity, Update};

use crate::datastore::{Call, Change, Component, Notifier, Plan};
use crate::store::{self, Borrower};
use crate::time::{MICROSECOND, Timestamp};
use crate::yang::model::{ietf_alarms, ippmd_alarms, ippmd_alarms_deviations};
use crate::yang::{self, Builder, Error, ImplementedModule, Node, Schema, Step};

pub(crate) const MODULES: &[ImplementedModule] =
    &[ietf_alarms::MODULE, ippmd_alarms::MODULE, ippmd_alarms_deviations::MODULE];

/// Refuses what a commit of `configuration` would.
pub(crate) fn check(configuration: &Node) -> Result<(), Error> {
    let (_, faults) = config::read(configuration);
    faults.into_iter().next().map_or(Ok(()), Err)
}

pub(crate) struct Alarms {
    schema: Arc<Schema>,
    notifier: Notifier,
    inventory: Arc<Inventory>,
    /// Held all through a change, so that notifications go out in the order of the changes.
    writer: Mutex<Writer>,
    /// Held only to copy or replace the pointer.
    shown: Mutex<Arc<Table>>,
}

/// What only the one who is changing something needs.
struct Writer {
    list: AlarmList,
    storage: Arc<Storage>,
    phase: Phase,
    listener: Option<Listener>,
}

enum Phase {
    /// The stored configuration may yet be followed by the initial one, so the control waits here.
    Starting(Option<Control>),
    Running,
    Stopped,
}

impl Alarms {
    /// A store that cannot be opened or written is no error: it is logged, alarms go on in memory, and it is
    /// tried again.
    pub fn open(state_dir: &Path, schema: Arc<Schema>, notifier: Notifier) -> Arc<Self> {
        let (storage, table) = Storage::open(state_dir);
        let storage = Arc::new(storage);
        let list = AlarmList::new(table.clone(), Capacity::default());
        Arc::new(Self {
            schema,
            notifier,
            inventory: Arc::new(Inventory::new()),
            writer: Mutex::new(Writer { list, storage, phase: Phase::Starting(None), listener: None }),
            shown: Mutex::new(Arc::new(table)),
        })
    }

    /// Applies `updates` in one transaction. Raising what stands with the same severity and text does
    /// nothing, nor does clearing what does not stand.
    ///
    /// This waits briefly for the disk. Notifications wait until [`Component::ready`], when the shelves are known.
    pub fn update(&self, updates: Vec<Update>) {
        let mut writer = self.writer.lock();
        // A manager hears of a type before it hears of an alarm of that type (RFC 8632, Section 3.2).
        if matches!(writer.phase, Phase::Running) && self.inventory.take_change() {
            events::notify_inventory_changed(&self.notifier);
        }
        writer.list.update(updates, now());
        self.commit(&mut writer);
    }

    /// Has `maintenance` asked about each new alarm, and about all at [`Self::follow_maintenance`].
    pub fn set_maintenance(&self, maintenance: Maintenance) {
        self.writer.lock().list.maintenance = Some(maintenance);
    }

    pub fn follow_maintenance(&self) {
        self.change(AlarmList::reconsider_all);
    }

    /// Has `listener` told of each later change of status or shelf, whatever `notify-status-changes` says.
    #[cfg(feature = "lmap")]
    pub fn set_listener(&self, listener: Option<Listener>) {
        self.writer.lock().listener = listener;
    }

    /// Tells the listener how every alarm is now, in its turn among the changes.
    #[cfg(feature = "lmap")]
    pub fn replay(&self) {
        let writer = self.writer.lock();
        if let Some(listener) = &writer.listener {
            listener(writer.list.table().iter().map(|(key, alarm)| Status::of(key, alarm)).collect());
        }
    }

    /// Every alarm that is not cleared, shelved or not.
    pub fn raised(&self) -> Vec<AlarmKey> {
        let table = self.table();
        table.iter().filter(|(_, alarm)| !alarm.is_cleared()).map(|(key, _)| AlarmKey::clone(key)).collect()
    }

    pub fn is_raised(&self, key: &AlarmKey) -> bool {
        self.table().get(key).is_some_and(|alarm| !alarm.is_cleared())
    }

    /// Keeps the type in the inventory while any such declaration lives. This is cheap and does no I/O: the
    /// next [`Self::update`] announces whatever has changed.
    pub fn declare(self: &Arc<Self>, alarm_type: AlarmType, qualifier: &str) -> Declaration {
        self.inventory.declare(alarm_type, qualifier)
    }

    fn table(&self) -> Arc<Table> {
        self.shown.lock().clone()
    }

    fn change<T>(&self, change: impl FnOnce(&mut AlarmList, Timestamp) -> T) -> T {
        let mut writer = self.writer.lock();
        let outcome = change(&mut writer.list, now());
        self.commit(&mut writer);
        outcome
    }

    fn configure(&self, control: Control) {
        let mut writer = self.writer.lock();
        if let Phase::Starting(waiting) = &mut writer.phase {
            *waiting = Some(control);
        } else {
            writer.list.configure(control, now());
            self.commit(&mut writer);
        }
    }

    /// Stores, shows and announces what has been done to the list.
    fn commit(&self, Writer { list, storage, listener, .. }: &mut Writer) {
        storage.save(list, now());
        let table = Arc::new(list.table().clone());
        // The old table may be large, and is dropped only after the lock.
        let old = std::mem::replace(&mut *self.shown.lock(), table.clone());
        state::announce(self.notifier.state_changes(), old, table);
        let events = list.take_events();
        for event in &events {
            events::report(&self.notifier, event);
        }
        if let Some(listener) = listener.as_ref().filter(|_| !events.is_empty()) {
            listener(events.iter().filter_map(|event| listener::status_after(event, list.table())).collect());
        }
    }
}

impl Component for Alarms {
    fn prepare(&self, change: &Change) -> Result<Box<dyn Plan + '_>, Error> {
        if !change.forced && config::control_of(&change.before) == config::control_of(&change.after) {
            return Ok(Box::new(|| ()));
        }
        let (control, faults) = config::read(&change.after);
        for fault in faults {
            if !change.forced {
                return Err(fault);
            }
            error!(cause = ?fault.to_string(), "a shelf cannot be used, and shelves nothing");
        }
        Ok(Box::new(move || self.configure(control)))
    }

    fn state(&self, root: &mut Builder) {
        state::write(root, &self.table(), &self.inventory, &self.schema);
    }

    fn notifiable(&self) -> &'static [&'static [&'static str]] {
        state::NOTIFIABLE
    }

    fn invoke(&self, call: &Call<'_>, output: &mut Builder) -> Option<Result<(), Error>> {
        self.run_action(call, output)
    }

    /// An alarm's text repeats its resource's addresses and figures, so it is only as readable as that.
    fn source_of(&self, path: &[Step]) -> Option<yang::Path> {
        let key = state::alarm_at(path)?;
        yang::Path::parse(&self.schema, &key.resource, None).ok()
    }

    fn lend_files(&self, borrower: Borrower<'_>) -> Result<(), store::Error> {
        let storage = self.writer.lock().storage.clone();
        storage.lend(borrower)
    }

    /// An alarm of the agent itself that stands is still true, and stays.
    fn erase(&self) -> Result<(), store::Error> {
        let cleared = filter::PurgeFilter { is_cleared: Some(true), ..Default::default() };
        for kind in [ListKind::AlarmList, ListKind::ShelvedAlarms] {
            self.change(|list, now| list.purge(kind, &cleared, now));
        }
        Ok(())
    }

    fn ready(&self) {
        let mut writer = self.writer.lock();
        // What was declared until now is the inventory that the agent starts with.
        self.inventory.take_change();
        if let Phase::Starting(waiting) = std::mem::replace(&mut writer.phase, Phase::Running) {
            let control = waiting.unwrap_or_else(|| config::read(&Node::empty(&self.schema.root)).0);
            writer.list.configure(control, now());
            self.commit(&mut writer);
        }
    }

    fn stop(&self) {
        let mut writer = self.writer.lock();
        let Writer { list, storage, phase, .. } = &mut *writer;
        *phase = Phase::Stopped;
        storage.flush(list, now());
    }
}

/// In whole microseconds, as the times of notifications are.
fn now() -> Timestamp {
    Timestamp(Timestamp::now().0 / MICROSECOND * MICROSECOND)
}
