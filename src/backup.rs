//! The RPCs of `ippmd-backup`. A thread makes the backup a part at a time, as fast as the client reads it.

use std::io::{self, Write};
use std::sync::{Arc, Weak, mpsc};
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parking_lot::Mutex;
use tracing::{info, warn};

use crate::budget::Purpose;
use crate::datastore::{Call, Component, Datastore};
use crate::store::backup::{self, ArchiveWriter, Snapshot};
use crate::sys::process;
use crate::threads::Thread;
use crate::time::Timestamp;
use crate::yang::model::ippmd_backup::{self, read_backup, start_backup};
use crate::yang::{Builder, Error, ImplementedModule, Tag};

pub(crate) const MODULES: &[ImplementedModule] = &[ippmd_backup::MODULE];

const PART_BYTES: usize = 192 << 10;
/// A part, its text, the output and the reply.
const REPLY_BYTES: usize = 5 * PART_BYTES;
/// The next part, the compressor and SQLite's cache.
const THREAD_BYTES: usize = 1 << 20;
/// How long a backup waits for its client.
const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Backups {
    datastore: Weak<Datastore>,
    current: Mutex<Option<Backup>>,
}

/// Dropping it ends the thread, and waits for it.
struct Backup {
    id: u32,
    requests: mpsc::Sender<Request>,
    _thread: Thread,
}

/// Where the next part goes, or why there is none.
type Request = mpsc::Sender<Result<Part, String>>;

struct Part {
    data: Vec<u8>,
    is_last: bool,
}

/// The snapshots of all files. Dropping it releases them.
struct Snapshots {
    datastore: Arc<Datastore>,
    all: Vec<Snapshot>,
    time: Timestamp,
}

/// Cuts what is written into parts, and waits until each is asked for.
struct Parts {
    requests: mpsc::Receiver<Request>,
    data: Vec<u8>,
    /// Nobody is to be waited for any more.
    is_over: bool,
}

impl Backups {
    pub fn new(datastore: &Arc<Datastore>) -> Self {
        Self { datastore: Arc::downgrade(datastore), current: Mutex::default() }
    }

    /// Ends the backup that is being read. Its thread needs the datastore, so this comes before that stops.
    pub fn cancel(&self) {
        *self.current.lock() = None;
    }

    fn start(&self, user: &str, output: &mut start_backup::output::Writer) -> Result<(), Error> {
        let datastore = self.datastore.upgrade().ok_or_else(|| failed("the agent is stopping"))?;
        let memory = datastore.budget.reserve(Purpose::Request, THREAD_BYTES)?;
        let mut current = self.current.lock();
        *current = None;
        let (snapshots, is_unconfirmed) = Snapshots::take(datastore).map_err(failed)?;
        let (requests, inbox) = mpsc::channel();
        let thread = Thread::spawn("backup", move || {
            let _memory = memory;
            process::lower_priority();
            Parts { requests: inbox, data: Vec::new(), is_over: false }.serve(snapshots);
        });
        let id = rand::random();
        *current = Some(Backup { id, requests, _thread: thread.map_err(failed)? });
        info!(?user, "a backup begins");
        output.id(id).unconfirmed_commit(is_unconfirmed);
        Ok(())
    }

    fn read(&self, id: u32, output: &mut read_backup::output::Writer) -> Result<(), Error> {
        let (request, answer) = mpsc::channel();
        match self.current.lock().as_ref().filter(|backup| backup.id == id) {
            Some(backup) => _ = backup.requests.send(request),
            None => drop(request),
        }
        let gone = "there is no such backup: it has ended, was not read for 60 s, or gave way to a later one";
        let part = answer.recv().map_err(|_| Error::new(Tag::InvalidValue, gone))?.map_err(failed)?;
        output.data(BASE64_STANDARD.encode(part.data)).last(part.is_last);
        Ok(())
    }
}

impl Component for Backups {
    fn state(&self, _: &mut Builder) {}

    fn invoke(&self, call: &Call<'_>, output: &mut Builder) -> Option<Result<(), Error>> {
        let read = read_backup::called(call.path, call.input);
        if read.is_none() {
            start_backup::called(call.path, call.input)?;
        }
        if !call.access.is_unrestricted() {
            let message = "a backup holds every secret, so only an administrator may take one";
            return Some(Err(Error::new(Tag::AccessDenied, message)));
        }
        Some(match read {
            Some(input) => (call.memory.add(REPLY_BYTES).map_err(Error::from))
                .and_then(|()| self.read(input.id(), read_backup::output::Writer::of(output))),
            None => self.start(call.user, start_backup::output::Writer::of(output)),
        })
    }
}

impl Snapshots {
    /// Also says whether a commit awaits confirmation.
    fn take(datastore: Arc<Datastore>) -> Result<(Self, bool), crate::store::Error> {
        let mut taken = Self { datastore, all: Vec::new(), time: Timestamp::now() };
        let Self { datastore, all, .. } = &mut taken;
        let is_unconfirmed =
            datastore.lend_files_between_commits(&mut |file| Snapshot::take(file).map(|it| all.push(it)))?;
        Ok((taken, is_unconfirmed))
    }

    fn write(self, out: &mut Parts) -> Result<(), backup::Error> {
        let mut archive = ArchiveWriter::new(out, self.time)?;
        self.all.iter().try_for_each(|snapshot| archive.add(snapshot))?;
        drop(self);
        Ok(archive.finish()?)
    }
}

impl Drop for Snapshots {
    fn drop(&mut self) {
        if !self.all.is_empty()
            && let Err(cause) = self.datastore.lend_files(&mut Snapshot::release)
        {
            warn!("a file keeps the journal of a backup until the next one, or a restart: {cause}");
        }
    }
}

impl Parts {
    fn serve(mut self, snapshots: Snapshots) {
        let outcome = snapshots.write(&mut self).and_then(|()| Ok(self.send(true)?));
        match outcome {
            Ok(()) => info!("the backup is complete"),
            Err(cause) => {
                warn!("the backup has failed: {cause}");
                _ = self.answer(Err(cause.to_string()));
            }
        }
    }

    fn send(&mut self, is_last: bool) -> io::Result<()> {
        let data = std::mem::take(&mut self.data);
        self.answer(Ok(Part { data, is_last }))
    }

    fn answer(&mut self, answer: Result<Part, String>) -> io::Result<()> {
        let request = (!self.is_over).then(|| self.requests.recv_timeout(PATIENCE).ok()).flatten();
        self.is_over = request.is_none_or(|request| request.send(answer).is_err());
        if self.is_over { Err(io::Error::other("its client does not read on")) } else { Ok(()) }
    }
}

impl Write for Parts {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.data.len() == PART_BYTES {
            self.send(false)?;
        }
        let count = bytes.len().min(PART_BYTES - self.data.len());
        self.data.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::new(Tag::OperationFailed, format!("the backup has failed: {cause}"))
}
