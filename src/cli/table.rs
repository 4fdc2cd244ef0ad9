//! Prints a table for people, as JSON or as CSV.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde_json::{Map, Value};

pub(super) struct Table {
    pub columns: Vec<(&'static str, Kind)>,
    pub rows: Vec<Vec<Cell>>,
    /// The names of the columns that people get, unless that is all. One that ends in `?` is left out while
    /// no row has a value for it.
    pub for_people: Option<&'static str>,
}

/// The agent's own text; `None` where it has no value.
pub(super) type Cell = Option<String>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Text,
    Identity,
    Time,
    Boolean,
    Count,
    /// How many of the leaves are true.
    RaisedCount,
    Decimal,
    /// A delay, which people get in microseconds.
    Nanos,
    /// Nanoseconds that people get in days, hours and so on.
    Duration,
    /// A JSON object.
    Labels,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Format {
    Table,
    Json,
    Csv,
}

impl Format {
    pub fn chosen(json: bool, csv: bool) -> Self {
        match (json, csv) {
            (true, _) => Self::Json,
            (_, true) => Self::Csv,
            _ => Self::Table,
        }
    }
}

impl Table {
    /// CSV has its header only if this `is_first`.
    pub fn write(&self, format: Format, is_first: bool, out: &mut impl Write) -> io::Result<()> {
        match format {
            Format::Table if self.rows.is_empty() => writeln!(out, "There are none.")?,
            Format::Table => self.write_aligned(out)?,
            Format::Json => writeln!(out, "{}", self.objects().collect::<Value>())?,
            Format::Csv => {
                let header =
                    is_first.then(|| self.columns.iter().map(|(name, _)| (*name).to_owned()).collect());
                let rows = self
                    .rows
                    .iter()
                    .map(|row| row.iter().map(|cell| cell.clone().unwrap_or_default()).collect::<Vec<_>>());
                header
                    .into_iter()
                    .chain(rows)
                    .try_for_each(|cells| crate::spreadsheet::write_line(out, &cells))?;
            }
        }
        out.flush()
    }

    pub fn position(&self, column: &str) -> usize {
        self.columns.iter().position(|(name, _)| *name == column).expect("a view names its own columns")
    }

    /// The rows as JSON.
    pub fn objects(&self) -> impl Iterator<Item = Value> {
        self.rows.iter().map(|row| self.object(row))
    }

    fn object(&self, row: &[Cell]) -> Value {
        let value = |kind, text: &str| match kind {
            Kind::Text | Kind::Identity | Kind::Time => Some(text.into()),
            _ => text.parse().ok(),
        };
        let members = self.columns.iter().zip(row).map(|(&(name, kind), cell)| {
            (name.to_owned(), cell.as_deref().and_then(|text| value(kind, text)).unwrap_or(Value::Null))
        });
        members.collect::<Map<_, _>>().into()
    }

    fn write_aligned(&self, out: &mut impl Write) -> io::Result<()> {
        let mut lines = vec![String::new(); self.rows.len() + 1];
        for at in self.columns_for_people() {
            let (name, kind) = self.columns[at];
            let name = name.replace("forward", "fwd").replace("backward", "bwd").to_uppercase();
            let unit = if kind == Kind::Duration { "" } else { " µs" };
            let heading = name.replace("-NS", unit).replace("-PERCENT", " %").replace('-', " ");
            let cells: Vec<_> = [heading]
                .into_iter()
                .chain(
                    self.rows
                        .iter()
                        .map(|row| row[at].as_deref().map_or("-".to_owned(), |text| for_people(kind, text))),
                )
                .collect();
            let width = cells.iter().map(|cell| cell.chars().count()).max().unwrap_or(0).min(60);
            for (line, cell) in lines.iter_mut().zip(cells) {
                *line += &if matches!(
                    kind,
                    Kind::Count | Kind::RaisedCount | Kind::Decimal | Kind::Nanos | Kind::Duration
                ) {
                    format!("{cell:>width$}  ")
                } else {
                    format!("{cell:<width$}  ")
                };
            }
        }
        lines.iter().try_for_each(|line| writeln!(out, "{}", line.trim_end()))
    }

    fn columns_for_people(&self) -> Vec<usize> {
        let Some(names) = self.for_people else { return (0..self.columns.len()).collect() };
        let has_values =
            |&at: &usize| self.rows.iter().any(|row| row[at].as_deref().is_some_and(|it| it != "{}"));
        let shown = |name: &str| match name.strip_suffix('?') {
            Some(name) => Some(self.position(name)).filter(has_values),
            None => Some(self.position(name)),
        };
        names.split_whitespace().filter_map(shown).collect()
    }
}

fn for_people(kind: Kind, text: &str) -> String {
    match (kind, text.parse::<f64>(), text.parse::<chrono::DateTime<chrono::Utc>>()) {
        (Kind::Nanos, Ok(nanos), _) => format!("{:.1}", nanos / 1000.0),
        (Kind::Duration, Ok(nanos), _) => crate::time::in_words(nanos as i64),
        (Kind::Time, _, Ok(time)) => time.to_rfc3339_opts(chrono::SecondsFormat::Secs, true),
        (Kind::Labels, ..) => {
            let labels: BTreeMap<String, String> = serde_json::from_str(text).unwrap_or_default();
            let labels: Vec<_> = labels.iter().map(|(name, value)| format!("{name}={value}")).collect();
            if labels.is_empty() { "-".to_owned() } else { without_controls(&labels.join(",")) }
        }
        _ => without_controls(text),
    }
}

/// A name must not be able to steer the terminal, or to reverse the figures that follow it.
pub(super) fn without_controls(text: &str) -> String {
    text.chars().flat_map(|c| if is_control(c) { c.escape_default().collect() } else { vec![c] }).collect()
}

pub(super) fn is_control(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    #[test]
    fn controls_are_written_out() {
        assert_eq!(super::without_controls("Köln\x1b[2J\u{202e}1"), "Köln\\u{1b}[2J\\u{202e}1");
    }
}
