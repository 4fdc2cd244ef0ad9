//! An edit between its two phases.
//!
//! The components' plans cannot move between threads, and a host may decide on another than it prepared on. So the
//! commit runs on a thread of its own, which waits in the middle.

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use tokio::sync::oneshot;

use super::RpcError;
use super::handle::{AgentHandle, Request};
use crate::budget::Reservation;
use crate::yang::{Edit, Operation, Tag};

/// What an edit does to a node for which it names no operation. Only XML can name one (RFC 6241, Section 7.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DefaultOperation {
    /// It is added to what is there.
    Merge,
    /// The edit is the whole configuration. Tests that it leaves as they were go on undisturbed.
    Replace,
}

/// An edit that is valid, has its ports, and is on the disk in a form that a restart undoes. Dropping it aborts it.
#[must_use = "dropping it aborts the edit"]
pub struct PreparedEdit {
    decision: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<Result<(), RpcError>>>,
}

impl PreparedEdit {
    pub(super) fn start(
        handle: &Arc<AgentHandle>,
        request: Request,
        edit: Edit,
        default: DefaultOperation,
        memory: Reservation,
    ) -> Result<Self, RpcError> {
        let permit = handle.editing.clone().try_acquire_owned();
        let permit = permit
            .map_err(|_| RpcError::new(Tag::InUse, "another edit is prepared; apply or abort it first"))?;
        let default = match default {
            DefaultOperation::Merge => Operation::Merge,
            DefaultOperation::Replace => Operation::Replace,
        };
        let (report_prepared, prepared) = mpsc::channel();
        let (decision, decided) = oneshot::channel();
        let thread = handle.spawn("host-edit", move |handle| {
            // A closure would capture only the fields that it uses, and the stop must wait for this thread.
            let (request, _held) = (request, (permit, memory));
            let mut obstacle = None;
            let outcome = request.datastore.edit_in_two_phases(&request.client, edit, default, || {
                let _ = report_prepared.send(());
                let decision = handle.runtime.block_on(handle.stopping.run_until_cancelled(decided));
                obstacle = handle.running().err();
                matches!(decision, Some(Ok(()))) && obstacle.is_none()
            });
            // The packet threads close the sockets that the edit gave up, and the host may want those ports at once.
            handle.engine.upgrade().inspect(|engine| engine.flush());
            obstacle.map_or(outcome.map_err(RpcError::of), Err)
        })?;
        let mut edit = Self { decision: Some(decision), thread: Some(thread) };
        if prepared.recv().is_err() {
            edit.finish()?;
        }
        Ok(edit)
    }

    /// Puts the edit into effect. Nothing can refuse it now.
    ///
    /// An error says that the agent has stopped or failed, or that the edit is in effect and the disk has failed.
    pub fn apply(mut self) -> Result<(), RpcError> {
        // If the thread has gone, its outcome says why.
        let _ = self.decision.take().map(|decision| decision.send(()));
        self.finish()
    }

    /// Releases what the edit holds, and leaves everything as it was.
    pub fn abort(self) {}

    fn finish(&mut self) -> Result<(), RpcError> {
        self.decision = None;
        let outcome = self.thread.take().map_or(Ok(Ok(())), JoinHandle::join);
        outcome.unwrap_or_else(|_| Err(RpcError::new(Tag::OperationFailed, "the edit has panicked")))
    }
}

impl Drop for PreparedEdit {
    fn drop(&mut self) {
        // An abort ends as a refusal does.
        let _ = self.finish();
    }
}
