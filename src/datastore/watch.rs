//! Follows what one reader's query selects of a datastore, one change at a time.
//!
//! In a configuration datastore each commit gives the whole selection. In the operational one, which is far larger, a
//! change gives only the list entries that it touches. So its filter must judge each entry alone.

use std::collections::HashSet;
use std::sync::Arc;

use super::access::Rights;
use super::changes::{StateChange, Version};
use super::inbox::Inbox;
use super::{Access, Client, Datastore, Defaults, Filter, Query, Source, View, Waker};
use crate::budget::{Purpose, Reservation};
use crate::time::Timestamp;
use crate::yang::{Error, Key, Kind, Node, Path, Place, Step, changed_units};

pub(crate) struct Watch {
    source: Source,
    inbox: Arc<Inbox>,
    seen: Seen,
    /// With which that was seen.
    rights: Rights,
    /// For the selections.
    memory: Reservation,
}

enum Seen {
    Selection(Node),
    /// Of the operational datastore.
    View(Arc<View>),
}

/// The selection, or a part of it, on both sides of a change.
pub(crate) struct Selections {
    pub before: Node,
    pub after: Node,
    /// When the change was made.
    pub time: Timestamp,
    /// A container that is sent whole if any of it has changed.
    pub record: Option<Path>,
    /// Some changes before this one were not seen.
    pub is_incomplete: bool,
    /// The reader may hold state that is out of date, which only the whole selection can put right.
    pub needs_sync: bool,
}

impl Watch {
    /// Fails if the filter cannot be evaluated.
    pub fn new(
        datastore: &Datastore,
        client: &Client,
        source: Source,
        query: &Query,
        waker: Waker,
    ) -> Result<Self, Error> {
        let requirement = query.filter.requirement(&datastore.schema).bounded();
        let inbox = Arc::new(Inbox::new(&datastore.budget, requirement, waker));
        let memory = datastore.budget.reservation(Purpose::Subscription);
        let view = {
            let mut watchers = datastore.watchers.lock();
            watchers.add(&inbox);
            datastore.view()
        };
        let access = datastore.access_in(&view, client);
        let seen = match source {
            Source::Operational => {
                datastore.notifier.state_changes().subscribe(&inbox);
                Seen::View(view)
            }
            _ => Seen::Selection(datastore.select_configuration(
                view.tree(source.store()),
                query,
                &access,
                &memory,
            )?),
        };
        Ok(Self { source, inbox, seen, rights: access.rights(), memory })
    }

    /// The whole selection after the last change, unless the datastore is the operational one.
    pub fn selection(&self) -> Option<&Node> {
        if let Seen::Selection(selection) = &self.seen { Some(selection) } else { None }
    }

    /// Call it before the operational datastore is read whole, which leaves the changes until now with nothing to say.
    pub fn skip_to_now(&mut self, datastore: &Datastore) {
        let _in_order = datastore.watchers.lock();
        self.inbox.clear();
        self.seen = Seen::View(datastore.view());
    }

    /// In a configuration datastore, the next change is what enters and leaves the selection.
    pub fn follow_query(&self, datastore: &Datastore, query: &Query) {
        self.inbox.set_requirement(query.filter.requirement(&datastore.schema).bounded());
        self.look_again(datastore);
    }

    /// After `None`, the waker says when there is more. After an error, the same change comes again.
    pub fn next(
        &mut self,
        datastore: &Datastore,
        client: &Client,
        query: &Query,
    ) -> Result<Option<Selections>, Error> {
        let access = datastore.access(client);
        // A reload of the users changes rights without a commit.
        if !access.has(&self.rights) && self.inbox.first_view().is_none() {
            self.look_again(datastore);
        }
        let mut selections = if let Some(view) = self.inbox.first_view() {
            let selections = self.of_view(datastore, client, query, &view)?;
            self.inbox.remove_view(&view);
            Some(Selections { time: view.time, ..selections })
        } else if let Some(change) = self.inbox.first_change() {
            let selections = self.of_state(datastore, &access, query, &change.1)?;
            self.inbox.remove_change(&change);
            Some(Selections { time: change.0, ..selections })
        } else {
            None
        };
        let losses = self.inbox.take_losses();
        if losses.views || losses.changes {
            let nothing = || Node::empty(&datastore.schema.root);
            let selections = selections.get_or_insert_with(|| {
                let same = self.selection().cloned().unwrap_or_else(nothing);
                Selections::new(same.clone(), same)
            });
            selections.is_incomplete = true;
            selections.needs_sync |= losses.changes;
        }
        Ok(selections)
    }

    fn look_again(&self, datastore: &Datastore) {
        let _in_order = datastore.watchers.lock();
        self.inbox.deliver(&datastore.view(), || 0);
    }

    fn of_view(
        &mut self,
        datastore: &Datastore,
        client: &Client,
        query: &Query,
        view: &Arc<View>,
    ) -> Result<Selections, Error> {
        let access = datastore.access_in(view, client);
        let old = match &mut self.seen {
            Seen::Selection(seen) => {
                let after = datastore.select_configuration(
                    view.tree(self.source.store()),
                    query,
                    &access,
                    &self.memory,
                )?;
                self.rights = access.rights();
                return Ok(Selections::new(std::mem::replace(seen, after.clone()), after));
            }
            Seen::View(old) => old,
        };
        let touched: HashSet<(u32, Key)> = changed_units(&old.running, &view.running)
            .iter()
            .filter_map(|unit| unit.path.last().map(|step| (step.schema.id, step.key())))
            .collect();
        let is_needed = |place: &Place<'_>| {
            !stands_alone(place) || touched.contains(&(place.schema().id, place.key().clone()))
        };
        let query = Query { defaults: Defaults::All, ..query.clone() };
        let select = |view: &View| {
            let root = Place::root(&datastore.schema, Some(view.running.clone()), None, true);
            datastore.select(root, &query, &|place| is_needed(place) && access.sees(place), &self.memory)
        };
        let selections = Selections::new(select(old)?, select(view)?);
        self.memory.set(0);
        *old = view.clone();
        let old_rights = std::mem::replace(&mut self.rights, access.rights());
        Ok(Selections { needs_sync: !access.has(&old_rights), ..selections })
    }

    fn of_state(
        &self,
        datastore: &Datastore,
        access: &Access,
        query: &Query,
        change: &StateChange,
    ) -> Result<Selections, Error> {
        let schema = &*datastore.schema;
        let (before, after) = (change.tree(schema, Version::Before), change.tree(schema, Version::After));
        let select = |state: &Node| {
            let root = Place::root(schema, None, Some(state.clone()), true);
            if access.is_unrestricted() && query.is_only_a_filter() && state.is_built() {
                return share_selected(&root, &query.filter);
            }
            datastore.select(root, query, &|place| access.sees(place), &self.memory)
        };
        let mut selections = Selections::new(select(&before)?, select(&after)?);
        self.memory.set(0);
        let record = change.record.and_then(|name| change.path.last()?.schema.child(name));
        let record = record.map(|record| change.path.join(Step::any(record)));
        // Who selects only a part of a record is told only of the changes to that part.
        if let Some(record) = record.filter(|path| selections.after.find(path).is_some()) {
            let root = Place::root(schema, None, Some(after), true).filtered_within(&datastore.budget);
            query.filter.select(&root, &|place| access.sees(place), &mut |place| {
                if place.path().covers(&record) {
                    selections.record = Some(record.clone());
                }
                Ok(())
            })?;
        }
        Ok(selections)
    }
}

impl Selections {
    fn new(before: Node, after: Node) -> Self {
        Self { before, after, time: Timestamp::now(), record: None, is_incomplete: false, needs_sync: false }
    }
}

/// Whether this is an entry that can be left out of both sides of a commit that has not touched it.
///
/// One of a user-ordered list places its siblings, a container with presence would seem to come and go with those
/// that it holds, and a `when` that looks outside an entry can bring its defaults into use.
fn stands_alone(place: &Place<'_>) -> bool {
    let is_plain = |above: &Place<'_>| matches!(above.schema().kind, Kind::Container | Kind::Root);
    let list = place.schema();
    list.kind == Kind::List
        && !list.user_ordered
        && !place.modules().is_validated_whole(list)
        && place.ancestry().skip(1).all(is_plain)
}

/// What the filter selects of a tree of state, made of that tree's own nodes.
fn share_selected(root: &Place<'_>, filter: &Filter) -> Result<Node, Error> {
    let mut selection = Node::empty(root.schema());
    filter.select(root, &|_| true, &mut |place| {
        match (place.parent(), place.node()) {
            (Some(parent), Some(node)) => selection.insert(&parent.path(), node.clone(), 0),
            (None, Some(whole)) => selection = whole.clone(),
            (_, None) => {}
        }
        Ok(())
    })?;
    Ok(selection)
}
