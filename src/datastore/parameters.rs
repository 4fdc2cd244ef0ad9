//! The input of an operation that a protocol runs itself, with its configuration and filters as they came.

use std::mem;

use crate::yang::model::ietf_subscribed_notifications::{self, establish_subscription};
use crate::yang::model::{ietf_netconf, ietf_netconf_nmda, ietf_netconf_partial_lock};
use crate::yang::typed::{Definition, Reader};
use crate::yang::xml::{self, Element};
use crate::yang::{Builder, Error, Kind, Layer, Node, Path, Schema, SchemaNode, Step, Tag};

const WITH_DEFAULTS: &str = "urn:ietf:params:xml:ns:yang:ietf-netconf-with-defaults";

/// The valid input of an operation.
pub(crate) struct Parameters {
    /// The way to the operation, which is one step.
    pub path: Path,
    /// The operation's node. Configuration and filters are there only as stand-ins.
    pub input: Node,
    /// Configuration and filters, as they came.
    attachments: Vec<Element>,
}

impl Parameters {
    /// Reads the children of `element` as the input of `operation`.
    pub fn read(schema: &Schema, operation: &SchemaNode, mut element: Element) -> Result<Self, Error> {
        let mut attachments = Vec::new();
        normalize(operation, &mut element, &mut attachments);
        let (path, input) =
            read_input(schema, &element).map_err(|error| as_protocol_error(error, operation))?;
        Ok(Self { path, input, attachments })
    }

    pub fn name(&self) -> &str {
        &self.input.schema.name
    }

    /// The operation's output, yet to be filled.
    pub fn output(&self) -> Builder {
        Builder::new(self.input.schema.output.as_ref().expect("every operation has an output node"))
    }

    /// Takes out the configuration or filter of that name.
    pub fn take(&mut self, name: &str) -> Option<Element> {
        let at = self.attachments.iter().position(|element| element.name == name)?;
        Some(self.attachments.remove(at))
    }
}

/// Puts parameters in their namespace, which clients are careless of, and swaps attachments for stand-ins.
fn normalize(node: &SchemaNode, element: &mut Element, attachments: &mut Vec<Element>) {
    for child in &mut element.children {
        let is_near = matches!(&*child.namespace, "" | xml::NETCONF | WITH_DEFAULTS)
            || child.namespace == element.namespace;
        let Some(schema) =
            node.find(&child.namespace, &child.name).or(node.child(&child.name).filter(|_| is_near))
        else {
            continue;
        };
        child.namespace = schema.module.namespace.clone();
        let is_xpath = schema.name.ends_with("xpath-filter")
            || schema.kind == Kind::LeafList && schema.module.name == ietf_netconf_partial_lock::MODULE.name;
        if schema.kind == Kind::Any || is_xpath {
            let mut stand_in = Element::default();
            stand_in.name = child.name.clone();
            stand_in.namespace = child.namespace.clone();
            stand_in.text = if is_xpath { attachments.len().to_string() } else { String::new() }.into();
            attachments.push(mem::replace(child, stand_in));
        } else {
            normalize(schema, child, attachments);
        }
    }
}

fn read_input(schema: &Schema, element: &Element) -> Result<(Path, Node), Error> {
    let call = schema.read_event(element)?;
    let (path, input) =
        call.event().ok_or_else(|| Error::new(Tag::MissingElement, "no operation is named"))?;
    // Its module makes a target mandatory, but clients that change only the stop time give none.
    if qualified_name(&input.schema) != ietf_subscribed_notifications::MODIFY_SUBSCRIPTION {
        // The name of a filter is looked up where it is used, which spares libyang the configuration.
        let mut checked = call.clone();
        let references =
            [establish_subscription::STREAM_FILTER_NAME, establish_subscription::SELECTION_FILTER_REF];
        for leaf in references.into_iter().filter_map(|name| input.schema.child(name)) {
            checked.delete(&path.join(Step::any(leaf)));
        }
        schema.validate_call(&checked, &Node::empty(&schema.root))?;
    }
    Ok((path, input.clone()))
}

/// As the constants of the model spell a top-level node.
pub(crate) fn qualified_name(operation: &SchemaNode) -> String {
    format!("{}:{}", operation.module.name, operation.name)
}

/// Gives a fault in the parameters the tag that the operation's RFC has for it.
fn as_protocol_error(mut error: Error, operation: &SchemaNode) -> Error {
    let culprit = error
        .path
        .as_ref()
        .and_then(|path| path.last())
        .map_or(&*operation.name, |step| &step.schema.name)
        .to_owned();
    let name = qualified_name(operation);
    if error.app_tag.as_deref() == Some("missing-choice") {
        let wanted = match &*name {
            ietf_netconf::EDIT_CONFIG | ietf_netconf_nmda::EDIT_DATA if culprit == *operation.name => {
                ietf_netconf::edit_config::CONFIG
            }
            ietf_subscribed_notifications::ESTABLISH_SUBSCRIPTION => establish_subscription::STREAM,
            _ => &culprit,
        };
        error = missing(wanted);
    } else if name == ietf_netconf_nmda::GET_DATA && error.message.contains("ds:operational") {
        error = Error::new(Tag::InvalidValue, "origins are only in the operational datastore");
    } else if culprit == establish_subscription::ENCODING {
        // RFC 8640, Section 7.
        return error
            .app_tag(ietf_subscribed_notifications::identities::ENCODING_UNSUPPORTED)
            .layer(Layer::Application);
    }
    error.layer(Layer::Protocol)
}

pub(crate) fn missing(name: &str) -> Error {
    Error::element(Tag::MissingElement, name, format!("the parameter \"{name}\" is missing or empty"))
        .layer(Layer::Protocol)
}

/// Refuses input that lacks the mandatory leaf `name`. Only that of `modify-subscription` can get this far.
pub(crate) fn require<D: Definition>(input: Reader<'_, D>, name: &str) -> Result<(), Error> {
    input.to_node().child(name).map(drop).ok_or_else(|| missing(name))
}
