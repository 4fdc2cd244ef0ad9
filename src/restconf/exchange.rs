//! One request and its reply, for a thread that may block.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Frame, Incoming, SizeHint};
use hyper::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Response, StatusCode};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tracing::warn;

use super::encoding::{Encoding, unsupported_media_type};
use super::fault::Fault;
use super::resource::Resource;
use super::site::Site;
use super::{Restconf, body};
use crate::budget::{Purpose, Reservation, Reserved};
use crate::datastore::{Client, Datastore};
use crate::threads;
use crate::yang::xml::{self, Element};
use crate::yang::{Error, Step, Tag, json};

/// How much of a long reply is gathered before it is sent.
const PART_BYTES: usize = 32 << 10;

pub(super) struct Exchange {
    pub server: Arc<Restconf>,
    pub datastore: Arc<Datastore>,
    pub client: Client,
    pub request: Parts,
    body: Vec<u8>,
    pub memory: Reservation,
    /// The status and headers to send, until they are sent.
    pub head: Response<()>,
    progress: Progress,
}

enum Progress {
    Unanswered(oneshot::Sender<Response<Body>>),
    Streaming(mpsc::Sender<Option<Bytes>>),
    Over,
}

pub(super) enum Body {
    Whole(Option<Bytes>),
    /// `None` is the end. Without it the connection is cut, so that a part does not pass for the whole.
    Parts(mpsc::Receiver<Option<Bytes>>),
}

impl Exchange {
    pub async fn run(
        server: Arc<Restconf>,
        client: Client,
        request: Parts,
        body: Incoming,
    ) -> Option<Response<Body>> {
        let (answer, answered) = oneshot::channel();
        let datastore = server.datastore.clone();
        let exchange = Self {
            memory: datastore.budget.reservation(Purpose::Request),
            server,
            datastore,
            client,
            request,
            body: Vec::new(),
            head: Response::new(()),
            progress: Progress::Unanswered(answer),
        };
        threads::spawn_request("restconf", move || exchange.serve(body))
            .inspect_err(|cause| warn!("a RESTCONF request is dropped: cannot start its thread: {cause}"))
            .ok()?;
        answered.await.ok()
    }

    fn serve(mut self, body: Incoming) {
        let outcome = body::receive(body, &self.memory).and_then(|body| {
            self.body = body;
            // A page that is left open must not pass for the agent's manager.
            if self.site().is_none() {
                self.datastore.note_contact();
            }
            self.dispatch()
        });
        if let (Err(fault), Progress::Unanswered(answer)) = (outcome, self.progress) {
            let mut response =
                fault.into_response(&self.datastore.schema, Encoding::for_errors(&self.request.headers));
            response.headers_mut().extend(self.head.headers_mut().remove(ALLOW).map(|it| (ALLOW, it)));
            let _ = answer.send(response);
        }
    }

    fn dispatch(&mut self) -> Result<(), Fault> {
        let resource = Resource::parse(&self.server, self.request.uri.path())?;
        let methods = resource.methods();
        let method = self.request.method.clone();
        let is_allowed = methods.split(", ").any(|name| name == method);
        if method == Method::OPTIONS || !is_allowed {
            self.set("allow", methods);
        }
        self.check_site_only_reads(&resource)?;
        let is_yang_patch = Encoding::of_patch(&self.request.headers).is_some();
        match (resource, method) {
            // RFC 8072, Section 2.1.
            (Resource::Data { path, .. }, Method::PATCH)
                if is_yang_patch && !path.iter().all(Step::is_single) =>
            {
                Err(Fault::invalid(
                    "the URL of a YANG Patch names one entry of a list, or the node above the list",
                ))
            }
            (_, method) if !is_allowed => Err(Fault::new(
                StatusCode::METHOD_NOT_ALLOWED,
                Tag::OperationNotSupported,
                format!("this resource takes {methods}, not {method}"),
            )),
            (_, Method::OPTIONS) => {
                let both = [Encoding::Xml, Encoding::Json];
                let types = [both.map(Encoding::media_type), both.map(Encoding::patch_media_type)];
                self.set("accept-patch", &types.as_flattened().join(", "));
                self.finish(String::new())
            }
            (Resource::Data { source, path }, Method::GET | Method::HEAD) => self.get(source, &path),
            (Resource::Data { source, path }, Method::PATCH) if is_yang_patch => {
                self.yang_patch(source, &path)
            }
            (_, Method::POST | Method::PUT) if is_yang_patch => Err(unsupported_media_type()),
            (Resource::Data { source, path }, _) => self.write(source, path),
            (Resource::Operation(path), _) => self.invoke(&path),
            (Resource::Stream(encoding), _) => self.stream(encoding),
            (Resource::Subscription(id), _) => self.fetch_subscription(id),
            (Resource::Document(document, path), _) => self.render(document, &path),
            (Resource::Fixed(part), _) => self.describe(part),
        }
    }

    /// The site, if one of its scripts has made the request.
    fn site(&self) -> Option<&Site> {
        self.server.site_of(&self.request.headers)
    }

    fn check_site_only_reads(&self, resource: &Resource) -> Result<(), Error> {
        let Some(site) = self.site() else { return Ok(()) };
        let only_reads = match resource {
            Resource::Operation(path) | Resource::Document(_, path) => {
                path.last().is_some_and(|step| site.may_invoke(&step.schema))
            }
            Resource::Data { .. } | Resource::Fixed(_) => self.request.method.is_safe(),
            Resource::Stream(_) | Resource::Subscription(_) => false,
        };
        if only_reads { Ok(()) } else { Err(Error::new(Tag::AccessDenied, "the status page can only read")) }
    }

    pub fn check_as(&self, operation: &str) -> Result<(), Error> {
        self.datastore.check_as(&self.client, "ietf-netconf", operation)
    }

    /// The one element or member that the body holds; `None` if there is no body.
    pub fn take_body(&mut self) -> Result<Option<Element>, Fault> {
        let body = std::mem::take(&mut self.body);
        let text =
            str::from_utf8(&body).map_err(|_| Error::new(Tag::MalformedMessage, "the body is not UTF-8"))?;
        let text = text.trim_start_matches('\u{feff}');
        if xml::is_blank(text) {
            return Ok(None);
        }
        let mut elements = match Encoding::of_body(&self.request.headers)? {
            Encoding::Xml => Element::parse_all(text)?,
            Encoding::Json => json::parse(&self.datastore.schema, text)?,
        };
        match elements.pop() {
            Some(only) if elements.is_empty() => Ok(Some(only)),
            _ => Err(Fault::invalid("the body must hold exactly one resource")),
        }
    }

    /// Sets a header of the reply, whose value is ours and so is printable.
    pub fn set(&mut self, name: &'static str, value: &str) {
        self.head.headers_mut().extend(
            HeaderValue::from_str(value)
                .ok()
                .map(|value| (hyper::header::HeaderName::from_static(name), value)),
        );
    }

    /// Chooses the encoding of the reply.
    pub fn negotiate(&mut self) -> Result<Encoding, Fault> {
        let encoding = Encoding::accepted(&self.request.headers)?;
        self.set("content-type", encoding.media_type());
        Ok(encoding)
    }

    /// Sends and empties `text` once it is long enough to be worth it.
    pub fn drain(&mut self, text: &mut String) -> Result<(), Error> {
        if text.len() < PART_BYTES { Ok(()) } else { self.send(std::mem::take(text)) }
    }

    /// Sends the next part of the reply. Fails if the client has gone.
    pub fn send(&mut self, text: String) -> Result<(), Error> {
        if matches!(self.progress, Progress::Unanswered(_)) {
            let (parts, body) = mpsc::channel(1);
            self.answer(Body::Parts(body), Progress::Streaming(parts));
        }
        let is_sent = match &self.progress {
            Progress::Streaming(parts) if !text.is_empty() => {
                let sending = self.datastore.budget.unless_stalled(parts.send(Some(text.into())));
                matches!(Handle::current().block_on(sending), Some(Ok(())))
            }
            progress => matches!(progress, Progress::Streaming(_)),
        };
        if is_sent { Ok(()) } else { Err(Error::new(Tag::OperationFailed, "the client has gone")) }
    }

    /// Sends the reply, or the rest of it.
    pub fn finish(&mut self, text: String) -> Result<(), Fault> {
        match &self.progress {
            Progress::Streaming(parts) => {
                _ = parts.blocking_send(Some(text.into())).and_then(|()| parts.blocking_send(None))
            }
            _ => {
                let memory = self.datastore.budget.reservation(Purpose::Request);
                self.answer(
                    Body::Whole(Some(Bytes::from_owner(Reserved::new(text, memory)))),
                    Progress::Over,
                );
            }
        }
        Ok(())
    }

    pub fn finish_empty(&mut self, status: StatusCode) -> Result<(), Fault> {
        *self.head.status_mut() = status;
        self.head.headers_mut().remove(CONTENT_TYPE);
        self.finish(String::new())
    }

    /// Ends when the client of a reply that has begun has gone.
    pub async fn abandoned(&self) {
        if let Progress::Streaming(parts) = &self.progress {
            parts.closed().await;
        }
    }

    fn answer(&mut self, body: Body, next: Progress) {
        if let Progress::Unanswered(answer) = std::mem::replace(&mut self.progress, next) {
            let _ = answer.send(uncached(std::mem::take(&mut self.head).map(|()| body)));
        }
    }
}

/// RFC 8040, Section 5.5.
pub(super) fn uncached(mut response: Response<Body>) -> Response<Body> {
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    response.headers_mut().insert("x-content-type-options", HeaderValue::from_static("nosniff"));
    response
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = &'static str;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        match self.get_mut() {
            Self::Whole(bytes) => Poll::Ready(bytes.take().map(|bytes| Ok(Frame::data(bytes)))),
            Self::Parts(parts) => parts.poll_recv(context).map(|part| {
                part.map(|part| part.map(Frame::data)).ok_or("the reply was cut short").transpose()
            }),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.as_ref().map_or(0, Bytes::len) as u64),
            Self::Parts(_) => SizeHint::new(),
        }
    }
}
