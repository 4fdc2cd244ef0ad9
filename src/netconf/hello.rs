//! The exchange of capabilities (RFC 6241, Section 8.1).

use super::framing::Framing;
use crate::datastore::{Datastore, Store};
use crate::yang::Module;
use crate::yang::xml::{self, Element};

const BASE_1_0: &str = "urn:ietf:params:netconf:base:1.0";
const BASE_1_1: &str = "urn:ietf:params:netconf:base:1.1";

pub(super) fn capabilities(datastore: &Datastore, has_url: bool) -> Vec<String> {
    let id = &datastore.library.content_id;
    let libraries = [
        // Clients from before NMDA look for this one alone.
        format!("yang-library:1.0?revision=2019-01-04&module-set-id={id}"),
        format!("yang-library:1.1?revision=2019-01-04&content-id={id}"),
    ];
    let names = [
        "writable-running:1.0",
        "candidate:1.0",
        "confirmed-commit:1.0",
        "confirmed-commit:1.1",
        "rollback-on-error:1.0",
        "validate:1.0",
        "validate:1.1",
        "xpath:1.0",
        "with-defaults:1.0?basic-mode=explicit&also-supported=report-all,report-all-tagged,trim",
        "with-operational-defaults:1.0",
        "notification:1.0",
        "interleave:1.0",
        "partial-lock:1.0",
    ];
    let startup = datastore.stores().contains(&Store::Startup).then_some("startup:1.0");
    let url = has_url.then_some("url:1.0?scheme=file");
    let names = names.into_iter().chain(startup).chain(url).chain(libraries.iter().map(String::as_str));
    // RFC 7950, Section 5.6.4: YANG 1.1 modules are only in the library.
    let modules = datastore.schema.modules.iter().filter(|module| !module.is_yang_1_1);
    let mut all = vec![BASE_1_0.to_owned(), BASE_1_1.to_owned()];
    all.extend(names.map(|name| format!("urn:ietf:params:netconf:capability:{name}")));
    all.extend(modules.map(|module| announce(module)));
    all
}

/// RFC 6020, Section 5.6.4.
fn announce(module: &Module) -> String {
    let mut uri = format!("{}?module={}", module.namespace, module.name);
    let revision = module.revision.clone().unwrap_or_default();
    for (name, value) in [
        ("revision", revision),
        ("features", module.features.join(",")),
        ("deviations", module.deviated_by.join(",")),
    ] {
        if !value.is_empty() {
            uri += &format!("&{name}={value}");
        }
    }
    uri
}

pub(super) fn write(capabilities: &[String], session: u32) -> String {
    let mut out =
        format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?><hello xmlns=\"{}\"><capabilities>", xml::NETCONF);
    capabilities.iter().for_each(|uri| xml::push_element(&mut out, "capability", uri));
    out + &format!("</capabilities><session-id>{session}</session-id></hello>")
}

/// The framing that the client's hello leads to, or what is wrong with it.
pub(super) fn read(message: &[u8]) -> Result<Framing, &'static str> {
    let hello = str::from_utf8(message)
        .ok()
        .and_then(|text| Element::parse(text).ok())
        .ok_or("it is not well-formed XML")?;
    if hello.name != "hello" || !matches!(&*hello.namespace, xml::NETCONF | "") {
        return Err("the first message is not a hello");
    }
    if hello.child("session-id").is_some() {
        return Err("a client must not give a session-id");
    }
    let offered = hello.child("capabilities").map_or(&[][..], |capabilities| &capabilities.children);
    let offers = |base| offered.iter().any(|uri| uri.text.trim_ascii().split('?').next() == Some(base));
    match (offers(BASE_1_1), offers(BASE_1_0)) {
        (true, _) => Ok(Framing::Chunked),
        (_, true) => Ok(Framing::EndOfMessage),
        _ => Err("it offers neither NETCONF 1.0 nor 1.1"),
    }
}
