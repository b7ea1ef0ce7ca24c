//! Session timers (RFC 4028). We run one only when the other side asks for it.

use std::time::Duration;

use voxverify_common::text::{bare, parameter};

use crate::application::Rejection;
use crate::message::Message;

const SESSION_EXPIRES: &str = "Session-Expires";
/// The least that section 4 allows.
const MIN_SE: u32 = 90;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SessionTimer {
    seconds: u32,
    /// The largest Min-SE that we have seen (section 7.4).
    least: u32,
    pub we_refresh: bool,
}

impl SessionTimer {
    /// Section 9.
    pub fn asked_in(request: &Message) -> Result<Option<Self>, Rejection> {
        let Some(value) = request.header(SESSION_EXPIRES) else { return Ok(None) };
        let seconds: u32 =
            bare(value).parse().map_err(|_| Rejection::new(400, "Session-Expires is not a number of seconds"))?;
        let supported = supports(request);
        if seconds < MIN_SE && supported {
            return Err(Rejection::new(422, "Session-Expires is too short").header("Min-SE", MIN_SE));
        }
        let least = min_se(request).unwrap_or(0).max(MIN_SE);
        Ok(Some(Self { least, seconds: seconds.max(least), we_refresh: !supported || refresher_is(value, "uas") }))
    }

    pub fn confirm(self, request: &Message, response: Message) -> Message {
        let refresher = if self.we_refresh { "uas" } else { "uac" };
        let response = response.with(SESSION_EXPIRES, format!("{};refresher={refresher}", self.seconds));
        response.with_all("Require", supports(request).then_some("timer"))
    }

    pub fn ask(self, refresh: Message) -> Message {
        refresh
            .with(SESSION_EXPIRES, format!("{};refresher=uac", self.seconds))
            .with("Min-SE", self.least)
            .with("Supported", "timer")
    }

    /// Section 7.2. A peer that knows no timers says nothing, and the refreshing stays with us.
    pub fn after_success(self, response: &Message) -> Self {
        let value = response.header(SESSION_EXPIRES).unwrap_or_default();
        Self {
            least: self.least,
            seconds: bare(value).parse().unwrap_or(self.seconds).max(self.least),
            we_refresh: !refresher_is(value, "uas"),
        }
    }

    /// `None` if the 422 asks for nothing that we have not tried.
    pub fn after_too_short(self, response: &Message) -> Option<Self> {
        let seconds = min_se(response).filter(|&seconds| seconds > self.seconds)?;
        Some(Self { seconds, least: seconds, ..self })
    }

    pub fn refresh_after(self) -> Duration {
        Duration::from_secs(self.seconds.into()) / 2
    }

    /// Section 10: a little early, so that the BYE still passes proxies that keep the same timer.
    pub fn expire_after(self) -> Duration {
        Duration::from_secs((self.seconds - (self.seconds / 3).min(32)).into())
    }
}

fn min_se(message: &Message) -> Option<u32> {
    bare(message.header("Min-SE")?).parse().ok()
}

fn supports(request: &Message) -> bool {
    request.lists("Supported", "timer") || request.lists("Require", "timer")
}

fn refresher_is(value: &str, role: &str) -> bool {
    parameter(value, "refresher").is_some_and(|own| own.eq_ignore_ascii_case(role))
}
