//! The fuzz target for the decoder, and for all that holds packets back.

use std::io::Write;

use super::samples::{ENCAPSULATIONS, INNER, bytes};
use super::{Event, Frame, Link, MAX_DISORDER, Selection};
use crate::time::{MILLISECOND, Timestamp};

const SEPARATOR: u8 = 0xee;

/// Frames are parted by [`SEPARATOR`]. Each starts with its LINKTYPE, its time, and how much of it is cut off.
pub(crate) fn frames(input: &[u8]) {
    let mut selection = Selection::new(MAX_DISORDER).across_nat();
    let mut awaited = 0;
    let drain = |selection: &mut Selection| {
        let events = std::iter::from_fn(|| selection.pop());
        events.filter(|(_, event)| matches!(event, Event::Packet(_) | Event::Copy)).count() as i64
    };
    for part in input.split(|&byte| byte == SEPARATOR) {
        let Some((&[high, low, time, cut], bytes)) = part.split_first_chunk() else { continue };
        let time = Timestamp(i64::from(time).pow(2) * MILLISECOND);
        let link = Link::new(u16::from_be_bytes([high, low]));
        let mut is_wanted = false;
        selection.add(&Frame::new(time, link, bytes, bytes.len() + usize::from(cut)), |_| {
            is_wanted = true;
            true
        });
        awaited += i64::from(is_wanted) - drain(&mut selection);
    }
    selection.finish();
    assert_eq!(drain(&mut selection), awaited, "a wanted packet is given or called a copy, once");
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let twice = |&(_, link, text): &(&str, u16, &str)| {
        let frame = bytes(&format!("{link:04x} 0000 {text} {INNER}"));
        [&frame[..], &frame].join(&SEPARATOR)
    };
    let fragment =
        |place| format!("0065 0000 4500001c 0001{place} 402f0000 c6336401 c6336402 0000655802000000");
    let fragments = bytes(&format!("{} {SEPARATOR:02x} {}", fragment("2000"), fragment("0001")));
    ENCAPSULATIONS.iter().map(twice).chain([fragments]).collect()
}

/// With gzip, LZ4 and Zstandard.
pub(crate) fn compressed(bytes: &[u8]) -> [Vec<u8>; 3] {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    gzip.write_all(bytes).unwrap();
    let checked = lz4_flex::frame::FrameInfo::new().content_checksum(true);
    let mut lz4 = lz4_flex::frame::FrameEncoder::with_frame_info(checked, Vec::new());
    lz4.write_all(bytes).unwrap();
    let zstd = ruzstd::encoding::compress_to_vec(bytes, ruzstd::encoding::CompressionLevel::Fastest);
    [gzip.finish().unwrap(), lz4.finish().unwrap(), zstd]
}
