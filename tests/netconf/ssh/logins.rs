//! Keys, passwords, and changes to them while the agent runs.

use std::fs;

use russh::MethodKind;
use russh::keys::ssh_key::private::RsaKeypair;
use russh::keys::{Algorithm, EcdsaCurve, HashAlg, PrivateKey};

use crate::assert_serves;
use crate::common::{
    ADMIN, Agent, Client, Connection, Framing, Signal, authorized_key, hash_password, key_of,
    password_setting, wait_until,
};

const PASSWORD: &str = "correct hörse ";

/// An agent whose user `ops` has [`PASSWORD`].
fn agent_with_password() -> Agent {
    let password = password_setting(&format!("{PASSWORD}\r\n"));
    Agent::builder().settings(&format!("[users.ops]\n{password}")).start()
}

fn can_log_in(agent: &Agent, user: &str, key_owner: &str) -> bool {
    Connection::open(agent.address()).try_key(user, key_of(key_owner))
}

#[test]
fn a_key_opens_only_its_own_account() {
    let agent = Agent::builder().user("ops", "").start();
    assert!(can_log_in(&agent, "ops", "ops"));
    assert!(!can_log_in(&agent, ADMIN, "ops"));
    assert!(!can_log_in(&agent, "nobody", "ops"));
    agent.wait_for_log("login refused: no key was accepted user=\"nobody\"");
}

#[test]
fn ecdsa_and_rsa_keys_work_but_not_with_sha1() {
    let rng = &mut rand::rng();
    let rsa = PrivateKey::from(RsaKeypair::random(rng, 2048).unwrap());
    let curves = [EcdsaCurve::NistP256, EcdsaCurve::NistP384, EcdsaCurve::NistP521];
    let ecdsa = curves.map(|curve| PrivateKey::random(rng, Algorithm::Ecdsa { curve }).unwrap());
    let lines = ecdsa.iter().chain([&rsa]).map(|key| key.public_key().to_openssh().unwrap() + "\n");
    let builder = Agent::builder();
    builder.write("admin.pub", lines.collect::<String>());
    let agent = builder.start();

    for key in ecdsa {
        assert!(Connection::open(agent.address()).try_key(ADMIN, key));
    }
    for (hash, accepted) in [(Some(HashAlg::Sha256), true), (Some(HashAlg::Sha512), true), (None, false)] {
        assert_eq!(Connection::open(agent.address()).try_signature(ADMIN, rsa.clone(), hash), accepted);
    }
}

#[test]
fn none_then_keyboard_interactive_then_password_get_one_verdict_each() {
    let agent = agent_with_password();
    let mut connection = Connection::open(agent.address());
    let all = [MethodKind::PublicKey, MethodKind::Password, MethodKind::KeyboardInteractive];
    assert_eq!(*connection.methods("ops"), all);
    assert!(!connection.try_keyboard_interactive("ops", "wrong horse"));
    assert!(!connection.try_password("ops", PASSWORD.trim_end()));
    assert!(connection.try_password("ops", PASSWORD));
    assert_serves(&mut Client::greet(connection.netconf(), Framing::Chunked));

    let log = agent.log();
    assert!(!log.contains("rse") && !log.contains("argon2"), "{log}");
}

#[test]
fn keyboard_interactive_takes_the_password() {
    let agent = agent_with_password();
    let mut connection = Connection::open(agent.address());
    assert_eq!(connection.methods("nobody"), connection.methods("ops"));
    assert!(!connection.try_keyboard_interactive("nobody", PASSWORD));
    assert!(!connection.try_keyboard_interactive(ADMIN, PASSWORD));
    assert!(connection.try_keyboard_interactive("ops", PASSWORD));
    assert_serves(&mut Client::greet(connection.netconf(), Framing::EndOfMessage));
}

#[test]
fn without_passwords_only_keys_are_offered() {
    let agent = Agent::start();
    let mut connection = Connection::open(agent.address());
    assert_eq!(*connection.methods(ADMIN), [MethodKind::PublicKey]);
    assert!(!connection.try_password(ADMIN, ""));
    assert!(!connection.try_keyboard_interactive(ADMIN, ""));
}

#[test]
fn hash_password_refuses_what_nobody_could_log_in_with() {
    for (input, complaint) in [(&b"\n"[..], "empty"), (b"a\nb\n", "one line"), (b"\xff\n", "UTF-8")] {
        let output = hash_password(input);
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && output.stdout.is_empty() && said.contains(complaint), "{said}");
    }
}

#[test]
fn a_password_where_its_hash_belongs_is_refused_and_not_repeated() {
    let said = Agent::builder().settings("[users.ops]\npassword-hash = 'hunter2'").refusal();
    assert!(said.contains("ippmd hash-password") && !said.contains("hunter2"), "{said}");
}

#[test]
fn a_claimed_name_cannot_forge_a_log_line() {
    let agent = Agent::start();
    let name = format!("x\n\x1b[2Jforged{}", "y".repeat(10_000));
    assert!(!Connection::open(agent.address()).try_password(&name, "guess"));
    agent.wait_for_log(r#"user="x\n\u{1b}[2Jforged"#);
    assert!(agent.log().len() < 5000);
}

#[test]
fn from_confines_a_key_to_its_addresses() {
    let builder = Agent::builder();
    let (near, far) = (authorized_key("near"), authorized_key("far"));
    builder.write("admin.pub", format!("from=\"127.0.0.0/8\" {near}from=\"192.0.2.*\" {far}"));
    let agent = builder.start();
    assert!(can_log_in(&agent, ADMIN, "near"));
    assert!(!can_log_in(&agent, ADMIN, "far"));
}

#[test]
fn an_option_that_cannot_be_honoured_stops_the_start() {
    let builder = Agent::builder();
    builder.write("admin.pub", format!("# backups\ncommand=\"rsync\" {}", authorized_key(ADMIN)));
    let said = builder.refusal();
    assert!(said.contains("admin.pub, line 2: the option \"command\" is not supported"), "{said}");
}

#[test]
fn sighup_reloads_users_and_their_keys() {
    let agent = Agent::builder().user("leaver", "").start();
    let mut session = agent.connect();
    let leaver = agent.log_in("leaver");

    fs::write(agent.path("admin.pub"), authorized_key("new laptop")).unwrap();
    fs::write(agent.path("joiner.pub"), authorized_key("joiner")).unwrap();
    let settings = format!("[users.joiner]\nauthorized-keys = {:?}", agent.path("joiner.pub"));
    fs::write(agent.path("settings.toml"), settings).unwrap();
    agent.signal(Signal::SIGHUP);

    wait_until("the reload", || can_log_in(&agent, "joiner", "joiner"));
    assert!(can_log_in(&agent, ADMIN, "new laptop"));
    assert!(!can_log_in(&agent, ADMIN, ADMIN));
    assert!(!can_log_in(&agent, "leaver", "leaver"));
    assert!(leaver.subsystem("netconf").is_err());
    assert_serves(&mut session);
}

#[test]
fn a_faulty_reload_keeps_the_users_as_they_were() {
    let agent = Agent::builder().user("ops", "").start();
    fs::write(agent.path("admin.pub"), "").unwrap();
    fs::write(agent.path("ops.pub"), "ssh-ed25519 AAAA").unwrap();
    agent.signal(Signal::SIGHUP);
    agent.wait_for_log("ops.pub, line 1: the key is damaged");
    assert!(can_log_in(&agent, ADMIN, ADMIN) && can_log_in(&agent, "ops", "ops"));
}
