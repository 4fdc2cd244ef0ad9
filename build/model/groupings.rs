//! One shape for each grouping, which fits every place that uses it.
//!
//! The shape comes from the uses and not from the text, so that `refine`, `augment` and deviations count.

use std::collections::BTreeMap;

use super::modules::{Modules, QualifiedName};
use super::tree::{Kind, Node};
use super::types::Type;
use super::{Result, expand};

/// Each is a node whose children are the grouping's.
pub struct Groupings(BTreeMap<QualifiedName, Node>);

impl Groupings {
    pub fn collect(root: &Node, modules: &Modules) -> Result<Self> {
        let mut used = Self(BTreeMap::new());
        used.add_uses(root);

        // What no embedded module uses is taken as written, for modules that are loaded at run time.
        let mut unused = Self(BTreeMap::new());
        for scope in modules.scopes().filter(|scope| scope.module.is_implemented) {
            for statement in scope.module.statement.all("grouping") {
                if !used.0.contains_key(&scope.qualify(&statement.argument)?) {
                    let mut user = Node::new(Kind::Root, "", "");
                    user.children = expand::grouping(&statement.argument, &scope, scope.module_name())?;
                    user.finish();
                    unused.add_uses(&user);
                }
            }
        }
        unused.0.append(&mut used.0);
        Ok(unused)
    }

    pub fn get(&self, name: &QualifiedName) -> &Node {
        &self.0[name]
    }

    pub fn of_module<'a>(&'a self, module: &'a str) -> impl Iterator<Item = (&'a QualifiedName, &'a Node)> {
        self.0.iter().filter(move |(name, _)| name.module == module)
    }

    fn add_uses(&mut self, parent: &Node) {
        let mut uses = BTreeMap::new();
        for child in &parent.children {
            for (depth, name) in child.groupings.iter().enumerate() {
                let grouping = uses.entry(name).or_insert_with(|| Node::new(Kind::Container, "", &name.name));
                grouping
                    .children
                    .push(Node { groupings: child.groupings[depth + 1..].into(), ..child.clone() });
            }
            self.add_uses(child);
        }
        for (name, node) in uses {
            match self.0.get_mut(name) {
                Some(known) => merge(known, node),
                None => drop(self.0.insert(name.clone(), node)),
            }
        }
    }
}

/// Widens `known` to fit `other`, which is the same node in another use.
fn merge(known: &mut Node, other: Node) {
    // Getters are for configuration and input above all, so a use as state does not weaken them.
    match (known.is_given, other.is_given) {
        (true, false) => {}
        (false, true) => (known.is_certain, known.default) = (other.is_certain, other.default),
        _ => {
            known.is_certain &= other.is_certain;
            known.default = known.default.take().or(other.default);
        }
    }
    known.is_given |= other.is_given;
    known.reading = known.reading.clone().max(other.reading);
    if known.value_type != other.value_type {
        known.value_type = Type::Text;
    }
    if other.kind == Kind::Presence {
        known.kind = Kind::Presence;
    }
    for child in &mut known.children {
        child.is_sometimes_absent |= other.children.iter().all(|it| it.name != child.name);
    }
    for child in other.children {
        match known.children.iter_mut().find(|it| it.name == child.name) {
            Some(same) => merge(same, child),
            None => known.children.push(Node { is_sometimes_absent: true, ..child }),
        }
    }
}
