//! The options of `serve` and `check`: from flags, then the environment, then the process that is taken over, then the
//! configuration file.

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

const MOST_WORKERS: i64 = 1024;
/// A leg's id has 24 bits for its index.
const MOST_LEGS: i64 = 16_000_000;
const ENVIRONMENT_PREFIX: &str = "FLOORPLANE_";

#[derive(Clone, Copy, Debug, ValueEnum)]
enum IoChoice {
    Auto,
    Uring,
    Epoll,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum EgressChoice {
    Socket,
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

/// None has a default here, since the file may still supply it.
#[derive(Debug, Args)]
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
    /// Holds the bearer token for all but the health routes and the status page's files; read again on SIGHUP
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
    /// Its commands are ping, offer, answer, delete and query, with call-id, from-tag, direction and received-from as rtpengine
    /// has them. The flags mc-join, mc-invite and mc-end are for groups, mc-leg names a leg, mc-nat learns its ports, and a
    /// pong has mc-boot-id. Any plain field of a call or a leg is a key too, such as mc-user, mc-priority and mc-urgency.
    #[arg(long, env = "FLOORPLANE_NG", value_name = "ADDR", value_parser = parse_address)]
    ng: Option<SocketAddr>,
    /// The addresses or networks that may use ng, which has no other check [default: loopback]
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
    #[arg(long, env = "FLOORPLANE_WORKERS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MOST_WORKERS))]
    workers: Option<u16>,
    /// The CPUs to pin them to, one each, such as 2,4-7 [default: the affinity mask, divided among them]
    #[arg(long, env = "FLOORPLANE_CPUS", value_name = "LIST", value_delimiter = ',', value_parser = parse_cpus)]
    cpus: Option<Vec<RangeInclusive<u16>>>,
    /// How workers do I/O; auto falls back to epoll and says why [default: auto]
    #[arg(long, env = "FLOORPLANE_IO", ignore_case = true)]
    io: Option<IoChoice>,
    /// How unicast media leaves; xdp is faster, needs privileges, and bypasses netfilter and qdiscs [default: socket]
    #[arg(long, env = "FLOORPLANE_EGRESS", ignore_case = true)]
    egress: Option<EgressChoice>,
    /// The DSCP of media [default: 46]
    #[arg(long, env = "FLOORPLANE_DSCP_MEDIA", value_name = "N", value_parser = clap::value_parser!(u8).range(..64))]
    dscp_media: Option<u8>,
    /// The DSCP of floor messages [default: 40]
    #[arg(long, env = "FLOORPLANE_DSCP_FLOOR", value_name = "N", value_parser = clap::value_parser!(u8).range(..64))]
    dscp_floor: Option<u8>,
    /// The most legs that the node holds [default: 1000000]
    #[arg(long, env = "FLOORPLANE_MAX_LEGS", value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MOST_LEGS))]
    max_legs: Option<u32>,
    /// A talker's packets beyond so many a second are dropped and counted [default: 500]
    #[arg(long, env = "FLOORPLANE_MAX_TALKER_PPS", value_name = "N")]
    max_talker_pps: Option<NonZeroU32>,
    /// Where calls are kept across restarts. Nodes with one NODE name in etcd are a pair, and the one whose host has
    /// --media-ip is active [default: they are not kept]
    #[arg(long, env = "FLOORPLANE_STATE", value_name = "DIR|etcd://HOST:PORT,…/NODE")]
    #[arg(value_parser = PathBufValueParser::new().try_map(parse_state), value_hint = ValueHint::DirPath)]
    state: Option<Place>,
    /// The certificates to trust for etcd, in PEM; it turns TLS on
    #[arg(long, env = "FLOORPLANE_ETCD_CA", value_name = "FILE")]
    etcd_ca: Option<PathBuf>,
    /// The certificate chain to show to etcd, in PEM; it turns TLS on
    #[arg(long, env = "FLOORPLANE_ETCD_CERT", value_name = "FILE")]
    etcd_cert: Option<PathBuf>,
    /// That certificate's private key in PEM
    #[arg(long, env = "FLOORPLANE_ETCD_KEY", value_name = "FILE")]
    etcd_key: Option<PathBuf>,
    /// Holds a secret of at least 32 bytes, with which the stored records are sealed. A pair needs the same on both
    /// machines [default: for a state directory DIR, the file DIR.key, which the node makes]
    #[arg(long, env = "FLOORPLANE_STATE_KEY_FILE", value_name = "FILE")]
    state_key_file: Option<PathBuf>,
    /// Without a --state-key-file, off keeps the records in clear, floor keys included [default: on]
    #[arg(long, env = "FLOORPLANE_STATE_SEALING", ignore_case = true)]
    state_sealing: Option<SealingChoice>,
    /// Takes the sockets and the calls from the process that is running on the same --state, which then exits. That
    /// one's options hold unless they are given anew, or --config names another file
    #[arg(long, env = "FLOORPLANE_TAKE_OVER", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true)]
    take_over: Option<bool>,
    /// While the store cannot be written: carry changes out and mark them, or answer 503 [default: accept]
    #[arg(long, env = "FLOORPLANE_STORE_DOWN", ignore_case = true)]
    store_down: Option<StoreDownChoice>,
    /// The directory for the talk bursts of calls that have `record` [default: that field is refused]
    #[arg(long, env = "FLOORPLANE_RECORD_DIR", value_name = "DIR")]
    record_dir: Option<PathBuf>,
    /// A level, or levels by module as in warn,floorplane_control_api=debug [default: info]
    #[arg(long, env = "FLOORPLANE_LOG", value_name = "FILTER", value_parser = parse_log_filter)]
    log: Option<Targets>,
    /// The form of the log on standard error [default: text]
    #[arg(long, env = "FLOORPLANE_LOG_FORMAT", ignore_case = true)]
    log_format: Option<LogFormat>,
    /// Those that are not from the file, as flags that mean the same in any directory.
    #[arg(skip)]
    flags: Vec<String>,
}

/// Every option with its value.
#[derive(Debug)]
pub(crate) struct Resolved {
    pub(crate) settings: Settings,
    pub(crate) log: Targets,
    pub(crate) log_format: LogFormat,
    pub(crate) warnings: Vec<String>,
}

impl Options {
    /// A parser of flags alone.
    pub(crate) fn parser() -> Command {
        Self::augment_args(Command::new("serve").no_binary_name(true)).mut_args(|option| option.env(None))
    }

    /// `matches` are those that it was made from.
    pub(crate) fn complete(mut self, matches: &ArgMatches) -> anyhow::Result<Self> {
        for key in Self::parser().get_arguments().map(|option| option.get_id().as_str()) {
            let values = matches.get_raw(key).into_iter().flatten().filter(|_| !["state", "take_over"].contains(&key));
            for value in values {
                let value = if is_path(key) { std::path::absolute(value)?.into() } else { value.to_owned() };
                self.flags.push(format!("{}{}", flag_for(key), value.display()));
            }
        }
        self.with_file()
    }

    /// The state directory of the process that is to be taken over, if one is.
    pub(crate) fn to_take_over(&self) -> anyhow::Result<Option<&Path>> {
        match &self.state {
            _ if self.take_over != Some(true) => Ok(None),
            Some(Place::Directory(directory)) => Ok(Some(directory)),
            Some(Place::Etcd(_)) => bail!("--take-over is for a state directory: a pair is upgraded by a failover"),
            None => bail!("--take-over needs the --state of the process that is running"),
        }
    }

    /// `theirs` are the flags of the process that is taken over. Another configuration file is the way to do without
    /// them.
    pub(crate) fn inherit(mut self, theirs: &[String]) -> anyhow::Result<Self> {
        let their_file = theirs.iter().find_map(|flag| flag.strip_prefix(&flag_for("config"))).map(Path::new);
        if self.config.as_deref().is_some_and(|ours| their_file.is_none_or(|theirs| !is_same_file(ours, theirs))) {
            return Ok(self);
        }
        let mut flags = std::mem::take(&mut self.flags);
        let is_left_out = |flag: &&String| flags.iter().all(|own| subject(own) != subject(flag));
        let kept: Vec<_> = theirs.iter().filter(is_left_out).cloned().collect();
        let inherited = Self::parser().try_get_matches_from(&kept).and_then(|matches| Self::from_arg_matches(&matches));
        let inherited = inherited.context("this version cannot take the options of the running process")?;
        flags.extend(kept);
        // They come first, since none of them has been given anew, and `self` may have values from the file.
        Self { flags, ..inherited }.or(self).with_file()
    }

    fn with_file(self) -> anyhow::Result<Self> {
        let Some(path) = self.config.clone() else { return Ok(self) };
        Ok(self.or(config_file::read(&path).with_context(|| format!("--config {}", path.display()))?))
    }

    pub(crate) fn resolve(self) -> anyhow::Result<Resolved> {
        let (mut options, mut warnings) = (self, check_environment());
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
                Some(EgressChoice::Xdp) => Egress::Xdp,
                Some(EgressChoice::Socket) | None => Egress::Socket,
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
        (pair.ca, pair.http_local) = (self.etcd_ca.take(), self.http_local);
        pair.identity = self.etcd_cert.take().zip(self.etcd_key.take());
        Ok(())
    }

    fn or(self, file: Self) -> Self {
        Self {
            config: self.config.or(file.config),
            http: self.http.or(file.http),
            http_local: self.http_local.or(file.http_local),
            token_file: self.token_file.or(file.token_file),
            tls_cert: self.tls_cert.or(file.tls_cert),
            tls_key: self.tls_key.or(file.tls_key),
            ng: self.ng.or(file.ng),
            ng_allow: self.ng_allow.or(file.ng_allow),
            webhook: self.webhook.or(file.webhook),
            media_ip: self.media_ip.or(file.media_ip),
            ports: self.ports.or(file.ports),
            workers: self.workers.or(file.workers),
            cpus: self.cpus.or(file.cpus),
            io: self.io.or(file.io),
            egress: self.egress.or(file.egress),
            dscp_media: self.dscp_media.or(file.dscp_media),
            dscp_floor: self.dscp_floor.or(file.dscp_floor),
            max_legs: self.max_legs.or(file.max_legs),
            max_talker_pps: self.max_talker_pps.or(file.max_talker_pps),
            state: self.state.or(file.state),
            etcd_ca: self.etcd_ca.or(file.etcd_ca),
            etcd_cert: self.etcd_cert.or(file.etcd_cert),
            etcd_key: self.etcd_key.or(file.etcd_key),
            state_key_file: self.state_key_file.or(file.state_key_file),
            state_sealing: self.state_sealing.or(file.state_sealing),
            take_over: self.take_over.or(file.take_over),
            store_down: self.store_down.or(file.store_down),
            record_dir: self.record_dir.or(file.record_dir),
            flags: self.flags,
            log: self.log.or(file.log),
            log_format: self.log_format.or(file.log_format),
        }
    }

    /// The CPUs on which each worker may run.
    fn worker_cpus(&self, warnings: &mut Vec<String>) -> anyhow::Result<Vec<Vec<usize>>> {
        let allowed = host::allowed_cpus();
        let mut cpus = Vec::new();
        for cpu in self.cpus.iter().flatten().cloned().flatten().map(usize::from) {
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

/// An unknown variable is only warned of, since Kubernetes sets some for a service of this name.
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

/// To be followed by the value.
pub(crate) fn flag_for(key: &str) -> String {
    format!("--{}=", key.replace('_', "-"))
}

/// What a flag decides. The number of workers and their CPUs only make sense together.
fn subject(flag: &str) -> &str {
    match flag.split_once('=').map_or(flag, |(name, _)| name) {
        "--cpus" => "--workers",
        name => name,
    }
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    one.canonicalize().is_ok_and(|one| other.canonicalize().is_ok_and(|other| one == other))
}

pub(crate) fn is_url(text: &str) -> bool {
    // A slip in one must not make a directory of it.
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

/// A misspelt level would be taken for the name of a module, and turn the log off.
fn parse_log_filter(text: &str) -> Result<Targets, String> {
    let is_directive =
        |part: &str| part.contains('=') || part.starts_with("floorplane") || part.parse::<LevelFilter>().is_ok();
    match text.split(',').find(|part| part.is_empty() || !is_directive(part)) {
        Some(part) => Err(format!("`{part}` is none of off, error, warn, info, debug, trace or MODULE=LEVEL")),
        None => text.parse().map_err(|error| format!("{error}")),
    }
}
