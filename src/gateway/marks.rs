//! Decides whether a cached row is still true, wherever it was cached and by whom.
//!
//! Each row carries a stamp: a time on the database's clock, before which it has every commit. Each
//! change marks its key with a time after its commit. A row is good while its stamp is not before
//! its key's mark. So nothing has to be deleted from any tier, and a slow read can do no harm.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use crate::model::{Offset, Partition};
use crate::store::changes::Look;

/// Keys that share a slot cost each other a read, and never a wrong answer.
const SLOTS: usize = 1 << 19;

pub struct Marks {
    slots: Box<[AtomicI64]>,
    /// Marks every key.
    floor: AtomicI64,
    clock: AtomicI64,
}

/// How far each partition's changes have been followed: the revision, and the offset that it left.
pub type Seen = BTreeMap<Partition, (i64, Offset)>;

impl Default for Marks {
    fn default() -> Self {
        Self {
            slots: (0..SLOTS).map(|_| AtomicI64::new(0)).collect(),
            floor: AtomicI64::new(0),
            clock: AtomicI64::new(0),
        }
    }
}

impl Marks {
    /// The database's clock at the last look.
    pub fn clock(&self) -> i64 {
        self.clock.load(SeqCst)
    }

    /// The least stamp that a row of this key must have.
    pub fn of(&self, hash: u32) -> i64 {
        self.floor.load(SeqCst).max(self.slots[hash as usize % SLOTS].load(SeqCst))
    }

    /// `None` marks all keys.
    pub fn set(&self, hashes: Option<&[u32]>, time: i64) {
        match hashes {
            Some(hashes) => {
                hashes.iter().for_each(|hash| _ = self.slots[*hash as usize % SLOTS].fetch_max(time, SeqCst))
            }
            None => _ = self.floor.fetch_max(time, SeqCst),
        }
    }

    /// Marks what the look shows, and all keys wherever a chain is broken. Gives whether an offset
    /// moved without an entry. A commit follows its entry within `margin` microseconds.
    pub fn follow(&self, look: &Look, seen: &mut Seen, margin: i64) -> bool {
        // After a failover the clock may be behind.
        let (is_first, now, mut is_unlogged) = (seen.is_empty(), look.now.max(self.clock() + 1), false);
        // The first look reads history, by which to judge what other gateways have left in Redis.
        let dated = |time: i64| if is_first { time.min(now) } else { now };
        for (partition, chain) in &look.partitions {
            let is_known = seen.contains_key(partition);
            let (revision, offset) = seen.entry(*partition).or_default();
            for entry in &chain.entries {
                if (entry.revision, entry.from) != (*revision + 1, *offset) {
                    self.set(None, dated(entry.logged_at));
                }
                self.set(entry.hashes.as_deref(), dated(entry.logged_at + margin));
                (*revision, *offset) = (entry.revision, entry.to);
            }
            if *revision != chain.revision {
                self.set(None, now);
            } else if *offset != chain.next && (is_known || chain.flushed_at.is_some()) {
                self.set(None, dated(chain.flushed_at.map_or(now, |time| time + margin)));
                is_unlogged |= is_known;
            }
            (*revision, *offset) = (chain.revision, chain.next);
        }
        if seen.extract_if(.., |partition, _| !look.partitions.contains_key(partition)).count() > 0 {
            self.set(None, now);
        }
        self.clock.store(now, SeqCst);
        is_unlogged
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::changes::{Chain, Entry};

    /// Entries are a revision, which is also the key that it changes and the offset that it leaves, and a time.
    fn look(now: i64, revision: i64, next: i64, entries: &[(i64, i64)]) -> Look {
        let entry = |&(revision, logged_at): &(i64, i64)| Entry {
            revision,
            from: Offset(revision - 1),
            to: Offset(revision),
            hashes: Some(vec![revision as u32]),
            logged_at,
        };
        let entries = entries.iter().map(entry).collect();
        let chain = Chain { next: Offset(next), revision, entries, flushed_at: Some(0), topic_id: None };
        Look { now, partitions: [(Partition(0), chain)].into() }
    }

    #[test]
    fn whatever_may_have_been_missed_marks_every_key() {
        let (marks, mut seen) = (Marks::default(), Seen::new());
        let mut follow = |look: Look| (marks.follow(&look, &mut seen, 5), [3, 4, 99].map(|key| marks.of(key)));
        assert_eq!(follow(look(100, 3, 3, &[(2, 10), (3, 20)])), (false, [25, 10, 10]), "history");
        assert_eq!(follow(look(200, 4, 4, &[(4, 150)])), (false, [25, 200, 10]));
        assert_eq!(follow(look(300, 4, 4, &[])), (false, [25, 200, 10]));
        assert_eq!(follow(look(400, 6, 6, &[(6, 350)])), (false, [400; 3]), "an entry was dropped");
        assert_eq!(follow(look(500, 6, 7, &[])), (true, [500; 3]), "a worker logged nothing");
        assert_eq!(follow(look(450, 2, 2, &[])), (false, [501; 3]), "a replica that is behind, with a slow clock");
    }
}
