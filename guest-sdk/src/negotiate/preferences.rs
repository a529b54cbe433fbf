//! Rating offers by one of the `Accept` headers, by RFC 9110 section 12.5.

use super::syntax::{self, FULL, Item};
use super::{Offers, Subject};
use crate::Request;

/// What a client takes, from [`media_type`](super::media_type), [`language`](super::language),
/// [`charset`](super::charset) or [`encoding`](super::encoding).
///
/// A range with a malformed weight is skipped. A header without any range counts as absent, but
/// for `Accept-Encoding`, where it asks for `identity`.
#[derive(Clone, Debug)]
#[must_use]
pub struct Preferences<'a> {
    pub(super) subject: Subject,
    /// With their weights. `None` accepts all.
    ranges: Option<Vec<(Item<'a>, u16)>>,
}

/// How much of an offer a range names, and then how many of its parameters.
type Specificity = (usize, usize);

impl<'a> Preferences<'a> {
    pub(super) fn new(subject: Subject, req: &'a Request) -> Self {
        let parse = |header| -> Vec<_> {
            let ranges = syntax::split(header, ',').map(Item::new);
            ranges.filter_map(|range| Some((range, range.weight()?))).collect()
        };
        let ranges = req.header(subject.header()).map(parse);
        let ranges = ranges.filter(|ranges| !ranges.is_empty() || subject == Subject::Encoding);
        Self { subject, ranges }
    }

    /// Starts a list of [`Offers`]. `branch` runs only if this one is chosen.
    pub fn offer<T>(self, offer: &'a str, branch: impl FnOnce() -> T + 'a) -> Offers<'a, T> {
        Offers::new(self).offer(offer, branch)
    }

    /// The offer that the client likes best, if it takes any. The caller sets `Vary`.
    pub fn best<'o>(&self, offers: impl IntoIterator<Item = &'o str>) -> Option<&'o str> {
        self.pick(&mut offers.into_iter()).map(|(_, offer)| offer)
    }

    /// How much the client likes an offer, from 0, which is not at all, to 1.
    ///
    /// ```
    /// # use dayfly_sdk::{negotiate, prelude::*};
    /// let req = Request::new(Method::GET, "/").with_header("Accept", "audio/*; q=0.2");
    /// assert_eq!(negotiate::media_type(&req).quality("audio/ogg"), 0.2);
    /// ```
    pub fn quality(&self, offer: &str) -> f32 {
        f32::from(self.rate(offer).map_or(0, |(weight, _)| weight)) / f32::from(FULL)
    }

    /// The best offer and its position.
    pub(super) fn pick<'o>(
        &self,
        offers: &mut dyn Iterator<Item = &'o str>,
    ) -> Option<(usize, &'o str)> {
        let rated = offers.enumerate().filter_map(|it| Some((self.rate(it.1)?, it)));
        first_greatest(rated.filter(|((weight, _), _)| *weight > 0)).map(|(_, offer)| offer)
    }

    /// `None` if no range matches.
    pub(super) fn rate(&self, offer: &str) -> Option<(u16, Specificity)> {
        let Some(ranges) = &self.ranges else { return Some((FULL, (0, 0))) };
        let offer = Item::new(offer);
        let matches = ranges
            .iter()
            .filter_map(|&(range, weight)| Some((self.specificity(range, weight, offer)?, weight)));
        match first_greatest(matches) {
            Some((specificity, weight)) => Some((weight, specificity)),
            None if self.subject == Subject::Encoding && offer.is("identity") => Some((1, (0, 0))),
            None => None,
        }
    }

    fn specificity(&self, range: Item<'_>, weight: u16, offer: Item<'_>) -> Option<Specificity> {
        match self.subject {
            Subject::MediaType => Some((range.covers(offer)?, shared_parameters(range, offer)?)),
            _ if range.is("*") => Some((0, 0)),
            // Basic filtering, RFC 4647 section 3.3.1.
            Subject::Language if begins_with(offer, range) => {
                Some((range.name.split('-').count(), 0))
            }
            // Lookup, section 3.4: `de-CH` is content with `de`, unless that has a rating of its own.
            Subject::Language => {
                let closeness = offer.name.split('-').count() * usize::from(FULL);
                (weight > 0 && begins_with(range, offer))
                    .then_some((0, closeness + usize::from(weight)))
            }
            Subject::Charset => range.is(offer.name).then_some((1, 0)),
            Subject::Encoding => {
                coding(range).eq_ignore_ascii_case(coding(offer)).then_some((1, 0))
            }
        }
    }
}

fn begins_with(tag: Item<'_>, start: Item<'_>) -> bool {
    let parts = tag.name.split_at_checked(start.name.len());
    parts.is_some_and(|(own, rest)| start.is(own) && (rest.is_empty() || rest.starts_with('-')))
}

/// `max_by_key` would give the last of equals.
pub(super) fn first_greatest<K: Ord, V>(items: impl Iterator<Item = (K, V)>) -> Option<(K, V)> {
    items.reduce(|best, next| if next.0 > best.0 { next } else { best })
}

/// The number of the range's parameters, if the offer has them all.
fn shared_parameters(range: Item<'_>, offer: Item<'_>) -> Option<usize> {
    let mut wanted = range.parameters().filter(|(name, _)| !name.eq_ignore_ascii_case("q"));
    wanted.try_fold(0, |count, (name, value)| {
        let offered = offer.parameter(name);
        let is_shared = if name.eq_ignore_ascii_case("charset") {
            // Clients ask for `application/json; charset=utf-8`, though JSON has no such parameter.
            offered.as_deref().unwrap_or("utf-8").eq_ignore_ascii_case(&value)
        } else {
            offered == Some(value)
        };
        is_shared.then_some(count + 1)
    })
}

/// Resolves the two old names of RFC 9110 section 8.4.1.
fn coding(item: Item<'_>) -> &str {
    if item.is("x-gzip") || item.is("x-compress") { &item.name[2..] } else { item.name }
}
