//! Passwords that are given in the clear, of which only a hash may be stored (RFC 7317, Section 5).

use super::users::{authentication, password_path};
use crate::auth::CryptHash;
use crate::datastore::Access;
use crate::yang::model::ietf_system::system::authentication::user;
use crate::yang::{Builder, Error, Node, Tag};

/// Other writers wait while they are hashed.
const MAX_IN_ONE_EDIT: usize = 16;

pub(super) fn clear_text(password: &str) -> Option<&str> {
    password.strip_prefix("$0$")
}

/// Puts a hash in the place of each clear text.
///
/// The hash in `before` is kept if it is of the same password, so that repeating an edit changes nothing. That would
/// confirm a guess, so it is done only for those who may read the hash.
pub(super) fn hash_clear_text(
    before: &Node,
    proposed: &mut Node,
    access: Option<&Access>,
) -> Result<(), Error> {
    if authentication(before) == authentication(proposed) {
        return Ok(());
    }
    let given = proposed.clone();
    let users = authentication(&given).user().iter();
    let clear: Vec<_> = users.filter_map(|user| Some((user, clear_text(user.password()?)?))).collect();
    if let Some(&(user, _)) = clear.get(MAX_IN_ONE_EDIT) {
        let message =
            format!("an edit can have {MAX_IN_ONE_EDIT} passwords in the clear; give hashes, or split it");
        return Err(Error::new(Tag::TooBig, message).at(password_path(&given, user)));
    }
    for (user, text) in clear {
        let mut path = password_path(&given, user);
        let old = before.find(&path).filter(|_| access.is_some_and(|access| access.may_read(&path)));
        let same =
            old.and_then(|old| CryptHash::parse(old.as_str()).ok()).filter(|it| it.matches(text.as_bytes()));
        let hash = same.map_or_else(|| CryptHash::of(text), Ok);
        let hash = hash.map_err(|cause| Error::new(Tag::InvalidValue, cause).at(path.clone()))?;
        let mut entry = Builder::new(&user.to_step().schema);
        user::Writer::of(&mut entry).password(hash.expose());
        path.pop();
        entry.finish().children().for_each(|leaf| proposed.insert(&path, leaf.clone(), 0));
    }
    Ok(())
}
