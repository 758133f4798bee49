//! An empty database of either kind, and a way into it that is not the store's.

use std::any::Any;

use overt_store::{CountStore, Location};
use sqlx::{AnyConnection, AssertSqlSafe, Connection};

pub(crate) struct Scratch {
    pub(crate) location: Location,
    url: String,
    /// The folder or the server.
    _home: Box<dyn Any>,
}

impl Scratch {
    pub(crate) fn sqlite() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let url = format!("sqlite:{}/a%20%3F%25.db?mode=rwc", folder.path().display());
        Self { location: Location::file(folder.path().join("a ?%.db")), url, _home: Box::new(folder) }
    }

    #[cfg(unix)]
    pub(crate) fn postgres() -> Self {
        // The store must not lean on either of these having its usual value.
        let settings = "fsync = off\ndefault_transaction_isolation = serializable\nsynchronous_commit = off";
        let server = crate::postgres::Postgres::start_with(&[("postgresql.auto.conf", settings)]);
        Self { location: server.url().parse().unwrap(), url: server.url(), _home: Box::new(server) }
    }

    pub(crate) fn counts(&self) -> CountStore {
        CountStore::new(self.location.clone())
    }

    pub(crate) async fn run(&self, sql: &str) {
        self.connect_and(sql).await.close().await.unwrap();
    }

    pub(crate) async fn number(&self, sql: &'static str) -> i64 {
        let mut connection = self.connect_and("SELECT 1").await;
        let number = sqlx::query_scalar(sql).fetch_one(&mut connection).await.unwrap();
        connection.close().await.map(|()| number).unwrap()
    }

    /// Keeps the counts from being written, and not from being read, until the connection is closed.
    pub(crate) async fn lock_counts(&self) -> AnyConnection {
        self.connect_and(if self.is_sqlite() {
            "BEGIN EXCLUSIVE"
        } else {
            "BEGIN; LOCK counts IN EXCLUSIVE MODE"
        })
        .await
    }

    fn is_sqlite(&self) -> bool {
        self.url.starts_with("sqlite:")
    }

    async fn connect_and(&self, sql: &str) -> AnyConnection {
        sqlx::any::install_default_drivers();
        let sql = if self.is_sqlite() { sql.into() } else { sql.replace(" WITHOUT ROWID", "") };
        let mut connection = AnyConnection::connect(&self.url).await.unwrap();
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut connection).await.unwrap();
        connection
    }
}
