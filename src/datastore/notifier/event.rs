//! One notification, and its encodings.

use std::sync::OnceLock;

use chrono::{DateTime, Utc};

use crate::store::{Class, Record};
use crate::yang::{JsonWriter, Node, Schema, XmlWriter};

/// All its subscribers share it, and each of its encodings.
pub(crate) struct Event {
    pub(super) record: Record,
    /// `None` for a stored event that the loaded modules do not describe.
    pub tree: Option<Node>,
    json: OnceLock<String>,
}

impl Event {
    /// One that is not in the stream, as it is for one subscriber alone.
    pub fn new(schema: &Schema, time: DateTime<Utc>, tree: Node) -> Self {
        let xml = XmlWriter::to_string(schema, &tree);
        Self::of(Record { number: 0, time, class: Class::Other, xml }, Some(tree))
    }

    pub(super) fn of(record: Record, tree: Option<Node>) -> Self {
        Self { record, tree, json: OnceLock::new() }
    }

    pub fn time(&self) -> DateTime<Utc> {
        self.record.time
    }

    pub fn xml(&self) -> &str {
        &self.record.xml
    }

    /// An object with one member. Without a tree there is none.
    pub fn json(&self, schema: &Schema) -> Option<&str> {
        let tree = self.tree.as_ref()?;
        Some(self.json.get_or_init(|| JsonWriter::to_string(schema, tree)))
    }
}
