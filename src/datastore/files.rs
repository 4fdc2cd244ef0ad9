//! The files of the datastores, the replay log and the components, taken together.

use super::{Datastore, Writer};
use crate::store::{Borrower, Error};

impl Datastore {
    /// Lends every file, with no commit in between. Each has all that was announced before this call.
    ///
    /// Returns whether a commit awaits confirmation.
    #[cfg(feature = "backup")]
    pub fn lend_files_between_commits(&self, borrower: Borrower<'_>) -> Result<bool, Error> {
        // Most of what waits in memory is written while commits go on, and a disk that has stalled is found.
        self.lend_other_files(&mut |_| Ok(()))?;
        let writer = self.writer.lock();
        self.lend_files_as(&writer, borrower).map(|()| writer.unconfirmed.is_some())
    }

    /// Lends every file that can be, while commits go on.
    #[cfg(feature = "backup")]
    pub fn lend_files(&self, borrower: Borrower<'_>) -> Result<(), Error> {
        let own = borrower(self.writer.lock().persistence.lend());
        own.and(self.lend_other_files(borrower))
    }

    pub(super) fn lend_files_as(&self, writer: &Writer, borrower: Borrower<'_>) -> Result<(), Error> {
        let own = borrower(writer.persistence.lend());
        own.and(self.lend_other_files(borrower))
    }

    /// One that fails does not keep the others back.
    fn lend_other_files(&self, borrower: Borrower<'_>) -> Result<(), Error> {
        let mut outcome = self.notifier.with_log(&mut |log| borrower(log.lend()));
        for component in self.components().iter() {
            outcome = outcome.and(component.lend_files(borrower));
        }
        outcome
    }
}
