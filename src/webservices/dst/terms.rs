//! What a client has asked of a subscription.

use serde::{Deserialize, Serialize};
use url::Url;

use super::Dst;
use super::binding::BINDING_EXTENSIONS;
use super::query::Format;
use super::select::Select;
use super::status::{Detail, Edition, attribute};
use crate::content::is_private;
use crate::webservices::values::{after, time, write_duration, write_time};
use crate::webservices::xml::{Element, element, leaf};

/// Thirty days. A client that has gone away then stops being sent a caller's data.
const LONGEST_MS: i64 = 30 * 86_400_000;
const MECHANISM: &str = "urn:liberty:security:2003-08:";
const CLIENT_TLS: &str = "ClientTLS:null";

/// Where notifications go, and how.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Target {
    pub endpoint: String,
    mechanism: String,
}

impl Target {
    /// What `target` leaves out comes from `usual`. `invalid` is the code for an address that we may not or cannot use.
    async fn read(dst: &Dst, target: &Element, usual: &Element, invalid: &'static str) -> Result<Self, Detail> {
        let holder = |name| if target.find(BINDING_EXTENSIONS, name).is_some() { target } else { usual };
        let endpoint = holder("Endpoint")
            .text_of(BINDING_EXTENSIONS, "Endpoint")
            .ok_or_else(|| Detail::new("MissingEndpointElement"))?;
        let url: Url =
            dst.services.fetcher.check_postable(endpoint).await.map_err(|why| Detail::because(invalid, why))?;
        let possible: &[&str] = match (url.scheme(), dst.services.fetcher.has_certificate()) {
            ("https", true) => &["TLS:null", CLIENT_TLS],
            ("https", false) => &["TLS:null"],
            _ if is_private(&url) => &["null:null"],
            _ => &[],
        };
        let mut asked = holder("SecurityMechID")
            .all(BINDING_EXTENSIONS, "SecurityMechID")
            .map(|it| it.text().strip_prefix(MECHANISM))
            .peekable();
        let mechanism = if asked.peek().is_some() {
            asked.flatten().find(|it| possible.contains(it))
        } else {
            possible.first().copied()
        };
        let refusal = |why| Detail::because("SecurityMechIDNotAccepted", why);
        match (mechanism, target.find(BINDING_EXTENSIONS, "Credential")) {
            (_, Some(_)) => Err(refusal("no mechanism here takes a Credential")),
            (None, _) => {
                Err(refusal("an https endpoint takes TLS:null or ClientTLS:null, and one on loopback null:null"))
            }
            (Some(mechanism), None) => Ok(Self { endpoint: endpoint.into(), mechanism: mechanism.into() }),
        }
    }

    pub fn wants_certificate(&self) -> bool {
        self.mechanism == CLIENT_TLS
    }

    fn write(&self, name: &str) -> Element {
        element(name)
            .with(leaf("sbx:SecurityMechID", format!("{MECHANISM}{}", self.mechanism)))
            .with(leaf("sbx:Endpoint", &self.endpoint))
    }
}

/// A Subscription's NotifyTo and NotifyEndedTo. They are checked before the store is locked, since that asks the DNS.
pub(super) type Targets = Result<[Option<Target>; 2], Detail>;

pub(super) async fn targets_of(dst: &Dst, subscription: &Element) -> Targets {
    let mut targets = [None, None];
    for (target, (name, invalid)) in
        targets.iter_mut().zip([("NotifyTo", "InvalidEndpoint"), ("NotifyEndedTo", "InvalidEndedTo")])
    {
        if let Some(given) = subscription.find(Edition::Second.namespace(), name) {
            let usual = subscription.find(Edition::Second.namespace(), "NotifyTo").unwrap_or(given);
            *target = Some(Target::read(dst, given, usual, invalid).await?);
        }
    }
    Ok(targets)
}

/// It is stored as JSON.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Terms {
    pub select: Select,
    pub format: Format,
    pub notify_to: Target,
    pub ended_to: Option<Target>,
    pub without_data: bool,
    pub with_common_attributes: bool,
    pub starts: Option<i64>,
    pub expires: i64,
    /// Whether the client gave a duration, and so is told one.
    in_duration: bool,
    /// It ends with its first notification.
    pub once: bool,
}

impl Terms {
    /// `old` is absent for a new subscription.
    pub fn read(
        old: Option<Self>,
        subscription: &Element,
        [notify_to, ended_to]: [Option<Target>; 2],
        now: i64,
    ) -> Result<Self, Detail> {
        let has = |name| subscription.find(Edition::Second.namespace(), name).is_some();
        if let Some((_, code)) =
            [("Type", "TypeNotSupported"), ("Trigger", "TriggerNotSupported")].iter().find(|(name, _)| has(name))
        {
            return Err(Detail::new(code));
        }
        let is_new = old.is_none();
        let mut terms = old.unwrap_or_default();
        if is_new || has("Select") {
            terms.select = Select::of(subscription, Edition::Second)?;
        }
        terms.format = Format::asked_in(subscription)?.unwrap_or(terms.format);
        terms.notify_to =
            notify_to.or((!is_new).then_some(terms.notify_to)).ok_or_else(|| Detail::new("MissingNotifyToElement"))?;
        terms.ended_to = ended_to.or(terms.ended_to);
        let kinds = ["No", "Yes", "YesWithCommonAttributes"];
        if let Some(kind) = attribute(subscription, "includeData", |text| kinds.iter().position(|it| *it == text))? {
            (terms.without_data, terms.with_common_attributes) = (kind == 0, kind == 2);
        }
        terms
            .read_times(subscription, is_new, now)
            .ok_or_else(|| Detail::because("InvalidExpires", "it must lie after now and after starts"))
    }

    fn read_times(mut self, subscription: &Element, is_new: bool, now: i64) -> Option<Self> {
        if let Some(starts) = subscription.get("starts") {
            self.starts = Some(time(starts)?).filter(|&at| at > now);
        }
        let start = self.starts.map_or(now, |at| at.max(now));
        let asked = match (subscription.get("expires"), subscription.get("duration")) {
            (Some(expires), _) => Some((time(expires).filter(|&at| at > now)?, false)),
            (None, Some(duration)) => Some((after(start, duration)?, true)),
            (None, None) => is_new.then_some((i64::MAX, false)),
        };
        if let Some((end, in_duration)) = asked {
            (self.in_duration, self.once) = (in_duration, in_duration && end == start);
            self.expires = if self.once { i64::MAX } else { end }.min(now + LONGEST_MS);
        }
        (self.expires >= start).then_some(self)
    }

    pub fn decode(stored: &str) -> Self {
        serde_json::from_str(stored).unwrap_or_default()
    }

    pub fn encode(&self) -> String {
        serde_json::to_string(self).expect("it has only plain fields")
    }

    /// An element that names the subscription, and its expiry in the form that the client used.
    pub fn heading(&self, name: &str, id: &str, now: i64) -> Element {
        let named = element(name).attribute("subscriptionID", id);
        let start = self.starts.map_or(now, |at| at.max(now));
        match self.in_duration {
            true => named.attribute("duration", write_duration(if self.once { 0 } else { self.expires - start })),
            false => named.attribute("expires", write_time(self.expires)),
        }
    }

    pub fn write(&self, id: &str, now: i64) -> Element {
        let data = match (self.without_data, self.with_common_attributes) {
            (true, _) => "No",
            (_, false) => "Yes",
            (_, true) => "YesWithCommonAttributes",
        };
        let subscription = self.heading("Subscription", id, now).attribute("includeData", data);
        subscription
            .optional("starts", self.starts.map(write_time))
            .with_all([
                leaf("Select", &self.select),
                leaf("ChangeFormat", self.format.name()),
                self.notify_to.write("NotifyTo"),
            ])
            .with_all(self.ended_to.as_ref().map(|target| target.write("NotifyEndedTo")))
    }
}
