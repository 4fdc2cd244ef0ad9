//! The stored blocks of each flow, and the stored results of each measurement.
//!
//! They have a history file of their own, so that they never wait for the results of the active tests.

use std::collections::HashMap;
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tracing::{error, info};

use crate::results::Settings;
use crate::store::history::{Head, History, Write};

pub(super) struct Journal {
    folder: PathBuf,
    max_bytes: u64,
    /// Opened when it is first needed.
    history: Option<History>,
    series: HashMap<String, Series>,
    /// The last id of each stored series that has not been claimed.
    stored: HashMap<String, u32>,
    writes: Vec<Write>,
    /// Why nothing is being stored.
    pub trouble: Option<String>,
}

struct Series {
    last_id: u32,
    keep: u32,
}

/// The name of the series of an entry in the list `flow` or `measurement`.
pub(super) fn series(list: &str, name: &str) -> String {
    format!("{list}/{name}")
}

impl Journal {
    pub fn new(settings: &Settings, state_dir: &Path) -> Self {
        let folder = settings.dir.as_deref().unwrap_or(state_dir).join("marking");
        let (history, series, stored, writes, trouble) = Default::default();
        Self {
            folder,
            max_bytes: u64::from(settings.max_mib.get()) << 20,
            history,
            series,
            stored,
            writes,
            trouble,
        }
    }

    /// Starts or goes on with a series, of which the latest `keep` records are kept.
    pub fn keep(&mut self, series: String, keep: u32) {
        if self.trouble.is_none() {
            let opened = self.open().map(drop);
            self.note(opened);
        }
        let last_id = self.stored.remove(&series).unwrap_or(0);
        self.series.entry(series).or_insert(Series { last_id, keep }).keep = keep;
    }

    pub fn forget(&mut self, series: String) {
        self.series.remove(&series);
        self.writes.push(Write::Forget { series });
    }

    /// Returns the record's id, unless there is no such series.
    pub fn append(&mut self, series: String, record: &impl Serialize) -> Option<u32> {
        let Series { last_id, keep } = self.series.get_mut(&series)?;
        *last_id = last_id.wrapping_add(1);
        let record = serde_json::to_string(record).expect("every map in it has string keys");
        let head = Head { last_interval: *last_id, findings: String::new() };
        self.writes.push(Write::Head { series: series.clone(), head });
        self.writes.push(Write::Interval { series, number: *last_id, record, keep: *keep });
        Some(*last_id)
    }

    /// Writes what was appended and forgotten, in one transaction.
    pub fn flush(&mut self) {
        let (writes, max_bytes) = (std::mem::take(&mut self.writes), self.max_bytes);
        if writes.is_empty() {
            return;
        }
        let adds = writes.iter().any(|write| !matches!(write, Write::Forget { .. }));
        let written = self.open().and_then(|history| {
            if adds && !history.has_room() {
                return Err("the disk is nearly full".into());
            }
            history.write(&writes, max_bytes).map_err(|error| error.to_string())
        });
        self.note(written);
    }

    pub fn ids(&self, series: &str) -> Vec<u32> {
        let mut ids =
            self.history.as_ref().and_then(|history| history.intervals(series).ok()).unwrap_or_default();
        ids.retain(|&id| self.is_kept(series, id));
        ids
    }

    pub fn record<T: DeserializeOwned>(&self, series: &str, id: u32) -> Option<T> {
        let history = self.history.as_ref().filter(|_| self.is_kept(series, id))?;
        serde_json::from_str(&history.record(series, id).ok()??).ok()
    }

    /// The file follows a smaller history size only at the next record.
    fn is_kept(&self, series: &str, id: u32) -> bool {
        self.series.get(series).is_some_and(|it| it.last_id.checked_sub(id).is_some_and(|age| age < it.keep))
    }

    fn open(&mut self) -> Result<&mut History, String> {
        let history = match self.history.take() {
            Some(history) => history,
            None => {
                let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.folder);
                made.map_err(|cause| format!("cannot make {}: {cause}", self.folder.display()))?;
                let history = History::open(&self.folder).map_err(|error| error.to_string())?;
                let heads = history.heads().map_err(|error| error.to_string())?;
                self.stored = heads.into_iter().map(|(name, head)| (name, head.last_interval)).collect();
                for (name, series) in &mut self.series {
                    series.last_id = series.last_id.max(self.stored.remove(name).unwrap_or(0));
                }
                history
            }
        };
        Ok(self.history.insert(history))
    }

    fn note(&mut self, outcome: Result<(), String>) {
        match (&outcome, &self.trouble) {
            (Err(cause), None) => error!("marking results are not being stored: {cause}"),
            (Ok(()), Some(_)) => info!("marking results are being stored again"),
            _ => {}
        }
        self.trouble = outcome.err();
    }
}
