//! The subscribers that a database already holds when it is measured.

use anyhow::ensure;
use sha2::{Digest, Sha256};
use tokio_postgres::{Client, Config, NoTls};

use crate::support::stack::postgres::SUPERUSER;

pub struct Stored {
    db: Client,
    size: i32,
}

impl Stored {
    pub async fn fill(database_url: &str, size: i32) -> anyhow::Result<Self> {
        let (db, connection) = database_url.parse::<Config>()?.user(SUPERUSER).connect(NoTls).await?;
        tokio::spawn(connection);
        db.batch_execute(&include_str!("fill.sql").replace(":size", &size.to_string())).await?;
        // As a database at rest has had done, so that neither runs during the measurement.
        db.batch_execute("vacuum analyze").await?;
        db.batch_execute("checkpoint").await?;
        Ok(Self { db, size })
    }

    /// As Supabase Auth has them.
    pub async fn add_logins(&self) -> anyhow::Result<()> {
        self.run(include_str!("logins.sql")).await?;
        self.run("vacuum analyze auth.users").await
    }

    /// A stored user's id, as `fill.sql` makes it.
    pub fn user(number: usize) -> String {
        let id: String = Sha256::digest(number.to_string()).iter().take(16).map(|byte| format!("{byte:02x}")).collect();
        [&id[..8], &id[8..12], &id[12..16], &id[16..20], &id[20..]].join("-")
    }

    pub fn anyone(&self) -> String {
        Self::user(rand::random_range(1..=self.size as usize))
    }

    pub async fn run(&self, sql: &str) -> anyhow::Result<()> {
        Ok(self.db.batch_execute(sql).await?)
    }

    pub async fn number(&self, query: &str) -> anyhow::Result<i64> {
        Ok(self.db.query_one(query, &[]).await?.get(0))
    }

    /// Waits until the service has caught up on accounts.
    pub async fn until_reviewed(&self) -> anyhow::Result<()> {
        while self.number("select count(*) where dodo_internal.next_review_at() <= now()").await? > 0 {
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
        Ok(())
    }

    /// Of the log and of all tables, with their indexes.
    pub async fn bytes(&self) -> anyhow::Result<[i64; 2]> {
        let all = "select sum(pg_total_relation_size(oid))::bigint from pg_class where relkind = 'r' and relnamespace::regnamespace::text in ('public', 'dodo_internal')";
        Ok([self.number("select pg_total_relation_size('webhook_events')").await?, self.number(all).await?])
    }

    /// A fast answer counts only if what it acknowledged is there.
    pub async fn confirm(&self, purchases: usize, renewals: usize) -> anyhow::Result<()> {
        let counts = "select (select count(*) from users where current_subscription_id is not null),
            (select count(*) from webhook_events where processed)";
        let row = self.db.query_one(counts, &[]).await?;
        let found = [0, 1].map(|column| row.get::<_, i64>(column) as usize - self.size as usize);
        ensure!(found == [purchases, purchases + renewals], "an acknowledged delivery is not in the database");
        Ok(())
    }
}
