//! `--state etcd://…`.
