//! The views of tests and of their intervals.
//!
//! JSON and CSV have every column, and a new one goes last. People get a choice of them.

use std::cmp::Reverse;

use super::selection::{self, Selection};
use crate::cli::columns::{Column, KEYS, PLACE, cells, headings};
use crate::cli::table::{Kind, Table};
use crate::cli::time_range;
use crate::results::Health;
use crate::yang::select::{all, text};
use crate::yang::xml::{self, Element};

const STATUS: &[Column] = &[
    ("status", Kind::Text, "status"),
    ("path", Kind::Text, "path-state"),
    ("alarms", Kind::RaisedCount, "alarm/raised"),
    ("reflector", Kind::Text, "latest/reflector"),
];

const CHIEF_FIGURES: &[Column] = &[
    ("end-time", Kind::Time, "end-time"),
    ("sent", Kind::Count, "sent-packets"),
    ("lost", Kind::Count, "loss-count"),
    ("loss-percent", Kind::Decimal, "loss-ratio"),
    ("min-ns", Kind::Nanos, "min-delay"),
    ("avg-ns", Kind::Nanos, "avg-delay"),
    ("max-ns", Kind::Nanos, "max-delay"),
    ("variation-ns", Kind::Nanos, "avg-variation"),
];

const VERDICT: &[Column] = &[
    ("reason", Kind::Text, "reason"),
    ("health", Kind::Text, "health"),
    ("since", Kind::Time, "since"),
    ("description", Kind::Text, "description"),
    ("labels", Kind::Labels, "label"),
    ("source", Kind::Text, "source"),
    ("target", Kind::Text, "target"),
    ("dscp", Kind::Count, "dscp"),
];

const FURTHER_FIGURES: &[Column] = &[
    ("forward-lost", Kind::Count, "forward/loss-count"),
    ("forward-loss-percent", Kind::Decimal, "forward/loss-ratio"),
    ("forward-ns", Kind::Nanos, "forward/avg-delay"),
    ("forward-variation-ns", Kind::Nanos, "forward/avg-variation"),
    ("forward-dscp", Kind::Count, "forward/dscp"),
    ("backward-lost", Kind::Count, "backward/loss-count"),
    ("backward-loss-percent", Kind::Decimal, "backward/loss-ratio"),
    ("backward-ns", Kind::Nanos, "backward/avg-delay"),
    ("backward-variation-ns", Kind::Nanos, "backward/avg-variation"),
    ("backward-dscp", Kind::Count, "backward/dscp"),
    ("unavailable-ns", Kind::Nanos, "unavailable-time"),
    ("doubt", Kind::Text, "doubt"),
];

const INTERVAL: &[Column] = &[("interval", Kind::Count, "interval-id")];

const TESTS_FOR_PEOPLE: &str = "protocol test health description? source? target network-instance? member-link? \
    dscp? sent loss-percent min-ns \
    avg-ns max-ns variation-ns forward-loss-percent? backward-loss-percent? forward-ns? backward-ns? alarms \
    labels? reason?";

const RESULTS_FOR_PEOPLE: &str = "protocol test interval end-time sent lost loss-percent min-ns avg-ns max-ns \
    variation-ns forward-loss-percent? backward-loss-percent? forward-ns? backward-ns? unavailable-ns? doubt?";

pub(super) fn tests_filter(selection: &Selection) -> String {
    let own = VERDICT.iter().chain(PLACE).map(|&(.., path)| path);
    selection.filter(&own.chain(["status", "path-state", "alarm/raised", "latest"]).collect::<Vec<_>>())
}

/// Broken tests come first, then those with alarms, then those with loss.
pub(super) fn tests_table(data: &Element, selection: &Selection) -> Table {
    let mut tests = selection.tests(data);
    tests.sort_by_cached_key(|test| {
        let health = selection::health(test);
        let alarms = all(test, "alarm/raised").iter().filter(|raised| raised.text == "true").count();
        let loss =
            text(test, "latest/loss-ratio").and_then(|text| text.parse::<crate::stats::Percent>().ok());
        (
            health.min(Health::Degraded),
            Reverse(alarms),
            Reverse(loss.filter(|&it| f64::from(it) > 0.0)),
            health,
        )
    });
    let no_interval = Element::default();
    let row = |test: &Element| {
        let latest = test.child("latest").unwrap_or(&no_interval);
        let parts = [
            (test, KEYS),
            (test, STATUS),
            (latest, CHIEF_FIGURES),
            (test, VERDICT),
            (latest, FURTHER_FIGURES),
            (test, PLACE),
        ];
        parts.into_iter().flat_map(|(entry, columns)| cells(entry, columns)).collect()
    };
    Table {
        columns: headings(&[KEYS, STATUS, CHIEF_FIGURES, VERDICT, FURTHER_FIGURES, PLACE].concat()),
        rows: tests.into_iter().map(row).collect(),
        for_people: Some(TESTS_FOR_PEOPLE),
    }
}

pub(super) fn results_table() -> Table {
    Table {
        columns: headings(&[KEYS, INTERVAL, CHIEF_FIGURES, FURTHER_FIGURES].concat()),
        rows: Vec::new(),
        for_people: Some(RESULTS_FOR_PEOPLE),
    }
}

/// The request for a test's intervals, from the one `after` on.
pub(super) fn history_request(test: &Element, range: &time_range::Args, after: Option<&str>) -> String {
    let mut content = String::new();
    for key in ["protocol", "id"] {
        xml::push_element(&mut content, key, text(test, key).unwrap_or_default());
    }
    content += "<get-history>";
    content += &range.to_xml();
    if let Some(after) = after {
        xml::push_element(&mut content, "after", after);
    }
    content += "</get-history>";
    format!("<action xmlns='urn:ietf:params:xml:ns:yang:1'>{}</action>", selection::tests(&content))
}

/// Adds the intervals in the reply to [`history_request`]. Returns where to go on, if there are more.
pub(super) fn add_history(table: &mut Table, test: &Element, reply: &Element) -> Option<String> {
    let figures = [INTERVAL, CHIEF_FIGURES, FURTHER_FIGURES].concat();
    for interval in all(reply, "interval") {
        table.rows.push([cells(test, KEYS), cells(interval, &figures)].concat());
    }
    text(reply, "continue-after").map(String::from)
}
