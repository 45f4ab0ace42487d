//! Chooses the segments to try while some records are refused. It cuts a failed segment around its
//! suspects, or else in half, and learns how far apart bad records are, so that steady poison does
//! not start from whole windows.

use std::collections::BTreeSet;
use std::ops::Range;

#[derive(Debug)]
pub struct Cutter {
    /// The length to try where nothing is known.
    size: usize,
    /// The records before this index are known to hold a bad one, and are being bisected.
    bad_before: usize,
    /// Records to try alone.
    suspects: BTreeSet<usize>,
    /// A suspect was innocent, so the next bad record is found by bisecting.
    is_misled: bool,
}

impl Default for Cutter {
    fn default() -> Self {
        Self { size: usize::MAX, bad_before: 0, suspects: BTreeSet::new(), is_misled: false }
    }
}

impl Cutter {
    /// Whether so many records are likely to pass together.
    pub fn trusts(&self, records: usize) -> bool {
        self.bad_before == 0 && self.suspects.is_empty() && self.size >= records
    }

    pub fn wants_suspects(&self) -> bool {
        !self.is_misled
    }

    /// Indexes start again, after the first `done` records.
    pub fn rebase(&mut self, done: usize) {
        self.bad_before = self.bad_before.saturating_sub(done);
        self.suspects = self.suspects.range(done..).map(|suspect| suspect - done).collect();
    }

    pub fn next(&self, left: Range<usize>) -> Range<usize> {
        let len = match self.bad_before.min(left.end).saturating_sub(left.start) {
            0 => self.size,
            bisected => bisected.div_ceil(2),
        };
        let until_suspect =
            self.suspects.range(left.start..).next().map_or(len, |suspect| (suspect - left.start).max(1));
        left.start..left.end.min(left.start.saturating_add(len.min(until_suspect)))
    }

    pub fn passed(&mut self, segment: &Range<usize>) {
        if self.suspects.contains(&segment.start) {
            self.is_misled = true;
            self.suspects.clear();
        }
        if segment.start >= self.bad_before {
            self.size = self.size.saturating_add(segment.len().div_ceil(2));
        }
    }

    pub fn failed(&mut self, segment: &Range<usize>, suspects: &[usize]) {
        // Where all the culprits can be named at once, long segments cost nothing. But a failure in
        // front of the first suspect shows that they were not.
        let is_sieved = suspects.len() > 1 && !self.is_misled && !self.suspects.contains(&segment.end);
        if segment.start >= self.bad_before && !self.suspects.contains(&segment.start) && !is_sieved {
            self.size = (segment.len() * 2 / 3).max(1);
        }
        self.bad_before = 0;
        let known = self.suspects.len();
        if segment.len() == 1 {
            self.is_misled = false;
            return;
        }
        self.suspects.extend(suspects.iter().filter(|suspect| !self.is_misled && segment.contains(suspect)));
        if self.suspects.len() == known {
            self.bad_before = segment.end;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The records found bad, and the number of tries.
    fn search(
        records: usize,
        is_bad: impl Fn(usize) -> bool,
        guess: impl Fn(Range<usize>) -> Vec<usize>,
    ) -> (Vec<usize>, usize) {
        let (mut cutter, mut found, mut at, mut tries) = (Cutter::default(), Vec::new(), 0, 0);
        while at < records {
            let segment = cutter.next(at..records);
            tries += 1;
            if !segment.clone().any(&is_bad) {
                cutter.passed(&segment);
                at = segment.end;
            } else {
                cutter.failed(&segment, &guess(segment.clone()));
                if segment.len() == 1 {
                    found.push(at);
                    at += 1;
                }
            }
        }
        (found, tries)
    }

    #[test]
    fn every_bad_record_is_found_in_few_tries() {
        let (found, tries) = search(20_000, |index| index == 12_345, |_| Vec::new());
        assert!(found == [12_345] && tries <= 18, "{tries}");
        let (found, tries) = search(20_000, |index| index % 100 == 7, |_| Vec::new());
        assert!(found.len() == 200 && tries <= 2200, "{tries}");
        let (found, tries) = search(2000, |_| true, |_| Vec::new());
        assert!(found.len() == 2000 && tries <= 2200, "{tries}");
    }

    #[test]
    fn good_guesses_save_tries_and_bad_ones_cost_few() {
        let is_bad = |index| index % 100 == 7;
        let (found, tries) =
            search(20_000, is_bad, |mut segment| Vec::from_iter(segment.rfind(|index| is_bad(*index))));
        assert!(found.len() == 200 && tries <= 900, "{tries}");
        let (found, tries) = search(20_000, is_bad, |segment| segment.filter(|index| is_bad(*index)).collect());
        assert!(found.len() == 200 && tries <= 402, "{tries}");
        let (found, tries) = search(20_000, is_bad, |segment| vec![segment.start]);
        assert!(found.len() == 200 && tries <= 2800, "{tries}");
        // Hot rows, whose last records are innocent.
        let (found, tries) = search(20_000, |index| index == 500, |segment| segment.rev().take(2).collect());
        assert!(found == [500] && tries <= 60, "{tries}");
    }
}
