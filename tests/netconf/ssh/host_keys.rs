//! Host keys: made once, kept private, and never replaced silently.

use std::fs;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use russh::Preferred;
use russh::client::Config;
use russh::keys::{Algorithm, PublicKey};

use crate::common::{Agent, Connection};

/// The key that the agent shows to a client that knows only `algorithm`.
fn host_key(agent: &Agent, algorithm: &str) -> PublicKey {
    let preferred = Preferred { key: vec![Algorithm::new(algorithm).unwrap()].into(), ..Preferred::DEFAULT };
    let socket = TcpStream::connect(agent.address()).unwrap();
    Connection::over(socket, Config { preferred, ..Config::default() }).unwrap().host_key().clone()
}

#[test]
fn keys_are_made_on_the_first_start_and_kept() {
    let builder = Agent::builder();
    fs::remove_dir_all(builder.state_dir()).unwrap();
    let mut agent = builder.start();
    // RSA comes first, so that this client is likely to arrive while that key is still being made.
    let kinds = [("rsa", "rsa-sha2-256"), ("ecdsa", "ecdsa-sha2-nistp256"), ("ed25519", "ssh-ed25519")];
    let shown = kinds.map(|(_, algorithm)| host_key(&agent, algorithm));

    agent.restart();
    for ((kind, algorithm), before) in kinds.into_iter().zip(shown) {
        assert_eq!(host_key(&agent, algorithm), before);
        let path = agent.state_dir().join(format!("ssh_host_{kind}_key"));
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(PublicKey::read_openssh_file(path.with_extension("pub")).unwrap(), before);
        assert!(agent.log().contains(&before.fingerprint(Default::default()).to_string()));
    }
}

#[test]
fn a_damaged_key_stops_the_start_and_is_left_alone() {
    let rsa = fs::read(Agent::builder().state_dir().join("ssh_host_rsa_key")).unwrap();
    for (name, content, complaint) in [
        ("ssh_host_rsa_key", &rsa[..500], "is not an OpenSSH private key"),
        ("ssh_host_ecdsa_key", b"", "is not an OpenSSH private key"),
        ("ssh_host_ed25519_key", &rsa, "is of type ssh-rsa"),
    ] {
        let state = tempfile::tempdir().unwrap();
        fs::write(state.path().join(name), content).unwrap();
        let builder = Agent::builder();
        fs::remove_dir_all(builder.state_dir()).unwrap();
        std::os::unix::fs::symlink(state.path(), builder.state_dir()).unwrap();

        let said = builder.refusal();
        assert!(said.contains(&format!("{name} is unusable: it {complaint}")), "{said}");
        assert_eq!(fs::read(state.path().join(name)).unwrap(), content);
    }
}
