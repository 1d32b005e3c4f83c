//! Accepts connections and bounds what each may hold before a route sees its request, which poem's
//! own server cannot.

use std::{
    convert::Infallible,
    io,
    pin::{Pin, pin},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use hyper::service::service_fn;
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::{conn::auto, graceful::GracefulShutdown},
};
use poem::{
    Endpoint,
    http::uri::Scheme,
    web::{LocalAddr, RemoteAddr},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, TcpStream},
    time::{Instant, Sleep, sleep, timeout},
};

const HEAD_BYTES: usize = 32 << 10;
/// From a request's first byte to the end of its headers.
const HEAD_TIME: Duration = Duration::from_secs(5);
/// Longer than the minute for which proxies keep a connection, so that they close it first.
const IDLE_TIME: Duration = Duration::from_secs(120);
/// Shorter than `kill_timeout` in `fly.toml`.
const DRAIN_TIME: Duration = Duration::from_secs(25);

/// Returns once `stop` has come and the requests in progress are answered.
pub async fn serve(listener: TcpListener, app: impl Endpoint + 'static, stop: impl Future<Output = ()>) {
    let (app, open, mut stop) = (Arc::new(app), GracefulShutdown::new(), pin!(stop));
    let mut http = auto::Builder::new(TokioExecutor::new());
    http.http1().max_buf_size(HEAD_BYTES).http2().max_header_list_size(HEAD_BYTES as u32);
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = &mut stop => break,
        };
        let Ok((socket, _)) = accepted else {
            // Out of files, most likely.
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        let (app, activity) = (app.clone(), Arc::<Activity>::default());
        let socket = Watched {
            socket,
            activity: activity.clone(),
            state: None,
            is_http2: None,
            deadline: Box::pin(sleep(IDLE_TIME)),
        };
        let service = service_fn(move |request| {
            let (app, answering) = (app.clone(), Answering::begin(activity.clone()));
            async move {
                let request = (request, LocalAddr::default(), RemoteAddr::default(), Scheme::HTTP).into();
                let response = app.get_response(request).await;
                drop(answering);
                Ok::<_, Infallible>(hyper::Response::from(response))
            }
        });
        tokio::spawn(open.watch(http.serve_connection(TokioIo::new(socket), service).into_owned()));
    }
    drop(listener);
    let _ = timeout(DRAIN_TIME, open.shutdown()).await;
}

/// Counts of a connection's requests.
#[derive(Default)]
struct Activity {
    begun: AtomicUsize,
    answered: AtomicUsize,
}

struct Answering(Arc<Activity>);

impl Answering {
    fn begin(activity: Arc<Activity>) -> Self {
        activity.begun.fetch_add(1, Relaxed);
        Self(activity)
    }
}

impl Drop for Answering {
    fn drop(&mut self) {
        self.0.answered.fetch_add(1, Relaxed);
    }
}

/// A socket that times out between requests. hyper's own limit would count idling as slow headers.
struct Watched {
    socket: TcpStream,
    activity: Arc<Activity>,
    /// After how many requests `deadline` was set, and whether a byte had come by then.
    state: Option<(usize, bool)>,
    /// Known from its first bytes. There a ping is no start of a request, so only the idle time counts.
    is_http2: Option<bool>,
    deadline: Pin<Box<Sleep>>,
}

impl Watched {
    /// Whether the wait for the next request is over. If not, the task is woken when it is.
    fn has_expired(&mut self, context: &mut Context<'_>, has_read: bool) -> bool {
        let requests = self.activity.begun.load(Relaxed);
        if requests != self.activity.answered.load(Relaxed) {
            return false;
        }
        let has_begun = self.is_http2 != Some(true) && (has_read || self.state == Some((requests, true)));
        if self.state.replace((requests, has_begun)) != self.state {
            self.deadline.as_mut().reset(Instant::now() + if has_begun { HEAD_TIME } else { IDLE_TIME });
        }
        self.deadline.as_mut().poll(context).is_ready()
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.socket).poll_read(context, buffer);
        if read.is_ready() {
            self.is_http2.get_or_insert(buffer.filled().starts_with(b"PRI * HTTP/2.0"));
        }
        match self.has_expired(context, read.is_ready()) && read.is_pending() {
            true => Poll::Ready(Err(io::ErrorKind::TimedOut.into())),
            false => read,
        }
    }
}

impl AsyncWrite for Watched {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    /// An answer has gone out, and no read may follow to start the clock.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.has_expired(context, false);
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
