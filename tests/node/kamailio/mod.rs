//! Kamailio between real SIP clients and the node: the scripts in `tools/kamailio`, Kamailio's own configuration, and
//! the pages of the manual that set them up. Every test runs in network namespaces of its own.

/// Defines one test of each scenario for each [`server::Release`].
macro_rules! on_each_release {
    ($($scenario:ident),+ $(,)?) => {$(
        mod $scenario {
            use crate::kamailio::server::Release;

            #[test]
            fn installed() {
                crate::support::isolated(|| super::$scenario(Release::Installed));
            }

            #[test]
            fn version_6() {
                crate::support::isolated(|| super::$scenario(Release::Version6));
            }
        }
    )+};
}

mod access;
mod agent;
mod groups;
mod internet;
mod phones;
mod proxy;
mod server;
mod softphone;
mod stock;
mod terminal;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
