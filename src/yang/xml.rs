//! XML documents as trees with resolved namespaces, and text escaped for XML.
//!
//! The reader takes any well-formed document without a DTD, within the limits below.

use std::sync::Arc;

use compact_str::CompactString;
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::error::shorten;
use super::{Error, Layer, Tag};

pub(crate) const NETCONF: &str = "urn:ietf:params:xml:ns:netconf:base:1.0";
/// The namespace of `insert`, and of the errors in RFC 7950, Section 15.
pub(crate) const YANG: &str = "urn:ietf:params:xml:ns:yang:1";
/// The namespace of the `default` attribute (RFC 6243, Section 6).
pub(crate) const DEFAULT_TAG: &str = "urn:ietf:params:xml:ns:netconf:default:1.0";
const XML: &str = "http://www.w3.org/XML/1998/namespace";

/// Everything that walks a document recurses, so this also bounds the stack.
pub(crate) const MAX_DEPTH: usize = 64;
/// Elements and attributes in one document: some 100,000 configured tests.
pub(crate) const MAX_NODES: usize = 1_000_000;
/// Attributes on one element, and namespace declarations in scope at once.
const MAX_ATTRIBUTES: usize = 256;
/// The declarations that an element of `anydata` or of a kept filter may need, and what all may need beyond that.
const USUAL_DECLARATION_BYTES: usize = 128;
const MAX_DECLARED_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, Default)]
pub(crate) struct Element {
    pub name: CompactString,
    /// Empty for an element in no namespace.
    pub namespace: Arc<str>,
    /// Without the namespace declarations.
    pub attributes: Vec<Attribute>,
    pub children: Vec<Element>,
    /// All the text directly inside, apart from white space between child elements.
    pub text: CompactString,
    pub line: u32,
    /// It was read from an object in JSON, and so has no value even if it is empty.
    pub is_object: bool,
    pub(super) scope: Arc<Scope>,
}

#[derive(Clone, Debug)]
pub(crate) struct Attribute {
    pub prefix: CompactString,
    pub name: CompactString,
    pub namespace: Arc<str>,
    pub value: String,
}

/// The namespace declarations of an element, and those that it inherits.
#[derive(Debug, Default)]
pub(super) struct Scope {
    declared: Vec<(CompactString, Arc<str>)>,
    outer: Option<Arc<Scope>>,
}

impl Element {
    pub fn parse(document: &str) -> Result<Self, Error> {
        Self::only(Self::parse_all(document)?)
    }

    /// Reads what the agent itself wrote. Edits that were each within the limits may add up to more.
    pub fn parse_own(document: &str) -> Result<Self, Error> {
        Self::only(Parser::read(document, 4 * MAX_DEPTH, usize::MAX)?)
    }

    fn only(mut roots: Vec<Self>) -> Result<Self, Error> {
        match roots.pop() {
            Some(root) if roots.is_empty() => Ok(root),
            Some(root) => Err(malformed("a document has one root element").on_line(root.line)),
            None => Err(malformed("there is no element")),
        }
    }

    /// Reads any number of elements side by side, as a file of YANG data has them.
    pub fn parse_all(document: &str) -> Result<Vec<Self>, Error> {
        Parser::read(document, MAX_DEPTH, MAX_NODES)
    }

    /// An element with no name, around those in `content`.
    pub fn holding(content: &str) -> Result<Self, Error> {
        Ok(Self { children: Self::parse_all(content)?, ..Self::default() })
    }

    /// The first child of that name, in any namespace.
    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.name == name)
    }

    pub fn attribute(&self, namespace: &str, name: &str) -> Option<&str> {
        let found = self.attributes.iter().find(|a| a.name == name && *a.namespace == *namespace);
        found.map(|attribute| attribute.value.as_str())
    }

    /// The namespace that `prefix` stands for here. The empty prefix gives the default namespace.
    pub fn resolve(&self, prefix: &str) -> Option<&str> {
        self.scope.resolve(prefix).map(|namespace| &**namespace)
    }

    /// The prefixes in scope and their namespaces.
    pub fn prefixes(&self) -> impl Iterator<Item = (&str, &str)> {
        self.scope
            .declarations()
            .filter(|(prefix, namespace)| {
                !prefix.is_empty() && self.scope.resolve(prefix).is_some_and(|n| Arc::ptr_eq(n, namespace))
            })
            .map(|(prefix, namespace)| (prefix.as_str(), &**namespace))
    }

    /// Puts the element in `namespace` if it has none, and likewise what is inside it.
    #[cfg(feature = "restconf")]
    pub fn set_default_namespace(&mut self, namespace: &Arc<str>) {
        if self.namespace.is_empty() {
            self.namespace = namespace.clone();
            self.children.iter_mut().for_each(|child| child.set_default_namespace(namespace));
        }
    }

    /// Moves it and what is inside it from the namespace `inherited`, as if `namespace` were declared the default.
    #[cfg(feature = "restconf")]
    pub fn replace_inherited_namespace(&mut self, inherited: &str, namespace: &Arc<str>) {
        if *self.namespace != *inherited {
            return;
        }
        self.namespace = namespace.clone();
        // Only a value can refer to the default namespace.
        if !self.text.is_empty() {
            let declared = vec![(CompactString::default(), namespace.clone())];
            self.scope = Arc::new(Scope { declared, outer: Some(self.scope.clone()) });
        }
        self.children.iter_mut().for_each(|child| child.replace_inherited_namespace(inherited, namespace));
    }

    /// Writes the attributes as they came, each with a space before it.
    pub fn write_attributes(&self, out: &mut String) {
        for attribute in &self.attributes {
            push_attribute(out, &attribute.prefix, &attribute.name, &attribute.value);
        }
    }

    /// What is inside the element, as XML that means the same wherever it is put.
    pub fn inner_xml(&self) -> Result<String, Error> {
        let mut out = String::new();
        self.write_content(&mut out, None, &mut 0, "")?;
        Ok(out)
    }

    /// The same with a line for each element, as the content of a top-level one.
    #[cfg(feature = "cli")]
    pub fn indented_inner_xml(&self) -> Result<String, Error> {
        let mut out = String::new();
        self.write_content(&mut out, None, &mut 0, "\n")?;
        Ok(out)
    }

    /// `declared` counts the bytes of namespace declarations. `margin` starts a line at this level, or is empty.
    fn write_content(
        &self,
        out: &mut String,
        default_namespace: Option<&str>,
        declared: &mut usize,
        margin: &str,
    ) -> Result<(), Error> {
        push_text(out, &self.text);
        let is_flat = margin.is_empty() || self.children.is_empty();
        let (margin, inner_margin) =
            if is_flat { ("", String::new()) } else { (margin, format!("{margin}  ")) };
        for child in &self.children {
            out.extend([&inner_margin, "<", &child.name]);
            let start = out.len();
            if default_namespace != Some(&child.namespace) {
                push_attribute(out, "", "xmlns", &child.namespace);
            }
            for (prefix, namespace) in child.prefixes().filter(|(prefix, _)| child.may_use(prefix)) {
                push_attribute(out, "xmlns", prefix, namespace);
            }
            // One declaration in the request can become one on every element.
            *declared += (out.len() - start).saturating_sub(USUAL_DECLARATION_BYTES);
            if *declared > MAX_DECLARED_BYTES {
                return Err(too_big("the namespaces of the elements add up to more than 1 MiB".into()));
            }
            child.write_attributes(out);
            out.push('>');
            child.write_content(out, Some(&child.namespace), declared, &inner_margin)?;
            out.extend(["</", &child.name, ">"]);
        }
        out.push_str(margin);
        Ok(())
    }

    fn may_use(&self, prefix: &str) -> bool {
        let uses = |text: &str| text.match_indices(':').any(|(at, _)| text[..at].ends_with(prefix));
        uses(&self.text) || self.attributes.iter().any(|a| a.prefix == prefix || uses(&a.value))
    }
}

impl Scope {
    pub fn with_default(namespace: Arc<str>) -> Arc<Self> {
        Arc::new(Self { declared: vec![(CompactString::default(), namespace)], outer: None })
    }

    fn declarations(&self) -> impl Iterator<Item = &(CompactString, Arc<str>)> {
        std::iter::successors(Some(self), |scope| scope.outer.as_deref()).flat_map(|scope| &scope.declared)
    }

    fn resolve(&self, prefix: &str) -> Option<&Arc<str>> {
        self.declarations().find(|(declared, _)| declared == prefix).map(|(_, namespace)| namespace)
    }

    fn require(&self, prefix: &str) -> Result<Arc<str>, Error> {
        match self.resolve(prefix) {
            Some(namespace) => Ok(namespace.clone()),
            None if prefix.is_empty() => Ok(Arc::default()),
            None if prefix == "xml" => Ok(XML.into()),
            None => Err(malformed(format!("the prefix \"{prefix}\" is not declared"))),
        }
    }
}

struct Parser {
    /// The elements not yet closed, below one that stands for the document.
    open: Vec<Element>,
    nodes: usize,
    line: u32,
    max_depth: usize,
    max_nodes: usize,
}

impl Parser {
    fn read(document: &str, max_depth: usize, max_nodes: usize) -> Result<Vec<Element>, Error> {
        let mut parser = Self { open: vec![Element::default()], nodes: 0, line: 1, max_depth, max_nodes };
        match parser.run(document) {
            Ok(()) => Ok(parser.open.swap_remove(0).children),
            Err(error) => Err(error.on_line(parser.line)),
        }
    }

    fn run(&mut self, document: &str) -> Result<(), Error> {
        let document = document.trim_start_matches('\u{feff}');
        if let Some((at, c)) = document.char_indices().find(|&(_, c)| !is_allowed(c)) {
            self.line += count_lines(&document.as_bytes()[..at]);
            return Err(forbidden(c));
        }
        let mut reader = Reader::from_str(document);
        let mut position = 0;
        loop {
            let next = reader.buffer_position() as usize;
            self.line += count_lines(document.as_bytes().get(position..next).unwrap_or_default());
            position = next;
            match reader.read_event().map_err(malformed)? {
                Event::Start(tag) => self.start(&tag)?,
                Event::Empty(tag) => {
                    self.start(&tag)?;
                    self.end()?;
                }
                Event::End(_) => self.end()?,
                Event::Text(text) => self.text(&text.xml10_content())?,
                Event::CData(text) => self.text(&text.xml10_content())?,
                Event::GeneralRef(name) => self.text(entity(&name)?.encode_utf8(&mut [0; 4]))?,
                // RFC 6241, Section 3.2.
                Event::DocType(_) => return Err(malformed("document type declarations are not allowed")),
                Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
                Event::Eof if self.open.len() == 1 => return Ok(()),
                Event::Eof => {
                    let Element { name, line, .. } = self.innermost();
                    return Err(malformed(format!("<{name}> is never closed")).on_line(*line));
                }
            }
        }
    }

    fn innermost(&mut self) -> &mut Element {
        self.open.last_mut().expect("the document itself is never closed")
    }

    fn start(&mut self, tag: &BytesStart<'_>) -> Result<(), Error> {
        if self.open.len() > self.max_depth {
            return Err(too_big(format!("elements are nested more than {MAX_DEPTH} deep")));
        }
        let mut declared = Vec::new();
        let mut attributes = Vec::new();
        for (count, attribute) in tag.attributes().enumerate() {
            if count == MAX_ATTRIBUTES {
                return Err(too_big(format!("an element has more than {MAX_ATTRIBUTES} attributes")));
            }
            let attribute = attribute.map_err(malformed)?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0).map_err(malformed)?;
            if let Some(c) = value.chars().find(|&c| !is_allowed(c)) {
                return Err(forbidden(c));
            }
            match split_name(attribute.key.0)? {
                ("", "xmlns") => declared.push((CompactString::default(), Arc::from(value))),
                ("xmlns", prefix) if value.is_empty() => {
                    return Err(malformed(format!("the prefix \"{prefix}\" has no namespace")));
                }
                ("xmlns", prefix) => declared.push((prefix.into(), Arc::from(value))),
                (prefix, name) => attributes.push(Attribute {
                    prefix: prefix.into(),
                    name: name.into(),
                    namespace: Arc::default(),
                    value: value.into_owned(),
                }),
            }
        }
        self.nodes += 1 + declared.len() + attributes.len();
        if self.nodes > self.max_nodes {
            return Err(too_big(format!("there are more than {MAX_NODES} elements and attributes")));
        }
        let mut scope = self.innermost().scope.clone();
        if !declared.is_empty() {
            scope = Arc::new(Scope { declared, outer: Some(scope) });
            if scope.declarations().count() > MAX_ATTRIBUTES {
                return Err(too_big(format!("more than {MAX_ATTRIBUTES} namespaces are declared")));
            }
        }
        for attribute in attributes.iter_mut().filter(|attribute| !attribute.prefix.is_empty()) {
            attribute.namespace = scope.require(&attribute.prefix)?;
        }
        attributes.shrink_to_fit();
        let (prefix, name) = split_name(tag.name().0)?;
        let namespace = scope.require(prefix)?;
        let line = self.line;
        self.open.push(Element {
            name: name.into(),
            namespace,
            attributes,
            line,
            scope,
            ..Element::default()
        });
        Ok(())
    }

    fn end(&mut self) -> Result<(), Error> {
        if self.open.len() == 1 {
            return Err(malformed("an end tag has no start tag"));
        }
        let mut element = self.open.pop().expect("the length was checked");
        if !element.children.is_empty() && is_blank(&element.text) {
            element.text = CompactString::default();
        }
        element.children.shrink_to_fit();
        self.innermost().children.push(element);
        Ok(())
    }

    fn text(&mut self, text: &str) -> Result<(), Error> {
        if self.open.len() > 1 {
            self.innermost().text.push_str(text);
        } else if !is_blank(text) {
            self.line += count_lines(&text.as_bytes()[..text.len() - text.trim_start().len()]);
            return Err(malformed("there is text outside any element"));
        }
        Ok(())
    }
}

fn entity(reference: &BytesRef<'_>) -> Result<char, Error> {
    match (&**reference, reference.resolve_char_ref().map_err(malformed)?) {
        (_, Some(c)) if is_allowed(c) => Ok(c),
        (_, Some(c)) => Err(forbidden(c)),
        ("lt", _) => Ok('<'),
        ("gt", _) => Ok('>'),
        ("amp", _) => Ok('&'),
        ("apos", _) => Ok('\''),
        ("quot", _) => Ok('"'),
        (name, _) => Err(malformed(format!("the entity &{name}; is not defined"))),
    }
}

fn split_name(qualified: &str) -> Result<(&str, &str), Error> {
    match qualified.split_once(':') {
        Some((prefix, name)) if is_name(prefix) && is_name(name) => Ok((prefix, name)),
        None if is_name(qualified) => Ok(("", qualified)),
        _ => Err(malformed(format!("\"{qualified}\" is not an XML name"))),
    }
}

/// Whether `text` is a name without a prefix.
pub(super) fn is_name(text: &str) -> bool {
    text.starts_with(is_name_start) && text.chars().all(is_name_char)
}

/// XML 1.0, Section 2.3.
pub(super) fn is_name_start(c: char) -> bool {
    matches!(c, 'A'..='Z' | '_' | 'a'..='z')
        || matches!(u32::from(c), 0xc0..=0xd6 | 0xd8..=0xf6 | 0xf8..=0x2ff | 0x370..=0x37d | 0x37f..=0x1fff)
        || matches!(u32::from(c), 0x200c | 0x200d | 0x2070..=0x218f | 0x2c00..=0x2fef | 0x3001..=0xd7ff)
        || matches!(u32::from(c), 0xf900..=0xfdcf | 0xfdf0..=0xfffd | 0x10000..=0xeffff)
}

pub(super) fn is_name_char(c: char) -> bool {
    is_name_start(c)
        || matches!(c, '-' | '.' | '0'..='9' | '\u{b7}' | '\u{300}'..='\u{36f}' | '\u{203f}' | '\u{2040}')
}

pub(crate) fn is_allowed(c: char) -> bool {
    (c >= ' ' || matches!(c, '\t' | '\n' | '\r')) && !matches!(c, '\u{fffe}' | '\u{ffff}')
}

pub(crate) fn is_blank(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_whitespace())
}

pub(super) fn count_lines(bytes: &[u8]) -> u32 {
    bytes.iter().filter(|&&byte| byte == b'\n').count() as u32
}

fn forbidden(c: char) -> Error {
    malformed(format!("the character U+{:04X} is not allowed", u32::from(c)))
}

fn malformed(cause: impl std::fmt::Display) -> Error {
    let message = format!("the XML is not well-formed: {}", shorten(&cause.to_string()));
    Error::new(Tag::MalformedMessage, message).layer(Layer::Rpc)
}

fn too_big(message: String) -> Error {
    Error::new(Tag::TooBig, message).layer(Layer::Rpc)
}

/// Appends `text` as character data. A character that XML cannot hold becomes U+FFFD.
pub(crate) fn push_text(out: &mut String, text: &str) {
    push_escaped(out, text, false);
}

/// Appends ` prefix:name="value"`; the prefix may be empty.
pub(crate) fn push_attribute(out: &mut String, prefix: &str, name: &str, value: &str) {
    out.extend([" ", prefix, if prefix.is_empty() { "" } else { ":" }, name, "=\""]);
    push_escaped(out, value, true);
    out.push('"');
}

/// Appends `<name>text</name>`.
pub(crate) fn push_element(out: &mut String, name: &str, text: &str) {
    out.extend(["<", name, ">"]);
    push_text(out, text);
    out.extend(["</", name, ">"]);
}

fn push_escaped(out: &mut String, text: &str, in_attribute: bool) {
    for c in text.chars() {
        match c {
            '<' => out.push_str("&lt;"),
            // This also keeps the end-of-message mark, `]]>]]>`, out of every reply.
            '>' => out.push_str("&gt;"),
            '&' => out.push_str("&amp;"),
            '\r' => out.push_str("&#13;"),
            '"' if in_attribute => out.push_str("&quot;"),
            '\n' if in_attribute => out.push_str("&#10;"),
            '\t' if in_attribute => out.push_str("&#9;"),
            c if is_allowed(c) => out.push(c),
            _ => out.push(char::REPLACEMENT_CHARACTER),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_references_and_cdata_join_into_one_value() {
        let element =
            Element::parse("\n<?xml version=\"1.0\"?><a>1<!-- x -->2&amp;&#x33;<![CDATA[<4>]]></a>");
        assert_eq!(element.unwrap().text, "12&3<4>");
    }

    #[test]
    fn escaped_text_reads_back_unchanged() {
        let text = "<&\"']]>]]>\r\n\té";
        let mut out = String::from("<a");
        push_attribute(&mut out, "", "b", text);
        out.push('>');
        push_text(&mut out, text);
        let element = Element::parse(&(out + "</a>")).unwrap();
        assert_eq!((element.text.as_str(), element.attribute("", "b")), (text, Some(text)));
    }

    #[test]
    fn inner_xml_carries_the_prefixes_that_it_uses() {
        let element = Element::parse(r#"<a xmlns="urn:a" xmlns:p="urn:p" xmlns:q="urn:q"><b>p:x</b></a>"#);
        assert_eq!(element.unwrap().inner_xml().unwrap(), r#"<b xmlns="urn:a" xmlns:p="urn:p">p:x</b>"#);
    }

    #[test]
    fn inner_xml_does_not_multiply_a_long_namespace() {
        let document = format!("<a xmlns:p='{}'>{}</a>", "u".repeat(10_000), "<p:b/>".repeat(200));
        assert_eq!(Element::parse(&document).unwrap().inner_xml().unwrap_err().tag, Tag::TooBig);
    }

    #[test]
    fn faults_name_their_cause_and_line() {
        let deep = "<a>".repeat(MAX_DEPTH + 1);
        for (document, line, cause) in [
            ("<!DOCTYPE a [<!ENTITY b 'c'>]><a/>", 1, "document type"),
            ("<a>\n&b;</a>", 2, "&b;"),
            ("<a>\n\n\0</a>", 3, "U+0000"),
            ("<a>&#1;</a>", 1, "U+0001"),
            ("<a>\n<p:b/></a>", 2, "\"p\" is not declared"),
            ("<a>\n<b>\n", 2, "<b> is never closed"),
            ("<a/>\n<b/>", 2, "one root"),
            ("<a/>\nx", 2, "outside"),
            ("<a b<='1'/>", 1, "not an XML name"),
            ("<a²/>", 1, "not an XML name"),
            ("<µ/>", 1, "not an XML name"),
            (&deep, 1, "nested more than 64"),
        ] {
            let error = Element::parse(document).unwrap_err();
            assert!(error.message.contains(cause), "{document}: {error}");
            assert_eq!(error.line, Some(line), "{document}");
        }
    }
}
