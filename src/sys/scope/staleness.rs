//! Notices that a scope has gone, or been made anew. Its sockets are then deaf, and keep a deleted namespace alive.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::{Scope, ScopeError, ScopeId};

/// One round of checks, which asks the kernel once for each scope.
#[derive(Default)]
pub(crate) struct StalenessCheck(HashMap<Scope, Result<ScopeId, ScopeError>>);

impl StalenessCheck {
    /// `id` is what `scope` resolved to. A failure to find out is no reason to give sockets up.
    pub fn is_stale(&mut self, scope: &Scope, id: ScopeId) -> bool {
        if scope.is_default() {
            return false;
        }
        let now = self.0.entry(scope.clone()).or_insert_with(|| scope.resolve().map(|now| now.id));
        now.as_ref().map_or_else(ScopeError::is_missing, |&now| now != id)
    }
}

/// Checks one scope every second, for a task that has a socket in it.
pub(crate) struct ScopeWatch {
    scope: Scope,
    id: ScopeId,
    next_check: Instant,
}

impl ScopeWatch {
    const PERIOD: Duration = Duration::from_secs(1);

    pub fn new(scope: Scope, id: ScopeId) -> Self {
        Self { scope, id, next_check: Instant::now() + Self::PERIOD }
    }

    /// It can be cancelled. It sets no timer for the default scope.
    pub async fn stale(&mut self) {
        if self.scope.is_default() {
            return std::future::pending().await;
        }
        loop {
            sleep_until(self.next_check).await;
            self.next_check = Instant::now() + Self::PERIOD;
            if StalenessCheck::default().is_stale(&self.scope, self.id) {
                return;
            }
        }
    }
}
