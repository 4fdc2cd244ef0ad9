//! The Internet checksum (RFC 1071).

/// What goes in a checksum field that is zero in `bytes`. It is zero for bytes whose field is right.
pub(crate) fn checksum(bytes: &[u8]) -> u16 {
    let (words, rest) = bytes.as_chunks();
    // An odd last byte is padded with a zero.
    let last = rest.first().map(|&byte| [byte, 0]);
    let mut sum: u64 = words.iter().chain(&last).map(|&word| u64::from(u16::from_be_bytes(word))).sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_odd_last_byte_is_the_high_half_of_a_word() {
        assert_eq!(checksum(&[0x12, 0x34, 0x56]), !0x6834);
        assert_eq!(checksum(&[0xab]), !0xab00);
    }

    #[test]
    fn every_carry_is_added_back() {
        assert_eq!(checksum(&[0xff, 0xff, 0xff, 0xff, 0x00, 0x01]), !0x0001);
        assert_eq!(checksum(&[0xff; 200_000]), 0);
        assert_eq!(checksum(&[]), 0xffff);
    }
}
