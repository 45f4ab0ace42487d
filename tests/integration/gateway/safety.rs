//! Who is let in, and the limits.

use super::*;

#[tokio::test]
async fn without_tokens_it_serves_only_programs_on_this_machine() {
    let mut site = served(TABLE, "").await;
    site.gateway = "listen = '0.0.0.0:0'".into();
    let output = site.pgflush(&["serve"]).await;
    assert!(output.code == 2 && output.stderr.contains("gateway.anonymous = true"), "{output:?}");
    assert_holds(&site.pgflush(&["check"]).await.stdout, &["open to anyone"]);
    let guarded = site.serve().await;
    site.gateway += "\nanonymous = true";
    assert_holds(&site.ok(&["check"]).await, &["gateway for t at 0.0.0.0:0"]);
    let open = site.serve().await;
    for header in [("origin", "https://example.org"), ("host", "example.org")] {
        assert_eq!(guarded.ask("POST", "t", &[header], "[]").await.status, 403);
        assert_eq!(open.ask("POST", "t", &[header], "[]").await.status, 200);
    }
}

#[tokio::test]
async fn a_token_allows_just_what_it_lists_and_is_never_printed() {
    let mut site =
        served(&format!("{TABLE}; CREATE TABLE u (LIKE t INCLUDING ALL); CREATE TABLE v (LIKE t INCLUDING ALL)"), "")
            .await;
    for (table, served) in [("u", "serve = 'u'"), ("v", "")] {
        let topic = format!("{}.{table}", site.topic);
        site.create_topic(&topic, 1).await;
        site.add_route(&topic, &format!("table = '{table}'\n{served}"));
    }
    site.gateway +=
        "tokens = [{ token = 's3cret-to-read-all', read = '*' }, { token = 's3cret-to-write-t', write = ['t'] }]";
    let (gateway, _worker) = (site.serve().await, site.worker());
    let ask = async |token: &str, method, path, body| {
        gateway.ask(method, path, &[("authorization", &format!("Bearer s3cret-to-{token}"))], body).await
    };
    assert_eq!(gateway.must(401, "GET", "t/1", "").await.header("www-authenticate"), Some("Bearer"));
    for (token, method, path, body, status) in [
        ("read-al", "GET", "t/1", "", 401),
        ("read-all", "GET", "u/1", "", 404),
        ("read-all", "PUT", "t/1", "{}", 403),
        ("read-all", "POST", "t", "[]", 403),
        ("read-all", "POST", "t/-/invalidate", r#"{"all":true}"#, 403),
        ("write-t", "PUT", "t/1", r#"{"name":"private"}"#, 202),
        ("write-t", "PUT", "u/1", "{}", 403),
        ("write-t", "PUT", "v/1", "{}", 404),
        ("write-t", "GET", "t/1", "", 403),
        ("write-t", "PATCH", "t/1?wait=true", "{}", 200),
        ("write-t", "PATCH", "t/1?wait=true", r#"{"n":2000000}"#, 422),
    ] {
        let answer = ask(token, method, path, body).await;
        assert!(answer.status == status && !answer.body.contains("private"), "{token} {method} {path}: {answer:?}");
    }
    let mut http = gateway.connect().await;
    assert_eq!(http.ask("GET", "/healthz", &[], "").await.unwrap().status, 200);
    let document =
        http.ask("GET", "/openapi.json", &[("authorization", "bearer s3cret-to-write-t")], "").await.unwrap();
    assert_eq!(
        Vec::from_iter(json(&document)["paths"].as_object().unwrap().keys()),
        ["/v1/t", "/v1/t/-/invalidate", "/v1/t/{id}"]
    );
    let printed = gateway.process.log() + &gateway.process.scrape().await.unwrap().0 + &site.ok(&["check"]).await;
    assert!(!printed.contains("s3cret"), "{printed}");
}

#[tokio::test]
async fn a_large_body_or_head_is_refused_before_it_has_arrived() {
    let mut site = served(TABLE, "").await;
    site.gateway += "max_body = '1KiB'\nclient_timeout = '1h'";
    let gateway = site.serve().await;
    for (rest, status) in [
        ("content-length: 1025\r\n\r\n".to_owned(), 413),
        (format!("transfer-encoding: chunked\r\n\r\n401\r\n{}\r\n", " ".repeat(1025)), 413),
        ("content-encoding: gzip\r\ncontent-length: 9\r\n\r\n".to_owned(), 415),
        (format!("cookie: {}", "x".repeat(140_000)), 431),
    ] {
        let mut http = gateway.connect().await;
        http.send(&format!("PUT /v1/t/1 HTTP/1.1\r\n{rest}")).await.unwrap();
        assert_eq!(http.answer().await.unwrap().status, status);
    }
    gateway.write("PUT", "t/1", &format!("{{{}}}", " ".repeat(1022))).await;
}

#[tokio::test]
async fn clients_past_the_limit_are_told_to_come_back() {
    let mut site = served(TABLE, "").await;
    site.gateway += "max_clients = 2\nclient_timeout = '1h'";
    let gateway = site.serve().await;
    let (mut first, _second) = (gateway.connect().await, gateway.connect().await);
    assert_holds(&gateway.must(503, "GET", "t/1", "").await.body, &["max_clients"]);
    assert_eq!(first.ask("GET", "/v1/t/1", &[], "").await.unwrap().status, 404);
    drop(first);
    until("a place", async || gateway.get("t/1").await.status == 404).await;
}

#[tokio::test]
async fn slow_clients_lose_their_connections() {
    let mut site = served(TABLE, "").await;
    site.gateway += "client_timeout = '1s'\nmax_clients = 1";
    site.sql("INSERT INTO t VALUES (1, repeat('x', 1000000))").await;
    let gateway = site.serve().await;
    let mut http = gateway.connect().await;
    http.send("PUT /v1/t/1 HTTP/1.1\r\ncontent-length: 2\r\n\r\n{").await.unwrap();
    assert_eq!(http.answer().await.unwrap().status, 408);
    // One never ends its head, and one never reads its answers. Each holds the only place until it is dropped.
    for text in ["GET /v1/t/1 HTTP/1.1\r\n".to_owned(), "GET /v1/t/1 HTTP/1.1\r\n\r\n".repeat(200)] {
        until("the place", async || {
            http = gateway.connect().await;
            http.ask("GET", "/healthz", &[], "").await.unwrap().status == 200
        })
        .await;
        http.send(&text).await.unwrap();
        until("the place again", async || gateway.get("t/2").await.status == 404).await;
    }
}

#[tokio::test]
async fn a_record_that_kafka_would_refuse_gets_413_and_a_redis_password_is_never_printed() {
    let mut site = served(TABLE, "").await;
    site.properties += "\nmessage.max.bytes = 2000";
    let redis = Redis::start().await;
    site.gateway += &redis.setting().replace("redis://", "redis://user:s3cret@");
    let gateway = site.serve().await;
    let refused = gateway.must(413, "PUT", "t/1", &format!(r#"{{"name":"{}"}}"#, "x".repeat(3000))).await;
    assert_holds(&refused.body, &["message.max.bytes"]);
    gateway.write("PUT", "t/1", "{}").await;
    let check = site.pgflush(&["check"]).await;
    for printed in [gateway.process.log(), check.stdout + &check.stderr] {
        assert!(printed.contains("cannot reach Redis") && !printed.contains("s3cret"), "{printed}");
    }
}

#[tokio::test]
async fn a_small_body_cannot_grow_past_the_limit() {
    let site = served("CREATE TABLE t (id numeric PRIMARY KEY, many numeric[], n int)", "").await;
    let (gateway, huge) = (site.serve().await, "1e131071");
    let batch = |item: String| format!("[{}]", vec![item; 100].join(","));
    for (method, path, body) in [
        ("PUT", "t/1", format!(r#"{{"many":{}}}"#, batch(huge.into()))),
        ("POST", "t", batch(format!(r#"{{"op":"delete","key":{huge}}}"#))),
        ("POST", "t", batch(format!(r#"{{"op":"put","key":1,"value":{{"many":[{huge}],"n":"bad"}}}}"#))),
    ] {
        assert_holds(&gateway.must(413, method, path, &body).await.body, &["written out in full"]);
    }
    assert!(site.read(&site.topic).await.is_empty());
    gateway.write("PUT", "t/1", &format!(r#"{{"many":[{huge}]}}"#)).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn idle_connections_keep_nothing_of_their_answers() {
    let site = served(TABLE, "").await;
    site.sql("INSERT INTO t VALUES (1, repeat('x', 1000000))").await;
    let (gateway, mut idle) = (site.serve().await, Vec::new());
    gateway.get("t/1").await;
    let resident = || pgflush::telemetry::Usage::of(gateway.process.id()).unwrap().resident_bytes;
    let before = resident();
    for _ in 0..100 {
        let mut http = gateway.connect().await;
        assert!(http.ask("GET", "/v1/t/1", &[], "").await.unwrap().body.len() > 1_000_000);
        idle.push(http);
    }
    assert!(resident() < before + 40_000_000, "from {before} to {}", resident());
}
