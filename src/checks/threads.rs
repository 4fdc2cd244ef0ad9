//! A thread with an async runtime of its own, which starts with its first task.

use std::io;
use std::sync::OnceLock;

use tokio::runtime::Handle;

use crate::threads::RuntimeThread;
use crate::vitals::PanicMonitor;

/// Dropping it ends the thread and its tasks.
pub(super) struct LazyThread {
    name: &'static str,
    panic_monitor: PanicMonitor,
    thread: OnceLock<RuntimeThread>,
}

impl LazyThread {
    pub fn new(name: &'static str, panic_monitor: &PanicMonitor) -> Self {
        Self { name, panic_monitor: panic_monitor.clone(), thread: OnceLock::new() }
    }

    /// Not to be called by two at once.
    pub fn runtime(&self) -> io::Result<&Handle> {
        if let Some(thread) = self.thread.get() {
            return Ok(&thread.handle);
        }
        let thread = RuntimeThread::spawn(self.name, self.panic_monitor.guard("the thread of the checks"))?;
        Ok(&self.thread.get_or_init(|| thread).handle)
    }

    /// Returns once the thread has shown that it is not stuck, if it runs.
    pub fn heartbeat(&self) {
        if let Some(thread) = self.thread.get() {
            let (sender, receiver) = std::sync::mpsc::channel::<()>();
            thread.handle.spawn(async move { drop(sender) });
            _ = receiver.recv();
        }
    }
}
