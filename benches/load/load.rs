//! A closed loop: each connection sends its next request when the last one is answered.

use std::{cell::RefCell, time::Instant};

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use reqwest::{Client, Request};

const ROUNDS: usize = 5;

/// Each figure is the median of the rounds.
pub struct Measured {
    pub per_second: f64,
    pub median_ms: f64,
    pub p99_ms: f64,
    /// In all rounds, and in the one that warms up.
    pub sent: usize,
}

/// Fails unless every request is answered 2xx. Requests are built before the clock starts.
pub async fn measure(
    http: &Client,
    count: usize,
    connections: usize,
    request: impl Fn() -> reqwest::Result<Request>,
) -> anyhow::Result<Measured> {
    Ok(measure_to_the_end(http, count, connections, request, async || Ok(())).await?.0)
}

/// Also gives the rate with the time counted in that `finish` takes after each round.
pub async fn measure_to_the_end(
    http: &Client,
    count: usize,
    connections: usize,
    request: impl Fn() -> reqwest::Result<Request>,
    finish: impl AsyncFn() -> anyhow::Result<()>,
) -> anyhow::Result<(Measured, f64)> {
    let (mut rounds, mut rates) = (Vec::new(), Vec::new());
    for _ in 0..=ROUNDS {
        let (answered, answered_at) = (round(http, count, connections, &request).await?, Instant::now());
        finish().await?;
        rates.push(count as f64 / (count as f64 / answered.per_second + answered_at.elapsed().as_secs_f64()));
        rounds.push(answered);
    }
    Ok((summary(&rounds), quantile(&mut rates[1..], 0.5)))
}

/// Two kinds of request take turns, so that the machine's moods hit both. Also gives the median ratio of their rates.
pub async fn in_turns(
    http: &Client,
    count: usize,
    connections: usize,
    ours: impl Fn() -> reqwest::Result<Request>,
    theirs: impl Fn() -> reqwest::Result<Request>,
) -> anyhow::Result<(Measured, Measured, f64)> {
    let (mut a, mut b) = (Vec::new(), Vec::new());
    for _ in 0..=ROUNDS {
        a.push(round(http, count, connections, &ours).await?);
        b.push(round(http, count, connections, &theirs).await?);
    }
    let mut ratios = Vec::from_iter(a.iter().zip(&b).skip(1).map(|(a, b)| a.per_second / b.per_second));
    Ok((summary(&a), summary(&b), quantile(&mut ratios, 0.5)))
}

fn summary(rounds: &[Measured]) -> Measured {
    let median = |figure: fn(&Measured) -> f64| quantile(&mut Vec::from_iter(rounds[1..].iter().map(figure)), 0.5);
    Measured {
        per_second: median(|round| round.per_second),
        median_ms: median(|round| round.median_ms),
        p99_ms: median(|round| round.p99_ms),
        sent: rounds.iter().map(|round| round.sent).sum(),
    }
}

async fn round(
    http: &Client,
    count: usize,
    connections: usize,
    request: impl Fn() -> reqwest::Result<Request>,
) -> anyhow::Result<Measured> {
    let requests: Vec<_> = (0..count).map(|_| request()).collect::<Result<_, _>>()?;
    let (waiting, started) = (RefCell::new(requests), Instant::now());
    let next = || waiting.borrow_mut().pop();
    let connection = async |_| {
        let mut times = Vec::new();
        while let Some(request) = next() {
            let sent_at = Instant::now();
            let response = http.execute(request).await.context("no answer; is the receiver running?")?;
            let (status, body) = (response.status(), response.text().await?);
            ensure!(status.is_success(), "a request was answered {status}: {body}");
            times.push(sent_at.elapsed().as_secs_f64() * 1e3);
        }
        Ok(times)
    };
    let mut times = try_join_all((0..connections).map(connection)).await?.concat();
    Ok(Measured {
        per_second: times.len() as f64 / started.elapsed().as_secs_f64(),
        median_ms: quantile(&mut times, 0.5),
        p99_ms: quantile(&mut times, 0.99),
        sent: times.len(),
    })
}

fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() as f64 * share) as usize]
}
