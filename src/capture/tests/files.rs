use std::io::{Cursor, Read};

use super::*;
use crate::capture::fuzz::compressed;

const PCAP: &str = "d4c3b2a1 0200 0400 00000000 00000000 ffff0000 65000000
                    02000000 03000000 02000000 28000000 4500";
const BIG_ENDIAN_NANOS: &str = "a1b23c4d 0002 0004 00000000 00000000 0000ffff 00000001
                                00000002 00000003 00000002 00000028 4500";
/// Its interface counts in 2^-10 s.
const PCAPNG: &str = "0a0d0d0a 1c000000 4d3c2b1a 0100 0000 ffffffffffffffff 1c000000
                      01000000 20000000 7100 0000 00000000 0900 0100 8a000000 00000000 20000000
                      06000000 24000000 00000000 00000000 00060000 02000000 28000000 45000000 24000000";
/// Its interface is 5 s behind. The packet goes out after two drops, and the statistics tell of seven in all.
const BIG_ENDIAN_PCAPNG: &str = "0a0d0d0a 0000001c 1a2b3c4d 0001 0000 ffffffffffffffff 0000001c
    00000001 00000020 0001 0000 00000000 000e 0008 0000000000000005 00000020
    00000006 00000038 00000000 00000000 00000003 00000002 00000028 45000000
             0002 0004 00000002 0004 0008 0000000000000002 00000038
    00000005 00000024 00000000 00000000 00000000 0005 0008 0000000000000007 00000024";

fn read(source: impl Read + Send + 'static) -> Result<(Vec<(Nanos, Link)>, File), Error> {
    let mut file = File::new(source)?;
    let mut frames = Vec::new();
    while let Some(frame) = file.next_frame()? {
        frames.push((frame.time.0, frame.link));
    }
    Ok((frames, file))
}

fn frames(bytes: Vec<u8>) -> Result<Vec<(Nanos, Link)>, String> {
    read(Cursor::new(bytes)).map(|(frames, _)| frames).map_err(|error| error.to_string())
}

#[test]
fn each_format_gives_its_packet() {
    let obsolete = PCAPNG.replace("06000000 24", "02000000 24");
    assert_eq!(frames(bytes(PCAP)).unwrap(), [(2_000_003_000, Link::Raw)]);
    assert_eq!(frames(bytes(BIG_ENDIAN_NANOS)).unwrap(), [(2_000_000_003, Link::Ethernet)]);
    let cooked = (1_500_000_000, Link::Cooked);
    let sections = bytes(&format!("{PCAPNG} {BIG_ENDIAN_PCAPNG} {obsolete}"));
    assert_eq!(frames(sections).unwrap(), [cooked, (5_000_003_000, Link::Ethernet), cooked]);
    for text in [PCAP, BIG_ENDIAN_NANOS, PCAPNG, BIG_ENDIAN_PCAPNG, &obsolete] {
        let mut file = File::new(Cursor::new(bytes(text))).unwrap();
        let frame = file.next_frame().unwrap().unwrap();
        assert_eq!((frame.bytes, frame.length), (&[0x45, 0][..], 40));
        assert_eq!(frame.direction, (text == BIG_ENDIAN_PCAPNG).then_some(Direction::Out));
    }
}

#[test]
fn drops_are_counted_once_with_the_times_that_they_may_be_of() {
    let (_, file) = read(Cursor::new(bytes(BIG_ENDIAN_PCAPNG))).unwrap();
    let until = |end, packets| Drops { times: Timestamp(Nanos::MIN)..=Timestamp(end), packets };
    assert_eq!(file.drops(), [until(5_000_003_000, 2), until(Nanos::MAX, 5)]);
}

#[test]
fn a_file_may_be_longer_than_the_buffer() {
    let whole = bytes(PCAP);
    assert_eq!(frames([&whole[..24], &whole[24..].repeat(70_000)].concat()).unwrap().len(), 70_000);
}

#[test]
fn a_pipe_may_give_one_byte_at_a_time_of_any_number_of_compressed_parts() {
    struct Trickle(Cursor<Vec<u8>>);
    impl Read for Trickle {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            self.0.by_ref().take(1).read(buffer)
        }
    }
    for part in compressed(&bytes(PCAPNG)).into_iter().chain([bytes(PCAPNG)]) {
        let (frames, file) = read(Trickle(Cursor::new(part.repeat(3)))).unwrap();
        assert_eq!((frames.len(), file.is_cut_off()), (3, false));
    }
}

#[test]
fn a_file_that_is_cut_off_gives_its_whole_packets_and_says_so() {
    let [gzip, lz4, zstd] = compressed(&bytes(PCAPNG)).map(|whole| [&whole, &whole[..30]].concat());
    for cut in
        [bytes(&format!("{PCAP} 0200")), bytes(&format!("{PCAPNG} 06000000 24000000")), gzip, lz4, zstd]
    {
        let (frames, file) = read(Cursor::new(cut)).unwrap();
        assert_eq!((frames.len(), file.is_cut_off()), (1, true));
    }
}

#[test]
fn what_is_wrong_with_a_file_is_named() {
    let error = |text: &str| frames(bytes(text)).unwrap_err();
    assert_eq!(error(""), "is neither a pcap nor a pcapng file");
    assert_eq!(error(&"20".repeat(100)), "is neither a pcap nor a pcapng file");
    assert!(error("fd377a585a00").starts_with("is a file of the format xz;"));
    assert_eq!(error(&PCAP.replace("4500", "45")), "is cut off before its first packet");
    assert_eq!(error(&PCAP.replace("02000000 28", "ffffff7f 28")), "is damaged after 0 packets");
    assert_eq!(
        error(&PCAP.replace("65000000", "69000000")),
        "has packets of link type 105, which is not read"
    );
    for (mut damaged, format) in compressed(&bytes(PCAP)).into_iter().zip(["gzip", "LZ4", "Zstandard"]) {
        *damaged.last_mut().unwrap() ^= 1;
        let error = frames(damaged).unwrap_err();
        assert!(error.starts_with(&format!("has damaged {format} data: ")), "{error}");
    }
}

#[test]
fn an_unknown_link_type_spoils_only_its_own_interface() {
    let both = frames(bytes(&format!("{PCAPNG} {}", PCAPNG.replace("7100", "6900")))).unwrap();
    assert_eq!(both, [Link::Cooked, Link::Unknown(105)].map(|link| (1_500_000_000, link)));
}

#[test]
fn a_decompression_bomb_is_refused() {
    let [header, zeros] = [&bytes(PCAP)[..], &[0; 1 << 16]].map(|part| compressed(part)[0].clone());
    let bomb = [header, zeros.repeat(500)].concat();
    assert!(frames(bomb).unwrap_err().starts_with("expands far more than a capture does"));
}

#[test]
fn no_changed_byte_panics_or_hangs() {
    let plain = [PCAP, PCAPNG, BIG_ENDIAN_PCAPNG].map(bytes);
    for whole in compressed(&bytes(PCAPNG)).into_iter().chain(plain) {
        let changes = (0..whole.len()).flat_map(|at| [0, 1, 0x0c, 0x7f, 0xff].map(|byte| (at, byte)));
        for (at, byte) in changes {
            let mut changed = whole.clone();
            changed[at] = byte;
            assert!(frames(changed).map_or(0, |frames| frames.len()) <= 1);
        }
    }
}
