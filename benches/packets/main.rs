//! ippmd beside stamp-suite and a bare floor, on loopback. `docs/performance.md` explains each figure.
//!
//! `cargo bench --bench packets -- NAME...` runs only some of `reflector`, `stream`, `scale`, `ceiling` and
//! `twamp`.

#[path = "../../tests/common/mod.rs"]
pub mod common;

mod contender;
#[allow(unsafe_code)]
mod floor;
mod reflector;
mod scale;
mod steal;
mod stream;
mod twamp;

use steal::Steal;

fn main() {
    let words: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    match *words.iter().map(String::as_str).collect::<Vec<_>>() {
        ["floor-reflect", port] => floor::reflect(port.parse().unwrap(), |_| true),
        ["floor-send", port, count] => floor::send(port.parse().unwrap(), count.parse().unwrap()),
        ref wanted => {
            let benchmarks: [(&str, fn()); 5] = [
                ("reflector", reflector::run),
                ("stream", stream::run),
                ("scale", scale::run),
                ("ceiling", scale::ceiling),
                ("twamp", twamp::run),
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

/// The value of nearest rank.
fn percentile(values: &[f64], percent: f64) -> f64 {
    let mut values = values.to_vec();
    values.sort_by(f64::total_cmp);
    values[(values.len() as f64 * percent / 100.0).ceil() as usize - 1]
}
