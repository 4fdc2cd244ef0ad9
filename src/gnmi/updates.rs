//! Turns data into notifications (Sections 2.1 and 3.5.2).
//!
//! A subscription gets a value for each leaf, and a notification for each entry of an outermost list, which is its
//! prefix. Get has one notification, and in JSON one value for each node that it selects.

use std::sync::Arc;

use super::path::{Naming, gives_way};
use super::proto::Encoding;
use super::wire;
use crate::time::Timestamp;
use crate::yang::{Annotations, JsonWriter, Kind, Node, Path, Schema, SchemaNode, Sink, Step};

/// A notification of a subscription ends with the value that takes it past this.
const MAX_NOTIFICATION_BYTES: usize = 64 << 10;

/// What a client has asked for, and how it is to be written.
pub(super) struct Selection {
    pub paths: Vec<Path>,
    pub naming: Naming,
    pub encoding: Encoding,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Rpc {
    Get,
    Subscribe,
}

/// Takes what a filter has selected, with the ancestors and their keys.
pub(super) struct Updates<'a> {
    /// Whole messages of Subscribe, or fields of a `GetResponse`. The caller may drain it at any time.
    pub out: Vec<u8>,
    /// Of the notifications. Without it, each has the time at which it is written.
    pub time: Option<Timestamp>,
    schema: &'a Schema,
    selection: &'a Selection,
    rpc: Rpc,
    /// The updates and deletes of the present notification.
    body: Vec<u8>,
    /// To the innermost open node: as steps, as the elements of a gNMI path, and where each of those starts.
    path: Path,
    elems: Vec<u8>,
    starts: Vec<usize>,
    /// How many of the steps, and of the elements' bytes, are the notification's prefix.
    prefix: (usize, usize),
    /// An entry that has been opened, and whose keys are still to come.
    entry: Option<Step>,
    /// Whether nothing has come since the innermost node was opened.
    is_bare: bool,
    /// A node that is one JSON value, and how many nodes are open inside it.
    object: Option<(JsonWriter<'a>, usize)>,
    /// The entries so far of a list that is one value.
    array: Option<(Arc<SchemaNode>, Vec<u8>)>,
    leaf_writer: JsonWriter<'a>,
}

impl<'a> Updates<'a> {
    pub fn new(schema: &'a Schema, selection: &'a Selection, rpc: Rpc) -> Self {
        let mut updates = Self {
            out: Vec::new(),
            time: None,
            schema,
            selection,
            rpc,
            body: Vec::new(),
            path: Path::default(),
            elems: Vec::new(),
            starts: Vec::new(),
            prefix: (0, 0),
            entry: None,
            is_bare: false,
            object: None,
            array: None,
            leaf_writer: JsonWriter::new(schema),
        };
        updates.begin_object();
        updates
    }

    /// How much has been written and not drained.
    pub fn bytes(&self) -> usize {
        let object = self.object.as_ref().map_or(0, |(writer, _)| writer.out.len());
        self.out.len() + self.body.len() + object + self.array.as_ref().map_or(0, |(_, array)| array.len())
    }

    /// Ends the notification. Call it with no node open.
    pub fn finish(&mut self) {
        self.end_object();
        self.end_array();
        self.end_notification();
    }

    /// Goes to an inner node, and writes nothing of it.
    pub fn enter(&mut self, step: Step) {
        self.end_array();
        let is_prefix = self.rpc == Rpc::Subscribe && step.schema.kind == Kind::List && self.prefix.0 == 0;
        self.push(step);
        if is_prefix {
            self.end_notification();
            self.prefix = (self.path.len(), self.elems.len());
        }
    }

    pub fn leave(&mut self) {
        self.end_array();
        if self.prefix.0 == self.path.len() {
            self.end_notification();
            self.prefix = (0, 0);
        }
        self.pop();
    }

    /// Deletes a child of the open node, unless it is only on the way to what is selected. Says whether it did.
    pub fn delete(&mut self, step: Step) -> bool {
        self.end_array();
        let is_one_value = is_array(&step.schema);
        self.push(step);
        let is_deleted = is_one_value || self.is_selected();
        if is_deleted {
            wire::delete(&mut self.body, &self.elems[self.prefix.1..]);
            self.limit_notification();
        }
        self.pop();
        is_deleted
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    fn is_selected(&self) -> bool {
        self.selection.paths.iter().any(|path| path.covers(&self.path))
    }

    fn push(&mut self, step: Step) {
        let (node, parent) = (&step.schema, self.path.last().map_or(&self.schema.root, |step| &step.schema));
        let has_namesake = || {
            parent
                .children
                .iter()
                .any(|other| other.name == node.name && other != node && !gives_way(parent, other))
        };
        let is_qualified = !Arc::ptr_eq(&node.module, &parent.module)
            && (self.selection.naming.is_qualified || has_namesake());
        self.starts.push(self.elems.len());
        wire::elem(&mut self.elems, &step, is_qualified);
        self.path.push(step);
    }

    fn pop(&mut self) {
        self.path.pop();
        self.elems.truncate(self.starts.pop().unwrap_or(0));
    }

    /// Gives the node at the end of the path its value.
    fn update(&mut self, value: impl FnOnce(&mut Vec<u8>, &mut JsonWriter<'a>)) {
        wire::update(&mut self.body, &self.elems[self.prefix.1..], |out| value(out, &mut self.leaf_writer));
        self.limit_notification();
    }

    fn update_json(&mut self, text: &[u8]) {
        let encoding = self.selection.encoding;
        self.update(|out, _| wire::json(out, encoding, text));
    }

    fn begin_object(&mut self) {
        if self.rpc == Rpc::Get && self.selection.encoding != Encoding::Proto && self.is_selected() {
            self.object = Some((JsonWriter::new(self.schema), 0));
        }
    }

    fn end_object(&mut self) {
        if let Some((writer, _)) = self.object.take() {
            self.update_json(writer.finish().as_bytes());
        }
    }

    /// Where the next entry of `list` goes.
    fn array_of(&mut self, list: &Arc<SchemaNode>) -> &mut Vec<u8> {
        if self.array.as_ref().is_some_and(|(other, _)| other != list) {
            self.end_array();
        }
        let is_json = self.is_json(list);
        let (_, array) = self.array.get_or_insert_with(|| (list.clone(), Vec::new()));
        array.extend(is_json.then_some(if array.is_empty() { b'[' } else { b',' }));
        array
    }

    fn end_array(&mut self) {
        let Some((list, mut array)) = self.array.take() else { return };
        self.push(Step::any(&list));
        if self.is_json(&list) {
            array.push(b']');
            self.update_json(&array);
        } else {
            self.update(|out, _| wire::leaf_list(out, &array));
        }
        self.pop();
    }

    fn is_json(&self, node: &SchemaNode) -> bool {
        self.selection.encoding != Encoding::Proto || !matches!(node.kind, Kind::Leaf | Kind::LeafList)
    }

    fn limit_notification(&mut self) {
        if self.rpc == Rpc::Subscribe && self.body.len() > MAX_NOTIFICATION_BYTES {
            self.end_notification();
        }
    }

    fn end_notification(&mut self) {
        if self.body.is_empty() {
            return;
        }
        let prefix = &self.elems[..self.prefix.1];
        let time = self.time.unwrap_or_else(Timestamp::now);
        let write =
            |out: &mut Vec<u8>| wire::notification(out, time, &self.selection.naming, prefix, &self.body);
        match self.rpc {
            Rpc::Get => write(&mut self.out),
            Rpc::Subscribe => wire::framed(&mut self.out, write),
        }
        self.body.clear();
    }

    /// Takes a key of the entry that is being opened.
    fn key(&mut self, mut entry: Step, key: &Node) {
        entry.keys.push(key.clone());
        if !entry.is_single() {
            self.entry = Some(entry);
            return;
        }
        let keys = entry.keys.clone();
        self.enter(entry);
        self.begin_object();
        keys.iter().for_each(|key| self.leaf(key, Annotations::default()));
    }
}

impl Sink for Updates<'_> {
    fn open(&mut self, node: &Arc<SchemaNode>, annotations: Annotations) {
        if let Some((writer, depth)) = &mut self.object {
            *depth += 1;
            return writer.open(node, annotations);
        }
        self.is_bare = node.kind == Kind::Presence;
        if is_array(node) {
            self.array_of(node);
            self.object = Some((JsonWriter::new(self.schema), 0));
        } else if node.kind == Kind::List {
            self.entry = Some(Step::any(node));
        } else {
            self.enter(Step::any(node));
            self.begin_object();
        }
    }

    fn leaf(&mut self, node: &Node, annotations: Annotations) {
        self.is_bare = false;
        if let Some((writer, _)) = &mut self.object {
            return writer.leaf(node, annotations);
        }
        if let Some(entry) = self.entry.take() {
            return self.key(entry, node);
        }
        let (encoding, is_json) = (self.selection.encoding, self.is_json(&node.schema));
        if is_array(&node.schema) && is_json {
            let text = json_value(&mut self.leaf_writer, node).to_owned();
            self.array_of(&node.schema).extend(text);
        } else if is_array(&node.schema) {
            wire::element(self.array_of(&node.schema), node.scalar());
        } else {
            self.end_array();
            self.push(Step::any(&node.schema));
            // Any other leaf comes only if it is selected.
            if !node.schema.is_key || self.is_selected() {
                self.update(|out, writer| match is_json {
                    true => wire::json(out, encoding, json_value(writer, node)),
                    false => wire::scalar(out, node.scalar()),
                });
            }
            self.pop();
        }
    }

    fn close(&mut self) {
        let is_bare = std::mem::take(&mut self.is_bare);
        match (self.object.take(), &mut self.array) {
            (Some((mut writer, depth @ 1..)), _) => {
                writer.close();
                self.object = Some((writer, depth - 1));
                return;
            }
            (Some((writer, _)), Some((_, array))) => return array.extend(writer.finish().into_bytes()),
            (Some((writer, _)), None) => self.update_json(writer.finish().as_bytes()),
            // A container with presence says something by itself, and has no leaf to say it with.
            (None, _) if is_bare => self.update_json(b"{}"),
            (None, _) => {}
        }
        self.leave();
    }
}

/// Whether its entries have no paths of their own, and so are one value together.
pub(super) fn is_array(node: &SchemaNode) -> bool {
    node.is_multiple() && node.keys().is_empty()
}

fn json_value<'w>(writer: &'w mut JsonWriter<'_>, leaf: &Node) -> &'w [u8] {
    writer.out.clear();
    writer.value(leaf);
    writer.out.as_bytes()
}
