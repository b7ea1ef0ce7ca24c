//! The Result with which every operation answers, and the dictionaries in it.

use std::fmt::Display;

use base64::prelude::{BASE64_STANDARD, Engine};
use uuid::Uuid;

use crate::config::WsbdEdition;
use crate::webservices::xml::{Element, element, leaf};

/// The standard's, oldest first.
pub(super) const NAMESPACES: [&str; 3] = [
    "urn:oid:2.16.840.1.101.3.9.3.1",
    "http://docs.oasis-open.org/biometrics/ns/ws-bd-1.0",
    "http://docs.oasis-open.org/bioserv/ns/wsbd-1.0",
];
pub(super) const SCHEMA: &str = "http://www.w3.org/2001/XMLSchema";
pub(super) const INSTANCE: &str = "http://www.w3.org/2001/XMLSchema-instance";

pub(super) fn namespace_of(edition: WsbdEdition) -> &'static str {
    NAMESPACES[edition as usize]
}

/// Each holds just what the standard permits with its status.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Failure {
    Service(String),
    InvalidId(&'static str),
    NoSuchParameter(Vec<String>),
    BadValue(Vec<String>),
    Unsupported(Vec<String>),
    Canceled,
    LockHeldByAnother,
    LockNotHeld,
    SensorBusy,
    Sensor(&'static str),
    SensorTimeout,
    InitializationNeeded,
}

impl Failure {
    pub fn service(why: impl Display) -> Self {
        Self::Service(why.to_string())
    }
}

#[derive(Debug)]
pub(super) enum Success {
    Plain,
    Session(Uuid),
    Captured(Uuid),
    Metadata(Vec<Element>),
    Data(Vec<Element>, Vec<u8>),
}

pub(super) type OperationResult<T = Success> = Result<T, Failure>;

/// `misspell` follows the published schemas, which lack a letter.
pub(super) fn write(outcome: OperationResult, namespace: &str, misspell: bool) -> Element {
    let fields = |names: Vec<String>| {
        let list = element("badFields").with_all(names.iter().map(|name| leaf("element", name)));
        Vec::from_iter((!names.is_empty()).then_some(list))
    };
    let metadata = |items| element("metadata").with_all(items);
    let (status, content) = match outcome {
        Ok(Success::Plain) => ("success", vec![]),
        Ok(Success::Session(id)) => ("success", vec![leaf("sessionId", id)]),
        Ok(Success::Captured(id)) => ("success", vec![element("captureIds").with(leaf("element", id))]),
        Ok(Success::Metadata(items)) => ("success", vec![metadata(items)]),
        Ok(Success::Data(items, data)) => {
            ("success", vec![metadata(items), leaf("sensorData", BASE64_STANDARD.encode(data))])
        }
        Err(Failure::Service(why)) => ("failure", vec![leaf("message", why)]),
        Err(Failure::InvalidId(name)) => ("invalidId", fields(vec![name.into()])),
        Err(Failure::NoSuchParameter(names)) => {
            (if misspell { "noSuchParamter" } else { "noSuchParameter" }, fields(names))
        }
        Err(Failure::BadValue(names)) => ("badValue", fields(names)),
        Err(Failure::Unsupported(names)) => ("unsupported", fields(names)),
        Err(Failure::Canceled) => ("canceled", vec![]),
        Err(Failure::LockHeldByAnother) => ("lockHeldByAnother", vec![]),
        Err(Failure::LockNotHeld) => ("lockNotHeld", vec![]),
        Err(Failure::SensorBusy) => ("sensorBusy", vec![]),
        Err(Failure::Sensor(why)) => ("sensorFailure", vec![leaf("message", why)]),
        Err(Failure::SensorTimeout) => ("sensorTimeout", vec![]),
        Err(Failure::InitializationNeeded) => ("initializationNeeded", vec![]),
    };
    let namespaces = [("", namespace), ("xs", SCHEMA), ("xsi", INSTANCE)];
    element("result").declaring(&namespaces).with(leaf("status", status)).with_all(content)
}

/// `kind` is a type of XML Schema. jWSBD cannot read a value without one.
pub(super) fn typed(name: &str, kind: &str, value: impl Display) -> Element {
    leaf(name, value).attribute("xsi:type", format!("xs:{kind}"))
}

pub(super) fn item(key: &str, kind: &str, value: impl Display) -> Element {
    element("item").with(leaf("key", key)).with(typed("value", kind, value))
}

/// One with no allowed values is read-only.
pub(super) fn parameter(name: &str, kind: &str, default: Element, allowed: Vec<Element>) -> Element {
    let description = [leaf("name", name), leaf("type", kind), leaf("readOnly", allowed.is_empty())];
    let value = element("value").attribute("xsi:type", "Parameter").with_all(description);
    let allowed = (!allowed.is_empty()).then(|| element("allowedValues").with_all(allowed));
    element("item")
        .with(leaf("key", name))
        .with(value.with(leaf("supportsMultiple", false)).with(default).with_all(allowed))
}
