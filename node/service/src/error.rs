//! Why the stored calls cannot be brought back.

use std::io;
use std::net::SocketAddr;

use floorplane_store::credentials::CredentialsError;
use floorplane_store::{KeyFileError, StoreError, StoreSettings};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    #[error("--state {place}: {source}")]
    Store { place: String, source: StoreError },
    #[error(
        "the client of {record} sends to {local}, which is not a media port of this node: give the --media-ip and \
         --ports that it had, and stop any other process that holds that port or the next two. No call was changed"
    )]
    PortLacking { record: String, local: SocketAddr },
    #[error("a stored client sends to {local}, and {cause}. No call was changed")]
    FurtherPort { local: SocketAddr, cause: String },
    #[error(transparent)]
    KeyFile(#[from] KeyFileError),
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    #[error("the control plane cannot be started ({0}): check the limits on processes and file descriptors")]
    Io(#[from] io::Error),
}

impl LoadError {
    pub fn of_store(settings: &StoreSettings, source: StoreError) -> Self {
        Self::Store { place: settings.place.to_string(), source }
    }
}
