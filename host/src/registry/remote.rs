//! Speaks to the registry of one reference.

use std::io::Cursor;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use docker_credential::DockerCredential;
use oci_client::client::{ClientConfig, ClientProtocol};
use oci_client::errors::OciDistributionError;
use oci_client::manifest::{ImageIndexEntry, OCI_IMAGE_MEDIA_TYPE, OciDescriptor};
use oci_client::secrets::RegistryAuth;
use oci_client::{Client, Reference, RegistryOperation};
use serde_json::json;

use crate::digest::Digest;

/// The CNCF Wasm artifact's, WAGI's, and that of the tools in between.
const LAYER_TYPES: [&str; 3] = [
    "application/wasm",
    "application/vnd.wasm.content.layer.v1+wasm",
    "application/vnd.module.wasm.content.layer.v1+wasm",
];

const CONFIG_TYPE: &str = "application/vnd.wasm.config.v0+json";

pub struct Remote<'a> {
    client: Client,
    reference: &'a Reference,
    credentials: RegistryAuth,
}

impl<'a> Remote<'a> {
    /// Uses HTTPS. As Docker does, it falls back to HTTP for a registry on this machine.
    pub async fn connect(reference: &'a Reference, operation: RegistryOperation) -> Result<Self> {
        let credentials = credentials(reference);
        let attempt = async |protocol| {
            let client = client(protocol, operation)?;
            client.auth(reference, &credentials, operation).await.map(|_| client)
        };
        let client = match attempt(ClientProtocol::Https).await {
            Err(OciDistributionError::RequestError(error))
                if is_loopback(reference.registry())
                    && !format!("{error:?}").contains("InvalidCertificate") =>
            {
                attempt(ClientProtocol::Http).await
            }
            outcome => outcome,
        }?;
        Ok(Self { client, reference, credentials })
    }

    /// Finds the module's layer. The client checks a manifest against the digest that names it.
    pub async fn layer(&self) -> Result<OciDescriptor> {
        let (manifest, _) =
            self.client.pull_image_manifest(self.reference, &self.credentials).await?;
        let mut layers = manifest.layers.into_iter();
        layers
            .find(|layer| LAYER_TYPES.contains(&layer.media_type.as_str()))
            .context("it has no layer of type application/wasm; is it a container image?")
    }

    /// The client checks the bytes against the layer's digest.
    pub async fn download(&self, layer: &OciDescriptor, limit: u64) -> Result<Vec<u8>> {
        let size = layer.size.cast_unsigned();
        ensure!(size <= limit, "it has {size} bytes; raise `max_module` under [server]");
        // A buffer that cannot grow stops a registry that sends more than it announced.
        let mut bytes = vec![0; usize::try_from(size)?];
        let mut buffer = Cursor::new(bytes.as_mut_slice());
        self.client.pull_blob(self.reference, layer, &mut buffer).await?;
        ensure!(buffer.position() == size, "its layer is shorter than its manifest says");
        Ok(bytes)
    }

    /// Pushes a CNCF Wasm artifact. It holds no time, so one module always gives one manifest.
    pub async fn push(&self, module: &[u8]) -> Result<Digest> {
        let config =
            json!({"architecture": "wasm", "os": "wasip1", "layerDigests": [Digest::of(module)]});
        let mut descriptors = Vec::new();
        for (kind, bytes) in
            [(CONFIG_TYPE, config.to_string().into_bytes()), (LAYER_TYPES[0], module.into())]
        {
            let digest = Digest::of(&bytes).to_string();
            descriptors.push(json!({"mediaType": kind, "digest": digest, "size": bytes.len()}));
            self.client.push_blob(self.reference, bytes, &digest).await?;
        }
        let (config, layers) = (&descriptors[0], &descriptors[1..]);
        let manifest = json!({"schemaVersion": 2, "mediaType": OCI_IMAGE_MEDIA_TYPE, "config": config, "layers": layers});
        let (manifest, kind) =
            (manifest.to_string(), http::HeaderValue::from_static(OCI_IMAGE_MEDIA_TYPE));
        self.client.push_manifest_raw(self.reference, manifest.clone(), kind).await?;
        Ok(Digest::of(manifest.as_bytes()))
    }
}

pub fn explain(error: &anyhow::Error) -> String {
    match error.downcast_ref() {
        Some(OciDistributionError::RequestError(_)) => {
            format!("no answer from the registry: {}", error.root_cause())
        }
        Some(
            OciDistributionError::UnauthorizedError { .. }
            | OciDistributionError::AuthenticationFailure(_),
        ) => "the registry denies access; check the name, and run `docker login`".into(),
        // The text is the registry's, and may be of any length.
        _ => format!("{:.400}", error.to_string()),
    }
}

fn client(
    protocol: ClientProtocol,
    operation: RegistryOperation,
) -> Result<Client, OciDistributionError> {
    crate::tls::install_provider();
    Client::try_from(ClientConfig {
        protocol,
        connect_timeout: Some(Duration::from_secs(3)),
        // Nothing is read during an upload.
        read_timeout: Some(Duration::from_secs(if operation == RegistryOperation::Push {
            300
        } else {
            15
        })),
        platform_resolver: Some(Box::new(wasm_platform)),
        ..ClientConfig::default()
    })
}

fn wasm_platform(entries: &[ImageIndexEntry]) -> Option<String> {
    let is_wasm = |entry: &&ImageIndexEntry| {
        entry
            .platform
            .as_ref()
            .is_none_or(|platform| platform.architecture.to_string().starts_with("wasm"))
    };
    entries.iter().find(is_wasm).map(|entry| entry.digest.clone())
}

/// From Docker's config.json, or the credential helper that it names.
fn credentials(reference: &Reference) -> RegistryAuth {
    let server = match reference.resolve_registry() {
        "index.docker.io" => "https://index.docker.io/v1/",
        other => other,
    };
    match docker_credential::get_credential(server) {
        Ok(DockerCredential::UsernamePassword(user, password)) => {
            RegistryAuth::Basic(user, password)
        }
        Ok(DockerCredential::IdentityToken(_)) => {
            tracing::warn!(
                "{server} is used without credentials, as Docker has only an identity token for it"
            );
            RegistryAuth::Anonymous
        }
        Err(_) => RegistryAuth::Anonymous,
    }
}

fn is_loopback(registry: &str) -> bool {
    let host = registry.rsplit_once(':').map_or(registry, |(host, _)| host);
    host == "localhost"
        || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}
