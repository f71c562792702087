//! MBMS subchannel control: the APP packets named `MCMC` (§8.4).

use std::net::{IpAddr, SocketAddr};

use crate::app::Fields;
use crate::{AppBuf, Discard, Rtcp, Ssrc, TooLong};

const NAME: [u8; 4] = *b"MCMC";
/// Early in Release 13 the protocol had this name, and the group was in field 3.
const EARLY_NAME: [u8; 4] = *b"MCCP";
const EARLY_GROUP: u8 = 3;

const SUBCHANNEL: u8 = 0;
const TMGI: u8 = 1;
const GROUP: u8 = 2;
const MONITORING_STATE: u8 = 3;
const ANNOUNCEMENT: u8 = 3;

/// Identifies a bearer (§8.4.3.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tmgi {
    pub service_id: [u8; 3],
    /// The PLMN is omitted if it is that of the serving network.
    pub plmn: Option<[u8; 3]>,
}

/// Where on a bearer one group's packets go (§8.4.3.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subchannel {
    /// The multicast address, with the media port.
    pub media: SocketAddr,
    /// The number, up to 15, of the audio m-line in the bearer's announcement.
    pub media_line: u8,
    /// The number of the floor control m-line, from 1 to 15, and its port. Without them, floor messages
    /// go to the media port.
    pub floor: Option<(u8, u16)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// Tells clients which subchannel carries a group (§8.4.4).
    MapGroupToBearer { group: &'a str, tmgi: Tmgi, subchannel: Subchannel },
    /// Tells clients that a group has left its subchannel (§8.4.5).
    UnmapGroupToBearer { group: &'a str },
    /// Pages the clients of a group (§8.4.6).
    ApplicationPaging { group: &'a str },
    /// Tells clients about a bearer (§8.4.7). At most seven alternative TMGIs are read.
    BearerAnnouncement { tmgi: Tmgi, alternatives: [Option<Tmgi>; 7], monitoring: Option<bool> },
}

impl Tmgi {
    /// Parses a TMGI of three octets, or of six with a PLMN.
    pub fn parse(value: &[u8]) -> Option<Self> {
        let (&service_id, plmn) = value.split_first_chunk()?;
        Some(Self { service_id, plmn: if plmn.is_empty() { None } else { Some(plmn.try_into().ok()?) } })
    }

    fn write(&self, out: &mut AppBuf) -> Result<(), TooLong> {
        out.put(TMGI, &self.service_id, self.plmn.as_ref().map_or(&[], |plmn| plmn))
    }
}

impl Subchannel {
    pub fn floor_address(&self) -> SocketAddr {
        SocketAddr::new(self.media.ip(), self.floor.map_or(self.media.port(), |(_, port)| port))
    }

    fn parse(value: &[u8]) -> Option<Self> {
        let (&[lines, version], mut rest) = value.split_first_chunk()?;
        let mut port = || {
            let number;
            (number, rest) = rest.split_first_chunk()?;
            u16::try_from(u32::from_be_bytes(*number)).ok()
        };
        let floor = if lines & 0x0f == 0 { None } else { Some((lines & 0x0f, port()?)) };
        let media_port = port()?;
        let ip = match version >> 4 {
            0 => IpAddr::from(<[u8; 4]>::try_from(rest).ok()?),
            1 => IpAddr::from(<[u8; 16]>::try_from(rest).ok()?),
            _ => return None,
        };
        Some(Self { media: SocketAddr::new(ip, media_port), media_line: lines >> 4, floor })
    }

    /// Each port takes 32 bits on the wire.
    fn write(&self, out: &mut AppBuf) -> Result<(), TooLong> {
        let (floor_line, floor_port) = self.floor.unwrap_or_default();
        let mut head =
            [self.media_line << 4 | floor_line & 0x0f, u8::from(self.media.is_ipv6()) << 4, 0, 0, 0, 0, 0, 0, 0, 0];
        head[4..6].copy_from_slice(&floor_port.to_be_bytes());
        let end = if self.floor.is_some() { 10 } else { 6 };
        head[end - 2..end].copy_from_slice(&self.media.port().to_be_bytes());
        match self.media.ip() {
            IpAddr::V4(ip) => out.put(SUBCHANNEL, &head[..end], &ip.octets()),
            IpAddr::V6(ip) => out.put(SUBCHANNEL, &head[..end], &ip.octets()),
        }
    }
}

impl<'a> Message<'a> {
    /// The first message of a datagram.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Discard> {
        // A Bearer Announcement may lack the SSRC word, and is then no valid APP packet.
        let (subtype, data) = match datagram.split_first_chunk::<8>() {
            Some((&[0x83, _, _, _, ref name @ ..], data)) if *name == NAME => (ANNOUNCEMENT, data),
            _ => {
                let app = Rtcp::parse(datagram)?.apps().next().filter(|app| [NAME, EARLY_NAME].contains(&app.name));
                app.map(|app| (app.subtype, app.data)).ok_or(Discard::UnknownMessage)?
            }
        };
        let fields = Fields::parse(data)?;
        let group = || fields.text(GROUP).or(fields.text(EARLY_GROUP));
        let mut tmgis = fields.all(TMGI).filter_map(Tmgi::parse);
        let mut message = || match subtype {
            0 => Some(Self::MapGroupToBearer {
                group: group()?,
                tmgi: tmgis.next()?,
                subchannel: fields.read(SUBCHANNEL, Subchannel::parse)?,
            }),
            1 => Some(Self::UnmapGroupToBearer { group: group()? }),
            2 => Some(Self::ApplicationPaging { group: fields.text(GROUP)? }),
            _ => Some(Self::BearerAnnouncement {
                tmgi: tmgis.next()?,
                alternatives: std::array::from_fn(|_| tmgis.next()),
                monitoring: fields.read(MONITORING_STATE, |value| value.first().map(|&state| state != 0)),
            }),
        };
        if subtype > ANNOUNCEMENT { Err(Discard::UnknownMessage) } else { message().ok_or(Discard::MissingField) }
    }

    pub fn write(&self, ssrc: Ssrc) -> Result<AppBuf, TooLong> {
        let with_group = |subtype, group: &str| {
            let mut out = AppBuf::new(NAME, subtype, ssrc);
            out.put(GROUP, group.as_bytes(), &[]).map(|()| out)
        };
        match self {
            Self::MapGroupToBearer { group, tmgi, subchannel } => {
                let mut out = with_group(0, group)?;
                tmgi.write(&mut out)?;
                subchannel.write(&mut out).map(|()| out)
            }
            Self::UnmapGroupToBearer { group } => with_group(1, group),
            Self::ApplicationPaging { group } => with_group(2, group),
            Self::BearerAnnouncement { tmgi, alternatives, monitoring } => {
                let mut out = AppBuf::new(NAME, ANNOUNCEMENT, ssrc);
                std::iter::once(tmgi).chain(alternatives.iter().flatten()).try_for_each(|tmgi| tmgi.write(&mut out))?;
                if let Some(active) = *monitoring {
                    out.put(MONITORING_STATE, &[active.into()], &[])?;
                }
                out.remove_ssrc();
                Ok(out)
            }
        }
    }
}
