//! What the client and the server both run on.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use tokio::runtime::Handle;

use crate::datastore::Notifier;
use crate::engine::Engine;
use crate::results::Results;
use crate::sys::clock;
use crate::time::{Monotonic, Nanos};

pub(super) struct Services {
    pub engine: Arc<Engine>,
    pub results: Arc<Results>,
    pub notifier: Notifier,
    /// The control thread.
    pub runtime: Handle,
}

impl Services {
    /// Blocks until the control thread has done `work`.
    pub fn wait(&self, work: impl Future<Output = ()> + Send + 'static) {
        let (done, ended) = mpsc::channel();
        self.runtime.spawn(async move {
            work.await;
            done.send(())
        });
        // It fails only if the control thread has ended, and all its work with it.
        let _ = ended.recv();
    }
}

pub(super) fn duration(span: Nanos) -> Duration {
    Duration::from_nanos(span.try_into().unwrap_or(0))
}

/// Never ends without a deadline.
pub(super) async fn sleep_until(deadline: Option<Monotonic>) {
    match deadline {
        Some(deadline) => tokio::time::sleep(duration(deadline - clock::monotonic())).await,
        None => std::future::pending().await,
    }
}
