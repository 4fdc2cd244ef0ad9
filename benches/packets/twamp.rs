//! Thousands of TWAMP sessions at once, from one agent to another.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::common::{Agent, Xml, free_port, wait_until};
use crate::machine::cpu_seconds;

const TWAMP: &str = "urn:ietf:params:xml:ns:yang:ietf-twamp";
const OURS: &str = "urn:ippmd:yang:ippmd-twamp";
const KEY: &str = "<key-chain><key-id>k</key-id><secret-key>dHdvIHdheXM=</secret-key></key-chain>";

const SESSIONS: usize = 2000;
const RATE: usize = 10;
const SECONDS: usize = 30;

pub fn run() {
    println!("\n{SESSIONS} TWAMP sessions of {RATE} probes a second, for {SECONDS} s");
    for (mode, connections) in [("unauthenticated", 1), ("unauthenticated", SESSIONS), ("encrypted", 20)] {
        println!("  {mode}, on {connections} connections");
        measure(mode, connections);
    }
}

fn measure(mode: &str, connections: usize) {
    let (near, far, port) = (Agent::start(), Agent::start(), free_port());
    let (mut client, mut server) = (near.connect(), far.connect());
    let limits = ["max-connections", "max-connections-per-client"]
        .map(|limit| format!("<{limit} xmlns='{OURS}'>{SESSIONS}</{limit}>"));
    server.edit(&twamp(&format!(
        "<server><server-tcp-port>{port}</server-tcp-port><modes>{mode}</modes>{KEY}{}
         <listen-address xmlns='{OURS}'>127.0.0.1</listen-address></server>",
        limits.concat()
    )));

    let start = Instant::now();
    client.edit(&tests(mode, connections, port));
    let reflected =
        twamp("<session-reflector><test-session><rcv-packets/></test-session></session-reflector>");
    wait_until("every session to be answered", || {
        let state = server.get(&reflected);
        state.texts("twamp/*/test-session/rcv-packets").iter().filter(|&&count| count != "0").count()
            == SESSIONS
    });
    println!("    all were running {:.1} s after the edit was sent", start.elapsed().as_secs_f64());

    let (window, cpu) = (Duration::from_secs(15), || [&near, &far].map(|agent| cpu_seconds(agent.pid())));
    let before = cpu();
    sleep(window);
    let [sender, reflector] = [0, 1].map(|side| (cpu()[side] - before[side]) * 100.0 / window.as_secs_f64());
    let [near_memory, far_memory] = [&near, &far].map(|agent| agent.peak_memory() >> 20);
    println!(
        "    client {sender:.0}% of a core and {near_memory} MiB, server {reflector:.0}% and {far_memory} MiB"
    );

    sleep(Duration::from_secs(SECONDS as u64 + 2).saturating_sub(start.elapsed()));
    let results = twamp(&format!(
        "<session-sender><test-session><results xmlns='{OURS}'><history-stats>
         <sent-packets/><rcv-packets/><instrument/></history-stats></results></test-session></session-sender>"
    ));
    let (path, mut state) = ("twamp/*/test-session/results/history-stats", Xml::default());
    wait_until("every result", || {
        state = client.get(&results);
        state.all(path).len() == SESSIONS
    });
    let [sent, received, missed, late] =
        ["sent-packets", "rcv-packets", "instrument/missed-slots", "instrument/late-sends"]
            .map(|leaf| state.all(path).iter().map(|interval| interval.value::<usize>(leaf)).sum::<usize>());
    let late = late as f64 * 100.0 / sent as f64;
    println!("    {sent} sent, {received} answered, {missed} turns missed, {late:.1}% over 1 ms late");
    assert_eq!([sent, received], [SESSIONS * RATE * SECONDS; 2]);
}

/// Every session asks for the same reflector port, as under RFC 8545.
fn tests(mode: &str, connections: usize, port: u16) -> String {
    let request = |id| {
        format!(
            "<test-session-request><name>{id}</name><reflector-ip>127.0.0.2</reflector-ip>\
             <reflector-udp-port>50000</reflector-udp-port></test-session-request>"
        )
    };
    let connection = |first| {
        let requests: String = (first..SESSIONS).step_by(connections).map(request).collect();
        format!(
            "<ctrl-connection><name>{first}</name><server-ip>127.0.0.1</server-ip>\
             <server-tcp-port>{port}</server-tcp-port><key-id>k</key-id>{requests}</ctrl-connection>"
        )
    };
    let (count, interval) = (RATE * SECONDS, 1.0 / RATE as f64);
    let session = |id| {
        format!(
            "<test-session><name>{id}</name><number-of-packets>{count}</number-of-packets>\
             <periodic-interval>{interval}</periodic-interval></test-session>"
        )
    };
    twamp(&format!(
        "<client><mode-preference-chain><priority>0</priority><mode>{mode}</mode></mode-preference-chain>{KEY}{}\
         </client><session-sender>{}</session-sender>",
        (0..connections).map(connection).collect::<String>(),
        (0..SESSIONS).map(session).collect::<String>()
    ))
}

fn twamp(content: &str) -> String {
    format!("<twamp xmlns='{TWAMP}'>{content}</twamp>")
}
