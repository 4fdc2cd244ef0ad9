//! A blocking SSH client: connections, logins, and channels that carry raw bytes.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::{Arc, LazyLock, OnceLock, mpsc};
use std::time::Duration;

use russh::client::{Config, Handle, KeyboardInteractiveAuthResponse, Msg};
use russh::keys::ssh_key::private::Ed25519Keypair;
use russh::keys::{HashAlg, PrivateKey, PrivateKeyWithHashAlg, PublicKey, PublicKeyOrCertificate};
use russh::{ChannelMsg, MethodSet};
use tokio::io::AsyncWriteExt;
use tokio::runtime::{Builder, Runtime};

use super::PATIENCE;

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap());

/// The key of a test user, which follows from the name.
pub fn key_of(user: &str) -> PrivateKey {
    let mut hasher = DefaultHasher::new();
    user.hash(&mut hasher);
    Ed25519Keypair::from_seed(&hasher.finish().to_le_bytes().repeat(4).try_into().unwrap()).into()
}

/// The `authorized_keys` line for [`key_of`].
pub fn authorized_key(user: &str) -> String {
    key_of(user).public_key().to_openssh().unwrap() + "\n"
}

/// An SSH connection. When it and its channels are dropped, TCP closes with no goodbye.
pub struct Connection {
    handle: Handle<Recorder>,
    socket: Arc<Socket>,
    host_key: Arc<OnceLock<PublicKey>>,
}

impl Connection {
    /// Connects and exchanges keys, without logging in.
    #[track_caller]
    pub fn open(address: SocketAddr) -> Self {
        Self::over(TcpStream::connect(address).unwrap(), Config::default()).expect("the key exchange")
    }

    /// Exchanges keys over a socket that is connected already, as a Call Home manager does.
    pub fn over(socket: TcpStream, config: Config) -> Result<Self, russh::Error> {
        socket.set_nodelay(true)?;
        socket.set_nonblocking(true)?;
        let (copy, host_key) = (socket.try_clone()?, Arc::new(OnceLock::new()));
        let (socket, recorder) = (Arc::new(Socket(socket)), Recorder(host_key.clone()));
        let handle = finish("the key exchange", async {
            russh::client::connect_stream(Arc::new(config), tokio::net::TcpStream::from_std(copy)?, recorder)
                .await
        })?;
        Ok(Self { handle, socket, host_key })
    }

    pub fn host_key(&self) -> &PublicKey {
        self.host_key.get().unwrap()
    }

    /// Logs in with [`key_of`] the user, which must succeed.
    #[track_caller]
    pub fn logged_in(mut self, user: &str) -> Self {
        assert!(self.try_key(user, key_of(user)), "{user} cannot log in");
        self
    }

    /// The methods that the server lists in answer to method "none".
    pub fn methods(&mut self, user: &str) -> MethodSet {
        match finish("a verdict", self.handle.authenticate_none(user)).unwrap() {
            russh::client::AuthResult::Failure { remaining_methods, .. } => remaining_methods,
            russh::client::AuthResult::Success => panic!("{user} got in with no credentials"),
        }
    }

    pub fn try_key(&mut self, user: &str, key: PrivateKey) -> bool {
        self.try_signature(user, key, Some(HashAlg::Sha256))
    }

    /// `hash` matters for RSA keys only, where `None` is SHA-1.
    pub fn try_signature(&mut self, user: &str, key: PrivateKey, hash: Option<HashAlg>) -> bool {
        let key = PrivateKeyWithHashAlg::new(Arc::new(key), hash);
        finish("a verdict", self.handle.authenticate_publickey(user, key)).is_ok_and(|it| it.success())
    }

    pub fn try_password(&mut self, user: &str, password: &str) -> bool {
        finish("a verdict", self.handle.authenticate_password(user, password)).is_ok_and(|it| it.success())
    }

    pub fn try_keyboard_interactive(&mut self, user: &str, password: &str) -> bool {
        let mut step = finish("a prompt", self.handle.authenticate_keyboard_interactive_start(user, None));
        if let Ok(KeyboardInteractiveAuthResponse::InfoRequest { prompts, .. }) = &step {
            assert!(prompts.len() == 1 && !prompts[0].echo, "{prompts:?}");
            let answers = vec![password.to_owned()];
            step = finish("a verdict", self.handle.authenticate_keyboard_interactive_respond(answers));
        }
        matches!(step, Ok(KeyboardInteractiveAuthResponse::Success))
    }

    /// A channel of the `netconf` subsystem, on which nothing has been sent or read.
    #[track_caller]
    pub fn netconf(&self) -> Channel {
        self.subsystem("netconf").expect("the netconf subsystem")
    }

    pub fn subsystem(&self, name: &str) -> Result<Channel, russh::Error> {
        finish("a channel", async {
            let mut channel = self.handle.channel_open_session().await?;
            channel.request_subsystem(true, name).await?;
            if !matches!(channel.wait().await, Some(ChannelMsg::Success)) {
                channel.close().await?;
                return Err(russh::Error::RequestDenied);
            }
            Ok(Channel { channel, exit_status: None, _socket: self.socket.clone() })
        })
    }

    pub fn is_closed(&self) -> bool {
        self.handle.is_closed()
    }
}

/// An SSH channel. It keeps its connection open. If it is not read, the connection soon stops reading too.
pub struct Channel {
    channel: russh::Channel<Msg>,
    exit_status: Option<u32>,
    _socket: Arc<Socket>,
}

impl Channel {
    #[track_caller]
    pub fn send(&self, bytes: impl AsRef<[u8]>) {
        assert!(self.send_within(PATIENCE, bytes), "the agent does not take what is sent");
    }

    /// Whether all of `bytes` could be sent in `time`.
    pub fn send_within(&self, time: Duration, bytes: impl AsRef<[u8]>) -> bool {
        matches!(within(time, self.channel.data_bytes(bytes.as_ref().to_vec())), Some(Ok(())))
    }

    /// Sends `bytes` and discards what arrives meanwhile. Returns false once the channel has closed.
    #[track_caller]
    pub fn send_while_open(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        let (mut writer, bytes) = (Box::pin(self.channel.make_writer()), bytes.as_ref());
        finish("the agent to read or close", async {
            tokio::select! {
                sent = writer.write_all(bytes) => sent.is_ok(),
                () = async { while self.channel.wait().await.is_some() {} } => false,
            }
        })
    }

    /// Sends `bytes` while the test goes on. The result gets a message once all of them are sent.
    pub fn send_in_background(&self, bytes: impl Into<Vec<u8>>) -> mpsc::Receiver<()> {
        let (mut writer, bytes) = (Box::pin(self.channel.make_writer()), bytes.into());
        let (done, receiver) = mpsc::channel();
        RUNTIME.spawn(async move { writer.write_all(&bytes).await.map(|()| done.send(())) });
        receiver
    }

    pub fn send_eof(&self) {
        finish("room to send", self.channel.eof()).unwrap();
    }

    /// The next bytes from the agent, or `None` once it has closed the channel or the connection.
    #[track_caller]
    pub fn receive(&mut self) -> Option<Vec<u8>> {
        finish("the agent to send or close", async {
            loop {
                match self.channel.wait().await? {
                    ChannelMsg::Data { data } => return Some(data.to_vec()),
                    ChannelMsg::ExitStatus { exit_status } => self.exit_status = Some(exit_status),
                    _ => {}
                }
            }
        })
    }

    /// All that the agent sends until it closes the channel.
    #[track_caller]
    pub fn receive_to_end(&mut self) -> String {
        let mut all = Vec::new();
        while let Some(bytes) = self.receive() {
            all.extend(bytes);
        }
        String::from_utf8_lossy(&all).into_owned()
    }

    pub fn exit_status(&self) -> Option<u32> {
        self.exit_status
    }
}

struct Socket(TcpStream);

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

/// Trusts any host key, and remembers it.
struct Recorder(Arc<OnceLock<PublicKey>>);

impl russh::client::Handler for Recorder {
    type Error = russh::Error;

    async fn check_server_key(&mut self, key: &PublicKeyOrCertificate) -> Result<bool, russh::Error> {
        let PublicKeyOrCertificate::PublicKey { key, .. } = key else { return Ok(false) };
        Ok(self.0.get_or_init(|| key.clone()) == key)
    }
}

fn within<T>(time: Duration, work: impl Future<Output = T>) -> Option<T> {
    RUNTIME.block_on(async { tokio::time::timeout(time, work).await.ok() })
}

#[track_caller]
fn finish<T>(what: &str, work: impl Future<Output = T>) -> T {
    let Some(value) = within(PATIENCE, work) else { panic!("still waiting for {what}") };
    value
}
