//! Tells which rows of a data file have been deleted since it was written.
//!
//! | Kind | Says | Of |
//! |---|---|---|
//! | Deletion vector | Rows 4 and 9, as a bitmap | Delta, and Iceberg 3 |
//! | Position deletes | Row 4 of `a.parquet`, and row 2 of `b.parquet` | Iceberg 2 |
//! | Equality deletes | Every row with `id = 7` | Iceberg 2 and 3 |
//!
//! Which of them apply to a file was settled when its table was listed. Here they are loaded, and held while that
//! file is read.

use std::collections::BTreeMap;

use arrow::array::{ArrayRef, AsArray, BooleanArray};
use arrow::datatypes::{DataType, Int64Type};
use arrow::row::{RowConverter, SortField};
use foldhash::HashSet;
use graphcube_error::{Error, Result};
use graphcube_planner::refuse;
use graphcube_store::lake::{Deletes, Field, Kind, Layout};
use graphcube_store::storage::{parse_url, show};
use itertools::Itertools;
use parquet::arrow::ProjectionMask;
use roaring::RoaringTreemap;

use super::columns::{arrow_type, conform, misfit, position};
use super::file::{Blocking, File};

/// Starts a bitmap in both formats.
const MAGIC: [u8; 4] = 1_681_511_377_u32.to_le_bytes();
/// The field ids that Iceberg gives the columns of position deletes.
pub(super) const PATH_ID: i32 = 2_147_483_546;
const POSITION_ID: i32 = 2_147_483_545;

#[derive(Default)]
pub(super) struct Deleted<'a> {
    positions: RoaringTreemap,
    /// By the ids of their columns.
    values: BTreeMap<&'a [i32], Values<'a>>,
}

struct Values<'a> {
    fields: Vec<&'a Field>,
    /// Makes equal bytes of equal rows, and takes NULL for equal to NULL as Iceberg does.
    converter: RowConverter,
    rows: HashSet<Box<[u8]>>,
}

impl<'a> Deleted<'a> {
    pub fn load(files: &Blocking, layout: &'a Layout, all: &'a [Deletes]) -> Result<Self> {
        let mut deleted = Self::default();
        for deletes in all {
            match deletes {
                Deletes::Runs(runs) => {
                    runs.iter().for_each(|[first, last]| _ = deleted.positions.insert_range(*first..=*last))
                }
                Deletes::Vector { url, offset, bytes, rows } => {
                    let url = parse_url(url)?;
                    let blob =
                        files.runtime.block_on(files.storage.get_range(&url, *offset..offset + bytes))?;
                    let blob = blob.ok_or_else(|| Error::Vacuumed(show(&url)))?;
                    let Some(bitmap) = bitmap(&blob).filter(|bitmap| bitmap.len() == *rows) else {
                        refuse!(
                            "the deletion vector at byte {offset} of {} is damaged; restore the file",
                            show(&url)
                        )
                    };
                    deleted.positions |= bitmap;
                }
                Deletes::Positions { url, size, path } => {
                    deleted.add_positions(&files.open(parse_url(url)?, *size)?, path)?
                }
                Deletes::Values { url, size, ids } => {
                    deleted.add_values(&files.open(parse_url(url)?, *size)?, layout, ids)?
                }
            }
        }
        Ok(deleted)
    }

    fn add_positions(&mut self, file: &File, path: &str) -> Result<()> {
        let field = |name: &str, id, data_type| Field {
            name: name.to_owned(),
            id: Some(id),
            stored: vec![name.to_owned()],
            kind: Kind::Plain(data_type),
            default: None,
        };
        let fields =
            [field("file_path", PATH_ID, DataType::Utf8), field("pos", POSITION_ID, DataType::Int64)];
        for_each_batch(file, &fields.each_ref(), |columns| {
            let rows = columns[0].as_string::<i32>().iter().zip(columns[1].as_primitive::<Int64Type>());
            for (_, position) in rows.filter(|(other, _)| *other == Some(path)) {
                let Some(position) = position.and_then(|position| position.try_into().ok()) else {
                    refuse!("{} deletes a row that has no position; repair the table", show(&file.pin.url))
                };
                self.positions.insert(position);
            }
            Ok(())
        })
    }

    fn add_values(&mut self, file: &File, layout: &'a Layout, ids: &'a [i32]) -> Result<()> {
        let field = |id: &i32| {
            let found = layout.columns.iter().chain(&layout.dropped).find(|field| field.id == Some(*id));
            found.ok_or_else(|| Error::internal(format!("rows are deleted by the unknown field {id}")))
        };
        let fields: Vec<_> = ids.iter().map(field).try_collect()?;
        let converter =
            RowConverter::new(fields.iter().map(|field| SortField::new(arrow_type(&field.kind))).collect())?;
        let Values { fields, converter, rows } =
            self.values.entry(ids).or_insert(Values { fields, converter, rows: HashSet::default() });
        for_each_batch(file, fields, |columns| {
            rows.extend(converter.convert_columns(columns)?.iter().map(|row| row.data().into()));
            Ok(())
        })
    }

    /// The columns that [`Self::kept`] asks for.
    pub fn fields(&self) -> impl Iterator<Item = &'a Field> {
        self.values.values().flat_map(|values| values.fields.iter().copied())
    }

    /// The highest position that is deleted.
    pub fn last_position(&self) -> Option<u64> {
        self.positions.max()
    }

    /// Which of so many `rows`, from the position `first` on, still count.
    pub fn kept(
        &self,
        first: u64,
        rows: usize,
        column: impl Fn(&Field) -> Result<ArrayRef>,
    ) -> Result<BooleanArray> {
        let mut kept =
            (first..first + rows as u64).map(|position| !self.positions.contains(position)).collect_vec();
        for values in self.values.values() {
            let columns: Vec<_> = values.fields.iter().map(|field| column(field)).try_collect()?;
            for (kept, row) in kept.iter_mut().zip(&values.converter.convert_columns(&columns)?) {
                *kept &= !values.rows.contains(row.data());
            }
        }
        Ok(kept.into())
    }
}

/// A deletion vector is its length, a magic number, the bitmap, and a checksum of the last two.
fn bitmap(blob: &[u8]) -> Option<RoaringTreemap> {
    let (length, rest) = blob.split_first_chunk()?;
    let (body, checksum) = rest.split_last_chunk()?;
    let mut crc = flate2::Crc::new();
    crc.update(body);
    let is_whole =
        u32::from_be_bytes(*length) as usize == body.len() && u32::from_be_bytes(*checksum) == crc.sum();
    RoaringTreemap::deserialize_from(body.strip_prefix(&MAGIC).filter(|_| is_whole)?).ok()
}

/// Reads these `fields` of a delete file, which must have them all.
fn for_each_batch(
    file: &File,
    fields: &[&Field],
    mut each: impl FnMut(&[ArrayRef]) -> Result<()>,
) -> Result<()> {
    let name = show(&file.pin.url);
    let find = |field: &&Field| {
        let lacks =
            || Error::Mistake(format!("the delete file {name} lacks `{}`; repair the table", field.name));
        position(field, file.fields()).ok_or_else(lacks)
    };
    let positions: Vec<_> = fields.iter().map(find).try_collect()?;
    let read = positions.iter().copied().sorted().dedup().collect_vec();
    for batch in file.batches(|schema| ProjectionMask::roots(schema, read.clone()))? {
        let batch = batch?;
        let column = |(field, position): (&&Field, &usize)| {
            let values = batch.column(read.partition_point(|other| other < position));
            conform(&field.kind, values).map_err(|error| misfit(&name, field, error))
        };
        each(&fields.iter().zip(&positions).map(column).collect::<Result<Vec<_>>>()?)?;
    }
    Ok(())
}
