//! The work of a history file's own thread.

use std::collections::{BTreeMap, HashMap};
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use super::format_1::{self, ReadFormat1};
use super::housekeeping::Housekeeping;
use super::{FileState, Pending, Policies, Settings};
use crate::store::history::History;
use crate::store::{Error, Folder};

pub(super) struct Writer {
    folder: PathBuf,
    /// Keeps a restore out of it.
    _claim: Option<Folder>,
    /// How many numbers of a series can be in use and not yet stored.
    numbers_at_risk: u32,
    state: Arc<FileState>,
    read_format_1: ReadFormat1,
    housekeeping: Housekeeping,
    failure: Option<Failure>,
}

/// What the disk's free space does not tell.
enum Failure {
    /// Only another write can show it to be over.
    Write(String),
    /// Nothing more is written until the file has been replaced.
    Damage(String),
}

impl Writer {
    pub fn new(
        folder: PathBuf,
        settings: Settings,
        state: Arc<FileState>,
        read_format_1: ReadFormat1,
        policies: Policies,
    ) -> Self {
        Self {
            folder,
            _claim: None,
            numbers_at_risk: settings.flush_seconds.0,
            state,
            read_format_1,
            housekeeping: Housekeeping::new(settings, policies),
            failure: None,
        }
    }

    /// Writes what is due, and does a step of housekeeping. Returns when it has more to do.
    pub fn run(&mut self) -> Option<Instant> {
        let state = self.state.clone();
        let is_closing = state.is_closing.load(SeqCst);
        let (is_open, obstacle) = match self.connect(&mut state.history.lock()) {
            Ok(history) => (true, history.disk.check_room().err().map(|error| error.to_string())),
            Err(cause) => (false, Some(cause)),
        };
        let has_room = obstacle.is_none();
        // While results are being lost, that is told at once, and so is its end.
        let is_all_due = is_closing || !has_room || state.fault.lock().is_some();
        let mut names = state.backlog.lock().take_due(is_all_due).into_iter();
        let mut is_all_written = true;
        while names.len() > 0 {
            let mut history = state.history.lock();
            let batch = state.backlog.lock().begin_writing(&mut names);
            let usable = history.as_mut().filter(|_| is_open);
            let is_written = usable.is_some_and(|history| self.write(history, &batch, has_room));
            if !(is_written && has_room) {
                let lost: usize = batch.values().map(|pending| pending.intervals.len()).sum();
                state.unrecorded.fetch_add(lost as u64, SeqCst);
            }
            state.backlog.lock().end_writing(is_written);
            is_all_written &= is_written;
        }
        match state.history.lock().as_mut().filter(|_| has_room) {
            Some(history) if is_closing && is_all_written => {
                history.set_at_risk(0);
                let _ = history.write(|_| Ok(()));
            }
            Some(history) if !self.housekeeping.is_idle() => {
                let outcome = history.write(|history| self.housekeeping.step(history));
                _ = outcome.map_err(|error| self.fail(&error));
            }
            _ => self.housekeeping.abandon(),
        }
        let failure =
            self.failure.as_ref().map(|(Failure::Write(cause) | Failure::Damage(cause))| cause.clone());
        self.set_fault(obstacle.or(failure));
        let has_housekeeping = !self.housekeeping.is_idle() && !is_closing;
        state.has_housekeeping.store(has_housekeeping, SeqCst);
        if has_housekeeping { Some(Instant::now()) } else { state.backlog.lock().due() }
    }

    /// Without room it still writes what takes none: deletions, and the numbers that have been used.
    fn write(&mut self, history: &mut History, batch: &BTreeMap<Arc<str>, Pending>, has_room: bool) -> bool {
        let outcome = history.write(|history| {
            for (name, Pending { forgets, head, intervals, spans, confirms, .. }) in batch {
                if *forgets {
                    history.forget(name)?;
                }
                match head {
                    Some(head) if has_room => history.append(name, head, intervals, spans)?,
                    Some(head) => history.set_head(name, head)?,
                    None => {}
                }
                if *confirms {
                    history.confirm(name)?;
                }
            }
            let time = batch.values().filter_map(|pending| pending.time).max();
            let Some(time) = time.filter(|_| has_room) else { return Ok(()) };
            let intervals = batch.values().flat_map(|pending| &pending.intervals);
            self.housekeeping.follow(
                history,
                time,
                intervals.map(|it| it.aggregate.len() + it.record.len()).sum(),
            )
        });
        match &outcome {
            Ok(()) => self.failure = None,
            Err(error) if has_room => self.fail(error),
            Err(_) => {}
        }
        outcome.is_ok()
    }

    fn fail(&mut self, error: &Error) {
        self.housekeeping.abandon();
        let is_damage = matches!(error, Error::Damaged { .. });
        self.failure = Some(if is_damage { Failure::Damage } else { Failure::Write }(error.to_string()));
    }

    /// Opens the file, if it is not open or has been replaced. An error says why nothing can be written.
    fn connect<'a>(&mut self, connected: &'a mut Option<History>) -> Result<&'a History, String> {
        let history = match connected.take().filter(|history| !history.is_replaced()) {
            Some(history) => connected.insert(history),
            None => connected.insert(self.open()?),
        };
        match &self.failure {
            Some(Failure::Damage(cause)) => Err(cause.clone()),
            _ => Ok(history),
        }
    }

    /// Its series go on from their stored numbers.
    fn open(&mut self) -> Result<History, String> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.folder);
        made.map_err(|error| format!("cannot make {}: {error}", self.folder.display()))?;
        self._claim = Folder::share(&self.folder);
        let convert =
            |series: &str, record: &str, last| format_1::convert(self.read_format_1, series, record, last);
        let mut history = History::open(&self.folder, convert).map_err(|error| error.to_string())?;
        let stored = history.read(History::heads).map_err(|error| error.to_string())?;
        history.set_at_risk(self.numbers_at_risk);
        // On a full disk it goes with the first write that succeeds.
        let _ = history.write(|_| Ok(()));
        self.failure = None;
        self.housekeeping.abandon();

        let (mut backlog, mut heads) = (self.state.backlog.lock(), HashMap::with_capacity(stored.len()));
        for (name, (head, newest)) in stored {
            if backlog.of(&name).1 {
                continue;
            }
            // What was numbered while the file could not be read must not take the place of what the file holds.
            backlog.edit(&name, |pending| {
                let last_stored = newest.as_ref().map_or(0, |&(number, _)| number);
                let colliding = pending.intervals.extract_if(.., |it| it.number <= last_stored).count();
                self.state.unrecorded.fetch_add(colliding as u64, SeqCst);
                if let Some(own) = &mut pending.head {
                    own.last_number = own.last_number.max(head.last_number);
                }
            });
            heads.insert(name, (head, newest));
        }
        *self.state.heads.lock() = heads;
        Ok(history)
    }

    fn set_fault(&self, fault: Option<String>) {
        let mut known = self.state.fault.lock();
        match (&*known, &fault) {
            (None, Some(cause)) => {
                tracing::error!("results are not being recorded, but tests go on: {cause}")
            }
            (Some(_), None) => tracing::info!("results are being recorded again"),
            _ => {}
        }
        *known = fault;
    }
}
