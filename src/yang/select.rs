//! Finds the elements of a reply by a path of names, in any namespace.

use super::xml::Element;

/// In `path`, `list[key]` is one entry.
pub(crate) fn text<'a>(top: &'a Element, path: &str) -> Option<&'a str> {
    let child =
        |parent: &'a Element, step: &str| match step.strip_suffix(']').and_then(|it| it.split_once('[')) {
            Some((list, key)) => {
                all(parent, list).into_iter().find(|it| it.children.first().is_some_and(|it| it.text == key))
            }
            None => parent.child(step),
        };
    path.split('/').try_fold(top, child).map(|leaf| leaf.text.as_str())
}

pub(crate) fn all<'a>(top: &'a Element, path: &str) -> Vec<&'a Element> {
    path.split('/').fold(vec![top], |found, name| {
        found.into_iter().flat_map(|parent| &parent.children).filter(|child| child.name == name).collect()
    })
}
