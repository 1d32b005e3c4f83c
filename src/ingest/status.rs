//! Statuses: the one an event's name implies, and which of two wins a tie.

use crate::dodo::Object;

pub fn column(object: Object) -> &'static str {
    if object == Object::Dispute { "dispute_status" } else { "status" }
}

/// The status that an event's name implies. One such as `updated` implies none.
pub fn implied_by(object: Object, event_name: &str) -> Option<String> {
    match (object, event_name) {
        (Object::Subscription, "renewed" | "unpaused" | "plan_changed") => Some("active".into()),
        (Object::Subscription, "active" | "past_due" | "on_hold" | "paused" | "cancelled" | "failed" | "expired")
        | (Object::Payment, "succeeded" | "failed" | "processing" | "cancelled")
        | (Object::Refund, "succeeded" | "failed") => Some(event_name.into()),
        (Object::Dispute, _) => Some(format!("dispute_{event_name}")),
        _ => None,
    }
}

/// A single digit; the greater wins a tie. Ended beats active, and active beats waiting for a
/// payment: if `active` is the wrong guess, the overdue renewal gets it refetched, whereas a wrong
/// `on_hold` would lock a paying user out unnoticed.
pub fn stage(object: Object, status: &str) -> u8 {
    // "?" is the place of any status that is not listed.
    let order: &[&str] = match object {
        Object::Customer => &["?"],
        Object::Subscription => {
            &["pending", "past_due", "on_hold", "?", "paused", "active", "failed", "cancelled", "expired"]
        }
        Object::Payment => &["?", "processing", "failed", "cancelled", "succeeded"],
        Object::Refund => &["?", "review", "failed", "succeeded"],
        Object::Dispute => &[
            "dispute_opened",
            "?",
            "dispute_challenged",
            "dispute_expired",
            "dispute_cancelled",
            "dispute_won",
            "dispute_accepted",
            "dispute_lost",
        ],
    };
    let place = |wanted| order.iter().position(|listed| *listed == wanted);
    place(status).or_else(|| place("?")).unwrap_or_default() as u8
}
