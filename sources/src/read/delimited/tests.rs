//! The tokenizer against the `csv` crate, and splits against reading a file whole.

use std::io::Read;

use arrow::array::RecordBatch;
use arrow::util::display::array_value_to_string;
use graphcube_error::Result;
use graphcube_store::manifest::Source;
use graphcube_store::storage::Storage;
use itertools::Itertools;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::records::{Records, is_blank};
use super::splits::{Chain, can_be_split};
use crate::read::tests::{RUNTIME, stored};
use crate::read::{Settings, TextType, read_rows};

type Row = (u64, Vec<Vec<u8>>);

/// The rows that hold anything, with their lines, and the line of a quote that is never closed.
fn split_naively(text: &[u8]) -> (Vec<Row>, Option<u64>) {
    // Only a quote that is still open swallows this.
    let ended = [text, b"\nend"].concat();
    let mut reader = csv::ReaderBuilder::new().has_headers(false).flexible(true).from_reader(&ended[..]);
    let (mut rows, mut counted, mut line) = (Vec::<Row>::new(), 0, 1);
    for record in reader.byte_records().map(Result::unwrap) {
        let after = record.position().unwrap().byte() as usize;
        let start = after + ended[after..].iter().take_while(|byte| b"\r\n".contains(byte)).count();
        let ends_line = |at: &usize| ended[*at] == b'\n' || (ended[*at] == b'\r' && ended[at + 1] != b'\n');
        line += (std::mem::replace(&mut counted, start)..start).filter(ends_line).count() as u64;
        rows.push((line, record.iter().map(<[u8]>::to_vec).collect()));
    }
    let (line, last) = rows.pop().unwrap();
    rows.retain(|(_, fields)| !is_blank(fields.iter().map(Vec::as_slice)));
    (rows, (last != [b"end"]).then_some(line))
}

#[test]
fn any_text_is_split_as_the_csv_crate_splits_it() {
    let pieces = [
        "a",
        "a long run of plain letters",
        "é",
        " ",
        ",",
        ",",
        "\"",
        "\"",
        ",\"",
        "\",",
        "\n",
        "\r\n",
        "\r",
    ];
    for seed in 0..3000 {
        let mut random = StdRng::seed_from_u64(seed);
        let count = if seed % 500 == 0 { 60_000 } else { random.random_range(0..60) };
        let text: String = (0..count).map(|_| pieces[random.random_range(0..pieces.len())]).collect();
        // A first row of this length puts the end of the first piece that is read somewhere in the text.
        let filler = if seed % 4 == 1 { (64 << 10) - 1 - random.random_range(0..=text.len()) } else { 0 };
        let input = || std::io::repeat(b' ').take(filler as u64).chain(&b"\n"[..]).chain(text.as_bytes());

        let (mut records, mut rows) = (Records::new(input(), b',', "t"), Vec::new());
        let error = loop {
            match records.advance_to_filled() {
                Ok(true) => rows.push((records.line(), records.fields().map(<[u8]>::to_vec).collect())),
                ended => break ended.err().map(|error| error.to_string()),
            }
        };
        let (expected, unclosed) = split_naively(format!("\n{text}").as_bytes());
        assert_eq!(rows, expected, "seed {seed}");
        let start = unclosed.map(|line| format!("t, row {line}: a quote is never closed"));
        assert_eq!(
            error.as_deref().and_then(|error| error.split(';').next()),
            start.as_deref(),
            "seed {seed}"
        );
    }
}

#[test]
fn plain_rows_taken_at_once_are_those_of_the_csv_crate() {
    let mut taken = 0;
    for seed in 0..500 {
        let mut random = StdRng::seed_from_u64(seed);
        let (width, ending) = (random.random_range(1..4), ["\n", "\r\n"][seed as usize % 2]);
        let mut text = (0..30).map(|row| (0..width).map(|column| row * column).join(",") + ending).join("");
        for _ in 0..random.random_range(0..8) {
            let stray = [",", "\r", "\n", "\r\n", "\"\"", "\rx"][random.random_range(0..6)];
            text.insert_str(random.random_range(0..text.len()), stray);
        }
        let (mut records, mut rows) = (Records::new(text.as_bytes(), b',', "t"), Vec::new());
        while records.advance_to_filled() == Ok(true) {
            rows.push((records.line(), records.fields().map(<[u8]>::to_vec).collect()));
            let (mut columns, line) = (vec![Vec::new(); width], records.next_line());
            let count = records.advance_plainly(&mut columns, 7, u64::MAX, |first| !first.is_empty());
            let fields =
                |row: usize| columns.iter().map(|spans| records.field(spans[row]).to_vec()).collect();
            rows.extend((0..count).map(|row| (line + row as u64, fields(row))));
            taken += count;
        }
        assert_eq!(rows, split_naively(text.as_bytes()).0, "seed {seed}");
    }
    assert!(taken > 5000);
}

#[test]
fn lines_are_skipped_whatever_they_hold() {
    for (ending, length) in ["\n", "\r\n", "\r"].into_iter().cartesian_product(65_530..65_540) {
        let text =
            ["\"a,".to_owned() + &"x".repeat(length), String::new(), "b".into(), "1,2".into()].join(ending);
        let mut records = Records::new(text.as_bytes(), b',', "t");
        records.skip_lines(3).unwrap();
        assert_eq!(records.next_offset(), text.len() as u64 - 3);
        assert!(records.advance().unwrap());
        assert_eq!((records.line(), records.fields().collect_vec()), (4, vec![&b"1"[..], b"2"]));
        assert!(records.skip_lines(9).and_then(|()| records.advance()) == Ok(false));
    }
}

/// What a build would make of the batches: it widens their types, and reads again what turned out to be text.
#[derive(Debug, PartialEq)]
struct Table {
    types: Vec<TextType>,
    rows: Vec<Vec<String>>,
    warnings: Vec<String>,
}

fn keep(all: &mut Vec<RecordBatch>, batch: RecordBatch, _: &[u64]) -> Result<bool> {
    all.push(batch);
    Ok(true)
}

fn table(mut read: impl FnMut(Settings) -> Result<(Vec<RecordBatch>, Vec<String>)>) -> Result<Table> {
    let mut settings = Settings {
        keys: vec!["id".into()],
        numbers: vec!["amount".into()],
        uses: "id amount".into(),
        ..Settings::default()
    };
    let (batches, mut warnings) = read(settings.clone())?;
    let schema = batches[0].schema();
    let type_of = |column: usize| {
        let types =
            batches.iter().map(|batch| TextType::from_arrow(batch.column(column).data_type()).unwrap());
        types.fold(TextType::Empty, TextType::join)
    };
    let types = (0..schema.fields().len()).map(type_of).collect_vec();
    let texts = schema.fields().iter().zip(&types).filter(|(_, found)| **found == TextType::Text);
    settings.floors.extend(texts.map(|(field, _)| (field.name().clone(), TextType::Text)));
    let mut rows = Vec::new();
    for batch in read(settings)?.0 {
        let widened =
            batch.columns().iter().zip(&types).map(|(column, to)| arrow::compute::cast(column, &to.arrow()));
        let columns: Vec<_> = widened.try_collect()?;
        let row = |row| columns.iter().map(|column| array_value_to_string(column, row).unwrap()).collect();
        rows.extend((0..batch.num_rows()).map(row));
    }
    warnings.sort();
    Ok(Table { types, rows, warnings })
}

fn whole(storage: &Storage, source: &Source) -> Result<Table> {
    table(|settings| {
        let (batches, findings) = RUNTIME.block_on(read_rows(storage, source, settings, Vec::new(), keep))?;
        Ok((batches, findings.warnings))
    })
}

/// With the most rounds that a reading took.
fn in_splits(storage: &Storage, source: &Source, ends: &[u64]) -> (Result<Table>, usize) {
    let mut most_rounds = 0;
    let read = table(|settings| {
        let mut chain = Chain::with_ends(ends.to_vec());
        for round in 1.. {
            let pending = chain.pending()?;
            if pending.is_empty() {
                break;
            }
            assert!(round <= ends.len(), "a round settled no split");
            most_rounds = most_rounds.max(round);
            for (number, split) in pending {
                let (batches, outcome) =
                    RUNTIME.block_on(split.read(storage, source, settings.clone(), Vec::new(), keep))?;
                chain.record(number, outcome, batches);
            }
        }
        let (warnings, batches): (Vec<_>, Vec<_>) =
            chain.finish().map(|(outcome, rows)| (outcome.warnings, rows)).unzip();
        Ok((batches.concat(), warnings.concat()))
    });
    (read, most_rounds)
}

/// A file whose notes look like rows, with at most one error, and perhaps with late changes of type or encoding.
fn awkward_file(random: &mut StdRng) -> Vec<u8> {
    let mut pick = |count: usize| random.random_range(0..count);
    let (ending, count) = (["\n", "\r\n", "\r"][pick(3)], 1 + pick(40));
    let notes = [
        "plain",
        "",
        "\"a,b\"",
        "5\" disk",
        "\"say \"\"hi\"\"\"",
        "\"x\n7,1,2,y\n8,1,2,z\"",
        "\"\r\n\"",
        "\"\n\"\"\n\"",
    ];
    let late = [
        ["", "7"],
        ["7", "7.5"],
        ["007", "7"],
        ["7", "x"],
        ["2024-01-31", "2024-01-31 10:00"],
        ["", "31/01/2024"],
    ];
    let (late, change) = (late[pick(late.len())], pick(count + 1));
    let mut lines = (0..count)
        .map(|row| {
            format!("{row},{},{},{}", pick(500), late[usize::from(row >= change)], notes[pick(notes.len())])
        })
        .map(String::into_bytes)
        .collect_vec();
    let (accent, fault): (&[u8], &[u8]) = [
        (&b"1,2,,caf\xc3\xa9"[..], &b"1,2"[..]),
        (b"1,2,,caf\xc3\xa9", b"1,many,,"),
        (b"1,2,,caf\xc3\xa9", b"1,2,,\xff"),
        (b"1,2,,caf\xe9", b"1,2,,\xc3\xa9"),
        (b"1,\"2,5\",,", b"Total,2,,"),
        (b"", b"1,2,,,more"),
    ][pick(6)];
    let (header, stray) = (b"id,amount,late,note", b"1,2,,\"a\" b");
    for extra in [accent, accent, b"", b",,,", header, header, b"# a remark", stray, stray, fault] {
        if pick(3) == 0 {
            lines.insert(pick(lines.len() + 1), extra.to_vec());
        }
    }
    lines.insert(0, b"id,amount,late,note".to_vec());
    lines.splice(0..0, (pick(4) == 0).then(|| b"A title".to_vec()));
    let mark = if pick(4) == 0 && !accent.ends_with(b"\xe9") { "\u{feff}" } else { "" };
    [mark.as_bytes(), &lines.join(ending.as_bytes()), ["", ending][pick(2)].as_bytes()].concat()
}

#[test]
fn splits_give_the_rows_warnings_and_errors_of_the_whole_file() {
    let (mut refused, mut read_again) = (0, 0);
    for seed in 0..400 {
        let mut random = StdRng::seed_from_u64(seed);
        let (storage, source) = stored("t.csv", awkward_file(&mut random)).unwrap();
        let cuts = (0..random.random_range(1..8)).map(|_| random.random_range(1..source.size));
        let ends = cuts.chain([source.size]).sorted().collect_vec();
        let (split, rounds) = in_splits(&storage, &source, &ends);
        assert_eq!(split, whole(&storage, &source), "seed {seed}");
        refused += usize::from(split.is_err());
        read_again += usize::from(rounds > 2);
    }
    assert!((20..200).contains(&refused) && read_again > 60, "{refused}, {read_again}");
}

#[test]
fn ordinary_line_breaks_in_quotes_and_late_columns_cost_no_further_round() {
    let row = |id| format!("{id},{id}.5,{},\"Dear Ann,\nthanks\n\nBob\"\n", if id > 150 { "7" } else { "" });
    let (storage, source) =
        stored("t.csv", format!("id,amount,late,note\n{}", (0..900).map(row).join(""))).unwrap();
    let ends = (1..=30).map(|split| source.size * split / 30).collect_vec();
    assert_eq!(in_splits(&storage, &source, &ends), (whole(&storage, &source), 2));
}

#[test]
fn a_spelling_that_first_appears_late_is_settled_once_for_all_splits() {
    let row = |id| format!("{id},{}\n", if id > 300 { "\"2,5\"" } else { "7" });
    let (storage, source) = stored("t.csv", format!("id,amount\n{}", (0..900).map(row).join(""))).unwrap();
    let ends = (1..=30).map(|split| source.size * split / 30).collect_vec();
    assert_eq!(in_splits(&storage, &source, &ends), (whole(&storage, &source), 4));
}

#[test]
fn a_quote_that_is_never_closed_is_reported_where_it_opens() {
    let rows = |ids: std::ops::Range<u32>| ids.map(|id| format!("{id},1\n")).join("");
    let (storage, source) =
        stored("t.csv", format!("id,amount\n{}7,\"1\n{}", rows(0..50), rows(50..99))).unwrap();
    let error = in_splits(&storage, &source, &[50, 150, 300, 400, source.size]).0.unwrap_err().to_string();
    assert!(error.contains("t.csv, row 52: a quote is never closed"), "{error}");
}

#[test]
fn only_plain_delimited_text_is_split() {
    let text = "id,amount\n".to_owned() + &(0..200).map(|id| format!("{id},{}\n", id * id)).join("");
    let can = |name, bytes: Vec<u8>, encoding: Option<&str>| {
        let (mut settings, (storage, source)) = (Settings::default(), stored(name, bytes).unwrap());
        settings.options.encoding = encoding.map(String::from);
        RUNTIME.block_on(can_be_split(&storage, &source, &settings)).unwrap()
    };
    assert!(
        can("t.csv", text.clone().into(), None)
            && can("part-0", format!("\u{feff}{text}").into(), Some("utf-8"))
    );
    assert!(!can("t.csv", zstd::encode_all(text.as_bytes(), 1).unwrap(), None));
    assert!(!can("t.csv", text.encode_utf16().flat_map(u16::to_le_bytes).collect(), None));
    assert!(!can("t.csv", text.clone().into(), Some("shift_jis")) && !can("t.jsonl", text.into(), None));
}
