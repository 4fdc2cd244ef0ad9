//! A socket on its packet thread: whose departure times are due, and what it has dropped.

use std::collections::VecDeque;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

use crate::sys::socket;
use crate::sys::udp::{Batch, Envelope, Socket};
use crate::time::{Monotonic, SECOND, Timestamp};

/// Departure times that are awaited at once. A device that reports none leaves this many waiting.
const MAX_AWAITED: usize = 1024;

/// Overflows that are remembered apart. Beyond that, the oldest are merged.
const MAX_OVERFLOWS: usize = 256;

pub(super) struct Port {
    pub socket: Arc<Socket>,
    pub address: SocketAddr,
    /// How many listeners are attached to it.
    pub listeners: usize,
    /// The task and token of each timed datagram, from number `next_departure` on.
    awaited: VecDeque<(u64, u32)>,
    next_departure: u32,
    /// The kernel's count of drops when it was last read.
    drops: u32,
    /// When drops were noticed, and how many of them nobody has claimed.
    overflows: VecDeque<(Monotonic, u32)>,
    /// When the host was last asked whether it still has the address, and its answer.
    address_check: Option<(Monotonic, bool)>,
}

impl Port {
    pub fn new(socket: Arc<Socket>, address: SocketAddr) -> Self {
        Self {
            socket,
            address,
            listeners: 0,
            awaited: VecDeque::new(),
            next_departure: 0,
            drops: 0,
            overflows: VecDeque::new(),
            address_check: None,
        }
    }

    pub fn send(&mut self, payload: &[u8], envelope: Envelope, task: u64, token: u32) -> io::Result<()> {
        let outcome = self.socket.send(payload, &self.fit(envelope));
        if envelope.timed && outcome.is_ok() {
            if self.awaited.len() == MAX_AWAITED {
                self.awaited.pop_front();
                self.next_departure = self.next_departure.wrapping_add(1);
            }
            self.awaited.push_back((task, token));
        } else if envelope.timed {
            // A failed send may or may not have used up a number.
            self.awaited.clear();
            self.next_departure = 0;
            self.socket.number_departures()?;
        }
        outcome
    }

    /// Leaves out a source address that the socket has anyway.
    pub fn fit(&self, envelope: Envelope) -> Envelope {
        Envelope { source: envelope.source.filter(|_| self.address.ip().is_unspecified()), ..envelope }
    }

    /// A send from an address that has gone fails just as one without a route does, so this tries to bind it.
    /// The answer is kept for a second.
    pub fn has_address(&mut self, now: Monotonic) -> bool {
        if let Some((_, answer)) = self.address_check.filter(|&(asked, _)| now - asked < SECOND) {
            return answer;
        }
        let mut address = self.address;
        address.set_port(0);
        let is_gone = UdpSocket::bind(address).is_err_and(|it| it.kind() == io::ErrorKind::AddrNotAvailable);
        self.address_check = Some((now, !is_gone));
        !is_gone
    }

    pub fn awaits_departures(&self) -> bool {
        !self.awaited.is_empty()
    }

    /// Reads every departure time that waits, and tells `each` the task and token that it belongs to.
    pub fn read_departures(&mut self, batch: &mut Batch, mut each: impl FnMut(u64, u32, Timestamp)) {
        loop {
            for (number, time) in self.socket.departures(batch) {
                let index = number.wrapping_sub(self.next_departure) as usize;
                if let Some(&(task, token)) = self.awaited.get(index) {
                    self.awaited.drain(..=index);
                    self.next_departure = number.wrapping_add(1);
                    each(task, token, time);
                }
            }
            if !batch.is_full() {
                return;
            }
        }
    }

    /// Returns how many datagrams the kernel has dropped since the last look.
    pub fn look_for_drops(&mut self, now: Monotonic) -> u32 {
        let total = socket::drops(&*self.socket).unwrap_or(self.drops);
        let new = total.wrapping_sub(std::mem::replace(&mut self.drops, total));
        if new > 0 {
            let merged =
                if self.overflows.len() == MAX_OVERFLOWS { self.overflows.pop_front() } else { None };
            self.overflows.push_back((now, new));
            if let (Some((_, older)), Some((_, count))) = (merged, self.overflows.front_mut()) {
                *count = count.saturating_add(older);
            }
        }
        new
    }

    pub fn claim_drop(&mut self, since: Monotonic) -> bool {
        let index = self.overflows.partition_point(|&(noticed, _)| noticed < since);
        let Some((_, count)) = self.overflows.get_mut(index) else { return false };
        *count -= 1;
        if *count == 0 {
            self.overflows.remove(index);
        }
        true
    }
}
