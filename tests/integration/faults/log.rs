//! Trouble with Kafka's log itself, and with the dead-letter topic.

use pgflush::kafka::ffi::MockControl;
use pgflush::kafka::{Read, Reader};
use pgflush::model::{Offset, Partition};
use pgflush::sandbox::Process;
use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};

use crate::harness::*;

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, n int)";
const ONE: (&str, &str) = ("1", r#"{"n":1}"#);

async fn site() -> Site {
    let site = Site::on(Servers::private("").await, 1, TABLE, "reduce = { n = 'sum' }").await;
    site.send(&[ONE; 2]).await;
    site.catch_up().await;
    site
}

async fn is_stalled_until_reset(site: &Site, worker: &Process, cause: &str, afterwards: &str) {
    until_metric(worker, "stalled", &["gap"], |stalled| stalled == 1.0).await;
    assert_holds(&worker.logged(cause).await.unwrap(), &["pgflush offsets reset"]);
    assert_eq!(site.rows().await, ["1|2"]);
    site.ok(&["offsets", "reset", "--to", "earliest", "--execute"]).await;
    site.expect("TABLE t", &[afterwards]).await;
    until_metric(worker, "stalled", &[], |stalled| stalled == 0.0).await;
}

#[tokio::test]
async fn retention_past_the_stored_offset_stalls() {
    let site = site().await;
    site.send(&[ONE; 3]).await;
    site.send(&[("1", r#"{"n":10}"#)]).await;
    site.servers.broker().control(&MockControl::DeleteRecordsBefore(&site.topic, Partition(0), Offset(5))).unwrap();
    is_stalled_until_reset(&site, &site.worker(), "offset 2 is not in the log", "1|12").await;
}

#[tokio::test]
async fn a_recreated_topic_stalls_even_once_it_has_grown_past_the_offset() {
    let site = site().await;
    site.servers.broker().control(&MockControl::DeleteTopic(&site.topic)).unwrap();
    site.create_topic(&site.topic, 1).await;
    site.write("in.jsonl", "{\"id\":1,\"n\":10}\n".repeat(5));
    site.ok(&["send", "in.jsonl"]).await;
    is_stalled_until_reset(&site, &site.worker(), "it was recreated", "1|52").await;
}

#[tokio::test]
async fn a_topic_that_is_recreated_under_a_worker_stalls() {
    let site = site().await;
    let worker = site.worker();
    worker.logged("partitions changed").await.unwrap();
    site.servers.broker().control(&MockControl::DeleteTopic(&site.topic)).unwrap();
    site.create_topic(&site.topic, 1).await;
    site.write("in.jsonl", "{\"id\":1,\"n\":10}\n".repeat(5));
    site.ok(&["send", "in.jsonl"]).await;
    is_stalled_until_reset(&site, &worker, "it was recreated", "1|52").await;
}

#[tokio::test]
async fn rows_flow_while_the_dead_letter_topic_is_down() {
    let site = site().await;
    site.send(&[("2", "{"), ONE]).await;
    let mock = site.servers.broker().mock();
    mock.request_errors(RDKafkaApiKey::Produce, &[RDKafkaRespErr::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED; 500]);
    let worker = site.worker();
    site.expect("TABLE t", &["1|3"]).await;
    worker.logged("dead letters wait in Postgres").await.unwrap();
    until_metric(&worker, "dead_letters_unpublished", &[], |waiting| waiting == 1.0).await;
    mock.clear_request_errors(RDKafkaApiKey::Produce);
    site.expect("SELECT published_at IS NOT NULL FROM pgflush.rejects", &["t"]).await;
    assert_eq!(site.dead().await, [(2, "unreadable".into(), "1".into())]);
}

#[tokio::test]
async fn a_dead_letter_topic_that_cannot_be_made_is_explained() {
    let mut site = site().await;
    site.dead_letter = "topic = 'absent'".into();
    site.servers
        .broker()
        .mock()
        .topic_error("absent", RDKafkaRespErr::RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART)
        .unwrap();
    site.send(&[("2", "{"), ONE]).await;
    let worker = site.worker();
    assert_holds(
        &worker.logged("cannot create the topic absent").await.unwrap(),
        &["kafka-topics.sh", "--create --topic absent"],
    );
    assert_eq!(site.rows().await, ["1|3"]);
}

#[tokio::test]
async fn a_partition_that_is_started_again_at_once_always_delivers() {
    let site = Site::new(TABLE, "").await;
    site.send(&[ONE; 2]).await;
    let (mut reader, topic) = (
        Reader::new(&site.settings().kafka, pgflush::kafka::Prefetch { bytes: 1 << 20, brokers: 1 }).unwrap(),
        site.topic.as_str().into(),
    );
    reader.start(&topic, Partition(0), Offset(0)).unwrap();
    for round in 0..100 {
        reader.start(&topic, Partition(0), Offset(round % 2)).unwrap();
        let first = async || reader.read(std::time::Duration::from_millis(500)).unwrap().into_iter().next();
        let (.., Read::Run(run)) = pgflush::sandbox::until("a run", PATIENCE, first).await.unwrap() else {
            panic!("no run")
        };
        assert_eq!(run.get(0).offset, Offset(round % 2));
    }
}

#[tokio::test]
async fn a_client_that_fetches_nothing_is_replaced() {
    let site = site().await;
    site.send(&[ONE]).await;
    let mock = site.servers.broker().mock();
    mock.request_errors(RDKafkaApiKey::Fetch, &[RDKafkaRespErr::RD_KAFKA_RESP_ERR_NOT_LEADER_FOR_PARTITION; 5000]);
    let worker = site.worker();
    worker.logged("starting a new client").await.unwrap();
    mock.clear_request_errors(RDKafkaApiKey::Fetch);
    site.expect("TABLE t", &["1|3"]).await;
}
