//! What one edit and one read cost in each module as it grows, and while another client commits.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{scope, sleep};
use std::time::Duration;

use crate::common::{Agent, Client};
use crate::server::Server;
use crate::{FEW, MANY, STAMP, median, median_milliseconds, print_scaling, seconds, senders, sessions};

/// The module allows 2,048.
const FLOWS: u32 = 2000;

pub fn scaling() {
    println!("One leaf of one STAMP session, median");
    for server in Server::all() {
        compare(&server, "edit", MANY, sessions, edit_session);
    }
    println!("The state of one STAMP session, median");
    compare(&Server::ippmd(), "read", MANY, sessions, |client, _| read_session(client));
    println!("One leaf of one STAMP session beside marking flows, median");
    compare(&Server::ippmd(), "edit", FLOWS, |count| sessions(FEW) + &flows(count), edit_session);

    type Module = (&'static str, u32, fn(u32) -> String, fn(u32) -> String);
    let modules: [Module; 5] = [
        ("LMAP schedule", MANY, schedules, |round| {
            lmap(&format!(
                "<schedules><schedule><name>5</name><duration>{round}</duration></schedule></schedules>"
            ))
        }),
        ("TWAMP connection", MANY, connections, |round| {
            let leaf = format!("<control-packet-dscp>{}</control-packet-dscp>", round % 64);
            twamp(&format!("<client><ctrl-connection><name>5</name>{leaf}</ctrl-connection></client>"))
        }),
        ("marking flow", FLOWS, flows, |round| {
            marking(&format!("<flow><name>5</name><period>{}</period></flow>", 10_000 + round))
        }),
        ("key chain", MANY, key_chains, |round| {
            chains(&format!("<key-chain><name>5</name><description>{round}</description></key-chain>"))
        }),
        ("list of access rules", MANY / 10, rule_lists, |round| {
            nacm(&format!(
                "<rule-list><name>5</name><rule><name>r</name><comment>{round}</comment></rule></rule-list>"
            ))
        }),
    ];
    for (entry, many, config, change) in modules {
        println!("One leaf of one {entry}, median");
        compare(&Server::ippmd(), "edit", many, config, |client, round| client.edit(&change(round)));
    }
}

/// The two agents take turns, so that both meet the same disk. The history is full for most of the rounds.
pub fn with_history() {
    println!("One leaf of one STAMP session among {MANY}, median");
    let servers = [0, 100].map(|commits| {
        Server::of(Agent::builder().settings(&format!("[datastore]\ncommit-history = {commits}")).start())
    });
    let mut clients = servers.each_ref().map(Server::connect);
    clients.iter_mut().for_each(|client| client.edit(&sessions(MANY)));
    let mut times = [Vec::new(), Vec::new()];
    for round in 1..=1001 {
        for (client, times) in clients.iter_mut().zip(&mut times) {
            times.push(1000.0 * seconds(|| edit_session(client, round)));
        }
    }
    let [without, with] = times.map(median);
    println!(
        "  {without:.2} ms without the commit history, {with:.2} ms with it: {:.2} times",
        with / without
    );
}

/// The first commit starts the sessions, and the second restarts them all.
pub fn read_during_commit() {
    println!("The state of one STAMP session, read every 2 ms: median, 99th percentile and longest");
    let server = Server::ippmd();
    let mut editor = server.connect();
    let mut reader = server.session();
    editor.edit(&sessions(FEW));
    let mut usual = None;
    let mut report = |what: &str, work: &mut (dyn FnMut() + Send)| {
        let is_over = AtomicBool::new(false);
        let mut times = Vec::new();
        scope(|threads| {
            threads.spawn(|| {
                work();
                is_over.store(true, SeqCst);
            });
            while !is_over.load(SeqCst) {
                times.push(1000.0 * seconds(|| read_session(&mut reader)));
                sleep(Duration::from_millis(2));
            }
        });
        times.sort_by(f64::total_cmp);
        let [median, high, longest] = [50, 99, 100].map(|percent| times[(times.len() - 1) * percent / 100]);
        let ratio = median / *usual.get_or_insert(median);
        println!(
            "  {what}: {median:.2}, {high:.2}, {longest:.2} ms in {} reads: {ratio:.2} times",
            times.len()
        );
    };
    report("with no commit", &mut || sleep(Duration::from_secs(2)));
    let start = sessions(MANY);
    let restart = start.replace("60000000", "50000000");
    for (what, config) in [
        ("starting 10,000 sessions", start),
        ("restarting them", restart),
        ("adding 10,000 TWAMP connections", connections(MANY)),
        ("adding 10,000 LMAP schedules", schedules(MANY)),
        ("adding 2,000 marking flows", flows(FLOWS)),
    ] {
        report(what, &mut || editor.edit(&config));
    }
}

/// Times `request` in a configuration of few entries, and then in one of `many`.
fn compare(
    server: &Server,
    what: &str,
    many: u32,
    config: fn(u32) -> String,
    request: impl Fn(&mut Client, u32),
) {
    let times = [FEW, many].map(|count| {
        let mut client = server.connect();
        client.edit(&config(count));
        median_milliseconds(|round| request(&mut client, round))
    });
    print_scaling(server, what, many, times);
}

fn edit_session(client: &mut Client, round: u32) {
    let leaf = format!("<session-id>5</session-id><dscp-value>{}</dscp-value>", round % 64);
    client.edit(&senders(&format!("<test-session>{leaf}</test-session>")));
}

fn read_session(client: &mut Client) {
    let filter = format!(
        "<stamp-state xmlns='{STAMP}'><stamp-session-sender-state><test-session-state>\
         <session-id>5</session-id></test-session-state></stamp-session-sender-state></stamp-state>"
    );
    assert!(client.get(&filter).has("stamp-state"));
}

fn each(count: u32, entry: impl Fn(u32) -> String) -> String {
    (1..=count).map(entry).collect()
}

/// Each has an event of its own, years away, and an action whose results go to the first schedule.
fn schedules(count: u32) -> String {
    let periodic = "<periodic><interval>60</interval><start>2200-01-01T00:00:00Z</start></periodic>";
    let action = "<action><name>a</name><task>t</task><destination>1</destination></action>";
    let events = each(count, |n| format!("<event><name>{n}</name>{periodic}</event>"));
    let schedules =
        each(count, |n| format!("<schedule><name>{n}</name><start>{n}</start>{action}</schedule>"));
    let task = "<task><name>t</name><program>stamp</program></task>";
    lmap(&format!("<tasks>{task}</tasks><events>{events}</events><schedules>{schedules}</schedules>"))
}

/// Each has one test. The client is off, so nothing connects.
fn connections(count: u32) -> String {
    let connections = each(count, |n| {
        format!(
            "<ctrl-connection><name>{n}</name><server-ip>127.0.0.1</server-ip><test-session-request>\
             <name>{n}</name><reflector-ip>127.0.0.1</reflector-ip></test-session-request></ctrl-connection>"
        )
    });
    let sessions = each(count, |n| {
        format!(
            "<test-session><name>{n}</name><number-of-packets>1</number-of-packets>\
             <periodic-interval>1</periodic-interval></test-session>"
        )
    });
    twamp(&format!(
        "<client><admin-state>false</admin-state>{connections}</client><session-sender>{sessions}</session-sender>"
    ))
}

/// They wait for their interface.
fn flows(count: u32) -> String {
    marking(&each(count, |n| {
        format!(
            "<flow><name>{n}</name><interface>absent0</interface><direction>egress</direction><role>mark</role>\
             <match><destination-prefix>10.0.{}.{}/32</destination-prefix></match></flow>",
            n / 256,
            n % 256
        )
    }))
}

fn key_chains(count: u32) -> String {
    let key = "<key><key-id>1</key-id><crypto-algorithm>hmac-sha-256</crypto-algorithm>\
               <key-string><keystring>secret</keystring></key-string></key>";
    chains(&each(count, |n| format!("<key-chain><name>{n}</name>{key}</key-chain>")))
}

fn rule_lists(count: u32) -> String {
    let rule = "<rule><name>r</name><path>/ietf-stamp:stamp</path><action>permit</action></rule>";
    nacm(&each(count, |n| format!("<rule-list><name>{n}</name><group>{n}</group>{rule}</rule-list>")))
}

fn lmap(content: &str) -> String {
    format!("<lmap xmlns='urn:ietf:params:xml:ns:yang:ietf-lmap-control'>{content}</lmap>")
}

fn twamp(content: &str) -> String {
    format!("<twamp xmlns='urn:ietf:params:xml:ns:yang:ietf-twamp'>{content}</twamp>")
}

fn marking(content: &str) -> String {
    format!("<marking xmlns='urn:ippmd:yang:ippmd-marking'>{content}</marking>")
}

fn chains(content: &str) -> String {
    format!("<key-chains xmlns='urn:ietf:params:xml:ns:yang:ietf-key-chain'>{content}</key-chains>")
}

pub fn nacm(content: &str) -> String {
    format!("<nacm xmlns='urn:ietf:params:xml:ns:yang:ietf-netconf-acm'>{content}</nacm>")
}
