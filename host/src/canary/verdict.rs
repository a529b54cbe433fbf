//! Decides whether the new version is clearly worse.
//!
//! Each request goes to the new version by chance. So if the versions are alike, each failure is the
//! new one's with a probability of just its share, however often the route fails and however that
//! changes over time. The evidence is how much likelier the failures so far would be if the new version
//! failed several times as often. By Ville's inequality, the chance that it ever reaches `CERTAINTY`
//! for like versions is at most 1 in that, although it is looked at after every failure.

use serde::{Deserialize, Serialize};

const CERTAINTY: f64 = 200.0;
/// How many times as often a worse version might fail.
const RISKS: [f64; 5] = [1.5, 2.0, 4.0, 16.0, 256.0];
/// The requests that a version gets before it has answered one well, and for each that it has.
pub const CREDIT: u64 = 50;
pub const ENOUGH: u64 = 20;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Tally {
    pub requests: u64,
    pub failures: u64,
}

#[derive(Clone, Default)]
pub struct Comparison {
    pub old: Tally,
    pub new: Tally,
    /// The new version's requests, with those that have not ended and those that tell nothing.
    sent: u64,
}

impl Comparison {
    /// Whether a request may take part. Failures can be slow to show, so a version must earn its traffic.
    pub fn admits(&mut self, to_new: bool) -> bool {
        let admits = self.sent < CREDIT * (1 + self.new.requests - self.new.failures);
        self.sent += u64::from(admits && to_new);
        admits
    }

    pub fn count(&mut self, is_new: bool, has_failed: bool) {
        let tally = if is_new { &mut self.new } else { &mut self.old };
        tally.requests += 1;
        tally.failures += u64::from(has_failed);
    }

    pub fn is_worse(&self, share: f64) -> bool {
        let (new, all) = (self.new.failures as f64, (self.new.failures + self.old.failures) as f64);
        let evidence =
            RISKS.map(|risk| (new * risk.ln() - all * (1.0 - share + share * risk).ln()).exp());
        evidence.iter().sum::<f64>() / RISKS.len() as f64 >= CERTAINTY
            || self.new.failures >= CREDIT && self.new.failures == self.new.requests
    }

    /// A version without any failure needs no comparison.
    pub fn is_enough(&self) -> bool {
        let Tally { requests, failures } = self.new;
        requests >= ENOUGH && (failures == 0 || failures < requests && self.old.requests >= ENOUGH)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::chance::{draw_from, is_within};

    /// Gives what the new version was sent, if it was rolled back. An answer comes `lag` requests late.
    fn simulate(
        mut seed: u64,
        share: f64,
        [old, new]: [f64; 2],
        requests: usize,
        lag: usize,
    ) -> Option<u64> {
        let (mut comparison, mut pending) = (Comparison::default(), VecDeque::new());
        let mut happens = |odds| is_within(odds, draw_from(&mut seed));
        for _ in 0..requests {
            let to_new = happens(share);
            pending.push_back(
                comparison
                    .admits(to_new)
                    .then(|| (to_new, happens(if to_new { new } else { old }))),
            );
            if pending.len() > lag
                && let Some((is_new, has_failed)) = pending.pop_front().flatten()
            {
                comparison.count(is_new, has_failed);
                if has_failed && comparison.is_worse(share) {
                    return Some(comparison.sent);
                }
            }
        }
        None
    }

    #[test]
    fn an_equal_version_is_rolled_back_under_one_time_in_a_hundred() {
        for share in [0.01, 0.1, 0.5] {
            let wrong =
                (0..2000).filter_map(|seed| simulate(seed, share, [0.05; 2], 5000, 8)).count();
            assert!(wrong < 20, "{wrong} of 2,000 at a share of {share}");
        }
    }

    #[test]
    fn a_version_that_always_fails_costs_fifty_requests_at_most() {
        for (share, old, lag) in
            [(0.01, 0.05, 0), (0.1, 0.05, 0), (0.1, 0.05, 5000), (0.99, 0.0, 300), (0.5, 1.0, 0)]
        {
            for seed in 0..50 {
                assert!(
                    simulate(seed, share, [old, 1.0], 20_000, lag).is_some_and(|cost| cost <= 50)
                );
            }
        }
    }

    #[test]
    fn a_version_that_fails_four_times_as_often_is_caught() {
        assert!((0..200).all(|seed| simulate(seed, 0.1, [0.05, 0.2], 10_000, 8).is_some()));
    }
}
