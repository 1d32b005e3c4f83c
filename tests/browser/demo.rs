//! The demo page.

use serde_json::json;

use crate::{support::until, visit::Visit};

const END: &str = "[id^=end-]";

#[tokio::test]
async fn the_page_walks_a_subscription_and_a_pack_from_start_to_end() {
    let visit = Visit::start(&[], json!([])).await;
    let plan = async || [visit.text("#tier").await, visit.text(".subscription .badge").await];
    let left = async || visit.text(".left").await.replace(" generations left", "");
    visit.resize(1200).await;
    visit.open(&format!("{}/demo", visit.dev.url)).await;
    assert_eq!(plan().await, ["Hobby", ""]);
    assert_eq!(visit.texts(".price").await, ["$0", "$19 / month", "$49 / seat / month"]);

    visit.leave_and_submit("#offer-pdt_pro", "Decline the card").await;
    assert_eq!(plan().await, ["Hobby", ""]);
    visit.leave_and_submit("#offer-pdt_pro", "Pay $22.80").await;
    assert_eq!(plan().await, ["Pro", "Active"]);
    assert!(visit.text(".outlook").await.starts_with("Renews on "));
    until("the page lists the changes", async || visit.text("#changes").await.contains("tier.changed to pro")).await;
    assert!(visit.dev.logged("change").iter().any(|line| line["type"] == "tier.changed"));
    visit.click("#spend").await;
    assert_eq!(left().await, "90");

    visit.click("#offer-pdt_team").await;
    assert_eq!(
        visit.text("#question").await,
        "Team starts now, and $36.00 is charged to your card. The regular price is $49 / month."
    );
    visit.click("#confirm").await;
    assert_eq!((plan().await, left().await), (["Team", "Active"].map(String::from), "490".into()));
    visit.click("#spend").await;
    visit.resize(1200).await;
    visit.inspect("demo").await;
    visit.click("#offer-pdt_pro").await;
    assert!(visit.text("#question").await.contains("Nothing is charged now."));
    visit.click("#confirm").await;
    assert!(visit.text(".outlook").await.starts_with("Changes to Pro on "));
    visit.click("[id^=keep-]").await;

    visit.click("#fail").await;
    assert_eq!(plan().await, ["Team", "On hold"]);
    assert!(visit.text(".subscription .notice").await.contains("payment failed"));
    assert!(visit.texts("#sent li").await.contains(&"200 subscription.on_hold".into()));
    visit.inspect("on-hold").await;
    visit.leave_and_submit("[id^=card-]", "Save the card").await;
    assert_eq!(visit.text(".subscription .notice").await, "");
    assert_eq!(visit.texts("td .badge").await, ["Paid", "Failed", "Paid", "Paid", "Failed"]);

    visit.leave_and_submit("#offer-pdt_credits", "Pay $10.80").await;
    assert_eq!(left().await, "700");
    visit.click("#refund").await;
    assert_eq!([left().await, visit.text("td .badge").await], ["500", "Refunded"]);

    let cancel = &[END, "#confirm"][..];
    for (buttons, outlook) in [
        (cancel, "You have cancelled"),
        (&[END], "Renews on "),
        (&["#renew"], "Renews on "),
        (cancel, "You have cancelled"),
    ] {
        for button in buttons {
            visit.click(button).await;
        }
        assert!(visit.text(".outlook").await.starts_with(outlook), "{buttons:?}");
        let promises =
            [visit.text(".subscription .badge").await == "Active", visit.text(".meter").await.contains("refills")];
        assert_eq!(promises, [outlook == "Renews on "; 2]);
    }
    visit.click("#renew").await;
    assert_eq!(plan().await, ["Hobby", ""]);
}

#[tokio::test]
async fn after_a_chargeback_the_way_out_is_to_cancel_and_buy_again() {
    let visit = Visit::start(&[], json!([])).await;
    visit.open(&format!("{}/demo", visit.dev.url)).await;
    visit.leave_and_submit("#offer-pdt_pro", "Pay $22.80").await;
    visit.click("#dispute").await;
    let shown = [visit.text(".outlook").await, visit.text("td .badge").await, visit.text("#offer-pdt_pro").await];
    assert_eq!(shown, ["This subscription gives no access right now.", "Disputed", "Contact us"]);
    assert!(visit.text(".subscription .notice").await.contains("cancel the subscription and subscribe again"));
    visit.click(END).await;
    assert!(visit.text("#question").await.starts_with("Your subscription ends now"));
    visit.click("#confirm").await;
    assert_eq!(visit.text("#offer-pdt_pro").await, "Buy");
}
