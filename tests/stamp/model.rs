//! Configuration to commit, and ways to read what comes of it.

use std::net::{SocketAddr, UdpSocket};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::common::{Agent, Client, Xml, free_port, wait_for, wait_for_state};

pub const STAMP: &str = "urn:ietf:params:xml:ns:yang:ietf-stamp";
pub const OURS: &str = "urn:ippmd:yang:ippmd-stamp";

/// Long enough for a loaded machine, and short enough to wait for.
pub const LOSS_THRESHOLD_MS: u32 = 1500;

/// A `test-session` of either role. Leaves are written `name=value`, and ours `+name=value`.
#[derive(Clone)]
pub struct Session {
    role: &'static str,
    pub id: u32,
    /// Where a sender sends from, or a reflector listens.
    pub address: SocketAddr,
    leaves: Vec<(String, String)>,
    xml: String,
}

impl Session {
    /// Five probes, two milliseconds apart.
    pub fn sender(id: u32, to: SocketAddr) -> Self {
        let (ip, port, own) = (to.ip(), to.port(), sender_port());
        Self::new("sender", id, (ip, own).into())
            .set(&format!("sender-ip={ip} sender-udp-port={own} reflector-ip={ip} reflector-udp-port={port}"))
            .set("number-of-packets=5 interval=2000")
    }

    /// Answers anyone, on a port of its own.
    pub fn reflector(id: u32) -> Self {
        let port = free_port();
        Self::new("reflector", id, ([127, 0, 0, 1], port).into()).set(&format!("reflector-udp-port={port}"))
    }

    fn new(role: &'static str, id: u32, address: SocketAddr) -> Self {
        Self { role, id, address, leaves: Vec::new(), xml: String::new() }
    }

    /// Fifty probes a second, in intervals of a second.
    pub fn continuous(self) -> Self {
        self.set("number-of-packets=forever interval=20000 measurement-interval=1")
    }

    /// Sets leaves, or leaves them out if they have no value.
    pub fn set(mut self, leaves: &str) -> Self {
        for (name, value) in leaves.split_whitespace().map(|leaf| leaf.split_once('=').unwrap()) {
            self.leaves.retain(|(other, _)| other != name);
            self.leaves.extend((!value.is_empty()).then(|| (name.to_owned(), value.to_owned())));
        }
        self
    }

    /// Adds one of our containers or list entries.
    pub fn with(mut self, name: &str, content: &str) -> Self {
        self.xml += &format!("<{name} xmlns='{OURS}'>{content}</{name}>");
        self
    }

    pub fn secured(mut self, chain: &str) -> Self {
        self.xml += &format!("<security><key-chain>{chain}</key-chain></security>");
        self
    }

    /// The edit that replaces the session by this one.
    pub fn xml(&self) -> String {
        in_role(self.role, &self.entry("nc:operation='replace'"))
    }

    pub fn deletion(&self) -> String {
        let key = format!("<session-id>{}</session-id>", self.id);
        in_role(self.role, &format!("<test-session nc:operation='delete'>{key}</test-session>"))
    }

    /// A file that has only this session.
    pub fn configuration(&self) -> String {
        in_role(self.role, &self.entry(""))
    }

    pub fn entry(&self, attributes: &str) -> String {
        let leaves: Vec<_> = self.leaves.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let leaves = elements(&format!("session-id={} {}", self.id, leaves.join(" ")));
        format!("<test-session {attributes}>{leaves}{}</test-session>", self.xml)
    }
}

/// The edit of a role's own leaves.
pub fn role(name: &str, leaves: &str) -> String {
    in_role(name, &elements(leaves))
}

fn in_role(name: &str, content: &str) -> String {
    format!("<stamp xmlns='{STAMP}'><stamp-session-{name}>{content}</stamp-session-{name}></stamp>")
}

pub fn elements(leaves: &str) -> String {
    let element = |leaf: &str| match leaf.split_once('=').unwrap() {
        (name, value) if name.starts_with('+') => format!("<{0} xmlns='{OURS}'>{value}</{0}>", &name[1..]),
        (name, value) => format!("<{name}>{value}</{name}>"),
    };
    leaves.split_whitespace().map(element).collect()
}

/// A port that the model lets a sender use, above those that the kernel hands out.
pub fn sender_port() -> u16 {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| rand::random_range(0..4500).into());
    let mut ports = std::iter::repeat_with(|| (61_000 + NEXT.fetch_add(1, Ordering::Relaxed) % 4500) as u16);
    ports.find(|&port| UdpSocket::bind(("0.0.0.0", port)).is_ok()).unwrap()
}

/// An agent, and a session with it that is subscribed to every notification.
pub struct Lab {
    pub client: Client,
    pub agent: Agent,
}

impl Lab {
    pub fn new() -> Self {
        Self::of(Agent::start())
    }

    pub fn of(agent: Agent) -> Self {
        let mut client = agent.connect();
        client.subscribe("");
        Self { client, agent }
    }

    /// Also starts a stateful reflector, and gives its address.
    pub fn reflecting() -> (Self, SocketAddr) {
        let (mut lab, reflector) = (Self::new(), Session::reflector(1));
        lab.client.edit(&(role("reflector", "reflector-mode-state=stateful") + &reflector.xml()));
        (lab, reflector.address)
    }

    pub fn restart(mut self) -> Self {
        self.agent.restart();
        Self::of(self.agent)
    }

    #[track_caller]
    pub fn commit(&mut self, session: &Session) {
        self.client.edit(&session.xml());
    }

    /// Commits a sender, and waits for its next result.
    #[track_caller]
    pub fn run(&mut self, session: &Session) -> Xml {
        self.commit(session);
        self.result(session.id)
    }

    /// The next result of a session. Other notifications are dropped.
    #[track_caller]
    pub fn result(&mut self, id: u32) -> Xml {
        loop {
            let result = self.client.event("stamp-result");
            if result.value::<u32>("session-id") == id {
                return result;
            }
        }
    }

    #[track_caller]
    pub fn sender(&mut self, id: u32) -> Xml {
        let entry = format!("<test-session-state><session-id>{id}</session-id></test-session-state>");
        self.state("stamp-session-sender-state", &entry).at("test-session-state").clone()
    }

    #[track_caller]
    pub fn reflector(&mut self) -> Xml {
        self.state("stamp-session-refl-state", "")
    }

    #[track_caller]
    pub fn state(&mut self, role: &str, filter: &str) -> Xml {
        let data =
            self.client.get(&format!("<stamp-state xmlns='{STAMP}'><{role}>{filter}</{role}></stamp-state>"));
        data.at(&format!("stamp-state/{role}")).clone()
    }

    /// The sender's state, once it has the leaves in `expected`.
    #[track_caller]
    pub fn await_sender(&mut self, id: u32, expected: &str) -> Xml {
        wait_for_state(expected, || self.sender(id), |state| actual(state, expected) == normal(expected))
    }

    #[track_caller]
    pub fn await_reflector(&mut self, expected: &str) -> Xml {
        wait_for_state(expected, || self.reflector(), |state| actual(state, expected) == normal(expected))
    }

    /// The entry of `/tests` with this id.
    #[track_caller]
    pub fn test(&mut self, id: &str) -> Xml {
        self.client.get(&format!("<tests><test><id>{id}</id></test></tests>")).at("tests/test").clone()
    }

    #[track_caller]
    pub fn await_test(&mut self, id: &str, expected: &str) -> Xml {
        wait_for_state(expected, || self.test(id), |test| actual(test, expected) == normal(expected))
    }

    /// Waits until a sender has had so many replies in its present interval.
    #[track_caller]
    pub fn await_replies(&mut self, id: u32, count: u32) {
        let replies = |state: Xml| state.find("current-stats/rcv-packets")?.text.parse::<u32>().ok();
        wait_for("replies", || replies(self.sender(id)).filter(|&replies| replies >= count));
    }
}

pub fn rpc(verb: &str, id: u32) -> String {
    format!("<stamp-sender-{verb} xmlns='{STAMP}'><session-id>{id}</session-id></stamp-sender-{verb}>")
}

/// Checks leaves that are written `path=value`. One with no value must be absent.
#[track_caller]
pub fn expect(node: &Xml, expected: &str) {
    assert_eq!(actual(node, expected), normal(expected), "in {node:?}");
}

fn actual(node: &Xml, expected: &str) -> Vec<String> {
    let paths = expected.split_whitespace().map(|leaf| leaf.rsplit_once('=').unwrap().0);
    let text = |leaf: &Xml| if leaf.text.is_empty() { "(present)".to_owned() } else { leaf.text.clone() };
    paths.map(|path| format!("{path}={}", node.find(path).map(text).unwrap_or_default())).collect()
}

fn normal(expected: &str) -> Vec<String> {
    expected.split_whitespace().map(str::to_owned).collect()
}
