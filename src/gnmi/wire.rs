//! Writes notifications as bytes. The generated messages would cost several allocations for each leaf.
//!
//! The field numbers are those of `proto/gnmi.proto`.

use super::path::Naming;
use super::proto::Encoding;
use crate::time::Timestamp;
use crate::yang::{Scalar, Step};

const VARINT: u8 = 0;
const FIXED_64: u8 = 1;
const DELIMITED: u8 = 2;

/// What gRPC puts before a message of that length.
pub(super) fn header(length: usize) -> [u8; 5] {
    let [a, b, c, d] = (length as u32).to_be_bytes();
    [0, a, b, c, d]
}

/// Appends a message of a gRPC stream.
pub(super) fn framed(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend(header(0));
    write(out);
    let header = header(out.len() - start - 5);
    out[start..start + 5].copy_from_slice(&header);
}

/// Appends a `SubscribeResponse` that has `sync_response`.
pub(super) fn sync_response(out: &mut Vec<u8>) {
    framed(out, |out| number(out, 3, 1));
}

/// Appends a notification, as a field of `GetResponse` or of `SubscribeResponse`.
///
/// `prefix` is made of [`elem`]s, and `body` of [`update`]s and [`delete`]s.
pub(super) fn notification(out: &mut Vec<u8>, time: Timestamp, naming: &Naming, prefix: &[u8], body: &[u8]) {
    nested(out, 1, |out| {
        number(out, 1, time.0 as u64);
        nested(out, 2, |out| {
            for (field, text) in [(2, &naming.origin), (4, &naming.target)] {
                if !text.is_empty() {
                    bytes(out, field, text.as_bytes());
                }
            }
            out.extend_from_slice(prefix);
        });
        out.extend_from_slice(body);
    });
}

/// `value` is the content of a `TypedValue`.
pub(super) fn update(out: &mut Vec<u8>, path: &[u8], value: impl FnOnce(&mut Vec<u8>)) {
    nested(out, 4, |out| {
        bytes(out, 1, path);
        nested(out, 3, value);
    });
}

pub(super) fn delete(out: &mut Vec<u8>, path: &[u8]) {
    bytes(out, 5, path);
}

/// Appends an element of a `Path`.
pub(super) fn elem(out: &mut Vec<u8>, step: &Step, is_qualified: bool) {
    nested(out, 3, |out| {
        nested(out, 1, |out| {
            if is_qualified {
                out.extend_from_slice(step.schema.module.name.as_bytes());
                out.push(b':');
            }
            out.extend_from_slice(step.schema.name.as_bytes());
        });
        for key in &step.keys {
            nested(out, 2, |out| {
                bytes(out, 1, key.schema.name.as_bytes());
                bytes(out, 2, key.as_str().as_bytes());
            });
        }
    });
}

/// What has no scalar form is `json_ietf_val` in PROTO too.
pub(super) fn json(out: &mut Vec<u8>, encoding: Encoding, text: &[u8]) {
    bytes(out, if encoding == Encoding::Json { 10 } else { 11 }, text);
}

/// Section 2.2.3.
pub(super) fn scalar(out: &mut Vec<u8>, value: Scalar<'_>) {
    match value {
        Scalar::Text(text) => bytes(out, 1, text.as_bytes()),
        Scalar::Signed(value) => number(out, 2, value as u64),
        Scalar::Unsigned(value) => number(out, 3, value),
        Scalar::Boolean(value) => number(out, 4, value.into()),
        Scalar::Empty => number(out, 4, 1),
        Scalar::Binary(value) => bytes(out, 5, &value),
        Scalar::Decimal(value) => {
            out.push(14 << 3 | FIXED_64);
            out.extend(value.to_le_bytes());
        }
    }
}

/// Appends an element of a `ScalarArray`.
pub(super) fn element(out: &mut Vec<u8>, value: Scalar<'_>) {
    nested(out, 1, |out| scalar(out, value));
}

/// `elements` is made of [`element`]s.
pub(super) fn leaf_list(out: &mut Vec<u8>, elements: &[u8]) {
    bytes(out, 8, elements);
}

fn number(out: &mut Vec<u8>, field: u8, value: u64) {
    out.push(field << 3 | VARINT);
    varint(out, value);
}

fn bytes(out: &mut Vec<u8>, field: u8, bytes: &[u8]) {
    out.push(field << 3 | DELIMITED);
    varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

fn nested(out: &mut Vec<u8>, field: u8, write: impl FnOnce(&mut Vec<u8>)) {
    out.extend_from_slice(&[field << 3 | DELIMITED, 0]);
    let start = out.len();
    write(out);
    set_length(out, start);
}

/// Puts the length of all from `start` on in the byte before it, which is nearly always room enough.
fn set_length(out: &mut Vec<u8>, start: usize) {
    let length = out.len() - start;
    out[start - 1] = length as u8;
    if length > 0x7f {
        out[start - 1] |= 0x80;
        varint(out, length as u64 >> 7);
        let added = out.len() - start - length;
        out[start..].rotate_right(added);
    }
}

fn varint(out: &mut Vec<u8>, mut value: u64) {
    while value > 0x7f {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::gnmi::proto::typed_value::Value;
    use crate::gnmi::proto::{GetResponse, TypedValue};

    #[test]
    fn prost_reads_what_is_written() {
        let naming = Naming { origin: "rfc7951".into(), target: "edge".into(), is_qualified: true };
        let texts = [0, 121, 122, 127, 128, 16_383, 16_384, 3_000_000].map(|length| "x".repeat(length));
        let numbers = [
            (Scalar::Signed(-1), Value::IntVal(-1)),
            (Scalar::Unsigned(u64::MAX), Value::UintVal(u64::MAX)),
            (Scalar::Unsigned(0), Value::UintVal(0)),
            (Scalar::Decimal(0.1), Value::DoubleVal(0.1)),
        ];
        let texts = texts.iter().map(|text| (Scalar::Text(text), Value::StringVal(text.clone())));
        for (value, expected) in texts.chain(numbers) {
            let (mut body, mut out) = (Vec::new(), Vec::new());
            update(&mut body, &[], |out| scalar(out, value));
            notification(&mut out, Timestamp::now(), &naming, &[], &body);
            let read = GetResponse::decode(&out[..]).unwrap().notification.remove(0);
            assert_eq!(read.update[0].val, Some(TypedValue { value: Some(expected) }));
            assert_eq!(read.prefix.map(|it| [it.origin, it.target]).unwrap(), ["rfc7951", "edge"]);
        }
    }
}
