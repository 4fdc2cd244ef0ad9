//! Thousands of continuous sessions from one agent to another.

use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::common::{Agent, Client, free_port};
use crate::contender::cpu_seconds;
use crate::steal::Steal;

const STAMP: &str = "urn:ietf:params:xml:ns:yang:ietf-stamp";
const OURS: &str = "urn:ippmd:yang:ippmd-stamp";

/// Each of the first so many sessions has a socket of its own. Further ones share them, with another DSCP.
const SOCKETS: u32 = 10_000;
const RATE: u32 = 5;
const LOSS_THRESHOLD: Duration = Duration::from_secs(3);

/// Runs for longer than a measurement interval, so that every session closes and records one.
pub fn run() {
    println!("\n{SOCKETS} sessions of {RATE} probes a second");
    let mut pair = Pair::new();
    pair.add(0..SOCKETS);
    println!("  loaded: {}", pair.memory());
    println!("  for 65 s: {}; {}", pair.load(65), pair.memory());
    println!("    {}", pair.totals());

    let reading = Instant::now();
    let bytes = pair.client.rpc("<get/>").len();
    let seconds = reading.elapsed().as_secs_f64();
    println!("  a full <get> of {} MiB took {seconds:.1} s: {}", bytes >> 20, pair.memory());
    let committing = Instant::now();
    pair.client.edit(&sessions(0..SOCKETS, |_| format!("<history-size xmlns='{OURS}'>9</history-size>")));
    pair.add(SOCKETS..SOCKETS + 1000);
    let seconds = committing.elapsed().as_secs_f64();
    println!("  editing every session and adding 1000 took {seconds:.1} s: {}", pair.memory());
    sleep(LOSS_THRESHOLD);
    println!("    in all: {}", pair.totals());
}

/// Adds sessions until the agents no longer keep up.
pub fn ceiling() {
    println!("\nThe ceiling, at {RATE} probes a second for each session");
    let mut pair = Pair::new();
    for first in (0..60_000).step_by(2500) {
        pair.add(first..first + 2500);
        let load = pair.load(8);
        println!("  {} sessions: {load}", pair.sessions);
        if load.percent_of_rate < 99.0 {
            return;
        }
    }
}

struct Pair {
    client: Client,
    sender: Agent,
    reflector: Agent,
    port: u16,
    sessions: u32,
}

struct Load {
    /// The probes that reached the reflector, of those that were due.
    percent_of_rate: f64,
    /// Of the sender and of the reflector.
    percent_of_core: [f64; 2],
    steal: String,
}

struct Totals {
    sent: u64,
    lost: u64,
    dropped: u64,
    missed: u64,
    late: u64,
}

impl Pair {
    fn new() -> Self {
        let (sender, reflector, port) = (Agent::start(), Agent::start(), free_port());
        reflector.connect().edit(&format!(
            "<stamp xmlns='{STAMP}'><stamp-session-reflector><reflector-mode-state>stateful</reflector-mode-state>
             <test-session><session-id>1</session-id><reflector-ip>127.0.0.1</reflector-ip>
             <reflector-udp-port>{port}</reflector-udp-port></test-session></stamp-session-reflector></stamp>"
        ));
        Self { client: sender.connect(), sender, reflector, port, sessions: 0 }
    }

    fn add(&mut self, ids: Range<u32>) {
        self.sessions += ids.len() as u32;
        let (reflector_port, interval) = (self.port, 1_000_000 / RATE);
        self.client.edit(&sessions(ids, |id| {
            let (host, port, dscp) = (1 + id % SOCKETS / 2500, 62_000 + id % 2500, id / SOCKETS);
            format!(
                "<number-of-packets>forever</number-of-packets><interval>{interval}</interval>\
                 <dscp-value>{dscp}</dscp-value><test-session-reflector-mode>stateful</test-session-reflector-mode>\
                 <sender-ip>127.1.0.{host}</sender-ip><sender-udp-port>{port}</sender-udp-port>\
                 <reflector-ip>127.0.0.1</reflector-ip><reflector-udp-port>{reflector_port}</reflector-udp-port>"
            )
        }));
    }

    fn memory(&self) -> String {
        let [sender, reflector] = [&self.sender, &self.reflector].map(|agent| agent.peak_memory() >> 20);
        format!("peak memory {sender} and {reflector} MiB")
    }

    /// Watches for so many seconds, asking nothing of the sender.
    fn load(&self, seconds: u64) -> Load {
        let mut client = self.reflector.connect();
        let mut read = || {
            let listener = format!("<listener xmlns='{OURS}'><rcv-packets/></listener>");
            let state = client.get(&format!(
                "<stamp-state xmlns='{STAMP}'><stamp-session-refl-state>{listener}</stamp-session-refl-state></stamp-state>"
            ));
            let probes: f64 = state.value("stamp-state/stamp-session-refl-state/listener/rcv-packets");
            (Instant::now(), probes, [&self.sender, &self.reflector].map(|agent| cpu_seconds(agent.pid())))
        };
        // By then every session has started.
        sleep(Duration::from_secs(1));
        let (steal, before) = (Steal::begin(), read());
        sleep(Duration::from_secs(seconds));
        let after = read();
        let percent_a_second = 100.0 / (after.0 - before.0).as_secs_f64();
        Load {
            percent_of_rate: (after.1 - before.1) / f64::from(self.sessions * RATE) * percent_a_second,
            percent_of_core: [0, 1].map(|agent| (after.2[agent] - before.2[agent]) * percent_a_second),
            steal: steal.to_string(),
        }
    }

    /// Over every interval of every session.
    fn totals(&mut self) -> Totals {
        let leaves =
            format!("<sent-packets/><two-way-loss><loss-count/></two-way-loss><instrument xmlns='{OURS}'/>");
        let state = self.client.get(&format!(
            "<stamp-state xmlns='{STAMP}'><stamp-session-sender-state><test-session-state>
             <current-stats>{leaves}</current-stats><history-stats>{leaves}</history-stats>
             </test-session-state></stamp-session-sender-state></stamp-state>"
        ));
        let intervals = state.all("stamp-state/stamp-session-sender-state/test-session-state/*");
        let sum = |path| {
            intervals.iter().flat_map(|it| it.texts(path)).map(|text| text.parse::<u64>().unwrap()).sum()
        };
        Totals {
            sent: sum("sent-packets"),
            lost: sum("two-way-loss/loss-count"),
            dropped: sum("instrument/local-drops"),
            missed: sum("instrument/missed-slots"),
            late: sum("instrument/late-sends"),
        }
    }
}

impl std::fmt::Display for Load {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { percent_of_rate, percent_of_core: [sender, reflector], steal } = self;
        write!(
            f,
            "{percent_of_rate:.1}% of the rate, CPU {sender:.0}% and {reflector:.0}% of a core, {steal}"
        )
    }
}

impl std::fmt::Display for Totals {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { sent, lost, dropped, missed, late } = *self;
        let late = late as f64 * 100.0 / sent as f64;
        write!(
            f,
            "{sent} sent, {lost} lost, {dropped} dropped locally, {missed} turns missed, {late:.1}% over 1 ms late"
        )
    }
}

fn sessions(ids: Range<u32>, leaves: impl Fn(u32) -> String) -> String {
    let entries =
        ids.map(|id| format!("<test-session><session-id>{id}</session-id>{}</test-session>", leaves(id)));
    format!(
        "<stamp xmlns='{STAMP}'><stamp-session-sender>{}</stamp-session-sender></stamp>",
        entries.collect::<String>()
    )
}
