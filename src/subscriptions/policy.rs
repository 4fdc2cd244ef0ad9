//! What a subscription asks for. A dynamic one says so in `establish-subscription` and `modify-subscription`.

use std::time::Duration;

use chrono::{DateTime, Utc};

use super::filters::{FilterText, Selection, Target};
use super::refusal::{self, Reason};
use super::{Publisher, STREAM, Trigger};
use crate::datastore::{Filter, Parameters, Source, Store, missing, require};
use crate::time::date_and_time;
use crate::yang::model::ietf_subscribed_notifications::groupings::{
    subscription_policy, subscription_policy_modifiable as modifiable,
};
use crate::yang::model::ietf_subscribed_notifications::{establish_subscription, identities};
use crate::yang::model::ietf_yang_push::groupings::{
    update_policy,
    update_policy_modifiable::{self as update, periodic},
};
use crate::yang::{Encoding, Error, Schema, Tag, shorten};

/// The unit of periods.
const CENTISECOND: Duration = Duration::from_millis(10);
pub(super) const MIN_PERIOD: u32 = 10;

#[derive(Clone)]
pub(crate) struct Policy {
    pub subject: Subject,
    pub filter: Selection,
    pub stop: Option<DateTime<Utc>>,
    pub encoding: Encoding,
}

#[derive(Clone)]
pub(crate) enum Subject {
    Stream { replay_start: Option<DateTime<Utc>> },
    Datastore { identity: String, source: Source, trigger: Trigger },
}

impl Policy {
    /// That of a subscription of RFC 5277, which nothing lists or modifies.
    pub fn plain(
        filter: Filter,
        start: Option<DateTime<Utc>>,
        stop: Option<DateTime<Utc>>,
        encoding: Encoding,
    ) -> Self {
        let filter = Selection { compiled: filter, ..Selection::default() };
        Self { subject: Subject::Stream { replay_start: start }, filter, stop, encoding }
    }

    /// `encodings` are those of the transport, with the default first.
    pub(super) fn establish(
        publisher: &Publisher,
        input: establish_subscription::Reader<'_>,
        parameters: &mut Parameters,
        encodings: &[Encoding],
    ) -> Result<Self, Error> {
        let datastore = &publisher.datastore;
        let is_wanted =
            |&it: &Encoding| input.encoding().is_none_or(|wanted| wanted == encoding_identity(it));
        let encoding =
            encodings.iter().copied().find(is_wanted).ok_or_else(|| {
                Reason::EncodingUnsupported.error("this protocol does not carry that encoding")
            })?;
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
                let source = subscribable(identity, datastore.stores())?;
                let trigger = trigger(update).map_err(|error| refusal::of_period(parameters, error))?;
                let trigger = trigger.ok_or_else(|| missing(update::PERIODIC))?;
                Subject::Datastore { identity: identity.to_owned(), source, trigger }
            }
        };
        Self { subject, filter: Selection::default(), stop: None, encoding }
            .modify(publisher, target, update, parameters)
    }

    /// This policy, with the parts that can be modified taken from a request.
    pub(super) fn modify(
        &self,
        publisher: &Publisher,
        target: modifiable::Reader<'_>,
        update: update::Reader<'_>,
        parameters: &mut Parameters,
    ) -> Result<Self, Error> {
        let mut policy = self.clone();
        let criteria = target.as_datastore_criteria();
        let mut earliest_stop = Utc::now();
        let named = criteria.datastore();
        let on_change = update.on_change();
        match &mut policy.subject {
            Subject::Stream { .. }
                if named.is_some() || update.periodic().is_some() || on_change.is_some() =>
            {
                return Err(invalid("a subscription to a stream has no datastore, period or on-change"));
            }
            Subject::Stream { replay_start } => {
                earliest_stop = replay_start.unwrap_or(earliest_stop);
            }
            Subject::Datastore { identity, .. } if named.is_some_and(|named| named != identity) => {
                return Err(invalid("a subscription cannot move to another datastore"));
            }
            Subject::Datastore { trigger, .. } => match (&mut *trigger, update.periodic(), on_change) {
                (_, None, None) => {}
                (&mut Trigger::Periodic { anchor, .. }, Some(given), _) => {
                    *trigger =
                        periodic(given, anchor).map_err(|error| refusal::of_period(parameters, error))?
                }
                (Trigger::OnChange { dampening, .. }, _, Some(given)) => {
                    if given.has_dampening_period() {
                        *dampening = CENTISECOND * given.dampening_period()
                    }
                }
                _ => return Err(invalid("a subscription cannot change between periodic and on-change")),
            },
        }
        match time(modifiable::STOP_TIME, target.stop_time())? {
            Some(stop) if stop <= earliest_stop => {
                return Err(invalid("stop-time must be after replay-start-time, or else in the future"));
            }
            stop => policy.stop = stop.or(policy.stop),
        }
        let kind = policy.target();
        let filter = match (
            kind,
            target.stream_filter_name(),
            criteria.as_selection_filter_objects().selection_filter_ref(),
        ) {
            (Target::Stream, Some(name), _) | (Target::Datastore, _, Some(name)) => {
                publisher.filters().get(kind, name).cloned().map(Some)
            }
            (_, None, None) => given_filter(&publisher.datastore.schema, parameters, kind),
            _ => Err(invalid(format!("the named filter is not for a subscription to a {}", kind.name()))),
        };
        if let Some(filter) = filter.map_err(|error| refusal::of_filter(parameters, error))? {
            policy.filter = filter;
        }
        Ok(policy)
    }

    pub fn target(&self) -> Target {
        match self.subject {
            Subject::Stream { .. } => Target::Stream,
            Subject::Datastore { .. } => Target::Datastore,
        }
    }

    /// `None` for a subscription to the stream.
    pub fn trigger(&self) -> Option<&Trigger> {
        match &self.subject {
            Subject::Stream { .. } => None,
            Subject::Datastore { trigger, .. } => Some(trigger),
        }
    }

    /// As `/subscriptions` and the notifications about a subscription have it.
    pub fn write(&self, out: &mut subscription_policy::Writer) {
        let (subtree, xpath) = match self.filter.text.as_ref().filter(|_| self.filter.name.is_none()) {
            Some(FilterText::Subtree(text)) => (Some(text), None),
            Some(FilterText::XPath(text)) => (None, Some(text)),
            None => (None, None),
        };
        let name = self.filter.name.as_ref();
        match &self.subject {
            Subject::Stream { replay_start } => {
                out.stream(STREAM).replay_start_time(replay_start.map(date_and_time));
                out.stream_filter_name(name).stream_subtree_filter(subtree).stream_xpath_filter(xpath);
            }
            Subject::Datastore { identity, .. } => {
                out.datastore(identity).selection_filter_ref(name);
                out.datastore_subtree_filter(subtree).datastore_xpath_filter(xpath);
            }
        }
        out.stop_time(self.stop.map(date_and_time)).encoding(encoding_identity(self.encoding));
    }

    /// The rest of that, for a subscription to a datastore.
    pub fn write_trigger(&self, out: &mut update_policy::Writer) {
        let centiseconds = |time: &Duration| time.as_millis() / CENTISECOND.as_millis();
        let Some(trigger) = self.trigger() else { return };
        match trigger {
            Trigger::Periodic { period, anchor } => out.periodic(|periodic| {
                periodic.period(centiseconds(period)).anchor_time(anchor.map(date_and_time));
            }),
            Trigger::OnChange { dampening, sync_on_start, excluded } => out.on_change(|on_change| {
                on_change
                    .dampening_period(centiseconds(dampening))
                    .sync_on_start(*sync_on_start)
                    .excluded_change(excluded.iter().copied());
            }),
        };
    }
}

fn encoding_identity(encoding: Encoding) -> &'static str {
    match encoding {
        Encoding::Xml => identities::ENCODE_XML,
        Encoding::Json => identities::ENCODE_JSON,
    }
}

/// The filter that the request itself has, if any.
fn given_filter(
    schema: &Schema,
    parameters: &mut Parameters,
    target: Target,
) -> Result<Option<Selection>, Error> {
    let names = [
        modifiable::STREAM_SUBTREE_FILTER,
        modifiable::STREAM_XPATH_FILTER,
        modifiable::DATASTORE_SUBTREE_FILTER,
        modifiable::DATASTORE_XPATH_FILTER,
    ];
    let Some(element) = names.into_iter().find_map(|name| parameters.take(name)) else { return Ok(None) };
    match element.name.strip_prefix(target.name()) {
        Some("-subtree-filter") => Selection::subtree(schema, &element).map(Some),
        Some(_) => Selection::xpath(schema, &element.text, Some(&element)).map(Some),
        None => Err(invalid(format!("{} is not for a subscription to a {}", element.name, target.name()))),
    }
}

pub(crate) fn check_stream(name: &str) -> Result<(), Error> {
    if name == STREAM {
        return Ok(());
    }
    Err(invalid(format!("there is no stream \"{}\"; the only one is {STREAM}", shorten(name))))
}

/// The datastore that `identity` names in an agent that has these `stores`.
pub(super) fn subscribable(identity: &str, stores: &[Store]) -> Result<Source, Error> {
    Source::named(identity, stores).ok_or_else(|| {
        Reason::DatastoreNotSubscribable.error(format!("the agent has no datastore {identity}"))
    })
}

/// That of a new subscription, if it gives one.
pub(super) fn trigger(update: update::Reader<'_>) -> Result<Option<Trigger>, Error> {
    let Some(given) = update.on_change() else {
        return update.periodic().map(|given| periodic(given, None)).transpose();
    };
    Ok(Some(Trigger::OnChange {
        dampening: CENTISECOND * given.dampening_period(),
        sync_on_start: given.sync_on_start() == Some(true),
        excluded: given.excluded_change().collect(),
    }))
}

/// `anchor` stays unless another is given.
fn periodic(given: periodic::Reader<'_>, anchor: Option<DateTime<Utc>>) -> Result<Trigger, Error> {
    require(given, periodic::PERIOD)?;
    match given.period() {
        ..MIN_PERIOD => {
            Err(Reason::PeriodUnsupported.error(format!("the shortest period is {MIN_PERIOD} centiseconds")))
        }
        period => Ok(Trigger::Periodic {
            period: CENTISECOND * period,
            anchor: time(periodic::ANCHOR_TIME, given.anchor_time())?.or(anchor),
        }),
    }
}

pub(crate) fn time(name: &str, text: Option<&str>) -> Result<Option<DateTime<Utc>>, Error> {
    let parse = |text: &str| text.parse().map_err(|_| invalid(format!("{name} is not a date and time")));
    text.map(parse).transpose()
}

pub(crate) fn invalid(message: impl Into<String>) -> Error {
    Error::new(Tag::InvalidValue, message)
}
