//! Makes text from elsewhere fit YANG's `string` type.

/// Puts U+FFFD for the characters that a YANG string cannot hold (RFC 7950, Section 9.4).
pub(crate) fn replace_forbidden(text: &str) -> String {
    let is_forbidden = |c: char| {
        let is_noncharacter = ('\u{fdd0}'..='\u{fdef}').contains(&c) || u32::from(c) & 0xfffe == 0xfffe;
        is_noncharacter || c < ' ' && !matches!(c, '\t' | '\n' | '\r')
    };
    text.replace(is_forbidden, "\u{fffd}")
}
