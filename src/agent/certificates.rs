//! Reads the certificate files that the settings name.

#[cfg(feature = "tls-server")]
use std::sync::Arc;

#[cfg(feature = "tls")]
use super::expiry::CertificateFile;
use super::{Error, Settings};
#[cfg(feature = "tls-server")]
use crate::auth::certificates::Credentials;

#[derive(Default)]
pub(super) struct Certificates {
    /// Those of `[tls]`, for all servers.
    #[cfg(feature = "tls-server")]
    pub credentials: Option<Arc<Credentials>>,
    /// Each file that is in use.
    #[cfg(feature = "tls")]
    pub files: Vec<CertificateFile>,
}

impl Certificates {
    /// `[tls]` is read if a protocol needs it, or if it was read for `former`: connections from then may be open.
    #[cfg_attr(not(feature = "tls-server"), allow(unused_variables, unused_mut))]
    pub fn read(settings: &Settings, former: &Self) -> Result<Self, Error> {
        let mut read = Self::default();
        #[cfg(feature = "tls-server")]
        match (&settings.tls, settings.tls_protocols().into_iter().find(|(_, own)| own.is_on())) {
            (None, Some((name, _))) => return Err(Error::NoCertificate(name)),
            (Some(tls), Some(_)) => {
                let credentials = Credentials::load(tls)?;
                read.files.push(CertificateFile::loaded(
                    "tls.certificate",
                    &tls.certificate,
                    &credentials.chain,
                ));
                if let Some(path) = &tls.client_ca {
                    read.files.push(CertificateFile::loaded("tls.client-ca", path, &credentials.client_ca));
                }
                read.credentials = Some(Arc::new(credentials));
            }
            (Some(tls), None) if former.credentials.is_some() => {
                read.credentials = Some(Arc::new(Credentials::load(tls)?));
            }
            (_, None) => {}
        }
        #[cfg(feature = "lmap")]
        for (name, channel) in &settings.lmap.channels {
            for (setting, path) in [("certificate", &channel.certificate), ("ca", &channel.ca)] {
                let setting = format!("lmap.channels.{name}.{setting}");
                read.files
                    .extend(path.as_ref().map(|path| CertificateFile::read_at_each_use(&setting, path)));
            }
        }
        Ok(read)
    }
}
