//! A NETCONF server under test, and what the kernel knows of its process.

use std::fs;
use std::net::SocketAddr;

use crate::common::{ADMIN, Agent, Client, Connection, Framing};

pub struct Server {
    pub name: &'static str,
    address: SocketAddr,
    pid: u32,
    _agent: Option<Agent>,
}

impl Server {
    /// ippmd, and then the peer if there is one.
    pub fn all() -> impl Iterator<Item = Self> {
        let peer = std::env::var("IPPMD_BENCH_PEER").ok().map(|peer| {
            let (address, pid) = peer.split_once(',').expect("IPPMD_BENCH_PEER is ADDRESS:PORT,PID");
            Self { name: "peer", address: address.parse().unwrap(), pid: pid.parse().unwrap(), _agent: None }
        });
        [Self::ippmd()].into_iter().chain(peer)
    }

    pub fn ippmd() -> Self {
        Self::of(Agent::start())
    }

    pub fn of(agent: Agent) -> Self {
        Self { name: "ippmd", address: agent.address(), pid: agent.pid(), _agent: Some(agent) }
    }

    /// A new session, with no STAMP configuration left in the server.
    pub fn connect(&self) -> Client {
        let mut client = self.session();
        client.edit(&format!("<stamp xmlns='{}' nc:operation='remove'/>", crate::STAMP));
        client
    }

    pub fn session(&self) -> Client {
        Client::greet(Connection::open(self.address).logged_in(ADMIN).netconf(), Framing::Chunked)
    }

    pub fn mebibytes(&self, field: &str) -> f64 {
        figure(&fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap(), field) as f64 / 1024.0
    }

    /// How far its resident memory rises above the present during `work`, in MiB.
    pub fn growth(&self, work: impl FnOnce()) -> f64 {
        const RESET_PEAK: &str = "5";
        fs::write(format!("/proc/{}/clear_refs", self.pid), RESET_PEAK).unwrap();
        let before = self.mebibytes("VmRSS");
        work();
        self.mebibytes("VmHWM") - before
    }
}

fn figure(status: &str, field: &str) -> i64 {
    let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap();
    line.trim().trim_end_matches(" kB").parse().unwrap()
}
