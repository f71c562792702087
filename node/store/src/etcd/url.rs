//! `etcd://HOST:PORT,…/NODE`.

use std::fmt;
use std::str::FromStr;

use hyper::http::uri::Authority;
use tokio_rustls::rustls::pki_types::ServerName;

const CLIENT_PORT: u16 = 2379;
const MAX_ENDPOINTS: usize = 9;

/// The members of an etcd cluster, and the name under which a pair keeps its calls there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EtcdUrl {
    pub(super) endpoints: Vec<Endpoint>,
    pub node: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Endpoint {
    pub(super) authority: String,
    pub(super) host: ServerName<'static>,
    pub(super) port: u16,
}

impl FromStr for EtcdUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORM: &str = "the form is etcd://HOST:PORT,HOST:PORT/NODE, and --etcd-ca turns TLS on";
        let (_, rest) =
            text.trim().split_once("://").filter(|(scheme, _)| scheme.eq_ignore_ascii_case("etcd")).ok_or(FORM)?;
        let (endpoints, node) = rest.split_once('/').ok_or_else(|| format!("the pair's name is missing: {FORM}"))?;
        let is_name = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if !(1..=64).contains(&node.len()) || !node.chars().all(is_name) {
            return Err("the pair's name must be 1 to 64 letters, digits, `-`, `_` or `.`".into());
        }
        if endpoints.contains('@') {
            return Err("a user and password are not supported: give --etcd-cert and --etcd-key".into());
        }
        let parse =
            |text: &str| Endpoint::parse(text.trim()).ok_or_else(|| format!("`{text}` is no HOST:PORT: {FORM}"));
        let endpoints: Vec<_> = endpoints.split(',').map(parse).collect::<Result<_, _>>()?;
        if endpoints.len() > MAX_ENDPOINTS {
            return Err(format!("give at most {MAX_ENDPOINTS} members"));
        }
        Ok(Self { endpoints, node: node.into() })
    }
}

impl Endpoint {
    fn parse(text: &str) -> Option<Self> {
        let authority: Authority = text.parse().ok()?;
        let port =
            if authority.host() == text { CLIENT_PORT } else { authority.port_u16().filter(|&port| port > 0)? };
        let host = authority.host().trim_matches(['[', ']']).to_owned().try_into().ok()?;
        Some(Self { authority: format!("{}:{port}", authority.host()), host, port })
    }
}

impl fmt::Display for EtcdUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let endpoints: Vec<_> = self.endpoints.iter().map(|endpoint| &*endpoint.authority).collect();
        write!(f, "etcd://{}/{}", endpoints.join(","), self.node)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_both_ip_families_and_a_missing_port_are_read() {
        let url: EtcdUrl = " ETCD://db.example, 10.0.0.1:1,[::1]:2/north-1 ".parse().unwrap();
        assert_eq!(url.to_string(), "etcd://db.example:2379,10.0.0.1:1,[::1]:2/north-1");
    }

    #[test]
    fn anything_else_is_refused() {
        for text in [
            "etcd://a",
            "etcd://a/",
            "etcd:///n",
            "etcd://a,/n",
            "etcd://a:0/n",
            "etcd://a:/n",
            "etcd://a/n/m",
            "https://a/n",
            "etcd://u:p@a/n",
        ] {
            assert!(text.parse::<EtcdUrl>().is_err(), "{text}");
        }
    }
}
