//! What can be told of an expression from the schema alone.

use std::cell::Cell;

use super::functions::Function;
use super::stream::is_positional;
use super::{Axis, Expr, Operator, Start, Step, Test, XPath, to_number};
use crate::yang::value::Form;
use crate::yang::{Kind, Requirement, SchemaNode};

/// How often a step is tried on a node of the schema. Past that, nothing more is required.
const MAX_WORK: usize = 30_000;
/// A longer path requires nothing, which bounds the recursion.
const MAX_STEPS: usize = 16;

impl XPath {
    /// What a tree must hold for the expression to be true of its root.
    pub fn requirement(&self, root: &SchemaNode) -> Requirement {
        Analysis { work: Cell::new(0) }.of(&self.0, root)
    }

    /// Whether each entry of an outermost list is enough to tell what the expression selects of it.
    pub fn judges_entries_alone(&self, root: &SchemaNode) -> bool {
        let is_local = |steps: &[Step]| {
            // The nodes outside all lists that the steps so far can end at.
            let mut outside = vec![root];
            steps.iter().all(|step| {
                outside = containers_along(step, &outside);
                let tests_entries = || {
                    outside.is_empty() && !is_positional(step) && step.predicates.iter().all(looks_only_down)
                };
                step.axis != Axis::Parent && (step.predicates.is_empty() || tests_entries())
            })
        };
        self.as_paths().is_some_and(|paths| paths.0.into_iter().all(is_local))
    }
}

struct Analysis {
    work: Cell<usize>,
}

/// What the node at the end of a path must meet.
type End<'e> = &'e dyn Fn(&SchemaNode) -> Requirement;

impl Analysis {
    fn of(&self, expr: &Expr, context: &SchemaNode) -> Requirement {
        let Expr::Chain(first, rest) = expr else {
            return self.nodes(expr, context, &|_| Requirement::ALWAYS);
        };
        let operands = || [&**first].into_iter().chain(rest.iter().map(|(_, operand)| operand));
        match &rest[..] {
            [(Operator::And, _), ..] => Requirement::all(operands().map(|it| self.of(it, context))),
            [(Operator::Or, _), ..] => Requirement::any(operands().map(|it| self.of(it, context))),
            [(operator, constant @ (Expr::Literal(..) | Expr::Number(_)))] if is_comparison(*operator) => {
                self.nodes(first, context, &|leaf| comparison(leaf, *operator, constant))
            }
            _ => Requirement::ALWAYS,
        }
    }

    /// That the expression selects a node which meets `end`, if it is one that selects nodes.
    fn nodes(&self, expr: &Expr, context: &SchemaNode, end: End<'_>) -> Requirement {
        match expr {
            Expr::Union(parts) => Requirement::any(parts.iter().map(|part| self.nodes(part, context, end))),
            Expr::Path(_, steps) if steps.len() > MAX_STEPS => Requirement::ALWAYS,
            Expr::Path(Start::Context, steps) => self.steps(steps, context, end),
            Expr::Path(Start::Root, steps) if context.kind == Kind::Root => self.steps(steps, context, end),
            _ => Requirement::ALWAYS,
        }
    }

    fn steps(&self, steps: &[Step], context: &SchemaNode, end: End<'_>) -> Requirement {
        self.work.update(|work| work + 1);
        let Some((step, rest)) = steps.split_first() else { return end(context) };
        if self.work.get() > MAX_WORK || step.test == Test::Text {
            return Requirement::ALWAYS;
        }
        let arrive = |node: &SchemaNode| {
            if !step.test.matches(node) {
                return Requirement::NEVER;
            }
            let predicates = step.predicates.iter().map(|predicate| self.of(predicate, node));
            Requirement::all(predicates.chain([self.steps(rest, node, end)]))
        };
        let in_a_child = |below: End<'_>| {
            Requirement::any(context.children.iter().map(|child| Requirement::child(child, below(child))))
        };
        let further_down = |child: &SchemaNode| self.steps(steps, child, end);
        match step.axis {
            Axis::Child => in_a_child(&arrive),
            Axis::Itself => arrive(context),
            Axis::Descendant => in_a_child(&|child| Requirement::any([arrive(child), further_down(child)])),
            Axis::DescendantOrSelf => Requirement::any([arrive(context), in_a_child(&further_down)]),
            _ => Requirement::ALWAYS,
        }
    }
}

fn is_comparison(operator: Operator) -> bool {
    use Operator::{Equal, Greater, GreaterOrEqual, Less, LessOrEqual, NotEqual};
    matches!(operator, Equal | NotEqual | Less | LessOrEqual | Greater | GreaterOrEqual)
}

fn comparison(node: &SchemaNode, operator: Operator, constant: &Expr) -> Requirement {
    let number = match (operator, constant) {
        _ if !matches!(node.kind, Kind::Leaf | Kind::LeafList) => return Requirement::ALWAYS,
        (Operator::Equal, Expr::Literal(text, reading)) => {
            let has_prefixes = node.value_type.forms.iter().any(|&form| form != Form::Text);
            let texts = [text].into_iter().chain(reading.iter().filter(|_| has_prefixes));
            return Requirement::any(texts.map(|text| Requirement::Text(text.into())));
        }
        (_, Expr::Literal(text, _)) => to_number(text),
        (_, Expr::Number(number)) => *number,
        _ => return Requirement::ALWAYS,
    };
    match operator {
        Operator::Equal => Requirement::Between(number, number),
        Operator::Less => Requirement::Between(f64::NEG_INFINITY, number.next_down()),
        Operator::LessOrEqual => Requirement::Between(f64::NEG_INFINITY, number),
        Operator::Greater => Requirement::Between(number.next_up(), f64::INFINITY),
        Operator::GreaterOrEqual => Requirement::Between(number, f64::INFINITY),
        _ => Requirement::ALWAYS,
    }
}

/// Whether the value depends on nothing but the context node and what is below it.
fn looks_only_down(expr: &Expr) -> bool {
    match expr {
        Expr::Number(_) | Expr::Literal(..) => true,
        Expr::Call(Function::Current | Function::Deref, _) => false,
        Expr::Call(_, parts) | Expr::Union(parts) => parts.iter().all(looks_only_down),
        Expr::Negate(inner) => looks_only_down(inner),
        Expr::Chain(first, rest) => looks_only_down(first) && rest.iter().all(|(_, it)| looks_only_down(it)),
        Expr::Path(Start::Context, steps) => steps.iter().all(|step| {
            matches!(step.axis, Axis::Child | Axis::Itself | Axis::Descendant | Axis::DescendantOrSelf)
                && step.predicates.iter().all(looks_only_down)
        }),
        Expr::Path(..) => false,
    }
}

/// Where a step that leads down can end without entering a list.
fn containers_along<'s>(step: &Step, from: &[&'s SchemaNode]) -> Vec<&'s SchemaNode> {
    let children = |parents: &[&'s SchemaNode]| -> Vec<&'s SchemaNode> {
        let all = parents.iter().flat_map(|parent| &parent.children).map(|child| &**child);
        all.filter(|child| matches!(child.kind, Kind::Container | Kind::Presence)).collect()
    };
    let mut reached =
        if matches!(step.axis, Axis::Child | Axis::Descendant) { children(from) } else { from.to_vec() };
    if matches!(step.axis, Axis::Descendant | Axis::DescendantOrSelf) {
        let mut level = children(&reached);
        while !level.is_empty() {
            reached.extend(&level);
            level = children(&level);
        }
    }
    reached.retain(|node| step.test.matches(node));
    reached.sort_by_key(|node| node.id);
    reached.dedup();
    reached
}
