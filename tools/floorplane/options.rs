//! The options of `serve` and `check`. In order of precedence they come from flags, the environment, the process that
//! is taken over, and the configuration file.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use clap::builder::{BoolishValueParser, PathBufValueParser, TypedValueParser};
use clap::{ArgMatches, Args, Command, FromArgMatches, ValueEnum, ValueHint};
use floorplane_control_api::{Cidr, MediaIp, Pair, Place, Sealing, Settings, StoreDown, StoreSettings, WebhookUrl};
use floorplane_runtime::{Egress, Io, host};
use tracing_subscriber::filter::{LevelFilter, Targets};

use crate::config_file;

const MAX_WORKERS: i64 = 1024;
/// A leg's id has 24 bits for its index.
const MAX_LEGS: i64 = 16_000_000;
const ENVIRONMENT_PREFIX: &str = "FLOORPLANE_";

#[derive(Clone, Copy, Debug, ValueEnum)]
enum IoChoice {
    Auto,
    Uring,
    Epoll,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum EgressChoice {
    Auto,
    Socket,
    Packet,
    Xdp,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum StoreDownChoice {
    Accept,
    Refuse,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum SealingChoice {
    On,
    Off,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

/// No option has a default in clap, since that would hide a value from the file. [`Options::resolve`] adds the
/// defaults.
#[derive(Debug, Default, Args)]
pub(crate) struct Options {
    /// A TOML file with any of these options as keys, such as media_ip
    #[arg(long, env = "FLOORPLANE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where the control API listens; off loopback it needs --token-file [default: 127.0.0.1:8380]
    #[arg(long, env = "FLOORPLANE_HTTP", value_name = "ADDR", value_parser = parse_address)]
    http: Option<SocketAddr>,
    /// In a pair, a second address for the API that stays with this machine, for its health check and its metrics
    #[arg(long, env = "FLOORPLANE_HTTP_LOCAL", value_name = "ADDR", value_parser = parse_address)]
    http_local: Option<SocketAddr>,
    /// The file with the bearer token, which all but the health routes and the status page need; read again on SIGHUP
    #[arg(long, env = "FLOORPLANE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The API's certificate chain in PEM, for HTTPS; read again on SIGHUP
    #[arg(long, env = "FLOORPLANE_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key in PEM
    #[arg(long, env = "FLOORPLANE_TLS_KEY", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Where to serve ng, the control protocol of rtpengine, over UDP [default: nowhere]
    ///
    /// Its commands are ping, offer, answer, delete and query, with call-id, from-tag, direction and received-from as
    /// in rtpengine. The flags mc-join, mc-invite and mc-end are for groups, mc-leg names a leg, and mc-nat makes the
    /// node learn a leg's ports. The reply to ping has mc-boot-id. Any scalar field of a call or a leg is a key too,
    /// such as mc-user, mc-priority and mc-urgency.
    #[arg(long, env = "FLOORPLANE_NG", value_name = "ADDR", value_parser = parse_address)]
    ng: Option<SocketAddr>,
    /// The addresses or networks that may use ng, which has no other authentication [default: loopback]
    #[arg(long, env = "FLOORPLANE_NG_ALLOW", value_name = "CIDR", value_delimiter = ',')]
    ng_allow: Option<Vec<Cidr>>,
    /// Where to post each event
    #[arg(long, env = "FLOORPLANE_WEBHOOK", hide_env_values = true, value_name = "URL")]
    webhook: Option<WebhookUrl>,
    /// The address to bind, and the one to announce; once for each IP family and network [default: 127.0.0.1]
    #[arg(long, env = "FLOORPLANE_MEDIA_IP", value_name = "[NETWORK/]IP[=PUBLIC]", value_delimiter = ',')]
    media_ip: Option<Vec<MediaIp>>,
    /// The port pool, at least four ports for each worker [default: 30000-30999, and more from 29999 down to 10000
    /// when one NAT or address has more legs than fit]
    #[arg(long, env = "FLOORPLANE_PORTS", value_name = "FIRST-LAST", value_parser = parse_ports)]
    ports: Option<RangeInclusive<u16>>,
    /// How many pinned workers to run [default: one for each usable CPU]
    #[arg(long, env = "FLOORPLANE_WORKERS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_WORKERS))]
    workers: Option<u16>,
    /// The CPUs to pin the workers to, one each, such as 2,4-7 [default: the affinity mask, divided among them]
    #[arg(long, env = "FLOORPLANE_CPUS", value_name = "LIST", value_delimiter = ',', value_parser = parse_cpus)]
    cpus: Option<Vec<RangeInclusive<u16>>>,
    /// How workers do I/O; auto tries io_uring, and falls back to epoll with a warning [default: auto]
    #[arg(long, env = "FLOORPLANE_IO", ignore_case = true)]
    io: Option<IoChoice>,
    /// How unicast packets are sent; auto takes the fastest way that bypasses no firewall, shaper or capture in use
    /// [default: auto]
    #[arg(long, env = "FLOORPLANE_EGRESS", ignore_case = true)]
    egress: Option<EgressChoice>,
    /// The DSCP of media [default: 46]
    #[arg(long, env = "FLOORPLANE_DSCP_MEDIA", value_name = "N", value_parser = clap::value_parser!(u8).range(..64))]
    dscp_media: Option<u8>,
    /// The DSCP of floor messages [default: 40]
    #[arg(long, env = "FLOORPLANE_DSCP_FLOOR", value_name = "N", value_parser = clap::value_parser!(u8).range(..64))]
    dscp_floor: Option<u8>,
    /// The most legs that the node holds [default: 1000000]
    #[arg(long, env = "FLOORPLANE_MAX_LEGS", value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_LEGS))]
    max_legs: Option<u32>,
    /// The most packets a second that a talker may send; further ones are dropped and counted [default: 500]
    #[arg(long, env = "FLOORPLANE_MAX_TALKER_PPS", value_name = "N")]
    max_talker_pps: Option<NonZeroU32>,
    /// Where calls are kept across restarts. Two nodes with the same NODE name in etcd are a pair, and the one whose
    /// host has --media-ip is active [default: calls are not kept]
    #[arg(long, env = "FLOORPLANE_STATE", value_name = "DIR|etcd://HOST:PORT,…/NODE")]
    #[arg(value_parser = PathBufValueParser::new().try_map(parse_state), value_hint = ValueHint::DirPath)]
    state: Option<Place>,
    /// The certificates to trust for etcd, in PEM; it turns TLS on
    #[arg(long, env = "FLOORPLANE_ETCD_CA", value_name = "FILE")]
    etcd_ca: Option<PathBuf>,
    /// The certificate chain to show to etcd, in PEM; it turns TLS on
    #[arg(long, env = "FLOORPLANE_ETCD_CERT", value_name = "FILE")]
    etcd_cert: Option<PathBuf>,
    /// The private key of --etcd-cert, in PEM
    #[arg(long, env = "FLOORPLANE_ETCD_KEY", value_name = "FILE")]
    etcd_key: Option<PathBuf>,
    /// The file with a secret of at least 32 bytes that encrypts the stored records. A pair needs the same secret on
    /// both machines [default: for a state directory DIR, the file DIR.key, which the node creates]
    #[arg(long, env = "FLOORPLANE_STATE_KEY_FILE", value_name = "FILE")]
    state_key_file: Option<PathBuf>,
    /// Without a --state-key-file, off keeps the records unencrypted, floor keys included [default: on]
    #[arg(long, env = "FLOORPLANE_STATE_SEALING", ignore_case = true)]
    state_sealing: Option<SealingChoice>,
    /// Takes over the sockets and the calls of the process that is running on the same --state, which then exits. Its
    /// options are inherited, except those that are given again, and unless --config names another file
    #[arg(long, env = "FLOORPLANE_TAKE_OVER", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true)]
    take_over: Option<bool>,
    /// While the store cannot be written, accept carries changes out and marks them as not durable, and refuse answers
    /// 503 [default: accept]
    #[arg(long, env = "FLOORPLANE_STORE_DOWN", ignore_case = true)]
    store_down: Option<StoreDownChoice>,
    /// The directory for the recordings of calls that have `record` [default: that field is refused]
    #[arg(long, env = "FLOORPLANE_RECORD_DIR", value_name = "DIR")]
    record_dir: Option<PathBuf>,
    /// A level, or levels by module as in warn,floorplane_service=debug [default: info]
    #[arg(long, env = "FLOORPLANE_LOG", value_name = "FILTER", value_parser = parse_log_filter)]
    log: Option<Targets>,
    /// The form of the log on standard error [default: text]
    #[arg(long, env = "FLOORPLANE_LOG_FORMAT", ignore_case = true)]
    log_format: Option<LogFormat>,
    /// The options that are not from the file, as flags with absolute paths. A process that takes over inherits them.
    #[arg(skip)]
    flags: Vec<String>,
    /// The flags and environment variables of this process.
    #[arg(skip)]
    given: ArgMatches,
}

/// The options, checked and with their defaults filled in.
#[derive(Debug)]
pub(crate) struct Resolved {
    pub(crate) settings: Settings,
    pub(crate) log: Targets,
    pub(crate) log_format: LogFormat,
    pub(crate) warnings: Vec<String>,
}

impl Options {
    /// A parser for these options that ignores the environment.
    pub(crate) fn parser() -> Command {
        Self::augment_args(Command::new("serve").no_binary_name(true)).mut_args(|option| option.env(None))
    }

    /// Adds the values from the configuration file. `matches` must be those from which `self` was parsed.
    pub(crate) fn complete(mut self, matches: &ArgMatches) -> anyhow::Result<Self> {
        for key in Self::parser().get_arguments().map(|option| option.get_id().as_str()) {
            let Some(values) = matches.get_raw(key).filter(|_| !["state", "take_over"].contains(&key)) else {
                continue;
            };
            for value in values {
                let value = if is_path(key) { std::path::absolute(value)?.into() } else { value.to_owned() };
                self.flags.push(format!("{}{}", flag_for(key), value.display()));
            }
        }
        self.given = matches.clone();
        self.merge(None)
    }

    /// With `--take-over`, the state directory of the process to take over.
    pub(crate) fn to_take_over(&self) -> anyhow::Result<Option<&Path>> {
        match &self.state {
            _ if self.take_over != Some(true) => Ok(None),
            Some(Place::Directory(directory)) => Ok(Some(directory)),
            Some(Place::Etcd(_)) => bail!("--take-over is for a state directory: a pair is upgraded by a failover"),
            None => bail!("--take-over needs the --state of the process that is running"),
        }
    }

    /// Adds `theirs`, the flags of the process that is taken over, except those that were given to this process too.
    ///
    /// Nothing is inherited if `--config` names another file than that process had.
    pub(crate) fn inherit(mut self, theirs: &[String]) -> anyhow::Result<Self> {
        let their_file = theirs.iter().find_map(|flag| flag.strip_prefix(&flag_for("config"))).map(Path::new);
        if self.config.as_deref().is_some_and(|ours| their_file.is_none_or(|theirs| !is_same_file(ours, theirs))) {
            return Ok(self);
        }
        let is_left_out = |flag: &&String| self.flags.iter().all(|own| option_group(own) != option_group(flag));
        let kept: Vec<_> = theirs.iter().filter(is_left_out).cloned().collect();
        let inherited = Self::parser().try_get_matches_from(&kept);
        let inherited = inherited.context("this version cannot take the options of the running process")?;
        self.flags.extend(kept);
        self.config = self.config.or_else(|| their_file.map(PathBuf::from));
        self.merge(Some(&inherited))
    }

    /// Reads the configuration file, overrides its values with the inherited ones, and those with this process's own.
    fn merge(self, inherited: Option<&ArgMatches>) -> anyhow::Result<Self> {
        let mut merged = match &self.config {
            Some(path) => config_file::read(path).with_context(|| format!("--config {}", path.display()))?,
            None => Self::default(),
        };
        if let Some(inherited) = inherited {
            merged.update_from_arg_matches(inherited)?;
        }
        merged.update_from_arg_matches(&self.given)?;
        Ok(Self { flags: self.flags, given: self.given, ..merged })
    }

    pub(crate) fn resolve(self) -> anyhow::Result<Resolved> {
        let mut options = self;
        let mut warnings = check_environment();
        options.complete_pair()?;
        ensure!(
            options.state.is_some() || options.store_down.is_none(),
            "--store-down has no effect without --state: give both or neither"
        );
        ensure!(
            options.state.is_some() || options.state_key_file.is_none(),
            "--state-key-file has no effect without --state: give both or neither"
        );
        ensure!(
            options.state.is_some() || options.state_sealing.is_none(),
            "--state-sealing has no effect without --state: give both or neither"
        );
        let cpus = options.worker_cpus(&mut warnings)?;
        match (options.ng, &options.ng_allow) {
            (None, Some(_)) => bail!("--ng-allow has no effect without --ng: give both or neither"),
            (Some(ng), None) if !ng.ip().to_canonical().is_loopback() => {
                warnings.push(format!("--ng {ng} answers only loopback addresses: name the proxies in --ng-allow"));
            }
            _ => {}
        }
        let settings = Settings {
            http: options.http.unwrap_or(SocketAddr::new(IpAddr::from([127, 0, 0, 1]), 8380)),
            token_file: options.token_file,
            tls: match (options.tls_cert, options.tls_key) {
                (Some(cert), Some(key)) => Some((cert, key)),
                (None, None) => None,
                _ => bail!("--tls-cert and --tls-key go together: give both or neither"),
            },
            ng: options.ng,
            ng_allow: options.ng_allow.unwrap_or_default(),
            webhook: options.webhook,
            media_ips: options.media_ip.unwrap_or_else(|| vec![loopback()]),
            further_ports: options.ports.is_none().then_some(10_000..=29_999),
            ports: options.ports.unwrap_or(30_000..=30_999),
            cpus,
            io: match options.io {
                Some(IoChoice::Uring) => Some(Io::Uring),
                Some(IoChoice::Epoll) => Some(Io::Epoll),
                Some(IoChoice::Auto) | None => None,
            },
            egress: match options.egress {
                Some(EgressChoice::Socket) => Some(Egress::Socket),
                Some(EgressChoice::Packet) => Some(Egress::Packet),
                Some(EgressChoice::Xdp) => Some(Egress::Xdp),
                Some(EgressChoice::Auto) | None => None,
            },
            dscp_media: options.dscp_media.unwrap_or(46),
            dscp_floor: options.dscp_floor.unwrap_or(40),
            max_legs: options.max_legs.unwrap_or(1_000_000) as usize,
            max_talker_pps: options.max_talker_pps.unwrap_or(DEFAULT_TALKER_PPS),
            record_dir: options.record_dir,
            state: options.state.map(|place| StoreSettings {
                place,
                store_down: match options.store_down {
                    Some(StoreDownChoice::Refuse) => StoreDown::Refuse,
                    Some(StoreDownChoice::Accept) | None => StoreDown::Accept,
                },
                sealing: match (options.state_key_file, options.state_sealing) {
                    (Some(file), _) => Sealing::KeyFile(file),
                    (None, Some(SealingChoice::Off)) => Sealing::Off,
                    (None, Some(SealingChoice::On) | None) => Sealing::Default,
                },
                options: options.flags,
            }),
        };
        let log = options.log.unwrap_or_else(|| Targets::new().with_default(LevelFilter::INFO));
        Ok(Resolved { settings, log, log_format: options.log_format.unwrap_or(LogFormat::Text), warnings })
    }

    fn complete_pair(&mut self) -> anyhow::Result<()> {
        let Some(Place::Etcd(pair)) = &mut self.state else {
            let given = [&self.etcd_ca, &self.etcd_cert, &self.etcd_key].iter().any(|path| path.is_some());
            ensure!(!given, "--etcd-ca, --etcd-cert and --etcd-key have no effect without --state etcd://…");
            ensure!(self.http_local.is_none(), "--http-local has no effect without --state etcd://…");
            return Ok(());
        };
        ensure!(
            self.etcd_cert.is_some() == self.etcd_key.is_some(),
            "--etcd-cert and --etcd-key go together: give both or neither"
        );
        pair.ca = self.etcd_ca.take();
        pair.http_local = self.http_local;
        pair.identity = self.etcd_cert.take().zip(self.etcd_key.take());
        Ok(())
    }

    /// The CPUs on which each worker may run.
    fn worker_cpus(&self, warnings: &mut Vec<String>) -> anyhow::Result<Vec<Vec<usize>>> {
        let allowed = host::allowed_cpus();
        let mut cpus = Vec::new();
        for cpu in self.cpus.clone().unwrap_or_default().into_iter().flatten().map(usize::from) {
            ensure!(allowed.contains(&cpu), "--cpus names CPU {cpu}, but this process may use only {allowed:?}");
            ensure!(!cpus.contains(&cpu), "--cpus names CPU {cpu} twice");
            cpus.push(cpu);
        }
        let usable = if cpus.is_empty() { host::usable_cpu_count() } else { cpus.len() };
        let workers = self.workers.map_or(usable, usize::from);
        if workers > usable {
            warnings.push(format!("{workers} workers share {usable} CPUs, which adds delay: give fewer --workers"));
        }
        cpus.truncate(workers);
        Ok(host::share_cpus(if cpus.is_empty() { &allowed } else { &cpus }, workers))
    }
}

pub(crate) const DEFAULT_TALKER_PPS: NonZeroU32 = NonZeroU32::new(500).expect("500 is not zero");

pub(crate) fn loopback() -> MediaIp {
    "127.0.0.1".parse().expect("that is an address")
}

/// Warns of unknown `FLOORPLANE_` variables. They are not an error, since Kubernetes sets some for a service of this
/// name.
fn check_environment() -> Vec<String> {
    let known = Options::augment_args(Command::new("serve"));
    let mut warnings = Vec::new();
    for (name, _) in std::env::vars_os() {
        let is_ours = name.to_str().is_some_and(|name| name.starts_with(ENVIRONMENT_PREFIX));
        if is_ours && !known.get_arguments().any(|option| option.get_env() == Some(&name)) {
            warnings
                .push(format!("{} is not an option and has no effect: see floorplane serve --help", name.display()));
        }
    }
    warnings
}

pub(crate) fn is_path(key: &str) -> bool {
    key.ends_with("_file")
        || key.ends_with("_dir")
        || key.starts_with("tls_")
        || key.starts_with("etcd_")
        || matches!(key, "config" | "state")
}

/// The flag for a key, up to and including the `=` before its value.
pub(crate) fn flag_for(key: &str) -> String {
    format!("--{}=", key.replace('_', "-"))
}

/// The name by which a flag replaces an inherited one. `--workers` and `--cpus` depend on each other, so they count as
/// one.
fn option_group(flag: &str) -> &str {
    match flag.split_once('=').map_or(flag, |(name, _)| name) {
        "--cpus" => "--workers",
        name => name,
    }
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    one.canonicalize().is_ok_and(|one| other.canonicalize().is_ok_and(|other| one == other))
}

pub(crate) fn is_url(text: &str) -> bool {
    // A mistyped etcd URL must give an error, and not be taken for a directory's name.
    text.contains("://") || text.starts_with("etcd:")
}

fn parse_state(path: PathBuf) -> Result<Place, String> {
    let text = path.to_string_lossy();
    if is_url(&text) {
        return Ok(Place::Etcd(Pair { url: text.parse()?, ca: None, identity: None, http_local: None }));
    }
    Ok(Place::Directory(path))
}

fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    text.trim().parse().map_err(|_| "give an IP address and a port, such as 127.0.0.1:8380 or [::1]:8380")
}

fn parse_ports(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    let range = parse_range(text).filter(|range| *range.start() > 0 && text.contains('-'));
    range.ok_or("give the first and the last port, from 1 to 65535, such as 30000-30999")
}

fn parse_cpus(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    parse_range(text).ok_or("give CPU numbers and ranges, such as 2,4-7")
}

fn parse_range(text: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Some(first.trim().parse().ok()?..=last.trim().parse().ok()?).filter(|range| !range.is_empty())
}

/// Checks each part first, because tracing would take a misspelt level for a module's name, and log nothing.
fn parse_log_filter(text: &str) -> Result<Targets, String> {
    let is_directive =
        |part: &str| part.contains('=') || part.starts_with("floorplane") || part.parse::<LevelFilter>().is_ok();
    match text.split(',').find(|part| part.is_empty() || !is_directive(part)) {
        Some(part) => Err(format!("`{part}` is none of off, error, warn, info, debug, trace or MODULE=LEVEL")),
        None => text.parse().map_err(|error| format!("{error}")),
    }
}
