//! Checking that a request is the backend's.

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use isogloss_core::http::{BodyError, Refusal, Request, StatusCode};
use isogloss_core::{Cause, Denial, Hub};
use md5::{Digest, Md5};
use percent_encoding::percent_decode_str;

use super::{invalid, too_large};
use crate::App;
use crate::dialect::NAME;

const MAX_BODY_BYTES: usize = 16 << 20;
const MAX_SKEW_SECONDS: u64 = 600;

/// The parameters by their names in lower case.
pub(super) struct Query(BTreeMap<String, String>);

/// The body is read only for a request with a good signature. `path` is the decoded one.
pub(super) async fn read(
    hub: &Hub,
    app: &App,
    request: &mut Request,
    path: &str,
) -> Result<(Query, Vec<u8>), Refusal> {
    let refuse = |request: &Request, denial: Denial| {
        let refusal = Refusal::new(StatusCode::UNAUTHORIZED, denial.to_string());
        hub.count_refusal(NAME, request, denial);
        refusal
    };
    let query = Query::read(request.uri().query().unwrap_or_default());
    (query.check(app, request, path)).map_err(|denial| refuse(request, denial))?;
    let body = match request.body_mut().read(MAX_BODY_BYTES).await {
        Ok(body) => body,
        Err(error @ BodyError::TooLarge(_)) => return Err(too_large(error)),
        Err(error) => return Err(invalid(error)),
    };
    let is_digest = |given: &str| given.eq_ignore_ascii_case(&hex::encode(Md5::digest(&body)));
    if !query.get("body_md5").map_or(body.is_empty(), is_digest) {
        let denial = Denial::new(Cause::Signature, "`body_md5` is not that of the body");
        return Err(refuse(request, denial));
    }
    Ok((query, body))
}

impl Query {
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    fn read(query: &str) -> Self {
        let decode = |text| percent_decode_str(text).decode_utf8_lossy();
        let pairs = query.split('&').filter(|pair| !pair.is_empty());
        let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        Self(
            (pairs.map(|(name, value)| (decode(name).to_lowercase(), decode(value).into())))
                .collect(),
        )
    }

    fn check(&self, app: &App, request: &Request, path: &str) -> Result<(), Denial> {
        if self.get("auth_key") != Some(app.signer.key()) {
            return Err(Denial::new(
                Cause::Invalid,
                "`auth_key` is not this app's key",
            ));
        }
        let signed = self.0.iter().filter(|(name, _)| *name != "auth_signature");
        let signed =
            Vec::from_iter(signed.map(|(name, value)| format!("{name}={value}"))).join("&");
        let signature = self.get("auth_signature").unwrap_or_default();
        let is_signed = |path| {
            let text = format!("{}\n{path}\n{signed}", request.method());
            app.signer.signed(signature, &text)
        };
        if !is_signed(request.uri().path()) && !is_signed(path) {
            return Err(Denial::new(Cause::Signature, "`auth_signature` is wrong"));
        }
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let time = self.get("auth_timestamp").and_then(|it| it.parse().ok());
        if time.is_none_or(|time| now.abs_diff(time) > MAX_SKEW_SECONDS) {
            let problem = format!("`auth_timestamp` must be within {MAX_SKEW_SECONDS} s of {now}");
            return Err(Denial::new(Cause::Expired, problem));
        }
        Ok(())
    }
}
