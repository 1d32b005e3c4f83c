//! Random histories, shuffled and repeated, end as a plain model says.

use crate::{prelude::*, support::history::histories};

#[tokio::test]
async fn one_by_one_or_all_at_once_they_end_as_the_model_says_also_after_replay_and_sync() {
    let (project, dodo) = (Project::start().await, Dodo::start().await);
    let histories = Vec::from_iter(histories(1).take(200));
    for (n, some) in histories.chunks(25).enumerate() {
        join_all(some.iter().map(async |history| {
            project.db.link(&history.who, &format!("cus_{}", history.who)).await;
            if n % 2 == 0 {
                project.apply(history.deliveries.clone()).await;
            } else {
                assert!(project.deliver_at_once(&history.deliveries).await.iter().all(|reply| reply.status == 200));
            }
            history.assert_end(&project).await;
        }))
        .await;
    }

    dodo.knows(histories.iter().flat_map(|history| history.last_events.clone()));
    project.replay_all().await;
    join_all(histories.iter().map(|history| history.assert_end(&project))).await;
    project.command_with(&["sync"], &dodo.settings()).await.ok();
    join_all(histories.iter().map(|history| history.assert_end(&project))).await;
}
