//! Lets one bad item of a shared call fail alone.

use std::{collections::VecDeque, ops::Range};

use futures_util::{StreamExt, stream::FuturesUnordered};

use super::{Fault, Result, StoreError};

/// Fewer rounds matter more than fewer calls when the database is far away.
const PARTS: usize = 4;
const CALLS_AT_ONCE: usize = 6;

pub struct Outcome<T> {
    /// One for each item.
    pub results: Vec<Result<()>>,
    pub returned: Vec<T>,
}

/// Makes the call for all items, and if some item is to blame for its failure, again for ever
/// smaller parts of them.
pub async fn isolate<'a, Item, T, Call: Future<Output = Result<Vec<T>>>>(
    items: &'a [Item],
    call: impl Fn(&'a [Item]) -> Call,
) -> Outcome<T> {
    let mut outcome = Outcome { results: vec![Ok(()); items.len()], returned: Vec::new() };
    let mut waiting: VecDeque<Range<usize>> = (!items.is_empty()).then_some(0..items.len()).into_iter().collect();
    let (mut running, mut works_when_empty) = (FuturesUnordered::new(), None);
    loop {
        while running.len() < CALLS_AT_ONCE
            && let Some(part) = waiting.pop_front()
        {
            let result = call(&items[part.clone()]);
            running.push(async move { (part, result.await) });
        }
        let Some((part, result)) = running.next().await else { return outcome };
        let mut error = match result {
            Ok(returned) => {
                outcome.returned.extend(returned);
                continue;
            }
            Err(error) => error,
        };
        // An app's trigger can raise any code for one row, and Supabase's firewall can refuse one for its
        // text. A real fault of the set-up needs no row to show.
        if error.fault == Fault::Setup && (error.is_from_database() || error.code == "HTTP 403") {
            if works_when_empty.is_none() {
                works_when_empty = Some(call(&[]).await.is_ok());
            }
            if works_when_empty == Some(true) {
                error = StoreError { fault: Fault::Rejected, ..error };
            }
        }
        if error.fault == Fault::Rejected && part.len() > 1 {
            let size = part.len().div_ceil(PARTS);
            waiting.extend(part.clone().step_by(size).map(|start| start..part.end.min(start + size)));
        } else {
            outcome.results[part].fill(Err(error));
        }
    }
}
