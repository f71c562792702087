//! Tests every MCPC, MCMC and MB2-U vector of `messages.json`. Each message is built from the listed values alone.

use std::net::SocketAddr;

use floorplane_wire::mcmc::{self, Subchannel, Tmgi};
use floorplane_wire::mcpc::{self, Connect, ReasonCode, SessionIdentity, SessionType};
use floorplane_wire::mcpt::{Field, FloorIndicator, Message, MessageType};
use floorplane_wire::{Rtcp, Ssrc, TooLong, mb2u};
use serde_json::Value;

fn vectors(wanted: impl Fn(&Value) -> bool) -> Vec<Value> {
    serde_json::from_str::<Vec<Value>>(include_str!("messages.json")).unwrap().into_iter().filter(wanted).collect()
}

fn values(listed: &Value, id: u8) -> impl Iterator<Item = &Value> {
    listed["fields"].as_array().unwrap().iter().filter(move |field| field["id"] == id).map(|field| &field["value"])
}

fn number(value: &Value) -> u32 {
    value.as_u64().unwrap() as u32
}

#[test]
fn every_mcpc_vector_is_read_and_written() {
    let vectors = vectors(|vector| vector["decoded"][0]["app_name"] == "MCPC");
    assert_eq!(vectors.len(), 6);
    for vector in vectors {
        let listed = &vector["decoded"][0];
        let field = |id| values(listed, id).next();
        let text = |id| field(id).and_then(Value::as_str);
        let session = field(1).map(|identity| SessionIdentity {
            session_type: SessionType(number(&identity["session_type"]) as u8),
            uri: identity["uri"].as_str().unwrap(),
        });
        let key_message = text(192).map(|text| hex::decode(text).unwrap());
        let expected = match listed["message"].as_str().unwrap() {
            "connect" => mcpc::Message::Connect(Connect {
                session: session.unwrap(),
                group: text(3),
                media_streams: field(0)
                    .map(|lines| ["media_stream", "control_channel"].map(|key| number(&lines[key]) as u8)),
                warning: text(2),
                confirmed: field(4).map(|state| state == 1),
                inviting_user: text(5),
                invited_user: text(8),
                key_message: key_message.as_deref(),
            }),
            "disconnect" => {
                mcpc::Message::Disconnect { session: session.unwrap(), cause: field(7).map(|n| number(n) as u16) }
            }
            _ => mcpc::Message::Acknowledge(ReasonCode(number(field(6).unwrap()) as u16)),
        };
        let bytes = hex::decode(vector["hex"].as_str().unwrap()).unwrap();
        let app = Rtcp::parse(&bytes).unwrap().apps().next().unwrap();
        assert_eq!(mcpc::Message::parse(app), Ok(expected), "{}", vector["name"]);
        assert_eq!(expected.write(Ssrc(number(&listed["ssrc"]))).unwrap().as_bytes(), bytes, "{}", vector["name"]);
    }
}

fn tmgi(value: &Value) -> Tmgi {
    let [_, service_id @ ..] = number(&value["service_id"]).to_be_bytes();
    let plmn = value.get("mcc").map(|mcc| {
        assert_eq!((mcc.as_str(), value["mnc"].as_str()), (Some("001"), Some("01")));
        [0x00, 0xf1, 0x10]
    });
    Tmgi { service_id, plmn }
}

fn subchannel(value: &Value) -> Subchannel {
    Subchannel {
        media: SocketAddr::new(
            value["address"].as_str().unwrap().parse().unwrap(),
            number(&value["media_port"]) as u16,
        ),
        media_line: number(&value["audio_mline"]) as u8,
        floor: value.get("floor_port").map(|port| (number(&value["floor_mline"]) as u8, number(port) as u16)),
    }
}

#[test]
fn every_mcmc_vector_is_read_and_written() {
    let vectors = vectors(|vector| matches!(vector["decoded"][0]["app_name"].as_str(), Some("MCMC" | "MCCP")));
    assert_eq!(vectors.len(), 9);
    for vector in vectors {
        let listed = &vector["decoded"][0];
        let field = |id| values(listed, id).next();
        let group = || field(2).or(field(3)).and_then(Value::as_str).unwrap();
        let mut tmgis = values(listed, 1).map(tmgi);
        let expected = match listed["message"].as_str().unwrap() {
            "map_group_to_bearer" => mcmc::Message::MapGroupToBearer {
                group: group(),
                tmgi: tmgis.next().unwrap(),
                subchannel: subchannel(field(0).unwrap()),
            },
            "unmap_group_to_bearer" => mcmc::Message::UnmapGroupToBearer { group: group() },
            "application_paging" => mcmc::Message::ApplicationPaging { group: group() },
            _ => mcmc::Message::BearerAnnouncement {
                tmgi: tmgis.next().unwrap(),
                alternatives: std::array::from_fn(|_| tmgis.next()),
                monitoring: field(3).map(|state| state == 1),
            },
        };
        let bytes = hex::decode(vector["hex"].as_str().unwrap()).unwrap();
        assert_eq!(mcmc::Message::parse(&bytes), Ok(expected), "{}", vector["name"]);
        if vector["use"] == "encode_and_decode" {
            let ssrc = Ssrc(listed["ssrc"].as_u64().unwrap_or(0) as u32);
            assert_eq!(expected.write(ssrc).unwrap().as_bytes(), bytes, "{}", vector["name"]);
        }
    }
}

#[test]
fn the_mb2u_vector_is_written_byte_for_byte() {
    let [vector] = &vectors(|vector| vector["kind"] == "mb2u_payload")[..] else { panic!("there is one") };
    let address = |key: &str| vector["inner"][key].as_str().unwrap().parse::<SocketAddr>().unwrap();
    let mut idle = Message::new(MessageType::Idle, Ssrc(number(&vector["decoded"][0]["ssrc"])));
    idle.push(Field::SequenceNumber(1)).unwrap();
    idle.push(Field::Indicator(FloorIndicator::NORMAL)).unwrap();

    let source = address("source").ip();
    let to = address("destination");
    let buffer = &mut [0; mb2u::MAX_PACKET_BYTES];
    assert_eq!(
        mb2u::packet(source, to, 64, idle.as_bytes(), buffer).unwrap(),
        hex::decode(vector["hex"].as_str().unwrap()).unwrap()
    );
    assert_eq!(mb2u::packet(source, to, 64, &[0; 1500], buffer), Err(TooLong));
}
