//! What all pages share. maud escapes every value, since buyers type their own names.

use chrono::{DateTime, Utc};
use maud::{DOCTYPE, Markup, html};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use poem::{IntoResponse, Response, http::StatusCode, web::Html};

use super::{Console, gate::random_id, words};
use crate::{
    http,
    store::{Fault, StoreError, health::Person},
};

const PAGES: [(&str, &str); 3] = [("/", "Overview"), ("/users", "Users"), ("/attention", "Attention")];
const DODO: &str = "https://app.dodopayments.com";

impl Console {
    /// `section` is the path of the tab that it belongs to.
    pub(super) fn page(&self, section: &str, title: &str, content: Markup) -> Response {
        let settings = &self.project.settings;
        let url = &settings.postgrest_url;
        let project = format!(
            "{}{}",
            url.host_str().unwrap_or_default(),
            url.port().map_or(String::new(), |port| format!(":{port}"))
        );
        let (mode, tone) = match &settings.dodo {
            _ if settings.is_test_mode => ("Dodo in test mode", "warn"),
            Some(dodo) if http::is_loopback(&dodo.base_url) => ("Dodo is simulated", "info"),
            _ => ("Dodo in live mode", "good"),
        };
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (title) " · Billing console" }
                    link rel="icon" href="data:,";
                    link rel="stylesheet" href="/style.css";
                }
                body {
                    header { div {
                        b.brand { "Billing" }
                        nav aria-label="Pages" {
                            @for (path, name) in PAGES { a href=(path) aria-current=[(path == section).then_some("page")] { (name) } }
                        }
                        p.where {
                            span { "Project " code { (project) } @if settings.schema.to_string() != "public" { ", schema " code { (settings.schema) } } }
                            span.badge.(tone) { (mode) }
                        }
                    } }
                    main { (content) }
                }
            }
        };
        Html(page.into_string()).into_response()
    }

    pub(super) fn error_page(&self, error: &poem::Error) -> Response {
        let (status, title, content) = match error.downcast_ref::<StoreError>() {
            Some(error) => (StatusCode::SERVICE_UNAVAILABLE, "No figures to show", database_down(error)),
            None if error.status() == StatusCode::NOT_FOUND => (
                error.status(),
                "Not found",
                html! { p.empty { "There is no such page or user. " a href="/users" { "Search the users" } "." } },
            ),
            None => (
                error.status(),
                "That did not work",
                html! { p.notice.bad role="alert" { (error) } p { "Go back to correct it, and try again." } },
            ),
        };
        self.page("", title, html! { h1 { (title) } (content) }).with_status(status).into_response()
    }
}

/// For `?` in a page. The error page knows a `StoreError` by its type.
pub fn unavailable(error: StoreError) -> poem::Error {
    match error.fault {
        Fault::Rejected => poem::Error::from_string(error.message, StatusCode::UNPROCESSABLE_ENTITY),
        _ => poem::Error::new(error, StatusCode::SERVICE_UNAVAILABLE),
    }
}

pub fn refusal(error: anyhow::Error) -> poem::Error {
    match error.downcast::<StoreError>() {
        Ok(error) => unavailable(error),
        Err(error) => poem::Error::from_string(format!("{error:#}"), StatusCode::UNPROCESSABLE_ENTITY),
    }
}

pub fn database_down(error: &StoreError) -> Markup {
    let what = if error.fault == Fault::Transient {
        "The database is down or too slow."
    } else {
        "The database refused the console."
    };
    html! { p.notice.bad role="alert" { b { (what) } " " (error) ". Run " code { "dodo-supabase doctor" } " to find out why." } }
}

/// For one segment of a path, or one value of a query.
pub fn encoded(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    utf8_percent_encode(text, RESERVED).to_string()
}

pub fn user_path(user_id: &str) -> String {
    format!("/users/{}", encoded(user_id))
}

pub fn label<'a>(people: &'a [Person], user_id: &'a str) -> &'a str {
    people.iter().find(|person| person.user_id == user_id).and_then(|person| person.label.as_deref()).unwrap_or(user_id)
}

pub fn user_link(people: &[Person], user_id: &str) -> Markup {
    html! { a.person href=(user_path(user_id)) { (label(people, user_id)) } }
}

/// A link to an object in Dodo's dashboard, by its id's prefix.
pub fn at_dodo(id: &str) -> Markup {
    let place = match id.split('_').next() {
        Some("cus") => "sales/customers",
        Some("sub") => "sales/subscriptions",
        Some("pay") => "transactions/payments",
        Some("ref") => "transactions/refunds",
        Some("dis" | "dp" | "dsp") => "transactions/disputes",
        _ => return html! { code { (id) } },
    };
    html! { a.dodo href={ (DODO) "/" (place) "/" (encoded(id)) } target="_blank" rel="noreferrer" title="Open in Dodo's dashboard" { code { (id) } } }
}

pub fn dodo_dashboard() -> Markup {
    html! { a.dodo href=(DODO) target="_blank" rel="noreferrer" { "Dodo's dashboard" } }
}

pub fn time(at: Option<DateTime<Utc>>) -> Markup {
    html! { @if let Some(at) = at { time datetime=(at.format("%FT%TZ")) title=(at.format("%F %T UTC")) { (words::day(at)) } } }
}

pub fn state_badge(state: &str) -> Markup {
    let known = words::STATES.iter().find(|(name, ..)| *name == state);
    let (text, tone) = known.map_or((state, ""), |(_, text, tone)| (text, tone));
    html! { span.badge.(tone) { (text) } }
}

/// `once` makes this copy of the form act only once, however often it is sent.
pub fn form(action: &str, hidden: &[(&str, &str)], content: Markup) -> Markup {
    html! {
        form method="post" action=(action) {
            input type="hidden" name="once" value=(random_id());
            @for (name, value) in hidden { input type="hidden" name=(name) value=(value); }
            (content)
        }
    }
}

pub fn button_form(action: &str, hidden: &[(&str, &str)], label: &str) -> Markup {
    form(action, hidden, html! { button.small { (label) } })
}
