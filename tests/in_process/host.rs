//! The host program of these tests, and its module.

use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};

use ippmd::{
    Agent, Authenticator, Commit, Content, DefaultOperation, Encoding, Module, Notification, Role, Rpc,
    RpcError, Session, Subscription,
};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::common::{ADMIN, Client, Connection, Framing, PATIENCE, authorized_key, free_port};

pub const WITHOUT_NETCONF: &str = "netconf.enabled = false";
pub const WITH_NETCONF: &str = "listen = ['127.0.0.1:0']";
pub const HEALTH: &str = "/ippmd-results:tests/test[protocol='stamp'][id='1']/health";

pub struct Host {
    pub agent: Option<Agent>,
    pub session: Session,
    pub fan: Fan,
    pub folder: Arc<TempDir>,
    runtime: Runtime,
}

impl Host {
    pub fn start(settings: &str) -> Self {
        Self::start_in(Arc::new(tempfile::tempdir().unwrap()), settings)
    }

    pub fn start_in(folder: Arc<TempDir>, settings: &str) -> Self {
        let runtime = Runtime::new().unwrap();
        let fan = Fan::default();
        let mut builder = Agent::builder(&format!("state-dir = {:?}\n{settings}", folder.path())).unwrap();
        if !settings.contains(WITHOUT_NETCONF) {
            builder = builder.authenticator(Accounts);
        }
        let agent = runtime.block_on(builder.module(fan.clone()).start()).unwrap();
        Self { session: agent.session(Encoding::Json), agent: Some(agent), fan, folder, runtime }
    }

    pub fn agent(&self) -> &Agent {
        self.agent.as_ref().unwrap()
    }

    pub fn stop(&mut self) {
        if let Some(agent) = self.agent.take() {
            self.runtime.block_on(agent.stop());
        }
    }

    pub fn restart(&mut self, settings: &str) -> Self {
        self.stop();
        Self::start_in(self.folder.clone(), settings)
    }

    pub fn commit(&self, edit: &str) {
        self.session.prepare(edit, DefaultOperation::Merge).unwrap().apply().unwrap();
    }

    pub fn refusal(&self, edit: &str) -> RpcError {
        self.session.prepare(edit, DefaultOperation::Merge).err().expect("a refusal")
    }

    pub fn config(&self) -> Value {
        parse(&self.session.get(Content::Config, None).unwrap())
    }

    pub fn subscribe(&self, xpath: &str) -> Events {
        let (sender, received) = mpsc::channel();
        let subscription = self.session.subscribe(Some(xpath), move |event| _ = sender.send(event)).unwrap();
        Events { received, subscription }
    }

    pub fn connect(&self) -> Client {
        let connection = Connection::open(self.agent().netconf_addresses()[0]);
        Client::greet(connection.logged_in(ADMIN).netconf(), Framing::Chunked)
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.stop();
    }
}

pub struct Events {
    pub received: Receiver<Result<Notification, RpcError>>,
    pub subscription: Subscription,
}

impl Events {
    pub fn next(&self) -> Result<Notification, RpcError> {
        self.received.recv_timeout(PATIENCE).unwrap()
    }
}

struct Accounts;

impl Authenticator for Accounts {
    fn role(&self, _user: &str) -> Option<Role> {
        let mut role = Role::default();
        role.administrator = true;
        Some(role)
    }

    fn accepts_key(&self, user: &str, key: &str) -> bool {
        authorized_key(user).starts_with(key)
    }
}

/// It notes what the agent asks of it.
#[derive(Clone, Default)]
pub struct Fan(Arc<Mutex<Vec<String>>>);

impl Fan {
    pub fn take_notes(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    fn note(&self, note: String) {
        self.0.lock().unwrap().push(note);
    }
}

impl Module for Fan {
    fn yang(&self) -> &str {
        "module f {
           yang-version 1.1; namespace urn:f; prefix f;
           leaf mode { type string; }
           list fan {
             key name;
             leaf name { type string; }
             action spin { output { leaf rpm { type uint16; } } }
             notification stalled { leaf rpm { type uint16; } }
           }
           rpc self-test {
             input { leaf reply { type string; mandatory true; } leaf seconds { type uint8; default 5; } }
             output { leaf-list faulty { type uint8; } }
           }
           rpc unwritten;
           notification overheated { leaf celsius { type int8; } leaf detail { type string; } }
         }"
    }

    fn prepare(&self, configuration: &str) -> Result<Commit<'_>, String> {
        let mode = parse(configuration)["f:mode"].as_str().unwrap_or_default().to_owned();
        assert_ne!(mode, "panic in prepare");
        if mode == "not at the start" && self.0.lock().unwrap().is_empty() {
            self.note("refused".into());
            return Err("the fan is not ready".into());
        }
        if mode == "refused" {
            return Err("the fan has no such mode".into());
        }
        Ok(Box::new(move || {
            assert_ne!(mode, "panic in apply");
            self.note(format!("applied {mode}"));
        }))
    }

    /// `self-test` answers with its parameter `reply`.
    fn invoke(&self, rpc: &Rpc<'_>) -> Option<Result<String, String>> {
        let [path, input, user]: [&str; 3] = [rpc.path, rpc.input, rpc.user];
        self.note(format!("{user} {path} {input}"));
        if path.ends_with("/spin") {
            return Some(Ok(json!({"f:spin": {"rpm": 900}}).to_string()));
        }
        let reply = parse(input)["f:self-test"]["reply"].as_str()?.to_owned();
        Some(if reply.starts_with('{') { Ok(reply) } else { Err(reply) })
    }
}

pub fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

pub fn mode(name: &str) -> String {
    json!({ "f:mode": name }).to_string()
}

pub fn reflector(port: u16) -> String {
    let session = json!({"session-id": 1, "reflector-ip": "127.0.0.1", "reflector-udp-port": port});
    json!({"ietf-stamp:stamp": {"stamp-session-reflector": {"test-session": [session]}}}).to_string()
}

/// Test 1, with a result each second.
pub fn sender(reflector_port: u16) -> String {
    let session = json!({
        "session-id": 1, "number-of-packets": "forever", "interval": 20_000, "measurement-interval": 1,
        "sender-ip": "127.0.0.1", "sender-udp-port": free_port() % 4000 + 61_000,
        "reflector-ip": "127.0.0.1", "reflector-udp-port": reflector_port,
    });
    json!({"ietf-stamp:stamp": {"stamp-session-sender": {"test-session": [session]}}}).to_string()
}
