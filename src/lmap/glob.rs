//! The patterns of POSIX `fnmatch` with no flags, in the POSIX locale.

/// A compiled pattern. Matching takes at most the product of the two lengths in steps.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Glob(Vec<Part>);

#[derive(Clone, Debug, PartialEq)]
enum Part {
    Star,
    Literal(char),
    /// `?` is a negated set with no ranges.
    Set {
        negated: bool,
        ranges: Vec<(char, char)>,
    },
}

impl Glob {
    /// Every text is a pattern: a `[` that nothing closes stands for itself.
    pub fn new(pattern: &str) -> Self {
        let mut parts = Vec::new();
        let mut rest = pattern;
        let mut closable = true;
        while let Some(first) = take(&mut rest) {
            parts.push(match first {
                '*' => Part::Star,
                '?' => Part::Set { negated: true, ranges: Vec::new() },
                // POSIX has a pattern that ends in a backslash match nothing.
                '\\' => {
                    take(&mut rest).map_or(Part::Set { negated: false, ranges: Vec::new() }, Part::Literal)
                }
                '[' if closable => set(&mut rest).unwrap_or_else(|| {
                    closable = false;
                    Part::Literal('[')
                }),
                other => Part::Literal(other),
            });
        }
        Self(parts)
    }

    pub fn matches(&self, mut text: &str) -> bool {
        // Only the latest star ever needs to take more: the part after it, and the text from there.
        let mut at = 0;
        let mut retry = None;
        loop {
            let mut rest = text;
            let fits = match (self.0.get(at), take(&mut rest)) {
                (None, None) => return true,
                (Some(Part::Star), _) => {
                    retry = Some((at + 1, text));
                    rest = text;
                    true
                }
                (Some(Part::Literal(wanted)), Some(c)) => c == *wanted,
                (Some(Part::Set { negated, ranges }), Some(c)) => {
                    ranges.iter().any(|&(low, high)| (low..=high).contains(&c)) != *negated
                }
                _ => false,
            };
            if fits {
                at += 1;
                text = rest;
                continue;
            }
            let Some((after_star, from)) = &mut retry else { return false };
            if take(from).is_none() {
                return false;
            }
            at = *after_star;
            text = *from;
        }
    }
}

const CLASSES: [(&str, &[(char, char)]); 12] = [
    ("[:alnum:]", &[('0', '9'), ('A', 'Z'), ('a', 'z')]),
    ("[:alpha:]", &[('A', 'Z'), ('a', 'z')]),
    ("[:blank:]", &[(' ', ' '), ('\t', '\t')]),
    ("[:cntrl:]", &[('\0', '\x1f'), ('\x7f', '\x7f')]),
    ("[:digit:]", &[('0', '9')]),
    ("[:graph:]", &[('!', '~')]),
    ("[:lower:]", &[('a', 'z')]),
    ("[:print:]", &[(' ', '~')]),
    ("[:punct:]", &[('!', '/'), (':', '@'), ('[', '`'), ('{', '~')]),
    ("[:space:]", &[(' ', ' '), ('\t', '\r')]),
    ("[:upper:]", &[('A', 'Z')]),
    ("[:xdigit:]", &[('0', '9'), ('A', 'F'), ('a', 'f')]),
];

/// Reads what follows a `[`, and moves past it only if it is closed.
fn set(pattern: &mut &str) -> Option<Part> {
    let negation = pattern.strip_prefix(['!', '^']);
    let mut rest = negation.unwrap_or(pattern);
    let mut ranges = Vec::new();
    let member = |rest: &mut &str| take(rest).and_then(|c| if c == '\\' { take(rest) } else { Some(c) });
    while ranges.is_empty() || !rest.starts_with(']') {
        if let Some((name, class)) = CLASSES.iter().find(|(name, _)| rest.starts_with(name)) {
            ranges.extend(*class);
            rest = &rest[name.len()..];
            continue;
        }
        let low = member(&mut rest)?;
        let is_range = rest.starts_with('-') && !rest.starts_with("-]");
        ranges.push((low, if is_range { take(&mut rest).and_then(|_| member(&mut rest))? } else { low }));
    }
    *pattern = &rest[1..];
    Some(Part::Set { negated: negation.is_some(), ranges })
}

fn take(text: &mut &str) -> Option<char> {
    let first = text.chars().next()?;
    *text = &text[first.len_utf8()..];
    Some(first)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_posix() {
        let cases: [(&str, &[&str], &[&str]); 16] = [
            ("measurement:*", &["measurement:", "measurement:a/b"], &["measurement", "a measurement:x"]),
            ("*", &["", ".hidden", "a/b"], &[]),
            ("a?c", &["abc", "a/c", "aéc"], &["ac", "abbc"]),
            ("*a*b", &["ab", "xaxbxb"], &["ba", "abx"]),
            ("[abc]", &["b"], &["d", "ab", ""]),
            ("[a-cx]", &["b", "x"], &["-", "B"]),
            ("[!a-c]", &["d", "!"], &["b", ""]),
            ("[]-]", &["]", "-"], &["a"]),
            ("[!]]", &["a"], &["]"]),
            ("[[:digit:]x]", &["7", "x"], &["d", ":"]),
            (r"[\]a]", &["]", "a"], &["\\"]),
            (r"\*\?\\", &["*?\\"], &["a?\\", "*a\\"]),
            ("[ab", &["[ab"], &["a"]),
            ("[c-a]", &[], &["a", "b", "c"]),
            ("a\\", &[], &["a", "a\\"]),
            ("{a,b}", &["{a,b}"], &["a"]),
        ];
        for (pattern, hits, misses) in cases {
            let glob = Glob::new(pattern);
            hits.iter().for_each(|text| assert!(glob.matches(text), "{pattern} must match {text}"));
            misses.iter().for_each(|text| assert!(!glob.matches(text), "{pattern} must not match {text}"));
        }
    }

    #[test]
    fn many_stars_do_not_take_exponential_time() {
        assert!(!Glob::new(&format!("{}b", "*a".repeat(200))).matches(&"a".repeat(1000)));
    }
}
