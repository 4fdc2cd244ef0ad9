//! The regular expressions of XML Schema (Part 2, Appendix F), matched in linear time.
//!
//! There are no Unicode tables here. `\p`, `\i`, `\c` and the subtraction of classes are refused, and beyond
//! ASCII every character counts as `\w` and none as `\d`.

use regex_lite::{Regex, RegexBuilder};

use super::{check_length, refusal};
use crate::alarms::limits::{MAX_COMPILED_BYTES, MAX_NESTING};
use crate::yang::Error;

/// It matches the whole of a text.
pub(in crate::alarms) struct Pattern(Regex);

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, Error> {
        check_length(text)?;
        Self::compile(text).map_err(|cause| refusal("regular", text, &cause))
    }

    pub(super) fn compile(text: &str) -> Result<Self, String> {
        let anchored = format!("^(?:{})$", translate(text)?);
        let regex = RegexBuilder::new(&anchored).size_limit(MAX_COMPILED_BYTES).nest_limit(200).build();
        regex.map(Self).map_err(|cause| cause.to_string())
    }

    pub fn matches(&self, text: &str) -> bool {
        self.0.is_match(text)
    }
}

/// The same expression in the syntax of `regex_lite`, which gives a meaning to more characters.
fn translate(text: &str) -> Result<String, String> {
    let mut out = String::new();
    let mut chars = text.chars().peekable();
    let mut depth = 0;
    let mut in_class = false;
    while let Some(c) = chars.next() {
        match (c, in_class) {
            ('\\', _) => {
                let members = escape(chars.next().ok_or("it ends in a backslash")?)?;
                out += &if in_class { members } else { format!("[{members}]") };
            }
            ('[', true) => {
                return Err("a class inside a class is not supported; write \\[ for a bracket".into());
            }
            ('[', false) => {
                in_class = true;
                out.push(c);
                out.extend(chars.next_if_eq(&'^'));
                if chars.peek() == Some(&']') {
                    return Err("a class is empty; write \\] for a bracket".into());
                }
            }
            (']', true) => {
                in_class = false;
                out.push(c);
            }
            ('(', false) if chars.peek() == Some(&'?') => return Err("XML Schema has no \"(?\"".into()),
            ('(', false) if depth == MAX_NESTING => {
                return Err(format!("it is nested more than {MAX_NESTING} deep"));
            }
            ('(', false) => {
                depth += 1;
                out += "(?:";
            }
            (')', false) => {
                depth = depth.checked_sub(1).ok_or("a \")\" closes nothing")?;
                out.push(c);
            }
            ('.', false) => out += r"[^\n\r]",
            ('^' | '$' | '&' | '~', _) => out.extend(['\\', c]),
            _ => out.push(c),
        }
    }
    match (in_class, depth) {
        (true, _) => Err("a \"[\" is never closed".into()),
        (_, 1..) => Err("a \"(\" is never closed".into()),
        _ => Ok(out),
    }
}

/// What a backslash and `c` stand for, as the members of a class.
fn escape(c: char) -> Result<String, String> {
    Ok(match c {
        'n' | 'r' | 't' | '\\' | '|' | '.' | '?' | '*' | '+' | '(' | ')' | '{' | '}' | '-' | '[' | ']'
        | '^' => {
            format!("\\{c}")
        }
        'd' => "0-9".into(),
        'D' => r"\x00-/:-\x{10ffff}".into(),
        's' => r" \t\n\r".into(),
        'S' => r"\x00-\x08\x0b\x0c\x0e-\x1f!-\x{10ffff}".into(),
        // All but punctuation, separators and controls: unlike elsewhere, symbols and not the underscore.
        'w' => r"0-9A-Za-z$+<=>\^`|\~\x80-\x{10ffff}".into(),
        'W' => r"\x00-\x23\x25-\x2a\x2c-\x2f:;?@\x5b-\x5d_{}\x7f".into(),
        _ => return Err(format!("\"\\{c}\" is not supported")),
    })
}
