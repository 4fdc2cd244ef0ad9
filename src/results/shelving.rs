//! Shelves the alarms of the tests that are in a maintenance window.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::maintenance::Window;
use super::test_table::Tests;
use crate::time::{DAY, Nanos, Timestamp};
use crate::yang::Schema;

pub(super) struct Shelving {
    tests: Arc<Tests>,
    schema: Arc<Schema>,
    open: Mutex<OpenWindows>,
}

#[derive(Default)]
struct OpenWindows {
    windows: Vec<Arc<Window>>,
    /// In this time none opens or closes. Absent if there are no windows at all.
    valid: Option<Range<Timestamp>>,
}

impl Shelving {
    pub fn new(tests: Arc<Tests>, schema: Arc<Schema>) -> Self {
        Self { tests, schema, open: Mutex::default() }
    }

    /// The shelf for the alarms of `resource`.
    pub fn shelf(&self, resource: &str) -> Option<String> {
        let windows = Some(self.open.lock().windows.clone()).filter(|open| !open.is_empty())?;
        let test = self.tests.by_resource(&self.schema, resource)?;
        let labels = &test.definition().labels;
        let window =
            windows.iter().find(|window| window.selection.takes(test.protocol(), &test.id, labels))?;
        Some(window.name.clone())
    }

    pub fn has_open_window(&self) -> bool {
        !self.open.lock().windows.is_empty()
    }

    /// How long from `now` a window may open or close.
    pub fn time_to_edge(&self, now: Timestamp) -> Option<Nanos> {
        let valid = self.open.lock().valid.clone()?;
        Some(if valid.contains(&now) { valid.end - now } else { 0 })
    }

    /// Finds the windows that are open `now`, and says whether they are others than before.
    pub fn follow(&self, now: Timestamp) -> bool {
        let mut open = self.open.lock();
        let reporting = self.tests.reporting();
        let (mut windows, mut edge) = (Vec::new(), now + DAY);
        for window in &reporting.windows {
            match window.occurrences(now..edge).next() {
                Some(next) if next.start > now => edge = next.start,
                Some(present) => {
                    edge = edge.min(present.end);
                    windows.push(window.clone());
                }
                None => {}
            }
        }
        let is_same = windows.iter().map(Arc::as_ptr).eq(open.windows.iter().map(Arc::as_ptr));
        *open = OpenWindows { windows, valid: (!reporting.windows.is_empty()).then_some(now..edge) };
        !is_same
    }
}
