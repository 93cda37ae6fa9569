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
