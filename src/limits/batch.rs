//! Lets concurrent callers share one piece of work, such as a bulk upsert or a query.
//!
//! A batch is closed before its work starts, so nobody is answered by work that began before
//! they asked. It runs in a task of its own, so a caller that goes away cancels nothing.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{Notify, mpsc, oneshot},
    task::JoinSet,
    time::{Instant, sleep_until, timeout},
};

use crate::telemetry::metrics::METRICS;

/// How long a caller waits. Dodo gives up after 15 s, and we promise an answer within 10.
pub const LONGEST_WAIT: Duration = Duration::from_secs(8);

pub struct Limits<In> {
    /// Labels the batch-size metric.
    pub name: &'static str,
    /// Callers that may wait; more are turned away.
    pub queue: usize,
    /// A batch closes at this many items, or once their `size` reaches `bytes`.
    pub items: usize,
    pub bytes: usize,
    pub size: fn(&In) -> usize,
    /// Batches in flight at most.
    pub lanes: usize,
    /// A batch goes out beside those in flight once it is worth a call: when this many callers
    /// are waiting, or one has waited this long.
    pub overlap_at: usize,
    pub overlap_after: Duration,
}

impl Limits<()> {
    /// For a query without arguments, which any number of callers can share.
    pub fn shared_query(name: &'static str) -> Self {
        Self {
            name,
            queue: 1024,
            items: 1024,
            bytes: usize::MAX,
            size: |()| 0,
            lanes: 1,
            overlap_at: usize::MAX,
            overlap_after: Duration::ZERO,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Unserved {
    #[error("too many requests are waiting")]
    Overloaded,
    #[error("the database did not answer in time")]
    TimedOut,
}

struct Job<In, Out> {
    input: In,
    queued_at: Instant,
    reply: oneshot::Sender<Out>,
}

pub struct Batcher<In, Out> {
    queue: mpsc::Sender<Job<In, Out>>,
    overlap_at: usize,
    crowded: Arc<Notify>,
}

impl<In: Send + 'static, Out: Send + 'static> Batcher<In, Out> {
    /// `work` returns one output for each input, in the same order.
    pub fn spawn<Work>(limits: Limits<In>, work: impl Fn(Vec<In>) -> Work + Send + 'static) -> Self
    where
        Work: Future<Output = Vec<Out>> + Send + 'static,
    {
        let (queue, jobs) = mpsc::channel(limits.queue);
        let batcher = Self { queue, overlap_at: limits.overlap_at, crowded: Arc::default() };
        tokio::spawn(dispatch(jobs, batcher.crowded.clone(), limits, work));
        batcher
    }

    pub async fn submit(&self, input: In) -> Result<Out, Unserved> {
        let (reply, output) = oneshot::channel();
        self.queue.try_send(Job { input, queued_at: Instant::now(), reply }).map_err(|_| Unserved::Overloaded)?;
        // One more is in the dispatcher's hands.
        if 1 + self.queue.max_capacity() - self.queue.capacity() >= self.overlap_at {
            self.crowded.notify_one();
        }
        timeout(LONGEST_WAIT, output).await.ok().and_then(Result::ok).ok_or(Unserved::TimedOut)
    }
}

async fn dispatch<In, Out: Send + 'static, Work>(
    mut jobs: mpsc::Receiver<Job<In, Out>>,
    crowded: Arc<Notify>,
    limits: Limits<In>,
    work: impl Fn(Vec<In>) -> Work,
) where
    Work: Future<Output = Vec<Out>> + Send + 'static,
{
    let batch_size = METRICS.batch_size(limits.name);
    let mut in_flight = JoinSet::new();
    while let Some(first) = jobs.recv().await {
        while in_flight.try_join_next().is_some() {}
        while !in_flight.is_empty() {
            let has_lane = in_flight.len() < limits.lanes;
            if has_lane && 1 + jobs.len() >= limits.overlap_at {
                break;
            }
            tokio::select! {
                _ = in_flight.join_next() => {}
                () = crowded.notified(), if has_lane => {}
                () = sleep_until(first.queued_at + limits.overlap_after), if has_lane => break,
            }
        }

        let (mut inputs, mut replies, mut bytes) = (Vec::new(), Vec::new(), 0);
        let waiting = std::iter::once(first).chain(std::iter::from_fn(|| jobs.try_recv().ok()));
        for job in waiting.filter(|job| !job.reply.is_closed()) {
            bytes += (limits.size)(&job.input);
            inputs.push(job.input);
            replies.push(job.reply);
            if inputs.len() >= limits.items || bytes >= limits.bytes {
                break;
            }
        }
        if inputs.is_empty() {
            continue;
        }

        batch_size.observe(inputs.len() as f64);
        let outputs = work(inputs);
        in_flight.spawn(async move {
            // Past this, every caller has given up, and the lane is better spent on new ones.
            let outputs = timeout(LONGEST_WAIT, outputs).await.unwrap_or_default();
            for (reply, output) in replies.into_iter().zip(outputs) {
                let _ = reply.send(output);
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use tokio::time::sleep;

    use super::*;

    const WORK: Duration = Duration::from_millis(10);

    /// Answers each caller with the whole batch that it was part of.
    fn echo(queue: usize, takes: Duration) -> Batcher<usize, Vec<usize>> {
        let limits = Limits {
            name: "test",
            queue,
            items: 4,
            bytes: 100,
            size: |n| *n,
            lanes: 2,
            overlap_at: 3,
            overlap_after: WORK * 2,
        };
        Batcher::spawn(limits, move |batch: Vec<usize>| async move {
            sleep(takes).await;
            vec![batch.clone(); batch.len()]
        })
    }

    async fn submit_after(batcher: &Batcher<usize, Vec<usize>>, millis: u64, n: usize) -> Result<Vec<usize>, Unserved> {
        sleep(Duration::from_millis(millis)).await;
        batcher.submit(n).await
    }

    #[tokio::test(start_paused = true)]
    async fn a_lone_caller_waits_for_no_timer() {
        let start = Instant::now();
        assert_eq!(echo(8, WORK).submit(1).await, Ok(vec![1]));
        assert_eq!(start.elapsed(), WORK);
    }

    #[tokio::test(start_paused = true)]
    async fn latecomers_share_the_next_batch_and_never_the_running_one() {
        let batcher = echo(8, WORK);
        let answers = join_all([0, 2, 4].map(|n| submit_after(&batcher, n, n as usize))).await;
        assert_eq!(answers, [Ok(vec![0]), Ok(vec![2, 4]), Ok(vec![2, 4])]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_batch_closes_at_its_count_or_its_size() {
        let batcher = echo(8, WORK);
        let answers = join_all([1, 2, 3, 4, 60, 70, 5].map(|n| batcher.submit(n))).await;
        assert_eq!(answers[0], Ok(vec![1, 2, 3, 4]));
        assert_eq!(answers[4], Ok(vec![60, 70]));
        assert_eq!(answers[6], Ok(vec![5]));
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_batch_holds_the_next_one_up_only_briefly() {
        let (batcher, start) = (echo(8, WORK * 100), Instant::now());
        join_all([0, 1].map(|n| submit_after(&batcher, n, 1))).await;
        assert_eq!(start.elapsed(), WORK * 102 + Duration::from_millis(1));
    }

    #[tokio::test(start_paused = true)]
    async fn a_crowd_does_not_wait_for_the_running_batch() {
        let (batcher, start) = (echo(8, WORK), Instant::now());
        let answers = join_all([0, 1, 2, 3].map(|n| submit_after(&batcher, n, n as usize))).await;
        assert_eq!((&answers[1], start.elapsed()), (&Ok(vec![1, 2, 3]), WORK + Duration::from_millis(3)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_full_queue_and_endless_work_are_errors() {
        let batcher = echo(1, Duration::from_secs(60));
        let answers = join_all([1, 2].map(|n| batcher.submit(n))).await;
        assert_eq!(answers, [Err(Unserved::TimedOut), Err(Unserved::Overloaded)]);
    }
}
