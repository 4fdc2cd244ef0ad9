//! A real prober on a virtual clock, with a path that answers at once or not at all, or that follows a script.

use std::io;
use std::net::SocketAddr;
use std::sync::mpsc;

use super::prober_io::ProberIo;
use super::{Codec, Event, Prober, Rejection, Schedule, Task};
use crate::stats::{Reply, Tally};
use crate::sys::udp::{Datagram, Envelope, IcmpError};
use crate::time::{Monotonic, Nanos, Now, Timestamp};

/// What becomes of a probe.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Path {
    #[default]
    Answers,
    Drops,
    NoRoute,
    /// The sender's address has gone.
    NoAddress,
}

pub(crate) struct VirtualProber {
    pub prober: Prober<Echo>,
    events: mpsc::Receiver<Event>,
    io: VirtualIo,
}

/// A probe is its sequence number.
pub(crate) struct Echo;

#[derive(Default)]
struct VirtualIo {
    now: Now,
    path: Path,
    buffer: Vec<u8>,
    /// The probe that the path has taken.
    reply: Option<Vec<u8>>,
}

/// Both clocks show the same.
pub(crate) fn at(time: Monotonic) -> Now {
    Now { monotonic: time, wall: Timestamp(time.0), ..Now::default() }
}

impl VirtualProber {
    pub fn new(
        schedule: Schedule,
        now: Monotonic,
        adjust: impl FnOnce(Prober<Echo>) -> Prober<Echo>,
    ) -> Self {
        let (sink, events) = mpsc::channel();
        let destination = ([192, 0, 2, 2], 862).into();
        let envelope = Envelope::to(destination);
        let prober = Prober::new(Echo, schedule, envelope, move |event| sink.send(event).unwrap());
        let io = VirtualIo { now: at(now), ..VirtualIo::default() };
        Self { prober: adjust(prober).starting_at(now), events, io }
    }

    /// Wakes it at each of its deadlines up to `end`, but not for those that passed before `start`.
    pub fn run(&mut self, start: Monotonic, end: Monotonic, path: Path) -> Vec<Event> {
        self.io.path = path;
        while let Some(deadline) = self.prober.deadline().filter(|&deadline| deadline <= end) {
            self.io.now = at(deadline.max(start).max(self.io.now.monotonic));
            self.prober.advance(&mut self.io);
            if let Some(payload) = self.io.reply.take() {
                let datagram = Datagram::made_up(&payload, ([192, 0, 2, 2], 862).into(), self.io.now.wall);
                self.prober.take_reply(&datagram, &mut self.io);
            }
        }
        self.events.try_iter().collect()
    }

    pub fn set_running(&mut self, now: Monotonic, is_running: bool) -> Vec<Event> {
        self.io.now = at(now);
        self.io.path = Path::Drops;
        if is_running {
            self.prober.start(&mut self.io)
        } else {
            self.prober.stop(&mut self.io)
        }
        self.events.try_iter().collect()
    }

    /// As when its handle is dropped.
    pub fn close(mut self, now: Monotonic) -> Vec<Event> {
        self.io.now = at(now);
        self.prober.halt(&mut self.io);
        self.events.try_iter().collect()
    }
}

/// What comes back for a probe.
pub(crate) enum Response {
    Datagram(Vec<u8>),
    Error(IcmpError),
}

/// Runs a schedule that ends, against `peer`. `respond` is given each probe and its time, and says what comes back how
/// much later.
pub(crate) fn run_scripted(
    codec: impl Codec,
    schedule: Schedule,
    peer: SocketAddr,
    mut respond: impl FnMut(&[u8], Monotonic) -> Vec<(Nanos, Response)>,
) -> Vec<Event> {
    let (sink, events) = mpsc::channel();
    let prober = Prober::new(codec, schedule, Envelope::to(peer), move |event| sink.send(event).unwrap());
    let (mut prober, mut io) = (prober.starting_at(Monotonic(0)), VirtualIo::default());
    let mut returning = Vec::<(Monotonic, Response)>::new();
    while let Some(deadline) = prober.deadline() {
        let now =
            returning.iter().map(|(time, _)| *time).fold(deadline, Monotonic::min).max(io.now.monotonic);
        io.now = at(now);
        for (_, response) in returning.extract_if(.., |(time, _)| *time == now) {
            match response {
                Response::Datagram(it) => {
                    prober.take_reply(&Datagram::made_up(&it, peer, io.now.wall), &mut io)
                }
                Response::Error(error) => prober.icmp_error(&error, &io.now),
            };
        }
        prober.advance(&mut io);
        if let Some(probe) = io.reply.take() {
            returning
                .extend(respond(&probe, now).into_iter().map(|(delay, response)| (now + delay, response)));
        }
    }
    events.try_iter().collect()
}

pub(crate) fn intervals(events: Vec<Event>) -> Vec<Tally> {
    let tally = |event| if let Event::Interval { tally, .. } = event { Some(*tally) } else { None };
    events.into_iter().filter_map(tally).collect()
}

impl Codec for Echo {
    fn begin(&mut self, _: &Now) {}

    fn encode(&mut self, sequence: u32, _: &Now, buffer: &mut [u8]) -> io::Result<(usize, u64)> {
        buffer[..4].copy_from_slice(&sequence.to_be_bytes());
        Ok((4, 0))
    }

    fn decode(&self, datagram: &Datagram<'_>, _: &Now) -> Result<Reply, Rejection> {
        let sequence = u32::from_be_bytes(datagram.payload.try_into().unwrap());
        Ok(Reply { sequence, arrived: datagram.arrived, ..Reply::default() })
    }

    fn inspect(&mut self, _: &Datagram<'_>, _: &Now) -> Result<(), &'static str> {
        Ok(())
    }
}

impl ProberIo for VirtualIo {
    fn now(&mut self) -> Now {
        self.now
    }

    fn recently(&self) -> Now {
        self.now
    }

    fn read_until(&self) -> Monotonic {
        self.now.monotonic
    }

    fn buffer(&mut self) -> &mut [u8] {
        self.buffer.resize(512, 0);
        &mut self.buffer
    }

    fn send(&mut self, length: usize, _: Envelope, _: u32, _: bool) -> io::Result<()> {
        match self.path {
            Path::Answers => self.reply = Some(self.buffer[..length].to_vec()),
            Path::Drops => {}
            Path::NoRoute | Path::NoAddress => return Err(io::ErrorKind::NetworkUnreachable.into()),
        }
        Ok(())
    }

    fn own_fault(&mut self, _: &io::Error, _: &Envelope) -> Option<String> {
        (self.path == Path::NoAddress).then(|| "the address has gone".to_owned())
    }

    fn claim_local_drop(&mut self, _: Monotonic) -> bool {
        false
    }
}
