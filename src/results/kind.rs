//! What a measurement system supplies so that its tests can be judged, stored and shown.

use super::aggregate::Aggregate;
use super::figures::Figures;
use super::findings::PathChange;
use super::history::ReadFormat1;
use super::probes;
use super::series::from_record;
use super::thresholds::ThresholdChange;
use crate::compact;
use crate::datastore::Notifier;
use crate::stats::{AvailableTime, Summary};
use crate::time::Span;

/// A kind of test. Only [`Self::protocol`] and [`Self::model`] are needed: the rest is for a kind whose own
/// model has a history and notifications.
pub(crate) trait Kind: Sync {
    /// Its name in every view.
    fn protocol(&self) -> &'static str;

    fn model(&self) -> Model;

    fn storage(&self) -> Storage {
        Storage { file: File::MAIN, prefix: self.protocol() }
    }

    /// Reads what [`Interval::record`] wrote.
    fn read_record(&self, record: &[u8]) -> Option<Figures> {
        from_record(record)
    }

    fn announce_threshold(&self, _test: &str, _change: &ThresholdChange, _notifier: &Notifier) {}

    fn announce_path(&self, _test: &str, _change: &PathChange, _notifier: &Notifier) {}
}

/// Where the kind's own model has a test. Each is the names on a path through one list, whose key is the id.
#[derive(Clone, Copy)]
pub(crate) struct Model {
    /// An alarm names this as its `alt-resource`.
    pub configuration: &'static [&'static str],
    /// A user who may not read this does not see the test in `/tests`.
    pub results: &'static [&'static str],
}

/// Where a series is stored.
#[derive(Clone, Copy)]
pub(crate) struct Storage {
    pub file: File,
    /// Of its name in that file.
    pub prefix: &'static str,
}

/// A history file.
#[derive(Clone, Copy)]
pub(crate) struct File {
    /// Within the history's folder.
    pub folder: &'static str,
    pub read_format_1: ReadFormat1,
}

impl File {
    pub const MAIN: Self = Self { folder: "", read_format_1: probes::read_format_1 };
}

/// A closed interval. Its methods are called on the recorder's thread, in this order.
pub(crate) trait Interval: Send {
    fn figures(&self) -> Figures;

    /// What reports get of it.
    fn aggregate(&mut self, figures: &Figures) -> Aggregate {
        Aggregate::of(figures)
    }

    /// Where the available and unavailable time lies, if its figures have any of their own.
    fn take_spans(&mut self) -> Vec<Span> {
        Vec::new()
    }

    /// What to store, now that its availability is known.
    fn record(&mut self, availability: AvailableTime) -> Vec<u8>;

    /// Sends the notification of the kind's own model. The interval is in the history by now.
    fn announce(&self, _test: &str, _id: u32, _notifier: &Notifier) {}

    /// For the host program, if the interval is one of probes.
    fn summary(&self) -> Option<&Summary> {
        None
    }
}

impl Interval for Figures {
    fn figures(&self) -> Figures {
        self.clone()
    }

    fn record(&mut self, availability: AvailableTime) -> Vec<u8> {
        self.availability = Some(availability);
        compact::to_bytes(self)
    }
}
