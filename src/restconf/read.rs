//! GET and HEAD on data (RFC 8040, Section 4.3).

use std::sync::Arc;

use hyper::StatusCode;

use super::NAMESPACE;
use super::encoding::Encoding;
use super::exchange::Exchange;
use super::fault::Fault;
use super::options::Options;
use crate::datastore::{Defaults, Filter, Query, Source, Store};
use crate::yang::model::ietf_netconf_with_defaults::WithDefaultsMode;
use crate::yang::{Annotations, Error, JsonWriter, Kind, Node, Origin, Path, SchemaNode, Sink, XmlWriter};

impl Exchange {
    pub(super) fn get(&mut self, source: Source, path: &Path) -> Result<(), Fault> {
        let query = self.query(source, path)?;
        let encoding = self.negotiate()?;
        self.check_as(if query.config == Some(true) { "get-config" } else { "get" })?;
        // Before the data, so that a tag is never newer than what it is sent with.
        let revision = self.datastore.revision();
        match (self.datastore.count(&self.client, source, path), encoding) {
            (0, _) => {
                self.datastore.check_available(source)?;
                return Err(Error::absent(path).into());
            }
            (2.., Encoding::Xml) => {
                return Err(Fault::invalid(
                    "XML can hold only one entry; name one, get the parent, or accept JSON",
                ));
            }
            _ => {}
        }
        let is_running = matches!(source, Source::Config(Store::Running) | Source::Intended);
        if (is_running || source == Source::RunningAndState)
            && path.last().is_none_or(|step| step.schema.config)
        {
            self.set_revision(revision, encoding);
            // State changes while the tag does not, so a reply that has any is never "not modified".
            if (is_running || query.config == Some(true)) && self.is_not_modified(revision, encoding) {
                return self.finish_empty(StatusCode::NOT_MODIFIED);
            }
        }
        let schema = self.datastore.schema.clone();
        let text = match (encoding, path.is_empty()) {
            (Encoding::Xml, is_root) => {
                let mut writer = XmlWriter::new(&schema);
                writer.out = if is_root { format!("<data xmlns=\"{NAMESPACE}\">") } else { String::new() };
                self.read(source, path, &query, writer, |writer| &mut writer.out)?.out
                    + if is_root { "</data>" } else { "" }
            }
            (Encoding::Json, is_root) => {
                let mut writer = JsonWriter::new(&schema);
                writer.out.insert_str(0, if is_root { "{\"ietf-restconf:data\":" } else { "" });
                self.read(source, path, &query, writer, |writer| &mut writer.out)?.finish()
                    + if is_root { "}" } else { "" }
            }
        };
        self.finish(text)
    }

    fn query(&self, source: Source, path: &Path) -> Result<Query, Fault> {
        let names = ["content", "depth", "fields", "with-defaults", "with-origin"];
        let options = Options::parse(
            self.request.uri.query(),
            if source == Source::Operational { &names } else { &names[..4] },
        )?;
        // Each field's path and pattern repeat the keys of the URL.
        let fields = options.text("fields").map_or(0, |text| text.matches(';').count());
        self.memory.add(2 * fields * path.key_bytes()).map_err(Error::from)?;
        let content = |text: &str| {
            [("all", None), ("config", Some(true)), ("nonconfig", Some(false))]
                .into_iter()
                .find(|(name, _)| *name == text)
        };
        let depth = |text: &str| {
            if text == "unbounded" { Some(None) } else { text.parse::<std::num::NonZeroU16>().ok().map(Some) }
        };
        let depth = options.get("depth", "from 1 to 65535, or unbounded", depth)?.flatten();
        let defaults =
            options.get("with-defaults", "explicit, trim, report-all or report-all-tagged", |name| {
                WithDefaultsMode::from_name(name).map(Defaults::from)
            })?;
        // RFC 8040, Section 3.5.4: a leaf that is asked for has its default.
        let usual = if path.last().is_some_and(|step| step.schema.is_terminal()) {
            Defaults::All
        } else {
            Defaults::Explicit
        };
        Ok(Query {
            filter: Filter::paths(&self.datastore.schema, &options.fields(&self.datastore.schema, path)?),
            config: options
                .get("content", "all, config or nonconfig", content)?
                .and_then(|(_, config)| config),
            origins: None,
            // The datastore resource is itself the first level.
            depth: depth.map(|depth| {
                usize::from(depth.get()) - usize::from(path.is_empty() && options.text("fields").is_none())
            }),
            depth_cuts_keys: true,
            only_notifiable: false,
            defaults: defaults.unwrap_or(usual),
            with_origin: options
                .get("with-origin", "given without a value", |text| text.is_empty().then_some(()))?
                .is_some(),
        })
    }

    fn read<S: Sink>(
        &mut self,
        source: Source,
        path: &Path,
        query: &Query,
        sink: S,
        out: fn(&mut S) -> &mut String,
    ) -> Result<S, Fault> {
        let datastore = self.datastore.clone();
        let client = self.client.clone();
        let mut target =
            Target { sink, path, authority: self.authority(), depth: 0, origin: None, is_written: false };
        datastore
            .read(&client, source, query, &mut target, &mut |target| self.drain(out(&mut target.sink)))?;
        match path.last().filter(|_| !target.is_written) {
            None => {}
            // It exists, and the query has selected nothing in it.
            Some(step)
                if step.schema.kind == Kind::Container
                    || step.schema.kind == Kind::List && !step.keys.is_empty() =>
            {
                target.sink.tree(&step.to_node())
            }
            Some(_) => return Err(Error::absent(path).into()),
        }
        Ok(target.sink)
    }
}

/// Passes on the target resource, without the ancestors that lead to it.
struct Target<'a, S> {
    sink: S,
    path: &'a Path,
    /// The host and port that the client knows the agent by.
    authority: Option<String>,
    depth: usize,
    /// What the target inherits.
    origin: Option<Origin>,
    is_written: bool,
}

impl<S> Target<'_, S> {
    /// The annotations to write a node at the present depth with, unless it is to be left out.
    fn admit(&mut self, node: &SchemaNode, annotations: Annotations) -> Option<Annotations> {
        match self.path.get(self.depth) {
            None => Some(annotations),
            Some(step) if self.depth + 1 == self.path.len() && *step.schema == *node => {
                self.is_written = true;
                Some(Annotations {
                    origin: annotations.origin.or(self.origin).filter(|_| node.config),
                    ..annotations
                })
            }
            Some(_) => {
                self.origin = annotations.origin.or(self.origin);
                None
            }
        }
    }
}

impl<S: Sink> Sink for Target<'_, S> {
    fn open(&mut self, node: &Arc<SchemaNode>, annotations: Annotations) {
        if let Some(annotations) = self.admit(node, annotations) {
            self.sink.open(node, annotations);
        }
        self.depth += 1;
    }

    fn leaf(&mut self, node: &Node, annotations: Annotations) {
        if let Some(annotations) = self.admit(&node.schema, annotations) {
            let relocated =
                self.authority.as_deref().and_then(|authority| super::discovery::relocate(node, authority));
            self.sink.leaf(relocated.as_ref().unwrap_or(node), annotations);
        }
    }

    fn close(&mut self) {
        if self.depth >= self.path.len() {
            self.sink.close();
        }
        self.depth -= 1;
    }
}
