//! What each view asks the agent for, and the table that it makes of the answer.

use std::cmp::Ordering;

use super::output::{Kind, Table};
use crate::yang::xml::{self, Element};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum View {
    /// Each test with its latest interval, worst first
    Tests,
    /// The intervals in the history
    Results,
    /// Each threshold of each test, raised ones first
    Alarms,
    /// LMAP schedules
    Schedules,
    /// NETCONF sessions
    Clients,
}

/// A column's name and kind, and the leaves that may hold its value.
type Column = (&'static str, Kind, &'static [&'static str]);

const LATEST: &[Column] = &[
    ("status", Kind::Text, &["status"]),
    ("path", Kind::Text, &["path-state"]),
    ("reflector", Kind::Text, &["latest/reflector"]),
    ("end-time", Kind::Time, &["latest/end-time"]),
    ("sent", Kind::Count, &["latest/sent-packets"]),
    ("lost", Kind::Count, &["latest/loss-count"]),
    ("loss-percent", Kind::Decimal, &["latest/loss-ratio"]),
    ("min-ns", Kind::Nanos, &["latest/min-delay"]),
    ("avg-ns", Kind::Nanos, &["latest/avg-delay"]),
    ("max-ns", Kind::Nanos, &["latest/max-delay"]),
    ("variation-ns", Kind::Nanos, &["latest/avg-variation"]),
    ("reason", Kind::Text, &["reason"]),
];
const INTERVAL: &[Column] = &[
    ("interval", Kind::Count, &["session-id", "interval-id"]),
    ("end-time", Kind::Time, &["end-time"]),
    ("sent", Kind::Count, &["sent-packets"]),
    ("lost", Kind::Count, &["two-way-loss/loss-count", "loss/two-way/loss-count"]),
    ("loss-percent", Kind::Decimal, &["two-way-loss/loss-ratio", "loss/two-way/loss-ratio"]),
    ("min-ns", Kind::Nanos, &["delay-detail/two-way/min"]),
    ("avg-ns", Kind::Nanos, &["delay-detail/two-way/avg"]),
    ("max-ns", Kind::Nanos, &["delay-detail/two-way/max"]),
    ("variation-ns", Kind::Nanos, &["delay-detail/two-way/variation/avg"]),
];
const ALARM: &[Column] = &[
    ("alarm", Kind::Text, &["name"]),
    ("raised", Kind::Boolean, &["raised"]),
    ("since", Kind::Time, &["since"]),
    ("value", Kind::Decimal, &["value"]),
];
const SCHEDULE: &[Column] = &[
    ("schedule", Kind::Text, &["name"]),
    ("state", Kind::Text, &["state"]),
    ("last-invocation", Kind::Time, &["last-invocation"]),
    ("invocations", Kind::Count, &["invocations"]),
    ("failures", Kind::Count, &["failures"]),
    ("suppressions", Kind::Count, &["suppressions"]),
    ("overlaps", Kind::Count, &["overlaps"]),
    ("storage-bytes", Kind::Count, &["storage"]),
];
const SESSION: &[Column] = &[
    ("user", Kind::Text, &["username"]),
    ("session", Kind::Count, &["session-id"]),
    ("transport", Kind::Identity, &["transport"]),
    ("from", Kind::Text, &["source-host"]),
    ("login-time", Kind::Time, &["login-time"]),
    ("requests", Kind::Count, &["in-rpcs"]),
    ("errors", Kind::Count, &["out-rpc-errors"]),
    ("notifications", Kind::Count, &["out-notifications"]),
];

const STAMP: &str = "stamp-state/stamp-session-sender-state/test-session-state";
const TWAMP: &str = "twamp/session-sender/test-session";
const SCHEDULES: &str = "lmap/schedules/schedule";
const SESSIONS: &str = "netconf-state/sessions/session";

impl View {
    /// A subtree filter. It has no namespaces, so that one form serves for the groupings in both protocols.
    pub fn filter(self, name: Option<&str>) -> String {
        let leaves = |columns: &[Column]| {
            columns.iter().flat_map(|column| column.2).map(|path| nest(path, "")).collect::<String>()
        };
        let of_each_test = match self {
            Self::Schedules => return nest(SCHEDULES, &leaves(SCHEDULE)),
            Self::Clients => return nest(SESSIONS, ""),
            Self::Tests => leaves(LATEST) + "<alarm/>",
            Self::Results => nest("history-stats", &leaves(INTERVAL)),
            Self::Alarms => "<alarm/>".to_owned(),
        };
        let entries = |list, key, content: &str| {
            let mut keyed = String::new();
            name.into_iter().for_each(|name| xml::push_element(&mut keyed, key, name));
            nest(list, &(keyed + content))
        };
        entries(STAMP, "session-id", &of_each_test) + &entries(TWAMP, "name", &nest("results", &of_each_test))
    }

    pub fn table(self, data: &Element, name: Option<&str>) -> Table {
        let mut table = match self {
            Self::Schedules | Self::Clients => {
                let (list, columns) =
                    if self == Self::Clients { (SESSIONS, SESSION) } else { (SCHEDULES, SCHEDULE) };
                let mut rows: Vec<_> =
                    all(data, list).into_iter().map(|entry| cells(entry, columns)).collect();
                rows.retain(|row| name.is_none_or(|name| row[0].as_deref() == Some(name)));
                return Table { columns: headings(columns), rows };
            }
            Self::Tests => of_tests(data, "", LATEST),
            Self::Results => of_tests(data, "history-stats", INTERVAL),
            Self::Alarms => of_tests(data, "alarm", ALARM),
        };
        match self {
            Self::Tests => {
                table.columns.insert(4, ("alarms", Kind::Count));
                for (row, (.., test)) in table.rows.iter_mut().zip(tests(data)) {
                    row.insert(
                        4,
                        Some(
                            all(test, "alarm/raised")
                                .iter()
                                .filter(|raised| raised.text == "true")
                                .count()
                                .to_string(),
                        ),
                    );
                }
                sort(
                    &mut table,
                    &[("path", "down"), ("alarms", ""), ("status", "waiting"), ("loss-percent", "")],
                );
            }
            Self::Alarms => sort(&mut table, &[("raised", "true")]),
            _ => {}
        }
        table
    }
}

/// A row for each entry of `list` in each test.
fn of_tests(data: &Element, list: &str, columns: &[Column]) -> Table {
    let mut rows = Vec::new();
    for (protocol, name, test) in tests(data) {
        let mut entries = all(test, list);
        entries.sort_by_key(|entry| {
            cells(entry, &columns[..1])[0].as_ref().and_then(|id| id.parse::<u64>().ok())
        });
        rows.extend(
            entries
                .into_iter()
                .map(|entry| [vec![Some(protocol.to_owned()), name.clone()], cells(entry, columns)].concat()),
        );
    }
    Table {
        columns: [vec![("protocol", Kind::Text), ("test", Kind::Text)], headings(columns)].concat(),
        rows,
    }
}

/// The protocol, name and results of each test.
fn tests(data: &Element) -> Vec<(&'static str, Option<String>, &Element)> {
    let name = |entry: &Element, key| entry.child(key).map(|leaf| leaf.text.to_string());
    let stamp = all(data, STAMP).into_iter().map(|entry| ("stamp", name(entry, "session-id"), entry));
    let twamp = all(data, TWAMP)
        .into_iter()
        .filter_map(|entry| Some(("twamp", name(entry, "name"), entry.child("results")?)));
    stamp.chain(twamp).collect()
}

/// Puts first, column by column, the rows that have the given value, or else the greatest number.
fn sort(table: &mut Table, order: &[(&str, &str)]) {
    let position = |name| table.columns.iter().position(|column| column.0 == name);
    let order: Vec<_> = order.iter().filter_map(|&(name, first)| Some((position(name)?, first))).collect();
    let weight = |cell: &Option<String>, first| {
        cell.as_deref().map_or(0.0, |text| text.parse().unwrap_or(f64::from(text == first)))
    };
    table.rows.sort_by(|a, b| {
        order.iter().fold(Ordering::Equal, |so_far, &(at, first)| {
            so_far.then(weight(&b[at], first).total_cmp(&weight(&a[at], first)))
        })
    });
}

fn headings(columns: &[Column]) -> Vec<(&'static str, Kind)> {
    columns.iter().map(|&(name, kind, _)| (name, kind)).collect()
}

fn cells(entry: &Element, columns: &[Column]) -> Vec<Option<String>> {
    let cell = |&(_, kind, paths): &Column| {
        let text = &paths.iter().find_map(|path| all(entry, path).pop())?.text;
        Some(if kind == Kind::Identity { text.rsplit(':').next()? } else { text }.to_owned())
    };
    columns.iter().map(cell).collect()
}

fn all<'a>(top: &'a Element, path: &str) -> Vec<&'a Element> {
    let names = path.split('/').filter(|name| !name.is_empty());
    names.fold(vec![top], |found, name| {
        found.into_iter().flat_map(|parent| &parent.children).filter(|child| child.name == name).collect()
    })
}

fn nest(path: &str, content: &str) -> String {
    path.rsplit('/').fold(content.to_owned(), |inner, name| format!("<{name}>{inner}</{name}>"))
}
