//! What a component keeps for both its readers and its commits.

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

/// A commit prepares beside the readers, and then changes an entry at a time, so a reader waits for one entry at most.
///
/// Changes must take turns by other means: one that waited here for a long read would hold up every other reader.
#[derive(Default)]
pub(crate) struct StateLock<T>(RwLock<T>);

impl<T> StateLock<T> {
    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        self.0.read()
    }

    /// Readers that come meanwhile go before the next change.
    pub fn change<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let mut guard = self.0.write();
        let outcome = change(&mut guard);
        RwLockWriteGuard::unlock_fair(guard);
        outcome
    }
}
