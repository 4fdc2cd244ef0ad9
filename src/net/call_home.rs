//! Call Home (RFC 8071): the agent makes the TCP connection, and is then the server as usual.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{info, warn};

use super::{CallHome, connect};

const FIRST_BACKOFF: Duration = Duration::from_secs(1);

/// Stays connected to `manager` until `stopping`. `serve` says whether the manager logged in.
pub(crate) async fn keep_calling<F>(
    manager: &CallHome,
    default_port: u16,
    stopping: &CancellationToken,
    tasks: &TaskTracker,
    serve: impl Fn(TcpStream, SocketAddr) -> F,
) where
    F: Future<Output = bool> + Send + 'static,
{
    let host = manager.host.0.as_str();
    let port = manager.port.map_or(default_port, |port| port.0 as u16);
    let instance = manager.network_instance.clone().unwrap_or_default();
    let place = instance.suffix();
    let mut backoff = Backoff::new(manager.max_backoff_seconds.seconds());
    while let Some(connected) = stopping.run_until_cancelled(connect((host, port), &instance)).await {
        let outcome = match connected {
            Ok((socket, address)) => {
                info!("called home to {host} at {address}{place}");
                // In a task of its own, so that not even a panic ends the calling.
                if tasks.spawn(serve(socket, address)).await.unwrap_or(false) {
                    backoff.reset();
                    "the connection has ended".to_owned()
                } else {
                    "the manager did not log in".to_owned()
                }
            }
            Err(error) => error.to_string(),
        };
        if stopping.is_cancelled() {
            return;
        }
        let wait = backoff.next(rand::random());
        warn!(
            "call home to {host} port {port}{place}: {outcome}; calling again in {:.1} s",
            wait.as_secs_f64()
        );
        stopping.run_until_cancelled(sleep(wait)).await;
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
        let wait = self.ceiling.mul_f64(1.0 - jitter / 2.0);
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
