//! An `http` or `https` URL (RFC 9110, Section 4.2).

use std::fmt;
use std::net::Ipv6Addr;

use hyper::Uri;

const MAX_LENGTH: usize = 2048;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Url {
    uri: Uri,
    port: u16,
}

impl Url {
    /// No error repeats the text, which may hold a secret.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        if text.len() > MAX_LENGTH {
            return Err("the URL is longer than 2,048 bytes");
        }
        let uri = text.parse::<Uri>().ok().filter(|_| text.is_ascii());
        let uri = uri.ok_or("the URL is malformed; spaces and what is not ASCII need percent-encoding")?;
        let (default_port, authority) = match (uri.scheme_str(), uri.authority()) {
            (Some("http"), Some(authority)) => (80, authority),
            (Some("https"), Some(authority)) => (443, authority),
            _ => return Err("the URL must start with http:// or https://"),
        };
        if authority.as_str().contains('@') {
            return Err("the URL must have no user name or password");
        }
        let is_host = match authority.host().strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(address) => address.parse::<Ipv6Addr>().is_ok(),
            None => {
                let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
                !authority.host().is_empty() && authority.host().bytes().all(is_allowed)
            }
        };
        if !is_host {
            return Err("the URL's host is not a name or an address; a zone goes in `interface`");
        }
        let port = match authority.as_str().strip_prefix(authority.host()) {
            Some("" | ":") => Some(default_port),
            _ => authority.port_u16().filter(|&port| port != 0),
        };
        Ok(Self { port: port.ok_or("the URL's port is not between 1 and 65535")?, uri })
    }

    /// Resolves a reference against it (RFC 3986, Section 5.2).
    pub fn join(&self, reference: &str) -> Option<Self> {
        let reference = reference.split('#').next()?;
        let (path, query) = reference.split_at(reference.find('?').unwrap_or(reference.len()));
        let (scheme, authority, own_path) = (self.scheme(), self.authority(), self.uri.path());
        let text = if path.split('/').next()?.contains(':') {
            reference.to_owned()
        } else if path.starts_with("//") {
            format!("{scheme}:{reference}")
        } else if reference.is_empty() {
            return Some(self.clone());
        } else {
            let path = match path {
                "" => own_path.to_owned(),
                _ if path.starts_with('/') => without_dot_segments(path),
                _ => without_dot_segments(&format!("{}/{path}", own_path.rsplit_once('/')?.0)),
            };
            format!("{scheme}://{authority}{path}{query}")
        };
        Self::parse(&text).ok()
    }

    pub fn is_https(&self) -> bool {
        self.scheme() == "https"
    }

    /// An IPv6 address has no brackets.
    pub fn host(&self) -> &str {
        self.uri.host().unwrap_or_default().trim_matches(['[', ']'])
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn authority(&self) -> &str {
        self.uri.authority().map_or("", |authority| authority.as_str())
    }

    pub fn path_and_query(&self) -> String {
        let query = self.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        format!("{}{query}", self.uri.path())
    }

    fn scheme(&self) -> &str {
        self.uri.scheme_str().unwrap_or_default()
    }
}

impl fmt::Display for Url {
    /// Without its query, which may hold a token.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme(), self.authority(), self.uri.path())
    }
}

/// Of a path that starts with a slash.
fn without_dot_segments(path: &str) -> String {
    let mut segments = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => _ = segments.pop(),
            _ => segments.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        segments.push("");
    }
    format!("/{}", segments.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_its_host_port_and_request() {
        let url = Url::parse("HTTPS://[2001:db8::1]?token=x#top").unwrap();
        assert_eq!((url.host(), url.port(), &*url.path_and_query()), ("2001:db8::1", 443, "/?token=x"));
        assert_eq!(url.to_string(), "https://[2001:db8::1]/");
        assert_eq!(Url::parse("http://a.test:8080/x").unwrap().port(), 8080);
    }

    #[test]
    fn each_fault_is_named() {
        for (text, fault) in [
            ("a.test/x", "malformed"),
            ("ftp://a.test/", "must start with"),
            ("http://me:secret@a.test/", "no user name"),
            ("http://a.test:65536/", "port"),
            ("http://a.test:0/", "port"),
            ("http://:80/", "host"),
            ("http://[fe80::1%25eth0]/", "zone"),
            ("http://a.test/a b", "percent-encoding"),
            ("http://a.test/\r\nX: y", "malformed"),
        ] {
            assert!(Url::parse(text).unwrap_err().contains(fault), "{text}: {:?}", Url::parse(text));
        }
    }

    #[test]
    fn references_are_resolved() {
        let base = Url::parse("http://a.test/one/two?old").unwrap();
        let join = |reference| {
            base.join(reference).map(|url| format!("{}{}", url.authority(), url.path_and_query()))
        };
        for (reference, expected) in [
            ("https://b.test", "b.test/"),
            ("//b.test:81/x", "b.test:81/x"),
            ("/x?to=http://c.test/", "a.test/x?to=http://c.test/"),
            ("three#part", "a.test/one/three"),
            ("../../x/./y/..", "a.test/x/"),
            ("?new", "a.test/one/two?new"),
            ("", "a.test/one/two?old"),
        ] {
            assert_eq!(join(reference).unwrap(), expected);
        }
        assert_eq!([join("file:///etc/passwd"), join("//me@b.test/")], [None, None]);
    }
}
