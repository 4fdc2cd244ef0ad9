//! The core functions of XPath 1.0 (Section 4), and those of YANG (RFC 7950, Section 10).

use std::ops::RangeInclusive;

use super::Expr;
use super::eval::{Context, Evaluator, Object, to_number};
use crate::yang::error::shorten;
use crate::yang::value::Form;
use crate::yang::{Error, Node, Path, Pattern, Place, Tag};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::yang) enum Function {
    Last,
    Position,
    Count,
    Id,
    LocalName,
    NamespaceUri,
    Name,
    String,
    Concat,
    StartsWith,
    Contains,
    SubstringBefore,
    SubstringAfter,
    Substring,
    StringLength,
    NormalizeSpace,
    Translate,
    Boolean,
    Not,
    True,
    False,
    Lang,
    Number,
    Sum,
    Floor,
    Ceiling,
    Round,
    Current,
    ReMatch,
    Deref,
    DerivedFrom,
    DerivedFromOrSelf,
    EnumValue,
    BitIsSet,
}

impl Function {
    /// The function, and how many arguments it takes.
    pub(super) fn named(name: &str) -> Option<(Self, RangeInclusive<usize>)> {
        Some(match name {
            "last" => (Self::Last, 0..=0),
            "position" => (Self::Position, 0..=0),
            "count" => (Self::Count, 1..=1),
            "id" => (Self::Id, 1..=1),
            "local-name" => (Self::LocalName, 0..=1),
            "namespace-uri" => (Self::NamespaceUri, 0..=1),
            "name" => (Self::Name, 0..=1),
            "string" => (Self::String, 0..=1),
            "concat" => (Self::Concat, 2..=usize::MAX),
            "starts-with" => (Self::StartsWith, 2..=2),
            "contains" => (Self::Contains, 2..=2),
            "substring-before" => (Self::SubstringBefore, 2..=2),
            "substring-after" => (Self::SubstringAfter, 2..=2),
            "substring" => (Self::Substring, 2..=3),
            "string-length" => (Self::StringLength, 0..=1),
            "normalize-space" => (Self::NormalizeSpace, 0..=1),
            "translate" => (Self::Translate, 3..=3),
            "boolean" => (Self::Boolean, 1..=1),
            "not" => (Self::Not, 1..=1),
            "true" => (Self::True, 0..=0),
            "false" => (Self::False, 0..=0),
            "lang" => (Self::Lang, 1..=1),
            "number" => (Self::Number, 0..=1),
            "sum" => (Self::Sum, 1..=1),
            "floor" => (Self::Floor, 1..=1),
            "ceiling" => (Self::Ceiling, 1..=1),
            "round" => (Self::Round, 1..=1),
            "current" => (Self::Current, 0..=0),
            "re-match" => (Self::ReMatch, 2..=2),
            "deref" => (Self::Deref, 1..=1),
            "derived-from" => (Self::DerivedFrom, 2..=2),
            "derived-from-or-self" => (Self::DerivedFromOrSelf, 2..=2),
            "enum-value" => (Self::EnumValue, 1..=1),
            "bit-is-set" => (Self::BitIsSet, 2..=2),
            _ => return None,
        })
    }
}

impl<'a> Evaluator<'_, 'a> {
    pub(super) fn call(
        &self,
        function: Function,
        arguments: &[Expr],
        context: &Context<'_, 'a>,
    ) -> Result<Object<'a>, Error> {
        // An argument that may be left out is the context node.
        let object = |at: usize| match arguments.get(at) {
            Some(argument) => self.eval(argument, context),
            None => Ok(Object::Nodes(vec![context.node.clone()])),
        };
        let text = |at| self.text(&object(at)?);
        let number = |at| self.number(&object(at)?);
        let nodes = || {
            arguments
                .first()
                .map_or_else(|| Ok(vec![context.node.clone()]), |first| self.nodes(first, context))
        };
        let first = || Ok::<_, Error>(nodes()?.into_iter().next());
        let naming = |name: fn(&Place<'a>) -> String| {
            Ok::<_, Error>(Object::Text(
                first()?.filter(|node| node.parent().is_some()).map(|node| name(&node)).unwrap_or_default(),
            ))
        };
        Ok(match function {
            Function::Last => Object::Number(context.size as f64),
            Function::Position => Object::Number(context.position as f64),
            Function::Count => Object::Number(nodes()?.len() as f64),
            Function::Id => Object::Nodes(Vec::new()),
            Function::LocalName => naming(|node| node.schema().name.to_string())?,
            Function::NamespaceUri => naming(|node| node.schema().module.namespace.to_string())?,
            Function::Name => naming(|node| format!("{:?}", node.schema()))?,
            Function::String => Object::Text(text(0)?),
            Function::Concat => Object::Text((0..arguments.len()).map(text).collect::<Result<_, _>>()?),
            Function::StartsWith => Object::Boolean(text(0)?.starts_with(&text(1)?)),
            Function::Contains => Object::Boolean(text(0)?.contains(&text(1)?)),
            Function::SubstringBefore => {
                Object::Text(text(0)?.split_once(&text(1)?).unwrap_or_default().0.into())
            }
            Function::SubstringAfter => {
                Object::Text(text(0)?.split_once(&text(1)?).unwrap_or_default().1.into())
            }
            Function::Substring => {
                let start = round(number(1)?);
                let end = if arguments.len() == 3 { start + round(number(2)?) } else { f64::INFINITY };
                let inside = |(_, position): &(char, u32)| (start..end).contains(&f64::from(*position));
                Object::Text(text(0)?.chars().zip(1..).filter(inside).map(|(c, _)| c).collect())
            }
            Function::StringLength => Object::Number(text(0)?.chars().count() as f64),
            Function::NormalizeSpace => {
                Object::Text(text(0)?.split_ascii_whitespace().collect::<Vec<_>>().join(" "))
            }
            Function::Translate => Object::Text(self.translate(&text(0)?, &text(1)?, &text(2)?)?),
            Function::Boolean => Object::Boolean(object(0)?.is_true()),
            Function::Not => Object::Boolean(!object(0)?.is_true()),
            Function::True => Object::Boolean(true),
            Function::False | Function::Lang => Object::Boolean(false),
            Function::Number => Object::Number(number(0)?),
            Function::Sum => Object::Number(
                nodes()?
                    .iter()
                    .map(|node| Ok(to_number(&self.string_value(node)?)))
                    .sum::<Result<_, Error>>()?,
            ),
            Function::Floor => Object::Number(number(0)?.floor()),
            Function::Ceiling => Object::Number(number(0)?.ceil()),
            Function::Round => Object::Number(round(number(0)?)),
            Function::Current => Object::Nodes(vec![self.current.clone()]),
            Function::ReMatch => Object::Boolean(self.re_match(&text(0)?, &text(1)?)?),
            Function::Deref => {
                Object::Nodes(first()?.map(|node| self.deref(&node)).transpose()?.unwrap_or_default())
            }
            Function::DerivedFrom | Function::DerivedFromOrSelf => {
                let base = match &arguments[1] {
                    Expr::Literal(_, Some(identity)) => identity.clone(),
                    _ => text(1)?,
                };
                Object::Boolean(nodes()?.iter().map(value).any(|name| {
                    self.current.modules().is_derived(name, &base)
                        || function == Function::DerivedFromOrSelf && name == base
                }))
            }
            Function::EnumValue => {
                Object::Number(first()?.and_then(|node| enum_value(&node)).unwrap_or(f64::NAN))
            }
            Function::BitIsSet => {
                let bit = text(1)?;
                Object::Boolean(first()?.is_some_and(|node| value(&node).split(' ').any(|set| set == bit)))
            }
        })
    }

    fn translate(&self, text: &str, from: &str, to: &str) -> Result<String, Error> {
        self.spend_on_text(text.len().saturating_mul(from.len()))?;
        let replace = |c| from.chars().position(|other| other == c).map_or(Some(c), |at| to.chars().nth(at));
        Ok(text.chars().filter_map(replace).collect())
    }

    fn re_match(&self, text: &str, pattern: &str) -> Result<bool, Error> {
        let compiled = Pattern::parse(pattern).map_err(|cause| {
            Error::new(Tag::InvalidValue, format!("bad pattern \"{}\": {cause}", shorten(pattern)))
        })?;
        self.spend(compiled.size())?;
        self.spend_on_text(text.len().saturating_mul(compiled.size()))?;
        Ok(compiled.matches(text))
    }

    fn deref(&self, node: &Place<'a>) -> Result<Vec<Place<'a>>, Error> {
        let Some(reference) = node.schema().constraints.references.first() else { return Ok(Vec::new()) };
        if let Some(path) = &reference.path {
            let mut targets = self.nodes_from(&path.0, node)?;
            targets.retain(|target| value(target) == value(node));
            return Ok(targets);
        }
        self.spend_on_text(16 * value(node).len())?;
        let is_path = node.node().and_then(Node::value).is_some_and(|value| value.form == Form::Path);
        let path = Path::parse(node.modules(), value(node), None).ok().filter(|_| is_path);
        let target = path.and_then(|path| node.ancestry().last()?.find(&path));
        Ok(target.filter(|target| target.ancestry().all(self.visible)).into_iter().collect())
    }
}

fn value<'p>(node: &'p Place<'_>) -> &'p str {
    node.node().map_or("", Node::as_str)
}

fn enum_value(node: &Place<'_>) -> Option<f64> {
    let found = node.schema().value_type.enums.iter().find(|(name, _)| name == value(node))?;
    Some(f64::from(found.1))
}

/// Halves go towards positive infinity.
fn round(number: f64) -> f64 {
    (number + 0.5).floor()
}
