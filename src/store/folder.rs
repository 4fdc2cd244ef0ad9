//! A folder that one agent has to itself.

use std::fs::{DirBuilder, File, TryLockError};
use std::ops::Deref;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::Error;

/// The kernel gives up the claim when this is dropped or the process ends, however it ends.
pub(crate) struct Folder {
    path: PathBuf,
    _lock: File,
}

impl Folder {
    /// Makes the folder, for its owner alone, if it is missing.
    pub fn claim(path: &Path) -> Result<Self, Error> {
        let fault = |cause| Error::Io { path: path.to_owned(), cause };
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(fault)?;
        let lock = File::open(path).map_err(fault)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.to_owned(), _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(Error::InUse(path.to_owned())),
            Err(TryLockError::Error(cause)) => Err(fault(cause)),
        }
    }

    /// Keeps others from claiming a folder. `None` if it is claimed already, as the state folder is.
    pub fn share(path: &Path) -> Option<Self> {
        let lock = File::open(path).ok().filter(|lock| lock.try_lock_shared().is_ok())?;
        Some(Self { path: path.to_owned(), _lock: lock })
    }
}

impl Deref for Folder {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}
