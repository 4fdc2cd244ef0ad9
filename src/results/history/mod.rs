//! One history file, and whether it can be written. One that cannot is tried again whenever the recorder wakes.
//!
//! It is written in the background and in batches. Until then a record is read from memory, so nobody sees the
//! difference.

mod backlog;
mod format_1;
mod housekeeping;
mod roll_up;
mod settings;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::{HashMap, VecDeque};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use portable_atomic::AtomicU64;

use backlog::Backlog;
pub(super) use backlog::Pending;
pub(crate) use format_1::ReadFormat1;
pub(super) use roll_up::{Policies, Policy, read_parts};
pub(crate) use settings::Settings;
use writer::Writer;

use crate::store::history::{History, NewInterval, Resumed, StoredSeries};
use crate::store::{self, BackgroundWriter, Borrower, STALL};
use crate::time::Span;

/// The series whose lists of intervals are remembered, for readers that go through them one at a time.
const CACHED_LISTINGS: usize = 8;

pub(super) struct HistoryFile {
    pub folder: PathBuf,
    flush_time: Duration,
    state: Arc<FileState>,
    listings: Mutex<VecDeque<Arc<Listing>>>,
    /// When the writer was last told to look at the backlog.
    timer: Mutex<Option<Instant>>,
    background: BackgroundWriter,
}

/// No lock but that of `history` is held while the disk is used. It is taken before the others.
#[derive(Default)]
struct FileState {
    history: Mutex<Option<History>>,
    backlog: Mutex<Backlog>,
    /// The stored series that nobody has claimed yet.
    heads: Mutex<HashMap<String, Resumed>>,
    /// Why nothing is being recorded.
    fault: Mutex<Option<String>>,
    unrecorded: AtomicU64,
    /// The agent is stopping, so nothing waits for a batch.
    is_closing: AtomicBool,
    has_housekeeping: AtomicBool,
}

/// How long a write may wait.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Urgency {
    /// As long as the settings allow.
    Batched,
    /// A second, in which many like it can gather.
    Soon,
    /// It is stored before it is announced.
    Now,
}

/// Which intervals of a series are shown: the latest `size`, up to the number `last`.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Kept {
    pub name: Arc<str>,
    pub last: u32,
    pub size: u32,
}

struct Listing {
    kept: Kept,
    /// Each number, rising, and its id in the file if it was there.
    intervals: Vec<(u32, Option<i64>)>,
}

/// All that there is of one series, at one moment.
pub(super) struct SeriesView<'a> {
    pub history: &'a History,
    pub stored: Option<StoredSeries>,
    /// The aggregates and spans that the file does not have yet.
    pub unwritten: Vec<Vec<u8>>,
    pub unwritten_spans: Vec<Span>,
}

impl HistoryFile {
    pub fn open(
        folder: PathBuf,
        settings: &Settings,
        read_format_1: ReadFormat1,
        policies: Policies,
    ) -> Self {
        let state = Arc::new(FileState::default());
        let mut writer =
            Writer::new(folder.clone(), settings.clone(), state.clone(), read_format_1, policies);
        writer.run();
        Self {
            folder,
            flush_time: settings.flush_time(),
            state,
            listings: Mutex::default(),
            timer: Mutex::default(),
            background: BackgroundWriter::start("history", move || writer.run()),
        }
    }

    pub fn claim(&self, series: &str) -> Option<Resumed> {
        self.state.heads.lock().remove(series)
    }

    /// Deletes the series that nobody has claimed and that an unconfirmed commit made, since the start has undone it.
    pub fn forget_provisional(&self) {
        let undone = |(name, (head, _)): (&String, &Resumed)| head.is_provisional.then(|| name.clone());
        let undone: Vec<_> = self.state.heads.lock().iter().filter_map(undone).collect();
        undone.iter().for_each(|name| self.forget_if_provisional(name));
        self.commit();
    }

    /// The same for one series.
    pub fn forget_if_provisional(&self, name: &str) {
        if self.state.heads.lock().get(name).is_some_and(|(head, _)| head.is_provisional) {
            self.claim(name);
            self.push(&name.into(), Pending { forgets: true, ..Pending::default() }, Urgency::Now);
        }
    }

    pub fn fault(&self) -> Option<String> {
        let stall = || format!("the disk has not answered for {} s", STALL.as_secs());
        self.state.fault.lock().clone().or_else(|| self.background.is_stalled().then(stall))
    }

    /// Whether [`Self::fault`] may yet change by itself.
    pub fn is_writing(&self) -> bool {
        self.background.has_work()
    }

    pub fn unrecorded(&self) -> u64 {
        self.state.unrecorded.load(SeqCst)
    }

    pub fn count_unrecorded(&self, intervals: u64) {
        self.state.unrecorded.fetch_add(intervals, SeqCst);
    }

    /// The numbers of a series' records, rising.
    pub fn numbers(&self, kept: &Kept) -> Vec<u32> {
        self.list(kept).intervals.iter().map(|&(number, _)| number).collect()
    }

    pub fn record(&self, kept: &Kept, number: u32) -> Option<Vec<u8>> {
        let find = |listing: &Listing| {
            let index = listing.intervals.binary_search_by_key(&number, |&(number, _)| number).ok()?;
            let Some(id) = listing.intervals[index].1 else {
                let backlog = self.state.backlog.lock();
                let mut unwritten = backlog.of(&kept.name).0.flat_map(|pending| &pending.intervals);
                return unwritten.find(|interval| interval.number == number).map(|it| it.record.clone());
            };
            self.read_or_warn(|history| history.record(id, &kept.name, number))?
        };
        let cached = self.listings.lock().iter().find(|listing| listing.kept == *kept).cloned();
        cached.and_then(|listing| find(&listing)).or_else(|| find(&self.list(kept)))
    }

    /// Nothing is written while `work` runs.
    pub fn view<T>(
        &self,
        name: &str,
        work: impl FnOnce(SeriesView<'_>) -> Result<T, store::Error>,
    ) -> Result<T, String> {
        self.read(|history| {
            let (mut unwritten, mut unwritten_spans) = (Vec::new(), Vec::new());
            let backlog = self.state.backlog.lock();
            let (all, is_forgotten) = backlog.of(name);
            for pending in all {
                unwritten.extend(pending.intervals.iter().map(|interval| interval.aggregate.clone()));
                unwritten_spans.extend(&pending.spans);
            }
            drop(backlog);
            let stored = if is_forgotten { None } else { history.series(name)? };
            work(SeriesView { history, stored, unwritten, unwritten_spans })
        })
    }

    /// Keeps a write until it is due, if there is room. The next [`Self::commit`] sets it going.
    pub fn push(&self, name: &Arc<str>, pending: Pending, urgency: Urgency) {
        let delay = match urgency {
            Urgency::Batched => self.flush_time,
            Urgency::Soon => self.flush_time.min(Duration::from_secs(1)),
            Urgency::Now => Duration::ZERO,
        };
        // No more of a series' numbers are at risk than a restart leaves out.
        let max_intervals = self.flush_time.as_secs() as usize;
        let refused = self.state.backlog.lock().push(name, pending, delay, max_intervals);
        self.count_unrecorded(refused as u64);
    }

    /// Has what is urgent written, and waits for that if the disk is quick. It also sees whether a fault is over.
    pub fn commit(&self) {
        let backlog = self.state.backlog.lock();
        let (bytes, is_urgent, due) = (backlog.bytes(), backlog.is_urgent(), backlog.due());
        drop(backlog);
        let must_wait = is_urgent || self.state.fault.lock().is_some() || self.state.is_closing.load(SeqCst);
        if std::mem::replace(&mut *self.timer.lock(), due) != due || must_wait {
            self.background.wake();
        }
        if bytes > backlog::MAX_BYTES / 2 {
            self.flush();
        } else if must_wait {
            self.background.wait_briefly();
        }
    }

    /// Waits until all that was pushed is written, unless the disk has stalled.
    pub fn flush(&self) {
        self.state.backlog.lock().flush_by(Instant::now());
        self.background.wake();
        self.background.wait_unless_stalled();
    }

    /// The same, and then until all is rolled up and dropped that is to be.
    #[cfg(any(test, feature = "simulation"))]
    pub fn settle(&self) {
        self.flush();
        while self.state.has_housekeeping.load(SeqCst) {
            self.flush();
        }
    }

    /// As [`Self::flush`], as the agent stops. The next start then leaves out no numbers.
    pub fn close(&self) {
        self.state.is_closing.store(true, SeqCst);
        self.flush();
    }

    /// Lends the file once it has all that was pushed.
    pub fn lend(&self, borrower: Borrower<'_>) -> Result<(), store::Error> {
        match self.flush_and_lock()?.as_mut() {
            Some(history) => history.lend(borrower),
            None => Err(store::Error::Unavailable("the history", self.fault().unwrap_or_default())),
        }
    }

    /// Replaces the file with an empty one.
    pub fn erase(&self) -> Result<(), store::Error> {
        let mut history = self.flush_and_lock()?;
        *history = None;
        let outcome = History::remove(&self.folder);
        self.state.heads.lock().clear();
        drop(history);
        self.listings.lock().clear();
        self.flush();
        outcome
    }

    fn flush_and_lock(&self) -> Result<MutexGuard<'_, Option<History>>, store::Error> {
        self.flush();
        let history = (!self.background.is_stalled()).then(|| self.state.history.try_lock_for(STALL));
        history.flatten().ok_or_else(|| store::Error::stalled("the history"))
    }

    fn list(&self, kept: &Kept) -> Arc<Listing> {
        // Memory first, since a record leaves it only once it is on the disk.
        let backlog = self.state.backlog.lock();
        let (all, is_forgotten) = backlog.of(&kept.name);
        let unwritten = |NewInterval { number, .. }: &NewInterval| (*number, None);
        let mut intervals: Vec<_> = all.flat_map(|pending| &pending.intervals).map(unwritten).collect();
        drop(backlog);
        let stored = |history: &History| match history.series(&kept.name)? {
            Some(series) => history.intervals(&series, 0, kept.size as usize),
            None => Ok(Vec::new()),
        };
        if !is_forgotten && kept.last > 0 {
            let stored = self.read_or_warn(stored).unwrap_or_default();
            intervals.extend(stored.into_iter().map(|(id, number)| (number, Some(id))));
        }
        intervals.retain(|&(number, _)| number <= kept.last);
        intervals.sort_unstable_by_key(|&(number, id)| (number, std::cmp::Reverse(id)));
        intervals.dedup_by_key(|&mut (number, _)| number);
        intervals.drain(..intervals.len().saturating_sub(kept.size as usize));
        let listing = Arc::new(Listing { kept: kept.clone(), intervals });
        let mut listings = self.listings.lock();
        listings.retain(|old| old.kept.name != kept.name);
        listings.push_front(listing.clone());
        listings.truncate(CACHED_LISTINGS);
        listing
    }

    /// Nothing while the disk has stalled or the file does not open, which [`Self::fault`] then says.
    fn read_or_warn<T>(&self, query: impl FnOnce(&History) -> Result<T, store::Error>) -> Option<T> {
        let warn = |cause: &String| {
            if self.fault().is_none() {
                tracing::warn!("cannot read the history: {cause}");
            }
        };
        self.read(query).inspect_err(warn).ok()
    }

    fn read<T>(&self, query: impl FnOnce(&History) -> Result<T, store::Error>) -> Result<T, String> {
        while !self.background.is_stalled() {
            match self.state.history.try_lock_for(Duration::from_secs(1)).as_deref() {
                Some(Some(history)) => return history.read(query).map_err(|error| error.to_string()),
                Some(None) => break,
                None => {}
            }
        }
        Err(self.fault().unwrap_or_else(|| "it is being opened again".to_owned()))
    }
}
