//! The time that a hypervisor withholds from this machine, which spoils every figure that it touches.

use std::fmt;

/// Shows the share that has been stolen since it began.
pub struct Steal([f64; 2]);

impl Steal {
    pub fn begin() -> Self {
        Self(stolen_and_total())
    }
}

impl fmt::Display for Steal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ([stolen, total], [stolen_before, total_before]) = (stolen_and_total(), self.0);
        write!(f, "steal time {:.0}%", (stolen - stolen_before) * 100.0 / (total - total_before))
    }
}

fn stolen_and_total() -> [f64; 2] {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> = stat.split_whitespace().skip(1).take(8).map(|it| it.parse().unwrap()).collect();
    [ticks[7], ticks.iter().sum()]
}
