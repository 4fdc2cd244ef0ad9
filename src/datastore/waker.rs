//! Tells the thread of a subscriber that it has something to do.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::weak_list::WeakList;

/// One thread waits on it, for all the subscriptions that it serves.
#[derive(Clone)]
pub(crate) struct Waker(Arc<Notify>);

/// All that have been handed out.
#[derive(Default)]
pub(super) struct Wakers(Mutex<WeakList<Notify>>);

impl Waker {
    /// If nobody waits, the next wait ends at once.
    pub fn wake(&self) {
        self.0.notify_one();
    }

    /// Ends when it is woken, or after `timeout`.
    pub async fn wait(&self, timeout: Option<Duration>) {
        let timer = async {
            match timeout {
                // A timer would take until its next tick.
                Some(Duration::ZERO) => {}
                Some(timeout) => tokio::time::sleep(timeout).await,
                None => pending().await,
            }
        };
        tokio::select! {
            () = self.0.notified() => {}
            () = timer => {}
        }
    }
}

impl Wakers {
    pub fn add(&self) -> Waker {
        let notify = Arc::default();
        self.0.lock().add(&notify);
        Waker(notify)
    }

    pub fn wake_all(&self) {
        self.0.lock().members().for_each(|notify| notify.notify_one());
    }
}
