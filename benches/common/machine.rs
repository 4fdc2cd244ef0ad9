//! The CPU time of a process and of the whole machine, and what a hypervisor withholds, which spoils every figure
//! that it touches.

use std::fmt;
use std::time::Duration;

use nix::time::ClockId;

const TICKS_A_SECOND: f64 = 100.0;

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

/// The CPU time that this machine has spent on anything, less a constant.
pub fn busy_seconds() -> f64 {
    // Only the idle time is exact. The rest is sampled.
    let [_, _, _, idle, waiting, _, _, stolen] = ticks();
    let uptime = Duration::from(ClockId::CLOCK_MONOTONIC.now().unwrap()).as_secs_f64();
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let processors = stat.lines().filter(|line| line.starts_with("cpu")).count() - 1;
    uptime * processors as f64 - (idle + waiting + stolen) / TICKS_A_SECOND
}

/// Of all the threads of a process, those that have ended too.
pub fn cpu_seconds(pid: u32) -> f64 {
    let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(pid as i32)).unwrap();
    Duration::from(clock.now().unwrap()).as_secs_f64()
}

fn stolen_and_total() -> [f64; 2] {
    let ticks = ticks();
    [ticks[7], ticks.iter().sum()]
}

fn ticks() -> [f64; 8] {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let mut numbers = stat.split_whitespace().skip(1);
    std::array::from_fn(|_| numbers.next().unwrap().parse().unwrap())
}
