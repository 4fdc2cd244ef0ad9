//! What a dynamic subscription asks for, read from `establish-subscription` and `modify-subscription`.

use std::time::Duration;

use chrono::{DateTime, Utc};

use super::check_stream;
use super::refusal::{self, Reason};
use crate::datastore::{Datastore, Filter, Source, Trigger};
use crate::netconf::request::{Parameters, missing};
use crate::yang::{Error, Node, Schema, Tag};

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
    /// The parameter that gave it, and its content.
    pub given: Option<(String, String)>,
}

impl Policy {
    pub fn establish(datastore: &Datastore, parameters: &mut Parameters) -> Result<Self, Error> {
        let input = &parameters.input;
        let subject = match input.get::<String>("datastore") {
            None => {
                check_stream(&parameters.require::<String>("stream")?)?;
                let replay_start = time(input, "replay-start-time")?;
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
                let source = datastore.source(&identity).ok_or_else(absent)?;
                let trigger = match input.child("on-change") {
                    Some(_) if source == Source::Operational => {
                        return Err(Reason::OnChangeUnsupported
                            .error("on-change is for configuration; subscribe to state periodically"));
                    }
                    Some(on_change) => Trigger::OnChange {
                        dampening: Duration::ZERO,
                        sync_on_start: on_change.get("sync-on-start") == Some(true),
                        excluded: on_change
                            .entries("excluded-change")
                            .map(|name| name.as_str().to_owned())
                            .collect(),
                    },
                    None => periodic(
                        parameters,
                        input.child("periodic").ok_or_else(|| missing("periodic"))?,
                        None,
                    )?,
                };
                Subject::Datastore { identity, source, trigger }
            }
        };
        Self { subject, filter: Selection::default(), stop: None }.modify(datastore, parameters)
    }

    /// This policy, with the parts that can be modified taken from `parameters`.
    pub fn modify(&self, datastore: &Datastore, parameters: &mut Parameters) -> Result<Self, Error> {
        let mut policy = self.clone();
        let input = parameters.input.clone();
        if input.child("stream-filter-name").or(input.child("selection-filter-ref")).is_some() {
            return Err(
                Reason::FilterUnsupported.error("the agent has no named filters; give the filter itself")
            );
        }
        let mut earliest_stop = Utc::now();
        let named = input.text("datastore");
        let periodic_terms = input.child("periodic");
        let on_change = input.child("on-change");
        let kind = match &mut policy.subject {
            Subject::Stream { .. } if named.is_some() || periodic_terms.or(on_change).is_some() => {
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
                match (&mut *trigger, periodic_terms, on_change) {
                    (_, None, None) => {}
                    (&mut Trigger::Periodic { anchor, .. }, Some(given), _) => {
                        *trigger = periodic(parameters, given, anchor)?
                    }
                    (Trigger::OnChange { dampening, .. }, _, Some(given)) => {
                        if given.child("dampening-period").is_some() {
                            *dampening = CENTISECOND * given.get("dampening-period").unwrap_or(0)
                        }
                    }
                    _ => return Err(invalid("a subscription cannot change between periodic and on-change")),
                }
                "datastore"
            }
        };
        match time(&input, "stop-time")? {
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
            "stream-subtree-filter",
            "stream-xpath-filter",
            "datastore-subtree-filter",
            "datastore-xpath-filter",
        ];
        let Some(element) = names.into_iter().find_map(|name| parameters.take(name)) else { return Ok(None) };
        let (compiled, text) = match element.name.strip_prefix(kind) {
            Some("-subtree-filter") => (Filter::subtree(schema, &element)?, element.inner_xml()),
            Some(_) => (
                Filter::xpath(schema, &element.text, Some(&element))?,
                schema.with_module_names(&element.text, Some(&element)),
            ),
            None => return Err(invalid(format!("{} is not for a subscription to a {kind}", element.name))),
        };
        if text.len() > MAX_FILTER_BYTES {
            return Err(invalid("the filter is larger than 1 MiB"));
        }
        Ok(Some(Self { compiled, given: Some((element.name.into(), text)) }))
    }
}

/// `anchor` stays unless another is given.
fn periodic(parameters: &Parameters, given: &Node, anchor: Option<DateTime<Utc>>) -> Result<Trigger, Error> {
    match given.get::<u32>("period").ok_or_else(|| missing("period"))? {
        ..MIN_PERIOD => {
            let error =
                Reason::PeriodUnsupported.error(format!("the shortest period is {MIN_PERIOD} centiseconds"));
            Err(refusal::with_hint(error, parameters, "period-hint", &MIN_PERIOD.to_string()))
        }
        period => Ok(Trigger::Periodic {
            period: CENTISECOND * period,
            anchor: time(given, "anchor-time")?.or(anchor),
        }),
    }
}

pub(super) fn time(node: &Node, name: &str) -> Result<Option<DateTime<Utc>>, Error> {
    let parse = |text: &str| text.parse().map_err(|_| invalid(format!("{name} is not a date and time")));
    node.text(name).map(parse).transpose()
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(Tag::InvalidValue, message)
}
