//! No web page but the app's reaches `dev` or the simulator.

use crate::{
    prelude::*,
    support::{
        database::scratch,
        service::{Service, dev_settings, saved_by_dev},
    },
};

async fn status(request: reqwest::RequestBuilder, header: &str, value: &str) -> u16 {
    request.header(header, value).send().await.unwrap().status().as_u16()
}

#[tokio::test]
async fn only_loopback_and_the_app_get_in_and_a_webhook_takes_any_host() {
    let data = scratch();
    let settings = [dev_settings(data.path()), vec![("APP_URL", "https://app.example.com/pricing".into())]].concat();
    let dev = Service::start(&["dev"], &settings).await;
    let simulator = saved_by_dev(data.path(), "DODO_PAYMENTS_BASE_URL");
    for (header, value, is_allowed) in [
        ("host", "localhost:8080", true),
        ("host", "[::1]", true),
        ("host", "rebound.example.com", false),
        ("host", "127.0.0.1.example.com", false),
        ("origin", "http://app.localhost:3000", true),
        ("origin", "https://app.example.com", true),
        ("origin", "https://other.example.com", false),
        ("origin", "null", false),
    ] {
        let simulate = dev.http.post(format!("{simulator}/simulate/renew")).json(&json!({}));
        for request in
            [dev.get("/demo/session"), dev.get("/plans"), simulate, dev.http.get(format!("{simulator}/products"))]
        {
            assert_eq!(status(request, header, value).await != 403, is_allowed, "{value}");
        }
    }
    for path in ["/webhook", "/", "/functions/v1/webhook"] {
        assert_eq!(status(dev.post(path), "host", "tunnel.example.com").await, 401, "only its signature is wrong");
    }
}

#[tokio::test]
async fn a_host_setting_that_is_not_loopback_switches_the_check_off_with_a_warning() {
    let data = scratch();
    let dev = Service::start(&["dev"], &[dev_settings(data.path()), vec![("HOST", "0.0.0.0".into())]].concat()).await;
    let session = || dev.http.get(format!("{}/demo/session", saved_by_dev(data.path(), "DEV_URL")));
    assert_eq!(status(session(), "host", "laptop.example.com").await, 200);
    assert_eq!(status(session(), "origin", "https://other.example.com").await, 403);
    assert!(dev.output().contains("HOST is not loopback"));
}
