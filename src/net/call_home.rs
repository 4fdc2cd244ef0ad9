//! Call Home (RFC 8071): the agent makes the TCP connection, and is then the server as usual.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;
use tracing::{info, warn};

use super::{CallHome, connect};

const FIRST_BACKOFF: Duration = Duration::from_secs(1);

/// A server that can be the one to make the connection.
pub(crate) trait CallHomeServer: Send + Sync + 'static {
    /// The one that is assigned to its protocol.
    fn call_home_port(&self) -> u16;

    /// Serves the connection in a task of the server's own, which says whether the manager logged in.
    fn serve_manager(
        self: Arc<Self>,
        socket: TcpStream,
        address: SocketAddr,
        manager: CallHome,
    ) -> JoinHandle<bool>;
}

/// The managers that one server stays connected to.
pub(crate) struct Calls {
    server: Arc<dyn CallHomeServer>,
    running: Vec<Call>,
}

struct Call {
    /// With the timers of the next connection.
    manager: watch::Sender<CallHome>,
    task: AbortOnDropHandle<()>,
}

impl Calls {
    pub fn new(server: Arc<dyn CallHomeServer>) -> Self {
        Self { server, running: Vec::new() }
    }

    /// Calls `managers` from now on, and no others. No connection is closed. Must be called on the runtime.
    pub fn set(&mut self, managers: &[CallHome]) {
        let mut former = std::mem::take(&mut self.running);
        let port = self.server.call_home_port();
        for manager in managers {
            let is_same = |call: &Call| call.manager.borrow().destination(port) == manager.destination(port);
            let call = match former.iter().position(is_same) {
                Some(position) => {
                    let call = former.remove(position);
                    call.manager.send_if_modified(|own| std::mem::replace(own, manager.clone()) != *manager);
                    call
                }
                None => {
                    let (manager, settings) = watch::channel(manager.clone());
                    let task = tokio::spawn(keep_calling(self.server.clone(), settings));
                    Call { manager, task: AbortOnDropHandle::new(task) }
                }
            };
            self.running.push(call);
        }
    }

    /// Once it returns, the server is given no more connections.
    pub async fn close(&mut self) {
        for Call { task, .. } in self.running.drain(..) {
            task.abort();
            _ = task.await;
        }
    }
}

async fn keep_calling(server: Arc<dyn CallHomeServer>, mut settings: watch::Receiver<CallHome>) {
    let (host, port, instance) = settings.borrow().destination(server.call_home_port());
    let host = host.as_str();
    let place = instance.suffix();
    let mut backoff = Backoff::new(settings.borrow().max_backoff_seconds.seconds());
    loop {
        let outcome = match connect((host, port), &instance).await {
            Ok((socket, address)) => {
                info!("called home to {host} at {address}{place}");
                let latest = settings.borrow().clone();
                // Not even a panic in it ends the calling.
                if server.clone().serve_manager(socket, address, latest).await.unwrap_or(false) {
                    backoff.reset();
                    "the connection has ended".to_owned()
                } else {
                    "the manager did not log in".to_owned()
                }
            }
            Err(error) => error.to_string(),
        };
        backoff.max = settings.borrow_and_update().max_backoff_seconds.seconds();
        let wait = backoff.next(rand::random());
        warn!(
            "call home to {host} port {port}{place}: {outcome}; calling again in {:.1} s",
            wait.as_secs_f64()
        );
        // New timers end a wait that the old ones set.
        if let Ok(Err(_)) = timeout(wait, settings.changed()).await {
            return;
        }
    }
}

/// Waits that double, each shortened by up to half so that a fleet does not call all at once.
struct Backoff {
    ceiling: Duration,
    max: Duration,
}

impl Backoff {
    fn new(max: Duration) -> Self {
        Self { ceiling: FIRST_BACKOFF, max }
    }

    fn reset(&mut self) {
        self.ceiling = FIRST_BACKOFF;
    }

    /// `jitter` is from 0 to 1.
    fn next(&mut self, jitter: f64) -> Duration {
        let wait = self.ceiling.min(self.max).mul_f64(1.0 - jitter / 2.0);
        self.ceiling = (self.ceiling * 2).min(self.max);
        wait
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_to_the_maximum_and_start_again_after_a_login() {
        let mut backoff = Backoff::new(Duration::from_secs(10));
        let waits = [0.0, 0.0, 0.5, 0.0, 0.0, 1.0].map(|jitter| backoff.next(jitter).as_millis());
        assert_eq!(waits, [1000, 2000, 3000, 8000, 10_000, 5000]);
        backoff.reset();
        assert_eq!(backoff.next(1.0).as_millis(), 500);
    }
}
