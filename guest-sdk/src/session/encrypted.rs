//! Data in the cookie: a nonce, then the ticket under XChaCha20-Poly1305.

use chacha20poly1305::XChaCha20Poly1305;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};

use super::secret::Secrets;
use super::ticket::{self, Keeper, Lifetime, Ticket};
use crate::Result;

const FORMAT: &str = "e1";
/// Long enough that hosts can pick nonces at random, without a shared counter.
const NONCE_LENGTH: usize = 24;

pub(super) struct Encrypted;

impl Keeper for Encrypted {
    fn issue(
        &self,
        secrets: &Secrets<'_>,
        name: &str,
        lifetime: Lifetime,
        json: &[u8],
    ) -> Result<String> {
        let nonce = ticket::random::<NONCE_LENGTH>()?;
        let payload = Payload { msg: &Ticket::write(lifetime, json), aad: name.as_bytes() };
        let sealed = XChaCha20Poly1305::new(&secrets.current_key(FORMAT).into())
            .encrypt(&nonce.into(), payload)
            .map_err(|_| "the session's data is too long to encrypt")?;
        Ok(ticket::encode(FORMAT, &[&nonce[..], &sealed].concat()))
    }

    fn change(
        &self,
        secrets: &Secrets<'_>,
        name: &str,
        ticket: &Ticket,
        [_, new]: [&[u8]; 2],
    ) -> Result<Option<String>> {
        self.issue(secrets, name, ticket.lifetime, new).map(Some)
    }

    fn open(&self, secrets: &Secrets<'_>, name: &str, value: &str) -> Option<Ticket> {
        let bytes = ticket::decode(FORMAT, value)?;
        let (&nonce, sealed) = bytes.split_first_chunk::<NONCE_LENGTH>()?;
        let opened = secrets.keys(FORMAT).find_map(|key| {
            let payload = Payload { msg: sealed, aad: name.as_bytes() };
            XChaCha20Poly1305::new(&key.into()).decrypt(&nonce.into(), payload).ok()
        })?;
        Ticket::read(&opened)
    }

    fn data(&self, ticket: &Ticket) -> Result<Option<Vec<u8>>> {
        Ok(Some(ticket.content.clone()))
    }

    /// The server holds nothing that it could take back.
    fn revoke(&self, _: &Ticket) -> Result<()> {
        Ok(())
    }
}
