//! Writes the Rust modules: one for each YANG module, grouping and inner node.

use super::Result;
use super::accessors::{self, Member};
use super::groupings::Groupings;
use super::modules::{Modules, QualifiedName, Scope};
use super::names::{camel, grouping_path, snake, upper};
use super::tree::{Kind, Node};
use super::types::{Enumeration, Type};

pub fn model(root: &Node, groupings: &Groupings, modules: &Modules) -> Result<String> {
    let mut emitter = Emitter { groupings, code: String::new() };
    let mut implemented = Vec::new();
    for scope in modules.scopes() {
        emitter.yang_module(root, &scope)?;
        if scope.module.is_implemented {
            implemented.push(format!("{}::MODULE", snake(scope.module_name())));
        }
    }
    emitter.line(format!(
        "pub const MODULES: &[crate::yang::ImplementedModule] = &[{}];",
        implemented.join(", ")
    ));
    Ok(emitter.code)
}

struct Emitter<'a> {
    groupings: &'a Groupings,
    code: String,
}

impl<'a> Emitter<'a> {
    fn yang_module(&mut self, root: &Node, scope: &Scope<'_>) -> Result<()> {
        let name = scope.module_name();
        let statement = &scope.module.statement;
        self.open(&snake(name));
        let implement =
            format!("crate::yang::ImplementedModule::new({name:?}, &{:?})", scope.module.features);
        self.line(format!("pub const MODULE: crate::yang::ImplementedModule = {implement};"));
        for typedef in statement.all("typedef") {
            let (resolved, _) = Type::of_typedef(&typedef.argument, scope)?;
            let own = Some(scope.qualify(&typedef.argument)?);
            if let Some(enumeration) = resolved.named_values().filter(|it| it.typedef == own) {
                self.enumeration(&typedef.argument, enumeration);
            }
        }

        self.line("pub mod identities {");
        for identity in statement.all("identity") {
            if scope.is_enabled(identity)? {
                let identity = &identity.argument;
                self.line(format!("pub const {}: &str = \"{name}:{identity}\";", upper(identity)));
            }
        }
        self.line("}\npub mod groupings {");
        for (name, grouping) in self.groupings.of_module(name) {
            let common = grouping.children.iter().filter(|child| !child.is_sometimes_absent);
            let common: Vec<_> = common.map(|child| &child.name).collect();
            self.open(&snake(&name.name));
            self.contents(grouping, &format!("Grouping(&{common:?})"), "");
            self.line("}");
        }
        self.line("}");

        let mut top = Node::new(Kind::Root, name, "");
        top.children = root.children.iter().filter(|child| child.module == name).cloned().collect();
        self.contents(&top, "Root", &format!("/{name}:"));
        self.line("}");
        Ok(())
    }

    /// `prefix` is what comes before its name in its path, which starts at the root or in a grouping.
    fn inner_node(&mut self, member: &Member<'_>, prefix: &str) {
        let node = member.node;
        let path = format!("{prefix}{}", member.node.name);
        if let Some(grouping) = sole_grouping(node) {
            return self.line(format!("pub use {} as {};", grouping_path(grouping), member.module_name()));
        }
        self.open(&member.module_name());
        let shape =
            if node.kind == Kind::Output { "Output".into() } else { format!("Node({:?})", node.name) };
        self.contents(node, &shape, &format!("{path}/"));
        match node.kind {
            Kind::List if !node.keys.is_empty() => {
                self.line(accessors::key_function(&self.keys(node, "self")))
            }
            Kind::Operation => self.line(accessors::called_function(node, &path)),
            _ => {}
        }
        self.line("}");
    }

    /// The reader and the writer of a node, and the names, types and modules of its children.
    fn contents(&mut self, parent: &Node, shape: &str, prefix: &str) {
        self.line(format!("typed::definition!({shape});"));
        let mut getters = Vec::new();
        let mut setters = Vec::new();
        for child in &parent.children {
            let member = self.member(parent, child, "self");
            self.definitions(&member, child, prefix);
            if child.kind == Kind::Output {
                continue;
            }
            self.line(format!("pub const {}: &str = {:?};", upper(&member.name), member.lookup));
            // A second getter for a grouping's node would let the first go unused.
            if child.groupings.is_empty() {
                getters.extend(member.getters());
            } else if child.is_key {
                let node = Node { is_certain: true, reading: child.reading.clone(), ..member.node.clone() };
                getters.extend(Member { node: &node, ..member.clone() }.getters());
            }
            let keys = self.keys(member.node, &member.module_path());
            setters.extend(member.setters(&keys));
        }
        getters.extend(accessors::reader_conversions(parent));
        setters.extend(accessors::writer_conversions(parent));
        for (header, methods) in [("impl<'a> Reader<'a>", getters), ("impl Writer", setters)] {
            if !methods.is_empty() {
                self.line(format!("{header} {{\n    {}\n}}", methods.join("\n    ")));
            }
        }
    }

    /// Defines the module or the enumeration of a child, or imports it from the child's grouping.
    fn definitions(&mut self, member: &Member<'_>, child: &Node, prefix: &str) {
        let enumeration = member.node.value_type.named_values().filter(|it| it.typedef.is_none());
        match (child.groupings.is_empty(), enumeration) {
            (true, Some(enumeration)) => self.enumeration(&member.name, enumeration),
            (false, Some(enumeration)) => {
                self.line(format!(
                    "pub use {} as {};",
                    member.enumeration_path(enumeration),
                    camel(&member.name)
                ));
            }
            _ if child.kind.is_terminal() => {}
            (true, None) => self.inner_node(member, prefix),
            (false, None) => {
                self.line(format!("pub use {} as {};", member.module_path(), snake(&member.name)))
            }
        }
    }

    /// `module` is the path to the Rust module of `parent`.
    fn member<'n>(&self, parent: &Node, child: &'n Node, module: &str) -> Member<'n>
    where
        'a: 'n,
    {
        let is_ambiguous = parent.children.iter().filter(|other| other.name == child.name).count() > 1;
        let qualified = format!("{}:{}", child.module, child.name);
        let name = if is_ambiguous && child.module != parent.module { &qualified } else { &child.name };
        let lookup = if is_ambiguous || parent.kind == Kind::Root { &qualified } else { &child.name };
        let shared = child.groupings.last().and_then(|grouping| {
            Some((self.groupings.get(grouping).child(&child.name)?, grouping_path(grouping), &child.name))
        });
        let (node, home, name_at_home) = shared.unwrap_or((child, module.to_owned(), name));
        Member { node, name: name.clone(), lookup: lookup.clone(), home, name_at_home: name_at_home.clone() }
    }

    fn keys<'n>(&self, list: &'n Node, module: &str) -> Vec<Member<'n>>
    where
        'a: 'n,
    {
        list.keys.iter().filter_map(|key| Some(self.member(list, list.child(key)?, module))).collect()
    }

    fn enumeration(&mut self, name: &str, enumeration: &Enumeration) {
        let values = enumeration.values.iter().map(|value| format!("{} = {value:?}", camel(value)));
        let values = values.collect::<Vec<_>>().join(", ");
        self.line(format!("typed::enumeration!({} {{ {values} }});", camel(name)));
    }

    fn open(&mut self, module: &str) {
        self.line(format!("pub mod {module} {{\nuse crate::yang::{{model, typed}};"));
    }

    fn line(&mut self, text: impl AsRef<str>) {
        self.code.extend([text.as_ref(), "\n"]);
    }
}

/// The grouping that is all that a container holds. Such a container has the grouping's types.
fn sole_grouping(node: &Node) -> Option<&QualifiedName> {
    let grouping = node.children.first()?.groupings.first()?;
    let is_sole = node.children.iter().all(|child| child.groupings.first() == Some(grouping));
    (is_sole && matches!(node.kind, Kind::Container | Kind::Presence)).then_some(grouping)
}
