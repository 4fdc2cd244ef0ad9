//! Reads a message as a request: its envelope, then its operation and parameters.

use std::mem;

use super::reply::Envelope;
use super::wire::Message;
use crate::datastore::{Client, Datastore};
use crate::yang::cost::DeniedRequest;
use crate::yang::model::ietf_subscribed_notifications::{self, establish_subscription};
use crate::yang::model::{ietf_netconf, ietf_netconf_nmda};
use crate::yang::typed::{Definition, Reader};
use crate::yang::xml::{self, Element};
use crate::yang::{Builder, Error, Kind, Layer, Node, Path, Schema, SchemaNode, Step, Tag, shorten};

const WITH_DEFAULTS: &str = "urn:ietf:params:xml:ns:yang:ietf-netconf-with-defaults";
/// How far into a broken message its `<rpc>` tag is looked for.
const HEAD_BYTES: usize = DeniedRequest::HEAD_BYTES;

pub(super) enum Request {
    /// An operation of NETCONF itself, which the client may run.
    Own(Parameters),
    /// Any other RPC or action, for [`Datastore::invoke`].
    Call(Node),
}

/// The valid input of an operation.
pub(super) struct Parameters {
    /// The way to the operation, which is one step.
    pub path: Path,
    /// The operation's node. Configuration and filters are there only as stand-ins.
    pub input: Node,
    /// Configuration and filters, as they came.
    attachments: Vec<Element>,
}

/// Takes a message apart into what its reply must carry, and the element of its operation.
pub(super) fn open(message: Message) -> (Envelope, Result<Element, Error>) {
    let message = match message {
        Message::Whole(message) => message,
        Message::Denied(head, denied) => {
            return (recover_envelope(&head).unwrap_or_default(), Err(Error::from(denied).layer(Layer::Rpc)));
        }
    };
    let text =
        str::from_utf8(&message).map_err(|_| Error::new(Tag::MalformedMessage, "the message is not UTF-8"));
    let (envelope, operation) = match text.and_then(Element::parse) {
        Ok(rpc) if rpc.name == "rpc" => (Envelope::of(&rpc), operation_in(rpc)),
        Ok(other) => (Envelope::default(), Err(unexpected(&other, "a request is an <rpc>"))),
        Err(error) => (recover_envelope(&message).unwrap_or_default(), Err(error)),
    };
    (envelope, operation.map_err(|error| error.layer(Layer::Rpc)))
}

fn operation_in(rpc: Element) -> Result<Element, Error> {
    if *rpc.namespace != *xml::NETCONF {
        let error = Error::element(
            Tag::UnknownNamespace,
            "rpc",
            format!("<rpc> must be in the namespace {}", xml::NETCONF),
        );
        return Err(error.info("bad-namespace", shorten(&rpc.namespace)));
    }
    if rpc.attribute("", "message-id").or(rpc.attribute(xml::NETCONF, "message-id")).is_none() {
        return Err(Error::attribute(
            Tag::MissingAttribute,
            "message-id",
            "rpc",
            "the request has no message-id",
        ));
    }
    only_child(rpc)
}

fn only_child(mut holder: Element) -> Result<Element, Error> {
    match holder.children.pop() {
        Some(only) if holder.children.is_empty() => Ok(only),
        Some(extra) => Err(unexpected(&extra, &format!("<{}> holds one operation", holder.name))),
        None => Err(Error::element(
            Tag::MissingElement,
            &holder.name,
            format!("<{}> holds no operation", holder.name),
        )),
    }
}

fn unexpected(element: &Element, rule: &str) -> Error {
    let name = shorten(&element.name);
    Error::element(Tag::UnknownElement, &name, format!("<{name}> is not expected here: {rule}"))
}

/// The envelope of a message that is broken further in. Without it, a client would wait for its reply for ever.
fn recover_envelope(message: &[u8]) -> Option<Envelope> {
    let head = message[..message.len().min(HEAD_BYTES)].utf8_chunks().next()?.valid();
    let rpc = head
        .match_indices('>')
        .take(8)
        .find_map(|(end, _)| Element::parse(&format!("{}/>", &head[..end])).ok())?;
    (rpc.name == "rpc").then(|| Envelope::of(&rpc))
}

impl Request {
    pub fn read(datastore: &Datastore, client: &Client, mut element: Element) -> Result<Self, Error> {
        let schema = &datastore.schema;
        // RFC 7950, Section 7.15.2.
        if element.name == "action" && *element.namespace == *xml::YANG {
            let call = schema.read_event(&only_child(element)?)?;
            return match call.event() {
                Some((path, _)) if path.len() > 1 => Ok(Self::Call(call)),
                _ => Err(Error::element(Tag::MissingElement, "action", "<action> names no action")),
            };
        }
        if element.namespace.is_empty() {
            element.namespace = xml::NETCONF.into();
        }
        let operation =
            schema.root.find(&element.namespace, &element.name).filter(|node| node.kind == Kind::Operation);
        let operation = operation.ok_or_else(|| unknown_operation(schema, &element))?;
        let is_own = super::modules(true).iter().any(|module| module.name == operation.module.name);
        // RFC 8341, Section 3.4.4: anyone may leave.
        if qualified_name(operation) != ietf_netconf::CLOSE_SESSION {
            datastore.access(client).check_execute(&[Step::any(operation)])?;
        }
        if !is_own {
            return schema.read_event(&element).map(Self::Call);
        }
        let mut attachments = Vec::new();
        normalize(operation, &mut element, &mut attachments);
        let (path, input) =
            read_input(schema, &element).map_err(|error| as_protocol_error(error, operation))?;
        Ok(Self::Own(Parameters { path, input, attachments }))
    }
}

fn unknown_operation(schema: &Schema, element: &Element) -> Error {
    let meant = schema.root.child(&element.name).filter(|node| node.kind == Kind::Operation);
    let hint =
        meant.map(|meant| format!("; its namespace is {}", meant.module.namespace)).unwrap_or_default();
    let message = format!(
        "there is no operation \"{}\" in {}{hint}",
        shorten(&element.name),
        shorten(&element.namespace)
    );
    Error::new(Tag::OperationNotSupported, message).layer(Layer::Protocol)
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
        if schema.kind == Kind::Any || schema.name.ends_with("xpath-filter") {
            let mut stand_in = Element::default();
            stand_in.name = child.name.clone();
            stand_in.namespace = child.namespace.clone();
            stand_in.text = if schema.kind == Kind::Any { "" } else { "1" }.into();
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
        schema.validate_call(&call, &Node::empty(&schema.root))?;
    }
    Ok((path, input.clone()))
}

/// As the constants of the model spell a top-level node.
fn qualified_name(operation: &SchemaNode) -> String {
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

pub(super) fn missing(name: &str) -> Error {
    Error::element(Tag::MissingElement, name, format!("the parameter \"{name}\" is missing or empty"))
        .layer(Layer::Protocol)
}

/// Refuses input that lacks the mandatory leaf `name`. Only that of `modify-subscription` can get this far.
pub(super) fn require<D: Definition>(input: Reader<'_, D>, name: &str) -> Result<(), Error> {
    input.to_node().child(name).map(drop).ok_or_else(|| missing(name))
}

impl Parameters {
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
        Some(self.attachments.swap_remove(at))
    }
}
