//! What the server counts as it goes, for `/metrics`. Names and labels are an interface.

use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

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

    /// As OpenMetrics text, with those of the `gauges` that have a value. Each has its name and its description.
    pub fn render(&self, gauges: &[(&str, &str, Option<i64>)]) -> Result<String, std::fmt::Error> {
        let mut registry = Registry::with_prefix("graphcube");
        registry.register("queries", "Queries that have ended", self.queries.clone());
        registry.register("query_seconds", "From a query's arrival to its last row", self.seconds.clone());
        registry.register("connections", "Open connections", self.connections.clone());
        registry.register("refreshes", "Refreshes that have ended", self.refreshes.clone());
        for &(name, help, value) in gauges {
            value.into_iter().for_each(|value| registry.register(name, help, ConstGauge::new(value)));
        }
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &registry).map(|()| text)
    }
}
