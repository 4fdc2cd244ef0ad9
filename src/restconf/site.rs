//! A web site beside RESTCONF: its files, its login, and documents made of the output of operations.
//!
//! The files are the same for everyone and need no login. The site's scripts are RESTCONF clients, which mark
//! their requests with [`MARK`]. Such a request may log in by a [`Cookie`], and can only read.

use std::path::{Path, PathBuf};

use hyper::http::request::Parts;
use hyper::{HeaderMap, Method, Response, StatusCode};
use serde_json::json;
use tokio::sync::OnceCell;

use super::cookie::Cookie;
use super::exchange::{Body, uncached};
use super::fault::Fault;
use crate::auth::Account;
use crate::auth::session_key::SessionKey;
use crate::net::Full;
use crate::net::login::{Login, Password};
use crate::sys::clock;
use crate::yang::xml::Element;
use crate::yang::{Error, SchemaNode};

/// Another site's script cannot send this header here, since the agent grants nothing by CORS.
const MARK: &str = "ippmd-status-page";

const POLICY: &str = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'";

type User = (String, Account);

pub(crate) struct Content {
    pub assets: &'static [Asset],
    pub documents: &'static [Document],
    /// Those that the scripts may invoke, by module and name. None of them changes anything.
    pub operations: &'static [(&'static str, &'static str)],
}

pub(crate) struct Asset {
    pub path: &'static str,
    pub media_type: &'static str,
    pub text: &'static str,
}

/// A POST to `path` invokes `rpc`, and is answered with the HTML that `render` makes of the output.
pub(crate) struct Document {
    pub path: &'static str,
    pub rpc: &'static str,
    pub render: fn(&Element) -> Result<String, Error>,
}

pub(crate) struct Site {
    pub(super) content: &'static Content,
    key_path: PathBuf,
    /// An agent that no browser visits never makes it.
    key: OnceCell<SessionKey>,
}

impl Site {
    pub fn new(content: &'static Content, state_dir: &Path) -> Self {
        Self { content, key_path: SessionKey::path(state_dir), key: OnceCell::new() }
    }

    pub(super) fn is_marked(request: &HeaderMap) -> bool {
        request.contains_key(MARK)
    }

    pub(super) fn may_invoke(&self, operation: &SchemaNode) -> bool {
        self.content.operations.contains(&(operation.module.name.as_str(), &*operation.name))
    }

    /// Answers a request for a file or about the login. `None` for any other.
    pub(super) async fn answer(
        &self,
        request: &Parts,
        login: &Login,
    ) -> Option<Result<Response<Body>, Fault>> {
        let path = request.uri.path();
        if path == "/session" && Self::is_marked(&request.headers) {
            return Some(self.session(request, login).await);
        }
        let asset = self.content.assets.iter().find(|asset| asset.path == path)?;
        let allow = ("allow", "OPTIONS, GET, HEAD");
        Some(Ok(match request.method {
            Method::GET | Method::HEAD => {
                let headers = [("content-type", asset.media_type), ("content-security-policy", POLICY)];
                response(StatusCode::OK, &headers, asset.text)
            }
            Method::OPTIONS => response(StatusCode::OK, &[allow], ""),
            _ => response(StatusCode::METHOD_NOT_ALLOWED, &[allow], ""),
        }))
    }

    /// Who makes a marked request. An error is no reason to ask for the password again.
    pub(super) async fn user(&self, request: &HeaderMap, login: &Login) -> Result<Option<User>, Full> {
        match (&login.caller.user, self.cookie(request).await) {
            (None, Some(cookie)) => login.by_password(cookie.password).await,
            _ => Ok(login.by_certificate()),
        }
    }

    /// POST logs in with the password of `Authorization`, and DELETE logs out. Each method tells who is logged in.
    /// Nothing is refused with 401, at which the browser would ask for a password itself.
    async fn session(&self, request: &Parts, login: &Login) -> Result<Response<Body>, Fault> {
        let (headers, now) = (&request.headers, clock::wall());
        let offered = Password::basic(headers).filter(|_| request.method == Method::POST);
        let credentials = match offered {
            _ if login.caller.user.is_some() => None,
            Some(password) => Some((password, true)),
            None => self.cookie(headers).await.map(|it| (it.password.clone(), it.is_due_for_renewal(now))),
        };
        let (user, set_cookie) = match (&request.method, credentials) {
            (&Method::DELETE, _) => (login.by_certificate(), Some(Cookie::removal(headers))),
            (_, Some((password, needs_cookie))) => match login.by_password(password.clone()).await? {
                Some(user) if needs_cookie => {
                    let cookie = Cookie { password, issued: now };
                    (Some(user), self.key().await.map(|key| cookie.setting(headers, key)))
                }
                user => (user, None),
            },
            (_, None) => (login.by_certificate(), None),
        };
        let body = json!({
            "user": user.map(|(name, _)| name),
            "by-certificate": login.caller.user.is_some(),
            "time": clock::wall().to_string(),
        });
        let mut headers = vec![("content-type", "application/json")];
        headers.extend(set_cookie.as_deref().map(|value| ("set-cookie", value)));
        Ok(response(StatusCode::OK, &headers, body.to_string()))
    }

    async fn cookie(&self, request: &HeaderMap) -> Option<Cookie> {
        request.get(hyper::header::COOKIE)?;
        Cookie::read(request, self.key().await?, clock::wall())
    }

    /// `None` only while the agent stops.
    async fn key(&self) -> Option<&SessionKey> {
        let load = || {
            let path = self.key_path.clone();
            tokio::task::spawn_blocking(move || SessionKey::load(&path))
        };
        self.key.get_or_try_init(load).await.ok()
    }
}

fn response(status: StatusCode, headers: &[(&str, &str)], body: impl Into<bytes::Bytes>) -> Response<Body> {
    let head = headers
        .iter()
        .fold(Response::builder().status(status), |head, &(name, value)| head.header(name, value));
    uncached(head.body(Body::Whole(Some(body.into()))).expect("the headers are ours, and printable"))
}
