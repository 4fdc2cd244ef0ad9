//! Peers made of plain sockets and literal offsets, which owe nothing to `src/`.

use std::io::{BufRead, BufReader, Read};
use std::net::{SocketAddr, UdpSocket};
use std::process::{Child, ChildStdout, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use nix::sys::signal::kill;
use nix::unistd::Pid;
use serde_json::Value;

use crate::common::{PATIENCE, Signal, ippmd};

pub fn socket(address: &str) -> UdpSocket {
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

#[track_caller]
pub fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = vec![0; 1 << 16];
    let (length, source) = socket.recv_from(&mut buffer).unwrap();
    (buffer[..length].to_vec(), source)
}

/// Sends a probe, and returns the next datagram.
#[track_caller]
pub fn exchange(socket: &UdpSocket, reflector: SocketAddr, probe: &[u8]) -> Vec<u8> {
    socket.send_to(probe, reflector).unwrap();
    receive(socket).0
}

pub fn probe(sequence: u32, length: usize) -> Vec<u8> {
    let mut packet = [&sequence.to_be_bytes()[..], &ntp_now().to_be_bytes(), &[0, 1]].concat();
    packet.resize(length, 0);
    packet
}

/// What a stateless reflector that knows no extensions answers, having held the probe for no time.
pub fn reply_at(probe: &[u8], time: u64) -> Vec<u8> {
    let time = time.to_be_bytes();
    [&probe[..4], &time, &[0, 1, 0, 0], &time, &probe[..14], &[0, 0, 255, 0, 0, 0], &probe[44..]].concat()
}

pub fn reply(probe: &[u8]) -> Vec<u8> {
    reply_at(probe, ntp_now())
}

pub fn unix_now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap()
}

pub fn ntp_now() -> u64 {
    let now = unix_now();
    (now.as_secs() + 2_208_988_800) << 32 | ((u64::from(now.subsec_nanos()) << 32) / 1_000_000_000)
}

/// The 32 bits at `offset`.
pub fn word(packet: &[u8], offset: usize) -> u32 {
    u32::from_be_bytes(packet[offset..offset + 4].try_into().unwrap())
}

/// A thread that handles the datagrams to one socket until it is dropped.
pub struct Peer {
    pub address: SocketAddr,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Peer {
    /// Sends what `answer` makes of each probe.
    pub fn reflector(mut answer: impl FnMut(&[u8]) -> Vec<Vec<u8>> + Send + 'static) -> Self {
        Self::new(move |probe, source| answer(probe).into_iter().map(|reply| (reply, source)).collect())
    }

    /// Stands between one sender and `reflector`. `fate` is asked about each packet, by its probe's number.
    pub fn relay(reflector: SocketAddr, mut fate: impl FnMut(Way, u32) -> Fate + Send + 'static) -> Self {
        let (mut sender, mut held) = (reflector, Vec::new());
        Self::new(move |packet, source| {
            let (way, sequence, destination) = if source == reflector {
                (Way::Back, word(packet, 24), sender)
            } else {
                sender = source;
                (Way::Out, word(packet, 0), reflector)
            };
            let this = (packet.to_vec(), destination);
            let mut packets = match fate(way, sequence) {
                Fate::Pass => vec![this],
                Fate::Drop => vec![],
                Fate::Copy => vec![this.clone(), this],
                Fate::Delay(time) => {
                    thread::sleep(time);
                    vec![this]
                }
                Fate::Behind(other) => {
                    held.push(((way, other), this));
                    vec![]
                }
            };
            packets.extend(
                held.extract_if(.., |(until, _)| *until == (way, sequence)).map(|(_, packet)| packet),
            );
            packets
        })
    }

    fn new(mut handle: impl FnMut(&[u8], SocketAddr) -> Vec<(Vec<u8>, SocketAddr)> + Send + 'static) -> Self {
        let (socket, stop) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicBool::new(false)));
        let (address, stopped) = (socket.local_addr().unwrap(), stop.clone());
        socket.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
        let thread = thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while !stopped.load(Ordering::Relaxed) {
                let Ok((length, source)) = socket.recv_from(&mut buffer) else { continue };
                for (packet, destination) in handle(&buffer[..length], source) {
                    socket.send_to(&packet, destination).unwrap();
                }
            }
        });
        Self { address, stop, thread: Some(thread) }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let outcome = self.thread.take().unwrap().join();
        assert!(outcome.is_ok() || thread::panicking(), "a peer panicked");
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    Out,
    Back,
}

pub enum Fate {
    Pass,
    Drop,
    Copy,
    /// Everything behind it waits too.
    Delay(Duration),
    /// It follows the packet of this number.
    Behind(u32),
}

/// A running `ippmd` command, killed on drop.
pub struct Tool {
    process: Child,
    output: BufReader<ChildStdout>,
}

pub struct Ended {
    pub code: i32,
    pub output: String,
    pub errors: String,
}

impl Tool {
    pub fn start(arguments: &str) -> Self {
        let mut command = ippmd();
        command.args(arguments.split_whitespace()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut process = command.spawn().unwrap();
        Self { output: BufReader::new(process.stdout.take().unwrap()), process }
    }

    /// `ippmd reflect` on a free loopback port.
    pub fn reflect(arguments: &str) -> (Self, SocketAddr) {
        let mut tool = Self::start(&format!("reflect --listen 127.0.0.1:0 {arguments}"));
        let address = tool.line().strip_prefix("ippmd ready: reflecting on ").unwrap().parse().unwrap();
        (tool, address)
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.output.read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    pub fn interrupt(self) -> Ended {
        self.signal(Signal::SIGINT);
        self.wait()
    }

    pub fn wait(mut self) -> Ended {
        let (mut output, mut errors) = (String::new(), String::new());
        self.output.read_to_string(&mut output).unwrap();
        self.process.stderr.take().unwrap().read_to_string(&mut errors).unwrap();
        Ended { code: self.process.wait().unwrap().code().unwrap(), output, errors }
    }
}

impl Drop for Tool {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

impl Ended {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.output).unwrap_or_else(|_| panic!("{}{}", self.output, self.errors))
    }
}

/// The result of `ippmd probe --json`.
#[track_caller]
pub fn measure(reflector: SocketAddr, arguments: &str) -> Value {
    Tool::start(&format!("probe {reflector} --json {arguments}")).wait().json()
}

/// What `ippmd validate` makes of a configuration.
pub fn validate(xml: &str) -> Ended {
    let file = tempfile::Builder::new().suffix(".xml").tempfile().unwrap();
    std::fs::write(&file, xml).unwrap();
    Tool::start(&format!("validate {}", file.path().display())).wait()
}

/// Checks members that are written `path=value`, with the value in JSON.
#[track_caller]
pub fn expect_json(result: &Value, expected: &str) {
    for (path, value) in expected.split_whitespace().map(|member| member.split_once('=').unwrap()) {
        let found = result.pointer(&format!("/{path}")).map(Value::to_string);
        assert_eq!(found.as_deref(), Some(value), "{path} in {result}");
    }
}
