//! A flow's classes, and their map to codepoints.

use super::meter;
use crate::marking::flow::{Class, Code, Colour, Field, Flow, Mark, Role};
use crate::marking::selector::Selector;
use crate::yang::model::ippmd_marking::marking::flow::{self, class};

/// `flow` has all but its classes, and its selector is still as `match` gave it.
pub(super) fn read(node: flow::Reader<'_>, flow: &Flow) -> Result<Vec<Class>, String> {
    let mut classes = node.class().iter().map(|class| listed(class, flow)).collect::<Result<Vec<_>, _>>()?;
    if classes.is_empty() {
        // Of all DSCPs, the default map can restore only one in four.
        let step = if flow.field == Field::Dscp && flow.selector.dscps == u64::MAX { 4 } else { 1 };
        classes = (0..64)
            .step_by(step)
            .filter(|dscp| flow.selector.dscps >> dscp & 1 == 1)
            .map(Class::of)
            .collect();
    }
    classes.sort_by_key(|class| class.id);
    for (index, class) in classes.iter().enumerate() {
        let overlaps =
            |other: &&Class| class.dscps & other.dscps != 0 && class.priorities & other.priorities != 0;
        if let Some(other) = classes[..index].iter().find(overlaps) {
            return Err(format!("classes {} and {} take some of the same packets", other.id, class.id));
        }
        if flow.role == Role::Mark && flow.matrix.has_colours() && class.meter.or(flow.meter).is_none() {
            return Err(format!("the matrix {} needs a meter, and class {} has none", flow.matrix, class.id));
        }
    }
    if flow.field == Field::Dscp {
        classes = classes.into_iter().map(|class| complete(class, flow)).collect::<Result<_, _>>()?;
        check_reversible(&classes)?;
    }
    Ok(classes)
}

fn listed(node: class::Reader<'_>, flow: &Flow) -> Result<Class, String> {
    let id = node.id();
    let dscp = node.dscp();
    let mut class = Class {
        id,
        dscps: flow.selector.dscps & dscp.map_or(u64::MAX, |dscp| 1 << dscp),
        priorities: node.vlan_priority().map_or(Selector::ANY.priorities, |priority| 1 << priority),
        meter: meter(node.as_meter())?,
        codepoints: Vec::new(),
    };
    if class.dscps == 0 || class.priorities & flow.selector.priorities == 0 {
        return Err(format!("match leaves class {id} no packets"));
    }
    if flow.field == Field::Dscp && class.dscps.count_ones() != 1 {
        return Err(format!("class {id} needs a dscp, for the last point to restore"));
    }
    for entry in node.codepoint() {
        let colour = Colour::from(entry.colour());
        let mark = Mark::from(entry.mark());
        if flow.field != Field::Dscp {
            return Err(format!("class {id} has codepoints, but the flow does not mark the DSCP"));
        }
        if !flow.matrix.colours().contains(&colour) || !flow.method.marks().contains(&mark) {
            return Err(format!(
                "class {id} has a codepoint for {colour} and mark {mark}, which the flow never uses"
            ));
        }
        class.codepoints.push((Code::new(id, colour, mark), entry.dscp()));
    }
    class.codepoints.sort_unstable();
    Ok(class)
}

/// Gives a class the default map if it has none and that will do, and sees that no codepoint is missing.
fn complete(class: Class, flow: &Flow) -> Result<Class, String> {
    let colours = flow.matrix.colours();
    let marks = flow.method.marks();
    if class.codepoints.is_empty() && colours.len() == 1 && marks.len() == 2 {
        return Ok(class.in_low_bits());
    }
    for (&colour, &mark) in colours.iter().flat_map(|colour| marks.iter().map(move |mark| (colour, mark))) {
        if !class.codepoints.iter().any(|&(code, _)| code == Code::new(class.id, colour, mark)) {
            return Err(format!(
                "class {} has no codepoint for {colour} and mark {mark}; this method and matrix need {} for each class",
                class.id,
                colours.len() * marks.len()
            ));
        }
    }
    Ok(class)
}

/// A codepoint must mean one thing. Nor may it be a class's own DSCP, which packets have again whenever
/// the marking point is not running.
fn check_reversible(classes: &[Class]) -> Result<(), String> {
    let mut owners = [None; 64];
    for class in classes {
        for &(_, dscp) in &class.codepoints {
            let clash = match (
                owners[usize::from(dscp)].replace(class.id),
                classes.iter().find(|it| it.original() == dscp),
            ) {
                (Some(other), _) if other == class.id => format!("stands for two things in class {other}"),
                (Some(other), _) => format!("stands for both class {other} and class {}", class.id),
                (None, Some(other)) => {
                    format!("is both a mark of class {} and the DSCP of class {}", class.id, other.id)
                }
                (None, None) => continue,
            };
            return Err(format!("the map cannot be undone: codepoint {dscp} {clash}; list other codepoints"));
        }
    }
    Ok(())
}
