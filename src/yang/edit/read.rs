//! Reads XML elements as an edit: resolves names, checks values, and understands the attributes.

use std::collections::HashSet;
use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::{Edit, Faults, Insert, Operation};
use crate::yang::error::shorten;
use crate::yang::xml::{self, Attribute, Element};
use crate::yang::xpath::XPath;
use crate::yang::{Error, Key, Kind, Node, Path, Schema, SchemaNode, Step, Tag};

/// A node, and the elements that stand for it.
type Resolved<'e> = (Arc<SchemaNode>, SmallVec<[&'e Element; 1]>);

/// What a document is expected to hold.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Content {
    Configuration,
    /// State, or one operation or notification with the ancestors that lead to it.
    Event,
}

impl Edit {
    /// Reads top-level configuration nodes.
    pub fn read(schema: &Schema, elements: &[Element], faults: &mut Faults) -> Result<Self, Error> {
        Self::read_at(schema, Content::Configuration, &Path::default(), elements, faults)
    }

    /// Reads children of the node at `parent`, as an edit of that node.
    pub(super) fn read_at(
        schema: &Schema,
        content: Content,
        parent: &Path,
        elements: &[Element],
        faults: &mut Faults,
    ) -> Result<Self, Error> {
        Reader { schema, content, path: parent.clone(), faults }
            .root(parent.last().map_or(&schema.root, |step| &step.schema), elements)
    }
}

impl Schema {
    /// Reads an RPC, action or notification into a tree of its own, whose [`Node::event`] it is.
    pub fn read_event(&self, element: &Element) -> Result<Node, Error> {
        self.read_plain(Content::Event, &Path::default(), element)
    }

    /// Reads top-level nodes of state, whose values are checked and whose constraints are not.
    pub fn read_state(&self, elements: &[Element]) -> Result<Node, Error> {
        let edit = Edit::read_at(self, Content::Event, &Path::default(), elements, &mut Faults::stop())?;
        edit.apply(&Node::empty(&self.root), Operation::Merge, &mut Faults::stop())
    }

    /// Reads the children of `element` as the parameters of `output`, whose values are checked and whose constraints
    /// are not.
    pub fn read_output(&self, output: &Arc<SchemaNode>, element: &Element) -> Result<Node, Error> {
        let parent = [Step::any(output)].into_iter().collect();
        let edit = Edit::read_at(self, Content::Event, &parent, &element.children, &mut Faults::stop())?;
        edit.apply(&Node::empty(output), Operation::Merge, &mut Faults::stop())
    }

    /// Reads one node of configuration that belongs below `parent`.
    pub fn read_node(&self, parent: &Path, element: &Element) -> Result<Node, Error> {
        let holder = self.read_plain(Content::Configuration, parent, element)?;
        holder.children().next().cloned().ok_or_else(|| Error::new(Tag::InvalidValue, "the node is empty"))
    }

    pub(super) fn read_plain(
        &self,
        content: Content,
        parent: &Path,
        element: &Element,
    ) -> Result<Node, Error> {
        let edit = Edit::read_at(self, content, parent, std::slice::from_ref(element), &mut Faults::stop())?;
        edit.apply(&Node::empty(&edit.schema), Operation::Merge, &mut Faults::stop())
    }
}

struct Reader<'a> {
    schema: &'a Schema,
    content: Content,
    /// The way to the node whose children are being read.
    path: Path,
    faults: &'a mut Faults,
}

impl Reader<'_> {
    fn root(&mut self, schema: &Arc<SchemaNode>, elements: &[Element]) -> Result<Edit, Error> {
        let children = self.children(schema, elements.iter().collect(), Operation::Merge)?;
        Ok(Edit {
            schema: schema.clone(),
            operation: None,
            children,
            keys: Vec::new(),
            value: None,
            insert: None,
            line: 1,
        })
    }

    fn children(
        &mut self,
        parent: &SchemaNode,
        elements: Vec<&Element>,
        inherited: Operation,
    ) -> Result<Vec<Edit>, Error> {
        let mut edits: Vec<Edit> = Vec::with_capacity(elements.len());
        let mut given = HashSet::new();
        let mut in_cases = Vec::<Arc<SchemaNode>>::new();
        for (schema, elements) in self.resolve(parent, elements, inherited)? {
            let depth = self.path.len();
            let line = elements[0].line;
            let edit = self.node(&schema, &elements, inherited).and_then(|edit| {
                // If either has an operation of its own, two elements for one node are two steps of the edit.
                let may_repeat = !schema.config && schema.is_multiple() && schema.keys().is_empty();
                if edit.operation.is_none() && !given.insert((schema.id, edit.key())) && !may_repeat {
                    return Err(refuse(&schema, "is given twice"));
                }
                if edit.chooses_case(inherited) && !in_cases.contains(&schema) {
                    if let Some(other) = in_cases.iter().find(|other| other.excludes(&schema)) {
                        return Err(refuse(&schema, &format!("and \"{}\" exclude each other", other.name)));
                    }
                    in_cases.push(schema.clone());
                }
                Ok(edit)
            });
            let edit = edit.map_err(|mut error| {
                error.path.get_or_insert_with(|| self.path.clone());
                error.on_line(line)
            });
            self.path.truncate(depth);
            match edit {
                Ok(edit) => edits.push(edit),
                Err(error) => self.leave_out(inherited, error)?,
            }
        }
        Ok(edits)
    }

    /// Goes on without a faulty child if the edit is to continue, unless its absence would delete it.
    fn leave_out(&mut self, inherited: Operation, error: Error) -> Result<(), Error> {
        if inherited == Operation::Replace {
            Err(error)
        } else {
            self.faults.record_or_fail(&self.path, error)
        }
    }

    /// Finds each element's node. Elements for one container are joined, as some clients repeat it.
    fn resolve<'e>(
        &mut self,
        parent: &SchemaNode,
        elements: Vec<&'e Element>,
        inherited: Operation,
    ) -> Result<Vec<Resolved<'e>>, Error> {
        let mut resolved: Vec<Resolved<'_>> = Vec::with_capacity(elements.len());
        let mut containers: Vec<usize> = Vec::new();
        for element in elements {
            let schema = match self.schema_of(parent, element) {
                Ok(schema) if schema.is_key => continue,
                Ok(schema) => schema,
                Err(error) => {
                    self.leave_out(inherited, error.at(self.path.clone()).on_line(element.line))?;
                    continue;
                }
            };
            if schema.kind == Kind::Container && element.attributes.is_empty() {
                if let Some(&earlier) = containers.iter().find(|&&at| resolved[at].0 == *schema) {
                    resolved[earlier].1.push(element);
                    continue;
                }
                containers.push(resolved.len());
            } else if schema.kind == Kind::Container {
                containers.retain(|&at| resolved[at].0 != *schema);
            }
            resolved.push((schema.clone(), smallvec![element]));
        }
        Ok(resolved)
    }

    fn schema_of<'s>(&self, parent: &'s SchemaNode, element: &Element) -> Result<&'s Arc<SchemaNode>, Error> {
        let Element { name, namespace, .. } = element;
        let name = shorten(name);
        let namespace = &**namespace;
        let unknown = |message| Err(Error::element(Tag::UnknownElement, &name, message));
        match parent.find(namespace, &element.name) {
            Some(schema) if schema.config || self.content == Content::Event => return Ok(schema),
            Some(_) => return unknown(format!("\"{name}\" is not configuration, and cannot be set")),
            None => {}
        }
        let hint = parent.child(&name).map(|meant| format!("; its namespace is {}", meant.module.namespace));
        let hint = hint.unwrap_or_default();
        match self.schema.module_by_namespace(namespace) {
            Some(module) if parent.kind == Kind::Root => {
                unknown(format!("{} has no top-level node \"{name}\"{hint}", module.name))
            }
            Some(_) => unknown(format!("\"{}\" has no child \"{name}\"{hint}", parent.name)),
            None => {
                let message = match namespace {
                    "" => format!("\"{name}\" has no namespace or module name{hint}"),
                    _ => format!("\"{name}\" is in {}, which no loaded module has{hint}", shorten(namespace)),
                };
                Err(Error::element(Tag::UnknownNamespace, &name, message)
                    .info("bad-namespace", shorten(namespace)))
            }
        }
    }

    /// Reads one node, and leaves the path at it or at its fault.
    fn node(
        &mut self,
        schema: &Arc<SchemaNode>,
        elements: &[&Element],
        inherited: Operation,
    ) -> Result<Edit, Error> {
        let element = elements[0];
        self.path.push(Step::any(schema));
        let keys = self.keys(schema, element)?;
        self.path.pop();
        self.path.push(Step { schema: schema.clone(), keys: keys.clone() });
        let mut edit = Edit {
            schema: schema.clone(),
            operation: None,
            children: Vec::new(),
            keys,
            value: None,
            insert: None,
            line: element.line,
        };
        let to_default = self.attributes(&mut edit, element)?;
        let operation = edit.operation.unwrap_or(inherited);
        if inherited.deletes() && !operation.deletes() {
            let message = format!("\"{}\" is inside a node that is being deleted", schema.name);
            return Err(Error::attribute(Tag::BadAttribute, "operation", &schema.name, message));
        }
        if to_default && operation.deletes() {
            let message =
                format!("\"{}\" is tagged as a default, so it cannot be deleted as well", schema.name);
            return Err(Error::new(Tag::InvalidValue, message));
        }
        if !schema.is_terminal() {
            if elements.iter().any(|element| !xml::is_blank(&element.text)) {
                return Err(refuse(schema, "holds other nodes, not a value"));
            }
            let children = elements.iter().flat_map(|element| &element.children).collect();
            edit.children = self.children(schema, children, operation)?;
        } else if !operation.deletes() {
            let value = self.schema.element_value(schema, element)?;
            // RFC 6243, Section 4.5.2.
            if to_default && !schema.defaults.contains(&value) {
                let message =
                    format!("\"{}\" is tagged as a default, but this is not its default", schema.name);
                return Err(Error::new(Tag::InvalidValue, message));
            }
            edit.value = Some(value).filter(|_| !to_default);
        }
        Ok(edit)
    }

    fn keys(&self, schema: &Arc<SchemaNode>, element: &Element) -> Result<Vec<Node>, Error> {
        let leaf =
            |schema: &Arc<SchemaNode>, element: &Element| match self.schema.element_value(schema, element) {
                Ok(value) => Ok(Node::leaf(schema, value)),
                Err(error) => Err(error.on_line(element.line)),
            };
        if schema.kind == Kind::LeafList {
            return Ok(vec![leaf(schema, element)?]);
        }
        let own_operation = element.attribute(xml::NETCONF, "operation");
        let read = |key: &'_ Arc<SchemaNode>| {
            let mut found = element
                .children
                .iter()
                .filter(|e| *e.name == *key.name && e.namespace == key.module.namespace);
            let missing = || format!("an entry of \"{}\" lacks its key \"{}\"", schema.name, key.name);
            let first =
                found.next().ok_or_else(|| Error::element(Tag::MissingElement, &key.name, missing()))?;
            if found.next().is_some() {
                return Err(refuse(key, "is given twice"));
            }
            for Attribute { name, namespace, value, .. } in &first.attributes {
                let is_operation = name == "operation" && **namespace == *xml::NETCONF;
                let harmless =
                    Some(value.as_str()) == own_operation || matches!(value.as_str(), "merge" | "replace");
                if !(is_operation && harmless) {
                    let message =
                        format!("\"{}\" is a key; put \"{}\" on its list entry", key.name, shorten(name));
                    let tag = if is_operation { Tag::BadAttribute } else { Tag::UnknownAttribute };
                    return Err(Error::attribute(tag, name, &key.name, message).on_line(first.line));
                }
            }
            Ok(Node::leaf(
                key,
                self.schema.element_value(key, first).map_err(|error| error.on_line(first.line))?,
            ))
        };
        schema.keys().iter().map(read).collect()
    }

    /// Sets the operation and the place to insert at. Returns whether the node is tagged as a default.
    fn attributes(&self, edit: &mut Edit, element: &Element) -> Result<bool, Error> {
        let mut to_default = false;
        for Attribute { name, namespace, value, .. } in &element.attributes {
            let fault = |tag, cause: &str| {
                let message = format!("the attribute \"{}\" of \"{}\" {cause}", shorten(name), element.name);
                Err(Error::attribute(tag, name, &element.name, message))
            };
            match (&**namespace, name.as_str(), value.trim_ascii()) {
                _ if self.content == Content::Event => return fault(Tag::UnknownAttribute, "is not known"),
                (xml::NETCONF, "operation", "merge") => edit.operation = Some(Operation::Merge),
                (xml::NETCONF, "operation", "replace") => edit.operation = Some(Operation::Replace),
                (xml::NETCONF, "operation", "create") => edit.operation = Some(Operation::Create),
                (xml::NETCONF, "operation", "delete") => edit.operation = Some(Operation::Delete),
                (xml::NETCONF, "operation", "remove") => edit.operation = Some(Operation::Remove),
                (xml::NETCONF, "operation", _) => {
                    return fault(Tag::BadAttribute, "must be merge, replace, create, delete or remove");
                }
                (_, "operation", _) => {
                    return fault(
                        Tag::UnknownAttribute,
                        &format!("must be in the namespace {}", xml::NETCONF),
                    );
                }
                (xml::DEFAULT_TAG, "default", "true" | "1") if edit.schema.is_terminal() => to_default = true,
                (xml::DEFAULT_TAG, "default", "false" | "0") => {}
                (xml::YANG, "insert" | "key" | "value", _) if !edit.schema.user_ordered => {
                    return fault(Tag::UnknownAttribute, "is only for lists that are ordered by the user");
                }
                (xml::YANG, "insert", "first") => edit.insert = Some(Insert::First.into()),
                (xml::YANG, "insert", "last") => edit.insert = Some(Insert::Last.into()),
                (xml::YANG, "insert", "before") => {
                    edit.insert = Some(Insert::Before(self.anchor(&edit.schema, element)?).into())
                }
                (xml::YANG, "insert", "after") => {
                    edit.insert = Some(Insert::After(self.anchor(&edit.schema, element)?).into())
                }
                (xml::YANG, "insert", _) => {
                    return fault(Tag::BadAttribute, "must be first, last, before or after");
                }
                (xml::YANG, "key" | "value", _) if element.attribute(xml::YANG, "insert").is_some() => {}
                _ => return fault(Tag::UnknownAttribute, "is not known"),
            }
        }
        Ok(to_default)
    }

    /// The entry that `insert="before"` or `"after"` refers to.
    fn anchor(&self, list: &Arc<SchemaNode>, element: &Element) -> Result<Key, Error> {
        let name = if list.kind == Kind::List { "key" } else { "value" };
        let fault = |tag, cause: &str| {
            Error::attribute(tag, name, &list.name, format!("the attribute \"{name}\" {cause}"))
        };
        let text = element.attribute(xml::YANG, name);
        let text =
            text.ok_or_else(|| fault(Tag::MissingAttribute, "must say which entry to insert beside"))?;
        let key = match list.kind {
            Kind::List => {
                XPath::parse_in(self.schema, &format!("/entry{text}"), Some(element)).ok().and_then(|xpath| {
                    let [named] = &xpath.named_steps()?[..] else { return None };
                    let step = Step::resolve(self.schema, list, named, Some(element)).ok()?;
                    (step.keys.len() == list.keys().len()).then(|| step.key())
                })
            }
            _ => self.schema.canonical(list, text, Some(element)).map(Key::new),
        };
        key.ok_or_else(|| {
            fault(Tag::BadAttribute, "does not name an entry; write a list's keys as [name='value']")
        })
    }
}

fn refuse(node: &SchemaNode, cause: &str) -> Error {
    Error::element(Tag::BadElement, &node.name, format!("\"{}\" {cause}", node.name))
}
