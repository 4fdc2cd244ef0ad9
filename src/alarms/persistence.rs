//! Keeps the store equal to the table in memory, and catches up after a time in which it could not.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tracing::{error, info, warn};

use super::alarm::{Alarm, OperatorChange, StatusChange};
use super::table::Table;
use super::{AlarmKey, AlarmType};
use crate::store::alarms::{AlarmStore, StoredAlarm, Write};
use crate::store::{Borrower, Error};

/// Each attempt reads the whole file, so they are spaced.
pub(super) const RETRY: Duration = Duration::from_secs(30);

pub(super) struct Persistence {
    folder: PathBuf,
    /// `None` until there is something to store, and after a failure.
    store: Option<AlarmStore>,
    /// What the file holds.
    stored: Table,
    /// Whether there is a file that has alarms from before the start, and has yet to be read.
    is_unread: bool,
    failed_at: Option<Instant>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Change {
    Status(StatusChange),
    Operator(OperatorChange),
}

impl Persistence {
    /// Also returns what is stored, which is nothing if the file cannot be read.
    pub fn open(folder: &Path, moment: Instant) -> (Self, Table) {
        let mut persistence = Self {
            folder: folder.to_owned(),
            store: None,
            stored: Table::default(),
            is_unread: AlarmStore::exists(folder),
            failed_at: None,
        };
        if persistence.is_unread {
            match persistence.connect() {
                Ok(store) => (persistence.store, persistence.is_unread) = (Some(store), false),
                Err(cause) => persistence.fail(&cause, moment),
            }
        }
        let table = persistence.stored.clone();
        (persistence, table)
    }

    pub fn is_failing(&self) -> bool {
        self.failed_at.is_some()
    }

    pub fn lend(&self, borrower: Borrower<'_>) -> Result<(), Error> {
        match &self.store {
            Some(store) => borrower(store.lend()),
            None if AlarmStore::exists(&self.folder) => borrower(AlarmStore::open(&self.folder)?.lend()),
            None => Ok(()),
        }
    }

    /// Writes what has changed in one transaction, unless the last failure is too recent.
    ///
    /// If a file from before the start has become readable, it returns that instead, for `table` to take in.
    pub fn save(&mut self, table: &Table, moment: Instant) -> Option<Table> {
        let is_due =
            self.store.is_some() || self.failed_at.is_none_or(|failed_at| moment >= failed_at + RETRY);
        is_due.then(|| self.flush(table, moment))?
    }

    /// The same, however recent the last failure is.
    pub fn flush(&mut self, table: &Table, moment: Instant) -> Option<Table> {
        match self.write(table) {
            Err(cause) => self.fail(&cause, moment),
            Ok(Some(recovered)) => return Some(recovered),
            Ok(None) => {
                if self.failed_at.take().is_some() {
                    info!("alarms are being stored again");
                }
            }
        }
        None
    }

    fn write(&mut self, table: &Table) -> Result<Option<Table>, Error> {
        let mut store = match self.store.take() {
            Some(store) => store,
            None if table.len() == 0 && !AlarmStore::exists(&self.folder) => return Ok(None),
            // The file may be another by now, so it is read again.
            None => self.connect()?,
        };
        if std::mem::take(&mut self.is_unread) {
            self.store = Some(store);
            return Ok(Some(self.stored.clone()));
        }
        let alarms = self.stored.differences(table).map(|(key, old, new)| encode(key, old, new));
        store.write(alarms.chain([Write::List { record: to_json(&table.last_changed) }]))?;
        self.stored = table.clone();
        self.store = Some(store);
        Ok(None)
    }

    fn connect(&mut self) -> Result<AlarmStore, Error> {
        let store = AlarmStore::open(&self.folder)?;
        let mut table = Table::default();
        table.last_changed = serde_json::from_str(&store.list()?).unwrap_or_default();
        store.for_each(|stored| match decode(&stored) {
            Some((key, alarm)) => table.insert(Arc::new(key), alarm),
            None => warn!(key = ?stored.key, "a stored alarm cannot be read, and is left out"),
        })?;
        self.stored = table;
        Ok(store)
    }

    fn fail(&mut self, cause: &Error, moment: Instant) {
        if self.failed_at.replace(moment).is_none() {
            error!("alarms are not being stored, and would not survive a restart: {cause}");
        }
    }
}

fn encode(key: &AlarmKey, old: Option<&Alarm>, new: Option<&Alarm>) -> Write {
    let key = to_json(&(&key.resource, key.alarm_type, &key.qualifier));
    let Some(new) = new else { return Write::Remove { key } };
    let (old_status, old_operator) =
        old.map_or((&[][..], &[][..]), |old| (&old.status_changes, &old.operator_changes));
    let status_time = |change: &StatusChange| change.time.0;
    let operator_time = |change: &OperatorChange| change.time.0;
    let removed = missing(old_status, &new.status_changes, status_time)
        .map(status_time)
        .chain(missing(old_operator, &new.operator_changes, operator_time).map(operator_time));
    let added_status = missing(&new.status_changes, old_status, status_time)
        .map(|change| (change.time.0, to_json(&Change::Status(change.clone()))));
    let added_operator = missing(&new.operator_changes, old_operator, operator_time)
        .map(|change| (change.time.0, to_json(&Change::Operator(change.clone()))));
    Write::Alarm {
        key,
        record: to_json(new),
        removed: removed.collect(),
        added: added_status.chain(added_operator).collect(),
    }
}

fn decode(stored: &StoredAlarm) -> Option<(AlarmKey, Alarm)> {
    let (resource, alarm_type, qualifier): (String, AlarmType, String) =
        serde_json::from_str(&stored.key).ok()?;
    let mut alarm: Alarm = serde_json::from_str(&stored.record).ok()?;
    for change in &stored.changes {
        match serde_json::from_str(change).ok()? {
            Change::Status(change) => alarm.status_changes.push(Arc::new(change)),
            Change::Operator(change) => alarm.operator_changes.push(Arc::new(change)),
        }
    }
    (!alarm.status_changes.is_empty()).then_some((AlarmKey { resource, alarm_type, qualifier }, alarm))
}

/// Those of `changes` that `others` lacks. Both are in the order of `time`.
fn missing<'a, T: Eq>(
    changes: &'a [Arc<T>],
    others: &'a [Arc<T>],
    time: fn(&T) -> i64,
) -> impl Iterator<Item = &'a T> {
    let is_missing = move |change: &&Arc<T>| {
        !others
            .binary_search_by_key(&time(change), |other| time(other))
            .is_ok_and(|at| others[at] == **change)
    };
    changes.iter().filter(is_missing).map(|change| &**change)
}

fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("these types have no maps, and serialise without fail")
}
