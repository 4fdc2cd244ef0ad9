//! TWAMP-Test packets in each mode (RFC 5357, Section 4; RFC 6038, Section 5; RFC 7750, Section 2.2).
//!
//! The fields are those of [`crate::engine::packet`]. This adds the lengths, the padding and the keys.

use super::crypto::{SessionKeys, TestKeys};
use super::message::{BLOCK, Sid};
use super::mode::{Mode, Modes};
use crate::engine::Rejection;
use crate::engine::packet::{Header, Layout, Probe, Reply};
use crate::time::{Format, Timestamp};

/// Both protected headers, decrypted, fit in this.
type Scratch = [u8; Layout::AUTHENTICATED.length];

/// Where the parts of the packets lie in one mode.
impl Mode {
    fn layout(self) -> &'static Layout {
        Layout::new(self.protects_tests())
    }

    /// Where the padding of a reply begins.
    ///
    /// A protected header has 112 octets, as the figure in RFC 5357 does; the 104 of its text is a slip.
    pub(super) fn reply_header(self) -> usize {
        match self.protects_tests() {
            true => self.layout().length,
            // RFC 7750, Figure 2: S-DSCP-ECN, and two octets that must be zero.
            false if self.has(Modes::DSCP_ECN) => self.traffic_class_at() + 3,
            false => self.traffic_class_at(),
        }
    }

    /// Where the padding of a probe begins.
    pub(super) fn probe_header(self) -> usize {
        match self.has(Modes::SYMMETRICAL) {
            // RFC 7750, Figure 4, which is two octets short of the reply. Padding makes up for them.
            true if self.has(Modes::DSCP_ECN) && !self.protects_tests() => self.traffic_class_at() + 1,
            true => self.reply_header(),
            false => self.layout().twamp_header,
        }
    }

    /// The least padding that makes both directions the same size, and leaves `reflected` octets to echo.
    pub(super) fn least_padding(self, reflected: usize) -> usize {
        self.reply_header() - self.probe_header() + reflected
    }

    /// The octet after Sender TTL.
    fn traffic_class_at(self) -> usize {
        if self.protects_tests() { 81 } else { 41 }
    }
}

/// Writes and reads the packets of one session. A buffer must have room for any datagram.
pub(super) struct Packets {
    pub mode: Mode,
    keys: Option<Box<TestKeys>>,
}

impl Packets {
    pub fn new(mode: Mode, keys: Option<&SessionKeys>, sid: Sid) -> Self {
        Self { mode, keys: keys.filter(|_| mode.protects_tests()).map(|keys| Box::new(keys.for_test(sid))) }
    }

    /// Writes what precedes the padding. That may overwrite the start of the padding.
    pub fn write_probe(&self, header: Header, buffer: &mut [u8]) {
        let layout = self.mode.layout();
        Probe { header, ssid: 0 }.write(buffer, layout);
        if let Some(keys) = &self.keys {
            keys.seal(&mut buffer[..layout.twamp_header], self.covered(layout.twamp_header));
        }
    }

    pub fn read_probe(&self, packet: &[u8]) -> Result<Header, Rejection> {
        let layout = self.mode.layout();
        let mut scratch = [0; _];
        let plain = self.open(packet, layout.twamp_header, &mut scratch)?;
        Ok(Probe::parse(plain, layout).ok_or(Rejection::Unusable)?.header)
    }

    /// Writes the reply to `probe` and returns its length: that of the probe, or else of its own header.
    ///
    /// `clock` gives the time of sending. Whatever is done after it is read counts as delay of the network.
    pub fn write_reply(
        &self,
        reply: &Reply,
        probe: &[u8],
        traffic_class: u8,
        clock: impl FnOnce() -> Timestamp,
        buffer: &mut [u8],
    ) -> usize {
        let mode = self.mode;
        let header = self.mode.reply_header();
        let length = probe.len().max(header);
        reply.write(buffer, mode.layout());
        if mode.has(Modes::DSCP_ECN) {
            buffer[mode.traffic_class_at()] = traffic_class;
        }
        let padding = probe.get(mode.probe_header()..).unwrap_or_default();
        buffer[header..length].copy_from_slice(&padding[..length - header]);

        let seal = |buffer: &mut [u8]| {
            if let Some(keys) = &self.keys {
                keys.seal(&mut buffer[..header], self.covered(header));
            }
        };
        let stamp = |buffer: &mut [u8]| Reply::stamp(buffer, mode.layout(), Format::Ntp.encode(clock(), 0));
        if mode.has(Modes::ENCRYPTED) {
            stamp(buffer);
            seal(buffer);
        } else {
            seal(buffer);
            stamp(buffer);
        }
        length
    }

    /// The reply, and the DSCP and ECN bits that its probe arrived with if the mode reports them.
    pub fn read_reply(&self, packet: &[u8]) -> Result<(Reply, Option<u8>), Rejection> {
        let layout = self.mode.layout();
        let mut scratch = [0; _];
        let plain = self.open(packet, layout.length, &mut scratch)?;
        let class = plain.get(self.mode.traffic_class_at()).filter(|_| self.mode.has(Modes::DSCP_ECN));
        Ok((Reply::parse(plain, layout).ok_or(Rejection::Unusable)?, class.copied()))
    }

    /// The packet itself if it is not protected, or else its header of `length` bytes, decrypted.
    fn open<'a>(
        &self,
        packet: &'a [u8],
        length: usize,
        scratch: &'a mut Scratch,
    ) -> Result<&'a [u8], Rejection> {
        let Some(keys) = &self.keys else { return Ok(packet) };
        scratch[..length].copy_from_slice(packet.get(..length).ok_or(Rejection::Unusable)?);
        let authentic = keys.open(&mut scratch[..length], self.covered(length));
        if authentic { Ok(scratch) } else { Err(Rejection::Unauthentic) }
    }

    /// How much of a header is signed and encrypted.
    fn covered(&self, header: usize) -> usize {
        if self.mode.has(Modes::ENCRYPTED) { header - BLOCK } else { BLOCK }
    }
}
