//! The commits and changes of state that an on-change subscription has yet to look at.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::changes::Announced;
use super::{View, Waker};
use crate::budget::{Budget, Purpose, Reservation};
use crate::yang::Requirement;

/// Commits that a subscriber may be behind by. Beyond that, later ones are seen as one.
const MAX_VIEWS: usize = 64;
/// What the changes of state that it is behind by may keep alive. Beyond that, it loses all of them.
const MAX_CHANGES_BYTES: usize = 32 << 20;
/// The budget is drawn on in steps of this size, after the first. So a subscriber that keeps up does not depend on
/// those that do not.
const STEP_BYTES: usize = 256 << 10;
/// The room for changes that an empty inbox keeps.
const IDLE_CAPACITY: usize = 256;

pub(super) struct Inbox {
    backlog: Mutex<Backlog>,
    waker: Waker,
}

struct Backlog {
    views: VecDeque<Arc<View>>,
    /// For the old configurations that they keep alive.
    views_memory: Reservation,
    changes: VecDeque<Announced>,
    changes_bytes: usize,
    changes_memory: Reservation,
    requirement: Requirement,
    losses: Losses,
}

/// What was left out since the subscriber last asked.
#[derive(Clone, Copy, Default)]
pub(super) struct Losses {
    /// The views that follow make up for these.
    pub views: bool,
    pub changes: bool,
}

impl Inbox {
    pub fn new(budget: &Budget, requirement: Requirement, waker: Waker) -> Self {
        let backlog = Backlog {
            views: VecDeque::new(),
            views_memory: budget.reservation(Purpose::Subscription),
            changes: VecDeque::new(),
            changes_bytes: 0,
            changes_memory: budget.reservation(Purpose::Subscription),
            requirement,
            losses: Losses::default(),
        };
        Self { backlog: Mutex::new(backlog), waker }
    }

    pub fn set_requirement(&self, requirement: Requirement) {
        self.backlog.lock().requirement = requirement;
    }

    /// `superseded_bytes` gives what the view before this one keeps alive by itself.
    pub fn deliver(&self, view: &Arc<View>, superseded_bytes: impl FnOnce() -> usize) {
        let Backlog { views, views_memory, losses, .. } = &mut *self.backlog.lock();
        if views.len() == MAX_VIEWS || views.len() > 1 && views_memory.add(superseded_bytes()).is_err() {
            views.pop_back();
            losses.views = true;
        }
        views.push_back(view.clone());
        self.waker.wake();
    }

    /// Takes the change if the subscription may select something of it.
    pub fn offer(&self, change: &Announced) {
        let mut backlog = self.backlog.lock();
        if backlog.losses.changes || !backlog.requirement.may_be_met_at(&change.1.path) {
            return;
        }
        backlog.changes_bytes += change.1.bytes;
        let bytes = backlog.changes_bytes;
        let has_room = || {
            bytes <= MAX_CHANGES_BYTES
                && backlog.changes_memory.grow_to(bytes / STEP_BYTES * STEP_BYTES).is_ok()
        };
        if !backlog.changes.is_empty() && !has_room() {
            backlog.clear_changes();
            backlog.losses.changes = true;
        } else {
            backlog.changes.push_back(change.clone());
        }
        self.waker.wake();
    }

    /// It stays until it is removed, since there may be no memory to look at it.
    pub fn first_view(&self) -> Option<Arc<View>> {
        self.backlog.lock().views.front().cloned()
    }

    pub fn remove_view(&self, view: &Arc<View>) {
        let Backlog { views, views_memory, .. } = &mut *self.backlog.lock();
        views.pop_front_if(|first| Arc::ptr_eq(first, view));
        if views.is_empty() {
            views_memory.set(0);
        }
    }

    /// The same for the changes of state.
    pub fn first_change(&self) -> Option<Announced> {
        self.backlog.lock().changes.front().cloned()
    }

    pub fn remove_change(&self, change: &Announced) {
        let mut backlog = self.backlog.lock();
        if backlog.changes.pop_front_if(|first| Arc::ptr_eq(first, change)).is_some() {
            backlog.changes_bytes -= change.1.bytes;
        }
        if backlog.changes.is_empty() {
            backlog.clear_changes();
        }
    }

    pub fn take_losses(&self) -> Losses {
        std::mem::take(&mut self.backlog.lock().losses)
    }

    /// Drops all that waits.
    pub fn clear(&self) {
        let mut backlog = self.backlog.lock();
        backlog.views.clear();
        backlog.views_memory.set(0);
        backlog.clear_changes();
    }
}

impl Backlog {
    fn clear_changes(&mut self) {
        self.changes.clear();
        self.changes.shrink_to(IDLE_CAPACITY);
        self.changes_bytes = 0;
        self.changes_memory.set(0);
    }
}
