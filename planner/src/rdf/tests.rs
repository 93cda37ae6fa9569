use std::cmp::Ordering;

use super::*;

fn number(text: &str, name: &str) -> Number {
    Number::parse(text, name).unwrap()
}

#[test]
fn a_literal_keeps_whatever_its_text_holds() {
    let term = literal("a \"b\"@en", Some("de"), "");
    assert_eq!((text(&term), language(&term), Terms::of(&term)), ("a \"b\"@en", Some("de"), Terms::Tagged));
}

#[test]
fn a_datatype_decides_what_it_allows() {
    use Terms::*;
    for (text, name, expected) in [
        ("7", "int", Integers),
        ("x", "int", MixedWhole),
        ("128", "byte", MixedWhole),
        ("0", "positiveInteger", MixedWhole),
        ("1.5", "integer", MixedWhole),
        ("1e3", "decimal", MixedWhole),
        ("18446744073709551615", "unsignedLong", Numbers),
        ("2024-02-29", "date", Dates),
        ("2023-09-31", "date", MixedWhole),
        ("2024-02-29Z", "date", MixedWhole),
        ("2024-02-29T25:00:00", "dateTime", MixedWhole),
    ] {
        assert_eq!(Terms::of(&typed(text, name)), expected, "{text} as {name}");
    }
    assert_eq!(
        [Integers.or(Texts), Integers.or(Numbers), MixedWhole.or(Numbers)],
        [MixedWhole, Numbers, Mixed]
    );
}

#[test]
fn decimals_are_exact_while_they_fit() {
    let decimal = |text| number(text, "decimal");
    assert_eq!(decimal("0.1").plus(decimal("0.20")).text(), "0.3");
    assert_eq!(decimal("-1").over(decimal("8")).unwrap().text(), "-0.125");
    assert_eq!(decimal("2").over(decimal("3")).unwrap().text(), "0.6666666666666666666");
    assert_eq!([decimal("-2.5").round().text(), decimal("-0.5").ceil().text()], ["-2", "0"]);
    assert!(number("1", "int").over(decimal("0.0")).is_none());
    assert_eq!(number("-1", "float").over(decimal("0")).unwrap().spelled(), typed("-INF", "float"));
    let huge = decimal("100000000000000000000000000000");
    assert!(huge.times(huge).exact.is_none() && huge.times(huge).compare(huge) == Some(Ordering::Greater));
}

#[test]
fn a_zone_moves_the_instant_but_not_the_day() {
    let time = |text| Moment::parse(text, "dateTime").unwrap();
    assert_eq!(time("2024-03-05T23:00:00.5-04:00").instant(), 1_709_694_000_500_000);
    assert_eq!((time("2024-03-05T23:00:00-04:00").days(), time("1969-12-31T00:00:00").days()), (19_787, -1));
    assert_eq!(time("1999-12-31T24:00:00").year, 2000);
    let against =
        |text| Moment::parse("2024-03-05", "date").unwrap().compare(Moment::parse(text, "date").unwrap());
    assert_eq!([against("2024-03-05Z"), against("2024-03-07Z")], [None, Some(Ordering::Less)]);
}
