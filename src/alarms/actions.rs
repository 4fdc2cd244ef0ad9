//! The actions of both lists (RFC 8632, Section 4.7).

use std::cmp::Ordering;

use tracing::info;

use super::filter::{CompressFilter, PurgeFilter};
use super::list::NotListed;
use super::matching::ResourceMatch;
use super::table::ListKind;
use super::{AlarmKey, Alarms};
use crate::datastore::Call;
use crate::time::{Nanos, SECOND};
use crate::yang::model::ietf_alarms::alarms::alarm_list::alarm::{self, set_operator_state};
use crate::yang::model::ietf_alarms::alarms::alarm_list::{compress_alarms, purge_alarms};
use crate::yang::model::ietf_alarms::alarms::shelved_alarms::{
    compress_shelved_alarms, purge_shelved_alarms,
};
use crate::yang::model::ietf_alarms::groupings::filter_input::{self, AlarmClearanceStatus};
use crate::yang::{Builder, Error, Tag};

impl Alarms {
    /// `None` if the call is not of `ietf-alarms`.
    pub(super) fn run_action(&self, call: &Call<'_>, output: &mut Builder) -> Option<Result<(), Error>> {
        let &Call { path, input, user, .. } = call;
        let outcome = if let Some(input) = set_operator_state::called(path, input) {
            self.set_operator_state(call, input)
        } else if let Some(input) = purge_alarms::called(path, input) {
            let count = self.purge(ListKind::AlarmList, input.as_filter_input(), user);
            purge_alarms::output::Writer::of(output).purged_alarms(count);
            Ok(())
        } else if let Some(input) = purge_shelved_alarms::called(path, input) {
            let count = self.purge(ListKind::ShelvedAlarms, input.as_filter_input(), user);
            purge_shelved_alarms::output::Writer::of(output).purged_alarms(count);
            Ok(())
        } else if let Some(input) = compress_alarms::called(path, input) {
            self.compress_alarms(input, user, compress_alarms::output::Writer::of(output))
        } else {
            let input = compress_shelved_alarms::called(path, input)?;
            let filter = CompressFilter {
                resource: input.resource().map(|text| ResourceMatch::Exact(text.to_owned())),
                identity: input.alarm_type_id(),
                qualifier: input.alarm_type_qualifier(),
            };
            let count = self.compress(ListKind::ShelvedAlarms, &filter, user);
            compress_shelved_alarms::output::Writer::of(output).compressed_alarms(count);
            Ok(())
        };
        Some(outcome.map_err(|error| error.at(path.clone())))
    }

    fn set_operator_state(
        &self,
        call: &Call<'_>,
        input: set_operator_state::Reader<'_>,
    ) -> Result<(), Error> {
        let key = alarm::Reader::key_in(call.path).and_then(|key| AlarmKey::from_entry_key(&key));
        let outcome = key.ok_or(NotListed).and_then(|key| {
            self.change(|list, now| {
                list.set_operator_state(&key, call.user, input.state().into(), input.text(), now)
            })
        });
        outcome.map_err(|NotListed| Error::new(Tag::DataMissing, "the alarm has been purged or shelved"))
    }

    fn compress_alarms(
        &self,
        input: compress_alarms::Reader<'_>,
        user: &str,
        output: &mut compress_alarms::output::Writer,
    ) -> Result<(), Error> {
        let filter = CompressFilter {
            resource: input
                .resource()
                .map(|text| ResourceMatch::parse(text, &self.schema.root))
                .transpose()?,
            identity: input.alarm_type_id(),
            qualifier: input.alarm_type_qualifier(),
        };
        output.compressed_alarms(self.compress(ListKind::AlarmList, &filter, user));
        Ok(())
    }

    fn compress(&self, kind: ListKind, filter: &CompressFilter<'_>, user: &str) -> usize {
        let count = self.change(|list, now| list.compress(kind, filter, now));
        info!(?user, count, shelved = kind == ListKind::ShelvedAlarms, "compressed alarms");
        count
    }

    fn purge(&self, kind: ListKind, input: filter_input::Reader<'_>, user: &str) -> usize {
        let filter = purge_filter(input);
        let count = self.change(|list, now| list.purge(kind, &filter, now));
        info!(?user, count, shelved = kind == ListKind::ShelvedAlarms, "purged alarms");
        count
    }
}

fn purge_filter(input: filter_input::Reader<'_>) -> PurgeFilter<'_> {
    let operator = input.operator_state_filter();
    PurgeFilter {
        is_cleared: match input.alarm_clearance_status() {
            AlarmClearanceStatus::Any => None,
            AlarmClearanceStatus::Cleared => Some(true),
            AlarmClearanceStatus::NotCleared => Some(false),
        },
        older_than: input.older_than().and_then(|age| {
            let units = [
                (age.seconds(), 1),
                (age.minutes(), 60),
                (age.hours(), 3600),
                (age.days(), 86_400),
                (age.weeks(), 604_800),
            ];
            units
                .into_iter()
                .find_map(|(count, seconds)| Some(Nanos::from(count?).saturating_mul(seconds * SECOND)))
        }),
        severity: input.severity().and_then(|level| {
            let tests = [
                (Ordering::Less, level.below()),
                (Ordering::Equal, level.is()),
                (Ordering::Greater, level.above()),
            ];
            tests.into_iter().find_map(|(order, severity)| Some((order, severity?.into())))
        }),
        operator_state: operator.and_then(|filter| filter.state()).map(Into::into),
        operator: operator.and_then(|filter| filter.user()),
    }
}
