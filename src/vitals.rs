//! Notices when a part that the agent cannot do without has panicked.
//!
//! An agent that went on without it would look alive and give no results, or wrong ones.

use std::sync::{Arc, OnceLock};

use tokio_util::sync::CancellationToken;

#[derive(Clone, Default)]
pub(crate) struct PanicMonitor {
    failed: CancellationToken,
    part: Arc<OnceLock<&'static str>>,
}

/// Reports its part as failed if a panic drops it.
pub(crate) struct Guard(PanicMonitor, &'static str);

impl PanicMonitor {
    pub fn guard(&self, part: &'static str) -> Guard {
        Guard(self.clone(), part)
    }

    /// Completes with the first part that has failed.
    pub async fn failure(&self) -> &'static str {
        self.failed.cancelled().await;
        self.failed_part().unwrap_or_default()
    }

    pub fn failed_part(&self) -> Option<&'static str> {
        self.part.get().copied()
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.part.get_or_init(|| self.1);
            self.0.failed.cancel();
        }
    }
}
