//! Lets the reflector go on across a restart under systemd, which keeps its sockets and a file of its state.
//!
//! The file is written only once nothing answers any more, and is emptied before anything answers again. So it is
//! never stale: after a crash there is none, and numbering starts from zero. A process that ends before it has resumed
//! leaves everything as it was.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use nix::sys::memfd::{MFdFlags, memfd_create};
use tracing::{info, warn};

use super::listeners::Listeners;
use super::saved::{MAX_BYTES, Saved, SavedReflector};
use crate::engine::Engine;
use crate::sys::fd_store::{self, Inherited};
use crate::sys::scope::StalenessCheck;

/// Of the file in the store.
const NAME: &str = "reflector-state";

pub(super) struct Handover {
    /// Until it has resumed.
    pending: Option<Pending>,
}

struct Pending {
    has_sockets: bool,
    file: Option<File>,
    reflectors: Vec<SavedReflector>,
}

impl Handover {
    pub fn take_over(mut inherited: Inherited, engine: &Engine) -> Self {
        let file = inherited.remove(NAME).map(File::from);
        let has_sockets = !inherited.is_empty();
        let saved = match file.as_ref().map(read) {
            Some(Ok(saved)) => Some(saved),
            Some(Err(cause)) => {
                warn!("the reflector counts from zero, since its saved state cannot be used: {cause}");
                None
            }
            None if has_sockets => {
                warn!("the reflector counts from zero, since the process before saved no state");
                None
            }
            None => None,
        };
        if has_sockets || saved.is_some() {
            engine.suspend();
        }
        let Saved { sockets, reflectors } = saved.unwrap_or_default();
        engine.take_over(inherited, sockets);
        Self { pending: Some(Pending { has_sockets, file, reflectors }) }
    }

    /// Starts answering, once the `listeners` are all there. A further call does nothing.
    pub fn resume(&mut self, listeners: &mut Listeners, engine: &Engine) {
        let Some(Pending { has_sockets, file, reflectors }) = self.pending.take() else { return };
        if let Some(file) = file {
            // Unlike the removal, this holds at once.
            if file.set_len(0).is_ok() && !reflectors.is_empty() {
                info!("the reflector goes on with {} peers", listeners.restore(reflectors));
            }
            fd_store::remove(NAME);
        }
        if has_sockets {
            listeners.let_sockets_catch_up();
        }
        let dropped = engine.resume();
        if dropped > 0 {
            warn!(
                "{dropped} probes met a full socket during the restart, and their senders will count them as lost; \
                 see net.core.rmem_max"
            );
        }
        if has_sockets {
            // They may have been in the way of an entry that the process before did not run.
            listeners.reopen_sockets(engine, &mut StalenessCheck::default());
        }
    }

    /// Stops answering, and leaves the sockets and the state to the next process.
    pub fn hand_over(self, listeners: &Listeners, engine: &Engine) {
        listeners.leave_kernel();
        engine.suspend();
        let sockets = engine.hand_over();
        let reflectors = if self.pending.is_some() { Vec::new() } else { listeners.save() };
        if !reflectors.is_empty()
            && let Err(cause) = write(&Saved { sockets, reflectors })
        {
            warn!("cannot save the reflector's state for the next start: {cause}");
        }
    }
}

fn read(file: &File) -> io::Result<Saved> {
    let length = file.metadata()?.len();
    if length > MAX_BYTES {
        return Err(io::Error::other(format!("it has more than {MAX_BYTES} bytes")));
    }
    let mut bytes = vec![0; length as usize];
    file.read_exact_at(&mut bytes, 0)?;
    Saved::from_bytes(&bytes).map_err(io::Error::other)
}

fn write(saved: &Saved) -> io::Result<()> {
    let mut file = File::from(memfd_create(NAME, MFdFlags::MFD_CLOEXEC)?);
    file.write_all(&saved.to_bytes())?;
    fd_store::add(NAME, file.as_fd());
    Ok(())
}
