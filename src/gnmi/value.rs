//! The value in a Set, as the elements that an edit is read from (Sections 2.2.3 and 2.3.1).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::value::RawValue;

use super::path::named;
use super::proto::typed_value::Value;
use super::proto::{Decimal64, TypedValue, scalar};
use super::status::Status;
use crate::yang::xml::Element;
use crate::yang::{Kind, ScalarType, Schema, SchemaNode, json};

/// YANG's limit on `fraction-digits`.
const MAX_PRECISION: u32 = 18;

/// The value of `node` as a JSON document that holds it as its one member. That of the root is the document.
pub(super) fn document(node: &SchemaNode, value: Option<TypedValue>) -> Result<String, Status> {
    let refuse = |cause: &str| Err(Status::invalid(cause));
    let text = match value.and_then(|value| value.value) {
        None => return refuse("there is no `val`, or it is of a kind that is not supported"),
        Some(Value::AsciiVal(_) | Value::ProtoBytes(_)) => {
            return Err(Status::unimplemented(
                "this encoding is unsupported; use JSON, JSON_IETF or a scalar",
            ));
        }
        Some(Value::JsonVal(bytes) | Value::JsonIetfVal(bytes)) => checked_json(node, bytes)?,
        Some(Value::LeaflistVal(array)) if node.kind == Kind::LeafList => {
            let items = array.element.into_iter().map(|item| scalar_json(node, item.value));
            format!("[{}]", items.collect::<Result<Vec<_>, _>>()?.join(","))
        }
        Some(Value::LeaflistVal(_)) => return refuse("`leaflist_val` is only for a leaf-list"),
        Some(_) if !node.is_terminal() => return refuse("this is not a leaf, so its value must be JSON"),
        Some(Value::StringVal(value)) => scalar_json(node, Some(scalar::Value::StringVal(value)))?,
        Some(Value::IntVal(value)) => scalar_json(node, Some(scalar::Value::IntVal(value)))?,
        Some(Value::UintVal(value)) => scalar_json(node, Some(scalar::Value::UintVal(value)))?,
        Some(Value::BoolVal(value)) => scalar_json(node, Some(scalar::Value::BoolVal(value)))?,
        Some(Value::BytesVal(value)) => scalar_json(node, Some(scalar::Value::BytesVal(value)))?,
        Some(Value::FloatVal(value)) => scalar_json(node, Some(scalar::Value::FloatVal(value)))?,
        Some(Value::DoubleVal(value)) => scalar_json(node, Some(scalar::Value::DoubleVal(value)))?,
        Some(Value::DecimalVal(value)) => scalar_json(node, Some(scalar::Value::DecimalVal(value)))?,
    };
    match node.kind {
        Kind::Root if text.trim_start().starts_with('{') => Ok(text),
        Kind::Root => refuse("the value of the root must be a JSON object"),
        _ => Ok(format!("{{\"{}:{}\":{text}}}", node.module.name, node.name)),
    }
}

/// The instances of `node` in its [`document`]. For the root, they are its children.
pub(super) fn elements(schema: &Schema, node: &SchemaNode, document: &str) -> Result<Vec<Element>, Status> {
    let mut elements = json::parse(schema, document)?;
    if node.kind == Kind::Root {
        find_modules(node, "", &mut elements);
        return Ok(elements);
    }
    // An empty string would pass for an empty container, and a replacement by that deletes all that is in it.
    if !node.is_terminal() && !elements.iter().all(|element| element.is_object) {
        return Err(Status::invalid("this holds other nodes, so its value must be a JSON object"));
    }
    // Some clients wrap the value in the node's own name, as RESTCONF does.
    if let [only] = &mut elements[..]
        && node.kind != Kind::Any
        && node.child(&node.name).is_none()
        && !only.children.is_empty()
        && only.children.iter().all(|child| *child.name == *node.name)
    {
        elements = std::mem::take(&mut only.children);
    }
    for element in &mut elements {
        find_modules(node, &element.namespace, &mut element.children);
    }
    Ok(elements)
}

/// Gives a child that has only `inherited` its namespace the one that the schema has for its name, if there is but one.
fn find_modules(parent: &SchemaNode, inherited: &str, children: &mut [Element]) {
    for child in children {
        let given = child.namespace.clone();
        let node = if *given == *inherited {
            let mut namesakes = named(parent, None, &child.name);
            namesakes.next().filter(|_| namesakes.next().is_none())
        } else {
            parent.find(&given, &child.name)
        };
        if let Some(node) = node {
            child.namespace = node.module.namespace.clone();
            find_modules(node, &given, &mut child.children);
        }
    }
}

fn checked_json(node: &SchemaNode, bytes: Vec<u8>) -> Result<String, Status> {
    let text = String::from_utf8(bytes).map_err(|_| Status::invalid("the JSON is not UTF-8"))?;
    let may_be_bare = node.kind == Kind::Leaf && text.trim_start().starts_with(|c| !"{[\"".contains(c));
    match serde_json::from_str::<&RawValue>(&text) {
        Ok(_) => Ok(text),
        // The specification's own examples leave the quotes off a string, and so does pygnmi.
        Err(_) if may_be_bare => Ok(quoted(text)),
        Err(cause) => Err(Status::invalid(format!("the JSON is not well-formed: {cause}"))),
    }
}

/// The leaf's type then judges the text, as it does any other.
fn scalar_json(node: &SchemaNode, value: Option<scalar::Value>) -> Result<String, Status> {
    use scalar::Value::*;

    Ok(quoted(match value {
        None => return Err(Status::invalid("each element of `leaflist_val` must be a scalar")),
        Some(StringVal(text)) => text,
        Some(IntVal(number)) => number.to_string(),
        Some(UintVal(number)) => number.to_string(),
        Some(BoolVal(true)) if node.takes(ScalarType::Empty) && !node.takes(ScalarType::Boolean) => {
            String::new()
        }
        Some(BoolVal(truth)) => truth.to_string(),
        Some(BytesVal(bytes)) if node.takes(ScalarType::Binary) => STANDARD.encode(bytes),
        Some(BytesVal(_)) => {
            return Err(Status::invalid("`bytes_val` is only for a leaf of the type binary"));
        }
        Some(FloatVal(number)) => number.to_string(),
        Some(DoubleVal(number)) => number.to_string(),
        Some(DecimalVal(Decimal64 { digits, precision: 0 })) => digits.to_string(),
        Some(DecimalVal(Decimal64 { digits, precision: precision @ ..=MAX_PRECISION })) => {
            let (sign, size) = (if digits < 0 { "-" } else { "" }, digits.unsigned_abs());
            let (unit, width) = (10u64.pow(precision), precision as usize);
            format!("{sign}{}.{:0width$}", size / unit, size % unit)
        }
        Some(DecimalVal(_)) => {
            return Err(Status::invalid(format!("`precision` is at most {MAX_PRECISION}")));
        }
    }))
}

fn quoted(text: String) -> String {
    serde_json::Value::from(text).to_string()
}
