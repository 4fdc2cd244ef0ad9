//! The datagrams that a full receive buffer has dropped, until a session claims each as one of its missing replies.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::time::Monotonic;

/// Overflows that are remembered apart. Beyond that, the oldest are merged.
const MAX_OVERFLOWS: usize = 256;

/// When drops were noticed, and how many of them nobody has claimed. All clones are on one thread, so none ever waits.
#[derive(Clone, Default)]
pub(super) struct Overflows(Arc<Mutex<VecDeque<(Monotonic, u32)>>>);

impl Overflows {
    pub fn add(&self, now: Monotonic, drops: u32) {
        let mut overflows = self.0.lock();
        let merged = if overflows.len() == MAX_OVERFLOWS { overflows.pop_front() } else { None };
        overflows.push_back((now, drops));
        if let (Some((_, older)), Some((_, count))) = (merged, overflows.front_mut()) {
            *count = count.saturating_add(older);
        }
    }

    /// Takes a drop that was noticed at `since` or later, if there is one.
    pub fn claim(&self, since: Monotonic) -> bool {
        let mut overflows = self.0.lock();
        let index = overflows.partition_point(|&(noticed, _)| noticed < since);
        let Some((_, count)) = overflows.get_mut(index) else { return false };
        *count -= 1;
        if *count == 0 {
            overflows.remove(index);
        }
        true
    }
}
