//! What edits, loads and reads cost as the configuration grows. `docs/performance.md` explains each figure.
//!
//! `cargo bench --bench management -- NAME...` runs only some of `load`, `edit`, `history`, `commit`,
//! `tests`, `requests` and `logins`.
//!
//! To compare with another NETCONF server that has `ietf-stamp`, set `IPPMD_BENCH_PEER` to `ADDRESS:PORT,PID`.
//! It must let `admin` in with the key that the name `key` prints. Its STAMP configuration is replaced.

#[path = "../../tests/common/mod.rs"]
pub mod common;

mod edits;
mod memory;
mod server;
mod test_list;

use std::time::{Duration, Instant};

use common::{ADMIN, authorized_key};
use server::Server;

const STAMP: &str = "urn:ietf:params:xml:ns:yang:ietf-stamp";
const FEW: u32 = 10;
const MANY: u32 = 10_000;

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if wanted == ["key"] {
        return println!("{}", authorized_key(ADMIN));
    }
    let benchmarks: [(&str, fn()); 7] = [
        ("load", load),
        ("edit", edits::scaling),
        ("history", edits::with_history),
        ("commit", edits::read_during_commit),
        ("tests", test_list::read),
        ("requests", memory::largest_requests),
        ("logins", memory::logins_and_sessions),
    ];
    let chosen =
        benchmarks.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name));
    chosen.for_each(|(_, run)| run());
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

/// Of 301 rounds, or of as many as ten seconds allow.
fn median_milliseconds(mut work: impl FnMut(u32)) -> f64 {
    let deadline = Instant::now() + Duration::from_secs(10);
    let rounds = (1..=301).take_while(|_| Instant::now() < deadline);
    median(rounds.map(|round| 1000.0 * seconds(|| work(round))).collect())
}

fn median(mut times: Vec<f64>) -> f64 {
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}

fn print_scaling(server: &Server, what: &str, count: u32, [few, many]: [f64; 2]) {
    println!(
        "  {:6} {what}: {few:.2} ms among {FEW}, {many:.2} ms among {count}: {:.2} times",
        server.name,
        many / few
    );
}

/// Sessions that run, each sending a probe a minute to an address of its own on loopback.
fn sessions(count: u32) -> String {
    sessions_from(1, count)
}

fn sessions_from(first: u32, count: u32) -> String {
    // The module keeps senders to the dynamic ports; the kernel hands out none above 61,000.
    let port = common::free_port() % 4000 + 61_000;
    let session = |id: u32| {
        format!(
            "<test-session><session-id>{id}</session-id><number-of-packets>forever</number-of-packets>\
             <interval>60000000</interval><sender-ip>127.0.0.1</sender-ip><sender-udp-port>{port}</sender-udp-port>\
             <reflector-ip>127.{}.{}.{}</reflector-ip><reflector-udp-port>{port}</reflector-udp-port></test-session>",
            1 + id / 50_000,
            id % 50_000 / 200,
            1 + id % 200
        )
    };
    senders(&(first..first + count).map(session).collect::<String>())
}

fn senders(content: &str) -> String {
    format!("<stamp xmlns='{STAMP}'><stamp-session-sender>{content}</stamp-session-sender></stamp>")
}

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}
