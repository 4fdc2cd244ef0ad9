//! Edits and calls whose place is given by a path, as RESTCONF (RFC 8040, Section 4) and gNMI give it.

use super::read::Content;
use super::{Edit, Faults, Operation};
use crate::yang::xml::Element;
use crate::yang::{Error, Kind, Layer, Path, Schema, SchemaNode, Step, Tag};

/// Where an entry of a user-ordered list is to go.
#[cfg(feature = "restconf")]
pub(crate) enum Position {
    First,
    Last,
    Before(Path),
    After(Path),
}

impl Edit {
    /// Reads children of the node at `parent`, which name no operations, and gives each `operation`.
    ///
    /// The edit passes the ancestors by, so it is to be applied with [`Operation::None`].
    pub fn read_below(
        schema: &Schema,
        parent: &Path,
        elements: &[Element],
        operation: Operation,
    ) -> Result<Self, Error> {
        let mut edit = Self::read_at(schema, Content::Configuration, parent, elements, &mut Faults::stop())?;
        if edit.has_instructions() {
            return Err(Error::new(
                Tag::UnknownAttribute,
                "the method and the query say what to do; the body takes no operation or insert",
            ));
        }
        edit.children.iter_mut().for_each(|child| child.operation = Some(operation));
        Ok(Self::leading_to(schema, parent, edit.children))
    }

    /// Reads the node at `path`, whose keys `element` need not repeat. `None` if it is another node, or has other keys.
    ///
    /// A key can be written with the value that it has (RFC 8040, Section 4.5). That is its entry, merged.
    pub fn read_named(
        schema: &Schema,
        path: &[Step],
        mut element: Element,
        operation: Operation,
    ) -> Result<Option<Self>, Error> {
        let Some((last, above)) = path.split_last() else { return Ok(None) };
        if let Some(entry) = above.last().filter(|_| last.schema.is_key) {
            if *element.name != *last.schema.name {
                return Ok(None);
            }
            let holder = Element { children: vec![element], ..Element::named_after(&entry.schema) };
            let message = "a key cannot be changed; create another entry, and delete this one";
            let edit = Self::read_named(schema, above, holder, Operation::Merge)?;
            return edit
                .map(Some)
                .ok_or_else(|| Error::new(Tag::InvalidValue, message).layer(Layer::Protocol));
        }
        element.add_missing_keys(last);
        let parent = above.iter().cloned().collect();
        let mut edit = Self::read_below(schema, &parent, &[element], operation)?;
        Ok((edit.only_child(&parent).as_ref() == Some(last)).then_some(edit))
    }

    pub fn deletion(schema: &Schema, path: &Path) -> Self {
        let mut edit = Self::leading_to(schema, path, Vec::new());
        if let Some(last) = edit.first_at(path.len()) {
            // A container without presence can be read while it is empty, so it can be deleted too.
            let is_there_anyway = last.schema.kind == Kind::Container;
            last.operation = Some(if is_there_anyway { Operation::Remove } else { Operation::Delete });
        }
        edit
    }

    /// An edit that leaves the entry at `path` as it is, for [`Self::place`] to move it.
    #[cfg(feature = "restconf")]
    pub fn unchanged_entry(schema: &Schema, path: &Path) -> Self {
        let mut edit = Self::leading_to(schema, path, Vec::new());
        if let Some(entry) = edit.first_at(path.len()) {
            entry.operation = Some(Operation::Merge);
            let itself = entry.keys.first().filter(|_| entry.schema.kind == Kind::LeafList);
            entry.value = itself.and_then(|leaf| leaf.value().cloned());
        }
        edit
    }

    /// The step to the one child that [`Self::read_below`] read, if it read one.
    pub fn only_child(&mut self, parent: &Path) -> Option<Step> {
        if let [only] = &self.first_at(parent.len())?.children[..] { Some(only.step()) } else { None }
    }

    /// Says where the entry at `path` goes.
    #[cfg(feature = "restconf")]
    pub fn place(&mut self, path: &Path, position: Position) -> Result<(), Error> {
        use super::Insert;

        let refuse = |message| Error::new(Tag::InvalidValue, message).at(path.clone());
        let entry = self.first_at(path.len()).filter(|entry| entry.schema.user_ordered);
        let entry = entry
            .ok_or_else(|| refuse("only entries of a list that is ordered by the user can be placed"))?;
        let key = |point: Path| match point.split_last() {
            Some((last, above))
                if last.schema == entry.schema
                    && !last.keys.is_empty()
                    && *above == path[..path.len() - 1] =>
            {
                Ok(last.key())
            }
            _ => Err(refuse("point must be an entry of the same list")),
        };
        entry.insert = Some(Box::new(match position {
            Position::First => Insert::First,
            Position::Last => Insert::Last,
            Position::Before(point) => Insert::Before(key(point)?),
            Position::After(point) => Insert::After(key(point)?),
        }));
        Ok(())
    }

    fn leading_to(schema: &Schema, path: &Path, children: Vec<Self>) -> Self {
        let holding = |children, Step { schema, keys }| Self {
            schema,
            operation: None,
            children,
            keys,
            value: None,
            insert: None,
            line: 1,
        };
        let top = path.iter().rev().fold(children, |children, step| vec![holding(children, step.clone())]);
        holding(top, Step::any(&schema.root))
    }

    /// The edit of the node that is `depth` steps down the path that it was read for.
    pub fn first_at(&mut self, depth: usize) -> Option<&mut Self> {
        (0..depth).try_fold(self, |edit, _| edit.children.first_mut())
    }

    fn has_instructions(&self) -> bool {
        self.operation.is_some() || self.insert.is_some() || self.children.iter().any(Self::has_instructions)
    }
}

#[cfg(feature = "restconf")]
impl Schema {
    /// Reads an RPC, or an action of the node at `parent`, as [`Self::read_event`] would.
    pub fn read_call(&self, parent: &Path, operation: &Element) -> Result<crate::yang::Node, Error> {
        let mut call = crate::yang::Node::empty(&self.root);
        self.read_plain(Content::Event, parent, operation)?
            .children()
            .for_each(|node| call.insert(parent, node.clone(), 0));
        Ok(call)
    }
}

impl Element {
    /// An element for `node`, with nothing in it.
    fn named_after(node: &SchemaNode) -> Self {
        Self { name: (*node.name).into(), namespace: node.module.namespace.clone(), ..Self::default() }
    }

    /// Adds those keys of `entry` that it lacks, if it is an element of that list.
    fn add_missing_keys(&mut self, entry: &Step) {
        if entry.schema.kind != Kind::List || *self.name != *entry.schema.name {
            return;
        }
        for key in &entry.keys {
            if self.child(&key.schema.name).is_none() {
                self.children.push(Self { text: key.as_str().into(), ..Self::named_after(&key.schema) });
            }
        }
    }
}
