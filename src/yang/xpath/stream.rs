//! Selects nodes during one walk of the tree, and holds only the way to the node at hand.
//!
//! That works for location paths that lead down, which nearly all filters are. Each node is reached with the steps
//! that are left of each path. Predicates are left to the [`Evaluator`], one node at a time.

use std::collections::HashSet;
use std::ptr;

use super::eval::{Evaluator, exact_key};
use super::functions::Function;
use super::{Axis, Expr, Operator, Start, Step, Test, Visible, XPath};
use crate::yang::{Error, Key, Place, SchemaNode};

/// The walk itself costs at most this much for each node, so only predicates count as work.
const MAX_STEPS: usize = 256;
/// The work that each list entry of the walk adds to the limit, so that a plain predicate suits a list of any length.
const WORK_PER_ENTRY: usize = 1024;

/// The paths of a union, or the only one.
pub(crate) struct Paths<'x>(pub(super) Vec<Steps<'x>>);

/// What is left of a path.
type Steps<'x> = &'x [Step];

type Found<'f, 'a> = &'f mut dyn FnMut(&Place<'a>) -> Result<(), Error>;

/// A step that is tried on the children of one node.
struct Pending<'x> {
    step: &'x Step,
    after: Steps<'x>,
    /// The children that pass, if that depends on their positions.
    passing: Option<HashSet<(u32, Key)>>,
}

impl XPath {
    /// `None` if the expression needs whole node-sets.
    pub fn as_paths(&self) -> Option<Paths<'_>> {
        let parts = if let Expr::Union(parts) = &self.0 { parts } else { std::slice::from_ref(&self.0) };
        let paths = parts.iter().map(|part| match part {
            Expr::Path(Start::Root | Start::Context, steps) if leads_down(steps) => Some(&steps[..]),
            _ => None,
        });
        let paths: Vec<_> = paths.collect::<Option<_>>()?;
        (paths.iter().map(|steps| steps.len()).sum::<usize>() <= MAX_STEPS).then_some(Paths(paths))
    }
}

impl Paths<'_> {
    /// Whether one selected node can be below another.
    pub fn may_nest(&self) -> bool {
        self.0.len() > 1
            || self.steps().any(|step| matches!(step.axis, Axis::Descendant | Axis::DescendantOrSelf))
    }

    /// Gives each selected node to `found`, in document order. Nothing below it is given as well.
    ///
    /// A dry run comes first, so that a predicate which fails or costs too much does so before anything is found.
    pub fn select<'a>(
        &self,
        root: &Place<'a>,
        visible: Visible<'_>,
        found: Found<'_, 'a>,
    ) -> Result<(), Error> {
        if self.steps().any(|step| !step.predicates.is_empty()) {
            visit(&Evaluator::new(root, visible), root, self.0.clone(), &mut |_| Ok(()))?;
        }
        visit(&Evaluator::new(root, visible).after_dry_run(), root, self.0.clone(), found)
    }

    fn steps(&self) -> impl Iterator<Item = &Step> {
        self.0.iter().copied().flatten()
    }
}

fn visit<'a>(
    evaluator: &Evaluator<'_, 'a>,
    place: &Place<'a>,
    arrived: Vec<Steps<'_>>,
    found: Found<'_, 'a>,
) -> Result<(), Error> {
    let Some(onward) = take_steps_in_place(evaluator, place, arrived)? else { return found(place) };
    let mut pending = Vec::new();
    for (step, after) in onward.iter().filter_map(|steps| steps.split_first()) {
        if step.axis != Axis::DescendantOrSelf {
            let identify = |child: &Place<'_>| (child.schema().id, child.key().clone());
            let passing = is_positional(step).then(|| evaluator.take_step(place, step)).transpose()?;
            pending.push(Pending {
                step,
                after,
                passing: passing.map(|it| it.iter().map(identify).collect()),
            });
        }
    }
    for schema in &place.schema().children {
        let tried: Vec<_> = pending.iter().filter(|it| it.step.test.matches(schema)).collect();
        let descending: Vec<_> =
            onward.iter().copied().filter(|steps| descends_into(steps, schema)).collect();
        let keys =
            tried.iter().map(|it| exact_key(schema, &it.step.predicates)).collect::<Option<HashSet<_>>>();
        if tried.is_empty() && descending.is_empty() {
            continue;
        }
        for child in place.instances_with(schema, keys.as_ref().filter(|_| descending.is_empty())) {
            if !(evaluator.visible)(&child) {
                continue;
            }
            if schema.is_multiple() {
                evaluator.allow(WORK_PER_ENTRY);
            }
            let mut arrived = descending.clone();
            for Pending { step, after, passing } in &tried {
                let passes = match passing {
                    Some(passing) => passing.contains(&(schema.id, child.key().clone())),
                    None => evaluator.passes(&child, step)?,
                };
                arrive(&mut arrived, passes.then_some(after));
            }
            if !arrived.is_empty() {
                visit(evaluator, &child, arrived, found)?;
            }
        }
    }
    Ok(())
}

/// Takes the steps that end at `place` itself, and returns the paths that go further down. `None` if one ends here.
fn take_steps_in_place<'a, 'x>(
    evaluator: &Evaluator<'_, 'a>,
    place: &Place<'a>,
    mut arrived: Vec<Steps<'x>>,
) -> Result<Option<Vec<Steps<'x>>>, Error> {
    let mut onward = Vec::new();
    let mut next = 0;
    while let Some(&steps) = arrived.get(next) {
        next += 1;
        match steps {
            [] => return Ok(None),
            [
                child @ Step { axis: Axis::Child, .. },
                parent @ Step { axis: Axis::Parent, .. },
                after @ ..,
            ] => {
                let passes =
                    !evaluator.take_step(place, child)?.is_empty() && evaluator.passes(place, parent)?;
                arrive(&mut arrived, passes.then_some(after));
            }
            [step @ Step { axis: Axis::Itself | Axis::DescendantOrSelf, .. }, after @ ..] => {
                onward.extend((step.axis != Axis::Itself).then_some(steps));
                arrive(&mut arrived, evaluator.passes(place, step)?.then_some(after));
            }
            _ => onward.push(steps),
        }
    }
    Ok(Some(onward))
}

fn arrive<'x>(arrived: &mut Vec<Steps<'x>>, steps: Option<Steps<'x>>) {
    arrived.extend(steps.filter(|&steps| !arrived.iter().any(|&other| ptr::eq(other, steps))));
}

/// Whether a step to descendants may find one in `child`, or lead on from one.
fn descends_into(steps: Steps<'_>, child: &SchemaNode) -> bool {
    let has_below = |test: &Test| child.any_descendant(&|below| test.matches(below));
    match steps {
        [Step { axis: Axis::DescendantOrSelf, .. }, Step { axis: Axis::Child, test, .. }, ..]
        | [Step { axis: Axis::Descendant, test, .. }, ..] => has_below(test),
        [Step { axis: Axis::DescendantOrSelf, test, .. }, ..] => test.matches(child) || has_below(test),
        _ => false,
    }
}

/// A step to a child and straight back counts, since it only asks whether there is such a child.
fn leads_down(steps: Steps<'_>) -> bool {
    let mut previous = None;
    steps.iter().all(|step| {
        let after_child = previous.replace(step.axis) == Some(Axis::Child);
        step.test != Test::Text
            && match step.axis {
                Axis::Child => true,
                Axis::Parent => after_child && !is_positional(step),
                Axis::Itself | Axis::Descendant | Axis::DescendantOrSelf => !is_positional(step),
                _ => false,
            }
    })
}

/// Whether a node's passing depends on the other nodes of the step.
pub(super) fn is_positional(step: &Step) -> bool {
    step.predicates.iter().any(|predicate| is_number(predicate) || uses_position(predicate))
}

fn is_number(expr: &Expr) -> bool {
    use Function::{Ceiling, Count, EnumValue, Floor, Number, Round, StringLength, Sum};
    use Operator::{Add, Divide, Modulo, Multiply, Subtract};
    match expr {
        Expr::Number(_) | Expr::Negate(_) => true,
        Expr::Call(Ceiling | Count | EnumValue | Floor | Number | Round | StringLength | Sum, _) => true,
        Expr::Chain(_, rest) => matches!(rest.last(), Some((Add | Subtract | Multiply | Divide | Modulo, _))),
        _ => false,
    }
}

fn uses_position(expr: &Expr) -> bool {
    match expr {
        Expr::Call(Function::Position | Function::Last, _) => true,
        Expr::Call(_, parts) | Expr::Union(parts) => parts.iter().any(uses_position),
        Expr::Negate(inner) | Expr::Path(Start::Filter(inner, _), _) => uses_position(inner),
        Expr::Chain(first, rest) => uses_position(first) || rest.iter().any(|(_, it)| uses_position(it)),
        Expr::Number(_) | Expr::Literal(..) | Expr::Path(..) => false,
    }
}
