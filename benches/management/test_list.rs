//! What it costs to read `/tests` while every test runs and has a result.

use std::thread::sleep;
use std::time::Duration;

use crate::common::{Client, free_port};
use crate::server::Server;
use crate::{FEW, MANY, STAMP, median_milliseconds, print_scaling, seconds};

const OURS: &str = "xmlns='urn:ippmd:yang:ippmd-stamp'";

pub fn read() {
    println!("The list of tests, each running, with a description, two labels, a threshold and a result");
    let server = Server::ippmd();
    let times = [FEW, MANY].map(|count| {
        let mut client = server.connect();
        client.edit(&answered_sessions(count));
        // Nothing is read meanwhile, so that the first read finds no memory left over from another.
        sleep(Duration::from_secs(45));
        if count == MANY {
            read_all(&server, &mut client);
            read_history(&server, &mut client);
        }
        let one = "<test><protocol>stamp</protocol><id>5</id></test>";
        median_milliseconds(|_| assert_eq!(healthy(&get(&mut client, one)), 1))
    });
    print_scaling(&server, "one", MANY, times);
}

fn read_all(server: &Server, client: &mut Client) {
    let mut reply = String::new();
    let growth = server.growth(|| reply = get(client, ""));
    assert_eq!(healthy(&reply), MANY as usize);
    let time = median_milliseconds(|_| _ = get(client, ""));
    let size = reply.len() as f64 / f64::from(1 << 20);
    println!("  {:6} all {MANY}: {time:.0} ms for {size:.1} MiB, with {growth:.1} MiB more", server.name);
}

/// The same entries by either kind of filter.
fn read_history(server: &Server, client: &mut Client) {
    let entries = "<test-session-state><history-stats/></test-session-state>";
    let subtree = format!(
        "<filter><stamp-state xmlns='{STAMP}'><stamp-session-sender-state>{entries}\
         </stamp-session-sender-state></stamp-state></filter>"
    );
    let xpath = |select| format!("<filter type='xpath' select='{select}'/>");
    for (name, filter) in [
        ("a subtree filter", subtree),
        ("//history-stats", xpath("//history-stats")),
        ("//history-stats[sent-packets > 0]", xpath("//history-stats[sent-packets > 0]")),
    ] {
        let mut reply = String::new();
        let mut time = 0.0;
        let growth = server.growth(|| {
            client.send_rpc(&format!("<get>{filter}</get>"));
            time = seconds(|| reply = client.receive().unwrap());
        });
        let count = reply.matches("<history-stats>").count();
        assert!(count >= MANY as usize, "{reply:.999}");
        println!("  {:6} {count} intervals by {name}: {time:.2} s, with {growth:.1} MiB more", server.name);
    }
}

/// The reply is not parsed, since that would be the client's time.
fn get(client: &mut Client, filter: &str) -> String {
    client.send_rpc(&format!(
        "<get><filter><tests xmlns='urn:ippmd:yang:ippmd-results'>{filter}</tests></filter></get>"
    ));
    client.receive().unwrap()
}

fn healthy(reply: &str) -> usize {
    reply.matches("<health>ok</health>").count()
}

/// Each sends three probes in half a minute to the agent's own reflector.
fn answered_sessions(count: u32) -> String {
    let port = free_port() % 4000 + 61_000;
    let far =
        format!("<reflector-ip>127.0.0.1</reflector-ip><reflector-udp-port>{port}</reflector-udp-port>");
    let session = |id: u32| {
        format!(
            "<test-session><session-id>{id}</session-id><number-of-packets>forever</number-of-packets>\
             <interval>10000000</interval><measurement-interval>30</measurement-interval>\
             <test-session-reflector-mode>stateful</test-session-reflector-mode>\
             <sender-ip>127.1.{}.{}</sender-ip><sender-udp-port>{port}</sender-udp-port>{far}\
             <description {OURS}>Circuit {id}, Berlin to Paris</description>\
             <label {OURS}><name>customer</name><value>customer-{}</value></label>\
             <label {OURS}><name>service</name><value>gold</value></label>\
             <threshold {OURS}><name>slow</name><metric>delay</metric><raise>1000000000</raise></threshold>\
             </test-session>",
            id / 200,
            1 + id % 200,
            id / 10
        )
    };
    let senders: String = (1..=count).map(session).collect();
    format!(
        "<stamp xmlns='{STAMP}'><stamp-session-sender>{senders}</stamp-session-sender>\
         <stamp-session-reflector><reflector-mode-state>stateful</reflector-mode-state>\
         <test-session><session-id>1</session-id>{far}</test-session></stamp-session-reflector></stamp>"
    )
}
