//! The only `unsafe` code: the parts of librdkafka that the `rdkafka` crate does not wrap.
//!
//! It buys batches of messages for one lock, not one each; headers whose names are not UTF-8,
//! on which the crate panics; topic ids, which show that a topic was recreated; three
//! controls of the mock cluster; and one setting of the allocator that librdkafka shares with us.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_void};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::time::Duration;

use rdkafka::ClientContext;
use rdkafka::bindings as rd;
use rdkafka::client::Client;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};

use super::client::Reporter;
use crate::config::Topic;
use crate::model::{Headers, Offset, Partition, Record};

fn c_string(text: &str) -> CString {
    CString::new(text).expect("topic names hold no NUL")
}

/// # Safety
/// `start` is null, or points at `len` bytes that outlive `'a`.
unsafe fn bytes<'a>(start: *const c_void, len: usize) -> Option<&'a [u8]> {
    (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start.cast(), len) })
}

/// One queue for the messages of many partitions. Logs and errors stay on the consumer's own.
pub struct Queue {
    queue: NonNull<rd::rd_kafka_queue_t>,
    /// Outlives the queue, and through it every message.
    consumer: Arc<BaseConsumer<Reporter>>,
}

// SAFETY: librdkafka locks its queues itself.
unsafe impl Send for Queue {}
unsafe impl Sync for Queue {}

impl Queue {
    pub fn new(consumer: Arc<BaseConsumer<Reporter>>) -> Self {
        // SAFETY: the client is alive.
        let queue = unsafe { rd::rd_kafka_queue_new(consumer.client().native_ptr()) };
        Self { queue: NonNull::new(queue).expect("librdkafka aborts rather than fail to allocate"), consumer }
    }

    /// Before the partition is assigned, this keeps its messages off the consumer's own queue.
    pub fn attach(&self, topic: &str, partition: Partition) {
        // SAFETY: the client and our queue are alive; the partition's handle is released once.
        unsafe {
            let client = self.consumer.client().native_ptr();
            let source = rd::rd_kafka_queue_get_partition(client, c_string(topic).as_ptr(), partition.0);
            assert!(!source.is_null(), "a consumer has a queue for any partition");
            rd::rd_kafka_queue_forward(source, self.queue.as_ptr());
            rd::rd_kafka_queue_destroy(source);
        }
    }

    /// Waits for one message, then takes what else is there. librdkafka alone would wait for a full batch.
    pub fn take<'a>(&'a self, batch: &mut Vec<Message<'a>>, wait: Duration) {
        for (wait, most) in [(wait.as_millis() as i32, 1), (0, usize::MAX)] {
            let room = batch.spare_capacity_mut();
            // SAFETY: `Message` is a transparent pointer, and the call fills the first `taken` places with ones that we own.
            unsafe {
                let taken = rd::rd_kafka_consume_batch_queue(
                    self.queue.as_ptr(),
                    wait,
                    room.as_mut_ptr().cast(),
                    room.len().min(most),
                );
                batch.set_len(batch.len() + usize::try_from(taken).unwrap_or(0));
            }
            if batch.is_empty() {
                return;
            }
        }
    }

    /// Ends a wait in `take`.
    pub fn wake(&self) {
        // SAFETY: the queue is alive.
        unsafe { rd::rd_kafka_queue_yield(self.queue.as_ptr()) }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: we own it, and the client is still alive.
        unsafe { rd::rd_kafka_queue_destroy(self.queue.as_ptr()) }
    }
}

/// A record, the end of a partition, or an error.
#[repr(transparent)]
pub struct Message<'a>(&'a mut rd::rd_kafka_message_t);

impl Message<'_> {
    #[inline]
    pub fn error(&self) -> Option<RDKafkaErrorCode> {
        (self.0.err != rd::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_NO_ERROR).then(|| self.0.err.into())
    }

    pub fn topic(&self) -> &str {
        // SAFETY: a message holds its topic, which holds its name.
        let name = (!self.0.rkt.is_null()).then(|| unsafe { CStr::from_ptr(rd::rd_kafka_topic_name(self.0.rkt)) });
        name.and_then(|name| name.to_str().ok()).unwrap_or_default()
    }

    pub fn partition(&self) -> Partition {
        Partition(self.0.partition)
    }

    #[inline]
    pub fn offset(&self) -> Offset {
        Offset(self.0.offset)
    }

    #[inline]
    pub fn size(&self) -> usize {
        self.0.key_len + self.0.len
    }

    /// Whether both are records of one partition.
    #[inline]
    pub fn runs_with(&self, other: &Self) -> bool {
        (self.0.rkt, self.0.partition) == (other.0.rkt, other.0.partition) && self.error().or(other.error()).is_none()
    }

    /// Asking librdkafka costs two allocations even if there are no headers. But it leaves records as
    /// Kafka lays them out, where the count of headers follows the value.
    #[inline]
    fn surely_lacks_headers(&self, next: &Self) -> bool {
        let end = self.0.payload.cast::<u8>().wrapping_add(self.0.len);
        let gap = next.0.payload.addr().wrapping_sub(end.addr()).wrapping_sub(next.0.key_len);
        // SAFETY: only a record's framing fits in so small a gap, so both values, and the byte between them, lie in one buffer.
        !self.0.payload.is_null() && (1..16).contains(&gap) && next.0.key < next.0.payload && unsafe { *end } == 0
    }

    /// `next` is the record that follows it, if that is at hand.
    #[inline]
    pub fn record<'a>(&'a self, next: Option<&Self>, packed: &'a mut Vec<u8>) -> Record<'a> {
        let (message, mut headers) = (&*self.0, ptr::null_mut());
        packed.clear();
        // SAFETY: all that these calls give is owned by the message, which outlives `'a`.
        unsafe {
            if !next.is_some_and(|next| self.surely_lacks_headers(next)) {
                rd::rd_kafka_message_headers(message, &mut headers);
            }
            for index in 0..if headers.is_null() { 0 } else { rd::rd_kafka_header_cnt(headers) } {
                let (mut name, mut value, mut len) = (ptr::null(), ptr::null(), 0);
                rd::rd_kafka_header_get_all(headers, index, &mut name, &mut value, &mut len);
                Headers::pack(packed, CStr::from_ptr(name).to_bytes(), bytes(value, len));
            }
            let timestamp =
                Some(rd::rd_kafka_message_timestamp(message, ptr::null_mut())).filter(|millis| *millis >= 0);
            let (key, value) = (bytes(message.key, message.key_len), bytes(message.payload, message.len));
            Record {
                partition: self.partition(),
                offset: self.offset(),
                timestamp,
                key,
                value,
                headers: Headers(packed),
            }
        }
    }
}

impl Drop for Message<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: we own it, and nothing reads it afterwards.
        unsafe { rd::rd_kafka_message_destroy(self.0) }
    }
}

/// Asks one broker for the ids of distinct topics.
pub fn topic_ids(
    client: &Client<Reporter>,
    broker: i32,
    topics: &[Topic],
    timeout: Duration,
) -> KafkaResult<BTreeMap<Topic, String>> {
    let names: Vec<_> = topics.iter().map(|topic| c_string(topic)).collect();
    let mut names: Vec<_> = names.iter().map(|name| name.as_ptr()).collect();
    let (client, millis, mut ids) = (client.native_ptr(), timeout.as_millis() as i32, BTreeMap::new());
    // SAFETY: the request copies its arguments, each object is destroyed once, and the descriptions
    // are read while their event lives.
    unsafe {
        let options = rd::rd_kafka_AdminOptions_new(client, rd::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_DESCRIBETOPICS);
        rd::rd_kafka_AdminOptions_set_request_timeout(options, millis, ptr::null_mut(), 0);
        rd::rd_kafka_AdminOptions_set_broker(options, broker, ptr::null_mut(), 0);
        let (asked, queue) = (
            rd::rd_kafka_TopicCollection_of_topic_names(names.as_mut_ptr(), names.len()),
            rd::rd_kafka_queue_new(client),
        );
        rd::rd_kafka_DescribeTopics(client, asked, options, queue);
        let event = rd::rd_kafka_queue_poll(queue, 2 * millis);
        rd::rd_kafka_queue_destroy(queue);
        rd::rd_kafka_TopicCollection_destroy(asked);
        rd::rd_kafka_AdminOptions_destroy(options);
        let code =
            if event.is_null() { RDKafkaErrorCode::OperationTimedOut } else { rd::rd_kafka_event_error(event).into() };
        if code == RDKafkaErrorCode::NoError {
            let mut count = 0;
            let described =
                rd::rd_kafka_DescribeTopics_result_topics(rd::rd_kafka_event_DescribeTopics_result(event), &mut count);
            for topic in (0..count)
                .map(|index| *described.add(index))
                .filter(|topic| rd::rd_kafka_TopicDescription_error(*topic).is_null())
            {
                let id = rd::rd_kafka_TopicDescription_topic_id(topic);
                let (high, low) =
                    (rd::rd_kafka_Uuid_most_significant_bits(id), rd::rd_kafka_Uuid_least_significant_bits(id));
                let name = CStr::from_ptr(rd::rd_kafka_TopicDescription_name(topic)).to_string_lossy();
                ids.extend(((high, low) != (0, 0)).then(|| (name.into(), format!("{high:016x}{low:016x}"))));
            }
        }
        rd::rd_kafka_event_destroy(event);
        if code == RDKafkaErrorCode::NoError { Ok(ids) } else { Err(KafkaError::MetadataFetch(code)) }
    }
}

/// What the crate's `MockCluster` cannot do.
pub enum MockControl<'a> {
    InitialRebalanceDelay(Duration),
    DeleteTopic(&'a str),
    DeleteRecordsBefore(&'a str, Partition, Offset),
}

/// Whether it worked. The client was made with `test.mock.num.brokers`.
pub fn control_mock<C: ClientContext>(client: &Client<C>, control: &MockControl<'_>) -> bool {
    // SAFETY: the client is alive and owns the cluster, and the names outlive the calls.
    unsafe {
        let cluster = rd::rd_kafka_handle_mock_cluster(client.native_ptr());
        let code = match *control {
            _ if cluster.is_null() => return false,
            MockControl::InitialRebalanceDelay(delay) => {
                rd::rd_kafka_mock_group_initial_rebalance_delay_ms(cluster, delay.as_millis() as i32);
                return true;
            }
            MockControl::DeleteTopic(topic) => rd::rd_kafka_mock_topic_delete(cluster, c_string(topic).as_ptr()),
            MockControl::DeleteRecordsBefore(topic, partition, offset) => {
                rd::rd_kafka_mock_partition_delete_records(cluster, c_string(topic).as_ptr(), partition.0, offset.0)
            }
        };
        RDKafkaErrorCode::from(code) == RDKafkaErrorCode::NoError
    }
}

/// mimalloc keeps freed memory for a second, and at our rates that is several windows' worth. Much sooner
/// than this, and each window would pay for its pages again.
pub fn return_memory_sooner() {
    /// `mi_option_purge_delay`, which the crate does not name.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    // SAFETY: it stores one number, and `main` calls it before there is a second thread.
    unsafe { libmimalloc_sys::mi_option_set_default(PURGE_DELAY, 100) }
}
