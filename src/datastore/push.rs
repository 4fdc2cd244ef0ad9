//! A subscription to a datastore (RFC 8641): its content every so often, or its changes as they come.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use parking_lot::Mutex;

use super::{Client, Datastore, Query, Source, View};
use crate::budget::{Budget, Purpose, Reservation};
use crate::yang::model::ietf_yang_push::ChangeType;
use crate::yang::{Difference, Error, Node, Path, Step, differences};

/// Commits that a subscriber may be behind by. Beyond that, later ones are seen as one.
const MAX_VIEWS: usize = 64;
/// A larger patch gives way to the whole selection, or else is cut short.
const MAX_EDITS: usize = 65_536;
/// One edit of a patch, from being noted to being sent.
const EDIT_BYTES: usize = 1 << 10;
/// Its path is there as text, as steps, and in the notification as a tree, as XML and framed.
const NAME_COPIES: usize = 8;

pub(crate) struct Push {
    pub source: Source,
    pub query: Query,
    trigger: Trigger,
    /// When the next periodic update is due, or the dampening period ends.
    due: Instant,
    watch: Option<Watch>,
}

#[derive(Clone)]
pub(crate) enum Trigger {
    Periodic { period: Duration, anchor: Option<DateTime<Utc>> },
    OnChange { dampening: Duration, sync_on_start: bool, excluded: Vec<ChangeType> },
}

pub(crate) enum Update {
    /// The caller is to read the source with the query.
    Current,
    /// The whole selection, which later patches start from.
    Whole(Node),
    Changes {
        edits: Vec<Patch>,
        incomplete: bool,
        /// To be held until they are sent.
        memory: Reservation,
    },
}

/// One edit of a YANG Patch (RFC 8072).
pub(crate) struct Patch {
    pub operation: ChangeType,
    pub target: Path,
    pub value: Option<Node>,
    /// For `insert` and `move`, the entry that this one is to follow; `None` puts it first.
    pub after: Option<Path>,
}

pub(super) struct Inbox(Mutex<Backlog>);

/// The views that an on-change subscription has yet to look at.
struct Backlog {
    views: VecDeque<Arc<View>>,
    /// Whether some were left out.
    has_overflowed: bool,
    /// For the old configurations that they keep alive.
    memory: Reservation,
}

struct Watch {
    inbox: Arc<Inbox>,
    /// The selection as of the last view.
    seen: Node,
    seen_memory: Reservation,
    /// The last change to each node since the last update, numbered in their order.
    pending: HashMap<String, (usize, ChangeType, Path)>,
    pending_memory: Reservation,
    count: usize,
    incomplete: bool,
    sync: bool,
    /// RFC 8641 allows no whole update without `sync-on-start`.
    may_sync: bool,
}

impl Push {
    /// Fails if the filter cannot be evaluated. An on-change subscription sees only configuration.
    pub fn new(
        datastore: &Datastore,
        client: &Client,
        source: Source,
        query: Query,
        trigger: Trigger,
    ) -> Result<Self, Error> {
        let mut due = Instant::now();
        let mut watch = None;
        match &trigger {
            Trigger::Periodic { period, anchor } => {
                datastore.check_filter(client, source, &query)?;
                due += anchor.map_or(Duration::ZERO, |anchor| until_aligned(*period, anchor, Utc::now()));
            }
            Trigger::OnChange { sync_on_start, .. } => {
                let reservation = || datastore.budget.reservation(Purpose::Subscription);
                let backlog =
                    Backlog { views: VecDeque::new(), has_overflowed: false, memory: reservation() };
                let inbox = Arc::new(Inbox(Mutex::new(backlog)));
                let seen_memory = reservation();
                let view = {
                    let mut watchers = datastore.watchers.lock();
                    watchers.retain(|inbox| inbox.strong_count() > 0);
                    watchers.push(Arc::downgrade(&inbox));
                    datastore.view()
                };
                let seen = datastore.select(
                    view.tree(source.store()),
                    &query,
                    &datastore.access_in(&view, client),
                    &seen_memory,
                )?;
                watch = Some(Watch {
                    inbox,
                    seen,
                    seen_memory,
                    pending: HashMap::new(),
                    pending_memory: reservation(),
                    count: 0,
                    incomplete: false,
                    sync: *sync_on_start,
                    may_sync: *sync_on_start,
                });
            }
        }
        Ok(Self { source, query, trigger, due, watch })
    }

    /// Goes on with another query, and a trigger of the same kind.
    ///
    /// An on-change subscription is told what enters and leaves its selection.
    pub fn modify(
        &mut self,
        datastore: &Datastore,
        client: &Client,
        query: Query,
        trigger: Trigger,
    ) -> Result<(), Error> {
        let Some(watch) = &self.watch else {
            *self = Self::new(datastore, client, self.source, query, trigger)?;
            return Ok(());
        };
        datastore.check_filter(client, self.source, &query)?;
        self.query = query;
        self.trigger = trigger;
        let _in_order = datastore.watchers.lock();
        watch.inbox.deliver(&datastore.view(), || 0);
        Ok(())
    }

    /// Has the whole selection sent next. False unless the subscription is on-change, with `sync-on-start`.
    pub fn resync(&mut self) -> bool {
        let Some(watch) = self.watch.as_mut().filter(|watch| watch.may_sync) else { return false };
        watch.sync = true;
        true
    }

    /// `None` until the notifier shows activity, or [`Self::wait`] has passed.
    pub fn next(&mut self, datastore: &Datastore, client: &Client) -> Result<Option<Update>, Error> {
        let now = Instant::now();
        match (&self.trigger, &mut self.watch) {
            (Trigger::OnChange { dampening, excluded, .. }, Some(watch)) => {
                while !(watch.has_changes() && now >= self.due) {
                    // It stays in the inbox until there was memory to look at it.
                    let Some(view) = watch.inbox.0.lock().views.front().cloned() else { break };
                    let selection = datastore.select(
                        view.tree(self.source.store()),
                        &self.query,
                        &datastore.access_in(&view, client),
                        &watch.seen_memory,
                    )?;
                    watch.remove_view(&view);
                    watch.advance(selection, excluded);
                }
                if !(watch.sync || watch.has_changes() && now >= self.due) {
                    return Ok(None);
                }
                self.due = now + *dampening;
                Ok(Some(watch.take_update(&datastore.budget)))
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
        self.resync();
    }

    /// The time until there is an update, if that is known.
    pub fn wait(&self) -> Option<Duration> {
        self.watch
            .as_ref()
            .is_none_or(Watch::has_changes)
            .then(|| self.due.saturating_duration_since(Instant::now()))
    }
}

impl Datastore {
    fn check_filter(&self, client: &Client, source: Source, query: &Query) -> Result<(), Error> {
        query.filter.check(&self.root(&self.view(), source).within(&self.budget)?, &self.access(client))
    }
}

impl Inbox {
    /// `superseded_bytes` gives what the view before this one keeps alive by itself.
    pub fn deliver(&self, view: &Arc<View>, superseded_bytes: impl FnOnce() -> usize) {
        let Backlog { views, has_overflowed, memory } = &mut *self.0.lock();
        if views.len() == MAX_VIEWS || views.len() > 1 && memory.add(superseded_bytes()).is_err() {
            views.pop_back();
            *has_overflowed = true;
        }
        views.push_back(view.clone());
    }
}

impl Watch {
    fn has_changes(&self) -> bool {
        !self.pending.is_empty()
    }

    fn remove_view(&mut self, view: &Arc<View>) {
        let Backlog { views, has_overflowed, memory } = &mut *self.inbox.0.lock();
        self.incomplete |= std::mem::take(has_overflowed);
        views.pop_front_if(|first| Arc::ptr_eq(first, view));
        if views.is_empty() {
            memory.set(0);
        }
    }

    fn advance(&mut self, selection: Node, excluded: &[ChangeType]) {
        differences(&self.seen, &selection, &mut |path, difference| {
            let operation = match difference {
                Difference::Created(node) if node.schema.user_ordered => ChangeType::Insert,
                Difference::Created(_) => ChangeType::Create,
                Difference::Deleted(_) => ChangeType::Delete,
                Difference::Changed => ChangeType::Replace,
                Difference::Moved => ChangeType::Move,
            };
            if self.sync || excluded.contains(&operation) {
                return;
            }
            let name = path.to_string();
            let bytes = EDIT_BYTES + NAME_COPIES * name.len();
            let is_full = !self.pending.contains_key(&name)
                && (self.pending.len() == MAX_EDITS || self.pending_memory.add(bytes).is_err());
            self.sync |= is_full && self.may_sync;
            self.incomplete |= is_full;
            if is_full {
                return;
            }
            self.count += 1;
            let change = self.pending.entry(name).or_insert((self.count, operation, path.clone()));
            // To the subscriber, a new node is still new after it has changed or moved.
            if !matches!(
                (change.1, operation),
                (ChangeType::Create | ChangeType::Insert, ChangeType::Replace | ChangeType::Move)
            ) {
                change.0 = self.count;
                change.1 = operation;
            }
        });
        self.seen = selection;
    }

    fn take_update(&mut self, budget: &Budget) -> Update {
        let memory = std::mem::replace(&mut self.pending_memory, budget.reservation(Purpose::Subscription));
        let pending = std::mem::take(&mut self.pending);
        let incomplete = std::mem::take(&mut self.incomplete);
        if std::mem::take(&mut self.sync) {
            return Update::Whole(self.seen.clone());
        }
        let comes_with_an_ancestor = |path: &Path| {
            let mut ancestors =
                (1..path.len()).map(|length| path[..length].iter().cloned().collect::<Path>());
            ancestors.any(|above| {
                pending
                    .get(&above.to_string())
                    .is_some_and(|&(_, operation, _)| operation != ChangeType::Move)
            })
        };
        let mut changes: Vec<_> =
            pending.values().filter(|(.., path)| !comes_with_an_ancestor(path)).collect();
        // An entry is placed after its predecessor, so that one must be placed first.
        let position = |path: &Path| {
            self.seen.rank(path).filter(|_| path.last().is_some_and(|step| step.schema.user_ordered))
        };
        changes.sort_by_cached_key(|(number, _, path)| (position(path), *number));
        let patch = |&(_, operation, ref target): &(usize, ChangeType, Path)| {
            let value = self
                .seen
                .find(target)
                .filter(|_| !matches!(operation, ChangeType::Delete | ChangeType::Move))
                .cloned();
            let beside =
                |entry| target[..target.len() - 1].iter().cloned().chain([Step::to(entry)]).collect();
            Patch { operation, target: target.clone(), value, after: self.seen.preceding(target).map(beside) }
        };
        Update::Changes { edits: changes.into_iter().map(patch).collect(), incomplete, memory }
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
