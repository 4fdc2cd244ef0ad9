//! POST, PUT, PATCH and DELETE on data (RFC 8040, Sections 4.4 to 4.7), and their conditions (Section 3.4.1).

use std::time::{Duration, SystemTime};

use hyper::{HeaderMap, Method, StatusCode};

use super::NAMESPACE;
use super::encoding::Encoding;
use super::exchange::Exchange;
use super::fault::{Fault, UNMET};
use super::options::Options;
use super::resource::data_path;
use crate::datastore::{Conditions, Revision, Source, Store};
use crate::yang::xml;
use crate::yang::{Edit, Error, Kind, Operation, Path, Position, Tag, cost};

const OTHER_RESOURCE: &str = "the body must be the resource that the URL names, with the same keys";

impl Exchange {
    pub(super) fn write(&mut self, source: Source, path: Path) -> Result<(), Fault> {
        let method = self.request.method.clone();
        let schema = self.datastore.schema.clone();
        let store = if let Source::Config(store) = source { store } else { Store::Running };
        let replaces_all = method == Method::PUT && path.is_empty();
        self.check_as(if replaces_all { "copy-config" } else { "edit-config" })?;
        let position = self.position(method == Method::POST || method == Method::PUT && !replaces_all)?;

        let (mut edit, target) = if method == Method::DELETE {
            (Edit::deletion(&schema, &path), path.clone())
        } else {
            self.read_edit(&path)?
        };
        self.memory.grow_to(cost::of_edit(&edit)).map_err(Error::from)?;
        position.map(|position| edit.place(&target, position)).transpose()?;
        let exists = if method == Method::PUT { parent(&path) } else { path };
        let is_container = target.last().is_some_and(|step| step.schema.kind == Kind::Container);
        let check = |revision, was_set: bool| {
            self.check_conditions(store, revision, was_set)?;
            let deletes_nothing = method == Method::DELETE && !was_set && !is_container;
            if deletes_nothing { Err(Error::absent(&target)) } else { Ok(()) }
        };
        let default = if replaces_all { Operation::Replace } else { Operation::None };
        let (was_new, revision) = self.datastore.edit_resource(
            &self.client,
            store,
            edit,
            default,
            Conditions { exists: &exists, target: &target, check: &check },
        )?;

        if store == Store::Running {
            self.set_revision(revision, Encoding::for_errors(&self.request.headers));
        }
        if method == Method::POST {
            let origin = self.authority().map(|authority| format!("https://{authority}")).unwrap_or_default();
            let root = if source == Source::RunningAndState {
                "data".to_owned()
            } else {
                format!("ds/ietf-datastores:{}", store.name())
            };
            self.set("location", &format!("{origin}/restconf/{root}{}", target.to_url()));
        }
        self.finish_empty(if was_new && matches!(method, Method::POST | Method::PUT) {
            StatusCode::CREATED
        } else {
            StatusCode::NO_CONTENT
        })
    }

    /// Checks the conditions of a request that changes `store`, given the `revision` of running.
    pub(super) fn check_conditions(
        &self,
        store: Store,
        revision: Revision,
        exists: bool,
    ) -> Result<(), Error> {
        let revision = Some(revision).filter(|_| store == Store::Running);
        let hold = conditions_hold(&self.request.headers, revision, exists);
        if hold { Ok(()) } else { Err(Error::new(Tag::OperationFailed, UNMET)) }
    }

    /// The edit in the body, and the node that it makes or changes.
    fn read_edit(&mut self, path: &Path) -> Result<(Edit, Path), Fault> {
        let mut body = self.take_body()?.ok_or_else(|| Fault::invalid("this method needs a body"))?;
        let operation = match self.request.method {
            Method::POST => Operation::Create,
            Method::PUT => Operation::Replace,
            _ => Operation::Merge,
        };
        let schema = &self.datastore.schema;
        if path.is_empty() && operation != Operation::Create {
            if body.name != "data"
                || !matches!(&*body.namespace, NAMESPACE | "")
                || !xml::is_blank(&body.text)
            {
                return Err(Fault::invalid("the content of a datastore goes inside ietf-restconf:data"));
            }
            return Ok((Edit::read_below(schema, path, &body.children, operation)?, path.clone()));
        }
        // People leave the module out of a name whose module the URL has given.
        if let Some(step) = path.last().filter(|_| body.namespace.is_empty()) {
            body.set_default_namespace(&step.schema.module.namespace);
        }
        if operation == Operation::Create {
            let mut edit = Edit::read_below(schema, path, &[body], operation)?;
            let step =
                edit.only_child(path).ok_or_else(|| Fault::invalid("a key cannot be set on its own"))?;
            return Ok((edit, path.join(step)));
        }
        let edit = Edit::read_named(schema, path, body, operation)?;
        Ok((edit.ok_or_else(|| Fault::invalid(OTHER_RESOURCE))?, path.clone()))
    }

    fn position(&self, is_allowed: bool) -> Result<Option<Position>, Fault> {
        let options =
            Options::parse(self.request.uri.query(), if is_allowed { &["insert", "point"] } else { &[] })?;
        let point = |text: &str| {
            data_path(&self.datastore.schema, &text.trim_start_matches('/').split('/').collect::<Vec<_>>())
                .ok()
        };
        match (
            options.text("insert"),
            options.get("point", "the path of an entry, such as /module:list=key", point)?,
        ) {
            (None, None) => Ok(None),
            (Some("first"), None) => Ok(Some(Position::First)),
            (Some("last"), None) => Ok(Some(Position::Last)),
            (Some("before"), Some(point)) => Ok(Some(Position::Before(point))),
            (Some("after"), Some(point)) => Ok(Some(Position::After(point))),
            _ => Err(Fault::invalid("insert must be first or last, or else before or after with a point")),
        }
    }

    pub(super) fn set_revision(&mut self, revision: Revision, encoding: Encoding) {
        self.set("etag", &entity_tag(revision, encoding));
        self.set("last-modified", &httpdate::fmt_http_date(revision.time.max(SystemTime::UNIX_EPOCH)));
    }

    /// Whether the conditions of a GET say that the client has this revision (RFC 9110, Section 13.1).
    pub(super) fn is_not_modified(&self, revision: Revision, encoding: Encoding) -> bool {
        let headers = &self.request.headers;
        let by_tag = lists(headers, "if-none-match", true, |tag| {
            tag.trim_start_matches("W/") == entity_tag(revision, encoding)
        });
        by_tag.or_else(|| Some(!is_later(revision, headers, "if-modified-since")?)).unwrap_or(false)
    }
}

/// `revision` is `None` for a datastore that has none, which no tag matches.
fn conditions_hold(headers: &HeaderMap, revision: Option<Revision>, exists: bool) -> bool {
    let is_current = |tag: &str| {
        revision.is_some_and(|revision| {
            [Encoding::Xml, Encoding::Json].into_iter().any(|encoding| tag == entity_tag(revision, encoding))
        })
    };
    let unchanged = lists(headers, "if-match", exists, is_current)
        .or_else(|| Some(!is_later(revision?, headers, "if-unmodified-since")?));
    unchanged != Some(false) && lists(headers, "if-none-match", exists, is_current) != Some(true)
}

/// Whether the header, if there is one, lists a matching tag. `*` matches what `exists`.
fn lists(headers: &HeaderMap, name: &str, exists: bool, matches: impl Fn(&str) -> bool) -> Option<bool> {
    let mut tags = headers
        .get_all(name)
        .iter()
        .flat_map(|value| value.to_str().unwrap_or_default().split(','))
        .map(str::trim);
    headers.contains_key(name).then(|| tags.any(|tag| if tag == "*" { exists } else { matches(tag) }))
}

/// Whether the revision is from a later second than the date in the header.
fn is_later(revision: Revision, headers: &HeaderMap, name: &str) -> Option<bool> {
    let date = httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()?;
    Some(revision.time >= date + Duration::from_secs(1))
}

fn entity_tag(revision: Revision, encoding: Encoding) -> String {
    format!("\"{:016x}-{}\"", revision.number, encoding.name())
}

pub(super) fn parent(path: &Path) -> Path {
    let mut parent = path.clone();
    parent.pop();
    parent
}
