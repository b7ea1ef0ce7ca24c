//! What a device must remember across restarts (R0005, R2001 and WS-Discovery's InstanceId).

use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use uuid::Uuid;
use voxverify_common::files::{read_text_file, write_private_file};

/// In the data folder.
const FILE: &str = "dpws-device";

#[derive(Serialize, Deserialize)]
pub(super) struct Identity {
    /// A `urn:uuid`.
    pub address: String,
    pub instance: u32,
    pub metadata_version: u32,
    /// Of all that the metadata is made from.
    digest: String,
}

impl Identity {
    /// Counts one more start, and another version if the description is not the last one.
    pub fn advance(folder: &Path, description: &str) -> io::Result<Self> {
        let path = folder.join(FILE);
        let digest = hex::encode(Sha256::digest(description));
        let named = |error: io::Error| io::Error::other(format!("cannot use {}: {error}", path.display()));
        let old = match read_text_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Self {
                address: Uuid::new_v4().urn().to_string(),
                instance: 0,
                metadata_version: 0,
                digest: String::new(),
            },
            text => text.and_then(|text| Ok(serde_json::from_str(&text)?)).map_err(named)?,
        };
        let metadata_version = old.metadata_version.saturating_add((old.digest != digest).into());
        let new = Self { address: old.address, instance: old.instance.saturating_add(1), metadata_version, digest };
        write_private_file(&path, &serde_json::to_string(&new)?, true).map_err(named)?;
        Ok(new)
    }
}
