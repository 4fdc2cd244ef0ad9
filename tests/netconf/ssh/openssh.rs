//! OpenSSH's own client.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::process::{Command, Output};

use russh::keys::ssh_key::LineEnding;

use crate::common::Framing::EndOfMessage;
use crate::common::{ADMIN, Agent, Xml, key_of};
use crate::{PING, rpc};

/// Runs `ssh` as the administrator, with a hello and `requests` as its input and no other trusted host.
fn ssh(agent: &Agent, options: &[&str], command: &[&str], requests: &[&str]) -> Output {
    let key = File::options().write(true).create(true).truncate(true).mode(0o600).open(agent.path("id"));
    key.unwrap().write_all(key_of(ADMIN).to_openssh(LineEnding::LF).unwrap().as_bytes()).unwrap();
    let known_hosts = ["ed25519", "ecdsa", "rsa"].map(|kind| {
        let key = fs::read_to_string(agent.state_dir().join(format!("ssh_host_{kind}_key.pub")));
        format!("agent {}", key.unwrap())
    });
    fs::write(agent.path("known_hosts"), known_hosts.concat()).unwrap();
    let requests = requests.iter().enumerate().map(|(id, body)| EndOfMessage.frame(&rpc(id, body)));
    fs::write(agent.path("input"), EndOfMessage.frame(&EndOfMessage.hello()) + &requests.collect::<String>())
        .unwrap();

    Command::new("ssh")
        .current_dir(agent.path(""))
        .args(["-F", "none", "-i", "id", "-l", ADMIN, "-p", &agent.address().port().to_string()])
        .args(["-oBatchMode=yes", "-oIdentitiesOnly=yes", "-oIdentityAgent=none", "-oHostKeyAlias=agent"])
        .args(["-oUserKnownHostsFile=known_hosts", "-oGlobalKnownHostsFile=none", "-oServerAliveInterval=20"])
        .args(options)
        .arg("127.0.0.1")
        .args(command)
        .stdin(File::open(agent.path("input")).unwrap())
        .output()
        .expect("OpenSSH's client, ssh")
}

/// The replies to `requests`, and what `ssh` logged.
#[track_caller]
fn netconf(agent: &Agent, options: &[&str], requests: &[&str]) -> (Vec<Xml>, String) {
    let output = ssh(agent, &[options, &["-s"]].concat(), &["netconf"], requests);
    let log = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success(), "ssh {options:?} ended with {}: {log}", output.status);
    let text = String::from_utf8(output.stdout).unwrap();
    let mut messages: Vec<_> = text.trim_end().split_terminator("]]>]]>").map(Xml::parse).collect();
    assert!(messages.remove(0).has("session-id"));
    assert_eq!(messages.len(), requests.len(), "{text:.2000}");
    (messages, log)
}

#[test]
fn a_client_that_knows_only_one_algorithm_of_a_kind_connects() {
    let agent = Agent::start();
    for option in [
        "HostKeyAlgorithms=ssh-ed25519",
        "HostKeyAlgorithms=ecdsa-sha2-nistp256",
        "HostKeyAlgorithms=rsa-sha2-256",
        "HostKeyAlgorithms=rsa-sha2-512",
        "KexAlgorithms=curve25519-sha256",
        "KexAlgorithms=ecdh-sha2-nistp256",
        "KexAlgorithms=ecdh-sha2-nistp384",
        "KexAlgorithms=ecdh-sha2-nistp521",
        "KexAlgorithms=diffie-hellman-group14-sha256",
        "Ciphers=aes128-ctr",
        "Ciphers=aes192-ctr",
        "Ciphers=aes256-ctr",
        "Ciphers=aes128-gcm@openssh.com",
        "Ciphers=aes256-gcm@openssh.com",
        "Compression=yes",
    ] {
        assert!(netconf(&agent, &["-o", option], &[PING]).0[0].has("data"), "{option}");
    }
}

#[test]
fn a_client_that_knows_only_sha1_is_refused_and_the_log_says_why() {
    let agent = Agent::start();
    assert!(!ssh(&agent, &["-oHostKeyAlgorithms=ssh-rsa", "-s"], &["netconf"], &[]).status.success());
    agent.wait_for_log("No common Key algorithm");
}

#[test]
fn a_forced_terminal_echoes_nothing() {
    let agent = Agent::start();
    let (replies, _) = netconf(&agent, &["-tt"], &[PING, "<close-session/>"]);
    assert!(replies[0].has("data") && replies[1].has("ok"), "{replies:?}");
}

#[test]
fn shells_commands_other_subsystems_and_forwarding_are_refused() {
    let agent = Agent::start();
    let own_port = agent.address().to_string();
    for (options, command, complaint) in [
        (&["-T"][..], &[][..], "shell request failed"),
        (&[], &["true"], "exec request failed"),
        (&["-s"], &["sftp"], "subsystem request failed"),
        (&["-W", &own_port], &[], "administratively prohibited"),
        (&["-N", "-oExitOnForwardFailure=yes", "-R", &format!("0:{own_port}")], &[], "forwarding failed"),
    ] {
        let output = ssh(&agent, options, command, &[]);
        let log = String::from_utf8_lossy(&output.stderr);
        assert!(output.stdout.is_empty() && log.contains(complaint), "{options:?} {command:?}: {log}");
    }
}

#[test]
fn a_reply_of_many_megabytes_survives_rekeying_by_either_side() {
    let text: String = (0..100_000).map(|n| format!("{n:06},")).collect();
    let chains: String = (0..10)
        .map(|n| format!("<key-chain><name>{n}</name><description>{text}</description></key-chain>"))
        .collect();
    let edit = format!(
        "<edit-config><target><running/></target><config>\
         <key-chains xmlns='urn:ietf:params:xml:ns:yang:ietf-key-chain'>{chains}</key-chains></config></edit-config>"
    );
    for (settings, option) in
        [("[ssh]\nrekey-after-bytes = 262144", "-oRekeyLimit=1G"), ("", "-oRekeyLimit=256K")]
    {
        let agent = Agent::builder().settings(settings).start();
        assert!(netconf(&agent, &[option], &[&edit]).0[0].has("ok"));
        let (replies, log) =
            netconf(&agent, &["-v", option], &["<get-config><source><running/></source></get-config>"]);
        assert!(replies[0].texts("data/key-chains/key-chain/description") == [&text; 10]);
        assert!(log.matches("SSH2_MSG_NEWKEYS received").count() > 1, "no rekeying: {log}");
    }
}
