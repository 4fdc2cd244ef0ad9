//! The fields of a certificate (RFC 5280, Section 4.1). It must be of version 3, unless it is an authority's.

use der::asn1::{AnyRef, GeneralizedTime, UtcTime};
use der::{Decode, Reader, SliceReader, Tagged};

const VALIDITY: usize = 4;
pub(super) const SUBJECT: usize = 5;

/// Those of `TBSCertificate`.
pub(super) fn fields(certificate: &[u8]) -> Option<Vec<AnyRef<'_>>> {
    parts(*parts(AnyRef::from_der(certificate).ok()?)?.first()?)
}

/// What is inside a constructed value.
pub(super) fn parts(value: AnyRef<'_>) -> Option<Vec<AnyRef<'_>>> {
    let mut reader = SliceReader::new(value.value()).ok()?;
    std::iter::from_fn(|| (!reader.is_finished()).then(|| AnyRef::decode(&mut reader).ok())).collect()
}

/// When it ends, in seconds since 1970.
pub(crate) fn not_after(certificate: &[u8]) -> Option<u64> {
    let fields = fields(certificate)?;
    let lacks_version = !fields.first()?.tag().is_context_specific();
    let time = *parts(*fields.get(VALIDITY - usize::from(lacks_version))?)?.get(1)?;
    let short = time.decode_as::<UtcTime>().map(|time| time.to_unix_duration());
    let since_1970 =
        short.or_else(|_| time.decode_as::<GeneralizedTime>().map(|time| time.to_unix_duration()));
    Some(since_1970.ok()?.as_secs())
}
