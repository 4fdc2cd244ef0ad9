//! The part of XPath that an instance identifier alone can answer: paths whose predicates test keys.
//!
//! An alarm outlives its resource, and must not change shelves as the data does. So the expression is not
//! run over the datastore, and one that asks about any other node is refused, where it would never hold.
//!
//! ```text
//! selector  = path *("|" path)
//! path      = 1*("/" name *("[" or "]"))
//! or        = and *("or" and)
//! and       = condition *("and" condition)
//! condition = ["not"] "(" or ")" / function "(" key "," literal ")" / key operator (literal / number)
//! ```

use std::cmp::Ordering;
use std::sync::Arc;

use super::instance::{Instance, InstanceStep};
use super::tokens::{Tokens, to_number};
use crate::alarms::limits::MAX_NESTING;
use crate::yang::{Pattern, SchemaNode};

const SUPPORTED: &str = "alarms are matched by absolute paths, joined by |, whose predicates test the keys of a \
                         list with comparisons, and, or, not(), starts-with(), contains() and re-match()";

/// The longer of two that start alike comes first. `None` is how anything compares with what is no number.
const OPERATORS: [(&str, &[Option<Ordering>]); 6] = [
    ("=", &[Some(Ordering::Equal)]),
    ("!=", &[Some(Ordering::Less), Some(Ordering::Greater), None]),
    ("<=", &[Some(Ordering::Less), Some(Ordering::Equal)]),
    ("<", &[Some(Ordering::Less)]),
    (">=", &[Some(Ordering::Greater), Some(Ordering::Equal)]),
    (">", &[Some(Ordering::Greater)]),
];

/// The paths of a union.
pub(in crate::alarms) struct Selector(Vec<Vec<Step>>);

struct Step {
    node: Arc<SchemaNode>,
    predicates: Vec<Condition>,
}

enum Condition {
    Any(Vec<Self>),
    All(Vec<Self>),
    Not(Box<Self>),
    Key(Arc<SchemaNode>, Test),
}

enum Test {
    Is(String),
    IsNot(String),
    /// The key, as a number, compares with this one in one of these ways.
    Compares(f64, &'static [Option<Ordering>]),
    StartsWith(String),
    Contains(String),
    Matches(Pattern),
}

impl Selector {
    pub(super) fn parse(text: &str, root: &SchemaNode) -> Result<Self, String> {
        let mut parser = Parser { tokens: Tokens::new(text), depth: 0 };
        parser.union(root).map(Self).map_err(|cause| format!("{cause}; {SUPPORTED}"))
    }

    /// Whether the instance is itself in the node-set. Being below one of its nodes is not enough.
    pub(super) fn selects(&self, Instance(steps): &Instance<'_>) -> bool {
        let passes = |(Step { node, predicates }, step): (&Step, &InstanceStep<'_>)| {
            *node.name == *step.name
                && node.module.name == step.module
                && predicates.iter().all(|predicate| predicate.holds(step))
        };
        self.0.iter().any(|path| path.len() == steps.len() && path.iter().zip(steps).all(passes))
    }
}

impl Condition {
    fn holds(&self, step: &InstanceStep<'_>) -> bool {
        match self {
            Self::Any(conditions) => conditions.iter().any(|condition| condition.holds(step)),
            Self::All(conditions) => conditions.iter().all(|condition| condition.holds(step)),
            Self::Not(condition) => !condition.holds(step),
            Self::Key(key, test) => step.key(&key.name).is_some_and(|value| test.passes(value)),
        }
    }
}

impl Test {
    fn passes(&self, value: &str) -> bool {
        match self {
            Self::Is(text) => value == text,
            Self::IsNot(text) => value != text,
            Self::Compares(number, orders) => orders.contains(&to_number(value).partial_cmp(number)),
            Self::StartsWith(text) => value.starts_with(text),
            Self::Contains(text) => value.contains(text),
            Self::Matches(pattern) => pattern.matches(value),
        }
    }
}

struct Parser<'a> {
    tokens: Tokens<'a>,
    depth: usize,
}

impl Parser<'_> {
    fn union(&mut self, root: &SchemaNode) -> Result<Vec<Vec<Step>>, String> {
        let mut paths = vec![self.path(root)?];
        while self.tokens.take_symbol("|") {
            paths.push(self.path(root)?);
        }
        if self.tokens.is_empty() { Ok(paths) } else { Err(self.tokens.expected("nothing more")) }
    }

    fn path(&mut self, root: &SchemaNode) -> Result<Vec<Step>, String> {
        self.tokens.expect_symbol("/")?;
        let mut steps = Vec::<Step>::new();
        loop {
            let parent = steps.last().map_or(root, |step| &step.node);
            let name = self.tokens.take_name().ok_or_else(|| self.tokens.expected("the name of a node"))?;
            let node = parent.child(name).ok_or_else(|| format!("there is no node \"{name}\""))?.clone();
            let mut predicates = Vec::new();
            while self.tokens.take_symbol("[") {
                predicates.push(self.or(&node)?);
                self.tokens.expect_symbol("]")?;
            }
            steps.push(Step { node, predicates });
            if !self.tokens.take_symbol("/") {
                return Ok(steps);
            }
        }
    }

    fn or(&mut self, list: &SchemaNode) -> Result<Condition, String> {
        let mut conditions = vec![self.and(list)?];
        while self.tokens.take_word("or") {
            conditions.push(self.and(list)?);
        }
        Ok(Condition::Any(conditions))
    }

    fn and(&mut self, list: &SchemaNode) -> Result<Condition, String> {
        let mut conditions = vec![self.condition(list)?];
        while self.tokens.take_word("and") {
            conditions.push(self.condition(list)?);
        }
        Ok(Condition::All(conditions))
    }

    fn condition(&mut self, list: &SchemaNode) -> Result<Condition, String> {
        if self.tokens.take_symbol("(") {
            return self.bracketed(list);
        }
        let name = self.tokens.take_name().ok_or_else(|| self.tokens.expected("a key or a function"))?;
        if !self.tokens.take_symbol("(") {
            return Ok(Condition::Key(key(list, name)?, self.comparison()?));
        }
        let test: fn(&str) -> Result<Test, String> = match name {
            "not" => return Ok(Condition::Not(Box::new(self.bracketed(list)?))),
            "starts-with" => |text| Ok(Test::StartsWith(text.to_owned())),
            "contains" => |text| Ok(Test::Contains(text.to_owned())),
            "re-match" => |text| Pattern::parse(text).map(Test::Matches),
            _ => return Err(format!("{name}() is not supported")),
        };
        let key = key(list, self.tokens.take_name().ok_or_else(|| self.tokens.expected("a key"))?)?;
        self.tokens.expect_symbol(",")?;
        let text = self.tokens.take_literal().ok_or_else(|| self.tokens.expected("text in quotes"))?;
        self.tokens.expect_symbol(")")?;
        Ok(Condition::Key(key, test(text)?))
    }

    /// What follows an opening bracket.
    fn bracketed(&mut self, list: &SchemaNode) -> Result<Condition, String> {
        self.depth += 1;
        if self.depth > MAX_NESTING {
            return Err(format!("it is nested more than {MAX_NESTING} deep"));
        }
        let condition = self.or(list)?;
        self.depth -= 1;
        self.tokens.expect_symbol(")")?;
        Ok(condition)
    }

    /// XPath 1.0, Section 3.4: only `=` and `!=` compare text, and only with text.
    fn comparison(&mut self) -> Result<Test, String> {
        for (operator, orders) in OPERATORS {
            if !self.tokens.take_symbol(operator) {
                continue;
            }
            return Ok(match (operator, self.tokens.take_literal()) {
                ("=", Some(text)) => Test::Is(text.to_owned()),
                ("!=", Some(text)) => Test::IsNot(text.to_owned()),
                (_, Some(text)) => Test::Compares(to_number(text), orders),
                (_, None) => {
                    let number = self.tokens.take_number();
                    Test::Compares(
                        number.ok_or_else(|| self.tokens.expected("a number or text in quotes"))?,
                        orders,
                    )
                }
            });
        }
        Err(self.tokens.expected("a comparison"))
    }
}

fn key(list: &SchemaNode, name: &str) -> Result<Arc<SchemaNode>, String> {
    let key = list.child(name).filter(|child| child.is_key);
    key.cloned().ok_or_else(|| format!("\"{name}\" is not a key of \"{}\"", list.name))
}
