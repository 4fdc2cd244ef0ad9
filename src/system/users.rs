//! Reads `/system/authentication/user`.

use std::collections::BTreeMap;

use tracing::warn;

use super::passwords::clear_text;
use crate::auth::{AuthorizedKey, Credentials, CryptHash, Users, check_name};
use crate::datastore::Change;
use crate::yang::model::ietf_system::system::authentication::user;
use crate::yang::model::ietf_system::{self, system::authentication};
use crate::yang::{Error, Node, Path, Step, Tag};

/// The users after a change. One who is faulty is left out, where that is not the change's doing or cannot be refused.
pub(super) fn read(change: &Change, known: &Users) -> Result<BTreeMap<String, Credentials>, Error> {
    let before = authentication(&change.before).user();
    let mut users = BTreeMap::new();
    for user in authentication(&change.after).user() {
        let name = user.name();
        let earlier = before.get(&user.entry_key());
        if earlier.is_none() && known.is_reserved(name) {
            let cause = format!("{name:?} is a user of the agent's settings, or of its host program");
            if !change.forced {
                return Err(Error::new(Tag::InvalidValue, cause).at(path(&change.after, user)));
            }
            warn!("a configured user cannot log in: {cause}");
        }
        match credentials(&change.after, user) {
            Ok(credentials) => _ = users.insert(name.to_owned(), credentials),
            Err(fault) if !change.forced && earlier != Some(user) => return Err(fault),
            Err(fault) => {
                warn!(at = ?fault.path.clone().unwrap_or_default().to_string(), "a configured user is faulty, and cannot log in")
            }
        }
    }
    Ok(users)
}

/// For a configuration whose passwords may still be in the clear.
pub(super) fn check(root: &Node) -> Result<(), Error> {
    authentication(root).user().iter().try_for_each(|user| {
        keys(root, user)?;
        let verdict = user.password().map_or(Ok(()), |password| match clear_text(password) {
            Some(text) => CryptHash::check_length(text),
            None => CryptHash::parse(password).map(drop),
        });
        verdict.map_err(|cause| Error::new(Tag::InvalidValue, cause).at(password_path(root, user)))
    })
}

pub(super) fn authentication(root: &Node) -> authentication::Reader<'_> {
    ietf_system::Reader::of(root).system().authentication()
}

pub(super) fn password_path(root: &Node, user: user::Reader<'_>) -> Path {
    let password = user.to_node().child(user::PASSWORD).map(Step::to);
    path(root, user).iter().cloned().chain(password).collect()
}

fn path(root: &Node, user: user::Reader<'_>) -> Path {
    let system = ietf_system::Reader::of(root).system();
    [system.to_step(), system.authentication().to_step(), user.to_step()].into_iter().collect()
}

/// Clear text is a fault here, so that it could not be stored even if nothing had hashed it.
fn credentials(root: &Node, user: user::Reader<'_>) -> Result<Credentials, Error> {
    let keys = keys(root, user)?;
    let password = user.password().map(CryptHash::parse).transpose();
    let password =
        password.map_err(|cause| Error::new(Tag::InvalidValue, cause).at(password_path(root, user)))?;
    Ok(Credentials { keys, password })
}

/// It checks the user's name too.
fn keys(root: &Node, user: user::Reader<'_>) -> Result<Vec<AuthorizedKey>, Error> {
    check_name(user.name()).map_err(|cause| Error::new(Tag::InvalidValue, cause).at(path(root, user)))?;
    let keys = user.authorized_key().iter().map(|key| {
        AuthorizedKey::from_parts(key.algorithm(), key.key_data())
            .map_err(|cause| Error::new(Tag::InvalidValue, cause).at(path(root, user).join(key.to_step())))
    });
    keys.collect()
}
