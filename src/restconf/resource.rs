//! What the path of a URL names (RFC 8040, Section 3; RFC 8527, Section 3.1).

use std::borrow::Cow;
use std::sync::Arc;

use percent_encoding::percent_decode_str;

use super::Restconf;
use super::encoding::Encoding;
use super::fault::Fault;
use super::site::Document;
use crate::datastore::Source;
use crate::yang::{Kind, Path, Schema, SchemaNode, Step, shorten};

pub(super) const STREAMS: &str = "/restconf/streams/NETCONF/";

pub(super) enum Resource {
    Fixed(Fixed),
    /// A datastore if the path is empty. The last step may name all the entries of a list.
    Data {
        source: Source,
        path: Path,
    },
    /// An RPC or an action.
    Operation(Path),
    Stream(Encoding),
    Subscription(u32),
    /// With the path of its RPC.
    Document(&'static Document, Path),
}

#[derive(Clone, Copy)]
pub(super) enum Fixed {
    Root,
    Operations,
    LibraryVersion,
}

impl Resource {
    pub fn parse(server: &Restconf, url: &str) -> Result<Self, Fault> {
        let mut documents = server.site.iter().flat_map(|site| site.content.documents);
        if let Some(document) = documents.find(|document| document.path == url) {
            return Ok(Self::Document(document, server.rpc(document.rpc)?));
        }
        let schema = &server.datastore.schema;
        let segments: Vec<&str> = url.strip_suffix('/').unwrap_or(url).split('/').collect();
        let (source, below) = match segments[..] {
            ["", "restconf"] => return Ok(Self::Fixed(Fixed::Root)),
            ["", "restconf", "operations"] => return Ok(Self::Fixed(Fixed::Operations)),
            ["", "restconf", "yang-library-version"] => return Ok(Self::Fixed(Fixed::LibraryVersion)),
            ["", "restconf", "streams", "NETCONF", "xml"] => return Ok(Self::Stream(Encoding::Xml)),
            ["", "restconf", "streams", "NETCONF", "json"] => return Ok(Self::Stream(Encoding::Json)),
            ["", "restconf", "subscriptions", id] if let Ok(id) = id.parse() => {
                return Ok(Self::Subscription(id));
            }
            ["", "restconf", "operations", name] => return Ok(Self::Operation(server.rpc(&decode(name)?)?)),
            ["", "restconf", "data", ref below @ ..] => (Source::RunningAndState, below),
            ["", "restconf", "ds", name, ref below @ ..] => (
                server
                    .datastore
                    .source(&decode(name)?)
                    .ok_or_else(|| Fault::not_found("the agent has no such datastore"))?,
                below,
            ),
            _ => return Err(Fault::not_found("there is no such resource; RESTCONF is at /restconf")),
        };
        let path = data_path(schema, below)?;
        match (path.last().map(|step| step.schema.kind), source) {
            (Some(Kind::Operation), Source::RunningAndState | Source::Operational) if path.len() > 1 => {
                Ok(Self::Operation(path))
            }
            (Some(Kind::Operation | Kind::Notification), _) => {
                Err(Fault::not_found("this is not a data resource"))
            }
            _ => Ok(Self::Data { source, path }),
        }
    }

    pub fn methods(&self) -> &'static str {
        const READING: &str = "OPTIONS, GET, HEAD";
        match self {
            Self::Operation(_) | Self::Document(..) => "OPTIONS, POST",
            Self::Data { source: Source::Config(_) | Source::RunningAndState, path } => match path.last() {
                None => "OPTIONS, GET, HEAD, POST, PUT, PATCH",
                Some(Step { schema, keys }) if !schema.config || schema.is_multiple() && keys.is_empty() => {
                    READING
                }
                Some(step) if step.schema.is_key => "OPTIONS, GET, HEAD, PUT, PATCH",
                Some(step) if step.schema.is_terminal() => "OPTIONS, GET, HEAD, PUT, PATCH, DELETE",
                Some(_) => "OPTIONS, GET, HEAD, POST, PUT, PATCH, DELETE",
            },
            _ => READING,
        }
    }
}

impl Restconf {
    fn rpc(&self, name: &str) -> Result<Path, Fault> {
        let found = child(&self.datastore.schema.root, name).ok().filter(|node| self.offers(node));
        let found = found
            .ok_or_else(|| Fault::not_found("there is no such operation; /restconf/operations lists them"))?;
        Ok([Step::any(found)].into_iter().collect())
    }

    /// Whether a top-level node is an RPC that can be invoked here.
    pub(super) fn offers(&self, node: &SchemaNode) -> bool {
        node.kind == Kind::Operation && !self.foreign.contains(&node.module.name.as_str())
    }
}

/// RFC 8040, Section 3.5.3.
pub(super) fn data_path(schema: &Schema, segments: &[&str]) -> Result<Path, Fault> {
    path_below(schema, Path::default(), segments)
}

/// The same, starting from the node at `path`.
pub(super) fn path_below(schema: &Schema, mut path: Path, segments: &[&str]) -> Result<Path, Fault> {
    for segment in segments {
        let parent = match path.last() {
            None => &schema.root,
            Some(Step { schema, keys }) if schema.is_multiple() && keys.is_empty() => {
                return Err(Fault::invalid(format!(
                    "name an entry of \"{0}\" to go below it: {0}=KEY",
                    schema.name
                )));
            }
            Some(step) if !step.schema.is_data() => {
                return Err(Fault::not_found("this is not a data resource"));
            }
            Some(step) => &step.schema,
        };
        let (name, keys) =
            segment.split_once('=').map_or((*segment, None), |(name, keys)| (name, Some(keys)));
        let node = child(parent, &decode(name)?)?;
        let step = match keys {
            Some(keys) => {
                Step::with_keys(schema, node, &keys.split(',').map(decode).collect::<Result<Vec<_>, _>>()?)?
            }
            None => Step::any(node),
        };
        path.push(step);
    }
    Ok(path)
}

/// The child called `module:name`, or `name` in its parent's module.
pub(super) fn child<'a>(parent: &'a SchemaNode, identifier: &str) -> Result<&'a Arc<SchemaNode>, Fault> {
    let (module, name) = identifier.split_once(':').unwrap_or((&parent.module.name, identifier));
    parent.children.iter().find(|child| *child.name == *name && child.module.name == module).ok_or_else(
        || {
            let hint = parent
                .child(name)
                .map(|meant| format!("; write {}:{name}", meant.module.name))
                .unwrap_or_default();
            Fault::not_found(format!("there is no node \"{}\" here{hint}", shorten(identifier)))
        },
    )
}

pub(super) fn decode(text: &str) -> Result<Cow<'_, str>, Fault> {
    percent_decode_str(text).decode_utf8().map_err(|_| Fault::invalid("the URL is not UTF-8"))
}
