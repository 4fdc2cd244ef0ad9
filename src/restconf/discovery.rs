//! What the server says about itself (RFC 8040, Sections 3.1, 3.3 and 9).

use hyper::header::{ALLOW, CONTENT_TYPE, HOST, HeaderValue};
use hyper::http::uri::Authority;
use hyper::{Method, Response, StatusCode};
use serde_json::{Map, json};

use super::encoding::Encoding;
use super::exchange::{Body, Exchange, uncached};
use super::fault::Fault;
use super::options::Options;
use super::resource::{Fixed, STREAMS};
use super::{NAMESPACE, Restconf};
use crate::datastore::Component;
use crate::subscriptions::{STREAM, STREAM_DESCRIPTION};
use crate::time::date_and_time;
use crate::yang::model::ietf_restconf_monitoring::{self, restconf_state::streams::stream::access};
use crate::yang::{Builder, Node, xml};

const LIBRARY_VERSION: &str = "2019-01-04";
const CAPABILITIES: [&str; 9] = [
    "defaults:1.0?basic-mode=explicit",
    "depth:1.0",
    "fields:1.0",
    "filter:1.0",
    "with-defaults:1.0",
    "with-operational-defaults:1.0",
    "with-origin:1.0",
    "yang-patch:1.0",
    "replay:1.0",
];

pub(super) fn host_meta(method: &Method) -> Response<Body> {
    if ![Method::GET, Method::HEAD].contains(method) {
        let mut response = Response::new(Body::Whole(None));
        response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD, OPTIONS"));
        if method != Method::OPTIONS {
            *response.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
        }
        return uncached(response);
    }
    let text = r#"<XRD xmlns="http://docs.oasis-open.org/ns/xri/xrd-1.0"><Link rel="restconf" href="/restconf"/></XRD>"#;
    let mut response = Response::new(Body::Whole(Some(text.into())));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/xrd+xml"));
    uncached(response)
}

impl Exchange {
    pub(super) fn describe(&mut self, part: Fixed) -> Result<(), Fault> {
        Options::parse(self.request.uri.query(), &[])?;
        let server = self.server.clone();
        let encoding = self.negotiate()?;
        let operations = server.datastore.schema.root.children.iter().filter(|node| server.offers(node));
        let (name, xml, json) = match part {
            Fixed::LibraryVersion => {
                ("yang-library-version", LIBRARY_VERSION.to_owned(), json!(LIBRARY_VERSION))
            }
            Fixed::Root => (
                "restconf",
                format!("<data/><operations/><yang-library-version>{LIBRARY_VERSION}</yang-library-version>"),
                json!({ "data": {}, "operations": {}, "yang-library-version": LIBRARY_VERSION }),
            ),
            Fixed::Operations => {
                let mut elements = String::new();
                let mut members = Map::new();
                for node in operations {
                    elements.extend(["<", &node.name]);
                    xml::push_attribute(&mut elements, "", "xmlns", &node.module.namespace);
                    elements += "/>";
                    members.insert(format!("{}:{}", node.module.name, node.name), json!([null]));
                }
                ("operations", elements, members.into())
            }
        };
        self.finish(match encoding {
            Encoding::Xml => format!("<{name} xmlns=\"{NAMESPACE}\">{xml}</{name}>"),
            Encoding::Json => json!({ format!("ietf-restconf:{name}"): json }).to_string(),
        })
    }

    /// The host and port that the client knows the agent by.
    pub(super) fn authority(&self) -> Option<String> {
        Authority::try_from(self.request.headers.get(HOST)?.as_bytes())
            .ok()
            .map(|authority| authority.to_string())
    }
}

impl Component for Restconf {
    fn state(&self, root: &mut Builder) {
        let replay = self.datastore.notifier.replay();
        let capabilities = &CAPABILITIES[..CAPABILITIES.len() - usize::from(replay.is_none())];
        let Some(authority) = &self.default_authority() else { return };
        ietf_restconf_monitoring::Writer::of(root).restconf_state(|state| {
            state.capabilities(|all| {
                all.capability(
                    capabilities.iter().map(|name| format!("urn:ietf:params:restconf:capability:{name}")),
                );
            });
            state.streams(|streams| {
                streams.stream(STREAM, |stream| {
                    stream.description(STREAM_DESCRIPTION).replay_support(replay.is_some());
                    stream.replay_log_creation_time(replay.map(|replay| date_and_time(replay.created)));
                    for name in [Encoding::Xml, Encoding::Json].map(Encoding::name) {
                        stream.access(name, |access| _ = access.location(location(authority, name)));
                    }
                });
            });
        });
    }
}

/// If `leaf` is the location of a stream, the same under the name that the client knows the agent by.
pub(super) fn relocate(leaf: &Node, authority: &str) -> Option<Node> {
    let is_location = &*leaf.schema.name == access::LOCATION
        && leaf.schema.module.name == ietf_restconf_monitoring::MODULE.name;
    let (_, encoding) = is_location.then(|| leaf.as_str().rsplit_once('/'))??;
    Some(Builder::value(&leaf.schema, location(authority, encoding)))
}

fn location(authority: &str, encoding: &str) -> String {
    format!("https://{authority}{STREAMS}{encoding}")
}
