//! Waits for the figures of a test that has one run and one interval.

use tokio::sync::oneshot;

use super::Event;
use crate::stats::{Summary, Tally};

/// The summary of a test that is still under way.
pub(crate) struct PendingSummary(oneshot::Receiver<Box<Tally>>);

impl PendingSummary {
    /// Also returns the sink to give to the test.
    pub fn new() -> (Self, impl FnMut(Event) + Send + 'static) {
        let (sender, receiver) = oneshot::channel();
        let mut sender = Some(sender);
        (Self(receiver), move |event| {
            if let Event::Interval { tally, last: true, .. } = event
                && let Some(sender) = sender.take()
            {
                _ = sender.send(tally);
            }
        })
    }

    /// Nothing if the test ended before its run began.
    pub async fn summary(self) -> Option<Summary> {
        Some(self.0.await.ok()?.summarize())
    }

    /// As [`Self::summary`], but calls `stop` if `stopped` completes first.
    pub async fn or_else(
        mut self,
        stopped: impl Future<Output = ()>,
        stop: impl FnOnce(),
    ) -> Option<Summary> {
        tokio::select! {
            tally = &mut self.0 => return Some(tally.ok()?.summarize()),
            () = stopped => stop(),
        }
        self.summary().await
    }
}
