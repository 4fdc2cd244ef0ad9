//! Writes the methods of readers and writers. Each is one line, which calls into `yang::typed`.

use std::collections::BTreeMap;

use super::modules::QualifiedName;
use super::names::{camel, grouping_path, snake, typedef_path};
use super::tree::{Kind, Node, Reading};
use super::types::{Enumeration, Type};

/// A child, as its parent's accessors see it.
#[derive(Clone)]
pub struct Member<'a> {
    /// For a child that comes from a grouping, the node in the grouping's shape.
    pub node: &'a Node,
    /// What the accessors are named after.
    pub name: String,
    /// What finds it among its siblings at run time.
    pub lookup: String,
    /// The Rust module that defines its module or enumeration, and its name there.
    pub home: String,
    pub name_at_home: String,
}

impl Member<'_> {
    pub fn getters(&self) -> Vec<String> {
        let Self { node, lookup, .. } = self;
        let value = self.value_type(&node.value_type);
        let reader = format!("{}::Reader<'a>", self.module_path());
        let (result, call) = match node.kind {
            _ if node.reading == Reading::Excused => return Vec::new(),
            Kind::Leaf if node.value_type == Type::Empty => ("bool".into(), format!("is_set({lookup:?})")),
            Kind::Leaf | Kind::Any if node.is_certain && !node.is_sometimes_absent => {
                (value, format!("value_or({lookup:?}, {:?})", node.default.as_deref().unwrap_or_default()))
            }
            Kind::Leaf | Kind::Any => (format!("Option<{value}>"), format!("value({lookup:?})")),
            Kind::LeafList => {
                (format!("impl Iterator<Item = {value}> + use<'a>"), format!("values({lookup:?})"))
            }
            Kind::Container if node.is_certain => (reader, format!("container({lookup:?})")),
            Kind::Container | Kind::Presence | Kind::Notification => {
                (format!("Option<{reader}>"), format!("optional_container({lookup:?})"))
            }
            Kind::List => {
                (format!("typed::List<'a, {}::Definition>", self.module_path()), format!("list({lookup:?})"))
            }
            _ => return Vec::new(),
        };
        let lint = lint(&node.reading);
        let name = snake(&self.name);
        let mut getters = vec![format!("{lint}pub fn {name}(self) -> {result} {{ self.view.{call} }}")];
        if node.is_given && node.default.is_some() {
            let name = snake(&format!("has-{}", self.name));
            getters.push(format!("pub fn {name}(self) -> bool {{ self.view.is_set({lookup:?}) }}"));
        }
        getters
    }

    pub fn setters(&self, keys: &[Member<'_>]) -> Vec<String> {
        let lookup = &self.lookup;
        let name = snake(&self.name);
        let method = |name: &str, parameters: String, call: String| {
            format!("pub fn {name}({parameters}) -> &mut Self {{ {call}; self }}")
        };
        let writer = format!("{}::Writer", self.module_path());
        let fill = format!("fill: impl FnOnce(&mut {writer})");
        let (generics, bound, text) = self.conversion();
        match self.node.kind {
            Kind::Leaf | Kind::Any => vec![method(
                &format!("{name}{generics}"),
                format!("&mut self, value: impl {bound}"),
                format!("self.builder.add_value({lookup:?}, {text})"),
            )],
            Kind::LeafList => vec![method(
                &format!("{name}{generics}"),
                format!("&mut self, values: impl IntoIterator<Item = impl {bound}>"),
                format!("for value in values {{ self.builder.add_value({lookup:?}, {text}) }}"),
            )],
            Kind::List => {
                let (parameters, key) = key_parts(keys);
                let call = format!("typed::entry(&mut self.builder, {lookup:?}, &{key}, fill)");
                let mut setters = vec![method(&name, format!("&mut self, {parameters}{fill}"), call)];
                if !keys.is_empty() {
                    setters.push(method(
                        &snake(&format!("lazy-{}", self.name)),
                        format!(
                            "&mut self, keys: impl Fn() -> Vec<typed::Key> + Send + Sync + 'static, \
                             fill: impl Fn(&typed::Key, &mut {writer}) -> bool + Send + Sync + 'static"
                        ),
                        format!("typed::lazy_list(&mut self.builder, {lookup:?}, keys, fill)"),
                    ));
                }
                setters
            }
            _ => {
                let call = format!("typed::container(&mut self.builder, {lookup:?}, fill)");
                vec![method(&name, format!("&mut self, {fill}"), call)]
            }
        }
    }

    pub fn module_name(&self) -> String {
        if self.node.kind == Kind::Output { "output".into() } else { snake(&self.name_at_home) }
    }

    pub fn module_path(&self) -> String {
        format!("{}::{}", self.home, self.module_name())
    }

    pub fn enumeration_path(&self, enumeration: &Enumeration) -> String {
        let inline = || format!("{}::{}", self.home, camel(&self.name_at_home));
        enumeration.typedef.as_ref().map_or_else(inline, typedef_path)
    }

    /// What a getter returns.
    fn value_type(&self, value_type: &Type) -> String {
        match value_type {
            Type::Boolean => "bool".into(),
            Type::Integer(integer) => (*integer).into(),
            Type::Enumeration(enumeration) => self.enumeration_path(enumeration),
            Type::Union(enumeration, other) => {
                format!("typed::Union<{}, {}>", self.enumeration_path(enumeration), self.value_type(other))
            }
            Type::Text | Type::Empty | Type::Leafref(_) => "&'a str".into(),
        }
    }

    /// What a setter takes: its generic parameters, the bound on `value`, and the way from that to text.
    fn conversion(&self) -> (&'static str, String, String) {
        match &self.node.value_type {
            Type::Integer(integer) => ("", "typed::Integer".into(), format!("value.text_as::<{integer}>()")),
            Type::Empty => ("", "Into<bool>".into(), "value.into().then(Default::default)".into()),
            exact @ (Type::Boolean | Type::Enumeration(_)) => {
                ("<M>", format!("typed::Exact<{}, M>", self.value_type(exact)), "value.text()".into())
            }
            _ => ("<M>", "typed::Text<M>".into(), "value.text()".into()),
        }
    }
}

/// `key(…)` in the module of a list.
pub fn key_function(keys: &[Member<'_>]) -> String {
    let (parameters, key) = key_parts(keys);
    format!("pub fn key({parameters}) -> typed::Key {{ {key} }}")
}

/// A parameter for each key, and the expression that makes a `Key` of them.
fn key_parts(keys: &[Member<'_>]) -> (String, String) {
    let mut parameters = String::new();
    let mut key = "typed::Key::default()".to_owned();
    for (index, member) in keys.iter().enumerate() {
        let name = snake(&format!("{}-key", member.name));
        let (bound, value) = match &member.node.value_type {
            exact @ (Type::Boolean | Type::Enumeration(_)) => {
                (format!("Into<{}>", member.value_type(exact)), format!("{name}.into()"))
            }
            _ => ("std::fmt::Display".to_owned(), name.clone()),
        };
        parameters += &format!("{name}: impl {bound}, ");
        key = if index == 0 { format!("typed::Key::new({value})") } else { format!("{key}.and({value})") };
    }
    (parameters, key)
}

/// `called(…)` in the module of an operation.
pub fn called_function(operation: &Node, path: &str) -> String {
    format!(
        "{}pub fn called<'a>(path: &[typed::Step], input: &'a typed::Node) -> Option<Reader<'a>> \
         {{ typed::called({path:?}, path, input) }}",
        lint(&operation.reading)
    )
}

/// `as_…()` for each grouping that `parent` uses itself. It must be called if a node of the grouping must be read.
pub fn reader_conversions(parent: &Node) -> Vec<String> {
    let mut used = BTreeMap::new();
    for child in &parent.children {
        let Some(grouping) = child.groupings.first() else { continue };
        let reading = used.entry(grouping).or_insert(&Reading::Optional);
        if child.has_required_getter() {
            *reading = &child.reading;
        }
    }
    let all: Vec<_> = used.keys().copied().collect();
    let conversion = |(grouping, reading)| {
        let lint = lint(reading);
        let name = conversion_name(grouping, &all);
        let path = grouping_path(grouping);
        format!("{lint}pub fn {name}(self) -> {path}::Reader<'a> {{ self.view.reader() }}")
    };
    used.into_iter().map(conversion).collect()
}

/// `as_…()` for each grouping that `parent` uses, itself or through another.
pub fn writer_conversions(parent: &Node) -> Vec<String> {
    let mut all: Vec<_> = parent.children.iter().flat_map(|child| &child.groupings).collect();
    all.sort();
    all.dedup();
    let conversion = |&grouping| {
        let name = conversion_name(grouping, &all);
        let path = grouping_path(grouping);
        format!("pub fn {name}(&mut self) -> &mut {path}::Writer {{ typed::writer(&mut self.builder) }}")
    };
    all.iter().map(conversion).collect()
}

fn conversion_name(grouping: &QualifiedName, all: &[&QualifiedName]) -> String {
    let is_ambiguous = all.iter().any(|other| other.name == grouping.name && other.module != grouping.module);
    snake(&format!("as-{}-{}", if is_ambiguous { &grouping.module } else { "" }, grouping.name))
}

fn lint(reading: &Reading) -> String {
    let Reading::Required(path) = reading else { return String::new() };
    let reason = format!("nothing reads {path}: read it, deviate it, or add it to UNREAD in build/policy.rs");
    format!("#[deny(dead_code, reason = {reason:?})]\n    ")
}
