//! The compiled modules, as plain Rust values.
//!
//! The tree holds data nodes, operations and notifications. Choices and cases are not nodes of it: each
//! node lists the cases that it stands in.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::libyang::Context;
use super::module_text::ModuleText;
use super::sources::{ImplementedModule, LoadError, Sources};
use super::validate::Scopes;
use super::value::{Type, Value};
use super::xpath::XPath;

/// Every loaded module, and the libyang context that they were compiled in.
pub(crate) struct Schema {
    /// Stands for a datastore: its children are the modules' top-level nodes.
    pub root: Arc<SchemaNode>,
    /// Implemented modules and what they import, by name.
    pub modules: Vec<Arc<Module>>,
    /// For each base identity, as `module:name`, those that are derived from it at any distance.
    pub(super) derived: HashMap<String, HashSet<String>>,
    pub(super) scopes: Scopes,
    /// Every request needs it, so it is held only briefly. libyang's record of errors is not safe to share.
    pub(super) context: Mutex<Context>,
    /// A second one for long validations, compiled when the first of those comes.
    bulk_context: OnceLock<Option<Mutex<Context>>>,
    implemented: Vec<ImplementedModule>,
    sources: Sources,
}

impl Schema {
    /// Compiles the embedded modules that `implement` names, and the modules in `folder` and in `texts`.
    ///
    /// A file in `folder` that has the name of an embedded module replaces that module's text.
    pub fn load(
        implement: &[ImplementedModule],
        folder: Option<&std::path::Path>,
        texts: Vec<String>,
    ) -> Result<Self, LoadError> {
        let mut sources = Sources::gather(folder)?;
        texts.into_iter().try_for_each(|text| sources.add(text))?;
        let mut implement = implement.to_vec();
        sources.leave_to_vendors(&mut implement);
        Self::compile(&implement, sources)
    }

    pub(super) fn compile(implement: &[ImplementedModule], sources: Sources) -> Result<Self, LoadError> {
        let (context, mirror) = Context::compile(implement, &sources)?;
        Ok(Self {
            scopes: Scopes::analyse(&mirror.root),
            root: mirror.root,
            modules: mirror.modules,
            derived: mirror.derived,
            context: Mutex::new(context),
            bulk_context: OnceLock::new(),
            implemented: implement.to_vec(),
            sources,
        })
    }

    pub(super) fn bulk_context(&self) -> &Mutex<Context> {
        let compile = || Some(Mutex::new(Context::compile(&self.implemented, &self.sources).ok()?.0));
        self.bulk_context.get_or_init(compile).as_ref().unwrap_or(&self.context)
    }

    pub fn module(&self, name: &str) -> Option<&Arc<Module>> {
        self.modules.iter().find(|module| module.name == name)
    }

    pub fn module_by_namespace(&self, namespace: &str) -> Option<&Arc<Module>> {
        self.modules.iter().find(|module| *module.namespace == *namespace)
    }

    /// Every module and submodule.
    pub fn texts(&self) -> impl Iterator<Item = Text<'_>> {
        self.modules.iter().flat_map(|module| {
            let submodules = module.submodules.iter().map(|part| (&part.name, &part.revision, &part.text));
            [(&module.name, &module.revision, &module.text)].into_iter().chain(submodules).map(
                |(name, revision, text)| Text {
                    name,
                    revision: revision.as_deref().unwrap_or_default(),
                    namespace: &module.namespace,
                    text,
                },
            )
        })
    }

    /// Whether a constraint ties the entries of this outermost list to anything else.
    pub fn is_validated_whole(&self, list: &SchemaNode) -> bool {
        self.scopes.is_whole(list)
    }

    /// Whether the identity `name` is derived from `base`; both are given as `module:name`.
    pub fn is_derived(&self, name: &str, base: &str) -> bool {
        self.derived.get(base).is_some_and(|names| names.contains(name))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Module {
    pub name: String,
    pub revision: Option<String>,
    pub namespace: Arc<str>,
    #[cfg(feature = "gnmi")]
    pub organization: String,
    /// The module's own prefix, or its name where another module has taken that.
    pub prefix: String,
    pub implemented: bool,
    pub is_yang_1_1: bool,
    /// The features that are on.
    pub features: Vec<String>,
    pub deviated_by: Vec<String>,
    pub submodules: Vec<Submodule>,
    pub text: ModuleText,
}

#[derive(Debug)]
pub(crate) struct Submodule {
    pub name: String,
    pub revision: Option<String>,
    pub text: ModuleText,
}

/// The source of a module or submodule.
pub(crate) struct Text<'a> {
    pub name: &'a str,
    /// Empty if it has none.
    pub revision: &'a str,
    pub namespace: &'a str,
    pub text: &'a ModuleText,
}

/// What sort of node a schema node is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    #[default]
    Root,
    /// A container that has no meaning of its own, and exists only while something is in it.
    Container,
    Presence,
    List,
    Leaf,
    LeafList,
    /// `anydata` or `anyxml`.
    Any,
    /// An RPC or action. Its children are those of its input.
    Operation,
    Notification,
}

/// There are thousands, so equal names and types are stored once.
#[derive(Default)]
pub(crate) struct SchemaNode {
    /// Unique in the schema, and rising in schema order among siblings.
    pub id: u32,
    pub name: Arc<str>,
    pub module: Arc<Module>,
    pub kind: Kind,
    pub config: bool,
    pub is_key: bool,
    pub user_ordered: bool,
    /// Keys come first.
    pub children: Vec<Arc<SchemaNode>>,
    /// For an operation, a node like it whose children are those of its output.
    pub output: Option<Arc<SchemaNode>>,
    /// `nacm:default-deny-write`, here or on an ancestor.
    pub deny_write: bool,
    /// `nacm:default-deny-all`, here or on an ancestor.
    pub deny_all: bool,
    pub(super) value_type: Arc<Type>,
    pub(super) defaults: Box<[Value]>,
    pub(super) constraints: Arc<Constraints>,
    /// The latest short value that libyang took as it was, unless it is a secret. The entries of a long list mostly
    /// repeat each other's values.
    pub(super) latest_value: Mutex<Option<Box<Value>>>,
}

/// What ties a node's instances to others. Most nodes have nothing of the kind, and share one empty value.
#[derive(Default)]
pub(super) struct Constraints {
    /// The cases between the node and its parent, outermost first.
    pub cases: Box<[Case]>,
    /// Its own `when` statements and those of its cases and choices.
    pub whens: Box<[When]>,
    /// `None` stands for an expression that our parser does not take, here and in `When`.
    pub musts: Box<[Option<XPath>]>,
    pub references: Box<[Reference]>,
    /// Each `unique` statement, as the paths from an entry to its leaves.
    pub uniques: Box<[Vec<Vec<Arc<SchemaNode>>>]>,
    /// Of a list.
    pub min_elements: u32,
    /// Of a list or leaf-list.
    pub max_elements: Option<u32>,
}

impl Constraints {
    pub fn is_empty(&self) -> bool {
        let Self { cases, whens, musts, references, uniques, min_elements, max_elements } = self;
        [cases.len(), whens.len(), musts.len(), references.len(), uniques.len()] == [0; 5]
            && *min_elements == 0
            && max_elements.is_none()
    }
}

/// A leafref or instance identifier among the members of a node's type.
pub(super) struct Reference {
    /// `None` where a value can point anywhere.
    pub path: Option<XPath>,
    pub must_exist: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Case {
    pub choice: u32,
    pub case: u32,
    pub is_default: bool,
}

#[derive(Clone)]
pub(super) struct When {
    pub text: String,
    pub condition: Option<XPath>,
    /// Whether the context node is the parent, as for a `when` on `uses`, `augment`, `choice` or `case`.
    pub on_parent: bool,
}

impl SchemaNode {
    /// Whether it is a key, a password or the like. The access rules are denied by default too, and are none.
    pub fn is_secret(&self) -> bool {
        self.deny_all && self.module.name != "ietf-netconf-acm"
    }

    /// The child called `name` or `module:name`.
    pub fn child(&self, name: &str) -> Option<&Arc<Self>> {
        self.children.iter().find(|child| *child.name == *name).or_else(|| {
            let (module, name) = name.split_once(':')?;
            self.children.iter().find(|child| *child.name == *name && child.module.name == module)
        })
    }

    /// The child that an XML element of this namespace and name stands for.
    pub fn find(&self, namespace: &str, name: &str) -> Option<&Arc<Self>> {
        self.children.iter().find(|child| *child.name == *name && *child.module.namespace == *namespace)
    }

    pub fn keys(&self) -> &[Arc<Self>] {
        &self.children[..self.children.iter().take_while(|child| child.is_key).count()]
    }

    /// Whether an instance holds a value, as opposed to other nodes.
    pub fn is_terminal(&self) -> bool {
        matches!(self.kind, Kind::Leaf | Kind::LeafList | Kind::Any)
    }

    /// Whether there can be several instances side by side.
    pub fn is_multiple(&self) -> bool {
        matches!(self.kind, Kind::List | Kind::LeafList)
    }

    /// Whether this is a data node, as opposed to an operation or a notification.
    pub fn is_data(&self) -> bool {
        !matches!(self.kind, Kind::Operation | Kind::Notification)
    }

    /// Whether a `when` or a choice decides if it can exist.
    pub fn is_conditional(&self) -> bool {
        !self.constraints.whens.is_empty() || !self.constraints.cases.is_empty()
    }

    /// Whether the two siblings are in different cases of one choice.
    pub(super) fn excludes(&self, other: &Self) -> bool {
        self.constraints
            .cases
            .iter()
            .zip(&other.constraints.cases)
            .any(|(a, b)| a.choice == b.choice && a.case != b.case)
    }

    /// Whether `test` holds for any node below this one.
    pub fn any_descendant(&self, test: &impl Fn(&Self) -> bool) -> bool {
        self.children.iter().any(|child| test(child) || child.any_descendant(test))
    }
}

impl PartialEq for SchemaNode {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for SchemaNode {}

impl fmt::Debug for SchemaNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.module.name, self.name)
    }
}
