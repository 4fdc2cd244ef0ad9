//! The schema tree, and its reduction to the nodes that data has.

use std::mem;

use super::modules::QualifiedName;
use super::types::{Leafref, Type};

/// The name of an operation's output in a finished tree, which no node of its input can have.
const OUTPUT: &str = "(output)";

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Kind {
    #[default]
    Root,
    Container,
    Presence,
    List,
    Leaf,
    LeafList,
    Any,
    /// An RPC or action. In a finished tree its children are those of its input, and its `Output`.
    Operation,
    Output,
    Notification,
    // These three are not in a finished tree.
    Input,
    Choice,
    Case,
}

/// Whether code has to read a node. Where a grouping's uses differ, the greatest holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reading {
    /// It is declared to need no reader, and gets no getter.
    Excused,
    #[default]
    Optional,
    /// With a path at which it is.
    Required(String),
}

#[derive(Clone, Debug, Default)]
pub struct Node {
    pub kind: Kind,
    /// The module whose namespace it is in.
    pub module: String,
    pub name: String,
    pub children: Vec<Node>,
    pub keys: Vec<String>,
    /// The groupings through which it came into its parent, outermost first.
    pub groupings: Vec<QualifiedName>,
    pub value_type: Type,
    pub default: Option<String>,
    pub type_default: Option<String>,
    /// Whether neither a feature nor a deviation takes it away.
    pub is_enabled: bool,
    pub is_config: bool,
    pub is_mandatory: bool,
    pub has_when: bool,
    /// Whether a client gives it: it is configuration, an operation or input.
    pub is_given: bool,
    pub is_key: bool,
    /// Whether a valid parent always has a value or a reader for it, so that its getter returns no `Option`.
    pub is_certain: bool,
    /// In a grouping: whether some use of the grouping lacks it.
    pub is_sometimes_absent: bool,
    pub reading: Reading,
}

impl Kind {
    pub fn of(keyword: &str) -> Option<Self> {
        Some(match keyword {
            "action" | "rpc" => Self::Operation,
            "anydata" | "anyxml" => Self::Any,
            "case" => Self::Case,
            "choice" => Self::Choice,
            "container" => Self::Container,
            "input" => Self::Input,
            "leaf" => Self::Leaf,
            "leaf-list" => Self::LeafList,
            "list" => Self::List,
            "notification" => Self::Notification,
            "output" => Self::Output,
            _ => return None,
        })
    }

    pub fn is_terminal(self) -> bool {
        matches!(self, Self::Leaf | Self::LeafList | Self::Any)
    }
}

impl Node {
    pub fn new(kind: Kind, module: &str, name: &str) -> Self {
        let module = module.to_owned();
        let name = name.to_owned();
        Self { kind, module, name, is_enabled: true, is_config: true, ..Self::default() }
    }

    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.name == name)
    }

    /// Adds children. In a choice, one that is no case gets a case of its name (RFC 7950, Section 7.9.2).
    pub fn add_children(&mut self, children: Vec<Self>) {
        for child in children {
            if self.kind == Kind::Choice && child.kind != Kind::Case {
                let case = Self::new(Kind::Case, &child.module, &child.name);
                self.children.push(Self { children: vec![child], ..case });
            } else {
                self.children.push(child);
            }
        }
    }

    /// Leaves of this root only what data can have, and works out what each node inherits.
    pub fn finish(&mut self) {
        self.is_given = true;
        self.finish_children(false);
        let unresolved = self.clone();
        self.resolve_leafrefs(&unresolved, &mut vec![&unresolved]);
    }

    /// `is_conditional` says that a `when` may rule out this node although it has a reader.
    fn finish_children(&mut self, is_conditional: bool) {
        let mut children = Vec::new();
        for child in mem::take(&mut self.children) {
            child.flatten(false, &mut children);
        }
        for (mut child, is_in_case) in children {
            let is_data = !matches!(child.kind, Kind::Operation | Kind::Notification);
            child.is_given = match child.kind {
                Kind::Operation => true,
                Kind::Notification | Kind::Output => false,
                _ => self.is_given && (child.is_config || !self.is_config),
            };
            child.is_config &= self.is_config && is_data;
            child.is_key = self.keys.contains(&child.name) && child.module == self.module;
            child.default = child.default.take().or(child.type_default.take());
            if child.is_key || child.is_mandatory {
                child.default = None;
            }
            let is_conditional = is_conditional || child.has_when;
            let has_value = child.default.is_some() || child.is_mandatory && !is_conditional;
            child.is_certain = child.is_key || !is_in_case && (has_value || child.kind == Kind::Container);
            if child.kind == Kind::Output {
                child.name = OUTPUT.to_owned();
            }
            child.finish_children(is_conditional && child.kind == Kind::Container && !is_in_case);
            self.children.push(child);
        }
    }

    /// Gives this node, or what a choice, case or input holds, each with whether it is in a case.
    fn flatten(self, is_in_case: bool, nodes: &mut Vec<(Self, bool)>) {
        if !self.is_enabled {
            return;
        }
        if !matches!(self.kind, Kind::Choice | Kind::Case | Kind::Input) {
            return nodes.push((self, is_in_case));
        }
        for mut child in self.children {
            child.groupings.splice(..0, self.groupings.iter().cloned());
            child.is_config &= self.is_config;
            child.flatten(self.kind != Kind::Input, nodes);
        }
    }

    /// `original` is this node in a copy of the tree, and `path` leads from that copy's root to it.
    fn resolve_leafrefs<'a>(&mut self, original: &'a Self, path: &mut Vec<&'a Self>) {
        if let Type::Leafref(_) = self.value_type {
            self.value_type = type_at(path.clone()).unwrap_or_default();
        }
        for (child, original) in self.children.iter_mut().zip(&original.children) {
            path.push(original);
            child.resolve_leafrefs(original, path);
            path.pop();
        }
    }

    /// A line for each node below this root: its path, kind, and what else libyang must agree with.
    pub fn outline(&self) -> String {
        let mut lines = String::new();
        self.add_outline("", &mut lines);
        lines
    }

    fn add_outline(&self, path: &str, lines: &mut String) {
        for child in &self.children {
            let path = format!("{path}/{}:{}", child.module, child.name);
            let value_type = match &child.value_type {
                Type::Boolean => "boolean".to_owned(),
                Type::Empty => "empty".to_owned(),
                Type::Integer(integer) => (*integer).to_owned(),
                other => other.named_values().map(|it| it.values.join("|")).unwrap_or_default(),
            };
            let kind = child.kind;
            let config = child.is_config;
            let key = child.is_key;
            let default = child.default.is_some();
            *lines +=
                &format!("{path} {kind:?} config={config} key={key} default={default} type={value_type}\n");
            child.add_outline(&path, lines);
        }
    }
}

/// The type of the last node of `path`, following leafrefs. `None` if one leads out of the tree.
fn type_at(mut path: Vec<&Node>) -> Option<Type> {
    // libyang refuses a cycle, but only after this has run.
    for _ in 0..16 {
        let leaf = *path.last()?;
        let (depth, module, names) = match &leaf.value_type {
            Type::Leafref(Leafref::Absolute(module, names)) => (1, Some(module), names),
            Type::Leafref(Leafref::Relative(levels, names)) => {
                // An operation and its output are one step of a path.
                let mut depth = path.len();
                for _ in 0..*levels {
                    depth = depth.checked_sub(if path.get(depth.checked_sub(1)?)?.kind == Kind::Output {
                        2
                    } else {
                        1
                    })?;
                }
                (depth, None, names)
            }
            resolved => return Some(resolved.clone()),
        };
        path.truncate(depth);
        for name in names {
            let is_in_module = |node: &Node| path.len() > 1 || module.is_none_or(|it| *it == node.module);
            let child = path.last()?.children.iter().find(|it| it.name == *name && is_in_module(it))?;
            path.push(child);
        }
    }
    None
}
