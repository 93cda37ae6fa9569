//! The settings of the DataFusion sessions in which builds and queries are planned, and what a process may use.

use std::path::Path;
use std::sync::Arc;

use datafusion::catalog::{MemorySchemaProvider, SchemaProvider, TableProvider};
use datafusion::prelude::SessionConfig;
use graphcube_error::Result;

pub const CATALOG: &str = "graphcube";
pub const SCHEMA: &str = "public";

/// Marks, in its config, a session whose plans are for other processes.
pub struct Distributed;

/// What one process may use.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Resources {
    pub threads: usize,
    pub memory: u64,
}

impl Resources {
    /// By default every core, and half of the memory of the machine, container or systemd unit.
    pub fn new(threads: Option<usize>, memory: Option<u64>) -> Self {
        let read = |path| std::fs::read_to_string(path).ok();
        let machine =
            || read("/proc/meminfo")?.split_whitespace().nth(1)?.parse::<u64>().ok().map(|kib| kib << 10);
        let container =
            || cgroup_limit("/sys/fs/cgroup".as_ref(), &read("/proc/self/cgroup").unwrap_or_default());
        Self {
            threads: threads
                .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from))
                .max(1),
            memory: memory
                .unwrap_or_else(|| machine().unwrap_or(8 << 30).min(container().unwrap_or(u64::MAX)) / 2),
        }
    }
}

/// The tightest limit on memory of the control groups that a process is in, and of those above them. `membership` has
/// lines like `0::/system.slice/graphcube.service`. In a container the limit is at `root` itself.
pub fn cgroup_limit(root: &Path, membership: &str) -> Option<u64> {
    let groups = membership.lines().filter_map(|line| line.splitn(3, ':').nth(2)).chain([""]);
    let groups = groups.flat_map(|group| Path::new(group.trim_start_matches('/')).ancestors());
    let files = groups.flat_map(|group| {
        let (unified, old) = (root.join(group), root.join("memory").join(group));
        [unified.join("memory.max"), unified.join("memory.high"), old.join("memory.limit_in_bytes")]
    });
    files.filter_map(|file| std::fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

pub fn config(partitions: usize) -> SessionConfig {
    let mut config = SessionConfig::new()
        .with_target_partitions(partitions)
        .with_default_catalog_and_schema(CATALOG, SCHEMA)
        .with_information_schema(true)
        // Scans are shared out by row group, and what is too small for that gains nothing from more threads.
        .with_round_robin_repartition(false)
        .with_repartition_file_scans(false);
    let options = config.options_mut();
    options.sql_parser.enable_ident_normalization = false;
    // A `LIMIT` around a sorted subquery needs its order.
    options.sql_parser.enable_subquery_sort_elimination = false;
    options.execution.skip_physical_aggregate_schema_check = true;
    // Our scans take no filters at run time.
    options.optimizer.enable_dynamic_filter_pushdown = false;
    options.optimizer.enable_join_dynamic_filter_pushdown = false;
    options.optimizer.enable_topk_dynamic_filter_pushdown = false;
    options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    // Our scans read whole structs, and moving a field's look-up down to them clashes with the columns' aliases.
    options.optimizer.enable_leaf_expression_pushdown = false;
    config
}

pub fn schema_of(
    tables: impl IntoIterator<Item = (String, Arc<dyn TableProvider>)>,
) -> Result<Arc<dyn SchemaProvider>> {
    let schema = MemorySchemaProvider::new();
    tables.into_iter().try_for_each(|(key, table)| schema.register_table(key, table).map(drop))?;
    Ok(Arc::new(schema))
}
