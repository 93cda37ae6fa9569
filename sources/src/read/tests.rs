use std::io::Write;
use std::sync::LazyLock;

use arrow::array::AsArray;
use arrow::util::display::array_value_to_string;
use graphcube_planner::spec::{Header, Quotes};
use graphcube_store::storage::child;
use itertools::Itertools;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::runtime::Runtime;
use url::Url;

use super::*;
use crate::listing::{Place, list};

const CLEAN: &str = "id,city,age\n1,Zürich,30\n2,NA,\n";

pub(super) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

/// A source in memory.
pub(super) fn stored(name: &str, bytes: impl Into<Vec<u8>>) -> Result<(Storage, Source)> {
    let (storage, folder) = (Storage::default(), Url::parse("memory:///").unwrap());
    RUNTIME.block_on(storage.put(&child(&folder, name), bytes.into()))?;
    let mut found = RUNTIME.block_on(list(
        Place { storage: &storage, base: &folder, store: &child(&folder, "store"), marker: None },
        &[name.to_owned()],
    ))?;
    Ok((storage, found.sources.remove(0)))
}

pub(super) fn read_file(
    name: &str,
    bytes: impl Into<Vec<u8>>,
    settings: &Settings,
) -> Result<(Vec<RecordBatch>, Findings)> {
    let (storage, source) = stored(name, bytes)?;
    let keep = |all: &mut Vec<_>, batch, _: &[u64]| {
        all.push(batch);
        Ok(true)
    };
    RUNTIME.block_on(read_rows(&storage, &source, settings.clone(), Vec::new(), keep))
}

/// A small file as `a,b; 1,2`, followed by its warnings, or else its error.
pub(super) fn shown(name: &str, text: &str, settings: &Settings) -> String {
    let (batches, findings) = match read_file(name, text, settings) {
        Ok(read) => read,
        Err(error) => return error.to_string(),
    };
    let header = batches[0].schema().fields().iter().map(|field| field.name()).join(",");
    let rows = batches.iter().flat_map(|batch| {
        (0..batch.num_rows()).map(|row| {
            batch.columns().iter().map(|column| array_value_to_string(column, row).unwrap()).join(",")
        })
    });
    let warnings = findings.warnings.into_iter().filter(|_| !findings.is_graph);
    [header].into_iter().chain(rows).chain(warnings).join("; ")
}

fn read_with(bytes: impl Into<Vec<u8>>, settings: &Settings) -> Result<Vec<RecordBatch>> {
    Ok(read_file("t.csv", bytes, settings)?.0)
}

fn settings() -> Settings {
    Settings {
        keys: vec!["id".into()],
        numbers: vec!["age".into()],
        uses: "id age at".into(),
        ..Settings::default()
    }
}

fn read(bytes: impl Into<Vec<u8>>) -> Result<Vec<RecordBatch>> {
    read_with(bytes, &settings())
}

#[test]
fn saved_forms_read_as_the_clean_one() {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(CLEAN.as_bytes()).unwrap();
    let forms: [Vec<u8>; 11] = [
        format!("\u{feff}{CLEAN}").into(),
        format!("\u{feff}{}", CLEAN.replace(',', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect(),
        CLEAN.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        encoding_rs::WINDOWS_1252.encode(&CLEAN.replace('\n', "\r\n")).0.into(),
        CLEAN.replace(',', ";").replace('\n', "\r").into(),
        format!("Exported today,,\n\n{CLEAN},,\n\n").into(),
        CLEAN.replace(',', ", ").into(),
        CLEAN.replace("id,city,age", " id:ID(Person) ,city:string,age:int").trim_end().into(),
        CLEAN.replace("30", "30,").into(),
        gzip.finish().unwrap(),
        zstd::encode_all(CLEAN.as_bytes(), 1).unwrap(),
    ];
    for (number, form) in forms.into_iter().enumerate() {
        assert_eq!(read(form.clone()), read(CLEAN), "form {number}");
        assert_eq!(read_with(form, &Settings::default()), read(CLEAN), "form {number}, with no hints");
    }
}

#[test]
fn columns_get_the_narrowest_type_that_loses_nothing() {
    use TextType::*;
    let cases: [(&[&str], TextType); 12] = [
        (&["", "-5"], Integer),
        (&["7", "007"], Text),
        (&["1", "0.5", "1e3"], Float),
        (&["1", "NaN"], Text),
        (&["1", "99999999999999999999"], Huge),
        (&["True", "false"], Boolean),
        (&["2024-02-29"], Date),
        (&["2023-02-29"], Text),
        (&["2024-01-01", "2024-01-01 10:00"], Timestamp),
        (&["2024-01-01T10:00:00Z", "2024-01-01T10:00:00.5-03:00"], Instant),
        (&["2024-01-01T10:00:00Z", "2024-01-01T10:00:00"], Text),
        (&["10:00:00"], Time),
    ];
    for (values, expected) in cases {
        assert_eq!(TextType::of(values.iter().copied()), expected, "{values:?}");
    }
    assert_eq!(read("id\n1.10\n1.1\n").unwrap()[0].column(0).as_string::<i32>().value(0), "1.10");
}

#[test]
fn bad_rows_are_pointed_at() {
    let error = |rest: &str| read(format!("{CLEAN}\r\n{rest}")).unwrap_err().to_string();
    assert!(error("3,Oslo\n").contains("t.csv, row 5: 2 fields, but the header has 3"));
    assert!(error("3,Oslo,old\n").contains("t.csv, row 5: `old` in column `age` is not a number"));
    assert!(error("3,Oslo,\"4\n4,Rome,5\n").contains("t.csv, row 5: a quote is never closed"));
    assert!(read([CLEAN.as_bytes(), b"3,\xff,1"].concat()).unwrap_err().to_string().contains("row 4"));
}

#[test]
fn whatever_a_csv_writer_wrote_is_read_back() {
    for seed in 0..200 {
        let mut random = StdRng::seed_from_u64(seed);
        let separator = b",;\t|"[random.random_range(0..4)];
        let pieces = ["a", "é", " ", ",", ";", "\t", "|", "\"", "\n", "\r\n", "#"];
        let mut cell = || {
            (0..random.random_range(0..5))
                .fold("x".to_owned(), |text, _| text + pieces[random.random_range(0..11)])
        };
        let rows: Vec<_> = (0..seed % 20 + 1).map(|_| [cell(), cell()]).collect();
        let mut writer = csv::WriterBuilder::new().delimiter(separator).from_writer(Vec::new());
        writer.write_record(["id", "note"]).unwrap();
        rows.iter().for_each(|row| writer.write_record(row).unwrap());
        let batch = &read(writer.into_inner().unwrap()).unwrap()[0];
        let got = (0..batch.num_rows())
            .map(|row| [0, 1].map(|c| batch.column(c).as_string::<i32>().value(row).to_owned()));
        assert_eq!(got.collect::<Vec<_>>(), rows, "seed {seed}");
    }
}

#[test]
fn what_may_be_misread_is_refused_or_gets_a_warning() {
    let error = |text: &str| read(text).unwrap_err().to_string();
    assert!(
        error("id,at\n1,01/02/2024\n").contains("row 2: `01/02/2024`")
            && error("id,at\n1,01/02/2024\n").contains("dates")
    );
    assert!(error("id;age\n1;7\n2;1.200\n").contains("decimal"));
    let warnings = |text: &str| read_file("t.csv", text, &settings()).unwrap().1.warnings.concat();
    assert!(warnings("id,age\n1,7\nTotal,7\n").contains("row 3: `Total` in column `id` is read as an id"));
    assert!(warnings("id,seen\n1,01/02/2024\n").contains("stays text"));
    assert_eq!(warnings("id;age\n1;7.5\n2;1.200\n") + &warnings("id,age\n1,1.200\n"), "");
    assert_eq!(
        read("id, city, age\n1, Oslo, 3\n2,\"a, b\", \n"),
        read("id,city,age\n1,Oslo,3\n2,\"a, b\",\n")
    );
}

#[test]
fn spellings_of_numbers_and_dates_give_the_plain_values() {
    let dates = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%-m/%-d", "%-d %b %Y", "%B %-d, %Y", "%d-%b-%y"];
    let numbers = [
        (",", ".", "$", ""),
        (".", ",", "", " €"),
        ("'", ".", "CHF ", ""),
        ("\u{a0}", ",", "", ""),
        ("", ",", "", ""),
    ];
    for seed in 0..140 {
        let mut random = StdRng::seed_from_u64(seed);
        let (date, (gap, mark, before, after)) = (dates[seed as usize % 7], numbers[seed as usize % 5]);
        let (mut plain, mut spelled) = ("id;age;at\n".to_owned(), "id;age;at\n".to_owned());
        for id in 0..6 {
            // The last day is past the twelfth, which tells the order for all.
            let day = if id == 5 { 25 } else { random.random_range(1..=12) };
            let day = chrono::NaiveDate::from_ymd_opt(
                random.random_range(1990..2030),
                random.random_range(1..=12),
                day,
            )
            .unwrap();
            let (whole, cents) =
                (random.random_range(0..3_000_000).to_string(), random.random_range(10..100));
            let groups = whole.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).join(gap);
            let sign = if random.random_bool(0.3) { "-" } else { "" };
            plain += &format!("{id};{sign}{whole}.{cents};{day}\n");
            spelled += &format!("{id};{sign}{before}{groups}{mark}{cents}{after};{}\n", day.format(date));
        }
        assert_eq!(read(spelled.clone()), Ok(read(plain).unwrap()), "{spelled}");
    }
}

#[test]
fn json_and_xml_give_the_rows_that_csv_does() {
    for seed in 0..100 {
        let mut random = StdRng::seed_from_u64(seed);
        let pieces = ["a", "é", "😀", "<", "&", "\"", "\\", "{", "]", ",", "x y"];
        let mut note = || {
            (0..random.random_range(0..5))
                .fold("x".to_owned(), |text, _| text + pieces[random.random_range(0..11)])
        };
        let rows = (0..seed % 7 + 1).map(|id| (id, note())).collect_vec();
        let each = |row: &dyn Fn(u64, &str) -> String, gap: &str| {
            rows.iter().map(|(id, note)| row(*id, note)).join(gap)
        };
        let object = |id, note: &str| serde_json::json!({"id": id, "note": note}).to_string();
        let escaped = |note: &str| quick_xml::escape::escape(note).into_owned();
        let key = r#"<key id="k" for="node" attr.name="note"/>"#;
        let node =
            |id, note: &str| format!(r#"<node id="{id}"><data key="k">{}</data></node>"#, escaped(note));
        let forms = [
            ("t.jsonl", each(&object, "\r\n")),
            ("t.jsonl", each(&object, "\r")),
            ("t.jsonl", format!("[{}]", each(&object, ",\n"))),
            ("t.json", format!("[{}]", each(&object, ",\n"))),
            ("t.json", format!(r#"{{"directed": true, "nodes": [{}], "links": []}}"#, each(&object, ","))),
            (
                "t.xml",
                format!(
                    "<rows>{}</rows>",
                    each(&|id, note| format!(r#"<row id="{id}" note="{}"/>"#, escaped(note)), "\n")
                ),
            ),
            ("t.graphml", format!("<graphml>{key}<graph>{}</graph></graphml>", each(&node, ""))),
        ];
        let expected = read(format!(
            "id,note\n{}",
            each(&|id, note| format!("{id},\"{}\"", note.replace('"', "\"\"")), "\n")
        ));
        for (name, text) in forms {
            assert_eq!(read_file(name, text.clone(), &settings()).map(|read| read.0), expected, "{text}");
        }
    }
}

#[test]
fn a_damaged_file_is_read_or_refused_by_name() {
    let files = [
        ("t.csv", "id;age;at\n1;\"1.200,5\";31/01/2024\n2;3;01/02/2024\n"),
        ("t.jsonl", "{\"id\": 1, \"a\": {\"b\": [1, \"\\u00e9\"]}}\n{\"id\": 2}"),
        ("t.json", r#"{"nodes": [{"id": 1}], "links": [{"source": 1, "target": 1}]}"#),
        (
            "t.graphml",
            r#"<graphml><key id="k"/><graph><node id="1"><data key="k">&lt;</data></node></graph></graphml>"#,
        ),
        ("t.ttl", "@prefix x: <http://example.org/> . x:a x:b [ x:c \"d\"@en, 7 ] ."),
    ];
    for ((name, text), seed) in files.into_iter().cartesian_product(0..150) {
        let (mut random, mut bytes) = (StdRng::seed_from_u64(seed), text.as_bytes().to_vec());
        let (at, other) = (random.random_range(0..bytes.len()), random.random_range(0..bytes.len()));
        match seed % 3 {
            0 => bytes.truncate(at),
            1 => bytes[at] = random.random(),
            _ => bytes.swap(at, other),
        }
        if let Err(error) = read_file(name, bytes.clone(), &settings()) {
            let message = error.to_string();
            assert!(error.is_users() && message.contains(name) && !message.contains("internal"), "{message}");
        }
    }
}

#[test]
fn what_is_past_a_limit_is_refused() {
    let error = |name: &str, bytes: Vec<u8>| read_file(name, bytes, &settings()).unwrap_err().to_string();
    assert!(error("t.jsonl", ("{\"a\":".repeat(70) + "1" + &"}".repeat(70)).into()).contains("64"));
    let nested = r#"<!DOCTYPE r [<!ENTITY a "x"><!ENTITY b "&a;&a;">]><r/>"#;
    assert!(error("t.rdf", nested.into()).contains("an entity uses another"));
    assert!(error("t.xml", ("<a>".repeat(70) + &"</a>".repeat(70)).into()).contains("64"));
    assert!(error("t.csv", ("id\n\"".to_owned() + &"x".repeat(17 << 20)).into()).contains("16 MB"));
    assert!(
        error("t.csv", (0..=MAX_COLUMNS).map(|n| format!("c{n}")).join(",").into()).contains("10000 columns")
    );
}

#[test]
fn comments_headers_and_rows_that_start_alike_are_told_apart() {
    let mut given = Settings::default();
    given.options.header = Some(Header::Names(vec!["a".into(), "b".into()]));
    let keyed = Settings { keys: vec!["#id".into()], uses: "#id".into(), ..Settings::default() };
    for (text, settings, expected) in [
        ("#a\tb\nx\t1\n", &Settings::default(), "a,b; x,1"),
        ("# Graph \"7\n# FromId\tToId\n1\t2\n# the end\n", &Settings::default(), "FromId,ToId; 1,2"),
        ("#from\tto\tw\nx\ty\tlots\ny\tz\t1\n", &Settings::default(), "from,to,w; x,y,lots; y,z,1"),
        ("# by me, today\na,b\n1,2\n", &Settings::default(), "a,b; 1,2"),
        ("#,name\n1,x\n", &Settings::default(), "#,name; 1,x"),
        ("#id,name\n1,x\n", &keyed, "#id,name; 1,x"),
        ("a,b\n#x,1\n\"# y\",2\n", &Settings::default(), "a,b; #x,1; # y,2"),
        ("#x,1\n#y,2\nz,3\n", &given, "a,b; #x,1; #y,2; z,3"),
        ("#from,to\n1,2\n", &given, "a,b; 1,2"),
        ("% sym\n% 2 3\n1 2\n% more\n2 3 \n", &given, "a,b; 1,2; 2,3"),
        ("  1   2\n 10\t 20\n", &given, "a,b; 1,2; 10,20"),
        ("\"from\" \"to\"\n\"A B\"  c\n", &Settings::default(), "from,to; A B,c"),
        ("name\nAnn Lee\nBo Ek\n", &Settings::default(), "name; Ann Lee; Bo Ek"),
        ("a b,c\nx y,z\n", &Settings::default(), "a b,c; x y,z"),
    ] {
        assert_eq!(shown("t.txt", text, settings), expected, "{text}");
    }
    assert!(shown("t.txt", "#x,y\nu,v\n", &given).contains("row 1 was left out as a comment"));
    assert!(shown("t.txt", "a,b\n# x,y\n", &Settings::default()).contains("row 2 starts like a comment"));
}

#[test]
fn a_first_row_is_judged_by_those_below() {
    for (text, expected) in [
        ("a,b\n1,2\n", Some(true)),
        ("ann,bob,3\ncy,dee,4\n", Some(false)),
        ("ann,bob\nbob,cy\n", Some(false)),
        ("source,target\nann,bob\n", Some(true)),
        ("land,2019,2020,2021\nNO,1,5,2\n", Some(true)),
        ("ann,bob\ncy,dee\n", None),
    ] {
        assert_eq!(read_file("t.csv", text, &Settings::default()).unwrap().1.has_header, expected, "{text}");
    }
}

#[test]
fn quotes_are_read_as_they_were_meant_or_named_as_the_cause() {
    let mut settings = Settings::default();
    let escaped = "1,\"the \\\"A\\\", \\\\\"\n";
    let bare = "1\t\"Big\n2\tplain\n3\t12\"\n";
    assert_eq!(shown("t.csv", &format!("id,a\n{escaped}"), &settings), "id,a; 1,the \"A\", \\");
    assert_eq!(shown("t.csv", "id,a\n1,\"C:\\\"\n", &settings), "id,a; 1,C:\\");
    assert_eq!(shown("t.tsv", &format!("id\ta\n{bare}"), &settings), "id,a; 1,\"Big; 2,plain; 3,12\"");
    assert!(
        shown("t.csv", "id,a\n1,\"Big\" Al\n", &settings).contains("row 2 has text after a closing quote")
    );
    // Below the lines that are looked at first, only the spec can change the reading.
    for (gap, rows, quotes, advice) in
        [(",", escaped, Quotes::Backslash, "\"backslash\""), ("\t", bare, Quotes::None, "\"none\"")]
    {
        let text = format!("id{gap}a\n{}{rows}", format!("0{gap}{}\n", "x".repeat(700)).repeat(100));
        settings.options.quotes = None;
        let error = shown("t.csv", &text, &settings);
        assert!(error.contains("row 102") && error.contains(advice), "{error:.200}");
        settings.options.quotes = Some(quotes);
        assert!(shown("t.csv", &text, &settings).ends_with(['\\', '"']));
    }
}

#[test]
fn marks_are_null_if_declared_and_pointed_out_if_not() {
    let (text, mut settings) = ("age,land\nNA,NA\n9,SE\n\\N,NO\n", Settings::default());
    let warned = shown("t.csv", text, &settings);
    assert!(
        warned.contains("row 2: `NA` makes column `age` text")
            && warned.ends_with(r#"nulls = ["NA", "\\N"]"#),
        "{warned}"
    );
    assert!(
        shown("t.jsonl", "{\"a\": 1}\n{\"a\": \"?\"}\n", &settings)
            .contains("row 2: `?` makes column `a` text")
    );
    assert!(shown("t.csv", "a;b\n1,5;x\nNULL;y\n", &settings).contains("`NULL` makes column `a` text"));
    (settings.options.nulls, settings.options.as_text) =
        (vec!["NA".into(), "\\N".into()], vec!["land".into()]);
    assert_eq!(shown("t.csv", text, &settings), "age,land; ,NA; 9,SE; ,NO");
    assert!(read_with(text, &settings).unwrap()[0].column(0).data_type().is_integer());
    assert_eq!(shown("t.csv", "x:double\n1\nNaN\n-INF\n", &Settings::default()), "x; 1.0; NaN; -inf");
    assert!(read("id,age\n1,NA\n").unwrap_err().to_string().ends_with("set nulls = [\"NA\"]"));
}
