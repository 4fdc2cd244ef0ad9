//! An agent whose alarms a test can raise and clear at will, and the requests of `ietf-alarms`.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use crate::common::{Agent, Client, Xml, escape, wait_for, wait_until};
use crate::stamp::{STAMP, Session, elements, rpc};

pub const ALARMS: &str = "urn:ietf:params:xml:ns:yang:ietf-alarms";
pub const TYPES: &str = "urn:ippmd:yang:ippmd-alarms";
pub const RESULTS: &str = "urn:ippmd:yang:ippmd-results";

/// The threshold that [`Lab::raise`] has a session cross.
pub const THRESHOLD: &str = "slow";

/// Its sessions send a few probes and stop, so nothing changes an alarm unless the test does.
pub struct Lab {
    /// Subscribed to the notifications of `ietf-alarms`, and to no others.
    pub client: Client,
    pub agent: Agent,
    reflector: SocketAddr,
    sessions: BTreeMap<u32, Session>,
}

impl Lab {
    pub fn new() -> Self {
        Self::of(Agent::start())
    }

    pub fn of(agent: Agent) -> Self {
        let reflector = Session::reflector(1);
        let mut client = subscribed(agent.connect());
        client.edit(&reflector.xml());
        Self { client, agent, reflector: reflector.address, sessions: BTreeMap::new() }
    }

    pub fn kill_and_restart(&mut self) {
        self.agent.kill();
        self.agent.restart();
        self.client = subscribed(self.agent.connect());
    }

    /// Raises `threshold-crossed` on a session, or changes its severity, and waits until it is listed so.
    #[track_caller]
    pub fn raise(&mut self, id: u32, severity: &str) {
        let must_run_again = self.alarm(id).is_some_and(|alarm| alarm.value("is-cleared"));
        let threshold =
            format!("name={THRESHOLD} metric=delay statistic=maximum raise=0 severity={severity}");
        let session = self.session(id).with("threshold", &elements(&threshold));
        self.client.edit(&session.xml());
        if must_run_again {
            wait_until("the session to be idle", || self.status(id) == "idle");
            self.client.ok(&rpc("start", id));
        }
        self.await_alarm(id, |alarm| {
            alarm.text("is-cleared") == "false" && alarm.text("perceived-severity") == severity
        });
    }

    /// Takes the session's threshold away, and waits until its alarm is listed as cleared.
    #[track_caller]
    pub fn clear(&mut self, id: u32) {
        let session = self.session(id);
        self.client.edit(&session.xml());
        self.await_alarm(id, |alarm| alarm.value("is-cleared"));
    }

    /// All of `/alarms`.
    #[track_caller]
    pub fn state(&mut self) -> Xml {
        self.client.get(&alarms("")).at("alarms").clone()
    }

    /// The session's `threshold-crossed`, from either list.
    #[track_caller]
    pub fn alarm(&mut self, id: u32) -> Option<Xml> {
        let keys = keys(id);
        let data = self.client.get(&alarms(&format!(
            "<alarm-list><alarm>{keys}</alarm></alarm-list>\
             <shelved-alarms><shelved-alarm>{keys}</shelved-alarm></shelved-alarms>"
        )));
        data.find("alarms/*/*").cloned()
    }

    /// The sessions that have an alarm in the alarm list, and those that have a shelved one.
    #[track_caller]
    pub fn listed(&mut self) -> [Vec<u32>; 2] {
        let state = self.state();
        ["alarm-list/alarm", "shelved-alarms/shelved-alarm"]
            .map(|list| state.all(list).into_iter().map(session_of).collect())
    }

    /// The session and the severity of each of the next alarm notifications, as in `"1 major"`.
    #[track_caller]
    pub fn notified<const N: usize>(&mut self) -> [String; N] {
        [(); N].map(|()| {
            let event = self.client.event("alarm-notification");
            format!("{} {}", session_of(&event), event.text("perceived-severity"))
        })
    }

    fn status(&mut self, id: u32) -> String {
        let data = self.client.get(&format!("<stamp-state xmlns='{STAMP}'/>"));
        data.text(&format!("stamp-state/*/test-session-state[session-id={id}]/status")).to_owned()
    }

    fn session(&mut self, id: u32) -> Session {
        self.sessions.entry(id).or_insert_with(|| Session::sender(id, self.reflector)).clone()
    }

    #[track_caller]
    fn await_alarm(&mut self, id: u32, holds: impl Fn(&Xml) -> bool) {
        wait_for("the alarm", || self.alarm(id).filter(&holds));
    }
}

pub fn subscribed(mut client: Client) -> Client {
    let names = ["alarm-notification", "alarm-inventory-changed", "alarms"];
    client.subscribe(&names.map(|name| format!("<{name} xmlns='{ALARMS}'/>")).concat());
    client
}

/// Declares prefixes that are not those of the modules: `r` for results, and `kind` for the alarm types.
pub fn alarms(content: &str) -> String {
    format!("<alarms xmlns='{ALARMS}' xmlns:r='{RESULTS}' xmlns:kind='{TYPES}'>{content}</alarms>")
}

/// The edit that replaces all of `control`.
pub fn control(content: &str) -> String {
    alarms(&format!("<control nc:operation='replace'>{content}</control>"))
}

pub fn shelves(shelves: &[(&str, &str)]) -> String {
    let shelves =
        shelves.iter().map(|(name, criteria)| format!("<shelf><name>{name}</name>{criteria}</shelf>"));
    control(&format!("<alarm-shelving>{}</alarm-shelving>", shelves.collect::<String>()))
}

/// A session's resource, written as a client may: in other quotes, and with the keys in another order.
pub fn resource(id: u32) -> String {
    format!("<resource>/r:tests/r:test[r:id=\"{id}\"][r:protocol='stamp']</resource>")
}

/// The keys of a session's `threshold-crossed`.
pub fn keys(id: u32) -> String {
    resource(id)
        + &elements(&format!("alarm-type-id=kind:threshold-crossed alarm-type-qualifier={THRESHOLD}"))
}

pub fn action(list: &str, content: &str) -> String {
    format!(
        "<action xmlns='urn:ietf:params:xml:ns:yang:1'>{}</action>",
        alarms(&format!("<{list}>{content}</{list}>"))
    )
}

pub fn set_operator_state(keys: &str, state: &str, text: &str) -> String {
    let input = format!("<state>{state}</state><text>{}</text>", escape(text));
    action("alarm-list", &format!("<alarm>{keys}<set-operator-state>{input}</set-operator-state></alarm>"))
}

pub fn purge(status: &str, more: &str) -> String {
    let input = format!("<alarm-clearance-status>{status}</alarm-clearance-status>{more}");
    action("alarm-list", &format!("<purge-alarms>{input}</purge-alarms>"))
}

/// The id of the session that an alarm or a notification is about.
#[track_caller]
pub fn session_of(alarm: &Xml) -> u32 {
    let resource = alarm.text("resource");
    resource.rsplit('\'').nth(1).and_then(|id| id.parse().ok()).unwrap_or_else(|| panic!("{resource}"))
}

/// The value of a leaf without its prefixes, which must all stand for `namespace`.
#[track_caller]
pub fn unprefixed(leaf: &Xml, namespace: &str) -> String {
    let (prefix, _) = leaf.text.trim_start_matches('/').split_once(':').unwrap();
    assert_eq!(leaf.resolve(prefix), Some(namespace), "{leaf:?}");
    leaf.text.replace(&format!("{prefix}:"), "")
}
