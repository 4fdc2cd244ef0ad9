//! A transport's queue, and what a receiver is told when a record is too large for that transport.

use chrono::{DateTime, Utc};

use crate::datastore::Datastore;
use crate::subscriptions::receiver::Output;
use crate::subscriptions::subscription::suspended;
use crate::subscriptions::{Disconnected, Receiver};
use crate::yang::model::ietf_subscribed_notifications as subscribed;
use crate::yang::model::ietf_yang_push::identities::{SYNC_TOO_BIG, UPDATE_TOO_BIG};
use crate::yang::{Builder, Encoding};

/// A transport's queue of notifications. It never blocks, and refuses only a long one that finds no memory.
pub(crate) trait Outbox: Receiver {
    fn has_room(&self) -> bool;

    /// How many notifications have entered it, and how many of those have left.
    fn progress(&self) -> (u64, u64);

    /// Present if the notification that has just entered will be dropped in its turn.
    fn why_last_is_too_large(&self) -> Option<String>;

    /// Has the notification that has just entered leave before the one ahead of it.
    fn swap_last_two(&mut self);

    /// Discards a notification that cannot be finished. Says why, if the queue itself refused it.
    fn abandon(&mut self) -> Option<String>;
}

/// A subscription's way to the outbox. `subscription-suspended` follows a record that is too large, and
/// `subscription-resumed` comes before the next that is not.
pub(super) struct SizeCheck<'a> {
    pub datastore: &'a Datastore,
    pub outbox: &'a mut dyn Outbox,
    pub id: u32,
    /// Whether a whole update is a synchronization.
    pub is_on_change: bool,
    /// Whether the record is a whole update.
    pub is_whole: bool,
    /// Of the last record.
    pub too_large: &'a mut Option<TooLarge>,
}

pub(super) struct TooLarge {
    pub is_sync: bool,
    pub cause: String,
}

impl TooLarge {
    /// Of RFC 8641, even for an event, for which RFC 8639 has none.
    pub fn reason(&self) -> &'static str {
        if self.is_sync { SYNC_TOO_BIG } else { UPDATE_TOO_BIG }
    }
}

impl Receiver for SizeCheck<'_> {
    fn send(&mut self, text: &str, is_last: bool) -> Result<(), Disconnected> {
        self.outbox.send(text, is_last)?;
        if !is_last {
            return Ok(());
        }
        let (id, is_sync) = (self.id, std::mem::take(&mut self.is_whole) && self.is_on_change);
        let now = self.outbox.why_last_is_too_large().map(|cause| TooLarge { is_sync, cause });
        let before = std::mem::replace(self.too_large, now).map(|it| it.reason());
        match self.too_large.as_ref().map(TooLarge::reason) {
            reason if reason == before => {}
            Some(reason) => notify(self.datastore, self.outbox, |root| suspended(root, id, reason)),
            None => {
                notify(self.datastore, self.outbox, |root| resumed(root, id));
                self.outbox.swap_last_two();
            }
        }
        Ok(())
    }

    fn envelope(&self, encoding: Encoding, time: DateTime<Utc>) -> (String, &'static str) {
        self.outbox.envelope(encoding, time)
    }

    fn begin_whole_update(&mut self) {
        self.is_whole = true;
    }

    fn skip(&mut self, time: DateTime<Utc>) -> Result<(), Disconnected> {
        self.outbox.skip(time)
    }
}

pub(super) fn notify(datastore: &Datastore, outbox: &mut dyn Outbox, fill: impl FnOnce(&mut Builder)) {
    // An outbox takes any that comes in one part.
    _ = Output { datastore, receiver: outbox, encoding: Encoding::Json }.notify(fill);
}

pub(super) fn resumed(root: &mut Builder, id: u32) {
    subscribed::Writer::of(root).subscription_resumed(|event| _ = event.id(id));
}
