//! The bearer token and the TLS certificate, read from their files.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use floorplane_model::{Code, Problem};
use floorplane_store::credentials::{CredentialsError, read, read_certificates, read_key};
use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::{ServerConfig, crypto};

const MAX_TOKEN_BYTES: usize = 4096;

pub(crate) struct Credentials {
    /// Digests are compared, so that the time of a check tells nothing of the token, not even its length.
    token: Option<Digest>,
    tls: Option<Arc<ServerConfig>>,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

impl Credentials {
    /// `tls` holds the paths of the certificate chain and of its key.
    pub(crate) fn load(token: Option<&Path>, tls: Option<&(PathBuf, PathBuf)>) -> Result<Self, CredentialsError> {
        Ok(Self {
            token: token.map(|path| read("--token-file", path, parse_token)).transpose()?,
            tls: tls.map(|(chain, key)| load_tls(chain, key)).transpose()?,
        })
    }

    pub(super) fn tls(&self) -> Option<TlsAcceptor> {
        self.tls.clone().map(TlsAcceptor::from)
    }

    pub(super) fn has_token(&self) -> bool {
        self.token.is_some()
    }

    pub(super) fn authenticate(&self, authorization: Option<&str>) -> Result<(), Problem> {
        let Some(token) = &self.token else { return Ok(()) };
        let offered = authorization
            .and_then(|value| value.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        match offered.map(|(_, offered)| digest(&SHA256, offered.trim().as_bytes())) {
            Some(offered) if offered.as_ref().ct_eq(token.as_ref()).into() => Ok(()),
            Some(_) => Err(Problem::new(Code::Unauthorized, "the bearer token is wrong")),
            None => Err(Problem::new(Code::Unauthorized, "send the node's token as `Authorization: Bearer TOKEN`")),
        }
    }
}

fn parse_token(bytes: &[u8]) -> Result<Digest, String> {
    match bytes.trim_ascii() {
        [] => Err("is empty: put a token in it, for example from `openssl rand -hex 32`".into()),
        token if token.len() > MAX_TOKEN_BYTES => Err(format!("holds more than {MAX_TOKEN_BYTES} bytes")),
        token if token.iter().all(u8::is_ascii_graphic) => Ok(digest(&SHA256, token)),
        _ => Err("must hold just the token: one line of ASCII, without spaces".into()),
    }
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler to build")]
fn load_tls(chain: &Path, key: &Path) -> Result<Arc<ServerConfig>, CredentialsError> {
    let chain = read_certificates("--tls-cert", chain)?;
    read_key("--tls-key", key, |key| {
        ServerConfig::builder_with_provider(Arc::new(crypto::ring::default_provider()))
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map(Arc::new)
            .map_err(|error| format!("cannot be used with --tls-cert: {error}"))
    })
}
