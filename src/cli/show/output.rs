//! Prints a table for people, as JSON or as CSV.

use std::io::{self, Write};

use serde_json::{Map, Value};

pub(super) struct Table {
    pub columns: Vec<(&'static str, Kind)>,
    /// The agent's own text; `None` where it has no value.
    pub rows: Vec<Vec<Option<String>>>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Text,
    Identity,
    Time,
    Boolean,
    Count,
    Decimal,
    Nanos,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Format {
    Table,
    Json,
    Csv,
}

impl Table {
    /// CSV has its header only if this `is_first`.
    pub fn write(&self, format: Format, is_first: bool, out: &mut impl Write) -> io::Result<()> {
        match format {
            Format::Table if self.rows.is_empty() => writeln!(out, "There are none.")?,
            Format::Table => self.write_aligned(out)?,
            Format::Json => {
                writeln!(out, "{}", self.rows.iter().map(|row| self.object(row)).collect::<Value>())?
            }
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

    fn object(&self, row: &[Option<String>]) -> Value {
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
        for (at, &(name, kind)) in self.columns.iter().enumerate() {
            if name == "reason" && self.rows.iter().all(|row| row[at].is_none()) {
                continue;
            }
            let heading =
                name.to_uppercase().replace("-NS", " µs").replace("-PERCENT", " %").replace('-', " ");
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
                *line += &if matches!(kind, Kind::Count | Kind::Decimal | Kind::Nanos) {
                    format!("{cell:>width$}  ")
                } else {
                    format!("{cell:<width$}  ")
                };
            }
        }
        lines.iter().try_for_each(|line| writeln!(out, "{}", line.trim_end()))
    }
}

fn for_people(kind: Kind, text: &str) -> String {
    match (kind, text.parse::<f64>(), text.parse::<chrono::DateTime<chrono::Utc>>()) {
        (Kind::Nanos, Ok(nanos), _) => format!("{:.1}", nanos / 1000.0),
        (Kind::Time, _, Ok(time)) => time.to_rfc3339_opts(chrono::SecondsFormat::Secs, true),
        // A name must not be able to steer the terminal.
        _ => text
            .chars()
            .flat_map(|c| if c.is_control() { c.escape_default().collect() } else { vec![c] })
            .collect(),
    }
}
