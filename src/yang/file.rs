//! Files as people save them: their text encoding, and data in XML or JSON.

use std::path::{Path, PathBuf};
use std::{fmt, fs};

use super::xml::{self, Element};
use super::{Edit, Error, Faults, Node, Schema, Tag, json};

/// As much as one NETCONF message may hold by default.
pub(crate) const MAX_BYTES: u64 = 32 << 20;

/// A fault in a file, shown as `file:line: cause`.
#[derive(Debug, thiserror::Error)]
pub(crate) struct FileError {
    file: PathBuf,
    error: Error,
}

impl FileError {
    pub fn new(file: &Path, error: Error) -> Self {
        Self { file: file.to_owned(), error }
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.error.line {
            Some(line) => write!(f, "{}:{line}: {}", self.file.display(), self.error),
            None => write!(f, "{}: {}", self.file.display(), self.error),
        }
    }
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end a line feed.
pub(crate) fn read_text(file: &Path) -> Result<String, FileError> {
    use std::io::Read;
    let mut bytes = Vec::new();
    let text = match fs::File::open(file).and_then(|f| f.take(MAX_BYTES + 1).read_to_end(&mut bytes)) {
        Ok(size) if size as u64 > MAX_BYTES => Err(Error::new(Tag::TooBig, "the file is larger than 32 MiB")),
        Ok(_) => decode(&bytes),
        Err(error) => Err(Error::new(Tag::OperationFailed, format!("cannot be read: {error}"))),
    };
    text.map_err(|error| FileError::new(file, error))
}

pub(crate) fn decode(bytes: &[u8]) -> Result<String, Error> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
        let text = text.ok().filter(|_| rest.is_empty());
        text.ok_or_else(|| Error::new(Tag::InvalidValue, "the text is not valid UTF-16; save it as UTF-8"))
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ if declares_latin1(bytes) => bytes.iter().copied().map(char::from).collect(),
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = 1 + xml::count_lines(&bytes[..error.utf8_error().valid_up_to()]);
            Error::new(Tag::InvalidValue, "the text is not UTF-8; save the file as UTF-8").on_line(line)
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn declares_latin1(bytes: &[u8]) -> bool {
    let declaration = bytes.trim_ascii_start().split(|&byte| byte == b'>').next().unwrap_or_default();
    declaration.starts_with(b"<?xml")
        && declaration
            .split(|byte| b"\"'".contains(byte))
            .any(|word| word.eq_ignore_ascii_case(b"ISO-8859-1"))
}

/// Reads a configuration in XML or JSON, bare or inside `config` or `data`.
pub(crate) fn read_configuration(schema: &Schema, file: &Path) -> Result<Edit, FileError> {
    parse_configuration(schema, &read_text(file)?).map_err(|error| FileError::new(file, error))
}

/// The top-level elements of a text in XML or JSON.
fn parse_document(schema: &Schema, text: &str) -> Result<Vec<Element>, Error> {
    match text.trim_start().chars().next() {
        Some('<') => Element::parse_all(text),
        Some('{') => json::parse(schema, text),
        Some(_) => {
            let line = 1 + xml::count_lines(&text.as_bytes()[..text.len() - text.trim_start().len()]);
            let message = "this is neither XML, which starts with \"<\", nor JSON, which starts with \"{\"";
            Err(Error::new(Tag::MalformedMessage, message).on_line(line))
        }
        None => Err(Error::new(Tag::MalformedMessage, "the file is empty")),
    }
}

pub(crate) fn parse_configuration(schema: &Schema, text: &str) -> Result<Edit, Error> {
    Edit::read(schema, &parse_top_level(schema, text, &["merge", "replace"])?, &mut Faults::stop())
}

/// The top-level nodes of a configuration. An operation on its wrapper has no effect, so only the `allowed` pass.
pub(crate) fn parse_top_level(schema: &Schema, text: &str, allowed: &[&str]) -> Result<Vec<Element>, Error> {
    let mut elements = parse_document(schema, text)?;
    while let [only] = &mut elements[..]
        && matches!(&*only.name, "config" | "data" | "rpc-reply")
        && schema.root.find(&only.namespace, &only.name).is_none()
        && xml::is_blank(&only.text)
    {
        if only.attributes.iter().any(|it| it.name == "operation" && !allowed.contains(&&*it.value)) {
            let message = format!("<{}> takes no operation; put it on the nodes inside", only.name);
            return Err(
                Error::attribute(Tag::UnknownAttribute, "operation", &only.name, message).on_line(only.line)
            );
        }
        elements = std::mem::take(&mut only.children);
    }
    Ok(elements)
}

/// Reads one operation or notification, and nothing beside it but the keys of its ancestors.
pub(crate) fn parse_event(schema: &Schema, text: &str) -> Result<Node, Error> {
    let refuse =
        || Error::new(Tag::UnknownElement, "give one operation or notification, with nothing beside it");
    let [element] = &parse_document(schema, text)?[..] else { return Err(refuse()) };
    let tree = schema.read_event(element)?;
    let mut node = &tree;
    while node.schema.is_data() {
        let mut children = node.children().filter(|child| !child.schema.is_key);
        node = children.next().filter(|_| children.next().is_none()).ok_or_else(refuse)?;
    }
    Ok(tree)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_marked_encoding_gives_the_same_text() {
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        for bytes in [
            b"<a>\xc3\xa9\n".to_vec(),
            b"\xef\xbb\xbf<a>\xc3\xa9\r\n".to_vec(),
            utf16("\u{feff}<a>é\r\n", u16::to_le_bytes),
            utf16("\u{feff}<a>é\r", u16::to_be_bytes),
            utf16("<a>é\n", u16::to_le_bytes),
        ] {
            assert_eq!(decode(&bytes).unwrap(), "<a>é\n");
        }
        assert!(decode(b"<?xml version='1.0' encoding='iso-8859-1'?>\xe9").unwrap().ends_with('é'));
    }

    #[test]
    fn an_unmarked_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"<a>\n\xe9</a>").unwrap_err().line, Some(2));
    }
}
