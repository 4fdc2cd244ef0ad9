//! The programs that are compared, as processes.

use std::net::{SocketAddr, UdpSocket};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};

use crate::common::{free_port, ippmd, wait_until};
use crate::floor;
use crate::machine::cpu_seconds;

#[derive(Clone, Copy, PartialEq)]
pub enum Contender {
    Floor,
    Ippmd,
    StampSuite,
}

/// Killed on drop.
pub struct Process(Child);

pub struct Reflector {
    process: Process,
    pub port: u16,
}

/// What a sender said of its run, and what the run cost.
pub struct Sent {
    pub median_micros: f64,
    pub percent_of_core: f64,
}

impl Contender {
    /// Those that can be run here, the floor first.
    pub fn all() -> Vec<Self> {
        let has_peer = Command::new("stamp-suite").arg("--version").output().is_ok();
        if !has_peer {
            println!("stamp-suite is left out: it is not on PATH, where `make bench` puts it");
        }
        [Self::Floor, Self::Ippmd].into_iter().chain(has_peer.then_some(Self::StampSuite)).collect()
    }

    pub fn name(self) -> &'static str {
        ["floor", "ippmd", "stamp-suite"][self as usize]
    }

    pub fn reflect(self) -> Reflector {
        self.reflect_at(floor::loopback(free_port()), &[])
    }

    /// `flags` are the contender's own.
    pub fn reflect_at(self, address: SocketAddr, flags: &[&str]) -> Reflector {
        let (ip, port) = (address.ip(), address.port());
        let mut command = self.command(&match self {
            Self::Floor => format!("floor-reflect {address}"),
            Self::Ippmd => format!("reflect --listen {address}"),
            Self::StampSuite => format!("--is-reflector --stateful-reflector -S {ip} -o {port}"),
        });
        let reflector = Reflector { process: Process::spawn(command.args(flags)), port };
        await_reflector(address);
        reflector
    }

    /// Sends `count` probes, a millisecond apart.
    pub fn send(self, port: u16, count: usize) -> Sent {
        let mut command = self.command(&match self {
            Self::Floor => format!("floor-send {port} {count}"),
            Self::Ippmd => format!("probe 127.0.0.1:{port} -c {count} -i 1ms --json"),
            Self::StampSuite => {
                format!("-S 127.0.0.1 -r 127.0.0.1 -p {port} -c {count} -d 1 --output-format json")
            }
        });
        let cpu = || {
            let usage = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap();
            let time = usage.user_time() + usage.system_time();
            time.tv_sec() as f64 + time.tv_usec() as f64 / 1e6
        };
        let (start, before) = (Instant::now(), cpu());
        let output = command.output().unwrap().stdout;
        let percent_of_core = (cpu() - before) / start.elapsed().as_secs_f64() * 100.0;
        let (pointer, scale) = match self {
            Self::Floor => ("", 1e-3),
            Self::Ippmd => ("/delay/two-way/percentiles/0/delay", 1e-3),
            Self::StampSuite => ("/median_rtt_ms", 1e3),
        };
        let result: serde_json::Value = serde_json::from_slice(&output).unwrap();
        Sent { median_micros: result.pointer(pointer).unwrap().as_f64().unwrap() * scale, percent_of_core }
    }

    fn command(self, arguments: &str) -> Command {
        let mut command = match self {
            Self::Floor => Command::new(std::env::current_exe().unwrap()),
            Self::Ippmd => ippmd(),
            Self::StampSuite => Command::new("stamp-suite"),
        };
        command.args(arguments.split(' ')).env("RUST_LOG", "error").stderr(Stdio::null());
        command
    }
}

impl Reflector {
    pub fn cpu_seconds(&self) -> f64 {
        cpu_seconds(self.process.id())
    }
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.stdout(Stdio::null()).spawn().unwrap())
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

pub fn await_reflector(address: SocketAddr) {
    let socket = UdpSocket::bind((address.ip(), 0)).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    wait_until("the reflector", || {
        socket.send_to(&floor::probe(0), address).is_ok() && socket.recv(&mut [0; 64]).is_ok()
    });
}
