//! Upgrades, narrow roles, and set-ups that cannot be served.

use super::*;

#[tokio::test]
async fn the_first_schema_still_serves_workers_and_upgrades_with_its_data_and_grants() {
    let ddl = format!("{TABLE}; CREATE ROLE flusher LOGIN PASSWORD 'pw'; GRANT ALL ON t TO flusher");
    let mut site = Site::on(Servers::private("").await, 2, &ddl, COUNTER).await;
    site.sql(&format!(
        "CREATE SCHEMA pgflush; CREATE TABLE pgflush.migrations AS SELECT 1 AS version, now() AS applied_at; {};
         GRANT USAGE ON SCHEMA pgflush TO flusher; GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA pgflush TO flusher",
        include_str!("../../../migrations/0001_initial.sql")
    ))
    .await;
    site.url = format!("postgres://flusher:pw@127.0.0.1:{}/{}", site.servers.postgres().port, site.servers.name);
    site.send(&[("1", r#"{"name":"a","n":1}"#), ("1", r#"{"n":2000000}"#)]).await;
    site.catch_up().await;
    site.ok(&["check"]).await;

    site.routes += "serve = 't'\n";
    for command in ["run", "serve"] {
        let output = site.pgflush(&[command]).await;
        assert!(output.code == 2 && output.stderr.contains("pgflush migrate"), "{output:?}");
    }
    site.ok(&["migrate", "--database-url", &site.servers.url]).await;
    let gateway = site.serve().await;
    gateway.write("PATCH", "t/1", r#"{"n":1}"#).await;
    site.catch_up().await;
    site.sql("ALTER TABLE t DROP CONSTRAINT small").await;
    site.ok(&["dlq", "replay"]).await;
    gateway.expect("t/1", &row(1, "a", 2_000_002)).await;
}

#[tokio::test]
async fn the_documented_privileges_are_enough_for_a_gateway() {
    let ddl = format!("{TABLE}; CREATE ROLE reader LOGIN PASSWORD 'pw'");
    let mut site = served_on(Servers::private("").await, &ddl, "").await;
    site.ok(&["migrate", "--grant", "reader"]).await;
    let worker = site.worker();
    worker.logged("partitions changed").await.unwrap();
    site.url = format!("postgres://reader:pw@127.0.0.1:{}/{}", site.servers.postgres().port, site.servers.name);
    let output = site.pgflush(&["serve"]).await;
    assert!(output.code == 2 && output.stderr.contains("permission denied for table t"), "{output:?}");
    site.sql("GRANT SELECT ON t TO reader").await;
    let gateway = site.serve().await;
    assert_eq!(gateway.must(200, "PUT", "t/1?wait=true", r#"{"name":"a"}"#).await.body, row(1, "a", 0));
    gateway.must(204, "POST", "t/-/invalidate", r#"{"all":true}"#).await;
}

#[tokio::test]
async fn a_worker_that_logs_no_changes_costs_the_cache_and_never_the_truth() {
    let mut site = served(TABLE, "").await;
    site.catch_up().await;
    let gateway = site.serve().await;
    gateway.must(404, "GET", "t/1", "").await;
    site.routes = site.routes.replace("serve = 't'", "");
    site.send(&[("1", r#"{"name":"a"}"#)]).await;
    site.catch_up().await;
    gateway.expect("t/1", &row(1, "a", 0)).await;
    gateway.process.logged("restart the workers with this file").await.unwrap();
}

#[tokio::test]
async fn what_cannot_be_served_is_refused_at_start() {
    for (ddl, route, cause) in [
        (TABLE, "", "add serve = "),
        ("CREATE TABLE t (id inet PRIMARY KEY)", "serve = 't'", "cannot compare the key column id"),
        (TABLE, "serve = 't'\nkey_from = 'value'", "`serve` cannot be used with key_from"),
        ("CREATE TABLE t (a int, b int, PRIMARY KEY (a, b))", "serve = 't'\nkey_format = 'int32'", "the whole row key"),
    ] {
        let output = Site::new(ddl, route).await.pgflush(&["serve"]).await;
        assert!(output.code == 2 && output.stderr.contains(cause), "{output:?}");
    }
}
