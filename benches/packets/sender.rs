//! A sender's CPU time for each probe, with thousands of sessions.

use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::contender::Process;
use crate::sessions::{Ports, Reflector, Sender};

const SESSIONS: u32 = 10_000;
const RATE: u32 = 5;
const ROUNDS: usize = 15;
const ROUND: Duration = Duration::from_secs(1);

/// After this the turns that passed while a process stood still no longer show.
const SETTLING: Duration = Duration::from_millis(600);

/// The three senders take turns, and the other two stand still meanwhile.
pub fn run() {
    let mut reflector = Reflector::start();
    let mut command = Command::new(std::env::current_exe().unwrap());
    let floor = Process::spawn(
        command.args(format!("floor-sessions {} {SESSIONS} {RATE}", reflector.port).split(' ')),
    );
    signal(floor.id(), Signal::SIGSTOP);
    let agents = [Ports::Shared, Ports::Own].map(|ports| {
        let mut sender = Sender::start(ports, Duration::from_secs(1) / RATE);
        sender.add(SESSIONS, &reflector);
        sleep(SETTLING);
        signal(sender.agent.pid(), Signal::SIGSTOP);
        (ports, sender)
    });

    let mut contenders = vec![("floor".to_owned(), floor.id(), Vec::new())];
    contenders
        .extend(agents.iter().map(|(ports, it)| (format!("ippmd, {ports}"), it.agent.pid(), Vec::new())));
    for _ in 0..ROUNDS {
        for (_, pid, micros) in &mut contenders {
            signal(*pid, Signal::SIGCONT);
            sleep(SETTLING);
            micros.push(reflector.load(*pid, ROUND).sender_micros_a_probe());
            signal(*pid, Signal::SIGSTOP);
        }
    }
    println!("\nSender CPU a probe, {SESSIONS} sessions of {RATE} a second (median of {ROUNDS} rounds)");
    for (name, _, micros) in &contenders {
        crate::print_against_floor(name, micros, &contenders[0].2);
    }
}

fn signal(pid: u32, signal: Signal) {
    kill(Pid::from_raw(pid as i32), signal).unwrap();
}
