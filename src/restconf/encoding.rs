//! Media types, and the choice between them (RFC 8040, Section 5.2).

use hyper::header::{ACCEPT, CONTENT_TYPE};
use hyper::{HeaderMap, StatusCode};

use super::fault::Fault;
pub(super) use crate::yang::Encoding;
use crate::yang::Tag;

impl Encoding {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Xml => "xml",
            Self::Json => "json",
        }
    }

    pub(super) fn media_type(self) -> &'static str {
        match self {
            Self::Xml => "application/yang-data+xml",
            Self::Json => "application/yang-data+json",
        }
    }

    pub(super) fn patch_media_type(self) -> &'static str {
        match self {
            Self::Xml => "application/yang-patch+xml",
            Self::Json => "application/yang-patch+json",
        }
    }

    /// That of the body, if it is a YANG Patch.
    pub(super) fn of_patch(headers: &HeaderMap) -> Option<Self> {
        let given = content_type(headers);
        [Self::Json, Self::Xml].into_iter().find(|it| given.eq_ignore_ascii_case(it.patch_media_type()))
    }

    pub(super) fn of_body(headers: &HeaderMap) -> Result<Self, Fault> {
        let plain = [Self::Json, Self::Xml].into_iter().find(|it| it.is_named(content_type(headers)));
        plain.or_else(|| Self::of_patch(headers)).ok_or_else(unsupported_media_type)
    }

    /// What the client likes best. Among equals that is the encoding of its request, or else JSON.
    pub(super) fn accepted(headers: &HeaderMap) -> Result<Self, Fault> {
        let order = if matches!(Self::of_body(headers), Ok(Self::Xml)) {
            [Self::Json, Self::Xml]
        } else {
            [Self::Xml, Self::Json]
        };
        let rated = order
            .map(|encoding| (quality(headers, "application/*", |name| encoding.is_named(name)), encoding));
        let best = rated.into_iter().filter(|(quality, _)| *quality > 0.0).max_by(|a, b| a.0.total_cmp(&b.0));
        best.map(|(_, encoding)| encoding)
            .ok_or_else(|| not_acceptable("application/yang-data+json or application/yang-data+xml"))
    }

    pub(super) fn for_errors(headers: &HeaderMap) -> Self {
        Self::accepted(headers).or_else(|_| Self::of_body(headers)).unwrap_or(Self::Json)
    }

    /// The plain types are taken too, as people and tools send them.
    fn is_named(self, name: &str) -> bool {
        name.eq_ignore_ascii_case(self.media_type())
            || name.eq_ignore_ascii_case(&format!("application/{}", self.name()))
    }
}

fn content_type(headers: &HeaderMap) -> &str {
    headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok()?.split(';').next())
        .unwrap_or_default()
        .trim()
}

pub(super) fn unsupported_media_type() -> Fault {
    let message = "Content-Type must be application/yang-data+json or application/yang-data+xml; PATCH also takes \
                   application/yang-patch+json and application/yang-patch+xml";
    Fault::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, Tag::InvalidValue, message)
}

pub(super) fn not_acceptable(offered: &str) -> Fault {
    Fault::new(
        StatusCode::NOT_ACCEPTABLE,
        Tag::InvalidValue,
        format!("this resource comes only as {offered}"),
    )
}

/// The weight that `Accept` gives a media type: that of the most exact range (RFC 9110, Section 12.5.1).
pub(super) fn quality(headers: &HeaderMap, family: &str, is_named: impl Fn(&str) -> bool) -> f32 {
    let ranges = headers
        .get_all(ACCEPT)
        .iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split(','));
    let rated = ranges.filter_map(|range| {
        let mut parts = range.split(';').map(str::trim);
        let name = parts.next()?;
        let exactness =
            [name == "*/*", name == family, is_named(name)].into_iter().position(|matches| matches)?;
        Some((exactness, parts.find_map(|part| part.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0)))
    });
    let unnamed = if headers.contains_key(ACCEPT) { 0.0 } else { 1.0 };
    rated.max_by_key(|(exactness, _)| *exactness).map_or(unnamed, |(_, weight)| weight)
}
