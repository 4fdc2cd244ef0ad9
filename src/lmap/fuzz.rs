//! Fuzz targets for patterns and reports.

use super::collector::intake;
use super::glob::Glob;
use super::report::Encoding;
use crate::time::Timestamp;

/// The first line is the pattern, and the rest a tag.
pub(crate) fn glob(input: &str) {
    let (pattern, tag) = input.split_once('\n').unwrap_or((input, ""));
    Glob::new(pattern).matches(tag);
    assert!(Glob::new(&tag.chars().flat_map(|each| ['\\', each]).collect::<String>()).matches(tag));
}

pub(crate) fn report(body: &[u8]) {
    for encoding in [Encoding::Json, Encoding::Xml] {
        _ = intake::read(encoding, body, Timestamp(0));
    }
}
