//! Modules in OCI registries.

mod remote;
mod store;

use std::path::PathBuf;

use anyhow::Result;
use oci_client::{Reference, RegistryOperation};

use remote::Remote;
use store::Store;

use crate::digest::Digest;
use crate::report::{Problem, cause};

pub struct Registry {
    store: Store,
    max_module: u64,
}

pub struct Pulled {
    pub bytes: Vec<u8>,
    pub warning: Option<Problem>,
}

impl Registry {
    pub fn new(cache: Option<PathBuf>, max_module: u64) -> Self {
        Self { store: Store::new(cache), max_module }
    }

    /// The module that `reference` stands for now, or else the one that it last stood for.
    pub async fn pull(&self, reference: &Reference) -> Result<Pulled, Problem> {
        let cached = || self.store.module(self.store.last_seen(reference)?);
        // What a digest names cannot change.
        if let Some(bytes) = reference.digest().and_then(|_| cached()) {
            return Ok(Pulled { bytes, warning: None });
        }
        match self.download(reference).await {
            Ok(bytes) => Ok(Pulled { bytes, warning: None }),
            Err(error) => {
                let why = remote::explain(&error);
                let bytes =
                    cached().ok_or_else(|| Problem::error(format!("cannot pull it: {why}")))?;
                let warning =
                    Problem::warning(format!("serving the cached copy, as the pull failed: {why}"));
                Ok(Pulled { bytes, warning: Some(warning) })
            }
        }
    }

    /// Keeps a module that has loaded, for when the registry is down.
    pub fn remember(&self, reference: &Reference, bytes: &[u8]) -> Result<(), Problem> {
        self.store.remember(reference, bytes).map_err(|error| {
            Problem::warning(format!(
                "no copy of {reference} is kept for when its registry is down: {}",
                cause(&error)
            ))
            .help("set `--module-cache` to a folder that the host can write")
        })
    }

    async fn download(&self, reference: &Reference) -> Result<Vec<u8>> {
        let remote = Remote::connect(reference, RegistryOperation::Pull).await?;
        let layer = remote.layer().await?;
        match Digest::try_from(layer.digest.clone())
            .ok()
            .and_then(|digest| self.store.module(digest))
        {
            Some(bytes) => Ok(bytes),
            None => remote.download(&layer, self.max_module).await,
        }
    }
}

/// The digest of the module that `reference` stands for now.
pub async fn look_up(reference: &Reference) -> Result<Digest, String> {
    let layer = async { Remote::connect(reference, RegistryOperation::Pull).await?.layer().await };
    layer.await.map_err(|error| remote::explain(&error))?.digest.try_into()
}

/// Returns the digest of the manifest.
pub async fn push(reference: &Reference, module: &[u8]) -> Result<Digest, String> {
    let push =
        async { Remote::connect(reference, RegistryOperation::Push).await?.push(module).await };
    push.await.map_err(|error| remote::explain(&error))
}
