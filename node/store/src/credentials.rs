//! Reads the files that hold a certificate, a private key or a token.

use std::io::Read;
use std::path::{Path, PathBuf};

use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
#[error("{option} {}: {cause}", .path.display())]
pub struct CredentialsError {
    option: &'static str,
    path: PathBuf,
    cause: String,
}

/// Reads the text file that `option` names, and hands `parse` its bytes without a byte order mark.
pub fn read<T>(
    option: &'static str,
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, String>,
) -> Result<T, CredentialsError> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot be read: {error}"))
        .and_then(|_| match bytes[..] {
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..] => {
                Err("is UTF-16 or binary: save it as UTF-8".into())
            }
            _ => parse(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes)),
        })
        .map_err(|cause| CredentialsError { option, path: path.into(), cause })
}

pub fn read_certificates(option: &'static str, path: &Path) -> Result<Vec<CertificateDer<'static>>, CredentialsError> {
    read(option, path, |pem| match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if chain.is_empty() => Err("holds no certificate in PEM".into()),
        chain => chain.map_err(|error| format!("is not valid PEM: {error}")),
    })
}

pub fn read_key<T>(
    option: &'static str,
    path: &Path,
    apply: impl FnOnce(PrivateKeyDer<'static>) -> Result<T, String>,
) -> Result<T, CredentialsError> {
    read(option, path, |pem| {
        apply(PrivateKeyDer::from_pem_slice(pem).map_err(|_| "holds no unencrypted private key in PEM")?)
    })
}
