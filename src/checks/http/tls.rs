//! The TLS handshake of an HTTP probe. The server's certificate is always checked.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;
use rustls::client::Resumption;
use rustls::pki_types::ServerName;
use rustls::{CertificateError, ClientConfig};
use tokio::net::TcpStream;
use tokio::time::timeout_at;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::Url;
use crate::auth::{tls, x509};
use crate::stats::{Cause, Failure};
use crate::time::{Nanos, SECOND, Timestamp};

/// By the authorities that they trust. The system's take milliseconds to load, and much memory.
#[derive(Default)]
pub(in crate::checks) struct ClientConfigs(Mutex<HashMap<Option<Arc<str>>, Weak<ClientConfig>>>);

impl ClientConfigs {
    pub fn get(&self, authorities: &Option<Arc<str>>) -> Result<Arc<ClientConfig>, String> {
        let mut known = self.0.lock();
        if let Some(config) = known.get(authorities).and_then(Weak::upgrade) {
            return Ok(config);
        }
        known.retain(|_, config| config.strong_count() > 0);
        let config = Arc::new(config(authorities.as_deref())?);
        known.insert(authorities.clone(), Arc::downgrade(&config));
        Ok(config)
    }
}

pub(super) fn config(authorities: Option<&str>) -> Result<ClientConfig, String> {
    let mut config = tls::client_trusting(authorities).map_err(|error| match error {
        tls::Error::NoSystemAuthorities => {
            "this system trusts no certificate authority; give the check its own".into()
        }
        error => error.to_string(),
    })?;
    // A resumed session shows no certificate, and takes less time than a new client would see.
    config.resumption = Resumption::disabled();
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(config)
}

/// Also tells when the server's certificates end, where that is known.
pub(super) async fn connect(
    config: &Arc<ClientConfig>,
    url: &Url,
    stream: TcpStream,
    deadline: Instant,
) -> (Result<TlsStream<TcpStream>, Failure>, Option<Timestamp>) {
    let Ok(name) = ServerName::try_from(url.host().to_owned()) else {
        return (Err(Failure::new(Cause::Certificate, "no certificate can be for this host name")), None);
    };
    match timeout_at(deadline.into(), TlsConnector::from(config.clone()).connect(name, stream)).await {
        Ok(Ok(stream)) => {
            let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
            let now = Timestamp::now();
            // One that has ended, in a chain that was accepted, is not needed.
            let expiry = chain
                .iter()
                .filter_map(|it| x509::not_after(it))
                .map(at_second)
                .filter(|&end| end > now)
                .min();
            (Ok(stream), expiry)
        }
        Ok(Err(error)) => {
            let expiry = match certificate_error(&error) {
                Some(CertificateError::ExpiredContext { not_after, .. }) => {
                    Some(at_second(not_after.as_secs()))
                }
                _ => None,
            };
            (Err(failure(&error)), expiry)
        }
        Err(_) => (Err(Failure::new(Cause::Timeout, "the TLS handshake does not end in time")), None),
    }
}

fn failure(error: &io::Error) -> Failure {
    use CertificateError as Error;
    let Some(cause) = certificate_error(error) else {
        let what = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::AlertReceived(_)) => "the server refuses the TLS handshake",
            Some(rustls::Error::PeerIncompatible(_)) => {
                "the server has no version or cipher of TLS in common with us"
            }
            Some(_) => "the server does not speak TLS as it should",
            None => "the connection ends during the TLS handshake",
        };
        return Failure::new(Cause::Tls, what);
    };
    let what = match cause {
        Error::Expired | Error::ExpiredContext { .. } => "the server's certificate has expired",
        Error::NotValidYet | Error::NotValidYetContext { .. } => "the server's certificate is not valid yet",
        Error::NotValidForName | Error::NotValidForNameContext { .. } => {
            "the server's certificate is for another name"
        }
        cause => tls::known_fault(cause).unwrap_or("the server's certificate is not accepted"),
    };
    Failure::new(Cause::Certificate, what)
}

fn certificate_error(error: &io::Error) -> Option<&CertificateError> {
    match error.get_ref()?.downcast_ref()? {
        rustls::Error::InvalidCertificate(cause) => Some(cause),
        _ => None,
    }
}

/// Timestamps end in the year 2262, and certificates may not.
fn at_second(seconds: u64) -> Timestamp {
    Timestamp(Nanos::try_from(seconds).unwrap_or(Nanos::MAX).min(Nanos::MAX / SECOND) * SECOND)
}
