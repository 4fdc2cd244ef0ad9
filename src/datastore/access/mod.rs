//! Access control (RFC 8341). An administrator's session is a recovery session: no rule applies to it.
//!
//! Beyond the RFC, no outcome of a request depends on data that the user may not read, other than by
//! being refused: see [`Access::check_unreadable`] and [`Access::redact`].

mod policy;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

pub(super) use policy::Policy;
use policy::{Right, Rule};

use super::{Client, Component, PartialLocks, View};
use crate::auth::Role;
use crate::yang::model::ietf_netconf_acm;
use crate::yang::{
    Builder, Difference, Edit, Error, Kind, Layer, Node, Operation, Path, Place, Step, Tag, differences,
};

/// One user's rights at one moment.
pub(crate) struct Access {
    level: Level,
    /// Whatever the level, it has no right to a node that is denied by default.
    withholds_secrets: bool,
    denials: Arc<Denials>,
    components: Arc<[Arc<dyn Component>]>,
    session: u32,
    partial_locks: PartialLocks,
}

/// What an [`Access`] rests on, to tell later whether that has changed.
pub(super) struct Rights(Level);

#[derive(Clone)]
enum Level {
    Unrestricted,
    ByRules(Arc<Policy>, Vec<Arc<Rule>>),
    Denied,
}

#[derive(Default)]
pub(super) struct Denials {
    operations: AtomicU32,
    writes: AtomicU32,
    notifications: AtomicU32,
}

impl Access {
    /// `role` is `None` for a user who has been removed from the settings.
    pub(super) fn new(
        View { policy, partial_locks, .. }: &View,
        client: &Client,
        role: Option<Role>,
        denials: &Arc<Denials>,
        components: Arc<[Arc<dyn Component>]>,
    ) -> Self {
        let level = match role {
            None => Level::Denied,
            Some(role) if role.administrator || !policy.enabled => Level::Unrestricted,
            Some(_) if policy.incomplete => Level::Denied,
            Some(role) => Level::ByRules(policy.clone(), policy.rules_for(&client.user, &role.groups)),
        };
        Self {
            level,
            withholds_secrets: client.is_receiver,
            denials: denials.clone(),
            components,
            session: client.session,
            partial_locks: partial_locks.clone(),
        }
    }

    pub fn is_unrestricted(&self) -> bool {
        matches!(self.level, Level::Unrestricted) && !self.withholds_secrets
    }

    /// The cause, if there is nothing at all that the user may read.
    #[cfg(feature = "udp-notif")]
    pub fn why_nothing_is_readable(&self) -> Option<&'static str> {
        match &self.level {
            Level::Unrestricted => None,
            Level::Denied => Some("some stored rules could not be read"),
            Level::ByRules(policy, rules) => (!policy.permits_read
                && !rules.iter().any(|rule| rule.permits_reading()))
            .then_some("read-default is deny, and no group of that user has a rule that permits reading"),
        }
    }

    pub(super) fn rights(&self) -> Rights {
        Rights(self.level.clone())
    }

    /// False if the two may differ in what can be read.
    pub(super) fn has(&self, Rights(level): &Rights) -> bool {
        match (&self.level, level) {
            (Level::ByRules(policy, rules), Level::ByRules(other_policy, other_rules)) => {
                policy.permits_read == other_policy.permits_read
                    && rules.iter().map(Arc::as_ptr).eq(other_rules.iter().map(Arc::as_ptr))
            }
            _ => std::mem::discriminant(&self.level) == std::mem::discriminant(level),
        }
    }

    /// Checks an RPC, or an action and the nodes on the way to it (RFC 8341, Section 3.1.3).
    pub fn check_execute(&self, path: &[Step]) -> Result<(), Error> {
        let Some((operation, above)) = path.split_last() else { return Ok(()) };
        if self.may_read(above) && self.permits(Right::Execute, path) {
            return Ok(());
        }
        self.denials.operations.fetch_add(1, Relaxed);
        let message = format!("this user may not run \"{}\"", operation.schema.name);
        Err(Error::new(Tag::AccessDenied, message).layer(Layer::Protocol).at(path.iter().cloned().collect()))
    }

    /// Whether the user may read a node whose parent they may read.
    pub fn sees(&self, place: &Place<'_>) -> bool {
        self.is_unrestricted() || self.may_read_last(&place.path())
    }

    pub fn may_read(&self, path: &[Step]) -> bool {
        (1..=path.len()).all(|length| self.may_read_last(&path[..length]))
    }

    /// Whether the user may have the notification at `path`. A refusal is counted.
    pub fn receives(&self, path: &[Step]) -> bool {
        let permitted = self.may_read(path);
        self.denials.notifications.fetch_add(u32::from(!permitted), Relaxed);
        permitted
    }

    /// Checks every node that differs.
    pub(super) fn check_change(&self, before: &Node, after: &Node) -> Result<(), Error> {
        let mut refused = None;
        if !self.is_unrestricted() {
            differences(before, after, &mut |path, difference| {
                let is_displaced = |node: &Node| {
                    after.find(&path[..path.len() - 1]).is_some_and(|parent| parent.excludes(&node.schema))
                };
                refused = refused.take().or_else(|| match difference {
                    Difference::Created(node) => self.first_refused(Right::Create, path, node),
                    // RFC 8341, Section 3.2.5: choosing another case takes no right to the old one.
                    Difference::Deleted(node) if is_displaced(node) => None,
                    Difference::Deleted(node) => self.first_refused(Right::Delete, path, node),
                    Difference::Changed | Difference::Moved => {
                        (!self.permits(Right::Update, path)).then(|| path.clone())
                    }
                });
            });
        }
        refused.map_or(Ok(()), |path| Err(self.refuse_write(path)))
    }

    /// Checks the nodes of an edit that the user may not read, whether or not they would change anything.
    ///
    /// Otherwise an edit that guessed a secret would succeed as no change, where any other is refused.
    pub(super) fn check_unreadable(&self, edit: &Edit, default: Operation, tree: &Node) -> Result<(), Error> {
        if self.is_unrestricted() { Ok(()) } else { self.check_below(edit, default, tree, &Path::default()) }
    }

    /// Takes out of an error whatever it says about nodes that the user may not read.
    pub(super) fn redact(&self, mut error: Error) -> Error {
        let data = |path: &'_ Path| path.iter().take_while(|step| step.schema.is_data()).count();
        let is_readable =
            error.path.iter().chain(&error.related).all(|path| self.may_read(&path[..data(path)]));
        if is_readable && (!error.is_unplaced || self.is_unrestricted()) {
            return error;
        }
        let mut path = error.path.take().unwrap_or_default();
        while !self.may_read(&path) {
            path.pop();
        }
        Error::new(Tag::AccessDenied, "the request is refused over data that this user may not read").at(path)
    }

    fn check_below(
        &self,
        parent: &Edit,
        inherited: Operation,
        tree: &Node,
        above: &Path,
    ) -> Result<(), Error> {
        for edit in &parent.children {
            let path = above.join(edit.step());
            let operation = edit.operation.unwrap_or(inherited);
            if !self.may_read(&path) {
                let permitted = match operation {
                    Operation::Delete | Operation::Remove => self.permits(Right::Delete, &path),
                    Operation::Create => self.permits(Right::Create, &path),
                    // It only leads to others, which are as unreadable.
                    Operation::Merge | Operation::None if !edit.children.is_empty() => true,
                    _ => self.permits(
                        if tree.find(&path).is_some() { Right::Update } else { Right::Create },
                        &path,
                    ),
                };
                // Under a lock, too, a right guess would succeed as no change.
                let is_locked =
                    self.partial_locks.protecting(&path).any(|held| held.lock.session != self.session);
                if !permitted || is_locked {
                    return Err(self.refuse_write(path));
                }
            }
            self.check_below(edit, operation, tree, &path)?;
        }
        Ok(())
    }

    fn first_refused(&self, right: Right, path: &Path, node: &Node) -> Option<Path> {
        if node.schema.kind != Kind::Container && !self.permits(right, path) {
            return Some(path.clone());
        }
        node.children().find_map(|child| self.first_refused(right, &path.join(Step::to(child)), child))
    }

    fn refuse_write(&self, path: Path) -> Error {
        self.denials.writes.fetch_add(1, Relaxed);
        Error::new(Tag::AccessDenied, "this user may not make this change").at(path)
    }

    /// An entry cannot be shown without its keys, so it is only as readable as they are. One that
    /// repeats other data is only as readable as that.
    fn may_read_last(&self, path: &[Step]) -> bool {
        let may_read_key = |key| self.permits(Right::Read, &[path, &[Step::any(key)]].concat());
        self.permits(Right::Read, path)
            && path.last().is_none_or(|step| step.schema.keys().iter().all(may_read_key))
            && self.source_of(path).is_none_or(|source| self.may_read(&source))
            && (self.is_unrestricted() || !self.partial_locks.is_foreign_detail(path, self.session))
    }

    fn source_of(&self, path: &[Step]) -> Option<Path> {
        path.last().filter(|step| step.schema.kind == Kind::List && !self.is_unrestricted())?;
        self.components.iter().find_map(|component| component.source_of(path))
    }

    fn permits(&self, right: Right, path: &[Step]) -> bool {
        match (&self.level, path.last()) {
            (_, Some(step)) if self.withholds_secrets && step.schema.deny_all => false,
            (Level::Unrestricted, _) | (_, None) => true,
            (Level::Denied, _) => false,
            (Level::ByRules(policy, rules), Some(step)) => {
                match rules.iter().find(|rule| rule.applies(right, path)) {
                    Some(rule) => rule.permits,
                    None => policy.permits_by_default(right, &step.schema),
                }
            }
        }
    }
}

impl Denials {
    pub fn state(&self, root: &mut Builder) {
        ietf_netconf_acm::Writer::of(root).nacm(|nacm| {
            nacm.denied_operations(self.operations.load(Relaxed))
                .denied_data_writes(self.writes.load(Relaxed))
                .denied_notifications(self.notifications.load(Relaxed));
        });
    }
}
