//! Validates the body of a report, and takes it apart into results.

use chrono::{DateTime, Datelike};

use super::Collected;
use crate::lmap::config::{Name, Origin, functions, options};
use crate::lmap::record::{Conflict, Record};
use crate::lmap::report::{Encoding, SCHEMA};
use crate::lmap::task::Table;
use crate::time::Timestamp;
use crate::yang::model::ietf_lmap_report::report::{self, result};
use crate::yang::xml::Element;
use crate::yang::{Error, Tag, json, shorten};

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
    let report = call.event().and_then(|(path, input)| report::called(&path, input));
    let report = report.ok_or_else(|| missing(report::DATE))?;

    // Reading has checked every name and value. The module's only other rule is its three mandatory leaves.
    let date = report.date().parse().map_err(|_| missing(report::DATE))?;
    let heading = [report.agent_id(), report.group_id(), report.measurement_point()];
    if heading.iter().flatten().any(|text| text.len() > MAX_HEADING) {
        let message = format!("a group-id or measurement-point can have at most {MAX_HEADING} bytes");
        return Err(Error::new(Tag::InvalidValue, message));
    }
    let [agent_id, group_id, measurement_point] = heading.map(|text| text.map(String::from));
    let origin = Origin { agent_id, group_id, measurement_point };
    let collected =
        |result| Ok(Collected { received, date, origin: origin.clone(), record: record(result)? });
    report.result().iter().map(collected).collect()
}

fn record(result: result::Reader<'_>) -> Result<Record, Error> {
    let start = result.start().parse().map_err(|_| missing(result::START))?;
    // Its getter would give 0, which means success.
    if result.to_node().child(result::STATUS).is_none() {
        return Err(missing(result::STATUS));
    }
    let conflicts = result.conflict().iter().map(|conflict| Conflict {
        schedule_name: conflict.schedule_name().map(Name::from),
        action_name: conflict.action_name().map(Name::from),
        task_name: conflict.task_name().map(Name::from),
    });
    let tables = result.table().iter().map(|table| Table {
        functions: functions(table.as_registry_grouping()),
        columns: table.column().map(String::from).collect(),
        rows: table.row().iter().map(|row| row.value().map(String::from).collect()).collect(),
    });
    Ok(Record {
        schedule: result.schedule().map(Name::from),
        action: result.action().map(Name::from),
        task: result.task().map(Name::from),
        options: options(result.as_options_grouping()),
        tags: result.tag().map(String::from).collect(),
        event: result.event().and_then(|time| time.parse().ok()),
        start,
        end: result.end().and_then(|time| time.parse().ok()),
        cycle_number: result.cycle_number().map(String::from),
        status: result.status(),
        conflicts: conflicts.collect(),
        tables: tables.collect(),
    })
}

/// Refuses a time that would be stored as another. It takes the text, since libyang makes March of 30 February.
fn check_times(input: &Element) -> Result<(), Error> {
    let leaves = input.children.iter().flat_map(|child| [child].into_iter().chain(&child.children));
    for leaf in leaves
        .filter(|leaf| matches!(&*leaf.name, report::DATE | result::EVENT | result::START | result::END))
    {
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
