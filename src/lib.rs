//! A filtering proxy that intercepts TLS only for the domains that its operator names.
//!
//! This is the `overt` program as a library. It takes the same [`Settings`], and adds one hook: a
//! [`ResponseModifier`] that sees the text responses which the proxy can read.
//!
//! ```no_run
//! # async fn example() -> Result<(), overt::Error> {
//! let settings = overt::Settings::from_yaml("mitm: {domains: [example.com]}")?;
//! let proxy = overt::Proxy::builder().settings(settings).init_ca().bind().await?;
//! println!("listening on {}", proxy.local_addr());
//! proxy.run(tokio::signal::ctrl_c()).await;
//! # Ok(())
//! # }
//! ```
//!
//! The proxy runs on the caller's Tokio runtime, which needs I/O and time enabled. It logs through
//! [`tracing`], and handles no signals itself.

mod error;
mod modifier;
mod proxy;
mod settings;

pub use error::Error;
pub use modifier::{ModifierError, RequestHead, ResponseHead, ResponseModifier};
pub use proxy::{Builder, Proxy};
pub use settings::Settings;
