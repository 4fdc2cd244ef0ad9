//! One request and its response, on a connection that is ready.

use std::sync::OnceLock;
use std::time::Instant;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::Method;
use hyper::client::conn::http1;
use hyper::header::{ACCEPT, CONNECTION, HOST, LOCATION, USER_AGENT};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout_at;

use super::stream::Stream;
use super::{Progress, Request, Url};
use crate::stats::{Cause, Failure, Phase};

/// About the most that the header of a response may take, and all that is held of its body at once.
const MAX_BUFFER: usize = 64 << 10;
const MAX_HEADER_FIELDS: usize = 256;

pub(super) struct Response {
    pub status: u16,
    pub location: Option<String>,
}

pub(super) async fn run(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    request: &Request,
    url: &Url,
    deadline: Instant,
    progress: &mut Progress,
) -> Result<Response, Failure> {
    let started = Instant::now();
    let first_byte = OnceLock::new();
    let stream = Stream::new(stream, &first_byte);
    let outcome = timeout_at(deadline.into(), converse(stream, request, url, &mut progress.status)).await;
    match (outcome, first_byte.get()) {
        (Ok(Ok(response)), Some(&first_byte)) => {
            progress.phases.add(Phase::FirstByte, first_byte - started);
            progress.phases.add(Phase::Transfer, first_byte.elapsed());
            Ok(response)
        }
        (Ok(Err(error)), Some(_)) if error.is_parse() => {
            Err(Failure::new(Cause::Protocol, "the response is not HTTP, or its header is too long"))
        }
        (Ok(_), Some(_)) => Err(Failure::new(Cause::Protocol, "the response breaks off")),
        (Ok(_), None) => Err(Failure::new(Cause::Protocol, "the connection ends without a response")),
        (Err(_), Some(_)) => Err(Failure::new(Cause::Timeout, "the response does not end in time")),
        (Err(_), None) => {
            Err(Failure::new(Cause::Timeout, "the server takes the request and does not answer"))
        }
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    request: &Request,
    url: &Url,
    status: &mut Option<u16>,
) -> hyper::Result<Response> {
    let message = hyper::Request::builder()
        .method(if request.is_head { Method::HEAD } else { Method::GET })
        .uri(url.path_and_query())
        .header(HOST, url.authority())
        .header(USER_AGENT, concat!("ippmd/", env!("CARGO_PKG_VERSION")))
        .header(ACCEPT, "*/*")
        .header(CONNECTION, "close")
        .body(Empty::<Bytes>::new())
        .expect("each part comes from a URL that has been parsed");
    let mut builder = http1::Builder::new();
    builder.max_buf_size(MAX_BUFFER).max_headers(MAX_HEADER_FIELDS).title_case_headers(true);
    let (mut sender, connection) = builder.handshake(TokioIo::new(stream)).await?;
    let exchange = async move {
        let (head, mut body) = sender.send_request(message).await?.into_parts();
        *status = Some(head.status.as_u16());
        let mut left = request.max_body as usize;
        while left > 0
            && let Some(frame) = body.frame().await
        {
            left = left.saturating_sub(frame?.data_ref().map_or(0, Bytes::len));
        }
        let location = head.headers.get(LOCATION).and_then(|value| value.to_str().ok()).map(str::to_owned);
        Ok(Response { status: head.status.as_u16(), location })
    };
    // An error of the connection reaches the exchange too.
    tokio::select! {
        response = exchange => response,
        never = async { _ = connection.await; std::future::pending().await } => never,
    }
}
