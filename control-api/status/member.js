// One member: everything that may explain why it cannot hear, or cannot be heard.

import { callPath, read, repeat } from "./api.js";
import { ago, element, link, micros, name, number, show, table } from "./dom.js";

const DROPS = {
  no_floor: "It sent speech while it did not have the floor.",
  hold: "It sent speech while on hold.",
  malformed: "Its packets could not be parsed. Are its two ports swapped?",
  oversized: "Its packets were too long.",
  unknown_message: "It sent control messages of a kind that the node does not know.",
  unexpected: "Its packets had no meaning on that port, or in that state.",
  unknown_source: "Its packets came before it had joined, or after the call had ended.",
  rtcp_report: "RTCP reports are passed on only between two parties. This is harmless.",
  not_authorised: "It made a dispatcher's request, and is none.",
  rate_limit: "It sent faster than its limit.",
  buffer_full: "It spoke for too long before anyone had answered.",
  overload: "The worker had too much to send.",
  not_authentic: "Its floor messages were in clear, changed, or under another key.",
  replayed: "Its protected messages had come before.",
  other: "Earlier drops, whose reasons are no longer kept.",
};

/** Many NATs forget a UDP port that has been quiet for this long. */
const NAT_MEMORY_MS = 30_000;

export const pathBadge = (leg) => (leg.link ? "link" : leg.path);

/** Gives each leg the `client` that has its addresses, NAT and SDP: that is the leg's session, or else the leg. */
export async function withClients(signal, legs) {
  const ids = legs.map((leg) => leg.session).filter(Boolean);
  const sessions = await read(signal, ...ids.map((id) => `/v1/sessions/${encodeURIComponent(id)}`));
  return legs.map((leg) => ({ ...leg, client: sessions[ids.indexOf(leg.session)] ?? leg }));
}

/** Marks a member to whom speech does not go, or may not get. One who merely sends nothing is not marked. */
export function hearingBadge(leg) {
  const mark = (text, tone, why) => element(`span.badge.${tone}`, { title: why }, text);
  if (leg.path === "none" && !leg.link) return mark("cannot hear", "bad", whyNone(leg, leg.client));
  const isBehindNat = leg.path === "unicast" && Boolean(leg.client.nat_ip);
  return isBehindNat && !isPortKnown(leg) && mark("may not hear", "warn", "its port behind the NAT is unknown");
}

/** RTCP reports also count as hearing from the client, but if they have a port of their own they do not reveal its media port. */
function isPortKnown({ client, remote, stats }) {
  const hasSent = client.rtcp_mux ? stats.media_heard_ms_ago !== null : stats.media_packets_received > 0;
  return hasSent || remote.media !== client.media;
}

/** `sendsNothing` tells whether a leg has the floor and is silent. */
export function memberView(signal, call, id, sendsNothing) {
  const [user, body] = [element("span.quiet"), element("div")];
  const close = element("a.close", { href: link(call).getAttribute("href") }, "Close");
  const refresh = async () => {
    const [found, { role }] = await read(signal, callPath(call, "legs", id), "/v1/node");
    const [leg] = found ? await withClients(signal, [found]) : [];
    show(user, leg && [name(leg.user), leg.alias && [" · ", name(leg.alias)]]);
    show(body, leg ? describe(leg, findings(leg, role, sendsNothing(id))) : element("p.bad", "The call has no such member now."));
  };
  repeat(signal, refresh, (error) => show(user, error.message));
  const head = element("div.head", element("h2", { tabindex: -1 }, "Member ", name(id)), user, close);
  return element("section.member", head, body);
}

function describe(leg, sentences) {
  const found = element("ul.findings", sentences.map(([tone, ...text]) => element(`li.${tone}`, text)));
  if (leg.link) return found;
  const { stats } = leg;
  const ports = {
    Port: (port) => port,
    "The node sends to": (port) => leg.remote[port] ?? "–",
    "It must send to": (port) => leg.local[port],
    "#Last heard": (port) => ago(stats[`${port}_heard_ms_ago`]),
    "#Packets from it": (port) => number(stats[`${port}_packets_received`]),
    "#Packets to it": (port) => number(stats[`${port}_packets_sent`]),
  };
  const drops = {
    "Dropped as": ([reason]) => element("code", reason),
    "#Packets": ([, packets]) => number(packets),
    Meaning: ([reason]) => DROPS[reason] ?? "",
  };
  const others = [
    `Its speech: ${number(stats.media_packets_lost)} lost on the way here, jitter ${micros(stats.jitter_us)}`,
    `Media bytes: ${number(stats.media_bytes_received)} from it, ${number(stats.media_bytes_sent)} to it`,
    `RTCP: ${number(stats.rtcp_packets_received)} from it, ${number(stats.rtcp_packets_sent)} to it`,
    leg.codec && `Codec: ${leg.codec}`,
    leg.payload_type !== null && `Payload type: ${leg.payload_type}`,
  ].filter(Boolean);
  const dropped = Object.entries(stats.drops);
  return [
    found,
    table(ports, ["media", "floor"]),
    dropped.length > 0 && table(drops, dropped),
    element("p.quiet", dropped.length === 0 && "Nothing from it was dropped · ", others.join(" · ")),
  ];
}

/** Each is a tone and a sentence. The first says which way speech goes, or why it goes nowhere. */
function findings(leg, role, sendsNothing) {
  if (role === "standby") return [["warn", "This node stands by, and sends nothing. Ask the active node of the pair."]];
  if (leg.link) return [["good", "This is a link to the call ", link(leg.link), ", and has no ports."]];
  const { client, stats } = leg;
  const [mediaIsSilent, floorIsSilent] = [stats.media_heard_ms_ago === null, stats.floor_heard_ms_ago === null];
  const isUnicast = leg.path === "unicast";
  const isKnown = isPortKnown(leg);
  return [
    leg.path === "none" && ["bad", `No speech is sent to it: ${whyNone(leg, client)}.`],
    leg.path === "bearer" && ["good", "Speech goes on the bearer ", name(leg.bearer), ", where it reports listening."],
    isUnicast && ["good", `Speech goes by unicast to ${leg.remote.media}.`],
    isUnicast && leg.bearer && ["warn", "It reports the bearer ", name(leg.bearer), ", which does not carry this call."],
    isUnicast && client.nat_ip && !isKnown &&
      ["bad", `It may be behind ${client.nat_ip}, and its media port has not been learned: it must send a keep-alive.`],
    isUnicast && client.nat_ip && isKnown && (mediaIsSilent || stats.media_heard_ms_ago >= NAT_MEMORY_MS) &&
      ["warn", "Its media port has been quiet, so its NAT may have closed it: it must send keep-alives more often."],
    sendsNothing && ["bad", "It has the floor, and no speech comes from it. Check its microphone, and the address that it sends from."],
    !sendsNothing && leg.remote.media && mediaIsSilent && floorIsSilent &&
      ["quiet", "Nothing has come from it, as is normal for one who only listens. If it does send, its address is wrong."],
    isUnicast && stats.media_packets_sent === 0 && ["quiet", "No speech has been sent to it yet. Has anyone else talked?"],
    leg.hears !== "both" && ["warn", `While two talk in a dual floor, it hears only the ${leg.hears} one.`],
    leg.receive_only && ["quiet", "It may only listen."],
  ].filter(Boolean);
}

function whyNone(leg, client) {
  if (leg.hold) return "it is on hold";
  if (leg.stats.vanished) return "it has stopped sending its reports or keep-alives";
  if (leg.stats.media_stopped) return "it has asked for its unicast media to stop";
  if (/^a=(sendonly|inactive)/m.test(client.sdp ?? "")) return "its SDP says that it does not receive";
  if (!leg.remote.media) return leg.invite ? "it is invited, and has not answered" : "it has no address";
  return leg.session ? "its session has not accepted the call" : "it does not take media now";
}
