//! Records folded per row key, for every route of a topic.

use std::sync::Arc;

use super::{Aliases, Rows, Standing, Watch};
use crate::decode::Decoder;
use crate::model::{Fault, Op, Plan, Record};

/// What storing a reject and its watch takes, beside the record.
const REJECT_OVERHEAD: usize = 1024;

pub struct Fold {
    pub plan: Arc<Plan>,
    /// One for each route.
    pub tables: Vec<Rows>,
    pub rejects: Vec<Reject>,
    /// Retried or replayed records that later ones have wholly overwritten.
    pub superseded: Vec<usize>,
    /// The index of the first record that deletes a row.
    pub first_delete: Option<usize>,
    pub decoder: Decoder,
    reject_memory: usize,
}

pub struct Reject {
    pub index: usize,
    pub fault: Box<Fault>,
}

impl Fold {
    /// `aliases` has one entry for each route, or none.
    pub fn new(plan: Arc<Plan>, mut aliases: Vec<Aliases>) -> Self {
        aliases.resize_with(plan.targets.len(), Aliases::default);
        let tables = plan.targets.iter().zip(aliases).map(|(target, aliases)| Rows::new(target, aliases)).collect();
        let (rejects, superseded, decoder) = (Vec::new(), Vec::new(), Decoder::new(plan.clone()));
        Self { plan, tables, rejects, superseded, first_delete: None, decoder, reject_memory: 0 }
    }

    /// Folds in the record at `index`. For one that comes out of its turn, `later` has each
    /// route's account of what happened to its row since, and only the rest is applied (promise 5).
    #[inline]
    pub fn add(&mut self, index: usize, record: &Record<'_>, later: &[Option<Arc<Watch>>]) {
        let mutations = match self.decoder.decode(record) {
            Ok(mutations) => mutations,
            Err(fault) => return self.reject(index, record, fault),
        };
        let mut applies = false;
        for (route, (target, mutation)) in self.plan.targets.iter().zip(mutations).enumerate() {
            if mutation.op == Op::Nothing {
                continue;
            }
            let watch = later.get(route).and_then(Option::as_deref);
            if watch.is_some_and(|watch| watch.mask(target, record.offset, mutation) == Standing::Superseded) {
                continue;
            }
            if mutation.op == Op::Delete {
                self.first_delete.get_or_insert(index);
            }
            self.tables[route].add(target, index, mutation, target.route.serve.is_some() && record.is_urgent());
            applies = true;
        }
        if !applies {
            self.superseded.push(index);
        }
    }

    /// Sets the record aside, and notes its row keys where they can be read.
    #[cold]
    pub fn reject(&mut self, index: usize, record: &Record<'_>, fault: Box<Fault>) {
        for (route, target) in self.plan.targets.iter().enumerate().filter(|(_, target)| !target.appends()) {
            if let Some(key) = self.decoder.row_key(route, record) {
                self.tables[route].note(target, index, key);
            }
        }
        self.reject_memory += REJECT_OVERHEAD + fault.message.len() + fault.detail.as_ref().map_or(0, String::len);
        self.rejects.push(Reject { index, fault });
    }

    /// The most rows that any one table would get, with the rejects.
    #[inline]
    pub fn rows(&self) -> usize {
        self.tables.iter().map(Rows::len).max().unwrap_or(0) + self.rejects.len()
    }

    #[inline]
    pub fn memory(&self) -> usize {
        self.tables.iter().map(Rows::memory).sum::<usize>() + self.reject_memory
    }
}
