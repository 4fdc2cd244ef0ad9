//! The key that both ends of a test know, as people write it.

use zeroize::Zeroizing;

/// Reads the first line: text, or `hex:` and digits.
pub(crate) fn parse(text: &str) -> Result<Zeroizing<Vec<u8>>, &'static str> {
    let line = text.lines().next().unwrap_or_default();
    if line.trim() != line {
        return Err(
            "the key starts or ends with white space; remove that, or give the key as \"hex:\" and digits",
        );
    }
    let secret = match line.strip_prefix("hex:") {
        Some(digits) => {
            parse_hex(digits).ok_or("the key needs pairs of hexadecimal digits after \"hex:\"")?
        }
        None => Zeroizing::new(line.into()),
    };
    if secret.is_empty() { Err("the key is empty") } else { Ok(secret) }
}

/// Pairs of digits, with or without colons.
pub(crate) fn parse_hex(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let mut digits = text.chars().filter(|&digit| digit != ':').map(|digit| digit.to_digit(16));
    let mut bytes = Zeroizing::new(Vec::with_capacity(text.len() / 2));
    while let Some(high) = digits.next() {
        bytes.push((high? << 4 | digits.next()??) as u8);
    }
    Some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_text_or_pairs_of_digits() {
        assert_eq!(**parse("hex:0a:Ff10\r\nrest").unwrap(), [0x0a, 0xff, 0x10]);
        assert_eq!(**parse("two words\n").unwrap(), *b"two words");
        assert!(["hex:abc", "hex:zz", "hex:", "", "key "].iter().all(|text| parse(text).is_err()));
    }
}
