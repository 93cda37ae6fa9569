use std::io::Write;

use arrow::array::AsArray;
use arrow::util::pretty::pretty_format_batches;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const CLEAN: &str = "id,city,age\n1,Zürich,30\n2,NA,\n";

fn read_with(bytes: impl Into<Vec<u8>>, settings: &Settings) -> Result<Vec<RecordBatch>> {
    let mut reader = TextReader::open(Cursor::new(bytes.into()), "t.csv", settings)?;
    std::iter::from_fn(|| reader.next_batch().transpose()).collect()
}

fn read(bytes: impl Into<Vec<u8>>) -> Result<Vec<RecordBatch>> {
    read_with(
        bytes,
        &Settings { keys: vec!["id".into()], numbers: vec!["age".into()], ..Settings::default() },
    )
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
    let ids = pretty_format_batches(&read("id\n1.10\n1.1\n").unwrap()).unwrap().to_string();
    assert!(ids.contains("1.10"), "{ids}");
}

#[test]
fn bad_rows_are_pointed_at() {
    let error = |rest: &str| read(format!("{CLEAN}\r\n{rest}")).unwrap_err().to_string();
    assert!(error("3,Oslo\n").starts_with("t.csv, row 5: 2 fields, but the header has 3"));
    assert!(error("3,Oslo,old\n").starts_with("t.csv, row 5: `old` in column `age` is not a number"));
    assert!(error("3,Oslo,\"4\n4,Rome,5\n").starts_with("t.csv, row 5: a quote is never closed"));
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
fn what_may_be_misread_gets_a_warning() {
    let warnings = |text: &str| {
        let settings =
            Settings { keys: vec!["id".into()], numbers: vec!["age".into()], ..Settings::default() };
        let mut reader = TextReader::open(Cursor::new(text.to_owned()), "t.csv", &settings).unwrap();
        while reader.next_batch().unwrap().is_some() {}
        reader.warnings().concat()
    };
    assert!(
        warnings("id;age\n1;7\n2;1.200\n")
            .starts_with("t.csv, row 3: `1.200` in column `age` is read as a fraction")
    );
    assert!(
        warnings("id,age\n1,7\nTotal,7\n")
            .starts_with("t.csv, row 3: `Total` in column `id` is read as an id")
    );
    assert_eq!(warnings("id;age\n1;7.5\n2;1.200\n") + &warnings("id,age\n1,1.200\n"), "");
    assert_eq!(
        read("id, city, age\n1, Oslo, 3\n2,\"a, b\", \n"),
        read("id,city,age\n1,Oslo,3\n2,\"a, b\",\n")
    );
}
