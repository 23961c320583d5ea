//! The access log, in the Combined Log Format.

use std::fs::File;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::SystemTime;

use anyhow::Context;
use bdisk_daemon::http::Response;
use bdisk_daemon::log::Throttle;
use hyper::http::request::Parts;
use hyper::{Method, header};

use super::headers;

/// The file of `--access-log`.
pub(crate) struct AccessLog {
    path: PathBuf,
    faults: Mutex<Throttle>,
}

impl AccessLog {
    pub(crate) fn open(path: PathBuf) -> anyhow::Result<AccessLog> {
        let log = AccessLog {
            path,
            faults: Mutex::default(),
        };
        log.append("")
            .with_context(|| format!("cannot write --access-log {}", log.path.display()))?;
        Ok(log)
    }

    /// Logs a request. The line bears the time when the request came, so a replay asks at the same moment.
    pub(super) fn write(&self, received: SystemTime, request: &Parts, response: &Response) {
        let peer = request
            .extensions
            .get::<SocketAddr>()
            .map_or("-".into(), |peer| peer.ip().to_canonical().to_string());
        let time = jiff::Timestamp::try_from(received)
            .unwrap_or_default()
            .strftime("%d/%b/%Y:%H:%M:%S +0000");
        let target = quoted(headers::target(request).as_bytes());
        let sent = match response.headers().get(header::CONTENT_LENGTH) {
            Some(length) if request.method == Method::GET => length.to_str().unwrap_or("-"),
            _ => "-",
        };
        let field = |name| {
            let value = request.headers.get(name);
            value.map_or("-".into(), |value| quoted(value.as_bytes()))
        };
        let referrer = field(header::REFERER);
        let agent = field(header::USER_AGENT);
        let method = &request.method;
        let version = request.version;
        let status = response.status().as_u16();
        let line = format!(
            "{peer} - - [{time}] \"{method} {target} {version:?}\" {status} {sent} \"{referrer}\" \"{agent}\"\n"
        );
        if let Err(error) = self.append(&line)
            && self.faults.lock().is_ok_and(|mut faults| faults.allows())
        {
            tracing::warn!("cannot write --access-log {}: {error}", self.path.display());
        }
    }

    /// Opens the file anew each time, so that it can be rotated at any moment.
    fn append(&self, line: &str) -> io::Result<()> {
        File::options()
            .create(true)
            .append(true)
            .open(&self.path)?
            .write_all(line.as_bytes())
    }
}

/// Percent-escapes what could end a field or a line. A path still names the same file afterwards.
fn quoted(text: &[u8]) -> String {
    let is_plain = |byte: u8| (b' '..=b'~').contains(&byte) && !matches!(byte, b'"' | b'\\');
    text.iter()
        .map(|&byte| {
            if is_plain(byte) {
                char::from(byte).to_string()
            } else {
                format!("%{byte:02X}")
            }
        })
        .collect()
}
