use toml::Value;

use super::*;

const PERSON: &str = "[vertices.person]\nsource = 'p.csv'\nid = 'id'\n";

fn error(rest: &str) -> String {
    Spec::parse(&format!("{PERSON}{rest}"), "cube").unwrap_err().0
}

#[test]
fn defaults_apply_and_derive_keeps_its_order() {
    let edges = "[edges.knows]\nsource = ['a', 'b']\nfrom = {vertex = 'PERSON', column = 's'}\n\
                 to = {vertex = 'person', column = 't'}\nderive = {z = '1', a = 'z + 1'}";
    let spec = Spec::parse(&format!("{PERSON}{edges}"), "cube").unwrap();
    let knows = spec.tables[1].edge().unwrap();
    assert!(knows.directed && !knows.skip_dangling);
    assert_eq!(knows.ends[0].vertex, "person");
    assert_eq!(spec.tables[1].derive.keys().collect::<Vec<_>>(), ["z", "a"]);
    assert_eq!((spec.name.as_str(), spec.materialize.budget), ("cube", Budget::Default));
}

#[test]
fn mistakes_name_the_key_and_the_remedy() {
    assert_eq!(
        error("dimensons = []"),
        "unknown key `dimensons` in [vertices.person]; did you mean `dimensions`?"
    );
    assert_eq!(
        error("duplicates = 'last'"),
        "`vertices.person.duplicates` must be \"error\" or \"first\", not \"last\""
    );
    assert!(error("dimensions = ['a']\nhierarchies = [['a', 'A']]").contains("repeats level `a`"));
    assert!(error("measures = ['sum(a) AS count']").contains("two named `count`"));
    assert!(error("[materialize]\nbudget = 'lots'").starts_with("materialize.budget: `lots` is not a size"));
    assert!(error("[edges.e]\nsource = 'e'").starts_with("[edges.e] lacks `from`"));
}

#[test]
fn checks_take_a_share_a_file_name_and_queries() {
    let text = format!("{PERSON}[checks]\nmax_shrink = '12.5 %'\nready = '_SUCCESS'\nassert = 'SELECT true'");
    let (ready, assertions) = (Some("_SUCCESS".to_owned()), vec!["SELECT true".to_owned()]);
    assert_eq!(
        Spec::parse(&text, "cube").unwrap().checks,
        Checks { max_shrink: Some(12.5), ready, assertions }
    );
    for share in ["0.2", "'20'", "'120%'", "'-1%'", "'NaN%'"] {
        assert!(error(&format!("[checks]\nmax_shrink = {share}")).starts_with("`checks.max_shrink` must be"));
    }
    assert!(error("[checks]\nready = 'a/b'").contains("the name of a file"));
    assert!(error("[checks]\nasserts = []").ends_with("did you mean `assert`?"));
}

#[test]
fn a_broken_spec_tells_its_store_or_that_it_cannot() {
    let found = Remnant::of("name = 'n'\nstore = 's' # here\n[vertices.a\nname = 'other'").unwrap();
    assert_eq!(found, Remnant { name: Some("n".to_owned()), store: Some("s".to_owned()), is_whole: false });
    assert_eq!(Remnant::of(PERSON), Some(Remnant { is_whole: true, ..Remnant::default() }));
    assert_eq!(Remnant::of(""), Some(Remnant::default()));
    assert_eq!([Remnant::of("store = 's3://la"), Remnant::of("store = 7")], [None, None]);
}

#[test]
fn a_source_may_be_a_table_in_a_catalog() {
    let parse = |source: &str| Spec::parse(&PERSON.replace("'p.csv'", source), "cube");
    let table = parse("{ iceberg = 'a.b', catalog = 'https://c/api' }").unwrap().tables.remove(0);
    let catalog = Catalog { url: "https://c/api".to_owned(), warehouse: None, prefix: None };
    assert_eq!((table.source, table.catalog), (vec!["a.b".to_owned()], Some(catalog)));
    for (source, remedy) in [
        ("{ iceberg = 'a.b' }", "lacks `catalog`"),
        ("{ iceberg = 'b', catalog = 'https://c' }", "a namespace and a table"),
        ("{ iceberg = 'a.b', catalog = 'glue' }", "URL of a REST catalog"),
        ("{ iceberg = 'a.b', catalog = 'https://me:hunter2@c' }", "in the environment"),
        ("{ iceberg = 'a.b', catalogue = 'https://c' }", "did you mean `catalog`?"),
    ] {
        let message = parse(source).unwrap_err().0;
        assert!(message.contains(remedy) && !message.contains("hunter2"), "{message}");
    }
}

#[test]
fn marks_of_null_are_texts_or_whole_numbers_and_leave_old_manifests_as_they_were() {
    let options = |rest: &str| Spec::parse(&format!("{PERSON}{rest}"), "cube").unwrap().tables.remove(0).text;
    assert_eq!(options("nulls = ['NA', '', -99]").nulls, ["NA", "", "-99"]);
    assert_eq!(options("quotes = 'none'").quotes, Some(Quotes::None));
    assert!(error("nulls = [true]").starts_with("`vertices.person.nulls` must be a list of marks"));
    assert!(!Value::try_from(options("")).unwrap().to_string().contains("nulls"));
}
