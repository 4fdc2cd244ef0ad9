//! Reads `/alarms/control`.

use super::control::{Control, Notify, Shelf, TypeMatch};
use super::limits::{MAX_SHELVING_BYTES, MAX_STATUS_CHANGES};
use super::matching::{ResourceMatch, parse_pattern};
use crate::yang::model::ietf_alarms;
use crate::yang::model::ietf_alarms::alarms::control::alarm_shelving::shelf;
use crate::yang::model::ietf_alarms::alarms::control::{self, NotifyStatusChanges};
use crate::yang::{Error, Node, SchemaNode, Tag};

pub(super) fn control_of(configuration: &Node) -> control::Reader<'_> {
    ietf_alarms::Reader::of(configuration).alarms().control()
}

/// Also returns the fault of each shelf that cannot be used. Those shelves are left out.
pub(super) fn read(configuration: &Node) -> (Control, Vec<Error>) {
    let alarms = ietf_alarms::Reader::of(configuration).alarms();
    let control = alarms.control();
    let shelving = control.alarm_shelving();
    let mut shelves = Vec::new();
    let mut faults = Vec::new();
    let mut bytes = 0;
    for shelf in shelving.shelf() {
        match read_shelf(shelf, &configuration.schema, &mut bytes) {
            Ok(shelf) => shelves.push(shelf),
            Err(fault) => {
                let path = [alarms.to_step(), control.to_step(), shelving.to_step(), shelf.to_step()];
                faults.push(fault.at(path.into_iter().collect()));
            }
        }
    }
    let notify = match (control.notify_status_changes(), control.notify_severity_level()) {
        (NotifyStatusChanges::RaiseAndClear, _) => Notify::RaiseAndClear,
        (NotifyStatusChanges::SeverityLevel, Some(level)) => Notify::SeverityLevel(level.into()),
        _ => Notify::AllStateChanges,
    };
    let max_status_changes =
        control.max_alarm_status_changes().other().map_or(MAX_STATUS_CHANGES, usize::from);
    (Control { max_status_changes, notify, shelves }, faults)
}

/// `bytes` adds up the expressions of all shelves.
fn read_shelf(shelf: shelf::Reader<'_>, root: &SchemaNode, bytes: &mut usize) -> Result<Shelf, Error> {
    let qualifiers = shelf.alarm_type().iter().map(|alarm_type| alarm_type.alarm_type_qualifier_match());
    *bytes += shelf.resource().chain(qualifiers).map(str::len).sum::<usize>();
    if *bytes > MAX_SHELVING_BYTES {
        let message =
            format!("the expressions of all shelves together have at most {MAX_SHELVING_BYTES} bytes");
        return Err(Error::new(Tag::TooBig, message));
    }
    let read_type = |alarm_type: shelf::alarm_type::Reader<'_>| {
        let qualifier = parse_pattern(alarm_type.alarm_type_qualifier_match())?;
        Ok(TypeMatch { identity: alarm_type.alarm_type_id().to_owned(), qualifier })
    };
    Ok(Shelf {
        name: shelf.name().to_owned(),
        resources: shelf.resource().map(|text| ResourceMatch::parse(text, root)).collect::<Result<_, _>>()?,
        alarm_types: shelf.alarm_type().iter().map(read_type).collect::<Result<_, Error>>()?,
    })
}
