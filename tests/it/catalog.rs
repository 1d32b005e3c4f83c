//! What the operator says about tiers and products, and what comes of it.

use crate::prelude::*;

pub async fn tier_in_plans(project: &Project, name: &str) -> Value {
    let plans = project.get("/plans", "a").await.ok();
    plans["tiers"].as_array().unwrap().iter().find(|tier| tier["name"] == name).unwrap().clone()
}

pub async fn offer(project: &Project, user: &str, product: &str) -> Value {
    let offers = project.get("/me/offers", user).await.ok();
    offers["items"]
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["product_id"] == product)
        .map_or(Value::Null, |it| it["action"].clone())
}

#[tokio::test]
async fn plans_gives_a_tiers_words_whatever_type_the_app_gave_their_columns() {
    let project = Project::start().await;
    let words = async |name| {
        let tier = tier_in_plans(&project, name).await;
        json!(["title", "description", "highlights", "badge", "is_listed", "is_free"].map(|field| &tier[field]))
    };
    assert_eq!(words("hobby").await, json!([null, null, [], null, true, true]));
    let update = "update tiers set title = 'Pro', description = 'For work', highlights = '{A, null, B}', badge = 'New', is_listed = false where name = 'pro'";
    project.db.run(update).await;
    assert_eq!(words("pro").await, json!(["Pro", "For work", ["A", "B"], "New", false, false]));

    let retype =
        "alter table tiers alter highlights type jsonb using to_jsonb(highlights), alter badge type integer using 1,
        alter is_listed drop default, alter is_listed drop not null, alter is_listed type text using null";
    project.db.run(retype).await;
    assert_eq!(words("pro").await, json!(["Pro", "For work", ["A", "B"], "1", true, false]));
}
