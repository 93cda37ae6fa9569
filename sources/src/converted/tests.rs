use arrow::array::*;
use arrow::compute::{cast, concat_batches};
use arrow::datatypes::{DataType, Int32Type};
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

fn encode(batches: &[RecordBatch], memory: u64) -> Vec<File> {
    let mut encoder = Encoder::new(memory);
    let mut files = batches.iter().flat_map(|batch| encoder.write(batch.clone()).unwrap()).collect_vec();
    files.extend(encoder.finish().unwrap());
    files
}

/// Reads text as `text`, as a scan may ask for it, and then gives every column its first type again.
fn decode(file: &File, text: &DataType) -> RecordBatch {
    let stored = ParquetRecordBatchReaderBuilder::try_new(file.content.clone()).unwrap().schema().clone();
    let asked = stored.fields().iter().map(|field| match field.data_type() {
        DataType::Utf8 => field.as_ref().clone().with_data_type(text.clone()),
        _ => field.as_ref().clone(),
    });
    let options = ArrowReaderOptions::new().with_schema(Schema::new(asked.collect_vec()).into());
    let reader =
        ParquetRecordBatchReaderBuilder::try_new_with_options(file.content.clone(), options).unwrap();
    let batches = reader.build().unwrap().map(|batch| {
        let batch = batch.unwrap();
        let columns = itertools::izip!(batch.schema_ref().fields(), batch.columns(), file.schema.fields());
        let columns = columns.map(|(stored, column, field)| {
            cast(&unpack(stored, column).unwrap(), field.data_type()).unwrap()
        });
        RecordBatch::try_new(file.schema.clone(), columns.collect()).unwrap()
    });
    concat_batches(&file.schema, &batches.collect_vec()).unwrap()
}

fn uuid(bits: u128) -> String {
    let digits = format!("{bits:032x}");
    [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &digits[group]).join("-")
}

/// A column of each kind. With `odd`, one row has values that no packing holds.
fn table(random: &mut StdRng, rows: usize, empty: f64, odd: bool) -> RecordBatch {
    let draws =
        (0..rows).map(|_| (!random.random_bool(empty)).then(|| random.random::<u128>())).collect_vec();
    let (odd_row, kind) = (if odd { random.random_range(0..=rows) } else { rows }, random.random_range(0..5));
    let cells = || draws.iter().enumerate().map(|(row, draw)| draw.map(|draw| (draw, row == odd_row)));
    let text = |plain: &dyn Fn(u128) -> String| {
        let spoil = |text: String| match kind {
            0 => text.to_uppercase().replacen('-', "0", 1),
            1 => text + "0",
            2 => String::new(),
            _ => format!("{}{}", ["g", "`"][kind - 3], &text[1..]),
        };
        let cell = |(draw, is_odd)| if is_odd { spoil(plain(draw)) } else { plain(draw) };
        Arc::new(cells().map(|draw| draw.map(cell)).collect::<StringArray>()) as ArrayRef
    };
    let floats = |plain: &dyn Fn(u128) -> f64| {
        let cell = |(draw, is_odd)| {
            if is_odd { [-0.0, f64::NAN, 1e300, 0.1 + 0.2, 0.001][kind] } else { plain(draw) }
        };
        Arc::new(cells().map(|draw| draw.map(cell)).collect::<Float64Array>()) as ArrayRef
    };
    let integers =
        |shift: u32| draws.iter().map(|draw| draw.map(|d| d as i64 >> shift)).collect::<Int64Array>();
    let dates =
        |shift: u32| draws.iter().map(|draw| draw.map(|d| d as i32 >> shift)).collect::<Date32Array>();
    let lists = draws.iter().map(|draw| draw.map(|d| vec![Some(d as i32); d as usize % 3]));
    let pair = [("a", integers(50)), ("b", integers(0))].map(|(name, array)| {
        (Arc::new(Field::new(name, DataType::Int64, true)), Arc::new(array) as ArrayRef)
    });
    let columns: Vec<ArrayRef> = vec![
        Arc::new(StructArray::from(pair.to_vec())),
        text(&uuid),
        text(&|draw| uuid(draw).to_uppercase()),
        text(&|draw| format!("{:024x}", draw >> 32)),
        text(&|draw| uuid(draw % 3)),
        text(&|draw| format!("a long note on café {} that repeats itself", draw as u32 >> (draw % 8))),
        floats(&|draw| f64::from(draw as i32 >> 8) / 100.0),
        floats(&|draw| draw as f64 / 1e38),
        Arc::new(integers(0)),
        Arc::new(integers(9)),
        Arc::new(integers(60)),
        Arc::new(
            integers(20)
                .reinterpret_cast::<arrow::datatypes::TimestampMicrosecondType>()
                .with_timezone("UTC"),
        ),
        Arc::new(dates(0)),
        Arc::new(dates(5)),
        Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(lists)),
        Arc::new(draws.iter().map(|draw| draw.map(|d| d % 2 == 0)).collect::<BooleanArray>()),
        Arc::new(NullArray::new(rows)),
        text(&|draw| format!("a{}{}", "\0".repeat(draw as usize % 17), (draw >> 8) % 200)),
        text(&|draw| "a\0".repeat(9)[..1 + draw as usize % 17].to_owned()),
    ];
    let named = columns.into_iter().enumerate().map(|(number, column)| (format!("c{number}"), column, true));
    let batch = RecordBatch::try_from_iter_with_nullable(named).unwrap();
    batch.slice(rows / 50, rows - rows / 50)
}

#[test]
fn what_is_encoded_comes_back_bit_for_bit() {
    let texts = [DataType::Utf8View, DataType::Dictionary(DataType::Int32.into(), DataType::Utf8.into())];
    for seed in 0..12 {
        let mut random = StdRng::seed_from_u64(seed);
        let mut batch = |number| {
            let rows = [0, 1, 130, 6000, 6000, 6000][random.random_range(0..6)];
            let empty = [0.0, 0.0, 0.1, 0.1, 1.0][random.random_range(0..5)];
            table(&mut random, rows, empty, number == seed % 6)
        };
        let batches = (0..4).map(&mut batch).collect_vec();
        let all = concat_batches(batches[0].schema_ref(), &batches).unwrap();
        let files = encode(&batches, [12 << 20, 1 << 30][seed as usize % 2]);
        assert_eq!(files.iter().map(|file| file.rows).sum::<u64>(), all.num_rows() as u64);
        for file in &files {
            let expected = all.slice(file.first_row as usize, file.rows as usize);
            assert!(decode(file, &texts[seed as usize / 2 % 2]) == expected, "seed {seed}");
        }
    }
}

#[test]
fn ids_and_prices_are_packed_until_a_value_does_not_fit() {
    let mut random = StdRng::seed_from_u64(0);
    for _ in 0..10 {
        let mut batch = |odd| table(&mut random, 6000, 0.0, odd).project(&[1, 2, 3, 6]).unwrap();
        let batches = [batch(false), batch(true)];
        // Each batch is a row group, and both would fit one file.
        let files = encode(&batches, 5 << 20);
        assert!(files[0].content.len() < 50 * files[0].rows as usize);
        let read = files.iter().map(|file| decode(file, &DataType::Utf8)).collect_vec();
        let joined = |batches| concat_batches(&files[0].schema, batches).unwrap();
        assert!(joined(&read[..]) == joined(&batches[..]));
    }
}

#[test]
fn the_footer_bounds_the_values() {
    let batch =
        table(&mut StdRng::seed_from_u64(0), 6000, 0.1, false).project(&[4, 5, 8, 10, 11, 12, 13]).unwrap();
    let file = &encode(std::slice::from_ref(&batch), 1 << 30)[0];
    let reader = ParquetRecordBatchReaderBuilder::try_new(file.content.clone()).unwrap();
    for (field, column) in batch.schema().fields().iter().zip(batch.columns()) {
        let bounds =
            StatisticsConverter::try_new(field.name(), reader.schema(), reader.parquet_schema()).unwrap();
        let (groups, nulls) = (reader.metadata().row_groups(), column.null_count());
        let sorted = arrow::compute::sort(column, None).unwrap();
        assert_eq!(&bounds.row_group_mins(groups).unwrap(), &sorted.slice(nulls, 1));
        assert_eq!(&bounds.row_group_maxes(groups).unwrap(), &sorted.slice(sorted.len() - 1, 1));
        assert_eq!(bounds.row_group_null_counts(groups).unwrap().value(0), nulls as u64);
    }
}

#[test]
fn other_types_start_a_new_file_and_no_rows_give_an_empty_one() {
    let batch = table(&mut StdRng::seed_from_u64(0), 10, 0.0, false);
    let parts = [batch.project(&[1]).unwrap(), batch.slice(0, 0), batch.project(&[6]).unwrap()];
    let files = encode(&parts, 1 << 30);
    assert_eq!(files.iter().map(|file| decode(file, &DataType::Utf8)).collect_vec(), parts);
    assert_eq!(files.iter().map(|file| file.first_row).collect_vec(), [0, 10, 10]);
}
