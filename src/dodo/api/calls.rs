//! The calls that we make. Replies are read loosely: only what we use must be there.

use reqwest::{Method, RequestBuilder, StatusCode};
use serde::{
    Deserialize,
    de::{DeserializeOwned, IgnoredAny},
};
use serde_json::{Map, Value, json, value::RawValue};

use super::{Api, ApiError, Fetched};
use crate::{digest::digest, dodo::Object};

/// The most that Dodo allows. A shorter page is the last.
pub const PAGE_SIZE: usize = 100;

#[derive(Deserialize)]
pub struct Customer {
    pub customer_id: String,
    pub email: Option<String>,
    pub phone_number: Option<String>,
    pub metadata: Option<Map<String, Value>>,
}

#[derive(Deserialize)]
pub struct Endpoint {
    pub id: String,
    pub url: String,
    pub disabled: Option<bool>,
    pub created_at: Option<String>,
    /// None or empty means every type.
    pub filter_types: Option<Vec<String>>,
}

impl Endpoint {
    pub fn sends(&self, event: &str) -> bool {
        self.filter_types.as_deref().is_none_or(|types| types.is_empty() || types.iter().any(|name| name == event))
    }
}

impl Api {
    /// Pages count from 0.
    pub async fn page<T: DeserializeOwned>(
        &self,
        resource: &str,
        filters: &[(&str, &str)],
        number: usize,
    ) -> Result<Fetched<Vec<T>>, ApiError> {
        #[derive(Deserialize)]
        struct Page<T> {
            items: Vec<T>,
        }
        let query = |request: RequestBuilder| {
            request.query(&[("page_number", number), ("page_size", PAGE_SIZE)]).query(filters)
        };
        let Fetched { value: Page { items }, at } = self.send(Method::GET, &[resource], query).await?;
        Ok(Fetched { value: items, at })
    }

    pub async fn get(&self, object: Object, id: &str) -> Result<Fetched<Box<RawValue>>, ApiError> {
        self.send(Method::GET, &[object.plural(), id], |request| request).await
    }

    /// `None` if Dodo does not know them.
    pub async fn customer(&self, id: &str) -> Result<Option<Customer>, ApiError> {
        match self.read(&["customers", id]).await {
            Err(error) if error.is_not_found() => Ok(None),
            found => found,
        }
    }

    pub async fn create_customer(&self, customer: &Value, once_for: Option<&str>) -> Result<String, ApiError> {
        self.write(Method::POST, &["customers"], customer, once_for).await.map(|it: Customer| it.customer_id)
    }

    pub async fn update_customer(&self, id: &str, changes: &Value) -> Result<Customer, ApiError> {
        self.write(Method::PATCH, &["customers", id], changes, None).await
    }

    /// All but those that an active subscription uses, which Dodo keeps.
    pub async fn delete_cards(&self, customer_id: &str) -> Result<(), ApiError> {
        #[derive(Deserialize)]
        struct Cards {
            items: Vec<Card>,
        }
        #[derive(Deserialize)]
        struct Card {
            payment_method_id: String,
        }
        for card in self.read::<Cards>(&["customers", customer_id, "payment-methods"]).await?.items {
            let path = ["customers", customer_id, "payment-methods", &card.payment_method_id];
            match self.send::<IgnoredAny>(Method::DELETE, &path, |request| request).await {
                Ok(_) | Err(ApiError::Refused { status: StatusCode::CONFLICT | StatusCode::NOT_FOUND, .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Returns the checkout's URL.
    pub async fn create_checkout(&self, session: &Value) -> Result<String, ApiError> {
        self.write(Method::POST, &["checkouts"], session, None).await.map(|it: Link| it.link)
    }

    /// Returns the portal's URL.
    pub async fn create_portal(&self, customer_id: &str, return_url: Option<&str>) -> Result<String, ApiError> {
        let path = ["customers", customer_id, "customer-portal", "session"];
        let query = |request: RequestBuilder| request.query(&[("return_url", return_url)]).body("");
        Ok(self.send::<Link>(Method::POST, &path, query).await?.value.link)
    }

    /// A PDF.
    pub async fn invoice(&self, payment_id: &str) -> Result<Vec<u8>, ApiError> {
        let as_pdf = |request: RequestBuilder| request.header("accept", "application/pdf");
        Ok(self.send_for_bytes(Method::GET, &["invoices", "payments", payment_id], as_pdf).await?.value)
    }

    pub async fn endpoints(&self) -> Result<Vec<Endpoint>, ApiError> {
        #[derive(Deserialize)]
        struct Page {
            data: Vec<Endpoint>,
            iterator: Option<String>,
            done: bool,
        }
        let (mut endpoints, mut iterator) = (Vec::new(), None);
        loop {
            let query = |request: RequestBuilder| request.query(&[("iterator", &iterator)]);
            let page: Page = self.send(Method::GET, &["webhooks"], query).await?.value;
            endpoints.extend(page.data);
            if page.done || page.iterator.is_none() || page.iterator == iterator {
                return Ok(endpoints);
            }
            iterator = page.iterator;
        }
    }

    pub async fn create_endpoint(&self, url: &str, events: &[String]) -> Result<Endpoint, ApiError> {
        // The key keeps a retry after a lost reply from making a second one.
        let key = format!("{:032x}", rand::random::<u128>());
        let endpoint =
            json!({"url": url, "filter_types": events, "description": "dodo-supabase", "idempotency_key": key});
        self.write(Method::POST, &["webhooks"], &endpoint, Some(&key)).await
    }

    pub async fn update_endpoint(&self, id: &str, changes: &Value) -> Result<(), ApiError> {
        self.write::<IgnoredAny>(Method::PATCH, &["webhooks", id], changes, None).await.map(drop)
    }

    pub async fn endpoint_secret(&self, id: &str) -> Result<String, ApiError> {
        #[derive(Deserialize)]
        struct Reply {
            secret: String,
        }
        self.read(&["webhooks", id, "secret"]).await.map(|it: Reply| it.secret)
    }

    /// The permissions that the key lacks. Each write that asks is empty and names nothing, so it
    /// changes nothing.
    pub async fn missing_permissions(&self) -> Result<Vec<String>, ApiError> {
        let reads = ["customers", "subscriptions", "payments", "refunds", "disputes", "products"];
        let writes = [
            (Method::POST, vec!["checkouts"]),
            (Method::PATCH, vec!["customers", "none"]),
            (Method::PATCH, vec!["subscriptions", "none"]),
        ];
        let mut missing = Vec::new();
        for (method, path) in reads.map(|resource| (Method::GET, vec![resource])).into_iter().chain(writes) {
            let is_write = method != Method::GET;
            let empty = |request: RequestBuilder| if is_write { request.json(&json!({})) } else { request };
            match self.send::<IgnoredAny>(method, &path, empty).await {
                Err(ApiError::Forbidden { permission, .. }) => missing.push(permission),
                Err(error @ (ApiError::Refused { status: StatusCode::UNAUTHORIZED, .. } | ApiError::Barred(_))) => {
                    return Err(error);
                }
                Err(error) if error.may_pass() => return Err(error),
                _ => {}
            }
        }
        missing.dedup();
        Ok(missing)
    }

    pub(super) async fn read<T: DeserializeOwned>(&self, path: &[&str]) -> Result<T, ApiError> {
        Ok(self.send(Method::GET, path, |request| request).await?.value)
    }

    /// For a day, Dodo answers a write with the same `once_for` as it did the first.
    pub(super) async fn write<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &[&str],
        body: &Value,
        once_for: Option<&str>,
    ) -> Result<T, ApiError> {
        let finish = |request: RequestBuilder| match once_for {
            Some(occasion) => request.json(body).header("idempotency-key", digest(format!("{occasion} {body}"))),
            None => request.json(body),
        };
        Ok(self.send(method, path, finish).await?.value)
    }
}

/// A page to send the browser to.
#[derive(Deserialize)]
struct Link {
    #[serde(alias = "checkout_url")]
    link: String,
}
