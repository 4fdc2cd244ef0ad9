//! Counts connections, and decides whether there is room for one more.
//!
//! Anyone can open connections and never log in. So that one host cannot lock the others out that way, a
//! newcomer who finds no room takes the place of the oldest such connection of the host that has most. So that the
//! users of the configuration cannot lock out those of the settings, they get only half of the connections.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::auth::Account;

pub(crate) struct Admission {
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    max_connections: usize,
    max_pending: usize,
    next_id: u64,
    logged_in: usize,
    /// How many of those are of configured users.
    configured: usize,
    /// Connections that have not logged in, oldest first, each with the means to evict it.
    pending: BTreeMap<u64, (IpAddr, CancellationToken)>,
}

/// The limit that a connection met.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Full {
    #[error("too many connections (max-connections is {0})")]
    Connections(usize),
    #[error("too many connections are waiting to log in (max-pending-logins is {0})")]
    PendingLogins(usize),
    #[error("configured users have half of the connections (max-connections is {0})")]
    ConfiguredUsers(usize),
}

/// A connection's claim on the limits, given up on drop.
pub(crate) struct Permit {
    admission: Arc<Admission>,
    id: u64,
    logged_in: bool,
    is_configured: bool,
    pub evicted: CancellationToken,
}

impl Admission {
    pub(crate) fn new(max_connections: usize, max_pending: usize) -> Self {
        Self { state: Mutex::new(State { max_connections, max_pending, ..State::default() }) }
    }

    /// Connections beyond the new limits stay, and count against them.
    pub(crate) fn set_limits(&self, max_connections: usize, max_pending: usize) {
        let mut state = self.state.lock();
        state.max_connections = max_connections;
        state.max_pending = max_pending;
    }

    pub(crate) fn admit(self: &Arc<Self>, host: IpAddr) -> Result<Permit, Full> {
        let mut state = self.state.lock();
        let State { max_connections, max_pending, .. } = *state;
        if state.logged_in + state.pending.len() >= max_connections {
            state.evict_for(host).ok_or(Full::Connections(max_connections))?;
        } else if state.pending.len() >= max_pending {
            state.evict_for(host).ok_or(Full::PendingLogins(max_pending))?;
        }
        let id = state.next_id;
        let evicted = CancellationToken::new();
        state.next_id += 1;
        state.pending.insert(id, (host, evicted.clone()));
        Ok(Permit { admission: self.clone(), id, logged_in: false, is_configured: false, evicted })
    }
}

impl State {
    fn evict_for(&mut self, newcomer: IpAddr) -> Option<()> {
        let mut counts = HashMap::<IpAddr, usize>::new();
        for (host, _) in self.pending.values() {
            *counts.entry(*host).or_default() += 1;
        }
        let own = counts.get(&newcomer).copied().unwrap_or(0);
        let most = counts.values().copied().max().filter(|&most| most > own + 1)?;
        let (&oldest, _) = self.pending.iter().find(|(_, (host, _))| counts[host] == most)?;
        let (_, evicted) = self.pending.remove(&oldest)?;
        evicted.cancel();
        Some(())
    }
}

impl Permit {
    pub(crate) fn log_in_as(&mut self, account: Account) -> Result<(), Full> {
        if account.is_configured() && !self.is_configured {
            let mut state = self.admission.state.lock();
            if state.configured >= state.max_connections / 2 {
                return Err(Full::ConfiguredUsers(state.max_connections));
            }
            state.configured += 1;
            self.is_configured = true;
        }
        self.log_in();
        Ok(())
    }

    pub(crate) fn log_in(&mut self) {
        let mut state = self.admission.state.lock();
        if state.pending.remove(&self.id).is_some() {
            state.logged_in += 1;
            self.logged_in = true;
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut state = self.admission.state.lock();
        state.pending.remove(&self.id);
        state.logged_in -= usize::from(self.logged_in);
        state.configured -= usize::from(self.is_configured);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admission() -> Arc<Admission> {
        Arc::new(Admission::new(3, 2))
    }

    fn host(number: u8) -> IpAddr {
        [192, 0, 2, number].into()
    }

    #[test]
    fn logging_in_and_leaving_make_room() {
        let admission = admission();
        let mut permits = [(); 2].map(|()| admission.admit(host(1)).unwrap());
        assert_eq!(admission.admit(host(1)).err(), Some(Full::PendingLogins(2)));
        permits.iter_mut().for_each(Permit::log_in);
        let _third = admission.admit(host(1)).unwrap();
        assert_eq!(admission.admit(host(2)).err(), Some(Full::Connections(3)));
        drop(permits);
        assert!(admission.admit(host(1)).is_ok());
    }

    #[test]
    fn one_host_cannot_keep_the_others_out() {
        let admission = admission();
        let idle = [(); 2].map(|()| admission.admit(host(1)).unwrap());
        let other = admission.admit(host(2)).unwrap();
        assert_eq!(idle.each_ref().map(|permit| permit.evicted.is_cancelled()), [true, false]);
        assert_eq!(admission.admit(host(1)).err(), Some(Full::PendingLogins(2)));
        assert!(!other.evicted.is_cancelled());
    }
}
