//! How a client learns the modules: the hello, the YANG library (RFC 8525) and `<get-schema>` (RFC 6022).

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, Write};

use crate::common::{Agent, Client, Xml};
use crate::lab::*;

const LIBRARY: &str = "urn:ietf:params:xml:ns:yang:ietf-yang-library";

fn get_schema(name: &str, more: &str) -> String {
    format!("<get-schema xmlns='{MONITORING}'><identifier>{name}</identifier>{more}</get-schema>")
}

fn library(client: &mut Client) -> Xml {
    client.get(&format!("<yang-library xmlns='{LIBRARY}'/><modules-state xmlns='{LIBRARY}'/>"))
}

#[track_caller]
fn capability<'a>(client: &'a Client, start: &str) -> &'a str {
    client.capabilities().into_iter().find(|uri| uri.starts_with(start)).expect(start)
}

#[test]
fn the_hello_lists_yang_1_0_modules_and_points_to_the_library() {
    let (_agent, mut client) = start();
    let data = library(&mut client);
    let base = capability(
        &client,
        "urn:ietf:params:xml:ns:netconf:base:1.0?module=ietf-netconf&revision=2011-06-01",
    );
    let features: BTreeSet<_> =
        base.split_once("&features=").unwrap().1.split('&').next().unwrap().split(',').collect();
    let expected =
        ["candidate", "confirmed-commit", "rollback-on-error", "validate", "writable-running", "xpath"];
    assert_eq!(features, expected.into());
    capability(&client, &format!("{MONITORING}?module=ietf-netconf-monitoring&revision=2010-10-04"));
    assert!(!client.capabilities().iter().any(|uri| uri.starts_with(LAB)));

    let uri = capability(&client, "urn:ietf:params:netconf:capability:yang-library:1.1?revision=2019-01-04");
    assert!(uri.ends_with(&format!("&content-id={}", data.text("yang-library/content-id"))), "{uri}");
    let uri = capability(&client, "urn:ietf:params:netconf:capability:yang-library:1.0?revision=");
    assert!(uri.ends_with(&format!("&module-set-id={}", data.text("modules-state/module-set-id"))), "{uri}");
}

#[test]
fn both_trees_and_the_list_of_schemas_agree() {
    let (_agent, mut client) = start();
    let data = library(&mut client);
    let schemas = client.get(&format!("<netconf-state xmlns='{MONITORING}'><schemas/></netconf-state>"));
    let names = |data: &Xml, path, name, revision| -> BTreeSet<_> {
        data.all(path).into_iter().map(|it| format!("{}@{}", it.text(name), it.text(revision))).collect()
    };
    let implemented = names(&data, "yang-library/module-set/module", "name", "revision");
    let imported = names(&data, "yang-library/module-set/import-only-module", "name", "revision");
    assert_eq!(
        names(&data, "modules-state/module[conformance-type=implement]", "name", "revision"),
        implemented
    );
    assert_eq!(names(&data, "modules-state/module[conformance-type=import]", "name", "revision"), imported);
    assert_eq!(
        names(&schemas, "netconf-state/schemas/schema", "identifier", "version"),
        &implemented | &imported
    );
    assert_eq!(data.texts("yang-library/module-set/module[name=lab]/feature"), ["lasers"]);

    let datastores =
        data.all("yang-library/datastore/name").into_iter().map(|leaf| identity(leaf, &leaf.text));
    let expected = ["candidate", "intended", "operational", "running"].map(|name| (DATASTORES, name));
    let factory = ("urn:ietf:params:xml:ns:yang:ietf-factory-default", "factory-default");
    assert_eq!(datastores.collect::<BTreeSet<_>>(), expected.into_iter().chain([factory]).collect());
}

#[test]
fn the_content_id_changes_with_the_modules_and_only_then() {
    let id = |agent: &Agent| library(&mut agent.connect()).text("yang-library/content-id").to_owned();
    let mut agent = builder().start();
    let first = id(&agent);
    agent.restart();
    assert_eq!(id(&agent), first);
    assert_ne!(id(&Agent::start()), first);
}

#[test]
fn get_schema_returns_the_text_in_the_monitoring_namespace() {
    let (_agent, mut client) = start();
    let qualified = format!("<format xmlns:m='{MONITORING}'>m:yang</format>");
    for more in ["", "<version>2026-01-01</version>", "<format>yang</format>", &qualified] {
        let data = client.data(&get_schema("lab", more));
        assert_eq!((&*data.namespace, &*data.text), (MONITORING, MODULE));
    }
    assert!(client.data(&get_schema("ietf-datastores", "")).text.contains("module ietf-datastores"));
    for (name, more) in [
        ("attic", ""),
        ("../settings.toml", ""),
        ("lab", "<version>2000-01-01</version>"),
        ("lab", "<format>xsd</format>"),
    ] {
        refused(&mut client, &get_schema(name, more), "invalid-value");
    }
}

#[test]
fn the_library_answers_the_xpath_that_libnetconf2_sends() {
    let (_agent, mut client) = start();
    let data = client
        .data(&format!("<get><filter type='xpath' xmlns:yanglib='{LIBRARY}' select='/yanglib:*'/></get>"));
    assert_eq!(data.outline(), library(&mut client).outline());
}

#[test]
fn a_vendors_modules_may_augment_deviate_and_include() {
    let builder = builder();
    builder.write(
        "yang/annex.yang",
        "module annex { namespace 'urn:example:annex'; prefix l; import lab { prefix lab; } include wing;
           augment /lab:lab/lab:port { leaf number { type string; } }
           deviation /lab:lab/lab:motto { deviate not-supported; } }",
    );
    builder.write(
        "yang/wing.yang",
        "submodule wing { belongs-to annex { prefix l; } leaf wing { type int8; } }",
    );
    builder.write("yang/README.txt", "Not a module.");
    let (mut agent, mut client) = start_from(builder);
    let numbers = "<number>1</number><number xmlns='urn:example:annex'>one</number>";
    client.edit(&(lab(&port("a", numbers)) + "<wing xmlns='urn:example:annex'>2</wing>"));
    refused(&mut client, &edit("running", &motto("x")), "unknown-element");

    agent.restart();
    let mut client = agent.connect();
    assert_eq!(client.get_config("").outline(), "lab{port{name=a number=1 number=one}} wing=2");
    let filter = lab("<port><number xmlns='urn:example:annex'/></port>");
    assert_eq!(client.get_config(&filter).outline(), "lab{port{name=a number=one}}");
    let data = library(&mut client);
    assert_eq!(data.texts("yang-library/module-set/module[name=lab]/deviation"), ["annex"]);
    assert_eq!(data.texts("yang-library/module-set/module[name=annex]/submodule/name"), ["wing"]);
    assert!(client.data(&get_schema("wing", "")).text.starts_with("submodule wing"));
}

#[test]
fn a_broken_module_or_folder_stops_the_start_with_its_name() {
    let builder = builder();
    builder
        .write("yang/bent.yang", "module bent {\n namespace 'urn:b';\n prefix b;\n leaf x { type nope; }\n}");
    let said = builder.refusal();
    assert!(said.contains("bent") && said.contains("nope"), "{said}");
    let said = Agent::builder().args(["--yang-dir", "/no/such/folder"]).refusal();
    assert!(said.contains("/no/such/folder"), "{said}");
}

#[test]
fn the_published_texts_can_take_the_place_of_ours() {
    let Some(folders) = std::env::var_os("IPPMD_PUBLISHED_YANG") else {
        // Not `eprintln!`, which the test harness hides when a test passes.
        let reason = "skipped: IPPMD_PUBLISHED_YANG does not name the published modules";
        return writeln!(io::stderr(), "{reason}").unwrap();
    };
    let builder = Agent::builder();
    let name = "ietf-netconf-acm@2018-02-14.yang";
    let text = std::env::split_paths(&folders).find_map(|folder| fs::read_to_string(folder.join(name)).ok());
    let text = text.unwrap();
    let copy = builder.write(&format!("yang/{name}"), &text);
    let (_agent, mut client) =
        start_from(builder.args(["--yang-dir".as_ref(), copy.parent().unwrap().as_os_str()]));
    assert_eq!(client.data(&get_schema("ietf-netconf-acm", "")).text, text);
}
