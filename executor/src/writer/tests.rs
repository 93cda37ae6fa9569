use arrow::array::{Array, Int64Array, RecordBatchReader};
use arrow::compute::{cast, concat_batches, sort};
use graphcube_kernels::cells::States;
use graphcube_planner::measure::StateKind;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

fn recipe(kind: StateKind, measured: DataType) -> Recipe {
    let counts_rows = kind == StateKind::Count;
    Recipe { kind, counts_rows, measured, inputs: Vec::new(), nonloop: false, missing: 1, wide: false }
}

/// Files that are not on a disk stay in their spools.
const FOLDER: &str = "memory:///";

fn content(writer: &mut CuboidWriter, ranker: &mut Ranker) -> bytes::Bytes {
    writer.finish(ranker).unwrap().unwrap().0.held().to_vec().into()
}

#[test]
fn the_stock_reader_gets_back_what_was_written() {
    let types = [DataType::Utf8View, DataType::Int16, DataType::Int64, DataType::Date32, DataType::Float64];
    for seed in 0..120usize {
        let mut random = StdRng::seed_from_u64(seed as u64);
        let (values, rows) = ([1, 2, 7, 255, 256, 3000][seed % 6], [1, 8, 129, 20_000][seed / 6 % 4]);
        let dictionary: Int64Array =
            (0..values).map(|value| Some(value - 3).filter(|_| seed % 7 > 2 || value > 0)).collect();
        let last = arrow::compute::SortOptions { descending: false, nulls_first: false };
        let dictionary = sort(&cast(&dictionary, &types[seed % 5]).unwrap(), Some(last)).unwrap();
        let mut codes = Vec::new();
        while codes.len() < rows {
            codes.extend(vec![
                random.random_range(0..values as u32);
                [1, 1, 9, 100][random.random_range(0..4)]
            ]);
        }
        codes.truncate(rows);
        let sums = (0..rows).map(|_| random.random::<i64>() >> (seed * 5 % 64)).collect_vec();
        let missing = (0..rows).map(|_| i64::from(seed % 2 == 0 && random.random_bool(0.3))).collect_vec();

        let states = vec![
            ("count".into(), 0, recipe(StateKind::Count, DataType::Int64)),
            ("sum".into(), 2, recipe(StateKind::Sum, DataType::Int64)),
        ];
        let columns =
            Arc::new(Columns { keys: vec![KeyColumn::new("key", dictionary.clone()).unwrap()], states });
        let states = [vec![1; rows], missing.clone(), sums.clone()].map(States::Narrow).to_vec();
        let cells = Cells { keys: columns.layout(&[0]).pack(rows, &[&codes]), states };
        let (mut writer, mut ranker) = (CuboidWriter::new(columns, &[0], &[0, 1], FOLDER), Ranker::default());
        writer.write(&cells, &mut ranker).unwrap();

        let file = ParquetRecordBatchReaderBuilder::try_new(content(&mut writer, &mut ranker)).unwrap();
        let statistics = StatisticsConverter::try_new("key", file.schema(), file.parquet_schema()).unwrap();
        let least = statistics.row_group_mins(file.metadata().row_groups()).unwrap();
        let reader = file.build().unwrap();
        let read = concat_batches(&reader.schema(), &reader.map(Result::unwrap).collect_vec()).unwrap();
        let keys = take(&dictionary, &UInt32Array::from(codes), None).unwrap();
        assert_eq!(&cast(read.column(0), keys.data_type()).unwrap(), &keys, "seed {seed}");
        assert_eq!(
            &cast(&least, keys.data_type()).unwrap(),
            &sort(&keys, Some(last)).unwrap().slice(0, 1),
            "seed {seed}"
        );
        let expected: Int64Array =
            sums.iter().zip(&missing).map(|(sum, missing)| Some(*sum).filter(|_| *missing == 0)).collect();
        assert_eq!(read.column(2).to_data(), expected.to_data(), "seed {seed}");
    }
}

#[test]
fn floats_come_back_bit_for_bit_and_take_no_more_than_their_size() {
    let states = vec![("sum".into(), 2, recipe(StateKind::Sum, DataType::Float64))];
    let columns = Arc::new(Columns { keys: Vec::new(), states });
    let mut random = StdRng::seed_from_u64(1);
    let mut pool = vec![f64::NAN, -0.0, 0.0, f64::INFINITY, -1.5];
    pool.extend((0..200_000).map(|_| f64::from_bits(random.random())));
    for (rows, values, nulls) in
        itertools::iproduct!([1, 9, 20_000], [1, 5, 900, pool.len()], [0.0, 0.3, 1.0])
    {
        let sums = (0..rows).map(|_| pool[random.random_range(0..values)]).collect_vec();
        let missing = (0..rows).map(|_| i64::from(random.random_bool(nulls))).collect_vec();
        let expected =
            sums.iter().zip(&missing).map(|(sum, m)| (*m == 0).then_some(sum.to_bits())).collect_vec();
        let states = vec![States::Narrow(vec![1; rows]), States::Narrow(missing), States::Float(sums)];
        let (mut writer, mut ranker) =
            (CuboidWriter::new(columns.clone(), &[], &[0], FOLDER), Ranker::default());
        writer.write(&Cells { keys: vec![vec![0; rows]], states }, &mut ranker).unwrap();

        let file = content(&mut writer, &mut ranker);
        assert!(file.len() < 400 + rows * if values <= 900 && rows > 9 { 2 } else { 8 });
        let reader = ParquetRecordBatchReaderBuilder::try_new(file).unwrap().build().unwrap();
        let read = concat_batches(&reader.schema(), &reader.map(Result::unwrap).collect_vec()).unwrap();
        let found = read.column(0).as_primitive::<Float64Type>().iter().map(|sum| sum.map(f64::to_bits));
        assert!(found.eq(expected), "{rows} rows of {values} values, {nulls} NULL");
    }
}

#[test]
fn states_of_decimals_come_back_at_every_precision() {
    use StateKind::{Max, Min, Sum};
    let mut random = StdRng::seed_from_u64(1);
    for (precision, kind) in itertools::iproduct!([1, 2, 9, 10, 18, 19, 38], [Min, Max, Sum]) {
        let most = 10i128.pow(u32::from(precision).min(if kind == Sum { 30 } else { 38 })) - 1;
        let value = |_| {
            [None, Some(most), Some(-most), Some(random.random_range(-most..=most))]
                [random.random_range(0..4)]
        };
        let values = (0..900).map(value).collect_vec();
        let decimals = |values: &[Option<i128>], kind: DataType| -> ArrayRef {
            Arc::new(arrow::array::Decimal128Array::from(values.to_vec()).with_data_type(kind))
        };
        let measured = DataType::Decimal128(precision, 1);
        let recipe = Recipe { inputs: vec![0], wide: precision > 10, ..recipe(kind, measured.clone()) };
        let states = vec![
            States::Narrow(vec![1; 900]),
            States::Narrow(values.iter().map(|value| i64::from(value.is_none())).collect()),
            recipe.of_rows(&[decimals(&values, measured)], 900, None, &mut Default::default()).unwrap(),
        ];
        let (stored, mut ranker) = (recipe.stored_type(), Ranker::default());
        let cells = Cells { keys: vec![(0..900).map(|row| row / 3).collect()], states }.group(&mut ranker);
        let columns = Columns { keys: Vec::new(), states: vec![("state".into(), 2, recipe)] };
        let mut writer = CuboidWriter::new(Arc::new(columns), &[], &[0], FOLDER);
        writer.write(&cells, &mut ranker).unwrap();

        let file = content(&mut writer, &mut ranker);
        let read =
            ParquetRecordBatchReaderBuilder::try_new(file).unwrap().build().unwrap().next().unwrap().unwrap();
        let merge = |a: i128, b: i128| {
            if kind == Sum {
                a + b
            } else if kind == Min {
                a.min(b)
            } else {
                a.max(b)
            }
        };
        let expected =
            values.chunks(3).map(|cell| cell.iter().flatten().copied().reduce(merge)).collect_vec();
        assert_eq!(
            &cast(read.column(0), &stored).unwrap(),
            &decimals(&expected, stored),
            "{kind:?} of {precision} digits"
        );
    }
}
