//! A gateway's own death, and that of each server behind it.

use pgflush::kafka::ffi::MockControl;
use pgflush::sandbox::Http;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn kill_9_loses_no_acknowledged_write() {
    let site = served(TABLE, COUNTER).await;
    let (mut gateway, _worker, mut clients) = (site.serve().await, site.worker(), tokio::task::JoinSet::new());
    for key in 0..8 {
        let mut http = Http::connect(&gateway.address).await.unwrap();
        clients.spawn(async move {
            let mut acknowledged = 0;
            while let Ok(answer) = http.ask("PATCH", &format!("/v1/t/{key}"), &[], r#"{"n":1}"#).await {
                assert_eq!(answer.status, 202, "{answer:?}");
                acknowledged += 1;
            }
            (key, acknowledged)
        });
    }
    until_metric(&gateway.process, "gateway_requests_total", &[], |requests| requests > 2000.0).await;
    gateway.process.signal(Signal::KILL);
    // Each may have had one write on its way.
    for (key, acknowledged) in clients.join_all().await {
        site.expect(&format!("SELECT n - {acknowledged} IN (0, 1) FROM t WHERE id = {key}"), &["t"]).await;
    }
}

#[tokio::test]
async fn sigterm_answers_the_requests_that_have_begun() {
    let mut site = served(TABLE, "").await;
    site.flush += "\ngrace = '90s'";
    let mut gateway = site.serve().await;
    let (_idle, mut waiting) = (gateway.connect().await, gateway.connect().await);
    waiting.send("PUT /v1/t/1?wait=true HTTP/1.1\r\ncontent-length: 12\r\n\r\n{\"name\":\"a\"}").await.unwrap();
    until("the record", async || site.read(&site.topic).await.len() == 1).await;
    gateway.process.signal(Signal::TERM);
    until("the port to close", async || Http::connect(&gateway.address).await.is_err()).await;
    assert_eq!(pgflush::sandbox::http(&gateway.process.address().await.unwrap(), "/readyz").await.unwrap().0, 503);
    let _worker = site.worker();
    assert_eq!(waiting.answer().await.unwrap().body, row(1, "a", 0));
    assert!(gateway.process.exit().await.unwrap().success());
    assert!(!gateway.process.log().contains("grace is over"));
}

#[tokio::test]
async fn redis_down_slow_or_full_of_nonsense_is_never_an_error() {
    let (mut site, redis) = (served(TABLE, "").await, Redis::start().await);
    site.sql("INSERT INTO t SELECT id, 'a' FROM generate_series(1, 100000) id").await;
    site.gateway += &redis.setting().replace("90s", "200ms");
    let port = redis.port;
    drop(redis);
    let (gateway, mut keys) = (site.serve().await, 1..);
    let mut miss = async || {
        let key = keys.next().unwrap();
        assert_eq!(gateway.get(&format!("t/{key}")).await.body, row(key, "a", 0));
    };
    miss().await;
    let mut redis = Redis::on(port).await;
    until("Redis to be used", async || (miss().await, redis.run(&["DBSIZE"]) != Ok(0)).1).await;

    redis
        .run::<()>(&["EVAL", "for _, key in ipairs(redis.call('KEYS', '*')) do redis.call('SET', key, 'x') end", "0"])
        .unwrap();
    let other = site.serve().await;
    let failures = metric(&gateway.process, "gateway_redis_failures_total", &[]).await;
    for key in 1..100 {
        assert_eq!(other.get(&format!("t/{key}")).await.body, row(key, "a", 0));
    }
    redis.process.signal(Signal::STOP);
    let has_failed = async || metric(&gateway.process, "gateway_redis_failures_total", &[]).await > failures;
    until("a timeout", async || (miss().await, has_failed().await).1).await;
    drop(redis);
    miss().await;
}

#[tokio::test]
async fn with_postgres_down_writes_go_on_and_cached_rows_are_served_as_stale() {
    let mut site = served_on(Servers::private("").await, TABLE, COUNTER).await;
    site.gateway = "ttl = '1s'\nstale_while_revalidate = '0s'\nwait = '50ms'".into();
    site.sql("INSERT INTO t VALUES (1, 'a', 5), (2, 'b', 5)").await;
    let (gateway, worker) = (site.serve().await, site.worker());
    worker.logged("partitions changed").await.unwrap();
    gateway.must(200, "GET", "t/1", "").await;
    // This one is cached, and then known to have changed.
    gateway.must(200, "GET", "t/2", "").await;
    gateway.write("PATCH", "t/2", r#"{"name":"changed"}"#).await;
    site.expect("SELECT name FROM t WHERE id = 2", &["changed"]).await;
    let later = site.serve().await.write("DELETE", "t/9", "").await;
    until("the flush to be seen", async || {
        gateway.ask("GET", "t/9", &[("pgflush-token", &later)], "").await.status == 404
    })
    .await;
    site.servers.postgres().control("stop").unwrap();
    until_metric(&gateway.process, "gateway_behind_seconds", &[], |seconds| seconds > 1.5).await;

    gateway.write("PATCH", "t/1", r#"{"n":1}"#).await;
    gateway.write("PATCH", "t/1?wait=true", r#"{"n":1}"#).await;
    gateway.write("PATCH", "t/2", r#"{"n":1}"#).await;
    gateway.write("PUT", "t/3", r#"{"name":"c"}"#).await;
    for (path, wanted) in [("t/1", row(1, "a", 7)), ("t/3", row(3, "c", 0))] {
        let answer = gateway.get(path).await;
        assert_eq!((is_stale(&answer), answer.body), (true, wanted));
    }
    gateway.must(503, "GET", "t/2", "").await;
    gateway.must(503, "POST", "t/-/invalidate", r#"{"all":true}"#).await;

    site.servers.postgres().control("start").unwrap();
    site.expect("SELECT n FROM t ORDER BY id", &["7", "6", "0"]).await;
    until("a fresh row", async || {
        let answer = gateway.get("t/1").await;
        assert_eq!(answer.body, row(1, "a", 7));
        !is_stale(&answer) && answer.header("pgflush-unflushed").is_none()
    })
    .await;
}

#[tokio::test]
async fn with_kafka_down_writes_are_refused_and_reads_go_on() {
    let site = served_on(Servers::private("").await, TABLE, "").await;
    let (gateway, mock) = (site.serve().await, site.servers.broker().mock());
    gateway.write("PUT", "t/1", r#"{"name":"a"}"#).await;
    (1..=3).for_each(|broker| mock.broker_down(broker).unwrap());
    // The outage is noticed even if no client stays for its answer.
    gateway.connect().await.send("PUT /v1/t/1 HTTP/1.1\r\ncontent-length: 2\r\n\r\n{}").await.unwrap();
    until_metric(&gateway.process, "gateway_requests_total", &["status=\"503\""], |refused| refused == 1.0).await;
    assert_holds(&gateway.must(503, "PUT", "t/1", r#"{"name":"b"}"#).await.body, &["nothing was written"]);
    assert_eq!(gateway.get("t/1").await.body, row(1, "a", 0));
    (1..=3).for_each(|broker| mock.broker_up(broker).unwrap());
    until("Kafka", async || gateway.ask("PATCH", "t/1", &[], r#"{"n":2}"#).await.status == 202).await;
    site.catch_up().await;
    assert_eq!(site.rows().await, ["1|a|2"]);
}

#[tokio::test]
async fn a_recreated_topic_takes_no_write_until_the_offsets_are_reset() {
    let site = served_on(Servers::private("").await, TABLE, "").await;
    let gateway = site.serve().await;
    gateway.write("PUT", "t/1", r#"{"name":"a"}"#).await;
    site.catch_up().await;
    site.servers.broker().control(&MockControl::DeleteTopic(&site.topic)).unwrap();
    site.create_topic(&site.topic, 4).await;
    gateway.process.logged("pgflush offsets reset").await.unwrap();
    gateway.must(503, "PUT", "t/1", r#"{"name":"b"}"#).await;
    site.ok(&["offsets", "reset", "--to", "earliest", "--execute"]).await;
    until("writes", async || gateway.ask("PUT", "t/1", &[], r#"{"name":"c"}"#).await.status == 202).await;
    assert_eq!(gateway.get("t/1").await.body, row(1, "c", 0));
    site.catch_up().await;
    assert_eq!(site.rows().await, ["1|c|0"]);
}

#[tokio::test]
async fn a_token_gets_no_older_row_from_a_database_that_has_lost_its_flush() {
    let site = served(TABLE, "").await;
    let gateway = site.serve().await;
    let token = gateway.write("PUT", "t/1", r#"{"name":"a"}"#).await;
    site.catch_up().await;
    until_flushed(&gateway).await;
    // As after a failover that the gateway has yet to hear of.
    let mut holder = pgflush::sandbox::Sql::connect(&site.servers.url).await.unwrap();
    holder.run("BEGIN; LOCK TABLE pgflush.changes").await.unwrap();
    site.sql("DELETE FROM t; UPDATE pgflush.offsets SET next_offset = 0").await;
    let read = async || gateway.ask("GET", "t/1", &[("pgflush-token", &token)], "").await;
    assert_holds(&read().await.body, &["has not been flushed yet"]);
    holder.run("ROLLBACK").await.unwrap();
    site.catch_up().await;
    assert_eq!(read().await.body, row(1, "a", 0));
}
