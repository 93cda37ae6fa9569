use std::collections::BTreeMap;
use std::sync::Mutex;

use arrow_array::{ArrayRef, Int64Array};
use arrow_buffer::Buffer;
use graphcube_planner::pattern::order::{Factor, Problem};
use itertools::Itertools;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::algorithms::on_threads;

struct Plenty;

impl Pool for Plenty {
    fn try_take(&self, _: usize) -> bool {
        true
    }

    fn give_back(&self, _: usize) {}
}

fn skewed(random: &mut StdRng, below: usize) -> u32 {
    (below as f64 * random.random::<f64>().powi(3)) as u32
}

/// A factor's rows, each with its weight and its sum.
struct Table {
    variables: Vec<usize>,
    rows: Vec<(Vec<u32>, i64, i128)>,
    is_dense: bool,
    is_excluded: bool,
}

/// The weight and the sum for each combination of the outputs, by trying every value of every variable.
fn naive(sizes: &[usize], tables: &[Table], problem: &Problem) -> BTreeMap<Vec<u32>, (i64, i128)> {
    let summed = tables.iter().map(|table| {
        let rows = table.rows.iter().map(|(key, weight, sum)| (key.clone(), (*weight, *sum)));
        rows.into_grouping_map().reduce(|a, _, b| (a.0 + b.0, a.1 + b.1))
    });
    let (summed, mut cells) = (summed.collect_vec(), BTreeMap::<_, (i64, i128)>::new());
    for values in sizes.iter().map(|size| 0..*size as u32).multi_cartesian_product() {
        let of = |variables: &[usize]| variables.iter().map(|variable| values[*variable]).collect_vec();
        let (mut weight, mut sum) =
            (i64::from(problem.tests.iter().all(|[a, b]| values[*a] <= values[*b])), 0);
        for (table, summed) in tables.iter().zip(&summed) {
            let (own, own_sum) = summed.get(&of(&table.variables)).copied().unwrap_or_default();
            let own = if table.is_excluded { 1 - own } else { own };
            (weight, sum) = (weight * own, sum * i128::from(own) + own_sum * i128::from(weight));
        }
        if weight > 0 {
            let cell = cells.entry(of(&problem.outputs)).or_default();
            *cell = (cell.0 + weight, cell.1 + sum);
        }
    }
    cells
}

fn random_tables(random: &mut StdRng, sizes: &[usize]) -> Vec<Table> {
    let mut tables = Vec::new();
    for number in 0..sizes.len() + random.random_range(0..4) {
        let others = (0..random.random_range(0..3)).map(|_| random.random_range(0..sizes.len()));
        let variables = [number % sizes.len()].into_iter().chain(others).unique().collect_vec();
        let is_excluded = number >= sizes.len() && variables.len() == 2 && random.random_bool(0.5);
        let is_dense = !is_excluded && (variables.len() == 1 || random.random_bool(0.2));
        let most = 2 * variables
            .iter()
            .map(|variable| sizes[*variable])
            .product::<usize>()
            .min(if number < 2 { 100 } else { 8 });
        let is_weighted = !is_excluded && random.random_bool(0.4);
        let rows =
            (0..if is_dense { sizes[variables[0]] } else { random.random_range(0..most) }).map(|row| {
                let mut key = variables.iter().map(|variable| skewed(random, sizes[*variable])).collect_vec();
                key[0] = if is_dense { row as u32 } else { key[0] };
                let weight = if is_weighted { random.random_range(0..4) } else { 1 };
                (key, weight, if number == 0 { i128::from(weight * random.random_range(-5..9)) } else { 0 })
            });
        let rows = if is_excluded { rows.take(20).unique().collect() } else { rows.collect() };
        tables.push(Table { variables, rows, is_dense, is_excluded });
    }
    tables
}

#[test]
fn any_program_gives_what_trying_every_value_gives() {
    let memory = Memory::new(Arc::new(Plenty));
    for seed in 0..250 {
        let random = &mut StdRng::seed_from_u64(seed);
        let count = random.random_range(1..6);
        let sizes = (0..count).map(|_| random.random_range(1..[0, 90, 60, 14, 7, 5][count])).collect_vec();
        let tables = random_tables(random, &sizes);
        let mut problem = Problem {
            sizes: sizes.iter().map(|size| *size as f64).collect(),
            outputs: (0..count).filter(|_| random.random_bool(0.3)).collect(),
            tests: Vec::from_iter((count > 1 && random.random_bool(0.2)).then_some([0, count - 1])),
            may_subtract: random.random_bool(0.7),
            factors: Vec::new(),
        };
        let mut factors = Vec::new();
        for (number, Table { variables, rows, is_dense, is_excluded }) in tables.iter().enumerate() {
            let columns =
                (0..variables.len()).map(|c| rows.iter().map(|row| row.0[c]).collect_vec()).collect_vec();
            let weights =
                Some(rows.iter().map(|row| row.1).collect_vec()).filter(|all| all.iter().any(|w| *w != 1));
            let sums = (number == 0).then(|| (0, States::Wide(rows.iter().map(|row| row.2).collect())));
            let amounts = Amounts { weights, states: sums.into_iter().collect() };
            let listed = Rows::new(rows.len(), columns.clone(), amounts.clone(), &memory).unwrap();
            let degrees = variables.iter().enumerate().map(|(c, v)| listed.degrees(c, sizes[*v])).collect();
            // Wrong estimates lead to other plans, which must be right too.
            let rows_told =
                rows.len() as f64 * if seed % 2 == 0 { 1.0 } else { 4f64.powi(random.random_range(-2..3)) };
            let (variables, is_dense, is_excluded) = (variables.clone(), *is_dense, *is_excluded);
            problem.factors.push(Factor {
                variables: variables.clone(),
                rows: rows_told,
                degrees,
                is_dense,
                is_excluded,
            });
            let dense = || Rows::dense(rows.len(), columns[1..].to_vec(), amounts, &memory).unwrap();
            factors.push((Arc::new(Relation::from(if is_dense { dense() } else { listed })), variables));
        }
        let test = |variables: &[usize; 2]| Test {
            variables: *variables,
            passes: Box::new(|[a, b]| Ok(BooleanBuffer::collect_bool(a.len(), |row| a[row] <= b[row]))),
        };
        let (tests, stop) = (problem.tests.iter().map(test).collect(), CancellationToken::new());
        let matching = Matching {
            sizes: sizes.clone(),
            factors,
            tests,
            lists: seed % 3 == 0,
            memory: memory.clone(),
            buffer_bytes: 1 << 14,
            stop,
        };
        let cells = Mutex::new(BTreeMap::<_, (i64, i128)>::new());
        let emit = |found: Found| {
            let (mut cells, sign) = (cells.lock().unwrap(), if found.is_subtracted { -1 } else { 1 });
            let States::Wide(sums) = &found.states[0] else { panic!("seed {seed}: no sums") };
            for (row, (weight, sum)) in found.weights.iter().zip(sums).enumerate() {
                let cell = cells.entry(problem.outputs.iter().map(|v| found.columns[*v][row]).collect_vec());
                let cell = cell.or_default();
                *cell = (cell.0 + sign * weight, cell.1 + i128::from(sign) * sum);
            }
            Ok(())
        };
        let program = problem.solve().unwrap();
        on_threads(1 + seed as usize % 3, || matching.run(&program, &emit)).unwrap().unwrap();
        let mut cells = cells.into_inner().unwrap();
        cells.retain(|_, cell| *cell != (0, 0));
        assert_eq!(cells, naive(&sizes, &tables, &problem), "seed {seed}: {program:#?}");
    }
}

#[test]
fn links_come_back_sorted_from_the_pieces_that_the_directory_names() {
    let random = &mut StdRng::seed_from_u64(1);
    for (edges, keys, others) in [(1, 1, 1), (9000, 3, 1 << 32), (20_000, 100_000, 50)] {
        let rows = (0..edges).map(|row| [skewed(random, keys), skewed(random, others), row]).collect_vec();
        let [a, b, c] = [0, 1, 2].map(|column| rows.iter().map(|row| row[column]).collect_vec());
        let packed = links::pack(&a, &b, &c);
        let file = Buffer::from(packed.bytes);
        let part = |range: std::ops::Range<u64>| file.slice_with_length(range.start as usize, range.count());
        let mut found = Vec::new();
        for entry in links::directory(&part(0..links::directory_bytes(packed.pieces))) {
            let (ends, ordinals) = (part(entry.ends), Some((0, part(entry.ordinals))));
            let columns = links::Piece { first_key: entry.keys[0], ends, ordinals }.unpack().unwrap();
            assert_eq!(columns[0].last(), Some(&entry.keys[1]));
            found.extend((0..columns[0].len()).map(|row| [0, 1, 2].map(|column| columns[column][row])));
        }
        assert_eq!(found, rows.into_iter().sorted().collect_vec());
        assert_eq!(packed.degrees.most, *a.iter().counts().values().max().unwrap() as f64);
    }
}

#[test]
fn a_domain_numbers_its_ordinals_in_order() {
    let random = &mut StdRng::seed_from_u64(2);
    for (range, share) in [(0..0, 0.5), (0..128, 1.0), (5..133, 0.0), (70..300, 0.1), (64..192, 0.9)] {
        let ordinals = (0..400).filter(|_| random.random_bool(share)).collect_vec();
        let domain = Domain::of(range.clone(), ordinals.iter().rev().copied());
        let inside = ordinals.into_iter().filter(|ordinal| range.contains(ordinal)).collect_vec();
        assert_eq!(domain.ordinals(), inside);
        for ordinal in 0..400 {
            let number = inside.iter().position(|own| *own == ordinal);
            assert_eq!(domain.number(ordinal), number.map_or(u32::MAX, |number| number as u32));
            let is_near = inside.iter().any(|own| (ordinal..=ordinal + 7).contains(own));
            assert_eq!(domain.meets([ordinal, ordinal + 7]), is_near, "{range:?} at {ordinal}");
        }
    }
}

#[test]
fn columns_keep_their_values_whether_or_not_they_are_coded() {
    for values in [3, 70_000] {
        let all: ArrayRef =
            Arc::new(Int64Array::from_iter((0..80_000).map(|n| Some(n % values).filter(|v| *v != 1))));
        let mut builder = ColumnBuilder::new(all.data_type());
        for start in [40_000, 0, 60_000, 20_000] {
            builder.push(start, &all.slice(start as usize, 20_000)).unwrap();
        }
        let column = builder.finish().unwrap();
        assert_eq!(
            (&column.all_values().unwrap(), matches!(column, Column::Coded { .. })),
            (&all, values == 3)
        );
        let Profiles { numbers, rows } = Profiles::of([&column; 9].into_iter(), all.len()).unwrap();
        let shown = numbers.iter().map(|number| rows[*number as usize]).collect_vec();
        assert_eq!((rows.len(), &column.values(&shown).unwrap()), (values as usize, &all));
    }
}
