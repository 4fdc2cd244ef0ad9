//! The TCP listeners of all servers together, since a port can pass from one server to another.
//!
//! They change in two steps: [`Listeners::prepare`] binds what is new, and [`Listeners::apply`] cannot fail. A
//! listener that is still wanted is not touched, and a connection outlives the listener that accepted it.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};
use tracing::warn;

use super::listener::Port;
use super::{Admission, Full, ListenError, Listener, Permit};
use crate::sys::scope::Instance;

/// A server that listeners hand their connections to.
pub(crate) trait Acceptor: Send + Sync + 'static {
    fn admission(&self) -> &Arc<Admission>;

    /// Serves or refuses the connection, in a task of the server's own.
    fn accept(self: Arc<Self>, socket: TcpStream, address: SocketAddr, permit: Result<Permit, Full>);
}

/// Where one server is to listen.
pub(crate) struct Listen<'a> {
    pub protocol: &'static str,
    pub acceptor: Arc<dyn Acceptor>,
    pub addresses: &'a [SocketAddr],
    pub instance: Instance,
}

#[derive(Default)]
pub(crate) struct Listeners(Vec<Running>);

/// The listeners as they are to be. Dropping it releases the new ports.
pub(crate) struct ListenPlan(Vec<(Key, Step)>);

/// A listener as the settings have it.
#[derive(PartialEq)]
struct Key {
    protocol: &'static str,
    address: SocketAddr,
    instance: Instance,
    is_ipv6_only: bool,
}

enum Step {
    /// With the address that it has bound.
    Keep(SocketAddr),
    Start(Box<Listener>, Arc<dyn Acceptor>),
}

struct Running {
    key: Key,
    bound: SocketAddr,
    port: Port,
    task: JoinHandle<()>,
    _stop: DropGuard,
}

/// Listeners that have been told to end.
pub(crate) struct Closing(Vec<JoinHandle<()>>);

impl Listeners {
    /// A kernel without IPv6 costs a server only its IPv6 addresses, as long as it has another. Must be called on
    /// the runtime.
    pub fn prepare(&self, wanted: &[Listen<'_>]) -> Result<ListenPlan, ListenError> {
        let mut leaving: Vec<&Running> = self.0.iter().collect();
        let mut entries: Vec<(Key, &Listen<'_>, Option<SocketAddr>)> = Vec::new();
        for server in wanted {
            for &address in server.addresses {
                let key = Key::new(server, address, wanted);
                // The kernel would not always tell, while the port is shared with a listener that leaves.
                if entries.iter().any(|(other, ..)| other.overlaps(&key)) {
                    return Err(ListenError::in_use(address, &key.instance));
                }
                let kept = leaving.iter().position(|running| running.key == key);
                entries.push((key, server, kept.map(|position| leaving.remove(position).bound)));
            }
        }
        let leaving: Vec<Port> = leaving.iter().map(|running| running.port.clone()).collect();

        let mut plan = ListenPlan(Vec::new());
        let mut unsupported = Vec::new();
        for (key, server, kept) in entries {
            if let Some(bound) = kept {
                plan.0.push((key, Step::Keep(bound)));
                continue;
            }
            match Listener::new(key.address, &key.instance, key.is_ipv6_only, &leaving) {
                Err(error) if error.lacks_family() => {
                    warn!("{error}");
                    unsupported.push((key.protocol, error));
                }
                bound => plan.0.push((key, Step::Start(Box::new(bound?), server.acceptor.clone()))),
            }
        }
        match unsupported.into_iter().find(|(protocol, _)| plan.addresses(protocol).is_empty()) {
            Some((_, error)) => Err(error),
            None => Ok(plan),
        }
    }

    /// Takes the plan that was prepared last. Must be called on the runtime.
    pub fn apply(&mut self, plan: ListenPlan) -> Closing {
        let mut former = std::mem::take(&mut self.0);
        for (key, step) in plan.0 {
            match step {
                Step::Keep(_) => {
                    let position = former.iter().position(|running| running.key == key);
                    self.0.extend(position.map(|position| former.remove(position)));
                }
                Step::Start(listener, acceptor) => {
                    let stop = CancellationToken::new();
                    self.0.push(Running {
                        key,
                        bound: listener.address,
                        port: listener.port.clone(),
                        task: tokio::spawn(accept_all(listener, acceptor, stop.clone())),
                        _stop: stop.drop_guard(),
                    });
                }
            }
        }
        Closing(former.into_iter().map(|running| running.task).collect())
    }

    /// Once it returns, the servers are given no more connections.
    pub async fn close(&mut self) {
        self.apply(ListenPlan(Vec::new())).wait().await;
    }
}

impl ListenPlan {
    /// With the ports that were bound.
    pub fn addresses(&self, protocol: &str) -> Vec<SocketAddr> {
        let own = self.0.iter().filter(|(key, _)| key.protocol == protocol);
        own.map(|(_, step)| match step {
            Step::Keep(bound) => *bound,
            Step::Start(listener, _) => listener.address,
        })
        .collect()
    }
}

impl Closing {
    /// Until their ports are free.
    pub async fn wait(self) {
        for task in self.0 {
            _ = task.await;
        }
    }
}

impl Key {
    fn new(server: &Listen<'_>, address: SocketAddr, all: &[Listen<'_>]) -> Self {
        let mut neighbours =
            all.iter().filter(|it| it.instance == server.instance).flat_map(|it| it.addresses);
        let is_ipv6_only = address.is_ipv6()
            && address.ip().is_unspecified()
            && address.port() != 0
            && neighbours.any(|other| other.is_ipv4() && other.port() == address.port());
        Self { protocol: server.protocol, address, instance: server.instance.clone(), is_ipv6_only }
    }

    fn overlaps(&self, other: &Self) -> bool {
        let (one, two) = (self.address, other.address);
        self.instance == other.instance
            && one.port() != 0
            && one.port() == two.port()
            && one.is_ipv4() == two.is_ipv4()
            && (one == two || one.ip().is_unspecified() || two.ip().is_unspecified())
    }
}

async fn accept_all(mut listener: Box<Listener>, acceptor: Arc<dyn Acceptor>, stop: CancellationToken) {
    let serve = |(socket, address, permit)| acceptor.clone().accept(socket, address, permit);
    while let Some(accepted) = stop.run_until_cancelled(listener.accept(acceptor.admission())).await {
        serve(accepted);
    }
    listener.close(acceptor.admission()).into_iter().for_each(serve);
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;

    use super::*;

    struct Clients(Arc<Admission>, Mutex<Vec<SocketAddr>>);

    impl Acceptor for Clients {
        fn admission(&self) -> &Arc<Admission> {
            &self.0
        }

        fn accept(self: Arc<Self>, _: TcpStream, address: SocketAddr, permit: Result<Permit, Full>) {
            self.1.lock().extend(permit.map(|_| address));
        }
    }

    /// On this runtime's one thread, the listener's task gets no turn until it has been told to end.
    #[tokio::test]
    async fn connections_that_wait_at_a_removed_listener_are_served() {
        let served = Arc::new(Clients(Arc::new(Admission::new(9, 9)), Mutex::default()));
        let addresses = &["127.0.0.1:0".parse().unwrap()];
        let listen =
            Listen { protocol: "p", acceptor: served.clone(), addresses, instance: Instance::default() };
        let mut listeners = Listeners::default();
        let plan = listeners.prepare(&[listen]).unwrap();
        let address = plan.addresses("p")[0];
        listeners.apply(plan);
        let clients = [(); 2].map(|()| std::net::TcpStream::connect(address).unwrap());
        listeners.close().await;
        assert_eq!(*served.1.lock(), clients.each_ref().map(|client| client.local_addr().unwrap()));
    }
}
