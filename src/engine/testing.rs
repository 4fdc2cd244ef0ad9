//! A real prober on a virtual clock, with a path that answers at once or not at all.

use std::io;
use std::sync::mpsc;

use super::prober_io::ProberIo;
use super::{Codec, Event, Prober, Rejection, Schedule, Task};
use crate::stats::Reply;
use crate::sys::udp::{Datagram, Envelope};
use crate::time::{Monotonic, Now, Timestamp};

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
    buffer: [u8; 4],
    /// The probe that is on its way back.
    reply: Option<[u8; 4]>,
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
                let address = ([192, 0, 2, 2], 862).into();
                let datagram = Datagram {
                    payload: &payload,
                    source: address,
                    destination: address,
                    to_group: false,
                    is_reassembled: false,
                    interface: 0,
                    last_hop: None,
                    traffic_class: 0,
                    ttl: 255,
                    arrived: self.io.now.wall,
                    stamped_by_kernel: false,
                };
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

impl Codec for Echo {
    fn begin(&mut self, _: &Now) {}

    fn encode(&mut self, sequence: u32, _: &Now, buffer: &mut [u8]) -> io::Result<(usize, u64)> {
        buffer.copy_from_slice(&sequence.to_be_bytes());
        Ok((buffer.len(), 0))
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
        &mut self.buffer
    }

    fn send(&mut self, _: usize, _: Envelope, _: u32, _: bool) -> io::Result<()> {
        match self.path {
            Path::Answers => self.reply = Some(self.buffer),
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
