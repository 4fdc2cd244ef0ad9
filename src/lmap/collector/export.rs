//! Writes collected results as JSON Lines or CSV.

use std::collections::HashMap;
use std::io::{self, Write};

use serde::Serialize;

use super::Collected;
use crate::lmap::queue::json;
use crate::lmap::task::Table;
use crate::spreadsheet::write_line;
use crate::store::{self, collection::Collection};

/// The columns that every line of CSV starts with.
const FIXED: [&str; 15] = [
    "id",
    "agent-id",
    "group-id",
    "measurement-point",
    "schedule",
    "action",
    "task",
    "options",
    "tags",
    "event",
    "start",
    "end",
    "cycle-number",
    "status",
    "functions",
];

/// Every line has every column, so one wide table would make all the others as long.
const MAX_COLUMNS: usize = 1000;

pub(crate) struct Export {
    pub collection: Collection,
    /// Only results with a higher id.
    pub after: i64,
    pub task: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ExportError {
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error("result {0} is damaged: {1}")]
    Damaged(i64, serde_json::Error),
    #[error("the tables have over {MAX_COLUMNS} different columns; choose one --task, or export jsonl")]
    TooWide,
    #[error("cannot write the export")]
    Write(#[from] io::Error),
}

/// A heading, and how many columns before it in its table have the same.
type Column = (String, usize);

impl Export {
    pub fn json_lines(&self, mut out: impl Write) -> Result<(), ExportError> {
        #[derive(Serialize)]
        struct Line {
            id: i64,
            #[serde(flatten)]
            result: Collected,
        }
        self.each(|id, result| Ok(writeln!(out, "{}", json(&Line { id, result }))?))?;
        Ok(out.flush()?)
    }

    /// A line for each row of each table, and one for a result that has no rows.
    pub fn csv(&self, mut out: impl Write) -> Result<(), ExportError> {
        let mut headings = FIXED.map(String::from).to_vec();
        let mut positions = HashMap::new();
        self.each(|_, result| {
            for column in result.record.tables.iter().flat_map(columns) {
                positions.entry(column).or_insert_with_key(|(heading, _)| {
                    let numbered = (2..).map(|number| format!("{heading}-{number}"));
                    let free =
                        [heading.clone()].into_iter().chain(numbered).find(|it| !headings.contains(it));
                    headings.extend(free);
                    headings.len() - 1
                });
                if positions.len() > MAX_COLUMNS {
                    return Err(ExportError::TooWide);
                }
            }
            Ok(())
        })?;
        write_line(&mut out, &headings)?;
        self.each(|id, result| {
            let mut line = describe(id, &result).to_vec();
            line.resize(headings.len(), String::new());
            if result.record.tables.iter().all(|table| table.rows.is_empty()) {
                write_line(&mut out, &line)?;
            }
            for table in &result.record.tables {
                let permits: Vec<_> = columns(table).iter().map(|column| positions[column]).collect();
                line[FIXED.len() - 1] = spaced(table.functions.iter().map(|function| function.uri.clone()));
                for row in &table.rows {
                    line[FIXED.len()..].iter_mut().for_each(String::clear);
                    permits.iter().zip(row).for_each(|(&permit, cell)| line[permit].clone_from(cell));
                    write_line(&mut out, &line)?;
                }
            }
            Ok(())
        })?;
        Ok(out.flush()?)
    }

    fn each(
        &self,
        mut visit: impl FnMut(i64, Collected) -> Result<(), ExportError>,
    ) -> Result<(), ExportError> {
        self.collection.each(self.after, |id, text| {
            let result: Collected =
                serde_json::from_str(text).map_err(|cause| ExportError::Damaged(id, cause))?;
            let is_wanted = self.task.is_none() || self.task.as_deref() == result.record.task.as_deref();
            if is_wanted { visit(id, result) } else { Ok(()) }
        })
    }
}

/// The cells under [`FIXED`].
fn describe(id: i64, Collected { origin, record, .. }: &Collected) -> [String; FIXED.len()] {
    fn text(value: &Option<impl ToString>) -> String {
        value.as_ref().map(ToString::to_string).unwrap_or_default()
    }
    let options = record.options.iter().map(|option| match (&option.name, &option.value) {
        (Some(name), Some(value)) => format!("{name}={value}"),
        (name, value) => text(name) + &text(value),
    });
    [
        id.to_string(),
        text(&origin.agent_id),
        text(&origin.group_id),
        text(&origin.measurement_point),
        text(&record.schedule),
        text(&record.action),
        text(&record.task),
        spaced(options),
        record.tags.join(" "),
        text(&record.event),
        record.start.to_string(),
        text(&record.end),
        text(&record.cycle_number),
        record.status.to_string(),
        String::new(),
    ]
}

fn spaced(words: impl Iterator<Item = String>) -> String {
    words.collect::<Vec<_>>().join(" ")
}

/// Enough for the longest row. One without a heading is named by its position.
fn columns(table: &Table) -> Vec<Column> {
    let width = table.rows.iter().map(Vec::len).fold(table.columns.len(), usize::max);
    let mut seen = HashMap::new();
    let column = |at: usize| {
        let given = table.columns.get(at).filter(|heading| !heading.is_empty());
        let heading = given.cloned().unwrap_or_else(|| format!("column-{}", at + 1));
        (heading.clone(), *seen.entry(heading).and_modify(|count| *count += 1).or_insert(0))
    };
    (0..width).map(column).collect()
}
