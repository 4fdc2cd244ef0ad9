//! The agent's own certificate, and the users that clients' certificates stand for (RFC 7589, Section 7).

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;

use der::asn1::AnyRef;
use der::{Decode, Tag, Tagged};
use rustls::ServerConfig;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::SingleCertAndKey;
use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::tls::{self, Identity};
use super::x509::{self, parts};

const COMMON_NAME: &[u8] = &[85, 4, 3];
const SUBJECT_ALT_NAME: &[u8] = &[85, 29, 17];

/// The `[tls]` table of the settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// The authorities that vouch for clients.
    pub client_ca: Option<PathBuf>,
    #[serde(default)]
    cert_to_name: Vec<Rule>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "RuleTable")]
struct Rule {
    /// Of a client's certificate, or of an authority. `None` matches every client that is vouched for.
    fingerprint: Option<String>,
    map_type: MapType,
    name: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct RuleTable {
    fingerprint: Option<String>,
    map_type: MapType,
    name: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum MapType {
    Specified,
    SanRfc822Name,
    SanDnsName,
    SanIpAddress,
    SanAny,
    CommonName,
}

/// What the files of `[tls]` held when they were read.
pub(crate) struct Credentials {
    pub settings: Settings,
    /// The agent's certificate, and any intermediate ones.
    pub chain: Vec<CertificateDer<'static>>,
    pub client_ca: Vec<CertificateDer<'static>>,
    identity: Arc<SingleCertAndKey>,
    /// The fingerprint of each trusted authority, and a verifier that trusts it alone.
    authorities: Vec<(String, Arc<dyn ClientCertVerifier>)>,
}

impl Credentials {
    pub fn load(settings: &Settings) -> Result<Self, tls::Error> {
        let Settings { certificate, key, .. } = settings;
        let chain = tls::certificates(certificate)?;
        let identity = Identity { certificate, key }.with_chain(chain.clone())?;
        let mut client_ca = Vec::new();
        let mut authorities = Vec::new();
        if let Some(file) = &settings.client_ca {
            client_ca = tls::certificates(file)?;
            // All at once, so that a fault has the number of its certificate.
            tls::client_verifier(file, client_ca.clone(), true)?;
            for authority in &client_ca {
                authorities.push((
                    fingerprint(authority),
                    tls::client_verifier(file, vec![authority.clone()], true)?,
                ));
            }
        }
        Ok(Self { settings: settings.clone(), chain, client_ca, identity, authorities })
    }

    pub fn server(&self, needs_certificate: bool) -> Result<ServerConfig, tls::Error> {
        let clients = match (&self.settings.client_ca, self.settings.cert_to_name.is_empty()) {
            (Some(file), false) => tls::client_verifier(file, self.client_ca.clone(), needs_certificate)?,
            (None, true) if !needs_certificate => WebPkiClientVerifier::no_client_auth(),
            _ => return Err(tls::Error::NoClients),
        };
        Ok(tls::server_with(self.identity.clone(), clients))
    }

    /// The first user that `exists` among those that the rules make of a chain, whose owner proved to have its key
    /// at `time`.
    pub fn user(
        &self,
        chain: &[CertificateDer<'_>],
        time: UnixTime,
        exists: &dyn Fn(&str) -> bool,
    ) -> Result<String, String> {
        let (client, intermediates) = chain.split_first().ok_or("there is no certificate")?;
        let vouching = self
            .authorities
            .iter()
            .filter(|(_, verifier)| verifier.verify_client_cert(client, intermediates, time).is_ok());
        let own = fingerprint(client);
        let mut fingerprints: Vec<&String> = vouching.map(|(authority, _)| authority).collect();
        if fingerprints.is_empty() {
            return Err(format!("no authority in `client-ca` vouches for the certificate {own}"));
        }
        fingerprints.push(&own);
        let names = names(client).unwrap_or_default();
        let rules = self
            .settings
            .cert_to_name
            .iter()
            .filter(|rule| rule.fingerprint.as_ref().is_none_or(|wanted| fingerprints.contains(&wanted)));
        let derive = |rule: &Rule| {
            let is_wanted = |kind| {
                kind == rule.map_type || rule.map_type == MapType::SanAny && kind != MapType::CommonName
            };
            rule.name.clone().or_else(|| Some(names.iter().find(|(kind, _)| is_wanted(*kind))?.1.clone()))
        };
        rules
            .filter_map(derive)
            .find(|name| exists(name))
            .ok_or_else(|| format!("no cert-to-name rule gives a user for the certificate {own}"))
    }
}

impl TryFrom<RuleTable> for Rule {
    type Error = &'static str;

    fn try_from(RuleTable { fingerprint, map_type, name }: RuleTable) -> Result<Self, Self::Error> {
        if name.is_some() != (map_type == MapType::Specified) {
            return Err("a name goes with the map-type \"specified\", and with no other");
        }
        let normalise = |text: String| {
            let digits = text.trim().replace(':', "").to_ascii_lowercase();
            // RFC 7407 puts the number of the hash first.
            let digits = digits.strip_prefix("04").filter(|rest| rest.len() == 64).unwrap_or(&digits);
            let is_valid = digits.len() == 64 && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
            is_valid.then(|| digits.to_owned()).ok_or("a fingerprint is a SHA-256 hash in hexadecimal")
        };
        Ok(Self { fingerprint: fingerprint.map(normalise).transpose()?, map_type, name })
    }
}

fn fingerprint(certificate: &[u8]) -> String {
    hex(&Sha256::digest(certificate))
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The names in a certificate (RFC 5280, Section 4.1), in their order and as RFC 7589 writes them.
fn names(certificate: &[u8]) -> Option<Vec<(MapType, String)>> {
    let fields = x509::fields(certificate)?;
    let text = |value: AnyRef<'_>| str::from_utf8(value.value()).ok().map(str::to_owned);
    let with_id = |item: AnyRef<'_>, id| {
        parts(item).is_some_and(|parts| parts.first().is_some_and(|own| own.value() == id))
    };
    let mut names = Vec::new();

    for attribute in parts(*fields.get(x509::SUBJECT)?)?
        .into_iter()
        .filter_map(parts)
        .flatten()
        .filter(|item| with_id(*item, COMMON_NAME))
    {
        names.extend(text(*parts(attribute)?.last()?).map(|name| (MapType::CommonName, name)));
    }
    let extensions = fields
        .iter()
        .filter(|field| context_number(**field) == Some(3))
        .filter_map(|field| parts(*field))
        .flatten();
    for extension in extensions.filter_map(parts).flatten().filter(|item| with_id(*item, SUBJECT_ALT_NAME)) {
        for name in parts(AnyRef::from_der(parts(extension)?.last()?.value()).ok()?)? {
            names.push(match (context_number(name), name.value()) {
                (Some(1), _) => {
                    let address = text(name)?;
                    let (local, host) = address.rsplit_once('@')?;
                    (MapType::SanRfc822Name, format!("{local}@{}", host.to_ascii_lowercase()))
                }
                (Some(2), _) => (MapType::SanDnsName, text(name)?.to_ascii_lowercase()),
                (Some(7), &[a, b, c, d]) => (MapType::SanIpAddress, Ipv4Addr::new(a, b, c, d).to_string()),
                (Some(7), octets) => (MapType::SanIpAddress, hex(octets)),
                _ => continue,
            });
        }
    }
    Some(names)
}

fn context_number(value: AnyRef<'_>) -> Option<u32> {
    if let Tag::ContextSpecific { number, .. } = value.tag() { Some(number.value()) } else { None }
}
