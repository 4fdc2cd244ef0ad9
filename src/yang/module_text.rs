//! The text of a module. An embedded one stays compressed, in a fifth of its size, until it is asked for.

use std::borrow::Cow;
use std::sync::Arc;

#[derive(Clone, Debug)]
pub(crate) enum ModuleText {
    Plain(Arc<str>),
    /// By the build script.
    Deflated(&'static [u8]),
}

impl ModuleText {
    pub fn read(&self) -> Cow<'_, str> {
        match self {
            Self::Plain(text) => Cow::Borrowed(text),
            Self::Deflated(bytes) => {
                let text = miniz_oxide::inflate::decompress_to_vec(bytes).ok().map(String::from_utf8);
                text.and_then(Result::ok).expect("the build has deflated a text").into()
            }
        }
    }

    /// What libyang is to compile. It would keep all the prose in memory, so an embedded text goes without. Any other
    /// stays as it is, since it may have faults to report.
    pub(super) fn for_compiling(&self) -> Cow<'_, str> {
        match self {
            Self::Plain(text) => Cow::Borrowed(text),
            Self::Deflated(_) => without_prose(&self.read()).into(),
        }
    }
}

impl Default for ModuleText {
    fn default() -> Self {
        Self::Plain(Arc::default())
    }
}

impl From<&str> for ModuleText {
    fn from(text: &str) -> Self {
        Self::Plain(text.into())
    }
}

/// The keyword and argument of the first statement, and of those directly inside it.
///
/// File names need not say what a file holds, and libyang asks for a module by name before it reads it.
pub(super) fn header(text: &str) -> Vec<(&str, &str)> {
    let mut header = Vec::new();
    let mut depth = 0;
    for_each_statement(text, |words, end| {
        if let [keyword, argument, ..] = words
            && depth <= 1
        {
            header.push((keyword.trim_matches(['"', '\'']), argument.trim_matches(['"', '\''])));
        }
        depth += i32::from(end == '{') - i32::from(end == '}');
    });
    header
}

/// The same module, with nothing in the statements that only people read. The rest keeps its indentation, on which the
/// value of a string of several lines depends.
fn without_prose(text: &str) -> String {
    let offset = |word: &str| word.as_ptr().addr() - text.as_ptr().addr();
    let mut kept = String::new();
    let mut rest = 0;
    for_each_statement(text, |words, _| {
        if let ["contact" | "description" | "reference", argument @ ..] = words
            && let (Some(first), Some(last)) = (argument.first(), argument.last())
        {
            kept.extend([&text[rest..offset(first)], "''"]);
            rest = offset(last) + last.len();
        }
    });
    kept + &text[rest..]
}

/// Gives each `{`, `;` and `}` with the words that lead up to it, quotes included.
fn for_each_statement<'a>(text: &'a str, mut visit: impl FnMut(&[&'a str], char)) {
    let mut words = Vec::new();
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        let through =
            |from: usize, end: &str| rest[from..].find(end).map_or(rest.len(), |at| from + at + end.len());
        let length = match first {
            '/' if rest.starts_with("//") => through(2, "\n"),
            '/' if rest.starts_with("/*") => through(2, "*/"),
            '{' | ';' | '}' => {
                visit(&words, first);
                words.clear();
                1
            }
            _ => {
                let length = match first {
                    '\'' => through(1, "'"),
                    '"' => double_quoted_length(rest),
                    _ => rest.find(|c: char| c.is_whitespace() || "{;}".contains(c)).unwrap_or(rest.len()),
                };
                words.push(&rest[..length]);
                length
            }
        };
        rest = rest[length..].trim_start();
    }
}

/// The length of the string that `text` starts with, or of all of `text` if the string does not end.
fn double_quoted_length(text: &str) -> usize {
    let mut is_escaped = false;
    for (at, byte) in text.bytes().enumerate().skip(1) {
        if byte == b'"' && !is_escaped {
            return at + 1;
        }
        is_escaped = byte == b'\\' && !is_escaped;
    }
    text.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_prose_is_left_out() {
        let text = r#"leaf description { description "a; {" + 'b'; default "reference c;"; reference d; }"#;
        assert_eq!(
            without_prose(text),
            r#"leaf description { description ''; default "reference c;"; reference ''; }"#
        );
    }
}
