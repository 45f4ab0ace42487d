//! The tiers: how they fill, and how they learn of changes.

use super::*;

/// Two gateways that share a Redis, on a table with the rows 1 to 3.
async fn pair(site: &mut Site) -> (Redis, Gateway, Gateway) {
    let redis = Redis::start().await;
    site.gateway += &redis.setting();
    site.sql("INSERT INTO t SELECT id, 'old' FROM generate_series(1, 3) id").await;
    site.catch_up().await;
    (redis, site.serve().await, site.serve().await)
}

#[tokio::test]
async fn a_read_fills_each_tier_with_rows_and_with_their_absence() {
    let mut site = served(TABLE, "").await;
    let (redis, first, second) = pair(&mut site).await;
    for (held, (path, status)) in (1..).zip([("t/1", 200), ("t/9", 404)]) {
        for (gateway, wanted) in [(&first, "postgres"), (&first, "memory"), (&second, "redis"), (&second, "memory")] {
            assert_eq!(tier(&gateway.must(status, "GET", path, "").await), wanted);
            redis.until_it_holds(held).await;
        }
    }
    assert_eq!(metric(&second.process, "gateway_reads_total", &["tier=\"redis\""]).await, 2.0);
    assert_eq!(metric(&second.process, "gateway_requests_total", &["status=\"404\"", "method=\"GET\""]).await, 2.0);
    for key in 100..150 {
        first.get(&format!("t/{key}")).await;
    }
    redis.until_it_holds(52).await;
    let lives = "local lives = {} for _, key in ipairs(redis.call('KEYS', 'pgflush:1:*')) do
        table.insert(lives, redis.call('TTL', key)) end table.sort(lives) return lives";
    let lives: Vec<i64> = redis.run(&["EVAL", lives, "0"]).unwrap();
    assert!(lives[0] > 3000 && lives[0] + 180 < lives[51] && lives[51] <= 3600, "an hour, with jitter: {lives:?}");
}

#[tokio::test]
async fn a_flush_reaches_every_cache_whoever_wrote_and_leaves_other_rows_cached() {
    let mut site = served(TABLE, "").await;
    let (redis, first, second) = pair(&mut site).await;
    for key in 1..=4 {
        first.get(&format!("t/{key}")).await;
        second.get(&format!("t/{key}")).await;
    }
    redis.until_it_holds(4).await;
    first.write("PATCH", "t/1", r#"{"name":"gateway"}"#).await;
    site.send(&[("2", NULL), ("4", r#"{"name":"producer"}"#)]).await;
    site.catch_up().await;
    // It has not seen the flush happen, and Redis still has the old rows.
    let late = site.serve().await;
    assert_eq!(late.get("t/1").await.body, row(1, "gateway", 0));
    for gateway in [&first, &second, &late] {
        gateway.expect("t/1", &row(1, "gateway", 0)).await;
        gateway.expect("t/4", &row(4, "producer", 0)).await;
        until("the delete", async || gateway.get("t/2").await.status == 404).await;
        assert_ne!(tier(&gateway.get("t/3").await), "postgres");
    }
}

#[tokio::test]
async fn a_change_behind_our_back_shows_once_it_is_invalidated() {
    let mut site = served(TABLE, "").await;
    let (_redis, first, second) = pair(&mut site).await;
    for gateway in [&first, &second] {
        gateway.expect("t/1", &row(1, "old", 0)).await;
        gateway.expect("t/2", &row(2, "old", 0)).await;
    }
    site.sql("UPDATE t SET name = 'new'").await;
    first.must(204, "POST", "t/-/invalidate", r#"{"keys":["01"]}"#).await;
    assert_eq!(first.get("t/1").await.body, row(1, "new", 0));
    second.expect("t/1", &row(1, "new", 0)).await;
    assert_eq!(second.get("t/2").await.body, row(2, "old", 0));
    for unclear in ["{}", r#"{"all":false}"#, r#"{"all":true,"keys":[]}"#, r#"{"keys":["x"]}"#] {
        first.must(400, "POST", "t/-/invalidate", unclear).await;
    }
    first.must(204, "POST", "t/-/invalidate", r#"{"all":true}"#).await;
    second.expect("t/2", &row(2, "new", 0)).await;

    site.sql("ALTER TABLE t DROP n").await;
    second.expect("t/2", r#"{"id":2,"name":"new"}"#).await;
}

#[tokio::test]
async fn a_slow_read_never_puts_an_older_row_over_a_newer_one() {
    let mut site = served_on(Servers::private("").await, TABLE, "").await;
    let (redis, writer, _) = pair(&mut site).await;
    let (_worker, port) = (site.worker(), site.servers.postgres().port);
    writer.must(200, "PUT", "t/2?wait=true", "{}").await;
    let proxy = Proxy::to(port).await;
    site.url = site.url.replace(&format!(":{port}/"), &format!(":{}/", proxy.port));
    let reader = site.serve().await;
    proxy.trouble.send_replace(Trouble::HoldRow);
    let overtake = async {
        proxy.trouble.subscribe().wait_for(|trouble| *trouble == Trouble::HoldingRow).await.unwrap();
        let stored = writer.must(200, "PATCH", "t/1?wait=true", r#"{"name":"new"}"#).await;
        let token = [("pgflush-token", stored.header("pgflush-token").unwrap())];
        assert_eq!(reader.ask("GET", "t/1", &token, "").await.body, row(1, "new", 0), "it does not join the slow read");
        proxy.trouble.send_replace(Trouble::None);
    };
    assert_eq!(tokio::join!(reader.get("t/1"), overtake).0.body, row(1, "old", 0));
    let again = reader.get("t/1").await;
    assert_eq!((tier(&again), &again.body), ("memory", &row(1, "new", 0)));
    // What a gateway sends to Redis arrives in order.
    reader.get("t/3").await;
    redis.until_it_holds(3).await;
    let newest = "for _, key in ipairs(redis.call('KEYS', '*')) do
        if string.find(redis.call('GET', key), 'new') then return 1 end end return 0";
    assert_eq!(redis.run(&["EVAL", newest, "0"]), Ok(1));
}

#[tokio::test]
async fn a_thousand_concurrent_misses_make_one_query() {
    pgflush::gateway::allow_open_files(4096);
    let site = served_on(Servers::private("log_statement = 'all'").await, TABLE, "").await;
    site.sql("INSERT INTO t VALUES (1, 'a')").await;
    let (mut gateway, mut clients, mut waited) = (site.serve().await, Vec::new(), 0);
    let log = site.servers.postgres().directory.join("log");
    let queries = || std::fs::read_to_string(&log).unwrap().matches("SELECT (SELECT ARRAY[").count();
    let before = queries();
    for _ in 0..1000 {
        clients.push(gateway.connect().await);
    }
    gateway.process.signal(Signal::STOP);
    for client in &mut clients {
        client.send("GET /v1/t/1 HTTP/1.1\r\n\r\n").await.unwrap();
    }
    gateway.process.signal(Signal::CONT);
    for client in &mut clients {
        let answer = client.answer().await.unwrap();
        assert_eq!(answer.body, row(1, "a", 0));
        waited += usize::from(tier(&answer) == "postgres");
    }
    assert!(waited > 1, "the misses were not concurrent");
    assert_eq!(queries() - before, 1);
}

#[tokio::test]
async fn an_expired_row_is_served_as_stale_while_it_is_read_again() {
    let mut site = served(TABLE, "").await;
    site.sql("INSERT INTO t VALUES (1, 'old')").await;
    site.gateway = "ttl = '1s'\nmissing_ttl = '1s'\nstale_while_revalidate = '1h'".into();
    let lenient = site.serve().await;
    site.gateway = site.gateway.replace("1h", "0s");
    let strict = site.serve().await;
    for gateway in [&lenient, &strict] {
        gateway.must(404, "GET", "t/2", "").await;
        gateway.must(200, "GET", "t/1", "").await;
    }
    site.sql("UPDATE t SET name = 'new'; INSERT INTO t VALUES (2, 'new')").await;
    let mut was_stale = false;
    until("the refresh", async || {
        let answer = lenient.get("t/1").await;
        assert_eq!(tier(&answer), "memory", "no reader waits");
        was_stale |= is_stale(&answer);
        answer.body == row(1, "new", 0)
    })
    .await;
    assert!(was_stale);
    lenient.expect("t/2", &row(2, "new", 0)).await;
    until("the expiry", async || tier(&strict.get("t/1").await) == "postgres").await;
}

#[tokio::test]
async fn the_cache_is_bounded_in_bytes_and_never_evicts_an_unflushed_write() {
    let mut site = served(TABLE, "").await;
    site.gateway += "cache_memory = '1MiB'";
    site.sql("INSERT INTO t SELECT id, repeat('x', 50000) FROM generate_series(1, 100) id").await;
    let gateway = site.serve().await;
    gateway.write("PUT", "t/0", r#"{"name":"kept"}"#).await;
    let mut cached = 0;
    for key in (1..=100).chain(1..=100) {
        cached += usize::from(tier(&gateway.get(&format!("t/{key}")).await) == "memory");
    }
    assert!(cached < 100, "all of 5 MB stayed in memory");
    until_metric(&gateway.process, "gateway_cache_bytes", &[], |bytes| (500_000.0..=1_048_576.0).contains(&bytes))
        .await;
    assert_eq!(gateway.get("t/0").await.body, row(0, "kept", 0));
}
