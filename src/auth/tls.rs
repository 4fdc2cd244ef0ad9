//! Turns PEM files into TLS configurations: TLS 1.2 and 1.3, on the crypto provider that SSH uses.
//!
//! A peer's certificate is always checked. There is no switch that turns this off.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CertificateError, ClientConfig, RootCertStore, ServerConfig};
use zeroize::Zeroizing;

/// The files that prove who we are. One file may hold both.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Identity<'a> {
    /// Our certificate, and after it any intermediate ones.
    pub certificate: &'a Path,
    pub key: &'a Path,
}

/// What a server asks of its clients. The path is a file of the authorities that it trusts.
#[derive(Clone, Copy, Debug)]
pub(crate) enum ClientCertificates<'a> {
    Ignored,
    Required(&'a Path),
}

/// A fault in a certificate or key file. No message holds a secret.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("{}: {problem}", path.display())]
    Content { path: PathBuf, problem: String },
    #[error("this system trusts no certificate authority; name a file of them")]
    NoSystemAuthorities,
    #[cfg(feature = "tls-server")]
    #[error("clients' certificates need both `client-ca` in [tls] and a [[tls.cert-to-name]] rule")]
    NoClients,
}

/// A server's configuration. The caller sets `alpn_protocols`.
pub(crate) fn server(identity: Identity<'_>, clients: ClientCertificates<'_>) -> Result<ServerConfig, Error> {
    let verifier = match clients {
        ClientCertificates::Ignored => WebPkiClientVerifier::no_client_auth(),
        ClientCertificates::Required(file) => client_verifier(file, certificates(file)?, true)?,
    };
    Ok(server_with(identity.load()?, verifier))
}

pub(super) fn server_with(
    identity: Arc<SingleCertAndKey>,
    clients: Arc<dyn ClientCertVerifier>,
) -> ServerConfig {
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.expect("ring has cipher suites for both versions");
    builder.with_client_cert_verifier(clients).with_cert_resolver(identity)
}

/// Trusts `authorities`, which are from `file`. Even a certificate that is not required must be good.
pub(super) fn client_verifier(
    file: &Path,
    authorities: Vec<CertificateDer<'_>>,
    is_required: bool,
) -> Result<Arc<dyn ClientCertVerifier>, Error> {
    let mut verifier =
        WebPkiClientVerifier::builder_with_provider(root_store(file, authorities)?.into(), provider());
    if !is_required {
        verifier = verifier.allow_unauthenticated();
    }
    verifier.build().map_err(|error| fault(file, error))
}

/// A client's configuration, which trusts the authorities in the file `trusted`, or else the system's.
pub(crate) fn client(trusted: Option<&Path>, identity: Option<Identity<'_>>) -> Result<ClientConfig, Error> {
    client_with(trusted.map_or_else(system_authorities, authorities)?, identity)
}

/// As [`client`], with the authorities as PEM text.
#[cfg(feature = "checks")]
pub(crate) fn client_trusting(text: Option<&str>) -> Result<ClientConfig, Error> {
    let name = Path::new("the authorities");
    let given = text.map(|text| {
        // Text in XML is often indented.
        let lines: Vec<_> = text.lines().map(str::trim).collect();
        if lines.iter().any(|line| line.ends_with("PRIVATE KEY-----")) {
            return Err(fault(name, "the text has a private key, and must have only certificates"));
        }
        root_store(name, parse_certificates(name, lines.join("\n").as_bytes())?)
    });
    client_with(given.unwrap_or_else(system_authorities)?, None)
}

fn client_with(roots: RootCertStore, identity: Option<Identity<'_>>) -> Result<ClientConfig, Error> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.expect("ring has cipher suites for both versions").with_root_certificates(roots);
    Ok(match identity {
        Some(identity) => builder.with_client_cert_resolver(identity.load()?),
        None => builder.with_no_client_auth(),
    })
}

/// Says why a handshake failed, in words that an operator can act on.
pub(crate) fn explain(error: &io::Error) -> String {
    let Some(rustls::Error::InvalidCertificate(cause)) =
        error.get_ref().and_then(|inner| inner.downcast_ref())
    else {
        return error.to_string();
    };
    known_fault(cause)
        .map_or_else(|| format!("the peer's certificate is not accepted: {cause}"), str::to_owned)
}

/// Words for the faults that rustls's own do not explain.
pub(crate) fn known_fault(cause: &CertificateError) -> Option<&'static str> {
    match cause {
        CertificateError::UnknownIssuer | CertificateError::BadSignature => {
            Some("the peer's certificate is not signed by a trusted authority")
        }
        CertificateError::Other(other) if other.to_string().contains("CaUsedAsEndEntity") => {
            Some("the peer's certificate is an authority's (CA:TRUE); it needs one made with CA:FALSE")
        }
        _ => None,
    }
}

impl Identity<'_> {
    fn load(self) -> Result<Arc<SingleCertAndKey>, Error> {
        self.with_chain(certificates(self.certificate)?)
    }

    /// For a `chain` that has been read from its file.
    pub(super) fn with_chain(
        self,
        chain: Vec<CertificateDer<'static>>,
    ) -> Result<Arc<SingleCertAndKey>, Error> {
        let text = Zeroizing::new(read(self.key)?);
        // The reader's own errors can quote a line of the file.
        let key = PrivateKeyDer::from_pem_slice(&text).map_err(|error| match error {
            _ if String::from_utf8_lossy(&text).contains("ENCRYPTED") => {
                fault(self.key, "the key has a passphrase; remove it with `openssl pkey`")
            }
            pem::Error::NoItemsFound => fault(self.key, "there is no private key in PEM form"),
            _ => fault(self.key, "the PEM text is damaged"),
        })?;
        match CertifiedKey::from_der(chain, key, &provider()) {
            Ok(pair) => Ok(Arc::new(pair.into())),
            Err(rustls::Error::InconsistentKeys(_)) => {
                Err(fault(self.key, format!("this is not the key of {}", self.certificate.display())))
            }
            Err(rustls::Error::InvalidCertificate(cause)) => Err(fault(
                self.certificate,
                format!("this is no usable X.509 version 3 certificate: {cause}"),
            )),
            Err(_) => {
                Err(fault(self.key, "the key must be RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519"))
            }
        }
    }
}

fn authorities(file: &Path) -> Result<RootCertStore, Error> {
    root_store(file, certificates(file)?)
}

fn root_store(file: &Path, certificates: Vec<CertificateDer<'_>>) -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    for (number, certificate) in (1..).zip(certificates) {
        roots.add(certificate).map_err(|error| fault(file, format!("certificate {number}: {error}")))?;
    }
    Ok(roots)
}

fn system_authorities() -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() { Err(Error::NoSystemAuthorities) } else { Ok(roots) }
}

pub(crate) fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    parse_certificates(file, &Zeroizing::new(read(file)?))
}

fn parse_certificates(file: &Path, text: &[u8]) -> Result<Vec<CertificateDer<'static>>, Error> {
    match CertificateDer::pem_slice_iter(text).collect::<Result<Vec<_>, _>>() {
        Ok(all) if all.is_empty() => Err(fault(file, "there is no certificate in PEM form")),
        Ok(all) => Ok(all),
        Err(_) => Err(fault(file, "the PEM text is damaged")),
    }
}

fn read(file: &Path) -> Result<Vec<u8>, Error> {
    let mut text = fs::read(file).map_err(|cause| Error::Read { path: file.to_owned(), cause })?;
    // Behind a byte-order mark, the first item would pass for a comment.
    if let Some(mark) = text.first_chunk_mut().filter(|start| **start == *b"\xef\xbb\xbf") {
        mark.fill(b'\n');
    }
    Ok(text)
}

pub(super) fn fault(file: &Path, problem: impl ToString) -> Error {
    Error::Content { path: file.to_owned(), problem: problem.to_string() }
}

#[expect(
    deprecated,
    reason = "rustls faults ring for lacking post-quantum key exchange, but SSH has it linked already"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use tempfile::TempDir;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio_rustls::{TlsAcceptor, TlsConnector};

    use super::*;

    /// A self-signed certificate for `localhost`, and its key.
    struct Pair(PathBuf, PathBuf);

    impl Pair {
        fn new(folder: &TempDir, name: &str, more: &str) -> Self {
            let pair =
                Self(folder.path().join(format!("{name}.crt")), folder.path().join(format!("{name}.key")));
            let words = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN={name} \
                 -addext subjectAltName=DNS:localhost {more}"
            );
            let mut openssl = Command::new("openssl");
            openssl.args(words.split_whitespace()).arg("-out").arg(&pair.0).arg("-keyout").arg(&pair.1);
            assert!(openssl.output().unwrap().status.success());
            pair
        }

        fn identity(&self) -> Identity<'_> {
            Identity { certificate: &self.0, key: &self.1 }
        }
    }

    const LEAF: &str = "-nodes -addext basicConstraints=CA:FALSE";

    /// The first complaint of either side.
    async fn handshake(server: ServerConfig, client: ClientConfig, name: &'static str) -> Result<(), String> {
        let (near, far) = tokio::io::duplex(1 << 16);
        let serve = async { TlsAcceptor::from(Arc::new(server)).accept(far).await?.write_u8(1).await };
        let connector = TlsConnector::from(Arc::new(client));
        let call = async { connector.connect(name.try_into().unwrap(), near).await?.read_u8().await };
        tokio::try_join!(serve, call).map(drop).map_err(|error| explain(&error))
    }

    #[tokio::test]
    async fn each_side_checks_the_other() {
        let folder = TempDir::new().unwrap();
        let [host, user, stranger] = ["host", "user", "stranger"].map(|name| Pair::new(&folder, name, LEAF));
        let meet =
            async |clients: &Arc<dyn ClientCertVerifier>, trusted: &Pair, shown: Option<&Pair>, name| {
                let client = client(Some(&trusted.0), shown.map(Pair::identity)).unwrap();
                handshake(server_with(host.identity().load().unwrap(), clients.clone()), client, name).await
            };
        let untrusted = Err("the peer's certificate is not signed by a trusted authority".to_owned());
        let ignored = &WebPkiClientVerifier::no_client_auth();
        let [optional, required] =
            &[false, true].map(|it| client_verifier(&user.0, certificates(&user.0).unwrap(), it).unwrap());

        assert_eq!(meet(ignored, &host, None, "localhost").await, Ok(()));
        assert_eq!(meet(ignored, &stranger, None, "localhost").await, untrusted);
        assert!(meet(optional, &host, None, "other").await.unwrap_err().contains("not valid for name"));
        assert_eq!(meet(optional, &host, None, "localhost").await, Ok(()));
        assert_eq!(meet(optional, &host, Some(&stranger), "localhost").await, untrusted);
        assert_eq!(meet(required, &host, Some(&user), "localhost").await, Ok(()));
        assert!(meet(required, &host, None, "localhost").await.unwrap_err().contains("no certificates"));
    }

    #[tokio::test]
    async fn a_certificate_made_with_the_defaults_of_openssl_is_explained() {
        let folder = TempDir::new().unwrap();
        let host = Pair::new(&folder, "host", "-nodes -addext basicConstraints=CA:TRUE");
        let server = server(host.identity(), ClientCertificates::Ignored).unwrap();
        let refusal = handshake(server, client(Some(&host.0), None).unwrap(), "localhost").await;
        assert!(refusal.unwrap_err().contains("CA:FALSE"));
    }

    #[test]
    fn a_bad_file_is_named_with_its_fault() {
        let folder = TempDir::new().unwrap();
        let one = Pair::new(&folder, "one", LEAF);
        let other = Pair::new(&folder, "other", LEAF);
        let locked = Pair::new(&folder, "locked", "-passout pass:secret");
        for (certificate, key, expected) in [
            (&one.0, &other.1, "other.key: this is not the key of"),
            (&one.1, &one.1, "one.key: there is no certificate"),
            (&one.0, &one.0, "one.crt: there is no private key"),
            (&locked.0, &locked.1, "locked.key: the key has a passphrase"),
            (&one.0, &folder.path().join("none"), "none: No such file"),
        ] {
            let error = server(Identity { certificate, key }, ClientCertificates::Ignored).unwrap_err();
            assert!(error.to_string().contains(expected), "{error}");
        }
    }
}
