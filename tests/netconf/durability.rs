//! What the state folder keeps, through crashes, rivals and changes of modules.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::assert_serves;
use crate::common::{Framing, Xml, wait_until};
use crate::lab::*;

#[test]
fn sigkill_loses_no_acknowledged_edit_and_leaves_none_half_done() {
    let (mut agent, _) = start();
    let mut done = 0;
    for acknowledged in [1, 7, 20, 33] {
        let mut client = agent.connect();
        // Edit `n` touches three places, which must always agree.
        let requests = (done + 1..done + 200).map(|n| {
            let config =
                lab(&format!("<motto>{n}</motto>{}", port(&format!("p{n}"), ""))) + &site(&n.to_string());
            Framing::Chunked.frame(&crate::rpc(n, &edit("running", &config)))
        });
        client.channel.send(requests.collect::<String>());
        (0..acknowledged).for_each(|_| assert!(Xml::parse(&client.receive().unwrap()).has("ok")));
        agent.kill();
        let acknowledged = done + acknowledged + std::iter::from_fn(|| client.receive()).count();

        agent.restart();
        let data = agent.connect().get_config("");
        done = data.value("lab/motto");
        assert!(done >= acknowledged, "{acknowledged} were acknowledged, but {done} kept");
        assert_eq!((data.value("site/city"), data.all("lab/port").len()), (done, done));
    }
}

#[test]
fn deletions_last_and_refused_edits_and_the_candidate_do_not() {
    let (mut agent, mut client) = start();
    client.edit(&(lab(&(port("a", "<number>1</number>") + &port("b", ""))) + &site("Oslo")));
    client
        .edit(&(lab(&port_to("delete", "b", "")) + &format!("<site xmlns='{LAB}' nc:operation='delete'/>")));
    client.edit_error(&lab(&port("c", "<number>1</number>")));
    client.ok(&edit("candidate", &motto("draft")));
    agent.kill();
    agent.restart();
    let mut client = agent.connect();
    assert_eq!(client.get_config("").outline(), "lab{port{name=a number=1}}");
    assert_eq!(stored(&mut client, "candidate"), "port{name=a number=1}");
    refused(&mut client, &edit("running", &lab(&port("c", "<number>1</number>"))), "operation-failed");
}

#[test]
fn a_second_agent_on_the_same_folder_is_refused() {
    let (agent, mut client) = start();
    let second = agent.command().output().unwrap();
    let said = String::from_utf8_lossy(&second.stderr);
    assert!(!second.status.success() && second.stdout.is_empty(), "{said}");
    assert!(said.contains("another") && said.contains(agent.state_dir().to_str().unwrap()), "{said}");
    client.edit(&motto("still mine"));
}

#[test]
fn only_its_owner_can_read_the_store() {
    let (agent, mut client) = start();
    client.edit(&lab(&port("a", "<password>hunter2</password>")));
    for file in fs::read_dir(agent.state_dir()).unwrap().map(|entry| entry.unwrap().path()) {
        if fs::read(&file).is_ok_and(|bytes| bytes.windows(7).any(|part| part == b"hunter2")) {
            assert_eq!(file.metadata().unwrap().permissions().mode() & 0o077, 0, "{file:?}");
        }
    }
    assert!(!agent.log().contains("hunter2"));
}

#[test]
fn configuration_outlasts_a_start_without_its_module() {
    let (mut agent, mut client) = start();
    client.edit(&motto("kept"));
    let module = agent.path("yang/lab@2026-01-01.yang");
    fs::remove_file(&module).unwrap();
    agent.restart();
    let mut client = agent.connect();
    client.edit(&format!("<nacm xmlns='{NACM}'><read-default>deny</read-default></nacm>"));
    assert!(agent.log().contains("lab"), "nothing says what is set aside");

    fs::write(&module, MODULE).unwrap();
    agent.restart();
    assert_eq!(agent.connect().get_config("").outline(), "lab{motto=kept} nacm{read-default=deny}");
}

#[test]
fn configuration_that_a_newer_module_forbids_does_not_stop_the_start() {
    let (mut agent, mut client) = start();
    client.edit(&(lab("<tag>1</tag><tag>2</tag><tag>3</tag><mtu>9000</mtu>") + &site("Oslo")));
    let stricter = MODULE.replace("max-elements 3", "max-elements 2").replace("68..9000", "68..2000");
    fs::write(agent.path("yang/lab@2026-01-01.yang"), stricter).unwrap();
    agent.restart();
    assert_eq!(agent.connect().get_config("").text("site/city"), "Oslo");

    fs::write(agent.path("yang/lab@2026-01-01.yang"), MODULE).unwrap();
    agent.restart();
    assert_eq!(running(&mut agent.connect()), "mtu=9000 tag=1 tag=2 tag=3");
}

#[test]
fn a_large_configuration_starts_whole_and_in_order_and_is_validated_before_its_next_edit() {
    let (mut agent, mut client) = start();
    let names: Vec<_> = (0..5000).rev().map(|number| number.to_string()).collect();
    let note = "x".repeat(2000);
    let steps: String =
        names.iter().map(|it| format!("<step><name>{it}</name><note>{note}</note></step>")).collect();
    client.edit(&lab(&format!("<tag>1</tag><tag>2</tag><tag>3</tag>{steps}")));
    fs::write(agent.path("yang/lab@2026-01-01.yang"), MODULE.replace("max-elements 3", "max-elements 2"))
        .unwrap();
    agent.restart();

    let mut client = agent.connect();
    assert_eq!(client.edit_error(&motto("refused")).app_tag, "too-many-elements");
    assert_eq!(client.get_config("").texts("lab/step/name"), names);
    wait_until("the warning", || agent.log().contains("the stored configuration is not valid"));
}

#[test]
fn an_edit_that_cannot_be_written_is_refused() {
    let limited = ["sh", "-c", "trap '' XFSZ; exec prlimit --fsize=2000000 \"$@\"", "sh"];
    let (mut agent, mut client) = start_from(builder().under(limited));
    client.edit(&motto("small"));
    let large = edit("running", &lab(&["a", "b", "c"].map(|name| port(&name.repeat(900_000), "")).concat()));
    refused_as(&mut client, &large, &["operation-failed", "resource-denied"]);
    assert_serves(&mut client);
    client.edit(&site("Oslo"));
    agent.restart();
    assert_eq!(agent.connect().get_config("").outline(), "lab{motto=small} site{city=Oslo}");
}
