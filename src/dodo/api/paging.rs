//! Reads a whole list, a page at a time.
//!
//! Dodo caps the page number of payments, and says neither where, nor what it answers beyond that, nor in
//! which order it lists. So where their pages end on a full one, the rest is asked for by creation time.

use std::{
    collections::HashSet,
    hash::{BuildHasher, RandomState},
};

use chrono::{DateTime, SecondsFormat};
use serde_json::value::RawValue;

use super::{Api, ApiError, Fetched, calls::PAGE_SIZE};
use crate::dodo::json::Fields;

/// Creation times in whole seconds, both ends included.
#[derive(Clone, Copy, Default, PartialEq)]
struct Span {
    from: Option<i64>,
    to: Option<i64>,
}

pub struct Pages<'a> {
    api: &'a Api,
    resource: &'a str,
    filter: Option<(&'a str, &'a str)>,
    /// Still to read. The last is being read, and the next three fields are about it.
    spans: Vec<Span>,
    number: usize,
    last_page: Vec<u64>,
    times: Vec<i64>,
    /// Hashes of the payments so far, since spans overlap.
    seen: HashSet<u64>,
    hasher: RandomState,
}

impl<'a> Pages<'a> {
    pub fn of(api: &'a Api, resource: &'a str, filter: Option<(&'a str, &'a str)>) -> Self {
        let (spans, seen, hasher) = (vec![Span::default()], HashSet::new(), RandomState::new());
        Self { api, resource, filter, spans, number: 0, last_page: Vec::new(), times: Vec::new(), seen, hasher }
    }

    pub async fn next(&mut self) -> Result<Option<Fetched<Vec<Box<RawValue>>>>, ApiError> {
        let (is_capped, key) = (self.resource == "payments", format!("{}_id", self.resource.trim_end_matches('s')));
        while let Some(&span) = self.spans.last() {
            let mut page = match self.fetch(span).await {
                Err(ApiError::Refused { status, .. }) if is_capped && self.number > 0 && status.is_client_error() => {
                    self.narrow(span, true)?;
                    continue;
                }
                page => page?,
            };
            let field = |item: &RawValue, name: &str| Fields::of(item, |its| its == name).scalar(name);
            let ids = Vec::from_iter(page.value.iter().map(|item| self.hasher.hash_one(field(item, &key).as_str())));
            if self.number > 0 && (ids.is_empty() || ids == self.last_page) {
                if is_capped {
                    self.narrow(span, !ids.is_empty())?
                } else {
                    self.end_span()
                }
                continue;
            }

            if is_capped {
                let time =
                    |item| Some(DateTime::parse_from_rfc3339(field(item, "created_at").as_str()?).ok()?.timestamp());
                self.times.extend(page.value.iter().map(Box::as_ref).filter_map(time));
                let mut is_new = ids.iter().map(|id| self.seen.insert(*id));
                page.value.retain(|_| is_new.next() == Some(true));
            }
            (self.number, self.last_page) = (self.number + 1, ids);
            if self.last_page.len() < PAGE_SIZE {
                self.end_span();
            }
            return Ok(Some(page));
        }
        Ok(None)
    }

    async fn fetch(&self, Span { from, to }: Span) -> Result<Fetched<Vec<Box<RawValue>>>, ApiError> {
        let text = |seconds| Some(DateTime::from_timestamp(seconds, 0)?.to_rfc3339_opts(SecondsFormat::Secs, true));
        let bounds = [("created_at_gte", from.and_then(text)), ("created_at_lte", to.and_then(|to| text(to + 1)))];
        let bounds = bounds.iter().filter_map(|(name, bound)| Some((*name, bound.as_deref()?)));
        self.api.page(self.resource, &Vec::from_iter(self.filter.into_iter().chain(bounds)), self.number).await
    }

    fn end_span(&mut self) {
        self.spans.pop();
        (self.number, self.times) = (0, Vec::new());
    }

    /// Goes on from the last payment if they came in order, and else with both halves of the span.
    fn narrow(&mut self, span: Span, is_surely_cut: bool) -> Result<(), ApiError> {
        let mut times = std::mem::take(&mut self.times);
        self.end_span();
        let (rises, falls, last) = (times.is_sorted(), times.iter().rev().is_sorted(), times.last().copied());
        times.sort_unstable();
        let middle = times.get(times.len() / 2).copied();
        let rest = match (rises, falls) {
            (true, false) => vec![Span { from: last, ..span }],
            (false, true) => vec![Span { to: last, ..span }],
            _ => vec![Span { from: middle, ..span }, Span { to: middle, ..span }],
        };
        if middle.is_none() || rest.contains(&span) {
            return if is_surely_cut { Err(ApiError::Unpageable) } else { Ok(()) };
        }
        self.spans.extend(rest);
        Ok(())
    }
}
