//! Measures the registered metrics of RFC 8912. `docs/metrics.md` is its manual.
//!
//! A [`Request`] names entries of one method, and gives its run-time parameters. The [`Instrument`] runs it,
//! and returns a [`Report`].

mod dns;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod icmp;
mod report;
mod request;
mod tcp;
#[cfg(test)]
mod tests;
mod udp;

use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

pub(crate) use report::{Report, Value};
pub(crate) use request::Request;
pub(crate) use udp::Carrier;

use crate::engine::Engine;
use crate::registry::{Entry, PERIODIC_START_WINDOW, Spacing, Traffic};
use crate::time::{MILLISECOND, Nanos, Timestamp};

/// How soon a run on a thread of its own notices that it is told to stop.
const STOP_POLL_INTERVAL: Nanos = 100 * MILLISECOND;

const NOT_BEGUN: &str = "told to finish before the measurement began";

pub(crate) struct Instrument {
    engine: Arc<Engine>,
    /// Runs share port 53, and so draw the IDs of their queries from one sequence.
    query_ids: Arc<AtomicU16>,
}

impl Instrument {
    pub fn new(engine: Arc<Engine>) -> Self {
        Self { engine, query_ids: Arc::new(rand::random::<u16>().into()) }
    }

    /// Once `stopped` completes no more is sent, and the packets under way are given their Tmax.
    pub async fn measure(
        &self,
        request: Request,
        stopped: impl Future<Output = ()>,
    ) -> Result<Report, String> {
        let stop = CancellationToken::new();
        let mut running = std::pin::pin!(self.run(request, stop.clone()));
        tokio::select! {
            report = &mut running => return report,
            () = stopped => stop.cancel(),
        }
        running.await
    }

    async fn run(&self, request: Request, stop: CancellationToken) -> Result<Report, String> {
        let method = Entry::common_method(&request.entries)?;
        request.check(method)?;
        let mut wait = request
            .start
            .filter(|_| request.file.is_none())
            .map_or(0, |start| start - Timestamp::now())
            .max(0);
        if let Traffic::Udp { spacing: Spacing::Periodic { .. }, .. } = method.traffic {
            wait += rand::random_range(0..PERIODIC_START_WINDOW);
        }
        let waiting = tokio::time::sleep(Duration::from_nanos(wait.unsigned_abs()));
        stop.run_until_cancelled(waiting).await.ok_or(NOT_BEGUN)?;

        let is_calibration = request.is_calibration;
        let mut report = match method.traffic {
            Traffic::Udp { payload, spacing, .. } => {
                udp::measure(&self.engine, request, payload, spacing, &stop).await
            }
            Traffic::Dns { port } => dns::measure(self, request, port, &stop).await,
            Traffic::Icmp { payload } => icmp::measure(&self.engine, request, payload, &stop).await,
            Traffic::Tcp => run_blocking(move |stop| tcp::measure(&request, stop), &stop).await,
        }?;
        report.add("calibration", is_calibration);
        Ok(report)
    }
}

/// Runs `work` on a thread that may block. It is also told to stop if this future is dropped.
async fn run_blocking(
    work: impl FnOnce(&CancellationToken) -> Result<Report, String> + Send + 'static,
    stop: &CancellationToken,
) -> Result<Report, String> {
    let stop = stop.child_token();
    let _guard = stop.clone().drop_guard();
    tokio::task::spawn_blocking(move || work(&stop)).await.map_err(|error| error.to_string())?
}
