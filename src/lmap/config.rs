//! Reads `/lmap` into typed values.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::calendar::{Calendar, Set};
use super::event::{Event, Timing};
use super::glob::Glob;
use super::task::Function;
use crate::datastore::Change;
use crate::time::{Nanos, SECOND, Timestamp};
use crate::yang::{Error, Node, Step, Tag};

/// Any text but the empty one. It is never part of a file's name.
pub(super) type Name = Arc<str>;

/// The entries that a commit adds or changes, and with `None` those that it removes.
type Changed<T> = Vec<(Name, Option<T>)>;

#[derive(Default)]
pub(super) struct Delta {
    pub agent: Agent,
    pub tasks: Changed<TaskConfig>,
    pub events: Changed<Event>,
    pub suppressions: Changed<Suppression>,
    pub schedules: Changed<(Schedule, Vec<Action>)>,
}

#[derive(Debug, Default)]
pub(super) struct Agent {
    pub origin: Origin,
    pub controller_timeout: Option<Nanos>,
}

/// What a report says of its sender.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Origin {
    pub agent_id: Option<String>,
    pub group_id: Option<String>,
    pub measurement_point: Option<String>,
}

#[derive(Debug, Default)]
pub(super) struct TaskConfig {
    pub program: Option<String>,
    pub functions: Vec<Function>,
    pub options: Vec<TaskOption>,
    pub tags: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct TaskOption {
    pub id: String,
    pub name: Option<String>,
    pub value: Option<String>,
}

#[derive(Debug)]
pub(super) struct Schedule {
    pub start: Name,
    pub end: Option<Name>,
    pub duration: Option<Nanos>,
    pub mode: Mode,
    pub tags: Vec<String>,
    pub suppression_tags: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Mode {
    Sequential,
    Parallel,
    Pipelined,
}

#[derive(Debug)]
pub(super) struct Action {
    pub name: Name,
    pub task: Name,
    pub options: Vec<TaskOption>,
    pub destinations: Vec<Name>,
    pub tags: Vec<String>,
    pub suppression_tags: Vec<String>,
}

#[derive(Clone, Debug)]
pub(super) struct Suppression {
    pub start: Option<Name>,
    pub end: Option<Name>,
    pub patterns: Vec<Glob>,
    pub stop_running: bool,
}

impl Delta {
    /// `None` if the commit leaves LMAP as it is.
    pub fn read(change: &Change) -> Result<Option<Self>, Error> {
        let before = change.before.container("lmap");
        let after = change.after.container("lmap");
        let changed = |container, list| {
            let entries = before.container(container).changed_entries(&after.container(container), list);
            entries
                .into_iter()
                .map(|(key, _, new)| (Name::from(key.values().next().unwrap_or_default()), new))
        };
        let event = |name: &Name, node: Node| match read_event(&node) {
            Err(cause) if change.forced => {
                tracing::error!("the LMAP event {name:?} will not fire: {cause}");
                Ok(Event::default())
            }
            read => read.map_err(|cause| {
                let path = [&after, &after.container("events"), &node].map(Step::to);
                Error::new(Tag::InvalidValue, cause).at(path.into_iter().collect())
            }),
        };
        let events = changed("events", "event")
            .map(|(name, new)| Ok((name.clone(), new.map(|new| event(&name, new)).transpose()?)));
        let delta = Self {
            agent: read_agent(&after.container("agent")),
            tasks: changed("tasks", "task").map(|(name, new)| (name, new.as_ref().map(read_task))).collect(),
            events: events.collect::<Result<_, Error>>()?,
            suppressions: changed("suppressions", "suppression")
                .map(|(name, new)| (name, new.as_ref().map(read_suppression)))
                .collect(),
            schedules: changed("schedules", "schedule")
                .map(|(name, new)| (name, new.as_ref().map(read_schedule)))
                .collect(),
        };
        let entries =
            delta.tasks.len() + delta.events.len() + delta.suppressions.len() + delta.schedules.len();
        let is_same = entries == 0 && before.child("agent") == after.child("agent");
        Ok(Some(delta).filter(|_| change.forced || !is_same))
    }
}

fn read_agent(node: &Node) -> Agent {
    let reported = |name| node.get(name).filter(|_| node.get(&format!("report-{name}")) == Some(true));
    let [agent_id, group_id, measurement_point] = ["agent-id", "group-id", "measurement-point"].map(reported);
    Agent {
        origin: Origin { agent_id, group_id, measurement_point },
        controller_timeout: seconds(node, "controller-timeout"),
    }
}

fn read_task(node: &Node) -> TaskConfig {
    TaskConfig {
        program: node.get("program"),
        functions: functions(node),
        options: options(node),
        tags: texts(node, "tag"),
    }
}

fn read_schedule(node: &Node) -> (Schedule, Vec<Action>) {
    let schedule = Schedule {
        start: name(node, "start").unwrap_or_default(),
        end: name(node, "end"),
        duration: seconds(node, "duration"),
        mode: match node.text("execution-mode") {
            Some("sequential") => Mode::Sequential,
            Some("parallel") => Mode::Parallel,
            _ => Mode::Pipelined,
        },
        tags: texts(node, "tag"),
        suppression_tags: texts(node, "suppression-tag"),
    };
    let action = |node: &Node| Action {
        name: name(node, "name").unwrap_or_default(),
        task: name(node, "task").unwrap_or_default(),
        options: options(node),
        destinations: node.entries("destination").map(|name| name.as_str().into()).collect(),
        tags: texts(node, "tag"),
        suppression_tags: texts(node, "suppression-tag"),
    };
    // The model does not order actions, but the datastore keeps every list in the order it was given.
    (schedule, node.entries("action").map(action).collect())
}

fn read_suppression(node: &Node) -> Suppression {
    Suppression {
        start: name(node, "start"),
        end: name(node, "end"),
        patterns: node.entries("match").map(|pattern| Glob::new(pattern.as_str())).collect(),
        stop_running: node.get("stop-running") == Some(true),
    }
}

fn read_event(node: &Node) -> Result<Event, String> {
    let timing = if let Some(periodic) = node.child("periodic") {
        let interval = seconds(periodic, "interval").unwrap_or(0).max(SECOND);
        let end = time(periodic, "end")?;
        match time(periodic, "start")? {
            Some(start) => Timing::Periodic { interval, start, end },
            None => Timing::Every { interval, end },
        }
    } else if let Some(node) = node.child("calendar") {
        Timing::Calendar {
            calendar: read_calendar(node)?,
            start: time(node, "start")?,
            end: time(node, "end")?,
        }
    } else if let Some(one_off) = node.child("one-off") {
        time(one_off, "time")?.map_or(Timing::Never, Timing::OneOff)
    } else {
        let kinds = [
            ("immediate", Timing::Immediate),
            ("startup", Timing::Startup),
            ("controller-lost", Timing::ControllerLost),
            ("controller-connected", Timing::ControllerConnected),
        ];
        kinds
            .into_iter()
            .find(|(leaf, _)| node.child(leaf).is_some())
            .map_or(Timing::Never, |(_, timing)| timing)
    };
    let cycle = seconds(node, "cycle-interval").filter(|cycle| *cycle > 0);
    Ok(Event { timing, spread: seconds(node, "random-spread").unwrap_or(0), cycle })
}

fn read_calendar(node: &Node) -> Result<Calendar, String> {
    let bits = |value: &Node| match value.as_str() {
        "*" => Set::ALL.0,
        text => {
            let number = text
                .parse()
                .ok()
                .or_else(|| text.parse().ok().map(|month: chrono::Month| month.number_from_month()));
            number
                .or_else(|| text.parse().ok().map(|day: chrono::Weekday| day.number_from_monday()))
                .map_or(0, |n| 1 << n)
        }
    };
    let [months, days, weekdays, hours, minutes, seconds] =
        ["month", "day-of-month", "day-of-week", "hour", "minute", "second"]
            .map(|name| Set(node.entries(name).fold(0, |set, value| set | bits(value))));
    let offset = node.text("timezone-offset").map(|text| {
        match chrono::DateTime::parse_from_rfc3339(&format!("2000-01-01T00:00:00{text}")) {
            Ok(time) => Ok(time.offset().local_minus_utc().into()),
            Err(_) => Err(format!("the timezone-offset {text} is not between -23:59 and +23:59")),
        }
    });
    Ok(Calendar { months, days, weekdays, hours, minutes, seconds, offset: offset.transpose()? })
}

pub(super) fn options(node: &Node) -> Vec<TaskOption> {
    let option = |node: &Node| TaskOption {
        id: node.get("id").unwrap_or_default(),
        name: node.get("name"),
        value: node.get("value"),
    };
    node.entries("option").map(option).collect()
}

pub(super) fn functions(node: &Node) -> Vec<Function> {
    let function =
        |node: &Node| Function { uri: node.get("uri").unwrap_or_default(), roles: texts(node, "role") };
    node.entries("function").map(function).collect()
}

pub(super) fn texts(node: &Node, leaf_list: &str) -> Vec<String> {
    node.entries(leaf_list).map(|value| value.as_str().to_owned()).collect()
}

pub(super) fn name(node: &Node, leaf: &str) -> Option<Name> {
    node.text(leaf).map(Name::from)
}

fn time(node: &Node, leaf: &str) -> Result<Option<Timestamp>, String> {
    node.text(leaf)
        .map(|text| text.parse().map_err(|_| format!("the {leaf} {text} is no real date and time")))
        .transpose()
}

fn seconds(node: &Node, leaf: &str) -> Option<Nanos> {
    node.get::<u32>(leaf).map(|seconds| Nanos::from(seconds) * SECOND)
}
