//! Reads a `yang-patch` (RFC 8072, Section 3), whose form is the same in XML and in JSON.

use std::collections::HashSet;

use super::{NAMESPACE, Refusal};
use crate::budget::Reservation;
use crate::datastore::{Modification, PatchEdit};
use crate::restconf::fault::Fault;
use crate::restconf::resource::path_below;
use crate::yang::model::ietf_yang_patch::groupings::yang_patch::YANG_PATCH;
use crate::yang::model::ietf_yang_patch::groupings::yang_patch::yang_patch::edit::{
    EDIT_ID, OPERATION, Operation as PatchOperation, POINT, TARGET, VALUE, WHERE, Where,
};
use crate::yang::model::ietf_yang_patch::groupings::yang_patch::yang_patch::{COMMENT, EDIT, PATCH_ID};
use crate::yang::xml::{self, Element};
use crate::yang::{Edit, Error, Layer, Operation, Path, Position, Schema, Tag, cost, shorten};

const MAX_EDITS: usize = 10_000;

/// A patch whose edits have distinct ids, and are otherwise yet to be read.
pub(in crate::restconf) struct Patch {
    pub id: String,
    pub comment: Option<String>,
    edits: Vec<(String, Element)>,
}

impl Patch {
    pub fn read(body: Element) -> Result<Self, Fault> {
        if body.name != YANG_PATCH || *body.namespace != *NAMESPACE {
            return Err(Fault::invalid("the body of a YANG Patch is ietf-yang-patch:yang-patch"));
        }
        check_children(&body, &[PATCH_ID, COMMENT, EDIT])?;
        let id = mandatory(&body, PATCH_ID)?.to_owned();
        let comment = leaf(&body, COMMENT)?.map(String::from);
        let mut edits = Vec::new();
        let mut ids = HashSet::new();
        for edit in body.children.into_iter().filter(|child| child.name == EDIT) {
            let id = mandatory(&edit, EDIT_ID)?.to_owned();
            if !ids.insert(id.clone()) {
                return Err(Fault::invalid(format!("two edits have the edit-id \"{}\"", shorten(&id))));
            }
            if ids.len() > MAX_EDITS {
                return Err(
                    Error::new(Tag::TooBig, format!("the patch has more than {MAX_EDITS} edits")).into()
                );
            }
            edits.push((id, edit));
        }
        Ok(Self { id, comment, edits })
    }

    /// The ids of the edits, and what each does below `resource`. `memory` is made to cover them.
    pub fn into_edits(
        self,
        schema: &Schema,
        resource: &Path,
        memory: &Reservation,
    ) -> Result<(Vec<String>, Vec<PatchEdit>), Refusal> {
        let mut ids = Vec::new();
        let mut edits = Vec::new();
        let mut bytes = 0;
        for (id, element) in self.edits {
            let edit = match read_edit(schema, resource, element) {
                Ok(edit) => edit,
                Err(fault) => return Err(Refusal { edit_id: Some(id), fault }),
            };
            // Each has its own copy of the keys in the URL, so they can take far more than the body did.
            bytes += match &edit.modification {
                Modification::Edit(edit, _) => cost::of_edit(edit),
                Modification::Remove { path, .. } => cost::of_edit(&Edit::deletion(schema, path)),
            };
            memory
                .grow_to(bytes)
                .map_err(|denied| Refusal { edit_id: None, fault: Error::from(denied).into() })?;
            ids.push(id);
            edits.push(edit);
        }
        Ok((ids, edits))
    }
}

fn read_edit(schema: &Schema, resource: &Path, element: Element) -> Result<PatchEdit, Fault> {
    use PatchOperation::{Create, Delete, Insert, Merge, Move, Remove, Replace};

    let operation =
        PatchOperation::from_name(mandatory(&element, OPERATION)?.trim_ascii()).ok_or_else(|| {
            Fault::invalid("operation must be create, delete, insert, merge, move, replace or remove")
        })?;
    let parameters: &[&str] = match operation {
        Delete | Remove => &[],
        Create | Merge | Replace => &[VALUE],
        Insert => &[VALUE, WHERE, POINT],
        Move => &[WHERE, POINT],
    };
    check_children(&element, &[&[EDIT_ID, OPERATION, TARGET], parameters].concat())?;
    let target = data_resource(schema, resource, mandatory(&element, TARGET)?)?;
    if target.last().is_some_and(|step| step.schema.is_key) && !matches!(operation, Merge | Replace) {
        return Err(Fault::invalid("a key comes and goes only with its entry"));
    }
    let position =
        matches!(operation, Insert | Move).then(|| read_position(schema, resource, &element)).transpose()?;

    let mut needs = Vec::new();
    let mut edit = match operation {
        Create | Insert => read_value(schema, &target, element, Operation::Create)?,
        Merge => read_value(schema, &target, element, Operation::Merge)?,
        Replace => read_value(schema, &target, element, Operation::Replace)?,
        Delete => Edit::deletion(schema, &target),
        Remove => {
            let modification = Modification::Remove { path: target, except: HashSet::new() };
            return Ok(PatchEdit { modification, needs });
        }
        Move => {
            needs.push(target.clone());
            Edit::unchanged_entry(schema, &target)
        }
    };
    if let Some(Position::Before(point) | Position::After(point)) = &position {
        needs.push(point.clone());
    }
    position.map(|position| edit.place(&target, position)).transpose()?;
    Ok(PatchEdit { modification: Modification::Edit(edit, Operation::None), needs })
}

fn read_position(schema: &Schema, resource: &Path, edit: &Element) -> Result<Position, Fault> {
    // The RFC's module calls it absolute, and its examples have it relative.
    let point = leaf(edit, POINT)?.map(|text| {
        data_resource(schema, resource, text)
            .or_else(|fault| data_resource(schema, &Path::default(), text).map_err(|_| fault))
    });
    let place = leaf(edit, WHERE)?.map_or(Some(Where::Last), |text| Where::from_name(text.trim_ascii()));
    match (place, point.transpose()?) {
        (Some(Where::First), None) => Ok(Position::First),
        (Some(Where::Last), None) => Ok(Position::Last),
        (Some(Where::Before), Some(point)) => Ok(Position::Before(point)),
        (Some(Where::After), Some(point)) => Ok(Position::After(point)),
        _ => Err(Fault::invalid("where must be first or last, or else before or after with a point")),
    }
}

fn read_value(schema: &Schema, target: &Path, edit: Element, operation: Operation) -> Result<Edit, Fault> {
    let other = || Fault::invalid("value must hold just the node that target names, with the same keys");
    let value = edit.children.into_iter().find(|child| child.name == VALUE);
    let value = value.ok_or_else(|| missing(EDIT, VALUE))?;
    let (Ok([mut node]), Some(step), true) =
        (<[Element; 1]>::try_from(value.children), target.last(), xml::is_blank(&value.text))
    else {
        return Err(other());
    };
    // As in the RFC's examples, a name may lack its module.
    node.replace_inherited_namespace(NAMESPACE, &step.schema.module.namespace);
    Edit::read_named(schema, target, node, operation)?.ok_or_else(other)
}

/// The one node of configuration that `offset` names, starting from `resource`.
fn data_resource(schema: &Schema, resource: &Path, offset: &str) -> Result<Path, Fault> {
    let offset = offset.trim_ascii();
    // Taken for `/`, a script's unset variable would delete all that the URL names.
    if offset.is_empty() {
        return Err(Fault::invalid("a path cannot be empty; \"/\" is the node that the URL names"));
    }
    let segments: Vec<_> = offset.trim_start_matches('/').split_terminator('/').collect();
    let path = path_below(schema, resource.clone(), &segments)?;
    match path.last() {
        None => Err(Fault::invalid("an edit is for a node, not for the whole datastore")),
        Some(step) if !step.schema.config || !step.schema.is_data() => {
            Err(Fault::invalid(format!("\"{}\" is not configuration", step.schema.name)))
        }
        Some(step) if !step.is_single() => {
            Err(Fault::invalid(format!("name one entry of \"{0}\": {0}=KEY", step.schema.name)))
        }
        Some(_) => Ok(path),
    }
}

/// Refuses all but the children that are `expected`, and any but `edit` that comes twice.
fn check_children(parent: &Element, expected: &[&str]) -> Result<(), Error> {
    let refuse = |tag, name: &str, cause: &str| {
        let name = shorten(name);
        Err(Error::element(tag, &name, format!("\"{name}\" {cause}")).layer(Layer::Protocol))
    };
    if !xml::is_blank(&parent.text) {
        return refuse(Tag::BadElement, &parent.name, "holds nodes, not text");
    }
    let mut seen = Vec::new();
    for Element { name, namespace, attributes, .. } in &parent.children {
        if **namespace != *NAMESPACE || !expected.contains(&name.as_str()) {
            let cause = format!("is not expected; this {} takes {}", parent.name, expected.join(", "));
            return refuse(Tag::UnknownElement, name, &cause);
        }
        if let Some(attribute) = attributes.first() {
            let message = format!("\"{name}\" takes no attribute");
            return Err(Error::attribute(Tag::UnknownAttribute, &shorten(&attribute.name), name, message));
        }
        if seen.contains(&name) {
            return refuse(Tag::BadElement, name, "is given twice");
        }
        seen.extend((name != EDIT).then_some(name));
    }
    Ok(())
}

fn leaf<'e>(parent: &'e Element, name: &str) -> Result<Option<&'e str>, Error> {
    match parent.child(name) {
        Some(leaf) if leaf.is_object || !leaf.children.is_empty() => {
            Err(Error::element(Tag::BadElement, name, format!("\"{name}\" holds text, not nodes")))
        }
        leaf => Ok(leaf.map(|leaf| leaf.text.as_str())),
    }
}

fn mandatory<'e>(parent: &'e Element, name: &str) -> Result<&'e str, Error> {
    leaf(parent, name)?.ok_or_else(|| missing(&parent.name, name))
}

fn missing(parent: &str, name: &str) -> Error {
    Error::element(Tag::MissingElement, name, format!("this {parent} needs \"{name}\""))
        .layer(Layer::Protocol)
}
