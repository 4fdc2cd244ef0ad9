//! Schemas and trees for unit tests.

use super::file::parse_configuration;
use super::sources::{Source, Sources};
use super::{Faults, Node, Operation, Schema};

/// Compiles `body` as the module `t`, of the namespace `urn:t`.
pub(crate) fn schema(body: &str) -> Schema {
    let text = format!("module t {{ yang-version 1.1; namespace urn:t; prefix t; {body} }}");
    let mut sources = Sources::gather(None).unwrap();
    sources.0.push(Source::new(text.into()).unwrap());
    Schema::compile(&[], &sources).unwrap()
}

/// Reads a configuration in XML or JSON, without validating it.
pub(crate) fn tree(schema: &Schema, text: &str) -> Node {
    let edit = parse_configuration(schema, text).unwrap();
    edit.apply(&Node::empty(&schema.root), Operation::Merge, &mut Faults::stop()).unwrap()
}
