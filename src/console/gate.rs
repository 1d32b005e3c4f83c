//! Who gets in. Any web page can send requests to loopback, so being local proves nothing.

use poem::{
    IntoResponse, Request, Response,
    http::{HeaderValue, Method, StatusCode, header},
    web::Redirect,
};

use crate::digest::digest;

const POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

pub struct Gate {
    port: u16,
    token: String,
    session: String,
}

pub fn random_id() -> String {
    format!("{:032x}", rand::random::<u128>())
}

impl Gate {
    pub fn new(port: u16) -> Self {
        Self { port, token: random_id(), session: random_id() }
    }

    pub fn link(&self) -> String {
        format!("http://127.0.0.1:{}/?token={}", self.port, self.token)
    }

    /// The answer to a request that may not reach a page.
    pub fn turn_away(&self, request: &Request) -> Option<Response> {
        let refuse = |status: StatusCode, why: &'static str| Some(why.with_status(status).into_response());
        // A page can point its own name at 127.0.0.1.
        let host = request.header(header::HOST).unwrap_or_default();
        if !["127.0.0.1", "localhost"].iter().any(|name| host == format!("{name}:{}", self.port)) {
            return refuse(StatusCode::FORBIDDEN, "The console answers only at 127.0.0.1 or localhost.");
        }
        // Cookies ignore ports, so two consoles need two names.
        let name = format!("console_{}", self.port);
        let query = url::form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
        if query.into_iter().any(|(key, value)| key == "token" && is_same(&value, &self.token)) {
            let cookie = format!("{name}={}; Path=/; HttpOnly; SameSite=Lax", self.session);
            return Some(Redirect::see_other("/").with_header(header::SET_COOKIE, cookie).into_response());
        }
        let cookies = request
            .headers()
            .get_all(header::COOKIE)
            .iter()
            .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
        let mut pairs = cookies.filter_map(|pair| str::from_utf8(pair).ok()?.trim().split_once('='));
        if !pairs.any(|(key, value)| key == name && is_same(value, &self.session)) {
            return refuse(
                StatusCode::UNAUTHORIZED,
                "Open the link that the command printed. Each start makes a new one.",
            );
        }
        let differs = |name: &str, expected: &str| request.headers().get(name).is_some_and(|sent| sent != expected);
        let is_foreign = differs("origin", &format!("http://{host}")) || differs("sec-fetch-site", "same-origin");
        if is_foreign && !matches!(*request.method(), Method::GET | Method::HEAD) {
            return refuse(StatusCode::FORBIDDEN, "The console takes forms only from its own pages.");
        }
        None
    }
}

/// By their digests, so that the time taken tells nothing of the secret.
fn is_same(given: &str, secret: &str) -> bool {
    digest(given) == digest(secret)
}

pub fn with_safe_headers(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
