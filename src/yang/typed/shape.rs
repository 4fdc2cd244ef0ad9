//! What ties a reader or a writer to its place in the modules.

use crate::yang::{Kind, SchemaNode};

/// A type without values that stands for one node or grouping of the modules.
pub(crate) trait Definition: 'static {
    const SHAPE: Shape;
}

/// How to recognise the schema nodes that a definition stands for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Shape {
    Root,
    /// The node's name.
    Node(&'static str),
    Output,
    /// The children that every user has.
    Grouping(&'static [&'static str]),
}

impl Shape {
    pub(super) fn fits(self, schema: &SchemaNode) -> bool {
        match self {
            Self::Root => schema.kind == Kind::Root,
            Self::Node(name) => *schema.name == *name && !schema.is_terminal(),
            Self::Output => schema.kind == Kind::Operation && schema.output.is_none(),
            Self::Grouping(names) => names.iter().all(|name| schema.child(name).is_some()),
        }
    }
}

/// The types that every generated module has.
macro_rules! definition {
    ($($shape:tt)+) => {
        pub enum Definition {}

        impl typed::Definition for Definition {
            const SHAPE: typed::Shape = typed::Shape::$($shape)+;
        }

        pub type Reader<'a> = typed::Reader<'a, Definition>;
        pub type Writer = typed::Writer<Definition>;
    };
}

pub(in crate::yang) use definition;
