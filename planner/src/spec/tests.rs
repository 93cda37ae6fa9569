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
