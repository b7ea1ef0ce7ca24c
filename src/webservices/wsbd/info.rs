//! The service information (appendix A).

use super::configuration::Configuration;
use super::result::{NAMESPACES, parameter, typed};
use super::sensor::{INACTIVITY, MOST_SESSIONS};
use super::{Service, preview};
use crate::webservices::request::Request;
use crate::webservices::values::write_time;
use crate::webservices::xml::{Element, element, leaf};

/// Those operations touch no device, so they are done at once.
const PROMPT_MS: u32 = 1000;

impl Service {
    /// The name, type and value of each parameter that cannot be set.
    pub(super) fn read_only(&self, request: &Request) -> Vec<(&'static str, &'static str, String)> {
        let settings = &self.settings;
        let user = format!("{}@", self.line.name);
        let address = settings.endpoints.sip_uris(&user, request.who.address).next().unwrap_or_default();
        vec![
            ("modality", "string", "Voice".into()),
            ("lastUpdated", "dateTime", write_time(self.started)),
            ("inactivityTimeout", "nonNegativeInteger", INACTIVITY.as_secs().to_string()),
            ("maximumConcurrentSessions", "positiveInteger", MOST_SESSIONS.to_string()),
            ("autoDropLRUSessions", "boolean", false.to_string()),
            ("initializationTimeout", "positiveInteger", PROMPT_MS.to_string()),
            ("getConfigurationTimeout", "positiveInteger", PROMPT_MS.to_string()),
            ("setConfigurationTimeout", "positiveInteger", PROMPT_MS.to_string()),
            ("captureTimeout", "positiveInteger", settings.capture_timeout.as_millis().to_string()),
            ("postAcquisitionProcessingTime", "nonNegativeInteger", 0.to_string()),
            ("lockStealingPreventionPeriod", "nonNegativeInteger", settings.prevention_period.as_millis().to_string()),
            ("maximumStorageCapacity", "positiveInteger", settings.storage.to_string()),
            ("lruCaptureDataAutomaticallyDropped", "boolean", false.to_string()),
            // As the standard spells it, and as jWSBD does.
            ("transferableAsycCapture", "boolean", false.to_string()),
            ("transferrableAsyncCapture", "boolean", false.to_string()),
            ("sipAddress", "anyURI", address),
        ]
    }

    pub(super) fn information(&self, request: &Request) -> Vec<Element> {
        let fixed =
            |(name, kind, value)| parameter(name, &format!("xs:{kind}"), typed("defaultValue", kind, value), vec![]);
        let stream = element("element")
            .with(leaf("uri", format!("{}/wsbd/{}/preview/{{sessionId}}", request.base, self.line.name)))
            .with_all([leaf("contentType", preview::MEDIA_TYPE), leaf("relationship", "livePreview")]);
        let streams = element("defaultValue").attribute("xsi:type", "ResourceArray").with(stream);
        // The schema of 2012 has no resources.
        let preview = (self.namespace != NAMESPACES[0]).then(|| parameter("livePreview", "Resource", streams, vec![]));
        self.read_only(request).into_iter().map(fixed).chain(Configuration::parameters()).chain(preview).collect()
    }
}
