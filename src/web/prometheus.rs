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
use serde::Deserialize;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::exposition::Exposition;
use crate::net::{Admission, ListenError, Listener, Within};
use crate::results::Recorder;

const MAX_CONNECTIONS: usize = 16;
/// For a whole connection, which serves one request.
const CONNECTION_TIME: Duration = Duration::from_secs(60);
/// Anyone who can connect can ask, so after making a text the exporter rests this many times as long.
const REST: u32 = 9;

/// The `[prometheus]` table of the settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    pub listen: Vec<SocketAddr>,
    /// How many tests get series of their own.
    max_tests: Within<0, 100_000>,
}

pub(crate) struct Exporter {
    pub addresses: Vec<SocketAddr>,
    shared: Arc<Shared>,
}

struct Shared {
    exposition: Exposition,
    /// When the next text may be made.
    rested: Mutex<Instant>,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Exporter {
    /// Must be called on the runtime.
    pub fn start(settings: &Settings, recorder: Arc<Recorder>) -> Result<Self, ListenError> {
        let listeners = settings.listen.iter().copied().map(Listener::bind).collect::<Result<Vec<_>, _>>()?;
        let (exposition, (stopping, tasks)) =
            (Exposition::new(recorder, settings.max_tests.count()), Default::default());
        let shared = Arc::new(Shared { exposition, rested: Mutex::new(Instant::now()), stopping, tasks });
        let admission = Arc::new(Admission::new(MAX_CONNECTIONS, MAX_CONNECTIONS));
        let addresses = listeners.iter().map(|listener| listener.address).collect();
        for listener in listeners {
            shared.tasks.spawn(shared.clone().listen(listener, admission.clone()));
        }
        Ok(Self { addresses, shared })
    }

    pub async fn shutdown(&self) {
        self.shared.stopping.cancel();
        self.shared.tasks.close();
        self.shared.tasks.wait().await;
    }
}

impl Drop for Exporter {
    fn drop(&mut self) {
        self.shared.stopping.cancel();
    }
}

impl Shared {
    async fn listen(self: Arc<Self>, mut listener: Listener, admission: Arc<Admission>) {
        while let Some((socket, _, place)) =
            self.stopping.run_until_cancelled(listener.accept(&admission)).await
        {
            let (Ok(place), shared) = (place, self.clone()) else { continue };
            self.tasks.spawn(async move {
                let service = service_fn(|request| shared.clone().answer(request));
                let http = http1::Builder::new()
                    .keep_alive(false)
                    .header_read_timeout(None)
                    .serve_connection(TokioIo::new(socket), service);
                shared
                    .stopping
                    .run_until_cancelled(place.evicted.run_until_cancelled(timeout(CONNECTION_TIME, http)))
                    .await;
            });
        }
    }

    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Full<Bytes>>, Infallible> {
        let (status, text) = match (request.method(), request.uri().path()) {
            // In a task of its own, so that a client that hangs up does not get round the rest.
            (&Method::GET | &Method::HEAD, "/metrics") => match self.tasks.spawn(self.clone().expose()).await
            {
                Ok(Some(text)) => (StatusCode::OK, text),
                _ => (StatusCode::SERVICE_UNAVAILABLE, "The agent is too busy.\n".to_owned()),
            },
            _ => (StatusCode::NOT_FOUND, "The metrics are at /metrics.\n".to_owned()),
        };
        let mut response = Response::new(Full::from(text));
        *response.status_mut() = status;
        response
            .headers_mut()
            .insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"));
        Ok(response)
    }

    async fn expose(self: Arc<Self>) -> Option<String> {
        if self.tasks.len() > 4 * MAX_CONNECTIONS {
            return None;
        }
        let mut rested = self.rested.lock().await;
        self.stopping.run_until_cancelled(tokio::time::sleep_until(*rested)).await?;
        let (start, shared) = (Instant::now(), self.clone());
        let text = tokio::task::spawn_blocking(move || shared.exposition.to_text()).await.ok();
        *rested = Instant::now() + start.elapsed() * REST;
        text
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self { listen: Vec::new(), max_tests: Within(10_000) }
    }
}
