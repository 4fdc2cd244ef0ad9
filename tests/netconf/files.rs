//! `ippmd validate`, `serve --init` and `ippmd yang`, with files as people save them.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;

use crate::common::{AgentBuilder, NC, ippmd};
use crate::lab::*;

const XML: &str = "<lab xmlns=\"urn:example:lab\">\n  <motto>é</motto>\n  <mtu>100</mtu>\n</lab>\n\
                   <site xmlns=\"urn:example:lab\"><city>Oslo</city></site>\n";
const JSON: &str =
    "{\"lab:lab\": {\n  \"motto\": \"é\",\n  \"mtu\": 100\n},\n\"lab:site\": {\"city\": \"Oslo\"}}\n";
const OUTLINE: &str = "lab{motto=é mtu=100} site{city=Oslo}";

/// Whether `ippmd validate` passed the files, and what it said.
fn validate(folder: &AgentBuilder, files: &[&Path]) -> (bool, String) {
    let output =
        ippmd().arg("validate").arg("--yang-dir").arg(folder.path("yang")).args(files).output().unwrap();
    assert!(output.status.code().is_some_and(|code| code < 2), "{output:?}");
    (output.status.success(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}

/// `text` in each encoding and with each line ending.
fn as_saved(text: &str) -> [Vec<u8>; 5] {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    [
        text.into(),
        text.replace('\n', "\r\n").into(),
        windows.clone().into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ]
}

fn with_init(name: &str, content: impl AsRef<[u8]>) -> AgentBuilder {
    let builder = builder();
    let file = builder.write(name, content);
    builder.args([OsStr::new("--init"), file.as_os_str()])
}

#[test]
fn every_wrapping_and_encoding_is_read() {
    let folder = builder();
    let declaration = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>";
    let documents = [
        ("xml", XML.to_owned()),
        ("xml", format!("\n\n{declaration}\n<!-- saved -->\n<config>{XML}</config>")),
        ("xml", format!("<nc:config xmlns:nc='{NC}'>{XML}</nc:config>")),
        ("XML", format!("<data xmlns='{NC}'>{XML}</data>")),
        ("txt", format!("<rpc-reply xmlns='{NC}' message-id='1'><data>{XML}</data></rpc-reply>")),
        ("json", format!("\n\n{JSON}")),
        ("json", format!("{{\"ietf-restconf:data\": {JSON}}}")),
    ];
    // Each must be read to its last leaf, so a fault there has to be found.
    for (valid, mtu) in [(true, "100"), (false, "10")] {
        let mut files = Vec::new();
        for (extension, text) in &documents {
            for bytes in as_saved(&text.replace("100", mtu)) {
                files.push(folder.write(&format!("my file {}.{extension}", files.len()), bytes));
            }
        }
        let (passed, said) = validate(&folder, &files.iter().map(|path| &**path).collect::<Vec<_>>());
        assert_eq!(passed, valid, "{said}");
        assert_eq!(
            said.matches("No link has such an MTU.").count(),
            if valid { 0 } else { files.len() },
            "{said}"
        );
    }
}

#[test]
fn a_fault_is_given_with_its_file_line_and_cause() {
    let folder = builder();
    let twins = lab(&format!("\n{}\n{}", port("a", "<number>1</number>"), port("a", "<number>2</number>")));
    for (name, text, line, cause) in [
        ("range.xml", format!("\n\n{}", XML.replace("100", "1")), 5, "MTU"),
        ("unknown.xml", XML.replace("motto", "moto"), 2, "moto"),
        ("syntax.xml", XML.replace("</mtu>", "</mut>"), 3, "mut"),
        ("dangling.xml", lab(&format!("\n{}\n{}", port("a", ""), port("b", "<peer>c</peer>"))), 3, "peer"),
        ("twins.xml", twins, 3, "port"),
        ("range.json", format!("\n{}", JSON.replace("100", "1")), 4, "MTU"),
        ("unknown.json", JSON.replace("motto", "moto"), 2, "moto"),
        ("syntax.json", JSON.replace("\"é\",", "\"é\""), 3, "expected"),
    ] {
        for bytes in [&as_saved(&text)[0], &as_saved(&text)[3]] {
            let (passed, said) = validate(&folder, &[&folder.write(name, bytes)]);
            let places = [format!("{name}:{line}:"), format!("{name}, line {line}:")];
            assert!(
                !passed && places.iter().any(|place| said.contains(place)) && said.contains(cause),
                "{said}"
            );
        }
    }
}

#[test]
fn what_is_no_configuration_is_refused_by_name() {
    let folder = builder();
    for file in [
        folder.path("absent.xml"),
        folder.path("yang"),
        folder.write("empty.xml", "\n"),
        folder.write("latin1.xml", b"<lab xmlns='urn:example:lab'><motto>\xe9</motto></lab>"),
        folder.write("picture.xml", b"\x89PNG\r\n\x1a\n\0\0"),
        folder.write("array.json", "[]"),
        folder.write("deep.json", "{\"lab:lab\":{\"notes\":".to_owned() + &"{\"a\":".repeat(100_000)),
    ] {
        let (passed, said) = validate(&folder, &[&file]);
        assert!(!passed && said.contains(file.to_str().unwrap()), "{file:?}: {said}");
    }
}

#[test]
fn json_gives_every_kind_of_value() {
    let json = r#"{"lab:lab": {"open": true, "ratio": "1.50", "tag": ["a", "b"], "resolver": ["z", "y"],
        "favourite": "/lab:lab/port[name='a']",
        "port": [{"number": 1, "name": "a", "dhcp": [null], "medium": "lab:copper"}, {"name": "b", "medium": "fibre"}]}}"#;
    let (_agent, mut client) = start_from(with_init("init.json", json));
    let data = client.get_config("");
    let media: Vec<_> =
        data.all("lab/port/medium").into_iter().map(|leaf| identity(leaf, &leaf.text)).collect();
    assert_eq!(media, [(LAB, "copper"), (LAB, "fibre")]);
    assert_eq!((data.text("lab/ratio"), data.texts("lab/resolver")), ("1.5", vec!["z", "y"]));
    assert!(
        data.has("lab/port[name=a]/dhcp") && plain_path(data.at("lab/favourite")) == "/lab/port[name='a']"
    );
}

#[test]
fn init_is_used_only_for_an_empty_store() {
    for (name, text) in [("init.xml", XML), ("init.json", JSON)] {
        let (mut agent, mut client) = start_from(with_init(name, &as_saved(text)[3]));
        assert_eq!(client.get_config("").outline(), OUTLINE);
        fs::write(agent.path(name), "no longer read").unwrap();
        agent.restart();
        assert_eq!(agent.connect().get_config("").outline(), OUTLINE);
    }
}

#[test]
fn init_does_not_bring_back_what_was_deleted() {
    let (mut agent, mut client) = start_from(with_init("init.xml", XML));
    client.ok(&copy("<config/>", "running"));
    agent.restart();
    assert_eq!(agent.connect().get_config("").outline(), "");
}

#[test]
fn a_faulty_init_stops_the_start() {
    let said = with_init("init.xml", XML.replace("100", "1")).refusal();
    assert!(said.contains("init.xml") && said.contains('3') && said.contains("MTU"), "{said}");
}

#[test]
fn a_faulty_settings_file_stops_the_start() {
    for (settings, cause) in [
        ("[datastore]\nstart-up = true", "start-up"),
        ("[datastore]\nreplay-events = -1", "-1"),
        ("=", "settings.toml:1:"),
        ("socket = ''", "`socket` is empty"),
        ("[users.ops]\nauthorized-keys = ''", "`users.ops.authorized-keys` is empty"),
        (
            "[ssh]\nkeepalive-count = 0",
            "settings.toml:2: 0 is not between 1 and 100, in `ssh.keepalive-count`",
        ),
    ] {
        let said = builder().settings(settings).refusal();
        assert!(said.contains("settings.toml") && said.contains(cause), "{said}");
    }
}

#[test]
fn the_modules_that_are_written_out_can_be_served_again() {
    let (agent, client) = start();
    let out = agent.path("new/folder");
    for _ in 0..2 {
        assert!(ippmd().arg("yang").arg(&out).output().unwrap().status.success());
    }
    assert!(out.join("ietf-netconf@2011-06-01.yang").exists());
    fs::write(out.join("lab.yang"), MODULE).unwrap();
    let (_second, again) =
        start_from(crate::common::Agent::builder().args([OsStr::new("--yang-dir"), out.as_os_str()]));
    assert_eq!(again.capabilities(), client.capabilities());
}

#[test]
fn the_modules_that_an_earlier_release_wrote_out_give_way_to_the_present_ones() {
    let (_agent, client) = start();
    let builder = builder();
    let header =
        "module ippmd-results { yang-version 1.1; namespace 'urn:ippmd:yang:ippmd-results'; prefix r;";
    builder.write("yang/ippmd-results.yang", format!("{header} revision 2026-12-21; }}"));
    let (_second, again) = start_from(builder);
    assert_eq!(again.capabilities(), client.capabilities());

    let builder = crate::lab::builder();
    builder.write("yang/ippmd-results.yang", format!("{header} revision 2999-01-01; }}"));
    assert!(builder.refusal().contains("ippmd is built for revision"));
}
