//! The path of a connection through overt.
//!
//! ```text
//! server ──> front ────────> policy ─┬─> refusal
//!  accepts   reads the ask   decides ├─> tunnel ───────────────────────────────> origin
//!            in HTTP/1.1,            └─> connect ──> intercepted ──> exchange ─> origin
//!            2 or 3                      leaf, TLS   http1, http2    rules
//! ```
//!
//! This crate is internal to overt, and its API may change in any release.

mod admission;
mod connect;
mod exchange;
mod explain;
mod front;
mod http1;
mod http2;
mod intercepted;
mod login;
mod management;
mod monitor;
mod opening;
mod pins;
mod policy;
mod refusal;
mod server;
mod session;
pub mod settings;
mod setup;
mod stats;
mod tunnel;
mod watchdog;

pub use admission::is_allowed;
pub use exchange::held::{MAX_HOLD, rewrite_apart};
pub use explain::explain;
pub use login::{Logins, Password};
pub use management::{Caller, Content, Management, Via};
pub use monitor::{Entry, Histogram, Journal, Monitor, Reading, Trouble};
pub use pins::Pins;
pub use policy::{Action, Decision, Policy, Screening};
pub use server::{Listeners, Proxy, Secure};
pub use setup::{Interceptor, LiveSetup, Setup};
pub use stats::{Saver, Stats};
