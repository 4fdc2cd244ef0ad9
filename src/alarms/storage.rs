//! Hands the table to a thread that stores it, so that alarms go on while a disk stalls.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::list::AlarmList;
use super::persistence::Persistence;
use super::table::Table;
use crate::store::{BackgroundWriter, Borrower, Error, STALL};
use crate::time::Timestamp;

pub(super) struct Storage {
    handover: Arc<Mutex<Handover>>,
    /// Held while the disk is used.
    persistence: Arc<Mutex<Persistence>>,
    background: BackgroundWriter,
}

struct Handover {
    table: Table,
    /// What a file holds that could not be read at the start. Nothing is written until the list has taken it in.
    recovered: Option<Table>,
    is_failing: bool,
    /// The agent stops, so a store that has failed is tried however recent that was.
    is_last: bool,
}

impl Storage {
    /// Also returns what is stored, which is nothing if the file cannot be read.
    pub fn open(folder: &Path) -> (Self, Table) {
        let (persistence, table) = Persistence::open(folder, Instant::now());
        let is_failing = persistence.is_failing();
        let handover = Handover { table: table.clone(), recovered: None, is_failing, is_last: false };
        let handover = Arc::new(Mutex::new(handover));
        let shared = handover.clone();
        let persistence = Arc::new(Mutex::new(persistence));
        let for_thread = persistence.clone();
        let background = BackgroundWriter::start("alarms", move || {
            let (table, is_last) = match &*shared.lock() {
                Handover { recovered: Some(_), .. } => return None,
                Handover { table, is_last, .. } => (table.clone(), *is_last),
            };
            let save = if is_last { Persistence::flush } else { Persistence::save };
            let mut persistence = for_thread.lock();
            let recovered = save(&mut persistence, &table, Instant::now());
            let mut handover = shared.lock();
            handover.recovered = recovered;
            handover.is_failing = persistence.is_failing();
            None
        });
        (Self { handover, persistence, background }, table)
    }

    /// Returns once the list is stored, unless the disk is slow.
    pub fn save(&self, list: &mut AlarmList, now: Timestamp) {
        self.store(list, now, BackgroundWriter::wait_briefly);
    }

    /// The same as the agent stops, with more patience.
    pub fn flush(&self, list: &mut AlarmList, now: Timestamp) {
        self.handover.lock().is_last = true;
        self.store(list, now, BackgroundWriter::wait_unless_stalled);
    }

    /// Lends the file once it has all that was saved.
    pub fn lend(&self, borrower: Borrower<'_>) -> Result<(), Error> {
        self.background.wait_unless_stalled();
        let persistence = (!self.background.is_stalled()).then(|| self.persistence.try_lock_for(STALL));
        persistence.flatten().ok_or_else(|| Error::stalled("the alarm list"))?.lend(borrower)
    }

    fn store(&self, list: &mut AlarmList, now: Timestamp, wait: fn(&BackgroundWriter)) {
        loop {
            let mut handover = self.handover.lock();
            if let Some(recovered) = handover.recovered.take() {
                list.merge_stored(&recovered, now);
            }
            // Every change of an alarm moves one of these times.
            let is_due = handover.is_failing || handover.table.last_changed != list.table().last_changed;
            handover.table = list.table().clone();
            drop(handover);
            if is_due {
                self.background.wake();
            }
            wait(&self.background);
            if self.handover.lock().recovered.is_none() {
                return;
            }
        }
    }
}
