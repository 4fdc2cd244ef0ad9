//! Replies and their errors (RFC 6241, Sections 4.2 and 4.3).

use super::wire::WireError;
use crate::yang::xml::{self, Element};
use crate::yang::{Error, Schema, XmlWriter};

/// The attributes of a request, which its reply must carry.
#[derive(Default)]
pub(super) struct Envelope(String);

/// Why a request has not been answered yet.
pub(super) enum Failure {
    Refused(Vec<Error>),
    Broken,
}

impl Envelope {
    pub const END: &str = "</rpc-reply>";

    pub fn of(rpc: &Element) -> Self {
        let mut attributes = String::new();
        rpc.prefixes()
            .for_each(|(prefix, namespace)| xml::push_attribute(&mut attributes, "xmlns", prefix, namespace));
        rpc.write_attributes(&mut attributes);
        Self(attributes)
    }

    pub fn start(&self) -> String {
        format!("<rpc-reply xmlns=\"{}\"{}>", xml::NETCONF, self.0)
    }

    /// A reply that holds `content`, or `<ok/>` if there is none.
    pub fn wrap(&self, content: &str) -> String {
        self.start() + if content.is_empty() { "<ok/>" } else { content } + Self::END
    }

    pub fn errors(&self, schema: &Schema, errors: &[Error]) -> String {
        let mut writer = XmlWriter::new(schema);
        errors.iter().for_each(|error| write_error(&mut writer, error));
        self.wrap(&writer.out)
    }
}

fn write_error(writer: &mut XmlWriter<'_>, error: &Error) {
    writer.out += "<rpc-error>";
    let app_tag = error.app_tag.as_deref().map(|tag| ("error-app-tag", tag));
    let fixed =
        [("error-type", error.layer.name()), ("error-tag", error.tag.name()), ("error-severity", "error")];
    fixed.into_iter().chain(app_tag).for_each(|(name, text)| xml::push_element(&mut writer.out, name, text));
    if let Some(path) = error.path.as_ref().filter(|path| !path.is_empty()) {
        writer.error_path(path);
    }
    writer.out += "<error-message xml:lang=\"en\">";
    xml::push_text(&mut writer.out, &error.message);
    writer.out += "</error-message>";
    if !error.info.is_empty() {
        writer.out.extend(["<error-info>", &error.info, "</error-info>"]);
    }
    writer.out += "</rpc-error>";
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Refused(vec![error])
    }
}

impl From<WireError> for Failure {
    fn from(_: WireError) -> Self {
        Self::Broken
    }
}
