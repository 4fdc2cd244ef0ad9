//! What edits, loads and reads cost as the configuration grows. `docs/performance.md` explains each figure.
//!
//! `cargo bench --bench management -- NAME...` runs only some of `idle`, `load`, `edit` and `tests`.
//!
//! To compare with another NETCONF server that has `ietf-stamp`, set `IPPMD_BENCH_PEER` to `ADDRESS:PORT,PID`.
//! It must let `admin` in with the key that the name `key` prints. Its STAMP configuration is replaced.

#[path = "../../tests/common/mod.rs"]
pub mod common;

mod server;
mod test_list;

use std::thread::sleep;
use std::time::{Duration, Instant};

use common::{ADMIN, Client, authorized_key};
use server::Server;

const STAMP: &str = "urn:ietf:params:xml:ns:yang:ietf-stamp";
const FEW: u32 = 10;
const MANY: u32 = 10_000;

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if wanted == ["key"] {
        return println!("{}", authorized_key(ADMIN));
    }
    let benchmarks: [(&str, fn()); 4] =
        [("idle", idle), ("load", load), ("edit", edit), ("tests", test_list::read)];
    let chosen =
        benchmarks.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name));
    chosen.for_each(|(_, run)| run());
}

fn idle() {
    const WATCHED: Duration = Duration::from_secs(10);
    println!("Idle for {WATCHED:?}, with one silent client");
    for server in Server::all() {
        let _client = server.connect();
        // Until the threads that started it have gone.
        sleep(Duration::from_secs(11));
        let before = server.wake_ups();
        sleep(WATCHED);
        println!(
            "  {:6} {} wake-ups, {:.1} MiB resident, of which {:.1} are not pages of files",
            server.name,
            server.wake_ups() - before,
            server.mebibytes("VmRSS"),
            server.mebibytes("RssAnon")
        );
    }
}

fn load() {
    println!("Loading STAMP sessions in one edit");
    let mut first: Option<(f64, f64)> = None;
    for server in Server::all() {
        let [small, large] = [MANY / 10, MANY].map(|count| {
            let (mut client, config) = (server.connect(), sessions(count));
            seconds(|| client.edit(&config))
        });
        let peak = server.mebibytes("VmHWM");
        print!(
            "  {:6} {small:.3} s for {}, {large:.3} s for {MANY}: {:.1} times; peak {peak:.0} MiB",
            server.name,
            MANY / 10,
            large / small
        );
        match first.replace((large, peak)) {
            Some((time, memory)) => println!(
                "; ippmd takes {:.2} of its time and {:.2} of its memory",
                time / large,
                memory / peak
            ),
            None => println!(),
        }
    }
}

fn edit() {
    println!("One leaf of one STAMP session, median");
    for server in Server::all() {
        scaling(&server, "edit", sessions, |client, round| {
            let leaf = format!("<session-id>5</session-id><dscp-value>{}</dscp-value>", round % 64);
            client.edit(&senders(&format!("<test-session>{leaf}</test-session>")));
        });
    }
    println!("The state of one STAMP session, median");
    let filter = format!(
        "<stamp-state xmlns='{STAMP}'><stamp-session-sender-state><test-session-state>\
         <session-id>5</session-id></test-session-state></stamp-session-sender-state></stamp-state>"
    );
    scaling(&Server::ippmd(), "read", sessions, |client, _| assert!(client.get(&filter).has("stamp-state")));
    println!("One leaf of one LMAP schedule, median");
    scaling(&Server::ippmd(), "edit", schedules, |client, round| {
        let schedule = format!("<schedule><name>5</name><duration>{round}</duration></schedule>");
        client.edit(&lmap(&format!("<schedules>{schedule}</schedules>")));
    });
}

/// Times `request` in a configuration of few entries, and then in one of many.
fn scaling(server: &Server, what: &str, config: fn(u32) -> String, request: impl Fn(&mut Client, u32)) {
    let [few, many] = [FEW, MANY].map(|count| {
        let mut client = server.connect();
        client.edit(&config(count));
        median_milliseconds(|round| request(&mut client, round))
    });
    print_scaling(server, what, few, many);
}

/// Of 301 rounds, or of as many as ten seconds allow.
fn median_milliseconds(mut work: impl FnMut(u32)) -> f64 {
    let deadline = Instant::now() + Duration::from_secs(10);
    let rounds = (1..=301).take_while(|_| Instant::now() < deadline);
    let mut times: Vec<f64> = rounds.map(|round| 1000.0 * seconds(|| work(round))).collect();
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}

fn print_scaling(server: &Server, what: &str, few: f64, many: f64) {
    println!(
        "  {:6} {what}: {few:.2} ms among {FEW}, {many:.2} ms among {MANY}: {:.2} times",
        server.name,
        many / few
    );
}

/// Sessions that run, each sending a probe a minute to an address of its own on loopback.
fn sessions(count: u32) -> String {
    // The module keeps senders to the dynamic ports; the kernel hands out none above 61,000.
    let port = common::free_port() % 4000 + 61_000;
    let session = |id: u32| {
        format!(
            "<test-session><session-id>{id}</session-id><number-of-packets>forever</number-of-packets>\
             <interval>60000000</interval><sender-ip>127.0.0.1</sender-ip><sender-udp-port>{port}</sender-udp-port>\
             <reflector-ip>127.1.{}.{}</reflector-ip><reflector-udp-port>{port}</reflector-udp-port></test-session>",
            id / 200,
            1 + id % 200
        )
    };
    senders(&(1..=count).map(session).collect::<String>())
}

fn senders(content: &str) -> String {
    format!("<stamp xmlns='{STAMP}'><stamp-session-sender>{content}</stamp-session-sender></stamp>")
}

/// Each has an event of its own, years away, and an action whose results go to the first schedule.
fn schedules(count: u32) -> String {
    let periodic = "<periodic><interval>60</interval><start>2200-01-01T00:00:00Z</start></periodic>";
    let action = "<action><name>a</name><task>t</task><destination>1</destination></action>";
    let events: String = (1..=count).map(|n| format!("<event><name>{n}</name>{periodic}</event>")).collect();
    let schedule = |n| format!("<schedule><name>{n}</name><start>{n}</start>{action}</schedule>");
    let schedules: String = (1..=count).map(schedule).collect();
    let task = "<task><name>t</name><program>stamp</program></task>";
    lmap(&format!("<tasks>{task}</tasks><events>{events}</events><schedules>{schedules}</schedules>"))
}

fn lmap(content: &str) -> String {
    format!("<lmap xmlns='urn:ietf:params:xml:ns:yang:ietf-lmap-control'>{content}</lmap>")
}

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}
