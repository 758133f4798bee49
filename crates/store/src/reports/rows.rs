//! The rows of the detector's tables. Times are microseconds since the Unix epoch.

use serde::de::DeserializeOwned;
use sqlx::Row;
use sqlx::any::AnyRow;

use crate::database::integer;

/// One run of the detector.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[expect(missing_docs, reason = "each field is the one of that name in the detector's API")]
pub struct Test {
    pub test_id: String,
    pub created_at: i64,
    pub updated_at: i64,
    pub client_ip: String,
    pub isp: Option<String>,
    pub client_version: String,
    pub flash_version: String,
    pub user_agent: String,
    pub user_comment: String,
    /// False once its client has closed it. Time closes it too, which is not stored.
    pub is_pending: bool,
    pub has_failed: bool,
    pub outcome: Outcome,
}

impl Test {
    pub(super) fn read(row: &AnyRow) -> sqlx::Result<Self> {
        Ok(Self {
            test_id: row.try_get("test_id")?,
            created_at: row.try_get("created_at")?,
            updated_at: row.try_get("updated_at")?,
            client_ip: row.try_get("client_ip")?,
            isp: row.try_get("isp")?,
            client_version: row.try_get("client_version")?,
            flash_version: row.try_get("flash_version")?,
            user_agent: row.try_get("user_agent")?,
            user_comment: row.try_get("user_comment")?,
            is_pending: truth(row, "is_pending")?,
            has_failed: truth(row, "has_failed")?,
            outcome: Outcome::read(row)?,
        })
    }
}

/// Where a test counts in the summary. A later one outranks an earlier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    /// It has no capture.
    #[default]
    Empty,
    /// All of its connections worked, and show nothing.
    Ok,
    /// A connection failed.
    Failed,
    /// It was intercepted.
    Mitm,
    /// It was intercepted, with a lower version of TLS.
    Downgraded,
}

impl Outcome {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Empty => "empty",
            Self::Ok => "ok",
            Self::Failed => "failed",
            Self::Mitm => "mitm",
            Self::Downgraded => "downgraded",
        }
    }

    pub(super) fn read(row: &AnyRow) -> sqlx::Result<Self> {
        let name: &str = row.try_get("outcome")?;
        let mut all = [Self::Empty, Self::Ok, Self::Failed, Self::Mitm, Self::Downgraded].into_iter();
        all.find(|outcome| outcome.name() == name)
            .ok_or_else(|| sqlx::Error::Decode("unknown outcome".into()))
    }
}

/// What was made of one subtest's captures.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Subtest {
    /// Which of its test's subtests it is.
    pub number: u8,
    /// The lowest version that was negotiated, or 0.
    pub actual_tls_version: u16,
    /// Whether any capture failed.
    pub has_failed: bool,
    /// Whether a capture that may have been the client's connection was not kept.
    pub has_dropped: bool,
    /// Words, none of which has a space.
    pub evidence: Vec<String>,
}

impl Subtest {
    pub(super) fn read(row: &AnyRow) -> sqlx::Result<Self> {
        Ok(Self {
            number: integer(row, "number")?,
            actual_tls_version: integer(row, "actual_tls_version")?,
            has_failed: truth(row, "has_failed")?,
            has_dropped: truth(row, "has_dropped")?,
            evidence: row.try_get::<&str, _>("evidence")?.split_whitespace().map(String::from).collect(),
        })
    }
}

/// The error quotes none of it, since it holds keys.
pub(super) fn capture<T: DeserializeOwned>(row: &AnyRow) -> sqlx::Result<T> {
    serde_json::from_str(row.try_get("record")?).map_err(|error| {
        sqlx::Error::Decode(format!("a capture is damaged at column {}", error.column()).into())
    })
}

fn truth(row: &AnyRow, column: &str) -> sqlx::Result<bool> {
    Ok(row.try_get::<i64, _>(column)? != 0)
}
