//! Values as numbers, truth values and bytes, for encodings that have types.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{Node, SchemaNode};

#[derive(Debug, PartialEq)]
pub(crate) enum Scalar<'a> {
    Text(&'a str),
    Unsigned(u64),
    Signed(i64),
    /// The nearest to a `decimal64`.
    Decimal(f64),
    Boolean(bool),
    Binary(Vec<u8>),
    Empty,
}

/// A built-in type whose values are not text.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum ScalarType {
    Unsigned,
    Signed,
    Decimal,
    Boolean,
    Binary,
    Empty,
}

impl Node {
    /// The value of this leaf. As in JSON, that of a union is text only if no other member has it.
    pub fn scalar(&self) -> Scalar<'_> {
        let text = self.as_str();
        let value_type = &self.schema.value_type;
        let is_union = value_type.forms.len() > 1;
        // In a union, "007" and "+7" are strings: a number would not have been kept in that form.
        let is_canonical = |number: &dyn ToString| !is_union || number.to_string() == text;
        let is_decimal = || text.contains('.') && text.bytes().all(|byte| b"-.0123456789".contains(&byte));
        let read = |scalar_type: &ScalarType| match scalar_type {
            ScalarType::Unsigned => text.parse().ok().filter(|it| is_canonical(it)).map(Scalar::Unsigned),
            ScalarType::Signed => text.parse().ok().filter(|it| is_canonical(it)).map(Scalar::Signed),
            ScalarType::Decimal => {
                text.parse().ok().filter(|_| !is_union || is_decimal()).map(Scalar::Decimal)
            }
            ScalarType::Boolean => text.parse().ok().map(Scalar::Boolean),
            ScalarType::Binary if is_union => None,
            ScalarType::Binary => STANDARD.decode(text).ok().map(Scalar::Binary),
            ScalarType::Empty => text.is_empty().then_some(Scalar::Empty),
        };
        value_type.scalars.iter().find_map(read).unwrap_or(Scalar::Text(text))
    }
}

impl SchemaNode {
    /// Whether its type is that one, or a union with it.
    pub fn takes(&self, scalar_type: ScalarType) -> bool {
        self.value_type.scalars.contains(&scalar_type)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::yang::testing::schema;

    #[test]
    fn a_value_has_the_type_of_its_leaf() {
        let either = "union { type uint8; type decimal64 { fraction-digits 1; range 0..9; } type string; }";
        let cases = [
            ("uint64;", "18446744073709551615", Scalar::Unsigned(u64::MAX)),
            ("int64;", "5", Scalar::Signed(5)),
            ("decimal64 { fraction-digits 5; }", "99.999", Scalar::Decimal(99.999)),
            ("boolean;", "false", Scalar::Boolean(false)),
            ("binary;", "AP8=", Scalar::Binary(vec![0, 255])),
            ("empty;", "", Scalar::Empty),
            ("string;", "7", Scalar::Text("7")),
            (either, "7", Scalar::Unsigned(7)),
            (either, "0.5", Scalar::Decimal(0.5)),
            (either, "inf", Scalar::Text("inf")),
        ];
        for (yang, text, expected) in cases {
            let schema = schema(&format!("leaf it {{ type {yang} }}"));
            let leaf = schema.root.child("it").unwrap();
            assert_eq!(Node::leaf(leaf, schema.value(leaf, text, None).unwrap()).scalar(), expected);
        }
    }
}
