//! Whether thousands of continuous sessions keep their rate, and what memory they take.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::sessions::{OURS, Ports, Reflector, Sender};

const SESSIONS: u32 = 10_000;
const INTERVAL: Duration = Duration::from_millis(200);
const LOSS_THRESHOLD: Duration = Duration::from_secs(3);

/// Longer than a measurement interval, so that every session closes and records one.
const WATCH: Duration = Duration::from_secs(65);

pub fn run() {
    for ports in [Ports::Shared, Ports::Own] {
        println!("\n{SESSIONS} sessions of a probe each {INTERVAL:?}, {ports}");
        let (mut reflector, mut sender) = (Reflector::start(), Sender::start(ports, INTERVAL));
        sender.add(SESSIONS, &reflector);
        println!("  loaded: {}", memory(&sender, &reflector));
        watch(&sender, &mut reflector, WATCH);
        println!("    {}; {}", sender.totals(), memory(&sender, &reflector));

        let reading = Instant::now();
        let mib = sender.client.rpc("<get/>").len() >> 20;
        println!(
            "  a full <get> of {mib} MiB took {:.1?}: {}",
            reading.elapsed(),
            memory(&sender, &reflector)
        );
        let committing = Instant::now();
        sender.edit(0..SESSIONS, |_| format!("<history-size xmlns='{OURS}'>9</history-size>"));
        sender.add(1000, &reflector);
        let took = committing.elapsed();
        println!("  editing every session and adding 1000 took {took:.1?}: {}", memory(&sender, &reflector));
        sleep(LOSS_THRESHOLD);
        println!("    in all: {}", sender.totals());
    }
}

/// Ten times the sessions, each at a tenth of the rate.
pub fn many() {
    const SESSIONS: u32 = 100_000;
    const INTERVAL: Duration = Duration::from_secs(2);
    println!("\n{SESSIONS} sessions of a probe each {INTERVAL:?}, {}", Ports::Shared);
    let (mut reflector, mut sender) = (Reflector::start(), Sender::start(Ports::Shared, INTERVAL));
    sender.set_enabled(false);
    sender.add(SESSIONS, &reflector);
    restart(&mut sender, "disabled");
    let configured = settled_memory(&sender);
    sender.set_enabled(true);
    restart(&mut sender, "running");

    sleep(2 * INTERVAL);
    let mut most = 0;
    for _ in 0..13 {
        watch(&sender, &mut reflector, Duration::from_secs(10));
        most = most.max(sender.agent.resident_memory());
    }
    let each = |bytes| bytes as f64 / 1024.0 / f64::from(SESSIONS);
    let beyond = each(most - configured);
    println!("  a session takes {:.1} KiB while disabled, and at most {beyond:.1} more", each(configured));
    let [sent, lost] = sender.sent_and_lost();
    println!("  in the closed intervals: {sent} sent, {lost} lost, {} alarms", sender.alarms());
    println!("  in the open and the stored ones: {}", sender.totals());
    restart(&mut sender, "running, with a history");
}

/// Adds sessions until the agents no longer keep up.
pub fn ceiling() {
    println!("\nThe ceiling, at a probe each {INTERVAL:?} for each session");
    let (mut reflector, mut sender) = (Reflector::start(), Sender::start(Ports::Shared, INTERVAL));
    while sender.sessions < 60_000 {
        sender.add(5000, &reflector);
        print!("  {} sessions", sender.sessions);
        sleep(INTERVAL);
        if watch(&sender, &mut reflector, Duration::from_secs(8)) < 99.0 {
            return;
        }
    }
}

/// Returns the percentage of the rate that was kept.
fn watch(sender: &Sender, reflector: &mut Reflector, time: Duration) -> f64 {
    let load = reflector.load(sender.agent.pid(), time);
    let percent = sender.percent_of_rate(&load);
    println!("  for {time:?}: {percent:.1}% of the rate, {load}");
    percent
}

fn restart(sender: &mut Sender, state: &str) {
    sender.agent.kill();
    let starting = Instant::now();
    sender.agent.restart();
    println!("  {state}, it starts from the store in {:.1?}", starting.elapsed());
    sender.client = sender.agent.connect();
}

/// Once the agent has given back what it needed only to start.
fn settled_memory(sender: &Sender) -> u64 {
    sleep(Duration::from_secs(15));
    sender.agent.resident_memory()
}

fn memory(sender: &Sender, reflector: &Reflector) -> String {
    let [sender, reflector] = [&sender.agent, &reflector.agent].map(|agent| agent.peak_memory() >> 20);
    format!("peak memory {sender} and {reflector} MiB")
}
