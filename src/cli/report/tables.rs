//! A report as tables for people, as JSON or as CSV.
//!
//! JSON and CSV have every column, and a new one goes last. People get a choice of them.

use std::io::{self, Write};

use serde_json::Value;

use crate::cli::columns::{Column, KEYS, PLACE, cells, headings};
use crate::cli::table::{Cell, Format, Kind, Table, without_controls};
use crate::results::reply::{Scope, quantity, time, verdict};
use crate::yang::select::{all, text};
use crate::yang::xml::Element;

const IDENTITY: &[Column] = &[
    ("description", Kind::Text, "description"),
    ("labels", Kind::Labels, "label"),
    ("source", Kind::Text, "source"),
    ("target", Kind::Text, "target"),
    ("dscp", Kind::Count, "dscp"),
    ("outage-count", Kind::Count, "outage-count"),
];

/// These are not leaves of a test.
const SUMMARY: [(&str, Kind); 4] =
    [("from", Kind::Time), ("to", Kind::Time), ("verdict", Kind::Text), ("notes", Kind::Text)];

const STRETCH: &[Column] = &[("start", Kind::Time, "start"), ("end", Kind::Time, "end")];

const FIGURES: &[Column] = &[
    ("availability-percent", Kind::Decimal, "availability"),
    ("available-ns", Kind::Duration, "available-time"),
    ("unavailable-ns", Kind::Duration, "unavailable-time"),
    ("excluded-ns", Kind::Duration, "excluded-time"),
    ("unmeasured-ns", Kind::Duration, "unmeasured-time"),
    ("intervals", Kind::Count, "intervals"),
    ("sent", Kind::Count, "sent-packets"),
    ("received", Kind::Count, "rcv-packets"),
    ("unsent", Kind::Count, "unsent-packets"),
    ("unsettled", Kind::Count, "unsettled-packets"),
    ("lost", Kind::Count, "loss-count"),
    ("loss-percent", Kind::Decimal, "loss-ratio"),
    ("unknown-direction-lost", Kind::Count, "loss-unknown-direction"),
    ("excluded-sent", Kind::Count, "excluded-sent-packets"),
    ("excluded-lost", Kind::Count, "excluded-loss-count"),
    ("min-ns", Kind::Nanos, "two-way/min-delay"),
    ("avg-ns", Kind::Nanos, "two-way/avg-delay"),
    ("p50-ns", Kind::Nanos, "two-way/percentile[50.0]/delay"),
    ("p95-ns", Kind::Nanos, "two-way/percentile[95.0]/delay"),
    ("p99-ns", Kind::Nanos, "two-way/percentile[99.0]/delay"),
    ("p99.9-ns", Kind::Nanos, "two-way/percentile[99.9]/delay"),
    ("max-ns", Kind::Nanos, "two-way/max-delay"),
    ("variation-ns", Kind::Nanos, "two-way/avg-variation"),
    ("max-variation-ns", Kind::Nanos, "two-way/max-variation"),
    ("forward-lost", Kind::Count, "forward/loss-count"),
    ("forward-loss-percent", Kind::Decimal, "forward/loss-ratio"),
    ("forward-ns", Kind::Nanos, "forward/avg-delay"),
    ("forward-p50-ns", Kind::Nanos, "forward/percentile[50.0]/delay"),
    ("forward-p99-ns", Kind::Nanos, "forward/percentile[99.0]/delay"),
    ("forward-variation-ns", Kind::Nanos, "forward/avg-variation"),
    ("backward-lost", Kind::Count, "backward/loss-count"),
    ("backward-loss-percent", Kind::Decimal, "backward/loss-ratio"),
    ("backward-ns", Kind::Nanos, "backward/avg-delay"),
    ("backward-p50-ns", Kind::Nanos, "backward/percentile[50.0]/delay"),
    ("backward-p99-ns", Kind::Nanos, "backward/percentile[99.0]/delay"),
    ("backward-variation-ns", Kind::Nanos, "backward/avg-variation"),
    ("from-resolution", Kind::Text, "from-resolution"),
    ("to-resolution", Kind::Text, "to-resolution"),
];

const OBJECTIVE: &[Column] = &[
    ("objective", Kind::Text, "name"),
    ("metric", Kind::Text, "metric"),
    ("terms", Kind::Text, "text"),
    ("limit", Kind::Decimal, "limit"),
    ("value", Kind::Decimal, "value"),
    ("verdict", Kind::Text, "verdict"),
    ("violation-free", Kind::Count, "violation-free-intervals"),
    ("violated", Kind::Count, "violated-intervals"),
    ("severely-violated", Kind::Count, "severely-violated-intervals"),
    ("unjudged", Kind::Count, "unjudged-intervals"),
    ("violated-percent", Kind::Decimal, "violated-interval-ratio"),
    ("severely-violated-percent", Kind::Decimal, "severely-violated-interval-ratio"),
    ("reason", Kind::Text, "reason"),
];

const OUTAGE: &[Column] =
    &[("excluded-ns", Kind::Duration, "excluded-time"), ("ongoing", Kind::Boolean, "ongoing")];

const WINDOW: &[Column] = &[("window", Kind::Text, "name"), ("description", Kind::Text, "description")];

const LENGTH: [(&str, Kind); 1] = [("length-ns", Kind::Duration)];

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum List {
    Tests,
    Objectives,
    Outages,
    Maintenance,
    Steps,
}

pub(super) struct Tables {
    format: Format,
    /// One for each [`List`].
    tables: [Table; 5],
    /// For each test, how many rows it has in each table.
    row_counts: Vec<[usize; 5]>,
}

impl List {
    const ALL: [Self; 5] = [Self::Tests, Self::Objectives, Self::Outages, Self::Maintenance, Self::Steps];

    /// As a member in JSON, and as a list of the reply.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Tests => ("tests", "test"),
            Self::Objectives => ("objectives", "objective"),
            Self::Outages => ("outages", "outage"),
            Self::Maintenance => ("maintenance", "maintenance"),
            Self::Steps => ("steps", "step"),
        }
    }

    fn table(self) -> Table {
        let (columns, for_people) = match self {
            Self::Tests => (
                [headings(IDENTITY), SUMMARY.into(), headings(FIGURES), headings(PLACE)].concat(),
                "protocol test verdict? description? availability-percent unavailable-ns excluded-ns unmeasured-ns \
                 sent lost loss-percent forward-lost? backward-lost? p50-ns? p99-ns? max-ns? variation-ns? \
                 forward-ns? backward-ns?",
            ),
            Self::Objectives => (
                headings(OBJECTIVE),
                "protocol test objective terms value verdict violation-free violated severely-violated unjudged reason?",
            ),
            Self::Outages => (
                [headings(STRETCH), LENGTH.into(), headings(OUTAGE)].concat(),
                "protocol test start end length-ns excluded-ns ongoing",
            ),
            Self::Maintenance => (
                [headings(STRETCH), LENGTH.into(), headings(WINDOW)].concat(),
                "protocol test window start end length-ns description?",
            ),
            Self::Steps => (
                [headings(STRETCH), LENGTH.into(), headings(FIGURES)].concat(),
                "protocol test start availability-percent unavailable-ns excluded-ns unmeasured-ns sent lost \
                 loss-percent p50-ns? p99-ns? max-ns? variation-ns? forward-ns? from-resolution",
            ),
        };
        Table { columns: [headings(KEYS), columns].concat(), rows: Vec::new(), for_people: Some(for_people) }
    }

    fn cells(self, entry: &Element, scope: &Scope) -> Vec<Cell> {
        let stretch = |rest| {
            let length =
                time(entry, "end").zip(time(entry, "start")).map(|(end, start)| (end - start).to_string());
            [cells(entry, STRETCH), vec![length], cells(entry, rest)].concat()
        };
        match self {
            Self::Tests => {
                let notes: Vec<_> = all(entry, "note").iter().map(|note| &*note.text).collect();
                let summary = vec![
                    Some(scope.from.to_string()),
                    Some(scope.to.to_string()),
                    verdict(entry).map(String::from),
                    (!notes.is_empty()).then(|| notes.join("; ")),
                ];
                [cells(entry, IDENTITY), summary, cells(entry, FIGURES), cells(entry, PLACE)].concat()
            }
            Self::Objectives => cells(entry, OBJECTIVE),
            Self::Outages => stretch(OUTAGE),
            Self::Maintenance => stretch(WINDOW),
            Self::Steps => stretch(FIGURES),
        }
    }
}

impl Tables {
    pub fn new(format: Format) -> Self {
        Self { format, tables: List::ALL.map(List::table), row_counts: Vec::new() }
    }

    pub fn add(&mut self, scope: &Scope, test: &Element) {
        let mut counts = [0; 5];
        for (list, table) in List::ALL.into_iter().zip(&mut self.tables) {
            let entries = if list == List::Tests { vec![test] } else { all(test, list.names().1) };
            counts[list as usize] = entries.len();
            for entry in entries {
                let mut row = [cells(test, KEYS), list.cells(entry, scope)].concat();
                if self.format == Format::Table && text(entry, "metric").is_some() {
                    row[table.position("value")] = quantity(entry, "value");
                }
                table.rows.push(row);
            }
        }
        self.row_counts.push(counts);
    }

    /// Without a `list`, people and JSON get them all, and CSV the tests.
    pub fn write(mut self, list: Option<List>, scope: &Scope, out: &mut impl Write) -> io::Result<()> {
        if self.format == Format::Table {
            self.tables.iter_mut().for_each(|table| localize(table, scope));
            writeln!(out, "{}\n{}\n", scope.describe_range(), scope.describe_resolutions())?;
        }
        match (self.format, list) {
            (Format::Json, None) => self.write_nested(out)?,
            (Format::Table, None) => self.write_all(out)?,
            (format, list) => self.tables[list.unwrap_or(List::Tests) as usize].write(format, true, out)?,
        }
        if self.format == Format::Table {
            self.notes().try_for_each(|note| writeln!(out, "\n{note}."))?;
        } else if list.is_some_and(|list| list != List::Tests) {
            self.notes().for_each(|note| eprintln!("ippmd: {note}"));
        }
        Ok(())
    }

    fn notes(&self) -> impl Iterator<Item = String> {
        let tests = &self.tables[List::Tests as usize];
        let notes = tests.position("notes");
        tests.rows.iter().filter_map(move |row| {
            let [protocol, id, notes] = [0, 1, notes].map(|index| row[index].as_deref());
            Some(without_controls(&format!("{} test {}: {}", protocol?, id?, notes?)).to_string())
        })
    }

    fn write_all(&self, out: &mut impl Write) -> io::Result<()> {
        let [tests, others @ ..] = &self.tables;
        tests.write(Format::Table, true, out)?;
        for (list, table) in List::ALL[1..].iter().zip(others).filter(|(_, table)| !table.rows.is_empty()) {
            let name = list.names().0;
            writeln!(out, "\n{}{}:", name[..1].to_uppercase(), &name[1..])?;
            table.write(Format::Table, true, out)?;
        }
        Ok(())
    }

    /// An object for each test, with an array for each of its lists.
    fn write_nested(&self, out: &mut impl Write) -> io::Result<()> {
        let [mut tests, others @ ..] = self.tables.each_ref().map(Table::objects);
        let mut others = others;
        write!(out, "[")?;
        for (index, (counts, mut test)) in self.row_counts.iter().zip(&mut tests).enumerate() {
            for (list, entries) in List::ALL[1..].iter().zip(&mut others) {
                test[list.names().0] = entries.take(counts[*list as usize]).collect::<Value>();
            }
            write!(out, "{}{test}", if index == 0 { "" } else { "," })?;
        }
        writeln!(out, "]")
    }
}

/// Puts its times into the report's time zone.
fn localize(table: &mut Table, scope: &Scope) {
    for (index, (_, kind)) in
        table.columns.iter_mut().enumerate().filter(|(_, (_, kind))| *kind == Kind::Time)
    {
        *kind = Kind::Text;
        for cell in table.rows.iter_mut().map(|row| &mut row[index]) {
            *cell = cell.as_deref().and_then(|text| text.parse().ok()).map(|time| scope.zone.format(time));
        }
    }
}
