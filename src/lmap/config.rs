//! Reads `/lmap` into typed values.

use std::cell::LazyCell;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::alarm::AlarmRule;
use super::calendar::{Calendar, Set};
use super::event::{Event, Timing};
use super::glob::Glob;
use super::task::Function;
use crate::datastore::Change;
use crate::time::{Nanos, SECOND, Timestamp};
use crate::yang::model::ietf_lmap_common::groupings::{options_grouping, registry_grouping};
use crate::yang::model::ietf_lmap_control::groupings::start_end_grouping;
use crate::yang::model::ietf_lmap_control::lmap::events::event::{self, calendar, one_off};
use crate::yang::model::ietf_lmap_control::lmap::schedules::schedule::{self, ExecutionMode, action};
use crate::yang::model::ietf_lmap_control::lmap::suppressions::suppression;
use crate::yang::model::ietf_lmap_control::lmap::tasks::task;
use crate::yang::model::ietf_lmap_control::{self, lmap::agent};
use crate::yang::typed::{Definition, List, Reader, Union};
use crate::yang::{Error, Tag};

/// Any text but the empty one. It is never part of a file's name.
pub(super) type Name = Arc<str>;

/// Every change of an alarm is tried against each.
const MAX_ALARM_EVENTS: usize = 64;

/// The entries that a commit adds or changes, and with `None` those that it removes.
type Changed<T> = Vec<(Name, Option<T>)>;

#[derive(Default)]
pub(super) struct Delta {
    pub agent: Agent,
    pub tasks: Changed<TaskConfig>,
    pub events: Changed<Event>,
    /// For each of `events`, its rule if it follows alarms.
    pub alarm_rules: Changed<AlarmRule>,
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
        let before = ietf_lmap_control::Reader::of(&change.before).lmap();
        let after = ietf_lmap_control::Reader::of(&change.after).lmap();
        let mut events = Vec::new();
        let mut alarm_rules = Vec::new();
        let alarm_events =
            LazyCell::new(|| after.events().event().iter().filter(|event| event.alarm().is_some()).count());
        let read = |new: event::Reader<'_>| {
            let event = read_event(new).map_err(|cause| Error::new(Tag::InvalidValue, cause))?;
            if new.alarm().is_some() && *alarm_events > MAX_ALARM_EVENTS {
                let message = format!("at most {MAX_ALARM_EVENTS} events can follow alarms");
                return Err(Error::new(Tag::TooBig, message));
            }
            Ok((event, new.alarm().map(AlarmRule::read).transpose()?))
        };
        for (name, new) in changed(before.events().event(), after.events().event(), |new| new) {
            let (event, rule) = match new.map(|new| (new, read(new))) {
                None => (None, None),
                Some((_, Ok((event, rule)))) => (Some(event), rule),
                Some((_, Err(cause))) if change.forced => {
                    tracing::error!("the LMAP event {name:?} will not fire: {cause}");
                    (Some(Event::default()), None)
                }
                Some((new, Err(cause))) => {
                    let path = [after.to_step(), after.events().to_step(), new.to_step()];
                    return Err(cause.at(path.into_iter().collect()));
                }
            };
            events.push((name.clone(), event));
            alarm_rules.push((name, rule));
        }
        let delta = Self {
            agent: read_agent(after.agent()),
            tasks: changed(before.tasks().task(), after.tasks().task(), read_task),
            events,
            alarm_rules,
            suppressions: changed(
                before.suppressions().suppression(),
                after.suppressions().suppression(),
                read_suppression,
            ),
            schedules: changed(before.schedules().schedule(), after.schedules().schedule(), read_schedule),
        };
        let entries =
            delta.tasks.len() + delta.events.len() + delta.suppressions.len() + delta.schedules.len();
        let is_same = entries == 0 && before.agent() == after.agent();
        Ok(Some(delta).filter(|_| change.forced || !is_same))
    }
}

fn changed<'a, D: Definition, T>(
    before: List<'a, D>,
    after: List<'a, D>,
    read: impl Fn(Reader<'a, D>) -> T,
) -> Changed<T> {
    let entries = before.changed_entries(after).into_iter();
    entries.map(|(key, _, new)| (key.values().next().unwrap_or_default().into(), new.map(&read))).collect()
}

fn read_agent(agent: agent::Reader<'_>) -> Agent {
    let reported = |value: Option<&str>, is_reported| value.filter(|_| is_reported).map(String::from);
    Agent {
        origin: Origin {
            agent_id: reported(agent.agent_id(), agent.report_agent_id()),
            group_id: reported(agent.group_id(), agent.report_group_id()),
            measurement_point: reported(agent.measurement_point(), agent.report_measurement_point()),
        },
        controller_timeout: agent.controller_timeout().map(seconds),
    }
}

fn read_task(task: task::Reader<'_>) -> TaskConfig {
    TaskConfig {
        program: task.program().map(String::from),
        functions: functions(task.as_registry_grouping()),
        options: options(task.as_options_grouping()),
        tags: task.tag().map(String::from).collect(),
    }
}

fn read_schedule(schedule: schedule::Reader<'_>) -> (Schedule, Vec<Action>) {
    let config = Schedule {
        start: schedule.start().into(),
        end: schedule.end().map(Name::from),
        duration: schedule.duration().map(seconds),
        mode: match schedule.execution_mode() {
            ExecutionMode::Sequential => Mode::Sequential,
            ExecutionMode::Parallel => Mode::Parallel,
            ExecutionMode::Pipelined => Mode::Pipelined,
        },
        tags: schedule.tag().map(String::from).collect(),
        suppression_tags: schedule.suppression_tag().map(String::from).collect(),
    };
    // The model does not order actions, but the datastore keeps every list in the order it was given.
    (config, schedule.action().iter().map(read_action).collect())
}

fn read_action(action: action::Reader<'_>) -> Action {
    Action {
        name: action.name().into(),
        task: action.task().into(),
        options: options(action.as_options_grouping()),
        destinations: action.destination().map(Name::from).collect(),
        tags: action.tag().map(String::from).collect(),
        suppression_tags: action.suppression_tag().map(String::from).collect(),
    }
}

fn read_suppression(suppression: suppression::Reader<'_>) -> Suppression {
    Suppression {
        start: suppression.start().map(Name::from),
        end: suppression.end().map(Name::from),
        patterns: suppression.r#match().map(Glob::new).collect(),
        stop_running: suppression.stop_running(),
    }
}

fn read_event(event: event::Reader<'_>) -> Result<Event, String> {
    let timing = if let Some(periodic) = event.periodic() {
        let interval = seconds(periodic.interval()).max(SECOND);
        match start_and_end(periodic.as_start_end_grouping())? {
            (Some(start), end) => Timing::Periodic { interval, start, end },
            (None, end) => Timing::Every { interval, end },
        }
    } else if let Some(given) = event.calendar() {
        let calendar = read_calendar(given)?;
        let (start, end) = start_and_end(given.as_start_end_grouping())?;
        Timing::Calendar { calendar, start, end }
    } else if let Some(one_off) = event.one_off() {
        Timing::OneOff(time(one_off::TIME, one_off.time())?)
    } else if event.immediate() {
        Timing::Immediate
    } else if event.startup() {
        Timing::Startup
    } else if event.controller_lost() {
        Timing::ControllerLost
    } else if event.controller_connected() {
        Timing::ControllerConnected
    } else {
        Timing::Never
    };
    let cycle = event.cycle_interval().filter(|&cycle| cycle > 0).map(seconds);
    Ok(Event { timing, spread: event.random_spread().map_or(0, seconds), cycle })
}

fn read_calendar(calendar: calendar::Reader<'_>) -> Result<Calendar, String> {
    // `None` stands for the wildcard, which is all that these leaf-lists hold besides names and numbers.
    fn set(values: impl Iterator<Item = Option<u32>>) -> Set {
        Set(values.fold(0, |set, value| set | value.map_or(Set::ALL.0, |number| 1 << number)))
    }
    let number = |text: &str| text.parse().ok();
    let offset = calendar.timezone_offset().map(|text| {
        match chrono::DateTime::parse_from_rfc3339(&format!("2000-01-01T00:00:00{text}")) {
            Ok(time) => Ok(time.offset().local_minus_utc().into()),
            Err(_) => Err(format!("the timezone-offset {text} is not between -23:59 and +23:59")),
        }
    });
    // Both enumerations are in the calendar's order, from January and from Monday, which count as 1.
    Ok(Calendar {
        months: set(calendar.month().map(Union::named).map(|month| Some(month? as u32 + 1))),
        days: set(calendar.day_of_month().map(number)),
        weekdays: set(calendar.day_of_week().map(Union::named).map(|day| Some(day? as u32 + 1))),
        hours: set(calendar.hour().map(number)),
        minutes: set(calendar.minute().map(number)),
        seconds: set(calendar.second().map(number)),
        offset: offset.transpose()?,
    })
}

pub(super) fn options(holder: options_grouping::Reader<'_>) -> Vec<TaskOption> {
    let options = holder.option().iter().map(|option| TaskOption {
        id: option.id().into(),
        name: option.name().map(String::from),
        value: option.value().map(String::from),
    });
    options.collect()
}

pub(super) fn functions(holder: registry_grouping::Reader<'_>) -> Vec<Function> {
    let functions = holder.function().iter().map(|function| Function {
        uri: function.uri().into(),
        roles: function.role().map(String::from).collect(),
    });
    functions.collect()
}

fn start_and_end(
    span: start_end_grouping::Reader<'_>,
) -> Result<(Option<Timestamp>, Option<Timestamp>), String> {
    let start = span.start().map(|text| time(start_end_grouping::START, text)).transpose()?;
    let end = span.end().map(|text| time(start_end_grouping::END, text)).transpose()?;
    Ok((start, end))
}

fn time(leaf: &str, text: &str) -> Result<Timestamp, String> {
    text.parse().map_err(|_| format!("the {leaf} {text} is no real date and time"))
}

fn seconds(seconds: u32) -> Nanos {
    Nanos::from(seconds) * SECOND
}
