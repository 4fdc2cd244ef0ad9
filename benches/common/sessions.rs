//! Many continuous sessions from an agent, and a second agent that reflects them.

use std::fmt;
use std::net::Ipv4Addr;
use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::common::{Agent, Client, free_port};
use crate::machine::{Steal, cpu_seconds};

const STAMP: &str = "urn:ietf:params:xml:ns:yang:ietf-stamp";
const ALARMS: &str = "urn:ietf:params:xml:ns:yang:ietf-alarms";
pub const RESULTS: &str = "urn:ippmd:yang:ippmd-results";
pub const OURS: &str = "urn:ippmd:yang:ippmd-stamp";

/// The sessions in one edit, which fit the default budget of memory.
const EDIT: usize = 10_000;

/// The sessions in one read.
const READ: usize = 100;

/// Each session has an address of its own at the reflector.
pub fn reflector_ip(session: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(127, 2, 0, 1).to_bits() + session)
}

/// Where the sessions send from.
#[derive(Clone, Copy)]
pub enum Ports {
    Shared,
    Own,
}

pub struct Reflector {
    pub agent: Agent,
    pub port: u16,
    client: Client,
}

pub struct Sender {
    pub agent: Agent,
    pub client: Client,
    pub sessions: u32,
    ports: Ports,
    interval: Duration,
}

/// What was seen of a sender from outside.
pub struct Load {
    pub probes_a_second: f64,
    /// Of the sender and of the reflector.
    pub percent_of_core: [f64; 2],
    steal: String,
}

/// Over the open interval of every session, and those in its history.
#[derive(Default)]
pub struct Totals {
    sent: u64,
    lost: u64,
    dropped: u64,
    missed: u64,
    late: u64,
    closed_intervals: usize,
}

impl Reflector {
    pub fn start() -> Self {
        let (agent, port) = (Agent::start(), free_port());
        let mut client = agent.connect();
        client.edit(&format!(
            "<stamp xmlns='{STAMP}'><stamp-session-reflector><reflector-mode-state>stateful</reflector-mode-state>
             <max-peers xmlns='{OURS}'>200000</max-peers>
             <test-session><session-id>1</session-id><reflector-ip>0.0.0.0</reflector-ip>
             <interface xmlns='{OURS}'>lo</interface>
             <reflector-udp-port>{port}</reflector-udp-port></test-session></stamp-session-reflector></stamp>"
        ));
        Self { agent, port, client }
    }

    /// Watches the process `sender` for `time`, asking nothing of it.
    pub fn load(&mut self, sender: u32, time: Duration) -> Load {
        let mut read = || {
            let listener = format!("<listener xmlns='{OURS}'><rcv-packets/></listener>");
            let state = self.client.get(&format!(
                "<stamp-state xmlns='{STAMP}'><stamp-session-refl-state>{listener}</stamp-session-refl-state></stamp-state>"
            ));
            let probes: f64 = state.value("stamp-state/stamp-session-refl-state/listener/rcv-packets");
            (Instant::now(), probes, [sender, self.agent.pid()].map(cpu_seconds))
        };
        let (steal, before) = (Steal::begin(), read());
        sleep(time);
        let after = read();
        let seconds = (after.0 - before.0).as_secs_f64();
        Load {
            probes_a_second: (after.1 - before.1) / seconds,
            percent_of_core: [0, 1].map(|agent| (after.2[agent] - before.2[agent]) * 100.0 / seconds),
            steal: steal.to_string(),
        }
    }
}

impl Sender {
    pub fn start(ports: Ports, interval: Duration) -> Self {
        Self::of(Agent::start(), ports, interval)
    }

    pub fn of(agent: Agent, ports: Ports, interval: Duration) -> Self {
        Self { client: agent.connect(), agent, sessions: 0, ports, interval }
    }

    pub fn add(&mut self, count: u32, reflector: &Reflector) {
        let (ids, interval) = (self.sessions..self.sessions + count, self.interval.as_micros());
        let (ports, reflector_port) = (self.ports, reflector.port);
        self.sessions += count;
        self.edit(ids, |id| {
            let (host, port) = match ports {
                Ports::Shared => (1, 62_000),
                Ports::Own => (2 + id / 2500, 62_000 + id % 2500),
            };
            format!(
                "<number-of-packets>forever</number-of-packets><interval>{interval}</interval>\
                 <test-session-reflector-mode>stateful</test-session-reflector-mode>\
                 <sender-ip>127.1.0.{host}</sender-ip><sender-udp-port>{port}</sender-udp-port>\
                 <reflector-ip>{}</reflector-ip><reflector-udp-port>{reflector_port}</reflector-udp-port>",
                reflector_ip(id)
            )
        });
    }

    pub fn edit(&mut self, ids: Range<u32>, leaves: impl Fn(u32) -> String) {
        for ids in ids.collect::<Vec<_>>().chunks(EDIT) {
            let entry =
                |&id| format!("<test-session><session-id>{id}</session-id>{}</test-session>", leaves(id));
            self.configure(&ids.iter().map(entry).collect::<String>());
        }
    }

    pub fn set_enabled(&mut self, is_enabled: bool) {
        self.configure(&format!("<sender-enable>{is_enabled}</sender-enable>"));
    }

    /// How much of what was due reached the reflector.
    pub fn percent_of_rate(&self, load: &Load) -> f64 {
        load.probes_a_second * self.interval.as_secs_f64() / f64::from(self.sessions) * 100.0
    }

    pub fn totals(&mut self) -> Totals {
        let mut totals = Totals::default();
        for first in (0..self.sessions).step_by(READ) {
            self.add_counts(first..self.sessions.min(first + READ as u32), &mut totals);
        }
        totals
    }

    /// The probes of every closed interval, and how many were lost. The history may not have room for them all.
    pub fn sent_and_lost(&mut self) -> [u64; 2] {
        let state = self.client.get(&format!("<tests xmlns='{RESULTS}'><test><totals/></test></tests>"));
        let counts = |leaf| state.texts(&format!("tests/test/totals/{leaf}"));
        ["sent-packets", "loss-count"]
            .map(|leaf| counts(leaf).iter().map(|it| it.parse::<u64>().unwrap()).sum())
    }

    /// How many alarms have been raised, the cleared ones too.
    pub fn alarms(&mut self) -> u64 {
        let count = "<alarm-list><number-of-alarms/></alarm-list>";
        let state = self.client.get(&format!("<alarms xmlns='{ALARMS}'>{count}</alarms>"));
        state.value("alarms/alarm-list/number-of-alarms")
    }

    fn add_counts(&mut self, ids: Range<u32>, totals: &mut Totals) {
        let counts = "<missed-slots/><late-sends/><local-drops/>";
        let leaves = format!(
            "<sent-packets/><two-way-loss><loss-count/></two-way-loss><instrument xmlns='{OURS}'>{counts}</instrument>"
        );
        let entry = |id| {
            format!(
                "<test-session-state><session-id>{id}</session-id>\
                 <current-stats>{leaves}</current-stats><history-stats>{leaves}</history-stats></test-session-state>"
            )
        };
        let entries: String = ids.map(entry).collect();
        let state = self.client.get(&format!(
            "<stamp-state xmlns='{STAMP}'><stamp-session-sender-state>{entries}</stamp-session-sender-state></stamp-state>"
        ));
        let sessions = "stamp-state/stamp-session-sender-state/test-session-state";
        let intervals = state.all(&format!("{sessions}/*"));
        let sum = |path| -> u64 {
            intervals.iter().flat_map(|it| it.texts(path)).map(|text| text.parse::<u64>().unwrap()).sum()
        };
        totals.sent += sum("sent-packets");
        totals.lost += sum("two-way-loss/loss-count");
        totals.dropped += sum("instrument/local-drops");
        totals.missed += sum("instrument/missed-slots");
        totals.late += sum("instrument/late-sends");
        totals.closed_intervals += state.all(&format!("{sessions}/history-stats")).len();
    }

    fn configure(&mut self, content: &str) {
        let sender = format!("<stamp-session-sender>{content}</stamp-session-sender>");
        self.client.edit(&format!("<stamp xmlns='{STAMP}'>{sender}</stamp>"));
    }
}

impl Load {
    pub fn sender_micros_a_probe(&self) -> f64 {
        self.percent_of_core[0] * 1e4 / self.probes_a_second
    }
}

impl fmt::Display for Ports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Shared => "sharing a port",
            Self::Own => "with a port each",
        })
    }
}

impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { percent_of_core: [sender, reflector], steal, .. } = self;
        write!(f, "CPU {sender:.0}% and {reflector:.0}% of a core, {steal}")
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sent, lost, dropped, missed, late, closed_intervals } = *self;
        let [missed, late] = [missed, late].map(|count| count as f64 * 100.0 / sent as f64);
        write!(
            f,
            "{sent} sent, {lost} lost, {dropped} dropped locally, {missed:.3}% of the turns skipped, \
             {late:.1}% over 1 ms late, {closed_intervals} intervals closed"
        )
    }
}
