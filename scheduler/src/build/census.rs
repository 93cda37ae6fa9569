//! What the tasks of a survey found, put together: a dictionary per dimension column, and a sample of the cells.

use std::collections::BTreeMap;

use arrow::array::{Array, AsArray};
use futures::{StreamExt, TryStreamExt};
use graphcube_error::{Error, Result};
use graphcube_kernels::encode::{Dictionaries, Legend};
use graphcube_planner::lattice::Cuboid;
use graphcube_planner::measure::StateKind;
use graphcube_planner::sizes::{Estimator, SAMPLE_CELLS, Sample, SampledField, mix};
use graphcube_proto::{self as proto, Aggregated, Run};
use graphcube_store::storage::{checksum, child};
use itertools::Itertools;

use super::jobs::Jobs;
use super::subject::Subject;

pub(super) struct Census {
    pub subject: Subject,
    pub runs: Vec<Run>,
    /// In the order of a view's columns.
    pub dictionaries: Vec<proto::Dictionary>,
    pub estimator: Estimator,
}

impl Census {
    /// Covers the dimensions of `cuboid`, which all of `tasks` have.
    pub async fn take(
        jobs: &Jobs<'_>,
        subject: Subject,
        tasks: Vec<Aggregated>,
        cuboid: Cuboid,
    ) -> Result<Self> {
        let mut dictionaries =
            Dictionaries::empty(subject.columns(cuboid).map(|(field, column)| (*field, &column.data_type)));
        let cells = tasks.iter().map(|task| task.runs.iter().map(|run| run.cells).sum::<u64>()).collect_vec();
        let total: u64 = cells.iter().sum();

        let urls = tasks.iter().map(|task| task.legend.clone()).collect_vec();
        let legends = futures::stream::iter(urls)
            .map(|url| async move { Legend::from_bytes(&jobs.storage().fetch(&url).await?) });
        let mut legends = legends.buffered(8).boxed();
        // Per field, the code of each drawn cell. Each task gives its share of the sample.
        let (mut drawn, mut count) = (BTreeMap::<u32, Vec<u32>>::new(), 0);
        for cells in cells {
            let mut legend =
                legends.try_next().await?.ok_or_else(|| Error::internal("a task has no legend"))?;
            dictionaries.translate(&mut legend)?;
            let share = (u128::from(cells) * SAMPLE_CELLS as u128).div_ceil(total.max(1).into()) as usize;
            let picks =
                shuffled(legend.sample.first().map_or(0, Vec::len)).into_iter().take(share).collect_vec();
            for (table, profiles) in legend.tables.iter().zip(&legend.sample) {
                for column in &table.columns {
                    drawn
                        .entry(column.field)
                        .or_default()
                        .extend(picks.iter().map(|pick| column.codes[profiles[*pick] as usize]));
                }
            }
            count += picks.len();
        }

        let (order, finished) = (shuffled(count), dictionaries.finish()?);
        let mut sample = Sample { rows: subject.rows, cells: total, drawn: count, ..Sample::default() };
        let mut dictionaries = Vec::new();
        for (position, dimension) in subject.dimensions.iter().enumerate() {
            let mut sampled = Vec::new();
            for (field, column) in dimension.iter().filter(|_| cuboid.has(position)) {
                let ((dictionary, ranks), codes) =
                    (&finished[field], drawn.remove(field).unwrap_or_default());
                let (values, bytes) = (&dictionary.values, dictionary.to_bytes()?);
                sampled.push(SampledField {
                    values: values.len() as u64,
                    value_bytes: value_bytes(values),
                    codes: order.iter().map(|cell| ranks[codes[*cell] as usize]).collect(),
                });
                let url = child(
                    &jobs.scratch(bytes.len() as u64)?,
                    &format!("dictionary-{}", checksum(&bytes).replace(':', "-")),
                );
                dictionaries.push((
                    proto::Dictionary { field: *field, name: column.name.clone(), url: url.to_string() },
                    url,
                    bytes,
                ));
            }
            sample.dimensions.push(sampled);
        }
        let saved = dictionaries
            .into_iter()
            .map(|(named, url, bytes)| async move { jobs.storage().put(&url, bytes).await.map(|()| named) });
        let dictionaries = futures::future::try_join_all(saved).await?;
        sample.states = state_bits(&subject, &tasks)?;
        Ok(Self {
            runs: tasks.into_iter().flat_map(|task| task.runs).collect(),
            dictionaries,
            estimator: Estimator::new(sample).led_by(&subject.leading),
            subject,
        })
    }
}

/// `0..count` in an order that looks random and is always the same.
fn shuffled(count: usize) -> Vec<usize> {
    let mut order = (0..count).collect_vec();
    (1..count)
        .for_each(|position| order.swap(position, (mix(position as u64) % (position as u64 + 1)) as usize));
    order
}

/// About what the values take in a dictionary page, where text is compressed.
fn value_bytes(values: &dyn Array) -> u64 {
    match values.as_string_view_opt() {
        Some(text) => text.bytes_iter().map(|value| value.len() as u64 / 2 + 2).sum(),
        None => 3 * values.len() as u64,
    }
}

/// Per stored column, about how many bits one row's value takes.
fn state_bits(subject: &Subject, tasks: &[Aggregated]) -> Result<Vec<(StateKind, f64)>> {
    let recipes = graphcube_executor::recipes(&subject.states)?;
    let stored = subject.stored.iter().map(|(position, column)| {
        let (kind, extents) =
            (recipes[*position].kind, tasks.iter().filter_map(|task| task.extents.get(*position)));
        let largest = extents.map(|extent| extent.largest).fold(0.0, f64::max);
        (kind, kind.bits_of_row(column.data_type.is_floating(), largest))
    });
    Ok(stored.collect())
}
