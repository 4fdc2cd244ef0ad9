//! A subscription to a datastore (RFC 8641): its content every so often, or its changes as they come.

use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};

use super::patch::Pending;
use super::refusal::Reason;
use crate::budget::Reservation;
use crate::datastore::{Client, Datastore, Filter, Notifiable, Query, Source, Waker, Watch};
use crate::yang::model::ietf_yang_push::ChangeType;
use crate::yang::patch::PatchEdit;
use crate::yang::{Error, Node, Schema};

/// The changes that are looked at in one call, if none of them makes an update.
const MAX_UNSENT: usize = 256;

pub(crate) struct Push {
    pub source: Source,
    pub query: Query,
    trigger: Trigger,
    /// When the next periodic update is due, or the dampening period ends.
    due: Instant,
    on_change: Option<OnChange>,
    waker: Waker,
}

#[derive(Clone)]
pub(crate) enum Trigger {
    Periodic { period: Duration, anchor: Option<DateTime<Utc>> },
    OnChange { dampening: Duration, sync_on_start: bool, excluded: Vec<ChangeType> },
}

pub(crate) enum Update {
    /// The caller is to read the source with the query. On-change, later patches start from that.
    Current,
    /// The whole selection, which later patches start from.
    Whole(Node),
    Changes {
        edits: Vec<PatchEdit>,
        /// Some changes are missing. With `sync-on-start`, the whole selection follows if it is needed.
        incomplete: bool,
        /// To be held until they are sent.
        memory: Reservation,
    },
}

struct OnChange {
    watch: Watch,
    pending: Pending,
    incomplete: bool,
    sync: Option<Resync>,
    /// RFC 8641 allows no whole update without `sync-on-start`.
    may_sync: bool,
    /// See [`Push::flush`].
    is_flushing: bool,
}

/// When a whole update that is wanted is sent.
#[derive(Clone, Copy, PartialEq)]
enum Resync {
    /// In place of the changes until then.
    AtOnce,
    AfterChanges,
}

impl Push {
    /// Fails as [`Self::check`] does. An on-change subscription has only the nodes that are notifiable.
    pub fn new(
        datastore: &Datastore,
        waker: Waker,
        client: &Client,
        source: Source,
        mut query: Query,
        trigger: Trigger,
    ) -> Result<Self, Error> {
        Self::check(datastore, client, source, &query.filter, &trigger)?;
        let mut due = Instant::now();
        let mut on_change = None;
        match trigger {
            Trigger::Periodic { period, anchor } => {
                due += anchor.map_or(Duration::ZERO, |anchor| until_aligned(period, anchor, Utc::now()));
            }
            Trigger::OnChange { sync_on_start, .. } => {
                query.only_notifiable = source == Source::Operational;
                on_change = Some(OnChange {
                    watch: Watch::new(datastore, client, source, &query, waker.clone())?,
                    pending: Pending::new(&datastore.schema, &datastore.budget),
                    incomplete: false,
                    sync: sync_on_start.then_some(Resync::AtOnce),
                    may_sync: sync_on_start,
                    is_flushing: false,
                });
            }
        }
        Ok(Self { source, query, trigger, due, on_change, waker })
    }

    /// Refuses a filter that cannot be evaluated, or with which an on-change subscription would miss changes.
    pub fn check(
        datastore: &Datastore,
        client: &Client,
        source: Source,
        filter: &Filter,
        trigger: &Trigger,
    ) -> Result<(), Error> {
        Self::check_on_change(&datastore.schema, datastore.notifiable(), source, filter, trigger)?;
        datastore.check_filter(client, source, filter)
    }

    /// The part of that which depends on no data.
    pub(super) fn check_on_change(
        schema: &Schema,
        notifiable: &Notifiable,
        source: Source,
        filter: &Filter,
        trigger: &Trigger,
    ) -> Result<(), Error> {
        if source == Source::Operational && matches!(trigger, Trigger::OnChange { .. }) {
            if !filter.requirement(schema).may_be_met_with(&|node| notifiable.has(node)) {
                let state: Vec<_> = notifiable.subtrees.iter().map(ToString::to_string).collect();
                return Err(Reason::OnChangeUnsupported.error(format!(
                    "the filter selects nothing that has on-change, which is configuration and {}; subscribe periodically",
                    state.join(", ")
                )));
            }
            if !filter.judges_entries_alone(schema) {
                return Err(Reason::OnChangeUnsupported.error(
                    "on-change in the operational datastore takes a filter that leads down the tree, \
                     and tests only what is inside a list entry",
                ));
            }
        }
        Ok(())
    }

    /// Goes on with another filter, and a trigger of the same kind.
    ///
    /// An on-change subscription is told what enters and leaves its selection, or else gets all of the new one.
    pub fn modify(
        &mut self,
        datastore: &Datastore,
        client: &Client,
        filter: Option<Filter>,
        trigger: Trigger,
    ) -> Result<(), Error> {
        let has_new_filter = filter.is_some();
        let query =
            Query { filter: filter.unwrap_or_else(|| self.query.filter.clone()), ..self.query.clone() };
        let Some(on_change) = &mut self.on_change else {
            *self = Self::new(datastore, self.waker.clone(), client, self.source, query, trigger)?;
            return Ok(());
        };
        Self::check(datastore, client, self.source, &query.filter, &trigger)?;
        on_change.watch.follow_query(datastore, &query);
        if has_new_filter && on_change.has_results() {
            on_change.ask_for_sync();
        }
        if let Trigger::OnChange { dampening, .. } = trigger {
            self.due = self.due.min(Instant::now() + dampening);
        }
        (self.query, self.trigger) = (query, trigger);
        Ok(())
    }

    /// Has the whole selection sent next, if the subscription is on-change with `sync-on-start`.
    pub fn resync(&mut self) {
        self.on_change.iter_mut().for_each(OnChange::ask_for_sync);
    }

    /// For an agent that stops. From now on changes are not dampened, and the state is not read whole, since it is
    /// being taken apart. False if the subscription is periodic, and so has nothing more to send.
    #[cfg(feature = "udp-notif")]
    pub fn flush(&mut self) -> bool {
        self.on_change.as_mut().map(|on_change| on_change.is_flushing = true).is_some()
    }

    /// `None` until the waker is woken, or [`Self::wait`] has passed.
    pub fn next(&mut self, datastore: &Datastore, client: &Client) -> Result<Option<Update>, Error> {
        let now = Instant::now();
        match (&self.trigger, &mut self.on_change) {
            (Trigger::OnChange { dampening, excluded, .. }, Some(on_change)) => {
                let is_due = |it: &OnChange| match it.sync {
                    None => it.has_changes() && (now >= self.due || it.is_flushing),
                    Some(Resync::AfterChanges) => it.has_changes(),
                    Some(Resync::AtOnce) => false,
                };
                let mut looked_at = 0;
                while !is_due(on_change) && on_change.advance(datastore, client, &self.query, excluded)? {
                    looked_at += 1;
                    if looked_at == MAX_UNSENT && !on_change.is_flushing {
                        self.waker.wake();
                        return Ok(None);
                    }
                }
                let may_read = !(on_change.is_flushing && on_change.has_results());
                if !(is_due(on_change) || on_change.sync.is_some() && may_read) {
                    return Ok(None);
                }
                self.due = now + *dampening;
                Ok(Some(on_change.take_update(datastore)))
            }
            (Trigger::Periodic { period, anchor }, _) if now >= self.due => {
                // Half a period on, so that a timer a little ahead of the clock does not hit one slot twice.
                let aligned = anchor.map(|anchor| {
                    now + *period / 2 + until_aligned(*period, anchor, Utc::now() + *period / 2)
                });
                self.due = aligned.unwrap_or((self.due + *period).max(now + *period / 2));
                Ok(Some(Update::Current))
            }
            _ => Ok(None),
        }
    }

    /// Has the whole update that [`Self::next`] gave come again, since it could not be sent.
    pub fn repeat(&mut self) {
        self.due = Instant::now();
        if let Some(on_change) = &mut self.on_change {
            on_change.sync = Some(Resync::AtOnce);
        }
    }

    /// The time until there is an update, if that is known.
    pub fn wait(&self) -> Option<Duration> {
        self.on_change
            .as_ref()
            .is_none_or(OnChange::has_changes)
            .then(|| self.due.saturating_duration_since(Instant::now()))
    }
}

impl OnChange {
    fn has_changes(&self) -> bool {
        self.incomplete || !self.pending.is_empty()
    }

    /// Only in the operational datastore can a whole update hide something: the results before the latest.
    fn has_results(&self) -> bool {
        self.watch.selection().is_none()
    }

    fn ask_for_sync(&mut self) {
        if self.may_sync && self.sync.is_none() {
            self.sync = Some(if self.has_results() { Resync::AfterChanges } else { Resync::AtOnce });
        }
    }

    /// Looks at the next change. False if there is none, or if a whole update will make up for it.
    fn advance(
        &mut self,
        datastore: &Datastore,
        client: &Client,
        query: &Query,
        excluded: &[ChangeType],
    ) -> Result<bool, Error> {
        if self.sync == Some(Resync::AtOnce) && self.has_results() {
            return Ok(false);
        }
        let Some(selections) = self.watch.next(datastore, client, query)? else { return Ok(false) };
        if self.sync == Some(Resync::AtOnce) {
            return Ok(true);
        }
        let is_full = self.pending.add(&selections, !self.has_results(), excluded).is_err();
        let needs_sync = is_full || selections.needs_sync;
        if needs_sync {
            self.ask_for_sync();
        }
        self.incomplete |=
            selections.is_incomplete || needs_sync && !self.may_sync || is_full && self.has_results();
        Ok(true)
    }

    fn take_update(&mut self, datastore: &Datastore) -> Update {
        let is_patch = self.has_changes() && self.sync != Some(Resync::AtOnce);
        let pending =
            std::mem::replace(&mut self.pending, Pending::new(&datastore.schema, &datastore.budget));
        let incomplete = std::mem::take(&mut self.incomplete);
        if is_patch {
            let (edits, memory) = pending.finish();
            return Update::Changes { edits, incomplete, memory };
        }
        self.sync = None;
        match self.watch.selection() {
            Some(selection) => Update::Whole(selection.clone()),
            None => {
                self.watch.skip_to_now(datastore);
                Update::Current
            }
        }
    }
}

/// The time from `now` to the next moment that is a whole number of periods from `anchor`.
fn until_aligned(period: Duration, anchor: DateTime<Utc>, now: DateTime<Utc>) -> Duration {
    let ahead = anchor.timestamp_micros() - now.timestamp_micros();
    Duration::from_micros(ahead.rem_euclid(period.as_micros() as i64) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn updates_fall_on_the_anchor_whether_it_is_past_or_to_come() {
        let at = |seconds| DateTime::from_timestamp(seconds, 0).unwrap();
        for (anchor, wait) in [(5, 25), (1000, 0), (1001, 1), (86_405, 25)] {
            assert_eq!(until_aligned(Duration::from_secs(60), at(anchor), at(1000)).as_secs(), wait);
        }
    }
}
