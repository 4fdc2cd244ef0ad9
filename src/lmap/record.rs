//! The result of one run of one action (RFC 8194, `report/input/result`).

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::alarm::Details;
use super::config::{Action, Name, Schedule, TaskConfig, TaskOption};
use super::task::{Function, Outcome, Table};
use crate::time::Timestamp;
use crate::yang::model::ietf_lmap_common::groupings::registry_grouping;
use crate::yang::model::ietf_lmap_report::report;
use crate::yang::model::ippmd_lmap::action_result;
use crate::yang::string::replace_forbidden;

/// With these two limits, any result fits a report that `ippmd collect` takes.
const MAX_CELLS: usize = 100_000;
const MAX_TEXT: usize = 2 << 20;

/// The characters of a message that are kept.
const MAX_MESSAGE: usize = 1000;

/// Its serialised form is stored, and exported by the collector. Fields may be added, and never renamed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Record {
    pub schedule: Option<Name>,
    pub action: Option<Name>,
    pub task: Option<Name>,
    pub options: Vec<TaskOption>,
    pub tags: Vec<String>,
    pub event: Option<Timestamp>,
    pub start: Timestamp,
    pub end: Option<Timestamp>,
    pub cycle_number: Option<String>,
    pub status: i32,
    pub conflicts: Vec<Conflict>,
    pub tables: Vec<Table>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Conflict {
    pub schedule_name: Option<Name>,
    pub action_name: Option<Name>,
    pub task_name: Option<Name>,
}

/// A report's `result` and the notification have the same nodes. RFC 8194 has no grouping for them, so their
/// writers are different types.
macro_rules! write_record {
    ($record:ident, $out:ident) => {
        $out.schedule($record.schedule.as_ref()).action($record.action.as_ref());
        $out.task($record.task.as_ref()).tag(&$record.tags);
        $out.event($record.event).start($record.start).end($record.end);
        $out.cycle_number($record.cycle_number.as_ref()).status($record.status);
        for TaskOption { id, name, value } in &$record.options {
            $out.option(id, |out| _ = out.name(name.as_ref()).value(value.as_ref()));
        }
        for Conflict { schedule_name, action_name, task_name } in &$record.conflicts {
            $out.conflict(|out| {
                out.schedule_name(schedule_name.as_ref()).action_name(action_name.as_ref());
                out.task_name(task_name.as_ref());
            });
        }
        for table in &$record.tables {
            $out.table(|out| {
                write_functions(&table.functions, out.column(&table.columns).as_registry_grouping());
                for row in &table.rows {
                    out.row(|out| _ = out.value(row));
                }
            });
        }
    };
}

impl Record {
    pub fn begin(
        name: &Name,
        schedule: &Schedule,
        action: &Action,
        task: Option<&TaskConfig>,
        start: Timestamp,
    ) -> Self {
        let (task_options, task_tags) = task.map_or((&[][..], &[][..]), |task| (&task.options, &task.tags));
        let mut seen = HashSet::new();
        let mut tags = Vec::new();
        for tag in task_tags.iter().chain(&schedule.tags).chain(&action.tags) {
            if seen.insert(tag) {
                tags.push(tag.clone());
            }
        }
        Self {
            schedule: Some(name.clone()),
            action: Some(action.name.clone()),
            task: Some(action.task.clone()),
            options: join(task_options, &action.options),
            tags,
            start,
            ..Self::default()
        }
    }

    /// Says which alarm started the run. It does so in options, since every collector knows those.
    pub fn note_alarm(&mut self, alarm: Details) {
        let option = |(name, mut value)| {
            let id = format!("alarm-{name}");
            clean(&mut value);
            TaskOption { name: Some(id.clone()), id, value: Some(value) }
        };
        if !alarm.is_empty() {
            self.options = join(&self.options, &alarm.into_iter().map(option).collect::<Vec<_>>());
        }
    }

    /// Takes in what a task gave, made fit for a report. Returns the message, which has no place in one.
    pub fn complete(&mut self, mut outcome: Outcome, end: Timestamp) -> String {
        if let Err(excess) = check_size(&outcome.tables) {
            outcome = Outcome::failure(format!("the result was dropped, since it has more than {excess}"));
        }
        for Table { functions, columns, rows } in &mut outcome.tables {
            sanitize_functions(functions);
            columns.iter_mut().chain(rows.iter_mut().flatten()).for_each(clean);
        }
        self.end = Some(end);
        self.status = outcome.status;
        self.tables = outcome.tables;
        let mut message = outcome.message.chars().take(MAX_MESSAGE).collect();
        clean(&mut message);
        message
    }

    pub fn write_result(&self, out: &mut report::result::Writer) {
        write_record!(self, out);
    }

    pub fn write_notification(&self, out: &mut action_result::Writer) {
        write_record!(self, out);
    }
}

pub(super) fn write_functions(functions: &[Function], out: &mut registry_grouping::Writer) {
    for Function { uri, roles } in functions {
        out.function(uri, |out| _ = out.role(roles));
    }
}

/// Makes a task's functions fit a YANG list, which has each URI once.
pub(super) fn sanitize_functions(functions: &mut Vec<Function>) {
    let mut seen = HashSet::new();
    for mut function in std::mem::take(functions) {
        clean(&mut function.uri);
        function.roles.iter_mut().for_each(clean);
        if seen.insert(function.uri.clone()) {
            functions.push(function);
        }
    }
}

fn clean(text: &mut String) {
    *text = replace_forbidden(text);
}

/// Both lists in one. A report's options are keyed by id, so an id that is taken gets a number.
fn join(first: &[TaskOption], second: &[TaskOption]) -> Vec<TaskOption> {
    let first_ids: HashSet<_> = first.iter().map(|option| &option.id).collect();
    let mut taken: HashSet<_> = first.iter().chain(second).map(|option| option.id.clone()).collect();
    let mut options = first.to_vec();
    for mut option in second.iter().cloned() {
        if first_ids.contains(&option.id)
            && let Some(free) =
                (2..).map(|number| format!("{}-{number}", option.id)).find(|id| !taken.contains(id))
        {
            taken.insert(free.clone());
            option.id = free;
        }
        options.push(option);
    }
    options
}

fn check_size(tables: &[Table]) -> Result<(), &'static str> {
    // What is empty still takes an element.
    let mut cells = 0;
    let mut text = 0;
    for table in tables {
        let functions =
            table.functions.iter().flat_map(|function| function.roles.iter().chain([&function.uri]));
        cells += table.rows.iter().filter(|row| row.is_empty()).count();
        cells += usize::from(table.columns.is_empty() && table.rows.is_empty());
        for cell in functions.chain(&table.columns).chain(table.rows.iter().flatten()) {
            // Cleaning can triple a cell, and the collector takes values of 1 MiB.
            if cell.len() > 256 << 10 {
                return Err("256 KiB in one cell");
            }
            cells += 1;
            text += cell.len();
        }
    }
    match (cells, text) {
        (..=MAX_CELLS, ..=MAX_TEXT) => Ok(()),
        (..=MAX_CELLS, _) => Err("2 MiB of text"),
        _ => Err("100,000 cells"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn completed(rows: Vec<Vec<String>>) -> (Record, String) {
        let mut record = Record::default();
        let tables = vec![Table { rows, ..Table::default() }];
        let message = record.complete(Outcome { tables, message: "a\0b".into(), status: 0 }, Timestamp(1));
        (record, message)
    }

    #[test]
    fn joined_options_keep_their_order_and_get_ids_of_their_own() {
        let options = |ids: &[&str]| -> Vec<_> {
            ids.iter().map(|id| TaskOption { id: id.to_string(), name: None, value: None }).collect()
        };
        let joined = join(&options(&["a", "b"]), &options(&["c", "a", "a-2"]));
        assert_eq!(joined, options(&["a", "b", "c", "a-3", "a-2"]));
    }

    #[test]
    fn characters_that_yang_forbids_are_replaced() {
        let (record, message) = completed(vec![vec!["\x1b[1m\té\u{ffff}\u{1fffe}\n".into()]]);
        assert_eq!(record.tables[0].rows, [["\u{fffd}[1m\té\u{fffd}\u{fffd}\n"]]);
        assert_eq!(message, "a\u{fffd}b");
    }

    #[test]
    fn a_result_that_no_report_could_carry_is_a_failure() {
        assert_eq!(completed(vec![vec![String::new(); 1000]; 100]).0.status, 0);
        for (rows, excess) in [
            (vec![Vec::new(); 100_001], "100,000 cells"),
            (vec![vec!["x".repeat(1 << 16)]; 33], "2 MiB of text"),
            (vec![vec!["x".repeat(1 << 19)]], "in one cell"),
        ] {
            let (record, message) = completed(rows);
            assert!(record.status == 1 && record.tables.is_empty() && message.ends_with(excess), "{message}");
        }
    }
}
