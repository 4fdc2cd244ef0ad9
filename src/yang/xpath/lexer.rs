//! The tokens of XPath 1.0 (Section 3.7). Telling operators from names is left to the parser.

use crate::yang::xml::{is_name_char, is_name_start};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Token<'a> {
    Number(f64),
    Literal(&'a str),
    /// A prefix, which may be empty, and a name or `*`.
    Name(&'a str, &'a str),
    Symbol(&'static str),
}

/// The longer of two that start alike comes first.
const SYMBOLS: [&str; 20] = [
    "//", "::", "..", "!=", "<=", ">=", "/", ".", "(", ")", "[", "]", "@", ",", "|", "+", "-", "=", "<", ">",
];

/// The tokens and the byte offset of each, or the offset of what is no token.
pub(super) fn tokens(text: &str) -> Result<Vec<(usize, Token<'_>)>, usize> {
    let mut tokens = Vec::new();
    let mut rest = text.trim_ascii_start();
    while !rest.is_empty() {
        let offset = text.len() - rest.len();
        let (token, length) = next(rest).ok_or(offset)?;
        tokens.push((offset, token));
        rest = rest[length..].trim_ascii_start();
    }
    Ok(tokens)
}

fn next(text: &str) -> Option<(Token<'_>, usize)> {
    let is_digit = |c: char| c.is_ascii_digit();
    if let Some(quote) = text.chars().next().filter(|c| matches!(c, '"' | '\'')) {
        let length = text[1..].find(quote)?;
        return Some((Token::Literal(&text[1..=length]), length + 2));
    }
    if text.strip_prefix('.').unwrap_or(text).starts_with(is_digit) {
        let rest = text.trim_start_matches(is_digit);
        let length = text.len() - rest.strip_prefix('.').unwrap_or(rest).trim_start_matches(is_digit).len();
        return Some((Token::Number(text[..length].parse().ok()?), length));
    }
    if let Some(first) = name(text) {
        return Some(match text[first.len()..].strip_prefix(':').and_then(name).filter(|_| first != "*") {
            Some(local) => (Token::Name(first, local), first.len() + 1 + local.len()),
            None => (Token::Name("", first), first.len()),
        });
    }
    SYMBOLS
        .into_iter()
        .find(|symbol| text.starts_with(symbol))
        .map(|symbol| (Token::Symbol(symbol), symbol.len()))
}

/// The name or `*` that `text` starts with.
fn name(text: &str) -> Option<&str> {
    match text.chars().next()? {
        '*' => Some("*"),
        first if is_name_start(first) => text.split(|c| !is_name_char(c)).next(),
        _ => None,
    }
}

/// Replaces each prefix that `new` knows, in names and in literals that are one name, as an identity is.
pub(in crate::yang) fn replace_prefixes(text: &str, mut new: impl FnMut(&str) -> Option<String>) -> String {
    let mut out = String::new();
    let mut copied = 0;
    for (offset, token) in tokens(text).unwrap_or_default() {
        let (offset, prefix) = match token {
            Token::Name(prefix, _) => (offset, prefix),
            Token::Literal(literal) => match next(literal) {
                Some((Token::Name(prefix, _), length)) if length == literal.len() => (offset + 1, prefix),
                _ => continue,
            },
            _ => continue,
        };
        if let Some(new) = Some(prefix).filter(|prefix| !prefix.is_empty()).and_then(&mut new) {
            out.extend([&text[copied..offset], &new]);
            copied = offset + prefix.len();
        }
    }
    out + &text[copied..]
}
