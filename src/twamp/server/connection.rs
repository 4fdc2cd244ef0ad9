//! One control connection of the server: its admission, its I/O and its end.

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::time::timeout;

use super::dialogue::{Dialogue, ProtocolViolation};
use super::handshake::{self, PendingClient};
use super::sessions::SessionAllocator;
use super::{Ends, Network, Policy, Refusal, Server};
use crate::engine::FileClaim;
use crate::sys::clock;
use crate::sys::scope::{Instance, ScopeWatch};
use crate::sys::socket::set_dscp;
use crate::sys::tcp;
use crate::twamp::channel::Channel;
use crate::twamp::crypto::SessionKeys;
use crate::twamp::message::{Block, Greeting, SetUp};
use crate::twamp::mode::Mode;
use crate::twamp::services::{duration, sleep_until};
use crate::twamp::wire::{self, Wire};

/// What the state shows of a connection.
#[derive(Clone)]
pub(in crate::twamp) struct Connection {
    pub instance: Instance,
    pub greeting: Greeting,
    pub max_count_exponent: u8,
    pub dscp: u8,
    /// Absent until it is set up.
    pub mode: Option<Mode>,
    /// The key id and the server's IV, unless the mode is open.
    pub keyed: Option<(String, Block)>,
    pub in_servwait: bool,
}

/// Why a connection ends, unless its client has closed it between two commands.
#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    ProtocolViolation(#[from] ProtocolViolation),
    #[error("the handshake did not end within handshake-timeout")]
    SlowHandshake,
    #[error("the client does not read its answers")]
    NotReading,
    #[error("the client closed the connection {0}")]
    ClosedEarly(&'static str),
    #[error("the connection was closed, since {0}")]
    Revoked(&'static str),
    #[error("the connection failed: {0}")]
    Io(#[from] io::Error),
}

/// A connection's entry in the server's table, given up on drop.
struct ConnectionSlot {
    server: Arc<Server>,
    network: Network,
    ends: Ends,
    _file: FileClaim,
}

/// Serves a new connection, or turns it away.
pub(super) fn accept(server: &Arc<Server>, network: &Network, stream: TcpStream, remote: SocketAddr) {
    let Some(policy) = server.policy() else { return };
    match ConnectionSlot::take(server, network, &policy, &stream, remote) {
        Ok((slot, greeting)) => drop(tokio::spawn(slot.serve(stream, policy, greeting))),
        Err(fault) => {
            server.note_failure(remote.ip(), network, |it| &mut it.refused_connections, fault.to_string());
            // A greeting without modes (RFC 4656, Section 3.1). A new socket has room for it, or is dead.
            let _ = stream.into_std().and_then(|mut stream| stream.write(&Greeting::default().encode()));
        }
    }
}

impl ConnectionSlot {
    fn take(
        server: &Arc<Server>,
        network: &Network,
        policy: &Policy,
        stream: &TcpStream,
        remote: SocketAddr,
    ) -> Result<(Self, Greeting), Fault> {
        policy.admit(remote.ip())?;
        let mut connections = server.connections.lock();
        let ends = Ends { network: network.id.network, remote, local: stream.local_addr()? };
        let first =
            Ends { remote: (remote.ip(), 0).into(), local: (Ipv4Addr::UNSPECIFIED, 0).into(), ..ends };
        let of_client = connections.range(first..).take_while(|(other, _)| other.client() == ends.client());
        policy.max_connections.check(connections.len(), of_client.count())?;
        let file = server.services.engine.claim_file().map_err(Refusal::from)?;

        let dscp = policy.dscp.or(tcp::syn_dscp(stream)).unwrap_or(0);
        set_dscp(stream, dscp)?;
        let (challenge, salt) = rand::random();
        let greeting = Greeting { modes: policy.modes, challenge, salt, count: 1 << policy.count_exponent };
        let max_count_exponent = policy.max_count_exponent;
        let state = Connection {
            instance: network.scope.instance.clone(),
            greeting,
            max_count_exponent,
            dscp,
            mode: None,
            keyed: None,
            in_servwait: false,
        };
        connections.insert(ends, state);
        Ok((Self { server: server.clone(), network: network.clone(), ends, _file: file }, greeting))
    }

    async fn serve(self, stream: TcpStream, policy: Arc<Policy>, greeting: Greeting) {
        let server = &self.server;
        let client = self.ends.remote.ip();
        let Ok(mut wire) = Wire::new(stream) else { return };
        let mut channel = Channel::default();
        let handshake = self.handshake(&mut wire, &mut channel, &policy, &greeting);
        let outcome = timeout(duration(policy.timers.message), handshake).await;
        let last_output = match outcome.unwrap_or(Err(Fault::SlowHandshake)) {
            Ok((pending_client, keys)) => {
                server.statistics.lock().accepted_connections += 1;
                let allocator = SessionAllocator {
                    server: server.clone(),
                    network: self.network.clone(),
                    connection: self.ends,
                };
                let mut dialogue = Dialogue::new(
                    channel,
                    pending_client.mode,
                    keys,
                    allocator,
                    policy.timers,
                    clock::now().monotonic,
                );
                if let Err(fault) = self.serve_commands(&mut wire, &mut dialogue, &pending_client).await {
                    server.note_failure(
                        client,
                        &self.network,
                        |it| &mut it.broken_connections,
                        fault.to_string(),
                    );
                }
                dialogue.channel.take_output()
            }
            Err(fault) => {
                if let Fault::Refused(refusal) = &fault {
                    handshake::refuse(refusal.accept, &mut channel);
                }
                server.note_failure(
                    client,
                    &self.network,
                    |it| &mut it.refused_connections,
                    fault.to_string(),
                );
                channel.take_output()
            }
        };
        wire.close(&last_output).await;
    }

    async fn handshake(
        &self,
        wire: &mut Wire,
        channel: &mut Channel,
        policy: &Policy,
        greeting: &Greeting,
    ) -> Result<(PendingClient, Option<SessionKeys>), Fault> {
        channel.write(&greeting.encode());
        let set_up = match wire.read(channel).await {
            Err(error) if wire::is_closed(&error) => return Err(Fault::ClosedEarly("during the handshake")),
            outcome => SetUp::parse(&outcome?),
        };
        let pending_client = PendingClient::new(set_up, greeting, &policy.keys)?;
        let derived = match &pending_client.key {
            Some((_, secret)) => secret.derive(greeting.salt, greeting.count).await,
            None => None,
        };
        let iv = rand::random();
        let keys = pending_client.admit(derived, iv, self.server.start_time, channel)?;
        self.update_state(|state| {
            state.mode = Some(pending_client.mode);
            state.keyed = pending_client.key.as_ref().map(|(id, _)| (id.clone(), iv));
        });
        Ok((pending_client, keys))
    }

    async fn serve_commands(
        &self,
        wire: &mut Wire,
        dialogue: &mut Dialogue<SessionAllocator>,
        pending_client: &PendingClient,
    ) -> Result<(), Fault> {
        let mut policies = self.server.policy.subscribe();
        let mut scope_watch = ScopeWatch::new(self.network.scope.clone(), self.network.id);
        loop {
            let policy = policies.borrow_and_update().clone().ok_or(Fault::Revoked("the server is off"))?;
            policy.admit(self.ends.remote.ip())?;
            if !policy.instances.contains(&self.network.scope.instance) {
                return Err(Fault::Revoked("its network instance is no longer served"));
            }
            if pending_client.key.as_ref().is_some_and(|(id, secret)| policy.keys.get(id) != Some(secret)) {
                return Err(Fault::Revoked("its key was changed or removed"));
            }
            // Its client would otherwise take the silence for loss.
            if !policy.reflecting && dialogue.has_sessions() {
                return Err(Fault::Revoked("the reflector is off"));
            }
            dialogue.timers = policy.timers;
            dialogue.advance(&clock::now())?;
            self.update_state(|state| state.in_servwait = !dialogue.is_testing());
            let flush = timeout(duration(policy.timers.message), wire.flush(&mut dialogue.channel));
            flush.await.map_err(|_| Fault::NotReading)??;

            let deadline = dialogue.deadline();
            let read = tokio::select! {
                read = wire.fill(&mut dialogue.channel) => read,
                _ = policies.changed() => Ok(()),
                () = sleep_until(Some(deadline)) => Ok(()),
                () = scope_watch.stale() => {
                    wire.reset_on_drop();
                    return Err(Fault::Revoked("its network instance has gone"));
                }
            };
            return match read {
                Ok(()) => continue,
                Err(error) if !wire::is_closed(&error) => Err(error.into()),
                Err(_) if dialogue.channel.has_input() => Err(Fault::ClosedEarly("within a message")),
                Err(_) if dialogue.is_testing() => Err(Fault::ClosedEarly("without stopping its sessions")),
                Err(_) => Ok(()),
            };
        }
    }

    fn update_state(&self, change: impl FnOnce(&mut Connection)) {
        if let Some(connection) = self.server.connections.lock().get_mut(&self.ends) {
            change(connection);
        }
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.server.connections.lock().remove(&self.ends);
    }
}
