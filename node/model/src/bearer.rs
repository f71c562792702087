//! An MBMS bearer.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use floorplane_engine::{Delivery, MAX_SUBCHANNELS, Multicast, Subchannel, Tmgi};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::body::{Body, JsonType, Spec};
use crate::host::Host;
use crate::name::check_name;
use crate::network::{MediaIp, is_unicast};
use crate::problem::Problem;
use crate::secret::{KeyChange, KeyRequest, KeyView, Secret};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = BearerSettings)]
pub struct BearerSpec {
    /// Required. The TMGI in hex: the MBMS service ID, followed by the PLMN if that is not the serving one.
    #[schema(example = "00000100f110")]
    tmgi: String,
    /// The BM-SC's MB2-U address. Without it, packets go out as IP multicast.
    #[schema(value_type = Option<String>)]
    pub tunnel: Option<SocketAddr>,
    /// The general purpose subchannel: a multicast address and port.
    #[schema(value_type = Option<String>)]
    pub control: Option<SocketAddr>,
    #[schema(max_items = 256)]
    subchannels: Vec<SubchannelSpec>,
    /// The source address of the multicast packets.
    #[schema(value_type = Option<String>)]
    source: Option<IpAddr>,
    /// Without `tunnel`: the name or address of the interface to send on. By default that of the first media address.
    interface: Option<String>,
    #[schema(minimum = 1, maximum = 255)]
    ttl: u8,
    #[serde(skip)]
    pub control_key: Option<Box<Secret>>,
    #[serde(skip)]
    pub floor_key: Option<Box<Secret>>,
}

/// A request to create or change a bearer.
#[derive(Debug, ToSchema)]
pub struct BearerChange {
    #[serde(flatten)]
    spec: BearerSpec,
    /// The SRTCP key for Map Group To Bearer, Unmap Group To Bearer and paging messages.
    #[schema(value_type = Option<KeyRequest>, required = false)]
    control_key: KeyChange,
    /// The SRTCP key for the floor messages on the bearer.
    #[schema(value_type = Option<KeyRequest>, required = false)]
    floor_key: KeyChange,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(as = Subchannel)]
struct SubchannelSpec {
    /// Required. The multicast address and port of the speech.
    #[schema(value_type = Option<String>)]
    media: Option<SocketAddr>,
    /// Where floor messages go: the multicast address of `media`, with a port. By default they go to the media port.
    #[schema(value_type = Option<String>)]
    floor: Option<SocketAddr>,
    /// The number of the audio m-line in the bearer's announcement. By default 1.
    #[schema(maximum = 15)]
    media_line: Option<u8>,
    /// The number of the floor control m-line. By default the one after `media_line`, or 0 without `floor`.
    #[schema(maximum = 15)]
    floor_line: Option<u8>,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Bearer)]
pub struct BearerView {
    id: Arc<str>,
    #[serde(flatten)]
    spec: BearerSpec,
    control_key: Option<KeyView>,
    floor_key: Option<KeyView>,
    pub revision: u64,
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = PagingRequest)]
pub struct PageRequest {
    /// Required. The MCPTT group ID.
    group: Arc<str>,
}

impl Spec for PageRequest {}

impl PageRequest {
    pub fn checked(self) -> Result<Arc<str>, Problem> {
        check_name("group", &self.group).map(|()| self.group)
    }
}

impl Spec for BearerSpec {
    const READ_ONLY: &[(&str, JsonType)] = &[("id", JsonType::Text), ("revision", JsonType::Integer)];
}

impl BearerChange {
    /// Reads a request's body. `current` is the existing bearer for a PATCH, and `None` for a PUT.
    pub fn parse(mut body: Body, current: Option<&BearerSpec>) -> Result<Self, Problem> {
        let control_key = KeyChange::take(&mut body, "control_key")?;
        let floor_key = KeyChange::take(&mut body, "floor_key")?;
        Ok(Self { spec: body.apply(current)?, control_key, floor_key })
    }

    pub fn apply(self, old: Option<&BearerSpec>) -> Result<BearerSpec, Problem> {
        let control_key = self.control_key.replace("control_key", old.and_then(|old| old.control_key.as_deref()))?;
        let floor_key = self.floor_key.replace("floor_key", old.and_then(|old| old.floor_key.as_deref()))?;
        BearerSpec { control_key, floor_key, ..self.spec }.checked()
    }
}

impl BearerView {
    pub fn new(id: Arc<str>, spec: BearerSpec, revision: u64) -> Self {
        let (control_key, floor_key) = (Secret::view(&spec.control_key), Secret::view(&spec.floor_key));
        Self { id, spec, control_key, floor_key, revision }
    }
}

impl Default for BearerSpec {
    fn default() -> Self {
        Self {
            tmgi: String::new(),
            tunnel: None,
            control: None,
            subchannels: Vec::new(),
            source: None,
            interface: None,
            ttl: 64,
            control_key: None,
            floor_key: None,
        }
    }
}

impl BearerSpec {
    /// Checks the values, and fills in the subchannels' defaults.
    pub fn checked(mut self) -> Result<Self, Problem> {
        self.tmgi.make_ascii_lowercase();
        self.tmgi()?;
        if self.ttl == 0 {
            return Err(Problem::invalid("ttl", "must be from 1 to 255"));
        }
        if self.subchannels.len() > MAX_SUBCHANNELS {
            return Err(Problem::invalid("subchannels", format_args!("may have at most {MAX_SUBCHANNELS} entries")));
        }
        if let Some(tunnel) = &mut self.tunnel {
            tunnel.set_ip(tunnel.ip().to_canonical());
            if !is_unicast(tunnel.ip()) || tunnel.port() == 0 {
                return Err(Problem::invalid("tunnel", "must be a unicast address with a port"));
            }
        }
        let mut addresses = Vec::from_iter(self.control.map(|control| ("control".to_owned(), control)));
        for (index, subchannel) in self.subchannels.iter_mut().enumerate() {
            addresses.extend(subchannel.check(&format!("subchannels[{index}]"))?);
        }
        for (index, (field, address)) in addresses.iter().enumerate() {
            if address.is_ipv4() != addresses[0].1.is_ipv4() {
                let detail = format_args!("must be of the same IP family as `{}`", addresses[0].0);
                return Err(Problem::invalid(field, detail));
            }
            check_multicast(field, *address)?;
            if let Some((other, _)) = addresses[..index].iter().find(|(_, other)| other == address) {
                return Err(Problem::invalid(field, format_args!("is the same as `{other}`")));
            }
        }
        let is_other_family = |ip: IpAddr| self.is_ipv4().is_some_and(|v4| v4 != ip.is_ipv4());
        if self.source.is_some_and(|source| !is_unicast(source) || is_other_family(source)) {
            return Err(Problem::invalid("source", "must be a unicast address of the subchannels' IP family"));
        }
        Ok(self)
    }

    pub fn tmgi(&self) -> Result<Tmgi, Problem> {
        // A PLMN is decimal digits, with F in place of the third digit of a short network code.
        let is_plmn = |[a, b, c]: [u8; 3]| {
            [a >> 4, a & 15, b & 15, c >> 4, c & 15].iter().all(|&digit| digit < 10) && matches!(b >> 4, 0..10 | 15)
        };
        let tmgi = hex::decode(&self.tmgi).ok().and_then(|bytes| Tmgi::parse(&bytes));
        let detail = "must be six hex digits of service ID, perhaps followed by the six of a PLMN, as in 00000100f110";
        tmgi.filter(|tmgi| tmgi.plmn.is_none_or(is_plmn)).ok_or_else(|| Problem::invalid("tmgi", detail))
    }

    pub fn subchannels(&self) -> Vec<Subchannel> {
        let convert = |spec: &SubchannelSpec| {
            let floor = spec.floor_line.zip(spec.floor.map(|floor| floor.port()));
            Some(Subchannel { media: spec.media?, media_line: spec.media_line?, floor })
        };
        self.subchannels.iter().filter_map(convert).collect()
    }

    /// Works out how the bearer's packets are sent. The node's media addresses, `ours`, supply the defaults.
    pub fn delivery(&self, ours: &[MediaIp], host: &dyn Host) -> Result<Delivery, Problem> {
        let of_family = ours.iter().find(|ours| self.is_ipv4().is_none_or(|v4| v4 == ours.bound.is_ipv4()));
        if let Some(to) = self.tunnel {
            if self.interface.is_some() {
                let detail = "does not go with `tunnel`, which follows the host's routes";
                return Err(Problem::invalid("interface", detail));
            }
            let source = self.source.or(of_family.map(|ours| ours.announced));
            let detail = "is required, since the node has no --media-ip of this family";
            let source = source.ok_or_else(|| Problem::invalid("source", detail))?;
            return Ok(Delivery::Tunnel { to, source, ttl: self.ttl });
        }
        // A standby does not have its media addresses yet, so their interface is also looked for by subnet.
        let is_ours = |ip: IpAddr| ours.iter().any(|ours| ours.bound == ip && !ip.is_unspecified());
        let interface_with = |ip| if is_ours(ip) { host.interface_for(ip) } else { host.interface_with(ip) };
        let interface = match &self.interface {
            Some(name) => (name.parse().ok().and_then(interface_with).or_else(|| host.interface_named(name)))
                .ok_or_else(|| Problem::invalid("interface", format_args!("is `{name}`, which this host lacks")))?,
            None => (of_family.or(ours.first()).and_then(|ours| host.interface_for(ours.bound)))
                .ok_or_else(|| Problem::invalid("interface", "is required, since --media-ip names no one interface"))?,
        };
        if self.source.is_some_and(|source| !is_ours(source) && !host.is_local(source)) {
            return Err(Problem::invalid("source", "must be an address of this host, unless there is a `tunnel`"));
        }
        Ok(Delivery::Multicast(Multicast { interface, ttl: self.ttl, source: self.source }))
    }

    fn is_ipv4(&self) -> Option<bool> {
        Some(self.control.or_else(|| self.subchannels.first()?.media)?.is_ipv4())
    }
}

impl SubchannelSpec {
    /// Checks the subchannel and fills in its defaults. Returns its addresses, each with the name of its field.
    fn check(&mut self, path: &str) -> Result<Vec<(String, SocketAddr)>, Problem> {
        let field = |name| format!("{path}.{name}");
        let media = self.media.ok_or_else(|| Problem::invalid(&field("media"), "is required"))?;
        check_multicast(&field("media"), media)?;
        // Map Group To Bearer has room for only one address, and four bits for each m-line number.
        if self.floor.is_some_and(|floor| floor.ip() != media.ip()) {
            return Err(Problem::invalid(&field("floor"), "must have the multicast address of `media`"));
        }
        let media_line = *self.media_line.get_or_insert(1);
        if !(1..=15).contains(&media_line) {
            return Err(Problem::invalid(&field("media_line"), "must be from 1 to 15"));
        }
        let floor_line = *self.floor_line.get_or_insert(self.floor.map_or(0, |_| media_line + 1));
        if floor_line > 15 || floor_line == media_line || (floor_line == 0) != self.floor.is_none() {
            let detail = "must be another line, from 1 to 15, with `floor`; and 0 without";
            return Err(Problem::invalid(&field("floor_line"), detail));
        }
        let floor = self.floor.filter(|&floor| floor != media).map(|floor| (field("floor"), floor));
        Ok([(field("media"), media)].into_iter().chain(floor).collect())
    }
}

fn check_multicast(field: &str, address: SocketAddr) -> Result<(), Problem> {
    if address.ip().is_multicast() && address.port() != 0 {
        return Ok(());
    }
    Err(Problem::invalid(field, format_args!("must be a multicast address with a port, and {address} is not")))
}
