//! A small XML tree, and paths into it.
//!
//! A path is local names joined by `/`, starting below the node. A step may choose list entries by
//! their leaves, and `*` is any name: `stamp/*/sender-test-session[session-id=7]/interval`.

use std::fmt::{self, Debug};
use std::str::FromStr;
use std::sync::Arc;

use quick_xml::events::{BytesStart, Event};
use quick_xml::name::ResolveResult;
use quick_xml::{NsReader, XmlVersion};

/// An element. `Debug` prints it as XML, without namespaces.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Xml {
    pub name: String,
    pub namespace: String,
    /// By their names as written, namespace declarations among them.
    pub attributes: Vec<(String, String)>,
    pub text: String,
    pub children: Vec<Xml>,
    /// The prefixes in scope and their namespaces, the innermost last.
    prefixes: Arc<Vec<(String, String)>>,
}

impl Xml {
    /// Parses a document, which must be well-formed and declare the prefixes in its names.
    #[track_caller]
    pub fn parse(text: &str) -> Self {
        match Self::try_parse(text) {
            Ok(root) => root,
            Err(error) => panic!("bad XML ({error}): {text:.2000}"),
        }
    }

    /// Every node at `path`.
    pub fn all(&self, path: &str) -> Vec<&Self> {
        let mut in_predicate = false;
        let steps = path.split(|c| {
            in_predicate = c == '[' || (in_predicate && c != ']');
            c == '/' && !in_predicate
        });
        steps.fold(vec![self], |nodes, step| {
            nodes.into_iter().flat_map(|node| &node.children).filter(|child| child.matches(step)).collect()
        })
    }

    /// The first node at `path`.
    pub fn find(&self, path: &str) -> Option<&Self> {
        self.all(path).into_iter().next()
    }

    pub fn has(&self, path: &str) -> bool {
        self.find(path).is_some()
    }

    /// The first node at `path`, which must exist.
    #[track_caller]
    pub fn at(&self, path: &str) -> &Self {
        let Some(node) = self.find(path) else { panic!("no {path} in {:.4000}", format!("{self:?}")) };
        node
    }

    /// The text of the leaf at `path`, which must exist.
    #[track_caller]
    pub fn text(&self, path: &str) -> &str {
        &self.at(path).text
    }

    /// The text of every leaf at `path`.
    pub fn texts(&self, path: &str) -> Vec<&str> {
        self.all(path).into_iter().map(|node| node.text.as_str()).collect()
    }

    /// The leaf at `path`, as a number or another type.
    #[track_caller]
    pub fn value<T: FromStr>(&self, path: &str) -> T {
        let Ok(value) = self.text(path).parse() else { panic!("{path} is {:?}", self.text(path)) };
        value
    }

    /// An attribute, by its name as written or by its local name.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        let is_named =
            |key: &str| key == name || key.split_once(':').is_some_and(|it| it.0 != "xmlns" && it.1 == name);
        self.attributes.iter().find(|(key, _)| is_named(key)).map(|(_, value)| value.as_str())
    }

    /// The namespace that `prefix` stands for in this element's text and attributes.
    pub fn resolve(&self, prefix: &str) -> Option<&str> {
        self.prefixes.iter().rfind(|(known, _)| known == prefix).map(|(_, namespace)| namespace.as_str())
    }

    /// What is inside, tersely: `mtu=1500 port{dhcp name=a}`.
    ///
    /// Siblings are sorted by name, since only the order within one list can have a meaning.
    pub fn outline(&self) -> String {
        let mut children: Vec<_> = self.children.iter().collect();
        children.sort_by_key(|child| &child.name);
        let parts = children.into_iter().map(|child| match child {
            Self { name, children, .. } if !children.is_empty() => format!("{name}{{{}}}", child.outline()),
            Self { name, text, .. } if !text.is_empty() => format!("{name}={text}"),
            Self { name, .. } => name.clone(),
        });
        parts.collect::<Vec<_>>().join(" ")
    }

    fn inherit_prefixes(&mut self, parent: &Self) {
        self.prefixes = parent.prefixes.clone();
        for (key, namespace) in &self.attributes {
            if let Some(prefix) = key.strip_prefix("xmlns:") {
                Arc::make_mut(&mut self.prefixes).push((prefix.to_owned(), namespace.clone()));
            }
        }
    }

    fn matches(&self, step: &str) -> bool {
        let mut parts = step.split('[');
        parts.next().is_some_and(|name| name == "*" || name == self.name)
            && parts.all(|predicate| {
                let (leaf, value) = predicate.trim_end_matches(']').split_once('=').expect("[leaf=value]");
                self.texts(leaf).contains(&value.trim_matches('\''))
            })
    }

    fn try_parse(text: &str) -> Result<Self, Box<dyn std::error::Error>> {
        let mut reader = NsReader::from_str(text);
        let mut open = vec![Self::default()];
        loop {
            let event = reader.read_event()?;
            if let Event::Start(tag) | Event::Empty(tag) = &event {
                let mut node = Self::from_tag(&reader, tag)?;
                node.inherit_prefixes(open.last().ok_or("unbalanced")?);
                open.push(node);
            }
            let text = &mut open.last_mut().ok_or("unbalanced")?.text;
            match event {
                Event::Text(part) => *text += &part.xml10_content(),
                Event::CData(part) => *text += &part.xml10_content(),
                Event::GeneralRef(name) => *text += &quick_xml::escape::unescape(&format!("&{};", &*name))?,
                Event::End(_) | Event::Empty(_) => {
                    let done = open.pop().ok_or("unbalanced")?;
                    open.last_mut().ok_or("unbalanced")?.children.push(done);
                }
                Event::Eof => break,
                _ => {}
            }
        }
        let [document] = <[Self; 1]>::try_from(open).map_err(|_| "an element is not closed")?;
        let [root] = <[Self; 1]>::try_from(document.children).map_err(|_| "not exactly one root")?;
        Ok(root)
    }

    fn from_tag(reader: &NsReader<&[u8]>, tag: &BytesStart<'_>) -> Result<Self, Box<dyn std::error::Error>> {
        let namespace = |resolved| match resolved {
            ResolveResult::Bound(namespace) => Ok(namespace.0.to_owned()),
            ResolveResult::Unbound => Ok(String::new()),
            ResolveResult::Unknown(prefix) => Err(format!("undeclared prefix {prefix:?}")),
        };
        let (resolved, name) = reader.resolver().resolve_element(tag.name());
        let mut node =
            Self { name: name.as_ref().to_owned(), namespace: namespace(resolved)?, ..Self::default() };
        for attribute in tag.attributes() {
            let attribute = attribute?;
            namespace(reader.resolver().resolve_attribute(attribute.key).0)?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0)?;
            node.attributes.push((attribute.key.0.to_owned(), value.into_owned()));
        }
        Ok(node)
    }
}

impl Debug for Xml {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{}", self.name)?;
        for (key, value) in self.attributes.iter().filter(|(key, _)| !key.starts_with("xmlns")) {
            write!(f, " {key}={value:?}")?;
        }
        write!(f, ">{}", escape(&self.text))?;
        self.children.iter().try_for_each(|child| child.fmt(f))?;
        write!(f, "</{}>", self.name)
    }
}

/// Makes `text` safe as an element's content or an attribute's value.
pub fn escape(text: &str) -> String {
    quick_xml::escape::escape(text).into_owned()
}
