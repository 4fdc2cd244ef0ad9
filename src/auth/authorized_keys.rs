//! OpenSSH's `authorized_keys` files.
//!
//! Every line is honoured or the file is refused: skipping a restriction would grant more than its
//! author meant, and skipping a key would lock someone out without a word.

use std::fs::File;
use std::io::{self, Read};
use std::net::IpAddr;
use std::path::Path;

use russh::keys::ssh_key::public::KeyData;
use russh::keys::{Algorithm, PublicKey};

use super::Error;
use super::source::Sources;

const MAX_FILE_BYTES: u64 = 4 << 20;
const MIN_RSA_BITS: u32 = 2048;

/// Options about services that the agent gives to nobody. They hold as they stand.
const IGNORED_OPTIONS: [&str; 5] =
    ["agent-forwarding", "port-forwarding", "pty", "user-rc", "x11-forwarding"];

/// A key, and where it may be used from.
#[derive(Clone, Debug)]
pub(crate) struct AuthorizedKey {
    key: KeyData,
    from: Option<Sources>,
}

impl AuthorizedKey {
    pub(super) fn admits(&self, key: &PublicKey, address: IpAddr) -> bool {
        self.key == *key.key_data() && self.from.as_ref().is_none_or(|from| from.admit(address))
    }

    /// From the first two words of a line, given apart.
    #[cfg(feature = "system")]
    pub(crate) fn from_parts(kind: &str, base64: &str) -> Result<Self, String> {
        use base64::Engine;

        let bytes = base64::engine::general_purpose::STANDARD.decode(base64).unwrap_or_default();
        let key = PublicKey::from_bytes(&bytes).map_err(|_| {
            "key-data is not a whole public key; give the second word of a *.pub file, which starts with AAAA"
        })?;
        let algorithm = key.algorithm();
        if algorithm.as_str() != kind {
            return Err(format!(
                "algorithm must be {:.64}, which is the type of this key",
                algorithm.as_str()
            ));
        }
        Ok(Self { key: parse_key(kind, base64)?, from: None })
    }

    /// Parses `[options] type base64 [comment]`.
    fn parse(line: &str) -> Result<Self, String> {
        if line.contains("PRIVATE KEY-----") || line.starts_with("PuTTY-User-Key-File") {
            return Err("this is a private key; give the public one, usually named *.pub".to_owned());
        }
        if line.starts_with("---- BEGIN SSH2") {
            return Err("this key is in RFC 4716 form; convert it with `ssh-keygen -i -f FILE`".to_owned());
        }
        let mut words = split_unquoted(line, char::is_whitespace).peekable();
        let options = words.next_if(|word| !is_key_type(word)).unwrap_or_default();
        let (Some(kind), Some(base64)) = (words.next().filter(|word| is_key_type(word)), words.next()) else {
            return Err("expected a public key on one line, such as `ssh-ed25519 AAAA...`".to_owned());
        };
        let key = parse_key(kind, base64)?;
        // Whatever follows is a comment, which is how `cat a.pub b.pub` can lose a key.
        if line.split_whitespace().filter(|word| word.starts_with("AAAA") && word.len() >= 68).count() > 1 {
            return Err("there are two keys on this line; put each on its own".to_owned());
        }
        Ok(Self { key, from: parse_options(options)? })
    }
}

/// Reads all the keys in a file.
pub(super) fn read(path: &Path) -> Result<Vec<AuthorizedKey>, Error> {
    let bytes = read_bounded(path).map_err(|cause| Error::Read { path: path.to_owned(), cause })?;
    let keys = parse(&bytes).map_err(|(line, problem)| Error::AuthorizedKey {
        path: path.to_owned(),
        line,
        problem,
    })?;
    // Not an error: emptying the file is how the last key is withdrawn.
    if keys.is_empty() {
        tracing::warn!("{} holds no keys", path.display());
    }
    Ok(keys)
}

fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("it is larger than {} MiB", MAX_FILE_BYTES >> 20)));
    }
    Ok(bytes)
}

pub(super) fn parse(bytes: &[u8]) -> Result<Vec<AuthorizedKey>, (usize, String)> {
    // Files that were joined have a byte-order mark in the middle; DOS tools end one with Ctrl-Z.
    let is_padding = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{1a}');
    (1..)
        .zip(decode(bytes).replace("\r\n", "\n").split(['\n', '\r']))
        .map(|(number, line)| (number, line.trim_matches(is_padding)))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
        .map(|(number, line)| AuthorizedKey::parse(line).map_err(|problem| (number, problem)))
        .collect()
}

/// Only comments hold more than ASCII, so a legacy code page can be decoded lossily.
fn decode(bytes: &[u8]) -> String {
    let unit = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
}

/// Splits at separators outside double quotes, dropping empty pieces.
fn split_unquoted(text: &str, is_separator: fn(char) -> bool) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    let mut escaped = false;
    text.split(move |c| {
        quoted ^= c == '"' && !escaped;
        escaped = c == '\\';
        !quoted && is_separator(c)
    })
    .filter(|piece| !piece.is_empty())
}

fn is_key_type(word: &str) -> bool {
    ["ssh-", "ecdsa-", "sk-"].iter().any(|prefix| word.starts_with(prefix))
}

fn parse_key(kind: &str, base64: &str) -> Result<KeyData, String> {
    if !matches!(
        Algorithm::new(kind),
        Ok(Algorithm::Ed25519 | Algorithm::Ecdsa { .. } | Algorithm::Rsa { .. })
    ) {
        return Err(format!("keys of type {kind:?} are not supported; use Ed25519, ECDSA or RSA"));
    }
    let key = PublicKey::from_openssh(&format!("{kind} {base64}"))
        .map_err(|error| format!("the key is damaged, or broken over several lines ({error})"))?;
    match key.key_data().rsa().map(|rsa| rsa.key_size()) {
        Some(bits @ ..MIN_RSA_BITS) => {
            Err(format!("the RSA key has {bits} bits; the least is {MIN_RSA_BITS}"))
        }
        _ => Ok(key.into()),
    }
}

fn parse_options(options: &str) -> Result<Option<Sources>, String> {
    let mut from = None;
    for option in split_unquoted(options, |c| c == ',') {
        let (name, value) = option.split_once('=').map_or((option, None), |(name, v)| (name, Some(v)));
        match (name.to_ascii_lowercase().as_str(), value) {
            ("restrict", None) => {}
            (flag, None) if IGNORED_OPTIONS.contains(&flag.strip_prefix("no-").unwrap_or(flag)) => {}
            ("from", Some(_)) if from.is_some() => return Err("from= is given twice".to_owned()),
            ("from", Some(list)) => from = Some(list.trim_matches('"').parse()?),
            _ => return Err(format!("the option {name:?} is not supported")),
        }
    }
    Ok(from)
}

#[cfg(test)]
mod tests {
    use russh::keys::PrivateKey;
    use russh::keys::ssh_key::LineEnding;
    use russh::keys::ssh_key::private::Ed25519Keypair;

    use super::*;

    fn key(seed: u8) -> PrivateKey {
        Ed25519Keypair::from_seed(&[seed; 32]).into()
    }

    fn line(seed: u8) -> String {
        key(seed).public_key().to_openssh().unwrap()
    }

    /// The seeds of the keys that `file` admits from `address`.
    fn admitted(file: &[u8], address: &str) -> Vec<u8> {
        let keys = parse(file).unwrap();
        let address = address.parse().unwrap();
        (1..=3)
            .filter(|&seed| keys.iter().any(|known| known.admits(key(seed).public_key(), address)))
            .collect()
    }

    #[test]
    fn files_are_read_as_people_save_them() {
        let text = format!("# é\n\n  {} a \"b # c\n#{}\n{}", line(1), line(2), line(3).replace(' ', "\t"));
        let marked = format!("\u{feff}{text}");
        for file in [
            text.clone().into_bytes(),
            marked.clone().into_bytes(),
            text.replace('\n', "\r\n").into_bytes(),
            text.replace('\n', "\r").into_bytes(),
            text.chars().map(|c| c as u8).collect(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ] {
            assert_eq!(admitted(&file, "::1"), [1, 3]);
        }
    }

    #[test]
    fn from_restricts_its_own_key() {
        let file = format!("restrict,From=\"::1, 192.0.2.*\",no-X11-forwarding {}\n{}", line(1), line(2));
        assert_eq!(admitted(file.as_bytes(), "192.0.2.9"), [1, 2]);
        assert_eq!(admitted(file.as_bytes(), "198.51.100.9"), [2]);
    }

    #[test]
    fn what_cannot_be_honoured_is_refused_with_its_line() {
        let good = line(1);
        for (bad, expected) in [
            (format!("command=\"echo \\\"a b\\\", c\" {good}"), "the option \"command\" is not supported"),
            (format!("cert-authority {good}"), "the option \"cert-authority\""),
            (format!("expiry-time=\"20200101\" {good}"), "the option \"expiry-time\""),
            (format!("from=\"*.example.net\" {good}"), "from= takes addresses"),
            (format!("from=\"::1\",from=\"*\" {good}"), "from= is given twice"),
            (format!("from=\"::1 {good}"), "expected a public key"),
            (format!("{good} a@b{good}"), "there are two keys"),
            (good[..50].to_owned(), "the key is damaged"),
            (good.replace("ssh-ed25519", "ssh-dss"), "keys of type \"ssh-dss\""),
            (key(1).to_openssh(LineEnding::LF).unwrap().to_string(), "this is a private key"),
            ("---- BEGIN SSH2 PUBLIC KEY ----".to_owned(), "this key is in RFC 4716 form"),
        ] {
            let (number, problem) = parse(format!("{good}\r\n\r\n{bad}").as_bytes()).unwrap_err();
            assert!(number == 3 && problem.starts_with(expected), "{bad}: line {number}: {problem}");
        }
    }
}
