//! A thread with an async runtime of its own, which starts with its first task.

use std::io;
use std::sync::OnceLock;

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::CancellationToken;

use crate::vitals::PanicMonitor;

/// Dropping it ends the thread and its tasks.
pub(super) struct LazyThread {
    name: &'static str,
    panic_monitor: PanicMonitor,
    runtime: OnceLock<Handle>,
    stop: CancellationToken,
}

impl LazyThread {
    pub fn new(name: &'static str, panic_monitor: &PanicMonitor) -> Self {
        Self {
            name,
            panic_monitor: panic_monitor.clone(),
            runtime: OnceLock::new(),
            stop: CancellationToken::new(),
        }
    }

    /// Not to be called by two at once.
    pub fn runtime(&self) -> io::Result<&Handle> {
        if let Some(runtime) = self.runtime.get() {
            return Ok(runtime);
        }
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        let (stop, guard) = (self.stop.clone(), self.panic_monitor.guard("the thread of the checks"));
        std::thread::Builder::new().name(self.name.into()).spawn(move || {
            let _guard = guard;
            runtime.block_on(stop.cancelled());
        })?;
        Ok(self.runtime.get_or_init(|| handle))
    }

    /// Returns once the thread has shown that it is not stuck, if it runs.
    pub fn heartbeat(&self) {
        if let Some(runtime) = self.runtime.get() {
            let (sender, receiver) = std::sync::mpsc::channel::<()>();
            runtime.spawn(async move { drop(sender) });
            _ = receiver.recv();
        }
    }
}

impl Drop for LazyThread {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}
