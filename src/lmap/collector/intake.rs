//! Validates the body of a report, and takes it apart into results.

use chrono::{DateTime, Datelike};

use super::Collected;
use crate::lmap::config::{Origin, functions, name, options, texts};
use crate::lmap::record::{Conflict, Record};
use crate::lmap::report::{Encoding, SCHEMA};
use crate::lmap::task::Table;
use crate::time::Timestamp;
use crate::yang::xml::Element;
use crate::yang::{Error, Node, Tag, json, shorten};

/// The heading is stored with every result, so a long one would fill the disk from a small report.
const MAX_HEADING: usize = 4096;

pub(in crate::lmap) fn read(
    encoding: Encoding,
    body: &[u8],
    received: Timestamp,
) -> Result<Vec<Collected>, Error> {
    let malformed = |message| Error::new(Tag::MalformedMessage, message);
    let text = str::from_utf8(body).map_err(|_| malformed("the report is not UTF-8"))?;
    let text = text.trim_start_matches('\u{feff}');
    let mut elements = match encoding {
        Encoding::Json => json::parse(&SCHEMA, text)?,
        Encoding::Xml => Element::parse_all(text)?,
    };
    // RESTCONF has "input" where NETCONF, and the example in RFC 8194, have "report".
    let input =
        elements.pop().filter(|only| elements.is_empty() && matches!(&*only.name, "input" | "report"));
    let mut input = input.ok_or_else(|| malformed("a report is one \"input\" of ietf-lmap-report"))?;
    input.name = "report".into();
    check_times(&input)?;
    let call = SCHEMA.read_event(&input)?;
    let (_, report) = call.event().ok_or_else(|| missing("date"))?;

    // Reading has checked every name and value. The module's only other rule is its three mandatory leaves.
    let date = report.get("date").ok_or_else(|| missing("date"))?;
    let heading = ["agent-id", "group-id", "measurement-point"].map(|leaf| report.get::<String>(leaf));
    if heading.iter().flatten().any(|text| text.len() > MAX_HEADING) {
        let message = format!("a group-id or measurement-point can have at most {MAX_HEADING} bytes");
        return Err(Error::new(Tag::InvalidValue, message));
    }
    let [agent_id, group_id, measurement_point] = heading;
    let origin = Origin { agent_id, group_id, measurement_point };
    let collected = |node| Ok(Collected { received, date, origin: origin.clone(), record: record(node)? });
    report.entries("result").map(collected).collect()
}

fn record(node: &Node) -> Result<Record, Error> {
    let conflict = |node: &Node| Conflict {
        schedule_name: name(node, "schedule-name"),
        action_name: name(node, "action-name"),
        task_name: name(node, "task-name"),
    };
    let table = |node: &Node| Table {
        functions: functions(node),
        columns: texts(node, "column"),
        rows: node.entries("row").map(|row| texts(row, "value")).collect(),
    };
    Ok(Record {
        schedule: name(node, "schedule"),
        action: name(node, "action"),
        task: name(node, "task"),
        options: options(node),
        tags: texts(node, "tag"),
        event: node.get("event"),
        start: node.get("start").ok_or_else(|| missing("start"))?,
        end: node.get("end"),
        cycle_number: node.get("cycle-number"),
        status: node.get("status").ok_or_else(|| missing("status"))?,
        conflicts: node.entries("conflict").map(conflict).collect(),
        tables: node.entries("table").map(table).collect(),
    })
}

/// Refuses a time that would be stored as another. It takes the text, since libyang makes March of 30 February.
fn check_times(input: &Element) -> Result<(), Error> {
    let leaves = input.children.iter().flat_map(|child| [child].into_iter().chain(&child.children));
    for leaf in leaves.filter(|leaf| matches!(&*leaf.name, "date" | "event" | "start" | "end")) {
        let time = DateTime::parse_from_rfc3339(leaf.text.trim());
        if !time.is_ok_and(|time| (1678..=2261).contains(&time.year())) {
            let name = &leaf.name;
            let text = shorten(&leaf.text);
            let message = format!("the {name} {text:?} is no date and time within the years 1678 to 2261");
            return Err(Error::new(Tag::InvalidValue, message));
        }
    }
    Ok(())
}

fn missing(leaf: &str) -> Error {
    Error::new(Tag::MissingElement, format!("the mandatory leaf \"{leaf}\" is missing"))
}
