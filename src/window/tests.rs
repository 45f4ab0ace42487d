use super::*;
use crate::config::{Reduce, Route};
use crate::decode::tests::{INT, TEXT, plan, record};
use crate::model::{Headers, Kind, Offset, Partition, Record, Records, URGENT_HEADER, Value};

const WIDE: Limits = Limits { age: Duration::from_secs(5), rows: 1000, memory: 1 << 20 };

fn window() -> Window {
    Window::new(plan(1, &[("id", INT), ("v", TEXT)], Route::default()))
}

fn run(records: &[Record<'_>], received: Instant) -> Run {
    let mut all = Records::default();
    for (offset, record) in (0..).zip(records) {
        all.push(&Record { offset: Offset(offset), ..*record });
    }
    Run::new(Partition(0), Offset(0)..Offset(records.len() as i64), all, received)
}

#[test]
fn a_window_is_due_when_its_oldest_record_is_old() {
    let (mut window, start) = (window(), Instant::now());
    assert_eq!(window.due(&WIDE), None);
    window.fill(run(&[record("1", "{}")], start), &WIDE);
    window.fill(run(&[record("2", "{}")], start + Duration::from_secs(4)), &WIDE);
    assert_eq!(window.due(&WIDE), Some(start + WIDE.age));
}

#[test]
fn an_urgent_record_makes_it_due_at_once() {
    let (mut window, start, mut headers) = (window(), Instant::now(), Vec::new());
    Headers::pack(&mut headers, URGENT_HEADER.as_bytes(), Some(b"1"));
    window.fill(run(&[Record { headers: Headers(&headers), ..record("1", "{}") }], start), &WIDE);
    assert_eq!(window.due(&WIDE), Some(start));
}

#[test]
fn the_bound_on_rows_is_hard_and_counts_keys() {
    let (mut window, limits) = (window(), Limits { rows: 2, ..WIDE });
    let records = ["1", "01", "1", "2", "1"].map(|key| record(key, "{}"));
    let rest = window.fill(run(&records, Instant::now()), &limits).unwrap();
    assert!(window.is_full(&limits));
    assert_eq!((window.runs.len(), window.fold.rows(), rest.from), (4, 2, Offset(4)));
}

#[test]
fn a_backlog_of_awaited_writes_to_one_row_fills_several_windows() {
    let route = Route { serve: Some("t".into()), ..Route::default() };
    let (mut window, mut headers) = (Window::new(plan(1, &[("id", INT), ("v", TEXT)], route)), Vec::new());
    Headers::pack(&mut headers, URGENT_HEADER.as_bytes(), Some(b"1"));
    let records = [Record { headers: Headers(&headers), ..record("1", "{}") }; 500];
    let rest = window.fill(run(&records, Instant::now()), &WIDE).unwrap();
    assert!(window.is_full(&WIDE));
    assert_eq!((window.fold.rows(), rest.len()), (201, 299));
}

#[test]
fn one_hot_key_still_fills_the_memory() {
    let (mut window, limits) = (window(), Limits { memory: 10_000, ..WIDE });
    let rest = window.fill(run(&[record("1", r#"{"v":"x"}"#); 1000], Instant::now()), &limits);
    assert!(rest.is_some() && window.is_full(&limits) && window.memory() < 10_200);
}

#[test]
fn a_sum_that_would_overflow_takes_another_step() {
    let route = Route { reduce: [("n".into(), Reduce::Sum)].into(), ..Route::default() };
    let mut fold = Fold::new(plan(1, &[("id", INT), ("n", Kind::Int { bits: 64 })], route), Vec::new());
    for (index, value) in [r#"{"n":9223372036854775806}"#, r#"{"n":1}"#, r#"{"n":1}"#].into_iter().enumerate() {
        fold.add(index, &record("1", value), &[]);
    }
    let sums = [0, 1].map(|step| fold.tables[0].cells(step)[1].value);
    assert_eq!((fold.rows(), sums), (2, [Value::Int(i64::MAX), Value::Int(1)]));
}

#[test]
fn stored_forms_do_not_change() {
    let route = Route { version: Some("ver".into()), ..Route::default() };
    let plan = plan(2, &[("id", INT), ("k", TEXT), ("ver", INT)], route);
    let mut fold = Fold::new(plan.clone(), Vec::new());
    fold.add(0, &record("1", r#"{"k":"a","ver":3}"#), &[]);
    let (rows, mut watch) = (&fold.tables[0], Watch::default());
    watch.add_reject(Offset(4));
    watch.record(&plan.targets[0], rows, &rows.rows[0], |_| Some(Offset(9)));
    assert_eq!(rows.rows[0].identity.of(&rows.bytes), b"\x80\0\0\0\0\0\0\x01a\0");
    let stored = r#"{"newest":4,"write":9,"columns":{"ver":[0,[9,{"int":3}]]}}"#;
    assert_eq!(serde_json::to_string(&watch).unwrap(), stored);
    assert_eq!(serde_json::from_str::<Watch>(stored).unwrap(), watch);
}
