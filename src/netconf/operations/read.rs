//! The operations that read: `get`, `get-config`, `get-data` (RFC 8526) and `get-schema` (RFC 6022).

use super::invalid;
use crate::datastore::{Defaults, Filter, Origins, Query, Source};
use crate::netconf::reply::{Envelope, Failure};
use crate::netconf::request::{Parameters, missing};
use crate::netconf::session::Session;
use crate::yang::xml::{self, Element};
use crate::yang::{Error, Layer, Node, Schema, Tag, XmlWriter, shorten};

impl Session {
    pub(super) fn get(&mut self, mut parameters: Parameters, envelope: &Envelope) -> Result<(), Failure> {
        let schema = &self.datastore.schema;
        let input = parameters.input.clone();
        let mut query = Query {
            defaults: input.text("with-defaults").and_then(Defaults::named).unwrap_or_default(),
            ..Query::default()
        };
        let source = match parameters.name() {
            "get" => Source::RunningAndState,
            "get-config" => self.source(&parameters, "source")?,
            _ => {
                query.config = input.get("config-filter");
                query.depth = input.get("max-depth");
                query.origins = origins(&input);
                query.with_origin = input.child("with-origin").is_some();
                self.source(&parameters, "datastore")?
            }
        };
        query.filter = match (parameters.take("subtree-filter"), parameters.take("xpath-filter")) {
            (Some(subtree), _) => Filter::subtree(schema, &subtree)?,
            (_, Some(xpath)) => Filter::xpath(schema, &xpath.text, Some(&xpath))?,
            _ => filter_parameter(schema, parameters.take("filter"))?,
        };
        let start = format!("{}<data xmlns=\"{}\">", envelope.start(), input.schema.module.namespace);
        self.send_data(start, source, &query, &format!("</data>{}", Envelope::END))
    }

    /// Sends a message with data in the middle, a part at a time.
    pub(in crate::netconf) fn send_data(
        &mut self,
        start: String,
        source: Source,
        query: &Query,
        end: &str,
    ) -> Result<(), Failure> {
        let mut writer = XmlWriter::new(&self.datastore.schema);
        writer.out = start;
        let gone = |_| Error::new(Tag::OperationFailed, "the session has ended");
        self.datastore.read(&self.client, source, query, &mut writer, &mut |writer| {
            self.wire.drain(&mut writer.out).map_err(gone)
        })?;
        Ok(self.wire.send(&(writer.out + end))?)
    }

    /// The datastore that a parameter names, by an element inside it or by an identity.
    pub(super) fn source(&self, parameters: &Parameters, name: &str) -> Result<Source, Error> {
        let given = parameters.input.child(name).ok_or_else(|| missing(name))?;
        let identity = match given.children().next().unwrap_or(given) {
            leaf if &*leaf.schema.name == "datastore" => leaf.as_str().to_owned(),
            leaf => format!("ietf-datastores:{}", leaf.schema.name),
        };
        self.datastore
            .source(&identity)
            .ok_or_else(|| invalid(format!("the agent has no datastore {identity}")))
    }

    pub(super) fn get_schema(&self, parameters: &Parameters) -> Result<String, Error> {
        let input = &parameters.input;
        let name = parameters.require::<String>("identifier")?;
        if input.text("format").is_some_and(|format| format != "ietf-netconf-monitoring:yang") {
            return Err(invalid("modules are served only in the format \"yang\""));
        }
        let version = input.text("version").filter(|version| !version.is_empty());
        let mut found = self
            .datastore
            .schema
            .texts()
            .filter(|text| text.name == name && version.is_none_or(|version| text.revision == version));
        match (found.next(), found.next()) {
            (Some(only), None) => {
                let mut out = format!("<data xmlns=\"{}\">", input.schema.module.namespace);
                xml::push_text(&mut out, only.text);
                Ok(out + "</data>")
            }
            (Some(_), Some(_)) => Err(Error::new(
                Tag::OperationFailed,
                format!("there are several versions of {name}; name one"),
            )
            .app_tag("data-not-unique")),
            (None, _) => {
                let version =
                    version.map(|version| format!(" of version {}", shorten(version))).unwrap_or_default();
                Err(invalid(format!("the agent has no module \"{}\"{version}", shorten(&name))))
            }
        }
    }
}

/// Reads a `<filter>`, whose attributes give its type (RFC 6241, Sections 6.1 and 8.9).
pub(in crate::netconf) fn filter_parameter(
    schema: &Schema,
    filter: Option<Element>,
) -> Result<Filter, Error> {
    let Some(filter) = filter else { return Ok(Filter::All) };
    let attribute = |name| {
        filter
            .attributes
            .iter()
            .find(|attribute| attribute.name == name)
            .map(|attribute| attribute.value.as_str())
    };
    let fault =
        |tag, name, message: &str| Err(Error::attribute(tag, name, "filter", message).layer(Layer::Protocol));
    match (attribute("type"), attribute("select")) {
        (None | Some("subtree"), None) => Filter::subtree(schema, &filter),
        (None | Some("xpath"), Some(select)) => Filter::xpath(schema, select, Some(&filter)),
        (Some("xpath"), None) => {
            fault(Tag::MissingAttribute, "select", "an XPath filter has its expression in \"select\"")
        }
        (Some("subtree"), Some(_)) => {
            fault(Tag::UnknownAttribute, "select", "a subtree filter has no \"select\"")
        }
        (Some(_), _) => fault(Tag::BadAttribute, "type", "the type of a filter is \"subtree\" or \"xpath\""),
    }
}

fn origins(input: &Node) -> Option<Origins> {
    [("origin-filter", false), ("negated-origin-filter", true)].into_iter().find_map(|(list, negated)| {
        let named: Vec<_> = input.entries(list).map(|origin| origin.as_str().to_owned()).collect();
        (!named.is_empty()).then_some(Origins { named, negated })
    })
}
