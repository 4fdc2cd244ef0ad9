//! Configuration to commit, and ways to read what comes of it. Leaves are written as for STAMP.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use crate::common::{Agent, Client, NC, Xml, free_port, wait_for_state, wait_until};
use crate::stamp;

pub const TWAMP: &str = "urn:ietf:params:xml:ns:yang:ietf-twamp";
pub const OURS: &str = "urn:ippmd:yang:ippmd-twamp";

/// The secret is "two ways".
pub const KEY: &str = "<key-chain><key-id>alice</key-id><secret-key>dHdvIHdheXM=</secret-key></key-chain>";
pub const EVERY_MODE: &str = "<modes>unauthenticated authenticated encrypted unauth-test-encrypt-control \
                              individual-session-control reflect-octets symmetrical-size</modes>";

/// A run that outlasts any test.
pub const ENDLESS: &str = "number-of-packets=1000000 periodic-interval=0.01";
pub const SHORT: &str = "number-of-packets=5 periodic-interval=0.002";

/// Leaves are written `name=value`, and ours `+name=value`.
pub fn elements(leaves: &str) -> String {
    stamp::elements(leaves).replace(stamp::OURS, OURS)
}

pub fn role(name: &str, content: &str) -> String {
    format!("<twamp xmlns='{TWAMP}'><{name}>{content}</{name}></twamp>")
}

pub fn preference(mode: &str) -> String {
    role(
        "client",
        &format!("<mode-preference-chain><priority>1</priority><mode>{mode}</mode></mode-preference-chain>"),
    )
}

pub fn connection(name: &str, content: &str) -> String {
    role("client", &format!("<ctrl-connection><name>{name}</name>{content}</ctrl-connection>"))
}

pub fn sender(name: &str, content: &str) -> String {
    role("session-sender", &format!("<test-session><name>{name}</name>{content}</test-session>"))
}

/// A request on the connection `link` to `server`, and its sender session.
pub fn test_on(link: &str, server: SocketAddr, name: &str, request: &str, stream: &str) -> String {
    let (ip, port) = (server.ip(), server.port());
    let reflector =
        if request.contains("reflector-ip") { String::new() } else { format!("reflector-ip={ip}") };
    let request = elements(&format!("name={name} {reflector} {request}"));
    let ends = elements(&format!("server-ip={ip} server-tcp-port={port}"));
    let client = connection(link, &format!("{ends}<test-session-request>{request}</test-session-request>"));
    client + &sender(name, &elements(stream))
}

pub fn test(server: SocketAddr, name: &str, request: &str, stream: &str) -> String {
    test_on("c", server, name, request, stream)
}

pub fn action(verb: &str, name: &str) -> String {
    let target = sender(name, &format!("<control xmlns='{OURS}'><{verb}/></control>"));
    format!("<action xmlns='urn:ietf:params:xml:ns:yang:1'>{target}</action>")
}

/// Joins the parts of `config` that name the same container or entry, since an edit may give each only once.
pub fn merged(config: &str) -> String {
    write(&Xml::parse(&format!("<config xmlns:nc='{NC}'>{config}</config>")).children)
}

fn write(nodes: &[Xml]) -> String {
    let key = |node: &Xml| ["name", "key-id", "session-id"].iter().find_map(|leaf| node.find(leaf)).cloned();
    let mut joined: Vec<Xml> = Vec::new();
    for node in nodes {
        let is_same =
            |other: &Xml| other.name == node.name && key(other) == key(node) && node.text.is_empty();
        match joined.iter().position(is_same) {
            Some(at) => joined[at].children.extend(node.children.iter().cloned()),
            None if joined.contains(node) => {}
            None => joined.push(node.clone()),
        }
    }
    let element = |Xml { name, attributes, text, children, .. }: &Xml| {
        let attributes: String =
            attributes.iter().map(|(name, value)| format!(" {name}='{value}'")).collect();
        format!("<{name}{attributes}>{text}{}</{name}>", write(children))
    };
    joined.iter().map(element).collect()
}

/// A loopback address whose UDP ports no other test uses.
pub fn own_address() -> Ipv4Addr {
    let octet = || rand::random_range(2..255);
    Ipv4Addr::new(127, octet(), octet(), octet())
}

#[track_caller]
pub fn await_free(address: SocketAddr) {
    wait_until(&format!("{address} to be free"), || UdpSocket::bind(address).is_ok());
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
        let stamp::Lab { client, agent } = stamp::Lab::of(agent);
        Self { client, agent }
    }

    /// Also starts a server with these leaves, and gives its address.
    pub fn serving(leaves: &str) -> (Self, SocketAddr) {
        let (mut lab, address) = (Self::new(), (own_address(), free_port()).into());
        lab.serve(address, leaves);
        (lab, address)
    }

    pub fn serve(&mut self, address: SocketAddr, leaves: &str) {
        let (ip, port) = (address.ip(), address.port());
        let leaves = elements(&format!("server-tcp-port={port} +listen-address={ip} count=10 {leaves}"));
        self.commit(&role("server", &format!("{leaves}{EVERY_MODE}{KEY}")));
    }

    #[track_caller]
    pub fn set(&mut self, name: &str, leaves: &str) {
        self.commit(&role(name, &elements(leaves)));
    }

    #[track_caller]
    pub fn commit(&mut self, config: &str) {
        self.client.edit(&merged(config));
    }

    /// Commits, and waits for the next result.
    #[track_caller]
    pub fn run(&mut self, config: &str) -> Xml {
        self.commit(config);
        self.client.event("twamp-result")
    }

    #[track_caller]
    pub fn failure(&mut self) -> String {
        self.client.event("twamp-failure").text("reason").to_owned()
    }

    /// The `twamp` container.
    #[track_caller]
    pub fn state(&mut self) -> Xml {
        self.client.get(&format!("<twamp xmlns='{TWAMP}'/>")).at("twamp").clone()
    }

    /// The state, once it has these leaves. One with no value must be absent.
    #[track_caller]
    pub fn await_state(&mut self, expected: &str) -> Xml {
        let leaves: Vec<_> = expected.split_whitespace().map(|leaf| leaf.rsplit_once('=').unwrap()).collect();
        let holds = |state: &Xml| {
            let has = |&(path, value): &(&str, &str)| state.find(path).map(|leaf| &*leaf.text) == Some(value);
            leaves.iter().all(|leaf| if leaf.1.is_empty() { !state.has(leaf.0) } else { has(leaf) })
        };
        wait_for_state(expected, || self.state(), holds)
    }

    /// The state, once a test has had a reply in its present run.
    #[track_caller]
    pub fn await_reply(&mut self, name: &str) -> Xml {
        let path = format!("session-sender/test-session[name={name}]/results/current-stats/rcv-packets");
        wait_for_state("a reply", || self.state(), |it| it.find(&path).is_some_and(|leaf| leaf.text != "0"))
    }

    /// Waits until the server's latest failure names this cause.
    #[track_caller]
    pub fn await_server_failure(&mut self, cause: &str) {
        let reason = "server/statistics/last-failure/reason";
        wait_until(cause, || self.state().find(reason).is_some_and(|leaf| leaf.text.contains(cause)));
    }
}
