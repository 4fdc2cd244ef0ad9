//! Threads that do not outlive their owner, so that an agent which has stopped has no file or port left open.

use std::io;
use std::thread::{self, JoinHandle};

#[cfg(any(feature = "checks", feature = "twamp"))]
pub(crate) use runtime::RuntimeThread;

/// Dropping it waits for the thread, so its owner tells it to end before.
pub(crate) struct Thread(Option<JoinHandle<()>>);

impl Thread {
    pub fn spawn(name: impl Into<String>, work: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        thread::Builder::new().name(name.into()).spawn(work).map(Self::from)
    }
}

impl From<JoinHandle<()>> for Thread {
    fn from(thread: JoinHandle<()>) -> Self {
        Self(Some(thread))
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        // A thread may drop its own owner.
        if let Some(thread) = self.0.take().filter(|it| it.thread().id() != thread::current().id()) {
            // A panic has already been reported by its thread.
            let _ = thread.join();
        }
    }
}

/// Starts a thread for one request, which can block on the caller's runtime.
///
/// The runtime's own blocking threads will not do: logins need them, and streams would keep them for good.
#[cfg(any(feature = "gnmi", feature = "restconf"))]
pub(crate) fn spawn_request(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    let runtime = tokio::runtime::Handle::current();
    thread::Builder::new().name(name.into()).spawn(move || {
        let _context = runtime.enter();
        work();
    })
}

#[cfg(any(feature = "checks", feature = "twamp"))]
mod runtime {
    use std::io;

    use tokio::runtime::{Builder, Handle};
    use tokio_util::sync::{CancellationToken, DropGuard};

    use super::Thread;

    /// A thread with an async runtime of its own. Dropping it ends the thread and drops its tasks.
    pub(crate) struct RuntimeThread {
        pub handle: Handle,
        _stop: DropGuard,
        _thread: Thread,
    }

    impl RuntimeThread {
        /// The thread holds `guard` for as long as it runs.
        pub fn spawn(name: &str, guard: impl Send + 'static) -> io::Result<Self> {
            let runtime = Builder::new_current_thread().thread_name(name).enable_all().build()?;
            let handle = runtime.handle().clone();
            let stop = CancellationToken::new();
            let stopped = stop.clone().cancelled_owned();
            let thread = Thread::spawn(name, move || {
                let _guard = guard;
                runtime.block_on(stopped);
            })?;
            Ok(Self { handle, _stop: stop.drop_guard(), _thread: thread })
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use super::*;

    #[test]
    fn what_a_thread_holds_is_gone_when_its_owner_is() {
        let file = Arc::new(());
        let held = file.clone();
        drop(Thread::spawn("test", move || {
            thread::sleep(Duration::from_millis(20));
            drop(held);
        }));
        assert_eq!(Arc::strong_count(&file), 1);
    }

    #[cfg(any(feature = "checks", feature = "twamp"))]
    #[test]
    fn so_is_what_the_tasks_of_a_runtime_hold() {
        let file = Arc::new(());
        let held = file.clone();
        let thread = RuntimeThread::spawn("test", ()).unwrap();
        thread.handle.spawn(async move {
            let _held = held;
            std::future::pending::<()>().await;
        });
        drop(thread);
        assert_eq!(Arc::strong_count(&file), 1);
    }
}
