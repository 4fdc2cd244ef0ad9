//! HTTP on one connection, and who is making its requests (RFC 8040, Section 2.5).

use std::pin::Pin;
use std::sync::Arc;

use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderValue, WWW_AUTHENTICATE};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{HeaderMap, Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tracing::debug;

use super::Restconf;
use super::encoding::Encoding;
use super::exchange::{Body, Exchange};
use super::fault::Fault;
use crate::auth::Account;
use crate::datastore::{Client, Transport};
use crate::net::login::{Login, Password};
use crate::net::tls::{Caller, Profile, Protocol, Stream};
use crate::yang::Tag;

/// The request line and the headers.
const MAX_HEAD_BYTES: usize = 64 << 10;

struct Connection {
    server: Arc<Restconf>,
    login: Login,
}

impl Protocol for Restconf {
    fn profile(&self) -> Profile {
        Profile { call_home_port: 4336, needs_certificate: false, alpn: Some(b"http/1.1"), max_record: None }
    }

    fn serve(self: Arc<Self>, stream: Stream, caller: Caller) -> Pin<Box<dyn Future<Output = ()> + Send>> {
        Box::pin(async move {
            let login = Login::new("RESTCONF", self.users.clone(), caller);
            let connection = Connection { server: self, login };
            let service = service_fn(|request| connection.answer(request));
            let http = http1::Builder::new()
                .max_buf_size(MAX_HEAD_BYTES)
                .header_read_timeout(None)
                .serve_connection(TokioIo::new(stream), service);
            if let Some(Err(cause)) = connection.login.caller.stopping.run_until_cancelled(http).await {
                debug!(address = %connection.login.caller.address, "RESTCONF connection closed: {cause}");
            }
        })
    }
}

impl Connection {
    async fn answer(&self, request: Request<Incoming>) -> Result<Response<Body>, &'static str> {
        let (head, body) = request.into_parts();
        if head.uri.path() == "/.well-known/host-meta" {
            return Ok(super::discovery::host_meta(&head.method));
        }
        if let Some(site) = &self.server.site
            && let Some(answer) = site.answer(&head, &self.login).await
        {
            return Ok(answer.unwrap_or_else(|fault| self.refusal(fault, &head.headers)));
        }
        let is_navigation = head.headers.get("sec-fetch-mode").is_some_and(|mode| mode == "navigate");
        let mut response = match self.authenticate(&head.method, &head.headers).await {
            Ok((user, account)) => {
                let client =
                    Client::new(user, account, Transport::Restconf, Some(self.login.caller.address.ip()));
                Exchange::run(self.server.clone(), client, head, body)
                    .await
                    .ok_or("the request was abandoned")?
            }
            Err(fault) => self.refusal(fault, &head.headers),
        };
        // A browser shows neither an error of a media type that it does not know, nor its prompt for a password.
        if is_navigation && !response.status().is_success() {
            response
                .headers_mut()
                .insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
        }
        Ok(response)
    }

    fn refusal(&self, fault: Fault, request: &HeaderMap) -> Response<Body> {
        let mut response = fault.into_response(&self.server.datastore.schema, Encoding::for_errors(request));
        if response.status() == StatusCode::UNAUTHORIZED {
            // The site has its own form, in front of which the browser would put its prompt for Basic.
            let challenge = match self.server.site_of(request) {
                Some(_) => "Cookie realm=\"ippmd\"",
                None => "Basic realm=\"ippmd\", charset=\"UTF-8\"",
            };
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static(challenge));
        }
        response
    }

    async fn authenticate(&self, method: &Method, headers: &HeaderMap) -> Result<(String, Account), Fault> {
        // A browser would add the user's certificate or password to a request that another site makes it send.
        if !method.is_safe()
            && headers.get("sec-fetch-site").is_some_and(|site| site == "cross-site" || site == "same-site")
        {
            return Err(Fault::new(
                StatusCode::FORBIDDEN,
                Tag::AccessDenied,
                "changes made by other web sites are refused",
            ));
        }
        let user = match (self.server.site_of(headers), &self.login.caller.user, Password::basic(headers)) {
            (Some(site), ..) => site.user(headers, &self.login).await?,
            (None, None, Some(password)) => self.login.by_password(password).await.unwrap_or(None),
            _ => self.login.by_certificate(),
        };
        user.ok_or_else(|| {
            Fault::new(
                StatusCode::UNAUTHORIZED,
                Tag::AccessDenied,
                "log in with a client certificate, or a user name and password",
            )
        })
    }
}
