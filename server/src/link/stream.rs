//! A file, a pipe or a serial device. While it is blocked the broadcast waits, so nothing piles up.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::bail;
use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::runtime::is_service;
use bdisk_daemon::stream::{Stream, is_inherited, is_transient};
use bdisk_protocol::framing::{kiss, ts};
use clap::ValueEnum;
use nix::libc;

use super::Link;
use super::output::Output;
use super::throughput::{Throughput, Totals};
use crate::options::Options;
use crate::sender::Batch;
use crate::status::Status;

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
const BLOCKED_AFTER: Duration = Duration::from_secs(2);
/// A pipe that is ready takes `PIPE_BUF` bytes without blocking, and all at once. Each write holds
/// whole transport packets, so a reader such as `socat -b 1316` never gets part of one.
const LONGEST_WRITE: usize = libc::PIPE_BUF - libc::PIPE_BUF % ts::PACKET_LEN;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Framing {
    /// Frames as radio modems take them; also for any pipe, file or serial line
    Kiss,
    /// MPE in an MPEG transport stream at a constant rate
    Ts,
}

pub(super) struct StreamLink {
    status: Arc<Status>,
    output: Output,
    stream: io::Result<Stream>,
    /// `None` for KISS.
    multiplex: Option<ts::Writer>,
    framed: Vec<u8>,
    opened: Instant,
    check_at: Instant,
    sent: u64,
    throughput: Throughput,
}

/// A named pipe cannot be opened before its reader has come.
fn lacks_reader(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENXIO | libc::EPIPE))
}

impl StreamLink {
    pub(super) fn open(
        path: &Path,
        options: &Options,
        status: Arc<Status>,
    ) -> anyhow::Result<StreamLink> {
        let (multiplex, rate) = (options.multiplex()?, options.plan_settings()?.rate);
        let mut output = Output::new(path, options.baud, options.state()?)?;
        let stream = output.open();
        let is_awaited = is_service() || (output.is_pipe_or_device() && !path.exists());
        match &stream {
            Ok(stream) if stream.is_file && !is_inherited(path) => stream.file.set_len(0)?,
            Err(error) if !lacks_reader(error) && !is_awaited => bail!(WrongCall(format!(
                "cannot write to --output {}: {error}",
                path.display()
            ))),
            _ => {}
        }
        Ok(StreamLink {
            status,
            output,
            stream,
            multiplex,
            framed: Vec::new(),
            opened: Instant::now(),
            check_at: Instant::now(),
            sent: 0,
            throughput: Throughput::new(rate, options.link.mtu),
        })
    }

    fn write(&self, stream: &Stream) -> io::Result<()> {
        if stream.is_file {
            return (&stream.file).write_all(&self.framed);
        }
        for piece in self.framed.chunks(LONGEST_WRITE) {
            self.write_when_ready(stream, piece)?;
        }
        Ok(())
    }

    fn write_when_ready(&self, stream: &Stream, mut rest: &[u8]) -> io::Result<()> {
        while !rest.is_empty() {
            if !stream.is_ready(BLOCKED_AFTER) {
                if stream.is_superseded(&self.output.path) {
                    return Err(io::Error::other("it has been replaced"));
                }
                let fault = format!(
                    "--output {} is blocked: its reader takes nothing, and the broadcast waits",
                    self.output.path.display()
                );
                self.status.set_link_fault(Some(fault));
                continue;
            }
            match (&stream.file).write(rest) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => rest = &rest[written..],
                Err(error) if is_transient(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn fault(&self, error: &io::Error) -> String {
        match lacks_reader(error) {
            true => format!(
                "--output {} is closed: nothing reads the pipe",
                self.output.path.display()
            ),
            false => format!(
                "cannot write to --output {}: {error}",
                self.output.path.display()
            ),
        }
    }
}

impl Link for StreamLink {
    fn check(&mut self) {
        if Instant::now() < self.check_at {
            return;
        }
        self.check_at = Instant::now() + CHECK_INTERVAL;
        let outage = self.stream.as_ref().err().map(|error| self.fault(error));
        if outage.is_some() || self.sent == 0 {
            self.throughput.reset();
        }
        let must_reopen = match &self.stream {
            Ok(stream) => stream.is_superseded(&self.output.path),
            Err(_) => true,
        };
        if must_reopen {
            self.stream = self.output.open();
        }
        let totals = Totals {
            time: self.opened.elapsed(),
            link_bytes: self.sent,
            ..Totals::default()
        };
        let slowness = self.throughput.shortfall(totals).map(|share| {
            format!("only {:.0}% of the rate gets out: --output {} or this host is too slow; lower --rate", 100.0 * share, self.output.path.display())
        });
        self.status.set_link_fault(outage.or(slowness));
    }

    fn send(&mut self, batch: &Batch) -> anyhow::Result<u64> {
        self.framed.clear();
        let (datagrams, mut air) = (
            batch.datagrams.chunks(batch.datagram_len.max(1)),
            batch.link_bytes,
        );
        if let Some(multiplex) = &mut self.multiplex {
            datagrams.for_each(|datagram| multiplex.write(&mut self.framed, datagram));
            multiplex.pass(&mut self.framed, air);
        } else {
            datagrams.for_each(|datagram| kiss::write(&mut self.framed, datagram));
            // The plan counts 28 bytes for each frame. Escapes seldom take more.
            air = air.max(self.framed.len() as u64);
        }
        self.sent += air;
        match self.stream.as_ref().map(|stream| self.write(stream)) {
            Ok(Ok(())) => self.status.metrics.on_sent(batch),
            Ok(Err(error)) if is_inherited(&self.output.path) => bail!(self.fault(&error)),
            Ok(Err(error)) => self.stream = Err(error),
            Err(_) => {}
        }
        self.status
            .metrics
            .send_errors
            .inc_by(self.stream.is_err().into());
        Ok(air)
    }
}
