//! Typed views of a [`Builder`].

use std::marker::PhantomData;
use std::ptr;

use super::Definition;
use crate::yang::{Builder, Key};

/// An inner node that is being filled. Its setters are generated.
#[repr(transparent)]
pub(crate) struct Writer<D> {
    pub(in crate::yang) builder: Builder,
    definition: PhantomData<D>,
}

impl<D: Definition> Writer<D> {
    /// Views a builder that is known to be of this type.
    pub fn of(builder: &mut Builder) -> &mut Self {
        debug_assert!(D::SHAPE.fits(builder.schema()), "{:?} is no {:?}", builder.schema(), D::SHAPE);
        writer(builder)
    }

    /// Views a builder if its node has this type's name or, for a grouping, its children.
    pub fn try_of(builder: &mut Builder) -> Option<&mut Self> {
        D::SHAPE.fits(builder.schema()).then(|| writer(builder))
    }

    pub fn as_builder(&mut self) -> &mut Builder {
        &mut self.builder
    }
}

pub(in crate::yang) fn writer<D>(builder: &mut Builder) -> &mut Writer<D> {
    // SAFETY: `Writer` is a transparent wrapper of `Builder`, and the borrow is handed on.
    unsafe { &mut *ptr::from_mut(builder).cast() }
}

pub(in crate::yang) fn container<D>(parent: &mut Builder, name: &str, fill: impl FnOnce(&mut Writer<D>)) {
    if let Some(mut child) = parent.open_container(name) {
        fill(writer(&mut child));
        parent.add(child);
    }
}

pub(in crate::yang) fn entry<D>(
    parent: &mut Builder,
    name: &str,
    key: &Key,
    fill: impl FnOnce(&mut Writer<D>),
) {
    if let Some(mut child) = parent.open_entry(name, key) {
        fill(writer(&mut child));
        parent.add(child);
    }
}

/// See [`Builder::lazy_list`].
pub(in crate::yang) fn lazy_list<D>(
    parent: &mut Builder,
    name: &str,
    keys: impl Fn() -> Vec<Key> + Send + Sync + 'static,
    fill: impl Fn(&Key, &mut Writer<D>) -> bool + Send + Sync + 'static,
) {
    if parent.schema().child(name).is_some() {
        parent.lazy_list(name, keys, move |key, entry| fill(key, writer(entry)));
    }
}
