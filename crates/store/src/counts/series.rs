//! The buckets that counts are kept in, and the periods that they answer for.

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

/// Buckets of one length. Times are seconds since the Unix epoch.
pub(super) struct Series {
    pub(super) span: i64,
    kept_for: i64,
    /// The busiest names, and clients, that a bucket keeps when it is trimmed.
    pub(super) names: i64,
}

pub(super) static MINUTES: Series = Series { span: 60, kept_for: HOUR, names: 1000 };
pub(super) static HOURS: Series = Series { span: HOUR, kept_for: 7 * DAY, names: 2000 };
pub(super) static ALL_TIME: Series = Series { span: 0, kept_for: 0, names: 20_000 };

impl Series {
    /// The start of the bucket that `time` is in.
    pub(super) fn bucket_of(&self, time: i64) -> i64 {
        time.checked_div(self.span).unwrap_or(0) * self.span
    }

    /// The start of the oldest bucket that is still needed.
    pub(super) fn oldest(&self, now: i64) -> i64 {
        self.bucket_of(now - self.kept_for)
    }
}

/// How far back a summary looks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Period {
    /// An hour, and the rest of the minute that it began in.
    Hour,
    /// A day, and the rest of the hour that it began in.
    Day,
    /// A week, likewise.
    Week,
    /// Everything ever counted.
    All,
}

impl Period {
    /// The span of its buckets, and the start of the first.
    pub(super) fn buckets(self, now: i64) -> (i64, i64) {
        let (series, length) = match self {
            Self::Hour => (&MINUTES, HOUR),
            Self::Day => (&HOURS, DAY),
            Self::Week => (&HOURS, 7 * DAY),
            Self::All => (&ALL_TIME, 0),
        };
        (series.span, series.bucket_of(now - length))
    }
}
