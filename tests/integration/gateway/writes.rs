//! Writes behind, writes through, and batches.

use std::collections::BTreeSet;

use super::*;

#[tokio::test]
async fn patch_merges_put_replaces_and_delete_deletes_whatever_the_routes_mode() {
    for mode in ["merge", "replace"] {
        let site = served(TABLE, &format!("mode = '{mode}'")).await;
        site.sql("INSERT INTO t SELECT id, 'old', 5 FROM generate_series(1, 3) id").await;
        let gateway = site.serve().await;
        gateway.write("PATCH", "t/1", r#"{"name":"a"}"#).await;
        gateway.write("PUT", "t/2", r#"{"name":"b"}"#).await;
        let deleted = gateway.must(202, "DELETE", "t/3", "").await;
        assert_eq!(json(&deleted)["token"], deleted.header("pgflush-token").unwrap());
        assert_eq!(site.read(&site.topic).await.len(), 3, "202 means that Kafka has it");
        site.catch_up().await;
        assert_eq!(site.rows().await, ["1|a|5", "2|b|0"]);
    }
}

#[tokio::test]
async fn all_spellings_of_a_key_are_one_record_key_and_the_one_that_send_gives() {
    let ddl = "CREATE TABLE t (shop uuid, day date, item text, n int, PRIMARY KEY (shop, day, item))";
    let (site, shop) = (served(ddl, COUNTER).await, "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11");
    let gateway = site.serve().await;
    let spellings = [
        format!("t/{shop}/2026-01-02/a%2Fb%20%C5%BC"),
        format!("t/{}/2026-01-02T00:00:00Z/%61%2fb%20%c5%bc", shop.to_uppercase()),
        format!("t/{}/2026-01-02/a%2Fb%20%C5%BC", shop.replace('-', "")),
    ];
    for path in &spellings {
        gateway.write("PATCH", path, r#"{"n":1}"#).await;
    }
    assert_eq!(json(&gateway.get(&spellings[1]).await)["n"], 3);
    site.write("in.jsonl", format!(r#"{{"shop":"{shop}","day":"2026-01-02","item":"a/b ż","n":1}}"#));
    site.ok(&["send", "in.jsonl"]).await;
    let records = site.read(&site.topic).await;
    let places = BTreeSet::from_iter(records.iter().map(|record| (record.partition, &record.key)));
    assert_eq!((records.len(), places.len()), (4, 1), "{places:?}");
    site.catch_up().await;
    assert_eq!(site.sql("SELECT item, n FROM t").await, ["a/b ż|4"]);
}

#[tokio::test]
async fn what_cannot_be_read_is_refused_and_never_reaches_kafka() {
    let site = served(TABLE, "").await;
    let gateway = site.serve().await;
    for (status, method, path, body, cause) in [
        (400, "PATCH", "t/1", "{", "JSON"),
        (400, "PATCH", "t/1", "", "the value is missing"),
        (400, "PUT", "t/1", "null", "object"),
        (400, "PATCH", "t/1", r#"{"n":1.5}"#, "for n (bigint)"),
        (400, "PATCH", "t/1", r#"{"nmae":"a"}"#, "nmae"),
        (400, "PATCH", "t/1", r#"{"id":2}"#, "key"),
        (400, "PATCH", "t/1", r#"{"schema":null,"payload":null}"#, "send its payload alone"),
        (400, "PATCH", "t/one", "{}", "for id (integer)"),
        (400, "PATCH", "t/1/2", "{}", "one part for each of: id"),
        (400, "PATCH", "t/%FF", "{}", "UTF-8"),
        (400, "PATCH", "t/1?wiat=true", "{}", "wait=true"),
        (400, "DELETE", "t/1", "{}", "no body"),
        (400, "POST", "t", "{}", "array"),
        (404, "PATCH", "tt/1", "{}", "nothing is served here"),
        (405, "POST", "t/1", "{}", "PATCH"),
    ] {
        assert_holds(json(&gateway.must(status, method, path, body).await)["detail"].as_str().unwrap(), &[cause]);
    }
    assert_eq!(gateway.ask("PUT", "t/1", &[("if-match", "\"x\"")], "{}").await.status, 400);
    assert!(site.read(&site.topic).await.is_empty());

    site.sql("ALTER TABLE t ADD nmae text").await;
    until("the new column", async || gateway.ask("PATCH", "t/1", &[], r#"{"nmae":"a"}"#).await.status == 202).await;
}

#[tokio::test]
async fn a_write_through_is_answered_with_what_postgres_made_of_it() {
    let ddl = "CREATE TABLE t (id int PRIMARY KEY, v int, n int CHECK (n < 10), twice int GENERATED ALWAYS AS (2 * n) STORED)";
    let mut site = served(ddl, "version = 'v'").await;
    site.flush = "window = '1h'".into();
    let (gateway, _worker) = (site.serve().await, site.worker());
    let stored = gateway.must(200, "PATCH", "t/1?wait=true", r#"{"v":5,"n":3}"#).await;
    assert_eq!(stored.body, r#"{"id":1,"v":5,"n":3,"twice":6}"#);
    assert_eq!(site.rows().await, ["1|5|3|6"]);
    let cached = gateway.get("t/1").await;
    assert_eq!((tier(&cached), &cached.body, cached.header("etag")), ("memory", &stored.body, stored.header("etag")));

    gateway.must(409, "PATCH", "t/1?wait=true", r#"{"v":4,"n":4}"#).await;
    let refused = gateway.must(422, "PATCH", "t/1?wait=true", r#"{"v":6,"n":10}"#).await;
    assert_holds(&refused.body, &["t_n_check", r#""sqlstate":"23514""#]);
    assert_eq!(gateway.get("t/1").await.body, stored.body);
    assert_eq!(gateway.must(200, "DELETE", "t/1?wait=true", "").await.body, "null");
    assert!(site.rows().await.is_empty());
    assert_eq!(site.sql("SELECT state, attempts FROM pgflush.rejects").await, ["open|1"]);
}

#[tokio::test]
async fn a_route_can_write_through_and_a_wait_that_runs_out_loses_nothing() {
    let mut site = served(TABLE, "write_through = true").await;
    let patient = site.serve().await;
    site.gateway = "wait = '50ms'".into();
    site.serve().await.write("PUT", "t/1", r#"{"name":"a"}"#).await;
    patient.write("PUT", "t/2?wait=false", r#"{"name":"b"}"#).await;
    let _worker = site.worker();
    assert_eq!(patient.must(200, "PUT", "t/3", r#"{"name":"c"}"#).await.body, row(3, "c", 0));
    site.expect("SELECT name FROM t ORDER BY id", &["a", "b", "c"]).await;
}

fn statuses(answer: &Answer) -> Vec<u64> {
    json(answer)["results"].as_array().unwrap().iter().map(|result| result["status"].as_u64().unwrap()).collect()
}

#[tokio::test]
async fn an_offline_clients_batch_gets_a_result_for_each_and_can_be_sent_again() {
    let ddl = "CREATE TABLE t (id int PRIMARY KEY, v int, note text CHECK (note <> 'bad'), gone bool);
        INSERT INTO t VALUES (2, 9, 'newer', false)";
    let site = served(ddl, "version = 'v'\nsoft_delete = 'gone'").await;
    let (gateway, _worker) = (site.serve().await, site.worker());
    let batch = r#"[
        {"op": "put", "key": 1, "value": {"v": 1, "note": "first"}},
        {"op": "patch", "key": [1], "value": {"v": 2, "note": "second"}},
        {"op": "patch", "key": "2", "value": {"v": 3, "note": "stale"}},
        {"op": "patch", "key": 3, "value": {"note": "no version"}},
        {"op": "upsert", "key": 3, "value": {"v": 1}},
        {"op": "put", "key": 4, "value": {"v": 1, "note": "bad"}},
        {"op": "put", "key": 5, "value": {"v": 1, "note": "to go"}},
        {"op": "delete", "key": 5}]"#;
    for wanted in [[200, 200, 409, 400, 400, 422, 200, 200], [409, 200, 409, 400, 400, 422, 409, 200]] {
        assert_eq!(statuses(&gateway.must(200, "POST", "t?wait=true", batch).await), wanted);
        assert_eq!(site.rows().await, ["1|2|second|f", "2|9|newer|f", "5|1|to go|t"]);
    }
    gateway.must(404, "GET", "t/5", "").await;

    let many = |count| {
        let items = (100..100 + count).map(|key| format!(r#"{{"op":"put","key":{key},"value":{{"v":1}}}}"#));
        format!("[{}]", Vec::from_iter(items).join(","))
    };
    assert_holds(&gateway.must(400, "POST", "t", &many(1001)).await.body, &["at most 1000"]);
    assert_eq!(statuses(&gateway.must(200, "POST", "t", &many(1000)).await), [202; 1000]);
    site.expect("SELECT count(*) FROM t WHERE id >= 100", &["1000"]).await;
}

#[tokio::test]
async fn too_many_unflushed_writes_are_refused_or_wait_and_none_is_dropped() {
    let mut site = served(TABLE, COUNTER).await;
    site.gateway += "max_unflushed = '8KiB'\n";
    let quick = site.serve().await;
    site.gateway += "wait_for_room = '90s'";
    let (patient, mut taken) = (site.serve().await, 0);
    while quick.ask("PATCH", "t/1", &[], r#"{"n":1}"#).await.status == 202 {
        patient.write("PATCH", "t/2", r#"{"n":1}"#).await;
        taken += 1;
        assert!(taken < 100);
    }
    assert_holds(&quick.must(503, "PATCH", "t/1", r#"{"n":1}"#).await.body, &["max_unflushed", "nothing was written"]);
    assert_eq!(json(&quick.get("t/1").await)["n"], taken);
    until_metric(&quick.process, "gateway_unflushed_writes", &[], |writes| writes == f64::from(taken)).await;
    let (_, _worker) = tokio::join!(patient.write("PATCH", "t/2", r#"{"n":1}"#), async { site.worker() });
    site.expect("SELECT n FROM t ORDER BY id", &[&taken.to_string(), &(taken + 1).to_string()]).await;
    until_flushed(&quick).await;
    quick.write("PATCH", "t/1", r#"{"n":1}"#).await;
}

#[tokio::test]
async fn writes_are_refused_while_the_workers_lag() {
    let mut site = served(TABLE, "").await;
    site.gateway += "max_lag = 50";
    let gateway = site.serve().await;
    site.send_many(51, |_| "{}".into()).await;
    gateway.process.logged("past gateway.max_lag").await.unwrap();
    assert_holds(&gateway.must(503, "PATCH", "t/1", "{}").await.body, &["51 records behind"]);
    gateway.must(404, "GET", "t/1", "").await;
    site.catch_up().await;
    until("room", async || gateway.ask("PATCH", "t/1", &[], "{}").await.status == 202).await;
}

#[tokio::test]
async fn writes_through_that_share_a_flush_get_the_verdicts_that_they_would_get_alone() {
    let ddl = "CREATE TABLE t (id int PRIMARY KEY, v int, n int CHECK (n >= 0), gone bool)";
    let mut random = fastrand::Rng::with_seed(seed(5));
    for route in ["", COUNTER, "version = 'v'"] {
        let site = served(ddl, &format!("{route}\nsoft_delete = 'gone'")).await;
        site.sql("INSERT INTO t SELECT id, 3, 0 FROM unnest('{0, 1, 10, 11}'::int[]) id").await;
        let (gateway, _worker) = (site.serve().await, site.worker());
        let writes =
            Vec::from_iter((0..50).map(|turn| {
                (random.u8(..8), random.u8(..3), turn / 8 + random.i8(..=3).rem_euclid(4), random.i8(-2..4))
            }));
        let send = async |writes: &[(u8, u8, i8, i8)], first_key: u8| {
            let items = writes.iter().map(|(op, key, v, n)| match op {
                0 => serde_json::json!({ "op": "delete", "key": first_key + key }),
                _ => serde_json::json!({ "op": if *op == 1 { "put" } else { "patch" }, "key": first_key + key, "value": { "v": v, "n": n } }),
            });
            statuses(&gateway.must(200, "POST", "t?wait=true", &Value::from_iter(items).to_string()).await)
        };
        let (together, mut alone) = (send(&writes, 0).await, Vec::new());
        for write in writes.chunks(1) {
            alone.extend(send(write, 10).await);
        }
        assert_eq!(together, alone, "{route}");
        assert!(alone.contains(&422) && alone.contains(&409) == route.contains("version"), "{alone:?}");
        let rows = site.sql("SELECT id % 10, v, n, gone FROM t ORDER BY id").await;
        assert_eq!(rows[..3], rows[3..], "{route}");
    }
}

#[tokio::test]
async fn a_write_through_shows_the_column_that_it_has_added() {
    let site = served(TABLE, "unknown_fields = 'add'").await;
    let (gateway, _worker) = (site.serve().await, site.worker());
    for field in ["a", "b", "c"] {
        assert_eq!(
            json(&gateway.must(200, "PATCH", "t/1?wait=true", &format!(r#"{{"{field}":"x"}}"#)).await)[field],
            "x"
        );
    }
}

#[tokio::test]
async fn no_write_is_taken_that_the_first_worker_would_pass_over() {
    let mut site = served(TABLE, "").await;
    site.kafka = "start = 'latest'".into();
    let gateway = site.serve().await;
    assert_holds(&gateway.must(503, "PUT", "t/1", "{}").await.body, &["kafka.start"]);
    let _worker = site.worker();
    until("a worker", async || gateway.ask("PUT", "t/1", &[], "{}").await.status == 202).await;
    site.expect("SELECT id FROM t", &["1"]).await;
}

#[tokio::test]
async fn a_document_that_looks_like_an_envelope_is_stored_as_it_is() {
    let site = served("CREATE TABLE t (id int PRIMARY KEY, body json)", "document = 'body'").await;
    let documents = [r#"{"schema":null,"payload":{"a":1}}"#, r#"{"payload":2,"schema":"v1"}"#];
    let gateway = site.serve().await;
    for (id, document) in documents.iter().enumerate() {
        gateway.write("PUT", &format!("t/{id}"), &format!(" {document}\n")).await;
        assert_eq!(gateway.get(&format!("t/{id}")).await.body, *document);
    }
    site.catch_up().await;
    assert_eq!(site.sql("SELECT body FROM t ORDER BY id").await, documents);
}

#[tokio::test]
async fn a_write_that_got_422_is_replayed_only_by_force() {
    let ddl =
        "CREATE TYPE mood AS ENUM ('calm'); CREATE TABLE t (id int PRIMARY KEY, mood mood, n int, v int, gone bool)";
    for route in [COUNTER, "version = 'v'\nsoft_delete = 'gone'"] {
        let site = served(ddl, route).await;
        let (gateway, _worker) = (site.serve().await, site.worker());
        gateway.must(422, "PATCH", "t/1?wait=true", r#"{"mood":"glad","n":1,"v":1}"#).await;
        site.sql("ALTER TYPE mood ADD VALUE 'glad'").await;
        assert_holds(&site.pgflush(&["dlq", "replay"]).await.stdout, &["--force"]);
        assert!(site.rows().await.is_empty(), "{route}");
        site.ok(&["dlq", "replay", "--force"]).await;
        assert_eq!(site.sql("SELECT mood, n FROM t").await, ["glad|1"]);
    }
}
