//! Dodo's side: how it signs, what it sends, and its REST API.

pub mod api;
pub mod event;
pub mod json;
pub mod owner_keys;
pub mod signature;

/// The kinds of object that we mirror.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Object {
    Customer,
    Subscription,
    Payment,
    Refund,
    Dispute,
}

impl Object {
    /// Its path in Dodo's API, and our table.
    pub fn plural(self) -> &'static str {
        match self {
            Self::Customer => "customers",
            Self::Subscription => "subscriptions",
            Self::Payment => "payments",
            Self::Refund => "refunds",
            Self::Dispute => "disputes",
        }
    }

    /// What an event of this type carries, and the rest of its name.
    pub fn of_event(event_type: &str) -> Option<(Self, &str)> {
        match event_type.split_once('.')? {
            ("subscription", name) => Some((Self::Subscription, name)),
            ("payment", name) => Some((Self::Payment, name)),
            ("refund", name) => Some((Self::Refund, name)),
            ("dispute", name) => Some((Self::Dispute, name)),
            _ => None,
        }
    }
}

/// Of a subscription's status at Dodo. For stored ones the database has the same list.
pub fn has_ended(status: &str) -> bool {
    matches!(status, "cancelled" | "expired" | "failed")
}

/// Roughly how many days a billing cycle or a term lasts.
pub fn days_in(interval: &str, count: i64) -> Option<f64> {
    let days = match interval.to_lowercase().as_str() {
        "day" => 1.0,
        "week" => 7.0,
        "month" => 365.25 / 12.0,
        "year" => 365.25,
        _ => return None,
    };
    Some(days * count as f64)
}

/// The mirrored types that Dodo has today. Ones it adds to these families are mirrored too.
pub const MIRRORED_EVENTS: [&str; 25] = [
    "subscription.active",
    "subscription.renewed",
    "subscription.updated",
    "subscription.plan_changed",
    "subscription.past_due",
    "subscription.on_hold",
    "subscription.paused",
    "subscription.unpaused",
    "subscription.cancelled",
    "subscription.failed",
    "subscription.expired",
    "subscription.update_payment_method",
    "payment.succeeded",
    "payment.failed",
    "payment.processing",
    "payment.cancelled",
    "refund.succeeded",
    "refund.failed",
    "dispute.opened",
    "dispute.challenged",
    "dispute.accepted",
    "dispute.cancelled",
    "dispute.expired",
    "dispute.won",
    "dispute.lost",
];
