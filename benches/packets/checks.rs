//! Thousands of ICMP checks beside blackbox_exporter, and HTTP checks that hang beside others.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::common::{Agent, Client};
use crate::contender::Process;
use crate::host::{Host, enter_namespace, ip};
use crate::machine::cpu_seconds;
use crate::percentile;

const CHECKS: &str = "urn:ippmd:yang:ippmd-checks";
const RESULTS: &str = "urn:ippmd:yang:ippmd-results";

const LIVE: u32 = 9000;
/// Beyond the far host, which drops their requests.
const UNANSWERED: u32 = 800;
/// On the link. Their requests wait in this host for ARP.
const ABSENT: u32 = 200;

/// Longer than a measurement interval, so that every check closes and records one.
const WATCH: Duration = Duration::from_secs(65);

const HANGING: u32 = 500;

pub fn run() {
    // A thread of its own leaves the other benchmarks in the namespace that they had.
    let both = || {
        if enter_namespace("The benchmark of checks") {
            icmp();
            http();
        }
    };
    thread::spawn(both).join().unwrap();
}

fn icmp() {
    let far = Host::join("far", "10.0.0");
    far.run(|| ip("route add local 10.1.0.0/16 dev lo"));
    ip("route add 10.0.0.0/8 via 10.0.0.2");
    std::fs::write("/proc/sys/net/ipv4/ping_group_range", "0 0").unwrap();
    let total = LIVE + UNANSWERED + ABSENT;
    println!("\n{total} ICMP checks of a probe a second, of which {} have dead targets", total - LIVE);
    let theirs = blackbox_micros_a_probe();
    println!("  blackbox_exporter, to live targets only: {theirs:.1} µs of CPU a probe");

    let targets = [([10, 1, 0, 1], LIVE), ([10, 2, 0, 1], UNANSWERED), ([10, 0, 0, 10], ABSENT)];
    let targets = targets.into_iter().flat_map(|(first, count)| (0..count).map(move |it| nth(first, it)));
    let entries: String =
        targets.map(|it| check(it, &format!("<icmp><target>{it}</target></icmp>"))).collect();
    for (sockets, prefix) in [("a raw socket", "env"), ("ping sockets", "setpriv --bounding-set=-net_raw")] {
        let agent = Agent::builder().under(prefix.split(' ')).start();
        let mut client = agent.connect();
        configure(&mut client, &entries);
        sleep(Duration::from_secs(5));
        let read = || (Instant::now(), far.run(echo_requests), cpu_seconds(agent.pid()));
        let before = read();
        sleep(WATCH);
        let after = read();
        let seconds = (after.0 - before.0).as_secs_f64();
        let rate = (after.1 - before.1) / seconds / f64::from(LIVE);
        let cores = (after.2 - before.2) / seconds;
        let ours = cores * 1e6 / (rate * f64::from(total));
        println!(
            "  ippmd with {sockets}: {:.2}% of the rate, {:.0}% of a core, {ours:.1} µs a probe, {:.3} × theirs; {} MiB",
            rate * 100.0,
            cores * 100.0,
            ours / theirs,
            agent.resident_memory() >> 20
        );
        let tests = client.get(&format!("<tests xmlns='{RESULTS}'><test><health/><totals/></test></tests>"));
        let count = |health| tests.texts("tests/test/health").iter().filter(|&&it| it == health).count();
        let live = tests.all("tests/test").into_iter().filter(|test| test.text("id").starts_with("10.1."));
        let lost: u64 = live.map(|test| test.value::<u64>("totals/loss-count")).sum();
        println!(
            "    {} ok, {} down, {} failed; {lost} probes to live targets lost",
            count("ok"),
            count("down"),
            count("failed")
        );
    }
}

/// It is scraped for ten seconds over four connections, as Prometheus would keep them open.
fn blackbox_micros_a_probe() -> f64 {
    let mut settings = tempfile::NamedTempFile::new().unwrap();
    settings.write_all(b"modules: {icmp: {prober: icmp, icmp: {preferred_ip_protocol: ip4}}}").unwrap();
    let mut command = Command::new("prometheus-blackbox-exporter");
    command.arg("--web.listen-address=127.0.0.1:9115").arg("--config.file").arg(settings.path());
    let exporter = Process::spawn(command.stderr(Stdio::null()));
    sleep(Duration::from_secs(2));
    let scrape = || {
        let mut stream = BufReader::new(TcpStream::connect("127.0.0.1:9115").unwrap());
        let started = Instant::now();
        let mut probes = 0;
        while started.elapsed() < Duration::from_secs(10) {
            let target = nth([10, 1, 0, 1], probes % LIVE);
            let request =
                format!("GET /probe?module=icmp&target={target} HTTP/1.1\r\nHost: localhost\r\n\r\n");
            stream.get_mut().write_all(request.as_bytes()).unwrap();
            let verdict =
                (&mut stream).lines().map(Result::unwrap).find(|it| it.starts_with("probe_success"));
            assert_eq!(verdict.unwrap(), "probe_success 1");
            probes += 1;
        }
        probes
    };
    let before = cpu_seconds(exporter.id());
    let probes: u32 = [(); 4].map(|()| thread::spawn(scrape)).into_iter().map(|it| it.join().unwrap()).sum();
    (cpu_seconds(exporter.id()) - before) * 1e6 / f64::from(probes)
}

fn http() {
    println!(
        "\nThree checks of 50 probes a second, alone and beside {HANGING} HTTP checks that get no answer"
    );
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let quick = serve(|mut stream| {
        if stream.read(&mut [0; 1024]).is_ok_and(|length| length > 0) {
            _ = stream.write_all(b"HTTP/1.1 204 \r\n\r\n");
        }
    });
    let mut held = std::collections::VecDeque::new();
    let silent = serve(move |stream| {
        held.truncate(5 * HANGING as usize);
        held.push_front(stream);
    });
    let url = |port| format!("<http><url>http://127.0.0.1:{port}/</url></http>");
    let witnesses = [
        ("icmp", "<icmp><target>127.0.0.1</target></icmp>".to_owned()),
        ("tcp", format!("<tcp><target>127.0.0.1</target><port>{quick}</port></tcp>")),
        ("http", url(quick)),
    ];
    let pace = "<interval>20</interval><measurement-interval>4</measurement-interval>";
    let agent = Agent::start();
    let mut client = agent.connect();
    configure(
        &mut client,
        &witnesses.iter().map(|(name, kind)| check(name, &format!("{kind}{pace}"))).collect::<String>(),
    );
    let alone = watch(&mut client, &witnesses);
    configure(&mut client, &(0..HANGING).map(|it| check(it, &url(silent))).collect::<String>());
    let before = (Instant::now(), cpu_seconds(agent.pid()));
    let beside = watch(&mut client, &witnesses);
    for (((name, _), alone), beside) in witnesses.iter().zip(alone).zip(beside) {
        println!("  {name:5}");
        for ((figure, alone), beside) in FIGURES.iter().zip(alone).zip(beside) {
            println!("    {:24} {alone:9.1} alone, {beside:9.1} beside them", figure.0);
        }
    }
    let cores = (cpu_seconds(agent.pid()) - before.1) / before.0.elapsed().as_secs_f64();
    println!(
        "  the agent then takes {:.0}% of a core and {} MiB",
        cores * 100.0,
        agent.resident_memory() >> 20
    );
}

/// Each with its path in an interval, and its unit there.
const FIGURES: [(&str, &str, f64); 5] = [
    ("mean delay, µs", "delay-detail/two-way/avg", 1e3),
    ("greatest delay, µs", "delay-detail/two-way/max", 1e3),
    ("greatest lateness, µs", "instrument/max-send-lateness", 1e3),
    ("probes sent", "sent-packets", 1.0),
    ("probes lost", "loss/two-way/loss-count", 1.0),
];

/// For each check, the median of each figure over seven intervals.
fn watch(client: &mut Client, checks: &[(&str, String); 3]) -> [[f64; FIGURES.len()]; 3] {
    sleep(Duration::from_secs(36));
    checks.each_ref().map(|(name, _)| {
        let state = client
            .get(&format!("<checks xmlns='{CHECKS}'>{}</checks>", check(name, "<state><history/></state>")));
        let intervals = state.all("checks/check/state/history");
        FIGURES.map(|(_, path, unit)| {
            let latest = intervals.iter().rev().take(7).map(|interval| interval.value::<f64>(path) / unit);
            percentile(&latest.collect::<Vec<_>>(), 50.0)
        })
    })
}

/// On a port of loopback, which it returns.
fn serve(take: impl FnMut(TcpStream) + Send + 'static) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || listener.incoming().flatten().for_each(take));
    port
}

fn check(name: impl std::fmt::Display, content: &str) -> String {
    format!("<check><name>{name}</name>{content}</check>")
}

fn configure(client: &mut Client, entries: &str) {
    client.edit(&format!("<checks xmlns='{CHECKS}'>{entries}</checks>"));
}

fn nth(first: [u8; 4], number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(u32::from_be_bytes(first) + number)
}

/// That this thread's namespace has received.
fn echo_requests() -> f64 {
    let table = std::fs::read_to_string("/proc/thread-self/net/snmp").unwrap();
    let mut rows = table.lines().filter(|line| line.starts_with("Icmp:")).map(str::split_whitespace);
    let mut columns = rows.next().unwrap().zip(rows.next().unwrap());
    columns.find(|&(name, _)| name == "InEchos").unwrap().1.parse().unwrap()
}
