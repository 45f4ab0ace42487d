//! The surroundings that users have: poolers, TLS, narrow roles, other group protocols, and tables that change.

use pgflush::sandbox::{Process, Sql, free_port};

use super::fleet::Fleet;
use super::inject::Fault;
use crate::harness::*;

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, n int CONSTRAINT small CHECK (n < 10), made serial)";

/// Flushes, retries, dead-letters, lists, replays, discards and resets.
async fn everything_works(site: &Site) {
    site.send(&[("1", r#"{"n":1}"#), ("2", r#"{"n":50}"#), ("3", "{"), ("4", "{}"), ("4", NULL)]).await;
    site.catch_up().await;
    assert_holds(&site.ok(&["dlq", "list"]).await, &["2 dead letters"]);
    site.sql("ALTER TABLE t DROP CONSTRAINT small").await;
    site.ok(&["dlq", "discard", "--reason", "unreadable"]).await;
    site.ok(&["dlq", "replay"]).await;
    site.ok(&["check"]).await;
    site.ok(&["status"]).await;
    site.ok(&["offsets", "reset", "--to", "latest", "--execute"]).await;
    assert_eq!(site.sql("SELECT id, n FROM t ORDER BY id").await, ["1|1", "2|50"]);
}

/// As the role `flusher`, whose password is `pw`.
fn url_for_flusher(site: &Site, host: &str, port: u16) -> String {
    format!("postgres://flusher:pw@{host}:{port}/{}", site.servers.name)
}

#[tokio::test]
async fn pgbouncer_in_transaction_mode() {
    let mut site = Site::on(Servers::private("").await, 2, TABLE, "").await;
    let (postgres, port) = (site.servers.postgres.clone().unwrap(), free_port());
    let directory = postgres.directory.display();
    postgres.write("users", "\"flusher\" \"pw\"\n").unwrap();
    // With several servers in turn, anything that was left in a session would be missed.
    let settings = postgres.write("pgbouncer.ini", &format!(
        "[databases]\n* = host={directory} port={} user=postgres\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
         unix_socket_dir =\nauth_file = {directory}/users\npool_mode = transaction\nserver_round_robin = 1\nmin_pool_size = 3\n",
        postgres.port
    ));
    let mut command = postgres.command("pgbouncer");
    let _bouncer = Process::spawn(
        command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap())).arg(settings.unwrap()),
    )
    .unwrap();
    site.url = url_for_flusher(&site, "127.0.0.1", port);
    until("PgBouncer", async || Sql::connect(&site.url).await.is_ok()).await;
    site.ok(&["migrate"]).await;
    site.routes += "serve = 't'\n";
    everything_works(&site).await;
    let gateway = site.serve().await;
    gateway.write("DELETE", "t/1", "").await;
    gateway.must(200, "GET", "t/2", "").await;
    gateway.must(204, "POST", "t/-/invalidate", r#"{"keys":[2]}"#).await;
    site.send(&[("2", NULL)]).await;
    site.catch_up().await;
    until("the flush to be seen", async || gateway.get("t/2").await.status == 404).await;
}

#[tokio::test]
async fn tls_with_verification_and_scram() {
    let mut site = Site::on(Servers::private("").await, 1, TABLE, "").await;
    let postgres = site.servers.postgres.clone().unwrap();
    for name in ["server", "stranger"] {
        let mut openssl = postgres.command("openssl");
        openssl.args(
            "req -x509 -nodes -newkey rsa:2048 -subj /CN=localhost -addext subjectAltName=DNS:localhost".split(' '),
        );
        openssl.args(["-keyout", &format!("data/{name}.key"), "-out", &format!("data/{name}.crt")]);
        assert_eq!(finish(openssl).await.code, 0);
    }
    postgres
        .write("data/pg_hba.conf", "hostssl all flusher all scram-sha-256\nhost all postgres all scram-sha-256\n")
        .unwrap();
    site.sql("CREATE ROLE flusher LOGIN SUPERUSER PASSWORD 'pw'").await;
    site.sql("ALTER SYSTEM SET ssl = on").await;
    postgres.control("stop").and_then(|()| postgres.control("start")).unwrap();

    let url = |site: &Site, host, authority| {
        let base = url_for_flusher(site, host, postgres.port);
        format!("{base}?sslmode=verify-full&sslrootcert={}/data/{authority}.crt", postgres.directory.display())
    };
    for (host, authority) in [("localhost", "stranger"), ("127.0.0.1", "server")] {
        site.url = url(&site, host, authority);
        assert_holds(&site.pgflush(&["migrate"]).await.stderr, &["cannot reach Postgres", "certificate"]);
    }
    site.url = url(&site, "localhost", "server").replace(":pw@", ":wrong@");
    let refused = site.pgflush(&["run"]).await;
    assert!(refused.code == 2 && refused.stderr.contains("28P01") && !refused.stderr.contains("wrong"), "{refused:?}");
    site.url = url(&site, "localhost", "server");
    everything_works(&site).await;
}

#[tokio::test]
async fn the_documented_privileges_are_needed_and_are_enough() {
    let mut site =
        Site::on(Servers::private("").await, 1, &format!("{TABLE}; CREATE ROLE flusher LOGIN PASSWORD 'pw'"), "").await;
    site.url = url_for_flusher(&site, "127.0.0.1", site.servers.postgres().port);
    let grants =
        "GRANT SELECT, INSERT, UPDATE, DELETE ON public.t TO flusher; GRANT USAGE ON SEQUENCE t_made_seq TO flusher;";
    let printed = site.ok(&["migrate", "--print", "--grant", "flusher"]).await;
    for (fix, mend) in [(grants, grants), ("pgflush migrate --print --grant", &printed)] {
        let output = site.pgflush(&["run"]).await;
        assert!(output.code == 2 && output.stderr.contains(fix), "{output:?}");
        site.sql(mend).await;
    }
    everything_works(&site).await;

    site.sql("ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY low ON t USING (id < 100)").await;
    site.send(&[("100", "{}"), ("99", "{}")]).await;
    site.catch_up().await;
    assert_eq!(
        site.sql("SELECT max(id) FROM t; SELECT reason, sqlstate FROM pgflush.rejects WHERE state = 'open'").await,
        ["99", "refused|42501"]
    );
}

#[tokio::test]
async fn a_broken_table_stalls_its_own_topic_and_heals() {
    const MAKE: &str = "CREATE TABLE fragile (id int PRIMARY KEY, n int); GRANT ALL ON fragile TO flusher";
    let mut fleet = Fleet::start(|_| {}).await;
    let site = &mut fleet.site;
    site.sql(&format!("CREATE ROLE flusher LOGIN PASSWORD 'pw'; GRANT ALL ON t, log TO flusher; {MAKE}")).await;
    site.ok(&["migrate", "--grant", "flusher"]).await;
    site.create_topic("fragile", 1).await;
    site.add_route("fragile", "reduce = { n = 'sum' }");
    site.url = url_for_flusher(site, "127.0.0.1", fleet.proxy.port);
    site.flush += "\nmemory = '8MiB'";
    fleet.workers.clear();
    fleet.workers.push(fleet.site.worker());

    let (site, worker) = (&fleet.site, &fleet.workers[0]);
    fleet.flows().await;
    for (round, (harm, cause, mend)) in (1..).zip([
        ("DROP TABLE fragile", "there is no table", MAKE),
        (
            "ALTER TABLE fragile DROP CONSTRAINT fragile_pkey",
            "has no primary key",
            "ALTER TABLE fragile ADD PRIMARY KEY (id)",
        ),
        ("REVOKE UPDATE ON fragile FROM flusher", "GRANT UPDATE ON", "GRANT UPDATE ON fragile TO flusher"),
        ("ALTER TABLE fragile RENAME n TO m", "has no column n", "ALTER TABLE fragile RENAME m TO n"),
    ]) {
        site.sql(harm).await;
        // More than its lane can hold, so that the fetcher has to set it aside.
        let padded = format!("{{\"n\":1{}}}", " ".repeat(1000));
        site.send_to("fragile", &[], vec![(Some(b"1".into()), Some(padded.into())); 3000]).await;
        worker.logged(cause).await.unwrap();
        until_metric(worker, "stalled", &["fragile", "setup"], |stalled| stalled == 1.0).await;
        fleet.flows().await;
        site.sql(mend).await;
        site.expect("TABLE fragile", &[&format!("1|{}", 3000 * round)]).await;
    }
    fleet.is_exact().await;
}

#[tokio::test]
async fn the_documented_sasl_and_tls_settings_are_accepted() {
    let mut site = Site::on(Servers::private("").await, 1, TABLE, "").await;
    site.properties = "security.protocol = 'SASL_SSL'\nsasl.mechanism = 'SCRAM-SHA-512'\nsasl.username = 'u'\nsasl.password = 'hunter2'".into();
    // The mock speaks neither, so the handshake is as far as it gets.
    let output = site.pgflush(&["run"]).await;
    assert!(
        output.code == 1 && output.stderr.contains("sasl_ssl://") && !output.stderr.contains("hunter2"),
        "{output:?}"
    );
}

#[tokio::test]
async fn fetches_may_be_smaller_than_the_largest_record() {
    let mut site = Site::new("CREATE TABLE t (id int PRIMARY KEY, a text)", "").await;
    site.properties += "\nfetch.max.bytes = 2000";
    let mut random = fastrand::Rng::with_seed(1);
    let text = String::from_iter((0..20_000).map(|_| random.alphanumeric()));
    site.send(&[("1", &format!(r#"{{"a":"{text}"}}"#))]).await;
    site.catch_up().await;
    assert_eq!(site.rows().await, [format!("1|{text}")]);
}

#[tokio::test]
async fn the_kip_848_group_protocol() {
    let mut fleet = Fleet::start(|site| site.properties = "group.protocol = 'consumer'".into()).await;
    fleet.suffer(Fault::Scale).await;
    fleet.suffer(Fault::LeadersMove).await;
}

#[tokio::test]
async fn a_static_member_comes_back_to_its_partitions() {
    let mut fleet = Fleet::start(|site| site.properties += "\ngroup.instance.id = 'pod-0'").await;
    fleet.suffer(Fault::Kill).await;
}
