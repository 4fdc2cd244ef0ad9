//! The operations that read: `get`, `get-config`, `get-data` (RFC 8526) and `get-schema` (RFC 6022).

use super::{chosen, invalid};
use crate::datastore::{Defaults, Filter, Origins, Parameters, Query, Source};
use crate::netconf::reply::{Envelope, Failure};
use crate::netconf::session::Session;
use crate::yang::model::ietf_netconf::{get, get_config};
use crate::yang::model::ietf_netconf_monitoring::{get_schema, identities};
use crate::yang::model::ietf_netconf_nmda::get_data;
use crate::yang::model::ietf_netconf_with_defaults::groupings::with_defaults_parameters;
use crate::yang::xml::{self, Element};
use crate::yang::{Error, Layer, Schema, Tag, XmlWriter, shorten};

impl Session {
    pub(super) fn get(
        &mut self,
        input: get::Reader<'_>,
        mut parameters: Parameters,
        envelope: &Envelope,
    ) -> Result<(), Failure> {
        let query = Query {
            filter: filter_parameter(&self.datastore.schema, parameters.take(get::FILTER))?,
            defaults: defaults(input.as_with_defaults_parameters()),
            ..Query::default()
        };
        self.reply_with_data(Source::RunningAndState, &query, &parameters, envelope)
    }

    pub(super) fn get_config(
        &mut self,
        input: get_config::Reader<'_>,
        mut parameters: Parameters,
        envelope: &Envelope,
    ) -> Result<(), Failure> {
        let source = input.source();
        let store = chosen(get_config::SOURCE, source.running(), source.candidate(), source.startup())?;
        let query = Query {
            filter: filter_parameter(&self.datastore.schema, parameters.take(get_config::FILTER))?,
            defaults: defaults(input.as_with_defaults_parameters()),
            ..Query::default()
        };
        self.reply_with_data(Source::Config(store), &query, &parameters, envelope)
    }

    pub(super) fn get_data(
        &mut self,
        input: get_data::Reader<'_>,
        mut parameters: Parameters,
        envelope: &Envelope,
    ) -> Result<(), Failure> {
        let schema = &self.datastore.schema;
        let source = self.source(input.datastore())?;
        let filter =
            match (parameters.take(get_data::SUBTREE_FILTER), parameters.take(get_data::XPATH_FILTER)) {
                (Some(subtree), _) => Filter::subtree(schema, &subtree)?,
                (_, Some(xpath)) => Filter::xpath(schema, &xpath.text, Some(&xpath))?,
                _ => Filter::All,
            };
        let query = Query {
            filter,
            config: input.config_filter(),
            origins: origins(input),
            depth: input.max_depth().other().map(usize::from),
            depth_cuts_keys: false,
            defaults: defaults(input.as_with_defaults_parameters()),
            with_origin: input.with_origin(),
            only_notifiable: false,
        };
        self.reply_with_data(source, &query, &parameters, envelope)
    }

    fn reply_with_data(
        &mut self,
        source: Source,
        query: &Query,
        parameters: &Parameters,
        envelope: &Envelope,
    ) -> Result<(), Failure> {
        let namespace = &parameters.input.schema.module.namespace;
        let start = format!("{}<data xmlns=\"{namespace}\">", envelope.start());
        let mut writer = XmlWriter::new(&self.datastore.schema);
        writer.out = start;
        writer.indents = self.server.indents();
        let gone = |_| Error::new(Tag::OperationFailed, "the session has ended");
        let mut drain = |writer: &mut XmlWriter<'_>| self.wire.drain(&mut writer.out).map_err(gone);
        self.datastore.read(&self.client, source, query, &mut writer, &mut drain)?;
        writer.break_line(0);
        Ok(self.wire.send(&(writer.out + "</data>" + Envelope::END))?)
    }

    pub(super) fn get_schema(
        &self,
        input: get_schema::Reader<'_>,
        parameters: &Parameters,
    ) -> Result<String, Error> {
        let name = input.identifier();
        if input.format().is_some_and(|format| format != identities::YANG) {
            return Err(invalid("modules are served only in the format \"yang\""));
        }
        let version = input.version().filter(|version| !version.is_empty());
        let mut found = self
            .datastore
            .schema
            .texts()
            .filter(|text| text.name == name && version.is_none_or(|version| text.revision == version));
        match (found.next(), found.next()) {
            (Some(only), None) => {
                let mut out = format!("<data xmlns=\"{}\">", parameters.input.schema.module.namespace);
                xml::push_text(&mut out, &only.text.read());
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
                Err(invalid(format!("the agent has no module \"{}\"{version}", shorten(name))))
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

pub(super) fn defaults(input: with_defaults_parameters::Reader<'_>) -> Defaults {
    input.with_defaults().map(Defaults::from).unwrap_or_default()
}

fn origins(input: get_data::Reader<'_>) -> Option<Origins> {
    let wanted = Origins { named: input.origin_filter().map(String::from).collect(), negated: false };
    let unwanted =
        Origins { named: input.negated_origin_filter().map(String::from).collect(), negated: true };
    [wanted, unwanted].into_iter().find(|origins| !origins.named.is_empty())
}
