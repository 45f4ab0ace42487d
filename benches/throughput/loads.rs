//! The loads. Each record is made from its number alone, so the table that it must give can be worked out.

use std::fmt::Write;

#[derive(Clone, Copy, PartialEq)]
pub enum Keys {
    Uniform(u64),
    Unique,
    /// With exponent 1.1.
    Zipf(u64),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    /// Six columns.
    Whole,
    Counter,
    /// Twenty columns, of which each record has all, or a random three.
    Wide {
        sparse: bool,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Poison {
    Unreadable,
    Refused,
}

#[derive(Clone, Copy)]
pub struct Load {
    pub name: &'static str,
    pub records: u64,
    pub partitions: i32,
    pub keys: Keys,
    pub shape: Shape,
    /// In one record of a hundred.
    pub poison: Option<Poison>,
    /// The load that its rate is compared with; otherwise the references.
    pub against: Option<&'static str>,
    pub is_avro: bool,
    pub open_letters: u64,
    /// Added to each round trip to Postgres.
    pub delay_ms: u64,
}

pub struct Made {
    pub key: u64,
    pub value: Vec<u8>,
    /// What it does to the column `n`; `None` if it does not land.
    pub n: Option<i64>,
}

const HOT: Load = Load {
    name: "hot keys",
    records: 6_000_000,
    partitions: 64,
    keys: Keys::Uniform(10_000),
    shape: Shape::Whole,
    poison: None,
    against: None,
    is_avro: false,
    open_letters: 0,
    delay_ms: 0,
};
const UNIQUE: Load = Load { name: "unique keys", records: 1_000_000, keys: Keys::Unique, ..HOT };
const WIDE: Load = Load { name: "20 columns, all", records: 2_000_000, shape: Shape::Wide { sparse: false }, ..HOT };
const CITIES: [&str; 8] = ["Lagos", "Lima", "Oslo", "Pune", "Quito", "Seoul", "Tunis", "Vilnius"];

impl Load {
    pub fn all(scaling: bool) -> Vec<Self> {
        let (hot, unique) = (Self { against: Some(HOT.name), ..HOT }, Self { against: Some(UNIQUE.name), ..UNIQUE });
        let mut loads = vec![
            HOT,
            Self { name: "hot keys, Avro", is_avro: true, ..hot },
            Self { name: "hot counters", shape: Shape::Counter, ..HOT },
            UNIQUE,
            Self { name: "Zipf", records: 1_200_000, keys: Keys::Zipf(1_000_000), ..HOT },
            WIDE,
            Self { name: "20 columns, any 3", shape: Shape::Wide { sparse: true }, against: Some(WIDE.name), ..WIDE },
            Self { name: "unique keys, 1% unreadable", poison: Some(Poison::Unreadable), ..unique },
            Self { name: "unique keys, 1% refused", poison: Some(Poison::Refused), ..unique },
            Self { name: "hot keys, 1% unreadable", poison: Some(Poison::Unreadable), ..hot },
        ];
        loads.extend(
            [
                Self { name: "hot keys, 10x records", records: 10 * HOT.records, partitions: 1280, ..hot },
                Self { name: "hot keys, 10x partitions", partitions: 640, ..hot },
                Self { name: "unique keys, 10x keys", records: 10 * UNIQUE.records, partitions: 128, ..unique },
                Self { name: "unique keys, 100,000 open letters", open_letters: 100_000, ..unique },
                Self { name: "hot keys, 100,000 open letters", open_letters: 100_000, ..hot },
                Self { name: "hot keys, 5 ms away", delay_ms: 5, ..hot },
                Self { name: "unique keys, 5 ms away", delay_ms: 5, ..unique },
            ]
            .into_iter()
            .filter(|_| scaling),
        );
        loads
    }

    pub fn hot() -> Self {
        HOT
    }

    /// The columns after `id` and `n`, with their types.
    pub fn columns(&self) -> Vec<(String, &'static str)> {
        match self.shape {
            Shape::Wide { .. } => {
                (1..=18).map(|column| (format!("c{column}"), if column % 2 == 0 { "int8" } else { "text" })).collect()
            }
            _ => [("city", "text"), ("score", "float8"), ("active", "bool"), ("seen", "timestamptz")]
                .map(|(name, kind)| (name.into(), kind))
                .into(),
        }
    }

    pub fn table(&self) -> String {
        let columns = self.columns().iter().map(|(name, kind)| format!(", {name} {kind}")).collect::<String>();
        format!("DROP TABLE IF EXISTS t; CREATE TABLE t (id int8 PRIMARY KEY, n int8 CHECK (n >= 0){columns})")
    }

    pub fn route(&self) -> &'static str {
        if self.shape == Shape::Counter { "reduce = { n = 'sum', seen = 'max' }" } else { "" }
    }

    pub fn key(&self, number: u64) -> u64 {
        let mut random = fastrand::Rng::with_seed(number);
        match self.keys {
            Keys::Uniform(keys) => random.u64(..keys),
            // Scattered, as real ids from many partitions are. The factor is odd, so none repeats.
            Keys::Unique => number.wrapping_mul(0x9e37_79b9_7f4a_7c15) & ((1 << 40) - 1),
            // The inverse of the continuous distribution.
            Keys::Zipf(keys) => (1.0 - random.f64() * (1.0 - (keys as f64).powf(-0.1))).powf(-10.0) as u64,
        }
    }

    pub fn record(&self, number: u64) -> Made {
        let mut random = fastrand::Rng::with_seed(!number);
        let poison = self.poison.filter(|_| random.u8(..100) == 0);
        let n = if self.shape == Shape::Counter { random.i64(1..10) } else { random.i64(0..100_000) };
        let (city, score, active, millis) =
            (CITIES[random.usize(..8)], f64::from(random.u16(..1000)) + 0.5, random.bool(), number % 3_600_000);
        if self.is_avro {
            let seen = long(1_772_359_200_000 + millis as i64);
            let parts = [
                &[0, 0, 0, 0, 1],
                &*long(n),
                &long(city.len() as i64),
                city.as_bytes(),
                &score.to_le_bytes(),
                &[active.into()],
                &seen,
            ];
            return Made { key: self.key(number), value: parts.concat(), n: Some(n) };
        }
        let mut value = match poison {
            None => format!(r#"{{"n":{n}"#),
            Some(Poison::Unreadable) => r#"{"n":"many""#.into(),
            Some(Poison::Refused) => r#"{"n":-1"#.into(),
        };
        let mut add = |text: std::fmt::Arguments<'_>| value.write_fmt(text).expect("writing to memory cannot fail");
        match self.shape {
            Shape::Wide { sparse } => {
                for column in if sparse { random.choose_multiple(1..=18, 2) } else { Vec::from_iter(1..=18) } {
                    match column % 2 {
                        0 => add(format_args!(r#","c{column}":{}"#, random.u8(..))),
                        _ => add(format_args!(r#","c{column}":"{}""#, CITIES[random.usize(..8)])),
                    }
                }
            }
            _ => {
                let time = format_args!("{:02}:{:02}.{:03}", millis / 60_000, millis / 1000 % 60, millis % 1000);
                add(format_args!(
                    r#","city":"{city}","score":{score},"active":{active},"seen":"2026-03-01T10:{time}Z""#
                ));
            }
        }
        Made { key: self.key(number), value: (value + "}").into_bytes(), n: poison.is_none().then_some(n) }
    }
}

pub const AVRO_SCHEMA: &str = r#"{"type": "record", "name": "Row", "fields": [
    {"name": "n", "type": "long"}, {"name": "city", "type": "string"}, {"name": "score", "type": "double"},
    {"name": "active", "type": "boolean"}, {"name": "seen", "type": {"type": "long", "logicalType": "timestamp-millis"}}]}"#;

/// Avro's zigzag varint.
fn long(number: i64) -> Vec<u8> {
    let (mut rest, mut bytes) = (((number << 1) ^ (number >> 63)) as u64, Vec::new());
    while rest >= 0x80 {
        bytes.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    bytes.push(rest as u8);
    bytes
}
