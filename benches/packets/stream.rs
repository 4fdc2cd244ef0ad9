//! One stream of a probe each millisecond: the round trip that its sender reports, and how late it sends.

use std::thread;

use crate::common::free_port;
use crate::contender::{Contender, await_reflector};
use crate::{floor, percentile};

const ROUNDS: usize = 9;
const PROBES: usize = 1000;
const INTERVAL: u64 = 1_000_000;

pub fn run() {
    let contenders = Contender::all();
    let mut figures = vec![[const { Vec::new() }; 3]; contenders.len()];
    for _ in 0..ROUNDS {
        for (&contender, [round_trip, late, cpu]) in contenders.iter().zip(&mut figures) {
            let reflector = contender.reflect();
            let sent = contender.send(reflector.port, PROBES);
            round_trip.push(sent.median_micros);
            cpu.push(sent.percent_of_core);
            late.push(percentile(&lateness(&arrivals(contender)), 99.0));
        }
    }
    println!("\nA probe each millisecond (lower quartile of {ROUNDS} rounds of {PROBES})");
    println!("  {:12} {:>26} {:>26} {:>12}", "", "median round trip", "lateness of sends, p99", "sender CPU");
    // Whatever else the machine does can only add to these, and a stall of 10 ms is a round's whole 1%.
    let quartiles = |figures: &[Vec<f64>; 3]| figures.each_ref().map(|rounds| percentile(rounds, 25.0));
    let [bare_trip, bare_late, _] = quartiles(&figures[0]);
    for (contender, [trip, late, cpu]) in contenders.iter().zip(figures.iter().map(quartiles)) {
        let (name, trips, lates) = (contender.name(), trip / bare_trip, late / bare_late);
        println!(
            "  {name:12} {trip:8.1} µs {trips:6.2} × floor {late:8.1} µs {lates:6.2} × floor {cpu:11.1}%"
        );
    }
}

/// When the contender's probes reach the floor's reflector, by the kernel's clock.
fn arrivals(contender: Contender) -> Vec<u64> {
    let port = free_port();
    let observer = thread::spawn(move || {
        let mut arrivals = Vec::with_capacity(PROBES);
        floor::reflect(floor::loopback(port), |arrived| {
            arrivals.push(arrived);
            arrivals.len() < PROBES
        });
        // The first ones only showed that the reflector is up.
        arrivals.split_off(10)
    });
    await_reflector(floor::loopback(port));
    contender.send(port, PROBES - 1);
    observer.join().unwrap()
}

/// In microseconds, on the grid that fits the arrivals best. A probe is due at the first point of the grid
/// after the probe before it, so a turn that is skipped counts in full.
fn lateness(arrivals: &[u64]) -> Vec<f64> {
    let total = |phase: &u64| arrivals.iter().map(|arrived| (arrived - phase) % INTERVAL).sum::<u64>();
    let phase = arrivals.iter().map(|arrived| arrived % INTERVAL).min_by_key(total).unwrap();
    let due = |previous: u64| previous + INTERVAL - (previous - phase) % INTERVAL;
    arrivals.windows(2).map(|pair| pair[1].saturating_sub(due(pair[0])) as f64 / 1e3).collect()
}
