//! HTTPS requests to a collector.

use std::error::Error;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, HOST, HeaderValue, USER_AGENT};
use hyper::{Request, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio_rustls::TlsConnector;
use zeroize::Zeroizing;

use super::report::{Encoding, HOST_META, OPERATION, USUAL_ROOT};
use super::settings::ChannelSettings;
use crate::auth::tls::{self, Identity};
use crate::net;
use crate::sys::scope::Instance;
use crate::yang::file::read_text;
use crate::yang::xml::Element;

/// As much of an answer as is read.
const MAX_ANSWER: usize = 64 << 10;

pub(super) struct Channel {
    /// The host and any port, as the URL has them.
    pub authority: String,
    host: String,
    port: u16,
    instance: Instance,
    /// The RESTCONF root, unless the URL leaves it to be found.
    root: Option<String>,
    connector: TlsConnector,
    authorization: Option<HeaderValue>,
}

pub(super) struct Answer {
    pub status: StatusCode,
    body: String,
}

impl Channel {
    /// Reads the files that the settings name, so it blocks.
    pub fn open(settings: &ChannelSettings) -> Result<Self, String> {
        // The URL is not quoted: it might hold a password.
        let url: Uri = settings.url.parse().map_err(|cause| format!("the URL is not valid: {cause}"))?;
        let authority = url
            .authority()
            .filter(|_| url.scheme_str() == Some("https"))
            .ok_or("the URL must start with https://")?;
        if authority.as_str().contains('@') || url.query().is_some() {
            return Err("the URL can have neither a user nor a query".into());
        }
        let port = if authority.as_str() == authority.host() { Some(443) } else { authority.port_u16() };
        let path = url.path().trim_end_matches('/');
        let identity = match (&settings.certificate, &settings.key) {
            (Some(certificate), key) => {
                Some(Identity { certificate, key: key.as_ref().unwrap_or(certificate) })
            }
            (None, Some(_)) => return Err("a key needs its certificate".into()),
            (None, None) => None,
        };
        Ok(Self {
            authority: authority.to_string(),
            host: authority.host().trim_matches(['[', ']']).to_owned(),
            port: port.ok_or("the URL's port is not valid")?,
            instance: settings.network_instance.clone().unwrap_or_default(),
            root: (!path.is_empty()).then(|| path.strip_suffix(OPERATION).unwrap_or(path).to_owned()),
            authorization: settings.authorization_file.as_deref().map(read_authorization).transpose()?,
            connector: Arc::new(
                tls::client(settings.ca.as_deref(), identity).map_err(|error| error.to_string())?,
            )
            .into(),
        })
    }

    /// Invokes the report operation. A redirection is not followed.
    pub async fn post(&mut self, encoding: Encoding, report: Bytes) -> Result<Answer, String> {
        loop {
            let path = format!("{}{OPERATION}", self.root.as_deref().unwrap_or(USUAL_ROOT));
            let request = Request::post(path)
                .header(CONTENT_TYPE, encoding.media_type())
                .header(ACCEPT, encoding.media_type());
            let answer = self.send(request, report.clone()).await?;
            if answer.status != StatusCode::NOT_FOUND || self.root.is_some() {
                return Ok(answer);
            }
            self.root = self.discover().await;
            if self.root.is_none() {
                return Ok(answer);
            }
        }
    }

    /// The root that the server names, if that is on the same server.
    async fn discover(&self) -> Option<String> {
        let request = Request::get(HOST_META).header(ACCEPT, "application/xrd+xml");
        let links = Element::parse(&self.send(request, Bytes::new()).await.ok()?.body).ok()?.children;
        let href =
            links.iter().find(|link| link.attribute("", "rel") == Some("restconf"))?.attribute("", "href")?;
        let path = href.strip_prefix(&format!("https://{}", self.authority)).unwrap_or(href);
        path.starts_with('/').then(|| path.trim_end_matches('/').to_owned())
    }

    async fn send(&self, mut request: hyper::http::request::Builder, body: Bytes) -> Result<Answer, String> {
        if let Some(authorization) = &self.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        let request =
            request.header(HOST, &self.authority).header(USER_AGENT, super::VERSION.replace(' ', "/"));
        let request = request.body(Full::new(body)).map_err(|error| error.to_string())?;
        let name = ServerName::try_from(self.host.clone()).map_err(|error| error.to_string())?;
        let connected = net::connect((self.host.as_str(), self.port), &self.instance).await;
        let (stream, _) = connected.map_err(|error| error.to_string())?;
        _ = stream.set_nodelay(true);
        let stream = self.connector.connect(name, stream).await.map_err(|error| tls::explain(&error))?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(describe)?;
        let exchange = async move {
            let (head, body) = sender.send_request(request).await.map_err(describe)?.into_parts();
            // The status is the verdict, whatever becomes of the rest.
            let body = Limited::new(body, MAX_ANSWER)
                .collect()
                .await
                .map(|body| body.to_bytes())
                .unwrap_or_default();
            Ok(Answer { status: head.status, body: String::from_utf8_lossy(&body).into_owned() })
        };
        tokio::select! {
            answer = exchange => answer,
            never = async { _ = connection.await; std::future::pending().await } => never,
        }
    }
}

impl Answer {
    /// The `error-message` of a RESTCONF error (RFC 8040, Section 7.1).
    pub fn error_message(&self) -> Option<String> {
        if let Ok(json) = serde_json::from_str::<serde_json::Value>(&self.body) {
            return Some(json.pointer("/ietf-restconf:errors/error/0/error-message")?.as_str()?.to_owned());
        }
        Some(Element::parse(&self.body).ok()?.child("error")?.child("error-message")?.text.to_string())
    }
}

/// Reads the value of an `Authorization` header.
pub(crate) fn read_authorization(file: &Path) -> Result<HeaderValue, String> {
    let text = Zeroizing::new(read_text(file).map_err(|error| error.to_string())?);
    let wrong = || format!("{} must hold one line, such as \"Bearer\", a space and a token", file.display());
    let value = Some(text.trim()).filter(|text| text.contains(' ')).and_then(|text| text.parse().ok());
    let mut value: HeaderValue = value.ok_or_else(wrong)?;
    value.set_sensitive(true);
    Ok(value)
}

fn describe(error: hyper::Error) -> String {
    error.source().map_or_else(|| error.to_string(), ToString::to_string)
}
