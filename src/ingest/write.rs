//! Writes any mix of rows in as few upserts as possible.

use std::collections::BTreeMap;

use futures_util::future::join_all;

use super::{Failure, mapping::Unmappable, row::Row};
use crate::{
    dodo::Object,
    store::{self, Fault, Store},
};

/// Takes the rows of each event, and returns a result for each event.
pub async fn write_events(store: &Store, events: Vec<Result<Vec<Row>, Unmappable>>) -> Vec<Result<(), Failure>> {
    let (mut results, mut rows, mut sources) = (Vec::new(), Vec::new(), Vec::new());
    for (index, mapped) in events.into_iter().enumerate() {
        results.push(mapped.map(|mapped| rows.extend(mapped)).map_err(Failure::from));
        sources.resize(rows.len(), index);
    }
    for ((row, source), written) in rows.iter().zip(sources).zip(write_rows(store, &rows).await) {
        if let Err(cause) = written {
            results[source] = Err(Failure::of_write(row, cause));
        }
    }
    results
}

/// Returns a result for each row. Tables do not depend on each other, so they go out together.
pub async fn write_rows(store: &Store, rows: &[Row]) -> Vec<store::Result<()>> {
    let mut tables: BTreeMap<Object, Vec<usize>> = BTreeMap::new();
    for (index, row) in rows.iter().enumerate() {
        tables.entry(row.object).or_default().push(index);
    }
    let mut results = vec![Ok(()); rows.len()];
    let writes = tables.into_iter().map(|(object, indices)| write_table(store, object, rows, indices));
    for (index, error) in join_all(writes).await.into_iter().flatten() {
        results[index] = Err(error);
    }
    results
}

/// A statement may name a key only once, so each round takes the newest row left for each key. Only
/// copies of it are dropped: what an older row still adds is for the database to say. Returns the
/// rows that failed.
async fn write_table(
    store: &Store,
    object: Object,
    rows: &[Row],
    mut indices: Vec<usize>,
) -> Vec<(usize, store::StoreError)> {
    indices.sort_by(|&a, &b| (rows[a].key(), &rows[a].version).cmp(&(rows[b].key(), &rows[b].version)));
    let mut keys: Vec<Vec<usize>> = indices.chunk_by(|&a, &b| rows[a].key() == rows[b].key()).map(Vec::from).collect();
    let mut failed = Vec::new();

    while let Some(&model) = keys.first().and_then(|versions| versions.last()) {
        // One statement writes one set of columns. Only rows from Dodo's API differ in theirs.
        let mut round: Vec<(usize, &mut Vec<usize>)> = keys
            .iter_mut()
            .filter_map(|versions| {
                Some((versions.pop_if(|newest| rows[*newest].column_names().eq(rows[model].column_names()))?, versions))
            })
            .collect();
        let columns = rows[model].column_names().collect::<Vec<_>>().join(",");
        let batch: Vec<&Row> = round.iter().map(|(newest, _)| &rows[*newest]).collect();

        for ((newest, older), result) in round.iter_mut().zip(store.upsert_objects(object, &columns, &batch).await) {
            match result {
                Ok(()) => older.retain(|&index| rows[index].version != rows[*newest].version),
                Err(error) if error.fault == Fault::Rejected => failed.push((*newest, error)),
                Err(error) => failed.extend(older.drain(..).chain([*newest]).map(|index| (index, error.clone()))),
            }
        }
        keys.retain(|versions| !versions.is_empty());
    }
    failed
}
