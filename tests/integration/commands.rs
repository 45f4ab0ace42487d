//! Configuration errors, `migrate`, `send` and `demo`.

use pgflush::sandbox::{Process, free_port};

use crate::harness::*;

const TABLE: &str = "CREATE TABLE t (id text PRIMARY KEY, email text)";

#[tokio::test]
async fn a_bad_set_up_exits_2_with_its_line_cause_and_fix_and_stores_nothing() {
    let mut site = Site::new(&format!("{TABLE}; CREATE TABLE profiles (n int); CREATE VIEW v AS TABLE t"), "").await;
    let topic = site.topic.clone();
    for (lines, parts) in [
        ("table = 'profile'", &["there is no table profile", "did you mean profiles?"][..]),
        ("table = 'a.b.c.d'", &["cannot look up", "as SQL does"]),
        ("table = 'v'", &["public.v is not a table"]),
        ("table = 'profiles'", &["no primary key", "key = [...]"]),
        (
            "table = 't'\nkey = ['email']",
            &["no unique index on (email)", "CREATE UNIQUE INDEX ON public.t (email)", "primary key (id)"],
        ),
        ("table = 't'\nrename = { mail = 'emial' }", &["no column emial", "did you mean email?"]),
        ("tabel = 't'", &["unknown key `tabel`", "did you mean `table`?"]),
        ("table = '${NO_SUCH_VARIABLE}'", &["NO_SUCH_VARIABLE}, which is not set"]),
    ] {
        site.routes.clear();
        site.add_route(&topic, lines);
        let output = site.pgflush(&["run"]).await;
        assert_eq!(output.code, 2, "{output:?}");
        assert_holds(&output.stderr, parts);
        assert_holds(&output.stderr, &[&format!("in pgflush.toml, line {}", site.config().lines().count())]);
    }
    assert_eq!(site.sql("SELECT to_regnamespace('pgflush')").await, ["NULL"]);
}

#[tokio::test]
async fn what_cannot_be_reached_is_named_without_its_password() {
    let mut site = Site::new(TABLE, "").await;
    let (nowhere, url) = (format!("127.0.0.1:{}", free_port()), site.url.clone());
    site.properties += "\n'sasl.password' = 'hunter2'";
    for (bad, code, named) in [
        (format!("postgres://u:hunter2@{nowhere}/d"), 1, nowhere.as_str()),
        ("postgres://u:hunter2@h:x/d".into(), 2, "not valid"),
    ] {
        site.url = bad;
        let output = site.pgflush(&["run"]).await;
        assert!(
            output.code == code && output.stderr.contains(named) && !output.stderr.contains("hunter2"),
            "{output:?}"
        );
    }
    site.url = url;
    let output = site.pgflush(&["run", "--brokers", &nowhere]).await;
    assert!(output.code == 1 && !output.stderr.contains("hunter2"), "{output:?}");
    assert_holds(&output.stderr, &[&format!("cannot reach Kafka at {nowhere}"), "Connection refused"]);

    site.properties += "\n'sasl.pasword' = 'hunter2'";
    let output = site.pgflush(&["run"]).await;
    assert!(
        output.code == 2 && output.stderr.contains("sasl.pasword") && !output.stderr.contains("hunter2"),
        "{output:?}"
    );
}

#[tokio::test]
async fn one_topic_needs_no_file() {
    let site = Site::new(TABLE, "").await;
    site.send(&[("a", "{}")]).await;
    let flags =
        ["--brokers", &site.servers.brokers, "--database-url", &site.url, "--topic", &site.topic, "--table", "t"];
    site.ok(&[&["run", "--until-caught-up", "--metrics-listen=127.0.0.1:0"], &flags[..]].concat()).await;
    assert_eq!(site.sql("SELECT id, group_id FROM t, pgflush.offsets").await, [format!("a|pgflush.{}.t", site.topic)]);
}

#[tokio::test]
async fn many_can_migrate_at_once_and_the_printed_sql_does_the_same() {
    const SHAPE: &str =
        "SELECT relname, relnatts FROM pg_class WHERE relnamespace = 'pgflush'::regnamespace ORDER BY 1";
    let site = Site::new(TABLE, "").await;
    let mut racers: Vec<_> = (0..6).map(|_| Process::spawn(&mut site.command(&["migrate"])).unwrap()).collect();
    for racer in &mut racers {
        assert!(racer.exit().await.unwrap().success(), "{}", racer.log());
    }
    let (made, script) = (site.sql(SHAPE).await, site.ok(&["migrate", "--print"]).await);
    site.sql(&format!("DROP SCHEMA pgflush CASCADE; {script}; {script}")).await;
    assert_eq!(site.sql(SHAPE).await, made);
    assert_holds(&site.ok(&["migrate"]).await, &["up to date"]);
}

#[tokio::test]
async fn send_keys_and_partitions_as_javas_producer_does() {
    let site =
        Site::on(Servers::chosen().await, 7, "CREATE TABLE t (name text, n int, PRIMARY KEY (name, n))", "").await;
    let names: Vec<_> = (0..40).map(|length| "żab".chars().cycle().take(length).collect::<String>()).collect();
    site.write(
        "in.jsonl",
        names.iter().map(|name| format!("{{\"n\":\"01\",\"name\":\"{name}\"}}\n")).collect::<String>(),
    );
    assert_holds(&site.ok(&["send", "in.jsonl"]).await, &["Sent 40 records"]);
    // librdkafka's own copy of Java's partitioner places these.
    site.send(&names.iter().map(|name| (name.as_str(), NULL)).collect::<Vec<_>>()).await;
    let records = site.read(&site.topic).await;
    let partition =
        |key: &str| records.iter().find(|record| record.key.as_deref() == Some(key.as_bytes())).unwrap().partition;
    names
        .iter()
        .for_each(|name| assert_eq!(partition(&format!(r#"{{"name":"{name}","n":1}}"#)), partition(name), "{name}"));
}

#[tokio::test]
async fn send_and_the_file_read_the_same_however_they_were_saved() {
    let site = Site::new(TABLE, "").await;
    let utf16 = |text: &str| {
        Vec::from_iter(format!("\u{feff}{}", text.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes))
    };
    site.write("saved.toml", utf16(&site.config()));
    site.write("in.jsonl", utf16("{\"id\":\"ż\",\"email\":\"ó\"}\n\n{\"id\":\"gone\"}"));
    site.write("gone.jsonl", "\u{feff}{\"id\":\"gone\"}\r\n");
    site.ok(&["send", "in.jsonl", "--config", "saved.toml"]).await;
    site.ok(&["send", "gone.jsonl", "--delete"]).await;
    site.catch_up().await;
    assert_eq!(site.rows().await, ["ż|ó"]);
}

#[tokio::test]
async fn send_stops_at_a_bad_line_and_says_how_far_it_got() {
    let site = Site::new(TABLE, "").await;
    site.write("in.jsonl", "{\"id\":1}\n\n{\"email\":2}\n{\"id\":3}\n");
    let output = site.pgflush(&["send", "in.jsonl"]).await;
    assert_holds(&output.stderr, &["line 3", "key column id", "1 record had been sent"]);
    assert_eq!((output.code, site.read(&site.topic).await.len()), (1, 1));
}

#[tokio::test]
async fn the_demo_checks_itself_and_cleans_up_on_ctrl_c() {
    use std::io::BufRead;
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_pgflush"));
    let mut demo = command.args(["demo", "--keep-running"]).stdout(std::process::Stdio::piped()).spawn().unwrap();
    let lines = std::io::BufReader::new(demo.stdout.take().unwrap()).lines().map(Result::unwrap);
    let mut shown = Vec::new();
    for line in lines {
        shown.push(line);
        if shown.concat().contains("wait=true") {
            break;
        }
    }
    assert_holds(
        &shown.join("\n"),
        &["not for production", "300,000 records in", "0 still failing", "counted exactly once"],
    );
    let config = std::path::Path::new(shown.iter().find_map(|line| line.split_once("PGFLUSH_CONFIG=")).unwrap().1);
    assert!(config.exists());
    let mut paste = std::process::Command::new("sh");
    let commands =
        shown.iter().skip_while(|line| !line.contains("Still running")).filter(|line| line.starts_with("  "));
    paste.env("no_proxy", "*").args(["-ec", &Vec::from_iter(commands.map(String::as_str)).join("\n")]);
    let pasted = finish(paste).await;
    assert_eq!(pasted.code, 0, "{pasted:?}");
    assert_holds(&pasted.stdout, &[r#"{"id":9002,"city":"Hanoi","plan":"free""#, r#"{"page":"home","views":1,"#]);
    rustix::process::kill_process(rustix::process::Pid::from_child(&demo), Signal::INT).unwrap();
    assert!(demo.wait().unwrap().success() && !config.parent().unwrap().exists());
}

#[tokio::test]
async fn a_url_parameter_that_is_ignored_is_named() {
    let mut site = Site::new(TABLE, "").await;
    site.url += "&application_name=app&sslmod=verify-full";
    let stderr = site.pgflush(&["migrate"]).await.stderr;
    assert!(stderr.contains("sslmod is ignored") && stderr.matches("is ignored").count() == 1, "{stderr}");
}
