//! Queries on the tables that mirror Dodo's objects.

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::{json, value::RawValue};

use super::{Result, Store, billing_state::OwedChange, filter::in_lists, upsert::Upsert};
use crate::dodo::Object;

impl Object {
    pub fn key_column(self) -> &'static str {
        match self {
            Self::Customer => "dodo_customer_id",
            Self::Subscription => "subscription_id",
            Self::Payment => "payment_id",
            Self::Refund => "refund_id",
            Self::Dispute => "dispute_id",
        }
    }
}

impl Store {
    /// `rows` must have distinct keys, in order. Returns a result for each.
    pub async fn upsert_objects(&self, object: Object, columns: &str, rows: &[impl Serialize]) -> Vec<Result<()>> {
        let upsert = Upsert { table: object.plural(), on_conflict: object.key_column(), columns, returning: None };
        let written = self.upsert::<IgnoredAny>(&upsert, rows).await;
        self.activity.note_write(rows.len());
        written.results
    }

    pub async fn stored_objects(&self, object: Object, columns: &str, keys: Vec<&str>) -> Result<Vec<Box<RawValue>>> {
        let mut rows = Vec::new();
        for list in in_lists(keys) {
            let query = self.rest.from(object.plural()).select(columns).in_(object.key_column(), list);
            rows.extend(self.all_rows(query.order(object.key_column())).await?);
        }
        Ok(rows)
    }

    /// False for a subscription that is not stored.
    pub async fn began_before(&self, subscription_id: &str, moment: DateTime<Utc>) -> Result<bool> {
        let subscription =
            self.rest.from("subscriptions").select("subscription_id").eq("subscription_id", subscription_id);
        self.any(subscription.lt("created_at", moment.to_rfc3339())).await
    }

    /// Gives a subscription or a payment to a user. False if there is no such purchase.
    pub async fn assign(&self, object: Object, id: &str, user_id: &str) -> Result<bool> {
        let purchase = self.rest.from(object.plural()).eq(object.key_column(), id).select(object.key_column());
        let owner = json!({"user_id": user_id, "assigned_user_id": user_id});
        self.fetch::<Vec<IgnoredAny>>(purchase.update(owner.to_string())).await.map(|moved| !moved.is_empty())
    }

    /// Takes up to `limit` subscriptions to ask Dodo about. No other instance gets the same ones.
    pub async fn claim_refetches(&self, limit: usize) -> Result<Vec<String>> {
        self.call("billing_claim_refetches", json!({"how_many": limit})).await
    }

    /// Records Dodo's 404. The database decides whether that ends access.
    pub async fn mark_unknown(&self, subscription_id: &str) -> Result<()> {
        self.run("billing_mark_unknown", json!({"subscription": subscription_id})).await
    }

    /// Sets one of a subscription's own time columns to now.
    pub async fn stamp(&self, subscription_id: &str, column: &str) -> Result<()> {
        let subscription = self.rest.from("subscriptions").eq("subscription_id", subscription_id);
        self.subscription_ids(subscription.update(json!({column: "now"}).to_string())).await.map(drop)
    }

    /// Records that the charge for an upgrade failed on this card.
    pub async fn note_decline(&self, subscription_id: &str, at: DateTime<Utc>, card: Option<&str>) -> Result<()> {
        let subscription = self.rest.from("subscriptions").eq("subscription_id", subscription_id);
        let decline = json!({"declined_at": at, "declined_payment_method_id": card});
        self.subscription_ids(subscription.update(decline.to_string())).await.map(drop)
    }

    pub async fn owe_change(&self, subscription_id: &str, change: Option<&OwedChange>) -> Result<()> {
        let subscription = self.rest.from("subscriptions").eq("subscription_id", subscription_id);
        self.subscription_ids(subscription.update(json!({"owed_change": change}).to_string())).await.map(drop)
    }

    pub async fn owed_change(&self, subscription_id: &str) -> Result<Option<OwedChange>> {
        #[derive(Deserialize)]
        struct Row {
            owed_change: Option<OwedChange>,
        }
        let query = self.rest.from("subscriptions").select("owed_change").eq("subscription_id", subscription_id);
        Ok(self.fetch::<Vec<Row>>(query).await?.pop().and_then(|row| row.owed_change))
    }

    /// Gives claimed subscriptions back, for a later sweep to take in this order.
    pub async fn release_refetches(&self, ids: &[String]) -> Result<()> {
        for list in in_lists(ids) {
            let claimed = self.rest.from("subscriptions").in_("subscription_id", list);
            self.subscription_ids(claimed.update(
                json!({"refetched_at": Utc::now() - TimeDelta::hours(1), "hold_refetch_at": "now"}).to_string(),
            ))
            .await?;
        }
        Ok(())
    }

    /// The ids of the subscriptions that `query` reads or writes.
    pub(super) async fn subscription_ids(&self, query: postgrest::Builder) -> Result<Vec<String>> {
        #[derive(Deserialize)]
        struct Key {
            subscription_id: String,
        }
        let rows: Vec<Key> = self.fetch(query.select("subscription_id")).await?;
        Ok(rows.into_iter().map(|row| row.subscription_id).collect())
    }
}
