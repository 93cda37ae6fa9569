//! `serve` over HTTP. `interop/` tries the other two protocols with real clients.

use std::io::Write;

use graphcube_store::gc::new_build_id;
use reqwest::Method;
use serde_json::{Value, json};

use crate::sandbox::{CALLS_HEADER, Process, Sandbox, assert_mentions, eventually, wait};

const ENDLESS: &str = "SELECT count(*) FROM range(1000000000000000) WHERE value % 7 = 9";
const ONE_CALL: &str = "10,20,fax,2025-03-01,1\n";

pub struct Server {
    pub process: Process,
    address: String,
}

impl Server {
    pub fn start(sandbox: &Sandbox, flags: &[&str], token: Option<&str>) -> Self {
        let mut command = sandbox.command(&[&["serve", ".", "--http", "127.0.0.1:0"], flags].concat());
        command.envs(token.map(|token| ("GRAPHCUBE_TOKEN", token)));
        let process = Process::start(command, &sandbox.path(&format!("server-{}.log", new_build_id())));
        process.logged("serving");
        Self { address: process.logged("listening")["address"].as_str().unwrap().to_owned(), process }
    }

    fn send(&self, method: Method, path: &str, headers: &[(&str, &str)], body: String) -> (u16, String) {
        wait(async {
            let request = reqwest::Client::builder()
                .no_proxy()
                .build()
                .unwrap()
                .request(method, format!("http://{}{path}", self.address));
            let response = headers
                .iter()
                .fold(request, |request, (name, value)| request.header(*name, *value))
                .body(body)
                .send()
                .await
                .unwrap();
            (response.status().as_u16(), response.text().await.unwrap())
        })
    }

    pub fn get(&self, path: &str) -> String {
        self.send(Method::GET, path, &[], String::new()).1
    }

    pub fn post(&self, path: &str, body: Value) -> (u16, Value) {
        let (status, text) = self.send(Method::POST, path, &[], body.to_string());
        (status, serde_json::from_str(&text).unwrap())
    }

    fn query(&self, text: &str) -> (u16, Value) {
        self.post("/api/query", json!({"query": text}))
    }

    pub fn calls(&self) -> Value {
        self.query("SELECT count(*) AS n FROM calls").1["rows"][0]["n"].clone()
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.get("/api/status")).unwrap()
    }

    /// A query that runs for as long as the connection is held.
    fn occupy(&self, query: &str) -> std::net::TcpStream {
        let (mut socket, body) =
            (std::net::TcpStream::connect(&self.address).unwrap(), json!({"query": query}).to_string());
        write!(
            socket,
            "POST /api/query HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        )
        .unwrap();
        eventually("the query to run", || self.get("/metrics").contains("graphcube_queries_running 1"));
        socket
    }
}

#[test]
fn every_route_answers_as_it_is_described() {
    let sandbox = Sandbox::calls();
    let server = Server::start(&sandbox, &[], None);
    let asked = json!({"query": "SELECT count(*) AS n FROM calls WHERE kind = $1 AND day < $2", "parameters": ["voice", "2025-02-01"]});
    let expected = json!({"version": 1, "route": "cuboid", "views": ["calls_by_kind_day"], "columns": ["n"], "rows": [{"n": 2}]});
    assert_eq!(server.post("/api/query", asked), (200, expected.clone()));
    assert_eq!(
        server
            .post(
                "/api/query",
                json!({"query": "SELECT count(*) FROM calls", "explain": true, "no_views": true})
            )
            .1["route"],
        "base"
    );
    assert_eq!(server.query("SELECT * FROM range(100000)").1["rows"][99_999], json!({"value": 99_999}));
    assert_eq!(
        server.post("/api/graph", json!({"by": ["city"]})).1,
        sandbox.json(&["graph", ".", "--by", "city"])
    );
    assert_mentions(server.get("/api/schema"), &[r#""name":"src_team""#, r#""dimensions":["kind","day"]"#]);
    assert_mentions(
        server.get("/metrics"),
        &[r#"graphcube_queries_total{protocol="http",route="cuboid",outcome="ok"} 2"#],
    );
    assert_eq!([server.query("SELECT oops").0, server.post("/api/query", json!({"sql": ""})).0], [400, 400]);
    let query = "MATCH ()-[c:calls {kind: $kind}]->() WHERE c.day < $day RETURN count(*) AS n";
    let asked = json!({"query": query, "parameters": {"kind": "voice", "day": "2025-02-01"}});
    assert_eq!(server.post("/api/query", asked), (200, expected));
    let described: Value = serde_json::from_str(&server.get("/openapi.json")).unwrap();
    for (path, methods) in described["paths"].as_object().unwrap() {
        let method = if methods.get("get").is_some() { Method::GET } else { Method::POST };
        let body = match path.as_str() {
            "/api/query" => r#"{"query": "SELECT 1"}"#,
            "/api/rollback" => r#"{"to": 1}"#,
            "/api/members" => r#"{"of": "calls"}"#,
            "/api/cancel" => r#"{"id": "none"}"#,
            _ => "",
        };
        assert!([200, 202].contains(&server.send(method, path, &[], body.to_owned()).0), "{path}");
    }
}

#[test]
fn the_members_of_every_node_and_edge_add_up_to_it() {
    let graphs = [
        json!({}),
        json!({"by": ["team", "day"]}),
        json!({"by": ["city", "age"], "where": ["minutes > 1", "src.city <> 'Lyon'"]}),
        json!({"by": ["team"], "across": ["city", "kind"], "where": ["dst.age > 30"]}),
    ];
    for directed in [true, false] {
        let sandbox = Sandbox::calls();
        sandbox.edit("cube.toml", "[edges.calls]", &format!("[edges.calls]\ndirected = {directed}"));
        let server = Server::start(&sandbox, &[], None);
        let rows = |request: &Value| {
            let (status, answer) = server.post("/api/members", request.clone());
            assert_eq!(status, 200, "{request}: {answer}");
            answer["rows"].as_array().unwrap().clone()
        };
        for graph in &graphs {
            let answer = server.post("/api/graph", graph.clone()).1;
            for item in ["nodes", "edges"].iter().flat_map(|part| answer[part].as_array().unwrap()) {
                let mut request =
                    json!({"graph": graph, "dimensions": item["dimensions"], "side": item["side"]});
                request["of"] = item.get("label").unwrap_or(&item["type"]).clone();
                for end in ["source", "target"] {
                    if let Some(node) = item[end].as_u64().map(|id| &answer["nodes"][id as usize]) {
                        request[end] = json!({"label": node["label"], "dimensions": node["dimensions"]});
                    }
                }
                let count = item["measures"]["count"].as_u64().unwrap();
                assert_eq!(rows(&request).len() as u64, count, "{request}");
                request["over"] = json!(if request["of"] == "calls" { "day" } else { "age" });
                let parts = rows(&request).iter().map(|row| row["count"].as_u64().unwrap()).sum::<u64>();
                assert_eq!(parts, count, "{request}");
            }
        }
        assert_eq!(rows(&json!({"of": "calls", "largest": "minutes", "limit": 1}))[0]["minutes"], 60);
        let months = rows(&json!({"of": "calls", "over": "day", "every": "month"}));
        assert_eq!(months.iter().map(|row| &row["count"]).collect::<Vec<_>>(), [4, 4]);
        let mistakes = [
            (json!({"of": "cals"}), "no `cals`"),
            (json!({"of": "calls", "over": "kind", "every": "day"}), "has no day"),
            (json!({"of": "calls", "dimensions": {"kind": "voice"}}), "`kind`"),
            (json!({"of": "person", "graph": {"by": ["age"]}, "dimensions": {"age": "old"}}), "`old` is not"),
        ];
        for (request, words) in mistakes {
            let (status, answer) = server.post("/api/members", request);
            assert_eq!(status, 400);
            assert_mentions(answer, &[words]);
        }
    }
}

#[test]
fn a_query_can_be_cancelled_on_a_full_server() {
    let sandbox = Sandbox::calls();
    let server = Server::start(&sandbox, &["--max-queries", "1", "--max-waiting", "0"], None);
    let _client = server.occupy(ENDLESS);
    let running = || serde_json::from_str::<Value>(&server.get("/api/queries")).unwrap()["running"].clone();
    let query = running()[0].clone();
    assert_eq!([&query["text"], &query["protocol"]], [ENDLESS, "http"]);
    let cancel = || server.post("/api/cancel", json!({"id": query["id"]})).1["cancelled"].clone();
    assert_eq!(cancel(), true);
    eventually("the query to end", || running() == json!([]));
    assert_eq!(cancel(), false);
    eventually("its turn to be free", || server.calls() == 8);
    assert!(!server.process.log().contains("range("));
}

#[test]
fn strangers_get_nothing() {
    let sandbox = Sandbox::calls();
    let status = |server: &Server, path, headers: &[(&str, &str)]| {
        server.send(Method::GET, path, headers, String::new()).0
    };
    let open = Server::start(&sandbox, &["--allow-host", "cube.test"], None);
    let own = format!("http://{}", open.address);
    let cases = [
        ("host", "rebound.test", 403),
        ("origin", "http://page.test", 403),
        ("origin", "null", 403),
        ("host", "cube.test:80", 200),
        ("origin", &own, 200),
    ];
    for (name, value, expected) in cases {
        assert_eq!(status(&open, "/api/schema", &[(name, value)]), expected, "{name}: {value}");
    }
    drop(open);
    let closed = Server::start(&sandbox, &[], Some("s3cret"));
    for path in ["/api/schema", "/api/status", "/metrics"] {
        let offered = ["Bearer s3cret", "Bearer s3cre", "s3cret"]
            .map(|value| status(&closed, path, &[("authorization", value)]));
        assert_eq!(offered, [200, 401, 401]);
    }
    assert_eq!(status(&closed, "/health", &[]), 200);
    assert!(!closed.process.log().contains("s3cre"));
    assert_mentions(
        sandbox.fails(2, &["serve", ".", "--http", "0.0.0.0:0"]),
        &["GRAPHCUBE_TOKEN", "--insecure"],
    );
}

#[test]
fn each_limit_refuses_and_the_server_goes_on() {
    let sandbox = Sandbox::calls();
    sandbox.build().unwrap();
    let server =
        Server::start(&sandbox, &["--max-queries", "1", "--max-waiting", "0", "--memory", "16MB"], None);
    let client = server.occupy(ENDLESS);
    assert_eq!(server.query("SELECT 1").0, 429);
    drop(client);
    eventually("the abandoned query to stop", || {
        server.get("/metrics").contains(r#"outcome="cancelled"} 1"#)
    });
    assert_mentions(server.query("SELECT array_agg(value) FROM range(100000000)").1, &["more memory"]);
    assert_mentions(server.query(&format!("SELECT '{}'", "x".repeat(1 << 20))).1, &["longer than 1 MB"]);
    assert_eq!(server.calls(), 8);
    drop(server);

    let server = Server::start(&sandbox, &["--query-timeout", "300ms", "--max-connections", "2"], None);
    assert_eq!(server.query(ENDLESS).0, 504);
    // A connection that is still closing may keep one of these out, so more follow until the server is full.
    let mut held = Vec::new();
    eventually("a refusal", || {
        held.push(std::net::TcpStream::connect(&server.address).unwrap());
        server.get("/health").contains("--max-connections")
    });
    drop(held);
    eventually("room again", || server.get("/health").contains("ready"));
}

#[test]
fn a_failed_refresh_is_shown_and_retried_while_the_old_version_serves() {
    let sandbox = Sandbox::calls();
    let server = Server::start(&sandbox, &[], None);
    sandbox.write("calls/2.csv", [CALLS_HEADER, "10,99,fax,2025-03-01,1\n"].concat());
    assert_eq!(server.post("/api/refresh", json!({"wait": true})).0, 400);
    assert_mentions(&server.status()["refresh"]["error"], &["2.csv, row 2"]);
    assert!(!server.get("/metrics").contains("graphcube_refresh_failures 0"));
    assert_eq!(server.calls(), 8);
    sandbox.write("calls/2.csv", [CALLS_HEADER, ONE_CALL].concat());
    eventually("the retry", || server.calls() == 9 && server.status()["refresh"]["failures"] == 0);

    sandbox.write("calls/3.csv", [CALLS_HEADER, ONE_CALL].concat()).build().unwrap();
    eventually("another process's version", || server.calls() == 10);
    sandbox.edit("cube.toml", "dimensions = [\"kind\"", "where = \"kind = 'fax'\"\ndimensions = [\"kind\"");
    assert_eq!(server.post("/api/refresh", json!({"wait": true})).1["version"], 4);
    assert_eq!(server.calls(), 2);
}

#[test]
fn a_missed_run_is_made_up_for_at_the_start() {
    let sandbox = Sandbox::calls();
    sandbox
        .edit("cube.toml", "[materialize]", "[refresh]\ncron = '0 2 1 1 *'\n[materialize]")
        .travel(chrono::TimeDelta::days(-400))
        .build()
        .unwrap();
    sandbox.write("calls/2.csv", [CALLS_HEADER, ONE_CALL].concat());
    let server = Server::start(&sandbox, &[], None);
    eventually("the missed run", || server.calls() == 9);
    eventually("the next run", || {
        server.status()["refresh"]["next"]
            .as_str()
            .is_some_and(|next| next > chrono::Utc::now().to_rfc3339().as_str())
    });
    assert_eq!(server.process.log().matches("\"refreshed\"").count(), 1);
}

#[test]
#[cfg(unix)]
fn sigterm_lets_a_running_query_finish() {
    let sandbox = Sandbox::calls();
    let mut server = Server::start(&sandbox, &["--drain", "2m"], None);
    // It cannot end before its rows are read.
    let mut client = server.occupy("SELECT value, repeat('x', 1000) FROM range(60000)");
    assert!(
        std::process::Command::new("kill")
            .arg(server.process.child.id().to_string())
            .status()
            .unwrap()
            .success()
    );
    eventually("the port to close", || std::net::TcpStream::connect(&server.address).is_err());
    let answer = std::io::read_to_string(&mut client).unwrap();
    assert!(answer.ends_with("]}\r\n0\r\n\r\n") && answer.contains("\"value\":59999"));
    assert!(server.process.child.wait().unwrap().success());
}
