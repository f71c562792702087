//! The connection settings, key names and sealing key of one pair.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::layout::{Layout, Status};
use crate::credentials::{CredentialsError, read_certificates, read_key};
use crate::etcd::{self, Client, Cluster};
use crate::outbound;
use crate::sealing_key::SealingKey;
use crate::settings::Pair;

pub(crate) const PATIENCE: Duration = Duration::from_millis(400);
/// A start waits so long for etcd. Meanwhile the other node, which may have the calls, gets the address.
const FIRST_CONTACT: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    #[error("there is no certificate to trust: give --etcd-ca")]
    NoTrust,
}

/// All that it takes to read and write one pair's keys.
#[derive(Clone, Debug)]
pub struct Access {
    pub cluster: Arc<Cluster>,
    pub layout: Layout,
    pub key: Option<SealingKey>,
}

impl Access {
    pub fn new(pair: &Pair, key: Option<SealingKey>) -> Result<Self, TlsError> {
        let mut tls = None;
        if pair.ca.is_some() || pair.identity.is_some() {
            let roots = pair.ca.as_deref().map(|path| read_certificates("--etcd-ca", path)).transpose()?;
            let builder = outbound::trusting(roots).ok_or(TlsError::NoTrust)?;
            tls = Some(Arc::new(match &pair.identity {
                None => builder.with_no_client_auth(),
                Some((chain, key)) => {
                    let chain = read_certificates("--etcd-cert", chain)?;
                    let unfit = |error| format!("cannot be used with --etcd-cert: {error}");
                    read_key("--etcd-key", key, |key| builder.with_client_auth_cert(chain, key).map_err(unfit))?
                }
            }));
        }
        let cluster = Cluster::new(pair.url.clone(), tls.map(Into::into));
        Ok(Self { cluster, layout: Layout::new(&pair.url.node), key })
    }

    /// With the revision that it was read at.
    pub async fn status(&self, client: &mut Client) -> Result<(u64, Status), etcd::Error> {
        let page = client.range(&self.layout.directory("pair"), 100, 0).await?;
        Ok((page.header.revision, self.layout.status(page.kvs)))
    }

    pub async fn first_contact(&self) -> Result<(), etcd::Error> {
        let (mut client, began) = (self.cluster.client(PATIENCE), Instant::now());
        loop {
            match self.status(&mut client).await {
                Err(etcd::Error::OutOfReach(_)) if began.elapsed() < FIRST_CONTACT => {
                    tokio::time::sleep(PATIENCE / 4).await
                }
                outcome => return outcome.map(drop),
            }
        }
    }
}
