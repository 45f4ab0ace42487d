//! What a read shows of the writes before it.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use super::*;

#[tokio::test]
async fn a_row_has_every_digit_can_be_put_back_and_keeps_its_etag_through_the_flush() {
    let ddl =
        "CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE t (id int8 PRIMARY KEY, exact numeric, price numeric(6, 2),
        ratio float8, small float4, at timestamptz, local timestamp, day date, bytes bytea, tags text[], grid int[],
        u uuid, m mood, ip inet, span interval, yes bool, code char(3), doc json, uid text, plan text DEFAULT 'free')";
    let site = served(ddl, "rename = { user = 'uid' }").await;
    let (gateway, path) = (site.serve().await, "t/9007199254740993");
    let shown = concat!(
        r#"{"id":9007199254740993,"exact":0.10000000000000000000000000000010,"price":1.50,"ratio":"NaN","small":0.1,"#,
        r#""at":"2026-01-02T03:04:05.000006Z","local":"infinity","day":"2026-01-02","bytes":"AP8=","tags":["a\"\\,",null],"#,
        r#""grid":[[1,2],[3,4]],"u":"a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11","m":"ok","ip":"10.0.0.0/8","span":"1 day","#,
        r#""yes":true,"code":"abc","doc":{"a":[1.000000000000000000001]},"uid":"<ż>","plan":"free"}"#
    );
    let written = shown.replace("1.50", "1.499").replace(r#","plan":"free""#, "").replace("\"uid\"", "\"user\"");
    gateway.write("PUT", path, &written).await;
    let before = gateway.get(path).await;
    assert_eq!((before.body.as_str(), before.header("pgflush-unflushed")), (shown, Some("1")));
    site.catch_up().await;
    let (stored, other) = (site.rows().await, site.serve().await);
    let after = other.get(path).await;
    assert_eq!((after.body.as_str(), tier(&after), after.header("pgflush-unflushed")), (shown, "postgres", None));
    let etag = before.header("etag").unwrap();
    let unchanged = other.ask("GET", path, &[("if-none-match", &format!("\"x\", W/{etag}"))], "").await;
    assert_eq!((unchanged.status, unchanged.header("etag")), (304, Some(etag)));

    other.write("PUT", path, &after.body).await;
    site.catch_up().await;
    assert_eq!(site.rows().await, stored);
    other.write("PATCH", path, r#"{"yes":false}"#).await;
    assert_eq!(other.ask("GET", path, &[("if-none-match", etag)], "").await.status, 200);
}

#[tokio::test]
async fn a_document_route_is_a_key_value_store() {
    let site = served("CREATE TABLE t (id text PRIMARY KEY, body jsonb)", "document = 'body'").await;
    let (gateway, _worker) = (site.serve().await, site.worker());
    for (key, document) in [("a", "[1, 2]"), ("%22a%22", r#"{"b": null}"#), ("%7B%7D", "7"), ("null", "\"x\"")] {
        assert_eq!(gateway.must(200, "PUT", &format!("t/{key}?wait=true"), document).await.body, document);
    }
    assert_eq!(site.sql("SELECT id FROM t ORDER BY id COLLATE \"C\"").await, ["\"a\"", "a", "null", "{}"]);
    assert_eq!(gateway.get("t/a").await.body, "[1, 2]");
}

/// Postgres is the reference.
#[tokio::test]
async fn unflushed_writes_are_shown_as_postgres_will_store_them() {
    let ddl = "CREATE TABLE t (id int PRIMARY KEY, a int DEFAULT 7, b numeric(6, 1), c int DEFAULT -1, d text DEFAULT 'x', gone bool)";
    let reduce = "reduce = { a = 'sum', b = 'sum', c = 'max', d = 'first' }";
    let routes = [
        "",
        reduce,
        "version = 'a'",
        "version = 'a'\nsoft_delete = 'gone'",
        &format!("{reduce}\nsoft_delete = 'gone'"),
    ];
    let mut random = fastrand::Rng::with_seed(seed(8));
    for route in routes {
        let site = served(ddl, route).await;
        let gateway = site.serve().await;
        let all = async || {
            let mut rows = Vec::new();
            for key in 0..40 {
                let answer = gateway.get(&format!("t/{key}")).await;
                rows.push((answer.header("pgflush-unflushed").is_some(), answer.body));
            }
            rows
        };
        for _ in 0..2 {
            let items = (0..120).map(|_| {
                let (op, key) = (["patch", "patch", "patch", "put", "delete"][random.usize(..5)], random.u8(..40));
                let mut value = serde_json::Map::new();
                for column in ["a", "b", "c", "d"] {
                    match random.u8(..4) {
                        _ if column == "a" && route.contains("version") => {
                            value.insert("a".into(), random.i8(6..9).into())
                        }
                        0 => None,
                        1 => value.insert(column.into(), Value::Null),
                        _ => value.insert(column.into(), random.i8(-3..4).into()),
                    };
                }
                serde_json::json!({ "op": op, "key": key, "value": (op != "delete").then_some(value) })
            });
            assert!(
                !gateway.must(200, "POST", "t", &Value::from_iter(items).to_string()).await.body.contains("detail")
            );
            let before = all().await;
            site.catch_up().await;
            until("the flush to be seen", async || all().await.iter().all(|(unflushed, _)| !unflushed)).await;
            for ((_, before), (_, after)) in before.iter().zip(all().await) {
                assert_eq!(*before, after, "{route}");
            }
        }
    }
}

#[tokio::test]
async fn a_token_shows_its_write_on_any_gateway() {
    let mut site = served(TABLE, "").await;
    site.sql("INSERT INTO t VALUES (1, 'old')").await;
    let (first, second) = (site.serve().await, site.serve().await);
    site.gateway = "wait = '50ms'".into();
    let hasty = site.serve().await;
    let token = first.write("PATCH", "t/1", r#"{"name":"new"}"#).await;
    let with_token = async |gateway: &Gateway, token| gateway.ask("GET", "t/1", &[("pgflush-token", token)], "").await;
    assert_eq!(with_token(&first, &token).await.body, row(1, "new", 0));
    assert_eq!(second.get("t/1").await.body, row(1, "old", 0));
    assert_eq!(with_token(&hasty, &token).await.status, 503, "never the old row");
    let (read, _worker) = tokio::join!(with_token(&second, &token), async { site.worker() });
    assert_eq!(read.body, row(1, "new", 0));
    assert_eq!(with_token(&second, "0-999").await.status, 409);
    assert_eq!(with_token(&second, "soon").await.status, 409);
}

#[tokio::test]
async fn a_write_that_postgres_refuses_disappears_and_its_replay_shows() {
    let site = served(TABLE, COUNTER).await;
    site.sql("INSERT INTO t VALUES (1, 'a', 5)").await;
    let gateway = site.serve().await;
    gateway.write("PATCH", "t/1", r#"{"n":2000000}"#).await;
    gateway.write("PATCH", "t/1", r#"{"n":1}"#).await;
    assert_eq!(gateway.get("t/1").await.body, row(1, "a", 2_000_006));
    site.catch_up().await;
    gateway.expect("t/1", &row(1, "a", 6)).await;
    site.sql("ALTER TABLE t DROP CONSTRAINT small").await;
    site.ok(&["dlq", "replay"]).await;
    gateway.expect("t/1", &row(1, "a", 2_000_006)).await;
}

/// Each client adds one to a column of its own and to one that all share, and reads on either gateway.
#[tokio::test(flavor = "multi_thread")]
async fn under_concurrent_increments_no_reader_misses_its_write_or_sees_one_twice() {
    const CLIENTS: usize = 6;
    const ROUNDS: i64 = 300;
    let own = |suffix: &str| String::from_iter((0..CLIENTS).map(|client| format!(", c{client} {suffix}")));
    let ddl = format!("CREATE TABLE t (id int PRIMARY KEY, n int{})", own("int"));
    let (mut site, redis) =
        (served(&ddl, &format!("reduce = {{ n = 'sum'{} }}", own("= 'sum'"))).await, Redis::start().await);
    (site.flush, site.gateway) = ("window = '3ms'".into(), site.gateway + &redis.setting());
    let (gateways, _workers) = (Arc::new([site.serve().await, site.serve().await]), [site.worker(), site.worker()]);
    let (sent, mut clients) = (Arc::new(AtomicI64::new(0)), tokio::task::JoinSet::new());
    for client in 0..CLIENTS {
        let (gateways, sent, column) = (gateways.clone(), sent.clone(), format!("c{client}"));
        clients.spawn(async move {
            for round in 1..=ROUNDS {
                sent.fetch_add(1, SeqCst);
                let token = gateways[client % 2].write("PATCH", "t/1", &format!(r#"{{"n":1,"{column}":1}}"#)).await;
                let answer = match round % 10 {
                    0 => gateways[1 - client % 2].ask("GET", "t/1", &[("pgflush-token", &token)], "").await,
                    _ => gateways[client % 2].get("t/1").await,
                };
                let seen = json(&answer);
                assert_eq!(seen[&column], round, "{answer:?}");
                assert!(seen["n"].as_i64().unwrap() <= sent.load(SeqCst), "{answer:?}");
            }
        });
    }
    clients.join_all().await;
    site.expect("SELECT n FROM t", &[&(CLIENTS as i64 * ROUNDS).to_string()]).await;
}

#[tokio::test]
async fn a_caseless_key_is_one_row_in_every_spelling() {
    let site = served("CREATE EXTENSION citext; CREATE TABLE t (id citext PRIMARY KEY, n int)", COUNTER).await;
    let gateway = site.serve().await;
    for spelling in ["Ann", "ANN"] {
        gateway.write("PATCH", &format!("t/{spelling}"), r#"{"n":1}"#).await;
    }
    assert_eq!(gateway.get("t/aNN").await.body, r#"{"id":"Ann","n":2}"#);
    site.send(&[("ann", r#"{"n":1}"#)]).await;
    site.catch_up().await;
    until("the flush", async || json(&gateway.get("t/Ann").await)["n"] == 3).await;
}

#[tokio::test]
async fn a_long_backlog_of_deltas_is_counted_once_however_often_it_is_read() {
    let site = served(TABLE, COUNTER).await;
    let (gateway, deltas) = (site.serve().await, [r#"{"op":"patch","key":1,"value":{"n":1}}"#; 40].join(","));
    for round in 1..=4 {
        gateway.must(200, "POST", "t", &format!("[{deltas}]")).await;
        assert_eq!(json(&gateway.get("t/1").await)["n"], 40 * round);
        if round == 2 {
            site.catch_up().await;
        }
        assert_eq!(json(&gateway.get("t/1").await)["n"], 40 * round);
    }
}
