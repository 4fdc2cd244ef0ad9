//! TWAMP-Test packets in each mode (RFC 5357, Section 4; RFC 6038, Section 5; RFC 7750, Section 2.2;
//! RFC 9533, Section 4.2).
//!
//! The fields are those of [`crate::engine::packet`]. This adds the lengths, the padding and the keys.

use super::crypto::{SessionKeys, TestKeys};
use super::message::{BLOCK, Sid};
use super::mode::{Mode, Modes};
use crate::engine::packet::{Header, Layout, Probe, Reply};
use crate::engine::{MicroSessionIds, Rejection};
use crate::time::{Format, Timestamp};

/// Both protected headers, decrypted, fit in this.
type Scratch = [u8; Layout::AUTHENTICATED.length];

/// Where the parts of a session's packets lie.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct PacketFormat {
    pub mode: Mode,
    /// The packets carry the identifiers of member links.
    pub is_micro: bool,
}

impl PacketFormat {
    /// Of a session that is no micro session.
    pub fn ordinary(mode: Mode) -> Self {
        Self { mode, is_micro: false }
    }

    fn layout(self) -> &'static Layout {
        Layout::new(self.mode.protects_tests())
    }

    /// Where the padding of a reply begins.
    ///
    /// A protected header has 112 octets, as the figure in RFC 5357 does; the 104 of its text is a slip.
    pub fn reply_header(self) -> usize {
        match self.mode.protects_tests() {
            true => self.layout().length,
            // S-DSCP-ECN, and two octets that are zero (RFC 7750, Figure 2) or an identifier (RFC 9533, Figure 4).
            false if self.mode.has(Modes::DSCP_ECN) || self.is_micro => self.traffic_class_at() + 3,
            false => self.traffic_class_at(),
        }
    }

    /// Where the padding of a probe begins.
    pub fn probe_header(self) -> usize {
        let Self { mode, is_micro } = self;
        match mode.has(Modes::SYMMETRICAL) {
            // RFC 7750, Figure 4, which is two octets short of the reply. Padding makes up for them.
            true if mode.has(Modes::DSCP_ECN) && !mode.protects_tests() => self.traffic_class_at() + 1,
            true => self.reply_header(),
            false if is_micro => self.layout().twamp_header.max(self.probe_ids_at()[1] + 2),
            false => self.layout().twamp_header,
        }
    }

    fn probe_ids_at(self) -> [usize; 2] {
        if self.mode.protects_tests() { [28, 30] } else { [16, 18] }
    }

    fn reply_ids_at(self) -> [usize; 2] {
        if self.mode.protects_tests() { [28, 30] } else { [38, 42] }
    }

    /// The least padding that makes both directions the same size, and leaves `reflected` octets to echo.
    pub fn least_padding(self, reflected: usize) -> usize {
        self.reply_header() - self.probe_header() + reflected
    }

    /// The octet after Sender TTL.
    fn traffic_class_at(self) -> usize {
        if self.mode.protects_tests() { 81 } else { 41 }
    }
}

/// Writes and reads the packets of one session. A buffer must have room for any datagram.
pub(super) struct Packets {
    pub format: PacketFormat,
    keys: Option<Box<TestKeys>>,
}

/// What a reply holds beyond the fields of RFC 5357, as far as its format has room.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct ReplyExtras {
    /// The DSCP and ECN bits that its probe arrived with.
    pub traffic_class: Option<u8>,
    pub micro_session: Option<MicroSessionIds>,
}

impl Packets {
    pub fn new(format: PacketFormat, keys: Option<&SessionKeys>, sid: Sid) -> Self {
        let keys = keys.filter(|_| format.mode.protects_tests());
        Self { format, keys: keys.map(|keys| Box::new(keys.for_test(sid))) }
    }

    /// Writes what precedes the padding. That may overwrite the start of the padding.
    pub fn write_probe(&self, header: Header, micro_session: Option<MicroSessionIds>, buffer: &mut [u8]) {
        let layout = self.format.layout();
        Probe { header, ssid: 0 }.write(buffer, layout);
        if let Some(ids) = micro_session {
            ids.write(buffer, self.format.probe_ids_at());
        }
        if let Some(keys) = &self.keys {
            keys.seal(&mut buffer[..layout.twamp_header], self.covered(layout.twamp_header));
        }
    }

    /// A probe of a micro session always gives its identifiers.
    pub fn read_probe(&self, packet: &[u8]) -> Result<(Header, Option<MicroSessionIds>), Rejection> {
        let layout = self.format.layout();
        let mut scratch = [0; _];
        let plain = self.open(packet, layout.twamp_header, &mut scratch)?;
        let header = Probe::parse(plain, layout).ok_or(Rejection::Unusable)?.header;
        Ok((header, self.read_ids(plain, self.format.probe_ids_at())?))
    }

    /// Writes the reply to `probe` and returns its length: that of the probe, or else of its own header.
    ///
    /// `clock` gives the time of sending. Whatever is done after it is read counts as delay of the network.
    pub fn write_reply(
        &self,
        reply: &Reply,
        probe: &[u8],
        extras: ReplyExtras,
        clock: impl FnOnce() -> Timestamp,
        buffer: &mut [u8],
    ) -> usize {
        let format = self.format;
        let header = format.reply_header();
        let length = probe.len().max(header);
        reply.write(buffer, format.layout());
        if let Some(class) = extras.traffic_class.filter(|_| format.mode.has(Modes::DSCP_ECN)) {
            buffer[format.traffic_class_at()] = class;
        }
        if let Some(ids) = extras.micro_session {
            ids.write(buffer, format.reply_ids_at());
        }
        let padding = probe.get(format.probe_header()..).unwrap_or_default();
        buffer[header..length].copy_from_slice(&padding[..length - header]);

        let seal = |buffer: &mut [u8]| {
            if let Some(keys) = &self.keys {
                keys.seal(&mut buffer[..header], self.covered(header));
            }
        };
        let stamp = |buffer: &mut [u8]| Reply::stamp(buffer, format.layout(), Format::Ntp.encode(clock(), 0));
        if format.mode.has(Modes::ENCRYPTED) {
            stamp(buffer);
            seal(buffer);
        } else {
            seal(buffer);
            stamp(buffer);
        }
        length
    }

    pub fn read_reply(&self, packet: &[u8]) -> Result<(Reply, ReplyExtras), Rejection> {
        let format = self.format;
        let layout = format.layout();
        let mut scratch = [0; _];
        let plain = self.open(packet, layout.length, &mut scratch)?;
        let extras = ReplyExtras {
            traffic_class: plain
                .get(format.traffic_class_at())
                .filter(|_| format.mode.has(Modes::DSCP_ECN))
                .copied(),
            micro_session: self.read_ids(plain, format.reply_ids_at())?,
        };
        Ok((Reply::parse(plain, layout).ok_or(Rejection::Unusable)?, extras))
    }

    fn read_ids(&self, plain: &[u8], at: [usize; 2]) -> Result<Option<MicroSessionIds>, Rejection> {
        self.format.is_micro.then(|| MicroSessionIds::read(plain, at).ok_or(Rejection::Unusable)).transpose()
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
        if self.format.mode.has(Modes::ENCRYPTED) { header - BLOCK } else { BLOCK }
    }
}
