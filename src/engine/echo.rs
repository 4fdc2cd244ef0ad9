//! ICMP echo messages (RFC 792, and RFC 4443, Section 4).

use crate::sys::checksum::checksum;

pub(crate) const HEADER: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Echo<'a> {
    pub identifier: u16,
    pub sequence: u16,
    pub data: &'a [u8],
}

impl<'a> Echo<'a> {
    pub const fn request_type(is_ipv4: bool) -> u8 {
        if is_ipv4 { 8 } else { 128 }
    }

    pub const fn reply_type(is_ipv4: bool) -> u8 {
        if is_ipv4 { 0 } else { 129 }
    }

    /// Writes it as a request at the start of `buffer`, and returns its length. The kernel sums ICMPv6 itself.
    pub fn write_request(&self, is_ipv4: bool, buffer: &mut [u8]) -> usize {
        let message = &mut buffer[..HEADER + self.data.len()];
        message[..4].copy_from_slice(&[Self::request_type(is_ipv4), 0, 0, 0]);
        message[4..6].copy_from_slice(&self.identifier.to_be_bytes());
        message[6..8].copy_from_slice(&self.sequence.to_be_bytes());
        message[HEADER..].copy_from_slice(self.data);
        if is_ipv4 {
            let sum = checksum(message);
            message[2..4].copy_from_slice(&sum.to_be_bytes());
        }
        message.len()
    }

    pub fn read_reply(message: &'a [u8], is_ipv4: bool) -> Option<Self> {
        Self::read(message, Self::reply_type(is_ipv4))
    }

    /// Of a request as an ICMP error quotes it, perhaps without all its data.
    pub fn read_request(message: &'a [u8], is_ipv4: bool) -> Option<Self> {
        Self::read(message, Self::request_type(is_ipv4))
    }

    fn read(message: &'a [u8], wanted: u8) -> Option<Self> {
        let (&[kind, code, _, _, a, b, c, d], data) = message.split_first_chunk()?;
        let (identifier, sequence) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
        ((kind, code) == (wanted, 0)).then_some(Self { identifier, sequence, data })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_reads_back_and_its_checksum_covers_an_odd_last_byte() {
        let echo = Echo { identifier: 7, sequence: 0, data: &[1, 2, 3] };
        let mut buffer = [0xff; 11];
        assert_eq!(echo.write_request(true, &mut buffer), 11);
        // 0x0800 + 0x0007 + 0x0102 + 0x0300 is 0x0c09.
        assert_eq!(buffer, [8, 0, 0xf3, 0xf6, 0, 7, 0, 0, 1, 2, 3]);
        assert_eq!((Echo::read_request(&buffer, true), Echo::read_reply(&buffer, true)), (Some(echo), None));
    }
}
