//! The library's face, in this process. Every public item is named here with its type, so that a change which
//! would break a host program does not compile.

#![cfg(all(feature = "cli", feature = "lmap", feature = "stamp"))]

pub mod common;

use std::net::SocketAddr;
use std::pin::Pin;
use std::time::{Duration, SystemTime};

use common::{ADMIN, Client, Connection, Framing, authorized_key, free_port};
use ippmd::lmap::{Capability, Function, Outcome, Run, Table, Task};
use ippmd::{Agent, Authenticator, Builder, Commit, Delay, Error, Module, Role, TestResult};
use tempfile::TempDir;
use tokio::runtime::Runtime;

/// Panics wherever its leaf says.
struct Firmware;

impl Module for Firmware {
    fn yang(&self) -> &str {
        "module f { namespace urn:f; prefix f; leaf panic-in { type string; } }"
    }

    fn prepare(&self, configuration: &str) -> Result<Commit<'_>, String> {
        assert!(!configuration.contains("prepare"));
        let panics = configuration.contains("commit");
        Ok(Box::new(move || assert!(!panics)))
    }

    fn state(&self) -> String {
        "{}".into()
    }
}

impl Authenticator for Firmware {
    fn role(&self, user: &str) -> Option<Role> {
        let mut role = Role::default();
        (role.administrator, role.groups) = (true, Vec::<String>::new());
        (user == ADMIN).then_some(role)
    }

    fn accepts_key(&self, user: &str, key: &str) -> bool {
        authorized_key(user).starts_with(key)
    }

    fn accepts_password(&self, _user: &str, _password: &[u8]) -> bool {
        false
    }
}

impl Task for Firmware {
    fn capability(&self) -> Capability {
        let functions = vec![Function { uri: "urn:f".into(), roles: vec!["r".into()] }];
        Capability { name: "f".into(), version: Some("1".into()), functions }
    }

    fn run<'a>(&'a self, run: &'a mut Run) -> Pin<Box<dyn Future<Output = Outcome> + Send + 'a>> {
        Box::pin(async move {
            let _: (Option<Table>, Box<dyn Future<Output = ()> + Send>) =
                (run.input().await, Box::new(run.stopped()));
            let options: Vec<(Option<&str>, Option<&str>)> = run.options().collect();
            assert_eq!(run.alarm().collect::<Vec<(&str, &str)>>(), []);
            let table = Table {
                functions: run.functions().to_vec(),
                columns: vec![],
                rows: vec![vec![options[0].0.unwrap().into()]],
            };
            Outcome { status: 0_i32, message: Outcome::failure("").message, tables: vec![table] }
        })
    }
}

struct Host {
    runtime: Runtime,
    folder: TempDir,
}

impl Host {
    fn new() -> Self {
        Self { runtime: Runtime::new().unwrap(), folder: tempfile::tempdir().unwrap() }
    }

    fn start(&self, observer: fn(TestResult)) -> Result<Agent, Error> {
        let builder: Builder =
            Agent::builder(&format!("state-dir = {:?}\nlisten = ['127.0.0.1:0']", self.folder.path()))?;
        self.runtime.block_on(
            builder.authenticator(Firmware).module(Firmware).task(Firmware).on_result(observer).start(),
        )
    }

    /// Waits for the agent to fail, and stops it.
    fn failure(&self, agent: Agent) -> String {
        let failure: Box<dyn std::error::Error + Send + Sync> = self.runtime.block_on(agent.failure()).into();
        self.runtime.block_on(agent.stop());
        failure.to_string()
    }
}

fn connect(agent: &Agent) -> Client {
    let addresses: &[SocketAddr] = agent.netconf_addresses();
    Client::greet(Connection::open(addresses[0]).logged_in(ADMIN).netconf(), Framing::Chunked)
}

/// The session ends without a reply.
fn panic_in(agent: &Agent, place: &str) {
    let mut client = connect(agent);
    client.ok("<lock><target><running/></target></lock>");
    client.send_rpc(&format!(
        "<edit-config><target><running/></target><config><panic-in xmlns='urn:f'>{place}</panic-in></config></edit-config>"
    ));
    assert_eq!(client.receive(), None);
}

#[test]
fn a_panic_in_a_request_or_a_task_costs_only_that() {
    let host = Host::new();
    let agent = host.start(drop).unwrap();
    panic_in(&agent, "prepare");
    let mut client = connect(&agent);
    assert!(!client.get_config("<panic-in xmlns='urn:f'/>").has("panic-in"));

    client.subscribe("");
    client.edit(
        "<lmap xmlns='urn:ietf:params:xml:ns:yang:ietf-lmap-control'><tasks><task><name>t</name><program>f</program></task></tasks>\
         <events><event><name>e</name><immediate/></event></events><schedules><schedule><name>s</name><start>e</start>\
         <action><name>bare</name><task>t</task></action>\
         <action><name>given</name><task>t</task><option><id>1</id><name>n</name></option></action></schedule></schedules></lmap>",
    );
    assert_eq!(client.event("action-result").text("message"), "the task has panicked");
    assert_eq!(client.event("action-result").text("table/row/value"), "n");
    host.runtime.block_on(agent.stop());
}

#[test]
fn a_reload_moves_the_listener_under_a_session_of_the_hosts_user() {
    let host = Host::new();
    let mut agent = host.start(drop).unwrap();
    let mut client = connect(&agent);
    let settings =
        format!("state-dir = {:?}\nlisten = ['127.0.0.2:0']\nengine.threads = 1", host.folder.path());
    let waiting: Result<Vec<&'static str>, Error> = host.runtime.block_on(agent.reload(&settings));
    assert_eq!(waiting.unwrap(), ["engine"]);
    let refusal = host.runtime.block_on(agent.reload("netconf.enabled = false")).unwrap_err();
    assert!(refusal.to_string().starts_with("`netconf.enabled` needs a restart"));
    assert_eq!(agent.netconf_addresses()[0].ip().to_string(), "127.0.0.2");
    client.ok("<lock><target><running/></target></lock>");
    assert!(connect(&agent).get("<netconf-state/>").has("netconf-state/datastores/datastore/locks"));
    host.runtime.block_on(agent.stop());
}

#[test]
fn a_panic_in_a_commit_fails_the_agent_and_the_commit_is_stored() {
    let host = Host::new();
    let agent = host.start(drop).unwrap();
    assert!(host.start(drop).err().unwrap().to_string().contains("another agent"));
    panic_in(&agent, "commit");
    assert_eq!(host.failure(agent), "a commit has panicked, so the agent must start anew");
    let stored = rusqlite::Connection::open(host.folder.path().join("config.db")).unwrap();
    assert!(
        stored
            .query_row("SELECT xml FROM running", [], |row| row.get::<_, String>(0))
            .unwrap()
            .contains("commit")
    );
}

#[test]
fn a_panic_while_recording_fails_the_agent_which_then_starts_anew() {
    fn observer(result: TestResult) {
        let TestResult { protocol, test, interval, start, end, sent, received, lost, unavailable, .. } =
            result;
        let _: (String, String, u32, [SystemTime; 2], [u64; 3], Duration) =
            (protocol, test, interval, [start, end], [sent, received, lost], unavailable);
        let _: [Option<u64>; 2] = [result.lost_forward, result.lost_backward];
        let [delay, ..]: [Option<Delay>; 3] = [result.round_trip, result.forward, result.backward];
        let Delay { min, mean, max, variation, percentiles, .. } = delay.expect("nothing answers");
        let _: ([i64; 3], Option<i64>, Vec<(f64, i64)>) = ([min, mean, max], variation, percentiles);
    }
    let host = Host::new();
    let (agent, [own, silent]) = (host.start(observer).unwrap(), [free_port() % 4000 + 61_000, free_port()]);
    connect(&agent).edit(&format!(
        "<stamp xmlns='urn:ietf:params:xml:ns:yang:ietf-stamp'><stamp-session-sender><test-session><session-id>1</session-id>\
         <number-of-packets>1</number-of-packets><session-timeout>1</session-timeout><sender-ip>127.0.0.1</sender-ip>\
         <sender-udp-port>{own}</sender-udp-port><reflector-ip>127.0.0.1</reflector-ip>\
         <reflector-udp-port>{silent}</reflector-udp-port></test-session></stamp-session-sender></stamp>"
    ));
    assert!(host.failure(agent).starts_with("the recorder of results has panicked"));

    let agent = host.start(drop).unwrap();
    assert!(
        connect(&agent)
            .get("<stamp-state/>")
            .has("stamp-state/stamp-session-sender-state/test-session-state/history-stats")
    );
    host.runtime.block_on(agent.stop());
}
