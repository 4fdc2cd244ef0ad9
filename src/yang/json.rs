//! YANG data in JSON (RFC 7951), read into the same elements as its XML form.

use std::fmt;
use std::sync::Arc;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::error::shorten;
use super::xml::{self, Element, MAX_DEPTH, MAX_NODES, Scope};
use super::{Error, Schema, Tag};

/// Each item of an array gets a copy of its member's name.
const MAX_NAME_BYTES: usize = 128;

/// The members of the document's object. One without a module name is in no namespace.
pub(crate) fn parse(schema: &Schema, document: &str) -> Result<Vec<Element>, Error> {
    let top: &RawValue = serde_json::from_str(document).map_err(|error| {
        let line = error.line() as u32;
        Error::new(Tag::MalformedMessage, format!("the JSON is not well-formed: {error}")).on_line(line)
    })?;
    let mut root = Element::default();
    Reader { schema, document, position: 0, line: 1, nodes: 0 }.fill(&mut root, top, 0)?;
    Ok(root.children)
}

struct Reader<'a> {
    schema: &'a Schema,
    document: &'a str,
    position: usize,
    line: u32,
    nodes: usize,
}

impl Reader<'_> {
    fn fill(&mut self, element: &mut Element, value: &RawValue, depth: usize) -> Result<(), Error> {
        let text = value.get();
        self.nodes += 1;
        if depth > MAX_DEPTH || self.nodes > MAX_NODES {
            let message = format!("the JSON is more than {MAX_DEPTH} deep, or has over {MAX_NODES} values");
            return Err(Error::new(Tag::TooBig, message).on_line(element.line));
        }
        match text.as_bytes()[0] {
            b'{' => {
                element.is_object = true;
                for (name, value) in self.decode::<Members>(text)?.0 {
                    self.member(element, &name, value, depth)?;
                }
                element.children.shrink_to_fit();
            }
            b'"' => element.text = self.decode::<String>(text)?.into(),
            b'[' | b'n' => return Err(self.fault(format!("\"{}\" has no value", element.name))),
            _ => element.text = text.into(),
        }
        match element.text.chars().find(|&c| !xml::is_allowed(c)) {
            Some(c) => Err(self.fault(format!("the character U+{:04X} is not allowed", u32::from(c)))),
            None => Ok(()),
        }
    }

    fn member(
        &mut self,
        parent: &mut Element,
        name: &str,
        value: &RawValue,
        depth: usize,
    ) -> Result<(), Error> {
        self.advance(value);
        let (name, namespace, scope) = match name.split_once(':') {
            None => (name, parent.namespace.clone(), parent.scope.clone()),
            Some((module, name)) => {
                let namespace = self.namespace(module)?;
                (name, namespace.clone(), Scope::with_default(namespace))
            }
        };
        if name.len() > MAX_NAME_BYTES || !xml::is_name(name) {
            return Err(self.fault(format!("\"{}\" is not the name of a node", shorten(name))));
        }
        let is_array = value.get().starts_with('[');
        for item in if is_array { self.decode(value.get())? } else { vec![value] } {
            self.advance(item);
            let namespace = namespace.clone();
            let scope = scope.clone();
            let mut child =
                Element { name: name.into(), namespace, scope, line: self.line, ..Element::default() };
            // `[null]` is the value of an `empty` leaf.
            if !(is_array && item.get() == "null") {
                self.fill(&mut child, item, depth + 1)?;
            }
            parent.children.push(child);
        }
        Ok(())
    }

    fn namespace(&self, module: &str) -> Result<Arc<str>, Error> {
        let message = || format!("the module \"{}\" is not loaded", shorten(module));
        let module = self.schema.module(module);
        let module = module.ok_or_else(|| Error::new(Tag::UnknownNamespace, message()).on_line(self.line))?;
        Ok(module.namespace.clone())
    }

    /// Counts the lines up to `value`, which is a slice of the document.
    fn advance(&mut self, value: &RawValue) {
        let position = value.get().as_ptr().addr() - self.document.as_ptr().addr();
        self.line += xml::count_lines(&self.document.as_bytes()[self.position..position]);
        self.position = position;
    }

    fn decode<'v, T: Deserialize<'v>>(&self, text: &'v str) -> Result<T, Error> {
        serde_json::from_str(text).map_err(|error| self.fault(format!("the JSON is not valid: {error}")))
    }

    fn fault(&self, message: String) -> Error {
        Error::new(Tag::InvalidValue, message).on_line(self.line)
    }
}

/// An object's members in their order, repeated names included.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Deserialize<'a> for Members<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Members<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
