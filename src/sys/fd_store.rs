//! systemd's file descriptor store, which keeps files open from one process of a service to the next.
//!
//! systemd acts on messages in their order, but some time after they are sent.

use std::collections::BTreeMap;
use std::os::fd::{BorrowedFd, OwnedFd};

/// Without the command there is no store, and no code for one.
pub(crate) const IS_BUILT: bool = cfg!(feature = "cli");

/// The files of the process before this one, by name. Dropping one leaves it in the store.
pub(crate) type Inherited = BTreeMap<String, OwnedFd>;

/// Nothing without a service manager, or at a second call. No program that the agent starts will get these files.
#[cfg(feature = "cli")]
pub(crate) fn inherit() -> Option<Inherited> {
    use std::os::fd::FromRawFd;
    use std::sync::atomic::{AtomicBool, Ordering};

    static IS_TAKEN: AtomicBool = AtomicBool::new(false);
    if std::env::var_os("NOTIFY_SOCKET").is_none() || IS_TAKEN.swap(true, Ordering::Relaxed) {
        return None;
    }
    let passed = sd_notify::listen_fds_with_names()
        .inspect_err(|cause| tracing::warn!("cannot take the files that systemd has passed: {cause}"));
    let mut inherited = Inherited::new();
    let mut repeated = Vec::new();
    for (number, name) in passed.into_iter().flatten() {
        // SAFETY: the file is open, since it has just been marked close-on-exec. It was passed to this process, and
        // nothing else takes those.
        if inherited.insert(name.clone(), unsafe { OwnedFd::from_raw_fd(number) }).is_some() {
            repeated.push(name);
        }
    }
    for name in repeated {
        inherited.remove(&name).inspect(|_| remove(&name));
    }
    Some(inherited)
}

/// A name is at most 255 printable ASCII characters, with no colon. Nothing tells whether the store had room.
pub(crate) fn add(name: &str, file: BorrowedFd<'_>) {
    // systemd would otherwise give up a socket that has a time of departure in its error queue.
    notify("FDSTORE=1\nFDPOLL=0", name, &[file]);
}

pub(crate) fn remove(name: &str) {
    notify("FDSTOREREMOVE=1", name, &[]);
}

#[cfg(feature = "cli")]
fn notify(request: &str, name: &str, files: &[BorrowedFd<'_>]) {
    use sd_notify::NotifyState::{Custom, FdName};

    let message = [Custom(request), FdName(name)];
    let outcome = match files {
        [] => sd_notify::notify(&message),
        _ => sd_notify::notify_with_fds(&message, files),
    };
    if let Err(cause) = outcome {
        tracing::warn!("cannot tell systemd's file descriptor store of {name}: {cause}");
    }
}

#[cfg(not(feature = "cli"))]
fn notify(_request: &str, _name: &str, _files: &[BorrowedFd<'_>]) {}
