//! Writes data as JSON (RFC 7951), with annotations as in RFC 7952.

use std::sync::Arc;

use serde_json::{Map, Value};

use super::{Annotations, Sink};
use crate::yang::value::{Form, Unquoted};
use crate::yang::xml::{self, Element};
use crate::yang::{Kind, Node, Schema, SchemaNode};

/// Writes the members of one object to a buffer, which the caller may drain between any two calls.
pub(crate) struct JsonWriter<'a> {
    pub out: String,
    schema: &'a Schema,
    innermost: Object,
    outer: Vec<Object>,
}

#[derive(Default)]
struct Object {
    node: Option<Arc<SchemaNode>>,
    has_members: bool,
    /// The list or leaf-list whose array is open, and the annotations of a leaf-list's entries.
    array: Option<(Arc<SchemaNode>, Vec<Annotations>)>,
}

impl<'a> JsonWriter<'a> {
    pub fn new(schema: &'a Schema) -> Self {
        Self { out: "{".into(), schema, innermost: Object::default(), outer: Vec::new() }
    }

    /// An object that holds the node with all that is below it. For a root, it holds its children.
    pub fn to_string(schema: &Schema, node: &Node) -> String {
        let mut writer = JsonWriter::new(schema);
        writer.tree(node);
        writer.finish()
    }

    /// Ends the object, and returns what was not drained.
    pub fn finish(mut self) -> String {
        self.end_array();
        self.out + "}"
    }

    /// Writes the value of a leaf, with no name before it.
    pub fn value(&mut self, node: &Node) {
        let text = node.as_str();
        let unquoted = node.schema.value_type.unquoted.iter().find_map(|unquoted| match unquoted {
            Unquoted::Number(range) => {
                text.parse().is_ok_and(|n| range.contains(&n) && n.to_string() == text).then_some(text)
            }
            Unquoted::Boolean => matches!(text, "true" | "false").then_some(text),
            Unquoted::Empty => text.is_empty().then_some("[null]"),
        });
        let is_any = node.value().is_some_and(|value| value.form == Form::Xml);
        match (unquoted, is_any.then(|| Element::parse_all(text))) {
            (Some(unquoted), _) => self.out += unquoted,
            (_, Some(Ok(elements))) => {
                self.out += &self.untyped(&elements, &node.schema.module.namespace).to_string()
            }
            // As in XML, since state may quote what a peer has sent.
            _ => self.out += &Value::from(text.replace(|c| !xml::is_allowed(c), "\u{fffd}")).to_string(),
        }
    }

    /// Writes all that comes before the value of an instance.
    fn start(&mut self, node: &Arc<SchemaNode>) {
        if self.innermost.array.as_ref().is_some_and(|(list, _)| list == node) {
            return self.out.push(',');
        }
        self.end_array();
        self.name("", node);
        if node.is_multiple() {
            self.out.push('[');
            self.innermost.array = Some((node.clone(), Vec::new()));
        }
    }

    fn name(&mut self, mark: &str, node: &SchemaNode) {
        let comma = if std::mem::replace(&mut self.innermost.has_members, true) { "," } else { "" };
        self.out.extend([comma, "\"", mark]);
        let parent = self.innermost.node.as_ref().filter(|parent| parent.kind != Kind::Any);
        if parent.is_none_or(|parent| !Arc::ptr_eq(&parent.module, &node.module)) {
            self.out.extend([&node.module.name, ":"]);
        }
        self.out.extend([&node.name, "\":"]);
    }

    fn end_array(&mut self) {
        let Some((list, annotations)) = self.innermost.array.take() else { return };
        self.out.push(']');
        if annotations.iter().any(|&annotations| annotations != Annotations::default()) {
            self.name("@", &list);
            self.out += &annotations.into_iter().map(to_object).collect::<Value>().to_string();
        }
    }

    /// The content of `anydata`, of which no types are known: every value is a string.
    fn untyped(&self, elements: &[Element], namespace: &str) -> Value {
        let mut members = Map::new();
        for element in elements {
            let module = self
                .schema
                .module_by_namespace(&element.namespace)
                .filter(|_| *element.namespace != *namespace);
            let name =
                module.map_or(element.name.to_string(), |module| format!("{}:{}", module.name, element.name));
            let value = match &element.children[..] {
                [] => element.text.as_str().into(),
                children => self.untyped(children, &element.namespace),
            };
            match members.get_mut(&name) {
                Some(Value::Array(values)) => values.push(value),
                Some(first) => *first = Value::Array(vec![first.take(), value]),
                None => drop(members.insert(name, value)),
            }
        }
        members.into()
    }
}

impl Sink for JsonWriter<'_> {
    fn open(&mut self, node: &Arc<SchemaNode>, annotations: Annotations) {
        self.start(node);
        self.out.push('{');
        let has_members = annotations != Annotations::default();
        if has_members {
            self.out += &format!("\"@\":{}", to_object(annotations));
        }
        let object = Object { node: Some(node.clone()), has_members, array: None };
        self.outer.push(std::mem::replace(&mut self.innermost, object));
    }

    fn close(&mut self) {
        if let Some(parent) = self.outer.pop() {
            self.end_array();
            self.out.push('}');
            self.innermost = parent;
        }
    }

    fn leaf(&mut self, node: &Node, annotations: Annotations) {
        self.start(&node.schema);
        self.value(node);
        if let Some((_, all_notes)) = &mut self.innermost.array {
            all_notes.push(annotations);
        } else if annotations != Annotations::default() {
            self.name("@", &node.schema);
            self.out += &to_object(annotations).to_string();
        }
    }
}

fn to_object(annotations: Annotations) -> Value {
    let origin = annotations
        .origin
        .map(|origin| ("ietf-origin:origin", Value::from(format!("ietf-origin:{}", origin.name()))));
    let default = annotations.is_default.then_some(("ietf-netconf-with-defaults:default", true.into()));
    if annotations == Annotations::default() {
        Value::Null
    } else {
        origin.into_iter().chain(default).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::yang::{Builder, XmlWriter, testing};

    #[test]
    fn a_control_character_in_state_is_replaced_in_both_encodings() {
        let schema = testing::schema("leaf reason { config false; type string; }");
        let mut state = Builder::new(&schema.root);
        state.leaf("reason", "a\u{1b}b");
        let state = state.finish();
        for written in [JsonWriter::to_string(&schema, &state), XmlWriter::to_string(&schema, &state)] {
            assert!(written.contains("a\u{fffd}b"), "{written}");
        }
    }
}
