//! The status and headers of a file's response, and which of its bytes follow them.

use std::ops::Range;

use bdisk_daemon::http::{Response, set_header};
use hyper::header::{self, HeaderName};
use hyper::{HeaderMap, StatusCode};

use super::conditions::{Validators, accepts};
use super::file::SiteFile;
use super::lookup::Role;

/// The form in which a file is sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Coding {
    /// As the site has it, compressed or not.
    AsStored,
    /// Inflated from Brotli, for a reader that does not take that. The length is not known beforehand.
    Inflated,
}

impl Coding {
    /// The form in which a request with these headers gets `file`.
    pub(super) fn of(request: &HeaderMap, file: &SiteFile) -> Coding {
        if file.encoding == Some("br") && !accepts(request, "br") {
            Coding::Inflated
        } else {
            Coding::AsStored
        }
    }
}

/// What a request's conditions and range select of a file. Offsets are into the file as stored.
pub(super) enum Selection {
    Whole(Range<u64>),
    Part(Range<u64>),
    /// Nothing, since the range begins after the file's end.
    PastTheEnd,
    /// Nothing, since a condition answers the request with this status.
    Verdict(StatusCode),
}

impl Selection {
    fn of(request: &HeaderMap, validators: &Validators, size: u64, coding: Coding) -> Selection {
        if let Some(status) = validators.verdict(request) {
            return Selection::Verdict(status);
        }
        match (coding, validators.range(request)) {
            (Coding::AsStored, Some(range)) => match range.within(size) {
                Some(bytes) => Selection::Part(bytes),
                None => Selection::PastTheEnd,
            },
            _ => Selection::Whole(0..size),
        }
    }

    /// The bytes that a GET is sent, unless its response describes no content.
    pub(super) fn bytes(&self) -> Option<Range<u64>> {
        match self {
            Selection::Whole(bytes) | Selection::Part(bytes) => Some(bytes.clone()),
            Selection::PastTheEnd | Selection::Verdict(_) => None,
        }
    }

    fn status(&self) -> StatusCode {
        match self {
            Selection::Whole(_) => StatusCode::OK,
            Selection::Part(_) => StatusCode::PARTIAL_CONTENT,
            Selection::PastTheEnd => StatusCode::RANGE_NOT_SATISFIABLE,
            Selection::Verdict(status) => *status,
        }
    }
}

/// All of a file's response but its body.
pub(super) struct Head {
    pub(super) status: StatusCode,
    pub(super) coding: Coding,
    pub(super) selection: Selection,
    headers: Vec<(HeaderName, String)>,
}

impl Head {
    /// Decides how a request with these headers is answered with `file`.
    pub(super) fn new(request: &HeaderMap, file: &SiteFile, role: Role) -> Head {
        let coding = Coding::of(request, file);
        let mut head = Head {
            status: StatusCode::OK,
            coding,
            selection: Selection::Whole(0..file.size),
            headers: vec![(header::CACHE_CONTROL, "no-cache".into())],
        };
        if file.encoding == Some("br") {
            head.add(header::VARY, "Accept-Encoding");
        }
        match role {
            Role::ErrorDocument(status) => head.status = status,
            Role::Requested => {
                let mut validators = file.validators.clone();
                if coding == Coding::Inflated {
                    // The two forms have different bytes, so they must not share an entity tag.
                    validators.tag.insert_str(1, "plain-");
                }
                head.selection = Selection::of(request, &validators, file.size, coding);
                head.status = head.selection.status();
                head.describe_version(validators);
                head.describe_range(file.size);
            }
        }
        head.describe_content(file);
        head
    }

    pub(super) fn add(&mut self, name: HeaderName, value: impl Into<String>) {
        self.headers.push((name, value.into()));
    }

    /// Gives a response this status and these headers, in place of any of the same name.
    pub(super) fn write_to(self, response: &mut Response) {
        *response.status_mut() = self.status;
        for (name, value) in self.headers {
            set_header(response, name, &value);
        }
    }

    /// Adds the headers that a later conditional or range request builds on.
    fn describe_version(&mut self, validators: Validators) {
        self.add(header::ETAG, validators.tag);
        let ranges = match self.coding {
            Coding::AsStored => "bytes",
            Coding::Inflated => "none",
        };
        self.add(header::ACCEPT_RANGES, ranges);
        if let Some(date) = validators.modified {
            self.add(header::LAST_MODIFIED, httpdate::fmt_http_date(date));
        }
    }

    fn describe_range(&mut self, size: u64) {
        let range = match &self.selection {
            Selection::Part(bytes) => format!("bytes {}-{}/{size}", bytes.start, bytes.end - 1),
            Selection::PastTheEnd => format!("bytes */{size}"),
            Selection::Whole(_) | Selection::Verdict(_) => return,
        };
        self.add(header::CONTENT_RANGE, range);
    }

    fn describe_content(&mut self, file: &SiteFile) {
        let Some(bytes) = self.selection.bytes() else {
            return;
        };
        self.add(header::CONTENT_TYPE, file.media_type.as_str());
        if self.coding == Coding::AsStored {
            if let Some(encoding) = file.encoding {
                self.add(header::CONTENT_ENCODING, encoding);
            }
            self.add(
                header::CONTENT_LENGTH,
                (bytes.end - bytes.start).to_string(),
            );
        }
    }
}
