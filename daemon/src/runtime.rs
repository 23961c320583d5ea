//! The async runtime, the worker threads, and how a daemon stops.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::panic::PanicHookInfo;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::Context;
use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;

/// Why a daemon ended without an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// A thread finished its work.
    Done,
    /// It was told to stop.
    Signal,
}

/// A running daemon. It ends on SIGTERM, on Ctrl-C, when one of its threads ends, or on a panic.
///
/// Threads are not asked to stop: all state is written atomically, so any moment is a clean one.
pub struct Daemon {
    runtime: tokio::runtime::Runtime,
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
    ended: mpsc::Sender<anyhow::Result<()>>,
    endings: mpsc::Receiver<anyhow::Result<()>>,
}

impl Daemon {
    /// Starts the runtime and takes over the signals. From here on, a panic anywhere in the process
    /// is logged and ends it with exit code 1.
    pub fn new() -> anyhow::Result<Daemon> {
        std::panic::set_hook(Box::new(exit_on_panic));
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let runtime = Builder::new_multi_thread()
            .worker_threads(cores.min(4))
            .max_blocking_threads(cores.clamp(2, 8))
            .enable_all()
            .build()
            .context("cannot start the runtime")?;
        let _inside = runtime.enter();
        let (ended, endings) = mpsc::channel(1);
        Ok(Daemon {
            terminate: signal(SignalKind::terminate()).context("cannot handle SIGTERM")?,
            interrupt: signal(SignalKind::interrupt()).context("cannot handle SIGINT")?,
            hangup: signal(SignalKind::hangup()).context("cannot handle SIGHUP")?,
            runtime,
            ended,
            endings,
        })
    }

    /// Where to spawn tasks.
    pub fn tasks(&self) -> &Handle {
        self.runtime.handle()
    }

    /// Runs `work` on a thread of its own. Its result becomes the daemon's.
    pub fn spawn_thread(
        &self,
        name: &'static str,
        work: impl FnOnce() -> anyhow::Result<()> + Send + 'static,
    ) -> anyhow::Result<()> {
        let ended = self.ended.clone();
        let run = move || {
            // Only the first ending counts.
            let _ = ended.try_send(work());
        };
        let thread = std::thread::Builder::new().name(name.into()).spawn(run);
        thread
            .map(drop)
            .with_context(|| format!("cannot start the {name} thread"))
    }

    /// Tells systemd that the daemon is up, and blocks until it should exit. SIGHUP calls `reload`.
    pub fn run(mut self, reload: impl Fn()) -> anyhow::Result<Ending> {
        // Without systemd there is nobody to tell.
        let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
        let stopping = |cause| {
            tracing::info!("stopping on {cause}");
            Ok(Ending::Signal)
        };
        let result = self.runtime.block_on(async {
            loop {
                tokio::select! {
                    _ = self.terminate.recv() => break stopping("SIGTERM"),
                    _ = self.interrupt.recv() => break stopping("Ctrl-C"),
                    _ = self.hangup.recv() => reload(),
                    Some(result) = self.endings.recv() => break result.map(|()| Ending::Done),
                }
            }
        });
        self.runtime.shutdown_background();
        result
    }
}

/// Logs a panic and ends the process, before unwinding can release a lock on half-changed state.
///
/// Tokio would catch a task's panic and carry on. Exiting loses nothing that a kill would not, and
/// lets a service manager start the daemon afresh.
fn exit_on_panic(panic: &PanicHookInfo<'_>) {
    let thread = std::thread::current();
    let name = thread.name().unwrap_or("unnamed");
    let cause = panic.to_string().replace('\n', " ");
    let mut line = format!("stopping on an internal error: the {name} thread {cause}");
    let backtrace = Backtrace::capture();
    if backtrace.status() == BacktraceStatus::Captured {
        line += &format!("\n{backtrace}");
    }
    tracing::error!("{line}");
    std::process::exit(1);
}

/// Whether a service manager started this process. Then nobody is there to mend a wrong call, and
/// an interface or a folder that is missing is more likely late than mistyped.
pub fn is_service() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

/// Locks a mutex. A panic ends the daemon, so poison needs no handling.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
