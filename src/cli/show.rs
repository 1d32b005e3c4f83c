//! `show`: answers "I paid, why am I on free?"

use anyhow::ensure;
use serde_json::Value;

use super::{
    Project,
    output::{Output, table},
};
use crate::operator::explain::explain;

#[derive(clap::Args)]
pub struct Args {
    /// A user's id, an e-mail address, or the id of a customer, subscription, payment, refund, dispute or webhook
    #[arg(value_name = "WHO", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    query: String,
    #[command(flatten)]
    output: Output,
}

pub async fn run(Args { query, output }: Args, Project { store, .. }: Project) -> anyhow::Result<()> {
    let facts = explain(&store, query.trim()).await?;
    let is_known = facts.as_object().into_iter().flatten().any(|(_, rows)| rows.get(0).is_some());
    ensure!(
        is_known,
        "nothing here names {query}; such a user has the free tier. If they paid, run `sync`, or search by the e-mail address or payment id on their receipt"
    );

    output.show(&facts, || {
        let sections = [
            section(&facts["users"], ["user_id", "tier", "customer_id", "erasure"]),
            section(&facts["members"], ["owner_id", "team_name", "seats", "user_id", "email", "can_manage"]),
            section(&facts["purchases"], ["id", "product_id", "tier", "counts", "why", "ends_at"]),
            section(&facts["purchases"], ["id", "customer_id", "user_id", "why_that_owner"]),
            section(&facts["grants"], ["user_id", "tier", "counts", "ends_at", "note"]),
            section(&facts["usage"], ["user_id", "meter", "remaining", "allowance", "used", "credits", "resets_at"]),
            section(&facts["packs"], ["payment_id", "meter", "amount", "spent", "taken_back", "expires_at"]),
            section(&facts["entries"], ["created_at", "user_id", "kind", "meter", "amount", "given_back", "key"]),
            section(&facts["events"], ["created_at", "webhook_id", "event_type", "processed", "error_message"]),
        ];
        let titles = [
            "Users",
            "Members",
            "Purchases",
            "Their owners",
            "Grants by hand",
            "Usage",
            "Packs",
            "Recent spends and credits",
            "Recent events",
        ];
        Vec::from_iter(titles.iter().zip(sections).filter_map(|(title, rows)| Some(format!("{title}\n{}", rows?))))
            .join("\n\n")
    })
}

/// `None` without rows.
fn section<const N: usize>(rows: &Value, columns: [&str; N]) -> Option<String> {
    let cell = |row: &Value, column: &str| match &row[column] {
        Value::Null => String::new(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        Value::String(time) if column.ends_with("_at") => {
            time.parse::<chrono::DateTime<chrono::Utc>>().map_or(time.clone(), |time| time.format("%F %T").to_string())
        }
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    let header = columns.map(|column| column.replace('_', " ").to_uppercase());
    let rows = rows.as_array().filter(|rows| !rows.is_empty())?;
    Some(table(header.each_ref().map(String::as_str), rows.iter().map(|row| columns.map(|column| cell(row, column)))))
}
