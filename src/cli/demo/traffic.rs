//! Skewed traffic with a little poison, and the tables that it must give.

use std::collections::BTreeMap;

pub const TABLES: &str = "
CREATE TABLE profiles (
    id bigint PRIMARY KEY,
    city text,
    plan text NOT NULL DEFAULT 'free' CONSTRAINT known_plan CHECK (plan IN ('free', 'pro')),
    score integer
);
CREATE TABLE page_stats (page text PRIMARY KEY, views bigint NOT NULL, slowest_ms integer);";

pub const ROUTES: &str = r#"
[[route]]
topic = "profiles"
serve = "profiles"

[[route]]
topic = "page_stats"
serve = "page_stats"
reduce = { views = "sum", slowest_ms = "max" }
"#;

pub const TOPICS: [&str; 2] = ["profiles", "page_stats"];
pub const MEND: [&str; 2] =
    ["ALTER TABLE profiles DROP CONSTRAINT known_plan", "ALTER TABLE page_stats ADD referrer text"];
pub const CONTENTS: &str =
    "SELECT * FROM profiles ORDER BY id; SELECT page, views, slowest_ms FROM page_stats ORDER BY page COLLATE \"C\"";

const CITIES: [&str; 6] = ["Lagos", "Lima", "Oslo", "Pune", "Quito", "Seoul"];
const POISON_EVERY: u64 = 25_000;

/// The tables as one record at a time would leave them.
#[derive(Clone, Default)]
pub struct Model {
    /// By id: city, plan and score.
    profiles: BTreeMap<u64, [String; 3]>,
    /// By page: views and the slowest.
    pages: BTreeMap<String, (u64, u64)>,
}

impl Model {
    fn set(&mut self, id: u64, column: usize, value: &str) {
        self.profiles.entry(id).or_insert_with(|| ["NULL", "free", "NULL"].map(String::from))[column] = value.into();
    }

    fn view(&mut self, page: &str, millis: u64) {
        let (views, slowest) = self.pages.entry(page.into()).or_default();
        (*views, *slowest) = (*views + 1, millis.max(*slowest));
    }

    /// As `CONTENTS` gives them.
    pub fn rows(&self) -> Vec<String> {
        let profiles = self.profiles.iter().map(|(id, columns)| format!("{id}|{}", columns.join("|")));
        profiles.chain(self.pages.iter().map(|(page, (views, slowest))| format!("{page}|{views}|{slowest}"))).collect()
    }
}

#[derive(Default)]
pub struct Traffic {
    random: fastrand::Rng,
    pub sent: u64,
    pub poison: u64,
    /// Without the poison, and with it once it has been replayed.
    pub flushed: Model,
    pub replayed: Model,
}

impl Traffic {
    /// A topic, a key and a value.
    pub fn record(&mut self) -> (&'static str, String, String) {
        self.sent += 1;
        let is_poison = self.sent % POISON_EVERY < 2 && self.sent > 1;
        self.poison += u64::from(is_poison);
        // A few keys get most of the traffic.
        let (hot, number) = (1 + (2000.0 * self.random.f64().powi(6)) as u64, self.random.u64(1..1000));
        let models = [&mut self.replayed, &mut self.flushed].into_iter().take(if is_poison { 1 } else { 2 });
        if self.sent.is_multiple_of(2) {
            let (page, extra) = (format!("/page/{hot}"), if is_poison { r#","referrer":"newsletter""# } else { "" });
            models.for_each(|model| model.view(&page, number));
            return (TOPICS[1], page, format!(r#"{{"views":1,"slowestMs":{number}{extra}}}"#));
        }
        // No later record sets `plan`, so Postgres is sure to see the bad one.
        let (column, field, value) = match number % 4 {
            _ if is_poison => (1, "plan", "enterprise".into()),
            0 => (0, "city", CITIES[number as usize / 4 % CITIES.len()].into()),
            _ => (2, "score", number.to_string()),
        };
        models.for_each(|model| model.set(hot, column, &value));
        let value = if column == 2 { value } else { format!("\"{value}\"") };
        (TOPICS[0], hot.to_string(), format!(r#"{{"{field}":{value}}}"#))
    }
}
