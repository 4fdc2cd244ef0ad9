//! Follows the network instances and interfaces that checks are in, each once however many checks it has.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::sys::scope::{ResolvedScope, Scope};

const PERIOD: Duration = Duration::from_secs(1);

/// What a scope resolves to now, or why it does not.
pub(super) type Resolution = Result<ResolvedScope, String>;

#[derive(Default)]
pub(super) struct Scopes(Mutex<HashMap<Scope, watch::Sender<Resolution>>>);

impl Scopes {
    /// The value changes when a part of the scope goes, comes or is made anew. The default scope needs no timer.
    pub fn follow(self: &Arc<Self>, scope: &Scope) -> watch::Receiver<Resolution> {
        let mut known = self.0.lock();
        if let Some(sender) = known.get(scope) {
            return sender.subscribe();
        }
        let (sender, receiver) = watch::channel(scope.resolve().map_err(|error| error.to_string()));
        known.insert(scope.clone(), sender.clone());
        if !scope.is_default() {
            tokio::spawn(self.clone().poll(scope.clone(), sender));
        }
        receiver
    }

    async fn poll(self: Arc<Self>, scope: Scope, sender: watch::Sender<Resolution>) {
        loop {
            tokio::time::sleep(PERIOD).await;
            if self.forget_if_unused(&scope, &sender) {
                return;
            }
            let now = scope.resolve();
            let is_same = match (&now, &*sender.borrow()) {
                (Ok(now), Ok(before)) => now.id == before.id,
                // A failure to find out is no reason to give sockets up.
                (Err(error), Ok(_)) => !error.is_missing(),
                (Err(error), Err(before)) => error.to_string() == *before,
                (Ok(_), Err(_)) => false,
            };
            if !is_same {
                _ = sender.send_replace(now.map_err(|error| error.to_string()));
            }
        }
    }

    fn forget_if_unused(&self, scope: &Scope, sender: &watch::Sender<Resolution>) -> bool {
        let mut known = self.0.lock();
        sender.is_closed() && known.remove(scope).is_some()
    }
}
