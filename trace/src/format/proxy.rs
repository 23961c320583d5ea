//! The logs of proxies and load balancers, whose fields are told by position.

use super::{Format, words};
use crate::number;
use crate::record::{Fields, position, split_request_line};

/// `time elapsed visitor result/status size method URL ...`
pub(super) fn parse_squid(line: &[u8]) -> Option<(Format, Fields<'_>)> {
    let [time, elapsed, visitor, result, size, method, target, _user] = take(&mut words(line))?;
    number::digits(elapsed)?;
    let (code, status) = (result.first()?, &result[position(result, b'/')? + 1..]);
    (code.is_ascii_uppercase() && time[0].is_ascii_digit()).then_some(())?;
    let fields = Fields {
        visitor: visitor.into(),
        time: time.into(),
        method: Some(method.into()),
        target: target.into(),
        status: Some(status.into()),
        size: size.into(),
        ..Fields::default()
    };
    Some((Format::Squid, fields))
}

/// `[type] time balancer visitor:port backend t t t status backend-status received sent "request"`
///
/// The classic load balancer writes no type.
pub(super) fn parse_alb(line: &[u8]) -> Option<(Format, Fields<'_>)> {
    let (before, request) = line.split_at(position(line, b'"')?);
    let mut backwards = words(before).rev();
    let [size, _, _, status, _, _, _, _, visitor, _, time] = take(&mut backwards)?;
    (backwards.count() <= 1 && time.ends_with(b"Z")).then_some(())?;
    let fields = quoted_request(request, visitor, time, status, size)?;
    Some((Format::Alb, fields))
}

/// `[syslog] visitor:port [time] frontend backend timers status size ... {headers} "request"`
pub(super) fn parse_haproxy(line: &[u8]) -> Option<(Format, Fields<'_>)> {
    // HAProxy escapes quotes in captured headers, so the first one opens the request.
    let (before, request) = line.split_at(position(line, b'"')?);
    let mut words = words(before).peekable();
    let visitor = loop {
        let word = words.next()?;
        if matches!(words.peek()?, [b'[', _, _, b'/', .., b']']) {
            break word;
        }
    };
    let [time, _, _, timers, status, size] = take(&mut words)?;
    timers.contains(&b'/').then_some(())?;
    let fields = quoted_request(request, visitor, time, status, size)?;
    Some((Format::Haproxy, fields))
}

fn quoted_request<'a>(
    from_quote: &'a [u8],
    visitor_and_port: &'a [u8],
    time: &'a [u8],
    status: &'a [u8],
    size: &'a [u8],
) -> Option<Fields<'a>> {
    let request = &from_quote[1..];
    let (method, target) = split_request_line(&request[..position(request, b'"')?]);
    let port = visitor_and_port.iter().rposition(|&byte| byte == b':')?;
    Some(Fields {
        visitor: visitor_and_port[..port].into(),
        time: time.into(),
        method: Some(method.into()),
        target: target.into(),
        status: Some(status.into()),
        size: size.into(),
        ..Fields::default()
    })
}

fn take<'a, const N: usize>(words: &mut impl Iterator<Item = &'a [u8]>) -> Option<[&'a [u8]; N]> {
    let mut taken = [&b""[..]; N];
    for slot in &mut taken {
        *slot = words.next()?;
    }
    Some(taken)
}
