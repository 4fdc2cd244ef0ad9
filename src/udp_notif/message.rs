//! The datagrams of one message (draft-ietf-netconf-udp-notif-22, Sections 3.2 and 4.1).

/// Version 1, and the standard media type `application/yang-data+json`.
const VERSION_AND_MEDIA_TYPE: u8 = 1 << 5 | 1;
const FIXED_HEADER: usize = 12;
/// The type and length of the segmentation option.
const SEGMENTATION: [u8; 2] = [1, 4];
const SEGMENT_HEADER: usize = FIXED_HEADER + 4;
/// A segment's number has 15 bits, and cannot wrap.
const MAX_SEGMENTS: usize = 1 << 15;

/// How messages are cut up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Segmentation {
    pub is_enabled: bool,
    /// Of a datagram's payload, with the header.
    pub max_size: u16,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum TooLarge {
    #[error("it has {0} bytes, which do not fit in a datagram of {1}, and enable-segmentation is false")]
    ForOneDatagram(usize, u16),
    #[error("it has {0} bytes, which do not fit in {MAX_SEGMENTS} segments of {1}")]
    ForSegments(usize, u16),
}

/// A notification on its way out.
pub(super) struct Message {
    publisher_id: u32,
    pub id: u32,
    payload: String,
    /// Of the payload, in each datagram.
    chunk: usize,
    /// The number of the next segment.
    next: usize,
}

impl Segmentation {
    /// How much of a payload of this length goes in each datagram.
    pub fn chunk(self, length: usize) -> Result<usize, TooLarge> {
        let size = usize::from(self.max_size);
        if length + FIXED_HEADER <= size {
            Ok(length)
        } else if !self.is_enabled {
            Err(TooLarge::ForOneDatagram(length, self.max_size))
        } else if length > (size - SEGMENT_HEADER) * MAX_SEGMENTS {
            Err(TooLarge::ForSegments(length, self.max_size))
        } else {
            Ok(size - SEGMENT_HEADER)
        }
    }
}

impl Message {
    pub fn new(publisher_id: u32, id: u32, payload: String, how: Segmentation) -> Result<Self, TooLarge> {
        let chunk = how.chunk(payload.len())?;
        Ok(Self { publisher_id, id, payload, chunk, next: 0 })
    }

    /// Replaces what is in `datagram` by the one that is to be sent next.
    pub fn write(&self, datagram: &mut Vec<u8>) {
        let rest = &self.payload.as_bytes()[self.next * self.chunk..];
        let (part, is_last) = (&rest[..rest.len().min(self.chunk)], rest.len() <= self.chunk);
        let is_segmented = self.chunk < self.payload.len();
        let header = if is_segmented { SEGMENT_HEADER } else { FIXED_HEADER };
        datagram.clear();
        datagram.extend([VERSION_AND_MEDIA_TYPE, header as u8]);
        datagram.extend(((header + part.len()) as u16).to_be_bytes());
        datagram.extend(self.publisher_id.to_be_bytes());
        datagram.extend(self.id.to_be_bytes());
        if is_segmented {
            datagram.extend(SEGMENTATION);
            datagram.extend(((self.next as u16) << 1 | u16::from(is_last)).to_be_bytes());
        }
        datagram.extend_from_slice(part);
    }

    /// Goes back to the first datagram.
    pub fn rewind(&mut self) {
        self.next = 0;
    }

    /// Moves on to the next datagram. False if that was the last.
    pub fn advance(&mut self) -> bool {
        self.next += 1;
        self.next * self.chunk < self.payload.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn datagrams(payload: &str, is_enabled: bool, max_size: u16) -> Result<Vec<Vec<u8>>, TooLarge> {
        let mut message = Message::new(2, 1563, payload.into(), Segmentation { is_enabled, max_size })?;
        let mut all = Vec::new();
        loop {
            message.write(all.push_mut(Vec::new()));
            if !message.advance() {
                return Ok(all);
            }
        }
    }

    #[test]
    fn what_just_fits_has_no_option() {
        let whole = b"\x21\x0c\x00\x14\x00\x00\x00\x02\x00\x00\x06\x1b12345678";
        assert_eq!(datagrams("12345678", true, 20).unwrap(), [whole]);
        assert_eq!(datagrams("12345678", false, 20).unwrap(), [whole]);
    }

    #[test]
    fn one_byte_more_is_segmented_or_refused() {
        let segments: [&[u8]; 3] = [
            b"\x21\x10\x00\x14\x00\x00\x00\x02\x00\x00\x06\x1b\x01\x04\x00\x001234",
            b"\x21\x10\x00\x14\x00\x00\x00\x02\x00\x00\x06\x1b\x01\x04\x00\x025678",
            b"\x21\x10\x00\x11\x00\x00\x00\x02\x00\x00\x06\x1b\x01\x04\x00\x059",
        ];
        assert_eq!(datagrams("123456789", true, 20).unwrap(), segments);
        assert_eq!(datagrams("123456789", false, 20), Err(TooLarge::ForOneDatagram(9, 20)));
    }

    #[test]
    fn the_segment_number_never_wraps() {
        let longest = "x".repeat(4 * MAX_SEGMENTS);
        let all = datagrams(&longest, true, 20).unwrap();
        assert_eq!((all.len(), &all[MAX_SEGMENTS - 1][14..]), (MAX_SEGMENTS, &b"\xff\xffxxxx"[..]));
        assert_eq!(datagrams(&(longest + "x"), true, 20), Err(TooLarge::ForSegments(131_073, 20)));
    }
}
