//! The agent's alarm list (RFC 8632).

#![allow(dead_code, unused_imports)]

mod types;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use types::{AlarmKey, AlarmType, Severity, Update};

use crate::datastore::{Component, Notifier};
use crate::yang::{Builder, Error, Implement, Node, Schema};

pub(crate) const MODULES: &[Implement] = &[
    Implement::new("ietf-alarms", &["operator-actions", "alarm-shelving", "alarm-history", "alarm-summary"]),
    Implement::new("ippmd-alarms", &[]),
    Implement::new("ippmd-alarms-deviations", &[]),
];

/// Refuses what a commit of `configuration` would.
pub(crate) fn check(_configuration: &Node) -> Result<(), Error> {
    Ok(())
}

pub(crate) struct Alarms {
    raised: Mutex<BTreeSet<AlarmKey>>,
}

/// Keeps a type of alarm in the inventory.
pub(crate) struct Declaration(());

impl Alarms {
    pub fn open(_state_dir: &Path, _schema: Arc<Schema>, _notifier: Notifier) -> Arc<Self> {
        Arc::new(Self { raised: Mutex::default() })
    }

    pub fn update(&self, updates: Vec<Update>) {
        let mut raised = self.raised.lock();
        for update in updates {
            match update {
                Update::Raise { key, .. } => raised.insert(key),
                Update::Clear { key, .. } => raised.remove(&key),
            };
        }
    }

    /// Every alarm that is not cleared, shelved or not.
    pub fn raised(&self) -> Vec<AlarmKey> {
        self.raised.lock().iter().cloned().collect()
    }

    pub fn declare(self: &Arc<Self>, _alarm_type: AlarmType, _qualifier: &str) -> Declaration {
        Declaration(())
    }
}

impl Component for Alarms {
    fn state(&self, _root: &mut Builder) {}
}
