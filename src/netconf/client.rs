//! A small NETCONF 1.1 client, for our own commands.
//!
//! Over SSH it trusts one host key. It has one request under way at a time, and keeps the notifications that
//! arrive meanwhile. It has no timers: the caller decides how long to wait.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::BytesMut;
use russh::Preferred;
use russh::client::{Config, Handle, Handler};
use russh::keys::{PrivateKey, PrivateKeyWithHashAlg, PublicKey, PublicKeyOrCertificate};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::framing::{self, Decoder, Framing};
use super::local::REFUSAL;
use super::transport::Stream;
use crate::net;
use crate::sys::scope::Instance;
use crate::yang::xml::{Element, NETCONF};

/// From a peer, whose messages the agent holds in its own memory.
const MAX_MESSAGE_BYTES: usize = 32 << 20;

/// For a command that its user runs. The list of a large agent's tests, with their labels, is one message.
const MAX_COMMAND_MESSAGE_BYTES: usize = 256 << 20;

const BASE_1_1: &str = "urn:ietf:params:netconf:base:1.1";
const STARTUP: &str = "urn:ietf:params:netconf:capability:startup:1.0";

type Parse = fn(&str) -> Result<Element, crate::yang::Error>;

/// A NETCONF session.
pub(crate) struct Client {
    stream: Box<dyn Stream>,
    _connection: Option<Handle<Pinned>>,
    decoder: Decoder,
    parse: Parse,
    input: BytesMut,
    last_id: u64,
    /// Whether the server has a startup datastore.
    pub has_startup: bool,
    notifications: VecDeque<Element>,
}

impl Client {
    /// Logs in to the server that holds `host_key`, and exchanges hellos.
    pub(crate) async fn connect(
        address: SocketAddr,
        instance: &Instance,
        host_key: PublicKey,
        user: &str,
        key: Arc<PrivateKey>,
    ) -> Result<Self, Error> {
        let preferred = Preferred { key: vec![host_key.algorithm()].into(), ..Preferred::DEFAULT };
        let config = Arc::new(Config { preferred, ..Config::default() });
        let (stream, _) = net::connect(address, instance).await?;
        stream.set_nodelay(true)?;
        let mut connection = russh::client::connect_stream(config, stream, Pinned(host_key)).await?;
        if !connection.authenticate_publickey(user, PrivateKeyWithHashAlg::new(key, None)).await?.success() {
            return Err(Error::Login);
        }
        let channel = connection.channel_open_session().await?;
        channel.request_subsystem(false, "netconf").await?;
        Ok(Self {
            _connection: Some(connection),
            ..Self::start(channel.into_stream(), MAX_MESSAGE_BYTES, Element::parse).await?
        })
    }

    /// Exchanges hellos on a stream that leads to a server which a command's user has chosen.
    pub(crate) async fn over(stream: impl Stream + 'static) -> Result<Self, Error> {
        Self::start(stream, MAX_COMMAND_MESSAGE_BYTES, Element::parse_own).await
    }

    async fn start(stream: impl Stream + 'static, max_bytes: usize, parse: Parse) -> Result<Self, Error> {
        let mut client = Self {
            stream: Box::new(stream),
            _connection: None,
            decoder: Decoder::new(max_bytes),
            parse,
            input: BytesMut::new(),
            last_id: 0,
            has_startup: false,
            notifications: VecDeque::new(),
        };
        client.exchange_hellos().await?;
        Ok(client)
    }

    /// Sends `operation` in an `<rpc>`, and returns the `<rpc-reply>` unless that is an error.
    pub(crate) async fn call(&mut self, operation: &str) -> Result<Element, Error> {
        let reply = self.exchange(operation).await?;
        let Some(error) = reply.child("rpc-error") else { return Ok(reply) };
        let text = |name| error.child(name).map(|it| it.text.to_string());
        let tag = text("error-tag").unwrap_or_default();
        Err(Error::Refused { reason: text("error-message").unwrap_or_else(|| tag.clone()), tag })
    }

    /// The same, but a reply with errors is returned too.
    pub(crate) async fn exchange(&mut self, operation: &str) -> Result<Element, Error> {
        self.last_id += 1;
        let request = format!("<rpc xmlns='{NETCONF}' message-id='{}'>{operation}</rpc>", self.last_id);
        self.send(Framing::Chunked, &request).await?;
        loop {
            let message = self.receive().await?;
            if message.name != "notification" {
                return Ok(message);
            }
            self.notifications.push_back(message);
        }
    }

    /// The next `<notification>`.
    pub(crate) async fn notification(&mut self) -> Result<Element, Error> {
        match self.notifications.pop_front() {
            Some(kept) => Ok(kept),
            None => self.receive().await,
        }
    }

    pub(crate) async fn close(mut self) -> Result<(), Error> {
        self.call("<close-session/>").await.map(drop)
    }

    async fn exchange_hellos(&mut self) -> Result<(), Error> {
        let capabilities = format!("<capabilities><capability>{BASE_1_1}</capability></capabilities>");
        let hello = self.receive().await?;
        self.send(Framing::EndOfMessage, &format!("<hello xmlns='{NETCONF}'>{capabilities}</hello>")).await?;
        let offered = hello.child("capabilities").map_or(&[][..], |all| &all.children);
        let offers = |name| offered.iter().any(|capability| capability.text.trim() == name);
        self.has_startup = offers(STARTUP);
        if !offers(BASE_1_1) {
            return Err(Error::Message("its hello does not offer NETCONF 1.1".to_owned()));
        }
        self.decoder.set_framing(Framing::Chunked);
        Ok(())
    }

    async fn send(&mut self, framing: Framing, message: &str) -> Result<(), Error> {
        let mut framed = Vec::new();
        framing.write_part(message.as_bytes(), &mut framed);
        framing.write_end(&mut framed);
        self.stream.write_all(&framed).await?;
        Ok(self.stream.flush().await?)
    }

    async fn receive(&mut self) -> Result<Element, Error> {
        loop {
            if let Some(message) = self.decoder.decode(&mut self.input)? {
                let text = String::from_utf8(message).map_err(|error| Error::Message(error.to_string()))?;
                if text.starts_with(REFUSAL) {
                    return Err(Error::Refused { tag: String::new(), reason: text });
                }
                return (self.parse)(&text).map_err(|error| Error::Message(error.to_string()));
            }
            if self.stream.read_buf(&mut self.input).await? == 0 {
                return Err(Error::Closed);
            }
        }
    }
}

/// Why a request has no answer.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("SSH failed: {0}")]
    Ssh(#[from] russh::Error),
    #[error("the server did not accept the key")]
    Login,
    #[error("the server ended the session")]
    Closed,
    #[error("the connection failed: {0}")]
    Io(#[from] io::Error),
    #[error("the server's framing is wrong: {0}")]
    Framing(#[from] framing::Error),
    #[error("the server's message is unusable: {0}")]
    Message(String),
    #[error("the server refused: {reason}")]
    Refused { tag: String, reason: String },
}

/// Accepts one host key.
struct Pinned(PublicKey);

impl Handler for Pinned {
    type Error = russh::Error;

    async fn check_server_key(&mut self, shown: &PublicKeyOrCertificate) -> Result<bool, russh::Error> {
        Ok(
            matches!(shown, PublicKeyOrCertificate::PublicKey { key, .. } if key.key_data() == self.0.key_data()),
        )
    }
}
