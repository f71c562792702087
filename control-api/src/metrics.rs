//! The Prometheus page, made at each scrape from what the workers have just reported.

use floorplane_engine::{Channel, Counters, DropReason, Traffic};
use floorplane_runtime::{Distribution, EgressCounters};
use prometheus::TextEncoder;
use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType};

use crate::control::Control;
use floorplane_service::StoreTotals;
use floorplane_service::events::channel_name;
use floorplane_service::measurements::Measurements;

/// The last bucket is the budget for access time in TS 22.179.
const BUCKETS_MICROS: [u64; 14] =
    [10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 20_000, 50_000, 100_000, 300_000];

type Labels = Vec<(&'static str, String)>;

#[derive(Default)]
struct Families(Vec<MetricFamily>);

pub(crate) fn render(control: &Control, measured: &Measurements) -> String {
    let mut page = Families::default();
    let workers = || measured.workers.iter().enumerate().map(|(number, state)| (("worker", number.to_string()), state));
    let traffic = |pick: fn(&Counters) -> &[Traffic; 2], unit: fn(&Traffic) -> u64| {
        workers().flat_map(move |(worker, state)| {
            [Channel::Media, Channel::Floor].map(|channel| {
                let labels = vec![("channel", channel_name(channel).into()), worker.clone()];
                (labels, unit(&pick(&state.counters)[channel as usize]))
            })
        })
    };
    page.counter("packets_received_total", "Datagrams received.", traffic(|c| &c.received, |t| t.packets));
    page.counter("packets_sent_total", "Datagrams handed to the kernel.", traffic(|c| &c.sent, |t| t.packets));
    page.counter("received_bytes_total", "UDP payload received.", traffic(|c| &c.received, |t| t.bytes));
    page.counter("sent_bytes_total", "UDP payload handed to the kernel.", traffic(|c| &c.sent, |t| t.bytes));
    page.counter(
        "bearer_packets_sent_total",
        "The datagrams sent that went to bearers.",
        traffic(|c| &c.sent_to_bearers, |t| t.packets),
    );
    let each = |pick: fn(&Counters) -> u64| workers().map(move |(worker, state)| (vec![worker], pick(&state.counters)));
    page.counter(
        "copies_saved_total",
        "Unicast copies not made, because the leg listens on a bearer.",
        each(|c| c.copies_saved),
    );
    page.counter("crossings_total", "Packets and notices taken from other workers.", each(|c| c.worker_messages));
    let frames = workers().flat_map(|(worker, state)| {
        let counts = [("decoded", state.counters.frames_decoded), ("encoded", state.counters.frames_encoded)];
        counts.map(|(direction, count)| (vec![("direction", direction.into()), worker.clone()], count))
    });
    page.counter("codec_frames_total", "Frames of 20 ms that were transcoded or mixed.", frames);
    let by_way =
        |pick: fn(EgressCounters) -> u64| workers().map(move |(worker, state)| (vec![worker], pick(state.egress)));
    page.counter("xdp_packets_sent_total", "The datagrams sent that went by AF_XDP.", by_way(|c| c.by_xdp));
    page.counter(
        "packet_socket_packets_sent_total",
        "The datagrams sent that went by the packet socket.",
        by_way(|c| c.by_packet_socket),
    );
    let fallbacks = workers().flat_map(|(worker, state)| {
        state.egress.fallbacks().map(move |(reason, count)| (vec![("reason", reason.into()), worker.clone()], count))
    });
    page.counter("xdp_fallbacks_total", "Datagrams that AF_XDP or the packet socket left to a UDP socket.", fallbacks);
    let drops = workers().flat_map(|(worker, state)| {
        let sample = move |&reason: &DropReason| {
            (vec![("reason", reason.name().into()), worker.clone()], state.counters.drops(reason))
        };
        DropReason::ALL.iter().map(sample)
    });
    page.counter("drops_total", "Packets, messages and copies that went no further.", drops);
    let events = control.service.events.totals().into_iter().map(|(name, count)| (vec![("type", name.into())], count));
    page.counter("events_total", "Events published.", events);
    page.counter("events_lost_total", "Events that a worker could not queue.", [(vec![], measured.events_lost())]);
    let ng = control.ng.lock();
    let requests = ng.requests.iter().map(|(&(command, result), &count)| {
        (vec![("command", command.into()), ("result", result.replace(' ', "_"))], count)
    });
    page.counter("ng_requests_total", "ng requests, by their outcome.", requests);
    let drops = ng.drops.iter().map(|(&reason, &count)| (vec![("reason", reason.into())], count));
    page.counter("ng_drops_total", "Datagrams on the ng port that got no reply.", drops);
    drop(ng);
    let attempts = control.webhook.iter().flat_map(|attempts| attempts.totals());
    let attempts = attempts.map(|(result, count)| (vec![("result", result.into())], count));
    page.counter("webhook_attempts_total", "Attempts to post an event to the webhook.", attempts);

    page.gauge("calls", "Calls whose home is a worker.", workers().map(|(worker, state)| (vec![worker], state.calls)));
    page.gauge(
        "legs",
        "Legs, and sessions without one, on a worker.",
        workers().map(|(worker, state)| (vec![worker], state.legs)),
    );
    let service = &control.service;
    let (node, (used, blocks), unsaved) =
        service.read(|state| (service.node_view(state), state.blocks_in_use(), state.unsaved_count()));
    page.gauge(
        "active",
        "1 while the node serves, and 0 while it stands by.",
        [(vec![], (node.role == "active").into())],
    );
    if let Some(pair) = service.pair_status() {
        page.gauge("standby_loaded", "0 while a standby is loading its calls.", [(vec![], pair.is_loaded.into())]);
        let unservable = [(vec![], pair.unservable)];
        page.gauge("standby_unservable_records", "Records that this node would quarantine at a failover.", unservable);
    }
    if let Some(StoreTotals { commits, failures, quarantined }) = service.store_totals() {
        page.gauge("store_up", "0 while the store cannot be written.", [(vec![], (node.store == Some("up")).into())]);
        page.gauge("store_unsaved_records", "Records whose latest change is not in the store.", [(vec![], unsaved)]);
        page.gauge("store_set_aside_records", "Stored records that could not be restored.", [(vec![], quarantined)]);
        page.counter("store_failures_total", "Commits that failed or stalled.", [(vec![], failures)]);
        page.histogram("store_commit_seconds", "How long each commit to the store took.", &commits);
    }
    page.gauge("sessions", "Pre-established sessions.", [(vec![], node.sessions)]);
    page.gauge("bearers", "MBMS bearers.", [(vec![], node.bearers)]);
    page.gauge("port_blocks", "Port blocks in the pool.", [(vec![], blocks)]);
    page.gauge("port_blocks_in_use", "Port blocks with at least one leg.", [(vec![], used)]);
    page.gauge("draining", "1 while new calls are refused.", [(vec![], node.draining.into())]);
    let info = vec![("boot_id", node.boot_id), ("io", node.io.into()), ("version", node.version.into())];
    page.gauge("node_info", "What is running.", [(info, 1)]);

    let total = &measured.total;
    page.histogram(
        "floor_access_seconds",
        "From a Floor Request to the Floor Granted that answers it at once.",
        &total.access,
    );
    page.histogram("forward_delay_seconds", "From a media packet to its last copy.", &total.forward);
    TextEncoder::new().encode_to_string(&page.0).expect("every family has a name and a sample")
}

impl Families {
    fn counter(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, u64)>) {
        let metrics = samples.into_iter().map(|(labels, value)| {
            let mut metric = labelled(labels);
            let mut counter = Counter::default();
            counter.set_value(value as f64);
            metric.set_counter(counter);
            metric
        });
        self.add(name, help, MetricType::COUNTER, metrics.collect());
    }

    fn gauge(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, usize)>) {
        let metrics = samples.into_iter().map(|(labels, value)| {
            let mut metric = labelled(labels);
            let mut gauge = Gauge::default();
            gauge.set_value(value as f64);
            metric.set_gauge(gauge);
            metric
        });
        self.add(name, help, MetricType::GAUGE, metrics.collect());
    }

    fn histogram(&mut self, name: &str, help: &str, distribution: &Distribution) {
        let buckets = BUCKETS_MICROS.map(|micros| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(micros as f64 / 1e6);
            // Delays are rounded down to whole microseconds.
            bucket.set_cumulative_count(distribution.micros.count_between(0, micros - 1));
            bucket
        });
        let mut metric = Metric::default();
        let mut histogram = Histogram::default();
        histogram.set_bucket(buckets.into());
        histogram.set_sample_count(distribution.micros.len());
        histogram.set_sample_sum(distribution.sum.as_secs_f64());
        metric.set_histogram(histogram);
        self.add(name, help, MetricType::HISTOGRAM, vec![metric]);
    }

    fn add(&mut self, name: &str, help: &str, metric_type: MetricType, metrics: Vec<Metric>) {
        if !metrics.is_empty() {
            let mut family = MetricFamily::default();
            family.set_name(format!("floorplane_{name}"));
            family.set_help(help.into());
            family.set_field_type(metric_type);
            family.set_metric(metrics);
            self.0.push(family);
        }
    }
}

fn labelled(labels: Labels) -> Metric {
    let pairs = labels.into_iter().map(|(name, value)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value);
        pair
    });
    let mut metric = Metric::default();
    metric.set_label(pairs.collect());
    metric
}
