use super::*;

fn error(text: &str) -> String {
    Statement::parse(text, &Tables::default()).unwrap_err().to_string()
}

#[test]
fn languages_are_told_by_their_start() {
    use Language::*;
    let texts = [
        ("SELECT -a FROM t", Sql),
        ("select-1", Sql),
        ("WITH t (a) AS (SELECT 1) SELECT a AS return FROM t", Sql),
        ("EXPLAIN -- why\n SELECT 1", Sql),
        ("SHOW TABLES", Sql),
        ("-- all\n/* of */ match (n) RETURN n", Cypher),
        ("EXPLAIN ANALYZE OPTIONAL MATCH (n) RETURN n", Cypher),
        ("WITH date('2020-01-01') AS d RETURN d", Cypher),
        ("CREATE (n)", Cypher),
        ("CALL { RETURN 1 AS one } RETURN one", Cypher),
        ("Call-Agent: Agent.team", Short),
        ("Match-Player: Match.day", Short),
        ("EXPLAIN `my label` - Post : Post.Score", Short),
        ("Post:", Short),
        ("RETURN -4", Cypher),
        ("return-x, y", Cypher),
        ("WITH - 1 AS low RETURN low", Cypher),
        ("Return - Order, Order-Shop: Shop.city", Short),
        ("Profile-User: User.age", Short),
    ];
    texts.into_iter().for_each(|(text, expected)| assert_eq!(language(text), expected, "{text}"));
}

#[test]
fn an_error_points_at_its_place() {
    assert_eq!(
        error("MATCH (é)\nWHERE é.x > RETURN é"),
        "syntax error: expected an expression (line 2, column 13)\n  WHERE é.x > RETURN é\n              ^"
    );
    assert!(error("MATCH (a)-[:x->(b) RETURN a").contains("`]`"));
    assert!(error("RETURN 1 UNION ALL RETURN").contains("expected"));
    assert!(error("RETURN 1 UNION ALL RETURN 1 UNION RETURN 1").contains("cannot be mixed"));
    assert!(error("User-Post Post.Score").contains("`:`"));
}

#[test]
fn what_is_too_deep_or_too_long_is_refused_but_a_long_list_is_not() {
    let nested =
        |open: &str, close: &str, depth| format!("RETURN {}1{}", open.repeat(depth), close.repeat(depth));
    for text in [nested("(", ")", 65), nested("CASE WHEN ", " THEN 1 END", 65), nested("NOT ", "", 5000)] {
        assert!(matches!(Statement::parse(&text, &Tables::default()), Err(Error::Limit(_))));
    }
    // None of these may take time that doubles with each level.
    for (open, close) in [
        ("f(", ""),
        ("(a {b: ", "}"),
        ("[x IN ", ", ]"),
        ("[(a {b: ", "}), ]"),
        ("exists { MATCH (a) WHERE ", " RETURN }"),
        ("(1 < ", " < 2)"),
        ("x[", ""),
        ("CASE ", ""),
        ("count {(a) WHERE ", ""),
    ] {
        error(&nested(open, close, 30));
    }
    assert!(
        Statement::parse(&format!("RETURN 1 IN [{}0]", "-1.5, ".repeat(5000)), &Tables::default()).is_ok()
    );
    assert_eq!(crate::parameters("RETURN $2, '$7', $1 // $9"), 2);
}
