//! The view of alarms: a row for each threshold, and for each other alarm that stands, shelved or not.

use std::collections::HashMap;

use super::selection::Selection;
use crate::cli::columns::{Column, KEYS, cells, headings, nest};
use crate::cli::table::{Cell, Kind, Table};
use crate::yang::select::{all, text};
use crate::yang::xml::Element;

/// The `operator-state` of those in the second is `shelved`.
const LISTS: [&str; 2] = ["alarms/alarm-list/alarm", "alarms/shelved-alarms/shelved-alarm"];

const THRESHOLD: &[Column] = &[
    ("alarm", Kind::Text, "name"),
    ("raised", Kind::Boolean, "raised"),
    ("since", Kind::Time, "since"),
    ("value", Kind::Decimal, "value"),
    ("severity", Kind::Text, "severity"),
    ("text", Kind::Text, "text"),
];

const OWNER: &[Column] = &[("description", Kind::Text, "description"), ("labels", Kind::Labels, "label")];

const FOR_PEOPLE: &str =
    "protocol test alarm raised severity since value operator-state? description? labels? text?";

/// A test's protocol and id.
type TestKey<'a> = (&'a str, &'a str);

pub(super) fn filter(selection: &Selection) -> String {
    let leaves = ["last-raised", "perceived-severity", "alarm-text", "operator-state-change"];
    let standing = "<is-cleared>false</is-cleared>".to_owned() + &leaves.map(|leaf| nest(leaf, "")).concat();
    selection.filter(&["description", "reason", "alarm"]) + &LISTS.map(|list| nest(list, &standing)).concat()
}

/// Raised ones come first, and of those the gravest.
pub(super) fn table(data: &Element, selection: &Selection) -> Table {
    let mut standing: HashMap<Option<TestKey<'_>>, Vec<&Element>> = HashMap::new();
    for alarm in LISTS.into_iter().flat_map(|list| all(data, list)) {
        standing.entry(text(alarm, "resource").and_then(test_of)).or_default().push(alarm);
    }
    let agent = Element::default();
    let mut rows = Vec::new();
    for alarm in standing.get(&None).into_iter().flatten().filter(|_| selection.is_everything()) {
        rows.push(row(&agent, listed(alarm, text(alarm, "alarm-text")), Some(alarm)));
    }
    for test in selection.tests(data) {
        let alarms =
            standing.get(&text(test, "protocol").zip(text(test, "id"))).map_or(&[][..], Vec::as_slice);
        let with_qualifier =
            |name| alarms.iter().copied().filter(move |it| text(it, "alarm-type-qualifier") == Some(name));
        for alarm in with_qualifier("") {
            rows.push(row(test, listed(alarm, text(test, "reason")), Some(alarm)));
        }
        for threshold in all(test, "alarm") {
            let alarm = text(threshold, "name").and_then(|name| with_qualifier(name).next());
            rows.push(row(test, cells(threshold, THRESHOLD), alarm));
        }
    }
    let columns =
        [headings(KEYS), headings(THRESHOLD), headings(OWNER), vec![("operator-state", Kind::Text)]];
    let mut table = Table { columns: columns.concat(), rows, for_people: Some(FOR_PEOPLE) };
    let [raised, severity] = ["raised", "severity"].map(|name| table.position(name));
    table.rows.sort_by_cached_key(|row| {
        let severity = row[severity].as_ref().and_then(|name| name.parse::<crate::alarms::Severity>().ok());
        std::cmp::Reverse(severity.filter(|_| row[raised].as_deref() == Some("true")))
    });
    table
}

fn row(test: &Element, alarm: Vec<Cell>, listed: Option<&Element>) -> Vec<Cell> {
    let changes = listed.map(|alarm| all(alarm, "operator-state-change")).unwrap_or_default();
    let time =
        |change: &&Element| text(change, "time").and_then(|it| it.parse::<crate::time::Timestamp>().ok());
    let operator_state = changes.into_iter().max_by_key(time).and_then(|change| text(change, "state"));
    [cells(test, KEYS), alarm, cells(test, OWNER), vec![operator_state.map(String::from)]].concat()
}

/// The cells of [`THRESHOLD`], for an entry of the alarm list.
fn listed(alarm: &Element, explanation: Option<&str>) -> Vec<Cell> {
    let name = text(alarm, "alarm-type-id").and_then(|identity| identity.rsplit(':').next());
    let cells = [
        name,
        Some("true"),
        text(alarm, "last-raised"),
        None,
        text(alarm, "perceived-severity"),
        explanation,
    ];
    cells.into_iter().map(|cell| cell.map(String::from)).collect()
}

/// The test that an alarm's resource names, by an instance identifier or in words.
fn test_of(resource: &str) -> Option<TestKey<'_>> {
    if !resource.starts_with('/') {
        return resource.split_once(" test ");
    }
    let (protocol, rest) = next_literal(resource)?;
    Some((protocol, next_literal(rest)?.0))
}

/// The first quoted text, and what follows it.
fn next_literal(text: &str) -> Option<(&str, &str)> {
    let start = text.find(['\'', '"'])?;
    text[start + 1..].split_once(&text[start..=start])
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_resource_is_traced_to_its_test() {
        for (resource, test) in [
            ("/r:tests/r:test[r:protocol='a'][r:id='7']", Some(("a", "7"))),
            (r#"/r:tests/r:test[r:protocol='a'][r:id="it's"]"#, Some(("a", "it's"))),
            (r#"a test the "test" isn't"#, Some(("a", r#"the "test" isn't"#))),
            ("ippmd", None),
            ("/r:tests/r:test[r:protocol='a", None),
        ] {
            assert_eq!(super::test_of(resource), test);
        }
    }
}
