//! Sends what a session's subscriptions have, as notifications (RFC 5277, Section 4).

use std::mem;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use chrono::{DateTime, Utc};
use tracing::warn;

use super::{Dynamic, Source};
use crate::datastore::{Delivery, Feed, Patch, Push, Update};
use crate::netconf::reply::Failure;
use crate::netconf::service::Counter;
use crate::netconf::session::{Session, TerminationReason};
use crate::time::date_and_time;
use crate::yang::model::ietf_subscribed_notifications::{self, identities};
use crate::yang::model::ietf_yang_patch::groupings::yang_patch::yang_patch::{self, edit};
use crate::yang::model::ietf_yang_push::{self, ChangeType};
use crate::yang::model::nc_notifications;
use crate::yang::{Builder, Error, Schema, XmlWriter};

/// What one subscription may send before the others, and the client's requests, get their turn.
const BATCH_SIZE: usize = 32;
/// When an update that found no memory is tried again.
const MEMORY_RETRY: Duration = Duration::from_secs(1);
const END: &str = "</notification>";

/// What a subscription needs after its turn.
enum Next {
    /// Another turn after this time, or on the notifier's activity.
    Wait(Option<Duration>),
    Over,
    Failed(Error),
}

impl Session {
    /// Gives each subscription a turn, and says how soon one needs another.
    pub(in crate::netconf) fn deliver(&mut self) -> Result<Option<Duration>, TerminationReason> {
        let mut waits = Vec::new();
        if let Some((mut feed, memory)) = self.subscriptions.plain.take() {
            match self.send_events(&mut feed, None)? {
                Next::Wait(wait) => {
                    waits.extend(wait);
                    self.subscriptions.plain = Some((feed, memory));
                }
                Next::Over => self.notify_subscriber(|root| {
                    nc_notifications::Writer::of(root).notification_complete(|_| {});
                })?,
                // RFC 5277 has no word for this, and `notificationComplete` would say that nothing was missed.
                Next::Failed(cause) => {
                    return self.suspend_and_terminate(0, &cause).and(Err(TerminationReason::Other));
                }
            }
        }
        for mut dynamic in mem::take(&mut self.subscriptions.dynamic) {
            match self.send_dynamic(&mut dynamic)? {
                Next::Wait(wait) => {
                    waits.extend(wait);
                    self.subscriptions.dynamic.push(dynamic);
                }
                Next::Over => {}
                Next::Failed(cause) => self.suspend_and_terminate(dynamic.listed.id, &cause)?,
            }
        }
        Ok(waits.into_iter().min())
    }

    fn send_dynamic(
        &mut self,
        Dynamic { listed, source, .. }: &mut Dynamic,
    ) -> Result<Next, TerminationReason> {
        if listed.is_killed() {
            return self.notify_terminated(listed.id, identities::NO_SUCH_SUBSCRIPTION).map(|()| Next::Over);
        }
        let (push, next_patch) = match source {
            Source::Events(feed) => return self.send_events(feed, Some(listed)),
            Source::Updates { push, next_patch } => (push, next_patch),
        };
        let left = listed.policy().stop.map(|stop| (stop - Utc::now()).to_std().unwrap_or_default());
        if left == Some(Duration::ZERO) {
            return Ok(Next::Over);
        }
        match self.send_update(listed.id, push, next_patch) {
            Ok(true) => {
                listed.sent.fetch_add(1, Relaxed);
                Ok(Next::Wait(Some(Duration::ZERO)))
            }
            Ok(false) => Ok(Next::Wait(push.wait().into_iter().chain(left).min())),
            Err(Failure::Refused(errors))
                if !self.wire.is_in_message() && errors.iter().all(|it| it.is_transient) =>
            {
                Ok(Next::Wait(Some(MEMORY_RETRY)))
            }
            Err(Failure::Refused(mut errors)) if !self.wire.is_in_message() => {
                Ok(errors.pop().map_or(Next::Over, Next::Failed))
            }
            Err(_) => Err(TerminationReason::Dropped),
        }
    }

    fn send_events(
        &mut self,
        feed: &mut Feed,
        listed: Option<&super::Listed>,
    ) -> Result<Next, TerminationReason> {
        let access = self.datastore.access(&self.client);
        for _ in 0..BATCH_SIZE {
            match (feed.next(&self.datastore.schema, &access), listed) {
                (None, _) => return Ok(Next::Wait(feed.wait())),
                (Some(Delivery::Event(event)), _) => {
                    self.notify(event.time, &event.xml)?;
                    if let Some(listed) = listed {
                        listed.sent.fetch_add(1, Relaxed);
                    }
                }
                (Some(Delivery::Excluded), _) => {
                    if let Some(listed) = listed {
                        listed.excluded.fetch_add(1, Relaxed);
                    }
                }
                (Some(Delivery::ReplayComplete), Some(listed)) => self.notify_subscriber(|root| {
                    ietf_subscribed_notifications::Writer::of(root)
                        .replay_completed(|event| _ = event.id(listed.id));
                })?,
                (Some(Delivery::ReplayComplete), None) => self.notify_subscriber(|root| {
                    nc_notifications::Writer::of(root).replay_complete(|_| {});
                })?,
                (Some(Delivery::Complete), _) => return Ok(Next::Over),
                (Some(Delivery::Failed(cause)), _) => return Ok(Next::Failed(cause)),
            }
        }
        Ok(Next::Wait(Some(Duration::ZERO)))
    }

    /// False if no update is due.
    fn send_update(&mut self, id: u32, push: &mut Push, next_patch: &mut u32) -> Result<bool, Failure> {
        let Some(update) = push.next(&self.datastore, &self.client)? else { return Ok(false) };
        let namespace = "urn:ietf:params:xml:ns:yang:ietf-yang-push";
        let start = format!(
            "{}<push-update xmlns=\"{namespace}\"><id>{id}</id><datastore-contents>",
            start(Utc::now())
        );
        let end = format!("</datastore-contents></push-update>{END}");
        let schema = self.datastore.schema.clone();
        match update {
            Update::Current => {
                self.send_data(start, push.source, &push.query, &end).inspect_err(|_| push.repeat())?
            }
            Update::Whole(tree) => {
                // RFC 8641, Section 3.7: patches are numbered anew after each whole update.
                *next_patch = 0;
                self.send_written(start, &end, |datastore, writer, drain| {
                    datastore.write(&tree, writer, drain)
                })
                .inspect_err(|_| push.repeat())?;
            }
            Update::Changes { edits, incomplete, memory: _held } => {
                let number = mem::replace(next_patch, next_patch.wrapping_add(1));
                let told = self.notify_subscriber(|root| {
                    ietf_yang_push::Writer::of(root).push_change_update(|event| {
                        event.id(id).incomplete_update(incomplete).datastore_changes(|changes| {
                            changes.yang_patch(|patch| write_patch(&schema, number, &edits, patch));
                        });
                    });
                });
                return told.map(|()| true).map_err(|_| Failure::Broken);
            }
        }
        self.count(Counter::Notifications);
        Ok(true)
    }

    /// A subscription can be terminated for want of resources only by way of a suspension (RFC 8639, Section 2.7.3).
    fn suspend_and_terminate(&mut self, id: u32, cause: &Error) -> Result<(), TerminationReason> {
        warn!(id, "a subscription is ended: {}", cause.message);
        self.notify_subscriber(|root| {
            ietf_subscribed_notifications::Writer::of(root)
                .subscription_suspended(|event| _ = event.id(id).reason(identities::INSUFFICIENT_RESOURCES));
        })?;
        self.notify_terminated(id, identities::SUSPENSION_TIMEOUT)
    }

    fn notify_terminated(&mut self, id: u32, reason: &str) -> Result<(), TerminationReason> {
        self.notify_subscriber(|root| {
            ietf_subscribed_notifications::Writer::of(root)
                .subscription_terminated(|event| _ = event.id(id).reason(reason));
        })
    }

    /// Sends a notification that is for this subscriber alone.
    fn notify_subscriber(&mut self, fill: impl FnOnce(&mut Builder)) -> Result<(), TerminationReason> {
        let mut root = Builder::new(&self.datastore.schema.root);
        fill(&mut root);
        self.notify(Utc::now(), &XmlWriter::to_string(&self.datastore.schema, &root.finish()))
    }

    fn notify(&mut self, time: DateTime<Utc>, event: &str) -> Result<(), TerminationReason> {
        self.wire.send(&(start(time) + event + END))?;
        self.count(Counter::Notifications);
        Ok(())
    }
}

fn start(time: DateTime<Utc>) -> String {
    format!(
        "<notification xmlns=\"urn:ietf:params:xml:ns:netconf:notification:1.0\"><eventTime>{}</eventTime>",
        date_and_time(time)
    )
}

fn write_patch(schema: &Schema, number: u32, edits: &[Patch], patch: &mut yang_patch::Writer) {
    patch.patch_id(number);
    for (Patch { operation, target, value, after }, id) in edits.iter().zip(1..) {
        patch.edit(format_args!("edit{id}"), |out| {
            out.target(target.to_url()).operation(match operation {
                ChangeType::Create => edit::Operation::Create,
                ChangeType::Delete => edit::Operation::Delete,
                ChangeType::Insert => edit::Operation::Insert,
                ChangeType::Move => edit::Operation::Move,
                ChangeType::Replace => edit::Operation::Replace,
            });
            if matches!(operation, ChangeType::Insert | ChangeType::Move) {
                out.r#where(if after.is_some() { edit::Where::After } else { edit::Where::First })
                    .point(after.as_ref().map(|after| after.to_url()));
            }
            out.value(value.as_ref().map(|value| XmlWriter::to_string(schema, value)));
        });
    }
}
