//! Turns a store's answer into an error as the [`Backend`](super::Backend) trait has them.

use std::io::{self, ErrorKind};

use crate::backend::is_local_limit;

const MOST_QUOTED_CHARACTERS: usize = 300;

/// A request that a store has refused, or not answered.
#[derive(Debug, thiserror::Error)]
#[error("{summary}: {answer}")]
struct Refusal {
    summary: &'static str,
    status: Option<u16>,
    code: Option<String>,
    /// In the store's own words.
    answer: String,
}

/// The same answer can mean less for some requests than for others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Request {
    /// It never shows that something is absent.
    Listing,
    /// It is never refused for lack of room.
    Reading,
    Writing,
}

/// Only the server's word that one object is absent is `NotFound`. All that is not understood is no
/// answer.
pub fn to_error(
    error: &object_store::Error,
    request: Request,
    redact: impl Fn(&str) -> String,
) -> io::Error {
    use object_store::Error::*;
    let mut cause: &dyn std::error::Error = error;
    while let Some(deeper) = cause.source() {
        cause = deeper;
        if let Some(limit) = cause.downcast_ref().filter(|it| is_local_limit(it)) {
            return limit.raw_os_error().map_or(limit.kind().into(), io::Error::from_raw_os_error);
        }
    }
    // The client gives the status and the body only as text.
    let text = cause.to_string();
    let status = text.split_once("status code: ").and_then(|(_, rest)| rest.get(..3)?.parse().ok());
    let element = |tag: &str| Some(text.split_once(&format!("<{tag}>"))?.1.split_once("</")?.0);
    let (code, message) = (element("Code"), element("Message").filter(|it| !it.is_empty()));
    let answer = match (status, code, message) {
        (Some(status), Some(code), Some(message)) => format!("{status} {code}, {message}"),
        (Some(status), Some(code), None) => format!("{status} {code}"),
        _ if text.contains("UnknownIssuer") => {
            format!("{text}; if a private CA has signed it, set `ca_file`")
        }
        _ => text.clone(),
    };
    // A batch gives an answer for each key, with no status.
    let is_absent = (matches!(error, NotFound { .. }) && code != Some("NoSuchBucket"))
        || (status.is_none() && text.contains("code: NoSuchKey"));
    let (kind, summary) = match (error, status) {
        _ if is_absent && request != Request::Listing => (ErrorKind::NotFound, "not found"),
        (_, Some(status)) if request == Request::Writing && is_about_room(status, &answer) => {
            (ErrorKind::QuotaExceeded, "full")
        }
        (AlreadyExists { .. } | Precondition { .. }, _) if request == Request::Writing => {
            (ErrorKind::WouldBlock, "it is taken")
        }
        (_, Some(401 | 403)) => (ErrorKind::NotConnected, "access denied"),
        _ if request == Request::Reading
            && (status == Some(416) || text.contains("range starting at")) =>
        {
            (ErrorKind::UnexpectedEof, "past the end")
        }
        _ => (ErrorKind::NotConnected, "request failed"),
    };
    let answer = redact(&answer).chars().take(MOST_QUOTED_CHARACTERS).collect();
    io::Error::new(kind, Refusal { summary, status, code: code.map(Into::into), answer })
}

/// S3 has no code for it, and several stores say `AccessDenied`. A quota on requests or downloads is
/// another matter.
fn is_about_room(status: u16, answer: &str) -> bool {
    let answer = answer.to_lowercase();
    let says = |words: &[&str]| words.iter().any(|word| answer.contains(word));
    let is_traffic = status == 429 || says(&["throttl", "slowdown", "bandwidth", "download"]);
    status == 507 || (says(&["quota", "storage cap", "storagefull"]) && !is_traffic)
}

fn refusal(error: &io::Error) -> Option<&Refusal> {
    error.get_ref()?.downcast_ref()
}

fn has(error: &io::Error, statuses: &[u16], code: &str) -> bool {
    refusal(error).is_some_and(|it| {
        it.status.is_some_and(|it| statuses.contains(&it)) || it.code.as_deref() == Some(code)
    })
}

/// Whether the store does not know a header.
pub fn is_not_implemented(error: &io::Error) -> bool {
    has(error, &[501], "NotImplemented")
}

/// Whether it does not know a kind of request.
pub fn is_not_offered(error: &io::Error) -> bool {
    has(error, &[405, 501], "NotImplemented")
}

pub fn is_too_often(error: &io::Error) -> bool {
    has(error, &[429], "SlowDown")
}

/// An object that is archived or forbidden gets 403. Other failures mostly pass.
pub fn may_concern_one_object(error: &io::Error) -> bool {
    has(error, &[403], "InvalidObjectState")
}

/// Unlike other conflicts, this says that a condition was looked at, and found false.
pub fn is_false_condition(error: &io::Error) -> bool {
    error.kind() == ErrorKind::WouldBlock
        && refusal(error).is_some_and(|it| matches!(it.status, None | Some(304 | 412)))
}

/// A gateway that has lost its way to the store says 404 too.
pub fn is_absent_in_doubt(error: &io::Error) -> bool {
    error.kind() == ErrorKind::NotFound
        && refusal(error).is_some_and(|it| it.status.is_some() && it.code.is_none())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answered(status: u16, code: &str, message: &str) -> io::Error {
        let source = format!(
            "Server returned non-2xx status code: {status} X: <Error><Code>{code}</Code>\
             <Message>{message}</Message></Error>"
        );
        to_error(
            &object_store::Error::Generic { store: "S3", source: source.into() },
            Request::Writing,
            str::to_owned,
        )
    }

    #[test]
    fn each_store_has_its_own_words_for_full() {
        for (status, code, message, is_full) in [
            (403, "QuotaExceeded", "", true),
            (403, "QuotaExceeded", "Your request was denied due to quota exceeded.", true),
            (403, "AccessDenied", "Forbidden: Bucket size quota is reached", true),
            (403, "AccessDenied", "Cannot upload files, storage cap exceeded.", true),
            (400, "XMinioAdminBucketQuotaExceeded", "Bucket quota exceeded", true),
            (507, "XMinioStorageFull", "Storage backend has reached its minimum", true),
            (403, "AccessDenied", "Access Denied", false),
            (403, "AccessDenied", "download bandwidth or transaction cap exceeded", false),
            (429, "TooManyRequests", "quota exceeded", false),
            (400, "BucketThrottleQuotaExceeded", "Throttle quota exceeded", false),
        ] {
            let error = answered(status, code, message);
            assert_eq!(crate::backend::is_full(&error), is_full, "{error}");
            assert!(error.to_string().contains(&format!("{status} {code}")), "{error}");
        }
    }
}
