//! The compact form in which results are stored: values in a fixed order, each in as few bits as it needs.
//!
//! Nothing in it is named, so the order of a released type's fields never changes. A type that needs another
//! layout gets a new tag beside [`TAG`]. Reading never panics, and takes no more memory than its input accounts for.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::sync::Arc;

use crate::time::{Format, Monotonic, Timestamp};

/// The first byte of what [`to_bytes`] makes. The JSON of format 1 starts with a brace.
const TAG: u8 = 1;

pub(crate) trait Compact: Sized {
    fn write(&self, out: &mut Writer);

    fn read(input: &mut Reader<'_>) -> Option<Self>;
}

pub(crate) fn to_bytes(value: &impl Compact) -> Vec<u8> {
    let mut out = Writer::default();
    out.bits(TAG.into(), 8);
    value.write(&mut out);
    out.finish()
}

pub(crate) fn from_bytes<T: Compact>(bytes: &[u8]) -> Option<T> {
    T::read(&mut Reader::new(bytes.strip_prefix(&[TAG])?))
}

/// Stores a struct's fields in this order. One that is missing from the list does not compile.
macro_rules! compact_struct {
    ($type:ty { $($field:ident),+ $(,)? }) => {
        impl $crate::compact::Compact for $type {
            fn write(&self, out: &mut $crate::compact::Writer) {
                $(out.put(&self.$field);)+
            }

            fn read(input: &mut $crate::compact::Reader<'_>) -> Option<Self> {
                Some(Self { $($field: input.take()?),+ })
            }
        }
    };
}
pub(crate) use compact_struct;

/// Stores each variant of an enum as the number given.
macro_rules! compact_enum {
    ($type:ty { $($variant:ident = $number:literal),+ $(,)? }) => {
        impl $crate::compact::Compact for $type {
            fn write(&self, out: &mut $crate::compact::Writer) {
                out.small(match self { $(Self::$variant => $number),+ });
            }

            fn read(input: &mut $crate::compact::Reader<'_>) -> Option<Self> {
                match input.small()? {
                    $($number => Some(Self::$variant),)+
                    _ => None,
                }
            }
        }
    };
}
pub(crate) use compact_enum;

/// Fills each byte from its lowest bit.
#[derive(Default)]
pub(crate) struct Writer {
    bytes: Vec<u8>,
    /// Fewer than 64 bits that are not yet in `bytes`.
    pending: u128,
    pending_bits: u32,
}

impl Writer {
    pub fn put(&mut self, value: &impl Compact) -> &mut Self {
        value.write(self);
        self
    }

    /// The lowest `count` bits of `value`, up to 64.
    pub fn bits(&mut self, value: u64, count: u32) {
        self.pending |= (u128::from(value) & ((1 << count) - 1)) << self.pending_bits;
        self.pending_bits += count;
        if self.pending_bits >= 64 {
            self.bytes.extend((self.pending as u64).to_le_bytes());
            self.pending >>= 64;
            self.pending_bits -= 64;
        }
    }

    /// A number that is usually below ten, in Elias's gamma code: 0 takes one bit, 1 and 2 take three.
    pub fn small(&mut self, value: u64) {
        let value = value.saturating_add(1);
        let length = value.ilog2();
        self.bits(1 << length, length + 1);
        self.bits(value, length);
    }

    /// How far `value` is from `base`, which is short where the two are related.
    pub fn relative(&mut self, value: i64, base: i64) -> &mut Self {
        self.put(&value.wrapping_sub(base))
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.extend(&self.pending.to_le_bytes()[..self.pending_bits.div_ceil(8) as usize]);
        self.bytes
    }
}

pub(crate) struct Reader<'a> {
    bytes: &'a [u8],
    /// In bits.
    position: usize,
}

impl<'a> Reader<'a> {
    const WINDOW: u32 = 57;

    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, position: 0 }
    }

    pub fn take<T: Compact>(&mut self) -> Option<T> {
        T::read(self)
    }

    /// Up to 64.
    pub fn bits(&mut self, count: u32) -> Option<u64> {
        if count > Self::WINDOW {
            return Some(self.bits(32)? | self.bits(count - 32)? << 32);
        }
        let value = self.peek() & ((1 << count) - 1);
        self.skip(count).map(|()| value)
    }

    #[inline(always)]
    pub fn small(&mut self) -> Option<u64> {
        let window = self.peek();
        let length = window.trailing_zeros();
        // Sketches are made of these, and most of a report's time goes to reading them.
        if 2 * length < Self::WINDOW {
            let value = 1 << length | (window >> (length + 1)) & ((1 << length) - 1);
            return self.skip(2 * length + 1).map(|()| value - 1);
        }
        self.long_small()
    }

    pub fn relative(&mut self, base: i64) -> Option<i64> {
        Some(base.wrapping_add(self.take()?))
    }

    /// A length, and so many items. Each must take at least one bit.
    pub fn list<T, C: FromIterator<T>>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<C> {
        (0..self.small()?).map(|_| item(self)).collect()
    }

    pub fn remaining_bits(&self) -> usize {
        (self.bytes.len() * 8).saturating_sub(self.position)
    }

    fn long_small(&mut self) -> Option<u64> {
        let length = (0..64).find(|_| self.bits(1) != Some(0))?;
        Some((1 << length | self.bits(length)?) - 1)
    }

    #[inline(always)]
    fn skip(&mut self, bits: u32) -> Option<()> {
        self.position += bits as usize;
        (self.position <= self.bytes.len() * 8).then_some(())
    }

    /// The next [`Self::WINDOW`] bits or more, with zeros beyond the end.
    #[inline(always)]
    fn peek(&self) -> u64 {
        let rest = self.bytes.get(self.position / 8..).unwrap_or_default();
        let window = match rest.first_chunk() {
            Some(&bytes) => u64::from_le_bytes(bytes),
            None => rest.iter().rev().fold(0, |window, &byte| window << 8 | u64::from(byte)),
        };
        window >> (self.position % 8)
    }
}

impl Compact for bool {
    fn write(&self, out: &mut Writer) {
        out.bits((*self).into(), 1);
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        Some(input.bits(1)? == 1)
    }
}

/// Zero takes one bit. Any other number takes six more than it has.
impl Compact for u64 {
    fn write(&self, out: &mut Writer) {
        out.put(&(*self != 0));
        if let Some(length) = self.checked_ilog2() {
            out.bits(length.into(), 6);
            out.bits(*self, length);
        }
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        if !input.take::<bool>()? {
            return Some(0);
        }
        let length = input.bits(6)? as u32;
        Some(1 << length | input.bits(length)?)
    }
}

impl Compact for i64 {
    fn write(&self, out: &mut Writer) {
        out.put(&((self << 1) ^ (self >> 63)).cast_unsigned());
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        let zigzag: u64 = input.take()?;
        Some((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed())
    }
}

/// Stores a type as another, which it converts to and from.
macro_rules! compact_as {
    ($($type:ty as $stored:ty: $to:expr, $from:expr;)+) => {$(
        impl Compact for $type {
            fn write(&self, out: &mut Writer) {
                let to: fn(&Self) -> $stored = $to;
                out.put(&to(self));
            }

            fn read(input: &mut Reader<'_>) -> Option<Self> {
                let from: fn($stored) -> Option<Self> = $from;
                from(input.take()?)
            }
        }
    )+};
}

compact_as! {
    u16 as u64: |&it| it.into(), |it| it.try_into().ok();
    u32 as u64: |&it| it.into(), |it| it.try_into().ok();
    usize as u64: |&it| it as u64, |it| it.try_into().ok();
    // A round number ends in zeros, which then take no room.
    f64 as u64: |it| it.to_bits().reverse_bits(), |it| Some(f64::from_bits(it.reverse_bits()));
    Timestamp as i64: |it| it.0, |it| Some(Timestamp(it));
    Monotonic as i64: |it| it.0, |it| Some(Monotonic(it));
    String as Vec<u8>: |it| it.as_bytes().to_vec(), |it| String::from_utf8(it).ok();
    Box<str> as String: |it| it.to_string(), |it| Some(it.into());
}

compact_enum!(Format { Ntp = 0, Ptp = 1 });

impl Compact for u8 {
    fn write(&self, out: &mut Writer) {
        out.bits((*self).into(), 8);
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        Some(input.bits(8)? as u8)
    }
}

impl Compact for SocketAddr {
    fn write(&self, out: &mut Writer) {
        out.bits(self.port().into(), 16);
        out.put(&self.is_ipv6());
        match self {
            Self::V4(address) => out.put(&address.ip().octets()),
            Self::V6(address) => out.put(&address.ip().segments()).put(&address.scope_id()),
        };
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        let port = input.bits(16)? as u16;
        if !input.take::<bool>()? {
            return Some((IpAddr::from(input.take::<[u8; 4]>()?), port).into());
        }
        Some(SocketAddrV6::new(Ipv6Addr::from(input.take::<[u16; 8]>()?), port, 0, input.take()?).into())
    }
}

impl<T: Compact> Compact for Option<T> {
    fn write(&self, out: &mut Writer) {
        out.put(&self.is_some());
        if let Some(value) = self {
            out.put(value);
        }
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        if input.take()? { input.take().map(Some) } else { Some(None) }
    }
}

impl<T: Compact> Compact for Arc<T> {
    fn write(&self, out: &mut Writer) {
        T::write(self, out);
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        input.take().map(Arc::new)
    }
}

impl<A: Compact, B: Compact> Compact for (A, B) {
    fn write(&self, out: &mut Writer) {
        out.put(&self.0).put(&self.1);
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        Some((input.take()?, input.take()?))
    }
}

impl<T: Compact, const N: usize> Compact for [T; N] {
    fn write(&self, out: &mut Writer) {
        self.iter().for_each(|item| item.write(out));
    }

    fn read(input: &mut Reader<'_>) -> Option<Self> {
        (0..N).map(|_| input.take()).collect::<Option<Vec<T>>>()?.try_into().ok()
    }
}

macro_rules! compact_collection {
    ($($collection:ident $(where T: $bound:ident)?),+) => {$(
        impl<T: Compact $(+ $bound)?> Compact for $collection<T> {
            fn write(&self, out: &mut Writer) {
                out.small(self.len() as u64);
                self.iter().for_each(|item| item.write(out));
            }

            fn read(input: &mut Reader<'_>) -> Option<Self> {
                input.list(Reader::take)
            }
        }
    )+};
}

compact_collection!(Vec, BTreeSet where T: Ord);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_literal_in_both_directions() {
        let value = (vec![0u64, 5], (Some(-1i64), "é".to_owned()));
        let bytes = [1, 0x56, 0x68, 0xc0, 0xc3, 0xa9];
        assert_eq!(to_bytes(&value), bytes);
        assert_eq!(from_bytes(&bytes).as_ref(), Some(&value));
    }

    #[test]
    fn extremes_come_back_and_a_part_of_them_is_nothing() {
        type Extremes = (([u64; 3], [i64; 3]), ([SocketAddr; 2], [f64; 2]));
        let addresses = ["192.0.2.1:862", "[fe80::1%7]:65535"].map(|it| it.parse().unwrap());
        let value: Extremes = (([0, 1, u64::MAX], [i64::MIN, -1, i64::MAX]), (addresses, [0.1, -2e9]));
        let bytes = to_bytes(&value);
        assert_eq!(from_bytes(&bytes), Some(value));
        assert!((0..bytes.len()).all(|length| from_bytes::<Extremes>(&bytes[..length]).is_none()));
    }

    #[test]
    fn a_small_number_of_any_size_comes_back_from_any_position() {
        for (offset, size) in (0..8).flat_map(|offset| (0..64).map(move |size| (offset, size))) {
            let values = [(1 << size) - 1, (u64::MAX >> (63 - size)) - 1];
            let mut out = Writer::default();
            out.bits(0, offset);
            values.iter().for_each(|&value| out.small(value));
            let bytes = out.finish();
            let mut input = Reader::new(&bytes);
            assert_eq!(
                [input.bits(offset), input.small(), input.small()],
                [0, values[0], values[1]].map(Some)
            );
        }
    }

    #[test]
    fn a_length_that_the_input_cannot_fill_is_refused() {
        let mut out = Writer::default();
        out.small(u64::MAX - 1);
        assert_eq!(Reader::new(&out.finish()).take::<Vec<u64>>(), None);
    }
}
