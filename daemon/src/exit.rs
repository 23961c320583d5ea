//! How a program ends: its results, its last words and its exit code.

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use tracing::Level;

use crate::log::{self, Format};

/// A mistake in how the program was called. Anywhere in an error's chain, it gives exit code 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WrongCall(pub String);

/// Starts the log, runs `body`, reports its error on stderr, and gives the exit code.
pub fn run(
    program: &str,
    level: Level,
    format: Format,
    body: impl FnOnce() -> anyhow::Result<()>,
) -> ExitCode {
    log::start(level, format);
    let Err(error) = body() else {
        return ExitCode::SUCCESS;
    };
    match format {
        Format::Json => tracing::error!("{error:#}"),
        // With stderr gone there is nobody left to tell.
        Format::Text => drop(writeln!(std::io::stderr(), "{program}: {error:#}")),
    }
    let wrong_call = error.chain().any(|cause| cause.is::<WrongCall>());
    ExitCode::from(if wrong_call { 2 } else { 1 })
}

/// Prints a result and a newline on stdout. A reader that has left, such as `head`, is no error.
pub fn print(result: impl std::fmt::Display) -> anyhow::Result<()> {
    let mut stdout = std::io::BufWriter::new(std::io::stdout().lock());
    match writeln!(stdout, "{result}").and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(anyhow::Error::new(error).context("cannot write to stdout"))
        }
        _ => Ok(()),
    }
}
