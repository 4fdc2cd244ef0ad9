//! What a measurement system implements to be configured, read and called through the datastores.

use super::Access;
use crate::budget::Reservation;
use crate::store::{self, Borrower};
use crate::yang::{Builder, Error, Node, Path, Step};

/// The code behind one or more YANG modules.
///
/// Every method is called on a thread that may block, and never on an async one. Commits come one at a
/// time; the other calls come at any moment.
pub(crate) trait Component: Send + Sync {
    /// Rewrites what must not be kept as it was given, before it is validated or put into any datastore.
    ///
    /// `access` is that of the client who proposes it, if there is one.
    fn amend(&self, _before: &Node, _proposed: &mut Node, _access: Option<&Access>) -> Result<(), Error> {
        Ok(())
    }

    /// Does all that can fail, such as binding ports, and changes nothing that can be seen.
    ///
    /// It is called for every commit, whichever modules that touches, and to validate without committing.
    fn prepare(&self, _change: &Change) -> Result<Box<dyn Plan + '_>, Error> {
        Ok(Box::new(|| ()))
    }

    /// Called once every component has applied a change. Unless it `is_final`, a rollback or a restart may yet undo
    /// it, so what cannot be undone waits for a change that is.
    fn applied(&self, _is_final: bool) {}

    /// Called once readers see the change that was applied last, and its access rules. At start-up `ready` stands for it.
    #[cfg(any(feature = "system", feature = "udp-notif"))]
    fn committed(&self) {}

    /// Adds its state below the root. Every read calls this, so whatever is long must be a lazy list.
    fn state(&self, root: &mut Builder);

    /// The subtrees of that state whose every change it announces, each as the names on the way to it. Nodes that
    /// other modules add to them are left out.
    fn notifiable(&self) -> &'static [&'static [&'static str]] {
        &[]
    }

    /// Runs an RPC or action, and fills in its output. `None` if the operation is not this component's.
    fn invoke(&self, _call: &Call<'_>, _output: &mut Builder) -> Option<Result<(), Error>> {
        None
    }

    /// The data that the list entry at `path` repeats, if it is such an entry of this component's. A user
    /// who may not read that does not see the entry.
    fn source_of(&self, _path: &[Step]) -> Option<Path> {
        None
    }

    /// Its own figures for a monitoring system, beside those of its tests.
    fn metrics(&self) -> Vec<MetricFamily> {
        Vec::new()
    }

    /// Stores all that it has announced, and then lends each of its files in turn.
    fn lend_files(&self, _borrower: Borrower<'_>) -> Result<(), store::Error> {
        Ok(())
    }

    /// Deletes what it has stored, for a factory reset. It has been given a configuration without tests before.
    fn erase(&self) -> Result<(), store::Error> {
        Ok(())
    }

    /// Called once, when the stored or the initial configuration is in place.
    fn ready(&self) {}

    /// Notes that a manager has logged in or made a request.
    fn contact(&self) {}

    /// Returns once its own threads have shown that they are not stuck. It must not wait for a disk.
    fn heartbeat(&self) {}

    /// The agent is about to wait for its clients' requests, and then to stop. Ends the operations that take long.
    fn interrupt(&self) {}

    /// Ends its work as the agent stops. It may still publish notifications.
    fn stop(&self) {}

    /// Called once every component has stopped, and the last notifications are written.
    fn stopped(&self) {}
}

/// A prepared change. Dropping it releases what it holds, and changes nothing.
pub(crate) trait Plan {
    /// Called once the commit is on the disk.
    fn apply(self: Box<Self>);
}

impl<F: FnOnce()> Plan for F {
    fn apply(self: Box<Self>) {
        self();
    }
}

/// A new running configuration. Comparing parts of the two trees costs only as much as they differ.
pub(crate) struct Change {
    /// The root of what was applied last; empty at start-up.
    pub before: Node,
    pub after: Node,
    /// At start-up and in a rollback nothing may be refused: what cannot run says why in its state.
    pub forced: bool,
}

/// A figure of each of several things. It is a counter if its name ends in `_total`.
pub(crate) struct MetricFamily {
    pub name: &'static str,
    pub help: &'static str,
    /// The label that tells the things apart.
    pub label: &'static str,
    /// Each thing's name and figure.
    pub samples: Vec<(String, u64)>,
}

/// An RPC or action whose input is valid, and that the client may invoke.
pub(crate) struct Call<'a> {
    /// The way to the operation. For an action, the steps before the last name what it is invoked on.
    pub path: &'a Path,
    /// The operation's node, whose children are the input.
    pub input: &'a Node,
    /// The name of the user who calls.
    pub user: &'a str,
    /// For an output that repeats data, which only those may see who may read that.
    pub access: &'a Access,
    /// To add to before building an output that can be long.
    pub memory: &'a Reservation,
}
