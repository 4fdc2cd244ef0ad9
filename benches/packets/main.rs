//! ippmd beside stamp-suite, blackbox_exporter and a bare floor. `docs/performance.md` explains each figure.
//!
//! `cargo bench --bench packets -- NAME...` runs only some of `reflector`, `kernel`, `stream`, `sender`,
//! `scale`, `many`, `ceiling`, `twamp` and `checks`.

#[path = "../../tests/common/mod.rs"]
pub mod common;

mod checks;
mod contender;
#[allow(unsafe_code)]
mod floor;
#[path = "../common/host.rs"]
mod host;
mod kernel;
#[path = "../common/machine.rs"]
mod machine;
mod reflector;
mod scale;
mod sender;
#[allow(unsafe_code)]
mod sender_floor;
#[path = "../common/sessions.rs"]
mod sessions;
mod stream;
mod twamp;

use machine::Steal;

fn main() {
    let words: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    match *words.iter().map(String::as_str).collect::<Vec<_>>() {
        ["floor-reflect", address] => floor::reflect(address.parse().unwrap(), |_| true),
        ["floor-send", port, count] => floor::send(port.parse().unwrap(), count.parse().unwrap()),
        ["floor-sessions", port, sessions, rate] => {
            sender_floor::send(port.parse().unwrap(), sessions.parse().unwrap(), rate.parse().unwrap())
        }
        ref wanted => {
            let benchmarks: [(&str, fn()); _] = [
                ("reflector", reflector::run),
                ("kernel", kernel::run),
                ("stream", stream::run),
                ("sender", sender::run),
                ("scale", scale::run),
                ("many", scale::many),
                ("ceiling", scale::ceiling),
                ("twamp", twamp::run),
                ("checks", checks::run),
            ];
            let chosen = benchmarks.iter().filter(|(name, _)| wanted.is_empty() || wanted.contains(name));
            chosen.for_each(|(_, run)| {
                let steal = Steal::begin();
                run();
                println!("  {steal}");
            });
        }
    }
}

/// Prints the median of the times, and of their ratios within each round, since the machine's speed drifts.
fn print_against_floor(name: &str, micros: &[f64], floor: &[f64]) {
    let ratios: Vec<_> = micros.iter().zip(floor).map(|(own, floor)| own / floor).collect();
    println!("  {name:24} {:7.2} µs {:6.2} × floor", percentile(micros, 50.0), percentile(&ratios, 50.0));
}

/// The value of nearest rank.
fn percentile(values: &[f64], percent: f64) -> f64 {
    let mut values = values.to_vec();
    values.sort_by(f64::total_cmp);
    values[(values.len() as f64 * percent / 100.0).ceil() as usize - 1]
}
