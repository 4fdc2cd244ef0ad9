//! Network namespaces that end with the benchmark.

use std::process::Command;
use std::sync::mpsc::{Sender, channel};

use nix::sched::{CloneFlags, unshare};

/// A thread in a network namespace of its own.
pub struct Host(Sender<Box<dyn FnOnce() + Send>>);

/// Moves this thread to a new namespace, and so the threads and programs that it starts. Otherwise says that
/// `benchmark` is skipped.
pub fn enter_namespace(benchmark: &str) -> bool {
    let outcome = unshare(CloneFlags::CLONE_NEWNET);
    match outcome {
        Ok(()) => ip("link set lo up"),
        Err(cause) => println!("{benchmark} is skipped: cannot make a network namespace: {cause}"),
    }
    outcome.is_ok()
}

pub fn ip(words: &str) {
    assert!(Command::new("ip").args(words.split(' ')).status().unwrap().success(), "ip {words}");
}

impl Host {
    /// Its `wire` leads to this thread's new `interface`. This thread is host 1 of `subnet`, and it is host 2.
    pub fn join(interface: &str, subnet: &'static str) -> Self {
        let (work, inbox) = channel::<Box<dyn FnOnce() + Send>>();
        std::thread::spawn(move || inbox.iter().for_each(|job| job()));
        let host = Self(work);
        let thread = host.run(|| unshare(CloneFlags::CLONE_NEWNET).map(|()| nix::unistd::gettid()).unwrap());
        ip(&format!("link add {interface} up type veth peer name wire netns {thread}"));
        ip(&format!("address add {subnet}.1/24 dev {interface}"));
        host.run(move || {
            ["link set lo up", "link set wire up"].into_iter().for_each(ip);
            ip(&format!("address add {subnet}.2/24 dev wire"));
            ip(&format!("route add default via {subnet}.1"));
        });
        host
    }

    pub fn run<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> T {
        let (done, outcome) = channel();
        self.0.send(Box::new(move || done.send(job()).unwrap())).unwrap();
        outcome.recv().unwrap()
    }
}
