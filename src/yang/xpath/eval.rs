//! Evaluates an expression over the nodes that a reader may see, within a budget.

use std::cell::Cell;

use super::{Axis, Expr, Operator, Start, Step, Test, XPath};
use crate::yang::value::Form;
use crate::yang::{Error, Key, Kind, Place, SchemaNode, Tag};

/// The work that one evaluation may do: about a second's worth. Visiting a node costs one.
const MAX_WORK: usize = 5_000_000;
/// What it costs to have a component build one entry of state, which a node-set may then keep alive.
const BUILD_COST: usize = 150;
/// Bytes of text that cost as much as one node.
const BYTES_PER_UNIT: usize = 16;
const MAX_NODES: usize = 250_000;

/// Says whether a node is there for this reader. It is asked only about the children of nodes that are.
pub(crate) type Visible<'v> = &'v dyn Fn(&Place<'_>) -> bool;

impl XPath {
    /// The nodes that the expression selects, in document order.
    pub fn select<'a>(&self, context: &Place<'a>, visible: Visible<'_>) -> Result<Vec<Place<'a>>, Error> {
        let evaluator = Evaluator::new(context, visible);
        evaluator.nodes(&self.0, &Context::on(context))
    }

    /// The nodes that any of the expressions selects, in document order, for the work that one may do.
    pub fn select_any<'a>(
        all: &[Self],
        context: &Place<'a>,
        visible: Visible<'_>,
    ) -> Result<Vec<Place<'a>>, Error> {
        let union = Expr::Union(all.iter().map(|xpath| xpath.0.clone()).collect());
        Self(union).select(context, visible)
    }

    /// The value of the expression as a boolean.
    pub fn holds(&self, context: &Place<'_>, visible: Visible<'_>) -> Result<bool, Error> {
        Ok(Evaluator::new(context, visible).eval(&self.0, &Context::on(context))?.is_true())
    }
}

pub(super) enum Object<'a> {
    Nodes(Vec<Place<'a>>),
    Boolean(bool),
    Number(f64),
    Text(String),
}

impl Object<'_> {
    pub fn is_true(&self) -> bool {
        match self {
            Self::Nodes(nodes) => !nodes.is_empty(),
            Self::Boolean(value) => *value,
            Self::Number(number) => *number != 0.0 && !number.is_nan(),
            Self::Text(text) => !text.is_empty(),
        }
    }
}

/// The context node, its position and the size of its set.
pub(super) struct Context<'f, 'a> {
    pub node: &'f Place<'a>,
    pub position: usize,
    pub size: usize,
}

impl<'f, 'a> Context<'f, 'a> {
    pub fn on(node: &'f Place<'a>) -> Self {
        Self { node, position: 1, size: 1 }
    }
}

pub(super) struct Evaluator<'e, 'a> {
    pub current: &'e Place<'a>,
    pub visible: Visible<'e>,
    work: Cell<usize>,
    max_work: usize,
    /// Of the strings that it has made. Some may be gone again.
    text_bytes: Cell<usize>,
}

impl<'e, 'a> Evaluator<'e, 'a> {
    pub fn new(current: &'e Place<'a>, visible: Visible<'e>) -> Self {
        Self { current, visible, work: Cell::new(0), max_work: MAX_WORK, text_bytes: Cell::new(0) }
    }

    /// State changes between two runs, so the second may do more.
    pub fn after_dry_run(self) -> Self {
        Self { max_work: 2 * MAX_WORK, ..self }
    }

    /// Takes back that much of the work done.
    pub fn allow(&self, units: usize) {
        self.work.update(|work| work.saturating_sub(units));
    }

    /// Whether `node` passes the test and predicates of a step, which do not depend on its position.
    pub fn passes(&self, node: &Place<'a>, step: &Step) -> Result<bool, Error> {
        self.text_bytes.set(0);
        Ok(step.test.matches(node.schema()) && !self.filter(vec![node.clone()], &step.predicates)?.is_empty())
    }

    /// The nodes that one step leads to.
    pub fn take_step(&self, node: &Place<'a>, step: &Step) -> Result<Vec<Place<'a>>, Error> {
        self.text_bytes.set(0);
        self.filter(self.axis(node, step, None)?, &step.predicates)
    }

    pub fn eval(&self, expr: &Expr, context: &Context<'_, 'a>) -> Result<Object<'a>, Error> {
        self.spend(1)?;
        let object = match expr {
            Expr::Number(number) => Object::Number(*number),
            Expr::Literal(text, _) => Object::Text(text.clone()),
            Expr::Call(function, arguments) => self.call(*function, arguments, context)?,
            Expr::Negate(inner) => Object::Number(-self.number(&self.eval(inner, context)?)?),
            Expr::Chain(first, rest) => {
                let mut left = self.eval(first, context)?;
                for (operator, right) in rest {
                    left = self.operate(left, *operator, right, context)?;
                }
                left
            }
            Expr::Union(parts) => {
                let mut nodes = Vec::new();
                for part in parts {
                    nodes.extend(self.nodes(part, context)?);
                    self.sort_in_document_order(&mut nodes)?;
                }
                Object::Nodes(nodes)
            }
            Expr::Path(start, steps) => Object::Nodes(self.path(start, steps, context)?),
        };
        if let Object::Text(text) = &object {
            self.hold_text(text.len())?;
        }
        Ok(object)
    }

    pub fn nodes(&self, expr: &Expr, context: &Context<'_, 'a>) -> Result<Vec<Place<'a>>, Error> {
        match self.eval(expr, context)? {
            Object::Nodes(nodes) => Ok(nodes),
            _ => Err(Error::new(
                Tag::InvalidValue,
                "the XPath expression gives a value where nodes are needed",
            )
            .app_tag("not-a-node-set")),
        }
    }

    /// Evaluates `expr` with `node` as both the context and `current()`, on this evaluation's budget.
    pub fn nodes_from(&self, expr: &Expr, node: &Place<'a>) -> Result<Vec<Place<'a>>, Error> {
        let inner = Evaluator {
            current: node,
            work: self.work.clone(),
            text_bytes: self.text_bytes.clone(),
            ..*self
        };
        let nodes = inner.nodes(expr, &Context::on(node));
        self.work.set(inner.work.get());
        nodes
    }

    pub fn text(&self, object: &Object<'a>) -> Result<String, Error> {
        Ok(match object {
            Object::Nodes(nodes) => {
                nodes.first().map(|node| self.string_value(node)).transpose()?.unwrap_or_default()
            }
            Object::Boolean(value) => value.to_string(),
            Object::Number(number) if number.is_infinite() => number.to_string().replace("inf", "Infinity"),
            // Adding zero turns a negative zero into a plain one.
            Object::Number(number) => (number + 0.0).to_string(),
            Object::Text(text) => text.clone(),
        })
    }

    pub fn number(&self, object: &Object<'a>) -> Result<f64, Error> {
        Ok(match object {
            Object::Number(number) => *number,
            Object::Boolean(value) => f64::from(*value),
            _ => to_number(&self.text(object)?),
        })
    }

    pub fn string_value(&self, node: &Place<'a>) -> Result<String, Error> {
        let mut nodes = vec![node.clone()];
        let mut text = String::new();
        self.descendants(node, &Test::Node, &mut nodes)?;
        for value in nodes.iter().filter_map(|node| node.node()) {
            self.hold_text(value.as_str().len())?;
            text += value.as_str();
        }
        Ok(text)
    }

    pub fn spend_on_text(&self, bytes: usize) -> Result<(), Error> {
        self.spend(1 + bytes / BYTES_PER_UNIT)
    }

    pub fn spend(&self, units: usize) -> Result<(), Error> {
        self.work.set(self.work.get().saturating_add(units));
        if self.work.get() > self.max_work {
            Err(too_costly())
        } else {
            self.current.reserve(self.text_bytes.get())
        }
    }

    fn hold_text(&self, bytes: usize) -> Result<(), Error> {
        self.text_bytes.update(|held| held + bytes);
        self.spend_on_text(bytes)
    }

    fn operate(
        &self,
        left: Object<'a>,
        operator: Operator,
        right: &Expr,
        context: &Context<'_, 'a>,
    ) -> Result<Object<'a>, Error> {
        let arithmetic: fn(f64, f64) -> f64 = match operator {
            Operator::Or => {
                return Ok(Object::Boolean(left.is_true() || self.eval(right, context)?.is_true()));
            }
            Operator::And => {
                return Ok(Object::Boolean(left.is_true() && self.eval(right, context)?.is_true()));
            }
            Operator::Add => |a, b| a + b,
            Operator::Subtract => |a, b| a - b,
            Operator::Multiply => |a, b| a * b,
            Operator::Divide => |a, b| a / b,
            Operator::Modulo => |a, b| a % b,
            _ => {
                let right = match (&left, right) {
                    // An identity or an instance identifier is the same whichever prefixes name its modules.
                    (Object::Nodes(nodes), Expr::Literal(_, Some(reading)))
                        if nodes.iter().any(|node| has_form(node, form_of(reading))) =>
                    {
                        Object::Text(reading.clone())
                    }
                    _ => self.eval(right, context)?,
                };
                return self.compare(left, operator, right).map(Object::Boolean);
            }
        };
        Ok(Object::Number(arithmetic(self.number(&left)?, self.number(&self.eval(right, context)?)?)))
    }

    /// XPath 1.0, Section 3.4: a comparison with a node-set holds if it holds for any of its nodes.
    fn compare(&self, left: Object<'a>, operator: Operator, right: Object<'a>) -> Result<bool, Error> {
        let with_boolean = matches!(left, Object::Boolean(_)) || matches!(right, Object::Boolean(_));
        let atoms = |object: Object<'a>| match object {
            Object::Nodes(_) if with_boolean => Ok(vec![Object::Boolean(object.is_true())]),
            Object::Nodes(nodes) => {
                nodes.iter().map(|node| self.string_value(node).map(Object::Text)).collect()
            }
            atom => Ok(vec![atom]),
        };
        let left = atoms(left)?;
        let right = atoms(right)?;
        for (a, b) in left.iter().flat_map(|a| right.iter().map(move |b| (a, b))) {
            let length = |atom: &Object<'_>| if let Object::Text(text) = atom { text.len() } else { 0 };
            self.spend_on_text(length(a) + length(b))?;
            let wants_equal = operator == Operator::Equal;
            let holds = match (operator, a, b) {
                (Operator::Less, ..) => self.number(a)? < self.number(b)?,
                (Operator::LessOrEqual, ..) => self.number(a)? <= self.number(b)?,
                (Operator::Greater, ..) => self.number(a)? > self.number(b)?,
                (Operator::GreaterOrEqual, ..) => self.number(a)? >= self.number(b)?,
                _ if with_boolean => (a.is_true() == b.is_true()) == wants_equal,
                (_, Object::Text(a), Object::Text(b)) => (a == b) == wants_equal,
                _ => (self.number(a)? == self.number(b)?) == wants_equal,
            };
            if holds {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn path(
        &self,
        start: &Start,
        steps: &[Step],
        context: &Context<'_, 'a>,
    ) -> Result<Vec<Place<'a>>, Error> {
        let mut nodes = match start {
            Start::Root => context.node.ancestry().last().cloned().into_iter().collect(),
            Start::Context => vec![context.node.clone()],
            Start::Filter(expr, predicates) => self.filter(self.nodes(expr, context)?, predicates)?,
        };
        // Whether no node is below another, so that their children come out in order by themselves.
        let mut flat = nodes.len() == 1;
        for (index, step) in steps.iter().enumerate() {
            let mut found = Vec::new();
            for node in &nodes {
                found.extend(self.filter(self.axis(node, step, steps.get(index + 1))?, &step.predicates)?);
                if found.len() > MAX_NODES {
                    return Err(too_costly());
                }
            }
            flat &= matches!(step.axis, Axis::Child | Axis::Itself);
            if !flat {
                self.sort_in_document_order(&mut found)?;
            }
            nodes = found;
        }
        Ok(nodes)
    }

    fn filter(&self, mut nodes: Vec<Place<'a>>, predicates: &[Expr]) -> Result<Vec<Place<'a>>, Error> {
        for predicate in predicates {
            let size = nodes.len();
            let mut kept = Vec::new();
            for (node, position) in nodes.into_iter().zip(1..) {
                let keep = match self.eval(predicate, &Context { node: &node, position, size })? {
                    Object::Number(number) => number == position as f64,
                    object => object.is_true(),
                };
                kept.extend(keep.then_some(node));
            }
            nodes = kept;
        }
        Ok(nodes)
    }

    /// The nodes on the step's axis that pass its test, nearest first.
    fn axis(&self, node: &Place<'a>, step: &Step, next: Option<&Step>) -> Result<Vec<Place<'a>>, Error> {
        let mut found = Vec::new();
        let test = &step.test;
        self.spend(1)?;
        match step.axis {
            Axis::Child if *test == Test::Text => found.push(node.clone()),
            Axis::Child => self.children(node, &|child| test.matches(child), &step.predicates, &mut found)?,
            Axis::Itself => found.push(node.clone()),
            Axis::Parent => found.extend(node.parent().cloned()),
            Axis::Ancestor => found.extend(node.ancestry().skip(1).cloned()),
            Axis::AncestorOrSelf => found.extend(node.ancestry().cloned()),
            Axis::Descendant => self.descendants(node, test, &mut found)?,
            Axis::DescendantOrSelf => {
                found.push(node.clone());
                match next {
                    // `//name` needs only the nodes that can have such a child.
                    Some(Step { axis: Axis::Child, test: next @ Test::Name { .. }, .. })
                        if step.predicates.is_empty() =>
                    {
                        self.descend(
                            node,
                            &|child| child.any_descendant(&|below| next.matches(below)),
                            &mut found,
                        )?;
                    }
                    _ => self.descendants(node, test, &mut found)?,
                }
            }
            Axis::FollowingSibling | Axis::PrecedingSibling => {
                found = self.siblings(node, step.axis == Axis::FollowingSibling)?;
            }
            Axis::Following | Axis::Preceding => {
                for ancestor in node.ancestry() {
                    for sibling in self.siblings(ancestor, step.axis == Axis::Following)? {
                        let start = found.len();
                        found.push(sibling.clone());
                        self.descendants(&sibling, test, &mut found)?;
                        if step.axis == Axis::Preceding {
                            found[start..].reverse();
                        }
                    }
                }
            }
            Axis::Empty => {}
        }
        found.retain(|node| match test {
            Test::Text => node.node().is_some_and(|leaf| !leaf.as_str().is_empty()),
            _ => test.matches(node.schema()),
        });
        Ok(found)
    }

    /// Adds the visible children that are `wanted`. `predicates` may spare it the search of a list.
    fn children(
        &self,
        node: &Place<'a>,
        wanted: &dyn Fn(&SchemaNode) -> bool,
        predicates: &[Expr],
        found: &mut Vec<Place<'a>>,
    ) -> Result<(), Error> {
        self.spend(if node.is_unbuilt() { BUILD_COST } else { node.schema().children.len() / 8 })?;
        for schema in node.schema().children.iter().filter(|child| wanted(child)) {
            let instances = match exact_key(schema, predicates) {
                Some(key) => {
                    self.spend(BUILD_COST)?;
                    Box::new(node.entry(schema, &key).into_iter())
                }
                None => node.instances(schema),
            };
            for child in instances {
                self.spend(1)?;
                found.extend((self.visible)(&child).then_some(child));
            }
        }
        if found.len() > MAX_NODES { Err(too_costly()) } else { Ok(()) }
    }

    /// Adds at least the descendants that pass `test`, in document order.
    fn descendants(&self, node: &Place<'a>, test: &Test, found: &mut Vec<Place<'a>>) -> Result<(), Error> {
        let passes = |schema: &SchemaNode| *test == Test::Text || test.matches(schema);
        self.descend(node, &|child| passes(child) || child.any_descendant(&passes), found)
    }

    fn descend(
        &self,
        node: &Place<'a>,
        wanted: &dyn Fn(&SchemaNode) -> bool,
        found: &mut Vec<Place<'a>>,
    ) -> Result<(), Error> {
        let mut children = Vec::new();
        self.children(node, wanted, &[], &mut children)?;
        for child in children {
            found.push(child.clone());
            self.descend(&child, wanted, found)?;
        }
        if found.len() > MAX_NODES { Err(too_costly()) } else { Ok(()) }
    }

    fn siblings(&self, node: &Place<'a>, following: bool) -> Result<Vec<Place<'a>>, Error> {
        let mut siblings = Vec::new();
        if let Some(parent) = node.parent() {
            self.children(parent, &|_| true, &[], &mut siblings)?;
        }
        siblings.retain(
            |sibling| if following { sibling.order(node).is_gt() } else { sibling.order(node).is_lt() },
        );
        if !following {
            siblings.reverse();
        }
        Ok(siblings)
    }

    /// Puts nodes in document order, each once.
    fn sort_in_document_order(&self, nodes: &mut Vec<Place<'a>>) -> Result<(), Error> {
        self.spend(nodes.len())?;
        nodes.sort_by(Place::order);
        nodes.dedup_by(|a, b| a.order(b).is_eq());
        if nodes.len() > MAX_NODES { Err(too_costly()) } else { Ok(()) }
    }
}

/// The key of the only entry that can pass, if the first predicates compare every key with a constant.
pub(super) fn exact_key(list: &SchemaNode, predicates: &[Expr]) -> Option<Key> {
    let keys = list.keys();
    let leading = predicates.get(..keys.len()).filter(|_| list.kind == Kind::List && !keys.is_empty())?;
    let leading: Vec<_> = leading.iter().map(Expr::as_equality).collect::<Option<_>>()?;
    let values = keys.iter().map(|key| {
        match leading.iter().find(|(test, _)| test.is_some_and(|test| test.matches(key)))?.1 {
            Expr::Literal(text, None) => Some(text.clone()),
            Expr::Literal(text, Some(reading)) => match (form_of(reading), &key.value_type.forms[..]) {
                (Form::Identity, [Form::Identity]) | (Form::Path, [Form::Path, ..]) => Some(reading.clone()),
                (form, forms) => (!forms.contains(&form)).then(|| text.clone()),
            },
            Expr::Number(number) if key.value_type.is_integer => Some(number.to_string()),
            _ => None,
        }
    });
    Some(Key::from_values(values.collect::<Option<Vec<_>>>()?.iter().map(String::as_str)))
}

fn has_form(node: &Place<'_>, form: Form) -> bool {
    node.node().and_then(|leaf| leaf.value()).is_some_and(|value| value.form == form)
}

/// What kind of value the reading of a literal is.
fn form_of(reading: &str) -> Form {
    if reading.starts_with('/') { Form::Path } else { Form::Identity }
}

pub(in crate::yang) fn to_number(text: &str) -> f64 {
    let text = text.trim_ascii();
    let is_decimal =
        text.strip_prefix('-').unwrap_or(text).bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    text.parse().ok().filter(|_| is_decimal).unwrap_or(f64::NAN)
}

fn too_costly() -> Error {
    let message = format!(
        "the XPath expression takes more than {MAX_WORK} steps or gathers more than {MAX_NODES} nodes; \
         name the nodes and keys more exactly, or use a subtree filter"
    );
    Error::new(Tag::ResourceDenied, message)
}
