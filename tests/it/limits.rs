//! Overload, and bodies that are too large, too deep or too slow.

use futures_util::{StreamExt, stream::FuturesUnordered};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::prelude::*;

/// Writes the start of a request by hand, and returns the status that comes back before its end.
async fn status_of_unfinished(project: &Project, path: &str, header: &str, body: &[u8]) -> String {
    let mut socket = TcpStream::connect(project.service.url.trim_start_matches("http://")).await.unwrap();
    let head = format!("POST {path} HTTP/1.1\r\nhost: test\r\n{header}\r\n\r\n");
    socket.write_all(&[head.as_bytes(), body].concat()).await.unwrap();
    let mut status_line = [0; 12];
    socket.read_exact(&mut status_line).await.unwrap();
    String::from_utf8_lossy(&status_line[9..]).into_owned()
}

fn of_size(bytes: usize) -> Event {
    let event = Event::subscription("active", "a").with(json!({"padding": ""}));
    let padding = "x".repeat(bytes - event.body.to_string().len());
    event.with(json!({"padding": padding}))
}

#[tokio::test]
async fn one_mebibyte_is_the_limit_also_in_chunks() {
    let project = Project::start().await;
    project.deliver(&of_size(1 << 20)).await.ok();
    assert_eq!(project.deliver(&of_size((1 << 20) + 1)).await.error(), (413, "too_large"));
    assert_eq!(project.deliver(&of_size(6 << 20)).await.error(), (413, "too_large"));

    let chunks = format!("10000\r\n{}\r\n", "x".repeat(0x10000)).repeat(17);
    for path in ["/webhook", "/me/checkout"] {
        assert_eq!(status_of_unfinished(&project, path, "transfer-encoding: chunked", chunks.as_bytes()).await, "413");
        assert_eq!(status_of_unfinished(&project, path, "content-length: 9000000000", b"").await, "413");
    }
}

#[tokio::test]
async fn a_body_that_never_ends_is_refused() {
    let project = Project::start().await;
    let stalled =
        ["/webhook", "/me/checkout"].map(|path| status_of_unfinished(&project, path, "content-length: 100", b"{"));
    assert_eq!(join_all(stalled).await, ["408", "408"]);
}

#[tokio::test]
async fn headers_that_never_end_are_cut_off_and_an_idle_connection_is_not() {
    let project = Project::start().await;
    let connect = async || TcpStream::connect(project.service.url.trim_start_matches("http://")).await.unwrap();
    let ask = async |socket: &mut TcpStream| {
        socket.write_all(b"GET /healthz HTTP/1.1\r\nhost: test\r\n\r\n").await.unwrap();
        let mut reply = [0; 1024];
        assert!(socket.read(&mut reply).await.unwrap() > 0 && reply.starts_with(b"HTTP/1.1 200"));
    };
    let (mut idle, mut slow) = (connect().await, connect().await);
    ask(&mut idle).await;
    ask(&mut slow).await;

    slow.write_all(b"GET /healthz HTTP/1.1\r\nx: ").await.unwrap();
    until("the slow one is closed", async || slow.write_all(b"x").await.is_err()).await;
    ask(&mut idle).await;
    assert_eq!(status_of_unfinished(&project, "/webhook", &format!("x: {}", "x".repeat(100 << 10)), b"").await, "431");
}

#[tokio::test]
async fn deep_nesting_is_refused() {
    let project = Project::start().await;
    let body = format!(r#"{{"type": "a", "data": {{"a": {}{}}}}}"#, "[".repeat(100_000), "]".repeat(100_000));
    let reply = send(project.service.signed("/webhook", "msg_1", body)).await;
    assert_eq!(reply.error(), (400, "not_an_event"));
    assert!(reply.message().contains("nested"));
}

/// Floods a stuck database until a delivery is turned away, and checks that reads and recovery work.
async fn assert_sheds(project: &Project, events: impl Iterator<Item = Event>) {
    let gate = project.gateway.hold(Fault::HeldBefore, |call| call.step() == "log");
    let requests: Vec<_> = events.map(|event| project.service.delivery(&event)).collect();
    let mut flood: FuturesUnordered<_> = requests.into_iter().map(send).collect();

    assert_eq!(flood.next().await.unwrap().error(), (503, "overloaded"));
    assert_eq!(project.tier("reader").await, "hobby");
    gate.open();
    let statuses: Vec<_> = flood.map(|reply| reply.status).collect().await;
    // On a busy machine a body may also take too long.
    assert!(statuses.iter().all(|status| [200, 408, 503].contains(status)), "{statuses:?}");
    assert!(
        project.db.count("webhook_events where processed").await
            >= statuses.iter().filter(|it| **it == 200).count() as i64
    );
    until("it takes deliveries again", async || project.deliver(&of_size(1 << 19)).await.status == 200).await;
}

#[tokio::test]
async fn a_full_queue_answers_503_and_starves_no_read() {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(8192)), hard).unwrap();
    let project = Project::start().await;
    assert_sheds(&project, (0..1700).map(|_| Event::new("credit.added", json!({})))).await;
}

#[tokio::test]
async fn large_bodies_share_one_budget_of_memory() {
    let (project, large) = (Project::start().await, of_size(1 << 20));
    assert_sheds(&project, (0..20).map(|n| Event { id: format!("msg_large{n}"), ..large.clone() })).await;
}

#[tokio::test]
async fn large_events_are_replayed_one_at_a_time() {
    let project = Project::start().await;
    let cart = vec![json!({"a": "x".repeat(100)}); 6000];
    project.apply(["a", "b", "c"].map(|who| Event::purchase("", who).with(json!({"product_cart": cart})))).await;
    project.db.run("delete from payments").await;
    project.replay_all().await;
    assert_eq!(project.db.count("payments where jsonb_array_length(product_cart) = 6000").await, 3);
    assert_eq!(project.gateway.count(|call| call.route == "POST /rpc/billing_logged_events"), 3);
}

#[tokio::test]
async fn one_greedy_token_makes_few_calls_and_holds_up_no_delivery_or_other_user() {
    let (project, _dodo) = Project::with_dodo().await;
    let gate =
        project.gateway.hold(Fault::HeldBefore, |call| call.query.contains("greedy") || call.body.contains("greedy"));
    let token = project.token("greedy");
    for request in [project.service.get("/me/payments"), project.service.post("/me/subscription/cancel")] {
        let request = request.bearer_auth(&token);
        let mut flood: FuturesUnordered<_> = (0..300).map(|_| send(request.try_clone().unwrap())).collect();
        for _ in 0..200 {
            assert_eq!(flood.next().await.unwrap().error(), (503, "overloaded"));
        }
        project.apply([Event::subscription("active", "a").by("a")]).await;
        project.get("/me/payments", "a").await.ok();
        assert_eq!(project.post("/me/portal", "a", json!({})).await.error(), (404, "no_customer"));
    }
    assert!(project.gateway.count(|call| call.query.contains("greedy") || call.body.contains("greedy")) < 20);
    gate.open();
}

#[tokio::test]
async fn a_ping_does_not_have_an_idle_http2_connection_cut_off() {
    let project = Project::start().await;
    let connect = async || TcpStream::connect(project.service.url.trim_start_matches("http://")).await.unwrap();
    let (mut idle, mut slow) = (connect().await, connect().await);
    idle.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").await.unwrap();
    let mut ping = async |payload: &[u8; 8]| {
        idle.write_all(&[b"\0\0\x08\x06\0\0\0\0\0", &payload[..]].concat()).await.unwrap();
        let mut frames = Vec::new();
        while !frames.windows(8).any(|echo| echo == payload) {
            assert!(idle.read_buf(&mut frames).await.unwrap() > 0, "it was cut off");
        }
    };
    ping(b"at first").await;
    // Headers that began after the ping have had their time once this ends.
    slow.write_all(b"GET /healthz").await.unwrap();
    let _ = slow.read_to_end(&mut Vec::new()).await;
    ping(b"later on").await;
}
