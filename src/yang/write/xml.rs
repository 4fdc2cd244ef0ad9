//! Writes data as XML (RFC 7950, Section 7), declaring every prefix that it uses.

use std::borrow::Cow;
use std::sync::Arc;

use super::{Annotations, Sink};
use crate::yang::value::Form;
use crate::yang::xml::{DEFAULT_TAG, push_attribute, push_text};
use crate::yang::{Kind, Module, Node, Path, Schema, SchemaNode, xpath};

const ORIGIN: &str = "urn:ietf:params:xml:ns:yang:ietf-origin";

/// Appends elements to a buffer, which the caller may drain between any two calls.
pub(crate) struct XmlWriter<'a> {
    pub out: String,
    /// Whether each element starts a line. No value gains white space by it.
    pub indents: bool,
    schema: &'a Schema,
    open: Vec<Arc<SchemaNode>>,
}

impl<'a> XmlWriter<'a> {
    pub fn new(schema: &'a Schema) -> Self {
        Self { out: String::new(), indents: false, schema, open: Vec::new() }
    }

    /// A node with all that is below it. For a root, that is just its children.
    pub fn to_string(schema: &Schema, node: &Node) -> String {
        let mut writer = XmlWriter::new(schema);
        writer.tree(node);
        writer.out
    }

    /// Writes `<name>path</name>`. `attributes` is XML, with a space before each.
    pub fn data_path(&mut self, name: &str, attributes: &str, path: &Path) {
        self.write_path(name, attributes, None, path);
    }

    /// The same, but the path of an operation starts at the `rpc` element (RFC 6241, Section 4.3).
    pub fn error_path(&mut self, path: &Path) {
        let is_operation = path.first().is_some_and(|step| step.schema.kind == Kind::Operation);
        self.write_path("error-path", "", self.schema.module("ietf-netconf").filter(|_| is_operation), path);
    }

    /// Starts a line at that level, if it indents.
    pub fn break_line(&mut self, level: usize) {
        if self.indents {
            self.out.push('\n');
            self.out.extend(std::iter::repeat_n("  ", level));
        }
    }

    fn write_path(&mut self, name: &str, attributes: &str, rpc: Option<&Arc<Module>>, path: &Path) {
        let mut prefixes = Prefixes::new(self.schema);
        let start = rpc.map(|module| format!("/{}:rpc", prefixes.declare(module))).unwrap_or_default();
        let text = start + &path.to_xml(&mut prefixes);
        self.out.extend(["<", name, attributes]);
        prefixes.write(&mut self.out, Annotations::default());
        self.out.push('>');
        push_text(&mut self.out, &text);
        self.out.extend(["</", name, ">"]);
    }

    fn start_tag(&mut self, node: &SchemaNode, annotations: Annotations) {
        self.break_line(self.open.len() + 1);
        self.out.extend(["<", &node.name]);
        if self.open.last().is_none_or(|parent| !Arc::ptr_eq(&parent.module, &node.module)) {
            push_attribute(&mut self.out, "", "xmlns", &node.module.namespace);
        }
        if let Some(origin) = annotations.origin {
            self.out.extend([" xmlns:or=\"", ORIGIN, "\" or:origin=\"or:", origin.name(), "\""]);
        }
        if annotations.is_default {
            self.out.extend([" xmlns:wd=\"", DEFAULT_TAG, "\" wd:default=\"true\""]);
        }
    }
}

impl Sink for XmlWriter<'_> {
    fn open(&mut self, node: &Arc<SchemaNode>, annotations: Annotations) {
        self.start_tag(node, annotations);
        self.out.push('>');
        self.open.push(node.clone());
    }

    fn close(&mut self) {
        if let Some(node) = self.open.pop() {
            self.break_line(self.open.len() + 1);
            self.out.extend(["</", &node.name, ">"]);
        }
    }

    fn leaf(&mut self, node: &Node, annotations: Annotations) {
        self.start_tag(&node.schema, annotations);
        let mut prefixes = Prefixes::new(self.schema);
        let text = prefixes.text(node);
        prefixes.write(&mut self.out, annotations);
        self.out.push('>');
        match node.value().map(|value| value.form) {
            Some(Form::Xml) => self.out.push_str(&text),
            _ => push_text(&mut self.out, &text),
        }
        self.out.extend(["</", &node.schema.name, ">"]);
    }
}

/// The prefixes that one element's value needs.
pub(in crate::yang) struct Prefixes<'a> {
    schema: &'a Schema,
    used: Vec<Arc<Module>>,
}

impl<'a> Prefixes<'a> {
    fn new(schema: &'a Schema) -> Self {
        Self { schema, used: Vec::new() }
    }

    pub fn declare(&mut self, module: &Arc<Module>) -> String {
        if !self.used.iter().any(|used| used.name == module.name) {
            self.used.push(module.clone());
        }
        module.prefix.clone()
    }

    /// The value of a leaf, with prefixes in the place of module names.
    pub fn text<'n>(&mut self, leaf: &'n Node) -> Cow<'n, str> {
        let text = leaf.as_str();
        let schema = self.schema;
        match leaf.value().map_or(Form::Text, |value| value.form) {
            Form::Text | Form::Xml => text.into(),
            Form::Identity | Form::XPath => {
                xpath::replace_prefixes(text, |name| Some(self.declare(schema.module(name)?))).into()
            }
            Form::Path => {
                Path::parse(schema, text, None).map_or(text.into(), |path| path.to_xml(self).into())
            }
        }
    }

    fn write(&self, out: &mut String, annotations: Annotations) {
        for module in &self.used {
            if annotations.origin.is_none() || *module.namespace != *ORIGIN {
                push_attribute(out, "xmlns", &module.prefix, &module.namespace);
            }
        }
    }
}
