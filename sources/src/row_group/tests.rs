use arrow::array::{Int64Array, ListArray, RecordBatch, StructArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Int32Type, Schema, TimeUnit};
use bytes::Bytes;
use graphcube_planner::sizes::mix;
use itertools::Itertools;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::basic::Compression;
use parquet::file::properties::{WriterProperties, WriterVersion};

use super::*;

/// Columns of many types: with few values and with many, and with no NULLs, some, long runs of them, and nothing else.
fn rows(count: u64) -> RecordBatch {
    use DataType::*;
    let coded = |index: DataType| Dictionary(index.into(), Utf8.into());
    let types = [
        &[Int16, UInt32, Int64, Float32, Float64, Boolean, Utf8, Utf8View, LargeUtf8, Binary][..],
        &[
            Decimal128(7, 2),
            Decimal128(30, 4),
            Timestamp(TimeUnit::Millisecond, None),
            coded(Int32),
            coded(UInt16),
        ],
    ];
    let mut columns = Vec::new();
    for (kind, salt) in types.concat().into_iter().cycle().zip(0..45u64) {
        let is_there = |row: u64| {
            [true, !mix(row).is_multiple_of(3), (row / 700).is_multiple_of(2), salt % 8 != 3]
                [salt as usize % 4]
        };
        let value = |row: u64| (mix(row + salt) % [1, 5, 300, 3000, 30_000, 2, 40][salt as usize % 7]) as i64;
        let numbers: Int64Array = (0..count).map(|row| is_there(row).then(|| value(row))).collect();
        columns.push(cast(&numbers, &kind).unwrap());
    }
    let lists = (0..count).map(|row| Some((0..row % 4).map(|n| Some(n as i32))));
    columns.insert(2, Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(lists)));
    columns.insert(
        1,
        Arc::new(StructArray::try_from(vec![("a", columns[0].clone()), ("b", columns[1].clone())]).unwrap()),
    );
    let fields = columns.iter().zip(0..).map(|(own, n)| {
        Field::new(format!("c{n}"), own.data_type().clone(), own.null_count() > 0 || n % 3 == 0)
    });
    RecordBatch::try_new(Arc::new(Schema::new(fields.collect_vec())), columns).unwrap()
}

fn file(rows: &RecordBatch, compression: Compression, version: WriterVersion) -> Bytes {
    let properties = WriterProperties::builder()
        .set_compression(compression)
        .set_writer_version(version)
        .set_write_batch_size(301)
        .set_data_page_row_count_limit(1500)
        .set_dictionary_page_size_limit(30_000)
        .set_max_row_group_row_count(Some(9000));
    let mut writer = ArrowWriter::try_new(Vec::new(), rows.schema(), Some(properties.build())).unwrap();
    writer.write(rows).unwrap();
    writer.into_inner().unwrap().into()
}

fn ours(
    file: &Bytes,
    footer: &ArrowReaderMetadata,
    group: usize,
    columns: &[usize],
) -> Result<Vec<Vec<ArrayRef>>> {
    RowGroup::new(Fetched(vec![(0, file.clone())]), footer, group, columns)?
        .map_ok(|(_, read)| read)
        .collect()
}

fn theirs(
    file: &Bytes,
    footer: &ArrowReaderMetadata,
    group: usize,
    columns: &[usize],
) -> Result<Vec<Vec<ArrayRef>>> {
    let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file.clone(), footer.clone())
        .with_row_groups(vec![group])
        .with_projection(ProjectionMask::roots(footer.parquet_schema(), columns.iter().copied()))
        .with_batch_size(BATCH_ROWS);
    guarded(|| Ok(builder.build()?.map_ok(|read| read.into_parts().1).try_collect()?))
}

#[test]
fn batches_equal_those_of_the_parquet_crate() {
    let rows = rows(9100);
    let codecs = [Compression::SNAPPY, Compression::UNCOMPRESSED, Compression::ZSTD(Default::default())];
    let versions = [WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0].into_iter().cycle();
    for (compression, version) in [Compression::SNAPPY].into_iter().chain(codecs).zip(versions) {
        let file = file(&rows, compression, version);
        let footer = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new()).unwrap();
        for (group, step) in [(0, 1), (1, 1), (0, 7), (1, 100)] {
            let columns = (step - 1..rows.num_columns()).step_by(step).collect_vec();
            let [ours, theirs] = [ours, theirs].map(|read| read(&file, &footer, group, &columns).unwrap());
            assert!(ours == theirs, "{compression} {version:?}, group {group}, one column in {step}");
        }
        let all = (0..rows.num_columns()).collect_vec();
        let coded = RowGroup::new(Fetched(vec![(0, file.clone())]), &footer, 0, &all).unwrap().coded;
        assert!((20..45).contains(&coded.iter().flatten().count()));
    }
}

#[test]
fn damage_is_an_error_unless_the_parquet_crate_reads_the_same() {
    let rows = rows(400).project(&[3, 4, 8, 9, 12]).unwrap();
    let (sound, columns) = (file(&rows, Compression::SNAPPY, WriterVersion::PARQUET_1_0), [0, 1, 2, 3, 4]);
    let footer = ArrowReaderMetadata::load(&sound, ArrowReaderOptions::new()).unwrap();
    let mut refused = 0;
    for seed in 0..300 {
        let mut damaged = sound.to_vec();
        damaged[4 + mix(seed) as usize % footer.metadata().row_group(0).compressed_size() as usize] ^=
            1 << (seed % 8);
        let damaged = damaged.into();
        match ours(&damaged, &footer, 0, &columns) {
            Ok(read) => {
                let expected =
                    theirs(&damaged, &footer, 0, &columns).or_else(|_| theirs(&sound, &footer, 0, &columns));
                assert!(read == expected.unwrap(), "seed {seed}");
            }
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 10);
}
