//! Reads a message as a request: its envelope, then its operation and parameters.

use super::reply::Envelope;
use super::wire::Message;
use crate::datastore::{Client, Datastore, Parameters, qualified_name};
use crate::subscriptions;
use crate::yang::cost::DeniedRequest;
use crate::yang::model::ietf_netconf;
use crate::yang::xml::{self, Element};
use crate::yang::{Error, Kind, Layer, Node, Schema, Step, Tag, shorten};

/// How far into a broken message its `<rpc>` tag is looked for.
const HEAD_BYTES: usize = DeniedRequest::HEAD_BYTES;

pub(super) enum Request {
    /// An operation of NETCONF itself, which the client may run.
    Own(Parameters),
    /// Any other RPC or action, for [`Datastore::invoke`].
    Call(Node),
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
        let is_own = super::modules(true, true).iter().any(|module| module.name == operation.module.name)
            || subscriptions::has_operation(operation);
        // RFC 8341, Section 3.4.4: anyone may leave.
        if qualified_name(operation) != ietf_netconf::CLOSE_SESSION {
            datastore.access(client).check_execute(&[Step::any(operation)])?;
        }
        if !is_own {
            return schema.read_event(&element).map(Self::Call);
        }
        Parameters::read(schema, operation, element).map(Self::Own)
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
