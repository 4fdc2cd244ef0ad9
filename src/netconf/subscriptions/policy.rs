//! What a dynamic subscription asks for, read from `establish-subscription` and `modify-subscription`.

use std::time::Duration;

use chrono::{DateTime, Utc};

use super::check_stream;
use super::refusal::{self, Reason};
use crate::datastore::{Datastore, Filter, Source, Trigger};
use crate::netconf::request::{Parameters, missing, require};
use crate::yang::model::ietf_subscribed_notifications::establish_subscription;
use crate::yang::model::ietf_subscribed_notifications::groupings::subscription_policy_modifiable as modifiable;
use crate::yang::model::ietf_yang_push::groupings::{
    hints,
    update_policy_modifiable::{self as update, periodic},
};
use crate::yang::{Error, Schema, Tag};

/// The unit of periods.
pub(super) const CENTISECOND: Duration = Duration::from_millis(10);
const MIN_PERIOD: u32 = 10;
/// A filter is kept as text too, for the list of subscriptions.
const MAX_FILTER_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(super) struct Policy {
    pub subject: Subject,
    pub filter: Selection,
    pub stop: Option<DateTime<Utc>>,
}

#[derive(Clone)]
pub(super) enum Subject {
    Stream { replay_start: Option<DateTime<Utc>> },
    Datastore { identity: String, source: Source, trigger: Trigger },
}

#[derive(Clone, Default)]
pub(super) struct Selection {
    pub compiled: Filter,
    pub given: Option<FilterText>,
}

/// A filter as the client gave it.
#[derive(Clone)]
pub(super) enum FilterText {
    Subtree(String),
    XPath(String),
}

impl Policy {
    pub fn establish(
        datastore: &Datastore,
        input: establish_subscription::Reader<'_>,
        parameters: &mut Parameters,
    ) -> Result<Self, Error> {
        let target = input.as_subscription_policy_dynamic().as_subscription_policy_modifiable();
        let update = input.as_update_policy().as_update_policy_modifiable();
        let subject = match target.as_datastore_criteria().datastore() {
            None => {
                check_stream(target.stream().ok_or_else(|| missing(modifiable::STREAM))?)?;
                let replay_start = time(modifiable::REPLAY_START_TIME, target.replay_start_time())?;
                if replay_start.is_some() && datastore.notifier.replay().is_none() {
                    return Err(Reason::ReplayUnsupported.error("the agent keeps no events for replay"));
                }
                if replay_start.is_some_and(|start| start >= Utc::now()) {
                    return Err(invalid("replay-start-time is not in the past"));
                }
                Subject::Stream { replay_start }
            }
            Some(identity) => {
                let absent = || {
                    Reason::DatastoreNotSubscribable.error(format!("the agent has no datastore {identity}"))
                };
                let source = datastore.source(identity).ok_or_else(absent)?;
                let trigger = match update.on_change() {
                    Some(_) if source == Source::Operational => {
                        return Err(Reason::OnChangeUnsupported
                            .error("on-change is for configuration; subscribe to state periodically"));
                    }
                    Some(on_change) => Trigger::OnChange {
                        dampening: Duration::ZERO,
                        sync_on_start: on_change.sync_on_start() == Some(true),
                        excluded: on_change.excluded_change().collect(),
                    },
                    None => periodic(
                        parameters,
                        update.periodic().ok_or_else(|| missing(update::PERIODIC))?,
                        None,
                    )?,
                };
                Subject::Datastore { identity: identity.to_owned(), source, trigger }
            }
        };
        Self { subject, filter: Selection::default(), stop: None }
            .modify(datastore, target, update, parameters)
    }

    /// This policy, with the parts that can be modified taken from a request.
    pub fn modify(
        &self,
        datastore: &Datastore,
        target: modifiable::Reader<'_>,
        update: update::Reader<'_>,
        parameters: &mut Parameters,
    ) -> Result<Self, Error> {
        let mut policy = self.clone();
        let criteria = target.as_datastore_criteria();
        if target
            .stream_filter_name()
            .or(criteria.as_selection_filter_objects().selection_filter_ref())
            .is_some()
        {
            return Err(
                Reason::FilterUnsupported.error("the agent has no named filters; give the filter itself")
            );
        }
        let mut earliest_stop = Utc::now();
        let named = criteria.datastore();
        let on_change = update.on_change();
        let kind = match &mut policy.subject {
            Subject::Stream { .. }
                if named.is_some() || update.periodic().is_some() || on_change.is_some() =>
            {
                return Err(invalid("a subscription to a stream has no datastore, period or on-change"));
            }
            Subject::Stream { replay_start } => {
                earliest_stop = replay_start.unwrap_or(earliest_stop);
                "stream"
            }
            Subject::Datastore { identity, .. } if named.is_some_and(|named| named != identity) => {
                return Err(invalid("a subscription cannot move to another datastore"));
            }
            Subject::Datastore { trigger, .. } => {
                match (&mut *trigger, update.periodic(), on_change) {
                    (_, None, None) => {}
                    (&mut Trigger::Periodic { anchor, .. }, Some(given), _) => {
                        *trigger = periodic(parameters, given, anchor)?
                    }
                    (Trigger::OnChange { dampening, .. }, _, Some(given)) => {
                        if given.has_dampening_period() {
                            *dampening = CENTISECOND * given.dampening_period()
                        }
                    }
                    _ => return Err(invalid("a subscription cannot change between periodic and on-change")),
                }
                "datastore"
            }
        };
        match time(modifiable::STOP_TIME, target.stop_time())? {
            Some(stop) if stop <= earliest_stop => {
                return Err(invalid("stop-time must be after replay-start-time, or else in the future"));
            }
            stop => policy.stop = stop.or(policy.stop),
        }
        if let Some(filter) = Selection::read(&datastore.schema, parameters, kind)
            .map_err(|error| refusal::of_filter(parameters, error))?
        {
            policy.filter = filter;
        }
        Ok(policy)
    }
}

impl Selection {
    fn read(schema: &Schema, parameters: &mut Parameters, kind: &str) -> Result<Option<Self>, Error> {
        let names = [
            modifiable::STREAM_SUBTREE_FILTER,
            modifiable::STREAM_XPATH_FILTER,
            modifiable::DATASTORE_SUBTREE_FILTER,
            modifiable::DATASTORE_XPATH_FILTER,
        ];
        let Some(element) = names.into_iter().find_map(|name| parameters.take(name)) else { return Ok(None) };
        let (compiled, given) = match element.name.strip_prefix(kind) {
            Some("-subtree-filter") => {
                (Filter::subtree(schema, &element)?, FilterText::Subtree(element.inner_xml()?))
            }
            Some(_) => (
                Filter::xpath(schema, &element.text, Some(&element))?,
                FilterText::XPath(schema.with_module_names(&element.text, Some(&element))),
            ),
            None => return Err(invalid(format!("{} is not for a subscription to a {kind}", element.name))),
        };
        let (FilterText::Subtree(text) | FilterText::XPath(text)) = &given;
        if text.len() > MAX_FILTER_BYTES {
            return Err(invalid("the filter is larger than 1 MiB"));
        }
        Ok(Some(Self { compiled, given: Some(given) }))
    }
}

/// `anchor` stays unless another is given.
fn periodic(
    parameters: &Parameters,
    given: periodic::Reader<'_>,
    anchor: Option<DateTime<Utc>>,
) -> Result<Trigger, Error> {
    require(given, periodic::PERIOD)?;
    match given.period() {
        ..MIN_PERIOD => {
            let error =
                Reason::PeriodUnsupported.error(format!("the shortest period is {MIN_PERIOD} centiseconds"));
            Err(refusal::with_hint(error, parameters, hints::PERIOD_HINT, &MIN_PERIOD.to_string()))
        }
        period => Ok(Trigger::Periodic {
            period: CENTISECOND * period,
            anchor: time(periodic::ANCHOR_TIME, given.anchor_time())?.or(anchor),
        }),
    }
}

pub(super) fn time(name: &str, text: Option<&str>) -> Result<Option<DateTime<Utc>>, Error> {
    let parse = |text: &str| text.parse().map_err(|_| invalid(format!("{name} is not a date and time")));
    text.map(parse).transpose()
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(Tag::InvalidValue, message)
}
