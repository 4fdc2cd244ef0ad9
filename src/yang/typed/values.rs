//! The Rust values that getters return and setters take.

use std::fmt::{self, Display};

use compact_str::{CompactString, ToCompactString};

/// What a getter returns.
pub(crate) trait FromText<'a>: Sized {
    /// What a mandatory leaf reads as in a tree that lacks it, and so is not valid.
    const PLACEHOLDER: Self;

    fn from_text(text: &'a str) -> Option<Self>;
}

impl<'a> FromText<'a> for &'a str {
    const PLACEHOLDER: Self = "";

    fn from_text(text: &'a str) -> Option<Self> {
        Some(text)
    }
}

impl FromText<'_> for bool {
    const PLACEHOLDER: Self = false;

    fn from_text(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

/// A value of a union: one that an enumeration names, or one of another member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Union<E, T> {
    Named(E),
    Other(T),
}

impl<E, T> Union<E, T> {
    pub fn named(self) -> Option<E> {
        if let Self::Named(named) = self { Some(named) } else { None }
    }

    pub fn other(self) -> Option<T> {
        if let Self::Other(other) = self { Some(other) } else { None }
    }
}

impl<'a, E: FromText<'a>, T: FromText<'a>> FromText<'a> for Union<E, T> {
    const PLACEHOLDER: Self = Self::Other(T::PLACEHOLDER);

    fn from_text(text: &'a str) -> Option<Self> {
        E::from_text(text).map(Self::Named).or_else(|| T::from_text(text).map(Self::Other))
    }
}

impl<E: Display, T: Display> Display for Union<E, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(named) => named.fmt(f),
            Self::Other(other) => other.fmt(f),
        }
    }
}

/// What the setter of an integer takes: any integer, a reference to one, or an `Option` of either.
pub(crate) trait Integer: Sized {
    fn widen(self) -> Option<i128>;

    /// `None` if a `T` cannot hold it.
    fn text_as<T: TryFrom<i128> + Display>(self) -> Option<CompactString> {
        narrow::<T>(self.widen()?)
    }
}

fn narrow<T: TryFrom<i128> + Display>(value: i128) -> Option<CompactString> {
    T::try_from(value).ok().map(|value| value.to_compact_string())
}

impl<T: Integer> Integer for Option<T> {
    fn widen(self) -> Option<i128> {
        self?.widen()
    }
}

impl<T: Integer + Copy> Integer for &T {
    fn widen(self) -> Option<i128> {
        (*self).widen()
    }
}

macro_rules! integers {
    ($($integer:ty)+) => {$(
        impl Integer for $integer {
            fn widen(self) -> Option<i128> {
                i128::try_from(self).ok()
            }
        }

        impl FromText<'_> for $integer {
            const PLACEHOLDER: Self = 0;

            fn from_text(text: &str) -> Option<Self> {
                text.parse().ok()
            }
        }
    )+};
}

integers!(u8 u16 u32 u64 u128 usize i8 i16 i32 i64 isize);

/// The two forms of a setter's argument. They keep the implementations below from overlapping, and are inferred.
pub(crate) enum Plain {}
pub(crate) enum Optional {}

/// What the setter of a boolean or an enumeration takes: whatever converts to a `T`, or an `Option` of that.
pub(crate) trait Exact<T, Form> {
    fn text(self) -> Option<CompactString>;
}

impl<T: Display, V: Into<T>> Exact<T, Plain> for V {
    fn text(self) -> Option<CompactString> {
        Some(self.into().to_compact_string())
    }
}

impl<T: Display, V: Into<T>> Exact<T, Optional> for Option<V> {
    fn text(self) -> Option<CompactString> {
        self.map(|value| value.into().to_compact_string())
    }
}

/// What any other setter takes: whatever displays as the canonical form, or an `Option` of that.
pub(crate) trait Text<Form> {
    fn text(self) -> Option<CompactString>;
}

impl<V: Display> Text<Plain> for V {
    fn text(self) -> Option<CompactString> {
        Some(self.to_compact_string())
    }
}

impl<V: Display> Text<Optional> for Option<V> {
    fn text(self) -> Option<CompactString> {
        self.map(|value| value.to_compact_string())
    }
}

/// A YANG enumeration.
macro_rules! enumeration {
    ($name:ident { $($variant:ident = $text:literal),+ }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($variant),+
        }

        impl $name {
            /// In the order of the module.
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub const fn name(self) -> &'static str {
                [$($text),+][self as usize]
            }

            pub fn from_name(name: &str) -> Option<Self> {
                [$($text),+].iter().position(|text| *text == name).map(|index| Self::ALL[index])
            }
        }

        impl typed::FromText<'_> for $name {
            const PLACEHOLDER: Self = Self::ALL[0];

            fn from_text(text: &str) -> Option<Self> {
                Self::from_name(text)
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }
    };
}

pub(in crate::yang) use enumeration;

/// Converts one enum to another that has the same variants.
macro_rules! convert {
    ($from:ty => $to:ty: $($variant:ident),+) => {
        impl From<$from> for $to {
            fn from(value: $from) -> Self {
                match value {
                    $(<$from>::$variant => Self::$variant),+
                }
            }
        }
    };
}

pub(crate) use convert;
