//! Writes operational state and notifications. Every list that can be long is built only as it is read.

mod client;
mod interval;
mod kind;
mod server;

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
pub(super) use interval::Parameters;
pub(super) use kind::{TwampKind, announce_failure};

use super::component::Roles;
use crate::yang::model::ietf_twamp;
use crate::yang::{Builder, Key};

pub(super) fn write(root: &mut Builder, roles: &Arc<Roles>) {
    ietf_twamp::Writer::of(root).twamp(|out| {
        client::write(out, roles);
        server::write(out, roles);
    });
}

/// The keys of a lazy list of what `source` holds.
fn keys<S>(source: &Arc<S>, keys: fn(&S) -> Vec<Key>) -> impl Fn() -> Vec<Key> + use<S> {
    let source = source.clone();
    move || keys(&source)
}

/// Fills the entries of such a list. `fill` gives nothing for an entry that does not exist.
fn entries<S, W>(
    source: &Arc<S>,
    fill: fn(&S, &Key, &mut W) -> Option<()>,
) -> impl Fn(&Key, &mut W) -> bool + use<S, W> {
    let source = source.clone();
    move |key, out| fill(&source, key, out).is_some()
}

fn binary(bytes: &[u8]) -> String {
    BASE64_STANDARD.encode(bytes)
}
