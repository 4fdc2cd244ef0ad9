//! The cookie that keeps a browser logged in to the site.
//!
//! It holds the user's name and password, sealed with the agent's key. So it is checked as a password is, and is
//! worthless once that has changed or the user has gone.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hyper::HeaderMap;
use hyper::header::{COOKIE, HOST};
use zeroize::Zeroizing;

use crate::auth::session_key::SessionKey;
use crate::net::login::Password;
use crate::time::{DAY, Nanos, Timestamp};

/// An open page renews it long before.
const LIFETIME: Nanos = 7 * DAY;
const RENEWAL_AGE: Nanos = DAY;

/// Without `Max-Age`, a browser forgets it when it closes.
const ATTRIBUTES: &str = "Path=/; Secure; HttpOnly; SameSite=Strict";

pub(super) struct Cookie {
    pub password: Password,
    pub issued: Timestamp,
}

impl Cookie {
    /// `None` if the request has none that is ours and still valid.
    pub fn read(request: &HeaderMap, key: &SessionKey, now: Timestamp) -> Option<Self> {
        let name = name(request);
        let lines = request.get_all(COOKIE).iter();
        let mut pairs = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
        let value =
            pairs.find_map(|pair| pair.trim_ascii().strip_prefix(name.as_bytes())?.strip_prefix(b"="))?;
        let content = key.open(&URL_SAFE_NO_PAD.decode(value).ok()?)?;
        let (issued, joined) = content.split_first_chunk()?;
        let cookie =
            Self { password: Password::split(joined)?, issued: Timestamp(i64::from_be_bytes(*issued)) };
        (cookie.age(now) < LIFETIME).then_some(cookie)
    }

    pub fn is_due_for_renewal(&self, now: Timestamp) -> bool {
        self.age(now) >= RENEWAL_AGE
    }

    /// The `Set-Cookie` that gives it to the browser which made `request`.
    pub fn setting(&self, request: &HeaderMap, key: &SessionKey) -> String {
        let content =
            Zeroizing::new([&self.issued.0.to_be_bytes(), self.password.joined().as_bytes()].concat());
        format!("{}={}; {ATTRIBUTES}", name(request), URL_SAFE_NO_PAD.encode(key.seal(&content)))
    }

    /// The `Set-Cookie` that takes it away.
    pub fn removal(request: &HeaderMap) -> String {
        format!("{}=; Max-Age=0; {ATTRIBUTES}", name(request))
    }

    /// It is negative on a device that has started without its clock, which logs nobody out.
    fn age(&self, now: Timestamp) -> Nanos {
        now.0.saturating_sub(self.issued.0)
    }
}

/// Browsers share cookies among a host's ports, and agents behind tunnels differ in nothing else.
fn name(request: &HeaderMap) -> String {
    let port = request.get(HOST).and_then(|host| host.to_str().ok()?.rsplit_once(':')?.1.parse().ok());
    format!("__Host-ippmd-{}", port.unwrap_or(443u16))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(host: &str, cookies: &str) -> HeaderMap {
        [(HOST, host.parse().unwrap()), (COOKIE, cookies.parse().unwrap())].into_iter().collect()
    }

    #[test]
    fn a_cookie_is_renewed_after_a_day_and_expires_after_a_week() {
        let (key, issued) = (SessionKey::of(&[1; 32]), Timestamp(1000 * DAY));
        let password = Password::new(b"noc", "pass:wörd".as_bytes()).unwrap();
        let setting = Cookie { password: password.clone(), issued }.setting(&request("[::1]:8443", ""), &key);
        let (pair, attributes) = setting.split_once("; ").unwrap();
        assert_eq!((pair.split_once('=').unwrap().0, attributes), ("__Host-ippmd-8443", ATTRIBUTES));

        let sent = request("[::1]:8443", &format!("a=b; {pair}; c=d"));
        let renewal = |age| Some(Cookie::read(&sent, &key, issued + age)?.is_due_for_renewal(issued + age));
        let ages = [-900 * DAY, DAY - 1, DAY, 7 * DAY - 1, 7 * DAY];
        assert_eq!(ages.map(renewal), [Some(false), Some(false), Some(true), Some(true), None]);
        assert!(Cookie::read(&sent, &key, issued).unwrap().password == password);
        assert!(Cookie::read(&sent, &SessionKey::of(&[2; 32]), issued).is_none());
        assert!(Cookie::read(&request("[::1]", pair), &key, issued).is_none());
    }
}
