//! Errors, as a status and an `errors` body (RFC 8040, Section 7).

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode};
use serde_json::{Map, Value, json};

use super::NAMESPACE;
use super::encoding::Encoding;
use super::exchange::{Body, uncached};
use crate::net::Full;
use crate::yang::model::ietf_yang_push::groupings::hints;
use crate::yang::string::replace_forbidden;
use crate::yang::xml::{self, Element};
use crate::yang::{Error, Layer, Schema, Tag, XmlWriter};

#[derive(Debug)]
pub(super) struct Fault {
    status: StatusCode,
    error: Error,
}

/// The message of the error that becomes status 412.
pub(super) const UNMET: &str = "the configuration is not as the request's condition expects";

impl Fault {
    pub fn new(status: StatusCode, tag: Tag, message: impl Into<String>) -> Self {
        Self { status, error: Error::new(tag, message).layer(Layer::Protocol) }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, Tag::InvalidValue, message)
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, Tag::InvalidValue, message)
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn status(&self) -> StatusCode {
        self.status
    }

    pub fn tag(&self) -> Tag {
        self.error.tag
    }

    pub fn into_response(self, schema: &Schema, encoding: Encoding) -> Response<Body> {
        let text = match encoding {
            Encoding::Xml => self.xml_errors(schema, NAMESPACE),
            Encoding::Json => json!({ "ietf-restconf:errors": self.json_errors() }).to_string(),
        };
        let mut response = Response::new(Body::Whole(Some(text.into())));
        *response.status_mut() = self.status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(encoding.media_type()));
        uncached(response)
    }

    /// The `errors` element, in the `namespace` of the module that uses it.
    pub fn xml_errors(&self, schema: &Schema, namespace: &str) -> String {
        let error = &self.error;
        let mut writer = XmlWriter::new(schema);
        writer.out = format!("<errors xmlns=\"{namespace}\"><error>");
        self.tags().for_each(|(name, text)| xml::push_element(&mut writer.out, name, text));
        if let Some(path) = self.path() {
            writer.data_path("error-path", "", &path);
        }
        xml::push_element(&mut writer.out, "error-message", &error.message);
        if !error.info.is_empty() {
            writer.out.extend(["<error-info>", &error.info, "</error-info>"]);
        }
        writer.out + "</error></errors>"
    }

    /// The content of `errors`.
    pub fn json_errors(&self) -> Value {
        let mut members: Map<_, _> = self.tags().map(|(name, text)| (name.to_owned(), text.into())).collect();
        members.extend(self.path().map(|path| ("error-path".to_owned(), path.to_string().into())));
        members.insert("error-message".into(), replace_forbidden(&self.error.message).into());
        // The others have paths with XML prefixes, and the message says as much.
        let info = Element::parse_all(&self.error.info)
            .unwrap_or_default()
            .into_iter()
            .filter(|element| element.name != "non-unique");
        let info: Map<_, _> = info.map(info_member).collect();
        members.extend((!info.is_empty()).then(|| ("error-info".to_owned(), info.into())));
        json!({ "error": [members] })
    }

    fn tags(&self) -> impl Iterator<Item = (&str, &str)> {
        let app_tag = self.error.app_tag.as_deref().map(|tag| ("error-app-tag", tag));
        [("error-type", self.error.layer.name()), ("error-tag", self.error.tag.name())]
            .into_iter()
            .chain(app_tag)
    }

    fn path(&self) -> Option<crate::yang::Path> {
        self.error.path.as_ref().map(|path| path.expressible()).filter(|path| !path.is_empty())
    }
}

/// A leaf of `error-info`, or the hints for a subscription, whose module is the last part of their namespace.
fn info_member(element: Element) -> (String, Value) {
    if element.children.is_empty() {
        return (element.name.into(), element.text.as_str().into());
    }
    let module = element.namespace.rsplit(':').next().unwrap_or_default();
    let hint = |hint: &Element| {
        let period = hint.text.parse::<u32>().ok().filter(|_| hint.name == hints::PERIOD_HINT);
        (hint.name.to_string(), period.map_or_else(|| hint.text.as_str().into(), Value::from))
    };
    (format!("{module}:{}", element.name), element.children.iter().map(hint).collect::<Map<_, _>>().into())
}

impl From<Full> for Fault {
    fn from(full: Full) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, Tag::ResourceDenied, full.to_string())
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        let status = match error.tag {
            _ if error.is_not_found() => StatusCode::NOT_FOUND,
            Tag::TooBig => StatusCode::PAYLOAD_TOO_LARGE,
            Tag::AccessDenied => StatusCode::FORBIDDEN,
            Tag::InUse | Tag::LockDenied | Tag::ResourceDenied | Tag::DataExists | Tag::DataMissing => {
                StatusCode::CONFLICT
            }
            Tag::OperationNotSupported => StatusCode::NOT_IMPLEMENTED,
            // The RFC offers these two. A broken constraint is the client's doing, and trying again is no use.
            Tag::OperationFailed if error.message == UNMET || error.path.is_some() => {
                StatusCode::PRECONDITION_FAILED
            }
            Tag::OperationFailed => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::BAD_REQUEST,
        };
        Self { status, error }
    }
}
