//! Every released store format opens whole. A fixture is never rewritten: a new format gets a new one.

use crate::sandbox::Sandbox;

#[test]
fn format_1_opens_and_is_built_upon() {
    let sandbox = Sandbox::copy_of("tests/fixtures/format-1");
    sandbox.run(&["verify", "."]);
    let answers = [
        (
            "SELECT src_busy, kind, count(*), avg(minutes), approx_distinct(caller), approx_median(minutes), stddev(minutes) \
          FROM calls WHERE kind = 'voice' GROUP BY 1, 2 ORDER BY 1",
            "cuboid",
            "true voice 3 5 2 4 3.606",
        ),
        (
            "MATCH (a:person)-[:calls]->()-[:calls]->(c:person) WHERE a.team = 'ops' RETURN c.team, count(*) ORDER BY c.team",
            "cuboid",
            "lab 2; ops 2",
        ),
        ("SELECT ?size { ?t a x:Town ; x:size ?size } ORDER BY ?size", "base", "3; 4"),
        ("SELECT member FROM staff_members ORDER BY 1", "base", "1; 2"),
    ];
    // Its sources were elsewhere, so the second version reads them again.
    for version in 1..=2 {
        let cube = sandbox.open();
        assert_eq!(cube.0.manifest.version, version);
        for (query, route, rows) in answers {
            assert_eq!((cube.route(query), cube.line(query).as_str()), (route, rows), "{query}");
            crate::sandbox::assert_same(cube.try_rows(query, false).unwrap(), cube.rows(query), query);
        }
        sandbox.build().unwrap();
    }
}

#[test]
fn format_2_opens_with_its_packed_columns() {
    let sandbox = Sandbox::copy_of("tests/fixtures/format-2");
    sandbox.run(&["verify", "."]);
    let cube = sandbox.open();
    assert_eq!((cube.0.manifest.format, cube.0.manifest.version), (2, 1));
    let totals = "SELECT src_city, sum(price), sum(fee)::text FROM sale GROUP BY 1 ORDER BY 1";
    assert_eq!(
        (cube.route(totals), cube.line(totals).as_str()),
        ("cuboid", "Lyon 7.25 0.73; Oslo 13.49 1.35")
    );
    crate::sandbox::assert_same(cube.try_rows(totals, false).unwrap(), cube.rows(totals), totals);
    let receipt = cube.line("SELECT receipt FROM sale WHERE price = 7.25");
    assert_eq!(receipt, "00000000-0000-4000-8000-000000000002");
}
