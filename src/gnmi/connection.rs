//! gRPC on one connection: who is calling (Section 3.1), what they call, and whether there is room for it.

use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{RecvStream, SendStream};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::http::request::Parts;
use hyper::{HeaderMap, Method, Request, Response, StatusCode};
use tokio::sync::{Semaphore, oneshot};
use tokio_util::task::TaskTracker;
use tracing::debug;

use super::call::Call;
use super::status::{Code, Status};
use super::{Gnmi, MAX_CALLS};
use crate::auth::Account;
use crate::budget::Purpose;
use crate::datastore::{Client, Transport};
use crate::net::login::{Login, Password};
use crate::net::tls::{Caller, Profile, Protocol, Stream};
use crate::threads::{self, Thread};

const MAX_CALLS_PER_CONNECTION: usize = 64;
/// A client holds back calls beyond this without a word, so it is above the limit that has a message.
const MAX_STREAMS: u32 = 100;
const MAX_METADATA_BYTES: u32 = 16 << 10;
/// What a connection may have sent that no call has read.
const WINDOW_BYTES: u32 = 256 << 10;
/// What a call may have written that its client has not taken.
const SEND_BUFFER_BYTES: usize = 64 << 10;
/// A call's thread and buffers.
const CALL_BYTES: usize = 160 << 10;

type Handler = fn(&mut Call) -> Result<(), Status>;

struct Connection {
    server: Arc<Gnmi>,
    login: Login,
    calls: Arc<Semaphore>,
}

impl Protocol for Gnmi {
    fn profile(&self) -> Profile {
        Profile { call_home_port: 9339, needs_certificate: false, alpn: Some(b"h2"), max_record: None }
    }

    fn serve(self: Arc<Self>, stream: Stream, caller: Caller) -> Pin<Box<dyn Future<Output = ()> + Send>> {
        Box::pin(async move {
            let connection = Arc::new(Connection {
                login: Login::new("gNMI", self.users.clone(), caller),
                server: self,
                calls: Arc::new(Semaphore::new(MAX_CALLS_PER_CONNECTION)),
            });
            let caller = &connection.login.caller;
            let tasks = TaskTracker::new();
            let accepting = connection.accept_calls(stream, &tasks);
            if let Some(Err(cause)) = caller.stopping.run_until_cancelled(accepting).await {
                debug!(address = %caller.address, "gNMI connection closed: {cause}");
            }
            // Each call finds that its stream has gone with the connection.
            tasks.close();
            tasks.wait().await;
        })
    }
}

impl Connection {
    async fn accept_calls(self: &Arc<Self>, stream: Stream, tasks: &TaskTracker) -> Result<(), h2::Error> {
        let mut http = h2::server::Builder::new()
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(MAX_METADATA_BYTES)
            .initial_connection_window_size(WINDOW_BYTES)
            .max_send_buffer_size(SEND_BUFFER_BYTES)
            .handshake(stream)
            .await?;
        while let Some((request, mut respond)) = http.accept().await.transpose()? {
            let Some(mut output) = begin_response(&request, &mut respond) else { continue };
            let Ok(permit) = self.calls.clone().try_acquire_owned() else {
                let message = format!("a connection may have {MAX_CALLS_PER_CONNECTION} RPCs at once");
                _ = output.send_trailers(Status::exhausted(message).trailers());
                continue;
            };
            let connection = self.clone();
            tasks.spawn(async move {
                let _permit = permit;
                let (head, input) = request.into_parts();
                connection.answer(head, input, output).await;
            });
        }
        Ok(())
    }

    async fn answer(&self, head: Parts, input: RecvStream, mut output: SendStream<Bytes>) {
        let admission = async {
            let user = self.authenticate(&head.headers).await?;
            let handler = handler(head.uri.path())?;
            let permit = self.server.calls.try_acquire();
            let permit = permit
                .map_err(|_| Status::exhausted(format!("the agent serves {MAX_CALLS} RPCs at once")))?;
            Ok((user, handler, permit, self.server.datastore.budget.reserve(Purpose::Session, CALL_BYTES)?))
        };
        let admitted: Result<_, Status> = tokio::select! {
            admitted = admission => admitted,
            // So that passwords are not checked for calls that nobody waits for.
            _ = std::future::poll_fn(|context| output.poll_reset(context)) => return,
        };
        let ((user, account), handler, _permit, _memory) = match admitted {
            Ok(admitted) => admitted,
            Err(status) => return drop(output.send_trailers(status.trailers())),
        };
        drop(head);
        let address = Some(self.login.caller.address.ip());
        let client = Client::new(user, account, Transport::Gnmi, address);
        let call = Call::new(self.server.clone(), client, input, output);
        let (running, ended) = oneshot::channel::<()>();
        let spawned = threads::spawn_request("gnmi", move || {
            let _running = running;
            call.run(handler);
        });
        match spawned.map(Thread::from) {
            Ok(_joined) => drop(ended.await),
            Err(cause) => tracing::warn!("a gNMI call is dropped: cannot start its thread: {cause}"),
        }
    }

    /// A password counts before a certificate. Clients send the metadata empty when they have none.
    async fn authenticate(&self, metadata: &HeaderMap) -> Result<(String, Account), Status> {
        let given = |name| metadata.get(name).map(HeaderValue::as_bytes).filter(|value| !value.is_empty());
        let refusal = |message| Status::new(Code::Unauthenticated, message);
        let password = match given("password") {
            Some(password) => Some(Password::new(given("username").unwrap_or_default(), password)),
            None => Password::basic(metadata).map(Some),
        };
        match (password, self.login.by_certificate()) {
            (Some(password), _) => {
                let user = async { self.login.by_password(password?).await.ok()? };
                user.await.ok_or_else(|| refusal("the user name or the password is wrong"))
            }
            (None, Some(user)) if given("username").is_none_or(|name| name == user.0.as_bytes()) => Ok(user),
            (None, Some(_)) => {
                Err(refusal("`username` is not the certificate's user, and has no `password`"))
            }
            (None, None) => Err(refusal(
                "log in with a user's client certificate, or the metadata `username` and `password`",
            )),
        }
    }
}

/// Sends the headers of a response. `None` if the request is not gRPC, or has been taken back.
fn begin_response(
    request: &Request<RecvStream>,
    respond: &mut SendResponse<Bytes>,
) -> Option<SendStream<Bytes>> {
    let media_type = request.headers().get(CONTENT_TYPE).map(HeaderValue::as_bytes);
    let mut response = Response::new(());
    if request.method() != Method::POST {
        *response.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
    } else if !matches!(media_type, Some(b"application/grpc" | b"application/grpc+proto")) {
        *response.status_mut() = StatusCode::UNSUPPORTED_MEDIA_TYPE;
    } else {
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        response.headers_mut().insert("grpc-accept-encoding", HeaderValue::from_static("identity"));
        return respond.send_response(response, false).ok();
    }
    _ = respond.send_response(response, true);
    None
}

fn handler(path: &str) -> Result<Handler, Status> {
    Ok(match path {
        "/gnmi.gNMI/Capabilities" => |call| call.unary(super::capabilities::answer),
        "/gnmi.gNMI/Get" => |call| call.unary(super::get::answer),
        "/gnmi.gNMI/Set" => |call| call.unary(super::set::answer),
        "/gnmi.gNMI/Subscribe" => super::subscribe::serve,
        "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo"
        | "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo" => super::reflection::serve,
        _ => return Err(Status::unimplemented("the agent has no such method; its service is gnmi.gNMI")),
    })
}
