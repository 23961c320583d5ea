//! What a column or a JSON key means, going by its name.

use crate::record::{Fields, Text, host_end, split_request_line};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Visitor,
    Date,
    Time,
    Method,
    Target,
    Status,
    Size,
    Weight,
}

impl Role {
    pub(super) const COUNT: usize = 8;

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Visitor => "visitor",
            Self::Date => "date",
            Self::Time => "time",
            Self::Method => "method",
            Self::Target => "path",
            Self::Status => "status",
            Self::Size => "size",
            Self::Weight => "weight",
        }
    }
}

/// Where several names have one role, the lowest rank wins, and then the first.
pub(super) type Rank = u8;

/// Letter case and punctuation do not count, so `cs-uri-stem` is `csuristem`.
pub(super) fn role_of(name: &[u8]) -> Option<(Role, Rank)> {
    let mut letters = [0; 40];
    let mut length = 0;
    for byte in name.iter().filter(|byte| byte.is_ascii_alphanumeric()) {
        *letters.get_mut(length)? = byte.to_ascii_lowercase();
        length += 1;
    }
    Some(match &letters[..length] {
        b"clientip" | b"clienthost" | b"cip" | b"visitor" => (Role::Visitor, 0),
        b"remoteaddr" | b"remoteip" | b"remotehost" | b"remoteaddress" => (Role::Visitor, 1),
        b"client" | b"clientid" | b"ip" | b"ipaddress" | b"cdns" => (Role::Visitor, 1),
        b"host" | b"user" | b"userid" => (Role::Visitor, 2),

        b"date" | b"day" | b"datelocal" | b"dateutc" => (Role::Date, 0),
        b"startutc" | b"startlocal" | b"starttime" | b"edgestarttimestamp" => (Role::Time, 0),
        b"ts" | b"msec" | b"timestamp" | b"datetime" => (Role::Time, 1),
        b"timelocal" | b"timeutc" | b"timeiso8601" | b"epoch" | b"unixtime" => (Role::Time, 1),
        b"time" => (Role::Time, 2),

        b"method" | b"csmethod" | b"requestmethod" | b"httpmethod" => (Role::Method, 0),
        b"verb" | b"clientrequestmethod" => (Role::Method, 0),

        b"csuristem" | b"requesturi" | b"requestpath" | b"requesturl" => (Role::Target, 0),
        b"clientrequesturi" | b"clientrequestpath" => (Role::Target, 0),
        // In nginx, `uri` is the path after rewriting.
        b"request" | b"requestline" => (Role::Target, 1),
        b"path" | b"uri" | b"url" | b"csuri" | b"urlpath" | b"pagepath" => (Role::Target, 2),
        b"page" | b"file" | b"resource" | b"target" | b"endpoint" => (Role::Target, 3),

        b"scstatus" | b"downstreamstatus" | b"edgeresponsestatus" => (Role::Status, 0),
        b"status" | b"statuscode" | b"httpstatus" => (Role::Status, 1),
        b"responsestatus" | b"responsecode" => (Role::Status, 1),
        b"response" | b"code" => (Role::Status, 2),

        // These leave out the response's headers.
        b"sccontentlen" | b"downstreamcontentsize" | b"bodybytessent" => (Role::Size, 0),
        b"size" | b"bytes" | b"scbytes" | b"bytessent" | b"responsesize" => (Role::Size, 1),
        b"responsebytes" | b"edgeresponsebytes" => (Role::Size, 1),
        b"length" | b"contentlength" | b"contentsize" => (Role::Size, 2),

        b"weight" | b"weights" => (Role::Weight, 0),
        b"count" | b"hits" | b"requests" | b"views" | b"pageviews" | b"screenpageviews" => {
            (Role::Weight, 1)
        }
        b"visits" => (Role::Weight, 2),
        b"popularity" | b"probability" | b"share" => (Role::Weight, 3),
        b"clicks" | b"sessions" | b"downloads" => (Role::Weight, 4),
        name if [
            &b"remoteaddress"[..],
            b"clientip",
            b"connectingip",
            b"realip",
            b"forwardedfor",
        ]
        .iter()
        .any(|end| name.ends_with(end)) =>
        {
            (Role::Visitor, 1)
        }
        _ => return None,
    })
}

/// Whether a column of this name holds the very path or URL. One called `page` may hold a label.
pub(super) fn is_path_name(name: &[u8]) -> bool {
    matches!(role_of(name), Some((Role::Target, 0..=2)))
}

/// Whether a weight of this rank counts something, and so has no decimals.
pub(super) fn is_count(rank: Rank) -> bool {
    !matches!(rank, 0 | 3)
}

/// Gathers a request from wherever each role's text is kept.
pub(super) fn fields<'a>(mut text_of: impl FnMut(Role) -> Option<Text<'a>>) -> Fields<'a> {
    let mut target = text_of(Role::Target).unwrap_or_default();
    let mut method = text_of(Role::Method);
    if is_request_line(&target) {
        let (verb, rest) = match target {
            Text::Borrowed(line) => {
                let (verb, rest) = split_request_line(line);
                (verb.into(), rest.into())
            }
            Text::Owned(line) => {
                let (verb, rest) = split_request_line(&line);
                (verb.to_vec().into(), rest.to_vec().into())
            }
        };
        (method, target) = (Some(verb), rest);
    }
    let mut visitor = text_of(Role::Visitor).unwrap_or_default();
    if memchr::memchr2(b':', b',', &visitor).is_some()
        && let Some(address) = super::values::address_in(&visitor)
    {
        visitor = address.to_vec().into();
    }
    Fields {
        visitor,
        date: text_of(Role::Date).unwrap_or_default(),
        time: text_of(Role::Time).unwrap_or_default(),
        method,
        target,
        status: text_of(Role::Status),
        size: text_of(Role::Size).unwrap_or_default(),
        count: text_of(Role::Weight),
    }
}

/// Whether a target's place holds `GET /path HTTP/1.1`, as in nginx's `$request`.
pub(super) fn is_request_line(text: &[u8]) -> bool {
    let capitals = text.iter().take_while(|b| b.is_ascii_uppercase()).count();
    capitals >= 3 && text.get(capitals) == Some(&b' ')
}

/// Whether `text` is certainly a URL or its path.
pub(super) fn is_url(text: &[u8]) -> bool {
    text.starts_with(b"/") || host_end(text).is_some()
}
