//! What a client's paths name in the schema (Sections 2.2.2 and 2.7, and gNMI's path conventions).

use std::sync::Arc;

use super::proto::path_elem::KeyEntry;
use super::proto::{self, PathElem};
use super::request::Context;
use super::status::{Code, Status};
use crate::yang::xml::MAX_DEPTH;
use crate::yang::{Kind, Path, SchemaNode, Step, shorten};

/// The paths of one request that may have to be tried on every entry of a list, once wildcards are expanded.
pub(super) const MAX_PATHS: usize = 1000;
/// Schema nodes that one request's paths may pass. Each `...` multiplies them.
const MAX_VISITS: usize = 1_000_000;
/// A step, and the pattern or edit that is made of it.
const STEP_BYTES: usize = 256;
const KEY_COPIES: usize = 4;

/// Origins that stand for the agent's one tree.
const WHOLE_TREE: [&str; 3] = ["", "openconfig", "rfc7951"];

/// Reads the paths of one request.
pub(super) struct Resolver<'a> {
    context: Context<'a>,
    prefix: &'a proto::Path,
    /// For a path that the schema does not have.
    unknown: Code,
    visits: usize,
}

/// One path of a request.
pub(super) struct Resolved {
    /// Each schema node that it names, with the keys that it gives. There is at least one.
    pub paths: Vec<Path>,
    pub naming: Naming,
    /// Whether a name in it is `*` or `...`.
    pub has_wildcard: bool,
    pub has_wildcard_key: bool,
}

/// How the paths in a reply are written, which follows the request.
#[derive(Clone, PartialEq)]
pub(super) struct Naming {
    pub origin: String,
    pub target: String,
    /// Whether a name has its module wherever that changes, as in RFC 7951. Otherwise it has only if it must.
    pub is_qualified: bool,
}

/// One element of a path.
#[derive(Clone, Copy)]
struct Name<'a> {
    module: Option<&'a str>,
    name: &'a str,
    keys: &'a [KeyEntry],
}

#[derive(Default)]
struct Matches {
    found: Vec<Path>,
    /// Why the last way that was tried led nowhere.
    refusal: Option<Status>,
}

impl<'a> Resolver<'a> {
    pub fn new(context: Context<'a>, prefix: &'a proto::Path, unknown: Code) -> Self {
        Self { context, prefix, unknown, visits: 0 }
    }

    pub fn resolve(&mut self, path: &proto::Path) -> Result<Resolved, Status> {
        let prefix = self.prefix;
        let names = self.names(path)?;
        let has_wildcard = names.iter().any(|name| matches!(name.name, "*" | "..."));
        let mut matches = Matches::default();
        self.expand(&self.context.datastore.schema.root, &names, &mut Path::default(), &mut matches)?;
        if matches.found.is_empty() {
            let nothing = || Status::new(self.unknown, "no node of the agent's modules matches it");
            let Status { code, message } = matches.refusal.filter(|_| !has_wildcard).unwrap_or_else(nothing);
            return Err(Status::new(code, format!("{}: {message}", self.describe(path))));
        }
        let origin =
            if prefix.origin.is_empty() && prefix.elem.is_empty() { &path.origin } else { &prefix.origin };
        let is_qualified =
            origin == "rfc7951" || prefix.elem.iter().chain(&path.elem).any(|elem| elem.name.contains(':'));
        self.context.memory.add(prefix.target.len())?;
        let naming = Naming { origin: origin.clone(), target: prefix.target.clone(), is_qualified };
        let has_wildcard_key = names.iter().flat_map(|name| name.keys).any(|key| key.value == "*");
        Ok(Resolved { paths: matches.found, naming, has_wildcard, has_wildcard_key })
    }

    /// The path with its prefix, for a message.
    pub fn describe(&self, path: &proto::Path) -> String {
        let mut text = String::new();
        for PathElem { name, key } in self.prefix.elem.iter().chain(&path.elem) {
            text.extend(["/", name]);
            key.iter().for_each(|KeyEntry { key, value }| text.extend(["[", key, "=", value, "]"]));
        }
        if text.is_empty() { "/".to_owned() } else { shorten(&text) }
    }

    fn names<'p>(&self, path: &'p proto::Path) -> Result<Vec<Name<'p>>, Status>
    where
        'a: 'p,
    {
        const ANY: Name<'_> = Name { module: None, name: "*", keys: &[] };
        if self.prefix.elem.len() + path.elem.len() > MAX_DEPTH {
            return Err(Status::invalid(format!("a path may have {MAX_DEPTH} elements")));
        }
        let mut names = Vec::new();
        // An origin that is a module's name is that of the next element.
        let mut module = None;
        for part in [self.prefix, path] {
            if part.elem.is_empty() && !part.element.is_empty() {
                return Err(Status::unimplemented("a path's `element` is deprecated; use `elem`"));
            }
            module = self.module_of(&part.origin)?.or(module);
            for elem in &part.elem {
                let (own, name) = split(&elem.name);
                if name.is_empty() || name == "..." && (own.is_some() || !elem.key.is_empty()) {
                    let message = "each element needs a name, and `...` takes no module or keys";
                    return Err(Status::invalid(format!("{}: {message}", self.describe(path))));
                }
                if name == "..." {
                    names.extend(module.take().map(|module| Name { module: Some(module), ..ANY }));
                }
                names.push(Name { module: own.or(module.take()), name, keys: &elem.key });
            }
        }
        names.extend(module.map(|module| Name { module: Some(module), ..ANY }));
        Ok(names)
    }

    fn module_of<'p>(&self, origin: &'p str) -> Result<Option<&'p str>, Status> {
        match self.context.datastore.schema.module(origin) {
            Some(_) => Ok(Some(origin)),
            None if WHOLE_TREE.contains(&origin) => Ok(None),
            None => Err(Status::unimplemented(format!(
                "there is no origin \"{}\"; give none, rfc7951, openconfig or a module's name",
                shorten(origin)
            ))),
        }
    }

    /// Adds what `names` lead to from `node`, which is at `path`.
    fn expand(
        &mut self,
        node: &SchemaNode,
        names: &[Name<'_>],
        path: &mut Path,
        matches: &mut Matches,
    ) -> Result<(), Status> {
        self.visit(1)?;
        let Some((first, rest)) = names.split_first().filter(|_| names.iter().any(|it| it.name != "..."))
        else {
            return self.add(path, matches);
        };
        let children: Vec<_> = match first.name {
            "..." | "*" => {
                node.children.iter().filter(|child| child.is_data() && first.admits(child)).collect()
            }
            _ => named(node, first.module, first.name).collect(),
        };
        if first.name == "..." {
            self.expand(node, rest, path, matches)?;
        } else if children.is_empty() && matches.refusal.is_none() {
            let place =
                if path.is_empty() { "at the top".to_owned() } else { format!("in \"{}\"", node.name) };
            let module = first.module.map(|module| format!(" of {}", shorten(module))).unwrap_or_default();
            let message = format!("there is no node \"{}\"{module} {place}", shorten(first.name));
            matches.refusal = Some(Status::new(self.unknown, message));
        }
        for child in children {
            self.visit(first.keys.iter().map(|key| 1 + key.value.len() / 16).sum())?;
            match self.step(child, first.keys) {
                Ok(step) => {
                    path.push(step);
                    self.expand(child, if first.name == "..." { names } else { rest }, path, matches)?;
                    path.pop();
                }
                Err(refusal) => matches.refusal = Some(refusal),
            }
        }
        Ok(())
    }

    fn step(&self, node: &Arc<SchemaNode>, keys: &[KeyEntry]) -> Result<Step, Status> {
        let is_for = |given: &KeyEntry, leaf: &SchemaNode| split(&given.key).1 == &*leaf.name;
        if let Some(other) = keys.iter().find(|given| !node.keys().iter().any(|leaf| is_for(given, leaf))) {
            return Err(Status::invalid(format!("\"{}\" has no key \"{}\"", node.name, shorten(&other.key))));
        }
        let mut step = Step::any(node);
        for leaf in node.keys() {
            // Of a map's entries with one key, the last counts.
            if let Some(given) = keys.iter().rfind(|given| is_for(given, leaf)).filter(|it| it.value != "*") {
                step.add_key(&self.context.datastore.schema, leaf, &given.value)?;
            }
        }
        Ok(step)
    }

    fn add(&mut self, path: &Path, matches: &mut Matches) -> Result<(), Status> {
        self.visit(matches.found.len() / 16)?;
        if !matches.found.contains(path) {
            check_count(matches.found.len() + 1)?;
            self.context.memory.add(cost_of(path))?;
            matches.found.push(path.clone());
        }
        Ok(())
    }

    fn visit(&mut self, count: usize) -> Result<(), Status> {
        self.visits = self.visits.saturating_add(count);
        match self.visits {
            ..=MAX_VISITS => Ok(()),
            _ => Err(Status::exhausted("the paths take too long to expand; use fewer, or fewer wildcards")),
        }
    }
}

impl Name<'_> {
    fn admits(&self, node: &SchemaNode) -> bool {
        self.module.is_none_or(|module| node.module.name == module)
    }
}

/// The data nodes in `parent` with that name. One without a module is the parent's own, or else that of any module.
pub(super) fn named<'s>(
    parent: &'s SchemaNode,
    module: Option<&str>,
    name: &str,
) -> impl Iterator<Item = &'s Arc<SchemaNode>> {
    let namesakes = parent.children.iter().filter(move |child| child.is_data() && *child.name == *name);
    let has_own = module.is_none() && namesakes.clone().any(|child| child.module.name == parent.module.name);
    let has_earlier = module.is_none() && namesakes.clone().any(|child| !gives_way(parent, child));
    namesakes.filter(move |child| match module {
        Some(module) => child.module.name == module,
        None if has_own => child.module.name == parent.module.name,
        None => !(has_earlier && gives_way(parent, child)),
    })
}

/// Whether `node` leaves its bare name to a vendor's namesake, which had it alone in earlier releases.
pub(super) fn gives_way(parent: &SchemaNode, node: &SchemaNode) -> bool {
    parent.kind == Kind::Root
        && match node.module.name.as_str() {
            "ietf-interfaces" | "ietf-system" => {
                node.module.deviated_by.iter().any(|by| by.starts_with("ippmd-"))
            }
            name => name == "ippmd-commits",
        }
}

pub(super) fn cost_of(path: &Path) -> usize {
    STEP_BYTES * path.len() + KEY_COPIES * path.key_bytes()
}

pub(super) fn check_count(paths: usize) -> Result<(), Status> {
    match paths {
        ..=MAX_PATHS => Ok(()),
        _ => Err(Status::exhausted(format!(
            "the request has over {MAX_PATHS} paths, with its wildcards expanded"
        ))),
    }
}

/// Into the module, if there is one, and the name.
fn split(name: &str) -> (Option<&str>, &str) {
    name.split_once(':').map_or((None, name), |(module, name)| (Some(module), name))
}
