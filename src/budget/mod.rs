//! The memory that all management work shares.
//!
//! Work reserves an estimate before it allocates. Each [`Purpose`] may fill the budget only so far, which leaves
//! room for those that must get through while large requests have taken all they can. The stored configuration,
//! the tests and their results are not management work, and are not counted.

#[cfg(test)]
mod tests;

use std::cell::{Cell, OnceCell};
use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use portable_atomic::AtomicU64;

use crate::sys::memory;

/// What a session's or a connection's own reservation covers of a request and of its input.
const ALLOWANCE: usize = 32 << 10;
/// A request up to this size is small.
pub(crate) const SMALL: usize = 1 << 20;
/// How long one request waits for room, in all.
const MAX_WAIT: Duration = Duration::from_secs(5);
/// The input of each goes on arriving, up to its transport's window.
const MAX_WAITING: usize = 8;
/// This much is given back to the system before it is offered again, since each thread has a heap of its own.
const TRIMMED_AT_ONCE: usize = 8 << 20;
/// How long a client may send or take nothing while its request or reply holds memory.
pub(crate) const MAX_STALL: Duration = Duration::from_secs(60);

/// A handle. Its clones share the budget.
#[derive(Clone)]
pub(crate) struct Budget(Arc<Pool>);

struct Pool {
    capacity: AtomicUsize,
    max_wait: Duration,
    max_stall: Duration,
    next_age: AtomicU64,
    accounts: Mutex<Accounts>,
    changed: Condvar,
}

#[derive(Default)]
struct Accounts {
    used: Share,
    /// The large requests that wait, oldest first.
    waiting: BTreeMap<u64, Change>,
}

/// Bytes, by what they are for.
#[derive(Clone, Copy, Default, PartialEq)]
struct Share {
    small: usize,
    /// Of large requests and of subscriptions.
    large: usize,
    input: usize,
    sessions: usize,
    password_checks: usize,
}

/// Of one reservation.
#[derive(Clone, Copy)]
struct Change {
    held: Share,
    wanted: Share,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// One request or reply. Only this waits for room.
    Request,
    /// What a subscription keeps for as long as it lasts.
    Subscription,
    /// What a client has sent and its session has not read.
    Input,
    /// A session's thread and buffers.
    Session,
    /// It is never refused, and may be larger than a small budget. Only large requests wait for it to end.
    PasswordCheck,
}

/// A share of the budget, which is given back on drop.
pub(crate) struct Reservation {
    budget: Budget,
    purpose: Purpose,
    bytes: Cell<usize>,
    /// From when it first became large. Lower is older.
    age: OnceCell<u64>,
    waited: Cell<Duration>,
}

/// A reply that counts against the budget until it has been sent.
pub(crate) struct Reserved {
    text: String,
    _memory: Reservation,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Denied {
    #[error("other requests are using the agent's memory ([management] memory-mib is {0}); try again later")]
    Busy(usize),
    #[error(
        "this needs {} MiB of memory or more, and one request may take {} MiB; \
         send it in parts, or raise [management] memory-mib",
        .wanted.div_ceil(1 << 20),
        .limit >> 20
    )]
    TooLarge { wanted: usize, limit: usize },
    #[error("the rest of the request did not arrive within {} s", MAX_STALL.as_secs())]
    Stalled,
}

impl Budget {
    pub const DEFAULT_MIB: u32 = 128;

    pub fn new(capacity: usize) -> Self {
        Self::with_times(capacity, MAX_WAIT, MAX_STALL)
    }

    fn with_times(capacity: usize, max_wait: Duration, max_stall: Duration) -> Self {
        let accounts = Mutex::default();
        Self(Arc::new(Pool {
            capacity: capacity.into(),
            max_wait,
            max_stall,
            next_age: 0.into(),
            accounts,
            changed: Condvar::new(),
        }))
    }

    /// It holds nothing yet.
    pub fn reservation(&self, purpose: Purpose) -> Reservation {
        Reservation {
            budget: self.clone(),
            purpose,
            bytes: Cell::new(0),
            age: OnceCell::new(),
            waited: Cell::default(),
        }
    }

    pub fn reserve(&self, purpose: Purpose, bytes: usize) -> Result<Reservation, Denied> {
        let reservation = self.reservation(purpose);
        reservation.grow_to(bytes).map(|()| reservation)
    }

    /// Awaits the sending of part of a reply that holds memory. `None` once the client has stalled while others may
    /// need that memory.
    pub async fn unless_stalled<T>(&self, sending: impl Future<Output = T>) -> Option<T> {
        let mut sending = pin!(sending);
        loop {
            match tokio::time::timeout(self.0.max_stall, &mut sending).await {
                Ok(sent) => return Some(sent),
                Err(_) if self.0.accounts.lock().used.admitted() > self.0.capacity() / 4 => return None,
                Err(_) => {}
            }
        }
    }

    pub fn capacity(&self) -> usize {
        self.0.capacity()
    }

    /// What is reserved stays so, even beyond the new capacity.
    pub fn set_capacity(&self, capacity: usize) {
        let _accounts = self.0.accounts.lock();
        self.0.capacity.store(capacity, Relaxed);
        self.0.changed.notify_all();
    }

    /// The most that all sessions can get.
    pub fn for_sessions(&self) -> usize {
        self.0.max_sessions()
    }

    /// The most that one request can get.
    pub fn largest_request(&self) -> usize {
        self.0.max_large()
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self::new((Self::DEFAULT_MIB as usize) << 20)
    }
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }

    pub fn is_large(&self) -> bool {
        self.bytes() > SMALL
    }

    pub fn add(&self, bytes: usize) -> Result<(), Denied> {
        self.grow_to(self.bytes().saturating_add(bytes))
    }

    /// Holds at least `bytes`, or stays as it is. A large request may block.
    pub fn grow_to(&self, bytes: usize) -> Result<(), Denied> {
        if bytes <= self.bytes() {
            return Ok(());
        }
        let change = Change { held: self.share(self.bytes()), wanted: self.share(bytes) };
        if change.wanted != Share::default() {
            self.check_size(bytes)?;
            let pool = &*self.budget.0;
            let mut accounts = pool.accounts.lock();
            let has_room = if self.purpose == Purpose::Request && bytes > SMALL {
                self.wait_for_turn(&mut accounts, change)
            } else {
                pool.has_room(self.purpose, accounts.after(change))
            };
            if !has_room {
                return Err(Denied::Busy(pool.capacity() >> 20));
            }
            accounts.used = accounts.after(change);
        }
        self.bytes.set(bytes);
        Ok(())
    }

    /// Whether it could hold `bytes` if it had the budget to itself.
    pub fn check_size(&self, bytes: usize) -> Result<(), Denied> {
        let limit = self.budget.0.max_large();
        if self.share(bytes).large > limit { Err(Denied::TooLarge { wanted: bytes, limit }) } else { Ok(()) }
    }

    /// Holds exactly `bytes`, room or not. It may be more only for work that something else bounds.
    pub fn set(&self, bytes: usize) {
        match self.bytes().saturating_sub(bytes) {
            0 => {}
            TRIMMED_AT_ONCE.. => memory::trim(),
            _ => memory::trim_later(),
        }
        let change = Change { held: self.share(self.bytes.replace(bytes)), wanted: self.share(bytes) };
        if change.held != change.wanted {
            let mut accounts = self.budget.0.accounts.lock();
            accounts.used = accounts.after(change);
            self.budget.0.changed.notify_all();
        }
    }

    /// What a reservation of that size counts as.
    fn share(&self, bytes: usize) -> Share {
        let none = Share::default();
        match self.purpose {
            Purpose::Request | Purpose::Input if bytes <= ALLOWANCE => none,
            Purpose::Request if bytes <= SMALL => Share { small: bytes, ..none },
            Purpose::Request | Purpose::Subscription => Share { large: bytes, ..none },
            Purpose::Input => Share { input: bytes, ..none },
            Purpose::Session => Share { sessions: bytes, ..none },
            Purpose::PasswordCheck => Share { password_checks: bytes, ..none },
        }
    }

    /// Large requests are served oldest first. False if this one's turn does not come.
    fn wait_for_turn(&self, accounts: &mut MutexGuard<'_, Accounts>, change: Change) -> bool {
        let pool = &*self.budget.0;
        let age = *self.age.get_or_init(|| pool.next_age.fetch_add(1, Relaxed));
        let may_go = |accounts: &Accounts| {
            let after = accounts.after(change);
            pool.has_room_for_large(after)
                && after.admitted() + after.password_checks <= pool.capacity()
                && accounts.waiting.range(..age).next().is_none()
        };
        if may_go(accounts) || accounts.waiting.len() == MAX_WAITING {
            return may_go(accounts);
        }
        accounts.waiting.insert(age, change);
        pool.changed.notify_all();
        let start = Instant::now();
        let deadline = start + pool.max_wait.saturating_sub(self.waited.get());
        pool.changed.wait_while_until(
            accounts,
            |it| !may_go(it) && !it.must_yield(age, pool.max_large()),
            deadline,
        );
        self.waited.set(self.waited.get() + start.elapsed());
        accounts.waiting.remove(&age);
        pool.changed.notify_all();
        may_go(accounts)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.set(0);
    }
}

impl Reserved {
    pub fn new(text: String, memory: Reservation) -> Self {
        memory.set(text.len());
        Self { text, _memory: memory }
    }
}

impl AsRef<[u8]> for Reserved {
    fn as_ref(&self) -> &[u8] {
        self.text.as_bytes()
    }
}

impl Pool {
    fn capacity(&self) -> usize {
        self.capacity.load(Relaxed)
    }

    /// Whether the budget may be as full as `after`, for that purpose and unless it is a large request.
    ///
    /// Requests and sessions stop short of the last tenth, since input that finds no room costs its connection. Input
    /// in turn leaves room for small requests, and those for a login.
    fn has_room(&self, purpose: Purpose, after: Share) -> bool {
        let admitted = after.admitted();
        let without_input = admitted - after.input;
        match purpose {
            Purpose::Subscription => self.has_room_for_large(after),
            Purpose::Input => admitted <= self.part(61),
            Purpose::Request => without_input <= self.part(56) && admitted <= self.part(63),
            Purpose::Session => {
                after.sessions <= self.max_sessions()
                    && without_input <= self.part(58)
                    && admitted <= self.capacity()
            }
            Purpose::PasswordCheck => true,
        }
    }

    fn has_room_for_large(&self, after: Share) -> bool {
        after.large <= self.max_large() && after.admitted() <= self.part(52)
    }

    fn max_large(&self) -> usize {
        self.part(48)
    }

    fn max_sessions(&self) -> usize {
        self.part(48)
    }

    fn part(&self, of_64: usize) -> usize {
        self.capacity() / 64 * of_64
    }
}

impl Accounts {
    fn after(&self, Change { held, wanted }: Change) -> Share {
        let after = |of: fn(Share) -> usize| of(self.used) - of(held) + of(wanted);
        Share {
            small: after(|it| it.small),
            large: after(|it| it.large),
            input: after(|it| it.input),
            sessions: after(|it| it.sessions),
            password_checks: after(|it| it.password_checks),
        }
    }

    /// Whether those that wait hold so much that the oldest can never go on, and this is the youngest of them.
    fn must_yield(&self, age: u64, max_large: usize) -> bool {
        let Some((_, oldest)) = self.waiting.first_key_value() else { return false };
        let held_by_others: usize = self.waiting.values().skip(1).map(|other| other.held.large).sum();
        oldest.wanted.large + held_by_others > max_large && self.waiting.keys().next_back() == Some(&age)
    }
}

impl Share {
    /// All that could have been refused.
    fn admitted(self) -> usize {
        self.small + self.large + self.input + self.sessions
    }
}
