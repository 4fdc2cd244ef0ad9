//! A thread that writes one file, so that nobody else has to wait for a disk that is slow or has stalled.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::sys::process;

/// How long a write is waited for so that what is announced has been stored. A healthy disk takes less.
const PATIENCE: Duration = Duration::from_millis(100);
/// A disk has stalled once a write has taken this long. Slow flash can take seconds.
pub(crate) const STALL: Duration = Duration::from_secs(10);

/// Dropping it finishes what was asked for, unless the disk has stalled.
pub(crate) struct BackgroundWriter {
    work: Arc<Work>,
    /// Without one, whoever asks for a write does it.
    thread: Option<JoinHandle<()>>,
}

struct Work {
    write: Mutex<Box<dyn FnMut() -> Option<Instant> + Send>>,
    progress: Mutex<Progress>,
    changed: Condvar,
}

#[derive(Default)]
struct Progress {
    /// These two count the calls of `wake`.
    requested: u64,
    done: u64,
    busy_since: Option<Instant>,
    /// When `write` wants to be called again. It stays while that call lasts.
    due: Option<Instant>,
    is_stopping: bool,
}

impl BackgroundWriter {
    /// `write` stores whatever is due when it is called, and says when to call it again if nobody asks before.
    pub fn start(name: &str, write: impl FnMut() -> Option<Instant> + Send + 'static) -> Self {
        let write = Mutex::new(Box::new(write) as Box<_>);
        let work = Arc::new(Work { write, progress: Mutex::default(), changed: Condvar::new() });
        let for_thread = work.clone();
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || {
            process::lower_priority();
            for_thread.run();
        });
        Self { work, thread: thread.ok() }
    }

    /// Has `write` called soon.
    pub fn wake(&self) {
        let Some(thread) = &self.thread else {
            self.work.write.lock()();
            return;
        };
        // Otherwise it would pass for a stalled disk, for ever.
        assert!(!thread.is_finished(), "a thread that writes to the disk has panicked");
        self.work.progress.lock().requested += 1;
        self.work.changed.notify_all();
    }

    /// Waits for what has been asked for, as long as the disk is quick. A stall costs one such wait, not one each.
    pub fn wait_briefly(&self) {
        self.wait(PATIENCE);
    }

    /// Waits for it unless the disk stalls: before a backlog grows too long, and before the agent stops.
    pub fn wait_unless_stalled(&self) {
        self.wait(STALL);
    }

    pub fn is_stalled(&self) -> bool {
        self.work.progress.lock().busy_since.is_some_and(|since| since.elapsed() >= STALL)
    }

    /// Whether a write is under way or yet to come.
    pub fn has_work(&self) -> bool {
        let progress = self.work.progress.lock();
        progress.done < progress.requested || progress.due.is_some()
    }

    /// False if a write has been going on for `patience`.
    fn wait(&self, patience: Duration) -> bool {
        let mut progress = self.work.progress.lock();
        let wanted = progress.requested;
        while progress.done < wanted {
            let left = patience.saturating_sub(progress.busy_since.map_or(Duration::ZERO, |it| it.elapsed()));
            if left.is_zero() {
                return false;
            }
            self.work.changed.wait_for(&mut progress, left);
        }
        true
    }
}

impl Drop for BackgroundWriter {
    fn drop(&mut self) {
        let is_done = self.wait(STALL);
        self.work.progress.lock().is_stopping = true;
        self.work.changed.notify_all();
        // A panic has already been reported by its thread.
        let _ = self.thread.take().filter(|_| is_done).map(JoinHandle::join);
    }
}

impl Work {
    fn run(&self) {
        let mut progress = self.progress.lock();
        loop {
            let is_idle = |it: &mut Progress| it.done == it.requested && !it.is_stopping;
            match progress.due {
                Some(due) => _ = self.changed.wait_while_until(&mut progress, is_idle, due),
                None => self.changed.wait_while(&mut progress, is_idle),
            }
            if progress.is_stopping {
                return;
            }
            let requested = progress.requested;
            progress.busy_since = Some(Instant::now());
            drop(progress);
            let due = self.write.lock()();
            progress = self.progress.lock();
            progress.due = due;
            progress.busy_since = None;
            progress.done = requested;
            self.changed.notify_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_write_that_hangs_holds_up_nobody_and_later_ones_follow_it() {
        let (permit, permits) = mpsc::channel();
        let (report, written) = mpsc::channel();
        let writer =
            BackgroundWriter::start("test", move || report.send(permits.recv().unwrap()).ok().and(None));
        writer.wake();
        assert!(!writer.wait(PATIENCE));
        writer.wake();
        writer.wake();
        assert!(!writer.wait(PATIENCE) && written.try_recv().is_err());

        ["first", "the others"].into_iter().for_each(|name| permit.send(name).unwrap());
        drop(writer);
        assert_eq!(Vec::from_iter(written), ["first", "the others"]);
    }
}
