//! Message framing (RFC 6242, Section 4), without I/O.
//!
//! The decoder looks at each octet once and never holds more than one message's limit. After an error
//! the stream cannot be resynchronised, so the session must end (Section 4.2).

use std::io::Write;
use std::mem;

use bytes::{Buf, BytesMut};

const DELIMITER: &[u8] = b"]]>]]>";
const MAX_CHUNK: usize = u32::MAX as usize;

/// How messages are told apart on a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    /// Each message ends with `]]>]]>`: the hellos, and all of NETCONF 1.0.
    EndOfMessage,
    /// Each message is a run of counted chunks: NETCONF 1.1.
    Chunked,
}

impl Framing {
    /// Appends the next part of a message. A message needs at least one part that is not empty.
    pub(crate) fn write_part(self, part: &[u8], out: &mut Vec<u8>) {
        match self {
            Self::EndOfMessage => out.extend_from_slice(part),
            Self::Chunked => {
                for chunk in part.chunks(MAX_CHUNK) {
                    write!(out, "\n#{}\n", chunk.len()).expect("writing to a Vec cannot fail");
                    out.extend_from_slice(chunk);
                }
            }
        }
    }

    /// Ends the message whose parts have been written.
    pub(crate) fn write_end(self, out: &mut Vec<u8>) {
        out.extend_from_slice(match self {
            Self::EndOfMessage => DELIMITER,
            Self::Chunked => b"\n##\n",
        });
    }
}

/// Cuts a stream into messages. It starts in end-of-message framing, for the hello.
#[derive(Debug)]
pub(crate) struct Decoder {
    framing: Framing,
    limit: usize,
    awaiting_hello: bool,
    state: State,
    message: Vec<u8>,
    /// The octets of this message that were dropped.
    dropped: usize,
}

#[derive(Clone, Copy, Debug)]
enum State {
    /// Between messages, where white space is skipped.
    Between { skipped: usize, after_newline: bool },
    /// In a message that ends with the delimiter.
    Delimited,
    /// In the data of a chunk.
    Chunk { remaining: usize },
    /// In a chunk header, or in the end-of-chunks mark.
    Header(Header),
}

/// What a chunk header, `LF # size LF` or `LF # # LF`, needs next.
#[derive(Clone, Copy, Debug)]
enum Header {
    Newline,
    Hash,
    SizeOrHash,
    MoreSize(usize),
    LastNewline,
}

impl State {
    const START: Self = Self::Between { skipped: 0, after_newline: false };
}

impl Decoder {
    pub(crate) fn new(max_message_bytes: usize) -> Self {
        Self {
            framing: Framing::EndOfMessage,
            limit: max_message_bytes,
            awaiting_hello: true,
            state: State::START,
            message: Vec::new(),
            dropped: 0,
        }
    }

    /// Sets the framing of the messages that follow.
    pub(crate) fn set_framing(&mut self, framing: Framing) {
        self.framing = framing;
    }

    /// Takes octets from `input` up to the end of the next message, and returns that message.
    ///
    /// `None` asks for more input; fewer than six octets are then left in `input`.
    pub(crate) fn decode(&mut self, input: &mut BytesMut) -> Result<Option<Vec<u8>>, Error> {
        while let Some(&octet) = input.first() {
            match self.state {
                State::Between { skipped, .. } if octet.is_ascii_whitespace() => {
                    self.check_size(skipped + 1)?;
                    input.advance(1);
                    self.state = State::Between { skipped: skipped + 1, after_newline: octet == b'\n' };
                }
                State::Between { after_newline, .. } => self.state = self.begin(octet, after_newline)?,
                State::Delimited => return self.decode_delimited(input),
                State::Chunk { remaining } => {
                    let taken = remaining.min(input.len());
                    self.take(input, taken);
                    self.state = match remaining - taken {
                        0 => State::Header(Header::Newline),
                        remaining => State::Chunk { remaining },
                    };
                }
                State::Header(Header::LastNewline) if octet == b'\n' => {
                    input.advance(1);
                    return Ok(Some(self.finish()));
                }
                State::Header(header) => {
                    self.state = self.continue_header(header, octet)?;
                    input.advance(1);
                }
            }
        }
        Ok(None)
    }

    /// What it holds of an unfinished message.
    pub(crate) fn held(&self) -> &[u8] {
        &self.message
    }

    /// Drops all but the first `kept` octets of it. They still count towards the limit.
    pub(crate) fn truncate(&mut self, kept: usize) {
        self.dropped += self.message.len().saturating_sub(kept);
        self.message.truncate(kept);
        self.message.shrink_to_fit();
    }

    /// Chooses how to read the message whose first octet is `octet`.
    fn begin(&self, octet: u8, after_newline: bool) -> Result<State, Error> {
        let chunked = after_newline && octet == b'#';
        match (self.framing, chunked) {
            (Framing::Chunked, true) => Ok(State::Header(Header::Hash)),
            (Framing::Chunked, false) => Err(Error::ChunkHeader { found: octet }),
            // Some clients switch framing as soon as they have our hello, before sending theirs.
            (Framing::EndOfMessage, true) if self.awaiting_hello => Ok(State::Header(Header::Hash)),
            (Framing::EndOfMessage, _) if octet == b'#' => Err(Error::UnexpectedChunk),
            (Framing::EndOfMessage, _) => Ok(State::Delimited),
        }
    }

    fn continue_header(&self, header: Header, octet: u8) -> Result<State, Error> {
        let next = match (header, octet) {
            (Header::Newline, b'\n') => Header::Hash,
            (Header::Hash, b'#') => Header::SizeOrHash,
            (Header::SizeOrHash, b'#') if !self.message.is_empty() => Header::LastNewline,
            (Header::SizeOrHash, b'1'..=b'9') => self.add_digit(0, octet)?,
            (Header::MoreSize(size), b'0'..=b'9') => self.add_digit(size, octet)?,
            (Header::MoreSize(size), b'\n') => return Ok(State::Chunk { remaining: size }),
            _ => return Err(Error::ChunkHeader { found: octet }),
        };
        Ok(State::Header(next))
    }

    fn add_digit(&self, size: usize, digit: u8) -> Result<Header, Error> {
        let size = size.saturating_mul(10).saturating_add(usize::from(digit - b'0'));
        self.check_size(size.saturating_add(self.message.len()))?;
        if size > MAX_CHUNK {
            return Err(Error::ChunkHeader { found: digit });
        }
        Ok(Header::MoreSize(size))
    }

    fn decode_delimited(&mut self, input: &mut BytesMut) -> Result<Option<Vec<u8>>, Error> {
        // Where the delimiter starts, or where the input ends in what may become one.
        let end = (0..input.len())
            .find(|&at| input[at] == b']' && input[at..].iter().zip(DELIMITER).all(|(a, b)| a == b))
            .unwrap_or(input.len());
        self.check_size(self.message.len() + end)?;
        self.take(input, end);
        if input.len() < DELIMITER.len() {
            return Ok(None);
        }
        input.advance(DELIMITER.len());
        Ok(Some(self.finish()))
    }

    fn check_size(&self, size: usize) -> Result<(), Error> {
        if size.saturating_add(self.dropped) > self.limit {
            Err(Error::TooLarge { limit: self.limit })
        } else {
            Ok(())
        }
    }

    fn take(&mut self, input: &mut BytesMut, count: usize) {
        self.message.extend_from_slice(&input[..count]);
        input.advance(count);
    }

    fn finish(&mut self) -> Vec<u8> {
        self.state = State::START;
        self.awaiting_hello = false;
        self.dropped = 0;
        mem::take(&mut self.message)
    }
}

/// A fault in the peer's framing.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Error {
    #[error("the message is larger than the limit of {limit} bytes")]
    TooLarge { limit: usize },
    #[error("malformed chunk header: unexpected '{}' (RFC 6242, Section 4.2)", found.escape_ascii())]
    ChunkHeader { found: u8 },
    #[error("chunked framing was used, but the hellos did not agree on base:1.1")]
    UnexpectedChunk,
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::Framing::{Chunked, EndOfMessage};
    use super::*;

    /// Decodes `writes`, switching to `framing` after the first message as a session does.
    fn decode<'a>(
        limit: usize,
        framing: Framing,
        writes: impl IntoIterator<Item = &'a [u8]>,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let mut decoder = Decoder::new(limit);
        let mut input = BytesMut::new();
        let mut messages = Vec::new();
        for write in writes {
            input.extend_from_slice(write);
            while let Some(message) = decoder.decode(&mut input)? {
                messages.push(message);
                decoder.set_framing(framing);
            }
            assert!(input.len() < DELIMITER.len());
        }
        Ok(messages)
    }

    /// The messages in `stream` under a limit of 20, which must not depend on how it is split.
    fn messages(framing: Framing, stream: &str) -> Result<Vec<String>, Error> {
        let whole = decode(20, framing, [stream.as_bytes()]);
        assert_eq!(whole, decode(20, framing, stream.as_bytes().chunks(1)));
        Ok(whole?.into_iter().map(|message| String::from_utf8(message).unwrap()).collect())
    }

    #[test]
    fn literal_messages_in_both_directions() {
        for (framing, wire) in [(Chunked, "\n#4\n<rpc\n#2\n/>\n##\n"), (EndOfMessage, "<rpc/>]]>]]>")] {
            let mut out = Vec::new();
            for part in ["<rpc", "", "/>"] {
                framing.write_part(part.as_bytes(), &mut out);
            }
            framing.write_end(&mut out);
            assert_eq!(out, wire.as_bytes());
            assert_eq!(messages(framing, &format!("<hello/>]]>]]>{wire}")).unwrap(), ["<hello/>", "<rpc/>"]);
        }
    }

    #[test]
    fn white_space_between_messages_is_skipped() {
        assert_eq!(messages(EndOfMessage, "\n<?a?>]]>]]>\r\n <b/>\n]]>]]>\n").unwrap(), ["<?a?>", "<b/>\n"]);
        assert_eq!(messages(Chunked, "h]]>]]>\n\n#1\na\n##\n \r\n\n#1\nb\n##\n\n").unwrap(), ["h", "a", "b"]);
    }

    #[test]
    fn near_delimiters_are_data() {
        assert_eq!(messages(EndOfMessage, "a]]>]]b]]]>]]>").unwrap(), ["a]]>]]b]"]);
        assert_eq!(messages(Chunked, "h]]>]]>\n#12\né\n##\n]]>]]>\n##\n").unwrap(), ["h", "é\n##\n]]>]]>"]);
    }

    #[test]
    fn only_the_hello_may_be_chunked_without_agreement() {
        assert_eq!(messages(Chunked, "\n#1\nh\n##\n\n#1\na\n##\n").unwrap(), ["h", "a"]);
        assert_eq!(messages(EndOfMessage, "h]]>]]>\n#1\na\n##\n"), Err(Error::UnexpectedChunk));
        assert_eq!(messages(Chunked, "#1\nh\n##\n"), Err(Error::UnexpectedChunk));
    }

    #[test]
    fn malformed_headers_are_refused_at_the_faulty_octet() {
        let faulty = [
            "<",
            "#",
            "\n#0",
            "\n#-",
            "\n#\n",
            "\n# ",
            "\n#1x",
            "\n#1\r",
            "\n##",
            "\n#1\nab",
            "\n#1\na\n##x",
        ];
        for start in faulty {
            let found = start.bytes().last().unwrap();
            assert_eq!(messages(Chunked, &format!("h]]>]]>{start}")), Err(Error::ChunkHeader { found }));
        }
    }

    #[test]
    fn the_limit_is_exact_and_applies_at_the_header() {
        let full = "x".repeat(20);
        let too_large = Err(Error::TooLarge { limit: 20 });
        assert_eq!(messages(Chunked, &format!("{full}]]>]]>\n#20\n{full}\n##\n")).unwrap(), [&*full, &*full]);
        assert_eq!(messages(Chunked, &format!("{full}x")), too_large);
        assert_eq!(messages(Chunked, "h]]>]]>\n#21"), too_large);
        assert_eq!(messages(Chunked, "h]]>]]>\n#1\na\n#20"), too_large);
        assert_eq!(messages(Chunked, &" ".repeat(21)), too_large);
        assert!(decode(usize::MAX, Chunked, [&b"h]]>]]>\n#4294967296\n"[..]]).is_err());
    }

    fn split<'a>(rng: &mut StdRng, mut rest: &'a [u8]) -> Vec<&'a [u8]> {
        let mut parts = Vec::new();
        while !rest.is_empty() {
            parts.push(rest.split_off(..rng.random_range(1..=rest.len().min(24))).unwrap());
        }
        parts
    }

    fn awkward_octets(rng: &mut StdRng) -> Vec<u8> {
        (0..rng.random_range(0..60)).map(|_| b"]]]>>\n\n##12 <"[rng.random_range(0..13)]).collect()
    }

    #[test]
    fn any_split_gives_the_messages_that_were_written() {
        let rng = &mut StdRng::seed_from_u64(6242);
        for framing in [EndOfMessage, Chunked].repeat(1000) {
            let mut sent = vec![b"h".to_vec()];
            let mut wire = b"h]]>]]>".to_vec();
            for _ in 0..4 {
                let message = [&b"<"[..], &awkward_octets(rng), b"/>"].concat();
                if framing == EndOfMessage && message.windows(6).any(|window| window == DELIMITER) {
                    continue;
                }
                split(rng, &message).into_iter().for_each(|part| framing.write_part(part, &mut wire));
                framing.write_end(&mut wire);
                wire.extend_from_slice(&b"\r\n "[..rng.random_range(0..4)]);
                sent.push(message);
            }
            assert_eq!(decode(64, framing, split(rng, &wire)), Ok(sent));
        }
    }

    #[test]
    fn any_split_of_noise_gives_the_same_verdict() {
        let rng = &mut StdRng::seed_from_u64(6241);
        for framing in [EndOfMessage, Chunked].repeat(2000) {
            let wire = [&b"h]]>]]>\n"[..], &awkward_octets(rng)].concat();
            assert_eq!(decode(30, framing, split(rng, &wire)), decode(30, framing, [&wire[..]]));
        }
    }
}
