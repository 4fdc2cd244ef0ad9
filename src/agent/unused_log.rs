//! The file of a replay log that is turned off, or that did not open. A factory reset must delete it all the same.

use std::path::PathBuf;

use crate::datastore::Component;
use crate::store::{Error, EventLog};
use crate::yang::Builder;

pub(super) struct UnusedLog {
    pub folder: PathBuf,
}

impl Component for UnusedLog {
    fn state(&self, _: &mut Builder) {}

    fn erase(&self) -> Result<(), Error> {
        EventLog::remove(&self.folder)
    }
}
