//! What a run has found. Every value is text, in the form of its registered type.

use std::net::IpAddr;

use crate::registry::Entry;
use crate::results::registered;
use crate::stats::Summary;
use crate::time::{Nanos, SECOND, Timestamp};

#[derive(Debug, Default)]
pub(crate) struct Report {
    /// The run-time parameters under their registered names, and then what we add.
    pub parameters: Vec<(&'static str, String)>,
    pub values: Vec<(&'static Entry, Value)>,
    /// How the run departed from a fixed parameter. Its values then have private names.
    pub departure: Option<String>,
    /// What went wrong on our own side.
    pub local_error: Option<String>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Value {
    Single(String),
    /// With the reason.
    Undefined(&'static str),
    Raw {
        columns: Vec<&'static str>,
        rows: Vec<Vec<String>>,
    },
}

impl Report {
    /// The name that a value goes by.
    pub fn name(&self, entry: &Entry) -> String {
        if self.departure.is_some() { entry.private_name() } else { entry.name.to_owned() }
    }

    pub(super) fn new([source, destination]: [IpAddr; 2], [start, end]: [Timestamp; 2]) -> Self {
        let mut report = Self::default();
        report.add("Src", source).add("Dst", destination).add("T0", start).add("Tf", end);
        report
    }

    /// For a stream that was to send for `span`. Tf leaves out the wait for its last replies.
    pub(super) fn of_stream(ends: [IpAddr; 2], summary: &Summary, span: Nanos) -> Self {
        let planned = summary.start_time + span;
        Self::new(ends, [summary.start_time, summary.end_time.map_or(planned, |end| end.min(planned))])
    }

    pub(super) fn add(&mut self, name: &'static str, value: impl ToString) -> &mut Self {
        self.parameters.push((name, value.to_string()));
        self
    }

    /// As a decimal64 of seconds with four fraction digits.
    pub(super) fn add_span(&mut self, name: &'static str, span: Nanos) -> &mut Self {
        self.add(name, format_args!("{}.{:04}", span / SECOND, span % SECOND / 100_000))
    }

    /// Adds the sender's own error.
    pub(super) fn add_instrument(&mut self, summary: &Summary) {
        let instrument = &summary.instrument;
        let unsent = summary.packets.send_errors;
        self.add("late-sends", instrument.late_sends).add("unsent", instrument.missed_slots + unsent);
        self.add("local-drops", instrument.local_drops);
    }

    pub(super) fn add_statistics(&mut self, entries: &[&'static Entry], summary: &Summary) {
        self.add_instrument(summary);
        self.values.extend(entries.iter().map(|&entry| (entry, registered::value(entry, summary).into())));
    }
}

impl<T: ToString> From<Result<T, &'static str>> for Value {
    fn from(value: Result<T, &'static str>) -> Self {
        value.map_or_else(Self::Undefined, |value| Self::Single(value.to_string()))
    }
}
