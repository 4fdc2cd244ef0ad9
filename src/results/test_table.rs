//! The tests that there are, and what the configuration says of them all.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::history::Policy;
use super::kind::Kind;
use super::maintenance::Reporting;
use super::state;
use super::test::Test;
use crate::yang::model::ippmd_results::tests::test;
use crate::yang::{Key, Path, Schema};

/// Writes what another module adds to a test's entry in `/tests`.
pub(crate) type Details = Box<dyn Fn(&Arc<Test>, &mut test::Writer) + Send + Sync>;

#[derive(Default)]
pub(super) struct Tests {
    /// By their keys in `/tests`.
    by_key: Mutex<BTreeMap<Key, Arc<Test>>>,
    /// Those whose deletion may yet be undone, and whose intervals are still rolled up.
    removed: Mutex<BTreeMap<Key, Arc<Test>>>,
    /// Every kind that has had a test, by the prefix of its series' names.
    kinds: Mutex<BTreeMap<&'static str, &'static dyn Kind>>,
    reporting: Mutex<Arc<Reporting>>,
    /// Those of `by_key` that trace themselves.
    pub self_traced: Mutex<BTreeMap<Key, Arc<Test>>>,
    pub details: RwLock<Vec<Details>>,
}

impl Tests {
    pub fn key(protocol: &str, id: &str) -> Key {
        Key::new(protocol).and(id)
    }

    pub fn insert(&self, kind: &'static dyn Kind, test: Arc<Test>) {
        self.kinds.lock().insert(kind.storage().prefix, kind);
        self.follow_definition(&test);
        self.by_key.lock().insert(Self::key(test.protocol(), &test.id), test);
    }

    pub fn follow_definition(&self, test: &Arc<Test>) {
        let key = Self::key(test.protocol(), &test.id);
        match test.definition().self_trace {
            Some(_) => self.self_traced.lock().insert(key, test.clone()),
            None => self.self_traced.lock().remove(&key),
        };
    }

    pub fn remove(&self, test: &Arc<Test>) {
        let key = Self::key(test.protocol(), &test.id);
        self.removed.lock().insert(key.clone(), test.clone());
        self.self_traced.lock().remove(&key);
        self.by_key.lock().remove(&key);
    }

    pub fn forget_removed(&self) {
        self.removed.lock().clear();
    }

    pub fn keys(&self) -> Vec<Key> {
        self.by_key.lock().keys().cloned().collect()
    }

    pub fn get(&self, key: &Key) -> Option<Arc<Test>> {
        self.by_key.lock().get(key).cloned()
    }

    /// Whoever may not read this does not see the test. That holds for one that has been deleted, too.
    pub fn results_path(&self, schema: &Schema, key: &Key) -> Option<Path> {
        let mut values = key.values();
        let (protocol, id) = values.next().zip(values.next())?;
        let kind = *self.kinds.lock().values().find(|kind| kind.protocol() == protocol)?;
        Path::to_entry(schema, kind.model().results, &[id])
    }

    /// The test that an alarm with this resource is about.
    pub fn by_resource(&self, schema: &Schema, resource: &str) -> Option<Arc<Test>> {
        let key = match Path::parse(schema, resource, None) {
            Ok(path) => state::test_key(&path)?,
            Err(_) => resource.split_once(" test ").map(|(protocol, id)| Self::key(protocol, id))?,
        };
        self.get(&key)
    }

    /// In the order of `/tests`, from the one that follows `key`.
    pub fn after(&self, key: Option<Key>) -> Vec<Arc<Test>> {
        let start = key.map_or(Bound::Unbounded, Bound::Excluded);
        self.by_key.lock().range((start, Bound::Unbounded)).map(|(_, test)| test.clone()).collect()
    }

    pub fn reporting(&self) -> Arc<Reporting> {
        self.reporting.lock().clone()
    }

    pub fn set_reporting(&self, reporting: Reporting) {
        *self.reporting.lock() = Arc::new(reporting);
    }

    /// A series that is no test's has no objectives and no windows.
    pub fn policy(&self, series: &str) -> Policy {
        let key = series
            .split_once('/')
            .and_then(|(prefix, id)| Some(Self::key(self.kinds.lock().get(prefix)?.protocol(), id)));
        let reporting = self.reporting();
        match key.and_then(|key| self.get(&key).or_else(|| self.removed.lock().get(&key).cloned())) {
            Some(test) => reporting.policy(&test),
            None => Policy { zone: reporting.zone.clone(), ..Policy::default() },
        }
    }
}

impl Reporting {
    pub fn policy(&self, test: &Test) -> Policy {
        let definition = test.definition();
        let covering = self
            .windows
            .iter()
            .filter(|it| it.selection.takes(test.protocol(), &test.id, &definition.labels));
        Policy { windows: covering.cloned().collect(), zone: self.zone.clone(), definition }
    }
}
