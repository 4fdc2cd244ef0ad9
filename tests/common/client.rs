//! A blocking NETCONF client. It is strict about the agent's framing, XML and message ids.

use std::collections::VecDeque;

use super::{Channel, Xml};

/// The NETCONF base namespace.
pub const NC: &str = "urn:ietf:params:xml:ns:netconf:base:1.0";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// NETCONF 1.0.
    EndOfMessage,
    /// NETCONF 1.1.
    Chunked,
}

impl Framing {
    pub fn frame(self, message: &str) -> String {
        match self {
            Self::EndOfMessage => format!("{message}]]>]]>"),
            Self::Chunked => format!("\n#{}\n{message}\n##\n", message.len()),
        }
    }

    /// A client's hello, unframed, that leads to this framing.
    pub fn hello(self) -> String {
        let version = if self == Self::Chunked { "1.1" } else { "1.0" };
        let capability = format!("<capability>urn:ietf:params:netconf:base:{version}</capability>");
        format!("<hello xmlns='{NC}'><capabilities>{capability}</capabilities></hello>")
    }
}

/// A NETCONF session. Dropping it cuts the connection, with no `<close-session>`.
pub struct Client {
    /// For raw bytes.
    pub channel: Channel,
    /// The agent's hello.
    pub hello: Xml,
    framing: Framing,
    input: VecDeque<u8>,
    last_id: u64,
    notifications: VecDeque<Xml>,
}

/// The first `<rpc-error>` of a reply. What it lacks is empty.
#[derive(Debug)]
pub struct RpcError {
    /// `<error-type>`.
    pub kind: String,
    pub tag: String,
    pub app_tag: String,
    pub path: String,
    pub message: String,
    /// The whole element, for `error-info/...`.
    pub xml: Xml,
}

impl Client {
    /// Exchanges hellos on a fresh channel.
    #[track_caller]
    pub fn greet(channel: Channel, framing: Framing) -> Self {
        let client = Self::silent(channel, framing);
        client.channel.send(Framing::EndOfMessage.frame(&framing.hello()));
        client
    }

    /// Reads the agent's hello but sends none. Later messages are sent and read in `framing`.
    #[track_caller]
    pub fn silent(channel: Channel, framing: Framing) -> Self {
        let mut client = Self {
            channel,
            hello: Xml::default(),
            framing: Framing::EndOfMessage,
            input: VecDeque::new(),
            last_id: 0,
            notifications: VecDeque::new(),
        };
        client.hello = Xml::parse(&client.receive().expect("the agent's hello"));
        client.framing = framing;
        client
    }

    pub fn session_id(&self) -> u32 {
        self.hello.value("session-id")
    }

    pub fn capabilities(&self) -> Vec<&str> {
        self.hello.texts("capabilities/capability")
    }

    /// Sends `body` in an `<rpc>`, and returns the text of the reply. The prefix `nc` is declared.
    #[track_caller]
    pub fn rpc(&mut self, body: &str) -> String {
        self.exchange(body).0
    }

    /// As [`Self::rpc`], parsed.
    #[track_caller]
    pub fn reply(&mut self, body: &str) -> Xml {
        self.exchange(body).1
    }

    /// Expects `<ok/>`.
    #[track_caller]
    pub fn ok(&mut self, body: &str) {
        let (text, reply) = self.exchange(body);
        assert!(reply.has("ok"), "expected <ok/> for {body:.2000}\nbut got {text:.2000}");
    }

    /// Expects `<data>`, and returns that element.
    #[track_caller]
    pub fn data(&mut self, body: &str) -> Xml {
        let (text, reply) = self.exchange(body);
        let data = reply.children.into_iter().find(|child| child.name == "data");
        let Some(data) = data else { panic!("expected <data> for {body:.2000}\nbut got {text:.2000}") };
        data
    }

    /// Expects an `<rpc-error>`.
    #[track_caller]
    pub fn error(&mut self, body: &str) -> RpcError {
        RpcError::of(&self.reply(body))
    }

    /// Merges `config`, the content of `<config>`, into running.
    #[track_caller]
    pub fn edit(&mut self, config: &str) {
        self.ok(&edit_config(config));
    }

    /// Expects [`Self::edit`] to be refused.
    #[track_caller]
    pub fn edit_error(&mut self, config: &str) -> RpcError {
        self.error(&edit_config(config))
    }

    /// The `<data>` of a `<get>` with a subtree filter, or with none if `filter` is empty.
    #[track_caller]
    pub fn get(&mut self, filter: &str) -> Xml {
        self.data(&format!("<get>{}</get>", subtree(filter)))
    }

    /// As [`Self::get`], for the configuration in running.
    #[track_caller]
    pub fn get_config(&mut self, filter: &str) -> Xml {
        self.data(&format!("<get-config><source><running/></source>{}</get-config>", subtree(filter)))
    }

    /// `<create-subscription>` with a subtree filter, or with none if `filter` is empty.
    #[track_caller]
    pub fn subscribe(&mut self, filter: &str) {
        let namespace = "urn:ietf:params:xml:ns:netconf:notification:1.0";
        self.ok(&format!(
            "<create-subscription xmlns='{namespace}'>{}</create-subscription>",
            subtree(filter)
        ));
    }

    /// The next `<notification>`, counting those that came while a reply was awaited.
    #[track_caller]
    pub fn notification(&mut self) -> Xml {
        if let Some(queued) = self.notifications.pop_front() {
            return queued;
        }
        let message = Xml::parse(&self.receive().expect("a notification, not the end of the session"));
        assert_eq!(message.name, "notification", "{message:?}");
        message
    }

    /// The event in the next notification whose event is called `name`. Others are dropped.
    #[track_caller]
    pub fn event(&mut self, name: &str) -> Xml {
        let start = std::time::Instant::now();
        loop {
            if let Some(event) = self.notification().children.into_iter().find(|child| child.name == name) {
                return event;
            }
            assert!(start.elapsed() < super::PATIENCE, "still waiting for {name}");
        }
    }

    /// Takes the notifications that came while replies were awaited, without waiting for more.
    pub fn queued_notifications(&mut self) -> Vec<Xml> {
        self.notifications.drain(..).collect()
    }

    /// Sends `<close-session>`, and waits for the channel to close.
    #[track_caller]
    pub fn close(mut self) {
        self.ok("<close-session/>");
        self.channel.receive_to_end();
    }

    /// Sends `body` in an `<rpc>` without waiting, and returns its message id.
    #[track_caller]
    pub fn send_rpc(&mut self, body: &str) -> String {
        self.last_id += 1;
        self.send(&format!("<rpc xmlns='{NC}' xmlns:nc='{NC}' message-id='{}'>{body}</rpc>", self.last_id));
        self.last_id.to_string()
    }

    /// Frames and sends any text.
    #[track_caller]
    pub fn send(&self, message: &str) {
        self.channel.send(self.framing.frame(message));
    }

    /// The next message of any kind, or `None` if the agent has closed the channel.
    #[track_caller]
    pub fn receive(&mut self) -> Option<String> {
        let message = match self.framing {
            Framing::EndOfMessage => self.read_until(b"]]>]]>")?,
            Framing::Chunked => self.read_chunks()?,
        };
        Some(String::from_utf8(message).expect("UTF-8"))
    }

    #[track_caller]
    fn exchange(&mut self, body: &str) -> (String, Xml) {
        let id = self.send_rpc(body);
        loop {
            let Some(text) = self.receive() else {
                panic!("the session ended instead of answering {body:.2000}")
            };
            let message = Xml::parse(&text);
            if message.name == "notification" {
                self.notifications.push_back(message);
                continue;
            }
            assert_eq!(
                (message.namespace.as_str(), message.name.as_str()),
                (NC, "rpc-reply"),
                "{text:.2000}"
            );
            // A request that is not well-formed has no id to be answered with.
            let anonymous_error = message.attribute("message-id").is_none() && message.has("rpc-error");
            assert!(anonymous_error || message.attribute("message-id") == Some(&id), "{text:.2000}");
            return (text, message);
        }
    }

    #[track_caller]
    fn read_chunks(&mut self) -> Option<Vec<u8>> {
        let mut message = Vec::new();
        loop {
            assert_eq!(self.read_until(b"\n#")?, b"", "bytes before a chunk header");
            let size = String::from_utf8(self.read_until(b"\n")?).unwrap();
            if size == "#" {
                return Some(message);
            }
            assert!(size.starts_with(|c| matches!(c, '1'..='9')), "chunk size {size:?}");
            let size = size.parse().unwrap();
            while self.input.len() < size {
                self.input.extend(self.channel.receive()?);
            }
            message.extend(self.input.drain(..size));
        }
    }

    #[track_caller]
    fn read_until(&mut self, end: &[u8]) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        while !bytes.ends_with(end) {
            match self.input.pop_front() {
                Some(byte) => bytes.push(byte),
                None => self.input.extend(self.channel.receive()?),
            }
        }
        bytes.truncate(bytes.len() - end.len());
        Some(bytes)
    }
}

impl RpcError {
    #[track_caller]
    pub fn of(reply: &Xml) -> Self {
        let xml = reply.at("rpc-error").clone();
        let text = |name| xml.find(name).map(|node| node.text.trim().to_owned()).unwrap_or_default();
        Self {
            kind: text("error-type"),
            tag: text("error-tag"),
            app_tag: text("error-app-tag"),
            path: text("error-path"),
            message: text("error-message"),
            xml,
        }
    }
}

fn edit_config(config: &str) -> String {
    format!("<edit-config><target><running/></target><config>{config}</config></edit-config>")
}

fn subtree(filter: &str) -> String {
    if filter.is_empty() { String::new() } else { format!("<filter type='subtree'>{filter}</filter>") }
}
