//! A YANG Patch, for people: what goes has a `-` before it, and what comes a `+`.

use percent_encoding::percent_decode_str;

use crate::cli::table::without_controls;
use crate::yang::select::{all, text};
use crate::yang::xml::Element;

/// Renders the `difference` in a reply.
pub(super) fn render(reply: &Element) -> String {
    let mut lines = Vec::new();
    let mut heading = None;
    for edit in all(reply, "difference/yang-patch/edit") {
        let (parent, name) = split_last(text(edit, "target").unwrap_or_default());
        if heading.replace(parent) != Some(parent) {
            lines.push(if parent.is_empty() { "/".to_owned() } else { decode(parent) });
        }
        let place = match (text(edit, "where"), text(edit, "point")) {
            (_, Some(point)) => format!("  (after {})", decode(split_last(point).1)),
            (Some(_), None) => "  (first)".to_owned(),
            (None, None) => String::new(),
        };
        let sides: &[_] = match text(edit, "operation") {
            Some("move") => &[],
            Some("delete") => &[('-', "source-value")],
            Some("replace") => &[('-', "source-value"), ('+', "value")],
            _ => &[('+', "value")],
        };
        let name = decode(name);
        if sides.is_empty() {
            lines.push(format!("~ {name}{place}"));
        }
        for &(sign, side) in sides {
            match edit.child(side).and_then(|value| value.children.first()) {
                // The name of an entry of a leaf-list has its value already.
                Some(node) if name.contains('=') && node.children.is_empty() => {
                    lines.push(format!("{sign} {name}{place}"));
                }
                Some(node) => {
                    lines.push(format!("{sign} {name}{}{place}", value(node)));
                    add_children(&mut lines, node, &format!("{sign}   "));
                }
                None => lines.push(format!("{sign} {name} (secret)")),
            }
        }
    }
    if lines.is_empty() {
        return "There is no difference.\n".to_owned();
    }
    lines.iter().map(|line| without_controls(line) + "\n").collect()
}

fn add_children(lines: &mut Vec<String>, node: &Element, margin: &str) {
    for child in &node.children {
        lines.push(format!("{margin}{}{}", child.name, value(child)));
        add_children(lines, child, &format!("{margin}  "));
    }
}

/// With a space before it, and in quotes unless it is one word.
fn value(node: &Element) -> String {
    match &*node.text {
        "" => String::new(),
        text if text.contains(|c: char| c.is_whitespace() || "\"(".contains(c)) => format!(" {text:?}"),
        text => format!(" {text}"),
    }
}

fn split_last(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

fn decode(path: &str) -> String {
    percent_decode_str(path).decode_utf8_lossy().into_owned()
}
