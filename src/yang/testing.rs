//! Schemas and trees for unit tests.

use super::file::parse_configuration;
use super::sources::{Source, Sources};
use super::{Faults, Node, Operation, Schema};

/// Compiles `body` as the module `t`, of the namespace `urn:t`.
pub(crate) fn schema(body: &str) -> Schema {
    let text = format!("module t {{ yang-version 1.1; namespace urn:t; prefix t; {body} }}");
    let mut sources = Sources::gather(None).unwrap();
    sources.0.push(Source::new(&text).unwrap());
    Schema::compile(&[], sources).unwrap()
}

/// Reads a configuration in XML or JSON, without validating it.
pub(crate) fn tree(schema: &Schema, text: &str) -> Node {
    let edit = parse_configuration(schema, text).unwrap();
    edit.apply(&Node::empty(&schema.root), Operation::Merge, &mut Faults::stop()).unwrap()
}

/// Reading by name, for modules that a test makes up and that so have no accessors.
impl Node {
    /// The canonical value of the leaf `name`, if it was set.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.child(name).map(Self::as_str)
    }

    /// The container at `names`, such as `"a/b"`. An empty one stands in if none was set.
    pub fn container(&self, names: &str) -> Self {
        names.split('/').fold(self.clone(), |node, name| {
            node.child(name).cloned().unwrap_or_else(|| Self::empty(node.schema_of(name).unwrap()))
        })
    }
}
