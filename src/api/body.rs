//! Reads a request's body within limits of size, time and total memory.

use std::time::Duration;

use futures_util::{Stream, StreamExt};
use poem::{
    Body, Endpoint, EndpointExt, Request,
    http::{HeaderMap, StatusCode},
    web::headers::{ContentLength, HeaderMapExt},
};
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::timeout,
};

use super::error::ApiError;

const TIME_LIMIT: Duration = Duration::from_secs(5);
/// Ordinary events are smaller, so a stranger who hogs the budget cannot keep them out.
const FREE_BYTES: usize = 16 << 10;
/// Bytes beyond the free ones, over all requests in progress.
static BUDGET: Semaphore = Semaphore::const_new(16 << 20);

/// Counts against the budget until dropped.
pub struct Lease(#[expect(dead_code, reason = "held for its drop")] Vec<SemaphorePermit<'static>>);

pub async fn read(headers: &HeaderMap, body: Body, limit: usize) -> Result<(Vec<u8>, Lease), ApiError> {
    let mut chunks = Box::pin(body.into_bytes_stream());
    let too_slow = |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "body_timeout", "the body took over 5 seconds");
    let read = match headers.typed_get() {
        Some(ContentLength(declared)) if declared > limit as u64 => Err(too_large(limit)),
        _ => timeout(TIME_LIMIT, collect(&mut chunks, limit)).await.map_err(too_slow)?,
    };
    if read.is_err() {
        // Closing on a client that is still sending would reset the connection and lose our answer.
        let discard = chunks.take_while(|chunk| std::future::ready(chunk.is_ok())).count();
        tokio::spawn(timeout(Duration::from_secs(1), discard));
    }
    read
}

/// For a JSON route: poem would read a body of any size, for any length of time.
pub fn small_body(endpoint: impl Endpoint) -> impl Endpoint {
    endpoint.before(async |mut request: Request| {
        let body = request.take_body();
        let (bytes, _) = read(request.headers(), body, FREE_BYTES).await?;
        request.set_body(bytes);
        Ok(request)
    })
}

async fn collect(
    chunks: &mut (impl Stream<Item = std::io::Result<impl AsRef<[u8]>>> + Unpin),
    limit: usize,
) -> Result<(Vec<u8>, Lease), ApiError> {
    let (mut bytes, mut permits) = (Vec::new(), Vec::new());
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|_| ApiError::bad_request("the body was cut off"))?;
        let length = bytes.len() + chunk.as_ref().len();
        if length > limit {
            return Err(too_large(limit));
        }
        let leased: usize = permits.iter().map(SemaphorePermit::num_permits).sum();
        if length > FREE_BYTES + leased {
            let more = (length - FREE_BYTES - leased).next_multiple_of(FREE_BYTES) as u32;
            let spent = |_| ApiError::unavailable("overloaded", "too many large requests are in progress");
            permits.push(BUDGET.try_acquire_many(more).map_err(spent)?);
        }
        bytes.extend_from_slice(chunk.as_ref());
    }
    Ok((bytes, Lease(permits)))
}

fn too_large(limit: usize) -> ApiError {
    ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", format!("the body is over {limit} bytes"))
}
