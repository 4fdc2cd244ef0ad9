//! The one RESTCONF operation that a collector serves, and the means to find it.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::{ALLOW, AUTHORIZATION, CONTENT_TYPE, HeaderValue, WWW_AUTHENTICATE};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use percent_encoding::percent_decode_str;
use sha2::{Digest, Sha256};
use tokio::net::TcpStream;
use tokio::sync::{Mutex, Semaphore, SemaphorePermit};
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tracing::{error, info, warn};

use super::intake;
use crate::auth::tls;
use crate::lmap::queue::json;
use crate::lmap::report::{Encoding, HOST_META, OPERATION, USUAL_ROOT};
use crate::net::{Admission, Listener, Permit};
use crate::store::collection::Collection;
use crate::time::Timestamp;
use crate::yang::{Tag, xml};

const MAX_CONNECTIONS: usize = 512;
const MAX_HANDSHAKES: usize = 256;
const MAX_REPORT_BYTES: usize = 32 << 20;

/// Of all the reports that are on their way in.
const MAX_BUFFERED_BYTES: usize = 4 * MAX_REPORT_BYTES;

/// For the TLS handshake, and again for the request's headers.
const OPENING_TIME: Duration = Duration::from_secs(10);
const CONNECTION_TIME: Duration = Duration::from_secs(300);

pub(crate) struct Collector {
    /// Also held while a report is parsed, which takes many times its size in memory.
    collection: Arc<Mutex<Collection>>,
    acceptor: TlsAcceptor,
    /// The hash of the `Authorization` header that a report needs. Comparing hashes gives nothing away.
    authorization: Option<[u8; 32]>,
    buffer: Semaphore,
}

struct Refusal(StatusCode, Tag, String);

impl Collector {
    pub fn new(
        collection: Collection,
        tls: rustls::ServerConfig,
        authorization: Option<&HeaderValue>,
    ) -> Self {
        Self {
            collection: Arc::new(collection.into()),
            acceptor: Arc::new(tls).into(),
            authorization: authorization.map(|value| Sha256::digest(value).into()),
            buffer: Semaphore::new(MAX_BUFFERED_BYTES),
        }
    }

    /// It can be dropped at any moment: an agent sends again what was not answered.
    pub async fn serve(self, mut listener: Listener) -> Infallible {
        let collector = Arc::new(self);
        let admission = Arc::new(Admission::new(MAX_CONNECTIONS, MAX_HANDSHAKES));
        loop {
            let (stream, peer, Ok(permit)) = listener.accept(&admission).await else { continue };
            let collector = collector.clone();
            let evicted = permit.evicted.clone();
            let conversation = async move { collector.serve_connection(stream, peer, permit).await };
            tokio::spawn(evicted.run_until_cancelled_owned(timeout(CONNECTION_TIME, conversation)));
        }
    }

    async fn serve_connection(&self, stream: TcpStream, peer: SocketAddr, mut permit: Permit) {
        _ = stream.set_nodelay(true);
        let stream = match timeout(OPENING_TIME, self.acceptor.accept(stream)).await {
            Ok(Ok(stream)) => stream,
            Ok(Err(cause)) => return warn!(%peer, "no TLS connection: {}", tls::explain(&cause)),
            Err(_) => return,
        };
        permit.log_in();
        let service =
            service_fn(|request| async move { Ok::<_, Infallible>(self.answer(request, peer).await) });
        let mut server = http1::Builder::new();
        server.keep_alive(false).timer(TokioTimer::new()).header_read_timeout(OPENING_TIME);
        _ = server.serve_connection(TokioIo::new(stream), service).await;
    }

    async fn answer(&self, mut request: Request<Incoming>, peer: SocketAddr) -> Response<Full<Bytes>> {
        if request.method() == Method::GET && request.uri().path() == HOST_META {
            let namespace = "http://docs.oasis-open.org/ns/xri/xrd-1.0";
            let links =
                format!("<XRD xmlns=\"{namespace}\"><Link rel=\"restconf\" href=\"{USUAL_ROOT}\"/></XRD>");
            return respond(StatusCode::OK, "application/xrd+xml", links);
        }
        let media_type = request.headers().get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let encoding = media_type.and_then(Encoding::of);
        match self.accept(&mut request, encoding).await {
            Ok((results, new)) => {
                info!(%peer, results, new, "accepted a report");
                let mut response = Response::default();
                *response.status_mut() = StatusCode::NO_CONTENT;
                response
            }
            Err(refusal) => {
                warn!(%peer, "refused a request: {:?}", refusal.2);
                // A client that is still sending would see a reset in the place of the reason.
                _ = timeout(OPENING_TIME, async { while let Some(Ok(_)) = request.frame().await {} }).await;
                refusal.into_response(encoding.unwrap_or(Encoding::Json))
            }
        }
    }

    /// Returns the number of results in the report, and of those that were new.
    async fn accept(
        &self,
        request: &mut Request<Incoming>,
        encoding: Option<Encoding>,
    ) -> Result<(usize, usize), Refusal> {
        let shown = request.headers().get(AUTHORIZATION).map(|value| Sha256::digest(value).into());
        if self.authorization.is_some() && shown != self.authorization {
            let message = "the Authorization header is missing or wrong";
            return Err(Refusal(StatusCode::UNAUTHORIZED, Tag::AccessDenied, message.into()));
        }
        let only = || format!("this server takes only a POST to {USUAL_ROOT}{OPERATION}");
        if percent_decode_str(request.uri().path()).decode_utf8_lossy().strip_prefix(USUAL_ROOT)
            != Some(OPERATION)
        {
            return Err(Refusal(StatusCode::NOT_FOUND, Tag::InvalidValue, only()));
        }
        if request.method() != Method::POST {
            return Err(Refusal(StatusCode::METHOD_NOT_ALLOWED, Tag::OperationNotSupported, only()));
        }
        let Some(encoding) = encoding else {
            let message = "the Content-Type must be application/yang-data+json or application/yang-data+xml";
            return Err(Refusal(StatusCode::UNSUPPORTED_MEDIA_TYPE, Tag::InvalidValue, message.into()));
        };
        let (body, _room) = self.receive(request.body_mut()).await?;
        let mut collection = self.collection.clone().lock_owned().await;
        let stored = spawn_blocking(move || store(&mut collection, encoding, &body)).await;
        stored.unwrap_or_else(|cause| Err(Refusal::internal(cause)))
    }

    async fn receive(&self, body: &mut Incoming) -> Result<(Vec<u8>, Option<SemaphorePermit<'_>>), Refusal> {
        let mut bytes = Vec::new();
        let mut room = None::<SemaphorePermit<'_>>;
        while let Some(frame) = body.frame().await {
            let kill_reason = |cause: hyper::Error| {
                Refusal(StatusCode::BAD_REQUEST, Tag::MalformedMessage, cause.to_string())
            };
            let data = frame.map_err(kill_reason)?.into_data().unwrap_or_default();
            if bytes.len() + data.len() > MAX_REPORT_BYTES {
                let message = format!("a report can have at most {} MiB", MAX_REPORT_BYTES >> 20);
                return Err(Refusal(StatusCode::PAYLOAD_TOO_LARGE, Tag::TooBig, message));
            }
            let busy = |_| {
                Refusal(
                    StatusCode::SERVICE_UNAVAILABLE,
                    Tag::ResourceDenied,
                    "too many reports at once".into(),
                )
            };
            let mut more = self.buffer.try_acquire_many(data.len() as u32).map_err(busy)?;
            if let Some(earlier) = room.take() {
                more.merge(earlier);
            }
            room = Some(more);
            bytes.extend_from_slice(&data);
        }
        Ok((bytes, room))
    }
}

fn store(collection: &mut Collection, encoding: Encoding, body: &[u8]) -> Result<(usize, usize), Refusal> {
    let results = intake::read(encoding, body, Timestamp::now()).map_err(|error| {
        let status =
            if error.tag == Tag::TooBig { StatusCode::PAYLOAD_TOO_LARGE } else { StatusCode::BAD_REQUEST };
        Refusal(status, error.tag, error.to_string())
    })?;
    let added = collection.add(results.iter().map(|result| (result.digest(), json(result))));
    Ok((results.len(), added.map_err(Refusal::internal)?))
}

impl Refusal {
    fn internal(cause: impl std::fmt::Display) -> Self {
        error!("cannot store a report: {cause}");
        Self(StatusCode::INTERNAL_SERVER_ERROR, Tag::OperationFailed, "the report could not be stored".into())
    }

    /// RFC 8040, Section 7.1.
    fn into_response(self, encoding: Encoding) -> Response<Full<Bytes>> {
        let Self(status, tag, message) = self;
        let leaves = [("error-type", "protocol"), ("error-tag", tag.name()), ("error-message", &message)];
        let body = match encoding {
            Encoding::Json => {
                let error: serde_json::Value = leaves.into_iter().collect();
                serde_json::json!({ "ietf-restconf:errors": { "error": [error] } }).to_string()
            }
            Encoding::Xml => {
                let mut body =
                    String::from("<errors xmlns=\"urn:ietf:params:xml:ns:yang:ietf-restconf\"><error>");
                leaves.iter().for_each(|(name, text)| xml::push_element(&mut body, name, text));
                body + "</error></errors>"
            }
        };
        let mut response = respond(status, encoding.media_type(), body);
        let (name, value) = match status {
            StatusCode::UNAUTHORIZED => (WWW_AUTHENTICATE, "Bearer, Basic realm=\"ippmd\""),
            StatusCode::METHOD_NOT_ALLOWED => (ALLOW, "POST"),
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        response
    }
}

fn respond(status: StatusCode, media_type: &'static str, body: String) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}
