//! What `/metrics` reports. Names and labels are an interface.

use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::service::Service;

type Labels<const N: usize> = [(&'static str, &'static str); N];

pub(super) struct Metrics {
    queries: Family<Labels<3>, Counter<u64, AtomicU64>>,
    seconds: Family<Labels<1>, Histogram, fn() -> Histogram>,
    pub connections: Family<Labels<1>, Gauge>,
    pub refreshes: Family<Labels<1>, Counter>,
}

impl Metrics {
    pub fn new() -> Self {
        let seconds: fn() -> Histogram = || Histogram::new(exponential_buckets(0.0005, 3.0, 13));
        let (queries, connections, refreshes) = Default::default();
        Self { queries, seconds: Family::new_with_constructor(seconds), connections, refreshes }
    }

    pub fn query(&self, protocol: &'static str, route: &'static str, outcome: &'static str, seconds: f64) {
        self.queries.get_or_create(&[("protocol", protocol), ("route", route), ("outcome", outcome)]).inc();
        self.seconds.get_or_create(&[("route", route)]).observe(seconds);
    }
}

fn resident_bytes() -> Option<i64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    Some(status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse::<i64>().ok()? << 10)
}

pub(super) fn render(service: &Service) -> Result<String, std::fmt::Error> {
    let (mut registry, metrics) = (Registry::with_prefix("graphcube"), &service.metrics);
    registry.register("queries", "Queries that have ended", metrics.queries.clone());
    registry.register("query_seconds", "From a query's arrival to its last row", metrics.seconds.clone());
    registry.register("connections", "Open connections", metrics.connections.clone());
    registry.register("refreshes", "Refreshes that have ended", metrics.refreshes.clone());
    let (served, refresh, (running, waiting)) =
        (service.current().ok(), service.refresher.state(), service.load());
    let manifest = served.as_ref().map(|served| &served.reader.manifest);
    let gauges = [
        ("version", "The version being served", manifest.map(|manifest| manifest.version as i64)),
        (
            "version_created_timestamp_seconds",
            "When it was built",
            manifest.map(|manifest| manifest.created.timestamp()),
        ),
        ("queries_running", "Queries that are running", Some(running as i64)),
        ("queries_waiting", "Queries that wait for their turn", Some(waiting as i64)),
        ("refresh_running", "Whether a refresh is running", Some(refresh.running.into())),
        ("refresh_failures", "Refreshes that have failed in a row", Some(refresh.failures.into())),
        (
            "refresh_succeeded_timestamp_seconds",
            "When one last succeeded",
            refresh.succeeded.map(|time| time.timestamp()),
        ),
        ("cache_bytes", "Views held in memory", Some(service.cube.lock().shared.hot.bytes() as i64)),
        ("resident_bytes", "The memory of the process", resident_bytes()),
    ];
    for (name, help, value) in gauges {
        value.into_iter().for_each(|value| registry.register(name, help, ConstGauge::new(value)));
    }
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).map(|()| text)
}
