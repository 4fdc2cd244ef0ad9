//! Serves `/metrics` over plain HTTP, as Prometheus expects of an exporter.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::exposition::Exposition;
use crate::budget::Reserved;
use crate::datastore::Datastore;
use crate::net::{Acceptor, Admission, Full as NoRoom, Permit, Within};
use crate::results::Results;
use crate::sys::scope::Instance;
use crate::time::{MICROSECOND, Nanos};

const MAX_CONNECTIONS: usize = 16;
/// For a whole connection, which serves one request.
const CONNECTION_TIME: Duration = Duration::from_secs(60);
/// Anyone who can connect can ask, so after making a text the exporter stays idle this many times as long.
const IDLE_FACTOR: u32 = 9;

/// From within a building to over a satellite.
const DELAY_BUCKETS_US: [u32; 20] = [
    100, 200, 500, 1000, 2000, 3000, 5000, 7000, 10_000, 15_000, 20_000, 30_000, 50_000, 70_000, 100_000,
    150_000, 200_000, 300_000, 500_000, 1_000_000,
];
const MAX_DELAY_BUCKETS: usize = 64;

/// The `[prometheus]` table of the settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    pub listen: Vec<SocketAddr>,
    pub network_instance: Option<Instance>,
    /// How many tests get series of their own.
    pub max_tests: Within<0, 100_000>,
    pub delay_histogram: bool,
    #[serde(deserialize_with = "bounds")]
    pub delay_buckets_us: Vec<u32>,
}

pub(crate) struct Exporter {
    endpoint: Arc<Endpoint>,
}

struct Endpoint {
    exposition: Exposition,
    admission: Arc<Admission>,
    /// When the next text may be made.
    next_allowed: Mutex<Instant>,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Exporter {
    pub fn new(settings: &Settings, datastore: Arc<Datastore>, results: Arc<Results>) -> Self {
        let endpoint = Arc::new(Endpoint {
            exposition: Exposition::new(
                datastore,
                results,
                settings.max_tests.count(),
                settings.delay_bounds().len(),
            ),
            admission: Arc::new(Admission::new(MAX_CONNECTIONS, MAX_CONNECTIONS)),
            next_allowed: Mutex::new(Instant::now()),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });
        Self { endpoint }
    }

    pub fn acceptor(&self) -> Arc<dyn Acceptor> {
        self.endpoint.clone()
    }

    /// The histograms stay as they are, since the tests have been counting in them.
    pub fn reload(&self, settings: &Settings) {
        self.endpoint.exposition.set_max_tests(settings.max_tests.count());
    }

    pub async fn shutdown(&self) {
        self.endpoint.stopping.cancel();
        self.endpoint.tasks.close();
        self.endpoint.tasks.wait().await;
    }
}

impl Drop for Exporter {
    fn drop(&mut self) {
        self.endpoint.stopping.cancel();
    }
}

impl Acceptor for Endpoint {
    fn admission(&self) -> &Arc<Admission> {
        &self.admission
    }

    fn accept(self: Arc<Self>, socket: TcpStream, _: SocketAddr, permit: Result<Permit, NoRoom>) {
        let Ok(place) = permit else { return };
        let endpoint = self.clone();
        self.tasks.spawn(async move {
            let service = service_fn(|request| endpoint.clone().answer(request));
            let http = http1::Builder::new()
                .keep_alive(false)
                .header_read_timeout(None)
                .serve_connection(TokioIo::new(socket), service);
            endpoint
                .stopping
                .run_until_cancelled(place.evicted.run_until_cancelled(timeout(CONNECTION_TIME, http)))
                .await;
        });
    }
}

impl Endpoint {
    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Full<Bytes>>, Infallible> {
        let (status, text) = match (request.method(), request.uri().path()) {
            // In a task of its own, so that a client that hangs up does not get round the idle time.
            (&Method::GET | &Method::HEAD, "/metrics") => match self.tasks.spawn(self.clone().expose()).await
            {
                Ok(Some(text)) => (StatusCode::OK, Bytes::from_owner(text)),
                _ => (StatusCode::SERVICE_UNAVAILABLE, "The agent is too busy.\n".into()),
            },
            _ => (StatusCode::NOT_FOUND, "The metrics are at /metrics.\n".into()),
        };
        let mut response = Response::new(Full::from(text));
        *response.status_mut() = status;
        response
            .headers_mut()
            .insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"));
        Ok(response)
    }

    async fn expose(self: Arc<Self>) -> Option<Reserved> {
        if self.tasks.len() > 4 * MAX_CONNECTIONS {
            return None;
        }
        let mut next_allowed = self.next_allowed.lock().await;
        self.stopping.run_until_cancelled(tokio::time::sleep_until(*next_allowed)).await?;
        let (start, endpoint) = (Instant::now(), self.clone());
        let text = tokio::task::spawn_blocking(move || endpoint.exposition.reserve_and_write()).await;
        let text = text.ok()?.ok()?;
        *next_allowed = Instant::now() + start.elapsed() * IDLE_FACTOR;
        Some(text)
    }
}

impl Settings {
    /// Of the tests' histograms, if they are to have any.
    pub fn delay_bounds(&self) -> Vec<Nanos> {
        let bounds = self.delay_buckets_us.iter().filter(|_| self.delay_histogram);
        bounds.map(|&micros| Nanos::from(micros) * MICROSECOND).collect()
    }
}

impl Default for Settings {
    fn default() -> Self {
        let delay_buckets_us = DELAY_BUCKETS_US.into();
        Self {
            listen: Vec::new(),
            network_instance: None,
            max_tests: Within(10_000),
            delay_histogram: false,
            delay_buckets_us,
        }
    }
}

fn bounds<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u32>, D::Error> {
    let bounds = Vec::deserialize(deserializer)?;
    if (1..=MAX_DELAY_BUCKETS).contains(&bounds.len()) && bounds.is_sorted_by(|a, b| a < b) {
        Ok(bounds)
    } else {
        Err(D::Error::custom(format!(
            "give 1 to {MAX_DELAY_BUCKETS} bounds, each greater than the one before"
        )))
    }
}
