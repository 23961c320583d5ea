//! The async runtime, the worker threads, and how a daemon stops.

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Context, anyhow};
use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;

/// A running daemon. It ends on SIGTERM, on Ctrl-C, or when one of its threads ends.
///
/// Threads are not asked to stop: all state is written atomically, so any moment is a clean one.
pub struct Daemon {
    runtime: tokio::runtime::Runtime,
    terminate: Signal,
    interrupt: Signal,
    ended: mpsc::Sender<anyhow::Result<()>>,
    endings: mpsc::Receiver<anyhow::Result<()>>,
}

impl Daemon {
    /// Starts the runtime and takes over the signals.
    pub fn new() -> anyhow::Result<Daemon> {
        return_large_blocks();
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
            let result = catch_unwind(AssertUnwindSafe(work));
            // Only the first ending counts.
            let _ =
                ended.try_send(result.unwrap_or_else(|_| Err(anyhow!("the {name} thread failed"))));
        };
        let thread = std::thread::Builder::new().name(name.into()).spawn(run);
        thread
            .map(drop)
            .with_context(|| format!("cannot start the {name} thread"))
    }

    /// Blocks until the daemon should exit.
    pub fn run(mut self) -> anyhow::Result<()> {
        let stopping = |cause| {
            tracing::info!("stopping on {cause}");
            Ok(())
        };
        let result = self.runtime.block_on(async {
            tokio::select! {
                _ = self.terminate.recv() => stopping("SIGTERM"),
                _ = self.interrupt.recv() => stopping("Ctrl-C"),
                Some(result) = self.endings.recv() => result,
            }
        });
        self.runtime.shutdown_background();
        result
    }
}

/// Left alone, glibc keeps large freed blocks for each thread: after packing, 15 MB for every core.
#[allow(
    unsafe_code,
    reason = "no safe wrapper sets the allocator's thresholds"
)]
fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt takes two integers, and touches only the allocator's own settings.
    unsafe {
        nix::libc::mallopt(nix::libc::M_MMAP_THRESHOLD, 512 << 10);
        nix::libc::mallopt(nix::libc::M_TRIM_THRESHOLD, 1 << 20);
    }
}
