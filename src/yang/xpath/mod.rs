//! XPath 1.0 with the functions of RFC 7950, Section 10, parsed and evaluated in Rust.
//!
//! libyang's evaluator ends the process on some expressions, so no client's expression reaches it. An
//! expression is bounded in length and depth, and its evaluation in work and memory.

mod analysis;
mod eval;
mod functions;
mod lexer;
mod parser;
mod stream;
#[cfg(test)]
mod tests;

use std::fmt;

pub(crate) use eval::Visible;
pub(super) use eval::to_number;
use functions::Function;
pub(super) use lexer::replace_prefixes;
pub(crate) use parser::MAX_BYTES;

use super::xml::Element;
use super::{Error, Schema, SchemaNode};

/// A parsed expression whose prefixes are resolved.
#[derive(Clone, Debug)]
pub(crate) struct XPath(pub(super) Expr);

#[derive(Clone, Debug)]
pub(super) enum Expr {
    Number(f64),
    /// Text, and its reading as an identity or an instance identifier, with module names for prefixes.
    Literal(String, Option<String>),
    Call(Function, Vec<Expr>),
    Negate(Box<Expr>),
    /// Operands of one precedence, applied from the left.
    Chain(Box<Expr>, Vec<(Operator, Expr)>),
    Union(Vec<Expr>),
    Path(Start, Vec<Step>),
}

#[derive(Clone, Debug)]
pub(super) enum Start {
    Root,
    Context,
    /// An expression and its predicates.
    Filter(Box<Expr>, Vec<Expr>),
}

#[derive(Clone, Debug)]
pub(super) struct Step {
    pub axis: Axis,
    pub test: Test,
    pub predicates: Vec<Expr>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Axis {
    Child,
    Parent,
    Itself,
    Descendant,
    DescendantOrSelf,
    Ancestor,
    AncestorOrSelf,
    FollowingSibling,
    PrecedingSibling,
    Following,
    Preceding,
    /// Attributes and namespaces, of which YANG data has none.
    Empty,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Test {
    Node,
    /// The text of a leaf. The leaf itself stands for it.
    Text,
    /// Comments and processing instructions.
    Never,
    /// `None` matches any. A name without a prefix is taken to be of any module.
    Name {
        module: Option<String>,
        name: Option<String>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Operator {
    Or,
    And,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Add,
    Subtract,
    Multiply,
    Divide,
    Modulo,
}

/// A step of an instance identifier. A key without a name is the value of a leaf-list entry.
pub(super) struct NamedStep<'a> {
    pub test: &'a Test,
    pub keys: Vec<(Option<&'a Test>, &'a str)>,
}

impl XPath {
    /// Parses an expression whose prefixes are those in `scope`, or module names.
    pub fn parse_in(schema: &Schema, text: &str, scope: Option<&Element>) -> Result<Self, Error> {
        Self::parse(text, &|prefix| match schema.prefixed(prefix, scope) {
            _ if prefix.is_empty() => None,
            Some(module) => Some(module.name.clone()),
            // A namespace that no module has matches nothing, as does a name that no node has.
            None => scope?.resolve(prefix).map(super::shorten),
        })
    }

    /// The first name that the schema lacks, among the child steps with which each of its paths begins.
    pub fn unknown_name(&self, root: &SchemaNode) -> Option<&str> {
        let parts = if let Expr::Union(parts) = &self.0 { parts } else { std::slice::from_ref(&self.0) };
        parts.iter().find_map(|part| {
            let Expr::Path(Start::Root | Start::Context, steps) = part else { return None };
            let mut nodes = vec![root];
            for Step { test, .. } in steps.iter().take_while(|step| step.axis == Axis::Child) {
                let children = nodes.iter().flat_map(|node| &node.children);
                nodes = children.map(|child| &**child).filter(|child| test.matches(child)).collect();
                if let (Test::Name { name, .. }, []) = (test, &nodes[..]) {
                    return name.as_deref();
                }
            }
            None
        })
    }

    /// `module` gives the module that a prefix stands for; for `""`, that of an identity without one.
    pub(super) fn parse(text: &str, module: &dyn Fn(&str) -> Option<String>) -> Result<Self, Error> {
        parser::parse(text, module).map(Self)
    }

    /// The steps, if the expression has the form of an instance identifier.
    pub(super) fn named_steps(&self) -> Option<Vec<NamedStep<'_>>> {
        let Expr::Path(Start::Root, steps) = &self.0 else { return None };
        steps
            .iter()
            .map(|Step { axis, test, predicates }| {
                let keys = predicates.iter().map(Expr::as_key).collect::<Option<_>>()?;
                (*axis == Axis::Child && test.is_exact()).then_some(NamedStep { test, keys })
            })
            .collect()
    }

    /// The JSON form (RFC 7951, Section 6.11), if the expression is an instance identifier.
    fn to_instance_identifier(&self) -> Option<String> {
        let mut text = String::new();
        let mut parent = None;
        for NamedStep { test, keys } in self.named_steps()? {
            text += &match test {
                Test::Name { module: Some(module), .. } if parent.replace(module) != Some(module) => {
                    format!("/{module}:{test}")
                }
                _ => format!("/{test}"),
            };
            for (key, value) in keys {
                text +=
                    &format!("[{}={}]", key.map_or(".".into(), Test::to_string), super::path::quote(value));
            }
        }
        parent.map(|_| text)
    }
}

impl Expr {
    /// The leaf and the text of a predicate such as `name='text'` or `.='text'`.
    fn as_key(&self) -> Option<(Option<&Test>, &str)> {
        match self.as_equality()? {
            (test, Self::Literal(text, _)) => Some((test, text)),
            _ => None,
        }
    }

    /// The two sides of `name = other`; the name is `None` for `.`.
    pub fn as_equality(&self) -> Option<(Option<&Test>, &Self)> {
        let Self::Chain(left, rest) = self else { return None };
        let (Self::Path(Start::Context, steps), [(Operator::Equal, right)]) = (&**left, &rest[..]) else {
            return None;
        };
        match &steps[..] {
            [step] if !step.predicates.is_empty() => None,
            [Step { axis: Axis::Itself, test: Test::Node, .. }] => Some((None, right)),
            [Step { axis: Axis::Child, test, .. }] if test.is_exact() => Some((Some(test), right)),
            _ => None,
        }
    }

    pub fn is_current(&self) -> bool {
        matches!(self, Self::Call(Function::Current, _))
    }

    /// Whether this is a call that can lead to any node at all.
    pub fn is_deref(&self) -> bool {
        matches!(self, Self::Call(Function::Deref, _))
    }
}

impl Test {
    pub fn matches(&self, node: &SchemaNode) -> bool {
        match self {
            Self::Node => true,
            Self::Text | Self::Never => false,
            Self::Name { module, name } => {
                node.kind != super::Kind::Root
                    && name.as_deref().is_none_or(|name| name == &*node.name)
                    && module.as_ref().is_none_or(|module| *module == node.module.name)
            }
        }
    }

    fn is_exact(&self) -> bool {
        matches!(self, Self::Name { name: Some(_), .. })
    }
}

impl fmt::Display for Test {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name { name: Some(name), .. } => f.write_str(name),
            _ => f.write_str("*"),
        }
    }
}
