//! Locks on parts of running (RFC 5717): granting and releasing them, and holding each commit to them.

mod table;

use chrono::Utc;
use tracing::info;

use table::check_size;
pub(crate) use table::{PartialLock, PartialLocks};

use super::{Access, Client, Datastore, Lock, Store, Writer};
use crate::store::Write;
use crate::yang::xpath::XPath;
use crate::yang::{Difference, Error, Layer, Node, Path, Place, Tag, differences};

const UNCONFIRMED: &str = "outstanding-confirmed-commit";

impl Datastore {
    /// Locks all that the expressions select and the client may read, or nothing. Gives the lock's id and nodes.
    ///
    /// `texts` are the expressions as they are to be shown.
    pub fn partial_lock(
        &self,
        client: &Client,
        select: &[XPath],
        texts: Vec<String>,
    ) -> Result<(u32, Vec<Path>), Error> {
        // Other writers wait for the evaluation only if a commit came during the first one.
        let evaluated = self.view().running.clone();
        let mut nodes = self.select_nodes(&evaluated, select, &self.access(client))?;
        let writer = self.writer.lock();
        let view = self.view();
        if !view.running.is_shared_with(&evaluated) {
            nodes = self.select_nodes(&view.running, select, &self.access(client))?;
        }
        if let Some(lock) = view.locks[Store::Running as usize] {
            return Err(lock.refusal(Tag::LockDenied, Store::Running));
        }
        if writer.unconfirmed.is_some() {
            let error = Error::new(Tag::InUse, "a commit is awaiting confirmation, and may yet be undone");
            return Err(error.layer(Layer::Protocol).app_tag(UNCONFIRMED));
        }
        for path in &nodes {
            if let Some(held) = view.partial_locks.overlapping(path).find(|held| held.is_foreign_to(client)) {
                return Err(held.refusal(Tag::LockDenied).at(path.clone()));
            }
        }
        let mut locks = view.partial_locks.clone();
        let id = locks.add(Lock { session: client.session, since: Utc::now() }, texts, &nodes)?;
        self.update_view(&writer, |view| view.partial_locks = locks);
        info!(id, nodes = nodes.len(), "granted a partial lock");
        Ok((id, nodes))
    }

    pub fn partial_unlock(&self, client: &Client, id: u32) -> Result<(), Error> {
        let writer = self.writer.lock();
        if self.partial_locks().get(id).is_none_or(|held| held.is_foreign_to(client)) {
            let message = format!("this session holds no partial lock {id}");
            return Err(Error::new(Tag::InvalidValue, message).layer(Layer::Protocol));
        }
        self.update_view(&writer, |view| view.partial_locks.remove(&|held| held.id == id));
        Ok(())
    }

    pub fn partial_locks(&self) -> PartialLocks {
        self.view().partial_locks.clone()
    }

    /// Refuses to make `next` the running configuration if that changes what another session has locked.
    pub(super) fn check_partial_locks(
        &self,
        writer: &Writer,
        next: &Node,
        write: Write,
        client: Option<&Client>,
    ) -> Result<(), Error> {
        let locks = self.partial_locks();
        if locks.all().is_empty() {
            return Ok(());
        }
        let session = client.map_or(0, |client| client.session);
        // Nothing can refuse the undoing of a commit, so it must never find a locked node to change.
        let is_undone_by_another = write == Write::Provisional
            && writer.unconfirmed.as_ref().is_some_and(|pending| pending.session != Some(session));
        let is_obstacle = |held: &&PartialLock| is_undone_by_another || held.lock.session != session;
        let refuse = |held: &PartialLock, path: &Path| {
            let error = if held.lock.session == session {
                let message = "another session's commit is awaiting confirmation, and this change of a locked \
                               node would be undone with it";
                Error::new(Tag::InUse, message).layer(Layer::Protocol).app_tag(UNCONFIRMED)
            } else {
                held.refusal(Tag::InUse).app_tag("locked")
            };
            error.at(path.clone())
        };
        let before = &writer.running.tree;
        let mut refusal = None;
        differences(before, next, &mut |path, difference| {
            let obstacle = match difference {
                _ if refusal.is_some() => return,
                Difference::Deleted(_) => locks.overlapping(path).find(is_obstacle),
                _ => locks.protecting(path).find(is_obstacle),
            };
            refusal = obstacle.map(|held| refuse(held, path));
        });
        refusal.map_or(Ok(()), Err)?;
        // A default or an empty container is in neither tree, so it goes without a difference.
        let [old, new] =
            [before, next].map(|tree| Place::root(&self.schema, Some(tree.clone()), None, false));
        let is_gone = |path: &Path| new.find(path).is_none() && old.find(path).is_some();
        let gone = locks.conditional().find(|(path, held)| is_obstacle(held) && is_gone(path));
        gone.map_or(Ok(()), |(path, held)| Err(refuse(held, path)))
    }

    fn select_nodes(&self, running: &Node, select: &[XPath], access: &Access) -> Result<Vec<Path>, Error> {
        let root =
            Place::root(&self.schema, Some(running.clone()), None, false).filtered_within(&self.budget);
        let mut places = XPath::select_any(select, &root, &|place| access.sees(place))?;
        // No instance identifier names the root, so its children stand for it.
        if places.first().is_some_and(|first| first.depth() == 0) {
            let tops = self.schema.root.children.iter().filter(|top| top.config && top.is_data());
            places = tops.flat_map(|top| root.instances(top)).filter(|top| access.sees(top)).collect();
        }
        let mut nodes = Vec::new();
        let mut key_bytes = 0;
        for path in places.iter().map(Place::path) {
            key_bytes += path.key_bytes();
            check_size(1, places.len(), key_bytes)?;
            let named = path.expressible();
            if named.len() < path.len() {
                let message = "a key below this node has both kinds of quote, so its entry cannot be named as a \
                               locked node; lock the node that holds the list";
                return Err(Error::new(Tag::InvalidValue, message).at(named));
            }
            nodes.push(path);
        }
        if nodes.is_empty() {
            let error = Error::new(Tag::OperationFailed, "no node of running is selected");
            return Err(error.layer(Layer::Protocol).app_tag("no-matches"));
        }
        Ok(nodes)
    }
}
