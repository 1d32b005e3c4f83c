//! Money, dates and events, in plain words.

use chrono::{DateTime, Utc};

use crate::store::console::{Moment, Money};

/// 20881 is "20,881".
pub fn number(value: impl Into<i128>) -> String {
    let value = value.into();
    let digits = value.unsigned_abs().to_string();
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    format!("{}{}", if value < 0 { "-" } else { "" }, Vec::from_iter(groups).join(","))
}

/// How many of the currency's smallest units make a whole one, by ISO 4217.
pub fn unit_of(currency: &str) -> i128 {
    match currency {
        "BIF" | "CLP" | "DJF" | "GNF" | "ISK" | "JPY" | "KMF" | "KRW" | "PYG" | "RWF" | "UGX" | "VND" | "VUV"
        | "XAF" | "XOF" | "XPF" => 1,
        "BHD" | "IQD" | "JOD" | "KWD" | "LYD" | "OMR" | "TND" => 1000,
        _ => 100,
    }
}

/// In full, such as "$20,881" or "CHF 19.50".
pub fn money(amount: impl Into<i128>, currency: Option<&str>) -> String {
    let (amount, currency) = (amount.into(), currency.unwrap_or_default().to_uppercase());
    let unit = unit_of(&currency);
    let fraction = match amount.abs() % unit {
        0 => String::new(),
        part => format!(".{part:0width$}", width = unit.ilog10() as usize),
    };
    let symbol = match currency.as_str() {
        "USD" => "$".into(),
        "EUR" => "€".into(),
        "GBP" => "£".into(),
        "INR" => "₹".into(),
        "JPY" => "¥".into(),
        "" => String::new(),
        code => format!("{code}\u{a0}"),
    };
    format!("{}{symbol}{}{fraction}", if amount < 0 { "-" } else { "" }, number(amount.abs() / unit))
}

/// Currencies are never added.
pub fn sums(sums: &[Money]) -> String {
    Vec::from_iter(sums.iter().map(|sum| money(sum.amount, sum.currency.as_deref()))).join(" and ")
}

pub fn day(time: DateTime<Utc>) -> String {
    time.format("%b %-d, %Y").to_string()
}

/// `team_plus` is "Team plus".
pub fn title(name: &str) -> String {
    let mut letters = name.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect::<String>().replace('_', " ")
}

/// The words, and the tone to show them in.
pub fn moment(moment: &Moment) -> (String, &'static str) {
    let (name, amount) = (moment.name.as_deref().unwrap_or_default(), moment.amount.unwrap_or_default());
    let (tier, price) = (title(name), money(amount, moment.currency.as_deref()));
    match moment.kind.as_str() {
        "subscribed" => (format!("Subscribed to {tier}"), "good"),
        "trial_started" => (format!("Started a trial of {tier}"), ""),
        "converted" => (format!("Started paying for {tier} after a trial"), "good"),
        "upgraded" => (format!("Upgraded to {tier}"), "good"),
        "downgraded" => (format!("Downgraded to {tier}"), "warn"),
        "plan_changed" => (format!("Changed to another {tier} plan"), ""),
        "quantity_changed" => (format!("Changed to {amount} × {tier}"), ""),
        "change_scheduled" => ("Scheduled a change of plan".into(), ""),
        "cancel_scheduled" => (format!("Cancelled {tier} at the end of the period"), "warn"),
        "cancel_withdrawn" => (format!("Resumed {tier}"), "good"),
        "cancelled" => (format!("Cancelled {tier}"), "warn"),
        "ended" => (format!("{tier} ended"), "warn"),
        "renewal_failed" => ("Renewal failed".into(), "bad"),
        "upgrade_failed" => (format!("The payment for an upgrade to {tier} failed"), "bad"),
        "recovered" => ("Paid what was owed".into(), "good"),
        "paused" => (format!("Paused {tier}"), "warn"),
        "unpaused" => (format!("Ended the pause of {tier}"), "good"),
        "bought" if !name.is_empty() => (format!("Bought {name} for {price}"), "good"),
        "bought" | "payment_succeeded" => (format!("Paid {price}"), ""),
        "payment_failed" => (format!("A payment of {price} failed"), "bad"),
        "payment_processing" => (format!("A payment of {price} is processing"), "warn"),
        "refunded" => (format!("Refunded {price}"), "warn"),
        "granted" => (format!("Was granted {tier}"), ""),
        "dispute_lost" => (format!("Charged back {price}"), "bad"),
        "dispute_won" => (format!("Disputed {price}, and you kept it"), ""),
        "disputed" => (format!("Disputed {price}"), "bad"),
        kind => (title(kind), ""),
    }
}

/// A subscription's states, each with its words and its tone.
pub const STATES: [(&str, &str, &str); 9] = [
    ("active", "Active", "good"),
    ("trial", "On trial", "info"),
    ("cancelling", "Cancelling", "warn"),
    ("past_due", "Past due", "bad"),
    ("on_hold", "On hold", "bad"),
    ("unpaid", "Payment reversed", "bad"),
    ("paused", "Paused", "warn"),
    ("cancelled", "Cancelled", ""),
    ("expired", "Expired", ""),
];

#[cfg(test)]
mod tests {
    #[test]
    fn money_is_written_in_full() {
        let cases = [
            (2_088_100, "USD", "$20,881"),
            (-1905, "eur", "-€19.05"),
            (-5, "USD", "-$0.05"),
            (1200, "JPY", "¥1,200"),
            (12_045, "KWD", "KWD\u{a0}12.045"),
        ];
        for (amount, currency, expected) in cases {
            assert_eq!(super::money(amount, Some(currency)), expected);
        }
    }
}
