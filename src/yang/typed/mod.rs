//! Reading and writing YANG data by names that the compiler checks.
//!
//! [`model`](super::model) has a Rust module for each YANG module and, nested as in the data tree, for each
//! container, list, operation and notification. Each has a [`Reader`], a [`Writer`], its children's names as
//! constants, and the enumerations of its leaves. Choices and cases do not appear. Nor does a node that is
//! deviated away, or that needs a feature which `FEATURES` in `build/policy.rs` lacks.
//!
//! # Reading
//!
//! ```text
//! use crate::yang::model::ietf_stamp::{self, stamp::stamp_session_sender::test_session};
//!
//! let sender = ietf_stamp::Reader::of(&change.after).stamp().stamp_session_sender();
//! for test in sender.test_session() {                  // test: test_session::Reader<'_>, which is Copy
//!     let ttl: u8 = test.ttl();                        // a key, mandatory, or with a default
//!     let was_set: bool = test.has_ttl();              // only for a leaf with a default
//!     let interval: Option<u32> = test.interval();
//!     let light = test.protocol() == test_session::Protocol::TwampLight;
//!     let count: Option<u32> = test.number_of_packets().other();   // a Union; None for `forever`
//!     let report = test.extensions().access_report();  // an Option, as it has presence
//!     let error = error.at([sender.to_step(), test.to_step()].into_iter().collect());
//! }
//! let seventh = sender.test_session().get(&test_session::key(7));
//! for (key, old, new) in before.test_session().changed_entries(sender.test_session()) {}
//! ```
//!
//! | Node | Getter returns | Setter takes, or an `Option` of it |
//! |---|---|---|
//! | integer | `u8` to `i64` | Any integer. One that the leaf cannot hold is left out: wrap a counter with `as`. |
//! | `boolean` | `bool` | `bool` |
//! | `empty` | `bool` | `bool`, and no `Option` |
//! | enumeration | Its enum, named after the typedef or else the leaf | Whatever is `Into` that enum |
//! | union with an enumeration | [`Union`] | Whatever is `Display`, as the enum is |
//! | any other leaf | `&str`, in canonical form | Whatever is `Display`, in canonical form |
//! | leaf-list | An iterator | An `IntoIterator`, and no `Option` |
//!
//! Defaults come from the schema that is loaded. A `when` is not evaluated, so a leaf gives its default even
//! where that is false. A node in a case is an `Option`, and has a default only while its case is in force.
//!
//! # Writing
//!
//! ```text
//! ietf_stamp::Writer::of(root).stamp_state(|out| {     // or a notification: .stamp_alarm(|out| …)
//!     out.stamp_session_refl_state(|out| {
//!         out.peers(peers.len()).reflector_light_admin_status(true);
//!         out.listener(id, |out| _ = out.status(Status::Waiting).reason(reason));   // keys come first
//!         out.lazy_test_session_state(move || keys(), move |key, out| fill(key, out));
//!     });
//! });
//! ```
//!
//! # Groupings
//!
//! A grouping's types are in `model::MODULE::groupings::NAME`. A container that holds one `uses` and nothing
//! else has those types itself. Any other user converts with `as_NAME()`. A writer also has the grouping's
//! setters directly; a reader has only its keys.
//!
//! ```text
//! use crate::yang::model::ippmd_results::groupings::{monitoring_parameters, path_event};
//!
//! fn rules(test: monitoring_parameters::Reader<'_>) -> Rules { … }
//! rules(test.as_monitoring_parameters());
//! monitoring_parameters::Reader::try_of(&node).map(rules);   // a node of any module
//!
//! fn write(out: &mut path_event::Writer, change: &PathChange) { … }
//! write(out.session_id(id).as_path_event(), change);
//! ```
//!
//! # Operations
//!
//! ```text
//! if let Some(input) = ietf_stamp::stamp_sender_start::called(call.path, call.input) {
//!     start(input.session_id());
//! }
//! let session: Option<Key> = test_session::Reader::key_in(call.path);   // what an action is invoked on
//! get_schema::output::Writer::of(output).data(text);
//! ```
//!
//! # Names
//!
//! `test_session::TTL` is `"ttl"`, `ietf_stamp::STAMP` is `"ietf-stamp:stamp"`, an identity is in
//! `MODULE::identities`, and `ietf_stamp::MODULE` is the module with its features, for loading. A Rust keyword
//! becomes `r#match`, and the enum value `3gpp` becomes `_3gpp`.
//!
//! # Nothing is accepted and ignored
//!
//! In every module that the agent implements, the getter of each node of configuration or input, and each
//! `called`, denies `dead_code` in a build with the default features. Keys are exempt, and `has_…` is not a
//! reading. For a node of a grouping, each user must call its own `as_…()`, and some code the grouping's getter:
//! so read a grouping in one function that all its users share. A node that rightly has no reader goes into
//! `UNREAD` in `build/policy.rs`, with the reason. rustc takes code under `allow(dead_code)` to be called, and its
//! reads to count.

#![allow(
    dead_code,
    unused_imports,
    reason = "what is called depends on the modules and on the Cargo features"
)]

mod reader;
mod shape;
#[cfg(test)]
mod tests;
mod values;
mod writer;

pub(super) use reader::called;
pub(crate) use reader::{List, Reader};
pub(super) use shape::definition;
pub(crate) use shape::{Definition, Shape};
pub(super) use values::enumeration;
pub(crate) use values::{Exact, FromText, Integer, Text, Union, convert};
pub(crate) use writer::Writer;
pub(super) use writer::{container, entry, lazy_list, writer};

pub(super) use super::{Key, Node, Step};
