//! Lets the jobs of a build see each row's segment, as one more dimension of its table.
//!
//! The *tagged* table has a partition column for that, so one survey reads all segments, and the cuboid (city, segment)
//! is computed like any other. Its files then end where a segment does, and leave the column out. A table of one segment
//! needs no tag, and pays nothing.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::DataType;
use graphcube_catalog::table::{BaseTable, Tables};
use graphcube_error::Result;
use graphcube_planner::lattice::Cuboid;
use graphcube_store::manifest::{Column, Table};
use graphcube_store::versions::Store;

pub(super) const SEGMENT: &str = "__graphcube_segment";

/// The tag is the last dimension, so that the others keep their places in a cuboid.
pub(super) fn tagged(mut table: Table) -> Table {
    if table.segments.len() <= 1 {
        return table;
    }
    let segments = table.segments.iter().enumerate();
    let numbers: HashMap<_, _> =
        segments.flat_map(|(n, own)| own.sources.iter().map(move |url| (url, n))).collect();
    for source in &mut table.sources {
        source
            .partition
            .extend(numbers.get(&source.url).map(|number| (SEGMENT.to_owned(), number.to_string())));
    }
    let column = Column { name: SEGMENT.to_owned(), data_type: DataType::Int64 };
    table.columns.insert(table.file_columns.len(), column.clone());
    table.file_columns.push(column);
    table.spec.dimensions.push(SEGMENT.to_owned());
    table
}

pub(super) fn tagged_base(store: &Store, base: &Arc<BaseTable>) -> Result<Arc<BaseTable>> {
    match base.table.segments.len() {
        0 | 1 => Ok(base.clone()),
        _ => BaseTable::new(store, tagged(base.table.clone()), &Tables(base.ends().to_vec())),
    }
}

/// The cuboid of the tag alone, which has no dimension if the table is not tagged.
pub(super) fn tag(base: &BaseTable) -> Cuboid {
    let tags = base.model.dimensions.iter().enumerate().filter(|(_, dimension)| dimension.name == SEGMENT);
    tags.map(|(position, _)| position).collect()
}

/// The dimensions with which keys must start: the tag, and then partition columns, which have few values in a segment.
pub(super) fn leading(base: &BaseTable) -> Vec<usize> {
    let (model, mut leading) = (&base.model, Vec::from_iter(tag(base).dimensions()));
    if let Some(source) = base.table.sources.last().filter(|_| !leading.is_empty()) {
        let own = model.columns().into_iter().enumerate();
        let partitions = own.filter(|(_, name)| source.partition.contains_key(*name));
        leading.extend(partitions.filter_map(|(field, _)| model.dimension_of(field)));
    }
    leading
}
