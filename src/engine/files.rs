//! Counts the open files of measurement, so that it leaves some for management.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use portable_atomic::AtomicU64;

use super::BindError;

/// Open files that are left for management sessions and the store.
const RESERVED: u64 = 256;

pub(crate) struct Files {
    /// Of the process.
    pub limit: u64,
    claimed: AtomicU64,
}

/// One of the open files that measurement may use, given back on drop.
pub(crate) struct FileClaim(Arc<Files>);

impl Files {
    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit, claimed: 0.into() })
    }

    pub fn claim(self: &Arc<Self>) -> Result<FileClaim, BindError> {
        self.claim_within(self.limit - RESERVED.min(self.limit / 2))
    }

    /// For a socket that only makes things faster, and so must leave most files to those that are needed.
    pub fn claim_optional(self: &Arc<Self>) -> Result<FileClaim, BindError> {
        self.claim_within(self.limit / 4)
    }

    fn claim_within(self: &Arc<Self>, most: u64) -> Result<FileClaim, BindError> {
        let claimed =
            self.claimed.fetch_update(Relaxed, Relaxed, |count| (count < most).then_some(count + 1));
        claimed.map(|_| FileClaim(self.clone())).map_err(|_| BindError::TooManyFiles(self.limit))
    }
}

impl Drop for FileClaim {
    fn drop(&mut self) {
        self.0.claimed.fetch_sub(1, Relaxed);
    }
}
