//! Data in the app's store. The cookie is a ticket with a random id, then its HMAC-SHA-256.

use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

use super::secret::Secrets;
use super::ticket::{self, Keeper, Lifetime, Ticket};
use crate::Result;

const FORMAT: &str = "s1";
const KEY_FORMAT: &str = "session1";

/// Where [`Sessions::in_store`](super::Sessions::in_store) keeps data.
///
/// A key is `session1.` and 43 characters of URL-safe Base64; the value is JSON. Each key is set
/// once, and then only replaced, so no request can bring back a session that another has ended.
/// A forged cookie never
/// reaches the store. An error fails the request, and is never taken for a missing session.
///
/// ```
/// # use dayfly_sdk::{prelude::*, session::*};
/// # use std::{fs, io::ErrorKind::NotFound, path::PathBuf, time::Duration};
/// /// Files in a volume. Something else must sweep away the old ones.
/// struct Folder(PathBuf);
///
/// impl Store for Folder {
///     fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
///         match fs::read(self.0.join(key)) {
///             Err(error) if error.kind() == NotFound => Ok(None),
///             read => Ok(Some(read?)),
///         }
///     }
///
///     fn set(&self, key: &str, value: &[u8], _ttl: Duration) -> Result<()> {
///         Ok(fs::write(self.0.join(key), value)?)
///     }
///
///     fn delete(&self, key: &str) -> Result<()> {
///         match fs::remove_file(self.0.join(key)) {
///             Err(error) if error.kind() == NotFound => Ok(()),
///             removed => Ok(removed?),
///         }
///     }
/// }
///
/// let sessions = Sessions::<String>::in_store("SESSION_SECRET", Folder("/sessions".into()));
/// ```
pub trait Store {
    /// The value of a key, or `None` if there is none.
    fn get(&self, key: &str) -> Result<Option<Vec<u8>>>;

    /// Keeps a value for at least `ttl`, which is whole seconds and never zero. Dropping it then
    /// only saves space: expiry is checked before the store is asked.
    fn set(&self, key: &str, value: &[u8], ttl: Duration) -> Result<()>;

    /// Removes a key. That it is absent is no error.
    fn delete(&self, key: &str) -> Result<()>;

    /// Sets `new` only if the key still has `old`, and says whether it did.
    ///
    /// Make it atomic if the store can. This one is not, so an
    /// [`update`](super::Sessions::update) could lose another, or undo a logout.
    fn replace(&self, key: &str, old: &[u8], new: &[u8], ttl: Duration) -> Result<bool> {
        let is_unchanged = self.get(key)?.as_deref() == Some(old);
        if is_unchanged {
            self.set(key, new, ttl)?;
        }
        Ok(is_unchanged)
    }
}

pub(super) struct Stored<S>(pub(super) S);

impl<S: Store> Keeper for Stored<S> {
    fn issue(
        &self,
        secrets: &Secrets<'_>,
        name: &str,
        lifetime: Lifetime,
        json: &[u8],
    ) -> Result<String> {
        let id = ticket::random::<32>()?;
        self.0.set(&store_key(&id), json, lifetime.age())?;
        Ok(sign(secrets, name, lifetime, &id))
    }

    fn change(
        &self,
        secrets: &Secrets<'_>,
        name: &str,
        ticket: &Ticket,
        [old, new]: [&[u8]; 2],
    ) -> Result<Option<String>> {
        let Ticket { lifetime, content: id } = ticket;
        let is_done = old == new || self.0.replace(&store_key(id), old, new, lifetime.left())?;
        Ok(is_done.then(|| sign(secrets, name, *lifetime, id)))
    }

    fn open(&self, secrets: &Secrets<'_>, name: &str, value: &str) -> Option<Ticket> {
        let bytes = ticket::decode(FORMAT, value)?;
        let (signed, tag) = bytes.split_last_chunk::<32>()?;
        secrets.keys(FORMAT).find(|key| mac(key, name, signed).verify_slice(tag).is_ok())?;
        Ticket::read(signed)
    }

    fn data(&self, ticket: &Ticket) -> Result<Option<Vec<u8>>> {
        self.0.get(&store_key(&ticket.content))
    }

    fn revoke(&self, ticket: &Ticket) -> Result<()> {
        self.0.delete(&store_key(&ticket.content))
    }
}

fn sign(secrets: &Secrets<'_>, name: &str, lifetime: Lifetime, id: &[u8]) -> String {
    let mut bytes = Ticket::write(lifetime, id);
    let tag = mac(&secrets.current_key(FORMAT), name, &bytes).finalize().into_bytes();
    bytes.extend_from_slice(&tag);
    ticket::encode(FORMAT, &bytes)
}

/// No name holds `=`, so it ends the name beyond doubt.
fn mac(key: &[u8], name: &str, signed: &[u8]) -> Hmac<Sha256> {
    let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.chain_update(name).chain_update("=").chain_update(signed)
}

/// A hash, so that a listing of the store gives no ids away; and not a keyed one, so that it
/// outlives a change of secret.
fn store_key(id: &[u8]) -> String {
    ticket::encode(KEY_FORMAT, &Sha256::digest(id))
}
