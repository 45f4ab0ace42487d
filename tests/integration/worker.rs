//! The worker from outside.

use pgflush::sandbox::{Process, http};

use crate::harness::*;

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, n int CHECK (n >= 0))";
const SUM: &str = "reduce = { n = 'sum' }";

#[tokio::test]
async fn a_hundred_updates_of_a_key_are_one_row_written() {
    let mut site = Site::new(TABLE, "").await;
    site.flush = "window = '1h'".into();
    let values: Vec<_> = (1..=99).map(|n| format!(r#"{{"n":{n}}}"#)).collect();
    site.send(&values.iter().map(|value| ("7", value.as_str())).collect::<Vec<_>>()).await;
    // Nothing but this header closes the window.
    site.send_with(&[("pgflush.urgent", "1")], &[("7", r#"{"n":100}"#)]).await;
    let worker = site.worker();
    until_metric(&worker, "records_total", &[], |records| records == 100.0).await;
    until_metric(&worker, "rows_written_total", &[], |rows| rows == 1.0).await;
    assert_eq!(site.rows().await, ["7|100"]);
    assert_eq!(site.sql("SELECT xmax FROM t").await, ["0"], "the row was inserted, and never updated");
}

#[tokio::test]
async fn a_restart_applies_nothing_twice() {
    let site = Site::new(TABLE, SUM).await;
    site.send(&[("1", r#"{"n":1}"#); 10]).await;
    site.catch_up().await;
    site.send(&[("1", r#"{"n":1}"#); 5]).await;
    site.catch_up().await;
    site.catch_up().await;
    assert_eq!((site.rows().await, site.committed().await), (vec!["1|15".into()], 15));
}

#[tokio::test]
async fn two_workers_share_a_topic() {
    let site = Site::on(Servers::chosen().await, 4, TABLE, SUM).await;
    let workers = [site.worker(), site.worker()];
    for worker in &workers {
        until("two partitions each", async || {
            worker.scrape().await.unwrap().0.matches("\npgflush_lag_records{").count() == 2
        })
        .await;
    }
    site.send_many(200, |_| r#"{"n":1}"#.into()).await;
    site.expect("SELECT count(*), sum(n) FROM t", &["200|200"]).await;
    for worker in &workers {
        until_metric(worker, "records_total", &[], |records| records > 0.0 && records < 200.0).await;
    }
}

#[tokio::test]
async fn a_refused_record_is_a_dead_letter_after_exactly_its_attempts() {
    // A sequence counts the tries, since nothing rolls it back. Each record is flushed alone, so none is tried in a batch.
    let ddl = "CREATE TABLE t (id int PRIMARY KEY, n int); CREATE SEQUENCE tries;
        CREATE FUNCTION veto() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN IF new.n < 0 THEN PERFORM nextval('tries'); RAISE 'secret %', new.n; END IF; RETURN new; END $$;
        CREATE TRIGGER veto BEFORE INSERT OR UPDATE ON t FOR EACH ROW EXECUTE FUNCTION veto()";
    let mut site = Site::new(ddl, SUM).await;
    (site.flush, site.dead_letter) = ("max_rows = 1".into(), "attempts = 4\nbackoff = '1h'".into());
    site.send_with(
        &[("trace", "abc")],
        &[("1", r#"{"n":1}"#), ("1", r#"{"n":-777}"#), ("1", r#"{"n":2}"#), ("2", r#"{"n":3}"#)],
    )
    .await;
    let worker = site.worker();
    site.expect("SELECT * FROM t ORDER BY 1", &["1|3", "2|3"]).await;
    for attempts in 1..4 {
        site.expect("SELECT state, attempts FROM pgflush.rejects", &[&format!("parked|{attempts}")]).await;
        assert!(site.dead().await.is_empty());
        site.sql("UPDATE pgflush.rejects SET next_try_at = now()").await;
    }
    site.expect("SELECT state, published_at IS NOT NULL, last_value FROM pgflush.rejects, tries", &["open|t|4"]).await;

    let [letter] = &site.read(&site.dlq()).await[..] else { panic!("not one letter") };
    assert_eq!((letter.key.as_deref(), letter.value.as_deref()), (Some(&b"1"[..]), Some(&br#"{"n":-777}"#[..])));
    for (name, value) in [
        ("trace", "abc"),
        ("__connect.errors.topic", &site.topic),
        ("__connect.errors.partition", "0"),
        ("__connect.errors.offset", "1"),
        ("__connect.errors.exception.message", "secret -774"),
        ("pgflush.reason", "refused"),
        ("pgflush.attempts", "4"),
        ("pgflush.id", "1"),
        ("pgflush.sqlstate", "P0001"),
    ] {
        assert_eq!(letter.header(name), [value]);
    }
    worker.logged("new dead letters").await.unwrap();
    assert!(!worker.log().contains("secret"), "{}", worker.log());
}

#[tokio::test]
async fn an_urgent_refusal_is_final_at_once() {
    let site = Site::new(TABLE, "").await;
    site.send_with(&[("pgflush.urgent", "1")], &[("1", r#"{"n":-1}"#)]).await;
    site.catch_up().await;
    assert_eq!(site.dead().await, [(0, "refused".into(), "1".into())]);
}

#[tokio::test]
async fn the_last_try_waits_for_a_parent_deep_in_the_backlog() {
    let mut site = Site::new("CREATE TABLE t (id int PRIMARY KEY, parent int REFERENCES t)", "").await;
    (site.flush, site.dead_letter) = ("max_rows = 1".into(), "attempts = 2\nbackoff = '1ms'".into());
    site.send(&[("-1", r#"{"parent":299}"#)]).await;
    site.send_many(300, |_| "{}".into()).await;
    site.catch_up().await;
    assert_eq!(site.sql("SELECT parent FROM t WHERE id = -1; SELECT count(*) FROM pgflush.rejects; SELECT count(*) FROM pgflush.watches").await, ["299", "0", "0"]);
}

#[tokio::test]
async fn sigterm_flushes_commits_and_exits_cleanly() {
    let mut site = Site::new(TABLE, "").await;
    site.flush = "window = '1h'".into();
    site.send(&[("1", r#"{"n":1}"#)]).await;
    let mut worker = Process::spawn(&mut site.command(&["run", "--log-format", "json"])).unwrap();
    until_metric(&worker, "oldest_unflushed_seconds", &[], |seconds| seconds > 0.0).await;
    for probe in ["/healthz", "/readyz"] {
        assert_eq!(http(&worker.address().await.unwrap(), probe).await.unwrap().0, 200);
    }
    assert!(site.rows().await.is_empty());
    worker.signal(Signal::TERM);
    assert_eq!(worker.exit().await.unwrap().code(), Some(0));
    assert_eq!((site.rows().await, site.committed().await), (vec!["1|1".into()], 1));
    for line in worker.log().lines() {
        assert_eq!(serde_json::from_str::<serde_json::Value>(line).unwrap()["level"], "INFO", "{line}");
    }
}

#[tokio::test]
async fn start_applies_once_and_a_new_partition_starts_at_its_earliest() {
    let mut site = Site::on(Servers::chosen().await, 2, TABLE, SUM).await;
    site.kafka = "start = 'latest'".into();
    site.send_many(10, |_| r#"{"n":100}"#.into()).await;
    site.catch_up().await;
    site.send_many(10, |_| r#"{"n":1}"#.into()).await;
    // To a worker, a partition that was just added is one with no stored offset.
    let held = site.read(&site.topic).await.iter().filter(|record| record.partition == 1).count() / 2;
    site.sql("DELETE FROM pgflush.offsets WHERE partition = 1").await;
    site.catch_up().await;
    assert!(held > 0);
    assert_eq!(site.sql("SELECT sum(n) FROM t").await, [(10 + 100 * held).to_string()]);
}

#[tokio::test]
async fn start_committed_goes_on_where_the_group_stopped() {
    let mut site = Site::new(TABLE, SUM).await;
    site.send(&[("1", r#"{"n":1}"#)]).await;
    site.kafka = "start = 'committed'".into();
    let refused = site.pgflush(&["run"]).await;
    assert_eq!(refused.code, 2);
    assert_holds(&refused.stderr, &["no committed offset", "fix:"]);

    site.kafka.clear();
    site.catch_up().await;
    site.sql("DROP SCHEMA pgflush CASCADE").await;
    site.send(&[("1", r#"{"n":10}"#)]).await;
    site.kafka = "start = 'committed'".into();
    site.catch_up().await;
    assert_eq!(site.rows().await, ["1|11"]);
}

#[tokio::test]
async fn every_compression_codec_is_read() {
    let mut site = Site::new(TABLE, SUM).await;
    let properties = site.properties.clone();
    site.write("in.jsonl", format!("{{\"id\":1,{}\"n\":1}}\n", " ".repeat(500)).repeat(20));
    for codec in ["none", "gzip", "snappy", "lz4", "zstd"] {
        site.properties = format!("{properties}\ncompression.type = '{codec}'");
        site.ok(&["send", "in.jsonl"]).await;
    }
    site.catch_up().await;
    assert_eq!(site.rows().await, ["1|100"]);
}

#[tokio::test]
async fn headers_stay_with_their_own_records_within_a_batch() {
    let site = Site::new("CREATE TABLE t (id int PRIMARY KEY, tag text)", "metadata = { tag = 'header.tag' }").await;
    let sent = Vec::from_iter((0..300).map(|id| {
        let (key, mut packed) = (id.to_string(), Vec::new());
        (0..id % 3).for_each(|_| pgflush::model::Headers::pack(&mut packed, b"tag", Some(key.as_bytes())));
        let (key, headers) = (Some(key.as_bytes()), pgflush::model::Headers(&packed));
        let record = pgflush::kafka::Outgoing { topic: &site.topic, partition: None, key, value: Some(b"{}"), headers };
        site.producer.send(record)
    }));
    for delivery in sent {
        delivery.await.unwrap();
    }
    site.catch_up().await;
    let right = "SELECT count(*) FROM t WHERE tag IS NOT DISTINCT FROM CASE WHEN id % 3 > 0 THEN id::text END";
    assert_eq!(site.sql(right).await, ["300"]);
}

#[tokio::test]
async fn many_breaches_of_a_constraint_are_found_by_one_query() {
    // A sequence counts the rows that Postgres is given, since nothing rolls it back.
    for (rule, bad) in [("CHECK (n < 50)", "50"), ("REFERENCES parents", "50"), ("CHECK (100 / n > 0)", "0")] {
        let ddl = format!(
            "CREATE TABLE parents AS SELECT 1 AS id; ALTER TABLE parents ADD PRIMARY KEY (id);
             CREATE TABLE t (id int PRIMARY KEY, n int {rule}, tries serial)"
        );
        let mut site = Site::new(&ddl, "").await;
        (site.flush, site.dead_letter) = ("window = '1s'".into(), "attempts = 1".into());
        site.send_many(2000, |id| format!(r#"{{"n":{}}}"#, if id % 50 == 49 { bad } else { "1" })).await;
        site.catch_up().await;
        assert_eq!(
            Vec::from_iter(site.dead().await.iter().map(|letter| letter.0)),
            Vec::from_iter((49..2000).step_by(50))
        );
        assert_eq!(site.sql("SELECT count(*) FROM t").await, ["1960"]);
        // Postgres judges foreign keys after the statement, and names no rule for a division by zero.
        if rule == "CHECK (n < 50)" {
            assert_eq!(site.sql("SELECT last_value < 2300 FROM t_tries_seq").await, ["t"]);
        }
    }
}

#[tokio::test]
async fn a_large_flush_keeps_a_few_watches_true() {
    let mut site = Site::new("CREATE TABLE t (id int PRIMARY KEY, n int)", "").await;
    site.flush = "window = '1s'".into();
    site.send(&[("7", r#"{"n":-1,"later":true}"#)]).await;
    site.catch_up().await;
    site.send_many(5000, |_| r#"{"n":1}"#.into()).await;
    site.catch_up().await;
    site.sql("ALTER TABLE t ADD later bool").await;
    site.ok(&["dlq", "replay"]).await;
    assert_eq!(site.sql("SELECT * FROM t WHERE id = 7").await, ["7|1|t"]);
}
