//! Hands the sockets of listeners from one process to the next, by way of systemd.
//!
//! Between the two, datagrams wait in the sockets, each with the time at which it arrived. The engine is *suspended*
//! around that: its threads take commands and read no socket.

use super::sockets::SavedGroup;
use super::worker::{Discards, Worker};
use super::{Engine, Mailbox};
use crate::compact::compact_struct;
use crate::sys::fd_store::Inherited;

/// What the next process needs beside the sockets.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct SavedSockets {
    groups: Vec<SavedGroup>,
    discards: Discards,
}

compact_struct!(SavedSockets { groups, discards });
compact_struct!(Discards { unclaimed, overflow });

impl Engine {
    /// Keeps the sockets of listeners in the store from now on. An endpoint that is bound gets those that it had.
    /// It should be suspended until they all have their tasks.
    pub fn take_over(&self, inherited: Inherited, saved: SavedSockets) {
        let SavedSockets { groups, discards } = saved;
        self.sockets.use_store(inherited, groups);
        self.threads.mailboxes[0].post(move |worker| worker.discards = discards);
    }

    /// Returns once every datagram that has been read is dealt with.
    pub fn suspend(&self) {
        self.threads.mailboxes.iter().for_each(|mailbox| mailbox.post(Worker::suspend));
        self.flush();
    }

    /// Returns how many datagrams have met a listener's full socket meanwhile. Closes the inherited sockets that
    /// nothing has bound.
    pub fn resume(&self) -> u64 {
        let resume = |mailbox: &Mailbox| mailbox.ask(Worker::resume);
        let dropped = self.threads.mailboxes.iter().filter_map(resume).sum();
        self.sockets.release_inherited();
        dropped
    }

    /// From now on a socket that is closed stays in the store.
    pub fn hand_over(&self) -> SavedSockets {
        SavedSockets { groups: self.sockets.leave_store(), discards: self.discards() }
    }
}

impl SavedSockets {
    /// Whether it is within what a process can have had.
    pub fn is_plausible(&self) -> bool {
        /// A steering program has room for no more.
        const MAX_EXCEPTIONS: usize = 1024;
        self.groups.iter().all(|group| group.exceptions.len() <= MAX_EXCEPTIONS)
            && (self.discards.unclaimed | self.discards.overflow) >> 62 == 0
    }

    #[cfg(any(test, fuzzing))]
    pub fn sample() -> Self {
        let exceptions = vec![crate::sys::udp::Peer { address: [192, 0, 2, 1].into(), port: Some(862) }];
        let group = SavedGroup { name: "udp -- 862 0 0 0 0".to_owned(), exceptions, drops: vec![0, 3] };
        Self { groups: vec![group], discards: Discards { unclaimed: 2, overflow: 3 } }
    }
}
