//! Running the proxy as a process: its runtime, its limits and its signals.

use std::io::{self, Write};

use overt_service::{Options, Service};
use tokio::runtime::{Builder, Runtime};
#[cfg(unix)]
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::args::Args;
use crate::{Failure, log, welcome};

pub(crate) fn run(args: &Args) -> Result<(), Failure> {
    let (settings, init) = (&args.settings()?, args.init);
    let _log = log::start(settings.verbose, settings.log_dir.as_deref())?;
    raise_file_limit();
    let runtime = runtime()?;
    let outcome = runtime.block_on(async {
        let stop = stop_signal()?;
        #[cfg(unix)]
        let hangups = signal(SignalKind::hangup())?;
        let service = Service::start(settings, Options { init, modifier: None }).await?;
        #[cfg(unix)]
        tokio::spawn(reload_at(hangups, args.pinned_to_file(), service.reloader()));
        if init {
            // A closed stdout is no reason not to serve.
            let _ = io::stdout().write_all(welcome::text(settings, service.address()).as_bytes());
        }
        // On a worker, an accepted connection starts on the core that accepted it.
        Ok(tokio::spawn(service.run(stop)).await?)
    });
    // A look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

/// A worker for each core. With only one there is no work to steal, and the simpler scheduler is faster.
fn runtime() -> io::Result<Runtime> {
    let is_alone = std::thread::available_parallelism().is_ok_and(|cores| cores.get() == 1);
    let mut builder = if is_alone { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    builder.enable_all().thread_name("overt-worker").build()
}

/// The usual soft limit of 1,024 is there for `select`, and would stop a proxy at 500 connections.
fn raise_file_limit() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let maximum = getrlimit(Resource::Nofile).maximum;
        // macOS refuses an unlimited value, and takes 10,240.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum.or(Some(10_240)), maximum });
    }
}

/// Reads the settings again at each signal. The flags still beat the file.
#[cfg(unix)]
async fn reload_at(mut signals: Signal, args: Args, reloader: overt_service::Reloader) {
    while signals.recv().await.is_some() {
        let args = args.clone();
        let reading = tokio::task::spawn_blocking(move || args.reread().map_err(|error| error.to_string()));
        reloader.reload(reading.await.unwrap_or_else(|panic| Err(panic.to_string()))).await;
    }
}

/// Resolves at SIGTERM or SIGINT. Both are caught from this call on.
#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    // Once it is caught, a file that reaches its size limit is a failed write and not the end of the process.
    drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Resolves at Ctrl-C.
#[cfg(not(unix))]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move { _ = interrupt.recv().await })
}
